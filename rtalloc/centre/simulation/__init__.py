"""Years of random arrivals, to compare ways of handing out the gantry."""
