"""The mesh envelopes: Green's functions on the user's mesh, which know every slit and every constraint.

Each is a linear map in NumPy from f, g and the flux (nodes, width, samples) to values (points, width, samples).
A `componentwise` one acts on each component alone, and its width is 1 if all components are held alike.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from greenop.fem.space import Where
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.mesh import mass_matrix
from greenop.neural.rules import Quadrature
from greenop.pde.green import Green
from greenop.pde.simulator import Columns


def nodal_values_at(values: np.ndarray, domain: Domain, where: Where) -> np.ndarray:
    """Nodal `values` (n, k) at nodes, or interpolated to located points."""
    return where.interpolation(domain.mesh) @ values if isinstance(where, Located) else values[where]


def rule_error(domain: Domain, quadrature: Quadrature) -> sparse.csr_array | None:
    """(n, n): what the rule adds to a nodal source by integrating it against the basis functions inexactly."""
    cells = domain.mesh.cells
    if quadrature.name in ("gauss2", "gauss3"):  # exact for the product of two linear functions
        return None
    points, weights = quadrature.on(*cells.shape)
    local = np.einsum("mqi,mqj,q,m->mij", points, points, weights, domain.mesh.cell_measures)
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    error = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel()))) - mass_matrix(domain.mesh.points, cells)
    return sparse.csr_array(sparse.diags_array(1 / domain.mesh.node_measures) @ error)


class Envelope(Protocol):
    @property
    def componentwise(self) -> bool: ...

    @property
    def width(self) -> int: ...

    def forward(self, inputs: Columns, where: Where) -> np.ndarray: ...

    def adjoint(self, where: Where, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The transpose of `forward`, for `weights` (points, width, samples)."""

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        """(x, width, 1 if componentwise or else f's components, ξ), for each unit of the user's volume."""


def rows_of(envelope: Envelope, where: Where, names: Sequence[str]) -> dict[str, np.ndarray]:
    """For each input, the weights (points, width, 1 if componentwise or else its components, its nodes)."""
    count, width = len(where), envelope.width
    if envelope.componentwise:  # one solve serves all components
        found = envelope.adjoint(where, np.repeat(np.eye(count)[:, None], width, axis=1), names)
        return {name: columns.T[:, :, None] for name, columns in found.items()}
    found = envelope.adjoint(where, np.eye(count * width).reshape(count, width, -1), names)
    return {name: columns.T.reshape(count, width, *columns.shape[1::-1]) for name, columns in found.items()}


class KnownRows:
    """The rows that pilot runs have solved for. Later pilots, and the training itself, take them from here."""

    def __init__(self) -> None:
        self._dtype: type | None = None
        self._rows: dict[tuple[Envelope, int], dict[str, np.ndarray]] = {}

    @contextmanager
    def collecting(self, dtype: type) -> Iterator[None]:
        """Within it, rows are kept in that precision. After it, each is given out once."""
        self._dtype = dtype
        try:
            yield
        finally:
            self._dtype = None

    def keep_only(self, nodes: Iterable[int]) -> None:
        wanted = set(nodes)
        self._rows = {key: row for key, row in self._rows.items() if key[1] in wanted}

    def rows_of(self, envelope: Envelope, where: Where, names: Sequence[str]) -> dict[str, np.ndarray]:
        """As the function. The `names` must be the same in every call."""
        if isinstance(where, Located) or not (self._dtype or self._rows):
            return rows_of(envelope, where, names)
        keys = [(envelope, node) for node in where.tolist()]
        if missing := [node for _, node in keys if (envelope, node) not in self._rows]:
            solved = rows_of(envelope, np.array(missing), names)
            solved = {name: values.astype(self._dtype or values.dtype, order="C") for name, values in solved.items()}
            for number, node in enumerate(missing):
                self._rows[envelope, node] = {name: values[number] for name, values in solved.items()}
        rows = {name: np.stack([self._rows[key][name] for key in keys]) for name in names}
        for key in () if self._dtype else set(keys):
            del self._rows[key]
        return rows


@dataclass(frozen=True, eq=False)
class Resolvent:
    """A Green's operator such as (K + sM)⁻¹M, on real components. `scales` multiply each input, and u."""

    green: Green
    scales: Mapping[str, np.ndarray]
    componentwise: bool
    error: sparse.csr_array | None = None

    @property
    def width(self) -> int:
        return len(self.scales["u"])

    def forward(self, inputs: Columns, where: Where) -> np.ndarray:
        given = {name: values * self.scales[name][:, None] for name, values in inputs.items()}
        if self.error is not None and "f" in given:
            f = given["f"]
            given["f"] = f + (self.error @ f.reshape(len(f), -1)).reshape(f.shape)
        return self.green.apply(given, where) * self.scales["u"][:, None]

    def adjoint(self, where: Where, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        found = self.green.adjoint(where, weights * self.scales["u"][:, None], names)
        if self.error is not None and "f" in found:
            f = found["f"]
            found["f"] = f + (self.error.T @ f.reshape(len(f), -1)).reshape(f.shape)
        return {name: found[name] * self.scales[name][:, None] for name in names}

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        values = self.green.kernel(x, xi) * self.scales["u"][:, None, None] * self.scales["f"]
        return np.einsum("xaja->xaj", values)[:, :, None] if self.componentwise else values.swapaxes(2, 3)


@dataclass(frozen=True, eq=False)
class Squared:
    """A resolvent of the Laplacian applied twice: the kernel of a plate."""

    once: Resolvent
    componentwise = True

    @property
    def width(self) -> int:
        return self.once.width

    @property
    def _nodes(self) -> np.ndarray:
        return self.once.green.domain.nodes["f"]

    def forward(self, inputs: Columns, where: Where) -> np.ndarray:
        return self.once.forward({"f": self.once.forward(inputs, self._nodes)}, where)

    def adjoint(self, where: Where, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        return self.once.adjoint(self._nodes, self.once.adjoint(where, weights, ["f"])["f"], names)

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        if len(x) < len(xi):  # it is symmetric, so solve for the fewer points
            return self.kernel(xi, x).swapaxes(0, 3)
        return self.once.forward({"f": self.once.kernel(self._nodes, xi)[:, :, 0]}, x)[:, :, None]


@dataclass(frozen=True, eq=False)
class Flat:
    """w(x) w(ξ) over the volume, where w is near 1 inside and vanishes on the supports. Modulated, it gives the
    smooth part of G that reaches across the whole domain.

    Attributes:
        level: (n, width) a resolvent's response to a uniform source, of which w is the tanh.
        weights: for each input, (its nodes, width): w, or for g its normal derivative, against the basis functions.
    """

    domain: Domain
    level: np.ndarray
    weights: Mapping[str, np.ndarray]
    componentwise = True

    @classmethod
    def of(cls, resolvent: Resolvent, quadrature: Quadrature, boundary_scale: float) -> Flat:
        """`boundary_scale` is the ratio of the other envelopes' scale for g to that for f."""
        domain, width = resolvent.green.domain, resolvent.width
        mesh, nodes = domain.mesh, domain.nodes
        uniform = np.ones((len(mesh.points), width, 1))
        response = resolvent.green.apply({"f": uniform}, nodes["f"])[..., 0]
        stretch = 2 / response.max(axis=0).clip(min=1e-300)
        level, (points, rule) = response * stretch, quadrature.on(*mesh.cells.shape)
        local = (points * rule[:, None]).swapaxes(1, 2) @ np.tanh(points @ level[mesh.cells])
        weights = {"f": np.zeros_like(level)}
        np.add.at(weights["f"], mesh.cells, local * mesh.cell_measures[:, None, None])
        weights["flux"] = np.tanh(level[nodes["flux"]]) * domain.masses["flux"][:, None] * domain.length**domain.dim
        if len(nodes["g"]):
            slopes = resolvent.green.adjoint(nodes["f"], uniform * mesh.node_measures[:, None, None], ["g"])["g"]
            weights["g"] = slopes[..., 0] * stretch * boundary_scale
        return cls(domain, level, {name: values / mesh.measure for name, values in weights.items()})

    @property
    def width(self) -> int:
        return self.level.shape[1]

    def _taper(self, where: Where) -> np.ndarray:
        return np.tanh(nodal_values_at(self.level, self.domain, where))

    def forward(self, inputs: Columns, where: Where) -> np.ndarray:
        total = sum(np.einsum("ja,jas->as", self.weights[name], values) for name, values in inputs.items())
        return self._taper(where)[..., None] * total

    def adjoint(self, where: Where, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        total = np.einsum("pa,pas->as", self._taper(where), weights)
        return {name: self.weights[name][..., None] * total for name in names}

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        return self._taper(x)[:, :, None, None] * self._taper(xi).T[:, None] / self.domain.mesh.measure


@dataclass(frozen=True, eq=False)
class Local:
    """δ(x - ξ): f itself. On powers of u it is Kirchhoff's transform."""

    domain: Domain
    componentwise = True
    width = 1

    def _reading(self, where: Where) -> sparse.csr_array:
        mesh = self.domain.mesh
        return (
            where.interpolation(mesh)
            if isinstance(where, Located)
            else sparse.eye_array(len(mesh.points)).tocsr()[where]
        )

    def forward(self, inputs: Columns, where: Where) -> np.ndarray:
        if "f" not in inputs:
            return np.zeros((len(where), 1, next(iter(inputs.values())).shape[2]))
        return (self._reading(where) @ inputs["f"][:, 0])[:, None]

    def adjoint(self, where: Where, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        found = {name: np.zeros((len(self.domain.nodes[name]), *weights.shape[1:])) for name in names}
        return found | ({"f": (self._reading(where).T @ weights[:, 0])[:, None]} if "f" in names else {})

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        return np.zeros((len(x), 1, 1, len(xi)))
