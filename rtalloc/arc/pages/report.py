"""The first screen of an arc's report, and the order of the rest."""

from collections.abc import Iterator

from rtalloc.arc.pages import goals, segments
from rtalloc.arc.pages.dose import DOSE_TITLE, dose_section, hot_spot_text
from rtalloc.arc.pages.machine import DELIVERY_TITLE, LIMIT_NAMES, delivery_section, gantry_step_deg_s
from rtalloc.arc.records import ArcAnalysis, ArcEvidence, Delivery, DoseEvidence, FinalPlan
from rtalloc.core.records.saved import Saved
from rtalloc.notices import Severity
from rtalloc.report.blocks import Block, Concern, Fact, Facts, Findings, Section, Text
from rtalloc.report.text import counted, listed

_MATCHING_TITLE = "Matching stage"
_NOTABLE_UNCOUNTED = 0.02
_NOTABLE_OFF_PERCENT = 10
_NOTABLE_STEP_DEG_S = 1.0
_NOTABLE_HOT = 1.1  # of the highest prescription
_NARROW = 0.005  # of a goal's limit: less than another dose calculation would move it


def pages(saved: Saved) -> Findings:
    arc, analysis = ArcEvidence(**saved.findings.evidence), ArcAnalysis(**saved.result.analysis)
    plan, settings = analysis.plan, saved.case.settings
    is_refined, is_linked = bool(plan and plan.refined is not None), settings["boundaries"] == "linked"
    times = segments.time_table(saved, arc)
    blocks: list[Block] = [segments.time_by_angle(saved, arc)]
    blocks += [] if is_linked else [segments.quality_by_time(saved, arc, analysis.quality_by_time)]
    findings = Findings(
        headline="Some segments have no leaf paths yet. Run again to finish.",
        proof_scope=(
            f"This covers how time is shared among segments, for this leaf matcher{' and these borders' * is_linked}, "
            f"and says nothing of dose{' or of the refined plan' * is_refined}."
        ),
        stage="" if settings["maps"] else _MATCHING_TITLE,
        superseded=is_refined,
        allocation=times,
        assumptions=list(_assumptions(arc, settings, is_refined)),
    )
    if not is_refined:
        findings.pages = [segments.segment_page(saved, arc, *each) for each in enumerate(saved.result.allocation)]
    if delivery := analysis.delivery:
        matched = _matched(saved, arc, delivery)
        if plan and (plan.goals or is_refined):
            findings.headline, findings.decision = _headline(plan, arc), [_plan_facts(plan, arc, settings)]
            findings.allocation = goals.goal_table(plan) if plan.goals else goals.plans_compared(plan)
            beside = [*goals.goals_against_time(plan), goals.plans_compared(plan)]
            findings.sections += [Section(title=goals.COMPARISON_TITLE, blocks=beside)] if plan.goals else []
            replaced = "This is the first stage only. The refined plan has other leaf paths, MU and times."
            blocks = [*[Text(text=replaced)] * is_refined, *matched, *blocks, times]
        else:
            findings.headline, findings.decision = _matched_headline(saved, arc, delivery, plan), matched
        findings.concerns = [*_goal_concerns(plan), *_concerns(saved, arc, analysis)]
        findings.concerns += _delivery_concerns(arc) if arc.arcs else []
    if analysis.dose and arc.dose:
        findings.sections.append(dose_section(analysis.dose, arc.dose, settings))
        figures = {name: analysis.dose.structures[name] for name in arc.dose.targets}
        coverage = (
            f"95% of {name} gets at least {each['delivered'].d95_gy:.1f} Gy, against {each['ideal'].d95_gy:.1f} Gy "
            "from the ideal maps."
            for name, each in figures.items()
        )
        findings.decision += [] if plan and plan.goals else [Text(text=f"As delivered: {' '.join(coverage)}")]
    findings.sections += [delivery_section(arc, settings)] if arc.arcs else []
    findings.sections.append(Section(title=_MATCHING_TITLE, blocks=blocks))
    return findings


def _headline(plan: FinalPlan, arc: ArcEvidence) -> str:
    cost, count = f"in {plan.time_s:.1f} s with {plan.mu:.0f} MU", len(plan.goals)
    if not count:
        text = f"A plan refined on dose, {cost}. The case sets no goals."
    elif plan.missed:
        names = listed([goals.goal_name(goal) for goal in plan.missed], 3)
        text = f"{len(plan.missed)} of {counted(count, 'goal')} missed, {cost}: {names}."
    else:
        subject = {1: "The goal is", 2: "Both goals"}.get(count, f"All {count} goals")
        text = f"{subject} met, {cost}."
    if plan.refined is not None and plan.refined < 1:
        return f"{text} The refinement was stopped early."
    if not plan.plans_by_time:
        return text
    if plan.missed:
        return f"{text} No plan that was tried, up to {plan.plans_by_time[-1].time_s:.1f} s, meets them all."
    if plan.time_s < arc.least_s + 0.05:
        return f"{text} The machine cannot give these arcs in less."
    shorter = [each for each in plan.plans_by_time if each.time_s < plan.time_s]
    return text + "".join(f" The plan made in {each.time_s:.1f} s misses {len(each.missed)}." for each in shorter[-1:])


def _plan_facts(plan: FinalPlan, arc: ArcEvidence, settings: dict) -> Facts:
    facts = [Fact(label="Beam-on time", value=plan.time_s, unit="s")]
    facts += [Fact(label="A fraction", value=plan.mu, unit="MU"), Fact(label="Fractions", value=settings["fractions"])]
    facts += [Fact(label="Machine", value=arc.machine_name or settings["machine"]["preset"] or "generic")]
    if arc.dose and arc.dose.hot_spot:
        facts += [Fact(label="Highest dose", value=arc.dose.hot_spot.dose_gy, unit="Gy")]
    return Facts(facts=facts)


def _matched_headline(saved: Saved, arc: ArcEvidence, delivery: Delivery, plan: FinalPlan | None) -> str:
    time_s, mu = (plan.time_s, plan.mu) if plan else (delivery.planned_time_s, delivery.total_mu)
    text = f"The arc gives {mu:.0f} MU in {time_s:.1f} s of the {saved.case.settings['total_time_s']:g} s allowed"
    if delivery.beam_off_s:
        text += (
            f", and takes {delivery.beam_off_s:.1f} s more with the beam off, while the leaves move between segments"
        )
    off = _percent_off(arc, delivery)
    return text + ("." if off is None else f". Its fluence is {off:.1f}% off the maps (root mean square).")


def _percent_off(arc: ArcEvidence, delivery: Delivery) -> float | None:
    """Of the plan that is written, which the machine's limits may have moved far from the matched paths."""
    return segments.percent_off(arc.written_fine_ssdif or delivery.fine_ssdif, arc.fluence_mu)


def _matched(saved: Saved, arc: ArcEvidence, delivery: Delivery) -> list[Block]:
    facts = [
        Fact(label="Planned time", value=delivery.planned_time_s, unit="s"),
        *([Fact(label="Extra beam-off time", value=delivery.beam_off_s, unit="s")] if delivery.beam_off_s else []),
        Fact(label="Machine time", value=delivery.machine_time_s, unit="s"),
        Fact(label="Beam", value=delivery.total_mu, unit="MU"),
        Fact(label="Fluence error", value=delivery.ssdif, unit="MU²"),
        Fact(label="On a fine grid", value=delivery.fine_ssdif, unit="MU²"),
    ]
    note = "A machine goes as fast as its dose rate, gantry and leaves allow, which gives the machine time."
    note += f" {segments.worst_segments(saved, arc)}" if arc.dose and delivery.total_mu else ""  # else a concern
    return [Facts(facts=facts), Text(text=note, style="note")]


def _goal_concerns(plan: FinalPlan | None) -> Iterator[Concern]:
    if plan is None:
        return
    for goal, ideal in zip(plan.goals, plan.ideal_goals, strict=True):
        if not goal.met:
            text = f"Goal missed: {goals.goal_outcome(goal)}. The ideal maps "
            text += f"{'meet it' if ideal.met else 'miss it too'}, with {goals.goal_value(ideal)}."
            yield Concern(text=text, severity="high", link=goals.COMPARISON_TITLE, topic=goals.MISSED_TOPIC)
    if plan.missed and not plan.plans_by_time:
        advice = 'Set total_time_s = "shortest" to look for a time that meets every goal.'
        yield Concern(
            text="The arc is not refined on dose: set refine = true." if plan.refined is None else advice,
            link=goals.COMPARISON_TITLE,
        )
    if narrow := [goals.goal_name(each) for each in plan.goals if 0 <= goals.margin(each) < _NARROW]:
        text = f"Met by under {_NARROW:.1%} of the limit, which a recalculation may undo: {listed(narrow)}."
        yield Concern(text=text, link=DOSE_TITLE)


def _concerns(saved: Saved, arc: ArcEvidence, analysis: ArcAnalysis) -> Iterator[Concern]:
    if arc.dose and (spot := arc.dose.hot_spot) and spot.dose_gy > _NOTABLE_HOT * spot.prescription_gy:
        yield Concern(text=hot_spot_text(spot), severity="medium" if spot.in_target else "high", link=DOSE_TITLE)
    if analysis.dose and arc.dose:
        uncounted: list[tuple[float, Severity, str]] = [
            (analysis.dose.uncounted_fluence, "high", "of the fluence lies"),
            (arc.dose.uncounted_leakage, "medium", "of the fluence leaks through the leaves"),  # thinly spread
            (arc.dose.start_uncounted, "medium", "of the start plan's fluence lies"),
        ]
        for share, severity, what in (each for each in uncounted if each[0] >= 0.0005):
            text = f"{'Up to ' * (len(arc.arcs) > 1)}{share:.1%} {what} outside the known beamlets."
            rank = severity if share > _NOTABLE_UNCOUNTED else "low"
            yield Concern(text=f"{text} Its dose is not counted.", severity=rank, link=DOSE_TITLE)
    elif analysis.delivery and (off := _percent_off(arc, analysis.delivery)):
        matched = segments.percent_off(analysis.delivery.fine_ssdif, arc.fluence_mu)
        text = f"No dose was calculated, and the fluence is {off:.1f}% off the maps. "
        if f"{matched:.1f}" != f"{off:.1f}":
            text += f"The matched paths were {matched:.1f}% off before they were moved into the machine's limits. "
            text += "Among them, "
        text += segments.worst_segments(saved, arc)
        yield Concern(text=text, severity="high" if off > _NOTABLE_OFF_PERCENT else "low", link=_MATCHING_TITLE)
    if analysis.delivery and analysis.delivery.total_mu and not arc.arcs:
        text = "No plan was written for a machine: that needs linked boundaries and a gantry speed."
        yield Concern(text=text, link=_MATCHING_TITLE)


def _delivery_concerns(arc: ArcEvidence) -> Iterator[Concern]:
    if arc.customary:
        names = listed([LIMIT_NAMES[key] for key in arc.customary])
        text = f"The preset's {names} are customary values, from no vendor manual. Check them against your machine."
        yield Concern(text=text, link=DELIVERY_TITLE)
    if idle := sum(each.mu.count(0) for each in arc.arcs):
        text = f"The plan has {counted(idle, 'interval')} of 0 MU, which some machines refuse. Set a machine preset."
        yield Concern(text=text, link=DELIVERY_TITLE)
    if (step_deg_s := gantry_step_deg_s(arc.arcs)) > _NOTABLE_STEP_DEG_S:
        text = f"The gantry's speed changes by up to {step_deg_s:.1f}°/s at once. A real gantry will take longer."
        yield Concern(text=text, severity="low", link=DELIVERY_TITLE)
    if arc.machine_name is None:
        text = (
            "The plan names a generic machine. For a planning system to accept it, give one of its plans as template."
        )
        yield Concern(text=text, severity="low", link=DELIVERY_TITLE)
    if len(arc.arcs) > 1:
        yield Concern(text="The time does not count the pause between arcs.", severity="low", link=DELIVERY_TITLE)


def _assumptions(arc: ArcEvidence, settings: dict, is_refined: bool) -> Iterator[str]:
    machine = arc.machine
    yield (
        "Leaves move evenly and the dose rate is constant between control points. "
        "Both change at once, with no limit on acceleration."
    )
    passed = f"pass {machine.transmission:.1%} of the beam, which the dose counts and matching does not,"
    yield (
        f"Leaves {passed if machine.transmission and arc.dose else 'block all fluence'} and have sharp tips, with no "
        f"tongue-and-groove effect or rule against interdigitation. A closed pair stands {machine.min_gap_mm:g} mm "
        "apart, and its leak is counted."
    )
    yield (
        f"The fluence error is measured on cells of {arc.bixel_mm / settings['sub_bixels']:.3g} mm along the leaves, "
        "and summed over each segment as if its gantry angle were fixed."
    )
    yield (
        "Leaf matching is a search, not a proof: a better match may exist. "
        "Where more time gave a worse match, the shorter plan is used and padded at zero dose rate."
    )
    if settings["boundaries"] == "linked":
        yield "The leaves' positions between segments were fixed first, from the maps, the machine and the total time."
    else:
        yield "Each segment is played forwards or backwards, whichever gives the least beam-off time."
    if is_refined:
        start = "the start plan" if settings["start_plan"] else "the matched arc"
        yield f"Refinement is a local search from {start}: a better or shorter plan may exist."
    if arc.credit:
        yield f"The maps: {arc.credit}"
    if arc.dose:
        yield from _dose_assumptions(arc.dose, settings)


def _dose_assumptions(dose: DoseEvidence, settings: dict) -> Iterator[str]:
    centre = ", ".join(f"{mm:z.1f}" for mm in dose.isocentre_mm)
    place = "where the CORT grid file puts it" if settings["cort"] else f"at ({centre}) mm"
    position = "head-first supine" if dose.position == "HFS" else dose.position
    yield f"The patient lies {position}, with the isocentre {place}."
    if dose.source == "matrices":
        yield f"Dose comes from the {dose.beams} given dose matrices, each for the gantry angles nearest to it."
    else:
        yield "Dose comes from the built-in pencil beam, a plain model that treats the whole body as water."
    yield "Fluence is averaged over each beamlet, so the dose does not see a leaf's exact place within one."
    yield (
        f"The maps are for one of {settings['fractions']} fractions. They were optimised on at most "
        f"{settings['sample_voxels']:,} voxels of each structure, as if each were spread evenly over its segment."
    )
