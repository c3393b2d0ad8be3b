"""The audit trail: what went in, how it was set, and everything that was evaluated."""

import json
from collections import defaultdict
from typing import Any

from rtalloc.core.pages.shares import amount_column, label_with_unit, player_column, value_column
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.formats.plain import dotted
from rtalloc.report.blocks import Block, Column, Plot, Section, Series, Table
from rtalloc.report.frame import EVALUATIONS_TITLE
from rtalloc.report.text import capitalised, cell_text, with_unit

LISTED_EVALUATIONS = 100_000  # a known table can hold millions; points.csv has them all
EVALUATIONS_A_ROW = 60
PROOF_TITLE = "Run and proof"
INPUTS_TITLE = "Inputs"
_LISTED_FILES = 40  # of one role. More, such as a CT's slices, share a row
_TRENDS = {"monotone": "more never hurts", "convex": "diminishing returns", "any": "none"}


def range_assumption(saved: Saved) -> list[str]:
    """Return the range of values that the proof relies on, if it does."""
    terms = saved.case.terms
    ranges = {player.value_range for player in saved.case.problem.players}
    if ranges <= {(None, None)}:
        return []
    if len(ranges) == 1:
        within = _range_in_words(*ranges.pop(), terms)
    else:
        within = f"within the range given for its {terms.player} in the audit trail"
    return [f"Any {terms.value} that was not evaluated is {within}."]


def _range_in_words(low: float | None, high: float | None, terms: Terms) -> str:
    limits = []
    for words, end in (("at least", low), ("at most", high)):
        if end is not None:
            limits.append(with_unit(f"{words} {terms.shown(end):g}", terms.unit))
    return " and ".join(limits)


def audit_trail(saved: Saved, has_proof: bool = True) -> list[Section]:
    settings = [[key, _spelt(value)] for key, value in dotted(saved.case.settings) if value not in (None, [], {})]
    versions = [[name, version] for name, version in saved.case.versions.items()]
    if has_proof:
        run = Section(title=PROOF_TITLE, blocks=[_run(saved), *_convergence(saved), _proof_terms(saved)])
    else:
        run = Section(title="Run", blocks=[_run(saved)])
    return [
        run,
        Section(title=INPUTS_TITLE, blocks=_inputs(saved)),
        Section(
            title="Settings",
            blocks=[
                _table("Every setting, defaults included", ["Setting", "Value"], settings, "No other key is set."),
                _table("Versions", ["Software", "Version"], versions),
            ],
        ),
        Section(title=EVALUATIONS_TITLE, blocks=[_evaluations_by_player(saved)]),
    ]


def evaluation_table(saved: Saved) -> Table:
    terms = saved.case.terms
    columns = [player_column(terms), amount_column(terms), value_column(terms)]
    rows = [[name, amount, terms.shown(value)] for name, amount, value in saved.points[:LISTED_EVALUATIONS]]
    return Table.model_construct(title=EVALUATIONS_TITLE, columns=columns, rows=rows, note=_left_out(saved))


def _table(title: str, labels: list[str], rows: list[list[Any]], note: str = "", digits: int = 3) -> Table:
    return Table(title=title, columns=[Column(label=label, digits=digits) for label in labels], rows=rows, note=note)


def _objective_label(saved: Saved) -> str:
    return label_with_unit(capitalised(objective_name(saved)), saved.case.terms)


def _run(saved: Saved) -> Table:
    result = saved.result
    case = saved.case
    terms = case.terms
    status = f"{result.status} ({result.stop_reason})" if result.stop_reason else result.status
    possible = sum(player.upper - player.lower + 1 - len(player.excluded) for player in case.problem.players)
    rows: list[list[Any]] = [
        ["Case file", case.case_file],
        ["Changed with --set", "\n".join(case.overrides) or "nothing"],
        ["Kind", result.kind],
        ["Method", result.method],
        ["Solver that ran", result.solver or "not recorded"],
        ["Status", status],
        [_objective_label(saved), terms.shown(result.objective)],
        [label_with_unit("Bound on the best possible", terms), terms.shown(result.bound)],
        [label_with_unit("Tolerance", terms), f"{terms.shown(result.tolerance):g}"],
        ["Possible evaluations", possible],
        ["Evaluations known to the solve", result.evaluations],
        ["Of those, computed in this run", result.computed],
        ["Computed for baselines, what-ifs and sensitivity", result.extra_computed],
        *([f"SHA-256 of {name}", digest] for name, digest in result.hashes.items()),
    ]
    return _table("This run", ["Item", "Value"], rows, digits=terms.digits)


def _convergence(saved: Saved) -> list[Block]:
    # Until each player has a value the gap is mere guesswork, and would flatten the rest of the plot.
    history = [step for step in saved.case.history if step[0] >= len(saved.case.problem.players)]
    if len(history) < 2:
        history = saved.case.history
    if not history:
        return []
    counts, bounds, objectives = zip(*history, strict=True)
    terms = saved.case.terms
    series = [
        Series(label="Best allocation known", x=counts, y=list(map(terms.shown, objectives)), style="steps"),
        Series(label="Bound on any allocation", x=counts, y=list(map(terms.shown, bounds)), style="steps", colour=1),
    ]
    y_label = _objective_label(saved)
    note = "The allocation is proved best when the two lines meet."
    return [Plot(title="Convergence", x_label="Evaluations", y_label=y_label, series=series, note=note)]


def _proof_terms(saved: Saved) -> Table:
    terms = saved.case.terms
    columns = [
        player_column(terms),
        Column(label=f"Fewest {terms.item}s"),
        Column(label=f"Most {terms.item}s"),
        Column(label="Weight", digits=3),
        Column(label="Assumed trend"),
        value_column(terms, "Lowest possible"),
        value_column(terms, "Highest possible"),
    ]
    rows: list[list[Any]] = [
        [
            player.name,
            player.lower,
            player.upper,
            player.weight,
            _TRENDS[player.shape],
            *map(terms.shown, player.value_range),
        ]
        for player in saved.case.problem.players
    ]
    return Table(title="What the proof rests on", columns=columns, rows=rows)


def _inputs(saved: Saved) -> list[Block]:
    """List files of one player under that player's name, with their plan facts and UIDs."""
    rows = []
    by_role = defaultdict(list)
    for entry in saved.case.inputs:
        by_role[entry.player, entry.role].append(entry)
    for entry in saved.case.inputs:
        alike = by_role[entry.player, entry.role]
        if len(alike) > _LISTED_FILES:
            if entry is alike[0]:
                names = f"{entry.role}: {len(alike)} files\n{entry.path} to {alike[-1].path}"
                rows.append([entry.player or "all", names, "case.json holds the SHA-256 of each."])
            continue
        facts = [f"{label}: {fact}" for label, fact in entry.facts.items()]
        identity = "\n".join([*facts, f"SHA-256: {entry.sha256}"])
        rows.append([entry.player or "all", f"{entry.role}\n{entry.path}", identity])
    labels = [capitalised(saved.case.terms.player), "File", "Identity"]
    return [_table("Input files", labels, rows, "Paths are relative to the case file.")]


def _spelt(setting: Any) -> str:
    """A float is spelt in full, since no column's digits suit them all."""
    return setting if isinstance(setting, str) else json.dumps(setting, ensure_ascii=False)


def _evaluations_by_player(saved: Saved) -> Table:
    terms = saved.case.terms
    points: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for name, amount, value in saved.points[:LISTED_EVALUATIONS]:
        points[name].append((amount, terms.shown(value)))
    rows = []
    for player in saved.case.problem.players:
        texts = [f"{amount}:\u00a0{cell_text(value, terms.digits)}" for amount, value in sorted(points[player.name])]
        for start in range(0, len(texts), EVALUATIONS_A_ROW):
            rows.append([player.name, ", ".join(texts[start : start + EVALUATIONS_A_ROW])])
    label = label_with_unit(f"{capitalised(terms.item)}s: {terms.value}", terms)
    note = _left_out(saved) or "points.csv holds them with every digit."
    return _table("", [capitalised(terms.player), label], rows, note)


def _left_out(saved: Saved) -> str:
    if len(saved.points) <= LISTED_EVALUATIONS:
        return ""
    return f"These are the first {LISTED_EVALUATIONS} of {len(saved.points)}. points.csv holds them all."
