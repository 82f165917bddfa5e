"""One equation: a family, an element, its blocks by name, and their values θ.

θ  ->  fields = start + Σ basis(block) θ(block)  ->  coefficients, by the family  ->  K(θ), by the simulator
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from greenop.data.runs import Arrays
from greenop.errors import InputError, listing
from greenop.fem.elements import element
from greenop.fem.loads import Footprints, Smoothing, default_smoothing
from greenop.fem.space import Space
from greenop.pde.bases import SMOOTHING, Bases, Block, Masks, everywhere, mode_count
from greenop.pde.family import LARGEST_LOGARITHM, Coefficients, Family, Field, Fields, Scales
from greenop.pde.knowledge import Statement
from greenop.pde.laws import CELSIUS, FACTOR, LAW_FIELDS, Range, U, on_pieces, radiation_fields, radiative_film

Parameters = Mapping[Block, np.ndarray]  # each (columns, channels), as the departure from the field's start

_STEP = 1e-5  # of the central differences that go from fields to coefficients
_SMOOTHING_RANGE = (-0.3, 1.6)  # outside it, these weights would make up for a wrong equation
_SMOOTHING_SLOPE = 2.5  # with which a weight moves about as fast as its entry of θ
_CONTRADICTION = 4.0  # the cost of departing from a value that the user holds to be exact
_SOFTNESS = 1e-3  # of the corner at which a linear `scale` is kept from going below zero


def _soft_logarithm(values: np.ndarray) -> np.ndarray:
    return np.log((values + np.hypot(values, _SOFTNESS)) / 2 + 1e-300)


@dataclass(frozen=True)
class Model:
    """Two models are equal if they have the same form, whatever their values.

    Attributes:
        confined: the inputs that act within their `footprints` only.
        centred: there is also a fixed load of unknown shape, so only differences between runs are fitted.
        linear_scale: the blocks of `scale` give the leading coefficient and not its logarithm. That suits one which
            vanishes at a point.
        cellwise: `scale` also has a value for each cell, which is in `cells`.
        parameters: θ, by block. A block that is not among them is zero.
        drifting: each run has an ambient of its own, which is fitted too.
        euler: the runs took steps of implicit Euler from each of their times to the next.
        lagging: each sensor has an offset and a lag of its own, which are fitted too.
        celsius: radiation takes u to be in degrees Celsius, and not in kelvin.
        values: of the variables that it has been `given`, as `pde.laws.on_pieces` takes them.
        stated: coefficients that the user has given on some sets, where they take the place of the fitted ones. A
            block that is named after a statement lets the fit depart from it.
        known: coefficients that are given as arrays, and add to those of the blocks. A built-in case has only these.
        smoothing: the weights of the inputs' corrections, where no block fits them. By default, those of the element.
    """

    family: Family
    element: str
    blocks: tuple[Block, ...] = ()
    confined: frozenset[str] = frozenset()
    centred: bool = False
    linear_scale: bool = False
    cellwise: bool = False
    drifting: bool = False
    euler: bool = False
    lagging: bool = False
    celsius: bool = False
    values: Arrays = field(default_factory=dict, compare=False)
    stated: tuple[Statement, ...] = field(default=(), compare=False)
    parameters: Parameters = field(default_factory=dict, compare=False)
    cells: np.ndarray | None = field(default=None, compare=False)
    known: Coefficients = field(default_factory=dict, compare=False)
    smoothing: Smoothing | None = field(default=None, compare=False)
    scales: Scales = field(default_factory=Scales, compare=False)
    footprints: Footprints = field(default_factory=Footprints, compare=False)
    bases: Bases | None = field(default=None, compare=False)

    def __str__(self) -> str:
        """Such as: diffusion on P2: scale (3 parts), robin."""
        counts = Counter((block.field, block.kind) for block in self.blocks)
        kinds = {"part": "{} parts", "layer": "{} layers", "modes": "smooth {}"}
        words = []
        for name in self.field_names:
            ways = [text.format(counts[name, kind]) for kind, text in kinds.items() if counts[name, kind]]
            ways += ["cells"] if self.cellwise and name == "scale" else []
            ways += [f"{b.variable} {b.shape} {b.which}".strip() for b in self.laws if b.field == name]
            words.append(f"{name} ({', '.join(ways)})" if ways else name)
        words += ["fixed load"] if self.centred else []
        words += ["an ambient for each run"] if self.drifting else []
        words += ["Celsius"] if self.celsius else []
        words += ["implicit Euler"] if self.euler else []
        words += ["sensors that lag"] if self.lagging else []
        name = f"axisymmetric {self.family.name}" if self.family.axisymmetric else self.family.name
        return f"{name} on {self.element}: {', '.join(words)}"

    def having(self, blocks: Iterable[Block]) -> Model:
        """With just these blocks. Those that it has already keep their values."""
        kept = tuple(sorted(set(blocks)))
        return replace(self, blocks=kept, parameters={b: self.parameters[b] for b in kept if b in self.parameters})

    def adding(self, blocks: Iterable[Block]) -> Model:
        return self.having([*self.blocks, *blocks])

    def without(self, *names: str) -> Model:
        """Without these fields."""
        return self.having(block for block in self.blocks if block.field not in names)

    def prior(self, name: str) -> Field:
        """What the family says of one of its fields."""
        if name in self.family.fields:
            return self.family.fields[name]
        if name == SMOOTHING:
            return Field(spread=0.5)
        if name in LAW_FIELDS:
            return LAW_FIELDS[name]
        spread = next(own.spread for own in self.stated if own.label == name)
        return Field(
            cost=0.0 if spread else _CONTRADICTION, spread=spread or 1.0, over="all", logarithmic=True, parts=False
        )

    @property
    def field_names(self) -> list[str]:
        return list(dict.fromkeys(block.field for block in self.blocks if block.field != SMOOTHING))

    @property
    def varying(self) -> bool:
        """Some field varies smoothly, or from cell to cell."""
        return self.cellwise or any(block.kind == "modes" for block in self.blocks)

    @property
    def laws(self) -> list[Block]:
        return [block for block in self.blocks if block.kind == "law"]

    @cached_property
    def variables(self) -> frozenset[str]:
        """The parameters that its coefficients follow, and u if they follow that."""
        spelt = {name.lower(): name for name in self.scales.ranges}
        named = (spelt.get(name, name) for statement in self.stated for name in statement.variables)
        radiating = [U] if self.radiating else []
        return frozenset([*(block.variable for block in self.laws), *named, *radiating])

    @property
    def radiating(self) -> bool:
        return "emissivity" in (*self.field_names, *(statement.name for statement in self.stated))

    @property
    def nonlinear(self) -> bool:
        return U in self.variables

    def given(self, values: Mapping[str, Any]) -> Model:
        """At these values of its variables. Given u, its matrix is the secant one at that state."""
        return replace(self, values={**self.values, **{name: np.ravel(own) for name, own in values.items()}})

    def range_of(self, name: str) -> Range:
        return Range(*self.scales.ranges[name])

    def _variable(self, space: Space, name: str, over: str) -> np.ndarray:
        return on_pieces(space, name, self.values.get(name, np.array([self.range_of(name).usual])), over)

    def stated_values(self, space: Space, statement: Statement) -> np.ndarray:
        """As `Statement.values`."""
        known = {name.lower(): name for name in self.scales.ranges}
        for name in (name for name in statement.variables if name not in known):
            raise InputError(f"{statement.expression.label} uses {name!r}; known are {listing([*'xyz', *known])}.")
        over = self.family.settable()[statement.name].over
        variables = {name: self._variable(space, known[name], over) for name in statement.variables}
        return statement.values(self.family, space, variables)

    def exponent(self, block: Block) -> float:
        """λ, of a law that is a power."""
        own = block._replace(which="", shape="exponent")
        fitted = self.theta[self.slices[own]][0] if own in self.slices else 0.0
        return float(np.clip(fitted + (not self.prior(block.field).logarithmic), -6, 6))

    def _law(self, space: Space, block: Block) -> np.ndarray:
        """(pieces, Q, 1): the mask times φ. For an exponent, it is the derivative in that of the powers' terms."""
        assert self.bases is not None
        over = self.prior(block.field).over
        mask = self.bases.basis(space, block, over)
        span = self.range_of(block.variable)
        values = self._variable(space, block.variable, over)[..., None]
        if block.shape.isdigit():
            return mask * span.monomial(values, block.variable, int(block.shape))
        exponent = self.exponent(block)
        if block.shape == "power":
            return mask * span.power(values, exponent)
        powers = (own for own in self.laws if own._replace(which="") == block._replace(shape="power"))
        sizes = sum((self.bases.basis(space, own, over) * self.theta[self.slices[own]] for own in powers), 0 * mask)
        return sizes * (span.power(values, exponent + _STEP) - span.power(values, exponent - _STEP)) / (2 * _STEP)

    @property
    def resting(self) -> bool:
        """It has a fixed load that was fitted: an ambient, or one of unknown shape."""
        return self.centred or "ambient" in self.field_names

    @property
    def order(self) -> int:
        return element(self.element, self.family.dim).order

    @property
    def simplex(self) -> bool:
        return element(self.element, self.family.dim).simplex

    def columns(self, block: Block) -> int:
        """Those of a block's basis."""
        return mode_count(self.family.dim, int(block.which)) if block.kind == "modes" else 1

    @cached_property
    def slices(self) -> dict[Block, slice]:
        """Where each block stands in θ."""
        sizes = [self.columns(block) * self.prior(block.field).channels for block in self.blocks]
        ends = np.cumsum(sizes)
        return {block: slice(end - size, end) for block, size, end in zip(self.blocks, sizes, ends, strict=True)}

    def entries(self, blocks: Iterable[Block]) -> np.ndarray:
        """The places of these blocks in θ."""
        return np.r_[tuple(self.slices[block] for block in blocks)]

    def by_entry(self, values: Sequence[float]) -> np.ndarray:
        """A value for each block, repeated for each of its entries in θ."""
        return np.repeat(values, [part.stop - part.start for part in self.slices.values()])

    @cached_property
    def theta(self) -> np.ndarray:
        theta = np.zeros(sum(part.stop - part.start for part in self.slices.values()))
        for block in self.slices.keys() & self.parameters.keys():
            theta[self.slices[block]] = self.parameters[block].ravel()
        return theta

    def at(self, theta: np.ndarray) -> Model:
        """With other values."""
        parameters = {b: theta[part].reshape(-1, self.prior(b.field).channels) for b, part in self.slices.items()}
        return replace(self, parameters=parameters)

    def basis(self, space: Space, block: Block) -> np.ndarray:
        """(pieces, Q, columns)"""
        assert self.bases is not None, "a model with blocks has bases"
        if block.kind == "law":
            return self._law(space, block)
        return self.bases.basis(space, block, self.prior(block.field).over)

    def masks(self, space: Space, over: str) -> Masks:
        """The parts of the cells, facets or contacts, or the layers, that may have a block of their own."""
        return self.bases.parts(space, over) if self.bases else {}

    def departures(self, space: Space, theta: np.ndarray) -> Fields:
        """Each field less its start, which is linear in `theta`."""
        found: Fields = {}
        for block, values in self.at(theta).parameters.items():
            if block.field != SMOOTHING:
                found[block.field] = found.get(block.field, 0.0) + self.basis(space, block) @ values
        return found

    @property
    def amounts(self) -> np.ndarray:
        """θ as the factors on the bases. An exponent acts within the basis of its power."""
        return self.theta * self.by_entry([block.shape != "exponent" for block in self.blocks])

    def fields(self, space: Space) -> Fields:
        return {name: values + self.prior(name).start for name, values in self.departures(space, self.amounts).items()}

    def linked(self, fields: Fields) -> Fields:
        """The fields as the family takes them, in which `scale` is a logarithm."""
        scale = fields["scale"]
        if self.linear_scale:
            scale = _soft_logarithm(1 + scale)
        if FACTOR in fields:
            scale = scale + _soft_logarithm(1 + fields[FACTOR])
        return fields | {"scale": scale if self.cells is None else scale + self.cells[:, None, None]}

    def where_stated(self, space: Space, statement: Statement) -> np.ndarray:
        """A mask over the pieces that its coefficient has its values on."""
        over = self.family.settable()[statement.name].over
        if statement.part is None:
            return everywhere(space, over) > 0
        assert self.bases is not None
        return self.bases.named(space, over, statement.part, statement.label)

    def _as_stated(self, space: Space, coefficients: Coefficients, fields: Fields) -> dict[str, np.ndarray]:
        """A later statement takes the place of an earlier one."""
        settings = self.family.as_settings(coefficients)
        for statement in self.stated:
            name = statement.name
            values = self.stated_values(space, statement)
            if statement.label in fields:
                departure = fields[statement.label].clip(-LARGEST_LOGARITHM, LARGEST_LOGARITHM).item()
                shifted = name == "ambient" and not statement.spread  # it may be in another scale, or zero
                values = values + departure * self.scales.spread if shifted else values * np.exp(departure)
            if name == "ambient" and statement.part is None and values.size == 1:
                settings["ambient"] = values
                settings.pop("film_ambient", None)
                continue
            if name == "ambient":
                name = "film_ambient"
                settings.setdefault(name, settings.get("ambient", np.zeros((1, 1))))
            fitted = settings.get(name, np.zeros_like(values[:1, :1]))
            if {fitted.ndim, values.ndim} == {2, 4}:
                fitted, values = (
                    v if v.ndim == 4 else v[..., None, None] * np.eye(self.family.dim) for v in (fitted, values)
                )
            mask = self.where_stated(space, statement)
            settings[name] = np.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, fitted)
        return self.family.from_settings(settings)

    def acting(self, space: Space, name: str) -> np.ndarray:
        """A mask over the pieces of one of the family's fields: where no statement has taken its place."""
        whole = everywhere(space, self.prior(name).over) > 0
        if not self.stated or not whole.any():
            return whole
        always = [own for own, prior in self.family.fields.items() if not prior.cost]
        probe = replace(self.having(map(Block, [*always, name])), parameters={}, cells=None)
        fields = probe.fields(space)
        if name.endswith("ambient"):  # which acts through a film
            fields["robin"] = everywhere(space, "facets")[:, None, None]
        changes = probe.derivative(space, fields, {name: np.ones(self.prior(name).channels)})
        if self.prior(name).over == "all":
            return whole & any(np.abs(values).max() > 0 for values in changes.values())
        moved = [np.abs(v).reshape(len(v), -1).max(axis=1) > 0 for v in changes.values() if len(v) == len(whole)]
        return np.any([np.zeros_like(whole), *moved], axis=0)

    def _radiation(self, space: Space, coefficients: Coefficients) -> dict[str, np.ndarray]:
        """As a film of its own. Surroundings that are neither fitted nor stated follow the ambient, and its column."""
        zero = CELSIUS * self.celsius
        surroundings = coefficients.get("surroundings", coefficients.get("ambient", np.zeros((1, 1))))
        moved = surroundings + self.values.get("ambient", 0.0) * ("surroundings" not in coefficients)
        film = radiative_film(coefficients["emissivity"], self._variable(space, U, "facets") + zero, moved + zero)
        return {"radiative": film, "irradiation": film * surroundings}

    def coefficients(self, space: Space, fields: Fields | None = None) -> dict[str, np.ndarray]:
        """In the user's units, each (pieces, Q, ...): for its own fields, or for others."""
        found = {}
        if self.blocks:
            normals = space.mesh.boundary_normals[space.domain.dirichlet]
            fields = self.fields(space) if fields is None else fields
            found = self.family.coefficients(self.linked(fields), replace(self.scales, normals=normals))
            if "emissivity" in fields:
                found |= radiation_fields(
                    fields, self.scales, CELSIUS * self.celsius, found.get("ambient", np.zeros((1, 1)))
                )
            found = self.family.with_fixed_loads(self._as_stated(space, found, fields) if self.stated else found)
            found |= self._radiation(space, found) if "emissivity" in found else {}
        return found | {name: found.get(name, 0.0) + values for name, values in self.known.items()}

    def derivative(self, space: Space, fields: Fields, direction: Fields) -> dict[str, np.ndarray]:
        """Of the coefficients, as its `fields` move in a `direction`. Those that do not change are left out."""
        high, low = (
            self.coefficients(space, fields | {name: fields[name] + step * v for name, v in direction.items()})
            for step in (_STEP, -_STEP)
        )
        changes = {name: (high[name] - low[name]) / (2 * _STEP) for name in high}
        return {name: change for name, change in changes.items() if change.any()}

    def weight(self, block: Block) -> tuple[float, float]:
        """That of a correction to an input, and its derivative in θ. A logistic curve keeps it within its range."""
        low, high = _SMOOTHING_RANGE
        start = (default_smoothing(self.order)[block.kind][int(block.which)] - low) / (high - low)
        share = expit(logit(start) + _SMOOTHING_SLOPE * self.theta[self.slices[block]][0])
        return float(low + (high - low) * share), float((high - low) * _SMOOTHING_SLOPE * share * (1 - share))

    @cached_property
    def weights(self) -> dict[str, list[float]]:
        """For f, g and the flux, those of their corrections."""
        usual = default_smoothing(self.order) if self.smoothing is None else self.smoothing
        weights = {name: list(values) for name, values in usual.items()}
        for block in self.blocks:
            if block.field == SMOOTHING:
                weights[block.kind][int(block.which)] = self.weight(block)[0]
        return weights

    @property
    def acting_footprints(self) -> Footprints:
        """Without those of the inputs that are not `confined`."""
        return replace(self.footprints, **{name: None for name in ("f", "flux") if name not in self.confined})

    def trimmed(self) -> Model:
        """Without the masks of the blocks that it does not have, so that it is small to send and to store."""
        names = [*(block.which for block in self.blocks), *(own.part for own in self.stated if own.part is not None)]
        return replace(self, bases=self.bases and self.bases.only(names, self.simplex))
