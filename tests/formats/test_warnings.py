"""The readers' warnings reach a result under the patient's name, whether or not the doses are cached."""

import pytest

import rtalloc
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export, box

CASE = """
kind = "proton-bed"
cohort = "patients"
slots = 2
target = {structure = "GTV", alpha_beta_gy = 10, max_bed_gy = 40}
patients = {A.same_patient = true, B.same_patient = true}
fractions = {min_total = 5, max_total = 5, dose_gy = [1, 6]}
"""


def doubtful_export():
    """One doubt shows on reading the folder, and one only on sampling."""
    loops = box(0, 10, 0, 10)
    export = Export({"GTV": [*loops, loops[3]]})
    export["proton"].PatientID = "P2"
    return export


def test_a_cached_patient_gets_the_same_warnings(tmp_path, no_reports):
    doubtful_export().write(tmp_path / "patients/A")
    doubtful_export().write(tmp_path / "patients/B")  # the same files, so A's run has cached them
    (tmp_path / "case.toml").write_text(CASE, encoding="utf-8")
    cold, warm = (rtalloc.run(tmp_path / "case.toml", tmp_path / "out").warnings for _ in range(2))
    assert len(list((tmp_path / "case.cache").iterdir())) == 1
    assert warm == cold
    for words in ("PatientID DIFFERS", "repeated loop"):
        assert [text.partition(":")[0] for text in cold if words in text] == ["A", "B"]


def test_a_script_that_reads_a_patient_gets_python_warnings(tmp_path):
    with pytest.warns(UserWarning, match="PatientID DIFFERS"):
        patient = read_patient(doubtful_export().write(tmp_path), same_patient=True)
    with pytest.warns(UserWarning, match="repeated loop"):
        patient.sample("GTV")
