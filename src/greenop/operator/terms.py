"""The terms of a `Sum` that are not networks. They work in NumPy and in the user's units, with the samples last."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.pde.green import Green, Where

Columns = Mapping[str, np.ndarray]  # for each input, (its nodes, c, s)


class Term(Protocol):
    @property
    def nbytes(self) -> int: ...

    def apply(self, inputs: Columns, where: Where) -> np.ndarray:
        """(p, c, s)"""

    def adjoint(self, where: Where, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The transpose of `apply`, for `weights` (p, c, s). By default there is a column for each p and c."""

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        """G as (x, c, ξ, c)."""


def joined(pairs: np.ndarray) -> np.ndarray:
    """(p, 2c, s) real and imaginary parts -> (p, c, s)."""
    return pairs[:, 0::2] + 1j * pairs[:, 1::2]


def paired(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=2).reshape(len(values), -1, *values.shape[2:])


@dataclass(frozen=True, eq=False)
class Paired:
    """A complex backbone, acting on pairs of a real and an imaginary part."""

    green: Green

    @property
    def nbytes(self) -> int:
        return self.green.nbytes

    def apply(self, inputs: Columns, where: Where) -> np.ndarray:
        return paired(self.green.apply({name: joined(values) for name, values in inputs.items()}, where))

    def adjoint(self, where: Where, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        found = self.green.adjoint(where, None if weights is None else joined(weights).conj())
        parts = np.array([1, 1j] if weights is None else [1])
        return {
            name: paired(v.conj()[..., None] * parts).reshape(len(v), 2 * v.shape[1], -1) for name, v in found.items()
        }

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        blocks = paired(self.green.kernel(x, xi)[..., None] * np.array([1, 1j]))
        return blocks.reshape(*blocks.shape[:3], -1)


def interpolated(values: np.ndarray, domain: Domain, where: Where) -> np.ndarray:
    """Nodal `values` (n, ...) at nodes or at located points."""
    if not isinstance(where, Located):
        return values[where]
    return (where.interpolation(domain.mesh) @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class LowRank:
    """u = Σ_k response_k ⟨basis_k, inputs⟩, in the L2 product of `domain.masses`: what ridge regression adds.

    Attributes:
        basis: for each input, (its nodes, c, k).
        response: (n, c, k), zero on the Dirichlet boundary.
    """

    domain: Domain
    basis: Columns
    response: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.response.nbytes + sum(basis.nbytes for basis in self.basis.values())

    def _weighted(self, name: str) -> np.ndarray:
        return self.basis[name] * self.domain.masses[name][:, None, None]

    def apply(self, inputs: Columns, where: Where) -> np.ndarray:
        shares = np.zeros((self.response.shape[2], next(iter(inputs.values())).shape[2]))
        for name in inputs.keys() & self.basis.keys():
            shares += np.tensordot(self._weighted(name), inputs[name], ((0, 1), (0, 1)))
        return interpolated(self.response, self.domain, where) @ shares

    def adjoint(self, where: Where, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        shares = interpolated(self.response, self.domain, where).reshape(-1, self.response.shape[2]).T
        shares = shares if weights is None else shares @ weights.reshape(shares.shape[1], -1)
        return {name: np.tensordot(self._weighted(name), shares, 1) for name in self.basis}

    def kernel(self, x: Where, xi: Where) -> np.ndarray:
        source = interpolated(self.basis.get("f", np.zeros_like(self.response)), self.domain, xi)
        scale = self.domain.length**self.domain.dim
        return np.tensordot(interpolated(self.response, self.domain, x), source, (2, 2)) / scale
