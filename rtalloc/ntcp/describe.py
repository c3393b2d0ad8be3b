"""Patients' risks as records, for every kind that weighs complication probabilities."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from rtalloc.core.dose_pictures import dose_pictures
from rtalloc.errors import InputError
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
from rtalloc.ntcp.risks import Origin, Risks
from rtalloc.ntcp.settings import RiskSettings

Amount = int | Sequence[int]  # proton fractions to come: in all, or under each plan

MOST_TRIALS = 16  # against patients, and as many in their favour


def risk_detail(risks: Risks, amount: Amount) -> dict[str, Any]:
    """Return the fields of a RiskDetail."""
    if isinstance(amount, Sequence):
        ntcp = {
            name: each.item(2) for name, each in risks.probabilities(risks.doses_gy(_courses(risks, amount))).items()
        }
    else:
        ntcp = {name: curve.item(amount) for name, curve in risks.ntcp.items()}
    weights = {name: each.weight for name, each in risks.endpoints.items() if each.weight is not None}
    plan = risks.plans[-1]
    return {
        "ntcp": {name: ntcp[name] for name in weights},
        "delivered_proton": risks.delivered_proton,
        "whole_course_gain": {name: risks.whole_course_gain(name) for name in ntcp},
        "thresholds_met": risks.thresholds_met,
        "structures": {each.organ: name for each in plan.doses if (name := plan.origins[each].structure)},
        "qualifies": risks.qualifies,
        "gain": risks.photons_only - sum(weight * ntcp[name] for name, weight in weights.items()),
    }


def _courses(risks: Risks, amount: Amount) -> np.ndarray:
    """Photons alone, protons alone, and this course."""
    return risks.courses(np.array([amount if isinstance(amount, Sequence) else risks.split(amount)]))


def risk_record(name: str, risks: Risks, amount: Amount) -> RiskRecord:
    courses, detail, latest = _courses(risks, amount), risk_detail(risks, amount), risks.plans[-1]
    doses_gy = risks.doses_gy(courses)
    unpaired = {measure for plan in risks.plans for measure, dose in plan.doses.items() if not dose.paired}
    lowest = risks.probabilities(risks.best_pairing.doses_gy(courses)) if unpaired else {}
    endpoints = [
        EndpointRisk(
            name=key,
            title=risks.endpoints[key].model.title,
            photons_only=values[0],
            protons_only=values[1],
            this_course=values[2],
            curve=risks.ntcp[key].round(5),
            best_pairing=lowest[key][2] if unpaired & {*risks.endpoints[key].formula.measures.values()} else None,
        )
        for key, values in risks.probabilities(doses_gy).items()
    ]
    judgements = [
        Judgement(
            name=each.name,
            title=each.title,
            threshold=each.threshold,
            gain=risks.gain(each),
            lacks=next(filter(None, map(risks.unassessed.get, each.endpoints)), ""),
        )
        for each in risks.criteria
    ]
    organs = [
        OrganRecord(
            **measure._asdict(),
            photons_only_gy=photon_gy,
            protons_only_gy=proton_gy,
            this_course_gy=course_gy,
            structure=latest.origins[measure].structure,
        )
        for measure, (photon_gy, proton_gy, course_gy) in doses_gy.items()
    ]
    plans = [
        PlanRecord(
            delivered_photon=stage.photon,
            delivered_proton=stage.proton,
            photon_to_come=photons - stage.photon,
            proton_to_come=protons - stage.proton,
            carried=any(plan.origins[each] == Origin() for each in plan.doses),
        )
        for plan, stage, (photons, protons) in zip(risks.plans, risks.stages, courses[2].tolist(), strict=True)
    ]
    folder, used = latest.pictures, sum(map(any, risks.stages))
    scales = tuple((courses[2].sum(axis=0) / latest.fractions).tolist())
    return RiskRecord(
        **detail,
        name=name,
        total=risks.photons_only - detail["gain"],
        endpoints=endpoints,
        judgements=judgements,
        organs=organs,
        plans=plans,
        traits=dict(risks.traits),
        switched_off=list(risks.switched_off),
        is_estimate=used > 1 and not all(measure.is_linear for measure in doses_gy),
        pictures=folder and dose_pictures(folder.bins, folder.plane, scales, folder.paired),
        notes=list(folder.notes) if folder else [],
    )


def model_records(patients: Iterable[Risks]) -> list[ModelRecord]:
    models, weights = {}, dict[str, set[float]]()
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
    solve_again: Callable[[dict[str, Risks]], Mapping[str, int] | None],
) -> Robustness | None:
    """Solve again with each plan's organ doses off by the stated uncertainty, if the case states one.

    A patient with protons gets a trial in which their own errors go against protons and everybody else's in favour.
    A patient without gets the opposite. Where there are many, several share a trial.
    """
    if (percent := settings.dose_uncertainty_percent) is None or not risks:
        return None
    extremes, places, trials = {name: _extremes(each, percent / 100) for name, each in risks.items()}, {}, 0
    for has_protons in (True, False):
        names = [name for name in risks if bool(amounts[name]) == has_protons]
        for group in (set(names[first::MOST_TRIALS]) for first in range(min(len(names), MOST_TRIALS))):
            answer, trials = None, trials + 1
            with suppress(InputError):  # the demands no longer fit
                answer = solve_again({name: pair[(name in group) != has_protons] for name, pair in extremes.items()})
            for name in group:
                tried = None if answer is None else answer[name]
                places[name] = Place(name=name, amount=amounts[name], tried=tried, shared_by=len(group))
    return Robustness(uncertainty_percent=percent, trials=trials, places=[places[name] for name in risks])


def _extremes(risks: Risks, error: float) -> tuple[Risks, Risks]:
    """Return the risks under the errors with which protons gain least, and most."""
    corners = [risks.scaled(photon, proton) for photon, proton in product((1 - error, 1 + error), repeat=2)]
    corners.sort(key=lambda each: each.total[0] - each.total[-1])
    return corners[0], corners[-1]
