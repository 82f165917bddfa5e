"""An equation with known coefficients, and its Green's operator on a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from greenop.fem.loads import Footprints, Loads, Smoothing, default_smoothing
from greenop.fem.singularity import Singularity
from greenop.fem.solvers import Solver, solver
from greenop.fem.space import Space, Where, box_cells
from greenop.fem.system import System
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.pde.families import family_named
from greenop.pde.families.diffusion import Diffusion
from greenop.pde.family import Coefficients, Family
from greenop.pde.places import on_mesh, values_at
from greenop.pde.transfer import Transfer

Columns = Mapping[str, np.ndarray]  # for each input, (its places, its components, s)


@dataclass(frozen=True, eq=False)
class Backbone:
    """All in the user's units. `equation` says in words what was found."""

    family: Family
    element: str
    coefficients: Coefficients
    smoothing: Smoothing
    footprints: Footprints = field(default_factory=Footprints)
    equation: str = ""


class Discrete:
    """K and the matrices of the other operands for some coefficients, with K factorised."""

    def __init__(self, family: Family, system: System, coefficients: Coefficients, direct: bool | None = None) -> None:
        terms = family.terms(coefficients) + family.constraints(coefficients, system.space.given.mesh.size)
        self.matrices = system.matrices(terms)
        self.solver: Solver = solver(system, self.matrices["u"], family.symmetric(coefficients), direct)


class Green:
    """Arrays have the samples last: (places, components, s). They are complex if the backbone is."""

    def __init__(self, backbone: Backbone, domain: Domain, loads: Loads | None = None) -> None:
        """`loads` saves building what another operator with the same elements and footprints has built."""
        self.backbone, self.domain, self.family = backbone, domain, backbone.family
        self.components, self.source_components = self.family.components, self.family.unknowns.sources
        self.system = loads.system if loads else System(Space(domain, backbone.element), self.family.unknowns)
        self.loads = loads or Loads(self.system, backbone.footprints)

    @classmethod
    def laplacian(cls, domain: Domain, components: int = 1, order: int = 1) -> Green:
        """Of -lap u = f in the user's units. It is singular unless held or periodic."""
        space = Space(domain, f"P{order}" if box_cells(domain.mesh) is None or not domain.constraints.hanging else "Q1")
        family, unit = Diffusion(domain.dim, components), {"a": np.ones((len(space.cells), 1))}
        backbone = Backbone(family, space.element.name, unit, default_smoothing(space.element.order))
        return cls(backbone, domain, Loads(System(space, family.unknowns), backbone.footprints))

    def shifted(self, shift: float) -> Green:
        """With `shift` times u added to the equation."""
        known = self.backbone.coefficients
        r = known.get("r", np.zeros((len(self.system.space.cells), 1))) + shift
        return Green(replace(self.backbone, coefficients={**known, "r": r}), self.domain, self.loads)

    @property
    def complex(self) -> bool:
        return self.family.complex

    @property
    def symmetric(self) -> bool:
        return self.family.symmetric(self.backbone.coefficients)

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes

    @cached_property
    def _factors(self) -> tuple[Solver, dict[str, sparse.csr_array]]:
        """Of K itself only the columns that g reaches are kept."""
        discrete, reduction = Discrete(self.family, self.system, self.backbone.coefficients), self.system.reduction
        reached = sparse.diags_array(1.0 * (abs(reduction.spread) @ reduction.fixed > 0))
        return discrete.solver, discrete.matrices | {"u": sparse.csr_array(discrete.matrices["u"] @ reached)}

    @property
    def solver(self) -> Solver:
        return self._factors[0]

    def _coupling(self, name: str) -> sparse.csr_array | None:
        """The load vectors of f, in a family whose own forms act on it."""
        operands = {key: matrix for key, matrix in self._factors[1].items() if key not in ("u", "one")}
        if name not in ("f", "cell_f") or not operands:
            return None
        parts = [-matrix @ self.loads.operand(name, key) for key, matrix in operands.items()]
        return sparse.csr_array(sum(parts[1:], parts[0]))

    def coefficients(self) -> dict[str, np.ndarray]:
        """What users are shown: a value for each of the mesh's cells, or for each of its boundary facets."""
        means = {name: values.mean(axis=1) for name, values in self.backbone.coefficients.items()}
        return on_mesh(self.family, self.system.space, self.family.physical(means))

    def evaluation(self, where: Where) -> sparse.csr_array:
        """(p c, size)"""
        observed = np.eye(self.components, self.family.unknowns.fields)
        return sparse.csr_array(sparse.kron(self.system.space.evaluation(where), sparse.coo_array(observed)))

    def unknowns(self, inputs: Columns, fixed_load: bool = False) -> np.ndarray:
        """(size, s): the solution at all degrees of freedom. Unless asked, it is linear in the inputs."""
        matrices = self._factors[1]
        load = given = np.zeros((self.size, next(iter(inputs.values())).shape[2]), complex if self.complex else float)
        for name, values in inputs.items():
            if not values.any():
                continue
            if (coupling := self._coupling(name)) is not None:
                load = load + coupling @ values.reshape(-1, values.shape[2])
            elif name == "g":
                given = self.loads.apply(name, values, self.backbone.smoothing)
                load = load - matrices["u"] @ given
            else:
                load = load + self.loads.apply(name, values, self.backbone.smoothing)
        if fixed_load and "one" in matrices:
            load = load - matrices["one"].toarray()
        return self.solver.solve(load) + given

    def at(self, unknowns: np.ndarray, where: Where) -> np.ndarray:
        """(p, c, s)"""
        if isinstance(where, np.ndarray):
            return unknowns.reshape(self.system.space.size, -1, unknowns.shape[1])[where, : self.components]
        return (self.evaluation(where) @ unknowns).reshape(len(where), self.components, -1)

    def apply(self, inputs: Columns, where: Where) -> np.ndarray:
        """(p, c, s)"""
        return self.at(self.unknowns(inputs), where)

    @property
    def has_fixed_load(self) -> bool:
        """Such as an ambient temperature."""
        return "one" in self._factors[1]

    def adjoint(
        self, where: Where, weights: np.ndarray | None = None, names: Sequence[str] | None = None
    ) -> dict[str, np.ndarray]:
        """The transpose of `apply`, for `weights` (p, c, s). By default there is a column for each p and c."""
        evaluation, found = self.evaluation(where).T, {}
        right = evaluation.toarray() if weights is None else evaluation @ weights.reshape(evaluation.shape[1], -1)
        response = self.solver.solve(right, transposed=True)
        for name in [name for name, nodes in self.domain.nodes.items() if len(nodes)] if names is None else names:
            if (coupling := self._coupling(name)) is not None:
                found[name] = (coupling.T @ response).reshape(-1, self.source_components, response.shape[1])
            else:
                columns = right - self._factors[1]["u"].T @ response if name == "g" else response
                found[name] = self.loads.transposed(name, columns, self.backbone.smoothing)
        return found

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        """G as (x, c, ξ, components of f), by solving for whichever has fewer points. u is ∫ G f over the mesh."""
        mesh, left, right = self.domain.mesh, self.evaluation(x), self.evaluation(xi)
        if (coupling := self._coupling("f")) is not None:  # its source is no value of u, so nodal sources stand in
            sites = (
                xi.interpolation(mesh) if isinstance(xi, Located) else sparse.eye_array(len(mesh.points)).tocsr()[xi]
            )
            right = sparse.csr_array(
                sparse.kron(sites / mesh.node_measures, np.eye(self.source_components)) @ coupling.T
            )
        elif self.family.axisymmetric:
            radii = (xi.interpolation(mesh) @ mesh.points if isinstance(xi, Located) else mesh.points[xi])[:, 0]
            right = sparse.csr_array(sparse.diags_array(np.repeat(2 * np.pi * radii, self.components)) @ right)
        if swapped := len(x) < len(xi):
            left, right = right, left
        step = max(1, 20_000_000 // self.size)
        sources = (right[start : start + step].T.toarray() for start in range(0, right.shape[0], step))
        values = np.concatenate([left @ self.solver.solve(part, swapped) for part in sources], axis=1)
        values = (values.T if swapped else values).reshape(len(x), self.components, len(xi), self.source_components)
        if self._singularity and isinstance(x, Located) and isinstance(xi, Located):
            a = [values_at(self.system.space, self.backbone.coefficients["a"], where) for where in (x, xi)]
            missed = self._singularity.correction(x, xi) / (np.add.outer(*a) / 2)
            values = values + missed[:, None, :, None] * np.eye(self.components)[:, None]
        return values

    @cached_property
    def _singularity(self) -> Singularity | None:
        """For an operator that is a multiple of the Laplacian near every point."""
        a, hidden = self.backbone.coefficients.get("a"), self.family.unknowns.fields > self.components
        if a is None or a.ndim > 2 or hidden or self.backbone.element != "P2" or self.domain.dim != 3:
            return None
        return Singularity(self.domain.mesh)

    def on(self, domain: Domain, where: Located) -> Green:
        """On another mesh, whose nodes lie at `where` in this one."""
        transfer, backbone = Transfer(self.family, self.system.space, domain), self.backbone
        element = transfer.space.element
        same = element.order == self.system.space.element.order
        moved = replace(
            backbone,
            element=element.name,
            coefficients={
                name: transfer.carried(v, self.family.over(name)) for name, v in backbone.coefficients.items()
            },
            smoothing=backbone.smoothing if same else default_smoothing(element.order),
            footprints=transfer.footprints(backbone.footprints, where),
        )
        return Green(moved, domain, Loads(System(transfer.space, self.family.unknowns), moved.footprints))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        backbone, arrays = self.backbone, dict[str, np.ndarray]()
        description = {"family": self.family.name, "setting": asdict(self.family), "element": backbone.element}
        description |= {"smoothing": backbone.smoothing, "equation": backbone.equation}
        for name, values in backbone.coefficients.items():
            arrays[f"real.{name}"] = values.real
            if np.iscomplexobj(values):
                arrays[f"imaginary.{name}"] = values.imag
        masks = {f"footprint.{name}": mask for name, mask in vars(backbone.footprints).items() if mask is not None}
        return description, arrays | masks

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], domain: Domain) -> Green:
        coefficients = {name.removeprefix("real."): v for name, v in arrays.items() if name.startswith("real.")}
        for name in coefficients:
            if f"imaginary.{name}" in arrays:
                coefficients[name] = coefficients[name] + 1j * arrays[f"imaginary.{name}"]
        backbone = Backbone(
            family=family_named(description["family"])(**description["setting"]),
            element=description["element"],
            coefficients=coefficients,
            smoothing=description["smoothing"],
            footprints=Footprints(**{name: arrays.get(f"footprint.{name}") for name in vars(Footprints())}),
            equation=description["equation"],
        )
        return cls(backbone, domain)
