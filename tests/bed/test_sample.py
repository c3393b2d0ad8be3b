import numpy as np
import pytest

from rtalloc.bed.sample.liver import SPACING_MM, liver_patient, write_dicom, write_voxel_table
from rtalloc.formats.patient import read_patient


@pytest.mark.parametrize(("write", "number"), [(write_dicom, 1), (write_dicom, 2), (write_voxel_table, 3)])
def test_the_files_hold_the_generated_patient(tmp_path, write, number):
    write(tmp_path, number)
    patient = liver_patient(number)
    read = read_patient(tmp_path)
    tumour = patient.levels["GTV"] > 0
    means_gy = {}
    for name, mask in {"GTV": tumour, "Liver - GTV": (patient.levels["Liver"] > 0) & ~tumour}.items():
        voxels = read.sample(name)
        means_gy[name] = [np.average(dose, weights=voxels.volume_cc) for dose in (voxels.photon_gy, voxels.proton_gy)]
        # Counting 5 mm voxels is only this close to integrating over contours.
        assert voxels.total_cc == pytest.approx(mask.sum() * SPACING_MM**3 / 1000, rel=0.03)
        assert means_gy[name] == pytest.approx([patient.photon_gy[mask].mean(), patient.proton_gy[mask].mean()], 0.03)
    assert means_gy["GTV"] == pytest.approx([60, 60], rel=0.01)
    assert means_gy["Liver - GTV"][1] < means_gy["Liver - GTV"][0] < 45
