"""A BED patient as a fresh arrival in a simulation."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.roster import Listing
from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.centre.week import week_population
from rtalloc.core.inputs import Inputs


def bed_newcomer(
    listing: Listing, candidate: Candidate, worth_per_gy: float, min_if_any: int, **fields: Any
) -> Newcomer:
    """A whole course has no more proton fractions than the best schedule uses."""
    newcomer = Newcomer.listed(listing, np.full(listing.fractions + 1, np.inf), min_if_any, **fields)
    fresh = candidate.under_way(listing.fractions, np.zeros(4), min_if_any=newcomer.least_if_any)
    if fresh.lower:
        return newcomer
    points = [fresh.oracle(count) for count in range(listing.fractions + 1)]
    costs = -worth_per_gy * np.array([point.value for point in points])
    return replace(newcomer, costs=costs, most=points[newcomer.most].detail["proton_fractions"])


def population(inputs: Inputs) -> Population:
    week, newcomers = inputs.data.week, []
    for listing, candidate in zip(week.roster.patients.values(), inputs.data.candidates, strict=True):
        inputs.context.progress(f"Working out the schedules of {listing.name}")
        weight = inputs.settings.weights.get(listing.name, 1.0)
        newcomers.append(bed_newcomer(listing, candidate, weight, week.settings.min_if_any))
    return replace(week_population(week, newcomers), unit="Gy", scale=1)
