"""The one comparison of two allocations, and how one saved result differs from another."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from rtalloc.core.records.saved import Saved, Share
from rtalloc.formats.plain import dotted


@dataclass(frozen=True)
class ShareChange:
    """One player in two allocations. A share is None where that allocation lacks the player."""

    name: str
    before: Share | None
    after: Share | None

    @property
    def amount_change(self) -> int:
        return (self.after.amount if self.after else 0) - (self.before.amount if self.before else 0)

    @property
    def details(self) -> list[dict[str, Any]]:
        """The fields of the detail that differ."""
        if not (self.before and self.after) or self.before.detail == self.after.detail:
            return []
        return differences(self.before.detail, self.after.detail)

    def dropped(self, key: str) -> list[Any]:
        """Return what has left a list in the detail, such as `proton_dates`."""
        return sorted(_listed(self.before, key) - _listed(self.after, key))

    def added(self, key: str) -> list[Any]:
        return sorted(_listed(self.after, key) - _listed(self.before, key))


def _listed(share: Share | None, key: str) -> set[Any]:
    return set(share.detail[key]) if share else set()


def changed_shares(before: Iterable[Share], after: Iterable[Share]) -> list[ShareChange]:
    """Return the players who came or went, or whose amount, value or detail differs."""
    old = {share.name: share for share in before}
    new = {share.name: share for share in after}
    pairs = (ShareChange(name, old.get(name), new.get(name)) for name in old | new)
    return [pair for pair in pairs if _differs(pair)]


def _differs(pair: ShareChange) -> bool:
    if not (pair.before and pair.after):
        return True
    return bool(pair.amount_change or not _is_same(pair.before.value, pair.after.value) or pair.details)


def compare(before: Saved, after: Saved, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the document of `rtalloc diff`. `defaults` stand in for settings that an earlier release did not have."""
    changes = changed_shares(_comparable_shares(before, after), _comparable_shares(after, before))
    summary = {"kind", "status", "objective", "unused"}
    return {
        "format": 1,
        "same_allocation": all(change.before and change.after and not change.amount_change for change in changes),
        "before": before.result.model_dump(include=summary),
        "after": after.result.model_dump(include=summary),
        "players": [_player(change) for change in changes],
        "settings": differences({**defaults, **before.case.settings}, {**defaults, **after.case.settings}),
        "inputs": differences(_input_hashes(before), _input_hashes(after)),
    }


def _comparable_shares(saved: Saved, other: Saved) -> list[Share]:
    """A field of the detail that only one of two releases writes is no difference."""
    if saved.case.versions.get("rtalloc") == other.case.versions.get("rtalloc"):
        return saved.result.allocation
    known = {key for share in other.result.allocation for key in share.detail}
    return [
        share.model_copy(update={"detail": {key: value for key, value in share.detail.items() if key in known}})
        for share in saved.result.allocation
    ]


def _player(change: ShareChange) -> dict[str, Any]:
    what = "changed"
    if not (change.before and change.after):
        what = "added" if change.after else "removed"
    return {
        "name": change.name,
        "change": what,
        "before": change.before and change.before.model_dump(include={"amount", "value"}),
        "after": change.after and change.after.model_dump(include={"amount", "value"}),
        "details": change.details,
    }


def _input_hashes(saved: Saved) -> dict[str, str]:
    return {entry.path: entry.sha256 for entry in saved.case.inputs}


def differences(before: dict[str, Any], after: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each leaf of two nested tables that differs, under its dotted key. Empty is the same as absent."""
    old = _filled_leaves(before)
    new = _filled_leaves(after)
    return [
        {"key": key, "before": old.get(key), "after": new.get(key)}
        for key in old | new
        if not _is_same(old.get(key), new.get(key))
    ]


def _filled_leaves(table: dict[str, Any]) -> dict[str, Any]:
    return {key: leaf for key, leaf in dotted(table) if leaf not in ({}, [])}


def _is_same(old: Any, new: Any) -> bool:
    """Summing in another order, or on another CPU, is no change."""
    return math.isclose(old, new, rel_tol=1e-11) if isinstance(old, float) and isinstance(new, float) else old == new
