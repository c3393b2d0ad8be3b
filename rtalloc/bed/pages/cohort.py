"""What a report says of a cohort of BED patients: the schedules, what to judge before signing, and the assumptions."""

from collections.abc import Iterator, Sequence

from rtalloc.bed.pages.patient import dose_digits, patient_blocks
from rtalloc.bed.records import BED_CAP, HIGHEST_DOSE, SHOWN_METRICS, BedAnalysis, BedEvidence, BedPatient, Regret
from rtalloc.core.pages.dose_pictures import approval_concerns
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Cells, Concern, Findings, Section, Table, Text, table
from rtalloc.report.text import counted, digits_apart, listed

COVERAGE_TITLE, SCENARIOS_TITLE = "Coverage and plan scales", "Scenarios"
SLIGHT_GY = 0.5  # of tumour BED


def pages(saved: Saved) -> Findings:
    shares = saved.result.allocation
    patients = BedEvidence.model_validate(saved.findings.evidence).patients
    by_name, allocation = {patient.name: patient for patient in patients}, schedule_table(patients)
    blank = [None] * (len(allocation.columns) - 2)
    allocation.rows += [[share.name, share.amount, *blank] for share in shares if share.name not in by_name]
    unknown: list[Block] = [Text(text="The run stopped before this schedule was found.")]
    findings = Findings(
        headline=_headline(saved, patients),
        proof_scope="The proof is about sharing the slots by rescaling these plans within your limits, and not about "
        "whether the plans, the limits or the BED model are right.",
        concerns=[
            *concerns(patients),
            *approval_concerns(saved),
            *what_if_concerns(saved),
        ],
        allocation=allocation,
        sections=[coverage_section(patients)] if patients else [],
        pages=[
            Section(title=s.name, blocks=patient_blocks(by_name[s.name]) if s.name in by_name else unknown)
            for s in shares
        ],
        assumptions=list(assumptions(patients)),
    )
    findings.sections += scenario_sections(saved)
    return findings


def scenario_sections(saved: Saved) -> list[Section]:
    regrets = BedAnalysis.model_validate(saved.result.analysis).scenarios
    return [Section(title=SCENARIOS_TITLE, blocks=[_regret_table(saved, regrets)])] if regrets else []


def _headline(saved: Saved, patients: Sequence[BedPatient]) -> str:
    shares, budget = saved.result.allocation, saved.case.problem.budget
    used, served = sum(share.amount for share in shares), sum(share.amount > 0 for share in shares)
    text = f"Protons for {served} of {counted(len(shares), 'patient')}, on {used} of {counted(budget, 'slot')}."
    if len(patients) < len(shares):
        return f"{text} The run stopped before it had every schedule."
    if used and (photons := [patient.name for patient in patients if not patient.proton_fractions]):
        text += f" Photons alone for {listed(photons)}."
    return text


def schedule_table(patients: Sequence[BedPatient]) -> Table:
    cells: Cells = {"Patient": [each.name for each in patients]}
    for modality in ("proton", "photon"):
        doses_gy = [{p.modality: p.dose_gy for p in each.prescriptions}.get(modality) for each in patients]
        cells[f"{modality.capitalize()} fractions"] = [getattr(each, f"{modality}_fractions") for each in patients]
        cells[f"Dose per {modality} fraction (Gy)"] = doses_gy
    finer = dict.fromkeys([*cells, "Course dose (Gy)"], dose_digits(list(patients)))
    cells["Course dose (Gy)"] = [sum(plan.course_gy for plan in each.plans) for each in patients]
    metrics = {each.metric for each in patients}
    cells[f"Tumour BED{f', {min(metrics)}' if len(metrics) == 1 else ''} (Gy)"] = [each.bed_gy for each in patients]
    if metrics == {"Dmean"}:
        cells["Tumour BED, D95% (Gy)"] = [each.target_bed_gy["D95%"] for each in patients]
    cells["Held by"] = [", ".join([r for r in each.held_by if r != HIGHEST_DOSE] or each.held_by) for each in patients]
    note = "Doses are means over the target, and RBE-weighted for protons. Held by: what keeps the doses from rising."
    if any(BED_CAP in each.held_by for each in patients):
        note += " The BED cap is the most that the case lets a tumour get."
    if not all(each.dose_step_gy for each in patients):
        note += " Doses per fraction are rounded down, and BED is that before rounding."
    if any(each.bounds and each.metric != "Dmean" for each in patients):
        note += " From DVH exports, the BED is a lower bound."
    if any(len(each.scenario_bed_gy) > 1 for each in patients):
        note += " BED is that of the patient's worst scenario."
    if any(plan.delivered_gy for each in patients for plan in each.plans):
        note += " Fractions are those still to come; course dose and BED include those delivered."
    return table("Who gets what", cells, note, finer=finer)


def coverage_section(patients: Sequence[BedPatient]) -> Section:
    cells: Cells = {"Patient": [each.name for each in patients]}
    cells |= {f"{metric} (Gy)": [each.target_bed_gy[metric] for each in patients] for metric in SHOWN_METRICS}
    for metric in SHOWN_METRICS[1:]:
        cells[f"{metric}, photons alone (Gy)"] = [(each.photons_alone_bed_gy or {}).get(metric) for each in patients]
    scales = {
        f"{plans[0].modality.capitalize()} plan's scale": [plan.fraction_scale for plan in plans]
        for plans in zip(*(each.plans for each in patients), strict=True)
    }
    cells |= scales | {"Other pairing could add (Gy)": [each.pairing_gain_gy for each in patients]}
    note = "The target's BED: its mean, and the least in its hottest 95% and 98%."
    if any(each.bounds for each in patients):
        note += " From DVH exports, coverage is a lower bound, and the last column is the most that the bounds can "
        note += "cost at as many proton fractions."
    if any(column.count(None) < len(column) for column in scales.values()):
        note += " A scale is the dose of a prescribed fraction over that of a planned one."
    return Section(
        title=COVERAGE_TITLE, blocks=[table("The target's BED", cells, note, finer=dict.fromkeys(scales, 2))]
    )


def concerns(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    """Each sums up the patients' own warnings on its topic."""
    if lost := {each.name: max(each.lost_coverage_gy.values()) for each in patients if each.lost_coverage_gy}:
        worst = max(lost, key=lost.__getitem__)
        verb = "may be" if all(each.bounds for each in patients if each.name in lost) else "is"
        text = f"The target's coverage {verb} worse than with photons alone for {listed(list(lost))}, by up to "
        text += f"{lost[worst]:.{digits_apart(lost[worst], 0, 1)}f} Gy of BED ({worst})."
        if all(each.metric == "Dmean" for each in patients):
            text += " The mean was maximised, and the mean does not see a cold spot."
        yield Concern(text=text, severity="high", link=COVERAGE_TITLE, topic="coverage")
    if scales := [scale for each in patients for scale in each.far_scales.values()]:
        names = [each.name for each in patients if each.far_scales]
        reach = [f"up to {max(scales):.2f}"] * (max(scales) > 1) + [f"down to {min(scales):.2f}"] * (min(scales) < 1)
        text = f"Plans are scaled far from what they were made for, {' and '.join(reach)} times their dose, for "
        yield Concern(
            text=f"{text}{listed(names)}. Check that each can be delivered so.", link=COVERAGE_TITLE, topic="scale"
        )
    most = max((len(each.scenario_files) for each in patients), default=0)
    if names := [each.name for each in patients if len(each.scenario_files) < most]:
        text = f"Fewer proton scenarios were given for {listed(names)} than for others. That leaves their limits less "
        yield Concern(text=f"{text}well guarded, and makes protons look better for them.", link=names[0])
    if names := [each.name for each in patients if each.bounds]:
        text = f"Only DVH exports were given for {listed(names)}, so volume limits and coverage are safe bounds."
        if gains_gy := [each.pairing_gain_gy for each in patients if each.pairing_gain_gy is not None]:
            text += " At the same slots, knowing which voxels coincide could add up to "
            text += f"{max(gains_gy):.1f} Gy of tumour BED for one patient."
        yield Concern(text=text, link=COVERAGE_TITLE, topic="bounds")


def _moved(saved: Saved, amounts: Sequence[int]) -> list[str]:
    return [
        share.name for share, amount in zip(saved.result.allocation, amounts, strict=True) if amount != share.amount
    ]


def what_if_concerns(saved: Saved) -> Iterator[Concern]:
    """For a result whose values are BEDs."""
    analysis = BedAnalysis.model_validate(saved.result.analysis)
    if (pairing := analysis.pairing) and pairing.gain_gy >= 0.05 and (moved := _moved(saved, pairing.amounts)):
        text = f"The slots of {listed(moved)} rest on bounds from DVHs: with the most favourable pairing of voxels "
        text += f"they change, and the total is {pairing.gain_gy:.1f} Gy higher. DICOM exports would settle it."
        yield Concern(text=text, link=COVERAGE_TITLE)
    worst = max(analysis.scenarios, key=lambda each: each.regret_gy or 0, default=None)
    if worst and worst.regret_gy and worst.regret_gy >= 0.05:
        text = f"Planning for every scenario costs up to {worst.regret_gy:.1f} Gy of tumour BED, against the "
        text += f"{worst.best_gy:.1f} Gy of planning for “{worst.scenario}” alone."
        yield Concern(text=text, severity="low", link=SCENARIOS_TITLE)
    yield from _idle_slots(saved)


def _idle_slots(saved: Saved) -> Iterator[Concern]:
    """Spare slots are spent on any gain: on a dose grid, even on landing closer to the cap."""
    spare = {}
    for share, curve in zip(saved.result.allocation, saved.findings.curves, strict=True):
        enough = [amount for amount, value in curve.points if share.value and value > share.value - SLIGHT_GY]
        if (count := share.detail.get("proton_fractions", 0) - min(enough, default=share.amount)) > 0:
            spare[share.name] = count
    if spare:
        who = listed([f"{name} with {count} fewer" for name, count in spare.items()])
        text = f"Some proton fractions add next to nothing. Tumour BED is within {SLIGHT_GY} Gy for {who}."
        yield Concern(text=text, severity="low", link=next(iter(spare)))


def _regret_table(saved: Saved, regrets: Sequence[Regret]) -> Table:
    cells: Cells = {
        "If this comes true": [each.scenario for each in regrets],
        "These schedules (Gy)": [each.prescribed_gy for each in regrets],
        "Its own best (Gy)": [each.best_gy for each in regrets],
        "Regret (Gy)": [each.regret_gy for each in regrets],
        "Of that, from the slots (Gy)": [each.slots_regret_gy for each in regrets],
        "Its best has other slots for": [
            listed(_moved(saved, each.amounts)) or "nobody" if each.amounts else "not found" for each in regrets
        ],
    }
    note = (
        "Each figure is the objective over all patients, with nobody counted above the BED cap. A scenario's own best "
        "keeps the limits in that scenario alone. The part from the slots is what would be lost even with "
        "doses set for it."
    )
    if any(each.best_gy is not None and each.prescribed_gy > each.best_gy + 0.005 for each in regrets):
        note += " Its own best can be the lower one, since doses on a grid stop short of the cap."
    return table("Regret in each scenario", cells, note, digits=2)


def assumptions(patients: Sequence[BedPatient]) -> Iterator[str]:
    yield (
        "Each schedule rescales the patient's one photon plan and one proton plan. Nothing is planned anew, so check "
        "that a scaled plan can still be delivered."
    )
    if not all(each.scenario_files for each in patients):
        who = " for patients with no proton scenarios" * any(each.scenario_files for each in patients)
        yield f"Doses are nominal{who}: range uncertainty, set-up error and motion are not modelled."
    if any(len(each.scenario_bed_gy) > 1 for each in patients):
        yield (
            "Limits hold in each scenario by itself, and not in two at once. A patient's value is that of the worst "
            "scenario. The BED cap applies to that value, so another scenario can give the tumour more."
        )
    if any(each.bounds and each.metric != "Dmean" for each in patients):
        yield "From DVH exports, the BED cap applies to the lower bound on coverage, so the tumour can get more."
    yield (
        "BED follows the linear-quadratic model, with no repopulation and full repair between fractions. Every Gy of "
        "tumour BED counts the same."
    )
    yield (
        "Proton doses are RBE-weighted with a constant RBE. An RBE that is the same in target and organs changes the "
        "proton plan's scale factor, and no schedule or BED."
    )
    for ratio in {each.organ_rbe_ratio for each in patients} - {1}:
        yield f"The RBE in the organs is {ratio:g} times that in the target."
    if any(plan.delivered_gy for each in patients for plan in each.plans):
        yield "Delivered fractions used these same plans, and anatomy has not changed since."
