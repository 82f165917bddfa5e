"""Verdicts and errors in the words and figures that people read, on the terminal, in the report and in notebooks."""

from collections.abc import Callable, Mapping

import numpy as np

from greenop.report.solver import Solver

Table = list[list[str]]  # the first row is the header

_MEANINGS = {
    "good": "",
    "fair": " That serves for trends, but check a final design with your solver.",
    "poor": " Do not rely on this operator.",
}
SPLITS = {"train": "Training samples", "validation": "Held-out samples", "test": "Test samples"}
_ROWS = SPLITS | {
    "mean": "For comparison: the training mean",
    "ridge": "For comparison: ridge regression",
}
SHARED_DISCRETISATION = (
    "The test errors are flattering: the samples and the backbone share one discretisation. "
    "sampling.refine=1 avoids that."
)


def percent(share: float) -> str:
    if 0 < share < 1e-6:
        return "<0.0001%"
    digits = 2 if share < 0.01 else 3
    return np.format_float_positional(100 * share, digits, fractional=False, trim="-") + "%"


def verdict_sentence(operator: Solver) -> str:
    """What follows the word good, fair or poor."""
    if operator.verdict is None:
        return "Training gave this operator none. Judge it by its errors on test samples."
    error = operator.held_out_error
    if error is None or not np.isfinite(error):
        return "Its error could not be measured."
    samples = "held-out samples" if "validation" in operator.metrics else "the training samples, with none held out,"
    return f"On {samples} the error is {percent(error)} of u's variation.{_MEANINGS[operator.verdict]}"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "samples": ("Count", "{:.0f}".format),
    "rel_l2": ("Mean error", percent),
    "worst_rel_l2": ("Worst sample", percent),
    "rel_variation": ("Against u's variation", percent),
    "mse": ("Mean squared error", "{:.2e}".format),
}


def error_table(rows: Mapping[str, Mapping[str, float]]) -> Table:
    """`rows` are named as in metrics.json: by split, or by baseline."""
    body = [
        [_ROWS.get(name, name), *(shown(row[key]) if key in row else "-" for key, (_, shown) in _COLUMNS.items())]
        for name, row in rows.items()
    ]
    return [["", *(title for title, _ in _COLUMNS.values())], *body]


def number(value: complex) -> str:
    return f"{value.real:.4g}{value.imag:+.4g}i" if value.imag else f"{value.real:.4g}"
