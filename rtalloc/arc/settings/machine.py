"""The `[machine]` table: a preset or a clinic's own file, with any key overridden."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ModelWrapValidatorHandler, field_validator, model_validator

from rtalloc.arc.settings.presets import PRESETS, preset_limits
from rtalloc.core.settings import CasePath, NonNegative, Number, Settings
from rtalloc.errors import suggestion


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
    gantry_acceleration_deg_s2: Annotated[float, Field(ge=0.01, strict=True)] | None = None
    """How fast the gantry's speed may change during an arc, or inf."""
    leaf_edges_mm: Annotated[list[Number], Field(min_length=2, max_length=401)] | None = None
    """The leaves' edges across their travel. By default, each row of a map has its own pair."""
    max_span_mm: Annotated[float, Field(ge=10, strict=True)] | None = None
    """Between the furthest two leaves of a bank, or inf."""
    fixed_carriage: bool | None = None
    """Whether the span holds over a whole arc and from the bank's X jaw, as on Varian machines."""
    transmission: Annotated[Number, Field(ge=0, le=0.2)] | None = None
    """The share of the beam that passes through a leaf: 0.015 for 1.5%."""
    min_mu_per_deg: Annotated[Number, Field(ge=0, le=100)] | None = None
    has_x_jaws: bool | None = None
    """Whether jaws can close in along the leaves' travel."""

    @field_validator("leaf_edges_mm")
    @classmethod
    def _rises(cls, edges_mm: list[float] | None) -> list[float] | None:
        if edges_mm is None:
            return None
        narrowest_mm = min(high_mm - low_mm for low_mm, high_mm in pairwise(edges_mm))
        if narrowest_mm < 1 or not edges_mm[0] < 0 < edges_mm[-1]:
            raise ValueError("give the edges in mm from the axis, rising from negative to positive by at least 1 each")
        return edges_mm

    def given_limits(self) -> dict[str, Any]:
        return self.model_dump(include=set(Limits.model_fields), exclude_none=True)


class BeamKeys(Settings):
    beam: CasePath | None = None
    """A sheet of measured open fields, to which the dose model's beam is fitted. By default a generic 6 MV beam."""
    gy_per_mu: Annotated[Number, Field(ge=0.002, le=0.05)] | None = None
    """At the isocentre, 100 mm deep, in a 100 × 100 mm field. By default 0.01, or fitted to the start plan's dose."""


class MachineFile(BeamKeys, Limits):
    source: str = ""
    customary: list[str] = []


class MachineSettings(BeamKeys, Limits):
    preset: CasePath | None = None
    """`truebeam`, `truebeam-hd`, `agility`, or a TOML file with this table's other keys. Keys here override it."""

    @model_validator(mode="wrap")
    @classmethod
    def _starts_from_its_preset(cls, keys: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """The saved settings show the preset's values, but only the case's own keys count as set."""
        name = keys.get("preset") if isinstance(keys, dict) else None
        if not isinstance(name, str):
            return validate(keys)
        plain_name = re.sub("[ _]", "-", name.strip().lower())
        if plain_name in PRESETS:
            completed = preset_limits(plain_name) | keys | {"preset": plain_name}
        elif Path(name).suffix:
            completed = dict.fromkeys(Limits.model_fields) | keys
        else:
            raise ValueError(f"there is no preset '{name}'. {suggestion(name, PRESETS)} Or name a .toml file")
        return cls.model_construct(set(keys), **dict(validate(completed)))
