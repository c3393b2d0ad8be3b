"""The BED oracle against multi-start SLSQP, how its time and memory grow, and what signable schedules cost.

Both sides start from the same voxels and search the same fraction counts. SLSQP gets what a careful user would give
it: precomputed terms, one row for a mean limit, and exact gradients. Times are CPU seconds.
"""

import argparse
import gc
import os
import shutil
import tempfile
import tracemalloc
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
from measuring import timed
from scipy.optimize import minimize

import rtalloc
from rtalloc.bed import candidate
from rtalloc.bed.kind import KIND
from rtalloc.bed.maths.model import BedModel, Limit, Measure, Sparing, course_sums
from rtalloc.bed.maths.schedule import Schedule, best_schedule
from rtalloc.bed.sample.liver import write_dicom
from rtalloc.core.load import Options, load
from rtalloc.formats.patient import read_patient

MIN_TOTAL, MAX_TOTAL, DOSE_GY = 5, 15, (1.5, 8.0)
TARGET = np.array([1, 0.1, 1, 0.1])
SLSQP_SLACK = 1e-7  # SLSQP may be this far over a limit, and so seem a little better than the optimum
STARTS = [(2.0, 2.0), (2.0, 7.0), (7.0, 2.0), (4.5, 4.5), (7.0, 7.0)]
# name: organs, each with its share of the voxels, its tolerance, and the share of it that may exceed (None: the mean)
PATIENTS = {
    "mean, D0.5cc, Dmax": [(0.6, 35.0, None), (0.3, 85.0, 0.0008), (0.1, 110.0, 0.0)],
    "mean, D30%": [(0.2, 35.0, None), (0.8, 32.0, 0.3)],
}


@dataclass
class Organ:
    voxels: Sparing
    tolerance_gy: float
    hot_cc: float | None


def make_organs(name: str, voxels: int, seed: int) -> list[Organ]:
    """Doses that fall off from the target, faster for protons, with scatter so that the two orders differ."""
    rng = np.random.default_rng(seed)
    organs = []
    for share, tolerance_gy, hot_share in PATIENTS[name]:
        count = int(share * voxels)
        distance = rng.uniform(0.1, 1, count)
        photon = np.exp(-2.2 * distance) * rng.uniform(0.6, 1.15, count)
        proton = np.exp(-4.0 * distance) * rng.uniform(0.3, 1.3, count)
        sparing = Sparing(np.full(count, 2000 / voxels), photon, proton)
        organs.append(Organ(sparing, tolerance_gy, hot_share and hot_share * sparing.volume_cc.sum()))
    return organs


def reduce(organs: list[Organ]) -> BedModel:
    measures = [organ.voxels.mean() if organ.hot_cc is None else organ.voxels.hottest(organ.hot_cc) for organ in organs]
    limits = tuple(Limit("", organ.tolerance_gy, each.at(3)) for organ, each in zip(organs, measures, strict=True))
    return BedModel((Measure(TARGET[None, :], np.ones(1)),), limits, MIN_TOTAL, MAX_TOTAL, DOSE_GY, DOSE_GY)


def oracle_curve(organs: list[Organ]) -> np.ndarray:
    model, searched = reduce(organs), list[Schedule | None]()
    return np.array([best_schedule(model, protons, searched).bed_gy for protons in range(MAX_TOTAL + 1)])


def slsqp_terms(organ: Organ) -> np.ndarray:
    photon, proton = organ.voxels.photon, organ.voxels.proton
    terms = np.array([photon, photon**2 / 3, proton, proton**2 / 3]).T
    return terms.mean(axis=0, keepdims=True) if organ.hot_cc is None else terms


def slsqp_curve(organs: list[Organ]) -> np.ndarray:
    tolerances = np.array([organ.tolerance_gy for organ in organs])
    tables = [(slsqp_terms(organ), int((organ.hot_cc or 0) / organ.voxels.volume_cc[0] + 1e-6)) for organ in organs]

    def limiting_rows(sums: np.ndarray) -> np.ndarray:
        rows = []
        for terms, hot in tables:
            bed = terms @ sums
            rows.append(terms[np.argpartition(bed, -hot - 1)[-hot - 1] if hot else bed.argmax()])
        return np.array(rows)

    def best_for(photons: int, protons: int) -> float:
        latest: dict[bytes, np.ndarray] = {}

        def sums(doses: np.ndarray) -> np.ndarray:
            return course_sums(photons, doses[0], protons, doses[1])

        def slopes(doses: np.ndarray) -> np.ndarray:
            return np.array([[photons, 0], [2 * photons * doses[0], 0], [0, protons], [0, 2 * protons * doses[1]]])

        def rows(doses: np.ndarray) -> np.ndarray:
            if doses.tobytes() not in latest:
                latest[doses.tobytes()] = limiting_rows(sums(doses))
            return latest[doses.tobytes()]

        room = {"type": "ineq", "fun": lambda d: tolerances - rows(d) @ sums(d), "jac": lambda d: -rows(d) @ slopes(d)}
        best = -np.inf
        for start in STARTS:
            found = minimize(
                lambda d: -TARGET @ sums(d),
                start,
                jac=lambda d: -TARGET @ slopes(d),
                method="SLSQP",
                bounds=[DOSE_GY] * 2,
                constraints=room,
            )
            if (room["fun"](found.x) >= -SLSQP_SLACK * tolerances).all():
                best = max(best, -found.fun)
        return best

    counts = range(MAX_TOTAL + 1)
    exact = [max(best_for(total - p, p) for total in range(max(MIN_TOTAL, p), MAX_TOTAL + 1)) for p in counts]
    return np.maximum.accumulate(exact)


def against_slsqp(voxels: int, seed: int) -> bool:
    print(f"| Limits, {voxels:,} voxels | SLSQP (s) | Oracle (s) | Ratio | Relative gain in BED |")
    print("|---|--:|--:|--:|--:|")
    met = True
    for name in PATIENTS:
        organs = make_organs(name, voxels, seed)
        ours, seconds = timed(oracle_curve, organs)
        theirs, peer_seconds = timed(slsqp_curve, organs)
        gain = ours / theirs - 1
        met &= gain.min() > -10 * SLSQP_SLACK and peer_seconds >= 30 * seconds
        print(
            f"| {name} | {peer_seconds:.1f} | {seconds:.3f} | {peer_seconds / seconds:.0f}× "
            f"| {gain.min():+.0e} to {gain.max():+.0e} |"
        )
    return met


def growth_in_voxels(seed: int) -> None:
    print("\n| Voxels | " + " | ".join(f"{name} (s)" for name in PATIENTS) + " |\n|--:|--:|--:|")
    for voxels in (50_000, 200_000, 800_000):
        seconds = [timed(oracle_curve, make_organs(name, voxels, seed))[1] for name in PATIENTS]
        print(f"| {voxels:,} | " + " | ".join(f"{value:.3f}" for value in seconds) + " |")


def growth_in_patients() -> None:
    print("\n| DICOM patients | Read and reduce (s) | Peak memory (MB) | Held afterwards (MB) |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(scratch) / "case.toml"
        KIND.sample(case.parent)
        for count in (1, 4, 16):
            for number in range(count):
                write_dicom(case.parent / f"cohort{count}" / f"L{number}", number)
            read = partial(load, case, Options([f"cohort=cohort{count}"], keeps=False))
            load(case, Options(["cohort=cohort1"], keeps=False))
            gc.collect()
            seconds = timed(read)[1]
            gc.collect()
            tracemalloc.start()
            loaded = read()
            held, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            print(f"| {count} | {seconds:.2f} | {peak / 1e6:.1f} | {held / 1e6:.2f} |")
            del loaded


def shifted_doses(folder: Path, count: int) -> list[str]:
    """Write the proton dose again, moved by a voxel along one or two axes."""
    source = next(file.path for file in read_patient(folder).files if file.role == "proton dose")
    shifts = [(0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 1), (0, -1, -1), (1, 0, 1)]
    for number, shift in enumerate([*shifts, (-1, 0, -1)][:count]):
        dose = pydicom.dcmread(source)
        dose.PixelData = np.roll(dose.pixel_array, shift, axis=(0, 1, 2)).tobytes()
        dose.SOPInstanceUID = dose.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid()
        dose.save_as(folder / f"shift{number}.dcm")
    return [f"shift{number}.dcm" for number in range(count)]


def signable_schedules(cases: Path | None) -> bool:
    """Whole runs with no store and no cache: reading, solving, and every what-if with the regrets, but no reports."""

    def seconds(case: Path, **keys: object) -> float:
        candidate._searched.cache_clear()
        return timed(partial(rtalloc.run, case, store=None, **keys))[1]

    with tempfile.TemporaryDirectory() as scratch:
        mean, signable, cohort = Path(scratch, "mean.toml"), Path(scratch, "case.toml"), Path(scratch, "patients")
        if cases:
            shutil.copyfile(cases / "liver.toml", mean)
            shutil.copyfile(cases / "liver_signable.toml", signable)
            for file in (cases.parent / "data/liver_cohort").glob("*/*.dcm"):
                (cohort / file.parent.name).mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, cohort / file.parent.name / file.name)
        else:
            KIND.demo(Path(scratch), lambda activity: None)
            signable.write_text(text := signable.read_text("utf-8").partition("\n[sensitivity]")[0], "utf-8")
            mean.write_text(text.replace('"D95%"', '"Dmean"').replace("\ndose_step_gy", "\n#"), "utf-8")
        seconds(signable, cohort="patients", slots=1)  # compile first
        run = partial(seconds, signable, cohort="patients")
        biology = [
            {"name": f"α/β {n}", "organ_alpha_beta_gy": 2 + n / 5, "target_alpha_beta_gy": 7.5 + n / 2}
            for n in range(10)
        ]
        pairs = {"Coverage on a grid, against the mean": (run(), seconds(mean, cohort="patients"), 2)}
        pairs["Ten α/β scenarios, against one"] = run(scenarios=biology), run(scenarios=biology[:1]), 5
        by_count = []
        for count in (1, 10):
            files = {each.name: shifted_doses(each, count) for each in sorted(cohort.iterdir())}
            by_count.append(run(patients={name: {"proton_scenarios": own} for name, own in files.items()}))
            for file in cohort.glob("*/shift*.dcm"):
                file.unlink()
        pairs["Ten dose scenarios, against one"] = by_count[1], by_count[0], 5
    print("\n| Whole run | Time (s) | Its peer (s) | Ratio | At most |\n|---|--:|--:|--:|--:|")
    for name, (ours, peer, most) in pairs.items():
        print(f"| {name} | {ours:.1f} | {peer:.1f} | {ours / peer:.2f} | {most} |")
    return all(ours <= most * peer for ours, peer, most in pairs.values())


if __name__ == "__main__":
    data = os.environ.get("RTALLOC_TEST_DATA")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["slsqp", "growth", "signable"])
    parser.add_argument(
        "--cases",
        type=Path,
        default=data and Path(data).parent / "cases",
        help="the reference liver.toml and liver_signable.toml; without them, the demo's patients are generated",
    )
    options, missed = parser.parse_args(), []
    oracle_curve(make_organs("mean, D30%", 100, 0))  # compile first
    if options.only in (None, "slsqp") and not against_slsqp(options.voxels, options.seed):
        missed.append("The oracle must be 30 times as fast as SLSQP, and never worse.")
    if options.only in (None, "growth"):
        growth_in_voxels(options.seed)
        growth_in_patients()
    if options.only in (None, "signable") and not signable_schedules(options.cases):
        missed.append("A whole run is over its ratio.")
    raise SystemExit(" ".join(missed) or 0)
