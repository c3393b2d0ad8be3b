"""The cases of `rtalloc init proton-bed` and `rtalloc demo`."""

from collections.abc import Callable
from pathlib import Path

from rtalloc.core.contract import copy_sample
from rtalloc.formats.files import write_atomic

SAMPLE_PATIENTS = 5
DEMO_PATIENTS = 17
DEMO_SLOTS = 60
DEMO_SENSITIVITY = '\n[sensitivity]\nslots = [50, 70]\n"target.alpha_beta_gy" = [8]\norgan_rbe_ratio = [1.1]\n'


def write_sample(folder: Path) -> None:
    from rtalloc.bed.sample import liver  # it imports pydicom, which is slow

    copy_sample("rtalloc.bed.sample", "case", folder)
    for number in range(1, SAMPLE_PATIENTS + 1):
        liver.write_voxel_table(folder / "patients" / f"L{number:02}", number, bin_gy=2.0)


def write_demo(folder: Path, progress: Callable[[str], None]) -> None:
    from rtalloc.bed.sample import liver

    copy_sample("rtalloc.bed.sample", "case", folder)
    case = (folder / "case.toml").read_text(encoding="utf-8")
    write_atomic(folder / "case.toml", case.replace("\nslots = 20", f"\nslots = {DEMO_SLOTS}") + DEMO_SENSITIVITY)
    for number in range(1, DEMO_PATIENTS + 1):
        progress(f"Generating synthetic patient {number} of {DEMO_PATIENTS}")
        liver.write_dicom(folder / "patients" / f"L{number:02}", number)
