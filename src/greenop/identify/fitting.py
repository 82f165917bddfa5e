"""Levenberg-Marquardt on the error in u, with leave-one-out errors from the same normal equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from greenop.identify.hypothesis import Hypothesis
from greenop.identify.trial import INPUTS, Parameters, State, Trial

_TOLERATED = 16.0  # a sample whose squared error is this many times the median's counts half
_EXACT = 1e-14  # a squared relative error that only rounding explains


@dataclass(frozen=True, eq=False)
class Fit:
    """
    Attributes:
        squares: (s,) each sample's squared relative error when it is held out.
        fitted: the same when it is not.
        white: the share of `fitted` that neighbouring nodes do not have in common: noise, or unresolved detail.
        floor: the squared effect of the smoothing of the inputs. An error below it may be the mesh's fault.
    """

    hypothesis: Hypothesis
    parameters: Parameters
    squares: np.ndarray
    fitted: np.ndarray
    white: float
    floor: float

    @property
    def error(self) -> float:
        return typical(self.squares) ** 0.5


def typical(squares: np.ndarray) -> float:
    """A mean that one bad sample cannot dominate."""
    return float(np.minimum(squares, _TOLERATED * np.median(squares)).mean()) + _EXACT


def robust_weights(squares: np.ndarray) -> np.ndarray:
    """Cauchy's."""
    return 1 / (1 + squares / (_TOLERATED * np.median(squares) + _EXACT))


def whiteness(trial: Trial, state: State) -> float:
    mesh, nodes = trial.evidence.domain.mesh, trial.evidence.nodes
    ends = mesh.cells.ravel(), np.roll(mesh.cells, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(len(ends[0])), ends))[nodes][:, nodes].tocoo()
    if not links.nnz:
        return 0.0
    residual = state.residual.reshape(len(nodes), -1, len(trial.evidence))
    a, b = residual[links.row], residual[links.col]
    shares = (np.abs(a - b) ** 2).sum(axis=(0, 1)) / ((np.abs(a) ** 2 + np.abs(b) ** 2).sum(axis=(0, 1)) + 1e-300)
    return float(min(np.median(shares), 1.0))


def _solved(trial: Trial, hessian: np.ndarray, gradient: np.ndarray, loss: float, damping: float) -> np.ndarray:
    """A step of 1 in a logarithm is charged `damping` times the loss, which holds back what the data barely feels."""
    diagonal = np.diagonal(hessian, axis1=-2, axis2=-1)
    charge = damping * (loss * trial.logarithmic + 1e-3 * diagonal) + 1e-13 * diagonal + 1e-300
    root = np.sqrt(diagonal + charge)
    scaled = (hessian + charge[..., None] * np.eye(root.shape[-1])) / (root[..., None] * root[..., None, :])
    return -np.linalg.solve(scaled, (gradient / root)[..., None])[..., 0] / root


def _pin(trial: Trial, state: State, hessians: np.ndarray, gradients: np.ndarray, weights: np.ndarray) -> None:
    """Take out each parameter that rests on a bound, and that the gradient or the full step presses against it."""
    values, (low, high) = trial.flat(state.parameters), trial.bounds
    pinned = np.where(weights @ gradients > 0, values <= low, values >= high)
    while True:
        hessians[:, pinned], hessians[:, :, pinned], gradients[:, pinned] = 0, 0, 0
        step = _solved(trial, np.tensordot(weights, hessians, 1), weights @ gradients, weights @ state.squares, 1e-6)
        if not (pinned := ((step < 0) & (values <= low)) | ((step > 0) & (values >= high))).any():
            return


def _left_out(
    trial: Trial, state: State, hessians: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each sample's squared error after one Gauss-Newton step on all the others."""
    if len(weights) == 1:
        return state.squares * (1 + 0.1 * len(trial.logarithmic))
    weighted, pulled = hessians * weights[:, None, None], gradients * weights[:, None]
    steps = _solved(trial, weighted.sum(axis=0) - weighted, pulled.sum(axis=0) - pulled, weights @ state.squares, 1e-6)
    change = 2 * (gradients * steps).sum(axis=1) + np.einsum("sp,spq,sq->s", steps, hessians, steps, optimize=True)
    return np.maximum(state.squares + change, 0.0)


def descend(
    trial: Trial,
    state: State,
    spend: Callable[[int], bool],
    hopeless: Callable[[np.ndarray], bool] = lambda _: False,
    tolerance: float = 0.03,
) -> Fit:
    """Iterate until a step would gain less than `tolerance` of the loss that is not white.

    Args:
        spend: hears of each factorisation (0) and each Jacobian (its columns), and says whether to go on.
        hopeless: given the held-out squares that the linearised problem promises, says whether to give up.
    """
    damping = 1e-3
    for remaining in range(24, -1, -1):
        (hessians, gradients), weights = trial.normal_equations(state), robust_weights(state.squares)
        bends = len(trial.logarithmic) - state.parameters["smoothing"].size + np.arange(len(INPUTS))
        floor = typical(hessians[:, bends, bends].sum(axis=1))
        _pin(trial, state, hessians, gradients, weights)
        hessian, gradient, loss = np.tensordot(weights, hessians, 1), weights @ gradients, weights @ state.squares
        promised, white = _left_out(trial, state, hessians, gradients, weights), whiteness(trial, state)
        gain = -gradient @ _solved(trial, hessian, gradient, loss, 1e-6)
        better, enough = None, tolerance * max(1 - white, 0.02) * loss + _EXACT
        if spend(len(gradient)) and remaining and gain > enough and not hopeless(promised):
            for _ in range(5):
                new = trial.state(trial.moved(state.parameters, _solved(trial, hessian, gradient, loss, damping)))
                going = spend(0)
                if new is not None and weights @ new.squares < loss:
                    better, damping = new, damping / (30 if loss - weights @ new.squares > 0.5 * gain else 3)
                if better or not going:
                    break
                damping = max(30 * damping, 1e-4)
        if better is None or loss - weights @ better.squares < min(enough, 0.1 * gain):
            break
        state = better
    # What a step that was not taken would gain does not count.
    squares = np.maximum(promised + gain / (loss + _EXACT) * state.squares, state.squares)
    squares = squares * state.parameters.get("optimism", 1.0)
    return Fit(trial.hypothesis, state.parameters, squares, state.squares, white, floor)
