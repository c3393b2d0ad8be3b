"""The plan's DICOM files: plan.dcm, and with a dose in every voxel also dose.dcm and structures.dcm."""

from dataclasses import replace

import numpy as np

from rtalloc.arc.describe.plan import Plan
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.arc_plan import dicom_bytes, link_structures, plan_dataset, plan_dose
from rtalloc.arc.load.case import ArcCase
from rtalloc.formats.dicom.write import mask_loops


def dicom_files(case: ArcCase, plan: Plan, fractions: int | None, hides_patient: bool) -> dict[str, bytes]:
    template = replace(plan.template, leaf_edges_mm=plan.arcs[0].leaf_edges_mm)
    if hides_patient:
        template = template.without_patient()
    rt_plan = plan_dataset(template, plan.arcs, case.machine.dose_rate_mu_min, fractions)
    datasets = {"plan.dcm": rt_plan}
    if case.patient and plan.doses and plan.doses.is_whole:
        anatomy = case.patient.anatomy
        comment = "No clinical dose: recalculate."
        if case.patient.model:
            comment = f"Pencil beam. {comment}"
        dose_gy, axes_mm = anatomy.grid.dicom_cube(plan.doses.voxels, plan.doses.gy["delivered"])
        datasets["dose.dcm"] = plan_dose(rt_plan, dose_gy, axes_mm, comment)
        if "ReferencedStructureSetSequence" not in rt_plan:  # a viewer needs contours to draw a DVH
            datasets["structures.dcm"] = link_structures(rt_plan, _contours_mm(anatomy))
    return {name: dicom_bytes(dataset) for name, dataset in datasets.items()}


def _contours_mm(anatomy: Anatomy) -> dict[str, list[np.ndarray]]:
    """Return the loops around each structure's voxels, as [point, axis] from the isocentre."""
    contours_mm = {}
    for name, voxels in anatomy.structures.items():
        inside, axes_mm = anatomy.grid.dicom_cube(voxels, np.ones(len(voxels)))
        contours_mm[name] = mask_loops(inside > 0, *axes_mm)
    return contours_mm
