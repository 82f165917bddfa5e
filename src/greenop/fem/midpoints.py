"""Mid-edge values of a smooth field that is known at the nodes.

The mean of an edge's ends is off by h²/8 times the second derivative, which is most of a P2 solution's error. A
local polyharmonic spline does far better. Its nodes are found along the mesh's edges, so none lies across a slit.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from greenop.fem.space import Space
from greenop.mesh.mesh import Mesh

_STENCIL = {1: 6, 2: 16, 3: 24}  # nodes, on a curve, on a surface and in a volume
_AMPLIFICATION = 4.0  # a stencil with larger weights than this is ill-placed, and is not used
_BENDS = WeakKeyDictionary[Mesh, dict[object, sparse.csr_array]]()  # each costs as much as several factorisations


def _stencils(simplices: np.ndarray, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, the nodes with the most short paths to its ends: (edges, k), and which entries are real."""
    k, wanted = simplices.shape[1], _STENCIL[simplices.shape[1] - 1]
    pairs = np.repeat(simplices, k, axis=1).ravel(), np.tile(simplices, k).ravel()
    linked = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(count, count)).sign()
    paths = linked @ linked
    paths = sparse.csr_array(paths[ends[:, 0]] + paths[ends[:, 1]])
    rows = np.repeat(np.arange(len(ends)), np.diff(paths.indptr))
    order = np.lexsort((-paths.data, rows))
    rank = np.arange(len(rows)) - paths.indptr[rows]
    width = wanted * 3 // 2
    nodes, scores = np.repeat(ends[:, :1], width + 1, axis=1), np.zeros((len(ends), width + 1))
    kept = rank <= width
    nodes[rows[kept], rank[kept]], scores[rows[kept], rank[kept]] = paths.indices[order][kept], paths.data[order][kept]
    # Nodes that tie are all taken or all left, so that the result does not depend on their numbers.
    real = (scores >= scores[:, wanted - 1, None]) & (scores > scores[:, -1:])
    used = real.any(axis=0)
    return nodes[:, used], real[:, used]


def _spline_weights(offsets: np.ndarray, real: np.ndarray, solid: bool) -> np.ndarray:
    """Weights (edges, k) that give the value at 0 from values at `offsets` (edges, k, d)."""
    offsets = offsets * real[..., None]
    spread = offsets.swapaxes(1, 2) @ offsets / real.sum(axis=1)[:, None, None].clip(1)
    size = np.trace(spread, axis1=1, axis2=2)[:, None, None] + 1e-300
    if solid:  # thin layers are stretched until their cells are round
        whitening = np.linalg.inv(np.linalg.cholesky(spread / size + 1e-6 * np.eye(spread.shape[1])))
        offsets = offsets @ whitening.swapaxes(1, 2) / np.sqrt(spread.shape[1])
    x = offsets / np.sqrt(size)
    products, squares = x @ x.swapaxes(1, 2), (x**2).sum(axis=2)
    r2 = (squares[:, :, None] + squares[:, None] - 2 * products).clip(0)
    # A stiff polynomial kernel stands for the spline's side conditions, which on a flat face would be singular.
    stiff = 1e6 if solid else 1e4
    kernel = (stiff * (1 + products) ** 2 - r2 * r2 * np.sqrt(r2)) * (real[:, :, None] & real[:, None])
    kernel += np.eye(real.shape[1]) * np.where(real, 1e-4, 1.0)[:, None]
    return np.linalg.solve(kernel, ((stiff - squares**2.5) * real)[..., None])[..., 0]


def bend(space: Space, simplices: np.ndarray) -> sparse.csr_array:
    """(space.size, nodes): what the spline adds to the mean of the ends, on the edges of `simplices`."""
    known, key = _BENDS.setdefault(space.mesh, {}), (space.element.name, simplices.shape, hash(simplices.tobytes()))
    if key not in known:
        known[key] = _bend(space, simplices)
    return known[key]


def _bend(space: Space, simplices: np.ndarray) -> sparse.csr_array:
    points, n = space.mesh.points, len(space.mesh.points)
    dofs = space.dofs_on(simplices)
    dofs = dofs[dofs >= n]
    if not len(dofs):
        return sparse.csr_array((space.size, n))
    ends = space.edges[dofs - n]
    nodes, real = _stencils(simplices, ends, n)
    weights, solid = np.empty(nodes.shape), simplices.shape[1] > space.mesh.dim
    for part in (slice(start, start + 200) for start in range(0, len(dofs), 200)):
        weights[part] = _spline_weights(points[nodes[part]] - space.points[dofs[part], None], real[part], solid)
    weights[(np.abs(weights).sum(axis=1) > _AMPLIFICATION) | (real.sum(axis=1) < 3)] = 0
    # The spline is applied to differences from the mean, so a large constant passes through exactly.
    values, columns = np.c_[weights, np.repeat(weights.sum(axis=1, keepdims=True) / -2, 2, axis=1)], np.c_[nodes, ends]
    places = np.repeat(dofs, values.shape[1]), columns.ravel()
    return sparse.csr_array((values.ravel(), places), shape=(space.size, n))
