"""What looks wrong in a data set at a glance, with no model of it."""

from collections import defaultdict

import numpy as np

from greenop.errors import listing
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh


def _equal_rows(*arrays: np.ndarray) -> list[list[int]]:
    groups = defaultdict[tuple[bytes, ...], list[int]](list)
    for k, rows in enumerate(zip(*arrays, strict=True)):
        groups[tuple((row + 0.0).tobytes() for row in rows)].append(k)
    return [members for members in groups.values() if len(members) > 1]


def _of_repeats(samples: Samples, inputs: list[np.ndarray]) -> list[str]:
    found, size = [], np.abs(samples.u - samples.u.mean()).max()
    for members in _equal_rows(*inputs):
        who = listing((samples.names[k] for k in members), 4)
        if np.abs(samples.u[members] - samples.u[members[0]]).max() > 1e-3 * size:
            found.append(f"{who} have the same inputs but different solutions. Does something else vary between them?")
        else:
            found.append(f"{who} are the same sample.")
    for members in _equal_rows(samples.u):
        if len(np.unique(samples.f[members], axis=0)) > 1:
            who = listing((samples.names[k] for k in members), 4)
            found.append(f"{who} have the same solution but different sources. Was each one solved?")
    return found


def _of_values(samples: Samples) -> list[str]:
    def named(chosen: np.ndarray | np.bool_) -> str:
        return listing((samples.names[k] for k in np.flatnonzero(chosen)), 4)

    found, driven = [], samples.f.any(axis=(1, 2))
    if (idle := driven & ~samples.u.any(axis=(1, 2))).any():
        found.append(f"u is zero everywhere in {named(idle)}, though f is not. Is that a state before the solve?")
    if (copied := driven & (samples.u == samples.f).all(axis=(1, 2))).any():
        found.append(f"u and f hold the same values in {named(copied)}. Was one field exported twice?")
    return found


def oddities(mesh: Mesh, samples: Samples, domain: Domain, marked: np.ndarray | bool | None) -> list[str]:
    """`marked` is the Dirichlet mask of the files, if it is used."""
    found = _of_values(samples) + _of_repeats(samples, list(samples.inputs(domain).values()))
    if len(samples) < 2:
        found.append("There is only one sample. Training needs several, with different inputs.")
    if isinstance(marked, np.ndarray) and len(lone := np.setdiff1d(np.flatnonzero(marked), domain.nodes["g"])):
        found.append(
            f"{len(lone)} of the nodes marked as dirichlet, such as {mesh.points[lone[0]].tolist()}, are on no "
            "boundary facet whose nodes are all marked. u is predicted there, not given."
        )
    return found
