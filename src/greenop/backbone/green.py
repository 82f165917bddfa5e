"""A backbone that has been learned, and its Green's operator on a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from greenop.backbone.loads import Loads
from greenop.backbone.singularity import Singularity
from greenop.fem.forms import sample_points
from greenop.fem.space import Space
from greenop.fem.system import Coefficients, Solver, System
from greenop.geometry.domain import Domain
from greenop.geometry.locate import Located

Where = np.ndarray | Located


@dataclass(frozen=True, eq=False)
class Backbone:
    """All in the user's units.

    Attributes:
        family: diffusion, elasticity or stokes.
        order: of the elements.
        coefficients: as `fem.forms` takes them.
        smoothing: for each input, the weights of its corrections in `Loads`.
        heated, driven: as in `Loads`.
        equation: what was found, in words.
    """

    family: str
    order: int
    coefficients: Coefficients
    smoothing: Mapping[str, Sequence[float]]
    heated: np.ndarray | None
    driven: np.ndarray | None
    equation: str

    @property
    def complex(self) -> bool:
        return any(np.iscomplexobj(values) for values in self.coefficients.values())

    def at(self, name: str, where: Located) -> np.ndarray:
        """A coefficient of the cells at located points: (p, ...)."""
        values = self.coefficients[name][where.cells]
        if values.shape[1] == 1:
            return values[:, 0]
        shares = where.weights @ np.linalg.inv(sample_points(*[values.shape[1]] * 2))
        return np.einsum("pq,pq...->p...", shares, values)


class Green:
    """Arrays have the samples last: (nodes, c, s). They are complex if the backbone is."""

    def __init__(self, backbone: Backbone, domain: Domain, components: int) -> None:
        self.backbone, self.domain, self.components = backbone, domain, components
        self.system = System(domain, Space(domain.mesh, backbone.order), components, backbone.family == "stokes")

    @cached_property
    def loads(self) -> Loads:
        return Loads(self.system, self.backbone.heated, self.backbone.driven)

    @cached_property
    def _factors(self) -> tuple[Solver, sparse.csr_array]:
        local = self.system.local(self.backbone.coefficients)
        return self.system.solver(local, "velocity" not in self.backbone.coefficients), self.system.coupling(local)

    @property
    def nbytes(self) -> int:
        return self._factors[0].nbytes

    def _evaluation(self, where: Where) -> sparse.csr_array:
        """(p c, size)"""
        matrix = sparse.csr_array(sparse.kron(self.system.space.evaluation(where), sparse.eye_array(self.components)))
        matrix.resize(matrix.shape[0], self.system.size)
        return matrix

    def field(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """(dofs, c, s): the solution at all degrees of freedom."""
        solver, coupling = self._factors
        load = given = np.zeros((self.system.size, next(iter(inputs.values())).shape[2]))
        for name, values in inputs.items():
            if values.any():
                whole = self.loads.apply(name, values, self.backbone.smoothing[name])
                load, given = (load - coupling @ whole, whole) if name == "g" else (load + whole, given)
        solution = (solver.solve(load) + given)[: self.system.unknowns]
        return solution.reshape(self.system.space.size, self.components, -1)

    def apply(self, inputs: Mapping[str, np.ndarray], where: Where) -> np.ndarray:
        """(p, c, s)"""
        field = self.field(inputs)
        if isinstance(where, np.ndarray):
            return field[where]
        return (self.system.space.evaluation(where) @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:])

    def adjoint(self, where: Where, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The transpose of `apply`, for `weights` (p, c, s). By default there is a column for each p and c."""
        (solver, coupling), evaluation = self._factors, self._evaluation(where).T
        right = evaluation.toarray() if weights is None else evaluation @ weights.reshape(evaluation.shape[1], -1)
        response = solver.solve(right, transposed=True)
        return {
            name: self.loads.transposed(
                name, right - coupling.T @ response if name == "g" else response, self.backbone.smoothing[name]
            )
            for name in self.loads.chains
        }

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        """G as (x, c, ξ, c), by solving for whichever has fewer points."""
        left, right, swapped = self._evaluation(x), self._evaluation(xi), len(x) < len(xi)
        if swapped:
            left, right = right, left
        step = max(1, 20_000_000 // self.system.size)
        sources = (right[start : start + step].T.toarray() for start in range(0, right.shape[0], step))
        values = np.concatenate([left @ self._factors[0].solve(part, swapped) for part in sources], axis=1)
        values = (values.T if swapped else values).reshape(len(x), self.components, len(xi), self.components)
        if self._singularity and isinstance(x, Located) and isinstance(xi, Located):
            conductivity = np.add.outer(self.backbone.at("a", x), self.backbone.at("a", xi)) / 2
            missed = self._singularity.correction(x, xi) / conductivity
            values = values + missed[:, None, :, None] * np.eye(self.components)[:, None]
        return values

    @cached_property
    def _singularity(self) -> Singularity | None:
        backbone = self.backbone
        isotropic = backbone.family == "diffusion" and backbone.coefficients["a"].ndim == 2
        return Singularity(self.system.space) if isotropic and backbone.order == 2 and self.domain.dim == 3 else None
