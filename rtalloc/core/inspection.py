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
            encoding=encoding,
        )
        names = patient.structures
        every = [(name, f"#{number}" if names.geometry else name) for number, name in names.by_number.items()]
        rows = []
        for name, expression in list(zip(only, only, strict=True)) or every:
            rows.append({"name": name, "volume_cc": 0.0, "covered": None, "photon": None, "proton": None})
            try:
                rows[-1] |= _measured(patient, patient.sample(expression), parsed)
            except UnusableStructure as error:
                if only:
                    raise
                patient.note(f"No volume: {error.reason}.")
    return Inspection(parsed, rows, patient.files, [*patient.warnings, *map(str, notices)], patient.notes)


def _measured(patient: Patient, samples: Samples, metrics: Sequence[Metric]) -> dict[str, Any]:
    row: dict[str, Any] = {"volume_cc": _known(samples.total_cc)}
    if row["volume_cc"] is None:
        patient.note("These DVHs give no volumes. A limit in cc needs volumes_cc under this patient in the case.")
    for modality in MODALITIES:
        dose_gy, least_gy, most_gy = (
            getattr(each, f"{modality}_gy") for each in (samples, samples.at_least(), samples.at_most())
        )
        if np.isnan(dose_gy).any():
            continue
        row["covered"] = samples.covered
        if samples.covered:
            dvh = Dvh(dose_gy, samples.volume_cc)
            if not samples.paired:  # the extremes are the edges of the outer bins
                dvh = Dvh(np.r_[least_gy[0], dose_gy, most_gy[-1]], np.r_[0, samples.volume_cc, 0])
            values = {m.text: None if m.needs_cc and not row["volume_cc"] else _known(m.of(dvh)) for m in metrics}
            row[modality] = {"mean_gy": dvh.mean_gy, "max_gy": dvh.max_gy, "metrics": values}
    return row


def _known(value: float) -> float | None:
    return value if np.isfinite(value) else None
