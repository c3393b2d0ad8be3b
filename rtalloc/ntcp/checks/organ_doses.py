"""The dose that a complication model takes of an organ, worked out again from the roster or the patient's folder."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from rtalloc.core.records.saved import Saved
from rtalloc.formats.patient import Patient, read_patient
from rtalloc.formats.sheets import Row, normalise
from rtalloc.ntcp.organs import organ_names

Voxels = tuple[np.ndarray, np.ndarray]  # values, and shares of the volume as [voxel]

_word = cache(normalise)


class Measure(NamedTuple):
    """What a formula takes of an organ. The fields, in this order, spell the keys of stated doses."""

    organ: str
    n: float
    alpha_beta_gy: float | None
    fraction_gy: float
    in_fractions: int | None


class Lacking(LookupError):
    """The patient has no such input."""


class PlanDoses:
    """One row of the roster, with its folder."""

    def __init__(self, saved: Saved, name: str, row: Row, fractions: int, stated_gy: Mapping[str, float]) -> None:
        self.saved = saved
        self.row = row
        self.stated_gy = stated_gy
        self.folder_name = name if row.blank("folder") else row.text("folder")
        self.fractions = fractions if row.blank("fractions") else row.integer("fractions")
        self.keys = dict(saved.case.settings["patients"].get(name, {}))
        self.structures = saved.case.settings["structures"] | self.keys.pop("structures", {})
        self._doses: dict[Measure, Any] = {}

    @cached_property
    def _folder(self) -> Patient:
        settings = self.saved.case.settings
        if not settings["cohort"]:
            raise Lacking
        folder = self.saved.path(settings["cohort"]) / self.folder_name
        if not folder.is_dir():
            raise Lacking
        shared = {key: settings[key] for key in ("proton_rbe", "min_covered", "encoding")}
        return read_patient(folder, **shared, **self.keys)

    @property
    def was_sampled(self) -> bool:
        """Whether a dose so far came from DICOM or from DVHs."""
        return "_folder" in vars(self) and self._folder.is_sampled

    def dose(self, measure: Measure) -> list[float] | Voxels:
        """Return the measure on photons alone and on protons alone, or else effects as [modality, voxel]. In Gy."""
        if measure not in self._doses:
            self._doses[measure] = self._read(measure)
        return self._doses[measure]

    def _read(self, measure: Measure) -> list[float] | Voxels:
        dose = self._from_roster(measure) or self._from_folder(measure)
        if isinstance(dose, list):
            alone_gy = dose
        else:
            effects_gy, shares = dose
            alone_gy = [_value(measure, (effect_gy, shares)) for effect_gy in effects_gy]
        keys = [" ".join(map(str, (modality, *measure))) for modality in ("photon", "proton")]
        earlier_gy = [float(self.stated_gy[key]) for key in keys if self.stated_gy.get(key) is not None]
        if len(earlier_gy) == 2 and not np.allclose(earlier_gy, alone_gy, rtol=1e-9, atol=1e-9):
            return earlier_gy
        adds_over_fractions = measure.n == 1 and measure.in_fractions is None
        return alone_gy if adds_over_fractions else dose

    def _from_roster(self, measure: Measure) -> list[float] | None:
        eud = "" if measure.n == 1 else "_eud"
        corrected = "_corrected" if measure.alpha_beta_gy else ""
        for name in organ_names(measure.organ):
            columns = [f"{modality}_{_word(name)}{eud}{corrected}_gy" for modality in ("photon", "proton")]
            cells = [self.row.text(column).lower() for column in columns if not self.row.blank(column)]
            if "removed" in cells:
                return [0.0, 0.0]
            if len(cells) == 1:
                raise Lacking
            if cells:
                return [self.row.number(column) for column in columns]
        return None

    def _from_folder(self, measure: Measure) -> Voxels:
        organ = measure.organ
        names = [self.structures[organ]] if organ in self.structures else organ_names(organ)
        structure = next(filter(self._folder.has, names), None)
        if not structure:
            raise Lacking
        samples = self._folder.sample(structure)
        doses_gy = np.array([samples.photon_gy, samples.proton_gy])
        shares = samples.volume_cc / samples.volume_cc.sum()
        if not self._folder.paired:  # the worst: hot with hot, unless hot spots count for less than their share
            flip = -1 if measure.n > 1 or measure.in_fractions else 1
            doses_gy, shares = _ranked([(doses_gy[0], shares), (flip * doses_gy[1], shares)])
            doses_gy[1] *= flip
        if measure.alpha_beta_gy:
            return doses_gy + doses_gy**2 / self.fractions / measure.alpha_beta_gy, shares
        return doses_gy, shares


def course_gy(
    plans: Sequence[PlanDoses], counts: Sequence[tuple[int, int]], organ: str, formula: Mapping[str, Any]
) -> float:
    """`counts` are each plan's photon and proton fractions."""
    measure = _measure(organ, formula)
    total_gy = 0.0
    parts = []
    for plan, (photons, protons) in zip(plans, counts, strict=True):
        dose = plan.dose(measure)
        if isinstance(dose, list):
            total_gy += (photons * dose[0] + protons * dose[1]) / plan.fractions
        else:
            (photon_gy, proton_gy), shares = dose
            parts.append(((photons * photon_gy + protons * proton_gy) / plan.fractions, shares))
    if len(parts) > 1:
        effects_gy, shares = _ranked(parts)
        parts = [(effects_gy.sum(axis=0), shares)]
    return total_gy + sum(_value(measure, part) for part in parts)


def _measure(organ: str, formula: Mapping[str, Any]) -> Measure:
    alpha_beta_gy = formula.get("alpha_beta_gy")
    in_fractions = formula.get("in_fractions")
    return Measure(
        _word(organ),
        float(formula.get("n", 1)),
        float(alpha_beta_gy) if alpha_beta_gy else None,
        float(formula.get("fraction_gy", 2)),
        int(in_fractions) if in_fractions else None,
    )


def _value(measure: Measure, voxels: Voxels) -> float:
    """Return the measure in Gy, from effects in Gy as [voxel]."""
    _, n, alpha_beta_gy, fraction_gy, in_fractions = measure
    effect_gy, shares = voxels
    dose_gy = effect_gy.clip(0)
    if alpha_beta_gy and in_fractions:  # the root of D + D^2 / (fractions * alpha/beta) = BED
        dose_gy = 2 * dose_gy / (1 + np.sqrt(1 + 4 * dose_gy / in_fractions / alpha_beta_gy))
    elif alpha_beta_gy:
        dose_gy = dose_gy * alpha_beta_gy / (alpha_beta_gy + fraction_gy)
    return 100 * float((shares * (dose_gy / 100) ** (1 / n)).sum()) ** n  # in hundreds, so that no power overflows


def _ranked(parts: Sequence[Voxels]) -> Voxels:
    """Return each part's quantiles as [part, slice], on slices of the volume in which none of them changes."""
    steps = []
    for values, shares in parts:
        levels, where = np.unique(values, return_inverse=True)
        steps.append((levels, np.bincount(where, shares).cumsum()[:-1]))
    edges = np.sort(np.concatenate([[0, 1], *(inner for _, inner in steps)]).clip(0, 1))
    middles = (edges[1:] + edges[:-1]) / 2
    return np.array([levels[np.digitize(middles, inner)] for levels, inner in steps]), np.diff(edges)
