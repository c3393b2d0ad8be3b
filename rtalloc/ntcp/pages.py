"""Complication probabilities on a page. Every one is in %, and every difference in percentage points."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rtalloc.core.pages.dose_pictures import dose_blocks
from rtalloc.ntcp.records import Judgement, ModelRecord, Place, RiskRecord, Robustness
from rtalloc.report.blocks import Block, Cell, Cells, Column, Concern, Plot, Section, Series, Table, Text, table
from rtalloc.report.text import capitalised, counted, digits_apart, listed

MODELS_TITLE = "Complication models"
UNCERTAINTY_TITLE = "Whose place survives an error in the doses"
ASSUMPTIONS = [
    "An organ's dose is the photon plan's and the proton plan's, mixed by their shares of the fractions. "
    "That takes equal prescriptions and a constant RBE, and no range or motion uncertainty.",
    "The models were fitted to whole courses of one modality, and are applied here to mixed ones.",
]
SUMS_NOTE = (
    "NTCP sum: the whole course's complication probabilities in %, weighted and added up. A point is one percentage "
    "point. Gain here is what this course gains over photons alone."
)
QUALIFIES_NOTE = (
    "Qualifies is about protons on every day, against the thresholds: a shorter share of protons gains less."
)
_GAINS_TITLE = "Gain of a whole proton course"
_BOUNDS_TITLE = "Probabilities that are bounds"
_SOURCES_TITLE = "Models"
_VERDICTS = {True: "yes", False: "no", None: "not assessed"}
_ORGANS = {"pcm_sup": "superior constrictor", "pcm_mid": "middle constrictor", "pcm_inf": "inferior constrictor"}
_WORDS = {"l": "left", "r": "right", "gtv": "GTV", "t": "T", "gy": "dose", "eud": "EUD", "pcm": "constrictor"}
_HIGHLIGHT = 6
_WIDE_POINTS = 1  # bounds further apart than this can decide a place


def spelt(key: str) -> str:
    """Put an organ or a roster column into words."""
    return _ORGANS.get(key) or " ".join(_WORDS.get(word, word) for word in key.split("_"))


def spell_verdict(record: RiskRecord | None) -> str | None:
    """Whether a whole proton course meets a threshold. None where the case has none."""
    return _VERDICTS[record.qualifies] if record and record.judgements else None


def _sums_table(records: Sequence[RiskRecord]) -> Table:
    cells: Cells = {
        "Patient": [record.name for record in records],
        "NTCP sum (points)": [100 * record.total for record in records],
        "Gain here (points)": [_points(record.gain) for record in records],
    }
    return table("Each course's weighted sum", cells, SUMS_NOTE, digits=2)


def _points(probability: float | None) -> float | None:
    return None if probability is None else 100 * probability


def _digits(judgements: Sequence[Judgement]) -> int:
    """Enough that a gain just short of its threshold never looks equal to it."""
    digits = [
        digits_apart(100 * judgement.gain, 100 * judgement.threshold, 1)
        for judgement in judgements
        if judgement.gain is not None and not judgement.met
    ]
    return max(digits, default=1)


def sections(
    records: Sequence[RiskRecord], models: Sequence[ModelRecord], required: bool, robustness: Robustness | None
) -> list[Section]:
    """`required` says whether a threshold is a condition for protons."""
    found = []
    if robustness:
        found.append(Section(title=UNCERTAINTY_TITLE, blocks=_robustness_blocks(robustness, records)))
    if models:
        blocks: list[Block] = [_sums_table(records), *_threshold_tables(records, required)]
        blocks += [*_pairing_table(records), _models_table(models)]
        found.append(Section(title=MODELS_TITLE, blocks=blocks))
    return found


def _threshold_names(record: RiskRecord) -> set[str]:
    return {judgement.name for judgement in record.judgements}


def _sharing_thresholds(records: Sequence[RiskRecord]) -> list[list[RiskRecord]]:
    """Group the patients who have thresholds. The first of a group has every threshold that the others have."""
    groups: list[list[RiskRecord]] = []
    for record in sorted(records, key=lambda record: -len(record.judgements)):
        if not record.judgements:
            continue
        fitting = [group for group in groups if _threshold_names(record) <= _threshold_names(group[0])]
        if fitting:
            fitting[0].append(record)
        else:
            groups.append([record])
    return groups


def _threshold_tables(records: Sequence[RiskRecord], required: bool) -> Iterator[Table]:
    groups = _sharing_thresholds(records)
    for group in groups:
        thresholds = group[0].judgements
        title = _GAINS_TITLE
        if len(groups) > 1:
            title += f": {thresholds[0].title}"
        names = {record.name for record in group}
        yield _threshold_table(title, thresholds, [record for record in records if record.name in names], required)


def _threshold_table(title: str, thresholds: list[Judgement], records: list[RiskRecord], required: bool) -> Table:
    """An endpoint that is switched off leaves its cell empty."""
    rows: list[list[Cell]] = []
    for record in records:
        gains = {judgement.name: _gain_cell(judgement) for judgement in record.judgements}
        rows.append(
            [record.name, *(gains.get(threshold.name) for threshold in thresholds), _VERDICTS[record.qualifies]]
        )
    digits = _digits([judgement for record in records for judgement in record.judgements])
    columns = [Column(label=threshold.title, unit="points", digits=digits) for threshold in thresholds]
    needed = "; ".join(f"{threshold.title}: {100 * threshold.threshold:g}" for threshold in thresholds)
    if required:
        rule = "The others get only the protons that are demanded for them."
    else:
        rule = "This case does not make that a condition for protons."
    return Table(
        title=title,
        columns=[Column(label="Patient"), *columns, Column(label="Qualifies")],
        rows=rows,
        note=f"A patient qualifies by reaching any one threshold, in points. {needed}. {rule}",
    )


def _gain_cell(judgement: Judgement) -> Cell:
    return "not assessed" if judgement.gain is None else 100 * judgement.gain


class _Bounds(NamedTuple):
    """What two DVHs say of a mixed course's NTCP."""

    patient: str
    endpoint: str
    most_percent: float
    least_percent: float

    @property
    def width_points(self) -> float:
        return self.most_percent - self.least_percent


def _bounds(records: Sequence[RiskRecord]) -> list[_Bounds]:
    return [
        _Bounds(record.name, endpoint.title, 100 * endpoint.this_course, 100 * endpoint.best_pairing)
        for record in records
        for endpoint in record.endpoints
        if endpoint.best_pairing is not None and 0 < record.protons < record.fractions
    ]


def _pairing_table(records: Sequence[RiskRecord]) -> Iterator[Table]:
    rows: list[list[Cell]] = [[*bounds, bounds.width_points] for bounds in _bounds(records)]
    if rows:
        yield Table(
            title=_BOUNDS_TITLE,
            columns=[
                Column(label="Patient"),
                Column(label="Endpoint"),
                Column(label="At most (used here)", unit="%", digits=2),
                Column(label="At least", unit="%", digits=2),
                Column(label="Difference", unit="points", digits=2),
            ],
            rows=rows,
            note="Two DVHs do not say which voxels coincide. For a mixed course the least favourable pairing is used, "
            "which gives an upper bound, and the opposite pairing gives the lower one. A whole course of one "
            "modality is exact.",
        )


def _models_table(models: Sequence[ModelRecord]) -> Table:
    cells: Cells = {
        "Endpoint": [model.title for model in models],
        "Weight": [", ".join(f"{weight:g}" for weight in model.weights) for model in models],
        "Source": [model.source for model in models],
    }
    return table(_SOURCES_TITLE, cells)


def _trial_outcome(place: Place) -> str:
    if place.tried is None:
        return "not known: the trial gave no proved allocation"
    if not place.amount:
        return "can get in" if place.tried else "stays out"
    if not place.tried:
        return "can be lost"
    return "survives in full" if place.tried >= place.amount else "survives, with fewer fractions"


def _robustness_blocks(robustness: Robustness, records: Sequence[RiskRecord]) -> list[Block]:
    text = (
        f"The case was solved again {counted(robustness.trials, 'time')}, with each plan's organ doses "
        f"{robustness.uncertainty_percent:g}% too high or too low. For a patient with protons, their own errors go "
        "against protons and everybody else's in favour. For a patient without, it is the other way round."
    )
    shared_by = max(place.shared_by for place in robustness.places)
    if shared_by > 1:
        text += f" Up to {shared_by} patients share a trial."
    text += " These are hard trials, but no proof for every combination of errors."
    finished = {record.name for record in records if record.is_finished}
    rows: list[list[Cell]] = [
        [place.name, place.amount, place.tried, _trial_outcome(place)]
        for place in robustness.places
        if place.name not in finished
    ]
    columns = [Column(label=label) for label in ("Patient", "Protons to come", "In the patient's trial", "Place")]
    return [Text(text=text), Table(title="Proton places under dose errors", columns=columns, rows=rows)]


def _robustness_concerns(robustness: Robustness) -> Iterator[Concern]:
    error = f"{robustness.uncertainty_percent:g}%"
    held = [place for place in robustness.places if place.amount]
    lost = [place.name for place in held if place.tried == 0]
    if lost:
        text = (
            f"An error of {error} in the organ doses can cost {len(lost)} of the {counted(len(held), 'patient')} "
            f"with protons their place: {listed(lost)}."
        )
        yield Concern(text=text, link=UNCERTAINTY_TITLE, rows=lost)
    unsolved = [place.name for place in held if place.tried is None]
    if unsolved:
        text = f"It is not known whether an error of {error} in the organ doses costs {listed(unsolved)} a place."
        yield Concern(text=text, severity="low", link=UNCERTAINTY_TITLE, rows=unsolved)


def concerns(
    records: Sequence[RiskRecord], models: Sequence[ModelRecord], robustness: Robustness | None
) -> Iterator[Concern]:
    if robustness:
        yield from _robustness_concerns(robustness)
    yield from _threshold_concerns(records)
    yield from _pairing_concerns(records)
    shipped = [model.title for model in models if model.is_shipped]
    if shipped:
        text = "The shipped models' coefficients were read from secondary sources. Check them against your protocol."
        yield Concern(text=text, severity="low", link=MODELS_TITLE, table=_SOURCES_TITLE, rows=shipped)


def _threshold_concerns(records: Sequence[RiskRecord]) -> Iterator[Concern]:
    unqualified = [record.name for record in records if record.amount and record.qualifies is False]
    if unqualified:
        text = (
            f"Protons go to {counted(len(unqualified), 'patient')} for whom even a whole course meets no threshold: "
            f"{listed(unqualified)}."
        )
        yield Concern(text=text, link=MODELS_TITLE, table=_GAINS_TITLE, rows=unqualified)
    left_out = [record.name for record in records if record.qualifies and not record.protons]
    if left_out:
        get = "gets" if len(left_out) == 1 else "get"
        text = (
            f"{counted(len(left_out), 'patient')} would qualify for a whole proton course and "
            f"{get} no protons: {listed(left_out)}."
        )
        yield Concern(text=text, link=MODELS_TITLE, table=_GAINS_TITLE, rows=left_out)
    unassessed = [record.name for record in records if record.judgements and record.qualifies is None]
    if unassessed:
        text = (
            f"The thresholds are not assessed for {counted(len(unassessed), 'patient')}, for want of an input: "
            f"{listed(unassessed)}."
        )
        yield Concern(text=text, link=MODELS_TITLE, table=_GAINS_TITLE, rows=unassessed)


def _pairing_concerns(records: Sequence[RiskRecord]) -> Iterator[Concern]:
    names = [record.name for record in records if any(risk.best_pairing is not None for risk in record.endpoints)]
    if not names:
        return
    text = f"From DVHs alone, a mixed course's NTCP is an upper bound, which counts against it: {listed(names)}."
    widest = max(_bounds(records), key=lambda bounds: bounds.width_points, default=None)
    if widest:
        text += f" The opposite pairing of voxels lowers it by {widest.width_points:.2f} points for {widest.patient}."
    concern = Concern(text=text, severity="low", link=MODELS_TITLE, table=_BOUNDS_TITLE, rows=names)
    if widest and widest.width_points >= _WIDE_POINTS:
        concern.text += " A DICOM export gives the exact value."
        concern.severity = "medium"
    yield concern


def patient_blocks(record: RiskRecord) -> list[Block]:
    traits = [f"{capitalised(spelt(column))}: {cell}." for column, cell in record.traits.items()]
    traits += [f"Switched off: {title}." for title in record.switched_off]
    blocks: list[Block] = [Text(text=" ".join(traits))] if traits else []
    if record.endpoints:
        blocks += [_risk_table(record), *_judgement_table(record), _dose_table(record)]
    if len(record.endpoints) > 1:  # one endpoint's curve is the patient's own, which every page has
        blocks.append(_risk_plot(record))
    if record.pictures:
        blocks += dose_blocks(record.pictures)
        if len(record.plans) > 1:
            blocks.append(Text(text="The pictures show the whole course on the latest plan.", style="note"))
    return blocks + [Text(text=note, style="note") for note in record.notes]


def _risk_table(record: RiskRecord) -> Table:
    rows: list[list[Cell]] = []
    for risk in record.endpoints:
        photons_percent = 100 * risk.photons_only
        course_percent = 100 * risk.this_course
        gain_points = photons_percent - course_percent
        rows.append([risk.title, photons_percent, course_percent, 100 * risk.protons_only, gain_points])
    columns = [Column(label=label, unit="%") for label in ("Photons only", "This course", "Protons only")]
    notes = [f"This course has {record.protons} of {record.fractions} fractions on protons."]
    notes += [
        f"{bounds.endpoint}: from DVHs alone this course's figure is an upper bound, and the lower one is "
        f"{bounds.least_percent:.1f}%."
        for bounds in _bounds([record])
    ]
    return Table(
        title="Complication probability",
        columns=[Column(label="Endpoint"), *columns, Column(label="Gain here", unit="points")],
        rows=rows,
        note=" ".join(notes),
    )


def _judgement_table(record: RiskRecord) -> Iterator[Table]:
    if not record.judgements:
        return
    rows: list[list[Cell]] = []
    for judgement in record.judgements:
        reached = _VERDICTS[judgement.met]
        if judgement.lacks:
            reached += f": lacks {spelt(judgement.lacks)}"
        rows.append([judgement.title, _points(judgement.gain), 100 * judgement.threshold, reached])
    digits = _digits(record.judgements)
    columns = [Column(label=label, unit="points", digits=digits) for label in ("Whole-course gain", "Threshold")]
    note = ""
    if record.protons != record.fractions:
        note = f"This is about protons on all {record.fractions} days, and not about what this allocation gives."
    yield Table(
        title=f"Qualifies for a whole proton course: {_VERDICTS[record.qualifies]}",
        columns=[Column(label="Endpoint"), *columns, Column(label="Reached")],
        rows=rows,
        note=note,
    )


def measure_words(organ: Any) -> str:
    """Of an OrganRecord, or of a model's measure, which has the same fields."""
    words = "mean" if organ.n == 1 else f"EUD, n = {organ.n:g}"
    if organ.alpha_beta_gy is None:
        return words
    schedule = f"in {organ.in_fractions} fractions" if organ.in_fractions else f"at {organ.fraction_gy:g} Gy a fraction"
    return f"{words}, {schedule} (α/β {organ.alpha_beta_gy:g} Gy)"


def _dose_table(record: RiskRecord) -> Table:
    rows: list[list[Cell]] = [
        [
            capitalised(spelt(organ.organ)),
            measure_words(organ),
            organ.photons_only_gy,
            organ.this_course_gy,
            organ.protons_only_gy,
            organ.structure or "roster",
        ]
        for organ in record.organs
    ]
    doses = [Column(label=label, unit="Gy") for label in ("Photons only", "This course", "Protons only")]
    columns = [Column(label="Organ"), Column(label="Dose"), *doses, Column(label="From")]
    return Table(title="Organ doses", columns=columns, rows=rows, note=" ".join(_replan_notes(record)))


def _replan_notes(record: RiskRecord) -> Iterator[str]:
    if len(record.plans) > 1:
        yield "Each fraction counts with the plan in force on its day."
        for number, plan in enumerate(record.plans, 1):
            photons = plan.delivered_photon + plan.photon_to_come
            protons = plan.delivered_proton + plan.proton_to_come
            recorded = ", with its doses as recorded earlier" if plan.carried else ""
            yield f"Plan {number}: {photons} on photons and {protons} on protons{recorded}."
    if record.is_estimate:
        yield "The plans' voxels cannot be matched, so their hottest parts are taken to coincide."


def _risk_plot(record: RiskRecord) -> Plot:
    series = [
        Series(
            label=risk.title,
            x=[record.delivered_proton + amount for amount in range(len(risk.curve))],
            y=[round(100 * value, 3) for value in risk.curve],
            colour=colour,
        )
        for colour, risk in enumerate(record.endpoints)
    ]
    chosen = [round(100 * risk.this_course, 3) for risk in record.endpoints]
    series.append(
        Series(label="This course", x=[record.protons] * len(chosen), y=chosen, style="points", colour=_HIGHLIGHT)
    )
    return Plot(
        title="Each endpoint", name="ntcp", x_label="Proton fractions in the course", y_label="NTCP (%)", series=series
    )
