"""The search for a quicker plan with the start plan's dose. Plans are cached, so a stopped run can go on."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.load.same_dose import SameDoseCase
from rtalloc.arc.maths import shortening
from rtalloc.arc.maths.agreement import Agreement, Criteria, Reference, figures_of
from rtalloc.arc.maths.delivery import total_seconds
from rtalloc.arc.maths.end_stop import clear_of_stop, with_points_at_stop
from rtalloc.arc.maths.own_leaves import OwnLeaves
from rtalloc.arc.maths.same_dose import VERSION, Attempt, Shortener
from rtalloc.arc.same_dose_records import CHANGE_PERCENT, CUT_PERCENT, Outcome
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Share, Terms
from rtalloc.core.statement import Player, Statement
from rtalloc.dose import Dvh
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn
from rtalloc.oracles.point import Point
from rtalloc.report.text import listed

_TERMS = Terms(title="The same dose, faster", player="plan", item="second", value="time", unit="s", digits=1)
_TREATED = 0.3  # of the highest mean of a target: one with a lower mean is another plan's
_IN_BEAM = 0.05  # of the highest dose: likewise
_ARC_FIELDS = [field.name for field in fields(Arc)]

SameDoseInputs = Inputs[VmatSettings, SameDoseCase]


class Compared(NamedTuple):
    """A new plan, on every voxel."""

    attempt: Attempt
    gy: np.ndarray
    agreement: Agreement


@dataclass(frozen=True)
class Shortened(Solved[VmatSettings, SameDoseCase]):
    outcome: Outcome
    reference: Reference
    target_gy: float
    least_s: float
    attempts: list[Attempt]
    compared: Compared | None  # the new plan, or else the one that came nearest


class _Stopped(Exception):
    pass


def state(inputs: SameDoseInputs) -> Statement:
    """Nothing is shared out. The one player is the plan, and its value is its time."""
    whole_s = math.ceil(total_seconds(inputs.data.start, inputs.data.machine))
    return Statement([Player("Plan", 0, whole_s, Point, shape="any")], whole_s, _TERMS, values="free")


def solve(curves: Curves[VmatSettings, SameDoseCase]) -> Shortened:
    inputs = curves.inputs
    case = inputs.data
    total_s = inputs.settings.total_s
    reference, target_gy = _reference(inputs)
    leaves = OwnLeaves(clear_of_stop([with_points_at_stop(arc) for arc in case.start]), case.machine)
    start_s = total_seconds(case.start, case.machine)
    least_s = float(leaves.least_s.sum())

    attempts: list[Attempt] = []
    compared = None
    outcome: Outcome
    if total_s is not None and total_s >= start_s:
        outcome = "fits"
    elif least_s > (1 - shortening.LEAST_GAIN) * start_s and least_s > (total_s or 0):
        outcome = "gantry"
    else:
        outcome = "stopped"
        with suppress(_Stopped):
            _Search(curves, leaves, reference).add_attempts(attempts, least_s)
            outcome = "differs"
        compared = _best(inputs, reference, shortening.ranked(attempts, start_s, total_s))
        if compared and compared.agreement.used <= 1:
            outcome = "faster"

    time_s = compared.attempt.time_s if compared and outcome == "faster" else start_s
    whole_s = math.ceil(time_s)
    curves.known(0)[whole_s] = Point(time_s)
    stop_reason = curves.evaluator.loop.stop_reason
    solution = Solution(
        [whole_s], time_s, -math.inf, "stopped" if stop_reason else "heuristic", stop_reason, method="same-dose"
    )
    shares = [Share(name=curves.names[0], amount=whole_s, value=time_s)]
    return Shortened(curves, solution, shares, outcome, reference, target_gy, least_s, attempts, compared)


def _course_gy(inputs: SameDoseInputs, arcs: Sequence[Arc]) -> np.ndarray:
    """Return the dose in every voxel of the body."""
    case = inputs.data

    def calculate() -> dict[str, np.ndarray]:
        inputs.context.progress("Calculating", "the dose in every voxel")
        points_mm = case.anatomy.grid.positions_mm(case.voxels)
        return {"gy": case.fractions * case.model.plan_gy(arcs, case.machine.transmission, points_mm)}

    key = content_key(case.content, [asdict(arc) for arc in arcs])
    return inputs.context.cache.arrays(f"course-{key[:32]}", calculate)["gy"]


def _reference(inputs: SameDoseInputs) -> tuple[Reference, float]:
    """Return the start plan's dose, and the target dose: the mean of the largest target."""
    case = inputs.data
    keys = inputs.settings.same_dose
    grid = case.anatomy.grid
    gy = _course_gy(inputs, case.start)
    if gy.max() < 1e-3 * case.model.beam.gy_per_mu * case.fractions * sum(arc.mu[-1] for arc in case.start):
        raise InputError(
            f"{inputs.context.case_file}: the start plan gives next to no dose inside '{case.patient.body}'. "
            "Check that it belongs to this structure set, or set `isocentre_mm`."
        )
    structures = {name: np.searchsorted(case.voxels, voxels) for name, voxels in case.anatomy.structures.items()}
    dvhs = {name: Dvh(gy[places]) for name, places in structures.items()}
    targets = _treated(case.patient.targets, dvhs, gy.max())
    target_gy = dvhs[max(targets, key=lambda name: dvhs[name].total_cc)].mean_gy if targets else float(gy.max())
    reference = Reference(
        indices=grid.indices(case.voxels),
        voxel_mm=np.abs(grid.step_mm),
        gy=gy,
        counts=np.ones(len(gy)),
        structures=structures,
        figures=figures_of(dvhs, targets, target_gy, CHANGE_PERCENT),
        criteria=Criteria(keys.percent, keys.mm, keys.pass_percent, CUT_PERCENT),
    )
    return reference, target_gy


def _treated(targets: list[str], dvhs: dict[str, Dvh], highest_gy: float) -> list[str]:
    least_gy = max([_IN_BEAM * highest_gy, *(_TREATED * dvhs[name].mean_gy for name in targets)])
    others = [name for name in targets if dvhs[name].mean_gy < least_gy]
    if others:
        warn(f"The start plan gives little dose to {listed(others)}, so an organ's criteria apply there.")
    if len(others) == len(targets):
        warn(
            "No structure that the start plan treats is marked or named as a target, so no target's coverage is "
            "judged. Name the targets in `same_dose.targets`.",
            severity="high",
        )
    return [name for name in targets if name not in others]


def _best(inputs: SameDoseInputs, reference: Reference, ranked: list[Attempt]) -> Compared | None:
    """Return the first plan that has the same dose on every voxel, or else the first of all."""
    first = None
    for attempt in ranked:
        if first and attempt.agreement.used > 1:
            break
        gy = _course_gy(inputs, attempt.arcs)
        compared = Compared(attempt, gy, reference.compare(gy))
        if compared.agreement.used <= 1:
            return compared
        first = first or compared
    return first


class _Search:
    def __init__(self, curves: Curves[VmatSettings, SameDoseCase], leaves: OwnLeaves, reference: Reference) -> None:
        case = curves.inputs.data
        self._total_s = curves.inputs.settings.total_s
        self._context = curves.inputs.context
        self._must_stop = curves.evaluator.loop.must_stop
        self._check_in("the start plan")
        points_mm = case.anatomy.grid.positions_mm(case.voxels)
        self._shortener = Shortener(leaves, case.model, reference, points_mm, case.fractions)
        judged = [reference.criteria, reference.figures, list(reference.structures.values())]
        self._content = content_key(VERSION, case.content, repr(case.machine), judged)

    def add_attempts(self, attempts: list[Attempt], least_s: float) -> None:
        """Append each plan as it is made, since a stop may come between two."""
        start = self._shortener.start()
        if self._total_s is None:
            found = shortening.shortest(self._shorten, start, least_s)
        else:
            found = shortening.towards(self._shorten, start, least_s, self._total_s)
        for attempt in found:
            attempts.append(attempt)

    def _shorten(self, start: Attempt, total_s: float, rounds: int) -> Attempt:
        def calculate() -> dict[str, np.ndarray]:
            attempt = self._shortener.shorten(
                start, total_s, rounds, lambda done: self._check_in(f"to {total_s:.1f} s: {done:.0%}")
            )
            return _packed(attempt)

        key = content_key(self._content, _packed(start), total_s, rounds)
        kept: dict[str, Any] = self._context.cache.arrays(f"shortened-{key[:32]}", calculate)
        arcs = [Arc(*(kept[f"{number}.{name}"][()] for name in _ARC_FIELDS)) for number in range(len(start.arcs))]
        return self._shortener.attempt(arcs, kept["gy"], kept["shifts_gy"])

    def _check_in(self, subject: str) -> None:
        self._context.progress("Shortening", subject)
        if self._must_stop():
            raise _Stopped


def _packed(attempt: Attempt) -> dict[str, Any]:
    arrays = {"gy": attempt.gy, "shifts_gy": attempt.shifts_gy}
    for number, arc in enumerate(attempt.arcs):
        arrays |= {f"{number}.{name}": np.asarray(getattr(arc, name)) for name in _ARC_FIELDS}
    return arrays
