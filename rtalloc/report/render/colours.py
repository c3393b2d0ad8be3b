"""The report's colours. templates/report.css repeats those that the HTML needs."""

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
LINK = PALETTE[0]
INK = "#1c2733"  # text
MUTED = "#566370"  # notes and axes
RULE = "#dfe4e9"  # lines between rows, and grid lines
RED = "#a31515"  # what misses a limit
WHITE = "#ffffff"


def series_colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]
