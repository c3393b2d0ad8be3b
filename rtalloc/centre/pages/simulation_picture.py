"""Set-ups side by side, as a picture: a panel for each figure, and a bar with its interval for each set-up."""

import io
import textwrap

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtalloc.centre.pages.simulation import setup_basis, yearly_figures
from rtalloc.centre.records.simulation import Estimate, Simulation
from rtalloc.report.render.colours import INK, MUTED, series_colour


@matplotlib.rc_context({"text.parse_math": False})  # a name stays text
def setups_picture(simulation: Simulation, file_type: str) -> bytes:
    figures = yearly_figures(simulation)
    names = [textwrap.fill(setup.name, 24, max_lines=2) for setup in simulation.setups]
    rows = {"Each set-up": [setup.yearly for setup in simulation.setups]}
    if len(names) > 1:
        rows["Change"] = [setup.change for setup in simulation.setups]
    canvas = Figure(figsize=(2 + 2.3 * len(figures), 0.9 + len(rows) * (0.8 + 0.45 * len(names))), layout="constrained")
    grid = canvas.subplots(len(rows), len(figures), sharey=True, squeeze=False)
    for panels, (title, by_setup) in zip(grid, rows.items(), strict=True):
        for panel, (field, _, scale) in zip(panels, figures, strict=True):
            _draw_bars(panel, [getattr(yearly, field) for yearly in by_setup], scale, is_change=title == "Change")
        panels[0].set_ylabel(title, fontweight="bold")
        panels[0].set_yticks(range(len(names)), names)
        panels[0].set_ylim(len(names) - 0.5, -0.6)
    for panel, figure in zip(grid[0], figures, strict=True):
        panel.set_title(textwrap.fill(figure.label, 22), fontsize=10, color=INK, loc="left")
    canvas.supxlabel(f"{setup_basis(simulation)} Lines are 95% confidence intervals.", fontsize=9, color=MUTED)
    content = io.BytesIO()
    canvas.savefig(content, format=file_type, dpi=130)
    return content.getvalue()


def _draw_bars(panel: Axes, estimates: list[Estimate], scale: float, is_change: bool) -> None:
    for place, estimate in list(enumerate(estimates))[is_change:]:  # the first is no change from itself
        mean = scale * estimate.mean
        high = scale * estimate.high
        panel.barh(place, mean, height=0.6, color=series_colour(place), alpha=0.6)
        panel.plot([scale * estimate.low, high], [place, place], color=INK, linewidth=1.2)
        text = format(mean, "+z.1f" if is_change else "z.1f")
        panel.annotate(text, (max(high, 0), place), xytext=(4, 0), textcoords="offset points", va="center")
    left = scale * min(0, *(estimate.low if is_change else estimate.mean for estimate in estimates))
    right = scale * max(0, *(estimate.high for estimate in estimates))
    panel.set_xlim(1.05 * left, right + 0.35 * (right - left) or 1)  # with room for the figures
    panel.axvline(0, color=MUTED, linewidth=0.8)
    panel.spines[["top", "right", "left"]].set_visible(False)
    panel.tick_params(axis="y", length=0)
