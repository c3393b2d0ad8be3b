"""One module a case kind: it loads its inputs, states its problem, and describes its solution as typed data."""

from importlib import import_module
from typing import TYPE_CHECKING

from rtalloc.errors import InputError, suggestion

if TYPE_CHECKING:
    from rtalloc.core.contract import Kind

# The module whose KIND it is. It is imported on first use, so that `rtalloc --help` loads no numerical library.
KINDS = {
    "proton-bed": "rtalloc.bed.kind",
    "proton-ntcp": "rtalloc.centre.week.ntcp",
    "centre": "rtalloc.centre.kind",
    "vmat": "rtalloc.arc.kind",
    "table": "rtalloc.custom.table",
    "command": "rtalloc.custom.command",
    "manual": "rtalloc.custom.manual",
}
DEMOS = {"proton": "proton-bed", "vmat": "vmat", "week": "proton-ntcp", "centre": "centre"}


def kind_named(name: str) -> "Kind":
    if name not in KINDS:
        raise InputError(f"There is no kind '{name}'. {suggestion(name, KINDS)}")
    return import_module(KINDS[name]).KIND
