"""Reading a case that keeps its start plan's dose. The plan gives the machine, the set-up and the fractions."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.plan_template import SAME_MM, Template
from rtalloc.arc.files.whole_patient import WholePatient, read_whole_cort, read_whole_dicom
from rtalloc.arc.load.dose_model import load_model
from rtalloc.arc.load.machine import load_machine, preset_like, with_dose_rate_of, with_leaves_of
from rtalloc.arc.load.patient import load_goal
from rtalloc.arc.load.plans import NamedPlans, on_anatomy, read_plans, warn_of_other_course, warn_of_other_setup
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.photon_dose import MODEL_VERSION, DoseModel
from rtalloc.arc.records import ModelEvidence
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.settings.machine import MachineSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn
from rtalloc.report.text import listed


@dataclass(frozen=True, eq=False)
class SameDoseCase:
    start: list[Arc]
    fractions: int
    machine: Machine
    preset: str | None  # the case's, or else the one that has the plan's leaves
    template: Template
    patient: WholePatient
    goals: list[Goal]
    model: DoseModel
    model_evidence: ModelEvidence
    content: str  # a hash of all that the start plan's dose depends on

    @property
    def anatomy(self) -> Anatomy:
        return self.patient.anatomy

    @property
    def voxels(self) -> np.ndarray:
        """Those of the body, in which every dose is calculated."""
        return self.anatomy.structures[self.patient.body]


def load(settings: VmatSettings, source: Source) -> SameDoseCase:
    plans = read_plans(settings, source)
    assert plans.start
    template = _template(plans)
    fractions = settings.fractions or plans.start.fractions
    if not fractions:
        raise InputError(f"{plans.start.source} states no number of fractions. Set `fractions` in the case.")
    warn_of_other_course(plans.start, fractions)
    machine, preset = _machine(settings, template, source)

    patient = _patient(settings, plans.start, source)
    anatomy = patient.anatomy
    warn_of_other_setup(plans.start, anatomy)
    goals = [load_goal(anatomy, goal, source) for goal in settings.goals]
    completed = settings.model_copy(update={"fractions": fractions, "body": patient.body})
    model, evidence = load_model(completed, anatomy, np.zeros(0, int), plans, machine.transmission, source)
    if settings.dicom:
        template = on_anatomy(template, anatomy)
    content = content_key(
        MODEL_VERSION,
        asdict(model),
        vars(anatomy.grid),
        anatomy.structures[patient.body],
        [asdict(arc) for arc in plans.start_arcs],
        machine.transmission,
        fractions,
    )
    return SameDoseCase(
        plans.start_arcs, fractions, machine, preset, template, patient, goals, model, evidence, content
    )


def _template(plans: NamedPlans) -> Template:
    start = plans.start
    assert start
    template = plans.template or start
    same_count = template.leaf_edges_mm.shape == start.leaf_edges_mm.shape
    same_leaves = same_count and np.allclose(template.leaf_edges_mm, start.leaf_edges_mm, 0, SAME_MM)
    same_jaws = all(template.has_jaws(axis) == start.has_jaws(axis) for axis in (0, 1))
    if not (same_leaves and same_jaws and template.quality == start.quality):
        raise InputError(
            f"{template.source} has other leaves, other jaws or another beam than the start plan, whose own leaves "
            "are the start. Remove `template_plan`, or give [[objectives]] to plan anew."
        )
    return template


def _machine(settings: VmatSettings, template: Template, source: Source) -> tuple[Machine, str | None]:
    """The case's own keys override the preset, whether the case names it or the plan's leaves do."""
    keys = settings.machine
    alike = preset_like(template)
    if alike and not keys.preset:
        keys = MachineSettings.model_validate(keys.model_dump(include=keys.model_fields_set) | {"preset": alike})
    if not keys.preset and not {"leaf_speed_mm_s", "transmission"} <= keys.model_fields_set:
        warn(
            f"No preset has the leaves of the machine '{template.machine_name}', so a generic machine's limits set "
            "both times, and the leaves are taken to be opaque. Give its limits and `transmission` under [machine].",
            severity="high",
        )
    machine = with_leaves_of(template, load_machine(keys, source, settings.encoding))
    if not np.isfinite(machine.gantry_speed_deg_s):
        fix = "Give machine.gantry_speed_deg_s a finite value."
        raise InputError(f"{source.context.case_file}: an arc's time needs the gantry's speed. {fix}")
    return with_dose_rate_of(template, machine, keys), keys.preset


def _patient(settings: VmatSettings, start: Template, source: Source) -> WholePatient:
    path = source.context.path(str(settings.anatomy))
    names = settings.named_structures
    body = None if settings.body == "BODY" else settings.body
    source.context.progress("Reading", "the anatomy")
    if settings.cort:
        patient = source.read(read_whole_cort, path, names, body)
    else:
        keys = settings.voxel_mm, settings.aliases, settings.structure_set
        patient = source.read(read_whole_dicom, path, names, body, *keys)
        patient = patient._replace(anatomy=_set_up(patient.anatomy, settings, start))
    anatomy = patient.anatomy
    for file, role in anatomy.files.items():
        source.enter(file, role)
    if anatomy.identity.get("PatientID"):
        source.identifiers.add(anatomy.identity["PatientID"])

    for name in names:
        if anatomy.own_names[name] not in anatomy.structures:
            raise InputError(f"{anatomy.path}: '{name}' lies outside '{patient.body}'. Remove it from the case.")
    if patient.left_out:
        warn(
            f"Not compared, with no voxel inside '{patient.body}': {listed(patient.left_out)}. "
            "A lower `voxel_mm` finds a small structure."
        )
    if settings.same_dose.targets:
        return patient._replace(targets=[anatomy.own_names[name] for name in settings.same_dose.targets])
    return patient


def _set_up(anatomy: Anatomy, settings: VmatSettings, start: Template) -> Anatomy:
    if not anatomy.is_in(start.plan):
        warn(
            "The start plan is not in the structure set's frame of reference, so it may be another patient's. "
            "Its dose is compared on this anatomy all the same, and plan.dcm does not name the plan's patient.",
            severity="high",
        )
    isocentre_mm = np.array(settings.isocentre_mm or start.isocentre_mm)
    return replace(anatomy, grid=anatomy.grid.set_up(isocentre_mm, settings.patient_position or start.patient_position))
