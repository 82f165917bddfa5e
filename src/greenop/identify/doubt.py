"""How far other equations, which fit the samples as well as the chosen one does, differ from it on other inputs."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from greenop.identify import candidates
from greenop.identify.evidence import Evidence
from greenop.identify.fitting import Fit, robust_weights, typical
from greenop.identify.start import inherited
from greenop.identify.trial import Trial
from greenop.io.samples import Samples

# How large a change in each field is plausible, in the units of `Hypothesis`. A logarithm's is 1.
_PLAUSIBLE = {"r": 20.0, "velocity": 5.0, "robin": 2.0}
_FINEST = 1e-4  # no fit is taken to be closer than this


class Doubt:
    """The rivals have every constant term, and a conductivity that varies. All is linearised about the fit."""

    def __init__(self, evidence: Evidence, fit: Fit, within: float = 1.0) -> None:
        """Rivals may differ on the samples by the fit's own error, but by no more than `within`."""
        self.shared, self.hypothesis = evidence.shared, candidates.widest(evidence, fit.hypothesis)
        trial = Trial(evidence, self.hypothesis)
        self.parameters = inherited(trial, fit)
        self.state = state = trial.state(self.parameters)
        if state is None:
            return
        self.fields = fields = slice(-self.parameters["smoothing"].size)
        weights = robust_weights(fit.fitted)
        felt = np.tensordot(weights / weights.sum(), trial.normal_equations(state)[0], 1)
        # Noise averages out over the nodes, and any other error may be the very trace of a missing term.
        misfit = typical(fit.fitted) * (1 - fit.white * (1 - len(trial.view.observed) ** -0.5)) + _FINEST**2
        spreads = np.concatenate([np.full(k * c, _PLAUSIBLE.get(name, 1.0)) for name, (k, c) in trial.shapes.items()])
        self.precision = (felt / min(misfit, within**2) + np.diag(spreads**-2.0))[fields, fields]

    def of(self, samples: Samples) -> np.ndarray:
        """For the inputs of each sample, the largest such difference, relative to the solution. At most 1."""
        if self.state is None or not len(samples):
            return np.zeros(len(samples))
        trial = Trial(Evidence(self.shared, samples), replace(self.hypothesis, centred=False))
        x = trial.solutions(self.state.local, self.state.solver, self.parameters)
        solved = x[trial.view.observed] / trial.view.sizes
        hessians = trial.normal_equations(replace(self.state, x=x, residual=solved))[0][:, self.fields, self.fields]
        largest = [eigh(hessian, self.precision, eigvals_only=True)[-1] for hessian in hessians]
        return np.sqrt(np.clip(largest / ((np.abs(solved) ** 2).sum(axis=0) + 1e-300), 0, 1))
