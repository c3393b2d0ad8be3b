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
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Trajectory
from rtalloc.arc.records import DoseFigures, DosePlane, Histogram, HotSpot, StructureDose
from rtalloc.core.inputs import Context
from rtalloc.dose import Dvh, parse_metric
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.formats.files import content_key

_VERSION = 2  # raise it when the same inputs give other doses
_METRICS = {"mean_gy": "Dmean", "d95_gy": "D95%", "d2_gy": "D2%"}
_DRAWN_PLANS = ("ideal", "delivered", "start_plan")
_HISTOGRAM_POINTS = 150
_PLANE_CELLS = 90


@dataclass(frozen=True, eq=False)
class Doses:
    voxels: np.ndarray  # sorted
    gy: dict[str, np.ndarray]  # by plan
    structures: Mapping[str, np.ndarray]  # the voxels that stand for each
    penalties: Sequence[Penalty]  # with the voxels that stand for each
    stray: Mapping[str, float]  # by plan: the share of fluence between the leaves that no beamlet takes
    leak: Mapping[str, float]  # the same under the leaves
    is_whole: bool  # False where the voxels are a sample

    def delivering(self, plan: str) -> "Doses":
        """Return the same doses, with this plan's under the name "delivered" too."""
        gy, stray, leak = ({**each, "delivered": each.get(plan, 0.0)} for each in (self.gy, self.stray, self.leak))
        return replace(self, gy=gy, stray=stray, leak=leak)  # type: ignore[arg-type]

    def at(self, plan: str, voxels: np.ndarray) -> np.ndarray:
        return self.gy[plan][np.searchsorted(self.voxels, voxels)]

    def objective(self, plan: str) -> float:
        penalties = [replace(each, rows=np.searchsorted(self.voxels, each.rows)) for each in self.penalties]
        return dose_objective(self.gy[plan], penalties)

    def figures(self, plan: str, name: str) -> DoseFigures:
        dvh = Dvh(self.at(plan, self.structures[name]))
        return DoseFigures(**{key: parse_metric(metric).of(dvh) for key, metric in _METRICS.items()})

    def structure(self, name: str, volume_cc: float, goals: Sequence[Goal] = ()) -> StructureDose:
        histograms = {}
        for plan in (plan for plan in _DRAWN_PLANS if plan in self.gy):
            dose_gy, percent = Dvh(self.at(plan, self.structures[name])).curve(_HISTOGRAM_POINTS)
            histograms[plan] = Histogram(dose_gy=dose_gy.round(3), volume_percent=percent.round(2))
        own = [goal for goal in goals if np.array_equal(goal.voxels, self.structures[name])]
        return StructureDose(
            volume_cc=volume_cc,
            max_gy=self.at("delivered", self.structures[name]).max(),
            histograms=histograms,
            goal_points=[_histogram_point(goal) for goal in own if goal.metric.kind != "mean"],
        )


def sampled_doses(
    case: ArcCase, trajectories: Sequence[Trajectory], count: int, context: Context, name: str = "delivered"
) -> Doses:
    """Follow the matched leaves, which need not make a plan, on another sample than the optimisation used."""
    patient = case.patient
    assert patient
    structures = {each: sample_of(voxels, count, seed=1) for each, voxels in patient.anatomy.structures.items()}
    penalties = [replace(each, rows=sample_of(each.rows, count, seed=1)) for each in patient.penalties]
    voxels = np.unique(np.concatenate([*structures.values(), *(each.rows for each in penalties)]))
    delivered = [
        sweep.map_beams.delivered_mu(sweep.borders_deg, [trajectories[index] for index in arc])
        for sweep, arc in zip(patient.sweeps, case.maps.arcs, strict=True)
    ]
    mu = {"ideal": _ideal_mu(case, patient), name: [mu for mu, _ in delivered]}
    gy = _course_gy(patient, [sweep.map_beams for sweep in patient.sweeps], mu, voxels, context)
    return Doses(voxels, gy, structures, penalties, {name: max(share for _, share in delivered)}, {}, False)


def plan_doses(case: ArcCase, plans: Mapping[str, Sequence[Arc]], context: Context) -> Doses:
    """Return the dose in every voxel of the body, or of the grid where matrices give it."""
    patient = case.patient
    assert patient
    anatomy, beams = patient.anatomy, [sweep.beams for sweep in patient.sweeps]
    voxels = (
        np.arange(anatomy.grid.size) if anatomy.beams else np.unique(np.concatenate([*anatomy.structures.values()]))
    )
    groups = [(beams, dict(plans))]
    if patient.water and "start_plan" in plans:  # it may open where our maps do not reach
        shape, locate = (round(2 * OPEN_MM / pencil_beam.BIXEL_MM),) * 2, anatomy.grid.positions_mm
        wide = [pencil_beam.field_beams(patient.water, locate, shape, each.collimator_deg) for each in beams]
        groups.append((wide, {"start_plan": groups[0][1].pop("start_plan")}))
    gy, stray, leak = dict[str, np.ndarray](), {}, {}
    for own_beams, group in groups:
        mu = {"ideal": _ideal_mu(case, patient)} if own_beams is beams else {}
        for plan, arcs in group.items():
            fluences = [beamlet_mu(*pair, case.machine.transmission) for pair in zip(arcs, own_beams, strict=True)]
            mu[plan], strays, leaks = zip(*fluences, strict=True)  # type: ignore[assignment]
            stray[plan], leak[plan] = max(strays), max(leaks)
        gy |= _course_gy(patient, own_beams, mu, voxels, context)
    return Doses(voxels, gy, anatomy.structures, patient.penalties, stray, leak, True)


def hot_spot(patient: Patient, doses: Doses) -> HotSpot:
    anatomy, hottest = patient.anatomy, doses.gy["delivered"].argmax()
    return HotSpot(
        dose_gy=doses.gy["delivered"][hottest],
        place_mm=(anatomy.grid.dicom_mm(doses.voxels[[hottest]])[0] - anatomy.grid.dicom_isocentre_mm).round(1),
        in_target=any(doses.voxels[hottest] in anatomy.structures[name] for name in patient.targets),
        prescription_gy=max(each.dose_gy for each in patient.penalties if each.type == "underdose"),
    )


def dose_plane(patient: Patient, doses: Doses) -> DosePlane:
    anatomy, grid = patient.anatomy, patient.anatomy.grid
    target = np.concatenate([anatomy.structures[name] for name in patient.targets])
    per_plane = grid.size // grid.counts[2]
    voxels = doses.voxels[doses.voxels // per_plane == np.sort(target // per_plane)[len(target) // 2]]
    z_mm = float(grid.dicom_mm(voxels[:1])[0, 2] - grid.dicom_isocentre_mm[2])

    def picture(values: np.ndarray) -> np.ndarray:
        return grid.dicom_cube(voxels, values)[0].sum(axis=0)  # the cube's other plane is empty

    x_mm, y_mm, _ = grid.dicom_cube(voxels, np.zeros(len(voxels)))[1]
    every = 1 + (max(len(x_mm), len(y_mm)) - 1) // _PLANE_CELLS
    xs, ys = x_mm[::every], y_mm[::every]
    half_x, half_y = (every * (axis[1] - axis[0]) / 2 for axis in (x_mm, y_mm))
    loops = {
        name: mask_loops(picture(np.isin(voxels, inside))[None] > 0, x_mm, y_mm, np.zeros(1))
        for name, inside in anatomy.structures.items()
    }
    plans = ["delivered", "start_plan" if "start_plan" in doses.gy else "ideal"]
    return DosePlane(
        z_mm=z_mm,
        extent_mm=(xs[0] - half_x, xs[-1] + half_x, ys[-1] + half_y, ys[0] - half_y),
        dose_gy={plan: picture(doses.at(plan, voxels))[::every, ::every].round(1) for plan in plans},
        outlines={
            name: [np.vstack([each, each[:1]])[:, :2].round(1) for each in found] for name, found in loops.items()
        },
    )


def _histogram_point(goal: Goal) -> tuple[float, float]:
    metric, total_cc = goal.metric, len(goal.voxels) * goal.voxel_cc
    if metric.kind == "volume":
        return metric.amount, goal.limit * (1 if metric.unit == "%" else 100 / total_cc)
    percent = 100 * metric.volume_cc(total_cc) / total_cc
    return goal.limit, percent if metric.kind in ("hottest", "max") else 100 - percent


def _ideal_mu(case: ArcCase, patient: Patient) -> list[np.ndarray]:
    by_arc = zip(patient.sweeps, case.ideal.arcs, strict=True)
    return [sweep.map_beams.ideal_mu(sweep.borders_deg, case.ideal.fluence_mu[arc]) for sweep, arc in by_arc]


def _with_progress(beams: Beams, context: Context) -> Beams:
    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        context.progress(f"Calculating the dose, beam {beam + 1} of {len(beams.gantry_deg)}")
        return beams.dose(beam, voxels)

    return replace(beams, dose=dose)


def _course_gy(
    patient: Patient,
    beams: Sequence[Beams],
    mu: Mapping[str, Sequence[np.ndarray]],
    voxels: np.ndarray,
    context: Context,
) -> dict[str, np.ndarray]:
    """Return each plan's dose from its MU by arc. Each matrix is made once, for all that share it."""

    def calculate() -> dict[str, np.ndarray]:
        total = np.zeros((len(voxels), len(mu)))
        for shared in dict.fromkeys(beams):
            arcs = [number for number, each in enumerate(beams) if each is shared]
            total += _with_progress(shared, context).total_doses(np.array([*mu.values()])[:, arcs].sum(axis=1), voxels)
        return dict(zip(mu, (patient.fractions * total.T).astype(np.float32), strict=True))

    key = content_key(_VERSION, patient.content, {plan: np.array(each) for plan, each in mu.items()}, voxels)
    return {plan: gy.astype(float) for plan, gy in context.cache.arrays(f"dose-{key[:32]}", calculate).items()}
