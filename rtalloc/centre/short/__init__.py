"""The short forms of a centre, `proton-ntcp` and `proton-bed` with a calendar: only what is particular to them."""
