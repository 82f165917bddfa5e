"""The forward model: a hypothesis set against the samples, with its solutions, their errors, and their derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from greenop.fem.loads import default_smoothing
from greenop.identify.bases import mode_count
from greenop.identify.hypothesis import SMOOTHING, Block, Hypothesis, Parameters
from greenop.identify.observations import Observations
from greenop.mesh.loads import NODAL
from greenop.pde.family import Fields
from greenop.pde.green import Discrete

_STEP = 1e-5
_FORCINGS = 6_000_000  # values that are solved for at once
_SMOOTHING_RANGE = (-0.3, 1.6)  # outside it, these weights would make up for a wrong equation
_SMOOTHING_SLOPE = 2.5  # with which a weight moves about as fast as its entry of θ


@dataclass(frozen=True, eq=False)
class State:
    """`x` holds the solutions over all unknowns, and `residual` their errors, relative to each sample's size."""

    theta: np.ndarray
    cells: np.ndarray | None
    discrete: Discrete
    x: np.ndarray
    residual: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return (np.abs(self.residual) ** 2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """For each sample, JᵀJ (s, p, p), Jᵀr (s, p) and rᵀr (s,), where J is the Jacobian of its residual r."""

    hessians: np.ndarray
    gradients: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, jacobian: np.ndarray, residual: np.ndarray) -> Linearisation:
        adjoint = jacobian.conj().swapaxes(1, 2) if np.iscomplexobj(jacobian) else jacobian.swapaxes(1, 2)
        gradients = (adjoint @ residual.T[..., None])[..., 0].real
        return cls((adjoint @ jacobian).real, gradients, (np.abs(residual) ** 2).sum(axis=0))

    def after(self, steps: np.ndarray) -> np.ndarray:
        """The squares after one step (p,), or after a step (s, p) of its own for each sample."""
        bent = (self.hessians @ steps[..., None])[..., 0]
        return np.maximum(self.squares + ((2 * self.gradients + bent) * steps).sum(axis=1), 0.0)


class ForwardModel:
    """θ holds the hypothesis' blocks in order, each as (columns, channels).

    Attributes:
        slices: where each block stands in θ.
        spreads, logarithmic: for each entry of θ, as in `Field`; and `modal`, whether it is a mode's.
    """

    def __init__(self, observations: Observations, hypothesis: Hypothesis) -> None:
        self.observations, self.hypothesis, self.family = observations, hypothesis, hypothesis.family
        self.bases, self.system = observations.shared.bases, observations.shared.system(hypothesis)
        self.columns, self.scales = observations.columns(hypothesis), observations.shared.scales(hypothesis)
        fields, dim = [hypothesis.field(block.field) for block in hypothesis.blocks], self.family.dim
        widths = [mode_count(dim, block.number) if block.kind == "modes" else 1 for block in hypothesis.blocks]
        sizes = [width * field.channels for width, field in zip(widths, fields, strict=True)]
        self.slices = {
            b: slice(end - n, end) for b, n, end in zip(hypothesis.blocks, sizes, np.cumsum(sizes), strict=True)
        }
        self.spreads = np.repeat([field.spread / np.sqrt(n) for field, n in zip(fields, widths, strict=True)], sizes)
        self.modal = np.repeat([block.kind == "modes" for block in hypothesis.blocks], sizes)
        self.logarithmic = np.repeat([field.logarithmic for field in fields], sizes)

    def flat(self, parameters: Parameters) -> np.ndarray:
        """θ. A block that `parameters` lacks is zero."""
        theta = np.zeros(len(self.spreads))
        for block in self.slices.keys() & parameters.keys():
            theta[self.slices[block]] = parameters[block].ravel()
        return theta

    def parameters(self, theta: np.ndarray) -> Parameters:
        return {b: theta[part].reshape(-1, self.hypothesis.field(b.field).channels) for b, part in self.slices.items()}

    def basis(self, block: Block) -> np.ndarray:
        """(pieces, Q, columns)"""
        space, over = self.system.space, self.hypothesis.field(block.field).over
        if block.kind == "modes":
            return self.bases.modes(space, block.number).reshape(
                len(space.cells), -1, mode_count(space.mesh.dim, block.number)
            )
        if block.kind == "constant":
            return self.bases.whole(space, over)[:, None, None]
        masks = self.bases.parts(space, over) if block.kind == "part" else self.bases.layers(space)
        return masks[block.number][:, None, None].astype(float)

    def departures(self, theta: np.ndarray) -> Fields:
        """Each field less its start, which is linear in θ."""
        found: Fields = {}
        for block, values in self.parameters(theta).items():
            if block.field != SMOOTHING:
                found[block.field] = found.get(block.field, 0.0) + np.tensordot(self.basis(block), values, 1)
        return found

    def fields(self, theta: np.ndarray) -> Fields:
        return {name: values + self.hypothesis.field(name).start for name, values in self.departures(theta).items()}

    def linked(self, fields: Fields, cells: np.ndarray | None) -> Fields:
        """The fields as the family takes them."""
        scale = fields["scale"]
        if self.hypothesis.linear_scale:
            scale = np.log((1 + scale + np.hypot(1 + scale, 1e-3)) / 2)
        return fields | {"scale": scale if cells is None else scale + cells[:, None, None]}

    def coefficients(self, fields: Fields, cells: np.ndarray | None) -> dict[str, np.ndarray]:
        return self.family.coefficients(self.linked(fields, cells), self.scales)

    def _weight(self, block: Block, theta: np.ndarray) -> tuple[float, float]:
        """That of a correction to an input, and its derivative. A logistic curve keeps it within its range."""
        low, high = _SMOOTHING_RANGE
        start = (default_smoothing(self.system.space.element.order)[block.kind][block.number] - low) / (high - low)
        share = expit(logit(start) + _SMOOTHING_SLOPE * theta[self.slices[block]][0])
        return float(low + (high - low) * share), float((high - low) * _SMOOTHING_SLOPE * share * (1 - share))

    def smoothing(self, theta: np.ndarray) -> dict[str, list[float]]:
        weights = {name: list(values) for name, values in default_smoothing(self.system.space.element.order).items()}
        for block in (block for block in self.slices if block.field == SMOOTHING):
            weights[block.kind][block.number] = self._weight(block, theta)[0]
        return weights

    @cached_property
    def _signs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each field that must be positive: its entries of θ, and the distinct rows of its basis."""
        found = []
        for name in (name for name in self.hypothesis.fields if self.hypothesis.field(name).positive):
            blocks = [block for block in self.slices if block.field == name]
            rows = np.unique(np.hstack([self.basis(block)[:, 0] for block in blocks]), axis=0)
            found.append((np.r_[tuple(self.slices[block] for block in blocks)], rows))
        return found

    def admissible(self, theta: np.ndarray) -> bool:
        """No wall gives off heat for being cold. A little is allowed, for one that gives off none."""
        fields = [rows @ theta[entries] for entries, rows in self._signs]
        return all(values.min() >= -0.02 * values.max() for values in fields)

    def inputs(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The load vectors, and the part of x that g gives."""
        zero, weights = (
            np.zeros((self.system.size, len(self.observations)), self.columns.values.dtype),
            self.smoothing(theta),
        )
        whole = {
            name: sum((w * part for w, part in zip(weights.get(name, ()), corrections, strict=False) if w), plain)
            for name, (plain, *corrections) in self.columns.parts.items()
        }
        given = whole.pop("g", zero)
        return sum(whole.values(), zero), given

    def solved(self, theta: np.ndarray, cells: np.ndarray | None, discrete: Discrete, loaded: bool = True) -> State:
        """With factors that are already there. Unless `loaded`, only g and the equation's own loads act."""
        (load, given), columns = self.inputs(theta), self.columns
        load = load if loaded else np.zeros_like(load)
        operands = columns.operands | {"u": given}
        for name, matrix in discrete.matrices.items():
            load = load - matrix @ operands[name] if operands[name].any() else load
        x = given + discrete.solver.solve(load)
        return State(theta, cells, discrete, x, (columns.matrix @ x - columns.values) * columns.weights)

    def state(self, theta: np.ndarray, cells: np.ndarray | None = None) -> State | None:
        """None if the operator is singular."""
        try:
            coefficients = self.coefficients(self.fields(theta), cells)
            discrete = self.observations.shared.discrete(self.family, self.system, coefficients)
            state = self.solved(theta, cells, discrete)
        except np.linalg.LinAlgError:
            return None
        return state if np.abs(state.residual).max() < 1e100 else None

    def change(self, fields: Fields, cells: np.ndarray | None, direction: Fields) -> dict[str, np.ndarray]:
        """The derivative of the coefficients, as the fields move in a `direction`."""
        high, low = (
            self.coefficients(fields | {name: fields[name] + step * v for name, v in direction.items()}, cells)
            for step in (_STEP, -_STEP)
        )
        changes = {name: (high[name] - low[name]) / (2 * _STEP) for name in high}
        return {name: change for name, change in changes.items() if change.any()}

    def _correction(self, block: Block, discrete: Discrete) -> np.ndarray:
        """The load that a correction of an input amounts to. That of g also changes x, but only where it is given."""
        correction = self.columns.parts[block.kind][1 + block.number]
        return -(discrete.matrices["u"] @ correction) if block.kind == "g" else correction

    def field_forcings(
        self, theta: np.ndarray, cells: np.ndarray | None, x: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some entries of θ, and ∂(load - K x)/∂θ for those: (unknowns, s, entries)."""
        fields, operands, (size, s) = self.fields(theta), self.columns.operands | {"u": x}, x.shape
        for name in self.hypothesis.fields:
            channels, blocks = fields[name].shape[2], [block for block in self.slices if block.field == name]
            for channel in range(channels):
                terms = self.family.terms(self.change(fields, cells, {name: np.eye(channels)[channel]}))
                actions = [(self.system.actions(term, operands[term[0].operand]), term[1].shape[:2]) for term in terms]
                for entries, basis in self._batches(blocks, channel, channels, max(1, _FORCINGS // (size * s))):
                    total = np.zeros((size * s, len(entries)), x.dtype)
                    for matrix, shape in actions:
                        whole = np.broadcast_to(basis, (*shape, len(entries))).reshape(-1, len(entries))
                        sparser = np.count_nonzero(basis) < basis.size / 4
                        total -= (matrix @ sparse.csc_array(whole)).toarray() if sparser else matrix @ whole
                    yield entries, total.reshape(size, s, -1)

    def _batches(
        self, blocks: list[Block], channel: int, channels: int, most: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, alike in groupby(blocks, key=lambda block: block.number if block.kind == "modes" else -1):
            own = list(alike)
            entries = np.r_[tuple(self.slices[block] for block in own)][channel::channels]
            basis = np.concatenate([self.basis(block) for block in own], axis=2)
            for start in range(0, len(entries), most):
                yield entries[start : start + most], basis[..., start : start + most]

    def forcings(self, state: State) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from self.field_forcings(state.theta, state.cells, state.x)
        for block, part in self.slices.items():
            if block.field == SMOOTHING:
                slope = self._weight(block, state.theta)[1]
                yield np.r_[part], slope * self._correction(block, state.discrete)[..., None]

    def responses(self, state: State, forcing: np.ndarray) -> np.ndarray:
        """(s, rows, k): what loads (unknowns, s, k) add to the residuals."""
        columns = self.columns
        response = columns.matrix @ state.discrete.solver.solve(forcing.reshape(len(forcing), -1))
        return (response.reshape(-1, *forcing.shape[1:]) * columns.weights[..., None]).swapaxes(0, 1)

    def jacobian(self, state: State, more: Iterable[np.ndarray] = ()) -> np.ndarray:
        """(s, rows, p). `more` are forcings of other parameters, whose columns follow those of θ."""
        jacobian = np.zeros((*state.residual.T.shape, len(self.spreads)), state.x.dtype)
        for entries, forcing in self.forcings(state):
            if forcing.any():
                jacobian[..., entries] = self.responses(state, forcing)
        others = [self.responses(state, forcing) for forcing in more]
        return np.concatenate([jacobian, *others], axis=2) if others else jacobian

    def linearised(self, state: State) -> Linearisation:
        return Linearisation.of(self.jacobian(state), state.residual)

    def roughness(self, state: State) -> np.ndarray:
        """(s,): the squared effect of the inputs' curvature between the nodes. An error below it may be the mesh's."""
        blocks = [Block(SMOOTHING, name) for name in NODAL if name in self.columns.parts]
        if not blocks:
            return np.zeros(len(self.observations))
        forcing = np.sum([self._correction(block, state.discrete) for block in blocks], axis=0)
        return (np.abs(self.responses(state, forcing[..., None])) ** 2).sum(axis=(1, 2))
