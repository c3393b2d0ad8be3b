"""One adapter a case kind: its schema, inputs to a Problem, and an allocation to findings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtalloc.errors import InputError, suggestion

if TYPE_CHECKING:
    from rtalloc.adapters.base import Job

KINDS = {
    "proton-bed": "ProtonBedJob",
    "proton-ntcp": "ProtonNtcpJob",
    "vmat": "VmatJob",
    "table": "TableJob",
    "command": "CommandJob",
    "manual": "ManualJob",
}
DEMOS = {"proton": "proton-bed", "vmat": "vmat", "week": "proton-ntcp"}


def job_class(kind: str) -> "type[Job[Any]]":
    if kind not in KINDS:
        raise InputError(f"There is no kind '{kind}'. {suggestion(kind, KINDS)}")
    return getattr(import_module(f"{__name__}.{kind.replace('-', '_')}"), KINDS[kind])
