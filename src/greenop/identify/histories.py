"""The inverse problem in time. The search sees it as it sees any other: as residuals, and their Jacobian.

What the search calls a run is here a *fold*: a whole history, or a stretch of one where there are few.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from greenop.data.histories import Directions, first_states, folds_of, seen_instants, solver_lapses
from greenop.data.observations import component_sizes, nearest_pairs
from greenop.data.runs import Runs
from greenop.errors import InputError
from greenop.identify.nuisance import Sensors, least_squares, start_columns
from greenop.identify.problem import Problem, Shared
from greenop.identify.simulation import RunColumns, Simulation
from greenop.pde.bases import Block
from greenop.pde.evolution import Evolution, Reduced
from greenop.pde.laws import U
from greenop.pde.model import Model
from greenop.pde.modes import lagged, span_of
from greenop.pde.simulator import RATE, Excitation, Simulator

_VALUES = 150_000  # at which errors are measured, over all instants
_WEAKEST = 1e-5  # pattern of an input that is simulated
_PATTERNS = 20  # of a history, which the Jacobian follows
_DUALS = 6  # patterns of the residual, for which the Jacobian is exact
_SUBSTEPS = np.array([1 / 9, 1 / 3, 1.0])  # since a history bends most just after its inputs do
_FEW = 400  # instants, up to which the Jacobian takes those
_STEPS = 36  # that the equation error is made of
_BIOT = (0.01, 0.1, 1.0, 10.0)


def _patterns(rows: np.ndarray, most: int) -> np.ndarray:
    """(k, columns): an orthonormal basis for `rows`, in which small ones count too."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    _, strengths, axes = np.linalg.svd((rows / (sizes + 0.01 * sizes.max() + 1e-300))[:: -(-len(rows) // 500)], False)
    return axes[strengths > 1e-4 * strengths[0]][:most]


@dataclass(frozen=True, eq=False, kw_only=True)
class HistorySimulation(Simulation):
    """`x` is not used.

    Attributes:
        starts: (histories, modes) q of those that do not start from a steady state.
        u: (instants, rows) at what was observed, as the sensors would read it.
        nuisance: (instants, rows, k) what was fitted to the observations beside θ.
    """

    problem: HistoryProblem
    evolution: Evolution
    reduced: Reduced
    starts: np.ndarray
    u: np.ndarray
    nuisance: np.ndarray
    sensors: Sensors | None

    @cached_property
    def residual(self) -> np.ndarray:
        return (self.problem.folded(self.u) - self.targets.values) * self.targets.weights

    def roughness(self) -> np.ndarray:
        return np.zeros(len(self.problem))

    def _enriched(self) -> Reduced:
        """A change of θ moves x out of the basis. With the responses to the residual as a load in it, the gradient of
        the squared residual is right all the same."""
        problem = self.problem
        misses = (self.u - problem.seen) * problem.weights
        loads = (
            self.targets.reading.T
            @ _patterns(misses, len(misses.T) if problem.by_sensors else _DUALS).T[:, : 4 * _DUALS]
        )
        basis = self.evolution.extended(self.reduced.basis, self.simulator.respond(loads, transposed=True), True)
        return self.evolution.projected(basis, self.reduced.modes.steady)

    def _trajectory(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """x and w as a few patterns: (unknowns, k) and (directions, k), with their amounts (instants, k).

        The instants may be more than the problem's. With them come their lapses, and which are the problem's own.
        """
        problem = self.problem
        modes = self.reduced.modes
        amounts, lapses = problem.amounts, problem.lapses_of(self.model)
        own = np.arange(len(lapses))
        if len(lapses) < _FEW and not self.model.euler:
            going = np.isfinite(lapses)[:, None]
            shares = np.where(going, _SUBSTEPS, 1.0)[..., None]
            amounts = (np.roll(amounts, 1, axis=0)[:, None] * (1 - shares) + amounts[:, None] * shares).reshape(
                -1, amounts.shape[1]
            )
            first = np.c_[lapses, np.zeros((len(lapses), len(_SUBSTEPS) - 1))]
            lapses = np.where(going, np.nan_to_num(lapses)[:, None] * np.diff(_SUBSTEPS, prepend=0.0), first).ravel()
            own = len(_SUBSTEPS) * (own + 1) - 1
        capacity = self.evolution.capacity
        basis = self.reduced.basis
        states = (
            modes.states(amounts, lapses, self.starts, self.model.euler) @ (basis.T @ (capacity @ modes.shapes)).T
        ).real
        sizes = np.sqrt((modes.steady * (capacity @ modes.steady)).sum(axis=0))
        sizes = np.maximum(sizes, 1e-9 * sizes.max())
        rows = np.c_[states, amounts * sizes]
        axes = _patterns(rows - rows[0], _PATTERNS + amounts.shape[1])
        in_basis, directions = np.split(np.r_[rows[:1], axes].T, [states.shape[1]])
        directions = directions / sizes[:, None]
        shares = np.c_[np.ones(len(rows)), (rows - rows[0]) @ axes.T]
        return basis @ in_basis + modes.direct @ directions, directions, shares, lapses, own

    def jacobian(self) -> np.ndarray:
        """δx solves the equation itself, with the load ∂(load - K x - C x')/∂θ. Its modes are δq = y + c ξ, where c ξ'
        is the part of that load from C, and ξ the amounts of the patterns. That leaves y with no derivative."""
        problem = self.problem
        reduced = self._enriched()
        rates = reduced.modes.rates
        shapes = self.targets.reading @ reduced.modes.shapes
        x, directions, shares, lapses, own = self._trajectory()
        excitation = self.targets.excitation.mixed(np.c_[directions, 0 * directions])
        excitation = replace(excitation, operands={**excitation.operands, RATE: np.c_[0 * x, x]})
        jacobian = np.zeros((*self.u.shape, len(self.model.theta)))
        for entries, forcing in self.simulator.forcings(np.c_[x, 0 * x], excitation):
            of_k, of_c = np.split(np.tensordot(reduced.duals, forcing, 1), 2, axis=1)
            moved = np.tensordot(shares, of_c, (1, 1))
            targets = np.tensordot(shares, of_k / rates[:, None, None], (1, 1)) - moved
            states = lagged(rates, targets, lapses, -moved[np.isnan(lapses)], self.model.euler) + moved
            jacobian[..., entries] = np.tensordot(shapes, states[own], (1, 1)).real.swapaxes(0, 1)
        jacobian = self.sensors.delayed(jacobian) if self.sensors else jacobian
        if self.nuisance.size:
            columns, flat = (
                (v * problem.weights[..., None]).reshape(self.u.size, -1) for v in (self.nuisance, jacobian)
            )
            jacobian = jacobian - self.nuisance @ least_squares(columns, flat)
        return (problem.folded(jacobian) * self.targets.weights[..., None]).swapaxes(0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Summed(Simulation):
    """Each of the `parts` answers for the histories that have its values of the parameters, and is zero elsewhere."""

    parts: Sequence[HistorySimulation]

    @cached_property
    def residual(self) -> np.ndarray:
        return np.sum([part.residual for part in self.parts], axis=0)

    def jacobian(self) -> np.ndarray:
        return np.sum([part.jacobian() for part in self.parts], axis=0)

    def roughness(self) -> np.ndarray:
        return self.parts[0].roughness()


class HistoryProblem(Problem):
    """
    Attributes:
        seen, weights: (instants, rows) what was observed, and the factor on its error. Both are 0 in a gap.
        states: (histories, nodes, c) the first u of those that start from it, or None if only sensors saw that.
    """

    steady = False
    growing = 100  # the equation error is a poor start here, so the leaps take many steps

    def __init__(self, shared: Shared, runs: Runs) -> None:
        assert runs.timing is not None
        instants = seen_instants(shared.discretisation.domain, runs)
        super().__init__(shared, runs, most=max(50, _VALUES // len(instants)))
        self.lapses = runs.timing.lapses
        self._solver_lapses = solver_lapses(self.domain, runs)
        self.by_sensors = self.logged = not len(self.nodes)
        self.directions_in_time = Directions.of(self.inputs or {"f": runs.f}, _WEAKEST)
        self.amounts = self.directions_in_time.table()
        self.shortest, self.longest = span_of(self._solver_lapses)
        self.states = first_states(self.domain, runs)

        all_seen = instants
        if not self.by_sensors:  # a start that is given says nothing
            instants = instants[~np.isnan(self.lapses[instants])]
        folds = folds_of(runs.timing, instants)
        ranks = np.arange(len(folds)) - np.searchsorted(folds, folds)
        self._slots = np.full((ranks.max() + 1, folds.max() + 1), -1)
        self._slots[ranks, folds] = instants
        self.seen = np.nan_to_num(self.values).reshape(len(runs), -1)
        self.weights = np.zeros(self.values.shape)
        shares = component_sizes(self.values[instants])
        histories = runs.timing.histories
        for fold in range(folds.max() + 1):
            own = instants[folds == fold]
            present = np.isfinite(self.values[own])
            alike = all_seen if self.by_sensors else all_seen[histories[all_seen] == histories[own[0]]]
            size = max(self._variation(alike, shares), 0.1 * self._variation(all_seen, shares))
            self.weights[own] = present / shares / (size * np.sqrt(present.sum()))
        self.weights = self.weights.reshape(self.seen.shape)
        self.places = self.points
        self.points = np.tile(self.places, (len(self._slots), 1))
        values = np.where(self.weights > 0, self.seen, np.nan)
        self.values = np.r_[values, values[:1] * np.nan][self._slots.T].reshape(len(self), len(self.points), -1)
        self._steps: dict[bool, Problem] = {}

    def _variation(self, instants: np.ndarray, shares: np.ndarray) -> float:
        """The root mean square of u's distance from where it was at the first of these, or at its lowest."""
        values = self.values[instants] / shares
        start = values[0] if len(instants) > 1 and np.isfinite(values[0]).all() else np.nanmin(values)
        return float(np.sqrt(np.nanmean((values - start) ** 2))) or float(np.sqrt(np.nanmean(values**2))) or 1.0

    def __len__(self) -> int:
        return self._slots.shape[1]

    def lapses_of(self, model: Model) -> np.ndarray:
        return self._solver_lapses if model.euler else self.lapses

    def folded(self, values: np.ndarray) -> np.ndarray:
        """(instants, rows, ...) -> (all rows of a fold, folds, ...)"""
        taken = values[self._slots] * (self._slots >= 0).reshape(*self._slots.shape, *[1] * (values.ndim - 1))
        return taken.swapaxes(1, 2).reshape(-1, len(self), *values.shape[2:])

    @cached_property
    def complete(self) -> bool:
        return self.states is not None and bool(
            np.isfinite(self.runs.u[seen_instants(self.domain, self.runs)]).mean() > 0.8
        )

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Noise differs from one reading of a sensor to the next, and in a field from one node to the next."""
        if not self.by_sensors:
            return nearest_pairs(self.places, self.values.reshape(-1, len(self.places), self.values.shape[2]))
        present = np.isfinite(self.values).any(axis=2).ravel()
        first = np.flatnonzero(present[: -len(self.places)] & present[len(self.places) :])
        return first, first + len(self.places)

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(len(self)), np.zeros((len(self), 0))

    @property
    def rests_at_a_level(self) -> bool:
        return bool(abs(np.nanquantile(np.abs(self.values), 0.01)) > 0.1 * np.nanstd(self.values))

    def work(self, columns: int) -> tuple[float, float]:
        solves = 14 * len(self.amounts.T)
        return (5.0, 3.0 * solves) if not columns else (1.0, 2.0 * _PATTERNS + len(self.lapses) / 50)

    def _built_targets(self, model: Model) -> RunColumns:
        patterns = {name: np.moveaxis(values, 0, 2) for name, values in self.directions_in_time.patterns.items()}
        excitation = Excitation.of(self.discretisation.loads(model), model.family, patterns, fixed_load=False)
        excitation = replace(excitation, operands={"one": np.eye(1, excitation.runs)})
        return RunColumns(
            excitation, self._reading(model), self.folded(self.seen), self.folded(self.weights), np.zeros(0)
        )

    def _reduced(self, model: Model, widening: float = 1.0) -> tuple[Evolution, Reduced, np.ndarray]:
        """With the starts, which are steady states where those are yet to be fitted."""
        evolution = Evolution(
            Simulator(model, self.discretisation), (self.shortest / widening, self.longest * widening)
        )
        states = evolution.state_of(self.states) if self.states is not None and len(self.states) else None
        reduced = evolution.reduced(self.targets(model).excitation, states)
        if states is None:
            return evolution, reduced, self.amounts[np.isnan(self.lapses)] @ reduced.modes.gains.T
        return evolution, reduced, evolution.start(reduced, states)

    def _simulated(self, model: Model) -> HistorySimulation:
        evolution, reduced, starts = self._reduced(model)
        targets = self.targets(model)
        modes = reduced.modes.seen_by(targets.reading.__matmul__)
        u = modes.outputs(modes.states(self.amounts, self.lapses_of(model), starts, model.euler), self.amounts)
        states, nuisance = np.zeros((*starts.shape, 0)), np.zeros((*u.shape, 0))
        if self.states is None:
            states, nuisance = start_columns(modes, self.lapses_of(model), model.euler)
        sensors = Sensors.fitted(u, nuisance, self.seen, self.weights, self.lapses) if model.lagging else None
        read, columns = (
            (sensors.delayed(u), np.dstack([sensors.delayed(nuisance), sensors.columns(u)[..., : u.shape[1]]]))
            if sensors
            else (u, nuisance)
        )
        factors = least_squares(
            (columns * self.weights[..., None]).reshape(u.size, -1), ((self.seen - read) * self.weights).ravel()
        )
        of_starts = factors[: nuisance.shape[2]]
        starts = starts + (states @ of_starts.reshape(len(starts), states.shape[2], 1))[..., 0]
        read = read + columns @ factors
        if sensors:
            columns = np.dstack([columns, sensors.columns(u + nuisance @ of_starts)[..., u.shape[1] :]])
        parts = {"problem": self, "evolution": evolution, "reduced": reduced, "starts": starts, "sensors": sensors}
        return HistorySimulation(evolution.simulator, targets, np.zeros(0), u=read, nuisance=columns, **parts)  # type: ignore[arg-type]

    def groups(self, model: Model) -> list[np.ndarray]:
        """Of instants. A law of u is left at its usual value: it is fitted to single steps, `as_steady`."""
        return self.runs.alike(model.variables)

    def _of_instants(self, model: Model, instants: np.ndarray) -> HistorySimulation:
        """With no weight on any others."""
        own = copy(self)
        own.weights = self.weights * np.isin(np.arange(len(self.weights)), instants)[:, None]
        own._targets = {}
        return own._simulated(model.given(self.runs.parameters_of(instants[0])))

    def _grouped(self, model: Model) -> Simulation:
        parts = [self._of_instants(model, instants) for instants in self.groups(model)]
        return _Summed(Simulator(model, self.discretisation), self.targets(model), np.zeros(0), parts=parts)

    def simulate(self, model: Model) -> Simulation | None:
        try:
            with np.errstate(all="ignore"):
                simulation = self._grouped(model) if model.variables - {U} else self._simulated(model)
        except np.linalg.LinAlgError:
            return None
        return simulation if np.abs(simulation.residual).max() < 1e100 else None

    def as_steady(self, euler: bool) -> Problem:
        """Some single steps, each as a steady run whose rate is known: by implicit Euler, or by the midpoint rule."""
        if euler not in self._steps:
            seen = seen_instants(self.domain, self.runs)
            lapses = self._solver_lapses[seen]
            within = np.diff(self.runs.timing.histories[seen]) == 0  # type: ignore[union-attr]
            ends = 1 + np.flatnonzero(within & (lapses[1:] > 0))
            ends = ends[np.unique(np.linspace(0, len(ends) - 1, _STEPS).astype(int))] if len(ends) else ends
            ends = np.random.default_rng(0).permutation(ends)
            now, before = (replace(self.runs[seen[own]], timing=None, midside=None) for own in (ends, ends - 1))
            rate = (now.u - before.u) / lapses[ends, None, None]
            steps = now if euler else now.less(now.less(before), 0.5)
            self._steps[euler] = Problem(
                self.shared, replace(steps, applied={**steps.applied, RATE: np.nan_to_num(rate)})
            )
        return self._steps[euler]

    def rough_start(self, model: Model) -> Model:
        """Unit coefficients, with the Biot number, the time scale, the unit and the level that fit best.

        Another time scale only multiplies the rates. u is linear in the level, and in the inverse of the unit.
        """
        g = self.inputs.get("g")
        resting = Block("ambient") in model.blocks
        level = float(np.median(g) if g is not None else np.nanmin(self.values)) if resting else 0.0
        model = replace(model, scales=replace(model.scales, level=level, time=self.longest, unit=1.0))
        sinks = [block for block in map(Block, ("r", "robin")) if block in model.blocks]
        sources = self.directions_in_time.sources
        weights = self.weights.ravel()
        best, least = model, np.inf
        for biot in _BIOT if sinks and not self.complete else (1.0,):
            trial = replace(model, parameters={block: np.full((1, 1), biot) for block in sinks})
            try:
                _, reduced, starts = self._reduced(trial, widening=30.0)
            except (np.linalg.LinAlgError, InputError):
                continue
            modes = reduced.modes.seen_by(self.targets(trial).reading.__matmul__)
            for factor in 10.0 ** np.arange(-3, 3.1, 0.5):
                own = replace(modes, rates=modes.rates / factor)
                loaded, rest = (
                    own.outputs(own.states(amounts, self.lapses, first), amounts)
                    for amounts, first in ((self.amounts * sources, 0 * starts), (self.amounts * ~sources, starts))
                )
                others = [np.ones((*rest.shape, 1))] if resting and g is None and self.states is None else []
                others += [start_columns(own, self.lapses)[1]] if self.states is None else []
                columns = np.dstack([loaded, *others]).reshape(len(weights), -1) * weights[:, None]
                left = (self.seen - rest).ravel() * weights
                factors = least_squares(columns, left)
                square = np.sum((left - columns @ factors) ** 2)
                if square < least and (factors[0] > 0 or not loaded.any()):
                    shift = float(factors[1]) if len(others) > 1 else 0.0
                    scales = replace(
                        model.scales,
                        unit=float(1 / (factors[0] or 1.0)),
                        time=self.longest * factor,
                        level=level + shift,
                    )
                    best, least = replace(trial, scales=scales), square
        return best
