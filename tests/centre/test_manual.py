"""The proton pages' worked examples. Each page is followed, and its numbers are then written anew from the results.

A function named after a page yields the passages that the page must hold.
"""

import json
import re
import shlex
import shutil
from datetime import date
from pathlib import Path

import icalendar
import numpy as np
import pytest

import rtalloc
from rtalloc.bed.maths.model import Sparing, course_sums
from rtalloc.formats.metrics import parse_metric
from tests import manual
from tests.running import cli, refusal

HEADER = "id,diagnosis,start_date,fractions,baseline_coronary_risk,photon_heart_gy,proton_heart_gy"
WEDNESDAY = {"today": "2027-03-10"}
WITH_SATURDAY = ["mon", "tue", "wed", "thu", "fri", "sat"]


class Answer:
    """A result, with scores in points."""

    def __init__(self, run):
        self.run = run
        self.analysis = run.data["analysis"]
        self.shares = {share["name"]: share for share in run.data["allocation"]}
        self.amounts = {name: share["amount"] for name, share in self.shares.items()}
        self.scores = {name: 100 * share["value"] for name, share in self.shares.items()}
        self.total = sum(self.scores.values())

    def detail(self, key):
        return {name: share["detail"].get(key) for name, share in self.shares.items()}

    def gain(self, name):
        return 100 * self.detail("gain")[name]

    def fraction_gain(self, name):
        return 100 * self.detail("whole_course_gain")[name]["coronary_events"] / 5

    @property
    def heart_gy(self):
        """Of Lymphoma1, back from the model."""
        return round((self.scores["Lymphoma1"] / 20 - 1) / 0.074, 9)

    @property
    def causes(self):
        broken = self.analysis["broken_promises"]
        return {own["name"]: (own["lost_proton"], *(cause["type"] for cause in own["causes"])) for own in broken}

    def table(self, title):
        """Return the rows of one of the report's tables."""
        report = self.run.report
        blocks = [*report.decision, *(block for section in report.sections for block in section.blocks)]
        return next(block.rows for block in blocks if getattr(block, "title", "") == title)


def saved(folder):
    return Answer(rtalloc.read_result(folder))


def solved(case="case.toml", **keys):
    return Answer(rtalloc.run(case, **keys))


def record(event):
    done = cli("record", "case.toml", *shlex.split(event), "--by", "Test", "--reason", "Test")
    assert done.exit_code == 0, done.output
    return int(done.stdout)


def write(name, *lines):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join(lines), encoding="utf-8")
    return name


def start_again(signed=False):
    manual.save_example_centre()
    for name in ("case.journal.sqlite", "case.bookmark.json"):
        Path(name).unlink(missing_ok=True)
    shutil.rmtree("case.journal.signed", ignore_errors=True)
    if signed:
        solved(out="again")
        record("sign result=again")


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def centre():
    monday = saved("monday")
    photons = {name: monday.scores[name] + monday.gain(name) for name in ("Breast1", "Lymphoma1", "Lymphoma2")}
    for name, score in photons.items():
        gain = monday.fraction_gain(name)
        yield row(name, f"{score:.2f}", f"{score - 5 * gain:.2f}", f"{gain:.2f}")
    yield f"10 × (1 + 0.074 × 5) = {photons['Breast1']:.2f} points"
    yield f"Lymphoma1 has {monday.amounts['Lymphoma1']} and {monday.shares['Lymphoma1']['value']:.4f}."
    yield f"which has {len(Path('clinic/roster.csv').read_text(encoding='utf-8').splitlines()) - 1} synthetic patients"


def booking():
    start_again()
    plain = solved()
    worst = saved("worst")
    breast = plain.gain("Breast1")
    day = plain.fraction_gain("Lymphoma1")
    yield f"all five ({breast:.2f} points) outweigh the three that Lymphoma1 would get ({3 * day:.2f})"
    yield f"Going down to none adds {plain.gain('Lymphoma1'):.2f} points"
    yield f"adds only {breast:.2f} − {3 * day:.2f} = {saved('four').total - plain.total:.2f}:"
    yield f"falls from {max(plain.scores.values()):.2f} to {max(worst.scores.values()):.2f} points"
    yield f"raises the total from {plain.total:.2f} to {worst.total:.2f}"

    rise = worst.total - plain.total
    fall = plain.scores["Lymphoma1"] - worst.scores["Lymphoma1"]
    turn = rise / (rise + fall)
    yield f"rises by {rise:.2f} and the highest falls by {fall:.2f},"
    yield f"so Lymphoma1 gets every day once w is over {turn:.2f}"
    assert [solved(max_weight=turn + step).amounts for step in (-0.01, 0.01)] == [plain.amounts, worst.amounts]
    assert solved(weights={"Lymphoma1": 2}).amounts == worst.amounts
    yield f"count for {2 * fall:.2f} points, and win over the {breast:.2f} of Breast1"

    holiday = solved(calendar={"holidays": ["2027-03-11"]})
    assert [dates[-1] for dates in holiday.detail("proton_dates").values()][:2] == ["2027-03-15"] * 2
    assert saved("reserve").amounts == plain.amounts | {"Lymphoma2": 3}


def promises():
    promised = saved("newcomer").detail("promised_proton")
    yield "promises {Child1} to Child1, {Breast1} to Breast1, {Lymphoma1} to Lymphoma1 and {Lymphoma2} to".format(
        **promised
    )
    newcomer = saved("newcomer")
    yield f"who would gain {newcomer.fraction_gain('Lymphoma3'):.2f} points a fraction"
    breast, lymphoma = map(newcomer.fraction_gain, ("Breast1", "Lymphoma2"))
    yield f"costs Breast1 {breast:.2f} points and Lymphoma2 {lymphoma:.2f},"
    assert saved("cut").detail("photon_dates")["Breast1"] == ["2027-03-11"]
    shutil.copy("case.toml", "unsigned.toml")
    unsigned = solved("unsigned.toml").amounts
    assert unsigned["Breast1"] == 0
    yield f"Lymphoma3 would have all {unsigned['Lymphoma3']},"

    start_again(signed=True)
    longer = solved(resources={"gantry_min": {"per_day": 110}})
    yield f"With 110 minutes a day, Lymphoma1 has {longer.amounts['Lymphoma1']} in place of the promised 2."
    assert solved(resources={"gantry_min": {"on": {"2027-03-11": 70}}}).causes == {"Breast1": (1, "case")}

    start_again()
    solved(out="soon", calendar={"firm_days": 2})
    record("sign result=soon --set calendar.firm_days=2")
    assert list(solved().detail("promised_proton").values()) == [5, 5, 2, None]


def journal():
    assert saved("restored").detail("proton_dates") == saved("monday").detail("proton_dates")
    yield f"The same command again prints {record('delivered sheet=export.csv --set calendar.today=2027-03-11')}"
    thursday = solved(calendar={"today": "2027-03-11"})
    assert thursday.detail("unconfirmed_dates")["Child1"] == ["2027-03-10"]
    assert (thursday.detail("delivered_proton")["Breast1"], thursday.detail("delivered_photon")["Breast1"]) == (1, 1)

    start_again(signed=True)
    too_many = "decision", "id=Lymphoma1", "min_proton=6", "--by", "Test", "--reason", "Test"
    assert "was not recorded" in refusal("record", "case.toml", *too_many)
    record("decision id=Lymphoma1 min_proton=5")
    record("capacity date=2027-03-11 gantry_min=0")
    overtaken = solved()
    assert any("which the days no longer allow" in warning for warning in overtaken.run.warnings)
    yield f"With Thursday down, Lymphoma1 has {overtaken.amounts['Lymphoma1']} |"
    record("decision id=Lymphoma1 max_proton=1")
    record("capacity date=2027-03-13 gantry_min=60")
    later = solved()
    yield f"After `max_proton=1`, Lymphoma1 has {later.amounts['Lymphoma1']} |"
    assert later.detail("proton_dates")["Lymphoma2"][-2:] == ["2027-03-13", "2027-03-15"]


def book():
    assert saved("referred").amounts["Lymphoma3"] == 5
    to_come = sum(len(saved("postponed").detail(key)["Lymphoma1"]) for key in ("proton_dates", "photon_dates"))
    yield f"still has all {to_come} fractions to come"
    assert saved("second").detail("delivered_proton")["Child1"] == 0
    assert "Breast1" not in saved("second").amounts


def past():
    def delivered(answer):
        """The proton and the photon fractions of Child1, Breast1 and Lymphoma1."""
        return [list(answer.detail(key).values())[:3] for key in ("delivered_proton", "delivered_photon")]

    assert delivered(saved("unsigned")) == [[2, 0, 0], [0, 2, 2]]
    assert delivered(saved("signed")) == [[2, 2, 2], [0, 0, 0]]
    assert saved("recorded").amounts["Lymphoma1"] == 1
    holiday = solved(calendar=WEDNESDAY | {"holidays": ["2027-03-08"]})
    yield f"Child1 has still had {holiday.detail('delivered_proton')['Child1']} fractions"

    start_again()
    begun = saved("begun")
    [protons], [photons] = delivered(begun)
    yield f"has had {protons} proton and {photons} photon fraction, and has {begun.amounts['Lymphoma0']} to come"
    calendar = {"treatment_days": WITH_SATURDAY}
    yield f"Lymphoma0 only {solved(roster='begun.csv', calendar=calendar).amounts['Lymphoma0']} to come"
    calendar["past_treatment_days"] = WITH_SATURDAY[:5]
    yield f"makes it {solved(roster='begun.csv', calendar=calendar).amounts['Lymphoma0']} again"

    start_again(signed=True)
    record("capacity date=2027-03-09 gantry_min=0 --set calendar.today=2027-03-10")
    assert delivered(solved(calendar=WEDNESDAY)) == [[1, 1, 1], [0, 1, 1]]


def replans():
    yield f"3 × 2 + 2 × 1.5 = {saved('replan').heart_gy:g} Gy"
    yield f"2 × 1.5 + 3 × 3 = {saved('typed').heart_gy:g} Gy"
    start_again()
    early = [{"id": "Lymphoma1", "pinned_dates": ["2027-03-08", "2027-03-09"], "reason": "Test"}]
    yield f"it would get {solved(roster='replan.csv', decisions=early).heart_gy:g} Gy"
    header, first, second = Path("replan.csv").read_text(encoding="utf-8").splitlines()
    counted = write("counted.csv", header.replace("max_proton", "delivered_proton"), first[:-2] + "1,", second)
    yield f"2 × 2 + 3 × 1.5 = {solved(roster=counted, calendar={'today': '2027-03-12'}).heart_gy:g} Gy"


def reasons():
    for cells in saved("reserve").table("Who would get more, and what holds them back"):
        yield row(*cells)
    monday = saved("monday")
    yield f"the {monday.analysis['slot']['gantry_min']:g} minutes of Breast1"
    slots = {slot["when"]: slot for slot in monday.analysis["one_more_slot"]}
    for when in ("Monday 2027-03-08", "Wednesday 2027-03-10", "Every day this week"):
        moved = ", ".join(f"{name} ({change:+d})" for name, change in slots[when]["changes"].items())
        yield row(when, f"{100 * slots[when]['gain']:.2f}", moved or "nobody")
    ours = {"label": "This allocation", "objective": monday.run.objective, "amounts": monday.amounts.values()}
    for way in (ours, *monday.analysis["baselines"]):
        served = [name for name, amount in zip(monday.shares, way["amounts"], strict=True) if amount]
        yield row(way["label"], f"{100 * way['objective']:.2f}", ", ".join(served))
    [price] = saved("decided").analysis["decisions"]
    yield "{:.2f} − {:.2f} = {:.2f} points".format(
        *(100 * price[key] for key in ("cost_to_others", "own_gain", "net_cost"))
    )

    start_again()
    held = solved(calendar={"downtime": ["2027-03-11"]}).analysis["held"]
    causes = [(reason["name"], reason["cause"]["type"]) for reason in held if reason["name"] != "Breast1"]
    assert causes == [("Lymphoma1", "others"), ("Lymphoma2", "downtime")]


def bed_patients():
    def at_rate(worth_per_gy):
        resources = {"gantry_min": {"per_day": 40}}
        return solved(roster="liver.csv", resources=resources, diagnoses={"liver": {"worth_per_gy": worth_per_gy}})

    liver = saved("liver")
    [worth] = liver.analysis["worth_ranges"]
    none, four = at_rate(0.0001), at_rate(0.99 * worth["lowest"])
    assert [answer.amounts["L03"] for answer in (none, four, liver)] == [0, 4, 5]
    none_gy, four_gy, five_gy = (answer.detail("bed_gy")["L03"] for answer in (none, four, liver))
    yield f"from {none_gy:.1f} to {five_gy:.1f} Gy, which counts for {-liver.scores['L03']:.2f} points"
    yield f"They would gain Lymphoma1 {none.gain('Lymphoma1'):.2f},"
    fifth_gy = five_gy - four_gy
    fifth_points = four.gain("Lymphoma1")
    yield f"The fifth adds {fifth_gy:.2f} Gy, and would gain Lymphoma1 {fifth_points:.2f} points"
    yield f"under {fifth_points:.2f} / {fifth_gy:.2f} = {100 * worth['lowest']:.3f} points a Gy"

    begun = solved(roster=write("begun.csv", HEADER, "L03,liver,2027-03-05,5,,,"))
    [friday] = begun.run.saved.findings.evidence["patients"][0]["past"]
    yield f"would count as {friday['dose_gy']:.2f} Gy of {friday['modality']}s"

    columns = "id,diagnosis,start_date,fractions,delivered_proton,delivered_photon_dose_gy,delivered_photon_rms_gy"
    summed = solved(roster=write("summed.csv", columns, "L03,liver,2027-03-04,5,0,4,5"))
    write("roster.csv", HEADER, "L03,liver,2027-03-04,5,,,")
    given = write("given.csv", "id,date,modality,dose_gy", "L03,2027-03-04,photon,1", "L03,2027-03-05,photon,7")
    record(f"delivered sheet={given}")
    assert solved().detail("bed_gy") == pytest.approx(summed.detail("bed_gy"))
    yield "For fractions of 1 and 7 Gy, the mean is 4 and the root mean square is √((1 + 49) / 2) = 5."


def timetable_files():
    def events(folder):
        return icalendar.Calendar.from_ical(Path(folder, "timetable.ics").read_bytes()).walk("VEVENT")

    def clock(event):
        return "cancelled" if event["STATUS"] == "CANCELLED" else f"{event.start:%H:%M}"

    solved(out="first")
    before = {event["UID"]: event for event in events("first")}
    rows = set()
    for event in events("monday"):
        old = before.get(event["UID"])
        name = (old or event)["SUMMARY"].removeprefix("Protons: ")
        cells = f"{name} on {event.start:%a} {event.start.day}", clock(old) if old else "", clock(event)
        rows.add((*cells, str(event["SEQUENCE"])))
    _, *shown = manual.tables("timetable-files.md")[-1]
    assert set(map(tuple, shown)) <= rows
    return []


def appointments():
    _, *shown = manual.tables("appointments.md")[0]
    assert list(map(list, shown)) == saved("changed").table("Changed appointments")
    with Path("monday/timetable.csv").open(encoding="utf-8") as sheet:
        assert {line.split(",")[3] for line in sheet if line.startswith("Lymphoma2")} == {"09:10:00"}
    yield "Lymphoma2 has 09:10 from Wednesday on"


def simulation():
    done = cli("simulate", "cases/week.toml", "--weeks", 8, "--runs", 3, "--reserve", 1, "--json")
    found = json.loads(done.stdout)
    gains = {own["policy"]: 100 * own["gain"]["mean"] for own in found["policies"] + found["further_policies"]}
    yield f"promises kept gains {gains['weekly']:.2f} points"
    yield f"whoever comes first gains {gains['first_come']:.2f}."


def short_forms():
    first, second, third, fourth = (saved(f"week{number}") for number in range(1, 5))
    yield "gets all {Lymphoma2} days. That leaves {Lymphoma1} for Lymphoma1".format(**first.amounts)
    assert second.detail("promised_proton") == {"Lymphoma1": 5, "Lymphoma2": None}
    yield f"is still owed {second.amounts['Lymphoma1']}."
    yield f"who is promised {third.detail('promised_proton')['Lymphoma2']}."
    delivered = fourth.detail("delivered_proton")
    yield "with {Lymphoma1} proton fractions. Lymphoma2 has had {Lymphoma2},".format(**delivered)
    yield f"and has {fourth.amounts['Lymphoma2']} to come"
    tables = manual.tables("short-forms.md")
    fields = [cells[0].strip("`").removeprefix("analysis.") for cells in tables[-1][1:]]
    assert set(fields) <= first.analysis.keys()


def proton_bed():
    one = saved("one")
    for answer in (solved("one.toml", slots=0), one):
        detail = answer.shares["P1"]["detail"]
        schedule = [(detail[f"{name}_fractions"], detail[f"{name}_dose_gy"]) for name in ("photon", "proton")]
        organ_gy = [(count, dose_gy * sparing) for (count, dose_gy), sparing in zip(schedule, (0.5, 0.25), strict=True)]
        liver_gy = sum(count * dose_gy * (1 + dose_gy / 3) for count, dose_gy in organ_gy)
        cells = [f"{count} × {dose_gy:.2f} Gy" if count else "" for count, dose_gy in schedule]
        yield row(answer.amounts["P1"], *cells, f"{liver_gy:.1f}", f"{answer.run.objective:.1f}")
    yield f"two slots give a tumour BED of {solved('one.toml', organ_rbe_ratio=1.1).run.objective:.1f} Gy"

    robust = solved("one.toml", scenarios=[{"name": "sensitive", "organ_rbe_ratio": 1.1}])
    nominal = robust.analysis["scenarios"][0]
    yield f"lowers the prescription to a BED of {robust.run.objective:.2f} Gy"
    yield f"{nominal['best_gy']:.2f} Gy were possible: a regret of {nominal['regret_gy']:.2f} Gy"

    write(
        "halves/P1/voxels.csv", "structure,volume_cc,photon_gy,proton_gy", "GTV,1,60,60", "Liver,1,15,9", "Liver,1,45,9"
    )
    photon_gy = solved("one.toml", cohort="halves", slots=0).detail("photon_dose_gy")["P1"]
    limit_gy = np.mean([5 * dose_gy * (1 + dose_gy / 3) for dose_gy in (photon_gy / 4, photon_gy * 3 / 4)])
    yield f"φ would be {limit_gy / 15 - 1:.2f}, and the limit a BED of {limit_gy:.2f} Gy"

    coinciding = Sparing(np.array([40.0, 60.0]), np.array([1.0, 0.0]), np.array([1.0, 0.0]))
    sums = course_sums(1, 5, 1, 5)  # at an α/β of 5, each is a BED of 10 Gy
    exact_gy, bound_gy = (
        coinciding.measure(parse_metric("D50%"), bound).at(5).bed_gy(sums) for bound in (None, "upper")
    )
    yield f"If those parts coincide, D50% is {exact_gy:g}."
    yield f"So the bound is {bound_gy:g} Gy."


def models():
    photon_gy, proton_gy = np.array([30, 20, 50]), np.array([15, 10, 40])
    organs = "parotid_l", "parotid_r", "submandibulars"
    columns = ",".join(f"{modality}_{organ}_gy" for modality in ("photon", "proton") for organ in organs)
    doses = ",".join(map(str, [*photon_gy, *proton_gy]))
    rows = [f"P{count},2027-03-08,35,{count},primary,none,{doses}" for count in (0, 7, 35)]
    write("mouth.csv", f"id,start_date,fractions,max_proton,setting,baseline_xerostomia,{columns}", *rows)
    keys = 'kind = "proton-ntcp"', 'roster = "mouth.csv"', "calendar = { week = 2027-03-08, slots_per_day = 3 }"
    mouth = solved(write("mouth.toml", *keys, "endpoints = { xerostomia_2 = 1 }"))
    for name, count in mouth.amounts.items():
        mixed_gy = (count * proton_gy + (35 - count) * photon_gy) / 35
        yield row(count, *(f"{dose_gy:g}" for dose_gy in mixed_gy), f"{mouth.scores[name]:.1f}")
    assert mouth.detail("qualifies")["P7"]
    yield f"gains {mouth.gain('P35'):.1f} points, though seven fractions gain only {mouth.gain('P7'):.1f}."

    yield f"because {weighed(0)[0]:.2f} points outweigh the {weighed(0)[1]:.2f} of"
    yield "that becomes {:.2f} against {:.2f}, and the place survives".format(*weighed(0.03))
    yield "At 5% it is {:.2f} against {:.2f},".format(*weighed(0.05))
    for percent, kept in ((3, 5), (5, 0)):
        places = solved(dose_uncertainty_percent=percent).analysis["robustness"]["places"]
        assert {place["name"]: place["tried"] for place in places}["Breast1"] == kept

    [model] = [block.code for block in manual.blocks("models.md") if block.code.startswith("name = ")]
    assert "Check value reproduced" in cli("models", write("own.toml", model)).stdout
    linear = "[[excess]]", "baseline = 0.01", "alpha_beta_gy = 3", "dose = { lungs = 1 }"  # 1% and 1% for each Gy
    write("eqd2.toml", 'name = "eqd2"', 'title = "EQD2"', 'source = "Made up."', *linear)
    write("cohort/P/voxels.csv", "structure,volume_cc,photon_gy,proton_gy", "lungs,1,30,30")
    write("mouth.csv", "id,start_date,fractions", "P,2027-03-08,10")
    lungs = solved(write("lungs.toml", *keys, "endpoints = { eqd2 = 1 }"), models=["eqd2.toml"], cohort="cohort")
    yield f"30 × (3 + 3) / (2 + 3) = {lungs.scores['P'] - 1:.0f} Gy"


def weighed(error):
    """Return what Breast1's course and three days of Lymphoma1 gain, with the doses so far off against Breast1."""
    rows = (
        f"Breast1,breast,2027-03-08,5,10%,{5 * (1 - error)},{1 + error}",
        f"Lymphoma1,lymphoma,2027-03-08,5,20%,{10 * (1 + error)},{7.5 * (1 - error)}",
    )
    answer = solved(roster=write("errors.csv", HEADER, *rows))
    return answer.gain("Breast1"), 3 * answer.fraction_gain("Lymphoma1")


def patient_files():
    def measured(folder, metric, *options):
        [structure] = json.loads(cli("inspect", folder, "--metric", metric, "--json", *options).stdout)["structures"]
        [value] = structure["photon"]["metrics"].values()
        return f"{round(value, 1):g}"

    write("P2/voxels.csv", "structure,volume_cc,photon_gy,proton_gy", "Organ,1,40,1", "Organ,3,20,1", "Organ,6,5,1")
    for metric in ("Dmean", "D0.5cc", "D30%", "DC7cc", "V20Gy"):
        yield row(f"`{metric}`", f"{measured('P2', metric)} {'cc' if metric.startswith('V') else 'Gy'}")
    yield f"a D3cc of {measured('P1', 'D3cc', '--photon', 'arc.csv')} Gy"


def timetable_cell(detail, heading):
    """`heading` is a day in March 2027, such as "Mon 8"."""
    day = date(2027, 3, int(heading.split()[1]))
    assert heading == f"{day:%a} {day.day}"
    if str(day) in detail["proton_dates"]:
        return "**proton**"
    return "photon" if str(day) in detail["photon_dates"] else ""


def check_timetables(page):
    """A table whose columns are days shows the result folder that its first heading names."""
    for (folder, *days), *rows in manual.tables(page):
        if re.fullmatch(r"\w{3} \d+", days[0]):
            shares = saved(folder.strip("`")).shares
            for name, *cells in rows:
                assert cells == [timetable_cell(shares[name]["detail"], day) for day in days], (folder, name)


PASSAGES = {
    "centre.md": centre,
    "booking.md": booking,
    "promises.md": promises,
    "journal.md": journal,
    "book.md": book,
    "past.md": past,
    "replans.md": replans,
    "reasons.md": reasons,
    "bed-patients.md": bed_patients,
    "appointments.md": appointments,
    "timetable-files.md": timetable_files,
    "simulation.md": simulation,
    "short-forms.md": short_forms,
    "proton-bed.md": proton_bed,
    "models.md": models,
    "patient-files.md": patient_files,
}
WITH_OTHER_DECIMALS = {"proton-bed.md", "models.md", "patient-files.md", "proof.md"}  # defaults and tolerances


@pytest.mark.parametrize("page", manual.PROTON_PAGES)
def test_a_pages_examples_are_what_the_program_answers(page, tmp_path, monkeypatch):
    if page != "reasons.md":  # no other page shows these trials, which take a third of a run
        monkeypatch.setattr("rtalloc.centre.analysis.questions.one_more_slot", lambda trials: [])
    monkeypatch.chdir(tmp_path)
    manual.follow(page)
    check_timetables(page)
    prose = rest = manual.in_one_line(manual.prose(page))
    for passage in PASSAGES.get(page, list)():
        words = manual.in_one_line(passage).strip()
        assert words in prose, words
        rest = rest.replace(words, "")
    if page not in WITH_OTHER_DECIMALS:
        assert re.findall(r".{20}\d\.\d\d.{20}", rest) == [], "no passage covers these numbers"
