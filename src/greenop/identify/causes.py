"""Explanations that no linear, steady equation offers: a nonlinear response, steps in time, a changing coefficient.

Each is a rival with a few more parameters, and is judged like any other: by its held-out error, in the problem
linearised about the fitted equation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from greenop.identify.fitting import Fit, left_out, newton_step
from greenop.identify.forward import ForwardModel, Linearisation, State
from greenop.identify.hypothesis import Block
from greenop.identify.likelihood import MESH_ERROR, typical
from greenop.identify.observations import Observations
from greenop.identify.posterior import Nonlinearity
from greenop.pde.family import Coefficients

_DECISIVE = 0.3  # of the squared error, the most that a rival may leave
_POWERS = ((2, 0), (0, 3), (3, 3))  # the highest powers of u that are tried in the leading term and in a reaction

NONLINEAR = (
    "The response is nonlinear: {how}, which explains most of what a linear equation leaves. greenop is for linear "
    "problems, so answers hold only for loads about as large as the samples', and the error estimate grows with the "
    "load. Every sample was kept."
)
TIME = (
    "The samples are steps in time of one run, and not steady states: each depends on the one before. Give steady "
    "runs, or take only the last step of each run with data.steps=last."
)
CHANGING = (
    "A coefficient changes between runs: each run fits an equation of its own, with the leading coefficient from "
    "{low:.2g} to {high:.2g} times its median. An operator belongs to one set of coefficients, so train one for each."
)


@dataclass(frozen=True, eq=False)
class Cause:
    """`left` is the held-out mean square that a `nonlinearity` leaves."""

    warning: str
    nonlinearity: Nonlinearity | None = None
    left: float = np.inf


class _Rivals:
    def __init__(self, model: ForwardModel, state: State) -> None:
        self.model, self.state, self.jacobian = model, state, model.jacobian(state)
        ones = np.ones((len(model.system.space.cells), 1))
        leading = model.change(model.fields(state.theta), None, {"scale": np.ones(1)})
        self.terms: list[Coefficients] = [leading, {"r": ones * model.family.unit_of(2, model.scales)}]
        self.matrices = [model.system.matrices(model.family.terms(term))["u"] for term in self.terms]

    def columns(self, term: int, operand: np.ndarray) -> np.ndarray:
        """(s, rows, 1): the response to the leading term (0) or a reaction (1), acting on `operand` (unknowns, s)."""
        if self.model.hypothesis.centred:
            operand = (operand - np.roll(operand, 1, axis=1)) / np.sqrt(2)
        return self.model.responses(self.state, -(self.matrices[term] @ operand)[..., None])

    def fitted(self, columns: list[np.ndarray], some: np.ndarray | slice = slice(None)) -> tuple[float, np.ndarray]:
        """The held-out mean square with these columns beside the Jacobian's, and their factors."""
        linear = Linearisation.of(np.concatenate([self.jacobian, *columns], axis=2)[some], self.state.residual[:, some])
        hessian, weights = linear.hessians.sum(axis=0), np.ones(len(linear.squares))
        charges = 1e-9 * hessian.diagonal()
        step = newton_step(hessian, linear.gradients.sum(axis=0), charges)
        return typical(left_out(linear, weights, charges, 0 * charges)), step[self.jacobian.shape[2] :]

    def nonlinear(self, x: np.ndarray) -> tuple[float, Cause]:
        """`x` holds the samples over all unknowns."""
        level, spread = float(np.median(x)), float(np.std(x)) or 1.0
        powers = [[self.columns(term, ((x - level) / spread) ** k) for k in (1, 2, 3)] for term in (0, 1)]
        found = []
        for highest in _POWERS:
            held, factors = self.fitted([powers[term][k] for term in (0, 1) for k in range(1, highest[term])])
            found.append((held, highest, factors))
        least = min(held for held, _, _ in found)
        held, highest, factors = next(entry for entry in found if entry[0] < 2 * least)
        curved = np.split(factors, [max(highest[0] - 1, 0)])
        # The linear equation has taken up what it could of the curve, so that part is no error.
        whole = sum(f * powers[term][1 + k] for term in (0, 1) for k, f in enumerate(curved[term]))
        straight = np.linalg.lstsq(np.c_[powers[0][0].ravel(), powers[1][0].ravel()], -np.ravel(whole), rcond=1e-6)[0]
        polynomials = [[float(straight[term]), *curved[term].tolist()] for term in (0, 1)]
        how = "the leading coefficient depends on u" if highest[0] else "a source or a reaction goes with a power of u"
        return held, Cause(NONLINEAR.format(how=how), Nonlinearity(level, spread, self.terms, polynomials), held)

    def changing(self) -> tuple[float, Cause]:
        """Each sample gets constants of its own. There are far more values than those, so nothing is held out."""
        constants = [block for block in self.model.slices if block.kind == "constant"]
        entries = np.r_[tuple(self.model.slices[block] for block in constants)]
        linear = Linearisation.of(self.jacobian[..., entries], self.state.residual)
        steps = newton_step(linear.hessians, linear.gradients, 1e-6 * np.einsum("spp->sp", linear.hessians))
        own = Linearisation.of(self.jacobian[..., self.model.slices[Block("scale")]], self.state.residual)
        factors = 1 / (1 + own.gradients[:, 0] / (own.hessians[:, 0, 0] + 1e-300)).clip(0.01)  # u goes with its inverse
        factors = factors / np.median(factors)
        held = typical(own.after(-own.gradients / (own.hessians[:, 0] + 1e-300)))
        varied = np.ptp(np.quantile(factors, [0.25, 0.75])) > 0.03
        return min(held, 10 * typical(linear.after(steps))) if varied else np.inf, Cause(
            CHANGING.format(low=factors.min(), high=factors.max())
        )


def _unknowns(observations: Observations, fit: Fit) -> np.ndarray | None:
    """The samples over all unknowns: their values at the nodes, and the fit's own between those."""
    model = ForwardModel(observations, replace(fit.hypothesis, centred=False))
    if (state := model.state(model.flat(fit.parameters))) is None:
        return None
    space, nodes = model.system.space, len(observations.domain.points)
    left = np.nan_to_num(model.columns.nodal[:, 0] - state.x[:nodes])
    return state.x + space.lift @ left[space.cover.nodes]


def _decisive(observations: Observations, fit: Fit, best: Fit) -> Cause | None:
    """The best of the rivals that, added to `fit`, leave far less than it does, and than the `best` fit does."""
    misfit, usual = fit.misfit, [Block(name) for name in ("r", "robin") if name == "r" or observations.domain.mixed]
    if misfit.discrepancy < max((MESH_ERROR / 3) ** 2, misfit.floor / 25):
        return None
    model, x = ForwardModel(observations, fit.hypothesis.adding(usual)), _unknowns(observations, fit)
    if x is None or (state := model.state(model.flat(fit.parameters))) is None:
        return None
    rivals, noise, least = _Rivals(model, state), misfit.held - misfit.discrepancy, best.misfit.discrepancy
    later = slice(2, None)  # the first has none before it, and a difference of samples needs two
    plain, plain_later = (rivals.fitted([], some)[0] - noise for some in (slice(None), later))
    stepping = rivals.fitted([rivals.columns(1, x - np.roll(x, 1, axis=1))], later)[0], Cause(TIME)
    limits = [
        # With loads that are combinations of a few, a field that varies smoothly fits no more than the linear part.
        (rivals.nonlinear(x), min(_DECISIVE * plain, 2 * least)),
        (stepping, _DECISIVE / 3 * min(plain_later, least)),
        (rivals.changing(), _DECISIVE / 3 * min(plain, least)),
    ]
    # The noise is known from these few values alone, so a rival that leaves less than it has only been lucky.
    scatter = 3 * noise * np.sqrt(2 / (misfit.values * misfit.samples))
    passed = [rival for rival, limit in limits if max(rival[0] - noise, 0) + scatter < limit]
    return min(passed, key=lambda rival: rival[0])[1] if passed else None


def cause_of(observations: Observations, constants: Fit, best: Fit) -> Cause | None:
    """For one real component. `observations` must be in the order of the files.

    Fields that vary may only mimic the cause, so the fit with `constants` is tried first.
    """
    family = best.hypothesis.family
    if family.unknowns.fields > 1 or family.complex or len(observations) < 5:
        return None
    fits = [constants] if best is constants or best.hypothesis.cells else [constants, best]
    return next(filter(None, (_decisive(observations, fit, best) for fit in fits)), None)
