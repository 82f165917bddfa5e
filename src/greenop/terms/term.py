"""What every term of an operator offers. The operator is the sum of its terms.

Terms work in the user's units, on the inputs that `mesh.loads` names, each (samples, places, components). A complex
component stands as two real ones. A term's value in a component that is fixed has no meaning: g is put there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from greenop.data.runs import Arrays
from greenop.fem.space import Where
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.neural.host import through_host
from greenop.neural.model import Inputs, Setting
from greenop.pde.green import Green
from greenop.pde.modes import TimeSpan
from greenop.pde.storage import Stored
from greenop.terms.transfer import Transfer

Map = Callable[[Inputs], Tensor]  # to u (samples, points, c), in the inputs' type. An input that is absent is zero.

BLOCK_BYTES = 100e6  # larger blocks spend their time on page faults


class Lags(NamedTuple):
    """How a term lags behind its inputs, as in `Modes`. `shapes` are (points, c, modes).

    `starts` (states, modes) are the modes' values for some states of u.
    """

    rates: np.ndarray
    gains: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray


class Term(ABC):
    """
    Attributes:
        name: in metrics.json and in the stored file.
        linear: a matrix can stand for it.
        has_kernel: `kernel` is its whole response to a point source.
        matrix_free: it is applied without computing its rows.
        within_span: it was fitted within the span of the training inputs, and means nothing outside it.
        level: (c,) what the other terms' g is to be measured from, if anything.
        green: the equation that it solves, if any.
    """

    name: ClassVar[str]
    linear = True
    has_kernel = True
    matrix_free = True
    within_span = False
    level: np.ndarray | None = None
    green: Green | None = None

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that applying it holds on to."""

    @property
    def parameters(self) -> int:
        """How many numbers were trained by gradient descent."""
        return 0

    @property
    def pending(self) -> frozenset[str]:
        """The parameters that it has yet to be given, and u if it is not linear in its inputs for that reason."""
        return frozenset()

    def given(self, values: Arrays) -> Term:
        """At these values of the parameters. Given a uniform u, it is its linearisation about that."""
        return self

    @abstractmethod
    def at(self, where: Where) -> Map:
        """The differentiable map from inputs to this term at `where`."""

    def apply(self, inputs: Arrays, where: Where) -> np.ndarray:
        """(samples, points, c), in double precision."""
        with torch.no_grad():
            return self.at(where)({k: torch.tensor(v, dtype=torch.float64) for k, v in inputs.items()}).numpy()

    def add_rows(self, matrices: Mapping[str, Tensor], where: Where) -> None:
        """Add this term to `matrices`, each (points, c, places, components) for the field that it is named after."""
        raise NotImplementedError(f"{self.name} is not linear")

    def kernel(self, x: Located, xi: Located) -> np.ndarray | float:
        """G as (x, c, ξ, the components of f)."""
        return 0.0

    def lags(self, patterns: Arrays, where: Sequence[Where], span: TimeSpan | None, states: np.ndarray) -> Lags | None:
        """For directions of the inputs, as in `Directions`, and `states` (k, nodes, c). None if it follows at once."""
        return None

    def compressed(self, where: np.ndarray, tolerance: float) -> tuple[Map, int]:
        """A cheaper map that is within `tolerance` of `at(where)`, and its size in bytes."""
        return self.at(where), self.nbytes

    def to(self, dtype: torch.dtype, device: torch.device | str = "cpu") -> Self:
        """This term with its tensors, if it has any, in another precision or on another device."""
        return self

    def beside(self, green: Green | None) -> Self:
        """This term in an operator whose equation is `green`."""
        return self

    @abstractmethod
    def on(self, transfer: Transfer) -> Self:
        """This term on the new mesh."""

    @abstractmethod
    def stored(self) -> Stored:
        """A description for JSON, and arrays."""

    @classmethod
    @abstractmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Self: ...


class HostTerm(Term):
    """A linear term that works in NumPy, in double precision, on arrays with the samples last."""

    domain: Domain

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The length of the longest vector that one sample needs."""

    @abstractmethod
    def forward(self, inputs: Arrays, where: Where) -> np.ndarray:
        """From inputs (places, components, s) to (points, c, s)."""

    @abstractmethod
    def adjoint(self, where: Where, weights: np.ndarray | None, names: list[str]) -> dict[str, np.ndarray]:
        """The transpose of `forward`, for `weights` (points, c, s). None gives a column for each point and c."""

    def at(self, where: Where) -> Map:
        return partial(through_host, self, where, batch=max(1, int(BLOCK_BYTES / (8 * self.unknowns))))

    def add_rows(self, matrices: Mapping[str, Tensor], where: Where) -> None:
        c = next(iter(matrices.values())).shape[1]
        for part in slices(len(where), BLOCK_BYTES / (32 * c * self.unknowns)):
            for name, columns in self.adjoint(where[part], None, list(matrices)).items():
                rows = matrices[name][part]
                rows += torch.from_numpy(columns).permute(2, 0, 1).unflatten(0, rows.shape[:2]).to(rows)


def slices(count: int, size: float) -> list[slice]:
    step = max(1, int(size))
    return [slice(start, start + step) for start in range(0, count, step)]
