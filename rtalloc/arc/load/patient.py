"""From anatomy to what the optimisers need: the voxels of each objective and goal, and the beams of each arc."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.cort import read_cort
from rtalloc.arc.files.matrad import read_matrad
from rtalloc.arc.files.plan_template import Template
from rtalloc.arc.files.structure_set import read_structure_set
from rtalloc.arc.load.beams import pencil_beams, stored_beams, water
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.fluence import Penalty
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.pencil_beam import Body
from rtalloc.arc.settings.anatomy import GoalSettings, ObjectiveSettings
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.notices import warn

_COARSE_DEG = 5.0


@dataclass(frozen=True, eq=False)
class Sweep:
    """The gantry's way in one arc."""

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
    water: Body | None  # for the pencil beam
    content: list  # what every dose depends on, for cache keys


def load_patient(settings: VmatSettings, start: Sequence[Arc], plans: Sequence[Template], source: Source) -> Patient:
    """`plans` are those that may say how the patient lies, the first of them first."""
    assert settings.fractions
    anatomy, case = _read(settings, plans, source), source.context.case_file
    hashes = {path.name: source.enter(path, role).sha256 for path, role in anatomy.files.items()}
    source.identifiers |= {anatomy.identity.get("PatientID", "")} - {""}
    for text in anatomy.warnings:
        warn(text)
    regions = [(each, _region(anatomy, each, source)) for each in settings.objectives if each.structure]
    penalties = [Penalty(o.type, voxels, o.dose_gy or 0.0, o.weight) for o, voxels in regions if o.weight > 0]  # type: ignore[arg-type]
    target = np.unique(np.concatenate([voxels for each, voxels in regions if each.is_prescription]))
    targets = sorted({anatomy.own_names[str(each.structure)] for each, _ in regions if each.is_prescription})
    goals = [_goal(anatomy, each, source) for each in settings.goals]

    ways = _ways(settings, start)
    collimators_deg = list(dict.fromkeys(collimator_deg for _, collimator_deg in ways))
    if anatomy.beams:
        if turned := [angle for angle in collimators_deg if angle]:
            raise InputError(
                f"{case}: an arc has its collimator at {turned[0]:g}°, but the dose matrices of {anatomy.path} are "
                "for 0°. Remove `collimator_deg`, or give a `start_plan` with the collimator at 0°."
            )
        body, beams = None, [(stored_beams(anatomy),) * 2]
    else:
        warn(
            "The anatomy has no dose matrices, so the built-in pencil beam supplies them. It takes the body for water, "
            "and is no clinical dose: a planning system must recalculate the plan.",
            severity="high",
        )
        body = water(anatomy, settings.body, target)
        beams = pencil_beams(anatomy, body, target, collimators_deg)
    sweeps = [Sweep(borders_deg, *beams[collimators_deg.index(angle)]) for borders_deg, angle in ways]
    sweeps = [_on_its_beams(sweep, settings, anatomy, source) for sweep in sweeps]
    keys = {"fractions", "segments", "arc_deg", "objectives", "body", "sample_voxels"}
    content: list = [hashes, settings.model_dump(include=keys)]
    if not settings.cort or len(ways) > 1 or start or collimators_deg != [0]:  # other keys stay as they were released
        content += [ways, vars(anatomy.grid), settings.mu_per_weight, settings.aliases]
    return Patient(anatomy, settings.fractions, penalties, goals, targets, sweeps, body, content)


def _read(settings: VmatSettings, plans: Sequence[Template], source: Source) -> Anatomy:
    path = source.context.path(str(settings.anatomy))
    users: list[ObjectiveSettings | GoalSettings] = [*settings.objectives, *settings.goals]
    names = list(dict.fromkeys(name for each in users if each.structure for name in (each.structure, *each.without)))
    source.context.progress("Reading the anatomy")
    if settings.cort:
        return source.read(read_cort, path, names, settings.body)
    if settings.matrad:
        return source.read(read_matrad, path, names, settings.mu_per_weight or 1.0)
    keys = settings.body, settings.voxel_mm, settings.aliases, settings.structure_set
    anatomy = source.read(read_structure_set, path, names, *keys)
    own = [plan for plan in plans if anatomy.is_in(plan.plan)]
    for plan in (plan for plan in plans if plan not in own):
        warn(
            "An RT Plan of the case is not in the structure set's frame of reference, so it may be another patient's. "
            f"Its patient and isocentre are not used (machine '{plan.machine_name}').",
            severity="high",
        )
    target = np.concatenate([anatomy.voxels(str(o.structure)) for o in settings.objectives if o.is_prescription])
    centre_mm = own[0].isocentre_mm if own else anatomy.grid.dicom_mm(np.unique(target)).mean(axis=0).round(1)
    position = settings.patient_position or (own[0].patient_position if own else "HFS")
    return replace(anatomy, grid=anatomy.grid.set_up(np.array(settings.isocentre_mm or centre_mm), position))


def _ways(settings: VmatSettings, start: Sequence[Arc]) -> list[tuple[np.ndarray, float]]:
    """Return each arc's segment borders and collimator angle. A start plan's short arc has its share of segments."""
    if start:
        counts = [max(1, round(settings.segments * np.ptp(arc.gantry_deg) / 360)) for arc in start]
        return [
            (np.linspace(arc.gantry_deg[0], arc.gantry_deg[-1], count + 1), float(arc.collimator_deg))
            for arc, count in zip(start, counts, strict=True)
        ]
    borders_deg = np.linspace(*settings.arc_deg, settings.segments + 1)
    collimators_deg = np.broadcast_to(settings.collimator_deg, settings.arcs) % 360
    return [(borders_deg[:: (-1) ** number], angle) for number, angle in enumerate(collimators_deg.tolist())]


def _region(anatomy: Anatomy, user: ObjectiveSettings | GoalSettings, source: Source) -> np.ndarray:
    voxels = anatomy.voxels(str(user.structure))
    if user.without:
        others = np.concatenate([anatomy.voxels(name) for name in user.without])
        voxels = voxels[~np.isin(voxels, others)]
        if isinstance(user, ObjectiveSettings) and (reach_mm := max(user.margin_mm, user.within_mm or 0)):
            locate = anatomy.grid.positions_mm
            distance_mm, _ = KDTree(locate(others)).query(locate(voxels), distance_upper_bound=reach_mm + 1)
            distance_mm = distance_mm.round(6)
            voxels = voxels[(distance_mm > user.margin_mm) & (distance_mm <= (user.within_mm or np.inf))]
    if not len(voxels):
        raise InputError(
            f"{source.context.case_file}: an objective or goal on {user.structure} has no voxels left. "
            "Change its `without`, `margin_mm` or `within_mm`."
        )
    return voxels


def _goal(anatomy: Anatomy, goal: GoalSettings, source: Source) -> Goal:
    voxels, metric = _region(anatomy, goal, source), goal.parsed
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
    if (segments := len(sweep.borders_deg) - 1) > len(used_deg):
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
