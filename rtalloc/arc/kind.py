"""The `vmat` kind: the seconds for each segment of an arc, the leaf paths that fill them, and the plan."""

from collections.abc import Callable
from pathlib import Path

from rtalloc.arc.checks.result import CHECKS
from rtalloc.arc.describe.result import describe
from rtalloc.arc.load.case import load
from rtalloc.arc.pages.report import pages
from rtalloc.arc.sample.lung import LUNG_CASE, lung_arcs, write_lung
from rtalloc.arc.sample.pelvis import PELVIS_CASE, write_pelvis
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.solve import solve, state
from rtalloc.core.contract import Kind, copy_sample
from rtalloc.formats.files import write_atomic


def _demo(folder: Path, progress: Callable[[str], None]) -> None:
    progress("Generating the pelvis")
    write_pelvis(folder / "pelvis")
    write_atomic(folder / "case.toml", PELVIS_CASE)


def _sample(folder: Path) -> None:
    copy_sample("rtalloc.arc.sample", "maps", folder)
    write_pelvis(folder / "pelvis")
    write_atomic(folder / "goals.toml", PELVIS_CASE)
    write_lung(folder / "lung", lung_arcs())
    write_atomic(folder / "faster.toml", LUNG_CASE)


KIND = Kind(VmatSettings, load, state, solve, describe, pages, CHECKS, _sample, _demo, people=False)
