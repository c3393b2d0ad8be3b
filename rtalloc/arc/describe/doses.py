"""The dose of the ideal maps, and of what the leaves deliver at their true gantry angles."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import Arc
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.delivery import beamlet_mu
from rtalloc.arc.maths.fluence import Penalty, dose_objective, sample_of
from rtalloc.arc.maths.model import Trajectory
from rtalloc.arc.maths.photon_dose import Probe
from rtalloc.arc.maths.plan_fluence import arc_fields
from rtalloc.core.inputs import Context
from rtalloc.formats.files import content_key

_VERSION = 2  # raise it when the same inputs give other doses


@dataclass(frozen=True, eq=False)
class Doses:
    """The course's dose from several plans, each under a name. The ideal maps are called "ideal"."""

    voxels: np.ndarray  # sorted
    gy: dict[str, np.ndarray]  # by plan, as [voxel]
    structures: Mapping[str, np.ndarray]  # the voxels that stand for each
    penalties: Sequence[Penalty]  # with the voxels that stand for each
    stray: dict[str, float]  # by plan: the share of fluence between the leaves that no beamlet takes
    leak: dict[str, float]  # the same under the leaves
    is_whole: bool  # False where the voxels are a sample

    def delivering(self, plan: str) -> "Doses":
        """Return the same doses, with this plan's under the name "delivered" too."""
        return replace(
            self,
            gy=self.gy | {"delivered": self.gy[plan]},
            stray=self.stray | {"delivered": self.stray[plan]},
            leak=self.leak | {"delivered": self.leak[plan]},
        )

    def at(self, plan: str, voxels: np.ndarray) -> np.ndarray:
        return self.gy[plan][np.searchsorted(self.voxels, voxels)]

    def objective(self, plan: str) -> float:
        penalties = [replace(penalty, rows=np.searchsorted(self.voxels, penalty.rows)) for penalty in self.penalties]
        return dose_objective(self.gy[plan], penalties)


def sampled_doses(
    case: ArcCase, trajectories: Sequence[Trajectory], count: int, context: Context, plan: str = "delivered"
) -> Doses:
    """Follow the matched leaves, which need not make a plan, on another sample than the optimisation used."""
    patient = case.patient
    assert patient
    structures = {name: sample_of(voxels, count, seed=1) for name, voxels in patient.anatomy.structures.items()}
    penalties = [replace(penalty, rows=sample_of(penalty.rows, count, seed=1)) for penalty in patient.penalties]
    voxels = np.unique(np.concatenate([*structures.values(), *(penalty.rows for penalty in penalties)]))
    if patient.model:
        gy = _model_gy(case, {plan: _segment_arcs(case, trajectories)}, voxels, context)
        return Doses(voxels, gy, structures, penalties, stray={plan: 0.0}, leak={plan: 0.0}, is_whole=False)
    delivered = [
        sweep.map_beams.delivered_mu(sweep.borders_deg, [trajectories[index] for index in segments])
        for sweep, segments in zip(patient.sweeps, case.maps.arcs, strict=True)
    ]
    mu = {"ideal": patient.ideal_mu(case.ideal.fluence_mu), plan: [arc_mu for arc_mu, _ in delivered]}
    gy = _course_gy(patient, [sweep.map_beams for sweep in patient.sweeps], mu, voxels, context)
    stray = max(share for _, share in delivered)
    return Doses(voxels, gy, structures, penalties, stray={plan: stray}, leak={plan: 0.0}, is_whole=False)


def plan_doses(case: ArcCase, plans: Mapping[str, Sequence[Arc]], context: Context) -> Doses:
    """Return the dose in every voxel of the body, or of the grid where matrices give it."""
    patient = case.patient
    assert patient
    anatomy = patient.anatomy
    stray = dict.fromkeys(plans, 0.0)
    leak = dict.fromkeys(plans, 0.0)
    if patient.model:
        voxels = np.unique(np.concatenate([*anatomy.structures.values()]))
        gy = _model_gy(case, plans, voxels, context)
    else:
        voxels = np.arange(anatomy.grid.size)
        beams = [sweep.beams for sweep in patient.sweeps]
        mu = {"ideal": patient.ideal_mu(case.ideal.fluence_mu)}
        for plan, arcs in plans.items():
            by_arc = [(arc, beams[patient.sweep_of(arc)]) for arc in arcs]
            fluences = [beamlet_mu(arc, arc_beams, case.machine.transmission) for arc, arc_beams in by_arc]
            mu[plan] = patient.by_sweep(arcs, [fluence.mu for fluence in fluences])
            stray[plan] = max(fluence.stray_share for fluence in fluences)
            leak[plan] = max(fluence.leak_share for fluence in fluences)
        gy = _course_gy(patient, beams, mu, voxels, context)
    return Doses(voxels, gy, anatomy.structures, patient.penalties, stray, leak, is_whole=True)


def _model_gy(
    case: ArcCase, plans: Mapping[str, Sequence[Arc]], voxels: np.ndarray, context: Context
) -> dict[str, np.ndarray]:
    """Return the course's Gy as [voxel], for the ideal maps and each plan."""
    patient = case.patient
    assert patient
    transmission = case.machine.transmission

    def on_direction(done: int, count: int) -> None:
        context.progress("Calculating", f"the dose, direction {done} of {count}")

    def calculate() -> dict[str, np.ndarray]:
        assert patient.model
        fields = {"ideal": patient.ideal_fields(case.ideal.fluence_mu)}
        fields |= {plan: [arc_fields(arc, transmission) for arc in arcs] for plan, arcs in plans.items()}
        probe = Probe(patient.model, patient.anatomy.grid.positions_mm(voxels))
        gy = patient.fractions * probe.dose_gy(list(fields.values()), on_direction)
        return dict(zip(fields, gy.astype(np.float32), strict=True))

    motions = {plan: [asdict(arc) for arc in arcs] for plan, arcs in plans.items()}
    key = content_key(_VERSION, patient.content, case.ideal.fluence_mu, motions, transmission, voxels)
    return {plan: gy.astype(float) for plan, gy in context.cache.arrays(f"dose-{key[:32]}", calculate).items()}


def _segment_arcs(case: ArcCase, trajectories: Sequence[Trajectory]) -> list[Arc]:
    """Return each segment as an arc of its own, at an even gantry speed, with the jaws around the map."""
    maps = case.maps
    half_width_mm = maps.fluence_mu.shape[2] * maps.bixel_mm / 2
    jaws_mm = np.array([[-half_width_mm, half_width_mm], maps.row_edges_mm[[0, -1]]])
    arcs = []
    for segments in maps.arcs:
        for index in segments:
            path = trajectories[index]
            ends_deg = maps.gantry_start_deg[index], maps.gantry_stop_deg[index]
            gantry_deg = np.interp(path.time_s, path.time_s[[0, -1]], ends_deg)
            all_jaws_mm = np.tile(jaws_mm, (len(path.mu), 1, 1))
            collimator_deg = float(maps.collimator_deg[index])
            arcs.append(
                Arc(gantry_deg, path.mu, path.left_mm, path.right_mm, maps.row_edges_mm, all_jaws_mm, collimator_deg)
            )
    return arcs


def _course_gy(
    patient: Patient,
    beams: Sequence[Beams],
    mu: Mapping[str, Sequence[np.ndarray]],
    voxels: np.ndarray,
    context: Context,
) -> dict[str, np.ndarray]:
    """Return each plan's Gy as [voxel], from its MU as [arc, beam, bixel]. `beams` has an entry for each arc."""
    plan_mu = {plan: np.array(by_arc) for plan, by_arc in mu.items()}

    def calculate() -> dict[str, np.ndarray]:
        fraction_gy = _fraction_gy(beams, np.array([*plan_mu.values()]), voxels, context)
        return dict(zip(plan_mu, (patient.fractions * fraction_gy.T).astype(np.float32), strict=True))

    key = content_key(_VERSION, patient.content, plan_mu, voxels)
    return {plan: gy.astype(float) for plan, gy in context.cache.arrays(f"dose-{key[:32]}", calculate).items()}


def _fraction_gy(beams: Sequence[Beams], mu: np.ndarray, voxels: np.ndarray, context: Context) -> np.ndarray:
    """Return Gy as [voxel, plan], for MU as [plan, arc, beam, bixel]. Arcs that share beams share their matrices."""
    total_gy = np.zeros((len(voxels), len(mu)))
    for shared in dict.fromkeys(beams):
        arcs = [number for number, arc_beams in enumerate(beams) if arc_beams is shared]
        total_gy += _with_progress(shared, context).total_doses(mu[:, arcs].sum(axis=1), voxels)
    return total_gy


def _with_progress(beams: Beams, context: Context) -> Beams:
    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        context.progress("Calculating", f"the dose, beam {beam + 1} of {len(beams.gantry_deg)}")
        return beams.dose(beam, voxels)

    return replace(beams, dose=dose)
