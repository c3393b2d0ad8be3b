"""A VMAT arc: fluence maps, time by segment, leaf matching, dose and refinement."""
