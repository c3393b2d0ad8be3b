import numpy as np

from rtalloc.centre.maths.calendar import Calendar


def of_slots(days, slots, treated, allowed, pinned, lower, most, least_if_any):
    """Return the calendar in which every fraction takes one of the day's slots, and nothing is promised."""
    return Calendar(
        days,
        capacity=slots[:, None],
        uses=np.ones((len(lower), 1)),
        treated=treated,
        allowed=allowed,
        pinned=pinned,
        lower=lower,
        most=most,
        least_if_any=least_if_any,
        together=np.zeros_like(treated),
        promised=np.zeros(len(lower), int),
    )
