"""The report of a case that keeps its start plan's dose: whether it can be given faster, and at what change."""

from collections.abc import Iterator

from rtalloc.arc.pages import changes, trade_off
from rtalloc.arc.pages.assumptions import model_assumptions
from rtalloc.arc.pages.calibration import with_calibration
from rtalloc.arc.pages.concerns import customary_concerns
from rtalloc.arc.pages.goals import goal_table
from rtalloc.arc.pages.machine import motion_blocks, timing_rule
from rtalloc.arc.same_dose_records import CHANGE_PERCENT, CUT_PERCENT, SameDose, SameDoseAnalysis, SameDoseEvidence
from rtalloc.arc.wording import DELIVERY_TITLE, DOSE_TITLE, MISSED_TOPIC, goal_name, goal_outcome, goal_value
from rtalloc.core.pages.dose_spots import DIFFERENCE_TITLE, difference_section, hot_spot_section
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Concern, Fact, Facts, Findings, Section, Text
from rtalloc.report.text import counted, listed

_GOALS_TITLE = "Goals"
_NOTABLE_RISE = 0.1  # of the start plan's highest dose, in one voxel
_HOLDERS = {
    "dose rate": "the dose rate",
    "gantry": "the gantry's speed",
    "leaves": "the leaves' speed",
    "acceleration": "the gantry's acceleration",
}
_REMEDIES = {
    "dose rate": "Such a plan gets faster only by wasting fewer MU behind the leaves, or at a higher dose rate.",
    "gantry": "Such a plan gets faster only with fewer or shorter arcs.",
    "leaves": "Such a plan gets faster only with less travel of the leaves.",
    "acceleration": "Such a plan gets faster only with a more even speed.",
}


def pages(saved: Saved) -> Findings:
    evidence = SameDoseEvidence(**saved.findings.evidence)
    analysis = SameDoseAnalysis(**saved.result.analysis)
    same = analysis.same_dose
    settings = saved.case.settings
    decision: list[Block] = [_facts(analysis, evidence, settings), Text(text=_held_text(same))]
    sections = [Section(title=DOSE_TITLE, blocks=changes.dose_blocks(same, evidence))]
    if same.tried:
        decision.append(trade_off.gamma_plot(analysis, settings))
        sections.insert(0, trade_off.section(analysis, settings))
    if analysis.plan.goals:
        sections.append(Section(title=_GOALS_TITLE, blocks=[goal_table(analysis.plan)]))
    if evidence.hot_planes and evidence.difference_planes:
        sections.append(difference_section(evidence.difference_planes, "the start plan"))
        sections.append(hot_spot_section(evidence.hot_planes))
    return Findings(
        headline=_headline(analysis, settings),
        falls_short=same.outcome not in ("faster", "fits") or bool(analysis.plan.missed),
        superseded=True,
        concerns=list(_concerns(saved, analysis, evidence)),
        allocation=changes.change_table(same),
        decision=with_calibration(decision, evidence.model),
        sections=[*sections, _delivery_section(same, evidence)],
        assumptions=list(_assumptions(same, evidence, settings)),
    )


def _headline(analysis: SameDoseAnalysis, settings: dict) -> str:
    plan = analysis.plan
    same = analysis.same_dose
    start = plan.start_plan
    assert start
    if same.outcome == "faster":
        missed = f" {counted(len(plan.missed), 'goal')} missed." if plan.missed else ""
        return (
            f"The same dose in {plan.time_s:.1f} s, {1 - plan.time_s / start.time_s:.0%} less than the start plan's "
            f"{start.time_s:.1f} s, with {plan.mu:.0f} MU for its {start.mu:.0f}.{missed}"
        )
    return f"{_why_no_plan(same, start.time_s, settings)} No new plan is written."


def _why_no_plan(same: SameDose, start_s: float, settings: dict) -> str:
    total_s = settings["total_time_s"]
    if same.outcome == "fits":
        advice = 'Set total_time_s = "shortest" to look for less.'
        return f"The start plan takes {start_s:.1f} s, which is within the {total_s:g} s allowed. {advice}"
    if same.outcome == "stopped":
        return "The run was stopped before it found a faster plan with the same dose. Run it again to go on."
    gantry = f"the gantry needs {same.least_s:.1f} s for these arcs"
    if same.outcome == "gantry":
        return f"The start plan cannot be made faster: it takes {start_s:.1f} s, and {gantry}."
    if total_s == "shortest":
        return f"The start plan's {start_s:.1f} s cannot be made faster at the same dose, by any plan that was tried."
    reason = gantry if total_s < same.least_s else "the dose changes too much"
    text = f"The start plan's {start_s:.1f} s cannot be brought to {total_s:g} s at the same dose: {reason}."
    kept_s = [trial.time_s for trial in same.tried if trial.is_same]
    if kept_s:
        text += f' A plan of {min(kept_s):.1f} s kept it, and total_time_s = "shortest" looks for the least.'
    return text


def _facts(analysis: SameDoseAnalysis, evidence: SameDoseEvidence, settings: dict) -> Facts:
    start = analysis.plan.start_plan
    assert start
    facts = [
        Fact(label="Start plan's time", value=start.time_s, unit="s"),
        Fact(label="Start plan's beam", value=start.mu, unit="MU", digits=0),
    ]
    compared = analysis.same_dose.compared
    if compared:
        whose = changes.compared_name(analysis.same_dose)
        facts += [
            Fact(label=f"{whose}'s time", value=compared.time_s, unit="s"),
            Fact(label=f"{whose}'s beam", value=compared.mu, unit="MU", digits=0),
            Fact(label=f"{trade_off.gamma_name(settings)} passes", value=compared.gamma_pass_percent, unit="%"),
        ]
    return Facts(facts=[*facts, Fact(label="Machine", value=evidence.machine_name or "unnamed")])


def _held_text(same: SameDose) -> str:
    text = f"The start plan's time is held by {_holders(same.start_held_s)}."
    held_s = same.start_held_s
    if same.outcome == "faster":
        held_s = same.held_s
        text += f" The new plan's is held by {_holders(held_s)}."
    text += f" {_REMEDIES[max(held_s, key=held_s.__getitem__)]}"
    return f"{text} The gantry alone needs {same.least_s:.1f} s."


def _holders(held_s: dict[str, float]) -> str:
    shares = {limit: seconds / sum(held_s.values()) for limit, seconds in held_s.items()}
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    return listed([f"{_HOLDERS[limit]} ({shares[limit]:.0%} of it)" for limit in ranked if shares[limit] >= 0.01])


def _concerns(saved: Saved, analysis: SameDoseAnalysis, evidence: SameDoseEvidence) -> Iterator[Concern]:
    plan = analysis.plan
    assert plan.start_plan
    for goal, start in zip(plan.goals, plan.start_plan.goals, strict=True):
        if not goal.met:
            before = f"The start plan {'meets it' if start.met else 'misses it too'}, with {goal_value(start)}."
            text = f"Goal missed: {goal_outcome(goal)}. {before}"
            yield Concern(text=text, severity="harm", link=_GOALS_TITLE, rows=[goal_name(goal)], topic=MISSED_TOPIC)
    if analysis.same_dose.outcome == "faster":
        if saved.result.status == "stopped":
            text = "The run was stopped early, so a better or shorter plan may exist. Run it again to go on."
            yield Concern(text=text, link=trade_off.TITLE)
        yield from _of_new_plan(analysis.same_dose, evidence, saved.case.settings)
    yield from customary_concerns(evidence.customary)
    if len(evidence.arcs) > 1:
        yield Concern(text="The times do not count the pause between arcs.", severity="low", link=DELIVERY_TITLE)


def _of_new_plan(same: SameDose, evidence: SameDoseEvidence, settings: dict) -> Iterator[Concern]:
    assert same.compared
    if not same.compared.is_same_if_sharper:
        text = (
            f"With a sharper penumbra the dose is no longer the same: {trade_off.gamma_name(settings).lower()} "
            f"passes {same.compared.sharper_pass_percent:.1f}%, or a structure changes by over {CHANGE_PERCENT:g}%. "
            "A recalculation may show that. Allow more time."
        )
        yield Concern(text=text, severity="high", link=trade_off.TITLE)
    hotter = changes.hotter_organs(same)
    if hotter:
        rises = [f"{name} by {rise_gy:.1f} Gy" for name, rise_gy in hotter.items()]
        text = f"An organ's highest dose is no criterion, and rises in {listed(rises)}. Check each against its limit."
        yield Concern(text=text, link=DOSE_TITLE, rows=list(hotter))
    spot = evidence.difference_planes
    if spot and spot.other_gy is not None and abs(spot.dose_gy - spot.other_gy) > _NOTABLE_RISE * same.highest_gy:
        text = f"One voxel's dose changes from {spot.other_gy:.1f} to {spot.dose_gy:.1f} Gy."
        yield Concern(text=text, link=DIFFERENCE_TITLE)


def _delivery_section(same: SameDose, evidence: SameDoseEvidence) -> Section:
    whose = "plan.dcm holds the new plan, unapproved," if same.outcome == "faster" else "This is the start plan,"
    limits = f", with limits based on {evidence.preset}" if evidence.preset else ""
    text = f"{whose} on the machine “{evidence.machine_name or 'unnamed'}”{limits}. {timing_rule(evidence.machine)}"
    return Section(title=DELIVERY_TITLE, blocks=[Text(text=text), *motion_blocks(evidence.arcs, evidence.machine)])


def _assumptions(same: SameDose, evidence: SameDoseEvidence, settings: dict) -> Iterator[str]:
    keys = settings["same_dose"]
    yield (
        f"The dose counts as the same where gamma passes {keys['pass_percent']:g}% of the voxels above "
        f"{CUT_PERCENT:g}% of the start plan's highest dose, at {keys['percent']:g}% of that dose and {keys['mm']:g} "
        f"mm; each target's D95% and D2% stay within {CHANGE_PERCENT:g}%; and no organ's mean or D2% rises by more "
        f"than {CHANGE_PERCENT:g}% of {same.target_gy:.1f} Gy."
    )
    yield (
        f"Doses are for {counted(evidence.fractions, 'fraction')}, and times and MU for one. "
        "Both plans go through one dose model, so most of its errors cancel."
    )
    yield f"Both are timed on the limits under {DELIVERY_TITLE}, which replace the defaults among the settings."
    yield "The search is local, from the start plan's own leaves and arcs: a shorter plan may exist."
    yield (
        f"Leaves pass {evidence.machine.transmission:.1%} of the beam and have sharp tips, with no tongue-and-groove "
        "effect or rule against interdigitation. The patient lies still: a quicker plan meets breathing otherwise."
    )
    centre = ", ".join(f"{mm:z.1f}" for mm in evidence.isocentre_mm)
    yield (
        f"The patient lies {evidence.position}, with the isocentre at ({centre}) mm. "
        f"A structure counts by its part inside '{evidence.body}'."
    )
    yield from model_assumptions(evidence.model)
