"""Repeat experiments of ten Eikelder and van Amerongen (2022), as tables and figures. See docs/research/paper.md."""

import argparse
import csv
import importlib.util
import itertools
import sys
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import paper_figures as figures
from allocation_instances import COST_RANGE, SHAPES, SIZES, costs, optimum

from rtalloc import InputError, Problem, Study, solve
from rtalloc.core.kinds import kind_named
from rtalloc.core.load import Options, load
from rtalloc.core.run import open_curves
from rtalloc.engine.optimum import best_allocation

CASES = Path(__file__).resolve().parent.parent / "cases"
FAMILIES = {"convex": "convex-uniform", "non-convex": "monotone-jumps"}
ON_BOUNDS = ("1-opt", "sw-rnd", "sw-a", "sw-r", "guided")
GREEDY = ("myopic", "prescient")
NOMAD = ("nomad",) if importlib.util.find_spec("PyNomad") else ()


@dataclass(frozen=True)
class Grid:
    budgets: Sequence[int]
    seeds: int


GRIDS = {
    "quick": {"small": Grid((30, 90, 170), 1), "large": Grid((1000,), 1)},
    "default": {"small": Grid(range(10, 191, 30), 5), "large": Grid(range(100, 2901, 700), 2)},
    "full": {"small": Grid(range(10, 191, 5), 10), "large": Grid(range(100, 2901, 100), 10)},  # the paper's
}


def instance(kind: str, players: int, upper: int, budget: int, seed: int = 0) -> tuple[Problem, np.ndarray]:
    table = costs(FAMILIES[kind], players, upper, seed)
    return Problem(table.item, [upper] * players, budget, cost_range=COST_RANGE, shape=SHAPES[FAMILIES[kind]]), table


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def write_table(path: Path, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows)]
    text = "".join([f"{title}\n\n", *lines])
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)


def measure(kind: str, size: str, budget: int, seed: int, method: str) -> tuple[float, float]:
    """Return the points evaluated and the cost above the optimum, both in per cent."""
    problem, table = instance(kind, *SIZES[size][:2], budget, seed)
    result = solve(problem, method, seed=seed)
    return 100 * result.evaluations / table.size, max(0.0, 100 * (result.objective / optimum(table, budget) - 1))


def sweep(size: str, options: argparse.Namespace) -> None:
    grid, methods = GRIDS[options.grid][size], (*ON_BOUNDS, *GREEDY, *(NOMAD if size == "small" else ()))
    runs = list(itertools.product(FAMILIES, [size], grid.budgets, range(grid.seeds), methods))
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        measured = list(pool.map(measure, *zip(*runs, strict=True)))
    header = "costs", "size", "budget", "seed", "method", "evaluated_percent", "above_optimum_percent"
    write_csv(options.out / f"{size}.csv", header, (run + each for run, each in zip(runs, measured, strict=True)))

    means = np.reshape(measured, (len(FAMILIES), len(grid.budgets), grid.seeds, len(methods), 2)).mean(axis=2)
    figures.sweep(options.out / f"{size}.png", dict(zip(FAMILIES, means, strict=True)), grid.budgets, methods)
    write_table(
        options.out / f"{size}.md",
        f"{size.capitalize()} instances: {len(grid.budgets)} budgets, mean of {grid.seeds} seeds",
        ("Costs", "Method", "Evaluated, at most", "Evaluated, mean", "Above the optimum, mean"),
        [
            (kind, method, f"{each[:, 0].max():.0f}%", f"{each[:, 0].mean():.0f}%", f"{each[:, 1].mean():.2f}%")
            for kind, by_budget in zip(FAMILIES, means, strict=True)
            for method, each in zip(methods, by_budget.swapaxes(0, 1), strict=True)
        ],
    )


def timing(options: argparse.Namespace) -> None:
    rows = []
    for method in (*ON_BOUNDS, *GREEDY):
        solve(instance("convex", *SIZES["small"])[0], method)  # compile first
        began = time.process_time()
        result = solve(instance("convex", *SIZES["large"])[0], method)
        rows.append((method, result.evaluations, f"{time.process_time() - began:.1f}"))
    title = "One large convex instance, at a budget of 1,000"
    write_table(options.out / "timing.md", title, ("Method", "Evaluations", "CPU seconds"), rows)


def order(options: argparse.Namespace) -> None:
    rows = []
    for kind in FAMILIES:
        problem, table = instance(kind, players=3, upper=7, budget=10)
        results = {method: solve(problem, method) for method in ON_BOUNDS}
        figures.order(options.out / f"order-{kind}.png", table, results, best_allocation(problem, table))
        rows += [(kind, method, each.evaluations, f"{each.objective:.1f}") for method, each in results.items()]
    write_table(options.out / "order.md", "Three players, 24 points", ("Costs", "Method", "Evaluations", "Cost"), rows)


def trace(problem: Problem, method: str) -> list[tuple[int, float, float, float]]:
    """Return, after each evaluation from the start on: its number, z(xL, l), z(xL, u) and z(xU, u)."""
    study, players, rows = Study(problem, method=method), range(problem.players), []
    while points := study.ask():
        study.tell(*points[0], problem.cost(*points[0]))
        if study.evaluations >= problem.players:
            low, high = np.array([study.bounds(player) for player in players]).swapaxes(0, 1)
            on_low, on_high = best_allocation(problem, low), best_allocation(problem, high)
            values = low[players, on_low], high[players, on_low], high[players, on_high]
            rows.append((study.evaluations, *(each.sum() for each in values)))
    return rows


def stopping(options: argparse.Namespace) -> None:
    for kind in FAMILIES:
        problem, table = instance(kind, *SIZES["small"])
        traces = {method: trace(problem, method) for method in ON_BOUNDS}
        header = "method", "evaluations", "lower_bound", "lower_solution_at_most", "best_guarantee"
        write_csv(options.out / f"stopping-{kind}.csv", header, [(m, *row) for m in traces for row in traces[m]])
        figures.stopping(options.out / f"stopping-{kind}.png", traces, optimum(table, problem.budget))


def application(name: str, case: Path, options: argparse.Namespace) -> None:
    """Evaluate the case's whole curves once, into a store in the output folder, and replay every method on them."""
    how = Options(["method=exhaustive"], options.out / f"{name}.sqlite", analyse=False, workers=options.workers)
    with open_curves(load(case, how), how) as curves:
        whole, stated = curves.search(), curves.stated
    if whole.status == "stopped":
        raise InputError(f"{case}: not every point could be evaluated ({whole.stop_reason}). Try `rtalloc run` on it.")
    sign, points = stated.sign, whole.result.points
    problem = replace(curves.problem, cost=lambda *point: points[point], padded=False)
    figures.curves(options.out / f"{name}.png", {point: sign * cost for point, cost in points.items()}, stated.terms)

    starts = {"uniform": None, **({"informed": stated.start} if stated.start else {})}
    runs = [(method, shape, start) for method in ON_BOUNDS for start in starts for shape in ("convex", "monotone")]
    runs += [(method, "-", "-") for method in GREEDY] + [(method, "-", start) for method in NOMAD for start in starts]
    rows = []
    for method, shape, start in runs:
        first = starts.get(start)
        if method == "nomad" and first:  # it starts from one allocation: each player's first point
            first = [next(amount for each, amount in first if each == player) for player in range(problem.players)]
        # As in the paper, a shape that the values contradict is kept.
        trial = replace(problem, shape="monotone" if shape == "-" else shape)
        result = solve(trial, method, start=first, recover_shape=False)
        rows.append((method, shape, start, result.evaluations, f"{sign * result.objective:,.1f}", result.status))
    size = f"{problem.players} players, {len(points)} points, budget {problem.budget}"
    title = f"{name}: {size}, optimum {whole.objective:,.1f}"
    write_table(
        options.out / f"{name}.md", title, ("Method", "Bounds", "Start", "Evaluations", "Objective", "Status"), rows
    )


def proton(options: argparse.Namespace) -> None:
    case = options.proton or (CASES / "liver.toml" if options.grid == "quick" else options.out / "liver" / "case.toml")
    if not options.proton and not case.exists():
        unfinished = options.out / "liver.partial"
        unfinished.mkdir(exist_ok=True)
        kind_named("proton-bed").demo(unfinished, lambda activity: None)
        unfinished.rename(case.parent)
    application("proton", case, options)


def main() -> None:
    parts = {
        "small": lambda options: sweep("small", options),
        "large": lambda options: sweep("large", options),
        "timing": timing,
        "order": order,
        "stopping": stopping,
        "proton": proton,
        "vmat": lambda options: application("vmat", options.vmat, options),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper-result"), help="the folder for tables and figures")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", dest="grid", action="store_const", const="quick", help="a first look")
    parser.add_argument("--full", dest="grid", action="store_const", const="full", help="the paper's budgets and seeds")
    parser.add_argument("--proton", type=Path, metavar="CASE", help="in place of the demo's liver cohort")
    parser.add_argument(
        "--vmat", type=Path, metavar="CASE", default=CASES / "arc.toml", help="in place of cases/arc.toml"
    )
    parser.add_argument("--workers", type=int, default=1)
    parser.set_defaults(grid="default")
    options = parser.parse_args()
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    if not NOMAD:
        print("NOMAD is left out: pip install 'rtalloc[nomad]' adds it.", file=sys.stderr)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        for name in options.parts:
            parts[name](options)
    except (InputError, OSError) as error:
        parser.exit(2, f"{error}\n")
    print(f"Tables and figures are in {options.out}.")


if __name__ == "__main__":
    main()
