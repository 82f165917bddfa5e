"""The PDEs that greenop can make data for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from greenop.errors import listing, require
from greenop.geometry.mesh import Mesh
from greenop.problems.expressions import Expression

Coefficient = float | str | Mapping[str, float | str]


@dataclass(frozen=True)
class Equation:
    """-div(a grad u) + velocity · grad u + r u = f, or with kind="stokes", -a lap u + grad p = f and div u = 0.

    Off the Dirichlet boundary, a ∂u/∂n + robin u = flux. Coefficients are numbers or formulas, and `a` and `r`
    may also map the mesh's regions to those.
    """

    kind: str = "diffusion"
    a: Coefficient = 1.0
    r: Coefficient = 0.0
    velocity: str | Sequence[float | str] | None = None
    robin: float | str = 0.0

    def __post_init__(self) -> None:
        require(self.kind in ("diffusion", "stokes"), f"pde.kind must be diffusion or stokes, not {self.kind!r}.")

    def components(self, dim: int) -> int:
        return dim if self.kind == "stokes" else 1

    def coefficient(self, name: str, mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """`a`, `r` or `robin` at `points` (p, d), which lie in `cells` (p,)."""
        given, values = getattr(self, name), np.full(len(points), np.nan)
        for region, formula in given.items() if isinstance(given, Mapping) else [(None, given)]:
            require(
                region is None or str(region) in mesh.regions,
                f"pde.{name} names the region {region!r}, but the mesh has: {listing(mesh.regions)}.",
            )
            inside = np.ones(len(points), bool) if region is None else np.isin(cells, mesh.regions[str(region)])
            expression = Expression(formula, f"pde.{name}")
            require(not expression.vector, f"{expression.label} must be a scalar.")
            if inside.any():
                values[inside] = expression(points[inside])
        require(
            not np.isnan(values).any(),
            f"pde.{name} leaves part of the mesh without a value. Its regions are: {listing(mesh.regions)}.",
        )
        require(
            name != "a" or (values.min() >= 0 and values.max() > 0),
            f"pde.a must be positive, but it falls to {values.min():g}.",
        )
        return values

    def flow(self, points: np.ndarray) -> np.ndarray:
        """The velocity (p, d)."""
        if self.velocity is None:
            return np.zeros(points.shape)
        values = Expression(self.velocity, "pde.velocity")(points)
        require(values.shape == points.shape, f"pde.velocity needs {points.shape[1]} components in brackets.")
        return values
