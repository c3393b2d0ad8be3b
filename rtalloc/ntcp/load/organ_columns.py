"""Organ doses as a roster gives them."""

from functools import cache

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.samples import MODALITIES
from rtalloc.formats.sheets import Row, normalise
from rtalloc.ntcp.maths import Measure, OrganDose
from rtalloc.ntcp.organs import organ_names

STRUCTURE = "the structure "  # how `MissingInput.lacks` begins, where it is no column


class MissingInput(InputError):
    """A model lacks an input. That is no fault where the case gives the model no weight."""

    def __init__(self, error: InputError, lacks: str = "") -> None:
        super().__init__(*error.args)
        self.error = error
        self.lacks = lacks


@cache
def dose_columns(measure: Measure) -> list[list[str]]:
    """Return the photon and the proton column, under each name of the organ."""
    suffix = "" if measure.n == 1 else "_eud"
    if measure.alpha_beta_gy is not None:
        suffix += "_corrected"
    names = [normalise(name) for name in organ_names(measure.organ) if " " not in name]
    return [[f"{modality}_{name}{suffix}_gy" for modality in MODALITIES] for name in names]


def filled_columns(row: Row, measure: Measure) -> list[str]:
    """Return the pair of columns in which the row has something, if any."""
    pairs = [pair for pair in dose_columns(measure) if not all(map(row.blank, pair))]
    if len(pairs) > 1:
        raise row.error(pairs[1][0], f"{pairs[0][0]} is for the same organ. Keep one pair of columns.")
    return pairs[0] if pairs else []


def roster_dose(row: Row, columns: list[str]) -> OrganDose:
    """Read a photon and a proton column. An organ that is `removed` gets no dose."""
    filled = [column for column in columns if not row.blank(column)]
    numbers = [column for column in filled if row.text(column).lower() != "removed"]
    if numbers == columns:
        return OrganDose(np.array([row.dose_gy(column) for column in columns]))
    if numbers == filled:
        (empty,) = set(columns) - set(filled)
        text = f"{row.text('id')} has no dose here. Give it in Gy, or write `removed`."
        raise MissingInput(row.error(empty, text), empty)
    if numbers and row.dose_gy(numbers[0]):
        raise row.error(numbers[0], "the other plan marks this organ as removed. Write `removed` here too.")
    return OrganDose(np.zeros(2))


def no_dose(row: Row, measure: Measure, other_way: str) -> MissingInput:
    column = dose_columns(measure)[0][0]
    if measure.alpha_beta_gy is None:
        text = f"{row.text('id')} has no dose here. Give it in Gy, or write `removed`{other_way}."
    else:
        text = (
            f"{row.text('id')} has no dose here. The model corrects for fraction size (alpha/beta "
            f"{measure.alpha_beta_gy:g} Gy), which needs voxels or DVHs, and cannot be done on a mean dose. "
            f"Give the value that your planning system has corrected{other_way or ', or a folder under `cohort`'}."
        )
    return MissingInput(row.error(column, text), column)
