"""The posterior over a model's θ, and what it says of the coefficients and of new answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from greenop.data.runs import Arrays
from greenop.fem.space import Space
from greenop.mesh.loads import AMBIENT
from greenop.pde.bases import SMOOTHING
from greenop.pde.family import Coefficients, Fields
from greenop.pde.green import Green
from greenop.pde.model import Model
from greenop.pde.places import on_mesh
from greenop.pde.simulator import Excitation
from greenop.pde.storage import Stored, restored_coefficients, restored_model, stored_coefficients, stored_model
from greenop.pde.transfer import ModelTransfer

_DRAWS = 14  # each costs a solve for every answer, and so many give its deviation to about a fifth


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """What a linear equation leaves out: Σ_k K(terms[k]) p_k(v), with v = (u - level) / spread.

    Attributes:
        polynomials: for each term, the factors on v, v² and so on.
        unexplained: the share of the linear equation's error that is left beside it.
        constant: in the last polynomial.
    """

    level: float
    spread: float
    terms: Sequence[Coefficients]
    polynomials: Sequence[Sequence[float]]
    unexplained: float = 1.0
    constant: float = 0.0

    def change(self, green: Green, u: np.ndarray) -> np.ndarray:
        """What it adds to the answers `u` (samples, all nodes, 1), at the predicted nodes."""
        v = green.space.lift @ ((u[..., 0].T - self.level) / self.spread)[green.space.cover.nodes]
        powers = [v * np.polynomial.polynomial.polyval(v, factors) for factors in self.polynomials]
        powers[-1] = powers[-1] + self.constant
        none = Excitation(len(u), {})
        forces = sum(green.forces(term, power, none) for term, power in zip(self.terms, powers, strict=True))
        return np.moveaxis(green.at(green.respond(-np.asarray(forces)), green.domain.free), 2, 0)


def _at_given_ambient(green: Green, draw: Coefficients, excitation: Excitation) -> Coefficients:
    """Where an answer's ambient is given, what is not known of the fitted one has no part in it."""
    found = dict(draw)
    own = green.coefficients
    for name in excitation.ambients:
        facets = None if name == AMBIENT else green.loads.surface(name)
        if "inflow" in found:
            through_film = found.get("robin", 0.0) * own.get("film_ambient", own.get("ambient", 0.0))
            found["inflow"] = np.where(True if facets is None else facets[:, None], through_film, found["inflow"])
            found["inflow"] = np.broadcast_to(found["inflow"], draw["inflow"].shape)
        if "supply" in found and facets is None:
            found["supply"] = found.get("r", 0 * found["supply"]) * own.get("ambient", 0.0)
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(ABC):
    """Its methods take the Green's operator of the model that was fitted, or that operator's space."""

    nonlinearity: Nonlinearity | None = None

    @abstractmethod
    def draws(self, space: Space) -> Sequence[Coefficients]:
        """Changes of the coefficients, whose outer products add up to about their covariance."""

    @abstractmethod
    def deviations(self, space: Space) -> Coefficients:
        """For each entry of `Family.physical`, its standard deviations."""

    @abstractmethod
    def _moved(self, transfer: ModelTransfer) -> Posterior: ...

    @abstractmethod
    def _stored(self) -> Stored: ...

    def uncertainty(self, green: Green) -> dict[str, np.ndarray]:
        """With the keys and shapes of `Green.physical`."""
        found = on_mesh(green.family, green.space, self.deviations(green.space))
        return {name: found[name] for name in green.physical()}

    def changes(self, green: Green, inputs: Arrays, fixed_load: bool) -> Iterator[np.ndarray]:
        """What each draw adds to the answers at the predicted nodes, to first order: (samples, nodes, c).

        Beside a nonlinearity, the draws reckon only with what that leaves.
        """
        excitation = green.excitation({name: np.moveaxis(values, 0, 2) for name, values in inputs.items()}, fixed_load)
        x = green.solve(excitation)
        curve = self.nonlinearity

        def answer(forces: np.ndarray) -> np.ndarray:
            return np.moveaxis(green.at(green.respond(-forces), green.domain.free), 2, 0)

        for draw in self.draws(green.space):
            yield answer(green.forces(_at_given_ambient(green, draw, excitation), x, excitation)) * (
                curve.unexplained if curve else 1.0
            )

    def spreads(self, green: Green, inputs: Arrays, fixed_load: bool = False) -> np.ndarray:
        """(samples,): the norm of each answer's standard deviation."""
        return np.sqrt(sum((change**2).sum(axis=(1, 2)) for change in self.changes(green, inputs, fixed_load)))

    def moved(self, transfer: ModelTransfer) -> Posterior:
        curve = self.nonlinearity
        curve = curve and replace(curve, terms=[transfer.carried(term) for term in curve.terms])
        return replace(self._moved(transfer), nonlinearity=curve)

    def stored(self) -> Stored:
        description, arrays = self._stored()
        curve = self.nonlinearity
        for number, term in enumerate(curve.terms if curve else ()):
            arrays |= stored_coefficients(term, f"nonlinear{number}.")
        facts = curve and {key: value for key, value in vars(curve).items() if key != "terms"}
        return description | {"nonlinearity": facts}, arrays

    @staticmethod
    def restored(description: Mapping[str, Any], arrays: Arrays) -> Posterior:
        curve = None
        if facts := description["nonlinearity"]:
            terms = [restored_coefficients(arrays, f"nonlinear{k}.") for k in range(len(facts["polynomials"]))]
            curve = Nonlinearity(terms=terms, **facts)
        if "model" in description:
            model = restored_model(description["model"], arrays)
            return LaplacePosterior(
                model, arrays["root"], description["scaled"], description.get("twinned", False), nonlinearity=curve
            )
        draws = [restored_coefficients(arrays, f"draw{k}.") for k in range(description["draws"])]
        return SampledPosterior(draws, restored_coefficients(arrays, "deviation."), nonlinearity=curve)


@dataclass(frozen=True, eq=False)
class LaplacePosterior(Posterior):
    """A Gaussian over θ.

    Attributes:
        model: the one that was fitted, with the blocks that it might also have at zero.
        root: R (p, k), for which θ has the covariance R Rᵀ.
        scaled: some load fixes the coefficients' common factor. If not, the covariance is that of their ratios.
        twinned: the user has not said which of its family's two readings holds, so the intervals cover both.
    """

    model: Model
    root: np.ndarray
    scaled: bool
    twinned: bool = False
    _known: dict[tuple[str, Space], Any] = field(default_factory=dict, init=False)

    def _means(self, space: Space, theta: np.ndarray) -> Fields:
        """Each field's departure, with one value for each piece."""
        return {name: v.mean(axis=1, keepdims=True) for name, v in self.model.departures(space, theta).items()}

    def _fields(self, space: Space) -> Fields:
        return {name: v + self.model.prior(name).start for name, v in self._means(space, self.model.amounts).items()}

    def draws(self, space: Space) -> Sequence[Coefficients]:
        """Along random directions. They are orthogonal, so a root with no more columns than that is kept exactly."""
        if ("draws", space) not in self._known:
            model = self.model
            root = self.root * model.by_entry([block.field != SMOOTHING for block in model.blocks])[:, None]
            if root.shape[1] > _DRAWS:
                mixes = np.linalg.qr(np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS)))[0]
                root = root @ mixes * np.sqrt(root.shape[1] / _DRAWS)
            fields = self._fields(space)
            draws = []
            for column, size in zip(root.T, np.abs(root).max(axis=0), strict=True):
                change = model.derivative(space, fields, self._means(space, column / (size or 1.0)))
                draws.append({name: size * values for name, values in change.items() if name in model.family.forms})
            self._known["draws", space] = draws
        return self._known["draws", space]

    def _physical(self, space: Space, fields: Fields, unit: float = 1.0) -> dict[str, np.ndarray]:
        """`unit` is a common factor on the coefficients."""
        model = replace(self.model, scales=replace(self.model.scales, unit=unit * self.model.scales.unit))
        return model.family.physical({name: v.mean(axis=1) for name, v in model.coefficients(space, fields).items()})

    def _slopes(self, space: Space, fields: Fields) -> dict[str, dict[tuple[str, int], np.ndarray]]:
        """For each entry of `Family.physical`: its derivative in each channel of a field that it depends on."""
        slopes: dict[str, dict[tuple[str, int], np.ndarray]] = {}
        for name, values in fields.items():
            for channel, step in enumerate(1e-5 * np.eye(values.shape[2])):
                high, low = (self._physical(space, fields | {name: values + sign * step}) for sign in (1, -1))
                for key in high:
                    difference = high[key] - low[key]
                    difference[np.abs(difference) <= 1e-13 * np.abs(high[key])] = 0  # rounding is no dependence
                    if difference.any():
                        slopes.setdefault(key, {})[name, channel] = difference / 2e-5
        return slopes

    def relative_deviations(self, space: Space) -> dict[str, np.ndarray]:
        """Those that hold up to the coefficients' common factor, by linear propagation of the covariance.

        They are those of a value on a part, so the rivals that vary smoothly are not counted. A coefficient that is
        fitted as a logarithm is further off upwards than its derivative says. It gets a third of the way to three
        deviations above it.
        """
        if ("deviations", space) in self._known:
            return self._known["deviations", space]
        model = self.model
        fields = self._fields(space)
        physical = self._physical(space, fields)
        slopes = self._slopes(space, fields)
        absent = model.by_entry([b.kind == "modes" and not model.theta[part].any() for b, part in model.slices.items()])
        root = self.root[:, ~self.root[absent].any(axis=0)]
        variances = {key: np.zeros(values.shape) for key, values in physical.items()}
        for column in np.linalg.qr(root.T, mode="r"):
            direction = self._means(space, column)
            for key, own in slopes.items():
                change = sum(slope.T * direction[name][:, 0, channel] for (name, channel), slope in own.items())
                variances[key] += np.abs(change).T ** 2
        found = {key: np.sqrt(values) for key, values in variances.items()}
        for key, own in slopes.items():
            size = np.abs(physical[key])
            if own.keys() & {("scale", 0), ("contact", 0)} and not model.linear_scale:
                relative = np.divide(found[key], size, out=np.zeros(size.shape), where=size > 0)
                leading = (size > 0) & (np.eye(size.shape[1], dtype=bool) if size.ndim == 3 else True)
                found[key] = np.where(leading, size * np.expm1(np.minimum(3 * relative, 20)) / 3, found[key])
            if model.cellwise and ("scale", 0) in own:  # the runs fix means over many cells, not each one's value
                found[key] = np.maximum(found[key], size)
        if self.twinned and (twin := model.family.twin()):
            others = twin.physical({name: v.mean(axis=1) for name, v in model.coefficients(space, fields).items()})
            found = {key: own + np.abs(others[key] - physical[key]) / 2 for key, own in found.items()}
        if model.centred:  # the fixed load takes up whatever level the equation rests at
            levels = [name for name, prior in model.family.fields.items() if prior.over == "all" and name in found]
            found |= {name: np.full(found[name].shape, np.inf) for name in levels}
        return self._known.setdefault(("deviations", space), found)

    def deviations(self, space: Space) -> Coefficients:
        found = dict(self.relative_deviations(space))
        if not self.scaled:
            single, double = (self._physical(space, self._fields(space), unit) for unit in (1, 2))
            found |= {k: np.full(v.shape, np.inf) for k, v in single.items() if not np.allclose(v, double[k], 1e-6, 0)}
        return found

    def _moved(self, transfer: ModelTransfer) -> Posterior:
        model = transfer.moved(self.model)
        return LaplacePosterior(model, self.root[self.model.entries(model.blocks)], self.scaled, self.twinned)

    def _stored(self) -> Stored:
        description, arrays = stored_model(self.model)
        return {"model": description, "scaled": self.scaled, "twinned": self.twinned}, arrays | {"root": self.root}


@dataclass(frozen=True, eq=False)
class SampledPosterior(Posterior):
    """That of a model whose coefficients are known as arrays alone, as they are in a file of version 3."""

    sampled_draws: Sequence[Coefficients]
    sampled_deviations: Coefficients

    def draws(self, space: Space) -> Sequence[Coefficients]:
        return self.sampled_draws

    def deviations(self, space: Space) -> Coefficients:
        return self.sampled_deviations

    def _moved(self, transfer: ModelTransfer) -> Posterior:
        deviations = transfer.carried({name: values[:, None] for name, values in self.sampled_deviations.items()})
        draws = [transfer.carried(draw) for draw in self.sampled_draws]
        return SampledPosterior(draws, {name: values[:, 0] for name, values in deviations.items()})

    def _stored(self) -> Stored:
        arrays = stored_coefficients(self.sampled_deviations, "deviation.")
        for number, draw in enumerate(self.sampled_draws):
            arrays |= stored_coefficients(draw, f"draw{number}.")
        return {"draws": len(self.sampled_draws)}, arrays
