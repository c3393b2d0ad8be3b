"""From a patient's voxels or DVHs to the little that the oracle and the report need of them."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rtalloc.bed.maths.model import VOLUME_SLACK, Measure, Sparing
from rtalloc.bed.records import SHOWN_METRICS
from rtalloc.bed.settings import Protocol
from rtalloc.core.dose_pictures import binned, small_slice
from rtalloc.dose import Metric, parse_metric
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.formats.samples import MODALITIES, DoseSlice, Patient, Samples

MISSED_TARGET = 0.25  # a plan whose mean target dose is under this share of an organ's highest is for another target
SCENARIO_SHARES = 0.5, 1.5  # a scenario's mean target dose outside these shares of the plan's is no error of that plan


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


def asked_of(rules: Protocol) -> list:
    """All that `reduce_plans` reads of the rules."""
    limits = [(limit.structure, limit.metric, limit.optional) for limit in rules.limits]
    return [rules.structure, rules.metric, limits, rules.cohort_limits]


def reduce_plans(patient: Patient, rules: Protocol) -> Plans:
    applied = _applied(patient, rules)
    held = [place for place in applied if not (limit := rules.limits[place]).optional or patient.has(limit.structure)]
    limits = [(rules.limits[place].structure, parse_metric(rules.limits[place].metric)) for place in held]
    asked = [(rules.structure, parse_metric(rules.metric)), *limits]
    centred = rules.metric == "Dmean"  # the points that stored values rest on
    samples = {name: patient.sample(name, centred=centred) for name in dict(asked)}
    for name, metric in asked:
        if metric.needs_cc:
            patient.require_cc(name, f"{name} {metric.text}")
    target = samples[rules.structure]
    _require_volumes(asked, samples)
    mean_gy = _mean_target_doses(patient, rules.structure, samples)
    scattered = patient.sample(rules.structure) if centred else target  # so that a coverage has no steps
    metrics = {text: _coverage(text, scattered) for text in (*SHOWN_METRICS, rules.metric)}

    def measure(voxels: Samples, metric: Metric, dose: int, bound: Literal["upper", "lower"]) -> Measure:
        if metric.kind != "mean":
            voxels = voxels.at_most() if bound == "upper" else voxels.at_least()
        proton_gy = (voxels.proton_gy, *voxels.scenario_gy)[dose]
        sparing = Sparing(voxels.volume_cc, voxels.photon_gy / mean_gy["photon"], proton_gy / mean_gy["proton"])
        return sparing.measure(metric, None if patient.paired else bound)

    def measures(of_target: Literal["upper", "lower"], of_limits: Literal["upper", "lower"]) -> list[Measures]:
        return [
            Measures(
                {
                    text: measure(target if text == "Dmean" else scattered, metric, dose, of_target)
                    for text, metric in metrics.items()
                },
                [measure(samples[name], metric, dose, of_limits) for name, metric in limits],
            )
            for dose in range(1 + len(patient.scenarios))
        ]

    return Plans(
        content_key([samples[name].content() for name, _ in asked]),
        mean_gy,
        target.total_cc,
        held,
        [place for place in applied if place not in held],
        measures("lower", "upper"),
        [] if patient.paired else measures("upper", "lower"),
        {name: binned(voxels) for name, voxels in (samples | {rules.structure: scattered}).items()},
        small_slice(patient, list(samples)),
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
    metric, total_cc = parse_metric(text), float(target.volume_cc.sum())
    return parse_metric("Dmin") if metric.volume_cc(total_cc) >= total_cc * (1 - 2 * VOLUME_SLACK) else metric


def _require_volumes(asked: list[tuple[str, Metric]], samples: dict[str, Samples]) -> None:
    for place, (name, metric) in enumerate(asked):
        total_cc = float(samples[name].volume_cc.sum())
        if (place == 0 or metric.kind == "coldest") and metric.volume_cc(total_cc) > total_cc * (1 + VOLUME_SLACK):
            raise InputError(
                f"no schedule {'meets the limit' if place else 'has a'} {name} {metric.text}: the structure has only "
                f"{total_cc:.1f} cc. Check its contours, or name a smaller volume."
            )


def _mean_target_doses(patient: Patient, structure: str, samples: dict[str, Samples]) -> dict[str, float]:
    mean_gy, target = {}, samples[structure]
    for modality in MODALITIES:
        mean_gy[modality] = float(np.average(getattr(target, f"{modality}_gy"), weights=target.volume_cc))
        highest_gy = max(getattr(voxels, f"{modality}_gy").max() for voxels in samples.values())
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
