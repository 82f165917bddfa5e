"""An operator in time: its terms' lags side by side, which end in its steady answers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from greenop.data.histories import Directions, first_states, seen_instants, solver_lapses
from greenop.data.runs import Runs, equal_rows
from greenop.errors import InputError, listing, require
from greenop.fem.space import Where
from greenop.identify.nuisance import least_squares, start_columns
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in
from greenop.pde.bounds import negative_laws
from greenop.pde.evolution import Evolution
from greenop.pde.laws import U
from greenop.pde.modes import Modes, TimeSpan, span_of
from greenop.pde.newton import NoSolution, steady_state
from greenop.pde.stepping import Stepper
from greenop.terms.contents import Contents
from greenop.terms.nodal import fixed_at
from greenop.terms.solving import Solving


class Dynamics(NamedTuple):
    """`modes` have a row for each point and component. `starts` (states, modes) are their values for given states."""

    modes: Modes
    starts: np.ndarray


def require_time(contents: Contents) -> None:
    remedy = " Or give its equation one: op.changed(capacity=...), or pde.capacity=...." * bool(
        contents.green and contents.green.family.capacities
    )
    require(
        contents.has_time,
        f"This operator is steady: it has no capacity, so it cannot take a history. Train it on histories, with "
        f"data.time=true or times=.{remedy}",
    )


def dynamics(
    contents: Contents,
    directions: Directions,
    where: Sequence[Where],
    span: TimeSpan | None,
    states: np.ndarray | None = None,
) -> Dynamics:
    """`contents` are in double precision, `where` are nodes or points, and `states` are (k, nodes, c)."""
    require_time(contents)
    domain = contents.domain
    c = contents.setting.components
    states = np.zeros((0, len(domain.points), c)) if states is None else states
    solving = Solving(contents, memory_budget=0)
    tensors = {name: torch.tensor(values) for name, values in directions.patterns.items()}
    with torch.no_grad():
        answers = [
            solving.at_points(tensors, own) if isinstance(own, Located) else solving.at_nodes(tensors)[:, own]
            for own in where
        ]
    steady = torch.cat(answers, dim=1).flatten(1).numpy().T.copy()
    steady[:, 1:] -= steady[:, :1]
    fixed = np.concatenate(
        [fixed_at(domain, own, c) if isinstance(own, Located) else domain.fixed(c)[own] for own in where]
    )
    parts = [lags for term in contents.terms if (lags := term.lags(directions.patterns, where, span, states))]
    gains = np.concatenate([part.gains for part in parts])
    shapes = np.concatenate([np.where(fixed[..., None], 0, part.shapes) for part in parts], axis=2).reshape(
        fixed.size, -1
    )
    modes = Modes(np.concatenate([part.rates for part in parts]), gains, shapes, steady - (shapes @ gains).real)
    return Dynamics(modes, np.concatenate([part.starts for part in parts], axis=1))


def stepped(
    contents: Contents,
    directions: Directions,
    where: Sequence[Where],
    times: np.ndarray,
    amounts: np.ndarray,
    state: np.ndarray | None,
    euler: bool = False,
) -> Iterator[np.ndarray]:
    """For a nonlinear equation: u (points * c,) at each time, from a `state` (1, nodes, c), or else from rest."""
    green = contents.green
    assert green is not None
    require(
        green.model.nonlinear and not contents.has_networks,
        "These networks are nonlinear, so they cannot take a history.",
    )
    excitation = green.excitation({name: np.moveaxis(values, 0, 2) for name, values in directions.patterns.items()})
    excitation = replace(excitation, operands={"one": np.eye(1, excitation.runs)})
    evolution = Evolution(green)
    try:
        if state is None:
            x = steady_state(
                green.model, green.discretisation, excitation.mixed((amounts[0] * ~directions.sources)[:, None])
            ).x
        else:
            x = evolution.state_of(state)
        for x in Stepper(green.model, green.discretisation, excitation).history(x, times, amounts, euler):  # noqa: B020
            faults = negative_laws(green.model.given({U: x}), green.space)
            require(not faults, f"u reaches {x.min():.4g} to {x.max():.4g}. {' '.join(faults)}")
            yield np.concatenate([green.at(x, own) for own in where]).ravel()
    except NoSolution as failure:
        raise InputError(f"There is no solution beyond time {failure.reached:.4g}: u runs away.") from None


def _replayed_by_steps(contents: Contents, runs: Runs, where: Sequence[Where], euler: bool) -> np.ndarray:
    """One history, whose start is known."""
    assert runs.timing is not None
    directions = Directions.of(runs.inputs(contents.domain))
    amounts = directions.table()
    if len(runs) == 1:
        return np.concatenate([contents.apply(runs.inputs(contents.domain), own) for own in where], axis=1)
    ends = np.flatnonzero(solver_lapses(contents.domain, runs) != 0) if euler else np.arange(len(runs))
    states = first_states(contents.domain, runs)
    state = states if states is not None and len(states) else None
    u = np.array(list(stepped(contents, directions, where, runs.timing.times[ends], amounts[ends], state, euler)))
    return u[np.searchsorted(ends, np.arange(len(runs)), "right") - 1].reshape(len(runs), -1, runs.u.shape[2])


def replayed(contents: Contents, runs: Runs, euler: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Its answers to the inputs of `runs`, whose ambients are departures: at the nodes, and at the sensors.

    Where only sensors saw how a history began, the rest of that is fitted to their readings.
    """
    assert runs.timing is not None
    domain = contents.domain
    where: list[Where] = [np.arange(len(domain.points))]
    where += [located_in(domain.mesh, runs.readings.points)] if runs.readings else []
    if contents.has_laws:
        groups = equal_rows([runs.timing.histories[:, None]], len(runs)) if contents.nonlinear else runs.alike()
        u = np.zeros((len(runs), sum(map(len, where)), runs.u.shape[2]))
        for own in groups:
            given = contents.given_values(runs.parameters_of(own[0]))
            require(not given.pending, f"The samples lack the parameters {listing(given.pending)}.")
            u[own] = (
                _replayed_by_steps(given, runs[own], where, euler)
                if given.nonlinear
                else np.hstack(replayed(given, runs[own], euler))
            )
        return u[:, : len(domain.points)], u[:, len(domain.points) :]
    lapses = solver_lapses(domain, runs) if euler else runs.timing.lapses
    directions = Directions.of(runs.inputs(domain))
    amounts = directions.table()
    states = first_states(domain, runs)
    modes, starts = dynamics(contents, directions, where, span_of(lapses), states)
    if states is None:
        starts = amounts[np.isnan(lapses)] @ modes.gains.T
        values = np.concatenate([runs.u, *([runs.observed] if runs.readings else [])], axis=1).reshape(len(runs), -1)
        rows = np.flatnonzero(np.isfinite(values[seen_instants(domain, runs)]).any(axis=0))[-1000:]
        seen = modes.seen_by(lambda matrix: matrix[rows])
        left = values[:, rows] - seen.outputs(seen.states(amounts, lapses, starts, euler), amounts)
        changes, columns = start_columns(seen, lapses, euler)
        factors = least_squares(columns[np.isfinite(left)], left[np.isfinite(left)])
        starts = starts + (changes @ factors.reshape(len(starts), -1, 1))[..., 0]
    u = modes.outputs(modes.states(amounts, lapses, starts, euler), amounts).reshape(len(runs), -1, runs.u.shape[2])
    return u[:, : len(domain.points)], u[:, len(domain.points) :]
