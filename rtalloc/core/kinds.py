"""The kinds of case, by name. A wing is imported on first use, so that `rtalloc --help` loads no numerical library."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtalloc.errors import InputError, suggestion

if TYPE_CHECKING:
    from rtalloc.core.contract import Kind

KINDS = {  # the module whose KIND it is
    "proton-bed": "rtalloc.bed.kind",
    "proton-ntcp": "rtalloc.centre.short.ntcp",
    "centre": "rtalloc.centre.kind",
    "vmat": "rtalloc.arc.kind",
    "table": "rtalloc.custom.table",
    "command": "rtalloc.custom.command",
    "manual": "rtalloc.custom.manual",
}
WITH_CALENDAR = {"proton-bed": "rtalloc.centre.short.bed"}  # in place of the above
CALENDAR_KEYS = ("calendar", "roster", "decisions")
SAME_DOSE = "rtalloc.arc.same_dose_kind"  # in place of vmat, for a start plan with no objectives
DEMOS = {"proton": "proton-bed", "vmat": "vmat", "week": "proton-ntcp", "centre": "centre"}


def kind_named(name: str, *, with_calendar: bool = False) -> "Kind":
    if name not in KINDS:
        raise InputError(f"There is no kind '{name}'. {suggestion(name, KINDS)}")
    modules = KINDS | WITH_CALENDAR if with_calendar else KINDS
    return import_module(modules[name]).KIND


def keeps_dose(case: Mapping[str, Any]) -> bool:
    return case.get("kind") == "vmat" and bool(case.get("start_plan")) and not case.get("objectives")


def kind_of(case: Mapping[str, Any]) -> "Kind":
    """`case` holds the keys of a case file."""
    if keeps_dose(case):
        return import_module(SAME_DOSE).KIND
    return kind_named(str(case.get("kind")), with_calendar=any(case.get(key) for key in CALENDAR_KEYS))
