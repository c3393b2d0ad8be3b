"""The RT Plans that a case names: the start plan, and the template on which plan.dcm is written."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import GENERIC_NAME, NO_PATIENT, SAME_MM, Template, generic_template, read_template
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import numbers
from rtalloc.notices import warn

_SAME_PRESCRIPTION = 0.05  # as a share: objectives are often set a little above it
_NAME_LETTERS = 16  # that DICOM allows a machine


@dataclass(frozen=True, eq=False)
class NamedPlans:
    start: Template | None  # the start plan's patient, machine and isocentre
    start_arcs: list[Arc]
    template: Template | None

    @property
    def given(self) -> list[Template]:
        return [plan for plan in (self.start, self.template) if plan]


def read_plans(settings: VmatSettings, source: Source) -> NamedPlans:
    start = template = None
    start_arcs: list[Arc] = []
    if settings.start_plan:
        path = source.context.path(settings.start_plan)
        start, start_arcs = source.read(read_arcs, path)
        source.enter(path, "start plan", facts=start.facts)
    if settings.template_plan:
        path = source.context.path(settings.template_plan)
        template = source.read(read_template, path, settings.template_beam)
        source.enter(path, "template plan", facts=template.facts)
    plans = NamedPlans(start, start_arcs, template)
    source.identifiers |= {plan.patient_id for plan in plans.given if plan.patient_id}
    return plans


def warn_of_other_course(start: Template, fractions: int | None) -> None:
    if start.fractions not in (None, fractions):
        warn(
            f"The start plan is for {start.fractions} fractions, and the case for {fractions}. "
            f"Its dose is reported for {fractions} fractions of its own MU.",
            severity="high",
        )


def warn_of_other_setup(start: Template, anatomy: Anatomy) -> None:
    faults = []
    if start.patient_position != anatomy.grid.position:
        faults.append(f"its patient lies {start.patient_position}, not {anatomy.grid.position}")
    moved_mm = np.linalg.norm(start.isocentre_mm - anatomy.grid.dicom_isocentre_mm)
    if anatomy.is_in(start.plan) and moved_mm > SAME_MM:
        faults.append(f"its isocentre is {moved_mm:.1f} mm from the case's")
    if faults:
        warn(
            f"The start plan is set up otherwise: {' and '.join(faults)}. Its dose is reported in the case's set-up, "
            "so it is not the dose that it was planned for.",
            severity="high",
        )


def template_to_write(
    settings: VmatSettings, named: Template | None, machine: Machine, maps: ArcMaps, anatomy: Anatomy | None
) -> Template:
    """Return the case's template, or a generic one, on the anatomy's own patient where it has one."""
    template = named or _generic_template(machine, maps, settings)
    if anatomy and (settings.dicom or (settings.matrad and not named)):
        template = on_anatomy(template, anatomy)
    elif template.patient_position != "HFS":
        warn(
            f"The template's patient lies {template.patient_position}. The maps are written as the machine sees them, "
            "so they must be made for that position; CORT and matRad anatomy is taken as head-first supine (HFS).",
            severity="high",
        )
    if len(set(template.energies_mv)) > 1:
        energies = " and ".join(f"{energy_mv:g}" for energy_mv in sorted(set(template.energies_mv)))
        raise InputError(
            f"{template.source} has beams of {energies} MV, and an arc has one energy. "
            "Set `template_beam` to the name or number of the beam to follow."
        )
    _warn_of_other_prescription(template, settings)
    if not template.states_position:
        warn("The template plan does not say how the patient lies. The arc takes head-first supine (HFS).")
    return template


def _warn_of_other_prescription(template: Template, settings: VmatSettings) -> None:
    stated_gy = [gy for entry in template.dose_references for gy in numbers(entry, "TargetPrescriptionDose")]
    wanted_gy = [objective.dose_gy or 0 for objective in settings.objectives if objective.is_prescription]
    if stated_gy and wanted_gy and not np.isclose(max(stated_gy), max(wanted_gy), rtol=_SAME_PRESCRIPTION):
        warn(
            f"plan.dcm keeps the template's dose references, which prescribe {max(stated_gy):g} Gy, but the case's "
            f"objectives ask for {max(wanted_gy):g} Gy. Correct them in the planning system.",
            severity="high",
        )


def _generic_template(machine: Machine, maps: ArcMaps, settings: VmatSettings) -> Template:
    """It bears the name of the case's preset or machine file."""
    has_x_jaws = machine.has_x_jaws and bool(machine.leaf_edges_mm or settings.refines)
    name = Path(settings.machine.preset or GENERIC_NAME).stem[:_NAME_LETTERS].strip()
    return generic_template(np.array(machine.leaf_edges_mm or maps.row_edges_mm), has_x_jaws, name)


def on_anatomy(template: Template, anatomy: Anatomy) -> Template:
    if template.dose_references and not anatomy.is_in(template.plan):
        warn("The template's dose references are left out of plan.dcm, since it was not made on this anatomy.")
        template = template.without_patient()
    if anatomy.is_in(template.plan):
        values = template.plan
    elif anatomy.identity:
        values = NO_PATIENT | {"PatientName": ""}  # a real ID must not stand beside the phantom's name
    else:
        values = NO_PATIENT
    return replace(
        template,
        plan=values | dict(anatomy.identity),
        isocentre_mm=anatomy.grid.dicom_isocentre_mm,
        patient_position=anatomy.grid.position,
    )
