"""Element matrices. Each is linear in its coefficient, which is given at the Q points of a rule in every cell.

| coefficient | shape | form |
|---|---|---|
| a | (cells, Q) or (cells, Q, d, d) | ∫ ∇v · a ∇u |
| velocity | (cells, Q, d) | ∫ v b · ∇u |
| r | (cells, Q) | ∫ r u v |
| mu, lam | (cells, Q) | ∫ 2μ ε(u) : ε(v) and ∫ λ div u div v |
| robin | (facets, Q) | ∮ β u v |
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from greenop.fem.space import shapes, slopes
from greenop.neural.rules import Quadrature, cone_rule


def sample_points(vertices: int, count: int) -> np.ndarray:
    """(count, vertices): the centroid for a constant coefficient, or Gauss points that fix a linear one."""
    return Quadrature("gauss2").on(1, vertices)[0][0] if count > 1 else np.full((1, vertices), 1 / vertices)


@dataclass(frozen=True, eq=False)
class Reference:
    """Integrals over a simplex of measure 1. i and j run over barycentric coordinates, p and q over shape functions.

    Attributes:
        stiffness: (Q, i, j, p, q) ∫ ∂_i φ_p ∂_j φ_q, with the weight that the coefficient's value Q has.
        convection: (Q, j, p, q) ∫ φ_p ∂_j φ_q.
        mass: (Q, p, q) ∫ φ_p φ_q.
        divergence: (i, j, q) ∫ λ_i ∂_j φ_q.
    """

    stiffness: np.ndarray
    convection: np.ndarray
    mass: np.ndarray
    divergence: np.ndarray

    @classmethod
    def of(cls, order: int, points: np.ndarray, weights: np.ndarray) -> Reference:
        """From barycentric `points` (n, vertices) and `weights` (Q, n). A plain rule has them on the diagonal."""
        phi, slope = shapes(points, order), slopes(points, order)
        return cls(
            np.einsum("wn,nip,njq->wijpq", weights, slope, slope, optimize=True),
            np.einsum("wn,np,njq->wjpq", weights, phi, slope, optimize=True),
            np.einsum("wn,np,nq->wpq", weights, phi, phi, optimize=True),
            np.einsum("wn,ni,njq->ijq", weights, points, slope, optimize=True),
        )

    def at(self, point: int) -> Reference:
        """The share of one of the Q points."""
        part = slice(point, point + 1)
        return Reference(self.stiffness[part], self.convection[part], self.mass[part], self.divergence)


@cache
def reference(vertices: int, order: int, count: int = 1) -> Reference:
    """Exact integrals for a coefficient that is given at `sample_points`."""
    points, weights = cone_rule(vertices, 4, 4) if vertices > 1 else (np.ones((1, 1)), np.ones(1))
    lagrange = points @ np.linalg.inv(sample_points(vertices, count)) if count > 1 else np.ones((len(points), 1))
    return Reference.of(order, points, lagrange.T * weights)


def _contract(factors: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """(m, ...) with (..., p, q) -> (m, p, q)"""
    k = integrals.shape[-1]
    return (factors.reshape(len(factors), integrals.size // k**2) @ integrals.reshape(-1, k * k)).reshape(-1, k, k)


def diffusion(a: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    """Here and below, the coefficient includes the cell's measure, and `gradients` (m, i, d) are those of λ_i."""
    transposed = gradients.swapaxes(1, 2)
    if a.ndim == 2:
        return _contract(a[..., None, None] * (gradients @ transposed)[:, None], ref.stiffness)
    return _contract(gradients[:, None] @ a @ transposed[:, None], ref.stiffness)


def convection(velocity: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    return _contract(velocity @ gradients.swapaxes(1, 2), ref.convection)


def mass(r: np.ndarray, ref: Reference) -> np.ndarray:
    return _contract(r, ref.mass)


def _dyads(weight: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    """(m, p, α, q, β): ∫ weight ∂φ_p/∂x_α ∂φ_q/∂x_β."""
    m, _, d = gradients.shape
    g = gradients.swapaxes(1, 2)
    factors = g[:, :, None, None, :, None] * g[:, None, :, None, None, :] * weight[:, None, None, :, None, None]
    local = _contract(factors.reshape(m * d * d, -1), ref.stiffness)
    return local.reshape(m, d, d, *local.shape[1:]).transpose(0, 3, 1, 4, 2)


def dilation(lam: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    """(m, k d, k d), with the components of each shape function side by side."""
    local = _dyads(lam, gradients, ref)
    return local.reshape(len(local), local.shape[1] * local.shape[2], -1)


def shear(mu: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    local, laplace = _dyads(mu, gradients, ref).swapaxes(2, 4).copy(), diffusion(mu, gradients, ref)
    for axis in range(gradients.shape[2]):
        local[:, :, axis, :, axis] += laplace
    return local.reshape(len(local), local.shape[1] * local.shape[2], -1)


def divergence(measures: np.ndarray, gradients: np.ndarray, ref: Reference) -> np.ndarray:
    """(m, vertices, k d): -∫ λ_i div u."""
    local = -np.einsum("m,ijq,mjd->miqd", measures, ref.divergence, gradients, optimize=True)
    return local.reshape(*local.shape[:2], -1)


def componentwise(local: np.ndarray, components: int) -> np.ndarray:
    """A scalar form that acts on each component alike."""
    if components == 1:
        return local
    m, k, _ = local.shape
    result = np.zeros((m, k, components, k, components), local.dtype)
    for c in range(components):
        result[:, :, c, :, c] = local
    return result.reshape(m, k * components, -1)
