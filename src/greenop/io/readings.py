"""Values of u at points that are not nodes: sensors, pixels and cell centres."""

from collections.abc import Sequence

import numpy as np

from greenop.io.samples import Readings
from greenop.mesh.mesh import Mesh


def gathered(mesh: Mesh, runs: Sequence[tuple[np.ndarray, np.ndarray]], view: str | None = None) -> Readings:
    """From each run's points (p, d) and values (p, c), the points of all runs, with NaN where a run lacks one."""
    points, places = np.unique(np.concatenate([points for points, _ in runs]), axis=0, return_inverse=True)
    values = np.full(
        (len(runs), len(points), runs[0][1].shape[1]), np.nan, np.result_type(*(v for _, v in runs), float)
    )
    owners = np.repeat(np.arange(len(runs)), [len(own) for own, _ in runs])
    values[owners, places.ravel()] = np.concatenate([own for _, own in runs])
    return Readings(points, values)
