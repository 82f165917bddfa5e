"""What a backbone says about the physics, as arrays and in words."""

import numpy as np

from greenop.backbone.green import Backbone
from greenop.backbone.hypothesis import Hypothesis
from greenop.errors import listing
from greenop.geometry.domain import Domain

_SYMBOLS = {"a": "a", "velocity": "b", "r": "r", "robin": "β", "young": "E", "poisson": "ν", "viscosity": "μ"}
_FIELDS = {
    "a": "scale level tensor loss",
    "young": "scale level ratio loss",
    "poisson": "ratio",
    "viscosity": "scale level",
}


def engineering_constants(mu: np.ndarray, lam: np.ndarray, plane_stress: bool) -> dict[str, np.ndarray]:
    poisson = lam / (lam + 2 * mu) if plane_stress else lam / (2 * (lam + mu))
    return {"young": 2 * mu * (1 + poisson), "poisson": poisson.real}


def physical(backbone: Backbone, domain: Domain, plane_strain: bool = False) -> dict[str, np.ndarray]:
    """One value for each cell, and for robin one for each boundary facet. A term that is absent is zero."""
    found = {name: values.mean(axis=1) for name, values in backbone.coefficients.items()}
    (m, _), dim = domain.mesh.cells.shape, domain.dim
    if "robin" in found or backbone.family == "diffusion":
        robin = found.get("robin", np.zeros(1))
        found["robin"] = np.zeros(len(domain.dirichlet), robin.dtype)
        found["robin"][~domain.dirichlet] = robin
    if backbone.family == "elasticity":
        return engineering_constants(found.pop("mu"), found.pop("lam"), dim == 2 and not plane_strain) | found
    if backbone.family == "stokes":
        return {"viscosity": found.pop("a")} | found
    a = found["a"] if found["a"].ndim == 3 else found["a"][:, None, None] * np.eye(dim)
    return {"a": a, "velocity": np.zeros((m, dim)), "r": np.zeros(m)} | found | {"a": a}


def _number(value: np.ndarray) -> str:
    """To three digits of the largest entry, so that rounding errors do not show."""
    step = 10.0 ** (np.floor(np.log10(np.abs(value).max() + 1e-300)) - 3)
    rounded = np.round(value / step) * step + 0.0
    if rounded.size == 1:
        rounded = rounded.reshape(())
    if rounded.ndim:
        return "[" + ", ".join(_number(part) for part in rounded) + "]"
    return f"{rounded.real:.4g}" + (f"{rounded.imag:+.4g}i" if rounded.imag else "")


def _range(values: np.ndarray) -> str:
    if values.ndim == 3:
        return "has principal values " + _range(np.linalg.eigvalsh(values.real).ravel()).removeprefix("ranges ")
    if values.ndim == 2 or np.iscomplexobj(values):
        return "is up to " + _number(np.linalg.norm(values.reshape(len(values), -1), axis=1).max()) + " in size"
    low, high = np.quantile(values, [0.005, 0.995])
    return f"ranges from {low:.3g} to {high:.3g}"


def _values(name: str, values: np.ndarray, hypothesis: Hypothesis, domain: Domain) -> str:
    forms = [hypothesis.forms[key] for key in _FIELDS.get(name, name).split() if key in hypothesis.forms]
    if name == "a" and "tensor" not in hypothesis.forms:
        values = values[:, 0, 0]
    if hypothesis.cells and name in ("a", "young", "viscosity"):
        return f"{_range(values)}, cell by cell"
    if any(form.modes for form in forms):
        return f"{_range(values)}, varying smoothly"
    if name == "robin":
        values = values[~domain.dirichlet]
    if not any(form.parts for form in forms):
        return "= " + _number(values[0])
    if name == "robin":
        return f"{_range(values)}, face by face"
    whole = {region: values[cells] for region, cells in domain.mesh.regions.items()}
    named = [
        f"{_number(v[0])} in {'region ' * region.isdigit()}{region}" for region, v in whole.items() if (v == v[0]).all()
    ]
    return "= " + listing(named, 8) if named else f"{_range(values)}, region by region"


def in_words(backbone: Backbone, hypothesis: Hypothesis, domain: Domain, plane_strain: bool) -> str:
    """Such as: -div(a grad u) + r u = f; a = 1; r = -225."""
    present = backbone.coefficients
    main = {"diffusion": "-div(a grad u)", "elasticity": "-div σ(u)", "stokes": "-div(μ grad u) + grad p"}
    formula = main[backbone.family] + " + b · grad u" * ("velocity" in present) + " + r u" * ("r" in present) + " = f"
    formula += " and div u = 0" * (backbone.family == "stokes")
    formula += f" in plane {'strain' if plane_strain else 'stress'}" * (
        backbone.family == "elasticity" and domain.dim == 2
    )
    formula += ", and a Robin condition" * ("robin" in present)
    values = [
        f"{_SYMBOLS[name]} {_values(name, values, hypothesis, domain)}"
        for name, values in physical(backbone, domain, plane_strain).items()
        if name in present or name in _FIELDS
    ]
    return f"{formula}; {'; '.join(values)}"
