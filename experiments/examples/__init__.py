"""Worked examples that use only the public API of greenop, with scikit-fem for the truth."""

from experiments.tables import plain


def table() -> str:
    return plain("examples", {"example": "Example", "quantity": "Of", "rel_l2": "Error"})
