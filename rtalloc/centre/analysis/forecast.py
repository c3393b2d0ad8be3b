"""What the forecast did to a timetable, as data."""

from dataclasses import replace
from itertools import compress

import numpy as np

from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.records.result import Forecast, Outbid, TypicalPatient


def forecast_record(solved: Booked) -> Forecast | None:
    problem = solved.problem
    arrivals = problem.arrivals
    if arrivals is None:
        return None
    typical = arrivals.typical
    resources = list(problem.caseload.centre.settings.resources)
    columns = typical.fractions.tolist(), typical.uses.tolist(), typical.gain.tolist(), typical.is_protons_only.tolist()
    return Forecast(
        arrivals_per_week=arrivals.per_week,
        learnt_from_weeks=arrivals.learnt_from_weeks,
        typical=[
            TypicalPatient(
                fractions=fractions, uses=dict(zip(resources, uses, strict=True)), gain=gain, is_protons_only=is_only
            )
            for fractions, uses, gain, is_only in zip(*columns, strict=True)
        ],
        firm_dates=[list(compress(problem.caseload.days, marks)) for marks in solved.firm.protons.tolist()],
        tolerance=max(0.0, solved.firm.objective - solved.firm.bound),
    )


def outbid(solved: Booked, i: int) -> Outbid | None:
    """For a whole course with no protons, where no promised fraction is in its way."""
    problem = solved.problem
    calendar = replace(problem.calendar, worth=problem.worth) if problem.worth else None
    if calendar is None or solved.shares[i].amount or not calendar.rigid[i].any():
        return None
    firm = solved.firm.protons
    with_course = firm | (calendar.rigid & (np.arange(len(firm)) == i)[:, None])
    count = int(with_course[i].sum())
    if not calendar.permits(i, count) or (calendar.load(with_course) > calendar.capacity + ROUNDING).any():
        return None
    costs = solved.search.costs(hopeful=True)[i]
    gain = float(costs[0] - costs[count])
    expected = calendar.worth_taken(with_course) - calendar.worth_taken(firm)
    return Outbid(gain=gain, expected=expected) if 0 < gain <= expected else None
