"""Where a fit starts. The error of the equation itself is linear in the coefficients, so it has no false minima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greenop.fem.solvers import Solver
from greenop.identify.fitting import NEAR, Fit
from greenop.identify.forward import ForwardModel, State
from greenop.identify.hypothesis import SMOOTHING, Block, Hypothesis, Parameters
from greenop.identify.likelihood import prior_precisions, student_weights
from greenop.identify.observations import Observations
from greenop.pde.family import Fields
from greenop.pde.green import Discrete

_PRIOR = 0.01  # its weight, against a sample's squared equation error
_STRAY = 4.0  # prior spreads
_VALUES = 4e7  # of the equation error's columns


def projected(model: ForwardModel, fields: Fields) -> Parameters:
    """The parameters nearest to `fields`, which are as the family takes them."""
    found, hypothesis = dict[Block, np.ndarray](), model.hypothesis
    for name in (name for name in hypothesis.fields if name in fields):
        field, blocks = hypothesis.field(name), [block for block in model.slices if block.field == name]
        target = fields[name].mean(axis=1)
        target = np.expm1(target.clip(max=50)) if name == "scale" and hypothesis.linear_scale else target - field.start
        bases = [model.basis(block).mean(axis=1) for block in blocks]
        basis, sizes = np.hstack(bases), model.bases.sizes(model.system.space, field.over)
        weighted = basis.T * (sizes / sizes.sum())
        values = np.linalg.lstsq(weighted @ basis, weighted @ target, rcond=1e-12)[0]
        found |= dict(zip(blocks, np.split(values, np.cumsum([part.shape[1] for part in bases])[:-1]), strict=True))
    return found


def inherited(model: ForwardModel, parent: Fit) -> np.ndarray:
    """θ for what `parent` found, under another hypothesis of its family."""
    own, parameters = model.hypothesis, parent.parameters
    if own.linear_scale == parent.hypothesis.linear_scale and set(parameters) <= set(own.blocks):
        return model.flat(parameters)
    kept = [block for block in parent.hypothesis.blocks if block.field != SMOOTHING]
    source = ForwardModel(model.observations, replace(own.having(kept), linear_scale=parent.hypothesis.linear_scale))
    fields = source.linked(source.fields(source.flat(parameters)), None)
    return model.flat(parameters | projected(model, fields))


def neutral(model: ForwardModel) -> np.ndarray:
    """Unit coefficients, with a weak sink if the simplest hypothesis needs one."""
    theta = model.flat({})
    for name in ("r", "robin"):
        if Block(name) in model.slices:
            theta[model.slices[Block(name)].start] = 1.0
    return theta


def restarted(observations: Observations, fit: Fit) -> tuple[ForwardModel, State] | None:
    """With the constants pulled back to their priors' spread, if one has run far beyond it.

    The first steps of a far fit use whatever helps. They may leave a logarithm so low that nothing depends on it.
    """
    own, model, theta = fit.hypothesis, ForwardModel(observations, fit.hypothesis), fit.parameters
    blocks = [b for b in theta if b.kind != "modes" and (own.is_required(b) or own.field(b.field).logarithmic)]
    spreads = {block: own.field(block.field).spread for block in blocks if block != Block("scale")}
    if all(abs(theta[block]).max() < _STRAY * spread for block, spread in spreads.items()):
        return None
    state = model.state(model.flat(theta | {b: theta[b].clip(-spread, spread) for b, spread in spreads.items()}))
    return (model, state) if state else None


def scaled(observations: Observations, hypothesis: Hypothesis) -> Hypothesis:
    """With the unit and the level that fit best, by u = level + u_g + u_f / unit. With no loads the unit is 1."""
    g, resting = observations.inputs.get("g"), Block("ambient") in hypothesis.blocks
    level = float(np.median(g) if g is not None else np.nanmin(observations.values)) if resting else 0.0
    model = ForwardModel(observations, replace(hypothesis, level=level))
    theta, columns = neutral(model), model.columns
    if not (load := model.inputs(theta)[0]).any() or (state := model.state(theta)) is None:
        return model.hypothesis
    response = model.responses(state, load[..., None])[..., 0].T
    rest = -model.solved(theta, None, state.discrete, loaded=False).residual
    if resting and g is None:  # with no g, the level is the intercept of u on the response
        design = np.stack([response.ravel(), columns.weights.ravel()], axis=1)
        shift = float(np.linalg.lstsq(design, rest.ravel(), rcond=None)[0][1])
        level, rest = level + min(shift, 0.0), rest - min(shift, 0.0) * columns.weights
    if not (energies := (np.abs(response) ** 2).sum(axis=0)).any():
        return model.hypothesis
    loaded = energies > 1e-6 * np.median(energies)
    gain = np.median((response.conj() * rest).real.sum(axis=0)[loaded] / energies[loaded])
    size = np.median(np.sqrt((np.abs(rest) ** 2).sum(axis=0)[loaded] / energies[loaded]))
    # A sign is only believed if the response resembles the samples, which behind a resonance it does not.
    return replace(hypothesis, unit=float(1 / (gain if abs(gain) > 0.7 * size else size or 1.0)), level=level)


def has_equation_error(observations: Observations, hypothesis: Hypothesis) -> bool:
    """The samples give every unknown of linear elements, and f is a plain load."""
    unknowns = hypothesis.family.unknowns
    return observations.complete and unknowns.fields == unknowns.components == unknowns.sources


def on_corners(observations: Observations, hypothesis: Hypothesis) -> tuple[ForwardModel, np.ndarray]:
    """The model on linear elements, and the samples as its unknowns, with NaN in their gaps."""
    element = observations.shared.space(hypothesis.element).element.linear.name
    fields = hypothesis.having(block for block in hypothesis.blocks if block.field != SMOOTHING)
    model = ForwardModel(observations, replace(fields, element=element))
    return model, model.columns.nodal[model.system.space.cover.nodes].reshape(model.system.size, -1)


class EquationError:
    """K(coefficients) u - load. A row that a gap reaches is left out."""

    def __init__(self, observations: Observations, hypothesis: Hypothesis) -> None:
        resting = Block("ambient") in hypothesis.blocks  # differences between samples leave the ambient out
        hypothesis = hypothesis.having(block for block in hypothesis.blocks if block.field != "ambient")
        hypothesis = replace(hypothesis, linear_scale=False, cells=False, centred=hypothesis.centred or resting)
        self.model, x = on_corners(observations, hypothesis)
        theta = self.model.flat({})
        self.load = self.model.inputs(theta)[0]
        self.columns = np.zeros((*x.shape, len(theta) + 1), x.dtype)
        for entries, forcing in self.model.field_forcings(theta, None, x):
            self.columns[..., entries] = -forcing
        self.columns[..., -1] = self.load
        self.columns[np.isnan(self.columns).any(axis=2)] = 0

    def laplacian(self) -> Solver:
        model = self.model
        plain = ForwardModel(model.observations, model.hypothesis.adding([Block("r")]))
        theta = plain.flat({Block("r"): np.eye(1, plain.hypothesis.field("r").channels)})
        return Discrete(plain.family, plain.system, plain.coefficients(plain.fields(theta), None)).solver

    def fields(self, weighting: Solver | None) -> tuple[float, Fields]:
        """The least-squares coefficients, as a factor on the unit and fields.

        `weighting` turns the equation's error into something like that of u.
        """
        model, columns = self.model, self.columns.reshape(len(self.columns), -1)
        rows = model.system.reduction.basis.T @ (columns if weighting is None else weighting.solve(columns))
        rows = rows[:: -(-len(rows) // 20_000)].reshape(-1, *self.columns.shape[1:]).swapaxes(0, 1)
        grams = (rows.conj().swapaxes(1, 2) @ rows).real
        sizes = np.sqrt(np.einsum("spp->sp", grams))
        norms = np.median(sizes, axis=0) + 1e-6 * sizes.max(axis=0)
        norms[norms == 0] = 1
        grams = grams / np.outer(norms, norms) / (((sizes / norms) ** 2).sum(axis=1) + 1e-300)[:, None, None]
        # Without loads the coefficients' common factor is free, and the leading one fixes it.
        loaded, weights = bool(self.load.any()), np.ones(len(grams))
        known = len(norms) - 1 if loaded else model.slices[Block("scale")].start
        others = np.delete(np.arange(len(norms)), known)
        charges, units = np.zeros(len(norms)), norms[known] / norms
        for _ in range(6):
            gram = np.tensordot(weights, grams, 1) + np.diag(charges)
            values = np.full(len(norms), -1.0 if loaded else 1.0)
            values[others] = np.linalg.lstsq(gram[others][:, others], -gram[others, known] * values[known], 1e-12)[0]
            squares, theta = np.abs(grams @ values @ values), (values * units)[:-1]
            # The prior only holds back modes, which are free to swing where u hardly varies.
            size, weights = abs(theta[model.slices[Block("scale")].start]) or 1.0, student_weights(squares)
            precisions = prior_precisions(theta / size, model.spreads) * model.modal * (units[:-1] / size) ** 2
            charges[:-1] = _PRIOR * np.median(squares) * precisions
        shares = model.departures(theta)
        factor = float(np.median(shares["scale"])) or 1.0
        factor = factor if loaded else np.sign(factor)
        return factor, model.family.from_linear({name: share / factor for name, share in shares.items()})


def from_equation(model: ForwardModel, theta: np.ndarray) -> tuple[ForwardModel, np.ndarray] | None:
    """The best of several least-squares solutions: unweighted, which suits high contrast; weighted by an inverse
    Laplacian, which suits noise; and weighted by the inverse of the best operator so far.

    What the equation error does not give is taken from `theta`. The model that comes back has a unit of its own,
    so that the priors are about the leading coefficient that was found.
    """

    def rescaled(model: ForwardModel, factor: float) -> ForwardModel:
        return ForwardModel(model.observations, replace(model.hypothesis, unit=factor * model.hypothesis.unit))

    observations = model.observations
    if (most := max(3, int(_VALUES / (observations.samples.u[0].size * len(theta))))) < len(observations):
        observations = Observations(observations.shared, observations.samples[:most])
    problem, best, least, weighting = EquationError(observations, model.hypothesis), None, np.inf, None
    for attempt in range(4):
        factor, fields = problem.fields(problem.laplacian() if attempt == 1 else weighting)
        linear = rescaled(problem.model, factor)
        state = linear.state(linear.flat(projected(linear, fields)))
        if state is not None and (loss := float(np.median(state.squares))) < least:
            best, weighting, least = (factor, fields), state.discrete.solver, loss
        elif attempt > 1:
            break
        if least < NEAR**2:
            break
    return best and (rescaled(model, best[0]), model.flat(model.parameters(theta) | projected(model, best[1])))
