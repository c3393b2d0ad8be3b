"""How one saved result differs from another."""

import math
from collections.abc import Mapping
from typing import Any

from rtalloc.core.records.saved import Saved
from rtalloc.formats.plain import dotted


def compare(before: Saved, after: Saved, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """`defaults` stand in for the settings that an earlier release did not have."""
    sides = (before, after)
    same_release = before.case.versions.get("rtalloc") == after.case.versions.get("rtalloc")
    shares = [{share.name: share for share in saved.result.allocation} for saved in sides]
    players = []
    for name in {**shares[0], **shares[1]}:
        old, new = shares[0].get(name), shares[1].get(name)
        details = []
        if old and new:
            fields = [key for key in old.detail | new.detail if same_release or key in old.detail.keys() & new.detail]
            details = _differences(*({key: share.detail.get(key, {}) for key in fields} for share in (old, new)))
            if not details and old.amount == new.amount and _is_same(old.value, new.value):
                continue
        players.append(
            {
                "name": name,
                "change": "changed" if old and new else "added" if new else "removed",
                "before": old and {"amount": old.amount, "value": old.value},
                "after": new and {"amount": new.amount, "value": new.value},
                "details": details,
            }
        )
    amounts = [{name: share.amount for name, share in side.items()} for side in shares]
    summaries = [saved.result.model_dump(include={"kind", "status", "objective", "unused"}) for saved in sides]
    inputs = [{entry.path: entry.sha256 for entry in saved.case.inputs} for saved in sides]
    return {
        "format": 1,
        "same_allocation": amounts[0] == amounts[1],
        "before": summaries[0],
        "after": summaries[1],
        "players": players,
        "settings": _differences(*({**defaults, **saved.case.settings} for saved in sides)),
        "inputs": _differences(*inputs),
    }


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[dict[str, Any]]:
    old, new = ({key: leaf for key, leaf in dotted(side) if leaf not in ({}, [])} for side in (before, after))
    return [
        {"key": key, "before": old.get(key), "after": new.get(key)}
        for key in old | new
        if not _is_same(old.get(key), new.get(key))
    ]


def _is_same(old: Any, new: Any) -> bool:
    """Summing in another order, or on another CPU, is no change."""
    return math.isclose(old, new, rel_tol=1e-11) if isinstance(old, float) and isinstance(new, float) else old == new
