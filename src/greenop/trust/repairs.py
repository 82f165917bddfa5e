"""A fault in the table of loads that the runs reveal, and the table that they fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from greenop.data.directions import without_share
from greenop.data.runs import Runs
from greenop.identify.fitting import Fit
from greenop.identify.likelihood import MESH_ERROR
from greenop.identify.priors import is_unusual

_SUSPICIOUS = 5e-3  # an error from which the table is questioned, even if the equation is a plain one


@dataclass(frozen=True, eq=False)
class Repair:
    """
    Attributes:
        odds: the logarithm of its posterior odds on the table as it was given.
        square: the held-out mean square that it leaves.
        columns: those that are added to the user's table, or take the place of its own. Each is (runs,).
        removed: a column that cannot be mended. Its share is taken out of every run.
    """

    warning: str
    odds: float
    square: float
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    removed: str | None = None

    def applied_to(self, runs: Runs) -> Runs:
        if self.removed:
            runs = runs.mixed(without_share(runs.applied[self.removed].ravel()))
        columns = {**self.columns, **({self.removed: np.zeros(len(runs))} if self.removed else {})}
        return replace(runs, applied={**runs.applied, **{k: v[:, None, None] for k, v in columns.items()}})


def is_suspicious(fit: Fit) -> bool:
    """It is somewhat off, or it has terms that could stand in for a fault.

    A field that varies can do that to the last digits. A few constants, such as a reaction, cannot.
    """
    flexible = fit.model.varying or any(block.kind == "layer" for block in fit.model.blocks)
    mimicking = flexible or (is_unusual(fit.model) and fit.misfit.held > MESH_ERROR**2)
    return mimicking or fit.error > _SUSPICIOUS
