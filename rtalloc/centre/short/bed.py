"""`proton-bed` with a calendar: a centre with one diagnosis and equal slots, for the highest total tumour BED."""

from dataclasses import replace

from rtalloc.centre.checks.result import checks_for
from rtalloc.centre.settings.short import BedClinicSettings
from rtalloc.centre.short import ntcp

KIND = replace(ntcp.KIND, settings=BedClinicSettings, checks=checks_for(BedClinicSettings), sample=None)
