"""The dose of the ideal maps, and of what the leaves deliver at their true gantry angles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.plan_template import OPEN_MM
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths import pencil_beam
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.delivery import beamlet_mu
from rtalloc.arc.maths.fluence import Penalty, dose_objective, sample_of
from rtalloc.arc.maths.model import Trajectory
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
    delivered = [
        sweep.map_beams.delivered_mu(sweep.borders_deg, [trajectories[index] for index in segments])
        for sweep, segments in zip(patient.sweeps, case.maps.arcs, strict=True)
    ]
    mu = {"ideal": _ideal_mu(case, patient), plan: [arc_mu for arc_mu, _ in delivered]}
    gy = _course_gy(patient, [sweep.map_beams for sweep in patient.sweeps], mu, voxels, context)
    stray = max(share for _, share in delivered)
    return Doses(voxels, gy, structures, penalties, stray={plan: stray}, leak={plan: 0.0}, is_whole=False)


def plan_doses(case: ArcCase, plans: Mapping[str, Sequence[Arc]], context: Context) -> Doses:
    """Return the dose in every voxel of the body, or of the grid where matrices give it."""
    patient = case.patient
    assert patient
    anatomy = patient.anatomy
    if anatomy.beams:
        voxels = np.arange(anatomy.grid.size)
    else:
        voxels = np.unique(np.concatenate([*anatomy.structures.values()]))
    beams = [sweep.beams for sweep in patient.sweeps]
    wide_beams = _wide_beams(patient) if "start_plan" in plans else None  # it may open where our maps do not reach

    mu = {"ideal": _ideal_mu(case, patient)}
    stray = {}
    leak = {}
    for plan, arcs in plans.items():
        own_beams = wide_beams if wide_beams and plan == "start_plan" else beams
        by_arc = [(arc, own_beams[patient.sweep_of(arc)]) for arc in arcs]
        fluences = [beamlet_mu(arc, arc_beams, case.machine.transmission) for arc, arc_beams in by_arc]
        mu[plan] = patient.by_sweep(arcs, [fluence.mu for fluence in fluences])
        stray[plan] = max(fluence.stray_share for fluence in fluences)
        leak[plan] = max(fluence.leak_share for fluence in fluences)
    gy = {}
    if wide_beams:
        gy = _course_gy(patient, wide_beams, {"start_plan": mu.pop("start_plan")}, voxels, context)
    gy |= _course_gy(patient, beams, mu, voxels, context)
    return Doses(voxels, gy, anatomy.structures, patient.penalties, stray, leak, is_whole=True)


def _wide_beams(patient: Patient) -> list[Beams] | None:
    """Return for each arc pencil beams over the machine's whole field. Given matrices cannot be widened."""
    if patient.water is None:
        return None
    side = round(2 * OPEN_MM / pencil_beam.BIXEL_MM)
    locate = patient.anatomy.grid.positions_mm
    return [
        pencil_beam.field_beams(patient.water, locate, (side, side), sweep.beams.collimator_deg)
        for sweep in patient.sweeps
    ]


def _ideal_mu(case: ArcCase, patient: Patient) -> list[np.ndarray]:
    """Return each arc's MU as [beam, bixel]."""
    return [
        sweep.map_beams.ideal_mu(sweep.borders_deg, case.ideal.fluence_mu[segments])
        for sweep, segments in zip(patient.sweeps, case.ideal.arcs, strict=True)
    ]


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
