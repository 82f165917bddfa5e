"""Levenberg-Marquardt on the posterior, with leave-one-out errors from the same normal equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from greenop.identify.forward import ForwardModel, Linearisation, State
from greenop.identify.hypothesis import Hypothesis, Parameters
from greenop.identify.likelihood import ROUNDING, Misfit, prior_penalty, prior_precisions, student_weights, typical

FAR = 0.02
NEAR = FAR / 2  # the error of a start that makes others needless
_OWN_PARAMETERS = 8.0  # so many could fit any discrepancy of one sample
Spend = Callable[[int], bool]  # hears of each factorisation (0) and Jacobian (its columns), and says whether to go on


@dataclass(frozen=True, eq=False)
class Fit:
    """
    Attributes:
        squares: (s,) each sample's squared relative error when it is held out.
        cells: what each cell adds to the field `scale`, if the hypothesis has that.
        optimism: the held-out squared error of those values over the fitted one, which leave-one-out cannot see.
    """

    hypothesis: Hypothesis
    parameters: Parameters
    squares: np.ndarray
    misfit: Misfit
    admissible: bool = True
    cells: np.ndarray | None = None
    optimism: float = 1.0

    @property
    def error(self) -> float:
        """Without the noise."""
        return self.misfit.discrepancy**0.5

    @property
    def far(self) -> bool:
        """Its linearisation is no guide, and the inputs' resolution is no excuse."""
        return self.misfit.discrepancy > max(FAR**2, self.misfit.floor)

    def odds_on(self, other: Fit) -> float:
        """The logarithm of its posterior odds."""
        own, rival = self.hypothesis, other.hypothesis
        paired = (own.centred, own.family.vector) == (rival.centred, rival.family.vector)
        return self.misfit.gain_on(other.misfit, paired) - own.cost() + rival.cost()


def _solved(hessian: np.ndarray, right: np.ndarray, charges: np.ndarray) -> np.ndarray:
    """(hessian + diag(charges))⁻¹ right, for one or for a batch. Scaling keeps unlike parameters accurate."""
    diagonal = np.diagonal(hessian, axis1=-2, axis2=-1)
    charges = charges + 1e-13 * np.abs(diagonal) + 1e-300
    root = np.sqrt(np.abs(diagonal) + charges)[..., None]
    scaled = (hessian + charges[..., None] * np.eye(hessian.shape[-1])) / (root * root.swapaxes(-1, -2))
    return np.linalg.solve(scaled, right / root) / root


def newton_step(hessian: np.ndarray, gradient: np.ndarray, charges: np.ndarray) -> np.ndarray:
    return -_solved(hessian, gradient[..., None], charges)[..., 0]


def prior_variance(misfit: Misfit, hessian: np.ndarray, gradient: np.ndarray, loss: float) -> float:
    """What the samples' squares are divided by, to weigh them against the prior.

    The discrepancy is taken as what a step could leave of it. Otherwise a far fit would be held where it is.
    """
    left = 1 + gradient @ newton_step(hessian, gradient, 1e-6 * hessian.diagonal()) / (loss + ROUNDING)
    return replace(misfit, fitted=max(misfit.fitted * max(left, 0.01), misfit.noise)).variance


def left_out(linear: Linearisation, weights: np.ndarray, charges: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Each sample's squared error after one Gauss-Newton step on all the others.

    `charges` and `pull` are the prior's Hessian and gradient. Where one sample alone feels a part of the equation,
    leaving it out says nothing of that part. Its own values do, as long as it has few parameters to itself. So the
    error is at most twice what generalised cross-validation within the sample gives.
    """
    if len(weights) == 1:
        return linear.squares * (1 + 0.1 * len(charges))
    hessians, gradients = linear.hessians * weights[:, None, None], linear.gradients * weights[:, None]
    hessian, gradient = hessians.sum(axis=0), gradients.sum(axis=0) + pull
    without = linear.after(newton_step(hessian - hessians, gradient - gradients, charges))
    inverse = _solved(hessian, np.eye(len(hessian)), charges)
    spare = 1 - np.einsum("ab,sba->s", inverse, hessians) / _OWN_PARAMETERS
    fitted = linear.after(newton_step(hessian, gradient, charges))
    for _ in range(3 if weights.min() < 0.5 else 0):  # a discounted sample regains its weight as it is explained
        weights = student_weights(fitted)
        fitted = linear.after(
            newton_step(np.tensordot(weights, linear.hessians, 1), weights @ linear.gradients + pull, charges)
        )
    return np.minimum(without, 2 * fitted / np.maximum(spare, 1e-6) ** 2 + ROUNDING)


def descend(
    model: ForwardModel,
    state: State,
    spend: Spend,
    hopeless: Callable[[Misfit], bool] = lambda _: False,
    tolerance: float = 0.02,
    optimism: float = 1.0,
) -> Fit:
    """Iterate until a step would gain less than `tolerance` of the discrepancy, or less than the noise can tell.

    `hopeless` hears what the linearised problem promises, and says whether to give up.
    """
    damping, floor, spreads = 1e-3, typical(model.roughness(state)), model.spreads
    for remaining in range(24, -1, -1):
        linear, weights, theta = model.linearised(state), student_weights(state.squares), state.theta
        misfit, loss = Misfit.of(model.observations, state.residual, floor), weights @ state.squares
        hessian, gradient = np.tensordot(weights, linear.hessians, 1), weights @ linear.gradients
        variance = prior_variance(misfit, hessian, gradient, loss)
        charges = variance * prior_precisions(theta, spreads)
        gradient = gradient + charges * theta
        promised = left_out(linear, weights, charges, charges * theta)
        gain = -gradient @ newton_step(hessian, gradient, charges)
        enough = tolerance * (loss * (1 - misfit.noise / misfit.fitted) + 10 * misfit.noise / misfit.values) + ROUNDING
        better, fall = None, 0.0
        fitted = max(misfit.fitted * (1 - gain / (loss + ROUNDING)), misfit.noise) + ROUNDING
        promise = replace(misfit, held=typical(promised), fitted=fitted)
        if spend(len(theta)) and remaining and gain > enough and not hopeless(promise):
            for _ in range(5):
                # A step of 1 in a logarithm is charged with the loss, which holds back what the data barely feels.
                held_back = damping * (loss * model.logarithmic + 1e-3 * hessian.diagonal())
                new = model.state(theta + newton_step(hessian, gradient, charges + held_back), state.cells)
                going = spend(0)
                if new is not None:
                    fall = loss - weights @ new.squares
                    fall += variance * (prior_penalty(theta, spreads) - prior_penalty(new.theta, spreads))
                if fall > 0:
                    better, damping = new, damping / (30 if fall > 0.5 * gain else 3)
                if better or not going:
                    break
                damping = max(30 * damping, 1e-4)
        if better is None or fall < min(enough, 0.1 * gain):
            break
        state = better
    # What a step that was not taken would gain does not count.
    squares = optimism * np.maximum(promised + gain / (loss + ROUNDING) * state.squares, state.squares)
    misfit = replace(misfit, held=typical(squares), floor=typical(model.roughness(state)))
    parameters, admissible = model.parameters(state.theta), model.admissible(state.theta)
    return Fit(model.hypothesis, parameters, squares, misfit, admissible, state.cells, optimism)
