"""A result as a Python object, and what can be done with a saved one: read, redraw, verify and compare it."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtalloc.core.checks.check import Check
from rtalloc.core.checks.files import check_hashes
from rtalloc.core.contract import Kind
from rtalloc.core.diff import compare
from rtalloc.core.folder import locked, replace_result, swap
from rtalloc.core.kinds import keeps_dose, kind_named, kind_of
from rtalloc.core.load import load_settings
from rtalloc.core.pages.report import build_report
from rtalloc.core.pseudonyms import restore
from rtalloc.core.records.saved import Saved, Share, read_saved
from rtalloc.errors import InputError, NewerFormat, suggestion
from rtalloc.formats.plain import dotted, plain
from rtalloc.notices import gathered
from rtalloc.report.blocks import Figure
from rtalloc.report.frame import Report

if TYPE_CHECKING:
    import matplotlib.figure

Place = str | PathLike[str]
MOST_PANELS = 36


class Run:
    """What `rtalloc.run` and `rtalloc.read_result` return. Values are in the kind's unit: Gy, a probability, MU².

    `status`, `stop_reason`, `objective`, `bound` and `warnings` are those of result.json, and `data` is all of it.
    """

    def __init__(self, saved: Saved, files: Mapping[str, bytes] = {}) -> None:
        self.saved = saved
        self.files = files  # the folder's content less the reports, unless it was read from one
        self.status = saved.result.status
        self.stop_reason = saved.result.stop_reason
        self.objective = saved.result.objective
        self.bound = saved.result.bound
        self.warnings = saved.result.warnings

    def __repr__(self) -> str:
        return f"<Run of {self.saved.result.kind}: {self.status}, objective {self.objective}>"

    @property
    def data(self) -> dict[str, Any]:
        return self.saved.result.model_dump()

    def records(self) -> list[dict[str, Any]]:
        """Return one flat dict a player, all with the same keys, ready for `pandas.DataFrame`.

        They hold `name`, `amount`, `value` and the detail. A table in the detail gives keys such as
        `ntcp.xerostomia_2`, and a list of texts is joined by commas. Arrays and lists of tables are left to `data`.
        """
        rows = [_flat_row(share) for share in self.saved.result.allocation]
        nested = {key for row in rows for key, leaf in row.items() if isinstance(leaf, list | dict)}
        keys = dict.fromkeys(key for row in rows for key in row if key not in nested)
        return [{key: row.get(key) for key in keys} for row in rows]

    @cached_property
    def report(self) -> Report:
        return build_report(self.saved, _kind_of(self.saved).pages)

    def _figures(self) -> Iterator[tuple[str, str | None, Figure]]:
        """Yield each figure with its name, and the player on whose page it is."""
        report = self.report
        in_sections = [block for section in (*report.sections, *report.audit) for block in section.blocks]
        shared = [*report.decision, *in_sections]
        pages = [(page.title, page.blocks) for page in report.pages]
        for player, blocks in [(None, shared), *pages]:
            for block in blocks:
                if isinstance(block, Figure):
                    name = block.name or re.sub(r"\W+", "_", block.title.lower()).strip("_")
                    yield name, player, block

    @property
    def figures(self) -> list[str]:
        """The names that `figure` takes."""
        return list(dict.fromkeys(name for name, _, _ in self._figures()))

    def figure(self, name: str, player: str | None = None) -> "matplotlib.figure.Figure":
        """Draw one of the report's figures. One that each player has gets a panel for each, or for `player` alone."""
        from rtalloc.report.render.figure import render_figure

        found = {owner: block for figure_name, owner, block in self._figures() if figure_name == name}
        if not found:
            raise InputError(f"This result has no figure '{name}'. {suggestion(name, self.figures)}")
        if player in found:
            found = {player: found[player]}
        elif player is not None:
            raise InputError(f"There is no figure '{name}' for '{player}'. Check the name against records().")
        panels = {}
        for owner, block in list(found.items())[:MOST_PANELS]:
            title = ": ".join(filter(None, [owner, block.title]))
            panels[title] = block
        return render_figure(panels)

    def report_files(self) -> dict[str, bytes]:
        from rtalloc.report.render.files import report_files  # the drawing libraries are slow to load

        return report_files(self.report)

    def save(self, inputs: Collection[Path] = ()) -> None:
        """Write a fresh result and its reports to the folder that it was made for, whole or not at all."""
        replace_result(self.saved.folder, {**self.files, **self.report_files()}, inputs)


def _flat_row(share: Share) -> dict[str, Any]:
    row: dict[str, Any] = {"name": share.name, "amount": share.amount, "value": share.value}
    for key, leaf in dotted(share.detail, lists=False):
        is_texts = isinstance(leaf, list) and all(isinstance(item, str) for item in leaf)
        row.setdefault(key, ", ".join(leaf) if is_texts else leaf)
    return row


def _kind_of(saved: Saved) -> Kind:
    if keeps_dose(saved.case.settings):
        return kind_of(saved.case.settings)
    return kind_named(saved.result.kind, with_calendar=saved.case.problem.calendar)


def read_result(folder: Place) -> Run:
    """Open a result folder of this or any earlier release. It needs neither the inputs nor the store.

    >>> import rtalloc
    >>> rtalloc.run("case.toml", out="result").objective == rtalloc.read_result("result").objective
    True
    """
    return Run(read_saved(Path(folder)))


def redraw(folder: Path) -> None:
    """Write a result's reports again."""
    read_saved(folder)  # so that no lock is left in a folder that holds no result
    with locked(folder):
        run = read_result(folder)
        hashes = check_hashes(run.saved)
        if hashes.status == "failed":  # the sign-off would quote a hash that the content does not have
            raise InputError(f"{folder} is not as it was saved. Restore it, or run the case again.\n{hashes.detail}")
        swap(folder, run.report_files())


def verify(folder: Path, key_file: Path | None = None, journal: Path | None = None) -> list[Check]:
    """Check a result against its inputs, with code apart from the optimisers."""
    from rtalloc.core.checks.verify import all_checks  # its solvers are slow to load

    try:
        saved = read_saved(folder)
        own = _kind_of(saved).checks
    except InputError as error:
        is_result = any((folder / name).is_file() for name in ("result.json", "case.json"))
        if isinstance(error, NewerFormat) or not is_result:
            raise
        return [Check("The result can be read", "failed", str(error))]
    saved = replace(saved, journal=journal)
    restored = restore(saved, key_file) if key_file and saved.case.pseudonymised else None
    with gathered():  # the run has given the readers' warnings
        return all_checks(saved, own, restored, load_settings)


def diff(before: Run, after: Run) -> dict[str, Any]:
    """Return the document of `rtalloc diff`."""
    fields = _kind_of(after.saved).settings.model_fields
    defaults = {
        name: plain(field.get_default(call_default_factory=True))
        for name, field in fields.items()
        if not field.is_required()
    }
    return compare(before.saved, after.saved, defaults)
