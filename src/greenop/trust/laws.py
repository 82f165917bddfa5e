"""How sure an answer is where coefficients follow parameters or u."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from greenop.data.runs import Arrays
from greenop.identify.posterior import LaplacePosterior
from greenop.pde.laws import Range, U
from greenop.pde.newton import Tangent
from greenop.terms.contents import Contents
from greenop.terms.nonlinear import NonlinearEquation

_DRAWS = 8
_GROWTH = {True: 2.0, False: 4.0}  # the power of the reach that an error grows with: for an equation, and for networks
_MARGIN = 1.1  # times the reach of training, up to which nothing is said


def reach(span: Sequence[float], values: np.ndarray, name: str) -> np.ndarray:
    """Along the last axis: how far the values go from the usual one, over how far training went in that direction."""
    own = Range(*span)
    positions = own.position(values, name)
    low, high = own.position(np.array([own.low, own.high]), name)
    if own.low == own.high:
        return np.where((values != own.low).any(axis=-1), 1e3, 0.0)
    return 1 + np.maximum(positions - high, low - positions).max(axis=-1)


def growth(contents: Contents, reaches: np.ndarray) -> np.ndarray:
    """The factor on the held-out error. A law that is off at the ends of its range is more so beyond them."""
    return np.maximum(reaches, 1.0) ** _GROWTH[not contents.has_networks]


def range_warnings(ranges: Mapping[str, Sequence[float]], values: Arrays) -> list[str]:
    """For the `values` of some variables."""
    messages = []
    for name, own in values.items():
        if name in ranges and reach(ranges[name], np.ravel(own), name) > _MARGIN:
            low, _, high = ranges[name]
            ends = [end for end in np.unique([own.min(), own.max()]) if not low <= end <= high]
            farthest = " and ".join(f"{end:.4g}" for end in ends)
            subject = "u" if name == U else f"The parameter {name}"
            messages.append(
                f"{subject} reaches {farthest}, but in training it went from {low:.4g} to {high:.4g}. Its laws are "
                "extrapolated, and the error estimate counts that."
            )
    return messages


def reach_warnings(contents: Contents, u: np.ndarray) -> list[str]:
    """For the answers of a nonlinear operator."""
    return range_warnings(contents.ranges, {U: u})


def nonlinear_changes(term: NonlinearEquation, posterior: LaplacePosterior, inputs: Arrays) -> Iterator[np.ndarray]:
    """As `Posterior.changes`, through each sample's own tangent."""
    root = posterior.root
    if root.shape[1] > _DRAWS:
        root = root @ np.linalg.qr(np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS)))[0]
        root = root * np.sqrt(posterior.root.shape[1] / _DRAWS)
    changes = []
    for state in term.states(inputs):
        wide = Tangent(posterior.model, state.discretisation, state.excitation, state.x)
        forcing = sum(
            own[:, 0] @ root[entries] for entries, own in wide.coefficient_forcings(state.x, state.excitation)
        )
        changes.append(term.green.at(state.respond(np.asarray(forcing)), term.green.domain.free))
    yield from np.moveaxis(np.stack(changes), 3, 0)
