"""The rules that hold for one patient: the decisions, newest first, then the roster's, then the diagnosis's."""

from collections.abc import Collection, Sequence
from datetime import date
from typing import Any

from rtalloc.centre.booking.course import all_dates, first_stated
from rtalloc.centre.records.reasons import CauseType
from rtalloc.centre.settings.calendar import Decision, Rules

ROSTER_RULES: dict[CauseType, dict[str, Any]] = {  # each with the values of `Rules` that lift it
    "minimum": {"min_proton": None, "pinned_dates": []},
    "min_if_any": {"min_if_any": None},
    "max_proton": {"max_proton": None},
    "blocked": {"blocked_dates": []},
}


def overruled(older: Rules, newer: Decision) -> Rules:
    """Take out of an older decision what a newer one contradicts."""
    changes: dict[str, Any] = {
        "pinned_dates": [day for day in older.pinned_dates if day not in newer.blocked_dates],
        "blocked_dates": [day for day in older.blocked_dates if day not in newer.pinned_dates],
    }
    if newer.max_proton is not None and (older.min_proton or 0) > newer.max_proton:
        changes["min_proton"] = None
    if newer.max_proton is not None and len(changes["pinned_dates"]) > newer.max_proton:
        changes["pinned_dates"] = []
    if older.max_proton is not None and older.max_proton < max(newer.min_proton or 0, len(newer.pinned_dates)):
        changes["max_proton"] = None
    return older.model_copy(update=changes)


def within_days(decision: Decision, delivered_proton: int, usable: Collection[date]) -> Decision:
    """Return as much of a decision as the usable days allow."""
    least = decision.min_proton and min(decision.min_proton, delivered_proton + len(usable))
    pins = [day for day in decision.pinned_dates if day in usable]
    return decision.model_copy(update={"min_proton": least, "pinned_dates": pins})


def after_the_past(layer: Rules, delivered_proton: int, done: Collection[date], withdrawn: date | None) -> Rules:
    """What has happened overrules every rule."""
    changes: dict[str, Any] = {}
    if layer.pinned_dates:
        end = withdrawn or date.max
        changes["pinned_dates"] = [day for day in layer.pinned_dates if day not in done and day < end]
    if layer.max_proton is not None and layer.max_proton < delivered_proton:
        changes["max_proton"] = delivered_proton
    if withdrawn:
        changes |= {"min_proton": None, "min_if_any": None}
    return layer.model_copy(update=changes) if changes else layer


def with_lower_demand(layers: Sequence[Rules], delivered_proton: int, to_come: int) -> list[Rules]:
    """Put one minimum in the place of all that asks for protons."""
    lifted: dict[str, Any] = {"min_proton": None, "pinned_dates": []}
    if delivered_proton:
        lifted["min_if_any"] = None
    least = Rules(min_proton=delivered_proton + to_come)
    return [least, *(layer.model_copy(update=lifted) for layer in layers)]


def dropped_demands(asked: Sequence[Rules], held: Sequence[Rules], today: date) -> Rules | None:
    """Return what was asked and is not held, if there is any."""
    least = first_stated(asked, "min_proton")
    is_least_held = least == first_stated(held, "min_proton")
    pins = all_dates(asked, "pinned_dates") - all_dates(held, "pinned_dates")
    pins_to_come = sorted(day for day in pins if day >= today)
    if is_least_held and not pins_to_come:
        return None
    return Rules(min_proton=None if is_least_held else least, pinned_dates=pins_to_come)
