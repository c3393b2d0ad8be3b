"""What a report says of a cohort of BED patients: the schedules, what to judge before signing, and the assumptions."""

from collections.abc import Iterator, Sequence

from rtalloc.bed.pages.patient import dose_digits, patient_blocks, with_value
from rtalloc.bed.records import (
    BED_CAP,
    COVERAGES,
    HIGHEST_DOSE,
    SHOWN_METRICS,
    BedAnalysis,
    BedEvidence,
    BedPatient,
    Modality,
    Pairing,
    Regret,
)
from rtalloc.core.pages.concerns import WARNINGS_TITLE
from rtalloc.core.pages.dose_pictures import approval_concerns
from rtalloc.core.records.saved import Saved
from rtalloc.notices import Notice
from rtalloc.report.blocks import Cells, Concern, Findings, Section, Table, Text, table
from rtalloc.report.text import counted, digits_apart, listed

COVERAGE_TITLE = "Coverage and plan scales"
SCENARIOS_TITLE = "Scenarios"
SLIGHT_GY = 0.5  # of tumour BED
VISIBLE_GY = 0.05  # less than this is shown as 0.0


def pages(saved: Saved) -> Findings:
    shares = saved.result.allocation
    patients = BedEvidence.model_validate(saved.findings.evidence).patients
    by_name = {patient.name: patient for patient in patients}
    allocation = schedule_table(patients)
    blank = [None] * (len(allocation.columns) - 2)
    allocation.rows += [[share.name, share.amount, *blank] for share in shares if share.name not in by_name]
    sections = [coverage_section(patients)] if patients else []
    return Findings(
        headline=_headline(saved, patients),
        proof_scope="The proof is about sharing the slots by rescaling these plans within your limits, and not about "
        "whether the plans, the limits or the BED model are right.",
        concerns=[*concerns(patients), *approval_concerns(saved), *what_if_concerns(saved)],
        allocation=allocation,
        sections=sections + scenario_sections(saved),
        pages=[_page(share.name, by_name.get(share.name)) for share in shares],
        assumptions=list(assumptions(patients)),
    )


def _page(name: str, patient: BedPatient | None) -> Section:
    if patient is None:
        return Section(title=name, blocks=[Text(text="The run stopped before this schedule was found.")])
    return Section(title=name, blocks=patient_blocks(patient))


def scenario_sections(saved: Saved) -> list[Section]:
    regrets = BedAnalysis.model_validate(saved.result.analysis).scenarios
    return [Section(title=SCENARIOS_TITLE, blocks=[_regret_table(saved, regrets)])] if regrets else []


def _headline(saved: Saved, patients: Sequence[BedPatient]) -> str:
    shares = saved.result.allocation
    used = sum(share.amount for share in shares)
    served = sum(share.amount > 0 for share in shares)
    slots = counted(saved.case.problem.budget, "slot")
    text = f"Protons for {served} of {counted(len(shares), 'patient')}, on {used} of {slots}."
    if len(patients) < len(shares):
        return f"{text} The run stopped before it had every schedule."
    photons_alone = [patient.name for patient in patients if not patient.proton_fractions]
    if used and photons_alone:
        text += f" Photons alone for {listed(photons_alone)}."
    return text


def schedule_table(patients: Sequence[BedPatient]) -> Table:
    cells: Cells = {
        "Patient": [patient.name for patient in patients],
        "Proton fractions": [patient.proton_fractions for patient in patients],
        "Dose per proton fraction (Gy)": [_fraction_dose_gy(patient, "proton") for patient in patients],
        "Photon fractions": [patient.photon_fractions for patient in patients],
        "Dose per photon fraction (Gy)": [_fraction_dose_gy(patient, "photon") for patient in patients],
        "Course dose (Gy)": [sum(plan.course_gy for plan in patient.plans) for patient in patients],
    }
    finer = dict.fromkeys(cells, dose_digits(list(patients)))
    metrics = {patient.metric for patient in patients}
    bed_heading = f"Tumour BED, {min(metrics)} (Gy)" if len(metrics) == 1 else "Tumour BED (Gy)"
    cells[bed_heading] = [patient.bed_gy for patient in patients]
    if metrics == {"Dmean"}:
        cells["Tumour BED, D95% (Gy)"] = [patient.target_bed_gy["D95%"] for patient in patients]
    cells["Held by"] = [_held_by(patient) for patient in patients]
    return table("Who gets what", cells, " ".join(_schedule_notes(patients)), finer=finer)


def _fraction_dose_gy(patient: BedPatient, modality: Modality) -> float | None:
    doses_gy = {prescription.modality: prescription.dose_gy for prescription in patient.prescriptions}
    return doses_gy.get(modality)


def _held_by(patient: BedPatient) -> str:
    """The highest dose per fraction is named only where nothing else holds the doses."""
    others = [rule for rule in patient.held_by if rule != HIGHEST_DOSE]
    return ", ".join(with_value(patient, rule) for rule in others or patient.held_by)


def _has_bounded_value(patient: BedPatient) -> bool:
    """DVH exports give a mean exactly, and only a bound on coverage."""
    return patient.bounds and patient.metric != "Dmean"


def _has_scenarios(patient: BedPatient) -> bool:
    return len(patient.scenario_bed_gy) > 1


def _is_under_way(patient: BedPatient) -> bool:
    return any(plan.delivered_gy for plan in patient.plans)


def _schedule_notes(patients: Sequence[BedPatient]) -> Iterator[str]:
    yield "Doses are means over the target, and RBE-weighted for protons. Held by: what keeps the doses from rising."
    if any(BED_CAP in patient.held_by for patient in patients):
        yield "The BED cap is the most that the case lets a tumour get."
    if not all(patient.dose_step_gy for patient in patients):
        yield "Doses per fraction are rounded down, and BED is that before rounding."
    if any(map(_has_bounded_value, patients)):
        yield "From DVH exports, the BED is a lower bound."
    if any(map(_has_scenarios, patients)):
        yield "BED is that of the patient's worst scenario."
    if any(map(_is_under_way, patients)):
        yield "Fractions are those still to come; course dose and BED include those delivered."


def coverage_section(patients: Sequence[BedPatient]) -> Section:
    cells: Cells = {"Patient": [patient.name for patient in patients]}
    for metric in SHOWN_METRICS:
        cells[f"{metric} (Gy)"] = [patient.target_bed_gy[metric] for patient in patients]
    photons_alone_gy = [patient.photons_alone_bed_gy or {} for patient in patients]
    for metric in COVERAGES:
        cells[f"{metric}, photons alone (Gy)"] = [beds_gy.get(metric) for beds_gy in photons_alone_gy]
    scales: Cells = {}
    for plans in zip(*(patient.plans for patient in patients), strict=True):
        scales[f"{plans[0].modality.capitalize()} plan's scale"] = [plan.fraction_scale for plan in plans]
    cells |= scales
    cells["Other pairing could add (Gy)"] = [patient.pairing_gain_gy for patient in patients]

    note = "The target's BED: its mean, and the least in its hottest 95% and 98%."
    if any(patient.bounds for patient in patients):
        note += (
            " From DVH exports, coverage is a lower bound, and the last column is the most that the bounds can "
            "cost at as many proton fractions."
        )
    if any(scale is not None for column in scales.values() for scale in column):
        note += " A scale is the dose of a prescribed fraction over that of a planned one."
    coverage = table("The target's BED", cells, note, finer=dict.fromkeys(scales, 2))
    return Section(title=COVERAGE_TITLE, blocks=[coverage])


def concerns(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    """Each sums up the patients' own warnings on its topic."""
    yield from _under_planned(patients)
    yield from _lost_coverage(patients)
    yield from _far_scales(patients)
    yield from _fewer_scenarios(patients)
    yield from _only_dvhs(patients)


def _under_planned(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    under = [(patient, patient.planned_gy) for patient in patients if patient.planned_gy]
    under.sort(key=lambda pair: pair[0].course_gy / pair[1])
    if under:
        doses = [f"{patient.name} ({patient.course_gy:.1f} Gy for {planned_gy:.1f})" for patient, planned_gy in under]
        text = f"The tumour gets less dose than the plans were made for: {listed(doses, 4)}."
        rows = [patient.name for patient, _ in under]
        yield Concern(text=text, severity="harm", link=COVERAGE_TITLE, rows=rows, topic="under_planned")


def _lost_coverage(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    affected = [patient for patient in patients if patient.lost_coverage_gy]
    if not affected:
        return
    lost_gy = {patient.name: max(patient.lost_coverage_gy.values()) for patient in affected}
    worst = max(lost_gy, key=lambda name: lost_gy[name])
    digits = digits_apart(lost_gy[worst], 0, 1)
    verb = "may be" if all(patient.bounds for patient in affected) else "is"
    text = (
        f"The target's coverage {verb} worse than with photons alone for {listed(list(lost_gy))}, by up to "
        f"{lost_gy[worst]:.{digits}f} Gy of BED ({worst})."
    )
    if all(patient.metric == "Dmean" for patient in patients):
        text += " The mean was maximised, and the mean does not see a cold spot."
    yield Concern(text=text, severity="harm", link=COVERAGE_TITLE, rows=list(lost_gy), topic="coverage")


def _far_scales(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    scales = [scale for patient in patients for scale in patient.far_scales.values()]
    if not scales:
        return
    extremes = []
    if max(scales) > 1:
        extremes.append(f"up to {max(scales):.2f}")
    if min(scales) < 1:
        extremes.append(f"down to {min(scales):.2f}")
    names = [patient.name for patient in patients if patient.far_scales]
    text = (
        f"Plans are scaled far from what they were made for, {' and '.join(extremes)} times their dose, for "
        f"{listed(names)}. Check that each can be delivered so."
    )
    yield Concern(text=text, link=COVERAGE_TITLE, topic="scale")


def _fewer_scenarios(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    most = max((len(patient.scenario_files) for patient in patients), default=0)
    names = [patient.name for patient in patients if len(patient.scenario_files) < most]
    if names:
        text = (
            f"Fewer proton scenarios were given for {listed(names)} than for others. That leaves their limits less "
            "well guarded, and makes protons look better for them."
        )
        own = "This patient has fewer proton scenarios than others, so the limits are less well guarded."
        notices = [Notice(text=own, player=name) for name in names]
        yield Concern(text=text, link=WARNINGS_TITLE, rows=names, listed=notices)


def _only_dvhs(patients: Sequence[BedPatient]) -> Iterator[Concern]:
    names = [patient.name for patient in patients if patient.bounds]
    if not names:
        return
    text = f"Only DVH exports were given for {listed(names)}, so volume limits and coverage are safe bounds."
    gains_gy = [patient.pairing_gain_gy for patient in patients if patient.pairing_gain_gy is not None]
    if gains_gy:
        text += (
            " At the same slots, knowing which voxels coincide could add up to "
            f"{max(gains_gy):.1f} Gy of tumour BED for one patient."
        )
    yield Concern(text=text, link=COVERAGE_TITLE, topic="bounds")


def _moved(saved: Saved, amounts: Sequence[int]) -> list[str]:
    return [
        share.name for share, amount in zip(saved.result.allocation, amounts, strict=True) if amount != share.amount
    ]


def what_if_concerns(saved: Saved) -> Iterator[Concern]:
    """For a result whose values are BEDs."""
    analysis = BedAnalysis.model_validate(saved.result.analysis)
    if analysis.pairing:
        yield from _slots_on_bounds(saved, analysis.pairing)
    yield from _cost_of_scenarios(analysis.scenarios)
    yield from _idle_slots(saved)


def _slots_on_bounds(saved: Saved, pairing: Pairing) -> Iterator[Concern]:
    moved = _moved(saved, pairing.amounts)
    if moved and pairing.gain_gy >= VISIBLE_GY:
        text = (
            f"The slots of {listed(moved)} rest on bounds from DVHs: with the most favourable pairing of voxels "
            f"they change, and the total is {pairing.gain_gy:.1f} Gy higher. DICOM exports would settle it."
        )
        yield Concern(text=text, link=COVERAGE_TITLE, rows=moved)


def _cost_of_scenarios(regrets: Sequence[Regret]) -> Iterator[Concern]:
    worst = max(regrets, key=lambda regret: regret.regret_gy or 0, default=None)
    if worst and worst.regret_gy and worst.regret_gy >= VISIBLE_GY:
        text = (
            f"Planning for every scenario costs up to {worst.regret_gy:.1f} Gy of tumour BED, against the "
            f"{worst.best_gy:.1f} Gy of planning for “{worst.scenario}” alone."
        )
        yield Concern(text=text, severity="low", link=SCENARIOS_TITLE, rows=[worst.scenario])


def _idle_slots(saved: Saved) -> Iterator[Concern]:
    """Spare slots are spent on any gain: on a dose grid, even on landing closer to the cap."""
    spare = {}
    for share, curve in zip(saved.result.allocation, saved.findings.curves, strict=True):
        enough = [amount for amount, bed_gy in curve.points if share.value and bed_gy > share.value - SLIGHT_GY]
        count = share.detail.get("proton_fractions", 0) - min(enough, default=share.amount)
        if count > 0:
            spare[share.name] = count
    if spare:
        who = listed([f"{name} with {count} fewer" for name, count in spare.items()])
        text = f"Some proton fractions add next to nothing. Tumour BED is within {SLIGHT_GY} Gy for {who}."
        yield Concern(text=text, severity="low", link=next(iter(spare)), rows=list(spare))


def _who_has_other_slots(saved: Saved, regret: Regret) -> str:
    if not regret.amounts:
        return "not found"
    return listed(_moved(saved, regret.amounts)) or "nobody"


def _regret_table(saved: Saved, regrets: Sequence[Regret]) -> Table:
    cells: Cells = {
        "If this comes true": [regret.scenario for regret in regrets],
        "These schedules (Gy)": [regret.prescribed_gy for regret in regrets],
        "Its own best (Gy)": [regret.best_gy for regret in regrets],
        "Regret (Gy)": [regret.regret_gy for regret in regrets],
        "Of that, from the slots (Gy)": [regret.slots_regret_gy for regret in regrets],
        "Its best has other slots for": [_who_has_other_slots(saved, regret) for regret in regrets],
    }
    note = (
        "Each figure is the objective over all patients, with nobody counted above the BED cap. A scenario's own best "
        "keeps the limits in that scenario alone. The part from the slots is what would be lost even with "
        "doses set for it."
    )
    if any(regret.best_gy is not None and regret.prescribed_gy > regret.best_gy + 0.005 for regret in regrets):
        note += " Its own best can be the lower one, since doses on a grid stop short of the cap."
    return table("Regret in each scenario", cells, note, digits=2)


def assumptions(patients: Sequence[BedPatient]) -> Iterator[str]:
    yield (
        "Each schedule rescales the patient's one photon plan and one proton plan. Nothing is planned anew, so check "
        "that a scaled plan can still be delivered."
    )
    has_scenario_files = [bool(patient.scenario_files) for patient in patients]
    if not all(has_scenario_files):
        who = " for patients with no proton scenarios" if any(has_scenario_files) else ""
        yield f"Doses are nominal{who}: range uncertainty, set-up error and motion are not modelled."
    if any(map(_has_scenarios, patients)):
        yield (
            "Limits hold in each scenario by itself, and not in two at once. A patient's value is that of the worst "
            "scenario. The BED cap applies to that value, so another scenario can give the tumour more."
        )
    if any(map(_has_bounded_value, patients)):
        yield "From DVH exports, the BED cap applies to the lower bound on coverage, so the tumour can get more."
    yield (
        "BED follows the linear-quadratic model, with no repopulation and full repair between fractions. Every Gy of "
        "tumour BED counts the same."
    )
    yield (
        "Proton doses are RBE-weighted with a constant RBE. An RBE that is the same in target and organs changes the "
        "proton plan's scale factor, and no schedule or BED."
    )
    for ratio in {patient.organ_rbe_ratio for patient in patients} - {1}:
        yield f"The RBE in the organs is {ratio:g} times that in the target."
    if any(map(_is_under_way, patients)):
        yield "Delivered fractions used these same plans, and anatomy has not changed since."
