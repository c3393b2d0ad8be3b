"""An arc's report: the plan and its goals first, then its dose, its delivery, and the matching that it began from."""
