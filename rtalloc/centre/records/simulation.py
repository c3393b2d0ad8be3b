"""What a simulation finds. Gains are in the objective, against photons only, for each patient."""

from typing import Literal

from rtalloc.core.records.record import Record


class Estimate(Record):
    """The mean over the runs, with its 95% confidence interval."""

    mean: float
    low: float
    high: float


class Performance(Record):
    gain: Estimate
    promises_broken: Estimate  # proton fractions a patient that were promised and not given
    patients_let_down: float  # the share of patients who got fewer than they were promised


class Policy(Performance):
    policy: str
    behind_weekly: Estimate


class Reserve(Performance):
    reserve_per_day: int | float
    behind_best: Estimate
    withdrawn: float  # proton fractions a patient that one Monday planned and a later one took away


class Simulation(Record):
    format: Literal[1] = 1
    runs: int
    weeks: int
    seed: int
    unit: str  # of a gain or a threshold, once multiplied by `scale`
    scale: float
    resource: str  # of `slots_per_day` and of the reserves
    slots_per_day: int | float
    arrivals_per_week: float
    notice_weeks: int
    firm_days: int
    keeps_promises: bool  # whether the policy `weekly` does
    reserve_per_day: int | float
    reserves_as_good: list[int | float]
    best_threshold: float
    occupancy_thresholds: tuple[float, float]  # with the gantry empty, and full
    policies: list[Policy]
    further_policies: list[Policy]  # of a short form, whose `policies` are always the same five
    reserves: list[Reserve]
    proton_only_days_waited: float | None  # for each such patient, because others like them filled the gantry
    warnings: list[str] = []
