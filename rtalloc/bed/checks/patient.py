"""One BED patient, voxel by voxel, with none of the search's reductions."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtalloc.bed.records import NOMINAL, PROTON_SCENARIO
from rtalloc.dose import Dvh, Metric, parse_metric
from rtalloc.formats.patient import Samples, read_patient
from rtalloc.formats.samples import MODALITIES

Course = list[tuple[str, int, float, float]]  # modality, fractions, their mean dose and mean squared dose


class LimitValue(NamedTuple):
    """A limit in one scenario."""

    place: int
    label: str
    scenario: str
    bed_gy: float
    allowed_gy: float

    def exceeds(self, slack: float) -> bool:
        return self.bed_gy > self.allowed_gy * (1 + slack)


def mean(voxels: Samples, values: np.ndarray) -> float:
    return float(np.average(values, weights=voxels.volume_cc))


class Patient:
    """`settings` are those of the whole case, with every default filled in."""

    def __init__(self, settings: dict[str, Any], name: str, folder: Path) -> None:
        own = defaultdict(dict, settings["patients"].get(name, {}))
        self.settings = settings
        self.rules = _rules(settings, own)
        self.files = read_patient(
            folder,
            photon_dose=own["photon_dose"] or None,
            proton_dose=own["proton_dose"] or None,
            structure_set=own["structure_set"] or None,
            same_patient=bool(own["same_patient"]),
            volumes_cc=own["volumes_cc"] or None,
            proton_scenarios=own["proton_scenarios"] or (),
            aliases=settings["aliases"] | own["aliases"],
            proton_rbe=own["proton_rbe"] or settings["proton_rbe"],
            min_covered=settings["min_covered"],
            encoding=settings["encoding"],
        )
        self.limits = [(limit, self.files.sample(limit["structure"])) for limit in self._limits(list(own["limits"]))]
        self.target = self.files.sample(self.rules["structure"])
        self.plan_gy = {
            "photon": mean(self.target, self.target.photon_gy),
            "proton": mean(self.target, self.target.proton_gy),
        }
        self.scenarios = self._scenarios()

    def _limits(self, own_limits: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Those that apply. A patient's own limit replaces the cohort's on the same structure and metric."""
        replaced = [self._subject(limit) for limit in own_limits]
        kept = [limit for limit in self.settings["limits"] if self._subject(limit) not in replaced]
        return [limit for limit in kept + own_limits if not limit["optional"] or self.files.has(limit["structure"])]

    def _subject(self, limit: dict[str, Any]) -> tuple:
        metric = parse_metric(limit["metric"])
        return self.files.identity(limit["structure"]), metric.kind, metric.amount, metric.unit

    def _scenarios(self) -> dict[str, dict[str, Any]]:
        nominal = {
            "dose": 0,
            "target_alpha_beta_gy": self.rules["alpha_beta_gy"],
            "organ_alpha_beta_gy": self.settings["organ_alpha_beta_gy"],
            "organ_rbe_ratio": self.settings["organ_rbe_ratio"],
        }
        scenarios = {NOMINAL: nominal}
        for stated in self.settings["scenarios"]:
            scenarios[stated["name"]] = nominal | {key: value for key, value in stated.items() if value}
        for number in range(1, len(self.files.scenarios) + 1):
            scenarios[f"{PROTON_SCENARIO} {number}"] = nominal | {"dose": number}
        return scenarios

    def _beds_gy(
        self, voxels: Samples, course: Course, proton_dose: int, alpha_beta_gy: float, rbe_ratio: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The BED [voxel] from photons, and from protons. `proton_dose` is 0 for the nominal one."""
        proton_gy = (voxels.proton_gy, *voxels.scenario_gy)[proton_dose]
        doses_gy = {"photon": voxels.photon_gy, "proton": rbe_ratio * proton_gy}
        beds_gy = {modality: np.zeros(len(voxels.volume_cc)) for modality in MODALITIES}
        for modality, fractions, dose_gy, square_gy2 in course:
            sparing = doses_gy[modality] / self.plan_gy[modality]
            beds_gy[modality] += fractions * (sparing * dose_gy + sparing**2 * square_gy2 / alpha_beta_gy)
        return beds_gy["photon"], beds_gy["proton"]

    def target_bed_gy(self, course: Course, metric_text: str | None = None) -> dict[str, float]:
        """A metric in each scenario, by default the one that is maximised. From DVHs, the least that it can be."""
        metric = parse_metric(metric_text or self.rules["metric"])
        voxels = self.target if metric.kind == "mean" else self.target.at_least()
        by_scenario_gy = {}
        for name, scenario in self.scenarios.items():
            photon_gy, proton_gy = self._beds_gy(voxels, course, scenario["dose"], scenario["target_alpha_beta_gy"], 1)
            by_scenario_gy[name] = _least_gy(metric, voxels, photon_gy, proton_gy)
        return by_scenario_gy

    def limit_values(self, course: Course) -> list[LimitValue]:
        """Every limit in every scenario. From DVHs, with the most that its BED can be."""
        values = []
        for place, (limit, samples) in enumerate(self.limits):
            label = f"{limit['structure']} {limit['metric']}"
            metric = parse_metric(limit["metric"])
            voxels = samples if metric.kind == "mean" else samples.at_most()
            shape_factor = _shape_factor(samples) if metric.kind == "mean" else 1
            for name, scenario in self.scenarios.items():
                alpha_beta_gy = scenario["organ_alpha_beta_gy"] or limit["alpha_beta_gy"]
                beds_gy = self._beds_gy(voxels, course, scenario["dose"], alpha_beta_gy, scenario["organ_rbe_ratio"])
                allowed_gy = _allowed_gy(limit, alpha_beta_gy, shape_factor)
                values.append(LimitValue(place, label, name, _most_gy(metric, voxels, *beds_gy), allowed_gy))
        return values


def _rules(settings: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The keys of `fractions` and `target`. The patient's own win, and a modality's range wins over `dose_gy`."""
    rules: dict[str, Any] = {"metric": "Dmean", "dose_step_gy": None, "max_bed_gy": np.inf}
    for keys in (settings["fractions"], settings["target"], own["fractions"], own["target"]):
        if keys.get("dose_gy") is not None:
            rules["photon_dose_gy"] = rules["proton_dose_gy"] = keys["dose_gy"]
        rules |= {key: value for key, value in keys.items() if value is not None}
    return rules


def _shape_factor(voxels: Samples) -> float:
    """The photon plan's mean squared dose over its squared mean dose."""
    mean_gy = mean(voxels, voxels.photon_gy)
    return mean(voxels, voxels.photon_gy**2) / mean_gy**2 if mean_gy else 1


def _allowed_gy(limit: dict[str, Any], alpha_beta_gy: float, shape_factor: float) -> float:
    if limit["bed_gy"]:
        return limit["bed_gy"]
    return limit["dose_gy"] * (1 + shape_factor * limit["dose_gy"] / limit["in_fractions"] / alpha_beta_gy)


def _least_gy(metric: Metric, voxels: Samples, photon_gy: np.ndarray, proton_gy: np.ndarray) -> float:
    """The target's metric of the sum of two BEDs [voxel]. From DVHs, the least that it can be."""
    if voxels.paired or metric.kind in ("mean", "min"):
        return metric.evaluate(photon_gy + proton_gy, voxels.volume_cc)
    total_cc = voxels.volume_cc.sum()
    cold_cc = max(total_cc - metric.volume_cc(total_cc), 2e-9 * total_cc)
    colder_photon_cc = voxels.volume_cc.cumsum() - voxels.volume_cc
    left_cc = cold_cc - colder_photon_cc  # for the protons, whose coldest slices may lie elsewhere
    sums_gy = photon_gy + Dvh(proton_gy, voxels.volume_cc).coldest_gy(left_cc)
    return float(sums_gy[left_cc > 1e-9 * total_cc].max())


def _most_gy(metric: Metric, voxels: Samples, photon_gy: np.ndarray, proton_gy: np.ndarray) -> float:
    """A limit's metric of the sum of two BEDs [voxel]. From DVHs, the most that it can be."""
    if metric.kind in ("mean", "max"):
        return metric.evaluate(photon_gy + proton_gy, voxels.volume_cc)
    total_cc = voxels.volume_cc.sum()
    hot_cc = metric.volume_cc(total_cc)  # which may exceed
    if metric.kind == "coldest":
        hot_cc = total_cc - hot_cc
    if hot_cc >= total_cc * (1 - 1e-9):
        return 0.0
    if voxels.paired:
        return float(Dvh(photon_gy + proton_gy, voxels.volume_cc).hottest_gy(hot_cc))
    hotter_photon_cc = total_cc - voxels.volume_cc.cumsum()
    left_cc = hot_cc - hotter_photon_cc  # for the protons, whose hottest slices may lie elsewhere
    sums_gy = photon_gy + Dvh(proton_gy, voxels.volume_cc).hottest_gy(left_cc.clip(0))
    return float(sums_gy[left_cc >= -1e-9 * total_cc].min())
