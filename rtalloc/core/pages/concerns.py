"""What must be judged before signing: warnings of one kind as one concern, the gravest first, linked to their rows."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from rtalloc.notices import SEVERITIES, Notice
from rtalloc.report.blocks import Cells, Concern, Section, Table, Text, table
from rtalloc.report.text import SEVERITY_WORDS, capitalised, listed, prose, split_at_names

WARNINGS_TITLE = "Warnings in full"
FEWEST_ALIKE = 3  # two warnings that differ take no more room than a sentence about them
# What warnings of one kind differ in: quoted names, and figures or dates, alone or in a list.
_PARTICULARS = re.compile(r"(?:(?<!\w)'[^']*'|\S*\d\S*)(?:,? (?:and |to )?\S*\d\S*)*(?: more)?")


def gravest_first(concerns: Iterable[Concern]) -> list[Concern]:
    return sorted(concerns, key=lambda concern: SEVERITIES.index(concern.severity))


def with_warnings(concerns: Sequence[Concern], notices: Sequence[Notice]) -> list[Concern]:
    """Return the pages' own concerns, and one for each kind of warning that none of them sums up."""
    own = [_with_rows_of_topic(concern, notices) for concern in concerns]
    summed_up = {concern.topic for concern in concerns if concern.topic}
    others = [notice for notice in notices if notice.topic not in summed_up]
    return gravest_first([*own, *map(_group_concern, _groups(others))])


def _with_rows_of_topic(concern: Concern, notices: Sequence[Notice]) -> Concern:
    players = [notice.player for notice in notices if notice.player and concern.topic and notice.topic == concern.topic]
    return concern.model_copy(update={"rows": concern.rows or players})


def _kind(notice: Notice) -> tuple[str, ...]:
    if notice.summary or notice.topic:
        return (notice.summary or notice.topic,)
    return _PARTICULARS.sub("#", notice.text), notice.severity, "own" if notice.player else "general"


def _groups(notices: Sequence[Notice]) -> list[list[Notice]]:
    """Return the warnings by kind, each group with its gravest first."""
    kinds = [_kind(notice) for notice in notices]
    counts = Counter(kinds)
    groups = defaultdict(list)
    for kind, notice in zip(kinds, notices, strict=True):
        text = notice.text if counts[kind] < FEWEST_ALIKE else ""
        groups[kind, text].append(notice)
    return [_by_severity(group) for group in groups.values()]


def _by_severity(notices: Iterable[Notice]) -> list[Notice]:
    return sorted(notices, key=lambda notice: SEVERITIES.index(notice.severity))


def _players(notices: Iterable[Notice]) -> list[str]:
    return list(dict.fromkeys(notice.player for notice in notices if notice.player))


def _group_concern(group: list[Notice]) -> Concern:
    first = group[0]
    concern = Concern(text=prose(_group_text(group)), severity=first.severity, rows=_players(group))
    if len(group) == 1:
        concern.link = first.link or first.player or ""
    else:
        concern.link = first.link or WARNINGS_TITLE
        concern.listed = group
    return concern


def _group_text(group: list[Notice]) -> str:
    first = group[0]
    players = _players(group)
    if all(notice.text == first.text for notice in group):
        return f"{listed(players)}: {first.text}" if players else first.text
    if first.summary:
        return f"{first.summary}: {listed(players) or f'{len(group)} warnings'}."
    whose = f", for {listed(players)}" if len(players) > 1 else ""
    return f"{first} That is one of {len(group)} such warnings{whose}."


def warnings_section(concerns: Sequence[Concern], player: str) -> Iterator[Section]:
    """List each warning that the first screen only sums up. `player` is the kind's word for one."""
    notices = [notice for concern in concerns for notice in concern.listed]
    if not notices:
        return
    cells: Cells = {
        capitalised(player): [notice.player for notice in notices],
        "Level": [SEVERITY_WORDS[notice.severity] for notice in notices],
        "Warning": [_sentence(notice) for notice in notices],
    }
    yield Section(title=WARNINGS_TITLE, blocks=[table("", cells)])


def _sentence(notice: Notice) -> str:
    """A player's warning may start in lower case, to follow the name. Any other may start with a file's name."""
    return capitalised(prose(notice.text)) if notice.player else prose(notice.text)


def head_pages(pages: Sequence[Section], notices: Iterable[Notice]) -> None:
    """Put each player's warnings at the top of that player's page, the gravest first."""
    by_title = {page.title: page for page in pages}
    for notice in reversed(_by_severity(notices)):
        if notice.player not in by_title:
            continue
        if notice.severity == "harm":
            alert = Text(text=f"{SEVERITY_WORDS['harm']}: {_sentence(notice)}", style="harm")
        else:
            alert = Text(text=_sentence(notice), style="warning")
        by_title[notice.player].blocks.insert(0, alert)


def link_to_rows(concerns: Sequence[Concern], sections: Sequence[Section]) -> None:
    """Give an anchor to each row that a concern is about, and tell the concern."""
    by_title = {section.title: section for section in sections}
    anchors = (f"row-{number}" for number in count(1))
    first_listed = 0  # the row of this concern's first warning, among the warnings in full
    for concern in concerns:
        if concern.link == WARNINGS_TITLE:
            rows = _listed_rows(concern, _tables(by_title[WARNINGS_TITLE])[0], first_listed)
        else:
            rows = _named_rows(concern, _tables(by_title[concern.link]) if concern.link in by_title else [])
        first_listed += len(concern.listed)
        named = [piece for piece in split_at_names(concern.text, rows) if piece in rows]
        for name in named or list(rows)[:1]:
            holder, row = rows[name]
            concern.anchors[name] = holder.anchors.setdefault(row, next(anchors))


def _tables(section: Section) -> list[Table]:
    return [block for block in section.blocks if isinstance(block, Table)]


def _listed_rows(concern: Concern, warnings: Table, first_row: int) -> dict[str, tuple[Table, int]]:
    rows: dict[str, tuple[Table, int]] = {}
    for row, notice in enumerate(concern.listed, first_row):
        rows.setdefault(notice.player or "", (warnings, row))
    return rows


def _named_rows(concern: Concern, tables: list[Table]) -> dict[str, tuple[Table, int]]:
    wanted = set(concern.rows)
    rows: dict[str, tuple[Table, int]] = {}
    for holder in tables:
        if holder.title.startswith(concern.table):
            for row, cells in enumerate(holder.rows):
                if cells[0] in wanted:
                    rows.setdefault(str(cells[0]), (holder, row))
    return rows
