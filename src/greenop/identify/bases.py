"""The ways in which a coefficient may vary: by region, by face of the boundary, or smoothly."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from greenop.fem.forms import sample_points
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh, measures, row_ids, rows_in
from greenop.neural.bsnn import Network

_MOST_PARTS = 48  # regions or faces that get a value of their own
_CREASE = np.cos(np.radians(40))  # facets that meet at a sharper angle belong to different faces
_STRETCH = {1: 5.0, 2: 0.6, 3: 0.6}  # on a line, many modes are cheap, and need sharper features
MODES = {1: (4, 12, 32), 2: (5, 20, 44, 77), 3: (9, 34, 83)}  # as many as polynomials of some degrees have


class Form(NamedTuple):
    """A constant or a value for each part, plus some smooth modes."""

    parts: bool = False
    modes: int = 0


def neighbours(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells, or of facets, that share a side."""
    k = simplices.shape[1]
    if k == 1:
        return np.zeros(0, int), np.zeros(0, int)
    ids = row_ids(simplices[:, [np.delete(np.arange(k), v) for v in range(k)]].reshape(-1, k - 1))
    order = np.argsort(ids, kind="stable")
    same = np.flatnonzero(np.diff(ids[order]) == 0)
    return order[same] // k, order[same + 1] // k


def _combined(labels: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Split `labels` by each of `others` in turn, unless that makes too many parts."""
    for other in others:
        finer = np.unique(labels * (int(other.max(initial=0)) + 1) + other, return_inverse=True)[1]
        labels = finer if finer.max(initial=0) < _MOST_PARTS else labels
    return labels


def region_labels(mesh: Mesh) -> np.ndarray:
    """A number for each cell, equal where cells belong to the same regions."""
    cells = np.arange(len(mesh.cells))
    largest = sorted(mesh.regions.values(), key=len, reverse=True)[: 2 * _MOST_PARTS]
    return _combined(np.zeros(len(cells), int), *(np.isin(cells, members) for members in largest))


class Bases:
    """Each basis is a matrix (cells * Q, columns), or for Robin (facets, columns)."""

    def __init__(self, domain: Domain, parents: np.ndarray) -> None:
        self.domain, self.parents = domain, parents
        self._known: dict[tuple[bool, Form, int], np.ndarray] = {}

    @cached_property
    def regions(self) -> np.ndarray:
        return region_labels(self.domain.mesh)

    @cached_property
    def faces(self) -> np.ndarray:
        """A number for each facet that is not Dirichlet: by group, by the way it faces, by smooth face, by region."""
        mesh, open_ = self.domain.mesh, ~self.domain.dirichlet
        facets, normals = mesh.boundary_facets[open_], mesh.boundary_normals[open_]
        a, b = neighbours(facets)
        smooth = (normals[a] * normals[b]).sum(axis=1) > _CREASE
        links = sparse.coo_array((np.ones(smooth.sum()), (a[smooth], b[smooth])), (len(facets),) * 2)
        named = [rows_in(facets, group) for group in (*mesh.boundary_groups.values(), *mesh.box_faces.values())]
        face = connected_components(links, directed=False)[1]
        return _combined(np.zeros(len(facets), int), *named, face, self.regions[self.parents[open_]])

    @cached_property
    def _modes(self) -> tuple[Network, np.ndarray, np.ndarray]:
        """A BsNN whose hidden layers are drawn once, and the principal components of their outputs.

        Its output layer is then a linear fit, in which the leading components are the smoothest.
        """
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            network = Network([self.domain.dim, 96, 96, 160], 2, torch.nn.Tanh).double().requires_grad_(False)
        points = self.domain.points[self.domain.mesh.cells[:: -(-len(self.domain.mesh.cells) // 4000)]].mean(axis=1)
        features = self._features(
            network, np.concatenate([points, self.domain.points[:: -(-len(self.domain.points) // 1000)]])
        )
        mean = features.mean(axis=0)
        _, sizes, axes = np.linalg.svd(features - mean, full_matrices=False)
        return network, mean, axes.T * np.sqrt(len(features)) / np.maximum(sizes, 1e-12 * sizes[0])

    def _features(self, network: Network, points: np.ndarray) -> np.ndarray:
        # Over so short a range the leading modes are nearly the polynomials of low degree, also across a thin part.
        stretched = _STRETCH[self.domain.dim] * points / np.ptp(self.domain.points, axis=0)
        return network(torch.from_numpy(stretched)).numpy()

    def _smooth(self, modes: int, count: int) -> np.ndarray:
        network, mean, axes = self._modes
        points = (sample_points(self.domain.dim + 1, count) @ self.domain.points[self.domain.mesh.cells]).reshape(
            -1, self.domain.dim
        )
        starts = range(0, len(points), 4000)
        return np.concatenate(
            [(self._features(network, points[k : k + 4000]) - mean) @ axes[:, :modes] for k in starts]
        )

    def matrix(self, name: str, form: Form, count: int) -> np.ndarray:
        key = name == "robin", form, count
        if key not in self._known:
            labels = self.faces if name == "robin" else np.repeat(self.regions, count)
            steps = np.eye(labels.max(initial=0) + 1)[labels] if form.parts else np.ones((len(labels), 1))
            self._known[key] = np.c_[steps, self._smooth(form.modes, count)] if form.modes else steps
        return self._known[key]

    def project(self, name: str, form: Form, field: np.ndarray) -> np.ndarray:
        """The parameters (columns, channels) nearest to a `field` (cells, Q, channels)."""
        mesh, count = self.domain.mesh, field.shape[1]
        sizes = measures(mesh.points[self.domain.facets["flux"]]) if name == "robin" else mesh.cell_measures
        basis = self.matrix(name, form, count)
        weighted = basis.T * np.repeat(sizes / sizes.sum(), count)
        return np.linalg.lstsq(weighted @ basis, weighted @ field.reshape(len(basis), -1), rcond=1e-12)[0]
