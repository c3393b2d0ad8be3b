"""The dose model against the start plan's own RT Dose: its output is fitted to that, and the rest compared."""

from dataclasses import asdict, replace

import numpy as np

from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.own_dose import OwnDose, read_own_dose
from rtalloc.arc.files.plan_template import SAME_MM
from rtalloc.arc.load.plans import NamedPlans
from rtalloc.arc.maths.gamma import gamma, pass_percent
from rtalloc.arc.maths.photon_dose import MODEL_VERSION, DoseModel
from rtalloc.arc.records import Calibration, MeanDoses
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.wording import calibration_outcome
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.notices import warn

_GAMMA_PERCENT = 3.0
_GAMMA_MM = 3.0
_CUT_OFF_PERCENT = 20.0
_HIGH_SHARE = 0.5  # of the highest dose. Models differ most in low doses, so those do not set the output
_LEAST_PASS_PERCENT = 90.0
_NOTABLE_OUTPUT = 0.02
_LIKELY_GY_PER_MU = (0.0055, 0.015)  # 1 cGy/MU at the peak's depth is about 0.008 at 100 mm


def calibrated(
    model: DoseModel,
    states_output: bool,
    anatomy: Anatomy,
    plans: NamedPlans,
    transmission: float,
    settings: VmatSettings,
    source: Source,
) -> tuple[DoseModel, Calibration | None]:
    """Return the model with `gy_per_mu` fitted, unless the case states it or the start plan has no dose of its own."""
    own = _own_dose(anatomy, plans, settings, source)
    if own is None:
        return model, None
    assert plans.start
    voxels = anatomy.voxels(settings.body)
    voxels = voxels[own.holds(anatomy.grid.dicom_mm(voxels))]
    nodes_mm, nodes_gy = _high_nodes(own, anatomy, voxels)
    if not nodes_gy.any():
        raise InputError(f"{own.files[0]} has no dose inside '{settings.body}'. Export it again, or remove it.")
    voxels_mm = anatomy.grid.dicom_mm(voxels)
    own_gy = own.at(voxels_mm)
    points_mm = anatomy.grid.from_dicom_mm(np.vstack([voxels_mm, nodes_mm]))

    def calculate() -> dict[str, np.ndarray]:
        source.context.progress("Calibrating", "the dose model")
        return {"gy": model.plan_gy(plans.start_arcs, transmission, points_mm).astype(np.float32)}

    key = content_key(MODEL_VERSION, asdict(model), [asdict(arc) for arc in plans.start_arcs], transmission, points_mm)
    fractions = plans.start.fractions or settings.fractions or 1
    points_gy = fractions * source.remembered(f"start-{key[:32]}", calculate)["gy"].astype(float)
    model_gy, model_nodes_gy = np.split(points_gy, [len(voxels)])
    best_gy_per_mu = float(f"{model.beam.gy_per_mu * nodes_gy.sum() / max(model_nodes_gy.sum(), 1e-9):.5g}")
    if not states_output:
        _require_likely(best_gy_per_mu, own, fractions)
        model_gy = model_gy * (best_gy_per_mu / model.beam.gy_per_mu)
        model = replace(model, beam=replace(model.beam, gy_per_mu=best_gy_per_mu))
    calibration = Calibration(
        is_fitted=not states_output,
        best_gy_per_mu=best_gy_per_mu,
        gamma_percent=_GAMMA_PERCENT,
        gamma_mm=_GAMMA_MM,
        cut_off_percent=_CUT_OFF_PERCENT,
        gamma_pass_percent=_gamma_pass_percent(anatomy, voxels, own_gy, model_gy),
        means=_means(anatomy, voxels, own_gy, model_gy),
    )
    _warn_of_disagreement(calibration, model.beam.gy_per_mu)
    return model, calibration


def _warn_of_disagreement(calibration: Calibration, gy_per_mu: float) -> None:
    off = gy_per_mu / calibration.best_gy_per_mu - 1
    if abs(off) > _NOTABLE_OUTPUT:
        warn(
            f"With the case's `gy_per_mu`, the start plan reads {abs(off):.1%} {'above' if off > 0 else 'below'} its "
            "own RT Dose. Remove that key to fit it.",
            severity="high",
        )
    elif calibration.gamma_pass_percent < _LEAST_PASS_PERCENT:
        warn(
            f"{calibration_outcome(calibration)} So its doses and goals are a rough guide. "
            "The planning CT, and your own open fields as `beam` under [machine], bring it nearer.",
            severity="high",
        )


def _own_dose(anatomy: Anatomy, plans: NamedPlans, settings: VmatSettings, source: Source) -> OwnDose | None:
    start = plans.start
    if not (start and settings.start_plan and settings.dicom and anatomy.is_in(start.plan)):
        return None
    own = source.read(read_own_dose, source.context.path(settings.start_plan), source.context.path(settings.dicom))
    if own is None:
        return None
    if own.frame and anatomy.identity.get("FrameOfReferenceUID", own.frame) != own.frame:
        raise InputError(
            f"{own.files[0]} is in another frame of reference than the structure set, so their positions cannot be "
            "compared. Export everything on one CT, or remove the dose."
        )
    moved_mm = np.linalg.norm(start.isocentre_mm - anatomy.grid.dicom_isocentre_mm)
    if moved_mm > SAME_MM or start.patient_position != anatomy.grid.position:
        warn("The start plan's RT Dose is for another set-up than the case's, so the dose model is not fitted to it.")
        return None
    for path in own.files:
        source.enter(path, "start plan's dose")
    return own


def _high_nodes(own: OwnDose, anatomy: Anatomy, body: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the RT Dose's own points of high dose in the body, and their Gy. Between them, its peaks are cut off."""
    nodes_mm = own.lit_nodes_mm()
    nodes_mm = nodes_mm[np.isin(anatomy.grid.voxels_at(nodes_mm), body) & own.holds(nodes_mm)]
    nodes_gy = own.at(nodes_mm)
    is_high = nodes_gy >= _HIGH_SHARE * nodes_gy.max(initial=0)
    return nodes_mm[is_high], nodes_gy[is_high]


def _require_likely(gy_per_mu: float, own: OwnDose, fractions: int) -> None:
    low, high = _LIKELY_GY_PER_MU
    if not low <= gy_per_mu <= high:
        raise InputError(
            f"{own.files[0]} would need {gy_per_mu:.3g} Gy/MU from the start plan, and machines give {low:g} to "
            f"{high:g}. Check that it is the dose of all {fractions} fractions of that plan. "
            "To go on all the same, set `gy_per_mu` under [machine]."
        )


def _gamma_pass_percent(anatomy: Anatomy, voxels: np.ndarray, own_gy: np.ndarray, model_gy: np.ndarray) -> float:
    grid = anatomy.grid
    cube_gy, axes_mm = grid.dicom_cube(voxels, model_gy)
    counts = own_gy >= _CUT_OFF_PERCENT / 100 * own_gy.max()
    points_mm = grid.dicom_mm(voxels[counts]) - grid.dicom_isocentre_mm
    tolerance_gy = _GAMMA_PERCENT / 100 * own_gy.max()
    return pass_percent(gamma(own_gy[counts], points_mm, cube_gy.T, axes_mm, tolerance_gy, _GAMMA_MM))


def _means(anatomy: Anatomy, voxels: np.ndarray, own_gy: np.ndarray, model_gy: np.ndarray) -> dict[str, MeanDoses]:
    means = {}
    for name, structure in anatomy.structures.items():
        inside = np.isin(voxels, structure)
        if inside.any():
            means[name] = MeanDoses(own_gy=own_gy[inside].mean(), model_gy=model_gy[inside].mean())
    return means
