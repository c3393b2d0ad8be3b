"""The dose of plan.dcm, calculated again by other means, and the report's figures taken again from dose.dcm."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from rtalloc.arc.checks.beamlets import matrix_gy
from rtalloc.arc.checks.pencil import pencil_gy
from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.anatomy import Anatomy, Grid
from rtalloc.arc.files.cort import read_cort
from rtalloc.arc.files.matrad import read_matrad
from rtalloc.arc.files.structure_set import read_structure_set
from rtalloc.arc.records import DoseEvidence, FinalPlan, MachineLimits, ModelEvidence
from rtalloc.core.checks.check import Check, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.dose import parse_metric
from rtalloc.formats.dicom.dataset import numbers, read_dataset
from rtalloc.notices import gathered

_AGREEMENT = 0.005
MODEL_AGREEMENT = 0.01  # the run looks depths and blurred fluence up in tables
_SKIN_VOXELS = 2  # nearer to the skin, a grazing ray makes the dose too steep to compare
_POINTS = 40  # of each structure, at which the pencil beam is calculated again


class _Figure(NamedTuple):
    """A number that the result states, and how to take it from a dose."""

    name: str
    metric: str
    voxels: np.ndarray
    stated: float
    in_percent: bool = False  # of a volume; else in cc


def check_dose(
    saved: Saved, beams: list[Beam], machine: MachineLimits, evidence: DoseEvidence, plan: FinalPlan
) -> Iterator[Check]:
    settings = saved.case.settings
    with gathered():  # the run has given these warnings
        anatomy = _anatomy(saved, beams[0])
    written_gy, step_gy = read_written_gy(saved, anatomy.grid, beams[0].isocentre_mm)
    if anatomy.beams:
        gy = settings["fractions"] * matrix_gy(anatomy, beams, machine.transmission)
        yield agreement(np.arange(anatomy.grid.size), gy, written_gy, _AGREEMENT)
    elif evidence.model:
        targets = np.concatenate([_region(anatomy, keys) for keys in settings["objectives"] if _prescribes(keys)])
        density = np.zeros(anatomy.grid.size, np.float32)
        matter, relative = anatomy.matter(settings["body"], targets)
        density[matter] = relative
        voxels = chosen_voxels(anatomy.grid, anatomy.structures.values(), density, _POINTS)
        gy = pencil_gy(anatomy.grid, density, voxels, beams, machine.transmission, evidence.model.beam)
        yield agreement(voxels, settings["fractions"] * gy, written_gy, MODEL_AGREEMENT)
        yield from beam_checks(settings["machine"], evidence.model)
    else:
        yield trusted("The dose of plan.dcm", "It is from an earlier beam with no scatter or CT. Run the case again.")
    yield compared(
        "dose.dcm gives the goals, the dose objective and the figures by structure",
        _figure_differences(saved, anatomy, written_gy, step_gy, evidence, plan),
    )
    yield trusted("The other plans", "The figures of the matched arc, a start plan and other times are taken as saved.")


def agreement(
    voxels: np.ndarray,
    gy: np.ndarray,
    written_gy: np.ndarray,
    share: float,
    plan: str = "plan.dcm",
    file: str = "dose.dcm",
) -> Check:
    saved_gy = written_gy[voxels]
    apart = ~(np.abs(gy - saved_gy) <= share * np.maximum(gy, 0.1 * gy.max()))
    return compared(
        f"Playing {plan} gives the dose of {file} to {share:.1%}, in {len(voxels):,} voxels",
        (
            f"Voxel {voxels[at] + 1} holds {saved_gy[at]:.3f} Gy, but the plan gives it {gy[at]:.3f} Gy."
            for at in np.flatnonzero(apart)[:100]
        ),
    )


def chosen_voxels(grid: Grid, regions: Iterable[np.ndarray], density: np.ndarray, count: int) -> np.ndarray:
    """Return so many voxels of each region, from under the skin where it has any there."""
    nx, ny, nz = grid.counts
    is_matter = density.reshape(nz, nx, ny) > 0
    is_deep = scipy.ndimage.minimum_filter(is_matter, 2 * _SKIN_VOXELS + 1, mode="constant").ravel()
    random = np.random.default_rng(0)
    chosen = []
    for voxels in regions:
        deep = voxels[is_deep[voxels]]
        chosen.append(random.choice(deep if len(deep) else voxels, count))
    return np.unique(chosen)


def beam_checks(machine: dict[str, Any], model: ModelEvidence) -> Iterator[Check]:
    stated = machine["gy_per_mu"]
    if stated:
        differs = stated != model.beam.gy_per_mu
        wrong = [f"The dose is for {model.beam.gy_per_mu:g} Gy/MU, and the case gives {stated:g}."] if differs else []
        yield compared("The beam's output is the case's", wrong)
    yield trusted("The beam", "Its shape, and its fit to open fields or to an RT Dose, are taken as saved.")


def _anatomy(saved: Saved, beam: Beam) -> Anatomy:
    settings = saved.case.settings
    aims = [keys for keys in settings["objectives"] + settings["goals"] if keys["structure"]]
    names = list(dict.fromkeys(name for keys in aims for name in (keys["structure"], *keys["without"])))
    if settings["cort"]:
        return read_cort(saved.path(settings["cort"]), names, settings["body"])
    if settings["matrad"]:
        return read_matrad(saved.path(settings["matrad"]), names, settings["mu_per_weight"])
    keys = (settings[key] for key in ("body", "voxel_mm", "aliases", "structure_set"))
    anatomy = read_structure_set(saved.path(settings["dicom"]), names, *keys)
    return replace(anatomy, grid=anatomy.grid.set_up(beam.isocentre_mm, beam.position))


def read_written_gy(saved: Saved, grid: Grid, isocentre_mm: np.ndarray) -> tuple[np.ndarray, float]:
    """Return dose.dcm by the anatomy's voxels, placed as a viewer would place it, and the step of its values."""
    dose = read_dataset(saved.folder / "dose.dcm")
    first_mm = numbers(dose, "ImagePositionPatient") - isocentre_mm + grid.dicom_isocentre_mm
    step_mm = [*numbers(dose, "PixelSpacing")[::-1], numbers(dose, "GridFrameOffsetVector")[1]]
    place = (grid.dicom_mm(np.arange(grid.size)) - first_mm) / step_mm
    step_gy = float(dose.DoseGridScaling)
    return scipy.ndimage.map_coordinates(dose.pixel_array.T * step_gy, place.T.round(3), order=1), step_gy


def _prescribes(objective: dict[str, Any]) -> bool:
    return bool(objective["type"] == "underdose" and objective["dose_gy"] and objective["weight"])


def _region(anatomy: Anatomy, keys: dict[str, Any]) -> np.ndarray:
    grid = anatomy.grid
    voxels = anatomy.voxels(keys["structure"])
    if not keys["without"]:
        return voxels
    is_free = np.ones(grid.counts, dtype=bool)
    for name in keys["without"]:
        is_free[tuple(grid.indices(anatomy.voxels(name)).T)] = False
    measured = keys.get("margin_mm") or keys.get("within_mm")
    away_mm = scipy.ndimage.distance_transform_edt(is_free, np.abs(grid.step_mm)) if measured else is_free * 1.0
    away_mm = away_mm[tuple(grid.indices(voxels).T)].round(6)
    return voxels[(away_mm > keys.get("margin_mm", 0)) & (away_mm <= (keys.get("within_mm") or np.inf))]


def metric_value(metric: str, gy: np.ndarray, voxel_cc: float, in_percent: bool = False) -> float:
    """Take a figure from the dose of each of its voxels."""
    parsed = parse_metric(metric)
    if parsed.kind == "volume":
        return float(np.count_nonzero(gy >= parsed.amount) * (100 / len(gy) if in_percent else voxel_cc))
    if parsed.kind in ("mean", "max", "min"):
        return float(getattr(np, parsed.kind)(gy))
    share = parsed.amount / (100 if parsed.unit == "%" else len(gy) * voxel_cc)
    colder = np.ceil((1 - share if parsed.kind == "hottest" else share) * len(gy) - 1e-6)
    return float(np.sort(gy)[max(int(colder), 1) - 1])


def _figure_differences(
    saved: Saved, anatomy: Anatomy, gy: np.ndarray, step_gy: float, evidence: DoseEvidence, plan: FinalPlan
) -> Iterator[str]:
    yield from goal_differences(saved, anatomy, gy, step_gy, plan)
    yield from _stated_differences(_structure_figures(saved, anatomy, evidence), gy, step_gy, anatomy.grid.voxel_cc)
    objective = _objective(anatomy, saved.case.settings["objectives"], gy)
    if not abs((plan.dose_objective or 0) - objective) <= _AGREEMENT * objective + 1e-3:
        yield f"The dose objective is saved as {plan.dose_objective}, but dose.dcm gives {objective:.6g}."


def goal_differences(saved: Saved, anatomy: Anatomy, gy: np.ndarray, step_gy: float, plan: FinalPlan) -> Iterator[str]:
    figures = []
    for keys, goal in zip(saved.case.settings["goals"], plan.goals, strict=True):
        ((key, limit),) = ((key, value) for key, value in keys.items() if key.startswith("at_") and value is not None)
        name = f"{keys['structure']} {keys['metric']}"
        at_least = key.startswith("at_least")
        figures.append(_Figure(name, keys["metric"], _region(anatomy, keys), goal.value, in_percent="percent" in key))
        wanted = keys["structure"], keys["metric"], limit, at_least
        if (goal.structure, goal.metric, goal.limit, goal.at_least) != wanted:
            yield f"The saved goal is not the case's, {name} with {key} = {limit:g}."
        if goal.met != (goal.value >= limit if at_least else goal.value <= limit):
            yield f"{name} is saved as {'met' if goal.met else 'missed'}, with {goal.value:.6g} for {key} = {limit:g}."
    yield from _stated_differences(figures, gy, step_gy, anatomy.grid.voxel_cc)


def _stated_differences(figures: Iterable[_Figure], gy: np.ndarray, step_gy: float, voxel_cc: float) -> Iterator[str]:
    """The file's doses are rounded to a step, so a figure must lie between those of a step less and a step more."""
    for figure in figures:
        low = metric_value(figure.metric, gy[figure.voxels] - step_gy, voxel_cc, figure.in_percent)
        high = metric_value(figure.metric, gy[figure.voxels] + step_gy, voxel_cc, figure.in_percent)
        slack = 1e-7 * (1 + high)  # a volume is a sum of many voxels
        if not low - slack <= figure.stated <= high + slack:
            yield f"{figure.name} is saved as {figure.stated:.6g}, but dose.dcm gives {(low + high) / 2:.6g}."


def _structure_figures(saved: Saved, anatomy: Anatomy, evidence: DoseEvidence) -> Iterator[_Figure]:
    for name, by_plan in saved.result.analysis["dose"]["structures"].items():
        for key, metric in (("mean_gy", "Dmean"), ("d95_gy", "D95%"), ("d2_gy", "D2%")):
            yield _Figure(f"{name} {metric}", metric, anatomy.structures[name], by_plan["delivered"][key])
    for name, structure in evidence.structures.items():
        yield _Figure(f"{name} Dmax", "Dmax", anatomy.structures[name], structure.max_gy)
    if evidence.hot_spot:
        yield _Figure("The highest dose", "Dmax", np.arange(anatomy.grid.size), evidence.hot_spot.dose_gy)


def _objective(anatomy: Anatomy, objectives: list[dict[str, Any]], gy: np.ndarray) -> float:
    total = 0.0
    for keys in objectives:
        if keys["structure"]:
            over_gy = gy[_region(anatomy, keys)] - (keys["dose_gy"] or 0)
            charged = {"mean": over_gy, "overdose": over_gy.clip(0) ** 2, "underdose": over_gy.clip(None, 0) ** 2}
            total += keys["weight"] * charged[keys["type"]].mean()
    return total
