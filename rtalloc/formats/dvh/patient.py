"""A patient from the DVHs of two plans, which do not say which voxels coincide."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dvh.selection import PlanCurves
from rtalloc.formats.dvh.table import Bins, Table
from rtalloc.formats.expressions import Names, Tree, UnusableStructure, members
from rtalloc.formats.samples import Patient, Reading, Samples, SourceFile
from rtalloc.notices import warn

_VOLUMES_DIFFER = 0.03
_DOSE_STEPS = 4_000  # over each curve, where doses rise through the bins


class _Part(NamedTuple):
    bins: dict[str, Bins]  # by role
    total_cc: float
    covered: float


class DvhPatient(Patient):
    paired = False
    is_sampled = True

    def __init__(self, plans: Mapping[str, PlanCurves], reading: Reading) -> None:
        super().__init__(reading)
        self._plans = plans
        self._own_names = {role: self._names_of(plan) for role, plan in plans.items()}
        names: list[str] = []
        for role, plan in plans.items():
            known = {self._own_names[role].find(name) for name in names}
            names += [name for number, name in self._own_names[role].by_number.items() if number not in known]
            self._record(role, plan)
        source = " and ".join(dict.fromkeys(str(plan.path) for plan in plans.values()))
        self.structures = Names(source, dict(enumerate(names)), reading.aliases, self.note, geometry=False, unions=True)
        self._identify({plan.export.patient_id: plan.path.name for plan in plans.values()})
        if "proton" in plans:
            self.note("The proton DVH is taken as RBE-weighted: no RBE is applied.")
        self._given_cc = self._given_volumes()

    def _record(self, role: str, plan: PlanCurves) -> None:
        file_role = f"{role} DVH"
        if plan.name.endswith(f"#{plan.label}"):  # the file holds several plans
            file_role += f" of '{plan.label}'"
        self.files.append(SourceFile(plan.path, file_role, plan.sha256, label=plan.label))
        self.note(f"The {role} dose is known from its DVHs alone ({plan.export.layout}).")
        if plan.export.layout == "Monaco":
            warn("The reader of Monaco's DVHs is untried on a real export. Compare its doses with Monaco's.")

    def _given_volumes(self) -> dict[Hashable, float]:
        """The case's volumes_cc, by the structure's number."""
        given_cc = {}
        for name, volume_cc in self.reading.volumes_cc.items():
            if not 0 < volume_cc < np.inf:
                raise InputError(f"volumes_cc: {volume_cc:g} for '{name}' is no volume. Give it in cc.")
            number = self.identity(name)
            given_cc[number] = volume_cc
            if not isinstance(number, int):
                warn(f"volumes_cc names '{name}', which is no structure of the DVHs.")
        return given_cc

    def _names_of(self, plan: PlanCurves) -> Names:
        names = dict(enumerate(dict.fromkeys(table.name for table in plan.tables)))
        return Names(str(plan.path), names, {}, self.note, geometry=False)

    def _tables(self, name: str) -> dict[str, Table]:
        tables = {}
        for role, plan in self._plans.items():
            names = self._own_names[role]
            tree = names.find(name)
            if tree is None:
                continue
            own = names.by_number[members(tree)[0]]
            found = [table for table in plan.tables if table.name == own and not table.is_empty]
            if len(found) > 1:
                raise InputError(f"{plan.path} has {len(found)} curves called '{name}'. Export each plan on its own.")
            if found:
                tables[role] = found[0]
        if not tables:
            raise UnusableStructure(self.structures.source, f"'{name}' is empty", "Contour it and export again.")
        lacking = [role for role in self._plans if role not in tables]
        # Not merely missing, or an optional limit would be skipped for an organ that is there.
        if self.reading.need_both and lacking:
            raise InputError(
                f"{self._plans[lacking[0]].path} has no curve for '{name}', and the {next(iter(tables))} DVH has one. "
                "Export the same structures from every plan."
            )
        return tables

    def _has_volume(self, number: int) -> bool:
        name = self.structures.by_number[number]
        return any(table.name == name and not table.is_empty for plan in self._plans.values() for table in plan.tables)

    def _resolve(self, expression: str) -> Tree:
        tree = super()._resolve(expression)
        for number in members(tree):
            self._tables(self.structures.by_number[number])
        return tree

    def _sizes_cc(self, number: int) -> list[float]:
        """The volume that is used, then each other one that is far from it. The case decides where the files differ."""
        tables = self._tables(self.structures.by_number[number])
        sizes_cc = [table.total_cc for table in tables.values() if table.total_cc > 0]
        if number in self._given_cc:
            place = 0 if _far_from_first(sizes_cc) else len(sizes_cc)
            sizes_cc.insert(place, self._given_cc[number])
        return [sizes_cc[0], *_far_from_first(sizes_cc)] if sizes_cc else [np.nan]

    def require_cc(self, expression: str, purpose: str) -> None:
        for number in members(self._resolve(expression)):
            name = self.structures.by_number[number]
            total_cc, *far_cc = self._sizes_cc(number)
            fix = f'Add volumes_cc = {{ "{name}" = VOLUME }} under this patient in the case.'
            if np.isnan(total_cc):
                raise InputError(
                    f"{self.structures.source} gives '{name}' in % of its volume, and {purpose} needs it in cc. {fix}"
                )
            if far_cc and number not in self._given_cc:
                self.reading.refuse(
                    f"{self.structures.source} give '{name}' as {total_cc:.1f} and as {far_cc[0]:.1f} cc, and "
                    f"{purpose} needs one volume. {fix}"
                )

    def require_hot_spot(self, expression: str, share: float, purpose: str) -> None:
        for number in members(self._resolve(expression)):
            for role, table in self._tables(self.structures.by_number[number]).items():
                if table.open_share > share:
                    raise InputError(
                        f"{self._plans[role].path}, '{table.name}': the curve stops with {table.open_share:.2%} of the "
                        f"volume left, so {purpose} is unknown. Export the whole curve, down to a volume of 0."
                    )

    def _part(self, number: int) -> _Part:
        name = self.structures.by_number[number]
        tables = self._tables(name)
        total_cc, *far_cc = self._sizes_cc(number)
        if far_cc:
            warn(
                f"'{name}' has {total_cc:.1f} cc, which is used, and also {far_cc[0]:.1f} cc. "
                "Make sure that the DVHs and volumes_cc are of the same contours."
            )
        covered = min(table.covered for table in tables.values())
        self._require_covered(name, covered, total_cc, "Its doses are as the planning system counted them.")
        bins = {role: table.bins(self._plans[role].path, self.reading.refuse) for role, table in tables.items()}
        return _Part(bins, total_cc, covered)

    def _union(self, expression: str, numbers: list[int]) -> _Part:
        for number in numbers:
            self.require_cc(self.structures.by_number[number], f"adding up '{expression}'")
        warn(f"The DVHs of '{expression}' are added up, which is right only if those structures do not overlap.")
        parts = [self._part(number) for number in numbers]
        sizes_cc = np.array([part.total_cc for part in parts])
        roles = [role for role in self._plans if all(role in part.bins for part in parts)]
        bins = {role: Bins.pooled([part.bins[role] for part in parts], sizes_cc / sizes_cc.sum()) for role in roles}
        return _Part(bins, float(sizes_cc.sum()), min(part.covered for part in parts))

    def sample(self, expression: str) -> Samples:
        numbers = members(self._resolve(expression))
        bins, total_cc, covered = self._union(expression, numbers) if numbers[1:] else self._part(numbers[0])
        share, doses_gy = _slices(list(bins.values()), is_union=len(numbers) > 1)
        by_role = dict(zip(bins, doses_gy, strict=True))
        absent = np.full((3, len(share)), np.nan)
        mean_gy, *edges_gy = np.stack([by_role.get(role, absent) for role in self.reading.dose_files], axis=1)
        volume_cc = share * np.nan_to_num(total_cc, nan=1)
        return Samples(volume_cc, mean_gy[0], mean_gy[1], total_cc, covered, tuple(mean_gy[2:]), np.array(edges_gy))


def _far_from_first(sizes_cc: list[float]) -> list[float]:
    return [size_cc for size_cc in sizes_cc if abs(size_cc - sizes_cc[0]) > _VOLUMES_DIFFER * sizes_cc[0] + 0.1]


def _slices(curves: list[Bins], is_union: bool) -> tuple[np.ndarray, np.ndarray]:
    """Cut the volume, coldest first, so that a slice lies in one bin of every curve.

    Returns the shares, and [curve, (dose, its bin's low edge, its high edge), slice]. The doses rise through
    each bin, as a planning system interpolates them. Those of a union do not, since its bins overlap.
    """
    tops = [np.append(np.cumsum(bins.share)[:-1], 1).clip(0, 1) for bins in curves]
    cuts = np.concatenate([[0], *tops])
    for bins, top in zip(curves, tops, strict=True) if not is_union else ():
        knots = np.column_stack([bins.low_gy, bins.high_gy]).ravel(), np.column_stack([top - bins.share, top]).ravel()
        cuts = np.append(cuts, np.interp(np.linspace(bins.low_gy[0], bins.high_gy[-1], _DOSE_STEPS), *knots))
    cuts = np.unique(cuts.round(12).clip(0, 1))
    middles, doses_gy = (cuts[1:] + cuts[:-1]) / 2, []
    for bins, top in zip(curves, tops, strict=True):
        own = np.searchsorted(top, middles)
        mean_gy, low_gy, high_gy = bins.mean_gy[own], bins.low_gy[own], bins.high_gy[own]
        rise = 0 if is_union else (1 - 2 * (top[own] - middles) / bins.share[own]).clip(-1, 1)
        doses_gy.append([mean_gy + rise * np.minimum(mean_gy - low_gy, high_gy - mean_gy), low_gy, high_gy])
    return np.diff(cuts), np.array(doses_gy)
