"""All that a result holds of an arc: the matching stage, the plan, its dose and its files."""

from typing import Any

from rtalloc.arc.describe.arcs import arc_motion
from rtalloc.arc.describe.dicom import dicom_files
from rtalloc.arc.describe.dose_records import dose_by_structure, dose_evidence, warn_of_lost_coverage
from rtalloc.arc.describe.doses import sampled_doses
from rtalloc.arc.describe.matching import baselines, delivery, matching_evidence, quality_by_time, written_evidence
from rtalloc.arc.describe.plan import Plan, final_plan, warn_of_plan
from rtalloc.arc.files.map_file import maps_bytes
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.records import ArcAnalysis, ArcEvidence, ArcFigures, ArcSummary
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.contract import Description, Solved, WhatIf


def describe(solved: Solved[VmatSettings, ArcCase], what_if: WhatIf | None) -> Description:
    settings = solved.inputs.settings
    case = solved.inputs.data
    compared_with = baselines(solved)
    evidence = matching_evidence(solved)
    files = {"maps.npz": maps_bytes(case.ideal)} if case.patient else {}
    if solved.objective is None:  # the run was stopped before every segment had leaf paths
        bounds = ArcAnalysis(quality_by_time=quality_by_time(solved, None))
        return Description(compared_with, bounds, None, evidence, files)

    trajectories = [trajectory_of(share.detail) for share in solved.shares]
    plan = final_plan(solved, trajectories)
    analysis: dict[str, Any] = {"delivery": delivery(solved, trajectories)}  # result.json has only the fields set here
    if case.patient:
        if plan and plan.doses:
            doses = plan.doses
        else:
            doses = sampled_doses(case, trajectories, settings.sample_voxels, solved.inputs.context)
        analysis["dose"] = dose_by_structure(doses)
        evidence = evidence.model_copy(update={"dose": dose_evidence(case.patient, doses)})
        warn_of_lost_coverage(settings, case.patient, analysis["dose"])
    summary = None
    if plan:
        analysis["plan"] = plan.figures
        summary = ArcSummary(arc=ArcFigures(**plan.figures.model_dump()))
        evidence = _with_plan(evidence, solved, plan)
        files |= dicom_files(case, plan, settings.fractions, hides_patient=bool(solved.curves.evaluator.pseudonyms))
        warn_of_plan(solved.inputs, plan)
    analysis["quality_by_time"] = [] if settings.refines else quality_by_time(solved, what_if)
    return Description(compared_with, ArcAnalysis(**analysis), summary, evidence, files, superseded=settings.refines)


def _with_plan(evidence: ArcEvidence, solved: Solved[VmatSettings, ArcCase], plan: Plan) -> ArcEvidence:
    machine = solved.inputs.data.machine
    update = {"arcs": [arc_motion(arc, machine) for arc in plan.arcs], "as_matched": plan.as_matched}
    if not (plan.as_matched or solved.inputs.settings.refines):
        update |= written_evidence(solved, plan.arcs)
    return evidence.model_copy(update=update)
