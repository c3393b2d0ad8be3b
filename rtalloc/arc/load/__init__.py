"""Reading a `vmat` case: its machine, its maps or anatomy, and its segments."""
