"""The `centre` kind: one gantry for every diagnosis, planned on any day from a journal of what happened."""

from rtalloc.centre.booking.problem import state
from rtalloc.centre.booking.solve import solve
from rtalloc.centre.checks.result import checks_for
from rtalloc.centre.describe import describe
from rtalloc.centre.load import load
from rtalloc.centre.pages.report import pages
from rtalloc.centre.sample.cases import write_demo, write_sample
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.core.contract import Kind

KIND: Kind = Kind(
    CentreSettings, load, state, solve, describe, pages, checks_for(CentreSettings), write_sample, write_demo
)
