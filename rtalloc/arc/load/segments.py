"""An arc's segments as players: their oracle, the borders between them, and the limits on their time."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from rtalloc import limits
from rtalloc.arc.files.maps import ArcMaps
from rtalloc.arc.load.ideal_maps import remembered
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
class Segments:
    players: list[Player]
    budget: int
    step_s: float
    machine: Machine  # with the control points a second that fill whole steps
    toughness_s: list[float]
    gantry_steps: list[int]
    least_s: float  # in which the machine can give any plan along these angles

    @property
    def by_toughness(self) -> list[int]:
        lower, upper = zip(*((player.lower, player.upper) for player in self.players), strict=True)
        return timing.spread(self.budget, self.toughness_s, lower, upper)


def segment_names(count: int) -> list[str]:
    return [f"S{index + 1:0{max(2, len(str(count)))}d}" for index in range(count)]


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
    paths_deg = [np.r_[0, np.cumsum(maps.turn_deg)]]
    if patient and settings.refines:  # each of its intervals rounds its least MU up
        paths_deg = [control_points_deg(sweep.borders_deg, sweep.beams) for sweep in patient.sweeps]
    least_s = float(sum(least_seconds(path_deg, machine).sum() for path_deg in paths_deg))
    step_s, machine, gantry_steps, budget = _steps(settings, maps, machine, least_s, source)
    per_step = round(step_s * machine.control_points_per_s)
    what = f"{case}, control-point intervals that the gantry needs for one segment"
    fix = "Lower machine.control_points_per_s, or use shorter segments."
    limits.require_within(max(gantry_steps) * per_step, limits.SEGMENT_INTERVALS, what, fix)

    most = limits.SEGMENT_INTERVALS // per_step
    toughness_s = [timing.toughness_s(each, maps.bixel_mm, machine) for each in maps.fluence_mu]
    segments = [Segment(each, maps.bixel_mm, machine, settings.sub_bixels) for each in maps.fluence_mu]
    if settings.boundaries == "linked" and not source.context.check_only:  # borders always fit, so a check needs none
        nominal = timing.nominal_steps(np.minimum(np.array(toughness_s) / step_s, most), np.array(gantry_steps), budget)
        segments = [
            each
            for arc in maps.arcs
            for each in _linked([segments[index] for index in arc], (nominal[arc] * per_step).tolist(), source)
        ]
    players = []
    for index, (name, segment) in enumerate(zip(segment_names(len(segments)), segments, strict=True)):
        borders = segment.start_mm, segment.end_mm
        # The oracle stays a hair inside the leaf speed, so travel that fills its steps exactly needs another.
        lower = max(gantry_steps[index], timing.whole_steps(timing.travel_s(*borders, machine) * (1 + 1e-7), step_s))
        approach_s = timing.approach_s(segment.fluence_mu, segment.bixel_mm, machine, *borders)
        upper = max(lower, timing.whole_steps(toughness_s[index] + approach_s, step_s) + 1)
        if upper > most:
            warn(
                f"the map could use {upper * step_s:g} s, but a segment holds at most {limits.SEGMENT_INTERVALS} "
                "control-point intervals. Check that the map is in MU for one fraction, "
                "or lower machine.control_points_per_s.",
                name,
            )
        oracle = SegmentOracle(segment, per_step, settings.effort)
        key = content_key("vmat", _segment_key(segment), per_step, settings.effort)
        undelivered = float(np.sum(segment.fluence_mu**2)) * (1 + 1e-6)  # no match is worse than none
        players.append(Player(name, lower, min(upper, most), oracle, key, (0.0, undelivered)))
    return Segments(players, budget, step_s, machine, toughness_s, gantry_steps, least_s)


def _steps(
    settings: VmatSettings, maps: ArcMaps, machine: Machine, least_s: float, source: Source
) -> tuple[float, Machine, list[int], int]:
    """Return the step, its machine, the fewest steps of each segment whatever its leaves do, and the budget.

    Where rounding the gantry's time up to whole steps overruns the total, that time becomes the step.
    """
    total_s, turns_s = settings.total_s, np.abs(maps.turn_deg) / machine.gantry_speed_deg_s
    steps = [max(1, timing.whole_steps(turn_s, settings.step_s)) for turn_s in turns_s]
    budget = int((total_s or 0) / settings.step_s + 1e-9)
    is_possible = total_s is None or total_s >= least_s - 1e-9
    if is_possible and (settings.refines or sum(steps) <= budget):  # refinement shortens what is matched too long
        return settings.step_s, machine, steps, max(budget, sum(steps))
    assert total_s
    step_s, needed_s = float(turns_s.max()), sum(steps) * settings.step_s
    if is_possible and step_s and (budget := int(total_s / step_s + 1e-9)) >= len(steps):
        per_s = max(1, round(step_s * machine.control_points_per_s)) / step_s
        text = (
            f"Whole steps of {settings.step_s:g} s need {needed_s:g} s, so time is shared in steps of {step_s:.4g} s."
        )
        warn(text, severity="low")
        return step_s, replace(machine, control_points_per_s=per_s), [1] * len(steps), budget
    needed_s = least_s if settings.refines else max(least_s, min(needed_s, len(steps) * step_s or np.inf))
    needed_s = np.ceil(needed_s * 100 - 1e-6) / 100
    reason = f"a gantry at {machine.gantry_speed_deg_s:g}°/s" if step_s else f"a step of {settings.step_s:g} s each"
    if least_s > turns_s.sum() + 0.01:
        reason = f"at least {machine.min_mu_per_deg:g} MU a degree"
    raise InputError(
        f"{source.context.case_file}: total_time_s is {total_s:g}, but the {len(steps)} segments need at least "
        f"{needed_s:g} s, with {reason}. Raise it to {needed_s:g}."
    )


def _linked(segments: list[Segment], intervals: list[int], source: Source) -> list[Segment]:
    if len(segments) == 1:
        return segments
    source.context.progress("Choosing the borders")
    key = content_key([_segment_key(segment) for segment in segments], intervals)
    borders = remembered(source, f"borders-{key[:32]}", lambda: {"mm": choose_borders(segments, intervals)})["mm"]
    return [
        replace(segment, start_mm=start_mm, end_mm=end_mm)
        for segment, start_mm, end_mm in zip(segments, [None, *borders], [*borders, None], strict=True)
    ]


def _segment_key(segment: Segment) -> str:
    """These names are part of every stored key. The machine's other limits change no match."""
    machine = {name: getattr(segment.machine, name) for name in _KEYED_LIMITS}
    return content_key(VERSION, {name: getattr(segment, name) for name in _KEYED_FIELDS} | {"machine": machine})
