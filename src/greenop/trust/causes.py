"""Explanations that no linear, steady equation offers: a nonlinear response, steps in time, a changing coefficient,
a load that has no column, and a solver that stopped early.

Each of the first three is a rival with more parameters. With the observed u put into the equation, what the fit leaves
is linear in those, however far off it is. The last two show in runs whose inputs are mixtures of each other's, and
whose answers are not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from greenop.identify.candidates import with_films
from greenop.identify.fitting import Fit, left_out, newton_step
from greenop.identify.likelihood import MESH_ERROR, student_weights, typical
from greenop.identify.posterior import Nonlinearity
from greenop.identify.problem import Problem
from greenop.identify.simulation import Linearisation, Simulation
from greenop.pde.bases import Block
from greenop.pde.family import Coefficients
from greenop.pde.simulator import Excitation
from greenop.trust.places import place_of

_DECISIVE = 0.3  # of the squared error, the most that a rival may leave
_LINEAR = 4.0  # times a linear regression's squared error. What one fits far better than this is linear.
_LUCKIEST = 4.0  # the factor by which a rival may, by chance, leave less than the noise
_REWEIGHTINGS = 4
_HARMLESS = 1e-3  # a contradiction between the runs that is not worth a word
_UNEVEN = 4.0  # the strongest pattern over the weakest, which is near 1 for noise
_ONE_PATTERN = 0.9  # of a square
_CHANGEABLE = {
    "scale": "the leading coefficient",
    "robin": "another film",
    "velocity": "another flow",
    "r": "another r",
}
_OF_LEADING = "the leading coefficient depends on u"

NONLINEAR = (
    "The response is nonlinear: {how}, which explains most of what a linear equation leaves. This operator is "
    "linear, so answers hold only for loads about as large as the samples', and the error estimate grows with the "
    "load. Every sample was kept."
)
TIME = (
    "The samples are steps in time, and not steady states: each depends on the one before. To learn them as "
    "histories, say data.time=true, or times= in Python. Or take only the last step of each run with data.steps=last."
)
CHANGING = (
    "A coefficient changes between runs: each run fits an equation of its own, with {how}. Give what changes as a "
    "column parameter:NAME of the loads, or as parameters= in Python. Or train an operator for each set of values."
)
UNLISTED = (
    "A load that has no column seems to act {place}. Runs whose inputs are mixtures of each other's differ by "
    "{size:.1%} from those mixtures, always in the same pattern. Add its column to the table of loads."
)
INCONSISTENT = (
    "The runs contradict each other: those whose inputs are mixtures of each other's differ by {size:.1%} from those "
    "mixtures, by more than noise explains. Did the solver stop before it had converged, or does something else "
    "vary between the runs? The error estimate counts this."
)


@dataclass(frozen=True, eq=False)
class Cause:
    """`square` is the relative square that it leaves. With `inconsistent` runs, no one equation is behind them all."""

    warning: str
    square: float
    nonlinearity: Nonlinearity | None = None
    inconsistent: bool = False


class _Powers(NamedTuple):
    """A term of the equation, and its columns on v, v² and v³."""

    term: Coefficients
    straight: np.ndarray
    square: np.ndarray
    cube: np.ndarray


class _Rivals:
    """Each rival adds columns to the Jacobian of a `simulation`. `x` holds the runs over all unknowns."""

    def __init__(self, simulation: Simulation, x: np.ndarray) -> None:
        self.simulation = simulation
        self.model = model = simulation.model
        self.x = x
        self.level = float(np.median(x))
        self.spread = float(np.std(x)) or 1.0
        self.v = (x - self.level) / self.spread
        self.jacobian = replace(simulation, x=self._as_fitted(x)).jacobian()
        space = simulation.simulator.space
        self.leading = model.derivative(space, model.fields(space), {"scale": np.ones(1)})
        self.reaction = {"r": np.full((len(space.cells), 1), model.family.unit_of(2, model.scales))}

    def _as_fitted(self, values: np.ndarray) -> np.ndarray:
        return (values - np.roll(values, 1, axis=1)) / np.sqrt(2) if self.model.centred else values

    def column(self, term: Coefficients, operand: np.ndarray) -> np.ndarray:
        """(runs, rows, 1): the response to a `term` of the equation that acts on an `operand` (unknowns, runs)."""
        none = Excitation(operand.shape[1], {})
        forces = self.simulation.simulator.forces(term, self._as_fitted(operand), none)
        return self.simulation.responses(-forces[..., None])

    def fitted(self, columns: list[np.ndarray], own: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The held-out mean square with these `columns` beside the Jacobian's, and their factors.

        With a column `own` (runs, rows, 1), each run has a factor of its own on that, and those are given instead.
        """
        jacobian = np.concatenate([self.jacobian, *columns], axis=2)
        both = np.concatenate([jacobian, self.simulation.residual.T[..., None]], axis=2)
        if own is not None:
            shares = own.swapaxes(1, 2) @ both / ((own**2).sum(axis=1, keepdims=True) + 1e-300)
            both = both - own * shares
        linear = Linearisation.of(both[..., :-1], both[..., -1].T)
        ridge = 1e-9 * (jacobian**2).sum(axis=(0, 1))
        weights = np.ones(len(both))
        for _ in range(_REWEIGHTINGS):  # the first step of each history follows from no run before it
            step = newton_step(np.tensordot(weights, linear.hessians, 1), weights @ linear.gradients, ridge)
            weights = student_weights(linear.after(step)) ** 2
        held = typical(left_out(linear, weights, ridge, np.zeros(len(ridge))))
        if own is None:
            return held, step[self.jacobian.shape[2] :]
        rows = np.count_nonzero(self.simulation.targets.weights) / len(both)
        return held * (rows + 1) / max(rows - 1, 1e-9), -shares[:, 0] @ np.r_[step, 1]

    def _powers(self, term: Coefficients) -> _Powers:
        return _Powers(term, *(self.column(term, self.v**k) for k in (1, 2, 3)))

    def _curve(self, powers: list[_Powers], linear_square: float) -> tuple[float, Nonlinearity]:
        """With u² and u³ under each of these terms: the held-out mean square, and what those powers add."""
        v = self.v
        terms, straight, squares, cubes = map(list, zip(*powers, strict=True))
        held, factors = self.fitted([*squares, *cubes])
        curved = factors.reshape(2, -1).T
        # The linear equation has taken up what it could of the curve, so that part is no error.
        whole = np.concatenate([*squares, *cubes], axis=2) @ factors
        linear = np.concatenate(straight, axis=2).reshape(-1, len(terms))
        slopes = np.linalg.lstsq(linear, -whole.ravel(), rcond=1e-6)[0]
        polynomials = np.c_[slopes, curved].tolist()
        constant = -np.mean(v * np.polynomial.polynomial.polyval(v, polynomials[-1]))  # as the ambient has
        unexplained = min(1.0, held / linear_square) ** 0.5
        return held, Nonlinearity(
            self.level, self.spread, terms, polynomials, unexplained, float(constant) * self.model.resting
        )

    def _films(self, faces: list[str]) -> list[Coefficients]:
        """A film on each of the `faces`."""
        model = self.model
        if "robin" not in model.field_names:
            return []
        space = self.simulation.simulator.space
        masks = model.masks(space, "facets")
        directions = (masks[face][:, None, None] * 1.0 if face else np.ones(1) for face in faces)
        return [model.derivative(space, model.fields(space), {"robin": direction}) for direction in directions]

    def nonlinear(self, linear_square: float, faces: list[str]) -> Cause:
        """Powers of u in the leading term, in a reaction, in both, or in the film on one of the `faces`: the first of
        these that is nearly the best.

        `linear_square` is the held-out mean square without those powers.
        """
        leading = self._powers(self.leading)
        reaction = self._powers(self.reaction)
        choices: list[tuple[str, list[_Powers]]] = [
            (_OF_LEADING, [leading]),
            ("a source or a reaction goes with a power of u", [reaction]),
            *(("a film depends on u, as radiation does", [self._powers(film)]) for film in self._films(faces) if film),
            (_OF_LEADING, [leading, reaction]),
        ]
        curves = [(how, *self._curve(powers, linear_square)) for how, powers in choices]
        least = min(held for _, held, _ in curves)
        how, held, curve = next(own for own in curves if own[1] <= 2 * least)
        return Cause(NONLINEAR.format(how=how), held, curve)

    def stepping(self) -> Cause:
        """Each run's change from the one before acts as a source, over a step in time of its own.

        A run that is nearer to the state of rest than to the run before it begins a new history.
        """
        changes = self.x - np.roll(self.x, 1, axis=1)
        rises = self.x - (self.x.min() if self.model.resting else 0.0)
        first = np.linalg.norm(rises, axis=0) < np.linalg.norm(changes, axis=0)
        held, factors = self.fitted([], own=self.column(self.reaction, np.where(first, rises, changes)))
        return Cause(TIME, held if np.mean(factors > 0) > 0.7 else np.inf)

    def changing(self) -> Cause:
        """Each run has a value of its own for one block; or, if that is far better, for every constant block."""
        model = self.model
        blocks = [block for block in model.blocks if block.kind in ("constant", "part") and block.field in _CHANGEABLE]
        fits = {block: self.fitted([], own=self.jacobian[..., model.slices[block]][..., :1]) for block in blocks}
        block = min(fits, key=lambda block: fits[block][0])
        held, changes = fits[block]
        how = _CHANGEABLE[block.field] + (f" on {block.which}" if block.kind == "part" else "")
        if block.field == "scale":
            factors = (1 + changes).clip(0.01) / np.median((1 + changes).clip(0.01))
            held = held if np.ptp(np.quantile(factors, [0.25, 0.75])) > 0.03 else np.inf
            how += f" from {factors.min():.2g} to {factors.max():.2g} times its median"
        every = Linearisation.of(self.jacobian[..., model.entries(blocks)], self.simulation.residual)
        steps = newton_step(every.hessians, every.gradients, 1e-9 * np.einsum("spp->sp", every.hessians))
        if len(steps[0]) < self.jacobian.shape[1] / 20 and (several := 10 * typical(every.after(steps))) < held / 10:
            return Cause(CHANGING.format(how="several coefficients that differ"), several)
        return Cause(CHANGING.format(how=how), held)


def _unknowns(problem: Problem, fit: Fit) -> np.ndarray | None:
    """The runs over all unknowns: their values at the nodes, and the fit's own between those."""
    if (simulation := problem.simulate_whole(fit.model)) is None:
        return None
    space = simulation.simulator.space
    left = np.nan_to_num(simulation.targets.nodal[:, 0] - simulation.x[: len(problem.domain.points)])
    return simulation.x + space.lift @ left[space.cover.nodes]


def _decisive(problem: Problem, fit: Fit, best: Fit, linear_square: float) -> Cause | None:
    """The best of the rivals that, added to `fit`, leave far less than it does, and than any linear answer does."""
    misfit = fit.misfit
    if misfit.discrepancy < max((MESH_ERROR / 3) ** 2, misfit.floor / 25):
        return None
    x = _unknowns(problem, fit)
    wide = with_films(problem, fit.model).adding([Block("r")])
    if (
        x is None
        or (simulation := problem.simulate(wide if len(wide.theta) < misfit.values / 4 else fit.model)) is None
    ):
        return None
    rivals = _Rivals(simulation, x)
    cooled = ["", *(str(b.which) for b in fit.model.blocks if b.field == "robin" and b.kind == "part")]
    causes = [rivals.nonlinear(best.misfit.held, cooled), rivals.stepping(), rivals.changing()]
    # On few nodes a smooth error can pass for noise. No rival could leave far less than real noise on held-out runs.
    noise = min(misfit.held - misfit.discrepancy, _LUCKIEST * min(own.square for own in causes))
    least = max(best.misfit.discrepancy, best.misfit.held - noise)
    plain = rivals.fitted([])[0] - noise
    # With loads that are combinations of a few, a field that varies smoothly fits no more than the linear part.
    limits = zip(causes, [min(_DECISIVE * plain, 2 * least), *[_DECISIVE / 3 * min(plain, least)] * 2], strict=True)
    # The noise is known from these few values alone, so a rival that leaves less than it has only been lucky.
    scatter = 3 * noise * np.sqrt(2 / (misfit.values * misfit.samples))
    passed = [
        own for own, limit in limits if max(own.square - noise, 0) + scatter < min(limit, _LINEAR * linear_square)
    ]
    cause = min(passed, key=lambda cause: cause.square, default=None)
    return cause and replace(cause, square=max(cause.square - noise, 0.0))


def _is_noise(problem: Problem, values: np.ndarray) -> bool:
    """Whether all combinations in which the inputs cancel leave alike of the `values` (runs, many), as noise does that
    is of one size, or in proportion to each run."""
    for sizes in (np.ones(len(problem)), problem.sizes()):
        mixes = np.linalg.qr(sizes[:, None] * problem.repeats)[0]
        strengths = np.linalg.svd(mixes.T @ (values / sizes[:, None]), compute_uv=False)
        if strengths[0] < _UNEVEN * strengths[-1]:
            return True
    return values.shape[1] < 10 * problem.repeats.shape[1]  # too few to tell


def _inconsistency(problem: Problem, best: Fit) -> Cause | None:
    """What the runs leave in the combinations where their inputs cancel, unless that is noise or one run's fault."""
    repeats = problem.repeats
    if repeats.shape[1] < 2 or (simulation := problem.simulate_whole(best.model)) is None:
        return None
    present = np.isfinite(problem.values).all(axis=0).ravel()
    values = np.where(present, problem.values.reshape(len(problem), -1), 0.0)
    left = repeats.T @ values
    square = np.median(((repeats @ left) ** 2).sum(axis=1)) * len(problem) / len(left)
    size = np.sqrt(square) / np.median(problem.sizes())
    mixes, strengths, patterns = np.linalg.svd(left, full_matrices=False)
    alone = np.max((repeats @ mixes[:, 0]) ** 2 / ((repeats**2).sum(axis=1) + 1e-9)) > 0.99
    one_pattern = strengths[0] ** 2 > _ONE_PATTERN * strengths @ strengths
    if size < _HARMLESS or (one_pattern and alone):
        return None
    if one_pattern and (place := place_of(simulation, patterns[0])).left < 1 - _ONE_PATTERN:
        explained = strengths[0] ** 2 / (strengths @ strengths) * (1 - place.left)
        return Cause(UNLISTED.format(place=place.words, size=size), size**2 * (1 - explained), inconsistent=True)
    return (
        None
        if _is_noise(problem, values[:, present])
        else Cause(INCONSISTENT.format(size=size), size**2, inconsistent=True)
    )


def cause_of(problem: Problem, constants: Fit, best: Fit, linear_square: float) -> Cause | None:
    """The runs must be in the order of the files. The rivals are for one real component.

    Fields that vary may only mimic the cause, so the fit with `constants` is tried first.

    Args:
        linear_square: the held-out mean square of a linear regression on the inputs.
    """
    family = best.model.family
    if family.complex or len(problem) < 5:
        return None
    fits = [constants] if best is constants or best.model.cellwise else [constants, best]
    rivals = (_decisive(problem, fit, best, linear_square) for fit in fits if family.unknowns.fields == 1)
    causes = [next(filter(None, rivals), None), _inconsistency(problem, best)]
    return min(filter(None, causes), key=lambda cause: cause.square, default=None)
