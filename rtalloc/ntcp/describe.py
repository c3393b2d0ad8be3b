"""Patients' risks as records, for every kind that weighs complication probabilities."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from rtalloc.core.dose_pictures import dose_pictures
from rtalloc.core.records.dose_pictures import DosePictures
from rtalloc.errors import InputError
from rtalloc.formats.samples import SAMPLING
from rtalloc.ntcp.maths import Measure
from rtalloc.ntcp.models import shipped_models
from rtalloc.ntcp.records import (
    EndpointRisk,
    Judgement,
    ModelRecord,
    OrganRecord,
    Place,
    PlanRecord,
    RiskRecord,
    Robustness,
)
from rtalloc.ntcp.risks import FIRST_MIXED, Origin, Risks
from rtalloc.ntcp.settings import RiskSettings

Amount = int | Sequence[int]  # proton fractions to come: in all, or under each plan
SolveAgain = Callable[[dict[str, Risks]], Mapping[str, int] | None]  # the amounts, or None if none is proved

MOST_TRIALS = 16  # against patients, and as many in their favour


def risk_detail(risks: Risks, amount: Amount) -> dict[str, Any]:
    """Return the fields of a RiskDetail."""
    if isinstance(amount, Sequence):
        probabilities = risks.probabilities(risks.doses_gy(_courses(risks, amount)))
        ntcp = {name: values.item(FIRST_MIXED) for name, values in probabilities.items()}
    else:
        ntcp = {name: curve.item(amount) for name, curve in risks.ntcp.items()}
    weights = {name: endpoint.weight for name, endpoint in risks.endpoints.items() if endpoint.weight is not None}
    latest = risks.plans[-1]
    structures = {
        measure.organ: latest.origins[measure].structure
        for measure in latest.doses
        if latest.origins[measure].structure
    }
    return {
        "ntcp": {name: ntcp[name] for name in weights},
        "delivered_proton": risks.delivered_proton,
        "whole_course_gain": {name: risks.whole_course_gain(name) for name in ntcp},
        "thresholds_met": risks.thresholds_met,
        "structures": structures,
        "qualifies": risks.qualifies,
        "gain": risks.photons_only - sum(weight * ntcp[name] for name, weight in weights.items()),
    }


def _courses(risks: Risks, amount: Amount) -> np.ndarray:
    """Fractions as [course, plan, modality], of photons alone, protons alone, and this course."""
    by_plan = amount if isinstance(amount, Sequence) else risks.split(amount)
    return risks.courses(np.array([by_plan]))


def risk_record(name: str, risks: Risks, amount: Amount) -> RiskRecord:
    detail = risk_detail(risks, amount)
    courses = _courses(risks, amount)
    doses_gy = risks.doses_gy(courses)
    folder = risks.plans[-1].pictures
    plans_in_use = sum(map(any, risks.stages))
    return RiskRecord(
        **detail,
        name=name,
        total=risks.photons_only - detail["gain"],
        endpoints=_endpoint_records(risks, courses, doses_gy),
        judgements=_judgements(risks),
        organs=_organ_records(risks, doses_gy),
        plans=_plan_records(risks, courses[FIRST_MIXED]),
        traits=dict(risks.traits),
        switched_off=list(risks.switched_off),
        is_estimate=plans_in_use > 1 and not all(measure.is_linear for measure in doses_gy),
        pictures=_pictures(risks, courses[FIRST_MIXED]),
        notes=list(folder.notes) if folder else [],
        sampling=SAMPLING,
    )


def _endpoint_records(risks: Risks, courses: np.ndarray, doses_gy: Mapping[Measure, np.ndarray]) -> list[EndpointRisk]:
    unpaired = {measure for plan in risks.plans for measure, dose in plan.doses.items() if not dose.paired}
    lowest = risks.probabilities(risks.best_pairing.doses_gy(courses)) if unpaired else {}
    records = []
    for name, (photons_only, protons_only, this_course) in risks.probabilities(doses_gy).items():
        endpoint = risks.endpoints[name]
        is_bound = not unpaired.isdisjoint(endpoint.formula.measures.values())
        records.append(
            EndpointRisk(
                name=name,
                title=endpoint.model.title,
                photons_only=photons_only,
                protons_only=protons_only,
                this_course=this_course,
                curve=risks.ntcp[name].round(5),
                best_pairing=lowest[name][FIRST_MIXED] if is_bound else None,
                weight=endpoint.weight,
            )
        )
    return records


def _judgements(risks: Risks) -> list[Judgement]:
    return [
        Judgement(
            name=criterion.name,
            title=criterion.title,
            threshold=criterion.threshold,
            gain=risks.gain(criterion),
            lacks=next(filter(None, map(risks.unassessed.get, criterion.endpoints)), ""),
        )
        for criterion in risks.criteria
    ]


def _organ_records(risks: Risks, doses_gy: Mapping[Measure, np.ndarray]) -> list[OrganRecord]:
    return [
        OrganRecord(
            **measure._asdict(),
            photons_only_gy=photon_gy,
            protons_only_gy=proton_gy,
            this_course_gy=course_gy,
            structure=risks.plans[-1].origins[measure].structure,
        )
        for measure, (photon_gy, proton_gy, course_gy) in doses_gy.items()
    ]


def _plan_records(risks: Risks, counts: np.ndarray) -> list[PlanRecord]:
    """`counts` are the course's fractions as [plan, modality]."""
    return [
        PlanRecord(
            delivered_photon=stage.photon,
            delivered_proton=stage.proton,
            photon_to_come=photons - stage.photon,
            proton_to_come=protons - stage.proton,
            carried=any(plan.origins[measure] == Origin() for measure in plan.doses),
        )
        for plan, stage, (photons, protons) in zip(risks.plans, risks.stages, counts.tolist(), strict=True)
    ]


def _pictures(risks: Risks, counts: np.ndarray) -> DosePictures | None:
    """The whole course on the latest plan. `counts` are its fractions as [plan, modality]."""
    latest = risks.plans[-1]
    folder = latest.pictures
    if folder is None:
        return None
    scales = tuple((counts.sum(axis=0) / latest.fractions).tolist())
    return dose_pictures(folder.bins, folder.plane, scales, folder.paired)


def model_records(patients: Iterable[Risks]) -> list[ModelRecord]:
    models = {}
    weights: dict[str, set[float]] = {}
    for risks in patients:
        for name, endpoint in risks.endpoints.items():
            models[name] = endpoint.model
            weights.setdefault(name, set()).add(endpoint.weight or 0)
    return [
        ModelRecord(
            name=name,
            title=model.title,
            source=model.source,
            weights=sorted(weights[name]),
            is_shipped=model is shipped_models().get(name),
        )
        for name, model in models.items()
    ]


def robustness(
    settings: RiskSettings,
    risks: Mapping[str, Risks],
    amounts: Mapping[str, int],
    solve_again: SolveAgain,
) -> Robustness | None:
    """Solve again with each plan's organ doses off by the stated uncertainty, if the case states one.

    A patient with protons gets a trial in which their own errors go against protons and everybody else's in favour.
    A patient without gets the opposite. Where there are many, several share a trial.
    """
    percent = settings.dose_uncertainty_percent
    if percent is None or not risks:
        return None
    least_gain = {}
    most_gain = {}
    for name, patient in risks.items():
        least_gain[name], most_gain[name] = _extremes(patient, percent / 100)
    with_protons = [name for name in risks if amounts[name]]
    without_protons = [name for name in risks if not amounts[name]]
    trials = [(group, least_gain, most_gain) for group in _groups(with_protons)]
    trials += [(group, most_gain, least_gain) for group in _groups(without_protons)]
    places = {}
    for group, of_group, of_others in trials:
        answer = _try(solve_again, of_others | {name: of_group[name] for name in group})
        for name in group:
            tried = None if answer is None else answer[name]
            places[name] = Place(name=name, amount=amounts[name], tried=tried, shared_by=len(group))
    return Robustness(uncertainty_percent=percent, trials=len(trials), places=[places[name] for name in risks])


def _groups(names: list[str]) -> list[list[str]]:
    """The patients who share each trial."""
    return [names[first::MOST_TRIALS] for first in range(min(len(names), MOST_TRIALS))]


def _try(solve_again: SolveAgain, risks: dict[str, Risks]) -> Mapping[str, int] | None:
    try:
        return solve_again(risks)
    except InputError:  # the demands no longer fit
        return None


def _extremes(risks: Risks, error: float) -> tuple[Risks, Risks]:
    """Return the risks under the errors with which protons gain least, and most."""
    corners = [risks.scaled(photon, proton) for photon, proton in product((1 - error, 1 + error), repeat=2)]
    corners.sort(key=lambda corner: corner.total[0] - corner.total[-1])
    return corners[0], corners[-1]
