"""Five of greenlearning's 1D data sets, learned from 20 samples and tested on the other 80."""

import warnings
from typing import Any

import numpy as np

import greenop
from experiments.harness import save, third_party

NAMES = ("advection_diffusion", "boundary_layer", "helmholtz", "variable_coeffs", "biharmonic")


def closed_form(name: str, x: np.ndarray, xi: np.ndarray) -> np.ndarray | None:
    """Of u'' + 225 u = f, and of u''/4 + u' + u = f, on [0, 1]."""
    low, high = np.minimum(x, xi), np.maximum(x, xi)
    if name == "helmholtz":
        return np.sin(15 * low) * np.sin(15 * (high - 1)) / (15 * np.sin(15))
    return 4 * np.exp(2 * (xi - x)) * low * (high - 1) if name == "advection_diffusion" else None


def measured(name: str, samples: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
        op = greenop.fit(samples.mesh, samples.f[:20], samples.u[:20])
    row = {"problem": name, "rel_l2": op.evaluate(samples.f[20:], samples.u[20:])["rel_l2"], "green_error": ""}
    x, xi = np.random.default_rng(0).random((2, 200, 1))
    if (exact := closed_form(name, x, xi.T)) is not None:
        row["green_error"] = float(np.linalg.norm(op.green(x, xi) - exact) / np.linalg.norm(exact))
    return row | {"verdict": op.verdict, "equation": op.equation, "warnings": " ".join(op.warnings)}


if __name__ == "__main__" and (folder := third_party("line")):
    save("line", [measured(name, greenop.read_samples(folder / f"{name}.mat")) for name in NAMES])
