"""A backbone that has been learned, and its Green's operator on a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from greenop.fem.forms import sample_points
from greenop.fem.loads import Loads
from greenop.fem.singularity import Singularity
from greenop.fem.space import Space
from greenop.fem.system import Coefficients, Solver, System
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in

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
    plane_strain: bool = False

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

    @classmethod
    def laplacian(cls, domain: Domain, components: int = 1) -> Green:
        """Of -lap u = f in the user's units, with linear elements. It is singular unless `domain.held`."""
        a = np.ones((len(domain.mesh.cells), 1))
        return cls(
            Backbone("diffusion", 1, {"a": a}, dict.fromkeys(("f", "g", "flux"), (0.5,)), None, None, ""),
            domain,
            components,
        )

    def shifted(self, shift: float) -> Green:
        """With `shift` times u added to the equation."""
        known = self.backbone.coefficients
        r = known.get("r", np.zeros((len(self.domain.mesh.cells), 1))) + shift
        return Green(replace(self.backbone, coefficients={**known, "r": r}), self.domain, self.components)

    @property
    def complex(self) -> bool:
        return self.backbone.complex

    @property
    def symmetric(self) -> bool:
        return "velocity" not in self.backbone.coefficients

    @property
    def size(self) -> int:
        return self.system.size

    def coefficients(self) -> dict[str, np.ndarray]:
        return physical(self.backbone, self.domain, self.backbone.plane_strain)

    def on(self, domain: Domain, where: Located) -> Green:
        return _backbone(self, domain, where)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        backbone, arrays = self.backbone, dict[str, np.ndarray]()
        description = {key: vars(backbone)[key] for key in ("family", "order", "smoothing", "equation", "plane_strain")}
        for name, values in backbone.coefficients.items():
            arrays |= {f"real.{name}": values.real} | ({f"imaginary.{name}": values.imag} if backbone.complex else {})
        arrays |= {name: mask for name in ("heated", "driven") if (mask := vars(backbone)[name]) is not None}
        return description, arrays

    @classmethod
    def restored(
        cls, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], domain: Domain, components: int
    ) -> Green:
        """`components` counts a complex one as two."""
        real = {name.removeprefix("real."): v for name, v in arrays.items() if name.startswith("real.")}
        coefficients = {
            k: v + 1j * arrays[f"imaginary.{k}"] if f"imaginary.{k}" in arrays else v for k, v in real.items()
        }
        backbone = Backbone(
            coefficients=coefficients, heated=arrays.get("heated"), driven=arrays.get("driven"), **description
        )
        return cls(backbone, domain, components // (1 + backbone.complex))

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

    def adjoint(
        self, where: Where, weights: np.ndarray | None = None, names: Sequence[str] | None = None
    ) -> dict[str, np.ndarray]:
        """The transpose of `apply`, for `weights` (p, c, s). By default there is a column for each p and c."""
        (solver, coupling), evaluation = self._factors, self._evaluation(where).T
        right = evaluation.toarray() if weights is None else evaluation @ weights.reshape(evaluation.shape[1], -1)
        response = solver.solve(right, transposed=True)
        return {
            name: self.loads.transposed(
                name, right - coupling.T @ response if name == "g" else response, self.backbone.smoothing[name]
            )
            for name in names or self.loads.chains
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


def engineering_constants(mu: np.ndarray, lam: np.ndarray, plane_stress: bool) -> dict[str, np.ndarray]:
    poisson = lam / (lam + 2 * mu) if plane_stress else lam / (2 * (lam + mu))
    return {"young": 2 * mu * (1 + poisson), "poisson": poisson.real}


def physical(backbone: Backbone, domain: Domain, plane_strain: bool = False) -> dict[str, np.ndarray]:
    """One value for each cell, and for robin one for each boundary facet. A term that is absent is zero."""
    found = {name: values.mean(axis=1) for name, values in backbone.coefficients.items()}
    (m, _), dim = domain.mesh.cells.shape, domain.dim
    if "robin" in found or backbone.family == "diffusion":
        robin = found.get("robin", np.zeros(1))
        found["robin"] = np.zeros(len(domain.dirichlet), robin.dtype)
        found["robin"][~domain.dirichlet] = robin
    if backbone.family == "elasticity":
        return engineering_constants(found.pop("mu"), found.pop("lam"), dim == 2 and not plane_strain) | found
    if backbone.family == "stokes":
        return {"viscosity": found.pop("a")} | found
    a = found["a"] if found["a"].ndim == 3 else found["a"][:, None, None] * np.eye(dim)
    return {"a": a, "velocity": np.zeros((m, dim)), "r": np.zeros(m)} | found | {"a": a}


_QUADRATIC_UNKNOWNS = {1: 1e6, 2: 1e6, 3: 2e5}  # a mesh with more is fine enough for linear elements


def _robin(values: np.ndarray, old: Domain, new: Domain) -> np.ndarray:
    """Each facet takes the value of the nearest old one that faces the same way."""

    def tagged(domain: Domain, spread: np.ndarray) -> np.ndarray:
        points = (spread @ domain.mesh.points[domain.facets["flux"]]).reshape(-1, domain.dim)
        return np.c_[
            points, np.repeat(domain.mesh.boundary_normals[~domain.dirichlet], len(spread), 0) * old.length / 20
        ]

    spread = np.random.default_rng(0).dirichlet(np.ones(old.dim), 32)
    return values[KDTree(tagged(old, spread)).query(tagged(new, sample_points(new.dim, 1)))[1] // len(spread)]


def _backbone(green: Green, new: Domain, nodes: Located) -> Green:
    backbone, old, mesh = green.backbone, green.domain, new.mesh
    large = len(mesh.points) * green.components * 2**mesh.dim > _QUADRATIC_UNKNOWNS[mesh.dim]
    order = 1 if large and backbone.family != "stokes" else backbone.order
    count = max(values.shape[1] for values in backbone.coefficients.values())
    where = located_in(old.mesh, (sample_points(mesh.dim + 1, count) @ mesh.points[mesh.cells]).reshape(-1, mesh.dim))
    coefficients = {
        name: _robin(values, old, new)
        if name == "robin"
        else backbone.at(name, where).reshape(-1, count, *values.shape[2:])
        for name, values in backbone.coefficients.items()
    }
    heated = backbone.heated
    if heated is not None:
        inside = heated[old.mesh.cells[where.cells]].reshape(len(mesh.cells), -1).all(axis=1)
        heated = np.isin(np.arange(len(mesh.points)), mesh.cells[inside])
    driven = None if backbone.driven is None else nodes.interpolation(old.mesh) @ backbone.driven > 1 - 1e-6
    smoothing = backbone.smoothing if order == backbone.order else dict.fromkeys(backbone.smoothing, (0.5,))
    return Green(
        Backbone(
            backbone.family, order, coefficients, smoothing, heated, driven, backbone.equation, backbone.plane_strain
        ),
        new,
        green.components,
    )
