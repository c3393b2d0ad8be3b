"""Stands in for a planning script, with made-up curves. Only the last line of its output counts."""

import json
import math
import sys

START_GAIN_RATE = {"P01": (55, 45, 0.25), "P02": (70, 20, 0.6), "P03": (40, 60, 0.15)}

if __name__ == "__main__":
    start, gain, rate = START_GAIN_RATE[sys.argv[1]]
    print("optimising...")
    value = start + gain * (1 - math.exp(-rate * int(sys.argv[2])))
    print(json.dumps({"value": value, "note": "any further keys are kept as detail"}))  # or just print(value)
