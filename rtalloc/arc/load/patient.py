"""From anatomy to what the optimisers need: the voxels of each objective and goal, and the beams of each arc."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.cort import read_cort
from rtalloc.arc.files.matrad import read_matrad
from rtalloc.arc.files.plan_template import Template
from rtalloc.arc.files.structure_set import read_structure_set
from rtalloc.arc.load.beams import chosen_bixel_mm, pencil_beams, stored_beams
from rtalloc.arc.load.dose_model import load_model
from rtalloc.arc.load.plans import NamedPlans
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.fluence import Penalty
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.pencil_beam import BIXEL_MM
from rtalloc.arc.maths.photon_dose import MODEL_VERSION, DoseModel
from rtalloc.arc.maths.plan_fluence import Fields, bixel_fields
from rtalloc.arc.records import ModelEvidence
from rtalloc.arc.settings.anatomy import GoalSettings, ObjectiveSettings
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn

_COARSE_DEG = 5.0
_KEYED_SETTINGS = {"fractions", "segments", "arc_deg", "objectives", "body", "sample_voxels"}


class _Path(NamedTuple):
    """One arc, as the case asks for it."""

    borders_deg: np.ndarray  # of its segments
    collimator_deg: float


@dataclass(frozen=True, eq=False)
class Sweep:
    """One arc's gantry angles, with the beams along them."""

    borders_deg: np.ndarray  # of its segments
    map_beams: Beams  # whose beamlets the maps may use
    beams: Beams  # on the same map, with every beamlet whose dose is known


@dataclass(frozen=True, eq=False)
class Patient:
    anatomy: Anatomy
    fractions: int
    penalties: list[Penalty]  # their rows are all the voxels of each region
    goals: list[Goal]
    targets: list[str]
    sweeps: list[Sweep]
    model: DoseModel | None  # None: the anatomy's own matrices give the dose
    model_evidence: ModelEvidence | None
    content: list  # what every dose depends on, for cache keys

    def sweep_of(self, arc: Arc) -> int:
        """Return the first sweep whose beams serve this arc, which may be only a part of one."""
        return [sweep.beams.collimator_deg for sweep in self.sweeps].index(arc.collimator_deg)

    def by_sweep(self, arcs: Sequence[Arc], arc_mu: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Add each arc's MU [beam, bixel] to those of its sweep."""
        sweep_mu = [np.zeros_like(arc_mu[0]) for _ in self.sweeps]
        for arc, mu in zip(arcs, arc_mu, strict=True):
            sweep_mu[self.sweep_of(arc)] += mu
        return sweep_mu

    def ideal_mu(self, fluence_mu: np.ndarray) -> list[np.ndarray]:
        """Return each arc's MU as [beam, bixel], from the maps of all arcs [segment, row, column]."""
        ends = np.cumsum([len(sweep.borders_deg) - 1 for sweep in self.sweeps])
        by_arc = zip(self.sweeps, np.split(fluence_mu, ends[:-1]), strict=True)
        return [sweep.map_beams.ideal_mu(sweep.borders_deg, maps_mu) for sweep, maps_mu in by_arc]

    def ideal_fields(self, fluence_mu: np.ndarray) -> list[Fields]:
        by_arc = zip(self.sweeps, self.ideal_mu(fluence_mu), strict=True)
        return [bixel_fields(sweep.map_beams, mu) for sweep, mu in by_arc]


def load_patient(settings: VmatSettings, plans: NamedPlans, machine: Machine, source: Source) -> Patient:
    assert settings.fractions
    anatomy = _read_anatomy(settings, plans.given, source)
    hashes = {path.name: source.enter(path, role).sha256 for path, role in anatomy.files.items()}
    if anatomy.identity.get("PatientID"):
        source.identifiers.add(anatomy.identity["PatientID"])

    penalties = []
    targets = set()
    target_regions = []
    for objective in settings.objectives:
        if objective.type == "smoothness" or not objective.structure:
            continue
        voxels = _region(anatomy, objective, source)
        if objective.weight > 0:
            penalties.append(Penalty(objective.type, voxels, objective.dose_gy or 0.0, objective.weight))
        if objective.is_prescription:
            targets.add(anatomy.own_names[str(objective.structure)])
            target_regions.append(voxels)
    goals = [load_goal(anatomy, goal, source) for goal in settings.goals]

    paths = _paths(settings, plans.start_arcs)
    if anatomy.beams:
        model = evidence = None
        sweeps = _matrix_sweeps(anatomy, paths, source)
    else:
        target = np.unique(np.concatenate(target_regions))
        model, evidence = load_model(settings, anatomy, target, plans, machine.transmission, source)
        bixel_mm = chosen_bixel_mm(anatomy, target_regions, machine) if settings.refines else BIXEL_MM
        sweeps = _pencil_sweeps(anatomy, model, target, paths, bixel_mm)
    sweeps = [_on_its_beams(sweep, settings, anatomy, source) for sweep in sweeps]
    keys = settings.model_dump(include=_KEYED_SETTINGS)
    content: list = [hashes, keys, paths, vars(anatomy.grid), settings.mu_per_weight, settings.aliases]
    if model:
        content += [MODEL_VERSION, content_key(asdict(model)), sweeps[0].beams.bixel_mm]
    return Patient(anatomy, settings.fractions, penalties, goals, sorted(targets), sweeps, model, evidence, content)


def _read_anatomy(settings: VmatSettings, plans: Sequence[Template], source: Source) -> Anatomy:
    path = source.context.path(str(settings.anatomy))
    names = settings.named_structures
    source.context.progress("Reading", "the anatomy")
    if settings.cort:
        return source.read(read_cort, path, names, settings.body)
    if settings.matrad:
        return source.read(read_matrad, path, names, settings.mu_per_weight or 1.0)
    anatomy = source.read(
        read_structure_set, path, names, settings.body, settings.voxel_mm, settings.aliases, settings.structure_set
    )
    return _set_up(anatomy, settings, plans)


def _set_up(anatomy: Anatomy, settings: VmatSettings, plans: Sequence[Template]) -> Anatomy:
    """Take the isocentre and position from the case, else from the first plan on this anatomy, else the targets."""
    own_plans = []
    for plan in plans:
        if anatomy.is_in(plan.plan):
            own_plans.append(plan)
        else:
            warn(
                "An RT Plan of the case is not in the structure set's frame of reference, so it may be another "
                f"patient's. Its patient and isocentre are not used (machine '{plan.machine_name}').",
                severity="high",
            )
    if own_plans:
        centre_mm = own_plans[0].isocentre_mm
        position = own_plans[0].patient_position
    else:
        targets = [objective.structure for objective in settings.objectives if objective.is_prescription]
        voxels = np.unique(np.concatenate([anatomy.voxels(str(name)) for name in targets]))
        centre_mm = anatomy.grid.dicom_mm(voxels).mean(axis=0).round(1)
        position = "HFS"
    grid = anatomy.grid.set_up(np.array(settings.isocentre_mm or centre_mm), settings.patient_position or position)
    return replace(anatomy, grid=grid)


def _paths(settings: VmatSettings, start: Sequence[Arc]) -> list[_Path]:
    paths = []
    if start:
        for arc in start:
            count = max(1, round(settings.segments * np.ptp(arc.gantry_deg) / 360))  # a short arc has its share
            borders_deg = np.linspace(arc.gantry_deg[0], arc.gantry_deg[-1], count + 1)
            paths.append(_Path(borders_deg, float(arc.collimator_deg)))
        return paths
    borders_deg = np.linspace(*settings.arc_deg, settings.segments + 1)
    collimators_deg = np.broadcast_to(settings.collimator_deg, settings.arcs) % 360
    for collimator_deg in collimators_deg.tolist():
        paths.append(_Path(borders_deg, collimator_deg))
        borders_deg = borders_deg[::-1]
    return paths


def _matrix_sweeps(anatomy: Anatomy, paths: list[_Path], source: Source) -> list[Sweep]:
    for path in paths:
        if path.collimator_deg:
            raise InputError(
                f"{source.context.case_file}: an arc has its collimator at {path.collimator_deg:g}°, but the dose "
                f"matrices of {anatomy.path} are for 0°. "
                "Remove `collimator_deg`, or give a `start_plan` with the collimator at 0°."
            )
    beams = stored_beams(anatomy)
    return [Sweep(path.borders_deg, beams, beams) for path in paths]


def _pencil_sweeps(
    anatomy: Anatomy, model: DoseModel, target: np.ndarray, paths: list[_Path], bixel_mm: float
) -> list[Sweep]:
    collimators_deg = list(dict.fromkeys(path.collimator_deg for path in paths))
    beams = pencil_beams(anatomy, model, target, collimators_deg, bixel_mm)
    return [Sweep(path.borders_deg, *beams[path.collimator_deg]) for path in paths]


def _region(anatomy: Anatomy, aim: ObjectiveSettings | GoalSettings, source: Source) -> np.ndarray:
    """Return the sorted voxels that an objective or goal covers."""
    voxels = anatomy.voxels(str(aim.structure))
    if aim.without:
        others = np.concatenate([anatomy.voxels(name) for name in aim.without])
        voxels = voxels[~np.isin(voxels, others)]
        if isinstance(aim, ObjectiveSettings) and (aim.margin_mm or aim.within_mm):
            voxels = _ring(anatomy, voxels, others, aim.margin_mm, aim.within_mm)
    if not len(voxels):
        raise InputError(
            f"{source.context.case_file}: an objective or goal on {aim.structure} has no voxels left. "
            "Change its `without`, `margin_mm` or `within_mm`."
        )
    return voxels


def _ring(
    anatomy: Anatomy, voxels: np.ndarray, others: np.ndarray, margin_mm: float, within_mm: float | None
) -> np.ndarray:
    """Keep the voxels that lie over `margin_mm` from the others, and at most `within_mm`."""
    locate = anatomy.grid.positions_mm
    reach_mm = max(margin_mm, within_mm or 0)
    distance_mm, _ = scipy.spatial.KDTree(locate(others)).query(locate(voxels), distance_upper_bound=reach_mm + 1)
    distance_mm = distance_mm.round(6)
    return voxels[(distance_mm > margin_mm) & (distance_mm <= (within_mm or np.inf))]


def load_goal(anatomy: Anatomy, goal: GoalSettings, source: Source) -> Goal:
    voxels = _region(anatomy, goal, source)
    metric = goal.parsed
    total_cc = len(voxels) * anatomy.grid.voxel_cc
    if metric.kind in ("hottest", "coldest") and metric.volume_cc(total_cc) > total_cc * (1 + 1e-9):
        raise InputError(
            f"{source.context.case_file}: the goal on {goal.structure} asks for {goal.metric}, but the structure has "
            f"only {total_cc:.4g} cc. Ask for a smaller volume."
        )
    return Goal(voxels, anatomy.grid.voxel_cc, metric, goal.limit, goal.at_least)


def _on_its_beams(sweep: Sweep, settings: VmatSettings, anatomy: Anatomy, source: Source) -> Sweep:
    """A segment needs a beam of its own, so the default number of segments gives way to fewer beams."""
    ends_deg = sweep.borders_deg[[0, -1]]
    used_deg = sweep.beams.gantry_deg[sweep.beams.angle_shares(ends_deg)[0] > 0]
    segments = len(sweep.borders_deg) - 1
    if segments > len(used_deg):
        if settings.segments != VmatSettings.model_fields["segments"].default:
            raise InputError(
                f"{source.context.case_file}: the arc has {segments} segments, but only {len(used_deg)} beams of "
                f"{anatomy.path} lie along it. Set `segments` to at most that many."
            )
        warn(f"The arc has a segment for each beam along it: {len(used_deg)}, not {segments}.", severity="low")
        sweep = replace(sweep, borders_deg=np.linspace(ends_deg[0], ends_deg[1], len(used_deg) + 1))
    along_deg = np.linspace(ends_deg[0], ends_deg[1], 721)
    furthest_deg = np.abs((along_deg[:, None] - used_deg + 180) % 360 - 180).min(axis=1).max()
    if furthest_deg > _COARSE_DEG + 1e-6:
        warn(f"Part of the arc lies {furthest_deg:.0f}° from the nearest dose matrix, so doses are a rough guide.")
    return sweep
