"""The plan's DICOM files: plan.dcm, and with a dose in every voxel also dose.dcm and structures.dcm."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.plan import Plan
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.arc_plan import dicom_bytes, link_structures, plan_dataset, plan_dose
from rtalloc.arc.files.plan_template import Template
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths.model import Machine
from rtalloc.formats.dicom.write import mask_loops


class CourseDose(NamedTuple):
    anatomy: Anatomy
    voxels: np.ndarray
    gy: np.ndarray
    is_pencil_beam: bool


def dicom_files(case: ArcCase, plan: Plan, fractions: int | None, hides_patient: bool) -> dict[str, bytes]:
    dose = None
    if case.patient and plan.doses and plan.doses.is_whole:
        dose = CourseDose(case.patient.anatomy, plan.doses.voxels, plan.doses.gy["delivered"], bool(case.patient.model))
    template = plan.template.without_patient() if hides_patient else plan.template
    return plan_files(template, plan.arcs, case.machine, fractions, dose)


def plan_files(
    template: Template, arcs: Sequence[Arc], machine: Machine, fractions: int | None, dose: CourseDose | None
) -> dict[str, bytes]:
    template = replace(template, leaf_edges_mm=arcs[0].leaf_edges_mm)
    rt_plan = plan_dataset(template, arcs, machine.dose_rate_mu_min, fractions)
    datasets = {"plan.dcm": rt_plan}
    if dose:
        comment = "No clinical dose: recalculate."
        if dose.is_pencil_beam:
            comment = f"Pencil beam. {comment}"
        dose_gy, axes_mm = dose.anatomy.grid.dicom_cube(dose.voxels, dose.gy)
        datasets["dose.dcm"] = plan_dose(rt_plan, dose_gy, axes_mm, comment)
        if "ReferencedStructureSetSequence" not in rt_plan:  # a viewer needs contours to draw a DVH
            datasets["structures.dcm"] = link_structures(rt_plan, _contours_mm(dose.anatomy))
    return {name: dicom_bytes(dataset) for name, dataset in datasets.items()}


def _contours_mm(anatomy: Anatomy) -> dict[str, list[np.ndarray]]:
    """Return the loops around each structure's voxels, as [point, axis] from the isocentre."""
    contours_mm = {}
    for name, voxels in anatomy.structures.items():
        inside, axes_mm = anatomy.grid.dicom_cube(voxels, np.ones(len(voxels)))
        contours_mm[name] = mask_loops(inside > 0, *axes_mm)
    return contours_mm
