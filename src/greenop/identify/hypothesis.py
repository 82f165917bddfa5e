"""One guess at the form of the equation, and the map from its parameters to coefficients.

| field | channels | meaning |
|---|---|---|
| scale | 1 | the logarithm of the conductivity, the shear modulus or the viscosity |
| level | 1 | the same without the logarithm, for a coefficient that nearly vanishes somewhere |
| tensor | d (d + 1) / 2 - 1 | the traceless part of the conductivity's matrix logarithm |
| ratio | 1 | the logarithm of the bulk modulus over the shear modulus |
| loss | 1 | the phase of a complex conductivity or modulus |
| velocity | d | |
| r, robin | 1, or 2 if complex | |
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from greenop.identify.bases import Form

Fields = dict[str, np.ndarray]  # each (cells or facets, Q, channels)
LOGARITHMS = ("scale", "tensor", "ratio", "loss")
_RANGE = 16.0  # of a logarithm: a contrast beyond e^16 changes no solution, and would spoil the factors


@cache
def deviators(dim: int) -> np.ndarray:
    """(channels, d, d): an orthonormal basis of the traceless symmetric matrices."""
    eye = np.eye(dim)
    shears = [np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i in range(dim) for j in range(i)]
    stretches = [np.diag([1.0] * k + [-k] + [0] * (dim - k - 1)) for k in range(1, dim)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in stretches + shears]).reshape(-1, dim, dim)


def _exponential(channels: np.ndarray, dim: int) -> np.ndarray:
    if dim == 2:
        size = np.maximum(np.linalg.norm(channels, axis=-1) / np.sqrt(2), 1e-12)[..., None, None]
        bounded = np.minimum(size, _RANGE / 2)
        return np.cosh(bounded) * np.eye(2) + np.sinh(bounded) / size * np.tensordot(channels, deviators(2), 1)
    size = np.linalg.norm(channels, axis=-1, keepdims=True)
    small = np.tensordot(channels / np.maximum(1, size / (_RANGE / 2)), deviators(dim), 1) / 32
    result = np.eye(dim) + small @ (np.eye(dim) + small @ (np.eye(dim) / 2 + small / 6))
    for _ in range(5):  # scaling and squaring, which is many times faster here than eigenvalues are
        result = result @ result
    return result


@dataclass(frozen=True)
class Hypothesis:
    """
    Attributes:
        forms: how each field that is present varies.
        complex: the components are pairs of a real and an imaginary part.
        unit: the size and sign of the conductivity, modulus or viscosity where `scale` is 0.
        confined: the source acts only in cells where all nodes carry one.
        centred: there is a fixed load, so only differences between samples are fitted.
        cells: `scale` also has a value for each cell.
        sharpened: the inputs have their second correction too.
        smooth: the first correction of f has its full weight.
    """

    family: str
    order: int
    complex: bool = False
    forms: Mapping[str, Form] = field(default_factory=dict)
    unit: float = 1.0
    confined: bool = False
    centred: bool = False
    cells: bool = False
    sharpened: bool = False
    smooth: bool = False

    def having(self, **forms: Form | None) -> Hypothesis:
        """With these fields added, changed or, for None, removed."""
        return replace(self, forms={k: v for k, v in sorted({**self.forms, **forms}.items()) if v is not None})

    def channels(self, name: str, dim: int) -> int:
        return {"tensor": len(deviators(dim)), "velocity": dim}.get(name, 1 + (self.complex and name in ("r", "robin")))

    def points(self, dim: int) -> int:
        """Q. Quadratic elements gain from a smooth coefficient's slope within each cell."""
        return dim + 1 if self.order == 2 and any(form.modes for form in self.forms.values()) else 1

    def coefficients(self, fields: Fields, dim: int, length: float) -> dict[str, np.ndarray]:
        """`length` is the mesh's size. Each coefficient at a point depends on the fields at that point alone."""
        if "level" in fields:
            size = self.unit * (fields["level"][..., 0] + np.hypot(fields["level"][..., 0], 1e-3)) / 2
        else:
            size = self.unit * np.exp(fields["scale"][..., 0].clip(-_RANGE, _RANGE))
        if self.complex:
            size = size * np.exp(1j * fields["loss"][..., 0] if "loss" in fields else 0j)
        found = {"a": size}
        if "ratio" in fields:
            found = {"mu": size, "lam": size * (np.exp(fields["ratio"][..., 0].clip(-4, 8)) - 2 / dim)}
        if "tensor" in fields:
            found["a"] = size[..., None, None] * _exponential(fields["tensor"], dim)
        if "velocity" in fields:
            found["velocity"] = self.unit / length * fields["velocity"]
        for name, power in (("r", 2), ("robin", 1)):
            if name in fields:
                found[name] = self.unit / length**power * (fields[name] @ np.array([1, 1j] if self.complex else [1]))
        return found
