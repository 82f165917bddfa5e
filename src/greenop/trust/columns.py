"""One column of the table of loads that is wrong: by a factor, or because its load also acts somewhere else.

The column's share is taken out of every run, and the equation is found from what is left. If that is far more
probable, the column's own response is then set against what the equation says it should be.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from greenop.data.directions import without_share
from greenop.data.runs import Runs
from greenop.identify.fitting import Fit
from greenop.identify.likelihood import typical
from greenop.identify.problem import Problem
from greenop.identify.search import Search
from greenop.identify.simulation import Simulation
from greenop.mesh.loads import FIELDS, is_ambient
from greenop.trust.places import place_of
from greenop.trust.repairs import Repair, is_suspicious

_WRONG_COLUMN = 6.0  # its cost
_SUSPECTS = 3  # columns that are tried, since each takes a search
_EXPLAINED = 0.05  # of a pattern's square, what a point load may leave and still stand for the load that made it
_SLIPS = {1000.0: "as mW for W would be", 1e-3: "as kW for W would be", -1.0: "which is a wrong sign"}


def _varying(runs: Runs) -> dict[str, np.ndarray]:
    columns = {k: v.ravel() for k, v in runs.applied.items() if k not in FIELDS and not is_ambient(k)}
    return {name: values for name, values in columns.items() if np.ptp(values) > 0}


def _own_response(simulation: Simulation, name: str) -> np.ndarray:
    """(rows,): what the model says is observed of one unit of a column."""
    simulator = simulation.simulator
    return simulation.targets.reading @ simulator.respond(simulator.loads.column(name).toarray())[:, 0]


def _misses(simulation: Simulation) -> np.ndarray:
    """(rows, runs): what was observed, less the model's answers; 0 in a gap."""
    targets = simulation.targets
    return (targets.values - targets.reading @ simulation.x) * (targets.weights > 0)


def _suspects(problem: Problem, fits: list[Fit]) -> list[str]:
    """By how unlike the others' their observed response is, beside what each of the `fits` gives for it."""
    columns = _varying(problem.runs)
    amounts = np.transpose(list(columns.values()))
    ranks = []
    for simulation in filter(None, (problem.simulate_whole(fit.model) for fit in fits)):
        own = np.array([_own_response(simulation, name) for name in columns])
        observed = own + np.linalg.pinv(amounts) @ _misses(simulation).T
        gains = (own * observed).sum(axis=1) / ((own**2).sum(axis=1) + 1e-300)
        expected = np.median(gains) * own
        sizes = np.linalg.norm(observed, axis=1) + np.linalg.norm(expected, axis=1) + 1e-300
        ranks.append(np.argsort(-np.linalg.norm(observed - expected, axis=1) / sizes))
    names = list(columns)
    return [names[k] for k in dict.fromkeys(np.transpose(ranks).ravel().astype(int))][:_SUSPECTS]


def _explained(problem: Problem, name: str, blind: Fit, odds: float) -> Repair | None:
    """`blind` was fitted without the column `name`, and `problem` has all runs with it."""
    if (simulation := problem.simulate_whole(blind.model)) is None:
        return None
    amounts = _varying(problem.runs)[name]
    misses = _misses(simulation)
    weights = simulation.targets.weights
    pattern = (misses * weights**2) @ amounts / (weights**2 @ amounts**2 + 1e-300)
    own = _own_response(simulation, name) * weights.any(axis=1)
    gain = 1 + own @ pattern / (own @ own + 1e-300)
    rescaled = typical((((misses - (gain - 1) * np.outer(own, amounts)) * weights) ** 2).sum(axis=0))
    square = blind.misfit.discrepancy
    if typical(simulation.squares) < 4 * blind.misfit.held:  # the column is right as it stands
        return None
    if rescaled < max(4 * blind.misfit.held, 1e-3 * typical(simulation.squares) * min(gain**2, 1)):
        if abs(gain) < 1e-5:
            return Repair(
                f"The column {name!r} did nothing in the runs. Training took it as 0.",
                odds,
                square,
                {name: 0 * amounts},
            )
        factor = 1 / gain
        slip = "".join(f", {words}" for value, words in _SLIPS.items() if abs(factor / value - 1) < 0.03)
        warning = (
            f"The column {name!r} seems to be {factor:.4g} times the load that acted{slip}. With it divided by that, "
            "one plain equation fits all the runs, so training took it so. Answers take it as the true load. Mend the "
            "table."
        )
        return Repair(warning, odds, square, {name: gain * amounts})
    beside, instead = (place_of(simulation, *own) for own in ([pattern], [pattern + own]))
    place = min(beside, instead, key=lambda place: place.left)
    if place.left > _EXPLAINED:
        return None
    warning = (
        f"The load of the column {name!r} acts elsewhere{' too' if place is beside else ''}: {place.words}, with a "
        f"total of about {place.total:.2g} for each unit of the column. Has that load no column of its own, or is this "
        "one on the wrong set? Training left this column's share out of every run. Answers load only the sets that "
        "they name."
    )
    return Repair(warning, odds, square, removed=name)


def wrong_column(search: Search, best: Fit, runs: Runs, searched: Callable[[Runs], Search]) -> Repair | None:
    """`searched` starts another search, with what is left of the budget."""
    problem = search.problem
    columns = _varying(problem.runs)
    # Of two columns either might be the wrong one, unless a stated material says which.
    if not is_suspicious(best) or len(columns) < (2 if best.model.stated else 3) or best.model.family.complex:
        return None
    for name in _suspects(problem, [fit for fit in (search.simplest, search.constants) if fit]):
        mixed = problem.runs.mixed(without_share(columns[name]))
        other = searched(replace(mixed, applied={k: v for k, v in mixed.applied.items() if k != name}))
        blind = other.plainest()
        if blind is None or blind.far:
            continue
        odds = blind.misfit.gain_on(best.misfit, paired=False) - blind.cost + best.cost - _WRONG_COLUMN
        if odds > 0 and (repair := _explained(Problem(problem.shared, runs), name, blind, odds)):
            return repair
    return None
