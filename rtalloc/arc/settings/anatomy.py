"""The keys of a `vmat` case that starts from anatomy."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from rtalloc.core.settings import CasePath, CaseSettings, Count, NonNegative, Number, Positive, Settings
from rtalloc.dose import Metric, parse_metric

_LIKELY_CGY = 300
_UNITS = {"gy": "Gy", "percent": "%", "cc": "cc"}
_Angle = Annotated[Number, Field(ge=-360, le=360)]
_Percent = Annotated[NonNegative, Field(le=100)]
# Keys that mean something only beside one of these.
_NEEDS = {
    **dict.fromkeys(("segments", "arc_deg", "objectives", "body", "sample_voxels"), ("cort", "matrad", "dicom")),
    **dict.fromkeys(("goals", "refine", "arcs", "collimator_deg", "start_plan"), ("cort", "matrad", "dicom")),
    **dict.fromkeys(("voxel_mm", "isocentre_mm", "patient_position", "aliases", "structure_set"), ("dicom",)),
    "mu_per_weight": ("matrad",),
}


class ObjectiveSettings(Settings):
    type: Literal["underdose", "overdose", "mean", "smoothness"]
    structure: str | None = None
    dose_gy: NonNegative | None = None
    """For the whole course. Dose under it, or over it, is penalised by its square."""
    weight: Annotated[NonNegative, Field(le=1e12)] = 1.0
    without: list[str] = []
    """Structures whose voxels are left out."""
    margin_mm: NonNegative = 0.0
    """Also leave out what lies this near to those."""
    within_mm: Positive | None = None
    """Keep only what lies this near to them, which makes a ring."""

    @model_validator(mode="after")
    def _fits_its_type(self) -> "ObjectiveSettings":
        needed = {"smoothness": set(), "mean": {"structure"}}.get(self.type, {"structure", "dose_gy"})
        allowed = needed | ({"without", "margin_mm", "within_mm"} if needed else set())
        given = set(self.model_dump(exclude_defaults=True)) - {"type", "weight"}
        if needed - given:
            raise ValueError(f'type = "{self.type}" needs `{min(needed - given)}`')
        if given - allowed:
            raise ValueError(f'type = "{self.type}" takes no `{min(given - allowed)}`')
        if given & {"margin_mm", "within_mm"} and not self.without:
            raise ValueError("`margin_mm` and `within_mm` are measured from the structures in `without`: name one")
        if (self.dose_gy or 0) > _LIKELY_CGY:
            raise ValueError(f"dose_gy = {self.dose_gy:g} looks like cGy: give the whole course's dose in Gy")
        return self

    @property
    def is_prescription(self) -> bool:
        return self.type == "underdose" and bool(self.dose_gy) and self.weight > 0


class GoalSettings(Settings):
    structure: str
    without: list[str] = []
    """Structures whose voxels are left out."""
    metric: str
    """Dmean, Dmax, Dmin, or the like of D95%, D0.5cc, DC700cc or V65Gy."""
    at_least_gy: NonNegative | None = None
    at_most_gy: NonNegative | None = None
    at_least_percent: _Percent | None = None
    at_most_percent: _Percent | None = None
    at_least_cc: NonNegative | None = None
    at_most_cc: NonNegative | None = None

    @property
    def _limits(self) -> dict[str, float]:
        return {key: value for key, value in self if key.startswith("at_") and value is not None}

    @property
    def limit(self) -> float:
        return next(iter(self._limits.values()))

    @property
    def at_least(self) -> bool:
        return next(iter(self._limits)).startswith("at_least")

    @property
    def unit(self) -> str:
        return _UNITS[next(iter(self._limits)).rpartition("_")[2]]

    @property
    def parsed(self) -> Metric:
        """A bare V65Gy takes the unit of its limit."""
        metric = parse_metric(self.metric)
        is_bare = metric.kind == "volume" and metric.text.lower().endswith("gy")
        return replace(metric, unit="%") if is_bare and self.unit == "%" else metric

    @model_validator(mode="after")
    def _has_one_limit_in_its_unit(self) -> "GoalSettings":
        if len(self._limits) != 1:
            raise ValueError("give exactly one limit, such as `at_least_gy`, `at_most_gy` or `at_most_percent`")
        unit = self.parsed.value_unit
        if unit != self.unit:
            ending = next(key for key in _UNITS if _UNITS[key] == unit)
            raise ValueError(f"{self.metric} is in {unit}: give `at_most_{ending}` or `at_least_{ending}`")
        dose_gy = self.limit if unit == "Gy" else self.parsed.amount
        if dose_gy > _LIKELY_CGY:
            raise ValueError(f"{dose_gy:g} Gy looks like cGy: give the whole course's dose in Gy")
        return self


class SameDoseSettings(Settings):
    percent: Annotated[Number, Field(ge=0.1, le=10)] = 2.0
    """Gamma's dose difference, in % of the start plan's highest dose. It judges the voxels above 20% of that."""
    mm: Annotated[Number, Field(ge=0.1, le=10)] = 2.0
    """Gamma's distance."""
    pass_percent: Annotated[Number, Field(ge=50, le=100)] = 95.0
    targets: list[str] = []
    """By default, the structures that are marked or named as a PTV, CTV, ITV or GTV."""


class DoseSettings(CaseSettings):
    cort: CasePath | None = None
    """A folder in the CORT format, from which the maps are optimised."""
    matrad: CasePath | None = None
    """A matRad workspace with cst, stf and dij, in place of `cort`."""
    mu_per_weight: Annotated[Number, Field(ge=1e-6, le=1e6)] | None = None
    """The MU that a bixel weight of 1 stands for in the workspace."""
    dicom: CasePath | None = None
    """An RT Structure Set, or a folder with it and its CT, in place of `cort`. The dose model supplies the dose."""
    structure_set: str | None = None
    """Its file, where the folder holds several."""
    aliases: dict[str, str] = {}
    """The structure set's own name or `#number` for a name in the case."""
    voxel_mm: Annotated[Number, Field(ge=1, le=10)] = 3.0
    """The grid on which the structure set is laid."""
    isocentre_mm: tuple[Number, Number, Number] | None = None
    """In the structure set's coordinates. By default that of the start plan or template, or the targets' centre."""
    patient_position: Literal["HFS", "HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR"] | None = None
    """By default that of the start plan or template, or HFS."""
    fractions: Annotated[Count, Field(ge=1, le=1000)] | None = None
    """Of the course. The maps are for one of them. Where a start plan's dose is kept, by default that plan's."""
    segments: Annotated[Count, Field(ge=1)] = 36
    """In each arc."""
    arc_deg: tuple[Number, Number] = (-180.0, 180.0)
    """The gantry's first and last angle. Rising is clockwise."""
    arcs: Annotated[Count, Field(ge=1, le=8)] = 1
    """Each turns back the way the last one came."""
    collimator_deg: _Angle | list[_Angle] = 0.0
    """One angle, or one an arc. Given dose matrices fix it at 0."""
    start_plan: CasePath | None = None
    """An RT Plan to start from. With no `objectives` its dose is kept, in less time. With them, it is refined."""
    same_dose: SameDoseSettings = SameDoseSettings()
    objectives: list[ObjectiveSettings] = []
    goals: list[GoalSettings] = []
    """What the plan is judged on."""
    refine: bool | None = None
    """Optimise leaves, MU and time on dose. By default where there are goals or a start plan."""
    body: str = "BODY"
    """The outline inside which the dose model counts the CT, or else water."""
    sample_voxels: Annotated[Count, Field(ge=100)] = 10_000
    """While optimising, a larger structure is represented by this many of its voxels."""

    @property
    def anatomy(self) -> str | None:
        return self.cort or self.matrad or self.dicom

    @property
    def refines(self) -> bool:
        return bool(self.goals or self.start_plan) if self.refine is None else self.refine

    @property
    def keeps_dose(self) -> bool:
        return bool(self.start_plan) and not self.objectives

    @property
    def named_structures(self) -> list[str]:
        aims: list[ObjectiveSettings | GoalSettings] = [*self.objectives, *self.goals]
        names = list(self.same_dose.targets)
        for aim in aims:
            if aim.structure:
                names += [aim.structure, *aim.without]
        return list(dict.fromkeys(names))

    def _changed(self, key: str) -> bool:
        return getattr(self, key) != DoseSettings.model_fields[key].default

    @field_validator("arc_deg")
    @classmethod
    def _is_one_turn(cls, angles: tuple[float, float]) -> tuple[float, float]:
        if not 1 <= abs(angles[1] - angles[0]) <= 360 or max(map(abs, angles)) > 720:
            raise ValueError("give a first and a last angle that lie 1° to 360° apart, such as [-180, 180]")
        if all(170 <= angle <= 190 for angle in angles):  # as a planning system writes a whole arc
            raise ValueError("angles do not wrap: for a whole arc give [-179, 179] (clockwise) or [179, -179]")
        return angles

    @model_validator(mode="after")
    def _fits_its_anatomy(self) -> "DoseSettings":
        for key, sources in _NEEDS.items():
            is_used = self._changed(key) and getattr(self, key) is not False
            if is_used and not any(map(self._changed, sources)):
                raise ValueError(f"`{key}` is only used with `{'`, `'.join(sources)}`: remove it")
        if self._changed("same_dose") and not self.keeps_dose:
            raise ValueError("`same_dose` is only used with a `start_plan` and no `objectives`: remove it")
        if self.matrad and self.keeps_dose:
            raise ValueError("to keep a start plan's dose, give its structure set as `dicom`, in place of `matrad`")
        if self.matrad and self.mu_per_weight is None:
            raise ValueError("`matrad` needs `mu_per_weight`: the MU that a bixel weight of 1 stands for, often 100")
        needs_aims = self.anatomy and not self.keeps_dose
        if needs_aims and self.fractions is None:
            raise ValueError("anatomy needs `fractions`, the number of treatments that share the objectives' doses")
        if needs_aims and not any(objective.is_prescription for objective in self.objectives):
            raise ValueError(
                'anatomy needs a target: add [[objectives]] with type = "underdose", a `structure` and its `dose_gy`'
            )
        for key in ("arcs", "arc_deg", "collimator_deg"):
            if self.start_plan and self._changed(key):
                raise ValueError(f"`start_plan` gives the arcs and their angles: remove `{key}`")
        if isinstance(self.collimator_deg, list) and len(self.collimator_deg) != self.arcs:
            raise ValueError(f"`collimator_deg` has {len(self.collimator_deg)} angles, but arcs = {self.arcs}")
        return self
