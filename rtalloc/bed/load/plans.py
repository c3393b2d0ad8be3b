"""From a patient's voxels or DVHs to the little that the oracle and the report need of them."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rtalloc.bed.maths.model import VOLUME_SLACK, Measure, Sparing
from rtalloc.bed.records import SHOWN_METRICS
from rtalloc.bed.settings import LimitSettings, Protocol
from rtalloc.core.dose_pictures import binned, small_slice
from rtalloc.dose import Metric, parse_metric
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.formats.samples import MODALITIES, DoseSlice, Patient, Samples
from rtalloc.formats.spelling import spell_some

MISSED_TARGET = 0.25  # a plan whose mean target dose is under this share of an organ's highest is for another target
SCENARIO_SHARES = 0.5, 1.5  # a scenario's mean target dose outside these shares of the plan's is no error of that plan

Bound = Literal["upper", "lower"]  # which way a DVH, whose voxels cannot be paired, is read


@dataclass(frozen=True)
class Measures:
    """Those of the photon plan with one proton dose."""

    target: dict[str, Measure]  # by metric
    limits: list[Measure]  # one for each of `Plans.held`


@dataclass(frozen=True)
class Plans:
    """A patient's plans, reduced for an α/β of 1 Gy. So they serve any α/β, tolerance and fractionation."""

    content: str  # a hash of the voxels of the target and of each limit, whatever they are called
    mean_gy: dict[str, float]  # in the target, by modality
    target_cc: float
    held: list[int]  # places among the protocol's limits
    skipped: list[int]
    measures: list[Measures]  # for the nominal proton dose, then each further one. From DVHs: the safe bounds
    hopeful: list[Measures]  # from DVHs: the other bounds. Empty for voxels
    bins: dict[str, np.ndarray]
    plane: DoseSlice | None


def sampling_rules(rules: Protocol) -> list:
    """All that `reduce_plans` reads of the rules."""
    limits = [(limit.structure, limit.metric, limit.optional) for limit in rules.limits]
    return [rules.structure, rules.metric, limits, rules.cohort_limits, rules.absent]


@dataclass(frozen=True)
class _Question:
    """A metric of one structure."""

    structure: str
    metric: Metric
    samples: Samples

    def measure(self, mean_gy: dict[str, float], proton_dose: int, bound: Bound) -> Measure:
        """`proton_dose` is 0 for the nominal one, and then counts the scenarios."""
        voxels = self.samples
        if self.metric.kind != "mean":
            voxels = voxels.at_most() if bound == "upper" else voxels.at_least()
        proton_gy = (voxels.proton_gy, *voxels.scenario_gy)[proton_dose]
        sparing = Sparing(voxels.volume_cc, voxels.photon_gy / mean_gy["photon"], proton_gy / mean_gy["proton"])
        return sparing.measure(self.metric, None if voxels.paired else bound)


def reduce_plans(patient: Patient, rules: Protocol) -> Plans:
    applied = _applied(patient, rules)
    held = [place for place in applied if _is_held(patient, rules.limits[place], rules)]
    target, *limits = _questions(patient, rules, held)
    samples = {question.structure: question.samples for question in (target, *limits)}
    _require_volumes(patient, target, limits)
    mean_gy = _mean_target_doses(patient, rules.structure, samples)
    shown = {
        text: _Question(rules.structure, _coverage(text, target.samples), target.samples)
        for text in (*SHOWN_METRICS, rules.metric)
    }
    proton_doses = range(1 + len(patient.scenarios))
    safe = [_measures(shown, limits, mean_gy, dose, hopeful=False) for dose in proton_doses]
    hopeful = [_measures(shown, limits, mean_gy, dose, hopeful=True) for dose in proton_doses if not patient.paired]
    return Plans(
        content=content_key([question.samples.content() for question in (target, *limits)]),
        mean_gy=mean_gy,
        target_cc=target.samples.total_cc,
        held=held,
        skipped=[place for place in applied if place not in held],
        measures=safe,
        hopeful=hopeful,
        bins={name: binned(voxels) for name, voxels in samples.items()},
        plane=small_slice(patient, list(samples)),
    )


def _is_held(patient: Patient, limit: LimitSettings, rules: Protocol) -> bool:
    """An optional limit is skipped only where nothing suggests that its organ is there."""
    if not limit.optional or patient.has(limit.structure):
        return True
    if patient.identity(limit.structure) in map(patient.identity, rules.absent):
        return False
    traces = patient.traces_of(limit.structure, others=[rules.structure, *(other.structure for other in rules.limits)])
    if traces:
        found = spell_some(f"'{name}'" for name in traces)
        raise InputError(
            f"the optional limit {limit.label} finds no '{limit.structure}', but {patient.structures.source} has "
            f'{found}. Under this patient in the case, give an alias: aliases = {{ "{limit.structure}" = '
            f'"{traces[0]}" }}. If the organ is not there, write absent = ["{limit.structure}"].'
        )
    return False


def _questions(patient: Patient, rules: Protocol, held: list[int]) -> list[_Question]:
    """The target's, then one for each limit that is held. A structure is sampled once."""
    asked = [(rules.structure, rules.metric)]
    asked += [(rules.limits[place].structure, rules.limits[place].metric) for place in held]
    samples = {structure: patient.sample(structure) for structure in dict(asked)}
    return [_Question(structure, parse_metric(metric), samples[structure]) for structure, metric in asked]


def _measures(
    target: dict[str, _Question], limits: list[_Question], mean_gy: dict[str, float], proton_dose: int, hopeful: bool
) -> Measures:
    target_bound: Bound = "upper" if hopeful else "lower"
    limit_bound: Bound = "lower" if hopeful else "upper"
    return Measures(
        {text: question.measure(mean_gy, proton_dose, target_bound) for text, question in target.items()},
        [question.measure(mean_gy, proton_dose, limit_bound) for question in limits],
    )


def _applied(patient: Patient, rules: Protocol) -> list[int]:
    """The limits left once the patient's own have replaced the cohort's on the same structure and metric."""
    subjects = [
        (patient.identity(limit.structure), replace(parse_metric(limit.metric), text="")) for limit in rules.limits
    ]
    own = subjects[rules.cohort_limits :]
    return [place for place, subject in enumerate(subjects) if place >= rules.cohort_limits or subject not in own]


def _coverage(text: str, target: Samples) -> Metric:
    """The dose to all of the target is its lowest. As a limit, that volume would hold nothing back."""
    metric = parse_metric(text)
    total_cc = float(target.volume_cc.sum())
    return parse_metric("Dmin") if metric.volume_cc(total_cc) >= total_cc * (1 - 2 * VOLUME_SLACK) else metric


def _require_volumes(patient: Patient, target: _Question, limits: list[_Question]) -> None:
    for question in (target, *limits):
        if question.metric.needs_cc:
            patient.require_cc(question.structure, f"{question.structure} {question.metric.text}")
    _require_large_enough(target, "no schedule has a")
    for limit in limits:
        if limit.metric.kind == "coldest":
            _require_large_enough(limit, "no schedule meets the limit")
        elif limit.metric.kind != "mean":
            hot_share = limit.metric.volume_cc(limit.samples.volume_cc.sum()) / limit.samples.volume_cc.sum()
            patient.require_hot_spot(limit.structure, hot_share, f"{limit.structure} {limit.metric.text}")


def _require_large_enough(question: _Question, refusal: str) -> None:
    total_cc = float(question.samples.volume_cc.sum())
    if question.metric.volume_cc(total_cc) > total_cc * (1 + VOLUME_SLACK):
        raise InputError(
            f"{refusal} {question.structure} {question.metric.text}: the structure has only "
            f"{total_cc:.1f} cc. Check its contours, or name a smaller volume."
        )


def _mean_target_doses(patient: Patient, structure: str, samples: dict[str, Samples]) -> dict[str, float]:
    """In Gy, by modality. Refuses a plan or a scenario that seems to be for something else."""
    target = samples[structure]
    mean_gy = {}
    for modality in MODALITIES:
        mean_gy[modality] = float(np.average(target.dose_gy(modality), weights=target.volume_cc))
        highest_gy = max(voxels.dose_gy(modality).max() for voxels in samples.values())
        if mean_gy[modality] <= MISSED_TARGET * highest_gy:
            raise InputError(
                f"the {modality} plan misses the target '{structure}', with a mean of {mean_gy[modality]:.2f} Gy "
                f"beside a highest dose of {highest_gy:.2f} Gy. Check target.structure and this patient's "
                f"{modality}_dose."
            )
    for name, dose_gy in zip(patient.scenarios, target.scenario_gy, strict=True):
        share = np.average(dose_gy, weights=target.volume_cc) / mean_gy["proton"]
        if not SCENARIO_SHARES[0] <= share <= SCENARIO_SHARES[1]:
            raise InputError(
                f"the scenario {name} gives the target {share:.0%} of the proton plan's mean dose. Under "
                "proton_scenarios, list doses of the same plan for the whole course."
            )
    return mean_gy
