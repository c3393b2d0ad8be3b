"""Whether a BED patient's prescription for the rest is still the signed one."""

from rtalloc.bed.records import BedPatient, Prescription
from rtalloc.centre.booking.bed import BedCourse
from rtalloc.centre.records.result import SignedPrescription
from rtalloc.centre.records.timetable import Modality

_SAME_GY = 0.0105  # a dose is printed to a hundredth, and rounding down can move it by that


def signed_prescription(course: BedCourse, now: BedPatient) -> SignedPrescription | None:
    """None: nothing was signed, nothing is to come, or it is the same."""
    treatment = course.treatment
    sign = treatment.sign
    name = treatment.signed_as
    if not (sign and name and name in sign.doses_gy and now.prescriptions) or treatment.withdrawn:
        return None
    doses_gy = sign.doses_gy[name]
    done = {past.day for past in course.past}
    days: dict[Modality, tuple] = {"proton": sign.proton_dates[name], "photon": sign.photon_dates.get(name, ())}
    left = {
        modality: sum(day >= treatment.course.today and day not in done for day in own)
        for modality, own in days.items()
    }
    old = [
        Prescription(modality=own, fractions=left[own], dose_gy=doses_gy[own])
        for own in days
        if left[own] and own in doses_gy
    ]
    if _is_same(old, now.prescriptions):
        return None
    first_day = min([*days["proton"], *days["photon"]])
    since_gy = sum(past.dose_gy or 0 for past in course.past if past.day >= first_day)
    before_gy = sum(plan.delivered_gy for plan in now.plans) - since_gy
    signed_gy = sum(len(own) * doses_gy.get(modality, 0) for modality, own in days.items())
    return SignedPrescription(prescriptions=old, course_gy=before_gy + signed_gy, bed_gy=sign.bed_gy.get(name))


def _is_same(old: list[Prescription], new: list[Prescription]) -> bool:
    """A missed day leaves one more fraction to come, of the same dose."""
    before = {own.modality: own for own in old}
    same_doses = all(
        own.modality in before and abs(own.dose_gy - before[own.modality].dose_gy) < _SAME_GY for own in new
    )
    return same_doses and all(own.fractions >= before[own.modality].fractions for own in new) and len(old) == len(new)
