"""A conductivity for each cell, which finds interfaces that the mesh does not tag. Smooth modes cannot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from greenop.identify.bases import neighbours
from greenop.identify.evidence import Evidence
from greenop.identify.fitting import Fit, robust_weights, whiteness
from greenop.identify.start import inherited
from greenop.identify.trial import Parameters, State, Trial, action_matrix, actions

_VARIATION = 1.0  # what a jump of e along a cut through the domain adds to the logarithm of the loss
_ROUNDING = 0.02  # of the absolute value, at jumps this small


def _jumps(trial: Trial) -> tuple[sparse.csr_array, np.ndarray]:
    """The differences between neighbouring cells, and their weights in the total variation."""
    mesh = trial.evidence.domain.mesh
    a, b = neighbours(mesh.cells)
    places = np.tile(np.arange(len(a)), 2), np.concatenate([a, b])
    matrix = sparse.csr_array((np.repeat([1.0, -1.0], len(a)), places), shape=(len(a), len(mesh.cells)))
    return matrix, np.full(len(a), len(mesh.cells) ** (1 / mesh.dim - 1))


def _from_equation(trial: Trial, parameters: Parameters) -> np.ndarray:
    """Factors on each cell's conductivity from the equation error, with their total variation kept small."""
    linear = Trial(trial.evidence, replace(trial.hypothesis, order=1))
    system, view, fields = linear.system, linear.view, linear.fields(parameters)
    load = linear.inputs(parameters | {"smoothing": np.full((3, 1), 0.5)})[0]
    residual = (load - system.multiply(system.local(linear.coefficients(fields)), view.u)) * system.free[:, None]
    scales = (system.free[:, None] / (np.linalg.norm(residual, axis=0) + 1e-300)).ravel()
    matrix = sparse.diags_array(scales) @ action_matrix(system, view.u, linear.direction(fields, "scale", 0))
    gram, jumps = (matrix.conj().T @ matrix).real, _jumps(trial)[0]
    right = (matrix.conj().T @ (scales * residual.ravel())).real + gram @ np.ones(gram.shape[0])
    factors, stiffness = np.ones(len(right)), 1e-3 * np.abs(jumps) @ gram.diagonal()
    for _ in range(5):
        penalty = jumps.T @ sparse.diags_array(stiffness / (1 + (jumps @ np.log(factors) / 0.3) ** 2)) @ jumps
        anchor = 1e-9 * (gram.diagonal() + 1e-9 * gram.diagonal().max())
        factors = linalg.spsolve(sparse.csc_array(gram + penalty + sparse.diags_array(anchor)), right + anchor)
        factors = np.maximum(factors, np.maximum(0.1 * np.abs(factors), 1e-6))
    return np.log(factors)[:, None]


def _minimise(trial: Trial, state: State, weights: np.ndarray, iterations: int, spend: Callable[[int], bool]) -> State:
    """L-BFGS on the logarithm of the loss. Each gradient is one adjoint solve with the same factors."""
    view, (jumps, lengths), start, count = trial.view, _jumps(trial), state.parameters, len(state.parameters["cells"])
    curvature = np.tensordot(weights, trial.normal_equations(state)[0], 1).diagonal() / (weights @ state.squares)
    units, best, least, going = 0.1 / np.sqrt(curvature + 1e-2), state, np.inf, True

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, least, going
        cells = start["cells"] + z[:count, None]
        new, going = trial.state(trial.moved(start, z[count:] * units) | {"cells": cells}), spend(0) and going
        if new is None:
            return 1e3, np.zeros_like(z)
        loss, right = weights @ new.squares + 1e-16, np.zeros_like(new.x)
        right[view.observed] = 2 * new.residual.conj() * weights / view.sizes / loss
        adjoint = new.solver.solve(right, transposed=True)
        index, changes = actions(trial.system, new.x, trial.direction(new.fields, "scale", 0))
        slopes = -np.einsum("mqks,mks->m", changes, adjoint[index]).real
        others = np.concatenate([np.tensordot(adjoint, forcing, 2).real for forcing in trial.forcings(new)])
        steps = jumps @ cells[:, 0]
        sizes = np.hypot(steps, _ROUNDING)
        value = float(np.log(loss) + _VARIATION * lengths @ sizes)
        best, least = (new, value) if value < least else (best, least)
        return value, np.r_[slopes + _VARIATION * jumps.T @ (lengths * steps / sizes), others * units]

    def check(_: np.ndarray) -> None:
        if not going:
            raise StopIteration

    limits = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 30, "ftol": 1e-6, "gtol": 0}
    optimize.minimize(
        objective, np.zeros(count + len(units)), jac=True, method="L-BFGS-B", callback=check, options=limits
    )
    return best


def fit_cells(
    evidence: Evidence, parent: Fit, iterations: int, spend: Callable[[int], bool], useful: Callable[[Fit], bool]
) -> Fit | None:
    """`parent` with a conductivity for each cell. A quarter of the samples is held out at first, to judge it."""
    trial = Trial(evidence, replace(parent.hypothesis, cells=True))
    start = inherited(trial, parent) | {"cells": np.zeros((len(evidence.domain.mesh.cells), 1))}
    held, trusted = np.arange(len(evidence)) % 4 == 1, robust_weights(parent.squares)
    starts = [start]
    if trial.hypothesis.family != "stokes":
        known = Trial(Evidence(evidence.shared, evidence.samples[~held & (trusted > 0.2)]), trial.hypothesis)
        starts.append(start | {"cells": _from_equation(known, start)})
    if not (states := [state for state in map(trial.state, starts) if state is not None]):
        return None
    state = min(states, key=lambda state: float(np.median(state.squares[~held])))

    def judged(state: State, squares: np.ndarray) -> Fit:
        return Fit(trial.hypothesis, state.parameters, squares, state.squares, whiteness(trial, state), parent.floor)

    for share in (0.2, 0.5):
        state = _minimise(trial, state, ~held * robust_weights(state.squares), int(share * iterations), spend)
        gain = np.exp(np.log((state.squares[held] + 1e-300) / (parent.squares[held] + 1e-300)).mean())
        if not useful(judged(state, parent.squares * gain)):
            return None
    honest = state.squares[held]
    state = _minimise(trial, state, robust_weights(state.squares), int(0.3 * iterations), spend)
    optimism = np.exp(np.log((honest + 1e-300) / (state.squares[held] + 1e-300)).mean())
    state.parameters["optimism"] = np.array(max(optimism, 1.0))
    return judged(state, state.squares * state.parameters["optimism"])
