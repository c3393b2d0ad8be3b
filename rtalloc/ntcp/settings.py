"""The case keys of every kind that weighs complication probabilities."""

from typing import Annotated

from pydantic import AfterValidator, Field

from rtalloc.core.settings import CasePath, CaseSettings, NonNegative, Number, Positive, Settings

Probability = Annotated[Number, Field(ge=0, le=1)]


def _has_a_weight(endpoints: dict[str, float]) -> dict[str, float]:
    if not any(endpoints.values()):
        raise ValueError("give at least one endpoint a weight above 0, such as xerostomia_2 = 1.0")
    return endpoints


Endpoints = Annotated[dict[str, NonNegative], AfterValidator(_has_a_weight)]


class Thresholds(Settings):
    """Gains of a whole proton course over a whole photon course. The defaults are the Dutch ones for head and neck."""

    required: bool = False
    """Give protons only to patients who meet a threshold, or as far as a minimum or a pin demands."""
    grade_2: Probability = 0.10
    grade_3: Probability = 0.05
    sum_grade_2: Probability = 0.15


class PatientSettings(Settings):
    """What differs for one patient's folder."""

    photon_dose: CasePath | None = None
    proton_dose: CasePath | None = None
    structure_set: CasePath | None = None
    same_patient: bool = False
    """The files are of one patient, although their PatientIDs differ."""
    structures: dict[str, str] = {}
    aliases: dict[str, str] = {}
    """For a structure's name: its name, expression or ROI number in this folder."""
    volumes_cc: dict[str, Positive] = {}
    """By structure, where a DVH export gives no volumes."""


class RiskSettings(CaseSettings):
    models: list[CasePath] = []
    """Your own model files. One with the name of a shipped model replaces it."""
    thresholds: Thresholds = Thresholds()
    cohort: CasePath | None = None
    """A folder of patient folders, named by ID, for the doses that the roster leaves empty."""
    structures: dict[str, str] = {}
    """By organ: its structure in those folders, or an expression such as "Left + Right"."""
    proton_rbe: Annotated[Positive, Field(le=3)] = 1.1
    """Applied only to DICOM doses stored as PHYSICAL."""
    min_covered: Annotated[Positive, Field(le=1)] = 0.99
    """The least share of an organ that must lie inside the dose grids."""
    patients: dict[str, PatientSettings] = {}
    dose_uncertainty_percent: Annotated[Positive, Field(le=50)] | None = None
    """Solve again with each plan's organ doses this much too high or too low, and say whose place survives."""
