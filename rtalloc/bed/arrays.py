"""The BED optimiser for one patient, on arrays."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.describe import patient_record
from rtalloc.bed.load.plans import reduce_plans
from rtalloc.bed.records import BedPatient
from rtalloc.bed.settings import ProtonBedSettings
from rtalloc.core.case_file import validate
from rtalloc.errors import InputError
from rtalloc.formats.expressions import Names, members
from rtalloc.formats.samples import HIGHEST_COURSE_GY, Patient, Reading, Samples

Voxels = tuple[ArrayLike, ArrayLike, ArrayLike]


def best_schedule(
    structures: Mapping[str, Voxels],
    max_protons: int,
    *,
    target: Mapping[str, Any],
    fractions: Mapping[str, Any],
    limits: Sequence[Mapping[str, Any]] = (),
    scenarios: Sequence[Mapping[str, Any]] = (),
) -> BedPatient:
    """Find the globally best mix of one photon plan and one proton plan, with at most `max_protons` proton fractions.

    `structures` gives each name `(volume_cc, photon_gy, proton_gy)`: the course doses of both plans at the same n
    voxels, each of shape [n], with the proton dose RBE-weighted. `volume_cc` may be one number for all voxels.
    `proton_gy` may have shape [1 + scenarios, n]: the nominal dose, then the same plan's under other conditions.
    `target`, `fractions`, `limits` and `scenarios` take the keys of those tables in a `proton-bed` case.

    The result has `proton_fractions` and `photon_fractions`, their mean target doses a fraction `proton_dose_gy` and
    `photon_dose_gy`, the maximised `bed_gy`, `target_bed_gy` by metric, `held_by`, and each of the `limits`.
    An InputError names the limit if no schedule meets them all. Without limits, `target` needs a `max_bed_gy`.

    >>> import rtalloc
    >>> best = rtalloc.best_schedule(
    ...     {"GTV": (5.0, [58, 60, 62], [57, 61, 62]), "Liver": ([900, 300], [20, 45], [2, 30])},
    ...     5,
    ...     target={"structure": "GTV", "metric": "D95%", "alpha_beta_gy": 10},
    ...     fractions={"min_total": 15, "max_total": 15, "dose_gy": (2, 5), "dose_step_gy": 0.1},
    ...     limits=[{"structure": "Liver", "metric": "Dmean", "dose_gy": 20, "in_fractions": 15, "alpha_beta_gy": 3}],
    ... )
    >>> best.proton_fractions, best.proton_dose_gy, best.photon_fractions, best.photon_dose_gy
    (5, 5.0, 10, 3.4)
    >>> round(best.bed_gy, 1), best.held_by
    (78.7, ['Liver Dmean', 'highest dose per fraction'])
    """
    case = {
        "kind": "proton-bed",
        "cohort": ".",
        "slots": max_protons,
        "target": target,
        "fractions": fractions,
        "limits": limits,
        "scenarios": scenarios,
    }
    rules = validate(Path("best_schedule"), case, ProtonBedSettings).protocol("")
    patient = _Arrays(structures)
    candidate = Candidate("", rules, reduce_plans(patient, rules), scenario_files=patient.scenarios)
    candidate.require_bounded("best_schedule")
    best = candidate.oracle(min(int(max_protons), rules.max_total))
    return patient_record(candidate, best, "")


class _Arrays(Patient):
    def __init__(self, structures: Mapping[str, Voxels]) -> None:
        super().__init__(Reading())
        self.structures = Names("structures", dict(enumerate(structures)), {}, self.note, geometry=False)
        self._rows = [_rows(name, voxels) for name, voxels in structures.items()]
        proton_dose_counts = {len(rows[2:]) for rows in self._rows}
        if len(proton_dose_counts) != 1:
            raise InputError("structures: give at least one, and each of them the same number of proton doses.")
        self.scenarios = [f"proton_gy[{row}]" for row in range(1, proton_dose_counts.pop())]

    def sample(self, expression: str) -> Samples:
        rows = np.hstack([self._rows[structure] for structure in members(self._resolve(expression))])
        volume_cc, photon_gy, proton_gy, *scenario_gy = rows
        return Samples(volume_cc, photon_gy, proton_gy, float(volume_cc.sum()), 1.0, tuple(scenario_gy))


def _rows(name: str, voxels: Voxels) -> np.ndarray:
    """[volume, photon dose or each proton dose, voxel], without the voxels that have no volume."""
    try:
        volume_cc, photon_gy, proton_gy = (np.asarray(values, float) for values in voxels)
        rows = np.vstack([np.broadcast_to(volume_cc, photon_gy.size), photon_gy.reshape(1, -1), proton_gy])
    except (TypeError, ValueError):
        raise InputError(f"structures['{name}']: give (volume_cc, photon_gy, proton_gy), each of shape [n].") from None
    volume_cc = rows[0]
    doses_gy = rows[1:]
    are_amounts = np.isfinite(rows).all() and (rows >= 0).all()
    if not are_amounts or not volume_cc.any() or doses_gy.max() > HIGHEST_COURSE_GY:
        raise InputError(
            f"structures['{name}']: give volumes in cc that are not all 0, and doses from 0 to {HIGHEST_COURSE_GY} Gy."
        )
    return rows[:, volume_cc > 0]
