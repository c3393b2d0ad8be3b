"""The figures of scripts/paper.py."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rtalloc import Result
from rtalloc.core.records.saved import Terms


def _panels(rows: int, columns: int, width: float, height: float, **shared: bool | str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), dpi=130, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def sweep(path: Path, means: Mapping[str, np.ndarray], budgets: Sequence[int], methods: Sequence[str]) -> None:
    """Draw means[kind of costs][budget, method], which holds the per cent evaluated and the per cent above optimal."""
    figure, axes = _panels(2, len(means), 5.5, 3.6, sharex=True, sharey="row")
    for (top, bottom), (kind, values) in zip(axes.T, means.items(), strict=True):
        for index, method in enumerate(methods):
            style = {"marker": "os^vD<>x"[index], "markersize": 4, "color": "black" if method == "guided" else None}
            top.plot(budgets, values[:, index, 0], label=method, **style)
            bottom.plot(budgets, values[:, index, 1], **style)
        top.set(title=f"{kind.capitalize()} costs", ylabel="Points evaluated (%)", ylim=(0, 104))
        bottom.set(xlabel="Budget", ylabel="Cost above the optimum (%)")
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=len(methods), frameon=False)
    figure.savefig(path)


def order(path: Path, table: np.ndarray, results: Mapping[str, Result], best: Sequence[int]) -> None:
    """Under each curve, show the step at which each method evaluated each point."""
    figure, axes = _panels(2, len(table), 4, 2.4, sharex=True)
    for player, (curve, steps) in enumerate(axes.T):
        curve.plot(table[player], marker=".", color="gray")
        curve.plot(best[player], table[player, best[player]], "o", color="green")
        curve.set(title=f"Player {player + 1}", ylabel="Cost")
        for row, result in enumerate(results.values()):
            numbers = {point: step for step, point in enumerate(result.points, 1)}
            for amount in range(table.shape[1]):
                style = {"color": "red", "weight": "bold"} if amount == result.allocation[player] else {}
                steps.text(amount, row, numbers.get((player, amount), "-"), ha="center", va="center", **style)
        steps.set_yticks(range(len(results)), list(results))
        steps.set(xlabel="Amount", xticks=range(table.shape[1]), ylim=(len(results) - 0.5, -0.5))
    figure.suptitle("Order of evaluations. Green: the optimum. Red: the method's allocation.")
    figure.savefig(path)


def stopping(path: Path, traces: Mapping[str, Sequence[Sequence[float]]], optimum: float) -> None:
    figure, axes = _panels(1, len(traces), 3, 3.6, sharey=True)
    labels = "lower bound, z(xL, l)", "most that xL can cost, z(xL, u)", "best guarantee, z(xU, u)"
    for panel, (method, rows) in zip(axes[0], traces.items(), strict=True):
        evaluations, *lines = np.transpose(rows)
        for line, label in zip(lines, labels, strict=True):
            panel.step(evaluations, line, where="post", label=label)
        panel.axhline(optimum, color="black", linestyle=":", label="optimum")
        panel.set(title=method, xlabel="Evaluations")
    axes[0, 0].set_ylabel("Total cost")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)


def curves(path: Path, values: Mapping[tuple[int, int], float], terms: Terms) -> None:
    figure, ((panel,),) = _panels(1, 1, 6, 4)
    for player in sorted({player for player, _ in values}):
        amounts = sorted(amount for each, amount in values if each == player)
        panel.plot(amounts, [values[player, amount] for amount in amounts], marker=".", linewidth=1)
    unit = f" ({terms.unit})" if terms.unit else ""
    panel.set(
        title=f"One curve a {terms.player}", xlabel=f"{terms.item.capitalize()}s", ylabel=terms.value_label + unit
    )
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path)
