"""Time against agreement with the start plan, over the plans that were made."""

from rtalloc.arc.same_dose_records import CHANGE_PERCENT, SameDoseAnalysis, Trial
from rtalloc.report.blocks import Block, Column, Plot, Section, Series, Table

TITLE = "Time against agreement"


def gamma_name(settings: dict) -> str:
    keys = settings["same_dose"]
    return f"Gamma {keys['percent']:g}%/{keys['mm']:g} mm"


def gamma_plot(analysis: SameDoseAnalysis, settings: dict) -> Plot:
    curves = {"The dose model": "gamma_pass_percent", "A sharper penumbra": "sharper_pass_percent"}
    return Plot(
        title="Gamma against time",
        name="trade_off",
        x_label="Time (s)",
        y_label=f"{gamma_name(settings)} passes (%)",
        series=_series(analysis, curves, settings["same_dose"]["pass_percent"]),
        note="Each point is a plan that was made, and the last is the start plan.",
    )


def section(analysis: SameDoseAnalysis, settings: dict) -> Section:
    curves = {"A target's D95% or D2%": "target_change_percent", "An organ's mean or D2%": "organ_change_percent"}
    plot = Plot(
        title="Structures against time",
        x_label="Time (s)",
        y_label="Largest change (%)",
        series=_series(analysis, curves, CHANGE_PERCENT),
        note="For targets either way, and for organs the largest rise.",
    )
    blocks: list[Block] = [plot, _table(analysis, settings)]
    return Section(title=TITLE, blocks=blocks)


def _with_start(analysis: SameDoseAnalysis) -> list[Trial]:
    start = analysis.plan.start_plan
    assert start
    unchanged = Trial(
        time_s=start.time_s,
        mu=start.mu,
        gamma_pass_percent=100,
        target_change_percent=0,
        organ_change_percent=0,
        is_same=True,
        sharper_pass_percent=100,
        is_same_if_sharper=True,
    )
    return [*analysis.same_dose.tried, unchanged]


def _series(analysis: SameDoseAnalysis, curves: dict[str, str], limit: float) -> list[Series]:
    """`curves` has a field of the trials for each label."""
    same = analysis.same_dose
    trials = _with_start(analysis)
    times_s = [trial.time_s for trial in trials]
    series = []
    for colour, (label, field) in enumerate(curves.items()):
        values = [getattr(trial, field) for trial in trials]
        if None not in values:
            series.append(Series(label=label, x=times_s, y=values, colour=2 * colour))
            series.append(Series(x=times_s, y=values, style="points", colour=2 * colour))
    series.append(Series(label="Limit", x=[times_s[0], times_s[-1]], y=[limit] * 2, style="dashed", colour=1))
    if same.compared and same.outcome == "faster":
        values = [getattr(same.compared, field) for field in curves.values()]
        value = next((value for value in values if value is not None), None)
        series.append(Series(label="New plan", x=[same.compared.time_s], y=[value], style="highlight"))
    return series


def _table(analysis: SameDoseAnalysis, settings: dict) -> Table:
    same = analysis.same_dose
    columns = [
        Column(label="Plan"),
        Column(label="Time", unit="s"),
        Column(label="Beam", unit="MU", digits=0),
        Column(label=gamma_name(settings), unit="%"),
        Column(label="Targets", unit="%"),
        Column(label="Organs", unit="%"),
        Column(label="Same dose"),
        Column(label="Gamma, if sharper", unit="%"),
        Column(label="Same, if sharper"),
    ]
    trials = _with_start(analysis)
    labels = ["New" if same.outcome == "faster" and trial == same.compared else "Tried" for trial in same.tried]
    rows: list[list] = [
        [
            label,
            trial.time_s,
            trial.mu,
            trial.gamma_pass_percent,
            trial.target_change_percent,
            trial.organ_change_percent,
            "yes" if trial.is_same else "no",
            trial.sharper_pass_percent,
            "yes" if trial.is_same_if_sharper else "no",
        ]
        for label, trial in zip([*labels, "Start"], trials, strict=True)
    ]
    note = (
        "“Sharper” is a beam whose penumbra is two thirds as wide. "
        "Plans on the way had fewer steps, so more might be won at their times."
    )
    failing = [row for row, trial in enumerate(trials) if not trial.is_same]
    return Table(title="The plans that were made", columns=columns, rows=rows, note=note, failing=failing)
