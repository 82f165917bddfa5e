"""Built-in cases whose coefficients depend on u or on parameters. Each run has its own matrix, on the finer mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from greenop.data.runs import Runs
from greenop.errors import InputError, require
from greenop.expressions import names_in
from greenop.generate.generator import Generator, Sampling, sample_names
from greenop.generate.reference import ReferenceSolver
from greenop.mesh.domain import Domain
from greenop.mesh.refine import refined
from greenop.pde.bases import Bases, Block
from greenop.pde.bounds import check_stated
from greenop.pde.equation import Equation, pieces
from greenop.pde.families.diffusion import Diffusion
from greenop.pde.family import Scales
from greenop.pde.green import Green
from greenop.pde.knowledge import known_from
from greenop.pde.laws import U
from greenop.pde.model import Model
from greenop.pde.newton import NoSolution, steady_state


def has_laws(settings: Mapping[str, Any]) -> bool:
    """Whether these `pde` settings name u or a parameter, or have radiation."""
    formulas = (formula for key in ("a", "r", "robin", "load") for _, formula in pieces(settings.get(key, 0)))
    return "emissivity" in settings or any(map(names_in, formulas))


def stated_green(domain: Domain, settings: Mapping[str, Any], ranges: Mapping[str, Sequence[float]]) -> Green:
    """Diffusion on quadratic elements, with every coefficient as the `pde` settings give it."""
    stated = known_from({"a": 1.0, **settings})[1].stated
    scales = Scales(length=domain.mesh.size, ranges=ranges)
    model = Model(
        Diffusion(domain.dim), "P2", (Block("scale"),), stated=stated, scales=scales, bases=Bases.of(domain.mesh)
    )
    green = Green(model, domain)
    check_stated(model, green.space)
    return green


def _solved(green: Green, inputs: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """One run's unknowns."""
    green = green.given(values)
    excitation = green.excitation(inputs, fixed_load=True)
    if not green.model.nonlinear:
        return green.solve(excitation)
    try:
        return steady_state(green.model, green.discretisation, excitation).x
    except NoSolution:
        raise InputError("This equation has no solution for some of the sources. Make sampling.f smaller.") from None


def generated_with_laws(
    domain: Domain,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
    sampling: Sampling,
    counts: Mapping[str, int],
) -> dict[str, Runs]:
    """Each of the `parameters` is a formula like the sampling's: with `c` it is a number, and with `grf` a field."""
    require(settings.get("kind", Diffusion.name) == Diffusion.name, "A built-in case with laws must be of diffusion.")
    require(not sampling.balance, "A built-in case with laws takes its inputs as they are. Say sampling.balance=false.")
    require(sampling.flux is None and not sampling.noise, "A built-in case with laws takes no flux and no noise.")
    fine = refined(domain, sampling.refine)[0]
    nodal = ReferenceSolver(fine, Equation(r=1.0), order=1)
    plain = replace(sampling, refine=0)
    count = len(domain.points)
    splits = {}
    for split in ("train", "test"):
        numbers = range(max(counts[split], 1))
        drawn = Generator(nodal, plain).draw(sampling.seed, split, numbers)[0]
        values = {}
        for k, (name, formula) in enumerate(parameters.items(), start=1):
            own = Generator(nodal, replace(plain, f=formula, g=0)).draw(sampling.seed + 1000 * k, split, numbers)[0][
                "f"
            ]
            values[name] = own[..., 0] if np.ptp(own, axis=1).any() else own[:, :1, 0]
        ranges = {name: (own.min(), own.mean(), own.max()) for name, own in values.items()}
        level = float(
            np.mean(drawn["g"])
            if len(fine.nodes["g"])
            else np.mean(list(dict(pieces(settings.get("ambient", 0))).values()))
        )
        green = stated_green(fine, settings, ranges | {U: (level - 1, level, level + 1)})
        u = []
        for k in numbers:
            inputs = {name: drawn[name][k, fine.nodes[name], :, None] for name in ("f", "g")}
            u.append(_solved(green, inputs, {name: own[k] for name, own in values.items()})[:count])
        coarse = {name: own[:, :count] for name, own in values.items()}
        splits[split] = Runs(drawn["f"][:, :count], np.array(u), names=sample_names(split, len(u)), parameters=coarse)
    return splits
