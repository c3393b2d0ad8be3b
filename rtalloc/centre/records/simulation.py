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


class Yearly(Record):
    """For a year at the pace of the weeks in which the gantry has filled, under the set-up's own policy."""

    complications_avoided: Estimate  # expected, over the diagnoses' endpoints, with no weights
    gain: Estimate  # of all patients together
    patients_treated: Estimate  # with any protons
    days_waited: Estimate  # treatment days, of all patients together
    idle_per_day: Estimate  # the rooms' unused minutes, or slots, on a treatment day
    promises_broken: Estimate  # proton fractions


class Setup(Record):
    name: str
    has_other_patients: bool  # they come on the same days, and are drawn from another mix
    yearly: Yearly
    change: Yearly  # from the case as it is, run by run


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
    keeps_promises: bool = True  # the policy `weekly` does
    is_short_form: bool
    has_forecast: bool
    forecast_per_week: float | None  # as the case states it. None: a forecast is learnt
    weekly_reserve: int | float  # under `weekly`, `no_forecast` and `afresh`
    reserve_per_day: int | float  # as recommended
    reserves_as_good: list[int | float]
    best_threshold: float
    occupancy_thresholds: tuple[float, float]  # with the gantry empty, and full
    policies: list[Policy]
    further_policies: list[Policy]  # of a short form
    reserves: list[Reserve]
    proton_only_days_waited: float | None  # for each such patient, because others like them filled the gantry
    settling_weeks: int  # at the start of a run, which `setups` leave out
    setups: list[Setup]  # the case as it is comes first
    warnings: list[str] = []
