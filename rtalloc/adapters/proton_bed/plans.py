"""From a patient's folder to sparing factors, and from those to the oracle's small model."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.adapters.proton_bed.settings import LimitSettings, Protocol
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.formats.metrics import parse_metric
from rtalloc.formats.patient import read_patient
from rtalloc.proton.bed import VOLUME_SLACK, BedModel, Limit, Sparing, tolerance_bed_gy

MISSED_TARGET = 0.25  # a plan whose mean target dose is under this share of an organ's highest is for another target


def patient_folders(cohort: Path) -> dict[str, Path]:
    """The cohort's subfolders by name, in order. Those that operating systems leave behind are no patients."""
    try:
        folders = [path for path in cohort.iterdir() if path.is_dir()]
    except OSError as error:
        raise InputError(
            f"cohort: {cohort} is no readable folder ({error.strerror}). Paths are relative to the case file."
        ) from error
    named = {
        unicodedata.normalize("NFC", path.name): path
        for path in folders
        if not path.name.startswith((".", "__MACOSX", "$RECYCLE", "@eaDir"))
    }
    if not named:
        raise InputError(f"cohort: {cohort} has no subfolder. Put each patient's files in a subfolder of their own.")
    limits.require_within(len(named), limits.PLAYERS, f"{cohort}, patients", "Check that it is the right folder.")
    return dict(sorted(named.items()))


class Plans:
    """A patient's two plans, as doses for each Gy of mean target dose. It holds dose grids: keep one at a time."""

    def __init__(self, folder: Path, protocol: Protocol) -> None:
        self.protocol = protocol
        self.patient = read_patient(folder, **protocol.reading)
        target = self.patient.sample(protocol.structure)
        self.photon_gy = float(np.average(target.photon_gy, weights=target.volume_cc))
        self.proton_gy = float(np.average(target.proton_gy, weights=target.volume_cc))
        present = [limit for limit in protocol.limits if not limit.optional or self.patient.has(limit.structure)]
        self.limits, self.skipped = present, [limit for limit in protocol.limits if limit not in present]
        organs = {name: self.patient.sample(name) for name in dict.fromkeys(limit.structure for limit in present)}
        self.samples = {protocol.structure: target} | organs

        for modality, mean_gy in (("photon", self.photon_gy), ("proton", self.proton_gy)):
            highest_gy = max(getattr(samples, f"{modality}_gy").max() for samples in self.samples.values())
            if mean_gy <= MISSED_TARGET * highest_gy:
                raise InputError(
                    f"{folder}: the {modality} plan misses the target '{protocol.structure}', with a mean of "
                    f"{mean_gy:.2f} Gy beside a highest dose of {highest_gy:.2f} Gy. Check target.structure and "
                    f"this patient's {modality}_dose."
                )
        self.target = Sparing(target.volume_cc, target.photon_gy / self.photon_gy, target.proton_gy / self.proton_gy)
        per_proton_gy = protocol.organ_rbe_ratio / self.proton_gy
        self.organs = {
            name: Sparing(samples.volume_cc, samples.photon_gy / self.photon_gy, samples.proton_gy * per_proton_gy)
            for name, samples in organs.items()
        }

    def content(self) -> str:
        """A hash of the voxels of the target and of each limit, whatever they are called."""
        names = [self.protocol.structure, *(limit.structure for limit in self.limits)]
        return content_key([vars(self.samples[name]) for name in names])

    def model(self) -> BedModel:
        rules = self.protocol
        return BedModel(
            self.target.mean_terms(rules.alpha_beta_gy),
            tuple(self._reduce(limit) for limit in self.limits),
            rules.min_total,
            rules.max_total,
            rules.dose_gy,
            rules.min_bed_gy,
            rules.max_bed_gy,
        )

    def _reduce(self, limit: LimitSettings) -> Limit:
        organ, metric, alpha_beta_gy = self.organs[limit.structure], parse_metric(limit.metric), limit.alpha_beta_gy
        tolerance_gy = limit.bed_gy
        if tolerance_gy is None:
            assert limit.dose_gy and limit.in_fractions
            shape_factor = organ.shape_factor() if metric.kind == "mean" else 1.0
            tolerance_gy = tolerance_bed_gy(limit.dose_gy, limit.in_fractions, alpha_beta_gy, shape_factor)
        if metric.kind == "mean":
            return Limit.on_mean(limit.label, organ, alpha_beta_gy, tolerance_gy)
        total_cc = float(organ.volume_cc.sum())
        allowance_cc = 0.0 if metric.kind == "max" else metric.volume_cc(total_cc)
        if metric.kind == "coldest":
            allowance_cc = total_cc - allowance_cc
        if allowance_cc < -VOLUME_SLACK * total_cc:
            raise InputError(
                f"no schedule meets the limit {limit.label}: the structure has only {total_cc:.1f} cc. "
                "Check its contours, or spare a smaller volume."
            )
        return Limit.on_hottest(limit.label, organ, alpha_beta_gy, tolerance_gy, max(allowance_cc, 0.0))


@dataclass(frozen=True)
class Candidate:
    """What is kept of a patient once the grids are dropped."""

    folder: Path
    protocol: Protocol
    model: BedModel
    plan_gy: dict[str, float]  # each plan's mean target dose, under its key in a share's detail
