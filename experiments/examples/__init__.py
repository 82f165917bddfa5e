"""Worked examples that use only the public API of greenop, with scikit-fem for the truth."""
