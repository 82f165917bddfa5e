"""All that the kernels on mesh envelopes depend on besides their parameters. It is stored with the operator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.neural.features import insulated_laplacian, nearness, neumann_modes, scaled_positions, waves
from greenop.neural.mesh.resolvents import Envelope, Flat, KnownRows, Local, Resolvent, Squared, rule_error
from greenop.neural.rules import Quadrature
from greenop.pde.green import Green
from greenop.pde.storage import restored_model, stored_model

_POWER_STEPS = 6
_QUADRATIC_UNKNOWNS = 30_000  # on a finer mesh linear elements are as good, and their solves cost far less
_ROW_SECONDS = 7e-7  # of one core, for each unknown: the solves for one x point's row of all envelopes
_LEAST_ROWS, _ROWS_PER_SAMPLE = 600, 10  # the work of setting up and of judging the networks, counted in such rows
_LAPLACIAN_SHIFTS = (1 / 3, 2 / 3, 1.0)  # on a logarithmic scale, from the least eigenvalue to one of the mesh's size
_LIFTED_SHIFTS = (1 / 4, 1 / 2, 3 / 4, 1.0)  # each lag has a reach of its own
_EQUATION_SHIFTS = (1 / 2,)  # its factors cost more, and it is nearer the truth as it is


def _width(domain: Domain, components: int) -> int:
    """One component serves for all that are held alike."""
    return 1 if domain.constraints.facets is None and domain.constraints.pins is None else components


def element_order(domain: Domain, components: int, samples: int = 0, seconds: float = np.inf) -> int:
    """Quadratic, if the mesh is small and what no training can do without takes less than half of the `seconds`."""
    unknowns = _width(domain, components) * len(domain.points) * 2**domain.dim
    needed = _ROW_SECONDS * unknowns * (_LEAST_ROWS + _ROWS_PER_SAMPLE * samples * components)
    return 2 if unknowns <= _QUADRATIC_UNKNOWNS and needed < seconds / 2 else 1


def _laplacian(domain: Domain, components: int, order: int | None = None) -> Green:
    return Green.laplacian(domain, _width(domain, components), order or element_order(domain, components))


def _held(domain: Domain, components: int) -> bool:
    """Every piece of the mesh has a support for every component."""
    return all(len(np.unique(domain.pieces[fixed])) > domain.pieces.max() for fixed in domain.fixed(components).T)


def _lowest_mode(resolvent: Resolvent) -> tuple[np.ndarray, float]:
    """By power iteration: the source (n, components, 1) with the largest response, and the eigenvalue of K for it."""
    domain = resolvent.green.domain
    mode, size = (1 + waves(domain, len(resolvent.scales["f"])))[..., None], 1.0
    for _ in range(_POWER_STEPS if resolvent.width == mode.shape[1] else 0):
        mode = resolvent.forward({"f": mode}, domain.nodes["f"])
        size = float(np.sqrt(np.mean(mode**2)))
        mode = mode / size
    return mode, 1 / size


@dataclass(frozen=True, eq=False)
class Resolvents:
    """(K + sM)⁻¹M for one operator K and several shifts s, between fields in the given `units`.

    The first has a norm of about 1. The others shrink as the square root of their own norms, a compromise that lets
    the networks reach short lengths without leaning on them. They all extend g in the same proportions.
    """

    green: Green
    shifts: Sequence[float]
    scales: Sequence[float]
    units: Mapping[str, Sequence[float]]
    quadrature: Quadrature
    componentwise: bool

    @classmethod
    def spread(
        cls, first: Resolvents, steps: Sequence[float], highest: float | None = None, span: float = 1.0
    ) -> Resolvents:
        """`first`, which has one shift and no scale, with more shifts: up to `highest`, or over a `span` of ratios."""
        (plain,) = first.members
        bare = replace(plain, scales={name: np.ones_like(values) for name, values in plain.scales.items()})
        mode, lowest = _lowest_mode(bare)
        size = float(np.sqrt(np.mean(plain.forward({"f": mode}, plain.green.domain.nodes["f"]) ** 2)))
        ratios = (span if highest is None else max(highest / lowest, 8.0)) ** np.array(steps)
        shifts = [*first.shifts, *(first.shifts[0] + lowest * ratios).tolist()]
        return replace(first, shifts=shifts, scales=(np.sqrt(np.r_[1, 1 + ratios]) / size).tolist())

    @property
    def width(self) -> int:
        return len(self.units["u"])

    @cached_property
    def members(self) -> list[Resolvent]:
        domain, members = self.green.domain, []
        u, f, error = np.array(self.units["u"]), np.array(self.units["f"]), rule_error(domain, self.quadrature)
        for shift, scale in zip(self.shifts, self.scales, strict=True):
            green = self.green.shifted(shift) if shift else self.green
            scales = {"u": 1 / u, "f": f * scale, "g": u * scale / self.scales[0]}
            scales["flux"] = np.array(self.units["flux"]) * scale
            members.append(Resolvent(green, scales, self.componentwise, error))
        return members

    @cached_property
    def squared(self) -> Squared:
        return Squared(self.members[0])

    @cached_property
    def flat(self) -> Flat:
        return Flat.of(self.members[1], self.quadrature, 1 / self.scales[0])

    def description(self) -> dict[str, Any]:
        return {"shifts": self.shifts, "scales": self.scales, "units": self.units, "componentwise": self.componentwise}


@dataclass(frozen=True, eq=False)
class MeshBasis:
    """
    Attributes:
        features: (n, k) the networks' inputs at the nodes.
        equation: those of the fitted equation, if there is one.
        seen: the inputs that are not zero in all training samples.
        asymmetry: how far ψ and χ may differ.
        flats: how often the flat envelope is used, which multiplies its rank.
        walls: kernels on the wall envelopes are added.
        lifted: the components of f are those of a lifted source, for a scalar u.
        local: they also act at x itself.
        known: a cache during training, which is not stored.
    """

    domain: Domain
    components: int
    features: np.ndarray
    laplacian: Resolvents
    equation: Resolvents | None
    seen: Sequence[str]
    asymmetry: float = 0.1
    flats: int = 2
    walls: bool = False
    lifted: bool = False
    local: bool = False
    known: KnownRows = field(default_factory=KnownRows)

    @classmethod
    def of(
        cls,
        domain: Domain,
        units: Mapping[str, Sequence[float]],
        quadrature: Quadrature,
        seen: Sequence[str],
        equation: Green | None = None,
        order: int | None = None,
        lifted: bool = False,
    ) -> MeshBasis:
        """`units` are the model's, for u, f and the flux. `order` is that of the Laplacian's elements."""
        components, insulated = len(units["u"]), insulated_laplacian(domain)
        modes, lowest = neumann_modes(insulated)
        green = _laplacian(domain, components, order)
        ones = [1.0] * green.components
        first = Resolvents(
            green,
            shifts=[0.0 if _held(domain, components) else lowest / 4],
            scales=[1.0],
            units={"u": ones, "f": ones, "flux": [domain.length] * len(ones)},
            quadrature=quadrature,
            componentwise=True,
        )
        highest = 4 * (len(domain.points) / domain.mesh.measure) ** (2 / domain.dim)
        laplacian, fitted = Resolvents.spread(first, _LIFTED_SHIFTS if lifted else _LAPLACIAN_SHIFTS, highest), None
        if equation is not None:
            first = Resolvents(equation, [0.0], [1.0], units, quadrature, componentwise=False)
            steps = _EQUATION_SHIFTS if len(units["f"]) == components else ()
            fitted = Resolvents.spread(first, steps, span=(laplacian.scales[-1] / laplacian.scales[0]) ** 2)
        features = np.c_[scaled_positions(domain), modes, nearness(domain, insulated, laplacian.shifts[1:])]
        return cls(domain, components, features, laplacian, fitted, tuple(seen), lifted=lifted)

    def count(self, own: int) -> int:
        """The length of `envelopes(own)`, which takes solves to make."""
        return (len(self.equation.shifts) if self.equation else 0) + own + self.flats + self.local

    def resolvents(self, own: int) -> int:
        """How many of `envelopes(own)` are resolvents. They come first, and the last has the shortest reach."""
        return (len(self.equation.shifts) if self.equation else 0) + min(own, len(self.laplacian.shifts))

    def traces(self, own: int) -> np.ndarray:
        """(envelopes, c, c): how much of each component of g each of `envelopes(own)` has on the boundary."""
        c = self.components
        kinds = [(self.equation, np.eye(c)), (self.laplacian, np.ones((c, c)))]
        found = [scale / kind.scales[0] * mask for kind, mask in kinds if kind for scale in kind.scales]
        count = self.resolvents(own)
        return np.array(found[:count] + [np.zeros((c, c))] * (self.count(own) - count))

    def with_linear_inputs(self) -> MeshBasis:
        """For samples whose solver took the inputs as linear in each cell, and did not see smooth fields."""
        green = self.laplacian.green
        linear = Green(replace(green.model, smoothing={}), green.discretisation)
        return replace(self, laplacian=replace(self.laplacian, green=linear))

    def envelopes(self, count: int) -> list[Envelope]:
        """The equation's, then `count` of the Laplacian's five, then the flat ones."""
        laplacian: list[Envelope] = [*self.laplacian.members, self.laplacian.squared]
        return [
            *(self.equation.members if self.equation else ()),
            *laplacian[:count],
            *[self.laplacian.flat] * self.flats,
            *[Local(self.domain)] * self.local,
        ]

    @property
    def nbytes(self) -> int:
        members = self.laplacian.members + (self.equation.members if self.equation else [])
        return self.features.nbytes + sum(member.green.nbytes for member in members)

    def on(self, domain: Domain, where: Located) -> MeshBasis:
        """On another mesh, whose nodes lie at `where` in this one."""
        moved = replace(
            self,
            domain=domain,
            features=where.interpolation(self.domain.mesh) @ self.features,
            laplacian=replace(self.laplacian, green=_laplacian(domain, self.components)),
            equation=self.equation and replace(self.equation, green=self.equation.green.on(domain, where)),
        )
        return moved.with_linear_inputs() if self._linear else moved

    @property
    def order(self) -> int:
        return self.laplacian.green.model.order

    @property
    def unknowns(self) -> int:
        """Those of the largest envelope."""
        return max(kind.green.system.size for kind in (self.laplacian, self.equation) if kind)

    @property
    def _linear(self) -> bool:
        return not self.laplacian.green.model.weights

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        description = {name: vars(self)[name] for name in ("components", "seen", "asymmetry", "flats", "walls")}
        description |= {"quadrature": asdict(self.laplacian.quadrature), "laplacian": self.laplacian.description()}
        description |= {"order": self.order, "linear": self._linear, "lifted": self.lifted, "local": self.local}
        arrays = {"features": self.features}
        if self.equation:
            description["green"], own = stored_model(self.equation.green.model)
            description["equation"] = self.equation.description()
            arrays |= {f"green.{name}": values for name, values in own.items()}
        return description, arrays

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], domain: Domain) -> MeshBasis:
        components, quadrature, equation = description["components"], Quadrature(**description["quadrature"]), None
        if "equation" in description:
            own = {name.removeprefix("green."): v for name, v in arrays.items() if name.startswith("green.")}
            green = Green(restored_model(description["green"], own), domain)
            equation = Resolvents(green, quadrature=quadrature, **description["equation"])
        laplacian = _laplacian(domain, components, description["order"])
        basis = cls(
            domain,
            components,
            arrays["features"],
            Resolvents(laplacian, quadrature=quadrature, **description["laplacian"]),
            equation,
            seen=tuple(description["seen"]),
            asymmetry=description["asymmetry"],
            flats=description["flats"],
            walls=description["walls"],
            lifted=description.get("lifted", False),
            local=description.get("local", False),
        )
        return basis.with_linear_inputs() if description["linear"] else basis
