"""An operator as named arrays, in .npz or .mat.

u[free] = G @ f + P @ g[dirichlet] + Q @ flux + G_cells @ f + Q_facets @ flux + L @ loads + offset, with those of the
matrices that the file holds. The array `loads` names the columns of L.
"""

from typing import BinaryIO

import numpy as np
from scipy.io import savemat

from greenop.errors import require
from greenop.operator.export.affine import AffineMap, spread

_LETTERS = {"f": "G", "g": "P", "flux": "Q", "cell_f": "G_cells", "facet_flux": "Q_facets"}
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
    def joined(rows: np.ndarray) -> np.ndarray:
        return rows[0::2] + 1j * rows[1::2] if affine.complex else rows

    mesh, nodes = affine.domain.mesh, affine.domain.nodes
    arrays = {"points": mesh.points, "cells": mesh.cells, "free": affine.free, "dirichlet": nodes["g"]}
    arrays["offset"] = joined(affine.offset)
    for name, matrix in affine.matrices.items():
        if name == "loads":
            arrays |= {"L": joined(matrix), "loads": np.array(affine.columns)}
        else:
            arrays[_LETTERS[name]] = _complex(matrix) if affine.complex else matrix
    if "G" in arrays and not len(nodes["g"]):
        arrays["P"] = arrays["G"][:, :0]
    if (own := arrays.get("Q")) is not None:  # the flux is given at all nodes, like f
        c = affine.components("flux")
        arrays["Q"] = np.zeros((len(own), len(mesh.points) * c), own.dtype)
        arrays["Q"][:, spread(nodes["flux"], c)] = own
    return arrays if affine.at is None else arrays | {"at": affine.at}


def write_npz(affine: AffineMap, file: BinaryIO) -> None:
    np.savez(file, **named_arrays(affine))  # type: ignore[arg-type]


def write_mat(affine: AffineMap, file: BinaryIO) -> None:
    arrays = named_arrays(affine)
    arrays |= {name: arrays[name] + 1 for name in _NODE_NUMBERS}
    if "loads" in arrays:  # a cell array, whose names are not padded to one length
        arrays["loads"] = arrays["loads"].astype(object)
    # Left to itself, savemat would turn an empty column into 0 x 0, which P cannot be multiplied by.
    savemat(file, {name: values[:, None] if values.ndim == 1 else values for name, values in arrays.items()})
