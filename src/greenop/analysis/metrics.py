"""Errors of predicted solutions, in the user's units."""

from collections.abc import Mapping

import numpy as np

from greenop.geometry.mesh import Mesh
from greenop.io.samples import Samples
from greenop.operator.operator import Operator


def errors(mesh: Mesh, free: np.ndarray, prediction: np.ndarray, u: np.ndarray) -> dict[str, float]:
    """From arrays (samples, n, c).

    mse is over the predicted nodes `free`, and mse_all_nodes over all, as in the paper. rel_l2 is the mean over
    samples of |error| / |u| at the predicted nodes. h1 is the mean of √∫|∇error|².
    """
    error = prediction - u
    sizes, norms = (np.linalg.norm(values[:, free], axis=(1, 2)) for values in (error, u))
    slopes = (np.einsum("mkd,mkc->mdc", mesh.basis_gradients, sample[mesh.cells]) for sample in error)
    return {
        "mse": float(np.mean(error[:, free] ** 2)),
        "mse_all_nodes": float(np.mean(error**2)),
        "rel_l2": float(np.mean(sizes[norms > 0] / norms[norms > 0])) if norms.any() else float(sizes.any()),
        "h1": float(np.mean([np.sqrt(mesh.cell_measures @ (slope**2).sum(axis=(1, 2))) for slope in slopes])),
        "samples": len(u),
    }


def keywords(inputs: Mapping[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    """Arrays (samples, n, c) as `Operator.solve` takes them, which for a scalar is without the last axis."""
    return {name: v if v.shape[2] > 1 else v[..., 0] for name, v in inputs.items() if v is not None}


def arguments(samples: Samples) -> dict[str, np.ndarray]:
    """The keywords with which `Operator.solve` should reproduce `samples.u`."""
    return keywords({"f": samples.f, "g": samples.u, "flux": samples.flux})


def predictions(operator: Operator, splits: Mapping[str, Samples]) -> dict[str, np.ndarray]:
    """(samples, n, c) for each split, from one solve: a large operator computes its rows once for all."""
    joined = Samples.joined(list(splits.values()))
    u = operator.solve(**arguments(joined)).reshape(joined.u.shape)
    return dict(zip(splits, np.split(u, np.cumsum([len(split) for split in splits.values()])[:-1]), strict=True))
