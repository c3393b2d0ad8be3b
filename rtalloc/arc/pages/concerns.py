"""What a physicist should look at before signing an arc."""

from collections.abc import Iterator

from rtalloc.arc.pages.dose import hot_spot_text
from rtalloc.arc.pages.goals import COMPARISON_TITLE, ROOM_TITLE, margin, missed_title
from rtalloc.arc.pages.machine import gantry_step_deg_s
from rtalloc.arc.pages.matching import MATCHING_TITLE, percent_off, plan_percent_off, worst_segments
from rtalloc.arc.records import ArcAnalysis, ArcEvidence, Delivery, Dose, DoseEvidence, FinalPlan
from rtalloc.arc.wording import (
    DELIVERY_TITLE,
    DOSE_TITLE,
    LIMIT_NAMES,
    MISSED_TOPIC,
    goal_name,
    goal_outcome,
    goal_value,
)
from rtalloc.core.pages.dose_spots import HOT_SPOT_TITLE
from rtalloc.core.records.saved import Saved
from rtalloc.notices import Severity
from rtalloc.report.blocks import Concern
from rtalloc.report.text import counted, listed

_LEAST_UNCOUNTED = 0.0005  # of the fluence: less would be shown as 0.0%
_NOTABLE_UNCOUNTED = 0.02
_NOTABLE_OFF_PERCENT = 10
_NOTABLE_STEP_DEG_S = 1.0
_NOTABLE_HOT = 1.1  # of the highest prescription
_NARROW = 0.005  # of a goal's limit: less than another dose calculation would move it


def concerns(saved: Saved, arc: ArcEvidence, analysis: ArcAnalysis, delivery: Delivery) -> Iterator[Concern]:
    if analysis.plan:
        yield from _of_goals(analysis.plan)
    if analysis.dose and arc.dose:
        yield from _of_dose(analysis.dose, arc.dose, len(arc.arcs))
    else:
        yield from _of_fluence(saved, arc, delivery)
    if arc.arcs:
        yield from _of_delivery(arc)
    elif delivery.total_mu:
        text = "No plan was written for a machine: that needs linked boundaries and a gantry speed."
        yield Concern(text=text, link=MATCHING_TITLE)


def _of_goals(plan: FinalPlan) -> Iterator[Concern]:
    for goal, ideal in zip(plan.goals, plan.ideal_goals, strict=True):
        if not goal.met:
            outcome = "meet it" if ideal.met else "miss it too"
            text = f"Goal missed: {goal_outcome(goal)}. The ideal maps {outcome}, with {goal_value(ideal)}."
            yield Concern(text=text, severity="harm", link=missed_title(goal), topic=MISSED_TOPIC)
    if plan.missed and not plan.plans_by_time:
        if plan.refined is None:
            advice = "The arc is not refined on dose: set refine = true."
        else:
            advice = 'Set total_time_s = "shortest" to look for a time that meets every goal.'
        yield Concern(text=advice, link=COMPARISON_TITLE)
    narrow = [goal_name(goal) for goal in plan.goals if 0 <= margin(goal) < _NARROW]
    if narrow:
        text = f"Met by under {_NARROW:.1%} of the limit, which a recalculation may undo: {listed(narrow)}."
        yield Concern(text=text, link=COMPARISON_TITLE, table=ROOM_TITLE, rows=narrow)


def _of_dose(dose: Dose, evidence: DoseEvidence, arc_count: int) -> Iterator[Concern]:
    spot = evidence.hot_spot
    if spot and spot.dose_gy > _NOTABLE_HOT * spot.prescription_gy:
        link = HOT_SPOT_TITLE if evidence.hot_planes else DOSE_TITLE
        yield Concern(text=hot_spot_text(spot), severity="medium" if spot.in_target else "harm", link=link)
    uncounted: list[tuple[float, Severity, str]] = [
        (dose.uncounted_fluence, "high", "of the fluence lies"),
        (evidence.uncounted_leakage, "medium", "of the fluence leaks through the leaves"),  # thinly spread
        (evidence.start_uncounted, "medium", "of the start plan's fluence lies"),
    ]
    for share, severity, what in uncounted:
        if share >= _LEAST_UNCOUNTED:
            amount = f"Up to {share:.1%}" if arc_count > 1 else f"{share:.1%}"
            text = f"{amount} {what} outside the known beamlets. Its dose is not counted."
            yield Concern(text=text, severity=severity if share > _NOTABLE_UNCOUNTED else "low", link=DOSE_TITLE)


def _of_fluence(saved: Saved, arc: ArcEvidence, delivery: Delivery) -> Iterator[Concern]:
    off_percent = plan_percent_off(arc, delivery)
    if not off_percent:
        return
    text = f"No dose was calculated, and the fluence is {off_percent:.1f}% off the maps. "
    matched_percent = percent_off(delivery.fine_ssdif, arc.fluence_mu) or 0.0
    if round(matched_percent, 1) != round(off_percent, 1):
        text += f"The matched paths were {matched_percent:.1f}% off before they were moved into the machine's limits. "
    worst = worst_segments(saved, arc)
    severity: Severity = "high" if off_percent > _NOTABLE_OFF_PERCENT else "low"
    yield Concern(text=text + worst.text, severity=severity, link=worst.name)


def customary_concerns(keys: list[str]) -> Iterator[Concern]:
    if keys:
        names = listed([LIMIT_NAMES[key] for key in keys])
        text = f"The preset's {names} are customary values, from no vendor manual. Check them against your machine."
        yield Concern(text=text, link=DELIVERY_TITLE)


def _of_delivery(arc: ArcEvidence) -> Iterator[Concern]:
    yield from customary_concerns(arc.customary)
    idle = sum(motion.mu.count(0) for motion in arc.arcs)
    if idle:
        text = f"The plan has {counted(idle, 'interval')} of 0 MU, which some machines refuse. Set a machine preset."
        yield Concern(text=text, link=DELIVERY_TITLE)
    step_deg_s = gantry_step_deg_s(arc.arcs)
    if step_deg_s > _NOTABLE_STEP_DEG_S and not arc.machine.gantry_acceleration_deg_s2:
        text = f"The gantry's speed changes by up to {step_deg_s:.1f}°/s at once. A real gantry will take longer. "
        text += "Set a machine preset, or machine.gantry_acceleration_deg_s2."
        yield Concern(text=text, severity="low", link=DELIVERY_TITLE)
    if not arc.has_template:
        text = f"The plan names the machine “{arc.named_machine}”. "
        text += "For a planning system to accept it, give one of its plans as template."
        yield Concern(text=text, severity="low", link=DELIVERY_TITLE)
    if len(arc.arcs) > 1:
        yield Concern(text="The time does not count the pause between arcs.", severity="low", link=DELIVERY_TITLE)
