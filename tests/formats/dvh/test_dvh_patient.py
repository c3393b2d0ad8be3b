"""A patient from DVHs, against the voxels that they were made of."""

import numpy as np
import pytest

from rtalloc.dose import Dvh, parse_metric
from rtalloc.errors import InputError
from rtalloc.formats.patient import read_patient
from rtalloc.notices import gathered
from tests.formats.dicom.exports import Export
from tests.formats.dvh.exports import LAYOUTS, write_dvh

pytestmark = pytest.mark.usefixtures("notices")

NAMED = {"photon_dose": "a", "proton_dose": "b"}


def flat(**doses_gy):
    return {name: Dvh([gy + 0.05], 10.0) for name, gy in doses_gy.items()}


def folder_of(path, layout="eclipse", **files):
    for name, structures in files.items():
        write_dvh(path / name, structures, layout, 0.1)
    return path


def means(samples):
    doses_gy = [samples.photon_gy, samples.proton_gy, *samples.scenario_gy]
    return pytest.approx(np.average(doses_gy, axis=1, weights=samples.volume_cc) - 0.05, abs=1e-3)


@pytest.mark.parametrize(("seed", "layout"), list(enumerate(LAYOUTS)))
def test_means_match_the_voxels_and_bin_edges_enclose_every_metric(seed, layout, tmp_path):
    random = np.random.default_rng(seed)
    volume_cc = random.uniform(0.01, 0.1, (2, 1000))
    doses_gy = {"a": random.gamma(2, 8, (2, 1000)), "b": random.uniform(0, 1, (2, 1000)) ** 2 * 60}
    for file, own in doses_gy.items():
        write_dvh(tmp_path / file, dict(zip("LR", map(Dvh, own, volume_cc), strict=True)), layout, 0.05)
    patient = read_patient(tmp_path, **NAMED, volumes_cc=dict(zip("LR", volume_cc.sum(axis=1), strict=True)))
    for expression, parts in {"L": [0], "L + R": [0, 1]}.items():
        samples = patient.sample(expression)
        assert not samples.paired
        for modality, own in zip(("photon_gy", "proton_gy"), doses_gy.values(), strict=True):
            true = Dvh(own[parts].ravel(), volume_cc[parts].ravel())
            read, low, high = (getattr(each, modality) for each in (samples, samples.at_least(), samples.at_most()))
            assert np.diff([read, low, high]).min() >= -1e-9
            for power in (1, 2):  # the two sums of a mean BED
                assert read**power @ samples.volume_cc == pytest.approx(true.dose_gy**power @ true.volume_cc, rel=1e-3)
            for metric in map(parse_metric, ["Dmax", "Dmin", "D95%", "D0.5cc", "DC30cc"]):
                least, most = (metric.evaluate(edge, samples.volume_cc) for edge in (low, high))
                assert least <= metric.of(true) <= most <= least + 0.11


def test_a_stated_mean_places_the_volume_that_gets_no_dose(tmp_path):
    spared = Dvh([0, 10.05], [90, 10])
    samples = read_patient(folder_of(tmp_path, a=flat(A=1), b={"A": spared}), **NAMED).sample("A")
    assert np.average(samples.proton_gy, weights=samples.volume_cc) == pytest.approx(1.005, rel=1e-3)


def test_the_cases_word_or_else_the_word_in_a_name_tells_the_doses_apart(tmp_path, notices):
    folder_of(tmp_path, a=flat(A=1), b=flat(A=2))
    (tmp_path / "notes.txt").write_text("Nothing of note.", encoding="ascii")
    with pytest.raises(InputError, match=r'no DVH is known to be the photon dose.*photon_dose = .*"a", "b"'):
        read_patient(tmp_path)
    with pytest.raises(InputError, match="as it is the photon dose"):
        read_patient(tmp_path, photon_dose="a", proton_dose="A")
    (tmp_path / "a").rename(tmp_path / "Protons.txt")
    with pytest.raises(InputError, match=r'the photon dose.*from: "b"'):
        read_patient(tmp_path)
    (tmp_path / "b").rename(tmp_path / "photon.txt")
    patient = read_patient(tmp_path)
    assert means(patient.sample("A")) == (2, 1)
    assert "in their names decides" in notices[0].text
    with gathered() as when_named:
        patient = read_patient(tmp_path, photon_dose="Protons.txt", proton_dose="photon.txt")
        assert (means(patient.sample("A")), when_named) == ((1, 2), [])
    (tmp_path / "photon.txt").write_text("Dose,Volume\n" + "1,2\n" * 9, encoding="ascii")
    with pytest.raises(InputError, match=r"photon\.txt looks like a DVH"):
        read_patient(tmp_path)


def test_the_word_may_be_in_the_names_of_the_plans(tmp_path):
    folder_of(tmp_path, "raystation", a=flat(A=1), b=flat(A=2))
    for file, label in {"a": b"IMPT protons", "b": b"Photon arc"}.items():
        (tmp_path / file).write_bytes((tmp_path / file).read_bytes().replace(b"Plan1", label))
    assert means(read_patient(tmp_path).sample("A")) == (2, 1)


def test_dicom_doses_come_first_unless_a_dvh_is_named(tmp_path):
    folder_of(Export().write(tmp_path), a=flat(GTV=1), b=flat(GTV=2))
    assert read_patient(tmp_path).paired
    assert means(read_patient(tmp_path, **NAMED).sample("GTV")) == (1, 2)
    with pytest.raises(InputError, match="all as RT Dose files"):
        read_patient(tmp_path, photon_dose="a", proton_dose="proton")


def test_an_organ_in_one_plan_only_is_never_taken_for_absent(tmp_path):
    photons, protons = flat(Spinal_Cord=1, Lung=2), flat(Heart=3, SpinalCord=4)
    patient = read_patient(
        folder_of(tmp_path, a=photons, b=protons, c=flat(spinalcord=5)), **NAMED, proton_scenarios=["c"]
    )
    assert (patient.names, patient.has("Liver")) == (["Spinal_Cord", "Lung", "Heart"], False)
    assert means(patient.sample("spinal cord")) == (1, 4, 5)
    for organ in ("Lung", "Heart"):
        with pytest.raises(InputError, match=f"has no curve for '{organ}'"):
            patient.has(organ)


def test_volumes_come_from_the_case_where_the_files_have_none(tmp_path, notices):
    folder_of(tmp_path, "raystation", a=flat(Cord=1), b=flat(Cord=2))
    with pytest.raises(InputError, match=r'D1cc needs it in cc. Add volumes_cc = { "Cord" = VOLUME }'):
        read_patient(tmp_path, **NAMED).require_cc("Cord", "D1cc")
    patient = read_patient(tmp_path, **NAMED, volumes_cc={"cord": 40, "Chord": 1})
    patient.require_cc("Cord", "D1cc")
    assert patient.sample("Cord").volume_cc.sum() == pytest.approx(40)
    assert "'Chord'" in notices[0].text
    folder_of(tmp_path, b=flat(Cord=2))
    patient = read_patient(tmp_path, **NAMED, volumes_cc={"Cord": 40})
    assert patient.sample("Cord").total_cc == 10
    assert "also 40.0 cc" in notices[1].text


def test_dvhs_of_two_patients_are_refused_until_the_case_says_otherwise(tmp_path, notices):
    path = folder_of(tmp_path, a=flat(A=1), b=flat(A=2)) / "b"
    path.write_bytes(path.read_bytes().replace(b"SYNTHETIC", b"OTHER"))
    with pytest.raises(InputError, match="'SYNTHETIC' in a and 'OTHER' in b"):
        read_patient(tmp_path, **NAMED)
    patient = read_patient(tmp_path, **NAMED, same_patient=True)
    assert patient.patient_ids == ["SYNTHETIC", "OTHER"]
    assert "PatientID DIFFERS" in notices[0].text


def sheets_of(folder, photon_rows, proton_rows):
    for name, rows in (("a", photon_rows), ("b", proton_rows)):
        lines = "".join(f"A,{dose_gy},{volume_cc}\n" for dose_gy, volume_cc in rows)
        (folder / name).write_text(f"structure,dose_gy,volume_cc\n{lines}", encoding="utf-8")
    return folder


def test_a_curve_in_cc_that_leaves_out_the_low_doses_is_refused(tmp_path):
    rows = [(5, 40), (10, 30), (20, 0)]
    with pytest.raises(InputError, match="starts at 5 Gy, so the volume that gets less is unknown"):
        read_patient(sheets_of(tmp_path, rows, rows[1:]), **NAMED).sample("A")


def test_a_hot_spot_that_the_curve_stops_short_of_is_refused(tmp_path):
    patient = read_patient(sheets_of(tmp_path, [(0, 100), (10, 50), (20, 0.5)], [(0, 100), (9, 0)]), **NAMED)
    patient.require_hot_spot("A", 0.02, "A D2%")
    with pytest.raises(InputError, match=r"0\.50% of the volume left, so A Dmax is unknown"):
        patient.require_hot_spot("A", 0, "A Dmax")


def test_the_case_says_which_of_two_volumes_holds(tmp_path):
    sheets_of(tmp_path, [(0, 100), (10, 0)], [(0, 80), (9, 0)])
    with pytest.raises(InputError, match=r"as 100\.0 and as 80\.0 cc, and A D1cc needs one volume"):
        read_patient(tmp_path, **NAMED).require_cc("A", "A D1cc")
    patient = read_patient(tmp_path, **NAMED, volumes_cc={"A": 80})
    patient.require_cc("A", "A D1cc")
    assert patient.sample("A").total_cc == 80


def test_a_curve_that_holds_less_than_its_stated_volume_is_refused(tmp_path):
    for name, dose_gy in (("a", 20), ("b", 10)):
        text = f"ROI: A\nVolume: 50 cc\nDose (Gy),Volume (cc)\n0,40\n{dose_gy},0\n"
        (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"holds 40\.0 cc, and the file states 50 cc"):
        read_patient(tmp_path, **NAMED).sample("A")
