"""Goals, met or missed: for the plan, for the plans beside it, and against time."""

import math

from rtalloc.arc.records import FinalPlan, GoalResult, PlanScore
from rtalloc.report.blocks import Block, Column, Plot, Series, Table
from rtalloc.report.text import digits_apart

COMPARISON_TITLE = "Goals and time"
MISSED_TOPIC = "goals"
_DRAWN_ROOM = 0.1  # of a limit: a goal that is met with ease would flatten the others


def goal_name(goal: GoalResult) -> str:
    return f"{' − '.join([goal.structure, *goal.without])} {goal.metric}"


def goal_limit(goal: GoalResult) -> str:
    return f"{'at least' if goal.at_least else 'at most'} {goal.limit:g} {goal.unit}"


def goal_value(goal: GoalResult) -> str:
    """Give enough decimals to show which side of its limit the value is on."""
    least = max(1, len(f"{goal.limit:g}".partition(".")[2]))
    return f"{goal.value:.{digits_apart(goal.value, goal.limit, least)}f} {goal.unit}"


def goal_outcome(goal: GoalResult) -> str:
    return f"{goal_name(goal)} is {goal_value(goal)}, and should be {goal_limit(goal)}"


def margin(goal: GoalResult) -> float:
    """Return the room to the limit, as a share of it. It is negative where the goal is missed."""
    return (goal.value - goal.limit) * (1 if goal.at_least else -1) / (goal.limit or 1)


def goal_table(plan: FinalPlan) -> Table:
    beside = {"Ideal maps": plan.ideal_goals} | ({"Start plan": plan.start_plan.goals} if plan.start_plan else {})
    rows: list[list] = [
        [goal_name(goal), goal_limit(goal), goal_value(goal), "met" if goal.met else "MISSED"]
        + [_marked(goals[index]) for goals in beside.values()]
        for index, goal in enumerate(plan.goals)
    ]
    columns = [Column(label=label) for label in ("Goal", "Limit", "This plan", "Outcome", *beside)]
    note = "For the whole course, on every voxel. The ideal maps are fluence with no machine's limits."
    return Table(title="Goals", columns=columns, rows=rows, note=note)


def plans_compared(plan: FinalPlan) -> Table:
    assert plan.ideal_objective is not None
    ideal = PlanScore(time_s=math.nan, mu=math.nan, dose_objective=plan.ideal_objective, goals=plan.ideal_goals)
    plans = {"This plan": plan, "Start plan": plan.start_plan, "As matched": plan.matched, "Ideal maps": ideal}
    rows: list[list] = [
        [label, each.time_s, each.mu, each.dose_objective, _ratio(each, ideal), *([_tally(each)] if plan.goals else [])]
        for label, each in plans.items()
        if each
    ]
    columns = [Column(label="Plan"), Column(label="Time", unit="s"), Column(label="Beam", unit="MU")]
    columns += [Column(label="Dose objective"), Column(label="Times the ideal", digits=2)]
    note = (
        "The dose objective is the weighted sum of the case's objectives, without smoothness: lower is better. "
        "Every plan is timed on this case's machine."
    )
    columns += [Column(label="Goals met")] if plan.goals else []
    return Table(title="This plan beside the others", columns=columns, rows=rows, note=note)


def goals_against_time(plan: FinalPlan) -> list[Block]:
    made = plan.plans_by_time
    if not made:
        return []
    columns = [Column(label="Goal"), Column(label="Limit")]
    columns += [Column(label=f"{each.time_s:.1f} s{', this plan' * (each.time_s == plan.time_s)}") for each in made]
    rows: list[list] = [
        [goal_name(goal), goal_limit(goal), *(_marked(each.goals[index]) for each in made)]
        for index, goal in enumerate(plan.goals)
    ]
    rows += [["Goals met", "", *map(_tally, made)], ["Beam", "", *(f"{each.mu:.0f} MU" for each in made)]]
    note = "Each column is a plan that was made, judged on every voxel. "
    note += "A time that misses a goal here may meet it with another optimiser."
    seconds = [each.time_s for each in made]
    series = [Series(label="Limit", x=[min(seconds) - 1, max(seconds) + 1], y=[0, 0], style="dashed", colour=6)]
    for index, goal in enumerate(plan.goals):
        room = [round(100 * min(margin(each.goals[index]), _DRAWN_ROOM), 3) for each in made]
        series += [Series(x=seconds, y=room, style="dotted", colour=index)]
        series += [Series(label=goal_name(goal), x=seconds, y=room, style="points", colour=index)]
    plot = Plot(
        title="Goals against time",
        x_label="Time (s)",
        y_label="Room to the limit (% of it)",
        series=series,
        large=True,
        note="A goal is met on or above the dashed line. Only the points are plans. "
        f"More room than {_DRAWN_ROOM:.0%} is drawn as {_DRAWN_ROOM:.0%}.",
    )
    return [Table(title="Goals by time", columns=columns, rows=rows, note=note), plot]


def _marked(goal: GoalResult) -> str:
    return goal_value(goal) + ("" if goal.met else ", missed")


def _tally(plan: PlanScore) -> str:
    return f"{len(plan.goals) - len(plan.missed)} of {len(plan.goals)}"


def _ratio(plan: PlanScore, ideal: PlanScore) -> float | None:
    return plan.dose_objective / ideal.dose_objective if plan.dose_objective and ideal.dose_objective else None
