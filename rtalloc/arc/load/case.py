"""Reading a `vmat` case: the machine, the plans that it names, and the maps or the anatomy that they come from."""

from dataclasses import dataclass, replace

import numpy as np

from rtalloc import limits
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.maps import ArcMaps, read_maps
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import NO_PATIENT, SAME_MM, Template, generic_template, read_template
from rtalloc.arc.load.ideal_maps import ideal_maps
from rtalloc.arc.load.machine import load_machine, warn_of_other_machine
from rtalloc.arc.load.patient import Patient, load_patient
from rtalloc.arc.load.segments import Segments, segment_names, timed_segments
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.settings.case import MAP_KEYS, VmatSettings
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
    start: list[Arc]


def load(settings: VmatSettings, source: Source) -> ArcCase:
    context, template, start, plans = source.context, None, list[Arc](), []
    if settings.start_plan:
        origin, start = source.read(read_arcs, path := context.path(settings.start_plan))
        source.enter(path, "start plan", facts=origin.facts)
        plans.append(origin)
    if settings.template_plan:
        template = source.read(read_template, path := context.path(settings.template_plan), settings.template_beam)
        source.enter(path, "template plan", facts=template.facts)
        plans.append(template)
    source.identifiers |= {plan.patient_id for plan in plans} - {""}
    machine = load_machine(settings.machine, template, source, settings.encoding)
    if start:
        warn_of_other_machine(machine, origin, "start plan", source)
        if origin.fractions not in (None, settings.fractions):
            warn(
                f"The start plan is for {origin.fractions} fractions, and the case for {settings.fractions}. "
                f"Its dose is reported for {settings.fractions} fractions of its own MU.",
                severity="high",
            )
    writes_plan = settings.boundaries == "linked" and np.isfinite(machine.gantry_speed_deg_s)
    if not writes_plan and (settings.goals or settings.refines or start):
        raise InputError(
            f"{context.case_file}: goals and refinement need a plan that a machine can deliver. "
            'Set boundaries = "linked", and give machine.gantry_speed_deg_s a finite value.'
        )
    if template and settings.refines and not template.has_jaws(1):
        raise InputError(f"{template.source}: its machine has no jaws to hide unused leaves. Use another template.")

    patient = load_patient(settings, start, plans, source) if settings.anatomy else None
    if patient and start:
        _warn_of_other_setup(origin, patient.anatomy, source)
    maps = ideal = ideal_maps(settings, patient, source) if patient else _read_maps(settings, source)
    if writes_plan:
        maps = _on_leaves(ideal, machine, settings.refines, source)
        template = _for_the_plan(settings, template, machine, maps, patient, source)
    elif template:
        warn("`template_plan` is not used: plan.dcm needs linked boundaries and a gantry speed.", severity="low")
        template = None
    _check_maps(settings, maps, machine, source)
    segments = timed_segments(settings, maps, machine, patient, source)
    return ArcCase(machine, template, patient, ideal, maps, segments, start)


def _warn_of_other_setup(start: Template, anatomy: Anatomy, source: Source) -> None:
    grid, faults = anatomy.grid, []
    if start.patient_position != grid.position:
        faults.append(f"its patient lies {start.patient_position}, not {grid.position}")
    moved_mm = np.linalg.norm(start.isocentre_mm - grid.dicom_isocentre_mm)
    if anatomy.is_in(start.plan) and moved_mm > SAME_MM:
        faults.append(f"its isocentre is {moved_mm:.1f} mm from the case's")
    if faults:
        warn(
            f"The start plan is set up otherwise: {' and '.join(faults)}. Its dose is reported in the case's set-up, "
            "so it is not the dose that it was planned for.",
            severity="high",
        )


def _read_maps(settings: VmatSettings, source: Source) -> ArcMaps:
    named = [settings.maps] if isinstance(settings.maps, str) else settings.maps or []
    paths = [source.context.path(name) for name in named]
    maps = source.read(read_maps, paths, *(getattr(settings, key) for key in MAP_KEYS))
    for path in dict.fromkeys(paths):
        source.enter(path, "fluence maps")
    for sentence in maps.assumed:
        warn(sentence)
    return maps


def _on_leaves(maps: ArcMaps, machine: Machine, refines: bool, source: Source) -> ArcMaps:
    if not machine.leaf_edges_mm:
        return maps
    edges_mm, reach_mm = np.array(machine.leaf_edges_mm), maps.row_edges_mm[-1]
    rows = f"the maps' {maps.fluence_mu.shape[1]} rows of {maps.bixel_mm:g} mm"
    if reach_mm > min(-edges_mm[0], edges_mm[-1]) + SAME_MM:
        fault = f"leaves cover {edges_mm[0]:g} to {edges_mm[-1]:g} mm, but {rows} reach ±{reach_mm:g} mm."
        if not refines:
            raise InputError(f"{source.context.case_file}: the machine's {fault} Use a longer field, or crop the maps.")
        warn(f"The machine's {fault} Check the targets' ends, which it may not reach.", severity="high")
        return maps.on_leaves(edges_mm)
    resampled = maps.on_leaves(edges_mm)
    if resampled is not maps and not refines:  # refinement moves the true leaves
        warn(f"The leaves do not line up with {rows}, so the maps are resampled, which blurs them.")
    return resampled


def _for_the_plan(
    settings: VmatSettings,
    template: Template | None,
    machine: Machine,
    maps: ArcMaps,
    patient: Patient | None,
    source: Source,
) -> Template:
    """Return the template, or a generic one, on the anatomy's own patient where it has one."""
    if template is None:
        has_x_jaws = machine.has_x_jaws and bool(machine.leaf_edges_mm or settings.refines)
        template = generic_template(np.array(machine.leaf_edges_mm or maps.row_edges_mm), has_x_jaws)
    if patient and not settings.cort and not (settings.matrad and settings.template_plan):
        anatomy = patient.anatomy
        plan = template.plan if anatomy.is_in(template.plan) else NO_PATIENT
        nameless = {"PatientName": ""} if anatomy.identity and plan is NO_PATIENT else {}  # its ID is a real one
        grid, plan = anatomy.grid, plan | dict(anatomy.identity) | nameless
        template = replace(template, plan=plan, isocentre_mm=grid.dicom_isocentre_mm, patient_position=grid.position)
    elif template.patient_position != "HFS":
        warn(
            f"The template's patient lies {template.patient_position}. The maps are written as the machine sees them, "
            "so they must be made for that position; CORT and matRad anatomy is taken as head-first supine (HFS).",
            severity="high",
        )
    for doubt in template.doubts:
        warn(doubt)
    for arc in maps.arcs:
        path_deg = maps.gantry_start_deg[arc[0]] + np.r_[0, np.cumsum(maps.turn_deg[arc])]
        if (180 - path_deg.min() - 1e-6) % 360 < np.ptp(path_deg) - 2e-6:
            warn(
                "The arc in plan.dcm passes through 180°, which most C-arm machines cannot do. "
                "Order the segments from 180° to 180° if the planning system refuses it."
            )
            break
    return template


def _check_maps(settings: VmatSettings, maps: ArcMaps, machine: Machine, source: Source) -> None:
    case, (count, rows, columns) = source.context.case_file, maps.fluence_mu.shape
    names = segment_names(count)
    limits.require_within(rows, limits.MAP_ROWS, f"{case}, rows of the maps", "Give one row a leaf pair.")
    cells = columns * settings.sub_bixels
    limits.require_within(cells, limits.MAP_ROW_CELLS, f"{case}, columns × sub_bixels", "Lower `sub_bixels`.")
    if machine.min_gap_mm > 0.99 * columns * maps.bixel_mm:
        raise InputError(
            f"{case}: machine.min_gap_mm is {machine.min_gap_mm:g}, but the maps are only "
            f"{columns * maps.bixel_mm:g} mm wide. Lower it, or check `bixel_mm`."
        )
    jumps = np.flatnonzero((np.abs(maps.jump_deg) > 1e-3) & (np.diff(maps.arc_number) == 0))
    if settings.boundaries == "linked" and jumps.size:
        at = jumps[0]
        raise InputError(
            f"{case}: {names[at]} stops at {maps.gantry_stop_deg[at]:g}°, but {names[at + 1]} starts at "
            f'{maps.gantry_start_deg[at + 1]:g}°. A linked arc has no jump: fix the angles, or set boundaries = "free".'
        )
    if not maps.fluence_mu.any():
        warn("Every map is empty, so the arc delivers nothing.", severity="high")
    elif not settings.refines:
        for index in np.flatnonzero(~maps.fluence_mu.any(axis=(1, 2))):
            warn("the map is empty, so the beam stays off.", names[index])
