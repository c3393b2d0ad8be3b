"""The `vmat` kind with a `start_plan` and no `objectives`: that plan's dose, in less time."""

from rtalloc.arc.checks.same_dose import CHECKS
from rtalloc.arc.describe.same_dose import describe
from rtalloc.arc.load.same_dose import load
from rtalloc.arc.pages.same_dose import pages
from rtalloc.arc.same_dose_solve import solve, state
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.contract import Kind

KIND = Kind(VmatSettings, load, state, solve, describe, pages, CHECKS, people=False)
