"""Mesh decimation by vertex clustering: a mesh small enough to put in a web page. It is for drawing only."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from greenop.mesh.mesh import Mesh, local_edges, row_ids

_CELLS_PER_NODE = 9


@dataclass(frozen=True, eq=False)
class Decimated:
    """`nodes` are some of the mesh's. `cells` and boundary `facets` hold positions in `nodes`.

    `cell_ids` and `facet_ids` say which cell and boundary facet of the mesh each one stands for.
    """

    nodes: np.ndarray
    cells: np.ndarray
    cell_ids: np.ndarray
    facets: np.ndarray
    facet_ids: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, most: int) -> "Decimated":
        """With at most `most` nodes. A mesh of that size is kept as it is."""
        if len(mesh.points) <= most and len(mesh.cells) <= _CELLS_PER_NODE * most:
            nodes, cell_ids, facet_ids = (np.arange(len(v)) for v in (mesh.points, mesh.cells, mesh.boundary_facets))
            return cls(nodes, mesh.cells, cell_ids, mesh.boundary_facets, facet_ids)
        pitch = (mesh.measure / most) ** (1 / mesh.dim)
        while True:
            boxes, pitch = _boxes(mesh, pitch), 1.15 * pitch
            if boxes.max() >= most and pitch < mesh.size:
                continue
            # A mesh of countless separate pieces would never get few enough.
            groups = _connected(mesh, boxes) if pitch < mesh.size else boxes
            if groups.max() < most or pitch >= mesh.size:
                cells, facets = _merged(groups[mesh.cells]), _merged(groups[mesh.boundary_facets])
                if len(cells[0]) <= _CELLS_PER_NODE * most or pitch >= mesh.size:
                    return cls(_representatives(mesh, groups), *cells, *facets)


def _boxes(mesh: Mesh, pitch: float) -> np.ndarray:
    """Each node's box in a grid, which has a few layers even across a thin plate."""
    low, sides = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
    counts = np.clip(np.round(sides / pitch), 4, 2**20).astype(np.int64)
    index = np.minimum(((mesh.points - low) / sides * counts).astype(np.int64), counts - 1)
    return np.unique(np.ravel_multi_index(tuple(index.T), tuple(counts)), return_inverse=True)[1]


def _connected(mesh: Mesh, boxes: np.ndarray) -> np.ndarray:
    """Split each box into the parts that edges join, so that a slit stays open."""
    inside = [
        mesh.cells[boxes[mesh.cells[:, a]] == boxes[mesh.cells[:, b]]][:, [a, b]].astype(np.int32)
        for a, b in local_edges(mesh.dim + 1)
    ]
    edges = np.concatenate(inside)
    graph = sparse.coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(len(boxes),) * 2)
    return connected_components(graph, directed=False)[1]


def _merged(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices that have not collapsed, once each, and their numbers."""
    a, b = local_edges(simplices.shape[1]).T
    kept = np.flatnonzero((simplices[:, a] != simplices[:, b]).all(axis=1))
    kept = kept[np.unique(row_ids(simplices[kept]), return_index=True)[1]]
    return simplices[kept], kept


def _representatives(mesh: Mesh, groups: np.ndarray) -> np.ndarray:
    """For each group its sharpest corner, or else a node on the boundary, or else the most central: outlines stay."""
    facets, rank = mesh.boundary_facets, np.zeros(len(groups))
    normals = np.zeros(mesh.points.shape)
    np.add.at(normals, facets, mesh.boundary_normals[:, None])
    nodes, counts = np.unique(facets, return_counts=True)
    rank[nodes] = 1 + np.round(20 * (1 - np.linalg.norm(normals[nodes], axis=1) / counts))
    centres = np.stack([np.bincount(groups, x) for x in mesh.points.T], axis=1) / np.bincount(groups)[:, None]
    order = np.lexsort((np.linalg.norm(mesh.points - centres[groups], axis=1), -rank, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def facet_owners(mesh: Mesh) -> np.ndarray:
    """The cell behind each boundary facet."""
    on_boundary = np.zeros(len(mesh.points), bool)
    on_boundary[mesh.boundary_nodes] = True
    near, k = np.flatnonzero(on_boundary[mesh.cells].sum(axis=1) >= mesh.dim), mesh.dim + 1
    sides = mesh.cells[near][:, [np.delete(np.arange(k), left_out) for left_out in range(k)]].reshape(-1, mesh.dim)
    ids, wanted = np.split(row_ids(np.concatenate([sides, mesh.boundary_facets])), [len(sides)])
    order = np.argsort(ids)
    return near[order[np.searchsorted(ids, wanted, sorter=order)] // k]


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The numbers of `count` of `points`, each as far as can be from those before it."""
    if len(points) <= count:
        return np.arange(len(points))
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return np.array(chosen, int)
