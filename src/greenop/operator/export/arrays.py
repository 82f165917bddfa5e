"""An operator as named arrays, in .npz or .mat: u[free] = G @ f + P @ g[dirichlet] + Q @ flux + offset."""

from typing import BinaryIO

import numpy as np
from scipy.io import savemat

from greenop.errors import require
from greenop.operator.export.affine import AffineMap, spread

_NODE_NUMBERS = ("cells", "free", "dirichlet")


def _complex(pairs: np.ndarray) -> np.ndarray:
    """From blocks [[a, -b], [b, a]] to a + ib."""
    of_real, of_imaginary = (pairs[0::2, k::2] + 1j * pairs[1::2, k::2] for k in (0, 1))
    require(
        np.linalg.norm(of_imaginary - 1j * of_real) <= 1e-4 * np.linalg.norm(of_real),
        "This operator is not linear over the complex numbers, so no complex matrix stands for it. Export it to .onnx.",
    )
    return (of_real - 1j * of_imaginary) / 2


def named_arrays(affine: AffineMap) -> dict[str, np.ndarray]:
    mesh, offset = affine.mesh, affine.offset
    own = {name: _complex(matrix) if affine.complex else matrix for name, matrix in affine.matrices.items()}
    arrays = {"points": mesh.points, "cells": mesh.cells, "free": affine.free, "dirichlet": affine.nodes["g"]}
    arrays |= {"G": own["f"], "P": own.get("g", own["f"][:, :0])}
    arrays["offset"] = offset[0::2] + 1j * offset[1::2] if affine.complex else offset
    if "flux" in own:  # the flux is given at all nodes, like f
        arrays["Q"] = np.zeros_like(own["f"])
        arrays["Q"][:, spread(affine.nodes["flux"], affine.components)] = own["flux"]
    return arrays if affine.at is None else arrays | {"at": affine.at}


def write_npz(affine: AffineMap, file: BinaryIO) -> None:
    np.savez(file, **named_arrays(affine))  # type: ignore[arg-type]


def write_mat(affine: AffineMap, file: BinaryIO) -> None:
    arrays = named_arrays(affine)
    arrays |= {name: arrays[name] + 1 for name in _NODE_NUMBERS}
    # Left to itself, savemat would turn an empty column into 0 x 0, which P cannot be multiplied by.
    savemat(file, {name: values[:, None] if values.ndim == 1 else values for name, values in arrays.items()})
