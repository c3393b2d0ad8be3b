"""One BED patient's page: the prescription, what the target and the organs get, and how far the plans are scaled."""

import math
from collections.abc import Iterator

from rtalloc.bed.records import BED_CAP, HIGHEST_DOSE, BedPatient, LimitRecord
from rtalloc.core.pages.dose_pictures import dose_blocks
from rtalloc.dose import bed_gy, equivalent_dose_gy
from rtalloc.report.blocks import Block, Cells, Table, Text, table
from rtalloc.report.text import counted, digits_apart, listed

MOST_DIGITS, SCALE_DIGITS = 3, 4


def patient_blocks(patient: BedPatient) -> list[Block]:
    return [
        Text(text=_in_words(patient), style="lead"),
        *_held_by(patient),
        *_prescription(patient),
        _target_table(patient),
        _limit_table(patient),
        *_scenario_table(patient),
        *_bounds(patient),
        _scale_table(patient),
        *dose_blocks(patient.pictures),
        *(Text(text=note, style="note") for note in _notes(patient)),
    ]


def dose_digits(patients: list[BedPatient]) -> int:
    """Enough decimals to print every prescribed dose exactly."""
    doses_gy = [each.dose_gy for patient in patients for each in patient.prescriptions]
    return next((n for n in range(1, 10) if all(abs(round(dose, n) - dose) < 1e-11 for dose in doses_gy)), 10)


def _in_words(patient: BedPatient) -> str:
    digits = dose_digits([patient])
    parts = [
        f"{counted(each.fractions, f'{each.modality} fraction')} of {each.dose_gy:.{digits}f} Gy"
        for each in patient.prescriptions
    ]
    if not parts:
        return "The course is complete."
    words = " and ".join(parts) + ("" if patient.proton_fractions else ", and no protons")
    words += f", for a tumour BED ({patient.metric}) of {'at least ' * (patient.bounds and patient.metric != 'Dmean')}"
    if patient.proton_fractions and patient.photons_alone_bed_gy:
        alone_gy = patient.photons_alone_bed_gy[patient.metric]
        digits = min(digits_apart(patient.bed_gy, alone_gy, 1), MOST_DIGITS)
        without = "no further protons" if patient.delivered_bed_gy else "photons alone"
        return f"{words}{patient.bed_gy:.{digits}f} Gy, against {alone_gy:.{digits}f} Gy with {without}."
    return f"{words}{patient.bed_gy:.1f} Gy."


def _held_by(patient: BedPatient) -> Iterator[Text]:
    reasons = [f"the {each}" if each in (BED_CAP, HIGHEST_DOSE) else f"the limit on {each}" for each in patient.held_by]
    if BED_CAP in patient.held_by and not patient.dose_step_gy:
        yield Text(text="The tumour is at the BED cap, so more protons would add nothing.")
    elif reasons and patient.prescriptions:
        step = f" by another {patient.dose_step_gy:g} Gy" if patient.dose_step_gy else ""
        yield Text(text=f"What keeps the doses from rising{step}: {listed(reasons, len(reasons))}.")


def _prescription(patient: BedPatient) -> Iterator[Block]:
    under_way = any(plan.delivered_gy for plan in patient.plans)
    if prescribed := patient.prescriptions:
        cells: Cells = {
            "Modality": [f"{each.modality.capitalize()}s" for each in prescribed],
            "Fractions": [each.fractions for each in prescribed],
            "Dose a fraction (Gy)": [each.dose_gy for each in prescribed],
            "Total (Gy)": [each.total_gy for each in prescribed],
        }
        note = "The fractions still to come. " * under_way
        note += "Doses are means over the target, and RBE-weighted for protons."
        if not patient.dose_step_gy:
            note += " They are rounded down, so they keep every limit. Each BED is that of the doses before rounding."
        yield table("Prescription", cells, note, dose_digits([patient]))
    if under_way:
        past = " and ".join(
            f"{plan.delivered_gy:.1f} Gy of {plan.modality}s" for plan in patient.plans if plan.delivered_gy
        )
        bed = f"a tumour BED of {patient.delivered_bed_gy:.1f} Gy"
        yield Text(text=f"Already delivered: {past}, for {bed}. Every figure below includes them.")


def _target_table(patient: BedPatient) -> Table:
    beds_gy, alone_gy = patient.target_bed_gy, patient.photons_alone_bed_gy
    cells: Cells = {
        "Metric": [metric + " (maximised)" * (metric == patient.metric) for metric in beds_gy],
        "Dose (Gy)": [patient.target_dose_gy[metric] for metric in beds_gy],
        "EQD2 (Gy)": [equivalent_dose_gy(each, patient.alpha_beta_gy) for each in beds_gy.values()],
        "BED (Gy)": list(beds_gy.values()),
        "BED with photons alone (Gy)": [alone_gy and alone_gy[metric] for metric in beds_gy],
    }
    size = f" of {patient.volume_cc:.1f} cc" if patient.volume_cc else ""
    note = f"The target is {patient.structure}{size}, with an α/β of {patient.alpha_beta_gy:g} Gy."
    note += (
        " Photons alone: the best schedule with no further protons."
        if alone_gy
        else " No schedule of photons alone meets the limits."
    )
    if len(patient.scenario_bed_gy) > 1:
        note += " Each figure is that of its worst scenario."
    digits = max(digits_apart(beds_gy[metric], (alone_gy or beds_gy)[metric], 1) for metric in beds_gy)
    return table("Target", cells, note, min(digits, MOST_DIGITS))


def _limit_table(patient: BedPatient) -> Table:
    limits, robust = patient.limits, len(patient.scenario_bed_gy) > 1
    margins_gy = [max(each.allowed_bed_gy - each.bed_gy, 0.0) for each in limits]
    cells: Cells = {
        "Limit": [each.label for each in limits],
        "Given as": [
            f"{each.given_gy:g} Gy in {counted(each.in_fractions, 'fraction')}"
            if each.in_fractions
            else f"BED {each.allowed_bed_gy:g} Gy"
            for each in limits
        ],
        "Closest in": [each.scenario if robust else None for each in limits],
        "α/β (Gy)": [each.alpha_beta_gy for each in limits],
        "Dose (Gy)": [each.dose_gy for each in limits],
        "EQD2 (Gy)": [equivalent_dose_gy(each.bed_gy, each.alpha_beta_gy) for each in limits],
        "BED (Gy)": [min(each.bed_gy, each.allowed_bed_gy) for each in limits],
        "BED allowed (Gy)": [each.allowed_bed_gy for each in limits],
        "Margin (Gy)": margins_gy,
        "Stops a higher dose": ["yes" if each.label in patient.held_by else "no" for each in limits],
    }
    note = "Limits are judged in BED, so the summed dose can be over the one given where the fractions are gentler."
    note += "".join(_spread_note(each) for each in limits)
    if patient.skipped_limits:
        note += f" Skipped, as there is no such structure: {', '.join(patient.skipped_limits)}."
    digits = max((digits_apart(margin_gy, 0, 1) for margin_gy in margins_gy if margin_gy > 1e-5), default=1)
    return table("Limits", cells, note, finer=dict.fromkeys(("BED (Gy)", "BED allowed (Gy)", "Margin (Gy)"), digits))


def _spread_note(limit: LimitRecord) -> str:
    """Explain a tolerance that is higher than the reader's own conversion of the dose."""
    if not (limit.given_gy and limit.in_fractions):
        return ""
    uniform_gy = bed_gy(limit.given_gy, limit.in_fractions, limit.alpha_beta_gy)
    return (
        f" {limit.label} allows {limit.allowed_bed_gy:.1f} Gy because that is the mean BED of the photon plan when "
        f"it is scaled to a mean of {limit.given_gy:g} Gy there. A uniform dose would give {uniform_gy:.1f} Gy."
    ) * bool(limit.allowed_bed_gy - uniform_gy >= 0.1)


def _scenario_table(patient: BedPatient) -> Iterator[Table]:
    if len(values_gy := patient.scenario_bed_gy) > 1:
        cells: Cells = {
            "Scenario": list(values_gy),
            "Dose file": [*[None] * (len(values_gy) - len(patient.scenario_files)), *patient.scenario_files],
            f"Target {patient.metric} BED (Gy)": list(values_gy.values()),
        }
        yield table("Scenarios", cells, "Every limit holds in each. The lowest is the patient's value.", digits=2)


def _bounds(patient: BedPatient) -> Iterator[Text]:
    if patient.bounds:
        text = (
            "This patient's plans are DVH exports, which do not say which voxels coincide. Means are exact. The other "
            "figures are bounds: the most that an organ can get, and the least that the target can."
        )
        if (gain_gy := patient.pairing_gain_gy) is not None:
            gain = f"at most {gain_gy:.1f} Gy of" if gain_gy >= 0.05 else "under 0.1 Gy of"
            text += (
                f" With as many proton fractions, the most favourable pairing of voxels would add {gain} tumour BED."
            )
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
    if len(patient.scenario_bed_gy) > 1:
        yield "The pictures show the nominal doses."
    yield from patient.notes
