"""Damaged, truncated and oversized files give the right result or an InputError."""

import zlib

import numpy as np
import pytest
from pydicom import uid

from rtalloc.errors import InputError
from rtalloc.formats.dicom import dataset
from rtalloc.formats.dicom.dataset import read_dataset
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export, box, mean

pytestmark = pytest.mark.usefixtures("notices")

AXES = [np.array([-4.0, 0, 4, 8])] * 3
SYNTAXES = [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian]


def small(undefined_lengths=False):
    export = Export({"A": box(0, 5, 0, 6, [0, 2, 4]), "B": box(0, 2, 0, 2, [0, 2])}, axes=AXES)
    for file in export.files.values():
        for element in file.iterall():
            if element.VR == "SQ":
                element.is_undefined_length = undefined_lengths
    return export


def outcome(path):
    try:
        samples = read_patient(path).sample("A - B")
    except InputError as error:
        assert "Phantom" not in str(error)  # the patient's name
        return None
    assert np.isfinite([samples.photon_gy, samples.proton_gy]).all()
    return samples.total_cc, mean(samples, "photon"), mean(samples, "proton")


@pytest.mark.parametrize("undefined_lengths", [False, True])
@pytest.mark.parametrize("syntax", SYNTAXES, ids=["implicit", "explicit", "deflated"])
def test_a_truncated_file_never_changes_a_number(syntax, undefined_lengths, tmp_path):
    whole = outcome(small(undefined_lengths).write(tmp_path, syntax))
    assert whole[0] == pytest.approx(0.164)
    random = np.random.default_rng(1)
    for name in ("rs", "photon", "proton_plan"):
        raw = (tmp_path / name).read_bytes()
        for length in random.integers(len(raw), size=6):
            (tmp_path / name).write_bytes(raw[:length])
            assert outcome(tmp_path) in (None, whole), (name, length)
        (tmp_path / name).write_bytes(raw)


@pytest.mark.parametrize("syntax", SYNTAXES[:2], ids=["implicit", "explicit"])
def test_changed_bytes_give_a_result_or_an_input_error(syntax, tmp_path):
    paths, random, outcomes = sorted(small().write(tmp_path, syntax).iterdir()), np.random.default_rng(2), []
    for _ in range(40):
        path = paths[random.integers(len(paths))]
        raw = np.frombuffer(path.read_bytes(), np.uint8)
        changed = raw.copy()
        changed[random.integers(128, len(raw), 3)] = random.choice(list(b"\0\xff\\-.9eE "), 3)
        path.write_bytes(changed)
        outcomes.append(outcome(tmp_path))
        path.write_bytes(raw)
    assert 5 < outcomes.count(None) < 38


def test_what_is_no_dicom_is_called_so(tmp_path):
    (tmp_path / "plan.dcm").write_text("Not a plan. " * 30, encoding="ascii")
    with pytest.raises(InputError, match="is not a DICOM file"):
        read_dataset(tmp_path / "plan.dcm")
    with pytest.raises(InputError, match=r"(?s)no RT Structure Set and no voxels.csv.*1 other files \(.dcm"):
        read_patient(tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        read_patient(tmp_path / "plan.dcm")


def test_a_file_is_measured_before_it_is_read_or_inflated(tmp_path, monkeypatch):
    path = small().write(tmp_path, uid.DeflatedExplicitVRLittleEndian) / "photon"
    raw = path.read_bytes()
    meta_end = 144 + int.from_bytes(raw[140:144], "little")
    path.write_bytes(raw[:meta_end] + zlib.compress(zlib.decompress(raw[meta_end:], -15) + bytes(10**6), wbits=-15))
    monkeypatch.setattr(dataset, "DICOM_FILE_BYTES", 10**5)
    with pytest.raises(InputError, match=r"inflated bytes.*over the limit"):
        read_patient(tmp_path)
    path.write_bytes(raw + bytes(10**5))
    with pytest.raises(InputError, match=r"size in bytes.*over the limit"):
        read_patient(tmp_path)
