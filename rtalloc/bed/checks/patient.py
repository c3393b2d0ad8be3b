"""One BED patient, voxel by voxel, with none of the search's reductions."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtalloc.bed.records import NOMINAL, PROTON_SCENARIO
from rtalloc.dose import Dvh, parse_metric
from rtalloc.formats.patient import Samples, read_patient
from rtalloc.formats.samples import MODALITIES

Course = list[tuple[str, int, float, float]]  # modality, fractions, their mean dose and mean squared dose


class Held(NamedTuple):
    """A limit in one scenario."""

    place: int
    label: str
    scenario: str
    bed_gy: float
    allowed_gy: float


def mean(voxels: Samples, values: np.ndarray) -> float:
    return float(np.average(values, weights=voxels.volume_cc))


class Patient:
    def __init__(self, settings: dict[str, Any], name: str, folder: Path) -> None:
        own = defaultdict(dict, settings["patients"].get(name, {}))
        self.settings, self.rules = settings, dict[str, Any](metric="Dmean", dose_step_gy=None, max_bed_gy=np.inf)
        for keys in (settings["fractions"], settings["target"], own["fractions"], own["target"]):
            ranges = {f"{modality}_dose_gy": keys.get("dose_gy") for modality in MODALITIES}
            self.rules |= {key: value for key, value in (*ranges.items(), *keys.items()) if value is not None}
        self.files = read_patient(
            folder,
            photon_dose=own["photon_dose"] or None,
            proton_dose=own["proton_dose"] or None,
            structure_set=own["structure_set"] or None,
            volumes_cc=own["volumes_cc"] or None,
            proton_scenarios=own["proton_scenarios"] or (),
            aliases=settings["aliases"] | own["aliases"],
            proton_rbe=own["proton_rbe"] or settings["proton_rbe"],
            min_covered=settings["min_covered"],
            encoding=settings["encoding"],
        )
        replaced = [self._subject(limit) for limit in own["limits"]]
        limits = [limit for limit in settings["limits"] if self._subject(limit) not in replaced] + list(own["limits"])
        self.limits = [
            (limit, self.sample(limit["structure"]))
            for limit in limits
            if not limit["optional"] or self.files.has(limit["structure"])
        ]
        self.target = self.sample(self.rules["structure"])
        self.scattered = self.files.sample(self.rules["structure"]) if self.rules["metric"] == "Dmean" else self.target
        self.plan_gy = {modality: mean(self.target, getattr(self.target, f"{modality}_gy")) for modality in MODALITIES}
        nominal = {key: settings[key] for key in ("organ_alpha_beta_gy", "organ_rbe_ratio")}
        nominal |= {"dose": 0, "target_alpha_beta_gy": self.rules["alpha_beta_gy"]}
        self.scenarios = {NOMINAL: nominal}
        for stated in settings["scenarios"]:
            self.scenarios[stated["name"]] = nominal | {key: value for key, value in stated.items() if value}
        for number in range(1, len(self.files.scenarios) + 1):
            self.scenarios[f"{PROTON_SCENARIO} {number}"] = nominal | {"dose": number}

    def sample(self, structure: str) -> Samples:
        return self.files.sample(structure, centred=self.rules["metric"] == "Dmean")

    def _subject(self, limit: dict[str, Any]) -> tuple:
        metric = parse_metric(limit["metric"])
        return self.files.identity(limit["structure"]), metric.kind, metric.amount, metric.unit

    def _beds(self, voxels: Samples, course: Course, dose: int, alpha_beta_gy: float, ratio: float) -> list[np.ndarray]:
        """What each voxel gets from photons, and from protons."""
        doses_gy = {"photon": voxels.photon_gy, "proton": ratio * (voxels.proton_gy, *voxels.scenario_gy)[dose]}
        beds = {modality: np.zeros(len(voxels.volume_cc)) for modality in MODALITIES}
        for modality, fractions, dose_gy, square in course:
            sparing = doses_gy[modality] / self.plan_gy[modality]
            beds[modality] += fractions * (sparing * dose_gy + sparing**2 * square / alpha_beta_gy)
        return list(beds.values())

    def target_bed_gy(self, course: Course, text: str | None = None) -> dict[str, float]:
        """A metric in each scenario, by default the one that is maximised. From DVHs, the least that it can be."""
        metric, found = parse_metric(text or self.rules["metric"]), {}
        voxels = self.target if metric.kind == "mean" else self.scattered.at_least()
        total_cc, starts_cc = voxels.volume_cc.sum(), voxels.volume_cc.cumsum() - voxels.volume_cc
        for name, scenario in self.scenarios.items():
            photon, proton = self._beds(voxels, course, scenario["dose"], scenario["target_alpha_beta_gy"], 1)
            if voxels.paired or metric.kind in ("mean", "min"):
                found[name] = metric.evaluate(photon + proton, voxels.volume_cc)
            else:  # the photons' coldest slices and the protons' may lie apart
                left_cc = max(total_cc - metric.volume_cc(total_cc), 2e-9 * total_cc) - starts_cc
                sums = photon + Dvh(proton, voxels.volume_cc).coldest_gy(left_cc)
                found[name] = float(sums[left_cc > 1e-9 * total_cc].max())
        return found

    def held(self, course: Course) -> list[Held]:
        """Every limit in every scenario. From DVHs, with the most that its BED can be."""
        found = []
        for place, (limit, voxels) in enumerate(self.limits):
            metric, total_cc = parse_metric(limit["metric"]), voxels.volume_cc.sum()
            hot_cc = total_cc - metric.volume_cc(total_cc) if metric.kind == "coldest" else metric.volume_cc(total_cc)
            mean_gy = mean(voxels, voxels.photon_gy)
            shape = mean(voxels, voxels.photon_gy**2) / mean_gy**2 if metric.kind == "mean" and mean_gy else 1
            points = voxels if metric.kind == "mean" else voxels.at_most()
            for name, scenario in self.scenarios.items():
                alpha_beta_gy, dose_gy = scenario["organ_alpha_beta_gy"] or limit["alpha_beta_gy"], limit["dose_gy"]
                allowed_gy = limit["bed_gy"] or dose_gy * (1 + shape * dose_gy / limit["in_fractions"] / alpha_beta_gy)
                photon, proton = self._beds(
                    points, course, scenario["dose"], alpha_beta_gy, scenario["organ_rbe_ratio"]
                )
                if metric.kind in ("mean", "max"):
                    bed_gy = metric.evaluate(photon + proton, voxels.volume_cc)
                else:
                    bed_gy = _beyond(points, photon, proton, hot_cc) if hot_cc < total_cc * (1 - 1e-9) else 0.0
                found.append(Held(place, f"{limit['structure']} {limit['metric']}", name, bed_gy, allowed_gy))
        return found


def _beyond(voxels: Samples, photon: np.ndarray, proton: np.ndarray, hot_cc: float) -> float:
    """The BED that at most this volume exceeds."""
    if voxels.paired:
        return float(Dvh(photon + proton, voxels.volume_cc).hottest_gy(hot_cc))
    total_cc = voxels.volume_cc.sum()
    left_cc = hot_cc - (total_cc - voxels.volume_cc.cumsum())  # for the protons, beside the hotter photon slices
    sums = photon + Dvh(proton, voxels.volume_cc).hottest_gy(left_cc.clip(0))
    return float(sums[left_cc >= -1e-9 * total_cc].min())
