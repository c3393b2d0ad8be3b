"""The dose that a complication model takes of an organ, worked out again from the roster or the patient's folder."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from rtalloc.core.records.saved import Saved
from rtalloc.formats.patient import Patient, read_patient
from rtalloc.formats.sheets import Row, normalise
from rtalloc.ntcp.organs import organ_names

Measure = tuple[str, float, float | None, float, int | None]  # organ, n, alpha/beta, fraction size, number of fractions
Voxels = tuple[np.ndarray, np.ndarray]  # values, and shares of the volume

_word = cache(normalise)


class Lacking(LookupError):
    """The patient has no such input."""


class PlanDoses:
    """One row of the roster, with its folder."""

    def __init__(self, saved: Saved, name: str, row: Row, fractions: int, stated_gy: Mapping[str, float]) -> None:
        self.saved, self.row, self.stated_gy = saved, row, stated_gy
        self.place = name if row.blank("folder") else row.text("folder")
        self.fractions = fractions if row.blank("fractions") else row.integer("fractions")
        self.keys = dict(saved.case.settings["patients"].get(name, {}))
        self.structures = saved.case.settings["structures"] | self.keys.pop("structures", {})
        self._doses: dict[Measure, Any] = {}

    @cached_property
    def _folder(self) -> Patient:
        settings = self.saved.case.settings
        if not settings["cohort"] or not (folder := self.saved.path(settings["cohort"]) / self.place).is_dir():
            raise Lacking
        shared = {key: settings[key] for key in ("proton_rbe", "min_covered", "encoding")}
        return read_patient(folder, **shared, **self.keys)

    def dose(self, measure: Measure) -> list[float] | Voxels:
        """Return the measure on photons alone and on protons alone, or else effects as [modality, voxel]."""
        if measure not in self._doses:
            dose = self._from_roster(measure) or self._from_folder(measure)
            ends = dose if isinstance(dose, list) else [_value(measure, (effect, dose[1])) for effect in dose[0]]
            earlier = [self.stated_gy.get(" ".join(map(str, (plan, *measure)))) for plan in ("photon", "proton")]
            if None not in earlier and not np.allclose(np.array(earlier), ends, rtol=1e-9, atol=1e-9):
                dose = [float(each or 0) for each in earlier]
            elif measure[1] == 1 and measure[4] is None:
                dose = ends
            self._doses[measure] = dose
        return self._doses[measure]

    def _from_roster(self, measure: Measure) -> list[float] | None:
        organ, n, alpha_beta_gy, *_ = measure
        ending = f"{'' if n == 1 else '_eud'}{'_corrected' if alpha_beta_gy else ''}_gy"
        for name in organ_names(organ):
            columns = [f"{plan}_{_word(name)}{ending}" for plan in ("photon", "proton")]
            cells = [self.row.text(column).lower() for column in columns if not self.row.blank(column)]
            if "removed" in cells:
                return [0.0, 0.0]
            if len(cells) == 1:
                raise Lacking
            if cells:
                return [self.row.number(column) for column in columns]
        return None

    def _from_folder(self, measure: Measure) -> Voxels:
        organ, n, alpha_beta_gy, _, in_fractions = measure
        names = [self.structures[organ]] if organ in self.structures else organ_names(organ)
        if not (found := next(filter(self._folder.has, names), None)):
            raise Lacking
        samples = self._folder.sample(found, centred=True)
        doses, shares = np.array([samples.photon_gy, samples.proton_gy]), samples.volume_cc / samples.volume_cc.sum()
        if not self._folder.paired:  # the worst: hot with hot, unless hot spots count for less than their share
            flip = -1 if n > 1 or in_fractions else 1
            doses, shares = _ranked([(doses[0], shares), (flip * doses[1], shares)])
            doses[1] *= flip
        return doses + (doses**2 / self.fractions / alpha_beta_gy if alpha_beta_gy else 0), shares


def course_gy(
    plans: Sequence[PlanDoses], counts: Sequence[tuple[int, int]], organ: str, formula: Mapping[str, Any]
) -> float:
    """`counts` are each plan's photon and proton fractions."""
    alpha_beta_gy, in_fractions = formula.get("alpha_beta_gy"), formula.get("in_fractions")
    measure = (
        _word(organ),
        float(formula.get("n", 1)),
        alpha_beta_gy and float(alpha_beta_gy),
        float(formula.get("fraction_gy", 2)),
        in_fractions and int(in_fractions),
    )
    total_gy, parts = 0.0, []
    for plan, (photons, protons) in zip(plans, counts, strict=True):
        if isinstance(dose := plan.dose(measure), list):
            total_gy += (photons * dose[0] + protons * dose[1]) / plan.fractions
        else:
            parts.append(((photons * dose[0][0] + protons * dose[0][1]) / plan.fractions, dose[1]))
    if len(parts) > 1:
        effects, shares = _ranked(parts)
        parts = [(effects.sum(axis=0), shares)]
    return total_gy + sum(_value(measure, part) for part in parts)


def _value(measure: Measure, voxels: Voxels) -> float:
    _, n, alpha_beta_gy, fraction_gy, in_fractions = measure
    effect, shares = voxels[0].clip(0), voxels[1]
    if alpha_beta_gy and in_fractions:  # the root of D + D^2 / (fractions * alpha/beta) = BED
        effect = 2 * effect / (1 + np.sqrt(1 + 4 * effect / in_fractions / alpha_beta_gy))
    elif alpha_beta_gy:
        effect = effect * alpha_beta_gy / (alpha_beta_gy + fraction_gy)
    return 100 * float((shares * (effect / 100) ** (1 / n)).sum()) ** n  # in hundreds, so that no power overflows


def _ranked(parts: Sequence[Voxels]) -> Voxels:
    """Return each part's quantiles as [part, slice], on slices of the volume in which none of them changes."""
    steps = []
    for values, shares in parts:
        levels, where = np.unique(values, return_inverse=True)
        steps.append((levels, np.bincount(where, shares).cumsum()[:-1]))
    edges = np.sort(np.concatenate([[0, 1], *(inner for _, inner in steps)]).clip(0, 1))
    middles = (edges[1:] + edges[:-1]) / 2
    return np.array([levels[np.digitize(middles, inner)] for levels, inner in steps]), np.diff(edges)
