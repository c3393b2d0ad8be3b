"""Whether an estimate saves time with rtalloc's own oracles: a rough oracle's, or the values before a change.

A search's CPU time includes the making of its estimate. All inputs are synthetic.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from allocation_instances import COST_RANGE, SHAPES, SIZES, costs
from allocation_instances import estimate as rough_copy
from measuring import header, row, timed

import rtalloc
from rtalloc.bed.kind import KIND as BED
from rtalloc.bed.maths.model import BedModel, Measure
from rtalloc.bed.maths.schedule import best_schedule
from rtalloc.core.load import Options, load
from rtalloc.core.statement import Statement, build_problem

CASES = Path(__file__).parents[1] / "cases"
COARSE_ROWS = 200
Cost = Callable[[int, int], float]


def stated(case: Path, overrides: Sequence[str] = ()) -> tuple[rtalloc.Problem, Statement, Any]:
    """Return the problem, its statement and the kind's data."""
    loaded = load(case, Options(list(overrides), keeps=False))
    statement = loaded.kind.state(loaded.inputs)
    problem, _ = build_problem(loaded.inputs, statement, [player.name for player in statement.players])
    return problem, statement, loaded.inputs.data


def bed_cost(models: Sequence[BedModel]) -> Cost:
    searched: list[list[Any]] = [[] for _ in models]
    return lambda patient, slots: -best_schedule(models[patient], slots, searched[patient]).bed_gy


def coarse(measure: Measure) -> Measure:
    """Let every so many voxels stand for their neighbours."""
    firsts = np.arange(0, len(measure.terms), max(1, len(measure.terms) // COARSE_ROWS))
    return replace(measure, terms=measure.terms[firsts], volume_cc=np.add.reduceat(measure.volume_cc, firsts))


def coarse_model(model: BedModel) -> BedModel:
    limits = tuple(replace(limit, measure=coarse(limit.measure)) for limit in model.limits)
    return replace(model, target=tuple(map(coarse, model.target)), limits=limits)


def bed() -> None:
    with tempfile.TemporaryDirectory() as folder:
        assert BED.demo
        BED.demo(Path(folder), lambda activity: None)
        case = Path(folder, "case.toml")
        problem, _, cohort = stated(case)
        _, _, cohort_before = stated(case, ["target.alpha_beta_gy=8"])
    models = [patient.model for patient in cohort]
    before = rtalloc.solve(replace(problem, cost=bed_cost([patient.model for patient in cohort_before]))).points
    estimates = {"None": None, "A coarse sample": bed_cost(list(map(coarse_model, models))), "Before": before}
    for label, estimate in estimates.items():
        result, seconds = timed(rtalloc.solve, replace(problem, cost=bed_cost(models), estimate=estimate))
        row("BED", label, result.evaluations, f"{seconds:.2f}")


def arc(boundaries: str, effort: str = "standard", segments: int = 12) -> None:
    with tempfile.TemporaryDirectory() as folder, np.load(CASES / "prostate_maps.npz") as maps:
        case = Path(folder, "case.toml")
        settings = f'kind = "vmat"\nmaps = "maps.npz"\ntotal_time_s = {55 * segments // 12}\n'
        case.write_text(f"{settings}bixel_mm = 10\nsegment_deg = 10\n", encoding="utf-8")
        np.savez(case.with_name("maps.npz"), fluence_mu=maps["fluence_mu"][:segments])
        keys = [f"boundaries={boundaries}", f"effort={effort}"]
        problem, statement, _ = stated(case, keys)
        problem_before, statement_before, _ = stated(case, [keys[0], "machine.leaf_speed_mm_s=27"])
    oracles: list[Any] = [player.oracle for player in statement.players]
    oracles_before: list[Any] = [player.oracle for player in statement_before.players]
    problem_before = replace(problem_before, cost=lambda segment, steps: oracles_before[segment](steps).value)
    before = rtalloc.solve(problem_before, start=statement_before.start).points

    @cache  # so that the searches share their matches, and each is charged for those that it asks for
    def matched(segment: int, steps: int) -> tuple[Any, float]:
        return timed(oracles[segment], steps)

    def draft(segment: int, steps: int) -> float:
        return replace(oracles[segment], effort="draft")(steps).value

    searches = {"None": (None, statement.start), "A quick match": (draft, None), "Before": (before, None)}
    for label, (estimate, start) in searches.items():
        steered = replace(problem, cost=lambda *point: matched(*point)[0].value, estimate=estimate)
        rtalloc.solve(steered, start=start)
        result, own_s = timed(partial(rtalloc.solve, steered, start=start))
        row(
            f"Arc, {boundaries}, {effort}",
            label,
            result.evaluations,
            f"{own_s + sum(matched(*point)[1] for point in result.points):.2f}",
        )


def outside(changed_every: int) -> None:
    """A program or a person takes all the time, so the count of evaluations is the measure."""
    counts = []
    for seed in range(300, 305):
        for family, shape in SHAPES.items():
            players, upper, budget = SIZES["small"]
            old = costs(family, players, upper, seed)
            is_changed = np.arange(players) % changed_every == 0
            new = np.where(is_changed[:, None], np.clip(rough_copy(old, 0.1, seed), *COST_RANGE), old)
            if shape == "convex":
                new = new[:, :1] + np.c_[np.zeros(players), np.sort(np.diff(new)).cumsum(axis=1)]
            problem = rtalloc.Problem(new.item, [upper] * players, budget, cost_range=COST_RANGE, shape=shape)
            before = rtalloc.solve(replace(problem, cost=old.item)).points
            known = {point: cost for point, cost in before.items() if not is_changed[point[0]]}
            stale = {point: cost for point, cost in before.items() if is_changed[point[0]]}
            results = [rtalloc.solve(replace(problem, estimate=rough), known=known) for rough in (None, stale)]
            counts.append([result.evaluations - len(known) for result in results])
    for label, count in zip(("None", "Before"), np.mean(counts, axis=0), strict=True):
        row(f"Your own, 1 player in {changed_every} changed", label, f"{count:.0f}", "")


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        "all-changed": partial(outside, 1),
        "some-changed": partial(outside, 5),
        "bed": bed,
        "linked": partial(arc, "linked"),
        "free": partial(arc, "free"),
        "thorough": partial(arc, "free", "thorough", 6),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    header("A search, with its estimate", "Oracle", "Estimate", "Evaluations", "CPU s")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
