"""Inclusions that the mesh does not name, where only sensors saw the runs.

Sensors cannot give each cell a value. But a box has few numbers, and a mesher keeps the planes that its faces lie in.
So all boxes between such planes are ranked in the linearised problem. The best few are fitted, and their faces are
then moved one plane at a time, for as long as that lowers the error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from greenop.data.runs import Readings
from greenop.fem.space import Space
from greenop.identify import priors
from greenop.identify.cells import cell_actions
from greenop.identify.fitting import Fit, Spend, newton_step
from greenop.identify.problem import Problem
from greenop.identify.simulation import Simulation
from greenop.identify.work import Budget
from greenop.mesh.partitions import aligned_planes
from greenop.pde.bases import BOX, Block
from greenop.pde.model import Model

Box = tuple[tuple[int, int], ...]  # for each axis, the numbers of the two planes that it lies between
SIMULATIONS = 2000  # about as many as growing two boxes takes
_MOST_BOXES = 200_000
_SENSORS = 200  # on which boxes are placed. Ranking them takes a solve for each.
_PATTERNS = 40  # of the readings, in which the boxes are ranked
_RANKED = 2000  # boxes among which the starts are sought
_STARTS = 4
_OVERLAP = 0.3  # of their union, the most that two starts may share
_FITTED_MOVES = 2
_STEPS = 8  # of Gauss-Newton, for each place of the faces
_DAMPINGS = (0.003, 0.1, 3.0)  # tried in turn: the share of the loss that a step of 1 is charged with
_BOXES = 2  # the most that are sought
_FAINT = 0.01  # of the loss. A box with a smaller effect ranks low, since it would need a huge contrast.
_ROUNDS = 3  # in which a box is placed anew
_PAYS = 0.98  # of the loss, the most that a step or a move may leave
_WORTH = 0.7  # the same for one more box
_HOPED = 1e-3  # of a fit's square, what boxes may leave. The prior is weighed against that, or it would hold them back.


class Grid:
    """The planes across each axis that a box may end in. `places` (cells, d) number the gap that each cell is in."""

    def __init__(self, space: Space) -> None:
        centres = space.mesh.points[space.cells].mean(axis=1)
        planes = aligned_planes(space.mesh)
        self.shape = tuple(len(own) + 1 for own in planes)
        self.places = np.transpose([np.searchsorted(own, x) for own, x in zip(planes, centres.T, strict=True)])

    @property
    def count(self) -> int:
        """That of its boxes."""
        return int(np.prod([gaps * (gaps + 1) / 2 for gaps in self.shape]))

    def mask(self, box: Box) -> np.ndarray:
        low, high = np.transpose(box)
        return ((self.places >= low) & (self.places < high)).all(axis=1)

    def masks(self, boxes: tuple[Box, ...]) -> np.ndarray:
        """(cells, boxes). A later box takes the place of an earlier one."""
        labels = np.full(len(self.places), -1)
        for number, box in enumerate(boxes):
            labels[self.mask(box)] = number
        return labels[:, None] == np.arange(len(boxes))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(cells, k) -> (boxes, k), from a table of cumulative sums."""
        table = np.zeros((*(gaps + 1 for gaps in self.shape), values.shape[1]))
        np.add.at(table, tuple(self.places.T + 1), values)
        for axis, gaps in enumerate(self.shape):
            low, high = np.triu_indices(gaps + 1, 1)
            table = table.cumsum(axis=axis)
            table = table.take(high, axis) - table.take(low, axis)
        return table.reshape(-1, values.shape[1])

    def box(self, number: int) -> Box:
        """The one that has this row of `sums`."""
        pairs = [np.transpose(np.triu_indices(gaps + 1, 1)) for gaps in self.shape]
        rows = np.unravel_index(number, [len(own) for own in pairs])
        return tuple((int(own[row, 0]), int(own[row, 1])) for own, row in zip(pairs, rows, strict=True))

    def neighbours(self, box: Box) -> Iterator[Box]:
        """With one face moved by a plane, or with two opposite ones."""
        for (axis, (low, high)), down, up in product(enumerate(box), (-1, 0, 1), (-1, 0, 1)):
            if (down or up) and 0 <= low + down < high + up <= self.shape[axis]:
                yield (*box[:axis], (low + down, high + up), *box[axis + 1 :])


@dataclass(frozen=True, eq=False)
class _Placement:
    """`unknowns` are θ, and then the logarithm of each box's contrast."""

    boxes: tuple[Box, ...]
    unknowns: np.ndarray
    loss: float = np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class _State(_Placement):
    """`residual` ends with the prior's rows, and the loss is its square."""

    simulation: Simulation
    residual: np.ndarray


class _Descent:
    """Least squares in θ and the boxes, for one `model` that has no boxes of its own."""

    def __init__(self, problem: Problem, model: Model, grid: Grid, variance: float, spend: Spend) -> None:
        self.problem = problem
        self.model = model
        self.grid = grid
        self.variance = variance
        self.spend = spend

    def _prior_rows(self, unknowns: np.ndarray) -> np.ndarray:
        spreads = np.full(len(unknowns), self.model.prior("scale").spread)
        spreads[: len(self.model.theta)] = priors.spreads(self.model)
        return np.sqrt(self.variance * priors.precisions(unknowns, spreads))

    def state(self, boxes: tuple[Box, ...], unknowns: np.ndarray) -> _State | None:
        theta, contrasts = np.split(unknowns, [len(self.model.theta)])
        if not self.spend(0):
            return None
        simulation = self.problem.simulate(replace(self.model.at(theta), cells=self.grid.masks(boxes) @ contrasts))
        if simulation is None:
            return None
        residual = np.r_[simulation.residual.T.ravel(), self._prior_rows(unknowns) * unknowns]
        return _State(boxes, unknowns, float(residual @ residual), simulation=simulation, residual=residual)

    def _by_cell(self, simulation: Simulation) -> np.ndarray:
        """(values, cells): the residual's derivative in each cell's logarithm, by an adjoint solve for each sensor."""
        targets = simulation.targets
        runs = targets.weights.shape[1]
        self.spend(len(targets.values) // runs + 1)
        adjoints = simulation.simulator.respond(targets.reading.T.toarray(), transposed=True)
        actions = sparse.csr_array(cell_actions(simulation.simulator, simulation.x, targets.excitation))
        return -np.concatenate([(actions[run::runs].T @ adjoints * targets.weights[:, run]).T for run in range(runs)])

    def _jacobian(self, state: _State) -> np.ndarray:
        self.spend(len(state.unknowns))
        simulation = state.simulation
        columns = [simulation.jacobian()]
        if state.boxes:
            actions = cell_actions(simulation.simulator, simulation.x, simulation.targets.excitation)
            forcing = -(actions @ self.grid.masks(state.boxes).astype(float))
            columns.append(simulation.responses(forcing.reshape(*simulation.x.shape, -1)))
        of_runs = np.concatenate(columns, axis=2).reshape(-1, len(state.unknowns))
        return np.r_[of_runs, np.diag(self._prior_rows(state.unknowns))]

    def fitted(self, state: _State) -> tuple[_State, np.ndarray]:
        """By Gauss-Newton steps with the faces held. Beside it comes the latest Jacobian.

        It is called for every place of the faces, so it leaves out the weights and held-out errors of `descend`.
        """
        for _ in range(_STEPS):
            jacobian = self._jacobian(state)
            hessian = jacobian.T @ jacobian
            gradient = jacobian.T @ state.residual
            steps = [
                newton_step(hessian, gradient, np.full(len(gradient), damping * state.loss)) for damping in _DAMPINGS
            ]
            if -gradient @ steps[0] < (1 - _PAYS) * state.loss:
                break
            trials = (self.state(state.boxes, state.unknowns + step) for step in steps)
            if (better := next((trial for trial in trials if trial and trial.loss < state.loss), None)) is None:
                break
            state = better
        return state, jacobian

    def _moves(self, state: _State) -> Iterator[tuple[tuple[Box, ...], np.ndarray]]:
        """Boxes with their unknowns: a face is moved, or the last box goes behind the one before it."""
        boxes = state.boxes
        for k, box in enumerate(boxes):
            for moved in self.grid.neighbours(box):
                yield (*boxes[:k], moved, *boxes[k + 1 :]), state.unknowns
        if len(boxes) > 1:
            yield (*boxes[:-2], boxes[-1], boxes[-2]), np.r_[state.unknowns[:-2], state.unknowns[:-3:-1]]

    def with_faces_moved(self, state: _State) -> _State:
        """Moves are ranked by what is left once the unknowns have followed them, in the linearised problem."""
        state, jacobian = self.fitted(state)
        seen = {state.boxes}
        while True:
            moves = [(boxes, unknowns) for boxes, unknowns in self._moves(state) if boxes not in seen]
            trials = [self.state(*move) for move in moves if self.grid.masks(move[0]).any(axis=0).all()]
            explained = np.linalg.qr(jacobian)[0]
            ranked = sorted(filter(None, trials), key=lambda own: own.loss - np.sum((own.residual @ explained) ** 2))
            for trial in ranked[:_FITTED_MOVES]:
                seen.add(trial.boxes)
                found, its_jacobian = self.fitted(trial)
                if found.loss < _PAYS * state.loss:
                    state = found
                    jacobian = its_jacobian
                    break
            else:
                return state

    def starts(self, state: _State) -> list[_State]:
        """With one more box each: those that explain the most in the linearised problem, and that differ."""
        explained = np.linalg.qr(self._jacobian(state))[0]
        by_cell = np.pad(self._by_cell(state.simulation), ((0, len(state.unknowns)), (0, 0)))
        by_cell -= explained @ (explained.T @ by_cell)
        patterns = np.linalg.svd(by_cell, full_matrices=False)[0][:, :_PATTERNS]
        effects = self.grid.sums(by_cell.T @ patterns)
        gains = (effects @ (state.residual @ patterns)) ** 2 / ((effects**2).sum(axis=1) + _FAINT * state.loss)
        chosen: list[np.ndarray] = []
        found = []
        for box in map(self.grid.box, np.argsort(-gains)[:_RANKED]):
            mask = self.grid.mask(box)
            if mask.any() and all((mask & other).sum() < _OVERLAP * (mask | other).sum() for other in chosen):
                chosen.append(mask)
                under = self.grid.masks(state.boxes)[mask].mean(axis=0) @ state.unknowns[len(self.model.theta) :]
                found.append(self.state((*state.boxes, box), np.r_[state.unknowns, under]))
            if len(chosen) == _STARTS:
                break
        return list(filter(None, found))

    def with_one_more(self, state: _State) -> _State:
        return min(map(self.with_faces_moved, self.starts(state)), key=lambda found: found.loss, default=state)

    def refitted(self, state: _State) -> _State:
        return self.fitted(state)[0]

    def refitted_with_one_more(self, state: _State) -> _State:
        return self.with_one_more(self.refitted(state))


class Inclusions:
    """Models with boxes, for one problem. It remembers the box, and its place in their order, of each block."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self._boxes: dict[Block, tuple[int, Box]] = {}

    @cached_property
    def _thinned(self) -> Problem:
        """With a random choice of the sensors, since every n-th pixel of a camera may lie on one line."""
        runs = self.problem.runs
        if runs.readings is None or len(runs.readings.points) <= _SENSORS:
            return self.problem
        some = np.random.default_rng(0).choice(len(runs.readings.points), _SENSORS, replace=False)
        readings = Readings(runs.readings.points[some], runs.readings.values[:, some])
        return Problem(self.problem.shared, replace(runs, readings=readings))

    def _begun(self, fit: Fit) -> tuple[_Descent, _Placement]:
        own = sorted((block for block in fit.model.blocks if block in self._boxes), key=self._boxes.__getitem__)
        model = fit.model.having(set(fit.model.blocks) - set(own))
        hoped = replace(fit.misfit, fitted=fit.misfit.noise + _HOPED * fit.misfit.fitted)
        spend = self.budget.spender(self.problem, fit.model)
        descent = _Descent(self._thinned, model, Grid(self.problem.space(model)), hoped.variance, spend)
        contrasts = [fit.model.parameters[block].item() for block in own]
        return descent, _Placement(tuple(self._boxes[block][1] for block in own), np.r_[model.theta, contrasts])

    def _after(self, descent: _Descent, start: _Placement, step: Callable[[_State], _State]) -> _Placement | None:
        """Where `step` leads. It goes through the journal, so that a resumed search need not find the time again."""

        def plain() -> list[Any] | None:
            state = descent.state(start.boxes, start.unknowns)
            found = state and step(state)
            return [np.array(found.boxes).tolist(), found.unknowns, found.loss] if found else None

        found = self.budget.recorded(f"{step.__name__} from {start.boxes} in {descent.model}", plain)
        if not isinstance(found, list):
            return None
        boxes, unknowns, loss = found
        return _Placement(tuple(tuple((low, high) for low, high in box) for box in boxes), unknowns, loss)

    def grown(self, fit: Fit) -> Iterator[Model]:
        """The fit's model with one box, with two, and with each of those placed anew beside the other."""
        descent, start = self._begun(fit)
        after = partial(self._after, descent)
        if not 1 < descent.grid.count <= _MOST_BOXES or (best := after(start, descent.refitted)) is None:
            return
        for _ in range(_BOXES):
            found = after(best, descent.with_one_more)
            if found is None or found.loss > _WORTH * best.loss:
                return
            best = found
            yield self._model_of(best, descent)
        for _ in range(_ROUNDS):
            without_first = _Placement(best.boxes[1:], np.delete(best.unknowns, -_BOXES))
            found = after(without_first, descent.refitted_with_one_more)
            if found is None or len(found.boxes) < _BOXES or found.loss > _PAYS * best.loss:
                return
            best = found
            yield self._model_of(best, descent)

    def moved(self, fit: Fit) -> Model | None:
        """The fit's model with the faces of its boxes moved, if that lowers its error."""
        if not any(block in self._boxes for block in fit.model.blocks):
            return None
        descent, start = self._begun(fit)
        found = self._after(descent, start, descent.with_faces_moved)
        return self._model_of(found, descent) if found and found.boxes != start.boxes else None

    def _model_of(self, placement: _Placement, descent: _Descent) -> Model:
        model = descent.model
        assert model.bases is not None
        theta, contrasts = np.split(placement.unknowns, [len(model.theta)])
        parameters = dict(model.at(theta).parameters)
        for number, mask in enumerate(descent.grid.masks(placement.boxes).T):
            block = Block("scale", "layer", model.bases.add(self.problem.space(model), "layers", mask, BOX))
            self._boxes[block] = number, placement.boxes[number]
            parameters[block] = np.array([[contrasts[number]]])
        return replace(model.having(parameters), parameters=parameters)
