"""A conductivity for each cell, which finds interfaces that the mesh does not tag. Smooth modes cannot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from greenop.identify.bases import neighbours
from greenop.identify.fitting import Fit, Spend
from greenop.identify.forward import ForwardModel, State
from greenop.identify.likelihood import Misfit, student_weights, typical
from greenop.identify.observations import Observations
from greenop.identify.start import has_equation_error, on_corners

_VARIATION = 1.0  # what a jump of e along a cut through the domain adds to the logarithm of the loss
_ROUNDING = 0.02  # of the absolute value, at jumps this small


def _jumps(model: ForwardModel) -> tuple[sparse.csr_array, np.ndarray]:
    """The differences between neighbouring cells, and their weights in the total variation."""
    space = model.system.space
    a, b = (space.owners[cells] for cells in neighbours(space.mesh.cells))
    a, b = a[a != b], b[a != b]
    places = np.tile(np.arange(len(a)), 2), np.concatenate([a, b])
    matrix = sparse.csr_array((np.repeat([1.0, -1.0], len(a)), places), shape=(len(a), len(space.cells)))
    return matrix, np.full(len(a), len(space.mesh.cells) ** (1 / space.mesh.dim - 1))


def _actions(model: ForwardModel, theta: np.ndarray, cells: np.ndarray | None, x: np.ndarray) -> sparse.csc_array:
    """(unknowns * s, cells): what the logarithm of each cell's conductivity adds to K x."""
    operands, count = model.columns.operands | {"u": x}, len(model.system.space.cells)
    terms = model.family.terms(model.change(model.fields(theta), cells, {"scale": np.ones(1)}))
    parts = [model.system.actions(term, operands[term[0].operand]) for term in terms]
    parts = [
        m if m.shape[1] == count else m @ sparse.kron(sparse.eye_array(count), np.ones((m.shape[1] // count, 1)))
        for m in parts
    ]
    return sum(parts[1:], parts[0])


def _from_equation(observations: Observations, parent: Fit, spend: Spend) -> np.ndarray:
    """Factors on each cell's conductivity from the equation error, with their total variation kept small."""
    model, x = on_corners(observations, parent.hypothesis)
    theta, basis = model.flat(parent.parameters), model.system.reduction.basis
    matrices = model.system.matrices(model.family.terms(model.coefficients(model.fields(theta), None)))
    operands = model.columns.operands | {"u": x}
    residual = basis.T @ (model.inputs(theta)[0] - sum(matrix @ operands[name] for name, matrix in matrices.items()))
    scales = (np.isfinite(residual) / (np.linalg.norm(np.nan_to_num(residual), axis=0) + 1e-300)).ravel()
    actions = sparse.kron(basis.T, sparse.eye_array(x.shape[1])) @ _actions(model, theta, None, np.nan_to_num(x))
    matrix, jumps = sparse.diags_array(scales) @ actions, _jumps(model)[0]
    gram = (matrix.conj().T @ matrix).real
    right = (matrix.conj().T @ (scales * np.nan_to_num(residual).ravel())).real + gram @ np.ones(gram.shape[0])
    factors, stiffness = np.ones(len(right)), 1e-3 * np.abs(jumps) @ gram.diagonal()
    for _ in range(5):
        penalty = jumps.T @ sparse.diags_array(stiffness / (1 + (jumps @ np.log(factors) / 0.3) ** 2)) @ jumps
        anchor = 1e-9 * (gram.diagonal() + 1e-9 * gram.diagonal().max())
        factors = linalg.spsolve(sparse.csc_array(gram + penalty + sparse.diags_array(anchor)), right + anchor)
        factors = np.maximum(factors, np.maximum(0.1 * np.abs(factors), 1e-6))
        if not spend(0):
            break
    return np.log(factors)


def _minimise(model: ForwardModel, start: State, weights: np.ndarray, iterations: int, spend: Spend) -> State:
    """L-BFGS on the logarithm of the loss. Each gradient is one adjoint solve with the same factors."""
    assert start.cells is not None
    if not spend(0):
        return start
    columns, (jumps, lengths), first, count = model.columns, _jumps(model), start.cells, len(start.cells)
    curvature = np.tensordot(weights, model.linearised(start).hessians, 1).diagonal() / (weights @ start.squares)
    units, best, least, going = 0.1 / np.sqrt(curvature + 1e-2), start, np.inf, True

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, least, going
        cells = first + z[:count]
        new, going = model.state(start.theta + z[count:] * units, cells), spend(0) and going
        if new is None:
            return 1e3, np.zeros_like(z)
        loss, others = weights @ new.squares + 1e-16, np.zeros(len(units))
        right = columns.matrix.T @ (2 * new.residual.conj() * columns.weights * weights / loss)
        adjoint = new.discrete.solver.solve(right, transposed=True)
        slopes = -(adjoint.ravel() @ _actions(model, new.theta, cells, new.x)).real
        for entries, forcing in model.forcings(new):
            others[entries] = np.tensordot(adjoint, forcing, 2).real
        steps = jumps @ cells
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
    observations: Observations, parent: Fit, iterations: int, spend: Spend, useful: Callable[[Fit], bool]
) -> Fit | None:
    """`parent` with a conductivity for each cell. A quarter of the samples is held out at first, to judge it."""
    model = ForwardModel(observations, replace(parent.hypothesis, cells=True))
    held, trusted = np.arange(len(observations)) % 4 == 1, student_weights(parent.squares) > 0.2
    starts = [np.zeros(len(model.system.space.cells))]
    if has_equation_error(observations, model.hypothesis):
        fitted = Observations(observations.shared, observations.samples[~held & trusted])
        starts.append(_from_equation(fitted, parent, spend))
    states = [state for cells in starts if (state := model.state(model.flat(parent.parameters), cells))]
    if not states:
        return None
    state = min(states, key=lambda state: float(np.median(state.squares[~held])))

    def judged(state: State, squares: np.ndarray, optimism: float = 1.0) -> Fit:
        misfit = replace(Misfit.of(observations, state.residual, parent.misfit.floor), held=typical(squares))
        return Fit(
            model.hypothesis, model.parameters(state.theta), squares, misfit, cells=state.cells, optimism=optimism
        )

    for share in (0.2, 0.5):
        state = _minimise(model, state, ~held * student_weights(state.squares), int(share * iterations), spend)
        gain = np.exp(np.log((state.squares[held] + 1e-300) / (parent.squares[held] + 1e-300)).mean())
        if not useful(judged(state, parent.squares * gain)):
            return None
    honest = state.squares[held]
    state = _minimise(model, state, student_weights(state.squares), int(0.3 * iterations), spend)
    optimism = max(1.0, float(np.exp(np.log((honest + 1e-300) / (state.squares[held] + 1e-300)).mean())))
    return judged(state, state.squares * optimism, optimism)
