"""Complication probabilities on a page. Every one is in %, and every difference in percentage points."""

from collections.abc import Iterator, Sequence
from typing import Any

from rtalloc.core.pages.dose_pictures import dose_blocks
from rtalloc.ntcp.records import Judgement, ModelRecord, Place, RiskRecord, Robustness
from rtalloc.report.blocks import Block, Cell, Column, Concern, Plot, Section, Series, Table, Text
from rtalloc.report.text import capitalised, counted, digits_apart, listed

MODELS_TITLE = "Complication models"
UNCERTAINTY_TITLE = "Whose place survives an error in the doses"
ASSUMPTIONS = [
    "An organ's dose is the photon plan's and the proton plan's, mixed by their shares of the fractions. "
    "That takes equal prescriptions and a constant RBE, and no range or motion uncertainty.",
    "The models were fitted to whole courses of one modality, and are applied here to mixed ones.",
]
ALLOCATION_NOTE = (
    "NTCP sum: the whole course's complication probabilities in %, weighted and added up. A point is one percentage "
    "point. Gain here is what this course gains over photons alone."
)
QUALIFIES_NOTE = (
    "Qualifies is about protons on every day, against the thresholds: a shorter share of protons gains less."
)
_VERDICTS = {True: "yes", False: "no", None: "not assessed"}
_ORGANS = {"pcm_sup": "superior constrictor", "pcm_mid": "middle constrictor", "pcm_inf": "inferior constrictor"}
_WORDS = {"l": "left", "r": "right", "gtv": "GTV", "t": "T", "gy": "dose", "eud": "EUD", "pcm": "constrictor"}
_HIGHLIGHT = 6
_WIDE_POINTS = 1  # bounds further apart than this can decide a place


def spelt(key: str) -> str:
    """Put an organ or a roster column into words."""
    return _ORGANS.get(key) or " ".join(_WORDS.get(word, word) for word in key.split("_"))


def allocation_columns(records: Sequence[RiskRecord]) -> list[Column]:
    """Those of `allocation_cells`."""
    qualifies = [Column(label="Qualifies for a whole course")] * any(record.judgements for record in records)
    return [
        Column(label="NTCP sum", unit="points", digits=2),
        Column(label="Gain here", unit="points", digits=2),
        *qualifies,
    ]


def allocation_cells(record: RiskRecord | None, columns: Sequence[Column]) -> list[Cell]:
    if record is None:
        return [None] * len(columns)
    verdict = _VERDICTS[record.qualifies] if record.judgements else None
    return [100 * record.total, _points(record.gain), verdict][: len(columns)]


def _points(probability: float | None) -> float | None:
    return None if probability is None else 100 * probability


def _digits(judgements: Sequence[Judgement]) -> int:
    """Enough that a gain just short of its threshold never looks equal to it."""
    short = [(100 * each.gain, 100 * each.threshold) for each in judgements if each.gain is not None and not each.met]
    return max((digits_apart(gain, threshold, 1) for gain, threshold in short), default=1)


def sections(
    records: Sequence[RiskRecord], models: Sequence[ModelRecord], required: bool, robustness: Robustness | None
) -> list[Section]:
    """`required` says whether a threshold is a condition for protons."""
    blocks: list[Block] = [*_threshold_tables(records, required), *_pairing_table(records), _models_table(models)]
    found = [Section(title=UNCERTAINTY_TITLE, blocks=_robustness_blocks(robustness, records))] if robustness else []
    return found + [Section(title=MODELS_TITLE, blocks=blocks)] * bool(models)


def _threshold_tables(records: Sequence[RiskRecord], required: bool) -> Iterator[Table]:
    """One table for the patients who share thresholds. An endpoint that is switched off leaves its cell empty."""
    groups: list[tuple[dict[str, Judgement], list[RiskRecord]]] = []
    for record in sorted(records, key=lambda each: -len(each.judgements)):
        if own := {each.name: each for each in record.judgements}:
            if (group := next((each for each in groups if own.keys() <= each[0].keys()), None)) is None:
                groups.append(group := (own, []))
            group[1].append(record)
    rule = (
        "The others get only the protons that are demanded for them."
        if required
        else "This case does not make that a condition for protons."
    )
    order = {record.name: index for index, record in enumerate(records)}
    for judged, members in groups:
        rows: list[list[Cell]] = []
        for record in sorted(members, key=lambda each: order[each.name]):
            gains = {each.name: "not assessed" if each.gain is None else 100 * each.gain for each in record.judgements}
            rows.append([record.name, *map(gains.get, judged), _VERDICTS[record.qualifies]])
        digits = _digits([each for record in members for each in record.judgements])
        columns = [Column(label=each.title, unit="points", digits=digits) for each in judged.values()]
        needed = "; ".join(f"{each.title}: {100 * each.threshold:g}" for each in judged.values())
        yield Table(
            title="Gain of a whole proton course" + f": {next(iter(judged.values())).title}" * (len(groups) > 1),
            columns=[Column(label="Patient"), *columns, Column(label="Qualifies")],
            rows=rows,
            note=f"A patient qualifies by reaching any one threshold, in points. {needed}. {rule}",
        )


def _pairings(records: Sequence[RiskRecord]) -> list[tuple[str, str, float, float]]:
    return [
        (record.name, each.title, 100 * each.this_course, 100 * each.best_pairing)
        for record in records
        for each in record.endpoints
        if each.best_pairing is not None and 0 < record.protons < record.fractions
    ]


def _pairing_table(records: Sequence[RiskRecord]) -> Iterator[Table]:
    if pairings := _pairings(records):
        bounds = [Column(label=label, unit="%", digits=2) for label in ("At most (used here)", "At least")]
        yield Table(
            title="Probabilities that are bounds",
            columns=[
                Column(label="Patient"),
                Column(label="Endpoint"),
                *bounds,
                Column(label="Difference", unit="points", digits=2),
            ],
            rows=[[*row, row[2] - row[3]] for row in pairings],
            note="Two DVHs do not say which voxels coincide. For a mixed course the least favourable pairing is used, "
            "which gives an upper bound, and the opposite pairing gives the lower one. A whole course of one "
            "modality is exact.",
        )


def _models_table(models: Sequence[ModelRecord]) -> Table:
    rows: list[list[Cell]] = [
        [model.title, ", ".join(f"{weight:g}" for weight in model.weights), model.source] for model in models
    ]
    for row, above in reversed(list(zip(rows[1:], rows, strict=False))):
        row[2] = "As above." if row[2] == above[2] else row[2]
    return Table(title="Models", columns=[Column(label=label) for label in ("Endpoint", "Weight", "Source")], rows=rows)


def _fate(place: Place) -> str:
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
    if (shared_by := max(place.shared_by for place in robustness.places)) > 1:
        text += f" Up to {shared_by} patients share a trial."
    text += " These are hard trials, but no proof for every combination of errors."
    finished = {
        each.name for each in records if not any(plan.photon_to_come + plan.proton_to_come for plan in each.plans)
    }
    rows: list[list[Cell]] = [
        [place.name, place.amount, place.tried, _fate(place)]
        for place in robustness.places
        if place.name not in finished
    ]
    columns = [Column(label=label) for label in ("Patient", "Protons to come", "In the patient's trial", "Place")]
    return [Text(text=text), Table(title="Proton places under dose errors", columns=columns, rows=rows)]


def _robustness_concerns(robustness: Robustness) -> Iterator[Concern]:
    held, error = [place for place in robustness.places if place.amount], f"{robustness.uncertainty_percent:g}%"
    if names := [place.name for place in held if place.tried == 0]:
        text = (
            f"An error of {error} in the organ doses can cost {len(names)} of the {counted(len(held), 'patient')} "
            f"with protons their place: {listed(names)}."
        )
        yield Concern(text=text, severity="medium", link=UNCERTAINTY_TITLE)
    if names := [place.name for place in held if place.tried is None]:
        text = f"It is not known whether an error of {error} in the organ doses costs {listed(names)} a place."
        yield Concern(text=text, severity="low", link=UNCERTAINTY_TITLE)


def concerns(
    records: Sequence[RiskRecord], models: Sequence[ModelRecord], robustness: Robustness | None
) -> Iterator[Concern]:
    yield from _robustness_concerns(robustness) if robustness else ()
    if names := [each.name for each in records if each.amount and each.qualifies is False]:
        text = (
            f"Protons go to {counted(len(names), 'patient')} for whom even a whole course meets no threshold: "
            f"{listed(names)}."
        )
        yield Concern(text=text, severity="medium", link=MODELS_TITLE)
    if names := [each.name for each in records if each.qualifies and not each.protons]:
        text = (
            f"{counted(len(names), 'patient')} would qualify for a whole proton course and "
            f"get{'s' * (len(names) == 1)} no protons: {listed(names)}."
        )
        yield Concern(text=text, severity="medium", link=MODELS_TITLE)
    if names := [each.name for each in records if each.judgements and each.qualifies is None]:
        text = (
            f"The thresholds are not assessed for {counted(len(names), 'patient')}, for want of an input: "
            f"{listed(names)}."
        )
        yield Concern(text=text, severity="medium", link=MODELS_TITLE)
    if names := [each.name for each in records if any(one.best_pairing is not None for one in each.endpoints)]:
        text = f"From DVHs alone, a mixed course's NTCP is an upper bound, which counts against it: {listed(names)}."
        name, _, most, least = max(_pairings(records), key=lambda row: row[2] - row[3], default=("", "", 0.0, 0.0))
        text += f" The opposite pairing of voxels lowers it by {most - least:.2f} points for {name}." * bool(name)
        is_wide = most - least >= _WIDE_POINTS
        text += " A DICOM export gives the exact value." * is_wide
        yield Concern(text=text, severity="medium" if is_wide else "low", link=MODELS_TITLE)
    if any(model.is_shipped for model in models):
        text = "The shipped models' coefficients were read from secondary sources. Check them against your protocol."
        yield Concern(text=text, severity="low", link=MODELS_TITLE)


def patient_blocks(record: RiskRecord) -> list[Block]:
    traits = [f"{capitalised(spelt(column))}: {cell}." for column, cell in record.traits.items()]
    traits += [f"Switched off: {title}." for title in record.switched_off]
    blocks: list[Block] = [Text(text=" ".join(traits))] if traits else []
    if record.endpoints:
        blocks += [_risk_table(record), *_judgement_table(record), _dose_table(record)]
    if len(record.endpoints) > 1:  # one endpoint's curve is the patient's own, which every page has
        blocks.append(_risk_plot(record))
    blocks += dose_blocks(record.pictures) if record.pictures else []
    notes = list(record.notes)
    if record.pictures and len(record.plans) > 1:
        notes.insert(0, "The pictures show the whole course on the latest plan.")
    return blocks + [Text(text=note, style="note") for note in notes]


def _risk_table(record: RiskRecord) -> Table:
    rows: list[list[Cell]] = []
    for each in record.endpoints:
        photons, course, protons = 100 * each.photons_only, 100 * each.this_course, 100 * each.protons_only
        rows.append([each.title, photons, course, protons, photons - course])
    columns = [Column(label=label, unit="%") for label in ("Photons only", "This course", "Protons only")]
    notes = [f"This course has {record.protons} of {record.fractions} fractions on protons."]
    notes += [
        f"{each.title}: from DVHs alone this course's figure is an upper bound, and the lower one is "
        f"{100 * each.best_pairing:.1f}%."
        for each in record.endpoints
        if each.best_pairing is not None and 0 < record.protons < record.fractions
    ]
    return Table(
        title="Complication probability",
        columns=[Column(label="Endpoint"), *columns, Column(label="Gain here", unit="points")],
        rows=rows,
        note=" ".join(notes),
    )


def _judgement_table(record: RiskRecord) -> Iterator[Table]:
    rows: list[list[Cell]] = [
        [
            each.title,
            _points(each.gain),
            100 * each.threshold,
            _VERDICTS[each.met] + f": lacks {spelt(each.lacks)}" * bool(each.lacks),
        ]
        for each in record.judgements
    ]
    columns = [
        Column(label=label, unit="points", digits=_digits(record.judgements))
        for label in ("Whole-course gain", "Threshold")
    ]
    if rows:
        yield Table(
            title=f"Qualifies for a whole proton course: {_VERDICTS[record.qualifies]}",
            columns=[Column(label="Endpoint"), *columns, Column(label="Reached")],
            rows=rows,
            note=""
            if record.protons == record.fractions
            else f"This is about protons on all {record.fractions} days, and not about what this allocation gives.",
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
            capitalised(spelt(each.organ)),
            measure_words(each),
            each.photons_only_gy,
            each.this_course_gy,
            each.protons_only_gy,
            each.structure or "roster",
        ]
        for each in record.organs
    ]
    doses = [Column(label=label, unit="Gy") for label in ("Photons only", "This course", "Protons only")]
    notes = []
    if len(record.plans) > 1:
        notes.append("Each fraction counts with the plan in force on its day.")
        for number, plan in enumerate(record.plans, 1):
            photons, protons = plan.delivered_photon + plan.photon_to_come, plan.delivered_proton + plan.proton_to_come
            recorded = ", with its doses as recorded earlier" * plan.carried
            notes.append(f"Plan {number}: {photons} on photons and {protons} on protons{recorded}.")
    notes += ["The plans' voxels cannot be matched, so their hottest parts are taken to coincide."] * record.is_estimate
    columns = [Column(label="Organ"), Column(label="Dose"), *doses, Column(label="From")]
    return Table(title="Organ doses", columns=columns, rows=rows, note=" ".join(notes))


def _risk_plot(record: RiskRecord) -> Plot:
    series = [
        Series(
            label=each.title,
            x=[record.delivered_proton + amount for amount in range(len(each.curve))],
            y=[round(100 * value, 3) for value in each.curve],
            colour=colour,
        )
        for colour, each in enumerate(record.endpoints)
    ]
    chosen = [round(100 * each.this_course, 3) for each in record.endpoints]
    series.append(
        Series(label="This course", x=[record.protons] * len(chosen), y=chosen, style="points", colour=_HIGHLIGHT)
    )
    return Plot(
        title="Each endpoint", name="ntcp", x_label="Proton fractions in the course", y_label="NTCP (%)", series=series
    )
