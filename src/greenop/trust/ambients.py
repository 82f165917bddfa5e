"""Runs that were made at another ambient than the rest, where no column says so."""

from dataclasses import replace

import numpy as np

from greenop.data.runs import Runs
from greenop.errors import listing
from greenop.identify.candidates import may_drift, with_films
from greenop.identify.fitting import Fit
from greenop.identify.likelihood import MESH_ERROR
from greenop.identify.problem import Problem
from greenop.identify.search import Search
from greenop.identify.trials import DECISIVE
from greenop.mesh.loads import AMBIENT
from greenop.trust.outliers import outliers
from greenop.trust.repairs import Repair, is_suspicious

_SIGNIFICANT = 3.0  # times the usual error, by which a run's own ambient must move it


def other_ambients(
    search: Search, best: Fit, runs: Runs, disagreeing: np.ndarray, linear_square: float
) -> Repair | None:
    """The column that `runs` lack, if an ambient for each explains those `disagreeing`, or beats the `best` fit.

    Runs that are linear in their inputs already lack no column, however well an ambient for each would fit them. That
    shows in `linear_square`, the held-out mean square of a regression on the inputs.
    """
    if linear_square < MESH_ERROR**2:
        return None
    problem = Problem(search.problem.shared, runs)
    if len(runs) < 3 or not may_drift(problem, with_films(problem, replace(best.model, centred=False))):
        return None
    fit = best
    # A fixed load that is the same in every run may stand for one ambient, but not for several.
    if is_suspicious(replace(best, model=replace(best.model, centred=False))):
        drifting = search.drifting()
        fit = drifting if drifting and drifting.odds_on(best) > DECISIVE and not drifting.far else best
    model = fit.model
    if not (model.drifting or (len(disagreeing) and may_drift(problem, model))):
        return None
    if (simulation := problem.simulate(replace(model, drifting=True))) is None:
        return None
    errors = simulation.squares**0.5
    if not model.drifting and np.isin(disagreeing, outliers(errors)).all():
        return None
    fitted = float(np.mean(simulation.simulator.coefficients.get("ambient", 0.0)))
    ambients = fitted + simulation.targets.excitation.ambients[AMBIENT][0]
    usual = np.median(ambients)
    moves = np.abs(ambients - usual) * np.linalg.norm(simulation.targets.weights, axis=0)
    other = moves > _SIGNIFICANT * np.median(errors)
    if not other.any():
        return None
    names = problem.runs.names or [f"sample {k}" for k in range(len(problem))]
    listed = listing(f"{names[k]} at {ambients[k]:.4g}" for k in np.flatnonzero(other))
    return Repair(
        f"The runs were not all at one ambient. It was about {usual:.4g}, but these fit another: {listed}. Training "
        "took those values. To be sure of them, add a column `ambient` to the table of loads.",
        odds=fit.odds_on(best),
        square=fit.misfit.discrepancy,
        columns={AMBIENT: np.where(other, ambients, usual)},
    )
