"""The `proton-ntcp` kind: a week's proton slots, for the lowest complication probability."""

from rtalloc.adapters.proton_ntcp.job import ProtonNtcpJob

__all__ = ["ProtonNtcpJob"]
