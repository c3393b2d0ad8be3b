"""The `proton-ntcp` kind: a centre with one diagnosis and equal slots, for the lowest complication probability."""

from dataclasses import replace

from rtalloc.centre import kind
from rtalloc.centre.checks.result import checks_for
from rtalloc.centre.sample.cases import write_ntcp_sample
from rtalloc.centre.settings.short import NtcpClinicSettings
from rtalloc.centre.short.describe import describe
from rtalloc.centre.short.load import load

KIND = replace(
    kind.KIND,
    settings=NtcpClinicSettings,
    load=load,
    describe=describe,
    checks=checks_for(NtcpClinicSettings),
    sample=write_ntcp_sample,
    demo=None,
)
