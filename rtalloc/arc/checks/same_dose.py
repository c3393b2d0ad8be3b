"""A shortened plan: both times, both doses, and whether they are the same, each calculated again by other means."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from rtalloc.arc.checks import dose, plan
from rtalloc.arc.checks.pencil import pencil_gy
from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import Template, read_template
from rtalloc.arc.files.whole_patient import read_whole_cort, read_whole_dicom
from rtalloc.arc.records import ArcFigures, ArcSummary, MachineLimits
from rtalloc.arc.same_dose_records import (
    CHANGE_PERCENT,
    CUT_PERCENT,
    START_DOSE_FILE,
    Figures,
    SameDose,
    SameDoseAnalysis,
    SameDoseEvidence,
)
from rtalloc.arc.settings.presets import PRESETS, preset_limits
from rtalloc.core.case_file import read_case
from rtalloc.core.checks.check import Check, Checks, close, compared, trusted
from rtalloc.core.records.saved import Saved

_METRICS = {"mean_gy": "Dmean", "d95_gy": "D95%", "d2_gy": "D2%", "max_gy": "Dmax"}
_GAMMA_STEPS = 10  # in the distance that is allowed
_GAMMA_POINTS = 0.2  # by which a pass rate may differ, since dose.dcm is rounded
_PLAYED_VOXELS = 200


class _Doses(NamedTuple):
    """For every voxel of the grid."""

    start_gy: np.ndarray
    new_gy: np.ndarray
    step_gy: float  # to which they are rounded


def _alone(saved: Saved) -> Iterator[Check]:
    analysis = SameDoseAnalysis(**saved.result.analysis)
    evidence = SameDoseEvidence(**saved.findings.evidence)
    yield compared("There is a new plan only if it is faster, with the same dose", _outcome_faults(saved, analysis))
    if "plan.dcm" in saved.result.hashes:
        beams = plan.read_beams(saved.folder / "plan.dcm")
        machine = evidence.machine
        limits = plan.broken_limits(beams, machine, may_hold_beam=True)
        yield compared("plan.dcm keeps every limit of the machine", limits)
        yield compared("No arc ends on 180°, or passes it", plan.reaches_180(beams))
        if not saved.case.pseudonymised:
            yield compared(
                "plan.dcm names the machine of the report", plan.other_machines(beams, evidence.machine_name)
            )
        totals = plan.total_differences(saved, beams, machine, analysis.plan)
        yield compared("plan.dcm takes the stated time and MU", totals)


def _outcome_faults(saved: Saved, analysis: SameDoseAnalysis) -> Iterator[str]:
    same = analysis.same_dose
    final = analysis.plan
    assert final.start_plan
    is_faster = same.outcome == "faster"
    if is_faster != ("plan.dcm" in saved.result.hashes):
        yield f"The outcome is saved as '{same.outcome}', and there is {'no' if is_faster else 'a'} plan.dcm."
    if is_faster != (final.time_s < final.start_plan.time_s):
        yield f"The outcome is saved as '{same.outcome}', with {final.time_s:g} s for {final.start_plan.time_s:g} s."
    if ArcSummary(**saved.result.model_extra or {}).arc != ArcFigures(**final.model_dump()):
        yield "The figures under arc are not those under analysis.plan."
    shown = (final.start_plan.time_s, final.start_plan.mu, 100.0)
    if is_faster and same.compared:
        shown = (same.compared.time_s, same.compared.mu, same.compared.gamma_pass_percent)
    if shown != (final.time_s, final.mu, final.gamma_pass_percent):
        yield "The report's time, MU and pass rate are not those under arc."
    if final.start_time_s != final.start_plan.time_s or saved.result.objective != final.time_s:
        yield "The start plan's time or the objective is not that under arc."


def _values(saved: Saved) -> Iterator[Check]:
    settings = saved.case.settings
    analysis = SameDoseAnalysis(**saved.result.analysis)
    evidence = SameDoseEvidence(**saved.findings.evidence)
    template, arcs = read_arcs(saved.path(settings["start_plan"]))
    start = [_as_beam(arc, template) for arc in arcs]
    yield compared("The machine is the case's, or else the start plan's", _machine_faults(saved, evidence, template))
    yield compared("The start plan takes the stated time and MU", _start_faults(start, evidence.machine, analysis))

    anatomy = _anatomy(saved, template)
    start_gy = np.zeros(anatomy.grid.size)
    with np.load(saved.folder / START_DOSE_FILE) as arrays:
        start_gy[anatomy.structures[evidence.body]] = arrays["gy"]
    fractions = settings["fractions"] or template.fractions
    yield _played(anatomy, evidence, start, fractions, start_gy, ("the start plan", START_DOSE_FILE))
    doses = _Doses(start_gy, start_gy, 1e-5 * start_gy.max())
    if analysis.same_dose.outcome == "faster":
        beams = plan.read_beams(saved.folder / "plan.dcm")
        new_gy, step_gy = dose.read_written_gy(saved, anatomy.grid, beams[0].isocentre_mm)
        doses = _Doses(start_gy, new_gy, max(step_gy, doses.step_gy))
        yield _played(anatomy, evidence, beams, beams[0].fractions, new_gy, ("plan.dcm", "dose.dcm"))
        yield compared("The beam is off only where the start plan's is", _beam_off_faults(start, beams))
        yield compared("The two doses pass the gamma test, as stated", _gamma_faults(saved, anatomy, doses, analysis))
    yield compared(
        "The doses give the figures by structure, and none changes too much",
        _structure_faults(anatomy, doses, analysis.same_dose),
    )
    if settings["goals"]:
        faults = dose.goal_differences(saved, anatomy, doses.new_gy, doses.step_gy, analysis.plan)
        yield compared("The dose gives the goals", faults)
    yield from dose.beam_checks(settings["machine"], evidence.model)
    yield trusted("The other plans", "Those at other times, and all doses with a sharper beam, are taken as saved.")


def _as_beam(arc: Arc, template: Template) -> Beam:
    return Beam(
        gantry_deg=arc.gantry_deg,
        mu=arc.mu,
        leaves_mm=np.array([arc.left_mm, arc.right_mm]),
        edges_mm=arc.leaf_edges_mm,
        jaws_mm=arc.jaws_mm,
        has_x_jaws=template.has_jaws(0),
        collimator_deg=arc.collimator_deg,
        dose_rate_mu_min=template.dose_rate_mu_min or 0.0,
        isocentre_mm=template.isocentre_mm,
        position=template.patient_position,
        fractions=template.fractions,
        machine_name=template.machine_name,
    )


def _machine_faults(saved: Saved, evidence: SameDoseEvidence, start: Template) -> Iterator[str]:
    """The saved settings show defaults too, so the case's own keys are read again."""
    settings = saved.case.settings
    typed = read_case(saved.case_file, saved.case.overrides).get("machine", {})
    keys: dict[str, Any] = {key: value for key, value in settings["machine"].items() if value is not None}
    if evidence.preset in PRESETS:
        keys |= preset_limits(evidence.preset)
    elif evidence.preset:
        keys |= read_case(saved.path(evidence.preset), (), settings["encoding"])
    template = start
    if settings["template_plan"]:
        template = read_template(saved.path(settings["template_plan"]), settings["template_beam"])
    if template.dose_rate_mu_min:
        keys["dose_rate_mu_min"] = template.dose_rate_mu_min
    keys |= {key: settings["machine"][key] for key in typed}
    keys |= {"leaf_edges_mm": template.leaf_edges_mm.tolist(), "has_x_jaws": template.has_jaws(0)}
    wanted = MachineLimits(**dict(evidence.machine) | keys)
    for key, value in evidence.machine:
        if value != getattr(wanted, key):
            yield f"{key} is saved as {value}, but should be {keys[key]}."


def _start_faults(start: list[Beam], machine: MachineLimits, analysis: SameDoseAnalysis) -> Iterator[str]:
    stated = analysis.plan.start_plan
    assert stated
    time_s = sum(plan.timed_s(beam, machine).sum() for beam in start)
    if not close(stated.time_s, time_s, relative=1e-5):
        yield f"Its time is saved as {stated.time_s:.6g} s, but at the machine's speeds it takes {time_s:.6g} s."
    mu = sum(beam.mu[-1] for beam in start)
    if not close(stated.mu, mu, absolute=1e-5):
        yield f"Its MU are saved as {stated.mu:.6g}, but it gives {mu:.6g}."


def _beam_off_faults(start: list[Beam], beams: list[Beam]) -> Iterator[str]:
    start_deg, new_deg = (
        sum(np.abs(np.diff(beam.gantry_deg))[np.diff(beam.mu) == 0].sum() for beam in own) for own in (start, beams)
    )
    if abs(new_deg - start_deg) > 0.25 * len(beams):  # an end is drawn in from 180°
        yield f"plan.dcm turns {new_deg:.1f}° with the beam off, and the start plan {start_deg:.1f}°."


def _anatomy(saved: Saved, start: Template) -> Anatomy:
    settings = saved.case.settings
    names = [name for keys in settings["goals"] for name in (keys["structure"], *keys["without"])]
    names = list(dict.fromkeys([*settings["same_dose"]["targets"], *names]))
    body = None if settings["body"] == "BODY" else settings["body"]
    if settings["cort"]:
        return read_whole_cort(saved.path(settings["cort"]), names, body).anatomy
    keys = (settings[key] for key in ("voxel_mm", "aliases", "structure_set"))
    anatomy = read_whole_dicom(saved.path(settings["dicom"]), names, body, *keys).anatomy
    isocentre_mm = np.array(settings["isocentre_mm"] or start.isocentre_mm)
    return replace(
        anatomy, grid=anatomy.grid.set_up(isocentre_mm, settings["patient_position"] or start.patient_position)
    )


def _played(
    anatomy: Anatomy,
    evidence: SameDoseEvidence,
    beams: list[Beam],
    fractions: int | None,
    saved_gy: np.ndarray,
    names: tuple[str, str],
) -> Check:
    """Half of the voxels are drawn from the whole body, and half from where gamma judges."""
    density = np.zeros(anatomy.grid.size, np.float32)
    matter, relative = anatomy.matter(evidence.body, np.zeros(0, int))
    density[matter] = relative
    regions = [anatomy.structures[evidence.body], np.flatnonzero(saved_gy >= CUT_PERCENT / 100 * saved_gy.max())]
    voxels = dose.chosen_voxels(anatomy.grid, regions, density, _PLAYED_VOXELS // 2)
    gy = pencil_gy(anatomy.grid, density, voxels, beams, evidence.machine.transmission, evidence.model.beam)
    return dose.agreement(voxels, (fractions or 0) * gy, saved_gy, dose.MODEL_AGREEMENT, *names)


def _gamma_faults(saved: Saved, anatomy: Anatomy, doses: _Doses, analysis: SameDoseAnalysis) -> Iterator[str]:
    keys = saved.case.settings["same_dose"]
    passed = _pass_percent(anatomy, doses, keys["percent"], keys["mm"])
    if not close(analysis.plan.gamma_pass_percent, passed, absolute=_GAMMA_POINTS):
        yield f"The pass rate is saved as {analysis.plan.gamma_pass_percent}%, but the doses give {passed:.2f}%."
    if passed < keys["pass_percent"] - _GAMMA_POINTS:
        yield f"Only {passed:.2f}% pass, and the case asks for {keys['pass_percent']:g}%."


def _pass_percent(anatomy: Anatomy, doses: _Doses, percent: float, mm: float) -> float:
    """Try every shift within the distance, on the voxels that have not passed yet."""
    grid = anatomy.grid
    nx, ny, nz = grid.counts
    cube_gy = doses.new_gy.reshape(nz, nx, ny).transpose(1, 2, 0)
    highest_gy = doses.start_gy.max()
    judged = np.flatnonzero(doses.start_gy >= CUT_PERCENT / 100 * highest_gy)
    steps = np.linspace(-1, 1, 2 * _GAMMA_STEPS + 1)
    shifts = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    shifts = np.random.default_rng(0).permutation(shifts[np.square(shifts).sum(axis=1) <= 1])
    places = grid.indices(judged)
    wanted_gy = doses.start_gy[judged]
    for shift in [np.zeros(3), *shifts]:
        moved = places + shift * mm / np.abs(grid.step_mm)
        off = (
            (scipy.ndimage.map_coordinates(cube_gy, moved.T, order=1, cval=np.inf) - wanted_gy)
            / highest_gy
            * 100
            / percent
        )
        fails = off**2 + shift @ shift > 1
        places = places[fails]
        wanted_gy = wanted_gy[fails]
    return 100 * (1 - len(places) / len(judged))


def _structure_faults(anatomy: Anatomy, doses: _Doses, same: SameDose) -> Iterator[str]:
    if set(same.structures) != set(anatomy.structures):
        yield "The saved structures are not those of the structure set."
        return
    targets = [structure for structure in same.structures.values() if structure.is_target]
    target_gy = max(targets, key=lambda target: target.volume_cc).start.mean_gy if targets else doses.start_gy.max()
    if not close(same.target_gy, target_gy, relative=1e-5):
        yield f"The target dose is saved as {same.target_gy:.6g} Gy, but is {target_gy:.6g} Gy."
    for name, structure in same.structures.items():
        voxels = anatomy.structures[name]
        yield from _figure_faults(f"In the start plan, {name}", structure.start, doses.start_gy[voxels], doses.step_gy)
        if same.outcome != "faster":
            continue
        assert structure.new
        yield from _figure_faults(f"In the new plan, {name}", structure.new, doses.new_gy[voxels], doses.step_gy)
        for key in ("d95_gy" if structure.is_target else "mean_gy", "d2_gy"):
            start_gy = getattr(structure.start, key)
            change_gy = getattr(structure.new, key) - start_gy
            share = abs(change_gy) / max(start_gy, target_gy / 10) if structure.is_target else change_gy / target_gy
            if 100 * share > CHANGE_PERCENT + 1e-6:
                yield f"{name} {_METRICS[key]} changes by {change_gy:+.2f} Gy, which is over {CHANGE_PERCENT:g}%."


def _figure_faults(subject: str, stated: Figures, gy: np.ndarray, step_gy: float) -> Iterator[str]:
    for key, metric in _METRICS.items():
        value_gy = dose.metric_value(metric, gy, voxel_cc=1.0)
        if not abs(getattr(stated, key) - value_gy) <= step_gy:
            yield f"{subject} {metric} is saved as {getattr(stated, key):.6g} Gy, but the dose gives {value_gy:.6g} Gy."


CHECKS = Checks(_values, alone=_alone)
