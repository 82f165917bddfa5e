"""A leading coefficient for each cell, which finds interfaces that the mesh does not tag. Smooth modes cannot.

There are far more cells than a Jacobian could have columns. So the gradient comes from one adjoint solve, L-BFGS
follows it, and a penalty on the total variation keeps the values piecewise constant.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from greenop.data.directions import without_share
from greenop.fem.space import Space
from greenop.identify.fitting import Fit, Spend
from greenop.identify.likelihood import Misfit, student_weights, typical
from greenop.identify.problem import Problem
from greenop.identify.simulation import Simulation
from greenop.identify.start import has_equation_error, on_corners
from greenop.mesh.partitions import neighbours
from greenop.pde.model import Model
from greenop.pde.simulator import Excitation, Simulator

_VARIATION = 1.0  # what a jump of e along a cut through the domain adds to the logarithm of the loss
_ROUNDING = 0.02  # of the absolute value, at jumps this small


def _jumps(space: Space) -> sparse.csr_array:
    """The differences between neighbouring cells."""
    a, b = (space.owners[cells] for cells in neighbours(space.mesh.cells))
    pairs = np.stack([a, b])[:, a != b]
    places = np.tile(np.arange(pairs.shape[1]), 2), pairs.ravel()
    return sparse.csr_array((np.repeat([1.0, -1.0], pairs.shape[1]), places), shape=(pairs.shape[1], len(space.cells)))


def cell_actions(simulator: Simulator, x: np.ndarray, excitation: Excitation) -> sparse.csc_array:
    """(unknowns * runs, cells): what the logarithm of each cell's coefficient adds to K x."""
    space = simulator.space
    change = simulator.model.derivative(space, simulator.model.fields(space), {"scale": np.ones(1)})
    parts = [
        matrix if count == 1 else matrix @ sparse.kron(sparse.eye_array(len(space.cells)), np.ones((count, 1)))
        for matrix, count in simulator.actions(change, x, excitation)
    ]
    return sum(parts[1:], parts[0])


class CellEquations:
    """The equation error's least squares for a factor on each cell's coefficient: minimise zᵀ gram z - 2 zᵀ right.

    Attributes:
        square: the error's own square at z = 1, where each run's is 1.
        jumps: (pairs, cells) the differences between neighbours.
    """

    def __init__(self, problem: Problem, model: Model) -> None:
        simulator, x = on_corners(problem, model)
        excitation = problem.targets(simulator.model).excitation
        free = simulator.system.reduction.basis.T
        residual = free @ (simulator.load(excitation) - simulator.forces(simulator.coefficients, x, excitation))
        scales = (np.isfinite(residual) / (np.linalg.norm(np.nan_to_num(residual), axis=0) + 1e-300)).ravel()
        actions = sparse.kron(free, sparse.eye_array(x.shape[1])) @ cell_actions(
            simulator, np.nan_to_num(x), excitation
        )
        matrix = sparse.diags_array(scales) @ actions
        self.gram = sparse.csr_array((matrix.conj().T @ matrix).real)
        self.right = (matrix.conj().T @ (scales * np.nan_to_num(residual).ravel())).real + self.gram.sum(axis=1)
        self.square = float(x.shape[1])
        self.space = simulator.space
        self.jumps = _jumps(simulator.space)

    def left(self, factors: np.ndarray) -> float:
        """The squared error that these factors leave."""
        step = factors - 1
        return max(0.0, self.square + step @ (self.gram @ (factors + 1) - 2 * self.right))

    def logarithms(self, spend: Spend) -> np.ndarray:
        """Of the best factors, with their jumps reweighted as an L1 norm."""
        gram = self.gram
        jumps = self.jumps
        factors = np.ones(gram.shape[0])
        stiffness = 1e-3 * np.abs(jumps) @ gram.diagonal()
        anchor = 1e-9 * (gram.diagonal() + 1e-9 * gram.diagonal().max())
        for _ in range(5):
            penalty = jumps.T @ sparse.diags_array(stiffness / (1 + (jumps @ np.log(factors) / 0.3) ** 2)) @ jumps
            factors = linalg.spsolve(sparse.csc_array(gram + penalty + sparse.diags_array(anchor)), self.right + anchor)
            factors = np.maximum(factors, np.maximum(0.1 * np.abs(factors), 1e-6))
            if not spend(0):
                break
        return np.log(factors)


def _minimise(problem: Problem, start: Simulation, weights: np.ndarray, iterations: int, spend: Spend) -> Simulation:
    """Of the logarithm of the runs' weighted squares, plus the total variation: over the cells' values, then θ."""
    if not spend(0):
        return start
    model = start.model
    mesh = start.simulator.space.mesh
    jumps = _jumps(start.simulator.space)
    count = jumps.shape[1]
    penalty = _VARIATION * len(mesh.cells) ** (1 / mesh.dim - 1)  # a cut through the domain counts 1
    curvature = np.tensordot(weights, start.linearised().hessians, 1).diagonal() / (weights @ start.squares)
    units = 0.1 / np.sqrt(curvature + 1e-2)
    best = start
    least = np.inf
    going = True

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, least, going
        cells = model.cells + z[:count]
        trial = problem.simulate(replace(model.at(model.theta + z[count:] * units), cells=cells))
        going = spend(0) and going
        if trial is None:
            return 1e3, np.zeros_like(z)
        targets = trial.targets
        loss = weights @ trial.squares + 1e-16
        right = targets.reading.T @ (2 * trial.residual.conj() * targets.weights * weights / loss)
        adjoint = trial.simulator.respond(right, transposed=True)
        by_cell = -(adjoint.ravel() @ cell_actions(trial.simulator, trial.x, targets.excitation)).real
        by_theta = np.zeros(len(units))
        for entries, forcing in trial.forcings():
            by_theta[entries] = np.tensordot(adjoint, forcing, 2).real
        steps = jumps @ cells
        sizes = np.hypot(steps, _ROUNDING)
        value = float(np.log(loss) + penalty * sizes.sum())
        if value < least:
            best = trial
            least = value
        return value, np.r_[by_cell + penalty * jumps.T @ (steps / sizes), by_theta * units]

    def check(_: np.ndarray) -> None:
        if not going:
            raise StopIteration

    limits = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 30, "ftol": 1e-6, "gtol": 0}
    zeros = np.zeros(count + len(units))
    optimize.minimize(objective, zeros, jac=True, method="L-BFGS-B", callback=check, options=limits)
    return best


def _geometric_mean(numerators: np.ndarray, denominators: np.ndarray) -> float:
    return float(np.exp(np.log((numerators + 1e-300) / (denominators + 1e-300)).mean()))


def _with_held_out(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The runs, with a mask of those to hold out. Of mixtures of a few loads, only a direction of the loads can be."""
    centred = problem.directions - problem.directions.mean(axis=0)
    if not problem.repeats.shape[1] or centred.shape[1] < 3:
        return problem, np.arange(len(problem)) % 4 == 1
    amounts = centred[:, np.flatnonzero(np.linalg.norm(centred, axis=0) > 0.5)[0]]
    others = without_share(amounts)
    alone = 1 / len(problem) + amounts / np.linalg.norm(amounts)
    return Problem(problem.shared, problem.runs.mixed(np.r_[others, [alone]])), np.arange(len(problem) + 1) == len(
        problem
    )


def fit_cells(
    problem: Problem, parent: Fit, iterations: int, spend: Spend, useful: Callable[[Fit], bool]
) -> Fit | None:
    """`parent` with a value for each cell.

    Some runs are held out for the first 70% of the `iterations`. If they do not show the values to be `useful` after
    20% or after 70%, it is given up.
    """
    split, held = _with_held_out(problem)
    if (plain := split.simulate(parent.model)) is None:
        return None
    starts = [np.zeros(len(problem.space(parent.model).cells))]
    if has_equation_error(split, parent.model):
        sound = ~held & (student_weights(plain.squares) > 0.2)
        starts.append(CellEquations(Problem(problem.shared, split.runs[sound]), parent.model).logarithms(spend))
    simulations = [s for cells in starts if (s := split.simulate(replace(parent.model, cellwise=True, cells=cells)))]
    if not simulations:
        return None
    current = min(simulations, key=lambda simulation: float(np.median(simulation.squares[~held])))

    def judged(simulation: Simulation, gain: float, optimism: float = 1.0) -> Fit:
        """`gain` is the held-out square over the parent's."""
        misfit = replace(parent.misfit, held=gain * parent.misfit.held, fitted=gain * parent.misfit.fitted)
        if len(simulation.squares) == len(problem):
            misfit = replace(Misfit.of(problem, simulation.residual, misfit.floor), held=misfit.held, mesh=misfit.mesh)
        misfit = replace(misfit, noise=min(misfit.noise, misfit.fitted))
        return Fit(simulation.model, gain * parent.squares, misfit, optimism=optimism, faintness=parent.faintness)

    for share in (0.2, 0.5):
        current = _minimise(split, current, ~held * student_weights(current.squares), int(share * iterations), spend)
        gain = _geometric_mean(current.squares[held], plain.squares[held])
        if not useful(judged(current, gain)):
            return None
    if (whole := problem.simulate(current.model)) is None:
        return None
    whole = _minimise(problem, whole, student_weights(whole.squares), int(0.3 * iterations), spend)
    optimism = max(1.0, gain * parent.misfit.held / typical(whole.squares))
    return judged(whole, optimism * typical(whole.squares) / parent.misfit.held, optimism)
