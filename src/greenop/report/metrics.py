"""Errors of predicted solutions, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

from greenop.complexes import as_pairs
from greenop.errors import require
from greenop.identify.evidence import variations
from greenop.io.samples import Samples
from greenop.mesh.mesh import Mesh
from greenop.report.solver import Solver, parts_of

Errors = dict[str, float]


def _norms(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _ratios(sizes: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """A sample of norm zero has no relative error. If all are like that, any error counts as 100%."""
    return sizes[norms > 0] / norms[norms > 0] if norms.any() else np.array([float(sizes.any())])


def _gradient_norms(mesh: Mesh, values: np.ndarray) -> list[float]:
    """√∫|∇v|² for each of `values` (samples, n, c)."""
    weights = mesh.basis_gradients.transpose(0, 2, 1) * np.sqrt(mesh.cell_measures)[:, None, None]
    columns, starts = np.repeat(mesh.cells, mesh.dim, axis=0).ravel(), np.arange(0, weights.size + 1, mesh.dim + 1)
    gradient = sparse.csr_array((weights.ravel(), columns, starts), shape=(len(starts) - 1, len(mesh.points)))
    return [float(np.linalg.norm(gradient @ sample)) for sample in values]


def errors(mesh: Mesh, free: np.ndarray, prediction: np.ndarray, u: np.ndarray) -> Errors:
    """From real or complex arrays (samples, n, c).

    mse is over the predicted nodes `free`, and mse_all_nodes over all, as in the paper. rel_l2 is the mean over
    samples of |error| / |u| at the predicted nodes, and worst_rel_l2 the largest. rel_variation is like rel_l2, but
    against each sample's distance from the median sample. h1 is the mean of √∫|∇error|².
    """
    u = u.astype(np.result_type(u, np.float64), copy=False)  # squares of small units underflow in single precision
    error = prediction - u
    sizes, norms = _norms(error[:, free]), _norms(u[:, free])
    relative, parts = _ratios(sizes, norms), as_pairs(u[:, free]) if np.iscomplexobj(u) else u[:, free]
    return {
        "mse": float(np.mean(sizes**2) / (len(free) * u.shape[2])),
        "mse_all_nodes": float(np.mean(_norms(error) ** 2) / u[0].size),
        "rel_l2": float(relative.mean()),
        "worst_rel_l2": float(relative.max()),
        "rel_variation": float(np.mean(sizes / variations(parts))),
        "h1": float(np.mean(_gradient_norms(mesh, error))),
        "samples": len(u),
    }


@dataclass(frozen=True, eq=False)
class Solved:
    """Reference solutions and an operator's answers to their inputs, each (samples, n, c)."""

    operator: Solver
    truth: np.ndarray
    prediction: np.ndarray
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, operator: Solver, f: Any, u: Any, flux: Any = None) -> "Solved":
        """From a user's arguments. As in `fit`, g is u on the Dirichlet boundary."""
        f, u, flux = (v.detach().cpu().numpy() if isinstance(v, torch.Tensor) else v for v in (f, u, flux))
        n, c, u = len(operator.mesh.points), operator.components, np.asarray(u)
        if c == 1:
            f, u, flux = (v[..., 0] if getattr(v, "shape", ())[1:] == (n, 1) else v for v in (f, u, flux))
        single = (n, c) if c > 1 else (n,)
        require(
            single in (u.shape, u.shape[1:]) and u.size and u.dtype.kind in "fciu",
            f"u must be numbers of shape {single}, or a batch of those, not {u.dtype} {u.shape}.",
        )
        require(np.isfinite(u).all(), "u has NaN or infinite values.")
        require(flux is not None or "flux" not in operator.directions, "Pass the flux too. If it is zero, say flux=0.")
        truth, prediction = (v.reshape(-1, n, c) for v in (u, operator.solve(f, u, flux)))
        require(len(truth) == len(prediction), f"The inputs have {len(prediction)} samples, but u has {len(truth)}.")
        return cls(operator, truth, prediction)

    def errors(self) -> Errors:
        return errors(self.operator.mesh, parts_of(self.operator).domain.free, self.prediction, self.truth)

    def relative(self) -> np.ndarray:
        """Each sample's |error| / |u| at the predicted nodes."""
        free = parts_of(self.operator).domain.free
        sizes, norms = _norms(self.prediction[:, free] - self.truth[:, free]), _norms(self.truth[:, free])
        return np.divide(sizes, norms, out=1.0 * (sizes > 0), where=norms > 0)

    def name(self, k: int) -> str:
        return self.names[k] if self.names else f"sample {k}"


def keywords(inputs: Mapping[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    """Arrays (samples, n, c) as `Operator.solve` takes them, which for a scalar is without the last axis."""
    return {name: v if v.shape[2] > 1 else v[..., 0] for name, v in inputs.items() if v is not None}


def arguments(samples: Samples) -> dict[str, np.ndarray]:
    """The keywords with which `Operator.solve` should reproduce `samples.u`."""
    return keywords({"f": samples.f, "g": samples.u, "flux": samples.flux})


def solve_splits(operator: Solver, splits: Mapping[str, Samples]) -> dict[str, Solved]:
    """From one solve: a large operator computes its rows once for all."""
    joined = Samples.joined(list(splits.values()))
    u = operator.solve(**arguments(joined)).reshape(joined.u.shape)
    parts = np.split(u, np.cumsum([len(split) for split in splits.values()])[:-1])
    return {name: Solved(operator, s.u, part, s.names) for (name, s), part in zip(splits.items(), parts, strict=True)}
