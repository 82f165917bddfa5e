"""Models see a complex component as two real ones, side by side."""

import numpy as np


def as_complex(values: np.ndarray) -> np.ndarray:
    """(..., 2c) -> (..., c)"""
    return np.ascontiguousarray(values, np.float64).view(np.complex128)


def as_pairs(values: np.ndarray) -> np.ndarray:
    """(..., c) -> (..., 2c)"""
    return np.ascontiguousarray(values, np.complex128).view(np.float64)
