"""What-ifs on any case: baselines, one item more or fewer, and sensitivity."""
