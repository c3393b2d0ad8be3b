"""Each layout of DVH export, its traps, and what is refused."""

import json
import re

import numpy as np
import pytest

from rtalloc.core.inspection import inspect_patient
from rtalloc.dose import Dvh
from rtalloc.errors import InputError
from tests.formats.dvh.exports import LAYOUTS, write_dvh

# 10 cc, spread evenly from 10 to 30 Gy.
ORGAN = Dvh(np.arange(10.005, 30, 0.01), 0.005)
METRICS = ["D95%", "V25Gy%", "Dmin", "D1cc"]
EXPECTED = (20, 30, 11, 25, 10)

ECLIPSE = """Patient Name         : Secret, Name
Patient ID           : 007
Type                 : Cumulative Dose Volume Histogram

Plan: A
Prescribed dose [cGy]: 1600.0
% for dose (%): 80.0

Structure: Organ L
Plan: A
Volume [cm³]: 10.0
Dose Cover.[%]: 100.0
Sampling Cover.[%]: 100.0
Min Dose [%]: 50.0
Max Dose [%]: 150.0
Mean Dose [%]: 100.0
Median Dose [%]: 33.3

Relative dose [%] Ratio of Total Structure Volume [%]
"""
ECLIPSE += "".join(f"{dose:17.1f} {np.clip(150 - dose, 0, 100):25.1f}\n" for dose in np.arange(0, 160, 2.5))
GERMAN = {
    "Structure:": "Struktur:",
    "Prescribed dose": "Verschriebene Dosis",
    "Volume [c": "Volumen [c",
    "Mean Dose": "Mittlere Dosis",
    "Relative dose": "Relative Dosis",
    "Ratio of Total Structure Volume": "Verhältnis zum Gesamtstrukturvolumen",
    ".": ",",
}
FRENCH = {"Prescribed dose": "Dose prescrite", "Mean Dose": "Dose moy.", "Min Dose": "Dose min.", ":": " :"}
SPANISH = {"Structure:": "Estructura:", "Median Dose": "Dosis mediana", "Mean Dose": "Dosis media"}

POLISH = {"Structure:": "Struktura:", "Volume [c": "Objętość [c", "Max Dose": "Maks. dawka", "Mean Dose": "Śr. dawka"}
CHINESE = {"Structure:": "结构:", "Plan:": "计划:", "Volume [c": "体积 [c", "% for dose (%)": "剂量的 % (%)", ":": "："}
CHINESE |= {"Dose Cover.": "覆盖", "Min Dose": "最小剂量", "Max Dose": "最大剂量", "Mean Dose": "平均剂量"}
CHINESE |= {"Relative dose": "相对剂量", "Ratio of Total Structure Volume": "总结构体积比"}
LANGUAGES = [{}, GERMAN, FRENCH, SPANISH, POLISH, CHINESE]
PRESCRIPTIONS = [{"[cGy]: 1600.0": "[Gy]: 16"}, {"1600.0": "1,600.0"}, {"1600.0": "1\u00a0600,0"}]


def changed(text, changes):
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def inspected(folder, content, name="export"):
    (folder / "export").write_bytes(content.encode() if isinstance(content, str) else content)
    return inspect_patient(folder, METRICS, photon=name)


def figures(found):
    dose = found.structures[0]["photon"]
    return pytest.approx((dose["mean_gy"], dose["max_gy"], *list(dose["metrics"].values())[:3]), abs=0.11)


def written(folder, layout):
    return write_dvh(folder / "export", {"Organ L": ORGAN, "Other": Dvh([1.05])}, layout, 0.1).read_text("utf-8")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_layout_gives_the_closed_form(layout, encoding, tmp_path):
    found = inspected(tmp_path, written(tmp_path, layout).replace("\n", "\r\n").encode(encoding))
    row = found.structures[0]
    assert ([row["name"] for row in found.structures], figures(found)) == (["Organ L", "Other"], EXPECTED)
    sized = (None, None) if layout in ("raystation", "tomotherapy") else pytest.approx((10, 28), abs=0.01)
    assert (row["volume_cc"], row["photon"]["metrics"]["D1cc"]) == sized
    assert ["untried" in text for text in found.warnings] == [True] * (layout == "monaco")
    assert "Phantom" not in repr(found)


@pytest.mark.parametrize("changes", LANGUAGES + PRESCRIPTIONS)
def test_relative_doses_in_any_language_are_checked_against_the_stated_mean(changes, tmp_path):
    found = inspected(tmp_path, changed(ECLIPSE, changes))
    assert (figures(found), found.structures[0]["volume_cc"], found.warnings) == (EXPECTED, 10, [])
    doubted, refused = (changed(ECLIPSE.replace("Dose [%]: 100.0", f"Dose [%]: {x}"), changes) for x in (103, 110))
    assert "the file states 20.600 Gy" in inspected(tmp_path, doubted).warnings[0]
    with pytest.raises(InputError, match=r"'Organ L': the curve has a mean of 20\.0.* states 22\.0"):
        inspected(tmp_path, refused)


@pytest.mark.parametrize(("unit", "gy"), [("cGy", 0.01), ("Gy (RBE)", 1), ("CGE", 1), ("%", 0.2)])
def test_a_differential_curve_in_any_unit_and_column_order(unit, gy, tmp_path):
    rows = "".join(f"{0.5 * gy * (10 < dose < 30)} {dose / gy}\n" for dose in np.arange(0.25, 32, 0.5))
    text = ECLIPSE[: ECLIPSE.index("Relative")] + f"dVolume / dDose [cm³ / {unit}] Dose [{unit}]\n" + rows
    found = inspected(tmp_path, text)
    assert (figures(found), found.structures[0]["volume_cc"], found.warnings) == (EXPECTED, pytest.approx(10), [])


def test_each_of_several_plans_has_its_own_prescription(tmp_path):
    head, block = ECLIPSE.split("Structure: ")
    head += "Plan: B #2\nTotal dose [Gy]: 10\n% for dose (%): 100\n\n"
    variation = "Uncertainty plan: U1\nStructure: " + block.replace("Plan: A\n", "")
    text = f"{head}Structure: {block}\nStructure: {block.replace('Plan: A', 'Plan: B #2')}\n{variation}"
    with pytest.raises(InputError, match=r'which plan is the photon dose.*"export#A", "export#B #2", "export#U1"'):
        inspected(tmp_path, text)
    row = inspect_patient(tmp_path, photon="export#A", proton="export#B #2").structures[0]
    assert (row["photon"]["mean_gy"], row["proton"]["mean_gy"]) == pytest.approx((20, 10), rel=1e-4)
    with pytest.raises(InputError, match="no dose in Gy"):  # and never another plan's prescription
        inspect_patient(tmp_path, photon="export#U1")


@pytest.mark.parametrize("own_head", ["Plan: B\nTotal dose [cGy]: 800\n% for dose (%): 80\n\n", None])
def test_a_second_plan_may_follow_the_first_ones_curves(own_head, tmp_path):
    second = ECLIPSE.replace("Plan: A", "Plan: B").replace("1600.0", "800.0")
    if own_head:
        second = own_head + second[second.index("Structure:") :].replace("Plan: B\n", "")
    (tmp_path / "both").write_text(f"{ECLIPSE}\n{second}", encoding="utf-8")
    row = inspect_patient(tmp_path, photon="both#A", proton="both#B").structures[0]
    assert (row["photon"]["mean_gy"], row["proton"]["mean_gy"]) == pytest.approx((20, 10), rel=1e-4)


def test_a_hot_spot_that_raystation_rounds_to_nothing_still_sets_the_maximum(tmp_path):
    rows = "0 100.000\n1000 50.000\n2000 0.000\n2500 0.000\n2500 0.000\n"
    assert inspected(tmp_path, "#RoiName:A\n#Unit: cGy\n" + rows).structures[0]["photon"]["max_gy"] == 25


def test_a_diameter_is_never_taken_for_the_volume(tmp_path):
    found = inspected(tmp_path, changed(ECLIPSE, {"Volume [cm³]: 10.0": "Equiv. Sphere Diam. [cm]: 2.7"}))
    assert (figures(found), found.structures[0]["volume_cc"]) == (EXPECTED, None)


def test_tomotherapy_from_right_to_left(tmp_path):
    rows = [line.split(",")[::-1] for line in written(tmp_path, "tomotherapy").splitlines()]
    assert figures(inspected(tmp_path, "\n".join(map(",".join, rows)))) == EXPECTED


@pytest.mark.parametrize(
    ("layout", "changes"),
    [
        ("raystation", {"#Dose unit:": "#Unit: ", ".": ","}),
        ("tomotherapy", {",": ";", ".": ","}),
        ("monaco", {".": ","}),
        ("monaco", {"    ": " | ", "Dose Units": "Dose\u00a0Units"}),
        ("sheet", {"structure,dose_gy,volume_cc": "Title\n\nStructure,Dose (Gy),Volume (cc)", ",": "\t"}),
    ],
)
def test_other_spellings(layout, changes, tmp_path):
    assert figures(inspected(tmp_path, changed(written(tmp_path, layout), changes))) == EXPECTED


def test_a_sheet_in_percent_may_be_sparse_and_in_any_order(tmp_path):
    found = inspected(tmp_path, "Volume (%),Structure,Dose [Gy]\n0,A,30\n100,A,10\n75,A,15\n")
    assert (figures(found), found.structures[0]["volume_cc"]) == (EXPECTED, None)


@pytest.mark.parametrize("header", ["volume_cc", "Volume [cm³]"])
def test_a_sheet_in_cc_has_its_whole_volume_in_any_order(tmp_path, header):
    found = inspected(tmp_path, f"{header},structure,dose_gy\n7.5,A,15\n0,A,30\n10,A,10\n")
    assert (figures(found), found.structures[0]["volume_cc"]) == (EXPECTED, 10)


def test_a_share_outside_the_grid_is_reported(tmp_path):
    for text in (written(tmp_path, "raystation").replace(": 0%", ": 12%"), changed(ECLIPSE, {".[%]: 100": ".[%]: 88"})):
        found = inspected(tmp_path, text)
        assert found.structures[0]["covered"] == 0.88
        assert "88.00% of 'Organ L'" in found.warnings[0]


SHEET = "structure,dose_gy,volume_percent\n"
ROWS = "".join(f"{dose},{100 - 10 * dose}\n" for dose in range(11))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ECLIPSE[: ECLIPSE.index("            120.0")], "stops at 23.5 Gy.*cut short"),
        (ECLIPSE.replace("    60.0   ", "    6O.0   "), "line 44: this is not a row of 2 numbers"),
        (ECLIPSE.replace("1600.0", "not defined"), "no prescription. Export absolute doses"),
        (ECLIPSE + ECLIPSE[ECLIPSE.index("Structure:") :], "2 curves called 'Organ L'"),
        ("#PatientName:Secret\n#RoiName:A\n#Dose unit: %\n0 100\n9 0\n", "not Gy or cGy"),
        ("Patient ID: Secret~1 | Dose Units: % | Volume Units: %\nA 0 100\n", "absolute doses"),
        ("ID: Secret | Dose Units: Gy | Volume Units: %\nA 0 100\nA 1 ?\nA 2 0\n", "line 3: this is not a name"),
        (SHEET + "A,0,10\nA,1,80\nA,2,10\n", "rises at 1 Gy. Export a cumulative DVH"),
        (SHEET + "A,0,1\nA,1,0\n", "starts at 1%"),
        (SHEET + "A,0,100\nA,20,40\n", "cut short"),
        (SHEET + "A,0,100\nA,6000,0\n", "row 3.*looks like cGy"),
        ("Secret\nDose,Liver (%)\n" + ROWS, "looks like a DVH.*structure, dose_gy, and volume_cc"),
        ("NumberOfPoints = 11;\nPoints[] ={\n" + ROWS, "looks like a DVH"),
        ("Secret notes.\n", "not a DVH export"),
        (b"\0\1\2\xff" * 99, "not a DVH export"),
    ],
    ids=lambda value: re.sub(r"\W", " ", str(value))[:20],
)
def test_a_refusal_names_the_cause_and_not_the_patient(content, message, tmp_path):
    with pytest.raises(InputError, match=message) as refusal:
        inspected(tmp_path, content)
    assert "Secret" not in str(refusal.value)


@pytest.mark.parametrize("name", ["eclipse_cumulative.dvh", "eclipse_differential.txt"])
def test_real_eclipse_exports_match_their_own_statistics(name, reference_data):
    text = (reference_data / "dvh" / name).read_text("latin-1")
    found = inspect_patient(reference_data / "dvh", ["D98%", "D0.1cc", "V42Gy"], photon=name)
    gy, rounding_gy = (0.55, 0.028) if "Mean Dose [%]" in text else (1, 0.001)
    means_gy = [gy * float(mean) for mean in re.findall(r"Mean Dose.*: (\S+)", text)]
    assert [row["photon"]["mean_gy"] for row in found.structures] == pytest.approx(means_gy, abs=rounding_gy)
    assert not found.warnings
    assert not re.search("Doe|Tom,", repr(found))
    if gy == 1:
        stated = [38.686, 55.391, 1090.2543]
        assert list(found.structures[0]["photon"]["metrics"].values()) == pytest.approx(stated, rel=2e-4)


def test_real_exports_without_volumes_give_the_area_under_their_curves(reference_data):
    folder = reference_data / "dvh"
    blocks = (folder / "raystation.dvh").read_text("ascii").split("#RoiName:")[1:]
    curves = {
        "raystation.dvh": [np.loadtxt(block.splitlines()[1:]).T / [[100], [1]] for block in blocks],
        "tomotherapy.csv": np.genfromtxt(folder / "tomotherapy.csv", delimiter=",")[1:].T.reshape(33, 3, -1)[:, 1:],
    }
    for name, own in curves.items():
        rows = inspect_patient(folder, photon=name).structures
        areas_gy = [dose[0] + np.trapezoid(percent, dose) / 100 for dose, percent in own]
        assert [row["photon"]["mean_gy"] for row in rows] == pytest.approx(areas_gy, rel=1e-4)
        assert [row["photon"]["max_gy"] for row in rows] == pytest.approx([dose[-1] for dose, _ in own])
        assert {row["volume_cc"] for row in rows} == {None}


def points(row, gy=1, cc=False, order=1):
    """The rows of ORGAN's curve, with doses in units of `gy`."""
    doses_gy = np.arange(0, 32.5, 2.5)[::order]
    percent = np.clip(150 - 5 * doses_gy, 0, 100)
    return "".join(
        row.format(d=d / gy, v=v / 10 if cc else v, cc=v / 10) + "\n" for d, v in zip(doses_gy, percent, strict=True)
    )


def wide(label, gy=1, cc=False):
    return points(label, gy).strip().replace("\n", ","), points("{v}", cc=cc).strip().replace("\n", ",")


RAYSTATION = "#PatientName:Secret\n#RoiName:NAME\n#Roi volume fraction outside grid: 0%\n#Dose unit: cGy\n"
DIFFERENTIAL = "".join(f"{dose} {2.5 * (10 < dose < 30)}\n" for dose in np.arange(2.5, 35, 5))
# A file's head, a structure's block, and whether it gives the volume.
BLOCKS = [
    ("", RAYSTATION + "#Volume unit: cc\n#Roi volume: 10.00\n" + points("{d}\t{v}", 0.01, True, -1), True),
    ("", RAYSTATION + "#RoiVolume:10\n" + points("{d}\t{v}", 0.01), True),
    ("", RAYSTATION + "#Roi volume [cm³]: 10,0\n" + points("{d}\t{v}", 0.01, True).replace(".", ","), True),
    ("", RAYSTATION + points('"{d}\t{v}"', 0.01), False),
    (
        "",
        "".join(f'"{line}",\n' for line in RAYSTATION.splitlines()) + points('"{d}","{v}"', 0.01).replace(".", ","),
        False,
    ),
    ("", RAYSTATION + points("{d:,.3f}\t{v:.3f}", 0.01), False),
    ("Name: Secret\n\n", "Structure: NAME\nVolume: 10 cc\nDose [Gy],Volume [%]\n" + points("{d},{v}"), True),
    ("Secret\nDose Volume Histogram\n", "ROI = NAME\nVolume (cc)  Dose (cGy)\n" + points("{v} {d}", 0.01, True), True),
    ("Patient: Secret\nUnits: Gy, %\n", "\n[NAME]\n" + points("{d}, {v}"), False),
    ("Dose units;cGy\nVolume units;cm3\n", "Organ;NAME\nDose;Volume\n" + points("{d};{v}", 0.01, True), True),
    ("", "--- NAME ---\nDose Volume\n(Gy) (ml)\n----------\n" + points("{d} {v}", cc=True), True),
    (
        "",
        "# structure=NAME; volume=10000 mm3; mean dose=20.0 Gy\n# dose_gy\tvolume_percent\n" + points("{d}\t{v}"),
        True,
    ),
    ("", "NAME\nDose (Gy(RBE))\tRelative volume (%)\tAbsolute volume (cc)\n" + points("{d}\t{v}\t{cc}"), True),
    ("Type: differential\n", "ROI: NAME\nDose (Gy) Volume (cc)\n" + DIFFERENTIAL, True),
]


@pytest.mark.parametrize(("head", "block", "has_volume"), BLOCKS, ids=range(len(BLOCKS)))
def test_any_named_blocks_with_their_units_are_read(head, block, has_volume, tmp_path):
    found = inspected(tmp_path, head + block.replace("NAME", "Organ L") + block.replace("NAME", "Liver - GTV"))
    assert [row["name"] for row in found.structures] == ["Organ L", "Liver - GTV"]
    assert (figures(found), found.warnings) == (EXPECTED, [])
    assert [row["volume_cc"] for row in found.structures] == [pytest.approx(10) if has_volume else None] * 2
    assert "Secret" not in repr(found)


SHEETS = [
    ("Patient ID,ROI,Volume (mL),{}\n007,Organ L,10,{}".format(*wide("{d:g}cGy", 0.01)), True),
    ("Structure,Volume,{}\nOrgan L,10,{}".format(*wide("V{d:g}Gy", cc=True)), True),
    ("Title\nName,{}\nOrgan L,{}".format(*wide("{d:g} Gy (cc)", cc=True)), True),
    ("ROI,Dose (Gy),{}\nOrgan L,,{}".format(*wide("{d}")), False),
    ("Secret\nDose (cGy);Organ L (%);Other (%)\n" + points("{d};{v};{v}", 0.01), False),
    ("Dose [Gy],Organ L volume [cm³]\n" + points("{d},{v}", cc=True), True),
    ("Organ L (%),Dose (Gy),Remarks\n" + points("{v},{d},checked"), False),
    ("ROI,Dose (cGy),Volume (%)\n" + points("Organ L,{d},{v}", 0.01), False),
    ("structure,dose,volume\n,Gy,cc\n" + points("Organ L,{d},{v}", cc=True), True),
]


@pytest.mark.parametrize(("content", "has_volume"), SHEETS, ids=range(len(SHEETS)))
def test_a_sheet_may_have_a_row_or_a_column_for_each_structure(content, has_volume, tmp_path):
    found = inspected(tmp_path, content)
    first = found.structures[0]
    assert (first["name"], figures(found), found.warnings) == ("Organ L", EXPECTED, [])
    assert first["volume_cc"] == (10 if has_volume else None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RAYSTATION + points("{d} {v}", 0.01).replace("1500.0", "15OO.0"), "line 11: this is not a row of 2 numbers"),
        (RAYSTATION + "0.0\tNaN\n" + points("{d}\t{v}", 0.01), "line 5: this is not a row of 2 numbers"),
        ("ROI: A\nDose Volume\n" + points("{d} {v}"), "looks like a DVH"),
        ("ROI: A\nUnit: Gy\n" + points("{d} {v}", cc=True), "starts at 10%"),
        ("ROI: A\nUnit: Gy\nMean: 25 Gy\n" + points("{d} {v}"), "the file states 25"),
        ("MRN,ROI,{0}\n1,A,{1}\n2,B,{1}".format(*wide("{d}Gy")), "DVHs of 2 patients"),
        ("ROI,V5Gy,V20Gy,V30Gy\nA,60,30,10", "starts at 60%"),
    ],
    ids=range(7),
)
def test_blocks_and_sheets_that_leave_a_doubt_are_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        inspected(tmp_path, content)


def test_the_synthetic_exports(reference_data):
    expected = json.loads((reference_data / "exports/expected.json").read_text("utf-8"))
    for name in ("raystation-cc", "raystation-volume", "raystation-quoted", "wide-sheet"):
        [path] = (reference_data / "exports" / name / "P").iterdir()
        [row] = inspect_patient(path.parent, photon=path.name).structures
        right = expected[name]["right"]
        assert (row["name"], row["volume_cc"]) == (right["structure"], right.get("volume_cc"))
        assert row["photon"]["mean_gy"] == pytest.approx(right["mean_gy"], rel=1e-4)
