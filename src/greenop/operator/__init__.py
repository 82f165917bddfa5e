"""The trained object: solve, green, coverage, save and load."""
