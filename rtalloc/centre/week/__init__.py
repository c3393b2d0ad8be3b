"""The weekly calendar, which both proton kinds share. A kind keeps its Week in its data, as `week`."""

from rtalloc.centre.week.describe import describe_week
from rtalloc.centre.week.load import read_week
from rtalloc.centre.week.population import week_population
from rtalloc.centre.week.solve import scheduled, steady_amounts
from rtalloc.centre.week.week import Week

__all__ = ["Week", "describe_week", "read_week", "scheduled", "steady_amounts", "week_population"]
