import numpy as np
import openpyxl
import pytest

from rtalloc.errors import InputError
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export

HEADER = "structure,volume_cc,photon_gy,proton_gy\n"
CLEAN = HEADER + "GTV,1.5,60,61\nLiver - GTV,900,12.5,0\nGTV,0,70,70\nGTV,3,58,59\nLiver,9,1,1\n"


def patient(folder, text=CLEAN, encoding="utf-8", **settings):
    (folder / "voxels.csv").write_bytes(text.encode(encoding))
    return read_patient(folder, **settings)


def assert_clean(patient):
    gtv = patient.sample("gtv")
    np.testing.assert_array_equal([gtv.volume_cc, gtv.photon_gy, gtv.proton_gy], [[1.5, 3], [60, 58], [61, 59]])
    assert (gtv.total_cc, gtv.covered, patient.sample("Liver - GTV").total_cc) == (4.5, 1, 900)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-8-sig"),
        ("Export\n\n" + CLEAN.replace(",", "\t").replace("photon_gy", "Photon (Gy)"), "utf-16"),
    ],
)
def test_rows_are_taken_as_they_are_with_no_rbe(text, encoding, tmp_path):
    assert_clean(patient(tmp_path, text, encoding, proton_rbe=1.3))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in CLEAN.splitlines():
        book.active.append(line.split(","))
    book.save(tmp_path / "Voxels.xlsx")
    assert_clean(read_patient(tmp_path))


def test_rows_in_another_spelling_are_not_dropped_in_silence(tmp_path, notices):
    table = patient(tmp_path, CLEAN.replace("GTV,3", "gtv,3"))
    assert table.sample("GTV").total_cc == 1.5
    assert "'gtv' do not count as 'GTV'" in notices[0].text


def test_an_expression_is_only_a_name(tmp_path):
    table = patient(tmp_path, aliases={"Target": "GTV"})
    assert table.has("Target")
    assert table.slice("GTV", []) is None
    assert not table.has("Liver + GTV")
    with pytest.raises(InputError, match=r"It has: GTV, Liver - GTV, Liver.*no geometry"):
        table.sample("Liver & GTV")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("58", "-58"), "row 5.*photon_gy"),
        (CLEAN.replace("59", "nan"), "row 5.*proton_gy"),
        (CLEAN.replace("59", ""), "row 5.*proton_gy"),
        (CLEAN.replace("58", "5800"), "row 5.*photon_gy.*cGy"),
        (CLEAN.replace("1.5", "-1"), "row 2.*volume_cc"),
        (CLEAN.replace(",proton_gy", ",other"), "proton_gy"),
        (HEADER, "rows"),
        (HEADER + "GTV,1,50,0\n", "proton_gy is zero everywhere"),
        (HEADER + "GTV,0,50,50\n", "'GTV' is empty"),
    ],
)
def test_a_bad_table_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        patient(tmp_path, text).sample("GTV")


def test_a_table_beside_dicom_is_ambiguous(tmp_path):
    with pytest.raises(InputError, match=r"both voxels.csv and DICOM-RT"):
        patient(Export().write(tmp_path))
