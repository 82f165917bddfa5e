"""Where a fit starts. The error of the equation itself is linear in the coefficients, so it has no false minima."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from greenop.fem.system import Coefficients, Solver
from greenop.identify.evidence import Evidence
from greenop.identify.fitting import Fit, robust_weights
from greenop.identify.hypothesis import Fields, Hypothesis, deviators
from greenop.identify.trial import INPUTS, Parameters, Trial, action_matrix


def projected(trial: Trial, fields: Fields, smoothing: np.ndarray) -> Parameters:
    """The parameters nearest to `fields`. One that is absent takes a neutral value."""
    fields, found = dict(fields), {"smoothing": np.pad(smoothing, ((0, 0), (0, 1)))[:, : trial.shapes["smoothing"][1]]}
    if "level" in fields:
        fields["scale"] = np.log(np.maximum(fields["level"], 1e-3 * fields["level"].max().clip(1e-9)))
    elif "scale" in fields:
        fields["level"] = np.exp(fields["scale"].clip(max=50))
    for name, form in trial.hypothesis.forms.items():
        if name in fields:
            found[name] = trial.evidence.shared.bases.project(name, form, fields[name])
        else:
            found[name] = np.zeros(trial.shapes[name])
            found[name][: len(found[name]) - form.modes, 0] = name in ("level", "ratio")
    return trial.moved(found, np.zeros(len(trial.logarithmic)))


def inherited(trial: Trial, parent: Fit) -> Parameters:
    """What `parent` found, under another hypothesis."""
    own = {k: v for k, v in parent.parameters.items() if k in ("cells", "optimism") and trial.hypothesis.cells}
    source = Trial(trial.evidence, replace(parent.hypothesis, cells=parent.hypothesis.cells and not own))
    return projected(trial, source.fields(parent.parameters), parent.parameters["smoothing"]) | own


def neutral(trial: Trial) -> Parameters:
    """Unit coefficients, with a weak sink if nothing else would hold the solution."""
    parameters = projected(trial, {}, np.full((len(INPUTS), 1), 1.0 if trial.hypothesis.order == 2 else 0.5))
    if not trial.evidence.domain.held:
        for name in {"r", "robin"} & set(parameters):
            parameters[name][:, 0] = 1.0
    return parameters


def natural_unit(evidence: Evidence, hypothesis: Hypothesis) -> float:
    """The constant conductivity or modulus that fits best, by u = u_g + u_f / unit. 1 if there are no loads."""
    trial = Trial(evidence, hypothesis)
    parameters, view = neutral(trial), trial.view
    load, given = trial.inputs(parameters)
    if not load.any() or (state := trial.state(parameters)) is None:
        return hypothesis.unit
    response = state.solver.solve(load)[view.observed] / view.sizes
    lifted = given - state.solver.solve(trial.system.multiply(state.local, given)) if given.any() else given
    rest = (view.u[view.observed] - lifted[view.observed]) / view.sizes
    if not (energies := (np.abs(response) ** 2).sum(axis=0)).any():
        return hypothesis.unit
    loaded = energies > 1e-6 * np.median(energies)
    gain = np.median((response.conj() * rest).real.sum(axis=0)[loaded] / energies[loaded])
    size = np.median(np.sqrt((np.abs(rest) ** 2).sum(axis=0)[loaded] / energies[loaded]))
    # A sign is only believed if the response resembles the samples, which behind a resonance it does not.
    return hypothesis.unit / (gain if abs(gain) > 0.7 * size else size or 1.0)


def _linear_terms(trial: Trial) -> Iterator[tuple[str, Coefficients]]:
    """For each field and channel, the coefficients that a value of 1 stands for in the linear problem."""
    hypothesis, dim, length = trial.hypothesis, trial.dim, trial.evidence.domain.mesh.size
    for name, basis in trial.bases.items():
        one = np.full((len(basis), 1), hypothesis.unit)
        if name in ("scale", "level"):
            yield name, {"mu": one, "lam": -2 / dim * one} if "ratio" in trial.bases else {"a": one}
        elif name == "ratio":
            yield name, {"lam": one}
        elif name == "tensor":
            yield from ((name, {"a": one[..., None, None] * matrix}) for matrix in deviators(dim))
        elif name == "velocity":
            yield from ((name, {name: one[..., None] * axis / length}) for axis in np.eye(dim))
        elif name != "loss":
            size = one / length ** (2 if name == "r" else 1)
            yield from ((name, {name: size * part}) for part in [1, 1j][: 1 + hypothesis.complex])


def _as_fields(linear: Fields, dim: int) -> Fields:
    """Logarithms of the linear problem's coefficients, which need not be positive."""
    fields = {name: values for name, values in linear.items() if name in ("velocity", "r", "robin")}
    size = linear.get("scale", linear.get("level"))
    assert size is not None
    size = np.maximum(size, np.maximum(0.1 * np.abs(size), 1e-6 * np.abs(size).max() + 1e-12))
    fields["scale"] = np.log(size)
    if "ratio" in linear:
        fields["ratio"] = np.log((linear["ratio"] / size).clip(0.5, 50))
    if "tensor" in linear:
        values, axes = np.linalg.eigh(np.eye(dim) + np.tensordot(linear["tensor"] / size, deviators(dim), 1))
        logs = np.log(np.maximum(values, 0.03))
        fields["scale"] = fields["scale"] + logs.mean(axis=-1, keepdims=True)
        fields["tensor"] = np.tensordot(
            axes * logs[..., None, :] @ axes.swapaxes(-1, -2), deviators(dim), ((2, 3), (1, 2))
        )
    return fields


class EquationError:
    """A(coefficients) u - load, with linear elements, on which the samples give every unknown."""

    def __init__(self, evidence: Evidence, hypothesis: Hypothesis) -> None:
        self.trial = trial = Trial(evidence, replace(hypothesis, order=1, cells=False, sharpened=False, smooth=False))
        system, s, self.terms = trial.system, len(evidence), list(_linear_terms(trial))
        blocks = [action_matrix(system, trial.view.u, change) @ trial.bases[name] for name, change in self.terms]
        self.load = trial.inputs(neutral(trial))[0]
        self.columns = np.concatenate([*blocks, self.load.reshape(-1, 1)], axis=1).reshape(system.size, s, -1)

    def laplacian(self) -> Solver:
        system = self.trial.system
        one = np.ones((len(system.index), 1))
        return system.solver(system.local({"a": one, "r": one / system.space.mesh.size**2}), symmetric=True)

    def fields(self, weighting: Solver | None) -> tuple[float, Fields]:
        """The least-squares coefficients, as a sign and fields.

        `weighting` turns the equation's error into something like that of u.
        """
        view, columns = self.trial.view, self.columns
        if weighting is not None:
            columns = weighting.solve(columns.reshape(len(columns), -1)).reshape(columns.shape)
        rows = columns[view.observed].swapaxes(0, 1)
        grams = (rows.conj().swapaxes(1, 2) @ rows).real
        sizes = np.sqrt(np.einsum("spp->sp", grams))
        norms = np.median(sizes, axis=0) + 1e-6 * sizes.max(axis=0)
        norms[norms == 0] = 1
        grams = grams / np.outer(norms, norms) / (((sizes / norms) ** 2).sum(axis=1) + 1e-300)[:, None, None]
        # Without loads the coefficients' common factor is free, and the first of them fixes it.
        known, weights = (len(norms) - 1 if self.load.any() else 0), np.ones(len(grams))
        others = np.delete(np.arange(len(norms)), known)
        for _ in range(6):
            gram, values = np.tensordot(weights, grams, 1), np.full(len(norms), -1.0 if known else 1.0)
            values[others] = np.linalg.lstsq(gram[others][:, others], -gram[others, known] * values[known], 1e-12)[0]
            weights = robust_weights(np.abs(grams @ values @ values))
        values, linear = (values * norms[known] / norms)[:-1], dict[str, list[np.ndarray]]()
        for name, _ in self.terms:
            own, values = np.split(values, [self.trial.bases[name].shape[1]])
            linear.setdefault(name, []).append(self.trial.bases[name] @ own)
        found = {name: np.stack(parts, axis=1)[:, None] for name, parts in linear.items()}
        sign = 1.0 if np.median(found["scale" if "scale" in found else "level"]) >= 0 else -1.0
        return sign, _as_fields({name: sign * values for name, values in found.items()}, self.trial.dim)


def from_equation(trial: Trial, smoothing: np.ndarray) -> tuple[Trial, Parameters] | None:
    """The best of several least-squares solutions: unweighted, which suits high contrast; weighted by an inverse
    Laplacian, which suits noise; and weighted by the inverse of the best operator so far.

    The trial that comes with it may have a unit of the other sign.
    """

    def signed(trial: Trial, sign: float) -> Trial:
        return Trial(trial.evidence, replace(trial.hypothesis, unit=sign * trial.hypothesis.unit))

    problem, best, least = EquationError(trial.evidence, trial.hypothesis), None, np.inf
    weighting, plain = None, neutral(problem.trial)["smoothing"]
    for attempt in range(4):
        sign, fields = problem.fields(problem.laplacian() if attempt == 1 else weighting)
        linear = signed(problem.trial, sign)
        state = linear.state(projected(linear, fields, plain))
        if state is not None and (loss := float(np.median(state.squares))) < least:
            best, weighting, least = (sign, fields), state.solver, loss
        elif attempt > 1:
            break
    return best and (signed(trial, best[0]), projected(trial, best[1], smoothing))
