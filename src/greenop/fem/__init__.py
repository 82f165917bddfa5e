"""Finite elements and sparse solvers, for the backbone and for the reference solutions."""
