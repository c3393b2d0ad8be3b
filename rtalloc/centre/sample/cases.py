"""The cases of `rtalloc init` and `rtalloc demo`, for a centre and for its NTCP short form."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import tomlkit

from rtalloc.centre.book.journal import default_journal
from rtalloc.centre.sample import head_neck
from rtalloc.centre.sample.roster import CHILDREN_IN, roster_csv
from rtalloc.core.contract import copy_sample
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic

TODAY = date(2027, 3, 8)  # as in the sample case
SAMPLE_PATIENTS = 15
NTCP_SAMPLE_PATIENTS = 20
MINUTES_A_PATIENT = 10
LONGEST_DAY_MIN = 16 * 60  # more takes a second gantry, which one clock cannot time


def write_demo(folder: Path, progress: Callable[[str], None] = print, patients: int = 30, seed: int = 0) -> None:
    """Capacity is in proportion to the patients."""
    case_file = folder / "case.toml"
    journal = default_journal(case_file)
    if journal.exists():
        raise InputError(f"{journal} holds events of an earlier demo. Run its case.toml, or choose another --out.")
    copy_sample("rtalloc.centre.sample", "centre", folder)
    case: Any = tomlkit.parse(case_file.read_text(encoding="utf-8"))
    gantry_min = MINUTES_A_PATIENT * patients
    case["resources"]["gantry_min"]["per_day"] = gantry_min
    case["resources"]["anaesthesia"]["per_day"] = max(1, patients // CHILDREN_IN)
    if gantry_min > LONGEST_DAY_MIN:
        del case["calendar"]["opens_at"]
    write_atomic(case_file, tomlkit.dumps(case))
    write_atomic(folder / "roster.csv", roster_csv(patients, TODAY, seed))


def write_sample(folder: Path) -> None:
    write_demo(folder, patients=SAMPLE_PATIENTS)


def write_ntcp_sample(folder: Path) -> None:
    copy_sample("rtalloc.centre.sample", "proton-ntcp", folder)
    write_atomic(folder / "roster.csv", head_neck.roster_csv(NTCP_SAMPLE_PATIENTS, TODAY))
