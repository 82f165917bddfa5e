"""Stepwise selection of blocks in the linearised problem, where a step costs no solve."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from greenop.identify.fitting import Fit, left_out, newton_step, prior_variance
from greenop.identify.forward import ForwardModel, Linearisation
from greenop.identify.hypothesis import Block, Parameters
from greenop.identify.likelihood import prior_precisions, student_weights, typical

Blocks = frozenset[Block]
_PATIENCE = 3  # steps in a row that do not pay, since some blocks only help together


class Selection:
    """`model` has all the blocks to choose from, and `linear` is its linearisation about `fit`."""

    def __init__(self, model: ForwardModel, linear: Linearisation, fit: Fit) -> None:
        self.model, self.linear, self.misfit, self.hypothesis = model, linear, fit.misfit, fit.hypothesis
        self.theta, self.weights = model.flat(fit.parameters), student_weights(linear.squares)
        self.hessian, self.gradient = np.tensordot(self.weights, linear.hessians, 1), self.weights @ linear.gradients
        variance = prior_variance(fit.misfit, self.hessian, self.gradient, self.weights @ linear.squares)
        self.charges = variance * prior_precisions(self.theta, model.spreads)
        self.current, self.optimism = frozenset(fit.hypothesis.blocks), fit.optimism
        # The linearisation says nothing of taking out a large logarithm.
        large = {
            b for b, v in fit.parameters.items() if self.hypothesis.field(b.field).logarithmic and np.abs(v).max() > 1
        }
        self.kept = frozenset(block for block in self.current if self.hypothesis.is_required(block) or block in large)
        self._steps: dict[Blocks, tuple[np.ndarray, np.ndarray]] = {}

    def step(self, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """The entries of θ that these blocks have, and the step to the best fit with them alone."""
        if blocks not in self._steps:
            inside = np.sort(np.r_[tuple(self.model.slices[block] for block in blocks)])
            step = -self.theta
            step[inside] = 0
            gradient = (self.gradient + self.hessian @ step + self.charges * self.theta)[inside]
            step[inside] = newton_step(self.hessian[np.ix_(inside, inside)], gradient, self.charges[inside])
            self._steps[blocks] = inside, step
        return self._steps[blocks]

    def _fitted(self, blocks: Blocks) -> float:
        """The mean square, with what Akaike adds for fitting noise. It only ranks the steps."""
        inside, step = self.step(blocks)
        loss = self.weights @ self.linear.squares + (2 * self.gradient + self.hessian @ step) @ step
        overfit = 2 * len(inside) * self.misfit.noise / self.misfit.values
        return (max(loss, 0.0) + overfit) / self.weights.sum()

    def _held(self, blocks: Blocks) -> float:
        (inside, step), linear = self.step(blocks), self.linear
        gradients = (linear.gradients + linear.hessians @ step)[:, inside]
        moved = Linearisation(linear.hessians[:, inside][:, :, inside], gradients, linear.after(step))
        charges = self.charges[inside]
        squares = left_out(moved, self.weights, charges, charges * (self.theta + step)[inside])
        return self.optimism * typical(squares)

    def _scores(self, choices: list[Blocks], losses: Iterable[float]) -> np.ndarray:
        return self.misfit.evidence(np.array(list(losses))) - [self.hypothesis.cost(blocks) for blocks in choices]

    def _allowed(self, blocks: Blocks) -> bool:
        fields = {block.field for block in blocks}
        complete = all(self.hypothesis.field(name).needs in (None, *fields) for name in fields)
        return complete and self.model.admissible(self.theta + self.step(blocks)[1])

    def _walk(self, blocks: Blocks, forward: bool) -> list[Blocks]:
        """Add, or take out, the best block for as long as that pays."""
        path = [blocks]
        while True:
            pool = sorted(self.model.slices.keys() - path[-1] if forward else path[-1] - self.kept)
            choices = [path[-1] ^ {block} for block in pool]
            scores = self._scores(path + choices, map(self._fitted, path + choices))
            if not choices or len(path) - 1 - scores[: len(path)].argmax() >= _PATIENCE:
                return path
            ranked = [choices[k] for k in np.argsort(-scores[len(path) :], kind="stable")]
            path.append(next(filter(self._allowed, ranked), ranked[0]))

    def proposals(self, growing: bool = True) -> list[Parameters]:
        """Of the sets that promise more than the fit: the best, the best that keeps all its blocks, and the nearest."""
        visited, required = (
            self._walk(self.current, forward=False),
            frozenset(filter(self.hypothesis.is_required, self.current)),
        )
        for start in dict.fromkeys([self.current, self.kept, required] if growing else [required]):
            visited += self._walk(start, forward=True)
            visited += self._walk(visited[-1], forward=False)
        choices = list(dict.fromkeys([self.current, *filter(self._allowed, visited)]))
        scores = self._scores(choices, map(self._held, choices))
        better = [choices[k] for k in np.argsort(-scores, kind="stable") if scores[k] > scores[0] + 1e-3]
        nearest = sorted(better, key=lambda blocks: len(blocks ^ self.current))
        chosen = dict.fromkeys(better[:1] + [blocks for blocks in better if blocks > self.current][:1] + nearest[:1])
        return [
            {b: v for b, v in self.model.parameters(self.theta + self.step(blocks)[1]).items() if b in blocks}
            for blocks in chosen
        ]
