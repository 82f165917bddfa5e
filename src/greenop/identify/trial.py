"""A hypothesis set against the samples: its solutions, their errors, and the derivatives of those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from greenop.fem.system import Coefficients, Solver, System
from greenop.identify.evidence import Evidence
from greenop.identify.hypothesis import LOGARITHMS, Fields, Hypothesis

# (columns, channels) for each field, and "smoothing" (3, 1 or 2). With a value for each cell there are also
# "cells" (m, 1) and "optimism", the held-out squared error of those values over the fitted one.
Parameters = dict[str, np.ndarray]
INPUTS = ("f", "g", "flux")
SMOOTHING = (-0.25, 1.5)  # left free, these weights would make up for a wrong equation
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class State:
    """`x` holds the solutions over all unknowns, and `residual` their errors, relative to each sample's size."""

    parameters: Parameters
    fields: Fields
    local: np.ndarray
    solver: Solver
    x: np.ndarray
    residual: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return (np.abs(self.residual) ** 2).sum(axis=0)


def actions(system: System, x: np.ndarray, change: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns (m, k) of each element, and what `change` at each of its Q points adds to A x: (m, Q, k, s)."""
    index = system.facet_index if "robin" in change else system.cell_index
    values, count = x[index], next(iter(change.values())).shape[1]

    def at(q: int) -> np.ndarray:
        terms = [system.term(k, v[:, q : q + 1], system.reference(k, count).at(q)) for k, v in change.items()]
        return sum(terms[1:], terms[0]) @ values

    return index, np.stack([at(q) for q in range(count)], axis=1)


def action_matrix(system: System, x: np.ndarray, change: Coefficients) -> sparse.csc_array:
    """`actions` as a matrix (size * s, m * Q)."""
    index, values = actions(system, x, change)
    m, count, k, s = values.shape
    rows = np.broadcast_to(index[:, None, :, None] * s + np.arange(s), values.shape)
    return sparse.csc_array(
        (values.ravel(), rows.ravel(), np.arange(m * count + 1) * k * s), (system.size * s, m * count)
    )


class Trial:
    def __init__(self, evidence: Evidence, hypothesis: Hypothesis) -> None:
        self.evidence, self.hypothesis, self.view = evidence, hypothesis, evidence.view(hypothesis)
        self.system, self.dim, self.count = (
            self.view.system,
            evidence.domain.dim,
            hypothesis.points(evidence.domain.dim),
        )
        self.bases = {
            name: evidence.shared.bases.matrix(name, form, 1 if name == "robin" else self.count)
            for name, form in hypothesis.forms.items()
        }
        self.shapes = {
            name: (basis.shape[1], hypothesis.channels(name, self.dim)) for name, basis in self.bases.items()
        }
        self.shapes["smoothing"] = len(INPUTS), 1 + hypothesis.sharpened
        self.logarithmic = np.concatenate(
            [np.full(k * c, name in (*LOGARITHMS, "smoothing")) for name, (k, c) in self.shapes.items()]
        )

    def flat(self, parameters: Parameters) -> np.ndarray:
        """The fields in order, channel by channel."""
        return np.concatenate([parameters[name].T.ravel() for name in self.shapes])

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `flat`. No wall gives off heat for being cold, so a real Robin coefficient is not negative."""
        limits = {"smoothing": SMOOTHING} | ({} if self.hypothesis.complex else {"robin": (0.0, np.inf)})
        rows = [np.tile(limits.get(name, (-np.inf, np.inf)), (k * c, 1)) for name, (k, c) in self.shapes.items()]
        low, high = np.concatenate(rows).T
        if self.hypothesis.smooth:
            low[-len(rows[-1])] = high[-len(rows[-1])] = 1.0
        return low, high

    def moved(self, parameters: Parameters, step: np.ndarray) -> Parameters:
        values = (self.flat(parameters) + step).clip(*self.bounds)
        parts = np.split(values, np.cumsum([k * c for k, c in self.shapes.values()])[:-1])
        return parameters | {
            name: part.reshape(c, k).T for (name, (k, c)), part in zip(self.shapes.items(), parts, strict=True)
        }

    def fields(self, parameters: Parameters) -> Fields:
        found = {
            name: (basis @ parameters[name]).reshape(-1, 1 if name == "robin" else self.count, self.shapes[name][1])
            for name, basis in self.bases.items()
        }
        if self.hypothesis.cells:
            found["scale"] = found["scale"] + parameters["cells"][:, None]
        return found

    def coefficients(self, fields: Fields) -> Coefficients:
        return self.hypothesis.coefficients(fields, self.dim, self.evidence.domain.mesh.size)

    def inputs(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The loads, and g at the fixed unknowns."""
        zero = np.zeros((self.system.size, len(self.evidence)), self.view.u.dtype)
        weights = dict(zip(INPUTS, parameters["smoothing"], strict=True))
        whole = {
            name: plain + sum(weight * part for weight, part in zip(weights[name], corrections, strict=False))
            for name, (plain, *corrections) in self.view.parts.items()
        }
        return whole.get("f", zero) + whole.get("flux", zero), whole.get("g", zero)

    def solutions(self, local: np.ndarray, solver: Solver, parameters: Parameters) -> np.ndarray:
        load, given = self.inputs(parameters)
        return given + solver.solve(load - self.system.multiply(local, given) if "g" in self.view.parts else load)

    def state(self, parameters: Parameters) -> State | None:
        """None if the operator is singular."""
        fields, view = self.fields(parameters), self.view
        local = self.system.local(self.coefficients(fields))
        try:
            solver = self.system.solver(local, symmetric="velocity" not in fields)
            x = self.solutions(local, solver, parameters)
        except np.linalg.LinAlgError:
            return None
        residual = (x[view.observed] - view.u[view.observed]) / view.sizes
        return State(parameters, fields, local, solver, x, residual) if np.abs(residual).max() < 1e100 else None

    def direction(self, fields: Fields, name: str, channel: int) -> Coefficients:
        """The derivative of the coefficients in one channel of a field."""
        unit = _STEP * np.eye(fields[name].shape[2])[channel]
        high, low = (self.coefficients(fields | {name: fields[name] + sign * unit}) for sign in (1, -1))
        changes = {key: (high[key] - low[key]) / (2 * _STEP) for key in high}
        return {key: change for key, change in changes.items() if change.any()} or dict([changes.popitem()])

    def forcings(self, state: State) -> Iterator[np.ndarray]:
        """∂(load - A x)/∂parameter, some parameters at a time: (size, s, parameters)."""
        system, s = self.system, len(self.evidence)
        step = max(1, 5_000_000 // (system.size * s))
        for name, basis in self.bases.items():
            for channel in range(self.shapes[name][1]):
                change = self.direction(state.fields, name, channel)
                if basis.shape[1] == 1 and name != "robin":
                    yield -system.multiply(system.terms(change), state.x)[..., None]
                    continue
                matrix = action_matrix(system, state.x, change)
                for start in range(0, basis.shape[1], step):
                    yield (matrix @ -basis[:, start : start + step]).reshape(system.size, s, -1)
        for number, name in product(range(self.shapes["smoothing"][1]), INPUTS):
            correction = self.view.parts[name][1 + number] if name in self.view.parts else np.zeros_like(state.x)
            yield (-system.multiply(state.local, correction) if name == "g" else correction)[..., None]

    def normal_equations(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ (s, p, p) and Jᵀ residual (s, p) for each sample, where J is the Jacobian of its residual."""
        view, s = self.view, len(self.evidence)
        jacobian, start = np.zeros((s, len(view.observed), len(self.logarithmic)), state.x.dtype), 0
        for forcing in self.forcings(state):
            if forcing.any():
                response = state.solver.solve(forcing.reshape(len(forcing), -1))[view.observed]
                jacobian[..., start : start + forcing.shape[2]] = response.reshape(len(response), s, -1).swapaxes(0, 1)
            start += forcing.shape[2]
        jacobian /= view.sizes[:, None, None]
        adjoint = jacobian.conj().swapaxes(1, 2)
        return (adjoint @ jacobian).real, (adjoint @ state.residual.T[..., None])[..., 0].real
