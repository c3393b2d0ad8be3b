"""The keys of a `proton-bed` case, and how one patient's settings combine with the cohort's."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from rtalloc.bed.records import NOMINAL, PROTON_SCENARIO
from rtalloc.core.settings import Budget, CasePath, CaseSettings, Count, NonNegative, Positive, Settings
from rtalloc.dose import parse_metric
from rtalloc.dose.grid import dose_grid
from rtalloc.formats.samples import MODALITIES
from rtalloc.limits import COURSE_FRACTIONS, SCENARIOS


def _in_gray(highest_gy: float) -> AfterValidator:
    def check(value: float) -> float:
        if value > highest_gy:
            raise ValueError(f"{value:g} is over {highest_gy:g} Gy, and looks like cGy. Give it in Gy")
        return value

    return AfterValidator(check)


def _limit_metric(text: str) -> str:
    if parse_metric(text).kind in ("min", "volume"):
        raise ValueError(
            f"'{text}' cannot be a limit. Use Dmean, Dmax, D0.5cc, D30% or DC700cc. "
            "Write V20Gy <= 30% as D30% with dose_gy = 20"
        )
    return text


def _target_metric(text: str) -> str:
    metric = parse_metric(text)
    if metric.kind not in ("mean", "min", "hottest"):
        raise ValueError(f"'{text}' cannot be maximised. Use Dmean, Dmin, or a coverage such as D95% or D30cc")
    return f"D{metric.amount:.10g}{metric.unit}" if metric.unit else f"D{metric.kind}"


def _not_blank(name: str) -> str:
    if not name.strip():
        raise ValueError("give a name")
    return name


def _rising(range_gy: tuple[float, float]) -> tuple[float, float]:
    if range_gy[0] > range_gy[1]:
        raise ValueError("give it as [lowest, highest]")
    return range_gy


Name = Annotated[str, AfterValidator(_not_blank)]
Fractions = Annotated[Count, Field(ge=1, le=COURSE_FRACTIONS)]
FractionDose = Annotated[Positive, Field(ge=0.01), _in_gray(50)]
DoseRange = Annotated[tuple[FractionDose, FractionDose], AfterValidator(_rising)]
Bed = Annotated[Positive, _in_gray(2000)]
AlphaBeta = Annotated[Positive, Field(ge=0.01)]
Rbe = Annotated[Positive, Field(ge=0.5, le=3)]


class FractionSettings(Settings):
    min_total: Fractions | None = None
    """The fewest fractions of both modalities together. With a roster, its `fractions` is the total."""
    max_total: Fractions | None = None
    dose_gy: DoseRange | None = None
    """The lowest and highest mean target dose per fraction."""
    photon_dose_gy: DoseRange | None = None
    """Replaces `dose_gy` for photons."""
    proton_dose_gy: DoseRange | None = None
    dose_step_gy: FractionDose | None = None
    """Doses per fraction are multiples of this."""
    planned: Fractions | None = None
    """The fractions that the plans were made for, where their files do not say. It serves only to judge their scale."""

    def stated(self) -> dict[str, Any]:
        """Return the keys that are set, with `dose_gy` as the range of each modality that has none of its own."""
        ranges = {f"{modality}_dose_gy": self.dose_gy for modality in MODALITIES if self.dose_gy}
        return ranges | self.model_dump(exclude={"dose_gy"}, exclude_none=True)


class TargetSettings(Settings):
    structure: Name | None = None
    metric: Annotated[str, AfterValidator(_target_metric)] | None = None
    """What is maximised: Dmean, the default, or a coverage such as D95%."""
    alpha_beta_gy: AlphaBeta | None = None
    max_bed_gy: Bed | None = None
    """Doses are lowered so that the metric stays at or under this."""
    min_bed_gy: Annotated[NonNegative, _in_gray(2000)] | None = None
    """What every patient must get."""


class LimitSettings(Settings):
    structure: Name
    metric: Annotated[str, AfterValidator(_limit_metric)]
    alpha_beta_gy: AlphaBeta
    bed_gy: Bed | None = None
    dose_gy: Annotated[Positive, _in_gray(200)] | None = None
    in_fractions: Fractions | None = None
    optional: bool = False
    """Skip the limit, with a warning, for a patient without the structure and without one of a like name."""

    @model_validator(mode="after")
    def _has_one_tolerance(self) -> Self:
        given = {key for key in ("bed_gy", "dose_gy", "in_fractions") if getattr(self, key) is not None}
        if given not in ({"bed_gy"}, {"dose_gy", "in_fractions"}):
            raise ValueError("give the tolerance either as `bed_gy`, or as `dose_gy` with `in_fractions`")
        return self

    @property
    def label(self) -> str:
        return f"{self.structure} {self.metric}"


class ScenarioSettings(Settings):
    name: Name
    target_alpha_beta_gy: AlphaBeta | None = None
    organ_alpha_beta_gy: AlphaBeta | None = None
    organ_rbe_ratio: Rbe | None = None

    @model_validator(mode="after")
    def _differs(self) -> Self:
        if not (self.target_alpha_beta_gy or self.organ_alpha_beta_gy or self.organ_rbe_ratio):
            raise ValueError("give `target_alpha_beta_gy`, `organ_alpha_beta_gy` or `organ_rbe_ratio`")
        return self


class PatientSettings(Settings):
    photon_dose: CasePath | None = None
    """A file in the patient's folder, where several could be meant."""
    proton_dose: CasePath | None = None
    structure_set: CasePath | None = None
    same_patient: bool = False
    """The files are of one patient, although their PatientIDs differ."""
    proton_scenarios: Annotated[list[CasePath], Field(max_length=SCENARIOS)] = []
    """Other doses of the same proton plan, under range or set-up errors. List them in one order for all patients."""
    aliases: dict[str, Name] = {}
    """This patient's name, `#number` or expression for a structure of the case."""
    absent: list[Name] = []
    """Structures of optional limits that this patient lacks, although another structure has a name like theirs."""
    volumes_cc: dict[str, Positive] = {}
    """By structure, for a DVH export that gives volumes in % only."""
    proton_rbe: Rbe | None = None
    fractions: FractionSettings = FractionSettings()
    target: TargetSettings = TargetSettings()
    limits: list[LimitSettings] = []
    """Each replaces the cohort's limit on the same structure and metric, or else adds to the cohort's."""


class Protocol(Settings):
    """The rules that hold for one patient."""

    min_total: int = 1
    max_total: int = COURSE_FRACTIONS
    photon_dose_gy: tuple[float, float]
    proton_dose_gy: tuple[float, float]
    dose_step_gy: float | None = None
    planned: int | None = None
    structure: str
    metric: str = "Dmean"
    alpha_beta_gy: float
    min_bed_gy: float = 0.0
    max_bed_gy: float = float("inf")
    limits: list[LimitSettings]  # the cohort's, then the patient's own
    cohort_limits: int  # how many of them are the cohort's
    absent: list[str]
    has_own_cap: bool
    organ_alpha_beta_gy: float | None
    organ_rbe_ratio: float
    scenarios: list[ScenarioSettings]
    reading: dict[str, Any]  # the arguments of read_patient


def _require_consistent(rules: Protocol, place: str) -> None:
    """`place` heads the message."""
    if rules.min_total > rules.max_total:
        raise ValueError(f"{place}fractions.min_total is over max_total. Swap them")
    if rules.min_bed_gy > rules.max_bed_gy:
        raise ValueError(f"{place}target.min_bed_gy is over max_bed_gy. Lower it")
    for range_gy in (rules.photon_dose_gy, rules.proton_dose_gy):
        if rules.dose_step_gy and not len(dose_grid(range_gy, rules.dose_step_gy)):
            raise ValueError(
                f"{place}no multiple of fractions.dose_step_gy = {rules.dose_step_gy:g} lies in "
                f"{list(range_gy)}. Widen that range, or take a smaller step in Gy"
            )


class BedRules(CaseSettings):
    """All of a case but how many slots there are."""

    cohort: CasePath
    """A folder with one subfolder a patient, which names that patient."""
    slots: Budget | None = None
    """The proton fractions to share out. A calendar takes its place."""
    proton_rbe: Rbe = 1.1
    """Applied to proton doses stored as PHYSICAL. It scales target and organs alike, so it changes no schedule."""
    organ_rbe_ratio: Rbe = 1.0
    """The protons' RBE in the organs over that in the target."""
    organ_alpha_beta_gy: AlphaBeta | None = None
    """Replaces the α/β of every limit, for a sensitivity analysis."""
    min_covered: Annotated[Positive, Field(le=1)] = 0.99
    """Refuse a structure with a smaller share of its volume inside both dose grids."""
    aliases: dict[str, Name] = {}
    """The name or expression that the patients' files use for a structure of the case."""
    fractions: FractionSettings
    target: TargetSettings
    limits: list[LimitSettings] = []
    scenarios: Annotated[list[ScenarioSettings], Field(max_length=SCENARIOS)] = []
    """Limits hold in each of them too, and a patient's value is that of the worst."""
    patients: dict[str, PatientSettings] = {}
    planning_sheet: CasePath | None = None
    """The planning system's own volumes and mean doses, which `rtalloc verify` compares with those read here."""
    planning_volume_tolerance: Annotated[Positive, Field(lt=1)] = 0.05
    planning_dose_tolerance: Annotated[Positive, Field(lt=1)] = 0.02

    def _needed(self) -> dict[str, Any]:
        """Return the keys that have no default, with their values. That of a missing one is None."""
        fractions = self.fractions
        return {
            "target.structure": self.target.structure,
            "target.alpha_beta_gy": self.target.alpha_beta_gy,
            "fractions.dose_gy": fractions.dose_gy or (fractions.photon_dose_gy and fractions.proton_dose_gy),
        }

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        missing = [f"`{key}`" for key, value in self._needed().items() if value is None]
        if missing:
            raise ValueError(f"add {' and '.join(missing)}, for which there is no default")
        scenarios = [NOMINAL, *(scenario.name for scenario in self.scenarios)]
        for name in scenarios:
            if scenarios.count(name) > 1 or name.startswith(PROTON_SCENARIO):
                raise ValueError(f"scenarios: the name '{name}' is taken. Choose another")
        for name in ("", *self.patients):  # "" stands for any patient with no keys of their own
            _require_consistent(self.protocol(name), f"patients.{name}: " if name else "")
        return self

    def protocol(self, name: str) -> Protocol:
        """The cohort's rules, with each key that this patient sets in its place."""
        own = self.patients.get(name, PatientSettings())
        fractions = self.fractions.stated() | own.fractions.stated()
        target = self.target.model_dump(exclude_none=True) | own.target.model_dump(exclude_none=True)
        reading = own.model_dump(exclude={"fractions", "target", "limits", "absent"}) | {
            "aliases": self.aliases | own.aliases,
            "proton_rbe": own.proton_rbe or self.proton_rbe,
            "min_covered": self.min_covered,
            "encoding": self.encoding,
        }
        return Protocol(
            **fractions,
            **target,
            limits=self.limits + own.limits,
            cohort_limits=len(self.limits),
            absent=own.absent,
            has_own_cap=own.target.max_bed_gy is not None,
            organ_alpha_beta_gy=self.organ_alpha_beta_gy,
            organ_rbe_ratio=self.organ_rbe_ratio,
            scenarios=self.scenarios,
            reading=reading,
        )


class ProtonBedSettings(BedRules):
    def _needed(self) -> dict[str, Any]:
        return super()._needed() | {
            "fractions.min_total": self.fractions.min_total,
            "fractions.max_total": self.fractions.max_total,
            "slots": self.slots,
        }
