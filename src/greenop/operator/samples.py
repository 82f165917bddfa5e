"""True solutions as users pass them: at nodes or at sensors, and perhaps with gaps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import linalg

from greenop.data.histories import seen_instants
from greenop.data.parameters import split_parameters
from greenop.data.runs import Readings, Runs
from greenop.errors import InputError, require
from greenop.io.readings import gathered
from greenop.mesh.domain import Domain
from greenop.mesh.loads import FIELDS, departures, is_ambient, loads_named, valued_nodes
from greenop.mesh.mesh import Mesh, incidence
from greenop.neural.precision import exactly
from greenop.operator.ambients import usual_ambient
from greenop.operator.arguments import LoadsLike, number_array, parse_inputs, real_array
from greenop.operator.evaluation import Compared, Solved
from greenop.terms.contents import Contents
from greenop.terms.dynamics import replayed


def readings_of(mesh: Mesh, at: Any, u: Any, view: str | None = None) -> Readings:
    """`at` is (p, d); or one such array for each sample, and `u` then a list to match."""
    if len(at) and np.ndim(at[0]) == 2:
        require(len(at) == len(u), f"at has points for {len(at)} samples, but u has {len(u)}.")
        runs = [(real_array("at", points), number_array("u", values)) for points, values in zip(at, u, strict=True)]
    else:
        points = real_array("at", at)
        runs = [(points[:, None] if points.ndim == 1 else points, values) for values in number_array("u", u)]
    for points, values in runs:
        require(
            points.ndim == 2 and values.ndim in (1, 2) and len(values) == len(points),
            f"A sample of u has shape {values.shape}, but at has shape {points.shape}. u needs a value for each point.",
        )
    return gathered(mesh, [(points, values.reshape(len(values), -1)) for points, values in runs], view)


def gaps_filled(domain: Domain, u: np.ndarray, names: tuple[str, ...] = ()) -> np.ndarray:
    """A gap in g takes the harmonic mean of its neighbours along the Dirichlet boundary."""
    fixed = domain.fixed(u.shape[2])
    if not (gaps := np.isnan(u) & fixed).any():
        return u
    u = u.copy()
    for sample, component in zip(*np.nonzero(gaps.any(axis=1)), strict=True):
        facets = incidence(domain.mesh.boundary_facets[domain.fixed_facets(u.shape[2])[:, component]], u.shape[1])
        links, gap = sparse.csr_array(facets.T @ facets), gaps[sample, :, component]
        parts = sparse.csgraph.connected_components(links, directed=False)[1]
        if (unknown := gap & ~np.isin(parts, parts[fixed[:, component] & ~gap])).any():
            raise InputError(
                f"g is neither given nor observed on the Dirichlet boundary near "
                f"{domain.mesh.points[unknown][0].tolist()}, in {names[sample] if names else f'sample {sample}'}. "
                "Give it with data.g, or g= in Python; or leave that part out of data.dirichlet."
            )
        laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)[gap]
        known = np.nan_to_num(u[sample, :, component]) * fixed[:, component]
        u[sample, gap, component] = linalg.spsolve(sparse.csc_array(laplacian[:, gap]), -(laplacian @ known))
    return u


def _on_host(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().numpy()
    return value.filled(np.nan) if np.ma.is_masked(value) else value


def _truth(mesh: Mesh, c: int, u: Any, at: Any) -> tuple[np.ndarray, Readings | None]:
    """u at the nodes, (samples, n, c), and elsewhere. One sample needs no first axis."""
    n = len(mesh.points)
    if at is None:
        u, single = np.asarray(u), (n, c) if c > 1 else (n,)
        u = u[..., 0] if c == 1 and u.shape[1:] == (n, 1) else u
        require(
            single in (u.shape, u.shape[1:]) and u.size and u.dtype.kind in "fciu",
            f"u must be numbers of shape {single}, or a batch of those, not {u.dtype} {u.shape}. For values at other "
            "points, give those as at=.",
        )
        return u.reshape(-1, n, c).astype(np.result_type(u, float)), None
    alone = len(at) and np.ndim(at[0]) < 2 and number_array("u", u).ndim == (2 if c > 1 else 1)
    readings = readings_of(mesh, at, [u] if alone else u)
    require(readings.values.shape[2] == c, f"u has {readings.values.shape[2]} components, but this operator's has {c}.")
    return np.full((len(readings.values), n, c), np.nan, readings.values.dtype), readings


def _boundary_values(domain: Domain, truth: np.ndarray, loads: dict[str, Any]) -> np.ndarray:
    """g for `solve`: the true u, whose gaps are filled from their neighbours and from the `value` columns."""
    c = truth.shape[2]
    u = truth.copy()
    for column, load in loads_named(
        domain.mesh, {k: v for k, v in split_parameters(loads)[1].items() if k not in FIELDS}, c
    ).items():
        if load.kind == "value":
            u[:, valued_nodes(domain, load, c), load.component] = np.reshape(loads[column], (-1, 1))
    u = gaps_filled(domain, u)
    return u if c > 1 else u[..., 0]


def compared(
    parts: Contents, solve: Callable[..., np.ndarray], f: Any, u: Any, flux: Any, loads: LoadsLike, at: Any, g: Any
) -> Solved:
    """From a user's arguments, which mean what they do in `fit`."""
    n = len(parts.domain.points)
    if hasattr(f, "arguments"):  # what `read_samples` returns
        own = f.mesh.points
        require(u is None, "The samples hold u already. Give them alone.")
        require(
            own.shape == parts.domain.mesh.points.shape
            and np.allclose(own, parts.domain.mesh.points, 0, 1e-5 * f.mesh.size),
            "The samples are on another mesh than the operator. Read them with mesh=op.mesh, or use op.on.",
        )
        added = {name: v for name, v in {"flux": flux, "loads": loads, "at": at, "g": g}.items() if v is not None}
        return compared(parts, solve, **f.arguments() | added)
    require(u is not None, "Pass the true solutions u too, or no inputs at all.")
    require(
        flux is not None or not {"flux", "facet_flux"} & set(parts.given),
        "Pass the flux too. If it is zero, say flux=0.",
    )
    require(loads is not None or not parts.columns, "Pass the loads too. If there are none, say loads={}.")
    f, u, flux, at, g = map(_on_host, (f, u, flux, at, g))
    if parts.components == 1:
        f, flux = (v[..., 0] if getattr(v, "shape", ())[1:] == (n, 1) else v for v in (f, flux))
    truth, readings = _truth(parts.domain.mesh, parts.components, u, at)
    values = truth[:, parts.domain.free] if readings is None else readings.values
    require(not np.isinf(truth).any() and not np.isinf(values).any(), "u has infinite values. A missing one is NaN.")
    if (empty := np.isnan(values).all(axis=(1, 2))).any():
        raise InputError(f"Sample {np.argmax(empty)} has no values of u. Leave it out.")
    count = parse_inputs(parts.setting, f, g, flux, split_parameters(loads)[1]).samples
    require(count in (1, len(truth)), f"The inputs have {count} samples, but u has {len(truth)}.")
    loads = {name: _on_host(value) for name, value in (loads or {}).items()}
    if g is None:
        g = _boundary_values(parts.domain, truth, loads)
    return Solved.of(parts.domain, solve, {"f": f, "g": g, "flux": flux, "loads": loads}, truth, readings)


@exactly
def solved_in_time(contents: Contents, runs: Runs, as_stepped: bool) -> Solved:
    """At the instants that were observed. Training samples are taken `as_stepped` by their solver.

    `contents` are in double precision.
    """
    domain = contents.domain
    usual = {name: usual_ambient(contents, name) for name in runs.applied if is_ambient(name)}
    departed = replace(runs, applied=departures(domain.mesh, runs.applied, usual))
    nodal, read = replayed(contents, departed, as_stepped and bool(contents.green and contents.green.model.euler))
    seen = seen_instants(domain, runs)
    own = runs[seen]
    assert runs.timing is not None
    readings = own.readings and Compared(*own.readings, read[seen])
    return Solved(
        domain,
        own.u,
        nodal[seen],
        own.names,
        readings,
        times=runs.timing.times[seen],
        histories=runs.timing.histories[seen],
    )
