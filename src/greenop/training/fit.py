"""`greenop.fit`: arrays in, operator out."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from greenop.errors import InputError, InputWarning, require
from greenop.geometry.domain import Domain
from greenop.geometry.mesh import Mesh
from greenop.io.samples import Samples
from greenop.kernels.registry import Recipe
from greenop.nets.network import Net
from greenop.operator.arguments import nodal, number_array
from greenop.operator.operator import Operator
from greenop.problems.boundary import Selection, dirichlet_facets
from greenop.problems.equation import Equation
from greenop.quadrature.rules import Quadrature
from greenop.training.job import Job
from greenop.training.options import Options, seconds
from greenop.training.progress import progress_bar
from greenop.training.train import train


def _samples(domain: Domain, f: Any, u: Any, flux: Any) -> Samples:
    mesh, u = domain.mesh, number_array("u", u)
    n = len(mesh.points)
    require(
        u.ndim in (2, 3) and u.shape[1] == n and u.size,
        f"u has shape {u.shape}, but this mesh needs (samples, {n}), or (samples, {n}, components) for a system.",
    )
    c = u.shape[2] if u.ndim == 3 else 1

    def everywhere(name: str, value: Any, nodes: np.ndarray) -> np.ndarray:
        if c == 1 and getattr(value, "ndim", 0) == 3 and value.shape[2] == 1:
            value = value[..., 0]
        values, batched, _ = nodal(name, value, mesh, nodes, c)
        require(not batched or len(values) == len(u), f"{name} has {len(values)} samples, but u has {len(u)}.")
        full = np.zeros((len(u), n, c), complex if values.is_complex() else float)
        full[:, nodes] = values.detach().cpu().numpy()
        return full

    return Samples(
        everywhere("f", f, domain.nodes["f"]),
        everywhere("u", u, domain.nodes["f"]),
        None if flux is None else everywhere("flux", flux, domain.nodes["flux"]),
    )


def _record(kind: type, label: str, value: str | Mapping[str, Any]) -> Any:
    try:
        return kind(value) if isinstance(value, str) else kind(**value)
    except TypeError as error:
        raise InputError(f"{label}={value!r} is not valid: {error}") from None


def fit(
    mesh: Mesh,
    f: Any,
    u: Any,
    *,
    flux: Any = None,
    dirichlet: Selection = None,
    model: str | Mapping[str, Any] = Recipe.name,
    net: str | Mapping[str, Any] = Net.name,
    quadrature: str | Mapping[str, Any] = Quadrature.name,
    pde: Mapping[str, Any] | None = None,
    optimizer: str = Options.optimizer,
    lr: float | None = None,
    max_steps: int | None = None,
    max_time: float | str | None = None,
    block_size: int | None = None,
    validation: float = Options.validation,
    seed: int = Options.seed,
    precision: str = "32-true",
    accelerator: str = "auto",
    progress: bool = False,
    outliers: str = Options.outliers,
) -> Operator:
    """Learn the operator that takes f, and u's values on the Dirichlet boundary, to u.

    Args:
        mesh: from `greenop.read_mesh` or `greenop.Mesh`.
        f: the sources, shaped like `u`, or one that all samples share.
        u: the solutions, (samples, n) or (samples, n, c), real or complex.
        flux: Neumann or Robin data, shaped like `f` and read off the Dirichlet boundary.
        dirichlet: boundary group names, or a condition such as "z < 0.01". By default the whole boundary,
            and with False none of it.
        model, net, quadrature: a name, or a mapping of "name" and the options in docs/configuration.md.
        pde: the equation's coefficients, for physics-informed baselines. The default model reads only `plane`.
        max_steps, max_time: training ends at whichever comes first. `max_time` is in seconds.
        validation: the share of the samples that is held out to choose the best step.
        outliers: "drop" or "keep" the samples that disagree with the rest.

    Warns with `greenop.InputWarning` of a poor fit, of such samples, and of what the data cannot identify.
    """
    require(
        isinstance(mesh, Mesh), f"mesh must be a greenop.Mesh, such as read_mesh returns, not {type(mesh).__name__}."
    )
    domain = Domain.of(mesh, dirichlet_facets(mesh, dirichlet))
    require(flux is None or domain.mixed, "A flux needs a boundary to act on. Name the Dirichlet part with dirichlet=.")
    described = {"name": model} if isinstance(model, str) else dict(model)
    options = Options(
        optimizer,
        lr,
        max_steps=max_steps,
        max_time=seconds(max_time),
        block_size=block_size,
        validation=validation,
        seed=seed,
        outliers=outliers,
    )
    job = Job(
        domain,
        _samples(domain, f, u, flux),
        Recipe(described.pop("name", Recipe.name), described),
        _record(Net, "net", net),
        _record(Quadrature, "quadrature", quadrature),
        options,
        None if pde is None else _record(Equation, "pde", pde),
    )
    with progress_bar("Training", shown=progress) as show:
        trained = train(job, {"precision": precision, "accelerator": accelerator}, watch=show)
    assert trained is not None
    for message in trained.operator.warnings:
        warnings.warn(message, InputWarning, stacklevel=2)
    return trained.operator
