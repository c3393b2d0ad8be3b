"""Text with a block of doses and volumes for each structure, under lines that give its name and its units.

RayStation writes this, and so do most scripts. Keys are known by their words, whatever the marks around them.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dvh import labels
from rtalloc.formats.dvh.table import Export, Table, curve
from rtalloc.formats.dvh.text import Lines, accumulated, number_range, number_rows, stated_number
from rtalloc.limits import DVH_CURVES, require_within

_ROW = re.compile(r'"?[-+]?\.?\d[\d.eE+-]*["\s,;|]+[-+.\d][\d\s.,;|"eE+-]*')
_DAMAGED_ROW = re.compile(r'"?\d+[.,]\d+["\t;][^:=]*')
_NEXT_KEY = re.compile(r"[;,|\t]\s*(?=[^:=;,|\t]+[:=])")
_KEY_AND_VALUE = re.compile(r"([^:=]+)[:=](.*)"), re.compile(r"([^;,\t]+)[;,\t](.*)")
_NEXT_LABEL = re.compile(r"\s{2,}|(?<=[)\]])\s+(?!\(rbe)|(?<!\bof)(?<!ive)(?<!ute)\s+(?=dos|vol|rel|abs|cum)", re.I)
_DECORATION = re.compile(r"(?i)^\W*((begin|dvh for|dvh of|structure|roi)\s+(?=\D))?\W*|[\s\]>*=:'-]+$")
_KEYS = {
    "name": labels.STRUCTURE,
    "title": re.compile(r"name"),  # in the file's head it may be the patient's, so any other name comes first
    "patient id": labels.PATIENT_ID,
    "plan": labels.PLAN,
    "size": labels.SIZE,
    "outside": re.compile(r".*\boutside\b.*"),
    "mean": re.compile(r"(mean|average)( ?dose)?|d ?mean"),
    "min": re.compile(r"min(imum)?( ?dose)?|d ?min"),
    "max": re.compile(r"max(imum)?( ?dose)?|d ?max"),
}
_UNITS = re.compile(r"((dose|vol\w*) ?)?units?( of (dose|vol\w*))?|dose|vol(ume)?")
_HOLD_UNTIL_CHANGED = ("patient id", "plan", "dose unit", "volume unit", "columns", "type")


@dataclass
class _Block:
    facts: dict[str, str]  # each with its key's unit, if that has one
    rows: Lines = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.facts.get("name") or self.facts.get("title", "")

    @property
    def columns(self) -> list[str]:
        return self.facts.get("columns", "dose\nvolume").split("\n")


def read_blocks(text: str, path: Path) -> Export | None:
    """None unless some block has a name and a unit of dose."""
    blocks = [block for block in _blocks(text, path) if block.rows or "name" in block.facts]
    is_raystation = bool(re.search(r"(?im)^\W*#RoiName\s*:", text))
    if not is_raystation and not any(block.name and block.rows and _dose_column(block)[1] for block in blocks):
        return None
    for before, block in zip([None, *blocks], blocks, strict=False):
        is_named_like_the_last = not before or "name" in block.facts or "name" not in before.facts
        if not block.name or not is_named_like_the_last:  # a damaged row has cut a table in two
            raise InputError(
                f"{path}, line {block.rows[0][0] - 1}: this is not a row of {len(block.columns)} numbers, nor a "
                "structure's name. Export the DVH again."
            )
    patient_ids = {block.facts.get("patient id", "") for block in blocks} - {""}
    if len(patient_ids) > 1:
        raise InputError(f"{path} holds the DVHs of {len(patient_ids)} patients. Export each to a file of its own.")
    tables = [_table(block, path) for block in blocks]
    return Export("RayStation" if is_raystation else "text in blocks", tables, min(patient_ids, default=""))


def _blocks(text: str, path: Path) -> list[_Block]:
    blocks = [_Block({})]
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        block = blocks[-1]
        if _ROW.fullmatch(line) or _DAMAGED_ROW.fullmatch(line):
            block.rows.append((number, line))
            continue
        facts = _facts(line[:500])
        if facts and (block.rows or ("name" in facts and "name" in block.facts)):
            require_within(len(blocks), DVH_CURVES, f"{path}, curves", "Export only those that are needed.")
            blocks.append(_Block({key: block.facts[key] for key in _HOLD_UNTIL_CHANGED if key in block.facts}))
        blocks[-1].facts |= facts
    return blocks


def _facts(line: str) -> dict[str, str]:
    """What a line that is no row says. One that is not understood says {"": ""}, and an empty one nothing."""
    line = line.replace('"', "").lstrip("#/!").strip(" \t,;")
    if not re.search(r"[^\W_]|%", line):
        return {}
    facts: dict[str, str] = {}
    for part in _NEXT_KEY.split(line):
        facts |= _keyed(part)
    if facts.keys() & {"name", "plan", "patient id"}:
        return facts
    kind = re.search(r"(?i)differential|cumulative", line)
    facts = facts or _header(line)
    if kind:
        facts["type"] = kind[0].lower()
    is_title = re.search(r"[^\W\d_]", line) and not re.search(r"[:=,;\t^]", _DECORATION.sub("", line))
    if not facts and is_title and "histogram" not in line.lower():
        return {"title": _DECORATION.sub("", line)}
    return facts or {"": ""}


def _keyed(text: str) -> dict[str, str]:
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _KEY_AND_VALUE)), None)
    if not found:
        return {}
    key = labels.words(found[1])
    value = found[2].strip(" \t,;")
    if _UNITS.fullmatch(key) and not re.search(r"(?<![m^])\d", value) and ("unit" in key or not labels.words(value)):
        return _units(key, value)
    for fact, pattern in _KEYS.items():
        if not pattern.fullmatch(key):
            continue
        if fact in ("name", "title", "patient id", "plan"):
            return {fact: value}
        if re.match(r"\d", value):
            return {fact: f"{value} {found[1]}"}
    return {}


def _units(key: str, value: str) -> dict[str, str]:
    facts = {}
    if "dose" in key or ("vol" not in key and labels.dose_unit_gy(value)):
        facts["dose unit"] = value
    if "vol" in key or ("dose" not in key and labels.volume_unit(value)):
        facts["volume unit"] = value
    return facts


def _header(line: str) -> dict[str, str]:
    """The labels of the columns, or on a line of their own the units."""
    line = line.rpartition(":")[2].strip()
    if re.search(r"[;,|\t]", line):
        cells = [cell.strip() for cell in re.split(r"[;,|\t]+", line.strip("|"))]
    else:
        cells = _NEXT_LABEL.split(line) if labels.words(line) else line.split()
    if any(map(labels.is_dose, cells)) and any(map(labels.is_volume, cells)):
        return {"columns": "\n".join(cells)}
    return {}


def _dose_column(block: _Block) -> tuple[int, float | None]:
    """Its place, and its unit in Gy."""
    places = [place for place, label in enumerate(block.columns) if labels.is_dose(label)]
    for place in places:
        if labels.dose_unit_gy(block.columns[place]):
            return place, labels.dose_unit_gy(block.columns[place])
    is_relative = "%" in block.columns[places[0]]
    return places[0], None if is_relative else labels.dose_unit_gy(block.facts.get("dose unit", ""))


def _volume_column(block: _Block) -> tuple[int, str]:
    """Its place, and its label or else the line that gives its unit. A column in cc comes before one in %."""
    places = [place for place, label in enumerate(block.columns) if labels.is_volume(label)]
    place = min(places, key=lambda place: labels.volume_unit(block.columns[place]) != "cc")
    label = block.columns[place]
    return place, label if labels.volume_unit(label) else block.facts.get("volume unit", "")


def _table(block: _Block, path: Path) -> Table:
    facts = block.facts
    columns = number_rows(block.rows, len(block.columns), path)
    dose_place, unit_gy = _dose_column(block)
    volume_place, volume_label = _volume_column(block)
    dose_gy = columns[dose_place] * (unit_gy or 1)
    volume = columns[volume_place]
    if facts.get("type") == "differential" and volume.any():
        dose_gy, volume = _cumulative(dose_gy, volume, volume_label)
    size = facts.get("size", "")
    table = curve(
        block.name, dose_gy, volume, labels.volume_unit(volume_label), stated_number(size), labels.volume_unit(size)
    )
    table.plan = facts.get("plan", "")
    if not unit_gy:
        table.fault = f"{path}, '{table.name}': its dose unit is not Gy or cGy. Export absolute doses."
    if "outside" in facts:
        table.covered = 1 - stated_number(facts["outside"]) / 100
    for statistic in facts.keys() & {"mean", "min", "max"}:
        if "%" not in facts[statistic]:
            low, high = number_range(facts[statistic])
            scale = labels.dose_unit_gy(facts[statistic]) or unit_gy or 1
            table.stated_gy[statistic] = low * scale, high * scale
    highest_gy = np.sort(dose_gy)[-2:]
    if len(highest_gy) == 2 and highest_gy[0] == highest_gy[1]:  # RayStation repeats the maximum
        table.stated_gy["max"] = highest_gy[1], highest_gy[1]
    return table


def _cumulative(dose_gy: np.ndarray, volume: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
    """From a differential curve, as [row]. Its doses are the bins' centres or, where they start at 0, lower edges."""
    order = np.argsort(dose_gy)
    centres_gy = dose_gy[order]
    if centres_gy[0] == 0 and len(centres_gy) > 1:
        centres_gy = centres_gy + np.diff(centres_gy, append=2 * centres_gy[-1] - centres_gy[-2]) / 2
    return accumulated(centres_gy, volume[order], labels.dose_unit_gy(label))
