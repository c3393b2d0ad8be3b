"""A BED patient's prescription for the rest of the course, against the signed one."""

from collections.abc import Iterator, Sequence

from rtalloc.bed.records import Prescription
from rtalloc.centre.pages.view import PRESCRIPTIONS, Person, View
from rtalloc.report.blocks import Block, Cells, Concern, Text, table
from rtalloc.report.text import listed

LOWER_GY = 0.05  # less than this is no fall


def spell_prescriptions(prescriptions: Sequence[Prescription]) -> str:
    return "; ".join(
        f"{own.modality}s {own.fractions} × {own.dose_gy:.12g} Gy = {own.total_gy:.12g} Gy"
        for own in prescriptions
        if own.fractions
    )


def _changed(view: View) -> list[Person]:
    return [person for person in view.people if person.record.signed_prescription]


def _fall(person: Person) -> str | None:
    """An older signature holds no BED, so there the physical dose tells."""
    signed = person.record.signed_prescription
    bed = person.record.bed
    assert signed and bed
    dose = f"from {signed.course_gy:.1f} to {bed.course_gy:.1f} Gy"
    if signed.bed_gy is None:
        return dose if bed.course_gy < signed.course_gy - LOWER_GY else None
    if bed.bed_gy < signed.bed_gy - LOWER_GY:
        return f"from {signed.bed_gy:.1f} to {bed.bed_gy:.1f} Gy BED (in physical dose, {dose})"
    return None


def prescription_concerns(view: View) -> Iterator[Concern]:
    people = _changed(view)
    for person in people:
        if _fall(person):
            text = f"The tumour dose of {person.name} falls under what was signed, {_fall(person)}."
            yield Concern(text=text, severity="harm", link=PRESCRIPTIONS, rows=[person.name])
    if people:
        names = [person.name for person in people]
        text = f"The prescription for the rest of the course is not the signed one for {listed(names)}."
        yield Concern(text=f"{text} Sign it before the next fraction.", severity="harm", link=PRESCRIPTIONS, rows=names)


def prescription_blocks(view: View) -> list[Block]:
    people = _changed(view)
    pairs = [(own.record.signed_prescription, own.record.bed) for own in people]
    known = [(signed, bed) for signed, bed in pairs if signed and bed]
    if not known:
        return []
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Signed, to come": [spell_prescriptions(signed.prescriptions) or "nothing" for signed, _ in known],
        "Now, to come": [spell_prescriptions(bed.prescriptions) for _, bed in known],
        "Tumour BED signed (Gy)": [signed.bed_gy for signed, _ in known],
        "Tumour BED now (Gy)": [bed.bed_gy for _, bed in known],
    }
    return [table("Old and new prescriptions", cells, "BED is that of the whole course.", digits=1)]


def own_blocks(person: Person) -> Iterator[Text]:
    signed = person.record.signed_prescription
    bed = person.record.bed
    if signed and bed:
        old = spell_prescriptions(signed.prescriptions) or "nothing"
        fall = f" The tumour dose falls {_fall(person)}." if _fall(person) else ""
        text = (
            f"Signed for the rest: {old}. Now: {spell_prescriptions(bed.prescriptions)}.{fall} This needs a signature."
        )
        yield Text(text=text, style="warning")
