"""The PDEs that greenop can make data for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from greenop.errors import listing, require
from greenop.expressions import Expression
from greenop.mesh.mesh import Mesh
from greenop.mesh.selection import in_region

Formula = complex | str | Sequence[Any]
Coefficient = Formula | Mapping[str, Formula]
Parts = Callable[[str, str], np.ndarray]  # a part's name, and the setting that names it -> a mask over simplices
_KINDS = ("diffusion", "stokes", "elasticity")
_ELASTIC: dict[str, Formula] = {"young": 1.0, "poisson": 0.3, "plane": "stress"}


def plain_data(value: Any) -> Any:
    """`value` in the types that JSON has. A complex number becomes a formula."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(part) for part in value]
    return str(value) if isinstance(value, complex) else value


def pieces(given: Coefficient) -> list[tuple[str | None, Any]]:
    """Each part's name with its formula. One formula for everywhere has the name None."""
    if isinstance(given, Mapping):
        return [(str(name), formula) for name, formula in given.items() if formula is not None]
    return [(None, given)]


@dataclass(frozen=True)
class Equation:
    """One of three kinds, with s = f + load:

    - diffusion: -div(a grad u) + velocity · grad u + r u = s, where `a` may be a matrix;
    - stokes: -a lap u + grad p = s and div u = 0;
    - elasticity: -div σ(u) + r u = s, from `young`, `poisson` and in 2D `plane`, which is stress or strain.

    Off the Dirichlet boundary, a ∂u/∂n + robin (u - ambient) = flux, with σ n as the first term in elasticity.
    Coefficients are numbers or formulas, real or complex. `robin` and `ambient` may also map boundary groups to
    those, and all others but `velocity` the mesh's regions.
    """

    kind: str = "diffusion"
    a: Coefficient = 1.0
    r: Coefficient = 0.0
    velocity: str | Sequence[float | str] | None = None
    robin: Coefficient = 0.0
    young: Coefficient | None = None
    poisson: Coefficient | None = None
    plane: str | None = None
    ambient: Coefficient | None = None
    load: Coefficient | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, plain_data(getattr(self, entry.name)))
        require(self.kind in _KINDS, f"pde.kind must be one of {listing(_KINDS)}, not {self.kind!r}.")
        require(self.plane in (None, "stress", "strain"), f"pde.plane must be stress or strain, not {self.plane!r}.")
        others = {"a": 1.0, "velocity": None} if self.kind == "elasticity" else dict.fromkeys(_ELASTIC)
        unused = [f"pde.{name}" for name, unset in others.items() if getattr(self, name) != unset]
        require(not unused, f"pde.kind={self.kind} has no {listing(unused)}. Choose another kind, or set it to null.")

    def components(self, dim: int) -> int:
        return 1 if self.kind == "diffusion" else dim

    def _formulas(self, name: str) -> list[tuple[str | None, Expression]]:
        given = _ELASTIC[name] if getattr(self, name) is None else getattr(self, name)
        options: dict[str, Any] = {"imaginary": name != "poisson", "matrix": name == "a"}
        return [(part, Expression(formula, f"pde.{name}", **options)) for part, formula in pieces(given)]

    @property
    def plain(self) -> bool:
        """Whether `coefficient` and `flow` tell all of it: real scalars, one Robin formula, and no fixed load."""
        names = ["a", "r", "robin"] + ["velocity"] * (self.velocity is not None)
        rich = any(e.complex or len(e.shape) > 1 for name in names for _, e in self._formulas(name))
        fixed = self.ambient is not None or self.load is not None
        return not (rich or fixed or self.kind == "elasticity" or isinstance(self.robin, Mapping))

    def _values(
        self, name: str, points: np.ndarray, parts: Parts, shape: tuple[int, ...], rest: float | None
    ) -> np.ndarray:
        """(m, Q, *shape) at `points` (m, Q, d). Where no part lies it is `rest`, and None refuses that."""
        formulas, dim = self._formulas(name), points.shape[2]
        kind = complex if any(expression.complex for _, expression in formulas) else float
        values = np.full((*points.shape[:2], *shape), np.nan if rest is None else rest, kind)
        unit = np.eye(dim) if len(shape) == 2 else np.ones(shape)
        for part, expression in formulas:
            wanted = ["a scalar", f"a vector of {dim} components", f"a scalar or a {dim} by {dim} matrix"][len(shape)]
            require(expression.shape in ((), shape), f"{expression.label} must be {wanted}.")
            inside = np.ones(len(points), bool) if part is None else parts(part, f"pde.{name}")
            if inside.any():
                found = expression(points[inside].reshape(-1, dim)).reshape(-1, points.shape[1], *expression.shape)
                values[inside] = found if expression.shape else np.multiply.outer(found, unit)
        require(
            rest is not None or not np.isnan(values).any(),
            f"pde.{name} leaves part of the mesh without a value. Give one for every region, not only for: "
            f"{listing(part for part, _ in formulas)}.",
        )
        return values

    def scalar(self, name: str, points: np.ndarray, parts: Parts, rest: float | None = None) -> np.ndarray:
        return self._values(name, points, parts, (), rest)

    def field(self, name: str, points: np.ndarray, parts: Parts, rest: float) -> np.ndarray:
        """(m, Q, c): `load` or `ambient`. A scalar formula serves every component."""
        shape = () if self.kind == "diffusion" else points.shape[2:]
        return self._values(name, points, parts, shape, rest).reshape(*points.shape[:2], -1)

    def conductivity(self, points: np.ndarray, parts: Parts) -> np.ndarray:
        """`a`: (m, Q), or (m, Q, d, d) if it is a matrix anywhere."""
        matrix = self.kind == "diffusion" and any(expression.shape for _, expression in self._formulas("a"))
        a = self._values("a", points, parts, points.shape[2:] * 2 if matrix else (), None)
        if np.iscomplexobj(a):  # absorbing layers turn it through any angle
            return a
        least = np.linalg.eigvalsh(a + a.swapaxes(2, 3))[..., 0] / 2 if matrix else a
        require(
            least.min() >= 0 and least.max() > 0,
            f"pde.a must be positive, but {'an eigenvalue' if matrix else 'it'} falls to {least.min():g}.",
        )
        return a

    def lame(self, points: np.ndarray, parts: Parts) -> dict[str, np.ndarray]:
        """μ and λ, (m, Q). In 1D they give a bar of stiffness `young`."""
        young, nu, dim = self.scalar("young", points, parts), self.scalar("poisson", points, parts), points.shape[2]
        require(dim == 2 or self.plane is None, f"pde.plane is for 2D, but the mesh is {dim}D. Set pde.plane=null.")
        require(young.real.min() > 0, f"pde.young must be positive, but it falls to {young.real.min():g}.")
        require(
            -1 < nu.min() <= nu.max() < 0.5,
            f"pde.poisson must be above -1 and below 0.5, but it reaches {nu.max() if nu.min() > -1 else nu.min():g}.",
        )
        if dim == 1:
            return {"mu": young / 2}
        thin = dim == 2 and (self.plane or _ELASTIC["plane"]) == "stress"
        return {"mu": young / (2 + 2 * nu), "lam": young * nu / ((1 + nu) * (1 - nu if thin else 1 - 2 * nu))}

    def coefficient(self, name: str, mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """`a`, `r` or `robin` of a `plain` equation at `points` (p, d), which lie in `cells` (p,)."""
        require(
            self.plain,
            "This model can use only a PDE with real scalar coefficients, one pde.robin and no fixed load, and not "
            "elasticity. Choose a model that learns from data alone, such as the default.",
        )

        def parts(region: str, label: str) -> np.ndarray:
            return in_region(mesh, region, label)[cells]

        at = points[:, None]
        return (self.conductivity(at, parts) if name == "a" else self.scalar(name, at, parts))[:, 0]

    def flow(self, points: np.ndarray) -> np.ndarray:
        """The velocity (p, d)."""
        if self.velocity is None:
            return np.zeros(points.shape)
        values = Expression(self.velocity, "pde.velocity", imaginary=True)(points)
        require(values.size == points.size, f"pde.velocity needs {points.shape[1]} components in brackets.")
        return values.reshape(points.shape)
