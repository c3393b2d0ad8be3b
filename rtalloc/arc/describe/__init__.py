"""From the matched segments to the plan, its dose, its files and its records."""
