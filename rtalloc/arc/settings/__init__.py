"""The keys of a `vmat` case, and the machine presets."""
