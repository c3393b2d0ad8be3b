"""The doses that a patient under way has had, as the four sums of `proton.bed`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rtalloc.bed.settings import Protocol
from rtalloc.centre.book.course import Course, Delivery
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.samples import MODALITIES
from rtalloc.formats.sheets import Row
from rtalloc.notices import warn

# BED needs the mean square of the doses as well as their mean. The second column may be blank if all were equal.
COLUMNS = tuple(f"delivered_{modality}_{kind}_gy" for modality in MODALITIES for kind in ("dose", "rms"))
COURSE_DOSE_FACTOR = 1.5  # a delivered dose this far over the highest dose per fraction is taken for a total


def fraction_sums(fractions: Iterable[tuple[str, float]]) -> np.ndarray:
    """Those of single fractions, each a modality and a dose."""
    sums = np.zeros((2, 2))
    for modality, dose_gy in fractions:
        sums[MODALITIES.index(modality)] += dose_gy, dose_gy**2
    return sums.ravel()


def roster_sums(row: Row, photons: int, protons: int, rules: Protocol) -> np.ndarray:
    """Those of the fractions that a roster row stands for."""
    sums, highest_gy = [], max(rules.photon_dose_gy + rules.proton_dose_gy)
    for modality, count in zip(MODALITIES, (photons, protons), strict=True):
        mean_column, rms_column = f"delivered_{modality}_dose_gy", f"delivered_{modality}_rms_gy"
        mean_gy = 0.0 if row.blank(mean_column) else row.number(mean_column, minimum=0)
        rms_gy = mean_gy if row.blank(rms_column) else row.number(rms_column, minimum=0)
        if count and not mean_gy:
            raise row.error(mean_column, f"{count} {modality} fractions are past. Give their dose per fraction.")
        if mean_gy and not count:
            raise row.error(mean_column, f"no {modality} fraction is past. Clear it, or check the counts and dates.")
        if mean_gy > COURSE_DOSE_FACTOR * highest_gy:
            raise row.error(mean_column, f"{mean_gy:g} is far over the highest allowed dose. Give Gy per fraction.")
        if not mean_gy * (1 - 1e-9) <= rms_gy <= mean_gy * math.sqrt(count) * (1 + 1e-9):
            raise row.error(rms_column, f"{rms_gy:g} does not fit a mean of {mean_gy:g}. Clear it for equal doses.")
        sums += [count * mean_gy, count * rms_gy**2]
    return np.array(sums)


def course_so_far(course: Course, rules: Protocol, since: Sequence[Delivery]) -> tuple[list[int], np.ndarray]:
    """The counts by modality and the sums of the roster's fractions, together with those given since."""
    if undosed := [each for each in since if not each.dose_gy]:
        raise InputError(
            f"{course.name} had {undosed[0].modality}s on {undosed[0].day}, but none were planned. "
            "Give that fraction's dose_gy in the sheet of deliveries."
        )
    listed = [getattr(course, f"delivered_{modality}") - _count(course.carried, modality) for modality in MODALITIES]
    counts = [count + _count(since, modality) for count, modality in zip(listed, MODALITIES, strict=True)]
    sums = fraction_sums((each.modality, each.dose_gy or 0.0) for each in since)
    return counts, sums + roster_sums(course.row, listed[0], listed[1], rules)


def _count(fractions: Iterable[Delivery], modality: str) -> int:
    return sum(each.modality == modality for each in fractions)


def roster_columns(counts: list[int], sums: np.ndarray) -> dict[str, Any]:
    """They are not rounded, since the rest of a course may sit on a limit."""
    columns: dict[str, Any] = dict.fromkeys(COLUMNS, "")
    for modality, count, (total_gy, squares) in zip(MODALITIES, counts, sums.reshape(2, 2).tolist(), strict=True):
        if count:
            mean_gy, rms_gy = total_gy / count, math.sqrt(squares / count)
            columns[f"delivered_{modality}_dose_gy"] = mean_gy
            if not math.isclose(mean_gy, rms_gy, rel_tol=1e-13):
                columns[f"delivered_{modality}_rms_gy"] = rms_gy
    return columns


def warn_of_replans(courses: Iterable[Course], source: Source) -> None:
    """Delivered fractions are scored on the plans as they are now, which is wrong if those have been replaced."""
    earlier = source.context.previous.case.inputs if source.context.previous else []
    known, hashes = {each.player for each in earlier}, {(each.player, each.sha256) for each in earlier}
    changed = {each.player for each in source.files if (each.player, each.sha256) not in hashes}
    for course in courses:
        if course.name in changed & known and course.remaining < course.fractions:
            text = (
                "the files are not those of the earlier result, and the delivered fractions are scored on the new "
                "ones. If this is a replan, the organs' BED so far is wrong: check the sum in the planning system."
            )
            warn(text, course.name, "high")
