"""What every kind shares: the case file, the run, the saved result, what-ifs and the proof's check."""
