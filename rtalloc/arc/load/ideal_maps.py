"""The maps that would be best if a machine could deliver any, for all arcs together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rtalloc import limits
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths.fluence import MAX_ITERATIONS, optimise_fluence, sample_of, steady_smoothness
from rtalloc.arc.maths.photon_dose import Probe
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Context, Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn

_JOINED = 9  # segments in a part of the matrix
_VERSION = 1  # raise it when the same inputs give other maps


def ideal_maps(settings: VmatSettings, patient: Patient, source: Source) -> ArcMaps:
    """A check optimises nothing: its maps are 1 MU in every beamlet."""
    sweeps = patient.sweeps
    is_open = np.concatenate([sweep.map_beams.open_bixels(sweep.borders_deg) for sweep in sweeps])
    if source.context.check_only:
        fluence_mu = is_open.astype(float)
        for beam in patient.anatomy.beams:
            beam.dose()  # reading validates it
    else:
        fluence_mu = _best_fluence_mu(settings, patient, is_open, source)
    counts = [len(sweep.borders_deg) - 1 for sweep in sweeps]
    return ArcMaps(
        fluence_mu=fluence_mu,
        gantry_start_deg=np.concatenate([sweep.borders_deg[:-1] for sweep in sweeps]),
        gantry_stop_deg=np.concatenate([sweep.borders_deg[1:] for sweep in sweeps]),
        bixel_mm=sweeps[0].beams.bixel_mm,
        arc_number=np.repeat(np.arange(len(sweeps)), counts),
        collimator_deg=np.repeat([sweep.beams.collimator_deg for sweep in sweeps], counts),
    )


def _best_fluence_mu(settings: VmatSettings, patient: Patient, is_open: np.ndarray, source: Source) -> np.ndarray:
    """Return MU as [segment, row, column], in the bixels that are open."""
    context = source.context
    smoothness = sum(objective.weight for objective in settings.objectives if objective.type == "smoothness")
    if settings.goals:
        smoothness = steady_smoothness(smoothness, len(is_open))
    key = content_key(_VERSION, patient.content, smoothness)
    found = source.remembered(f"maps-{key[:32]}", lambda: _optimise(settings, patient, is_open, smoothness, context))
    if found["iterations"] >= MAX_ITERATIONS:
        warn(
            f"The fluence optimisation was still gaining after {MAX_ITERATIONS} iterations. "
            "A smoothness objective helps it settle.",
            severity="low",
        )
    if not found["fluence_mu"].any():
        raise InputError(
            f"{context.case_file}: the best maps for these objectives are empty. "
            "Raise the weight of the underdose objective, and check that the beams reach its structure."
        )
    return found["fluence_mu"]


def _optimise(
    settings: VmatSettings, patient: Patient, is_open: np.ndarray, smoothness: float, context: Context
) -> dict[str, Any]:
    samples = [sample_of(penalty.rows, settings.sample_voxels, seed=0) for penalty in patient.penalties]
    voxels = np.unique(np.concatenate(samples))
    penalties = [
        replace(penalty, rows=np.searchsorted(voxels, sample))
        for penalty, sample in zip(patient.penalties, samples, strict=True)
    ]
    optimum = optimise_fluence(
        _merged_matrix(patient, voxels, len(is_open), context),
        is_open,
        patient.fractions,
        penalties,
        smoothness,
        lambda iteration: context.progress("Optimising", f"the fluence maps, iteration {iteration}"),
        _model_gy(patient, voxels),
    )
    # Traces of fluence would widen a map, and with it the time that its segment asks for.
    return {"fluence_mu": optimum.fluence_mu.round(2), "iterations": optimum.iterations}


def _model_gy(patient: Patient, voxels: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the dose model as a function from all maps to a fraction's Gy in these voxels."""
    if patient.model is None:
        return None
    probe = Probe(patient.model, patient.anatomy.grid.positions_mm(voxels), keeps_depths=True)
    return lambda fluence_mu: probe.dose_gy([patient.ideal_fields(fluence_mu)])[0]


def _merged_matrix(patient: Patient, voxels: np.ndarray, segments: int, context: Context) -> list[sparse.csr_array]:
    """Return Gy/MU as [voxel, open bixel], with the segments of all arcs side by side.

    Joining them copies them, so they are joined into a few parts, one after another.
    """
    blocks = []
    for sweep in patient.sweeps:
        for block in sweep.map_beams.segment_doses(sweep.borders_deg, voxels):
            blocks.append(block)
            context.progress("Merging", f"beams, segment {len(blocks)} of {segments}")
            expected_nonzeros = np.mean([block.nnz for block in blocks]) * segments
            what = f"{patient.anatomy.path}, non-zeros in the merged dose matrix"
            limits.require_within(expected_nonzeros, limits.DOSE_NONZEROS, what, "Lower `sample_voxels` or `segments`.")
    parts = []
    while blocks:
        parts.append(sparse.hstack(blocks[:_JOINED], format="csr"))
        del blocks[:_JOINED]
    return parts
