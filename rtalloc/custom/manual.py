"""The `manual` kind: a person is the oracle, through `rtalloc ask` and `rtalloc tell`."""

from functools import partial

from rtalloc.core.contract import Kind, copy_sample
from rtalloc.core.inputs import Inputs
from rtalloc.core.statement import Player, Statement
from rtalloc.custom.checks import LISTED
from rtalloc.custom.listed import ListedSettings, budget_statement, describe, load_listed


def _state(inputs: Inputs[ListedSettings, tuple[Player, ...]]) -> Statement:
    return budget_statement(inputs.settings, inputs.data, values="outside", is_slow=True)


KIND = Kind(
    ListedSettings,
    load_listed,
    _state,
    describe=describe,
    checks=LISTED,
    sample=partial(copy_sample, "rtalloc.custom.sample", "manual"),
)
