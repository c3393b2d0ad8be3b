"""Goals, met or missed: for the plan, for the plans beside it, and against time."""

import math

import numpy as np

from rtalloc.arc.records import FinalPlan, GoalCurve, GoalResult, PlanScore
from rtalloc.arc.wording import goal_limit, goal_name, goal_outcome, goal_value
from rtalloc.report.blocks import Block, Column, Plot, Section, Series, Table, Text

COMPARISON_TITLE = "Goals and time"
ROOM_TITLE = "Room to each limit"
_DRAWN_DOSE = 0.15  # of a missed goal's dose, to each side
_DRAWN_ROOM = 0.1  # of a limit: a goal that is met with ease would flatten the others


def margin(goal: GoalResult) -> float:
    """Return the room to the limit, as a share of it. It is negative where the goal is missed."""
    room = goal.value - goal.limit if goal.at_least else goal.limit - goal.value
    return room / (goal.limit or 1)


def goal_table(plan: FinalPlan) -> Table:
    beside = {"Ideal maps": plan.ideal_goals} if plan.ideal_goals else {}
    if plan.start_plan:
        beside["Start plan"] = plan.start_plan.goals
    rows: list[list] = [
        [goal_name(goal), goal_limit(goal), goal_value(goal), "met" if goal.met else "MISSED"]
        + [_marked(goals[index]) for goals in beside.values()]
        for index, goal in enumerate(plan.goals)
    ]
    columns = [Column(label=label) for label in ("Goal", "Limit", "This plan", "Outcome", *beside)]
    note = "For the whole course, on every voxel."
    if plan.ideal_goals:
        note += " The ideal maps are fluence with no machine's limits."
    return Table(title="Goals", columns=columns, rows=rows, note=note, failing=_missed_rows(plan))


def room_table(plan: FinalPlan) -> Table:
    rows: list[list] = [
        [goal_name(goal), goal_limit(goal), goal_value(goal), 100 * margin(goal)] for goal in plan.goals
    ]
    columns = [
        *(Column(label=label) for label in ("Goal", "Limit", "This plan")),
        Column(label="Room", unit="%", digits=2),
    ]
    note = "The room is a share of the limit, and negative where the goal is missed."
    return Table(title=ROOM_TITLE, columns=columns, rows=rows, note=note, failing=_missed_rows(plan))


def missed_title(goal: GoalResult) -> str:
    return f"{goal_name(goal)} too {'low' if goal.at_least else 'high'}"


def missed_section(goal: GoalResult, curve: GoalCurve) -> Section:
    """Draw the histogram of the goal's own voxels, close around its limit."""
    limit_gy, limit_percent = curve.limit
    reached_gy, reached_percent = curve.reached
    half_width_gy = max(3 * abs(limit_gy - reached_gy), _DRAWN_DOSE * limit_gy, 1)
    histogram = curve.histogram
    dose_gy = np.linspace(max(limit_gy - half_width_gy, 0), limit_gy + half_width_gy, 100)
    volume_percent = np.interp(dose_gy, histogram.dose_gy, histogram.volume_percent)
    series = [Series(label="This plan", x=dose_gy.round(3), y=volume_percent.round(2))]
    limit_label = f"Goal: {goal_limit(goal)}"
    reached_label = f"Reached: {goal_value(goal)}"
    if limit_percent is None:
        series.append(Series(label=limit_label, x=[limit_gy] * 2, y=[0, 100], style="dashed", colour=1))
        series.append(Series(label=reached_label, x=[reached_gy] * 2, y=[0, 100], style="dashed"))
    else:
        series.append(Series(x=[limit_gy, reached_gy], y=[limit_percent, reached_percent], colour=1))
        series.append(Series(label=limit_label, x=[limit_gy], y=[limit_percent], style="highlight", colour=1))
        series.append(Series(label=reached_label, x=[reached_gy], y=[reached_percent], style="points"))
    plot = Plot(title=f"{goal_name(goal)} and its goal", x_label="Dose (Gy)", y_label="Volume (%)", series=series)
    return Section(title=missed_title(goal), blocks=[Text(text=f"{goal_outcome(goal)}.", style="warning"), plot])


def _missed_rows(plan: FinalPlan) -> list[int]:
    return [index for index, goal in enumerate(plan.goals) if not goal.met]


def plans_compared(plan: FinalPlan) -> Table:
    assert plan.ideal_objective is not None
    ideal = PlanScore(time_s=math.nan, mu=math.nan, dose_objective=plan.ideal_objective, goals=plan.ideal_goals)
    plans = {"This plan": plan, "Start plan": plan.start_plan, "As matched": plan.matched, "Ideal maps": ideal}
    columns = [
        Column(label="Plan"),
        Column(label="Time", unit="s"),
        Column(label="Beam", unit="MU"),
        Column(label="Dose objective"),
        Column(label="Times the ideal", digits=2),
    ]
    if plan.goals:
        columns.append(Column(label="Goals met"))
    rows = []
    for label, score in plans.items():
        if score:
            row: list = [label, score.time_s, score.mu, score.dose_objective, _ratio(score, ideal)]
            rows.append([*row, _tally(score)] if plan.goals else row)
    note = (
        "The dose objective is the weighted sum of the case's objectives, without smoothness: lower is better. "
        "Every plan is timed on this case's machine."
    )
    return Table(title="This plan beside the others", columns=columns, rows=rows, note=note)


def goals_against_time(plan: FinalPlan) -> list[Block]:
    return [_table_by_time(plan), _plot_by_time(plan)] if plan.plans_by_time else []


def _table_by_time(plan: FinalPlan) -> Table:
    made = plan.plans_by_time
    columns = [Column(label="Goal"), Column(label="Limit")]
    for score in made:
        label = f"{score.time_s:.1f} s"
        columns.append(Column(label=f"{label}, this plan" if score.time_s == plan.time_s else label))
    rows: list[list] = [
        [goal_name(goal), goal_limit(goal), *(_marked(score.goals[index]) for score in made)]
        for index, goal in enumerate(plan.goals)
    ]
    rows.append(["Goals met", "", *(_tally(score) for score in made)])
    rows.append(["Beam", "", *(f"{score.mu:.0f} MU" for score in made)])
    note = (
        "Each column is a plan that was made, judged on every voxel. "
        "A time that misses a goal here may meet it with another optimiser."
    )
    return Table(title="Goals by time", columns=columns, rows=rows, note=note)


def _plot_by_time(plan: FinalPlan) -> Plot:
    made = plan.plans_by_time
    times_s = [score.time_s for score in made]
    series = [Series(label="Limit", x=[min(times_s) - 1, max(times_s) + 1], y=[0, 0], style="dashed", colour=6)]
    for index, goal in enumerate(plan.goals):
        room_percent = [round(100 * min(margin(score.goals[index]), _DRAWN_ROOM), 3) for score in made]
        series.append(Series(x=times_s, y=room_percent, style="dotted", colour=index))
        series.append(Series(label=goal_name(goal), x=times_s, y=room_percent, style="points", colour=index))
    return Plot(
        title="Goals against time",
        x_label="Time (s)",
        y_label="Room to the limit (% of it)",
        series=series,
        large=True,
        note="A goal is met on or above the dashed line. Only the points are plans. "
        f"More room than {_DRAWN_ROOM:.0%} is drawn as {_DRAWN_ROOM:.0%}.",
    )


def _marked(goal: GoalResult) -> str:
    return goal_value(goal) if goal.met else f"{goal_value(goal)}, missed"


def _tally(plan: PlanScore) -> str:
    return f"{len(plan.goals) - len(plan.missed)} of {len(plan.goals)}"


def _ratio(plan: PlanScore, ideal: PlanScore) -> float | None:
    return plan.dose_objective / ideal.dose_objective if plan.dose_objective and ideal.dose_objective else None
