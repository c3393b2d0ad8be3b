"""Speed-up and extra evaluations with more workers, for a sleeping oracle of uneven duration."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from allocation_instances import COST_RANGE, SHAPES, costs

import rtalloc

PLAYERS, UPPER, BUDGET = 40, 15, 280


def sleeping_cost(table: np.ndarray, durations_s: np.ndarray, calls: list, player: int, amount: int) -> float:
    calls.append((player, amount))
    time.sleep(durations_s[player, amount])
    return float(table[player, amount])


def measure(family: str, seed: int, workers: int, mean_s: float) -> tuple[float, int, float]:
    """Return the wall time, the evaluations started, and the objective."""
    table = costs(family, PLAYERS, UPPER, seed)
    durations_s = mean_s * np.random.default_rng(seed).uniform(0.25, 1.75, table.shape)
    calls: list = []
    cost = partial(sleeping_cost, table, durations_s, calls)
    problem = rtalloc.Problem(cost, upper=[UPPER] * PLAYERS, budget=BUDGET, cost_range=COST_RANGE, shape=SHAPES[family])
    # Threads, since sleeping needs no core and 64 processes would measure this machine's start-up.
    with ThreadPoolExecutor(workers) as pool:
        began = time.perf_counter()
        result = rtalloc.solve(problem, executor=pool)
        seconds = time.perf_counter() - began
    assert result.status == "optimal"
    return seconds, len(calls), result.objective


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mean-s", type=float, default=0.05, help="mean duration of an evaluation")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    families = ("convex-exponential", "monotone", "near-convex")
    measure(families[0], 0, 1, 0)  # compile
    print(f"| Workers | {' | '.join(f'{family}: speed-up, evaluations' for family in families)} |\n|---|---|---|---|")
    serial = {}
    for workers in (1, 2, 4, 8, 16, 32, 64):
        cells = []
        for family in families:
            runs = np.array([measure(family, seed, workers, options.mean_s) for seed in range(options.seeds)])
            alone = serial.setdefault(family, runs)
            np.testing.assert_allclose(runs[:, 2], alone[:, 2])
            speed_up, extra = alone[:, 0].sum() / runs[:, 0].sum(), runs[:, 1].sum() / alone[:, 1].sum() - 1
            cells.append(f"{speed_up:.1f}×, {runs[:, 1].mean():.0f} ({extra:+.0%})")
        print(f"| {workers} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
