"""The first screen of an arc's report, and the order of the rest."""

from rtalloc.arc.pages import goals, matching
from rtalloc.arc.pages.assumptions import assumptions
from rtalloc.arc.pages.calibration import with_calibration
from rtalloc.arc.pages.concerns import concerns
from rtalloc.arc.pages.dose import coverage_text, dose_sections
from rtalloc.arc.pages.machine import delivery_section
from rtalloc.arc.pages.segment import segment_page
from rtalloc.arc.records import DRAFT_METHOD, ArcAnalysis, ArcEvidence, Delivery, FinalPlan
from rtalloc.arc.wording import goal_name
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Fact, Facts, Findings, Section, Text
from rtalloc.report.text import counted, listed

_REPLACED = "This is the first stage only. The refined plan has other leaf paths, MU and times."


def pages(saved: Saved) -> Findings:
    arc = ArcEvidence(**saved.findings.evidence)
    analysis = ArcAnalysis(**saved.result.analysis)
    settings = saved.case.settings
    plan = analysis.plan
    is_refined = plan is not None and plan.refined is not None
    findings = Findings(
        headline="Some segments have no leaf paths yet. Run again to finish.",
        proof_scope=_proof_scope(settings),
        stage="" if settings["maps"] else matching.MATCHING_TITLE,
        superseded=is_refined,
        allocation=matching.time_table(saved, arc),
        assumptions=list(assumptions(arc, settings, is_refined)),
    )
    matching_blocks: list[Block] = [matching.time_by_angle(saved, arc)]
    if settings["boundaries"] == "free":
        matching_blocks.append(matching.quality_by_time(saved, arc, analysis.quality_by_time))
    if not is_refined:
        findings.pages = [
            segment_page(saved, arc, index, segment)
            for index, segment in enumerate(matching.signed_segments(saved, arc))
        ]
    if analysis.delivery:
        findings.concerns = list(concerns(saved, arc, analysis, analysis.delivery))
        totals = matching.totals(saved, arc, analysis.delivery)
        if plan and is_refined:
            _lead_with_plan(findings, plan, arc, settings)
            matching_blocks = [Text(text=_REPLACED), *matching_blocks, matching.time_table(saved, arc)]
        elif plan and plan.goals:
            _lead_with_plan(findings, plan, arc, settings)
            matching_blocks = [*totals, *matching_blocks, matching.time_table(saved, arc)]
        else:
            findings.headline = _matched_headline(saved, arc, analysis.delivery, plan)
            findings.decision = totals
    if analysis.dose and arc.dose:
        findings.sections += dose_sections(analysis.dose, arc.dose, plan, settings)
        findings.decision = with_calibration(findings.decision, arc.dose.model)
        if not (plan and plan.goals):
            findings.decision.append(coverage_text(analysis.dose, arc.dose))
    if arc.arcs:
        findings.sections.append(delivery_section(arc, settings))
    if saved.result.method != DRAFT_METHOD:
        findings.sections.append(Section(title=matching.MATCHING_TITLE, blocks=matching_blocks))
    return findings


def _proof_scope(settings: dict) -> str:
    given = "this leaf matcher and these borders" if settings["boundaries"] == "linked" else "this leaf matcher"
    return f"This covers how time is shared among segments, for {given}, and says nothing of dose."


def _lead_with_plan(findings: Findings, plan: FinalPlan, arc: ArcEvidence, settings: dict) -> None:
    findings.headline = " ".join(filter(None, [_outcome(plan), _search_outcome(plan, arc.least_s)]))
    findings.falls_short = bool(plan.missed)
    findings.decision = [_plan_facts(plan, arc, settings)]
    if plan.goals:
        findings.allocation = goals.goal_table(plan)
        curves = zip(plan.goals, arc.dose.goal_curves if arc.dose else [], strict=False)  # older results have none
        findings.sections += [goals.missed_section(goal, curve) for goal, curve in curves if not goal.met]
        blocks = [*goals.goals_against_time(plan), goals.room_table(plan), goals.plans_compared(plan)]
        findings.sections.append(Section(title=goals.COMPARISON_TITLE, blocks=blocks))
    else:
        findings.allocation = goals.plans_compared(plan)


def _outcome(plan: FinalPlan) -> str:
    cost = f"in {plan.time_s:.1f} s with {plan.mu:.0f} MU"
    count = len(plan.goals)
    if not count:
        return f"A plan refined on dose, {cost}. The case sets no goals."
    if plan.missed:
        names = listed([goal_name(goal) for goal in plan.missed], 3)
        return f"{len(plan.missed)} of {counted(count, 'goal')} missed, {cost}: {names}."
    subject = {1: "The goal is", 2: "Both goals"}.get(count, f"All {count} goals")
    return f"{subject} met, {cost}."


def _search_outcome(plan: FinalPlan, least_s: float) -> str | None:
    """Say that the refinement was stopped, or what the search for the shortest plan found at other times."""
    if plan.was_stopped:
        return "The refinement was stopped early."
    if not plan.plans_by_time:
        return None
    if plan.missed:
        return f"No plan that was tried, up to {plan.plans_by_time[-1].time_s:.1f} s, meets them all."
    if plan.time_s < least_s + 0.05:
        return "The machine cannot give these arcs in less."
    shorter = [score for score in plan.plans_by_time if score.time_s < plan.time_s]
    if not shorter:
        return None
    return f"The plan made in {shorter[-1].time_s:.1f} s misses {len(shorter[-1].missed)}."


def _plan_facts(plan: FinalPlan, arc: ArcEvidence, settings: dict) -> Facts:
    facts = [
        Fact(label="Beam-on time", value=plan.time_s, unit="s"),
        Fact(label="A fraction", value=plan.mu, unit="MU"),
        Fact(label="Fractions", value=settings["fractions"]),
        Fact(label="Machine", value=arc.named_machine),
    ]
    if arc.dose and arc.dose.hot_spot:
        facts.append(Fact(label="Highest dose", value=arc.dose.hot_spot.dose_gy, unit="Gy"))
    return Facts(facts=facts)


def _matched_headline(saved: Saved, arc: ArcEvidence, delivery: Delivery, plan: FinalPlan | None) -> str:
    time_s = plan.time_s if plan else delivery.planned_time_s
    mu = plan.mu if plan else delivery.total_mu
    text = f"The arc gives {mu:.0f} MU in {time_s:.1f} s of the {saved.case.settings['total_time_s']:g} s allowed"
    if delivery.beam_off_s:
        text += f", and takes {delivery.beam_off_s:.1f} s more with the beam off"
        text += ", while the leaves move between segments"
    off_percent = matching.plan_percent_off(arc, delivery)
    if off_percent is None:
        return f"{text}."
    return f"{text}. Its fluence is {off_percent:.1f}% off the maps (root mean square)."
