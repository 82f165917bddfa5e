"""Conduction, transport and waves: -div(a grad u) + b · grad u + r u = f, for each component alike."""

from functools import cache, reduce
from typing import ClassVar

import numpy as np

from greenop.errors import require
from greenop.fem.forms import Form
from greenop.pde.family import (
    ANY_VALUE,
    LARGEST_LOGARITHM,
    Case,
    Coefficients,
    Corners,
    Family,
    Field,
    Fields,
    Scales,
    Settable,
    Signature,
    size_of,
)


@cache
def _deviators(dim: int) -> np.ndarray:
    """(channels, d, d): an orthonormal basis of the traceless symmetric matrices. The d - 1 diagonal ones are first."""
    eye = np.eye(dim)
    stretches = [np.diag([1.0] * k + [-k] + [0] * (dim - k - 1)) for k in range(1, dim)]
    shears = [np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i in range(dim) for j in range(i)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in stretches + shears]).reshape(-1, dim, dim)


def _logarithm(fields: Fields, dim: int) -> np.ndarray:
    """(..., d, d): the traceless matrix that the fields `orthotropy` and `shear` stand for."""
    bases = {"orthotropy": _deviators(dim)[: dim - 1], "shear": _deviators(dim)[dim - 1 :]}
    return reduce(np.add, (np.tensordot(fields[name], basis, 1) for name, basis in bases.items() if name in fields))


def _exponential(logarithm: np.ndarray) -> np.ndarray:
    """By scaling and squaring, which is many times faster here than eigenvalues are."""
    eye, size = np.eye(logarithm.shape[-1]), np.linalg.norm(logarithm, axis=(-2, -1), keepdims=True)
    if not size.any():
        return eye + logarithm
    if len(eye) == 2:
        half = np.maximum(size / np.sqrt(2), 1e-12)
        bounded = np.minimum(half, LARGEST_LOGARITHM / 2)
        return np.cosh(bounded) * eye + np.sinh(bounded) / half * logarithm
    small = logarithm / np.maximum(1, 2 * size / LARGEST_LOGARITHM) / 32
    result = eye + small @ (eye + small @ (eye / 2 + small / 6))
    for _ in range(5):
        result = result @ result
    return result


def _anisotropy(fields: Fields, dim: int) -> np.ndarray:
    """(cells, Q, d, d): the conductivity over its size. Consecutive cells of one material share an exponential."""
    logarithm = _logarithm(fields, dim)
    is_new = np.r_[True, (logarithm[1:] != logarithm[:-1]).any(axis=(1, 2, 3))]
    return _exponential(logarithm[is_new])[np.cumsum(is_new) - 1]


def conductivity(case: Case, dim: int, matrices: bool = True) -> np.ndarray:
    """`pde.a`: (m, Q), or (m, Q, d, d) if it is a matrix anywhere."""
    matrix = matrices and case.rank("a") > 0
    a = case.values("a", shape=(dim, dim) if matrix else ())
    if not np.iscomplexobj(a):  # absorbing layers turn it through any angle
        least = np.linalg.eigvalsh(a + a.swapaxes(2, 3))[..., 0] / 2 if matrix else a
        require(
            least.min() >= 0 and least.max() > 0,
            f"pde.a must be positive, but {'an eigenvalue' if matrix else 'it'} falls to {least.min():g}.",
        )
    return a


class Diffusion(Family):
    """The conductivity may be orthotropic or a full tensor. `upwind` is the diffusion that such a scheme adds."""

    name = "diffusion"
    keys = ("a", "velocity", "capacity")
    symbols: ClassVar = {"a": "a", "velocity": "b", **Family.symbols}
    titles: ClassVar = {"a": "Conductivity a", **Family.titles}
    revolves = evolves = True

    @classmethod
    def cost(cls, signature: Signature) -> float | None:
        if signature.sources != signature.components:
            return None
        return 4.0 if signature.vector or signature.displacement else 0.0

    def own_fields(self) -> dict[str, Field]:
        fields = super().own_fields()
        fields["velocity"] = Field(cost=4.0, spread=5.0, channels=self.dim, smooth=True)
        if self.dim > 1:
            fields["orthotropy"] = Field(channels=self.dim - 1, logarithmic=True, smooth=True)
            fields["shear"] = Field(cost=4.0, channels=self.dim * (self.dim - 1) // 2, logarithmic=True, smooth=True)
            fields["upwind"] = Field(cost=1.5, spread=0.02, parts=False, positive=True, needs="velocity")
        return fields

    def settable(self) -> dict[str, Settable]:
        return super().settable() | {"a": Settable(rank=2), "velocity": Settable(rank=1, bounds=ANY_VALUE)}

    def own_forms(self) -> dict[str, list[Form]]:
        value, gradient = (kind(range(self.components)) for kind in (self.operators.value, self.operators.gradient))
        return super().own_forms() | {"a": [Form(gradient, gradient)], "velocity": [Form(value, gradient)]}

    def coefficients(self, fields: Fields, scales: Scales) -> dict[str, np.ndarray]:
        found, a = super().coefficients(fields, scales), size_of(fields, scales)
        if "orthotropy" in fields or "shear" in fields:
            a = a[..., None, None] * _anisotropy(fields, self.dim)
        if "velocity" in fields:
            flow = fields["velocity"]
            found["velocity"] = self.unit_of(1, scales) * flow
            if "upwind" in fields:
                along = flow[..., :, None] * flow[..., None, :] / (np.linalg.norm(flow, axis=2)[..., None, None] + 1e-9)
                a = a if a.ndim == 4 else a[..., None, None] * np.eye(self.dim)
                a = a + scales.unit * fields["upwind"][..., None] * along
        return found | {"a": a}

    def symmetric(self, coefficients: Coefficients) -> bool:
        a = coefficients["a"]
        return super().symmetric(coefficients) and (a.ndim == 2 or np.allclose(a, a.swapaxes(2, 3), 1e-10, 0))

    def from_linear(self, shares: Fields) -> Fields:
        fields = super().from_linear(shares)
        if "orthotropy" in shares or "shear" in shares:
            relative = _logarithm(shares, self.dim) / np.exp(fields["scale"])[..., None]
            values, axes = np.linalg.eigh(np.eye(self.dim) + relative)
            logs = np.log(np.maximum(values, 0.03))
            matrix = axes * logs[..., None, :] @ axes.swapaxes(-1, -2)
            fields["scale"] = fields["scale"] + logs.mean(axis=-1, keepdims=True)
            channels = np.tensordot(matrix, _deviators(self.dim), ((2, 3), (1, 2)))
            fields["orthotropy"], fields["shear"] = np.split(channels, [self.dim - 1], axis=2)
        return fields

    def stated(self, case: Case) -> dict[str, np.ndarray]:
        flow = {"velocity": case.values("velocity", shape=(self.dim,))} if case.given("velocity") else {}
        return {"a": conductivity(case, self.dim)} | super().stated(case) | flow

    def physical(self, coefficients: Coefficients) -> dict[str, np.ndarray]:
        a = coefficients["a"]
        return super().physical(coefficients) | {"a": a if a.ndim == 3 else a[:, None, None] * np.eye(self.dim)}

    def isotropic_conductivity(self, coefficients: Coefficients) -> np.ndarray | None:
        return coefficients["a"] if coefficients["a"].ndim == 2 else None

    def absent(self) -> dict[str, tuple[int, ...]]:
        return {"velocity": (self.dim,), "r": (), "robin": ()}

    def formula(self, physical: Coefficients) -> str:
        return self.with_common_terms("-div(a grad u)" + (" + b · grad u" if "velocity" in physical else ""), physical)

    def derived(self, coefficients: Coefficients, corners: Corners) -> dict[str, np.ndarray]:
        a = coefficients["a"]
        flux = np.einsum("mv,mvcds->mvcds" if a.ndim == 2 else "mvde,mvces->mvcds", a, corners.slopes)
        return {"heat_flux": -corners.at_nodes(flux)}
