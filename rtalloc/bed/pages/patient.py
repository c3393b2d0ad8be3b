"""One BED patient's page: the prescription, what the target and the organs get, and how far the plans are scaled."""

import math
from collections.abc import Iterator

from rtalloc.bed.records import BED_CAP, HIGHEST_DOSE, BedPatient, LimitRecord
from rtalloc.core.pages.dose_pictures import dose_blocks
from rtalloc.dose import bed_gy, equivalent_dose_gy
from rtalloc.report.blocks import Block, Cells, Table, Text, table
from rtalloc.report.text import counted, digits_apart, listed

MOST_DIGITS = 3
SCALE_DIGITS = 4
ROUNDED_OFF_GY = 0.01  # the most that a printed dose lies under the exact one


def patient_blocks(patient: BedPatient) -> list[Block]:
    return [
        Text(text=_in_words(patient), style="lead"),
        *_held_by(patient),
        *_prescription_table(patient),
        *_delivered(patient),
        _limit_table(patient),
        _target_table(patient),
        *_scenario_table(patient),
        *_bounds(patient),
        _scale_table(patient),
        *dose_blocks(patient.pictures),
        *(Text(text=note, style="note") for note in _notes(patient)),
    ]


def dose_digits(patients: list[BedPatient]) -> int:
    """Enough decimals to print every prescribed dose exactly."""
    return _exact_digits([prescription.dose_gy for patient in patients for prescription in patient.prescriptions])


def _exact_digits(doses_gy: list[float]) -> int:
    for digits in range(1, 10):
        if all(abs(round(dose_gy, digits) - dose_gy) < 1e-11 for dose_gy in doses_gy):
            return digits
    return 10


def _in_words(patient: BedPatient) -> str:
    if not patient.prescriptions:
        return "The course is complete."
    digits = dose_digits([patient])
    parts = []
    for prescription in patient.prescriptions:
        fractions = counted(prescription.fractions, f"{prescription.modality} fraction")
        parts.append(f"{fractions} of {prescription.dose_gy:.{digits}f} Gy")
    course = " and ".join(parts)
    if not patient.proton_fractions:
        course += ", and no protons"
    at_least = "at least " if patient.bounds and patient.metric != "Dmean" else ""
    return f"{course}, for a tumour BED ({patient.metric}) of {at_least}{_bed_in_words(patient)}."


def _bed_in_words(patient: BedPatient) -> str:
    if not (patient.proton_fractions and patient.photons_alone_bed_gy):
        return f"{patient.bed_gy:.1f} Gy"
    alone_gy = patient.photons_alone_bed_gy[patient.metric]
    digits = min(digits_apart(patient.bed_gy, alone_gy, 1), MOST_DIGITS)
    other_course = "no further protons" if patient.delivered_bed_gy else "photons alone"
    return f"{patient.bed_gy:.{digits}f} Gy, against {alone_gy:.{digits}f} Gy with {other_course}"


def with_value(patient: BedPatient, rule: str) -> str:
    """Spell what holds the doses. A limit's value has its own table, and an older result saved no other."""
    if rule == BED_CAP and patient.max_bed_gy:
        return f"{rule} ({patient.max_bed_gy:g} Gy)"
    if rule != HIGHEST_DOSE:
        return rule
    highest_gy = _highest_doses_gy(patient)
    step_gy = patient.dose_step_gy or ROUNDED_OFF_GY
    reached = [
        f"{prescription.modality}s {most_gy:g} Gy"
        for prescription, most_gy in zip(patient.prescriptions, highest_gy, strict=True)
        if most_gy and prescription.dose_gy + step_gy > most_gy + 1e-9
    ]
    if len(reached) > 1 and len(set(highest_gy)) == 1:
        return f"{rule} ({highest_gy[0]:g} Gy)"
    return f"{rule} ({', '.join(reached)})" if reached else rule


def _highest_doses_gy(patient: BedPatient) -> list[float | None]:
    """One for each prescription."""
    by_modality = {plan.modality: plan.highest_dose_gy for plan in patient.plans}
    return [by_modality[prescription.modality] for prescription in patient.prescriptions]


def _held_by(patient: BedPatient) -> Iterator[Text]:
    if BED_CAP in patient.held_by and not patient.dose_step_gy:
        yield Text(text=f"The tumour is at the {with_value(patient, BED_CAP)}, so more protons would add nothing.")
    elif patient.held_by and patient.prescriptions:
        reasons = [
            f"the {with_value(patient, rule)}" if rule in (BED_CAP, HIGHEST_DOSE) else f"the limit on {rule}"
            for rule in patient.held_by
        ]
        step = f" by another {patient.dose_step_gy:g} Gy" if patient.dose_step_gy else ""
        yield Text(text=f"What keeps the doses from rising{step}: {listed(reasons, len(reasons))}.")


def _prescription_table(patient: BedPatient) -> Iterator[Table]:
    prescriptions = patient.prescriptions
    if not prescriptions:
        return
    cells: Cells = {
        "Modality": [f"{prescription.modality.capitalize()}s" for prescription in prescriptions],
        "Fractions": [prescription.fractions for prescription in prescriptions],
        "Dose a fraction (Gy)": [prescription.dose_gy for prescription in prescriptions],
        "Highest allowed (Gy)": _highest_doses_gy(patient),
        "Total (Gy)": [prescription.total_gy for prescription in prescriptions],
    }
    note = "Doses are means over the target, and RBE-weighted for protons."
    if any(plan.delivered_gy for plan in patient.plans):
        note = f"The fractions still to come. {note}"
    if not patient.dose_step_gy:
        note += " They are rounded down, so they keep every limit. Each BED is that of the doses before rounding."
    digits = dose_digits([patient])
    allowed_digits = max(digits, _exact_digits([dose_gy for dose_gy in _highest_doses_gy(patient) if dose_gy]))
    yield table("Prescription", cells, note, digits, finer={"Highest allowed (Gy)": allowed_digits})


def _delivered(patient: BedPatient) -> Iterator[Text]:
    doses = [f"{plan.delivered_gy:.1f} Gy of {plan.modality}s" for plan in patient.plans if plan.delivered_gy]
    if doses:
        bed = f"a tumour BED of {patient.delivered_bed_gy:.1f} Gy"
        yield Text(text=f"Already delivered: {' and '.join(doses)}, for {bed}. Every figure below includes them.")


def _has_scenarios(patient: BedPatient) -> bool:
    return len(patient.scenario_bed_gy) > 1


def _target_table(patient: BedPatient) -> Table:
    beds_gy = patient.target_bed_gy
    alone_gy = patient.photons_alone_bed_gy or {}
    cells: Cells = {
        "Metric": [f"{metric} (maximised)" if metric == patient.metric else metric for metric in beds_gy],
        "Dose (Gy)": [patient.target_dose_gy[metric] for metric in beds_gy],
        "EQD2 (Gy)": [equivalent_dose_gy(beds_gy[metric], patient.alpha_beta_gy) for metric in beds_gy],
        "BED (Gy)": list(beds_gy.values()),
        "BED with photons alone (Gy)": [alone_gy.get(metric) for metric in beds_gy],
    }
    size = f" of {patient.volume_cc:.1f} cc" if patient.volume_cc else ""
    note = f"The target is {patient.structure}{size}, with an α/β of {patient.alpha_beta_gy:g} Gy."
    if alone_gy:
        note += " Photons alone: the best schedule with no further protons."
    else:
        note += " No schedule of photons alone meets the limits."
    if _has_scenarios(patient):
        note += " Each figure is that of its worst scenario."
    digits = max((digits_apart(beds_gy[metric], alone_gy[metric], 1) for metric in alone_gy), default=1)
    return table("Target", cells, note, min(digits, MOST_DIGITS))


def _limit_table(patient: BedPatient) -> Table:
    limits = patient.limits
    margins_gy = [max(limit.allowed_bed_gy - limit.bed_gy, 0.0) for limit in limits]
    cells: Cells = {
        "Limit": [limit.label for limit in limits],
        "Given as": [_given_as(limit) for limit in limits],
        "Closest in": [limit.scenario if _has_scenarios(patient) else None for limit in limits],
        "α/β (Gy)": [limit.alpha_beta_gy for limit in limits],
        "Dose (Gy)": [limit.dose_gy for limit in limits],
        "EQD2 (Gy)": [equivalent_dose_gy(limit.bed_gy, limit.alpha_beta_gy) for limit in limits],
        "BED (Gy)": [min(limit.bed_gy, limit.allowed_bed_gy) for limit in limits],
        "BED allowed (Gy)": [limit.allowed_bed_gy for limit in limits],
        "Margin (Gy)": margins_gy,
        "Stops a higher dose": ["yes" if limit.label in patient.held_by else "no" for limit in limits],
    }
    note = "Limits are judged in BED, so the summed dose can be over the one given where the fractions are gentler."
    note += "".join(_spread_note(limit) for limit in limits)
    if patient.skipped_limits:
        note += f" Skipped, as there is no such structure: {', '.join(patient.skipped_limits)}."
    digits = max((digits_apart(margin_gy, 0, 1) for margin_gy in margins_gy if margin_gy > 1e-5), default=1)
    return table("Limits", cells, note, finer=dict.fromkeys(("BED (Gy)", "BED allowed (Gy)", "Margin (Gy)"), digits))


def _given_as(limit: LimitRecord) -> str:
    if limit.in_fractions:
        return f"{limit.given_gy:g} Gy in {counted(limit.in_fractions, 'fraction')}"
    return f"BED {limit.allowed_bed_gy:g} Gy"


def _spread_note(limit: LimitRecord) -> str:
    """Explain a tolerance that is higher than the reader's own conversion of the dose."""
    if not (limit.given_gy and limit.in_fractions):
        return ""
    uniform_gy = bed_gy(limit.given_gy, limit.in_fractions, limit.alpha_beta_gy)
    if limit.allowed_bed_gy - uniform_gy < 0.1:
        return ""
    return (
        f" {limit.label} allows {limit.allowed_bed_gy:.1f} Gy because that is the mean BED of the photon plan when "
        f"it is scaled to a mean of {limit.given_gy:g} Gy there. A uniform dose would give {uniform_gy:.1f} Gy."
    )


def _scenario_table(patient: BedPatient) -> Iterator[Table]:
    if not _has_scenarios(patient):
        return
    beds_gy = patient.scenario_bed_gy
    without_file = len(beds_gy) - len(patient.scenario_files)  # these come first
    cells: Cells = {
        "Scenario": list(beds_gy),
        "Dose file": [*[None] * without_file, *patient.scenario_files],
        f"Target {patient.metric} BED (Gy)": list(beds_gy.values()),
    }
    yield table("Scenarios", cells, "Every limit holds in each. The lowest is the patient's value.", digits=2)


def _bounds(patient: BedPatient) -> Iterator[Text]:
    if not patient.bounds:
        return
    text = (
        "This patient's plans are DVH exports, which do not say which voxels coincide. Means are exact. The other "
        "figures are bounds: the most that an organ can get, and the least that the target can."
    )
    gain_gy = patient.pairing_gain_gy
    if gain_gy is not None:
        gain = f"at most {gain_gy:.1f} Gy" if gain_gy >= 0.05 else "under 0.1 Gy"
        text += f" With as many proton fractions, the most favourable pairing of voxels would add {gain} of tumour BED."
    yield Text(text=text)


def _scale_table(patient: BedPatient) -> Table:
    plans = patient.plans
    cells: Cells = {
        "Plan": [plan.modality.capitalize() for plan in plans],
        "Planned dose (Gy)": [plan.plan_gy for plan in plans],
        "Planned fractions": [plan.planned_fractions for plan in plans],
        "Scale factor, whole plan": [_rounded_down(plan.course_gy / plan.plan_gy) for plan in plans],
        "Scale factor, one fraction": [plan.fraction_scale and _rounded_down(plan.fraction_scale) for plan in plans],
    }
    note = "The prescribed course is the sum of both plans, each times its whole-plan factor. Factors are rounded down."
    if not all(plan.planned_fractions for plan in plans):
        note += " It is not known how many fractions a plan was made for, so the scale of one fraction is not judged."
    return table("Plan scale factors", cells, note, digits=SCALE_DIGITS, finer={"Planned dose (Gy)": 2})


def _rounded_down(scale: float) -> float:
    return math.floor(scale * 10**SCALE_DIGITS + 1e-7) / 10**SCALE_DIGITS


def _notes(patient: BedPatient) -> Iterator[str]:
    if patient.organ_rbe_ratio != 1:
        yield "The pictures have the target's RBE everywhere, and the table of limits has the organs' own."
    if _has_scenarios(patient):
        yield "The pictures show the nominal doses."
    yield from patient.notes
