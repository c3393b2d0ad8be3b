"""The `centre` kind: one gantry for every diagnosis, planned on any day from a journal of what happened."""

from rtalloc.bed.load.cohort import read_bed_rules
from rtalloc.centre.booking.pool import state
from rtalloc.centre.booking.solve import solve
from rtalloc.centre.checks.result import checks
from rtalloc.centre.describe import describe
from rtalloc.centre.load import load
from rtalloc.centre.pages.report import pages
from rtalloc.centre.recording.admission import signed_event, with_entries
from rtalloc.centre.sample.cases import write_demo, write_sample
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.centre.simulation.arrivals import population
from rtalloc.core.contract import Kind

__all__ = ["KIND", "signed_event", "with_entries"]

KIND = Kind(
    CentreSettings, load, state, solve, describe, pages, checks(read_bed_rules), write_sample, write_demo, population
)
