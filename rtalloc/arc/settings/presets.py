"""The machines that come with the package, each a data file that names its sources."""

import tomllib
from importlib import resources
from typing import Any

PRESETS = ("truebeam", "truebeam-hd", "agility")


def preset_limits(name: str) -> dict[str, Any]:
    """Return a preset's keys of `[machine]`."""
    return {key: value for key, value in _read(name).items() if key not in ("source", "customary")}


def customary_limits(name: str) -> dict[str, Any]:
    """Return those of its limits that no source backs."""
    keys = _read(name)
    return {key: keys[key] for key in keys["customary"]}


def _read(name: str) -> dict[str, Any]:
    file = resources.files("rtalloc.arc.settings") / "machines" / f"{name}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))
