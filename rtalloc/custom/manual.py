"""The `manual` kind: a person is the oracle, through `rtalloc ask` and `rtalloc tell`."""

from functools import partial

from rtalloc.core.contract import Kind, copy_sample
from rtalloc.custom.checks import LISTED
from rtalloc.custom.listed import ListedSettings, describe, load_listed, state_listed

KIND = Kind(
    ListedSettings,
    load_listed,
    state_listed,
    describe=describe,
    checks=LISTED,
    sample=partial(copy_sample, "rtalloc.custom.sample", "manual"),
)
