"""One patient's volumes and doses, for comparing with the planning system."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.dose import Dvh, Metric, parse_metric
from rtalloc.errors import InputError
from rtalloc.formats.expressions import UnusableStructure
from rtalloc.formats.files import require_encoding
from rtalloc.formats.patient import Patient, Samples, SourceFile, read_patient
from rtalloc.formats.samples import MODALITIES
from rtalloc.notices import gathered


@dataclass(frozen=True)
class Inspection:
    metrics: list[Metric]
    structures: list[dict[str, Any]]  # name, volume_cc, covered, and for each modality mean_gy, max_gy and metrics
    files: list[SourceFile]
    warnings: list[str]
    notes: list[str]


def inspect_patient(
    folder: Path,
    metrics: Sequence[str] = (),
    only: Sequence[str] = (),
    *,
    photon: str | None = None,
    proton: str | None = None,
    structures: str | None = None,
    encoding: str | None = None,
) -> Inspection:
    """A row a structure, or a row for each expression in `only`, with doses as stored. What is unknown is None."""
    parsed = [parse_metric(text) for text in metrics]
    try:
        encoding = encoding and require_encoding(encoding)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    with gathered() as notices:
        patient = read_patient(
            folder,
            photon_dose=photon,
            proton_dose=proton,
            structure_set=structures,
            proton_rbe=None,
            min_covered=0,
            need_both=False,
            strict=False,
            encoding=encoding,
        )
        if only:
            rows = [_row(patient, expression, expression, parsed) for expression in only]
        else:
            rows = _every_row(patient, parsed)
    return Inspection(parsed, rows, patient.files, [str(notice) for notice in notices], patient.notes)


def _every_row(patient: Patient, metrics: Sequence[Metric]) -> list[dict[str, Any]]:
    rows = []
    for number, name in patient.structures.by_number.items():
        expression = f"#{number}" if patient.structures.geometry else name  # two ROIs may have one name
        try:
            rows.append(_row(patient, name, expression, metrics))
        except UnusableStructure as error:
            patient.note(f"No volume: {error.reason}.")
            rows.append(_empty_row(name))
    return rows


def _empty_row(name: str) -> dict[str, Any]:
    return {"name": name, "volume_cc": 0.0, "covered": None, "photon": None, "proton": None}


def _row(patient: Patient, name: str, expression: str, metrics: Sequence[Metric]) -> dict[str, Any]:
    samples = patient.sample(expression)
    row = _empty_row(name) | {"volume_cc": _known(samples.total_cc)}
    if row["volume_cc"] is None:
        patient.note("These DVHs give no volumes. A limit in cc needs volumes_cc under this patient in the case.")
    for modality in MODALITIES:
        if np.isnan(samples.dose_gy(modality)).any():
            continue
        row["covered"] = samples.covered
        if samples.covered:
            dvh = _dvh(samples, modality)
            values = {metric.text: _value(metric, dvh, bool(row["volume_cc"])) for metric in metrics}
            row[modality] = {"mean_gy": dvh.mean_gy, "max_gy": dvh.max_gy, "metrics": values}
    return row


def _dvh(samples: Samples, modality: str) -> Dvh:
    dose_gy = samples.dose_gy(modality)
    if samples.paired:
        return Dvh(dose_gy, samples.volume_cc)
    # The extremes of an exported DVH are the edges of its outer bins.
    lowest_gy = samples.at_least().dose_gy(modality)[0]
    highest_gy = samples.at_most().dose_gy(modality)[-1]
    return Dvh(np.r_[lowest_gy, dose_gy, highest_gy], np.r_[0, samples.volume_cc, 0])


def _value(metric: Metric, dvh: Dvh, has_volume: bool) -> float | None:
    if metric.needs_cc and not has_volume:
        return None
    return _known(metric.of(dvh))


def _known(value: float) -> float | None:
    return value if np.isfinite(value) else None
