"""An arc's segments as players: their oracle, the borders between them, and the limits on their time."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths import timing
from rtalloc.arc.maths.borders import choose_borders
from rtalloc.arc.maths.matching import VERSION, Segment, match
from rtalloc.arc.maths.model import Machine, ssdif
from rtalloc.arc.maths.repair import least_seconds
from rtalloc.arc.maths.tracks import control_points_deg
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.core.statement import Player
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

_KEYED_LIMITS = ("leaf_speed_mm_s", "dose_rate_mu_min", "control_points_per_s", "min_gap_mm")
_KEYED_FIELDS = ("fluence_mu", "bixel_mm", "sub_bixels", "start_mm", "end_mm")


@dataclass(frozen=True, eq=False)
class SegmentOracle:
    segment: Segment
    intervals_per_step: int
    effort: str

    def __call__(self, steps: int) -> Point:
        segment = self.segment
        trajectory = match(segment, steps * self.intervals_per_step, self.effort)
        return Point(ssdif(trajectory, segment.fluence_mu, segment.bixel_mm, segment.sub_bixels), asdict(trajectory))


@dataclass(frozen=True, eq=False)
class Steps:
    """The unit in which time is shared out."""

    step_s: float
    machine: Machine  # with the control points a second that fill whole steps
    gantry_steps: list[int]  # the fewest for each segment, whatever its leaves do
    budget: int

    @property
    def intervals(self) -> int:
        """In one step."""
        return round(self.step_s * self.machine.control_points_per_s)

    @property
    def most(self) -> int:
        """That a segment can hold."""
        return limits.SEGMENT_INTERVALS // self.intervals


@dataclass(frozen=True, eq=False)
class Segments:
    players: list[Player]
    steps: Steps
    toughness_s: list[float]
    least_s: float  # in which the machine can give any plan along these angles

    @property
    def by_toughness(self) -> list[int]:
        """The budget, shared in proportion to toughness."""
        lower = [player.lower for player in self.players]
        upper = [player.upper for player in self.players]
        return timing.spread(self.steps.budget, self.toughness_s, lower, upper)


def segment_names(count: int) -> list[str]:
    digits = max(2, len(str(count)))
    return [f"S{number:0{digits}d}" for number in range(1, count + 1)]


def timed_segments(
    settings: VmatSettings, maps: ArcMaps, machine: Machine, patient: Patient | None, source: Source
) -> Segments:
    case = source.context.case_file
    intervals = settings.step_s * machine.control_points_per_s
    if not 0.5 < intervals <= limits.SEGMENT_INTERVALS or abs(intervals - round(intervals)) > 1e-9:
        raise InputError(
            f"{case}: step_s × machine.control_points_per_s is {intervals:g}: "
            f"make it a whole number from 1 to {limits.SEGMENT_INTERVALS}."
        )
    least_s = _least_s(settings, maps, machine, patient)
    steps = _steps(settings, maps, machine, least_s, case)
    limits.require_within(
        max(steps.gantry_steps) * steps.intervals,
        limits.SEGMENT_INTERVALS,
        f"{case}, control-point intervals that the gantry needs for one segment",
        "Lower machine.control_points_per_s, or use shorter segments.",
    )

    toughness_s = [timing.toughness_s(map_mu, maps.bixel_mm, steps.machine) for map_mu in maps.fluence_mu]
    segments = [Segment(map_mu, maps.bixel_mm, steps.machine, settings.sub_bixels) for map_mu in maps.fluence_mu]
    effort = "draft" if settings.drafts else settings.effort
    if settings.boundaries == "linked" and not source.context.check_only:  # borders always fit, so a check needs none
        segments = _with_borders(segments, maps.arcs, toughness_s, steps, settings.drafts, source)
    players = [
        _player(name, segments[index], toughness_s[index], steps.gantry_steps[index], steps, effort)
        for index, name in enumerate(segment_names(len(segments)))
    ]
    return Segments(players, steps, toughness_s, least_s)


def _least_s(settings: VmatSettings, maps: ArcMaps, machine: Machine, patient: Patient | None) -> float:
    if patient and settings.refines:  # each of its intervals rounds its least MU up
        paths_deg = [control_points_deg(sweep.borders_deg, sweep.beams) for sweep in patient.sweeps]
    else:
        paths_deg = [np.r_[0, np.cumsum(maps.turn_deg)]]
    return float(sum(least_seconds(path_deg, machine).sum() for path_deg in paths_deg))


def _steps(settings: VmatSettings, maps: ArcMaps, machine: Machine, least_s: float, case: Path) -> Steps:
    """Where rounding the gantry's time up to whole steps overruns the total, that time becomes the step."""
    total_s = settings.total_s
    turns_s = np.abs(maps.turn_deg) / machine.gantry_speed_deg_s
    gantry_steps = [max(1, timing.whole_steps(turn_s, settings.step_s)) for turn_s in turns_s]
    if total_s is None:
        return Steps(settings.step_s, machine, gantry_steps, sum(gantry_steps))

    whole_steps_s = sum(gantry_steps) * settings.step_s
    if total_s >= least_s - 1e-9:
        budget = _steps_in(total_s, settings.step_s)
        if settings.refines or sum(gantry_steps) <= budget:  # refinement shortens what is matched too long
            return Steps(settings.step_s, machine, gantry_steps, max(budget, sum(gantry_steps)))
        step_s = float(turns_s.max())
        if step_s and _steps_in(total_s, step_s) >= len(turns_s):
            warn(
                f"Whole steps of {settings.step_s:g} s need {whole_steps_s:g} s, "
                f"so time is shared in steps of {step_s:.4g} s.",
                severity="low",
            )
            intervals = max(1, round(step_s * machine.control_points_per_s))
            machine = replace(machine, control_points_per_s=intervals / step_s)
            return Steps(step_s, machine, [1] * len(turns_s), _steps_in(total_s, step_s))
    raise _too_short(settings, machine, turns_s, whole_steps_s, least_s, case)


def _steps_in(total_s: float, step_s: float) -> int:
    """Round down, but not for a rounding error."""
    return int(total_s / step_s + 1e-9)


def _too_short(
    settings: VmatSettings, machine: Machine, turns_s: np.ndarray, whole_steps_s: float, least_s: float, case: Path
) -> InputError:
    needed_s = least_s
    if not settings.refines:
        gantry_steps_s = len(turns_s) * turns_s.max() or np.inf
        needed_s = max(least_s, min(whole_steps_s, gantry_steps_s))
    needed_s = np.ceil(needed_s * 100 - 1e-6) / 100
    if least_s > turns_s.sum() + 0.01:
        reason = f"at least {machine.min_mu_per_deg:g} MU a degree"
    elif turns_s.any():
        reason = f"a gantry at {machine.gantry_speed_deg_s:g}°/s"
    else:
        reason = f"a step of {settings.step_s:g} s each"
    return InputError(
        f"{case}: total_time_s is {settings.total_s:g}, but the {len(turns_s)} segments need at least "
        f"{needed_s:g} s, with {reason}. Raise it to {needed_s:g}."
    )


def _player(name: str, segment: Segment, toughness_s: float, gantry_steps: int, steps: Steps, effort: str) -> Player:
    borders_mm = segment.start_mm, segment.end_mm
    # The oracle stays a hair inside the leaf speed, so travel that fills its steps exactly needs another.
    travel_s = timing.travel_s(*borders_mm, steps.machine) * (1 + 1e-7)
    lower = max(gantry_steps, timing.whole_steps(travel_s, steps.step_s))
    approach_s = timing.approach_s(segment.fluence_mu, segment.bixel_mm, steps.machine, *borders_mm)
    upper = max(lower, timing.whole_steps(toughness_s + approach_s, steps.step_s) + 1)
    if upper > steps.most:
        warn(
            f"the map could use {upper * steps.step_s:g} s, but a segment holds at most {limits.SEGMENT_INTERVALS} "
            "control-point intervals. Check that the map is in MU for one fraction, "
            "or lower machine.control_points_per_s.",
            name,
        )
    oracle = SegmentOracle(segment, steps.intervals, effort)
    key = content_key("vmat", _segment_key(segment), steps.intervals, effort)
    undelivered = float(np.sum(segment.fluence_mu**2)) * (1 + 1e-6)  # no match is worse than none
    # Beside the standard search, a quick match of every time costs more than it saves.
    quick = replace(oracle, effort="draft") if effort == "thorough" else None
    return Player(name, lower, min(upper, steps.most), oracle, key, (0.0, undelivered), rough_oracle=quick)


def _with_borders(
    segments: list[Segment],
    arcs: list[np.ndarray],
    toughness_s: list[float],
    steps: Steps,
    drafts: bool,
    source: Source,
) -> list[Segment]:
    toughness_steps = np.minimum(np.array(toughness_s) / steps.step_s, steps.most)
    intervals = timing.nominal_steps(toughness_steps, np.array(steps.gantry_steps), steps.budget) * steps.intervals
    linked = []
    for arc in arcs:
        linked += _linked([segments[index] for index in arc], intervals[arc].tolist(), drafts, source)
    return linked


def _linked(segments: list[Segment], intervals: list[int], drafts: bool, source: Source) -> list[Segment]:
    """Return one arc's segments, each starting where the last one ends."""
    if len(segments) == 1:
        return segments
    source.context.progress("Choosing", "the borders")
    name = "draft-borders" if drafts else "borders"
    key = content_key([_segment_key(segment) for segment in segments], intervals)
    borders = source.remembered(f"{name}-{key[:32]}", lambda: {"mm": choose_borders(segments, intervals, drafts)})["mm"]
    return [
        replace(segment, start_mm=start_mm, end_mm=end_mm)
        for segment, start_mm, end_mm in zip(segments, [None, *borders], [*borders, None], strict=True)
    ]


def _segment_key(segment: Segment) -> str:
    """These names are part of every stored key. The machine's other limits change no match."""
    machine = {name: getattr(segment.machine, name) for name in _KEYED_LIMITS}
    return content_key(VERSION, {name: getattr(segment, name) for name in _KEYED_FIELDS} | {"machine": machine})
