"""The difference between two results."""

from typing import Any

from rtalloc.core.records.saved import Terms
from rtalloc.report.blocks import Block, Column, Table, Text


def diff_blocks(difference: dict[str, Any], terms: Terms) -> list[Block]:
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
