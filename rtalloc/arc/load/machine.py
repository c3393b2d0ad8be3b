"""The `[machine]` table: a preset or a clinic's own file, with any key overridden."""

import re
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator, model_validator

from rtalloc.arc.files.plan_template import SAME_MM, Template
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.pages.machine import LIMIT_NAMES
from rtalloc.arc.settings.presets import PRESETS, preset, preset_keys
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.inputs import Source
from rtalloc.core.settings import CasePath, NonNegative, Number, Settings
from rtalloc.errors import suggestion
from rtalloc.notices import warn
from rtalloc.report.text import listed

_KEYS = [field.name for field in fields(Machine)]


class Limits(Settings):
    leaf_speed_mm_s: Annotated[Number, Field(ge=0.1, le=1e6)] | None = 30.0
    """At the isocentre."""
    dose_rate_mu_min: Annotated[Number, Field(ge=1, le=1e6)] | None = 600.0
    """The highest."""
    control_points_per_s: Annotated[Number, Field(ge=0.01, le=100)] | None = 2.0
    """While the maps are matched."""
    min_gap_mm: NonNegative | None = 0.5
    """Between the two leaves of a pair."""
    gantry_speed_deg_s: Annotated[float, Field(ge=0.01, strict=True)] | None = 6.0
    """The highest, or inf for none."""
    leaf_edges_mm: Annotated[list[Number], Field(min_length=2, max_length=401)] | None = None
    """The leaves' edges across their travel. By default, each row of a map has its own pair."""
    max_span_mm: Annotated[float, Field(ge=10, strict=True)] | None = None
    """Between the furthest two leaves of a bank, or inf."""
    transmission: Annotated[Number, Field(ge=0, le=0.2)] | None = None
    """The share of the beam that passes through a leaf: 0.015 for 1.5%."""
    min_mu_per_deg: Annotated[Number, Field(ge=0, le=100)] | None = None
    has_x_jaws: bool | None = None
    """Whether jaws can close in along the leaves' travel."""

    @field_validator("leaf_edges_mm")
    @classmethod
    def _rises(cls, edges_mm: list[float] | None) -> list[float] | None:
        if edges_mm and (min(b - a for a, b in pairwise(edges_mm)) < 1 or not edges_mm[0] < 0 < edges_mm[-1]):
            raise ValueError("give the edges in mm from the axis, rising from negative to positive by at least 1 each")
        return edges_mm


class MachineFile(Limits):
    source: str = ""
    customary: list[str] = []


class MachineSettings(Limits):
    preset: CasePath | None = None
    """`truebeam`, `truebeam-hd`, `agility`, or a TOML file with this table's other keys. Keys here override it."""

    @model_validator(mode="before")
    @classmethod
    def _starts_from_its_preset(cls, keys: Any) -> Any:
        """The saved settings must not show a default that the preset replaces."""
        if not isinstance(keys, dict) or not isinstance(name := keys.get("preset"), str):
            return keys
        if (plain := re.sub("[ _]", "-", name.strip().lower())) in PRESETS:
            own = {key: value for key, value in preset_keys(plain).items() if key in _KEYS}
            return own | keys | {"preset": plain}
        if not Path(name).suffix:
            raise ValueError(f"there is no preset '{name}'. {suggestion(name, PRESETS)} Or name a .toml file")
        return dict.fromkeys(_KEYS) | keys


def load_machine(settings: MachineSettings, template: Template | None, source: Source, encoding: str | None) -> Machine:
    """Return the case's machine, with the template's leaves and jaws, since the plan is written on those."""
    keys = settings.model_dump(include=set(_KEYS), exclude_none=True)
    if settings.preset and settings.preset not in PRESETS:
        path = source.context.path(settings.preset)
        own = validate(path, source.read(read_case, path, (), encoding), MachineFile, {})
        source.enter(path, "machine")
        if unset := [name for key, name in LIMIT_NAMES.items() if key not in {*own.model_fields_set, *keys}]:
            warn(f"The machine's file gives no {listed(unset, 7)}, so the generic machine's are used.")
        keys = own.model_dump(include=set(_KEYS), exclude_none=True) | keys
    machine = Machine(leaf_edges_mm=tuple(keys.pop("leaf_edges_mm", ())), **keys)
    if settings.preset in PRESETS and (looser := _looser_keys(machine, preset(settings.preset))):
        names = listed([LIMIT_NAMES[key] for key in looser])
        text = f"The case loosens the {names} of the preset {settings.preset}. Check that your machine allows it."
        warn(text, severity="low")
    if template is None:
        return machine
    warn_of_other_machine(machine, template, "template", source)
    return replace(machine, leaf_edges_mm=tuple(template.leaf_edges_mm.tolist()), has_x_jaws=template.has_jaws(0))


def warn_of_other_machine(machine: Machine, plan: Template, role: str, source: Source) -> None:
    whose, alike = f"The {role}'s machine '{plan.machine_name}'", preset_like(plan)
    advice = f'Set preset = "{alike}" under [machine].'
    if machine.leaf_edges_mm and not _has_leaves(plan, machine):
        used = "its leaves, with limits that may not be theirs" if role == "template" else "the case's machine"
        advice = advice if alike else "No preset has its leaves: give its limits under [machine]."
        text = f"{whose} has other leaves than the case's machine. The plan is written on {used}. {advice}"
        warn(text, severity="high")
    elif alike and not machine.leaf_edges_mm and (looser := _looser_keys(machine, preset(alike))):
        warn(
            f"{whose} has the leaves of the preset {alike}, which is stricter than this case in "
            f"{listed([LIMIT_NAMES[key] for key in looser])}. It may refuse the plan, or take longer. {advice}",
            severity="high",
        )


def preset_like(template: Template) -> str | None:
    return next((name for name in PRESETS if _has_leaves(template, preset(name))), None)


def _has_leaves(template: Template, machine: Machine) -> bool:
    edges_mm = template.leaf_edges_mm
    return len(edges_mm) == len(machine.leaf_edges_mm) and np.allclose(edges_mm, machine.leaf_edges_mm, 0, SAME_MM)


def _looser_keys(machine: Machine, other: Machine) -> list[str]:
    highest = ("leaf_speed_mm_s", "gantry_speed_deg_s", "max_span_mm")
    looser = [key for key in highest if getattr(machine, key) > getattr(other, key)]
    return looser + [key for key in ("min_gap_mm", "min_mu_per_deg") if getattr(machine, key) < getattr(other, key)]
