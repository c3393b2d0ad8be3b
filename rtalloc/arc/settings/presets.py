"""The machines that come with the package, each a data file that names its sources."""

import tomllib
from importlib import resources
from typing import Any

from rtalloc.arc.maths.model import Machine
from rtalloc.errors import InputError, suggestion

PRESETS = ("truebeam", "truebeam-hd", "agility")


def preset_keys(name: str) -> dict[str, Any]:
    """Return a preset's file: the fields of `Machine`, its `source`, and the keys that are only `customary`."""
    if name not in PRESETS:
        raise InputError(f"There is no machine preset '{name}'. {suggestion(name, PRESETS)}")
    return tomllib.loads(
        (resources.files("rtalloc.arc.settings") / "machines" / f"{name}.toml").read_text(encoding="utf-8")
    )


def preset(name: str) -> Machine:
    keys = preset_keys(name)
    del keys["source"], keys["customary"]
    return Machine(leaf_edges_mm=tuple(keys.pop("leaf_edges_mm")), **keys)
