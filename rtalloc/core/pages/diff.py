"""The difference between two results."""

from typing import Any

from rtalloc.core.records.saved import Terms
from rtalloc.report.blocks import Block, Column, Table, Text


def diff_blocks(difference: dict[str, Any], terms: Terms) -> list[Block]:
    """`difference` is the document of `rtalloc diff`."""
    summary = [[key, difference["before"][key], after] for key, after in difference["after"].items()]
    players = [_player_row(player) for player in difference["players"]]
    settings = [
        [setting["key"], f"{setting['before']!s:.60}", f"{setting['after']!s:.60}"]
        for setting in difference["settings"]
    ]
    inputs = [[file["key"], _file_change(file)] for file in difference["inputs"]]

    blocks: list[Block] = [_table("Results", ["", "Before", "After"], summary, terms)]
    if players:
        labels = [terms.player.capitalize(), "Amount before", "after", "Value before", "after", "What changed"]
        blocks.append(_table("Who changed", labels, players, terms))
    else:
        blocks.append(Text(text="The allocations are the same."))
    if settings:
        blocks.append(_table("Settings that differ", ["Key", "Before", "After"], settings, terms))
    if inputs:
        blocks.append(_table("Input files that differ", ["File", "Change"], inputs, terms))
    return blocks


def _table(title: str, labels: list[str], rows: list[list[Any]], terms: Terms) -> Table:
    return Table(title=title, columns=[Column(label=label, digits=terms.digits) for label in labels], rows=rows)


def _player_row(player: dict[str, Any]) -> list[Any]:
    before = player["before"] or {}
    after = player["after"] or {}
    what = ", ".join(detail["key"] for detail in player["details"]) or player["change"]
    return [player["name"], before.get("amount"), after.get("amount"), before.get("value"), after.get("value"), what]


def _file_change(file: dict[str, Any]) -> str:
    if not file["before"]:
        return "added"
    return "changed" if file["after"] else "removed"
