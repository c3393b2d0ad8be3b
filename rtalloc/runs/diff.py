"""How one saved result differs from another."""

from collections.abc import Iterator
from typing import Any

from rtalloc.formats.findings import Block, Column, Table, Text
from rtalloc.formats.saved import Saved


def compare(before: Saved, after: Saved) -> dict[str, Any]:
    sides = (before, after)
    shares = [{share.name: share for share in saved.result.allocation} for saved in sides]
    players = []
    for name in {**shares[0], **shares[1]}:
        old, new = shares[0].get(name), shares[1].get(name)
        if old == new:
            continue
        details = _differences(old.detail, new.detail) if old and new else []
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
        "settings": _differences(before.case.settings, after.case.settings),
        "inputs": _differences(*inputs),
    }


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for part, item in value.items():
            yield from _flat(item, f"{key}.{part}" if key else part)
    else:
        yield key, value


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[dict[str, Any]]:
    old, new = dict(_flat(before)), dict(_flat(after))
    return [
        {"key": key, "before": old.get(key), "after": new.get(key)} for key in old | new if old.get(key) != new.get(key)
    ]


def as_blocks(difference: dict[str, Any], after: Saved) -> list[Block]:
    terms = after.case.terms
    sides = ("before", "after")

    def table(title: str, labels: list[str], rows: list[list[Any]]) -> list[Block]:
        columns = [Column(label=label, digits=terms.digits) for label in labels]
        return [Table(title=title, columns=columns, rows=rows)] if rows else []

    summary = [[key, *(difference[side][key] for side in sides)] for key in difference["after"]]
    players = [
        [
            player["name"],
            *((player[side] or {}).get(field) for field in ("amount", "value") for side in sides),
            ", ".join(each["key"] for each in player["details"]) or player["change"],
        ]
        for player in difference["players"]
    ]
    settings = [[each["key"], *(f"{each[side]!s:.60}" for side in sides)] for each in difference["settings"]]
    inputs = [
        [each["key"], "added" if not each["before"] else "changed" if each["after"] else "removed"]
        for each in difference["inputs"]
    ]
    player_labels = [terms.player.capitalize(), "Amount before", "after", "Value before", "after", "What changed"]
    return [
        *table("Results", ["", "Before", "After"], summary),
        *(table("Who changed", player_labels, players) or [Text(text="The allocations are the same.")]),
        *table("Settings that differ", ["Key", "Before", "After"], settings),
        *table("Input files that differ", ["File", "Change"], inputs),
    ]
