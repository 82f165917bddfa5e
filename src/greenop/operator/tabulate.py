"""Write an operator out in full, as the matrices that are exported."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from greenop.errors import InputError, require
from greenop.limits import GB, require_memory
from greenop.mesh.locate import Located
from greenop.neural.model import Kernel
from greenop.operator.arguments import located, real_array
from greenop.operator.engines import matrices
from greenop.operator.export.affine import AffineMap, spread
from greenop.report.solver import Solver, model_of

_ADVICE = "Export chosen probes only, with at=[[x,y,...],...], and few enough of them."
_COPIES = 4  # that exist at once while a file is written


def tabulated(operator: Solver, at: Any = None, flux: bool = True, most_bytes: float = math.inf) -> AffineMap:
    """`operator` at its free nodes or at the points `at`. `flux=False` leaves the flux out."""
    kernel = model_of(operator)
    if not isinstance(kernel, Kernel):
        raise InputError("This operator's model has no kernel, and so no matrices to export. Train the default model.")
    domain, is_complex = kernel.domain, operator.complex
    names = [name for name, nodes in domain.nodes.items() if len(nodes) and (flux or name != "flux")]
    where = domain.free if at is None else located("at", at, domain.mesh)
    _require_room(kernel, len(where), names, most_bytes)
    parts = _at_probes(kernel, where) if isinstance(where, Located) else _on_host(kernel, where)
    points = None if at is None else np.atleast_2d(real_array("at", at)).astype(np.float64)
    offset = (
        operator.offset[domain.free]
        if at is None
        else operator.solve(np.zeros(operator.components).squeeze(), at=points)
    )
    offset = np.stack([offset.real, offset.imag], axis=-1) if is_complex else offset
    kept = {name: parts[name] for name in names}
    offset = offset.astype(kept["f"].dtype).ravel()
    return AffineMap(domain.mesh, domain.nodes, kept, offset, operator.components, is_complex, points)


def _require_room(kernel: Kernel, rows: int, names: list[str], most_bytes: float) -> None:
    nodes = kernel.domain.nodes
    columns = sum(len(nodes["g" if name == "g" else "f"]) for name in names)  # Q is written over all nodes
    size = float(rows) * columns * kernel.components**2 * kernel.anchor.element_size()
    require(
        size <= most_bytes,
        f"The matrices for {rows:,} points are too large to write: {size / GB:,.1f} GB, where this format takes "
        f"{most_bytes / GB:.2g} GB. {_ADVICE}",
    )
    require_memory(_COPIES * size, f"The matrices for {rows:,} points are too large: making them", _ADVICE)


def _on_host(kernel: Kernel, where: np.ndarray | Located) -> dict[str, np.ndarray]:
    return {name: matrix.cpu().numpy() for name, matrix in matrices(kernel, where).items()}


def _at_probes(kernel: Kernel, where: Located) -> dict[str, np.ndarray]:
    """As in `solve`, a probe on the Dirichlet boundary interpolates g: the kernels are singular there."""
    domain, width = kernel.domain, kernel.components
    held = where.within(domain.mesh, domain.facets["g"]) if len(domain.nodes["g"]) else np.zeros(len(where), bool)
    result, rows = {}, spread(np.flatnonzero(~held), width)
    for name, matrix in _on_host(kernel, where[~held]).items():
        result[name] = np.zeros((len(where) * width, matrix.shape[1]), matrix.dtype)
        result[name][rows] = matrix
    if held.any():
        weights = where[held].interpolation(domain.mesh)[:, domain.nodes["g"]]
        result["g"][spread(np.flatnonzero(held), width)] = sparse.kron(weights, np.eye(width)).toarray()
    return result
