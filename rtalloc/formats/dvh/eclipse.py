"""Eclipse's DVH text: a head, then for each structure `key : value` lines and a table, in the user's language."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from rtalloc.formats.dvh.table import Export, Table
from rtalloc.formats.dvh.text import (
    Block,
    Fields,
    accumulated,
    gy_per_unit,
    number_range,
    number_rows,
    split_blocks,
    stated_number,
    value_of,
)

# Keys are known by stems that the Germanic and Romance languages share, or else by their place around the volume.
_VOLUME = r"(vol\w* *\[c|[^\d\[:\n]+\[(cc|(cm|см)[^\]]))"
_STRUCTURE = r"(?im)^[ \t]*(e?stru[ckt]?tuu?r[ae]?)[ \t]*:"
_BEFORE_VOLUME = rf"(?i)\n[ \t]*\n([^:\n]+):.*\n(?:[^:\n]+:.*\n){{0,4}}{_VOLUME}"
_KEY_WITH_UNIT = r"(\]|\(%\)) *:"  # Eclipse has several in each block
_AFTER_VOLUME = {
    "cover": (r"^(?=.*dos)(?=.*(co[bpuv]|deck|dekk))", 1),
    "min": (r"\bm[ií]n", 3),
    "max": (r"\bm[aá]x", 4),
    "mean": (r"\b(mean|mitt|moy|m[eé]dia\b|gem|medel|durchschn)", 5),
}
_PLAN = r"^(uncertainty |summen)?(pl[aá]no?|piano|план)(\s*sum\w*)?$"
_COLUMN = r"([^\[\]]+)\[([^\[\]]+)\]"


def read_eclipse(text: str, path: Path) -> Export | None:
    found = re.search(_STRUCTURE, text) or re.search(_BEFORE_VOLUME, text)
    if not found or not re.search(_KEY_WITH_UNIT, text):
        return None
    blocks = split_blocks(text, found[1].strip().lower(), _COLUMN * 2, path)
    if not any(block.lines for block in blocks):
        return None
    differential = bool(re.search("(?i)dif+[eé]ren", value_of(blocks[0].before, "^t[yi]p")))
    heads: dict[str, Fields] = defaultdict(list)  # by plan
    tables, latest = [], ""
    for block in blocks:
        for key, value in block.before:
            latest = value if re.match(_PLAN, key) else latest
            heads[latest].append((key, value))
        variation = value_of(block.before[-1:], "^uncertainty plan")  # named just before each of its structures
        plan = variation or value_of(block.fields, _PLAN) or latest
        tables.append(_table(block, plan, _gy_per_percent(heads[latest and plan]), differential, path))
    return Export("Eclipse", tables, value_of(blocks[0].before, r"\bid\b"))


def _gy_per_percent(head: Fields) -> float:
    """From a plan's prescription, and the percentage that this stands for."""
    for key, value in head:
        if unit := gy_per_unit(key.partition("[")[2]):
            return unit * stated_number(value) / (np.nan_to_num(stated_number(value_of(head, "%"))) or 100)
    return np.nan


def _stated(fields: Fields) -> dict[str, tuple[str, str]]:
    """The unit and the value of the volume and of each statistic that the block states."""
    keys = [key for key, _ in fields]
    start = next((place for place, key in enumerate(keys) if re.match(_VOLUME, key)), len(keys))
    units = [key.partition("[")[2] for key in keys[start + 1 : start + 6] if not re.search("mod|median", key)]
    in_usual_order = len(units) == 5 and all(units) and units[:2] == ["%]", "%]"]
    places = {"volume": start} if start < len(keys) else {}
    for what, (stem, after) in _AFTER_VOLUME.items():
        found = [place for place, key in enumerate(keys) if re.search(stem, key)] + [start + after] * in_usual_order
        places |= {what: found[0]} if found else {}
    return {what: (keys[place].partition("[")[2], fields[place][1]) for what, place in places.items()}


def _table(block: Block, plan: str, gy_per_percent: float, differential: bool, path: Path) -> Table:
    name, lines = block.fields[0][1], block.lines
    if len(lines) < 2:
        return Table(name, np.empty(0), np.empty(0), False, plan)
    labels, units = zip(*re.findall(_COLUMN, lines[0][1].lower()), strict=True)
    columns = number_rows(lines[1:], len(units), path)
    volumes = [place for place, label in enumerate(labels) if "vol" in label] or [len(units) - 1]
    doses = {gy_per_unit(units[place]): columns[place] for place in range(len(units)) if place not in volumes}
    relative = doses.pop(None, np.zeros(1))
    dose_gy = next((unit * column for unit, column in doses.items() if unit), relative * gy_per_percent)
    if not np.isfinite(dose_gy).all() or len(dose_gy) != len(columns[0]):
        fault = f"{path}, line {lines[0][0]}: no dose in Gy, and no prescription. Export absolute doses."
        return Table(name, np.zeros(1), np.ones(1), False, plan, fault=fault)
    if relative.max() > 0:
        gy_per_percent = dose_gy.max() / relative.max()
    volume, (volume_unit, _, per_dose) = columns[volumes[0]], units[volumes[0]].partition("/")
    if per_dose or differential:
        dose_gy, volume = accumulated(dose_gy, volume, (gy_per_unit(per_dose) or gy_per_percent) if per_dose else None)
    stated, stated_gy = _stated(block.fields), dict[str, tuple[float, float]]()
    volume_cc, cover = (stated_number(stated.pop(what, ("", ""))[1]) for what in ("volume", "cover"))
    for what, (unit, value) in stated.items():
        low_gy, high_gy = np.multiply(number_range(value), gy_per_unit(unit) or gy_per_percent)
        stated_gy |= {what: (low_gy, high_gy)} if np.isfinite(low_gy) else {}
    covered = float(np.fmin(cover / 100, 1))
    return Table(name, dose_gy, volume, "%" not in volume_unit, plan, volume_cc, covered, stated_gy)
