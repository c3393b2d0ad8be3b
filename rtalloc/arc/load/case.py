"""Reading a `vmat` case: the machine, the plans that it names, and the maps or the anatomy that they come from."""

from dataclasses import dataclass

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.plan_template import Template
from rtalloc.arc.load.ideal_maps import ideal_maps
from rtalloc.arc.load.machine import (
    load_machine,
    warn_of_start_machine,
    with_dose_rate_of,
    with_leaves_of,
    within_preset_of,
)
from rtalloc.arc.load.maps import check_maps, given_maps, on_machine_leaves, warn_of_passing_180
from rtalloc.arc.load.patient import Patient, load_patient
from rtalloc.arc.load.plans import read_plans, template_to_write, warn_of_other_course, warn_of_other_setup
from rtalloc.arc.load.segments import Segments, timed_segments
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.notices import warn


@dataclass(frozen=True, eq=False)
class ArcCase:
    machine: Machine
    template: Template | None  # None: there can be no plan
    patient: Patient | None
    ideal: ArcMaps
    maps: ArcMaps  # as they are matched: the ideal ones, on rows that the leaves can follow
    segments: Segments
    start: list[Arc]  # the start plan's


def load(settings: VmatSettings, source: Source) -> ArcCase:
    plans = read_plans(settings, source)
    machine = load_machine(settings.machine, source, settings.encoding, settings.refines)
    if plans.template:
        machine = within_preset_of(plans.template, machine, settings.machine)
        machine = with_leaves_of(plans.template, machine)
        machine = with_dose_rate_of(plans.template, machine, settings.machine)
    if plans.start:
        warn_of_start_machine(plans.start, machine)
        warn_of_other_course(plans.start, settings.fractions)
    writes_plan = settings.boundaries == "linked" and np.isfinite(machine.gantry_speed_deg_s)
    if not writes_plan and (settings.goals or settings.refines or plans.start):
        raise InputError(
            f"{source.context.case_file}: goals and refinement need a plan that a machine can deliver. "
            'Set boundaries = "linked", and give machine.gantry_speed_deg_s a finite value.'
        )
    if plans.template and settings.refines and not plans.template.has_jaws(1):
        fix = "Use another template."
        raise InputError(f"{plans.template.source}: its machine has no jaws to hide unused leaves. {fix}")

    patient = load_patient(settings, plans, machine, source) if settings.anatomy else None
    if patient and plans.start:
        warn_of_other_setup(plans.start, patient.anatomy)
    ideal = ideal_maps(settings, patient, source) if patient else given_maps(settings, source)
    if writes_plan:
        maps = on_machine_leaves(ideal, machine, settings.refines, source)
        template = template_to_write(settings, plans.template, machine, maps, patient.anatomy if patient else None)
        warn_of_passing_180(maps)
    else:
        maps = ideal
        template = None
        if plans.template:
            warn("`template_plan` is not used: plan.dcm needs linked boundaries and a gantry speed.", severity="low")
    check_maps(settings, maps, machine, source)
    segments = timed_segments(settings, maps, machine, patient, source)
    return ArcCase(machine, template, patient, ideal, maps, segments, plans.start_arcs)
