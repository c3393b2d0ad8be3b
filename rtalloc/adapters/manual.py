"""The `manual` kind: a person is the oracle, through `rtalloc ask` and `rtalloc tell`."""

from rtalloc.adapters.outside import ListedJob, ListedSettings


class ManualJob(ListedJob[ListedSettings]):
    settings_model = ListedSettings
    sample = "manual"
