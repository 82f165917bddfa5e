"""Metrics, modes, plots and the report."""
