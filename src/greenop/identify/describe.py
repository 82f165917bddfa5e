"""What a backbone says about the physics, as arrays and in words."""

import numpy as np

from greenop.errors import listing
from greenop.identify.hypothesis import Hypothesis
from greenop.mesh.domain import Domain
from greenop.pde.green import Backbone, physical

_SYMBOLS = {"a": "a", "velocity": "b", "r": "r", "robin": "β", "young": "E", "poisson": "ν", "viscosity": "μ"}
_FIELDS = {
    "a": "scale level tensor loss",
    "young": "scale level ratio loss",
    "poisson": "ratio",
    "viscosity": "scale level",
}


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
