"""The keys of a `vmat` case."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from rtalloc import limits
from rtalloc.arc.settings.anatomy import DoseSettings
from rtalloc.arc.settings.machine import MachineSettings
from rtalloc.core.settings import CasePath, Count, Number, Positive

MAP_KEYS = ("map_variable", "segment_axis", "bixel_mm", "first_angle_deg", "segment_deg")
_MATCHING_KEYS = ("method", "effort", "start", "constraints", "weights", "objective", "max_weight")
_PLANNING_KEYS = (*_MATCHING_KEYS, "refine", "segments", "sample_voxels", "step_s", "boundaries", "sub_bixels")


class VmatSettings(DoseSettings):
    maps: CasePath | Annotated[list[CasePath], Field(min_length=1)] | None = None
    """An npz file, a MAT file or a sheet, or a list of them in delivery order. Or an RT Plan."""
    map_variable: str | None = None
    """The array that holds the maps, in a file with several."""
    segment_axis: Literal["first", "last"] | None = None
    bixel_mm: Annotated[Number, Field(ge=0.1, le=100)] | None = None
    first_angle_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    segment_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """The gantry's turn in each segment. Positive is clockwise."""
    total_time_s: Positive | Literal["shortest"]
    """At most, for all arcs. `shortest` looks for the least time that meets every goal, or keeps the dose."""
    step_s: Positive = 1.0
    boundaries: Literal["linked", "free"] = "linked"
    sub_bixels: Annotated[Count, Field(ge=1, le=40)] = 4
    """Cells along the leaf in each bixel."""
    start: Literal["toughness", "uniform"] = "toughness"
    effort: Literal["standard", "thorough"] = "standard"
    template_plan: CasePath | None = None
    """An RT Plan that gives plan.dcm its patient, machine, leaves and isocentre."""
    template_beam: str | None = None
    """The name or number of the template's beam to follow, where its beams differ."""
    machine: MachineSettings = MachineSettings()

    @property
    def total_s(self) -> float | None:
        return None if self.total_time_s == "shortest" else self.total_time_s

    @property
    def drafts(self) -> bool:
        """Whether a quick match will do: refinement replaces it, and the case asks nothing of the matching stage."""
        return self.refines and self.model_fields_set.isdisjoint(_MATCHING_KEYS)

    @field_validator("total_time_s", mode="before")
    @classmethod
    def _is_a_time(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip()[:1].isalpha():
            if value.strip().lower() != "shortest":
                raise ValueError('give the seconds, or "shortest"')
            return "shortest"
        return value

    @model_validator(mode="after")
    def _has_one_source(self) -> "VmatSettings":
        if sum(source is not None for source in (self.maps, self.cort, self.matrad, self.dicom)) != 1:
            raise ValueError(
                "give either `maps`, a file of fluence maps, or one of `cort`, `matrad` and `dicom` to make them from"
            )
        map_keys = [key for key in MAP_KEYS if getattr(self, key) is not None]
        if self.anatomy and map_keys:
            raise ValueError(f"`{map_keys[0]}` is only used with `maps`: remove it")
        if self.template_beam and not self.template_plan:
            raise ValueError("`template_beam` is only used with `template_plan`: remove it")
        for key in _PLANNING_KEYS if self.keeps_dose else ():
            if getattr(self, key) != VmatSettings.model_fields[key].default:
                raise ValueError(
                    f"`{key}` is not used where a start plan's dose is kept: remove it, or give objectives"
                )
        if self.total_s is None and not (self.keeps_dose or (self.goals and self.refines)):
            raise ValueError('total_time_s = "shortest" needs [[goals]] to meet, and refinement to meet them')
        if (self.total_s or 0) / self.step_s > limits.BUDGET:
            raise ValueError(f"total_time_s is over {limits.BUDGET:,} steps: give it in seconds")
        return self
