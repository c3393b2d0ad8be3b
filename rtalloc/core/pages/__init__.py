"""The parts of a report that every kind has."""
