"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable, Mapping

import numpy as np


def once(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def medians(functions: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Seconds for each function, after a warm-up. They take turns, so that drift cancels in their ratios."""
    rounds = [[once(function) for function in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.median(rounds[1:], axis=0).tolist(), strict=True))
