"""The samples as the search for a backbone uses them, and what all hypotheses about them share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greenop.complexes import as_complex
from greenop.fem.loads import Loads
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.identify.bases import Bases
from greenop.identify.hypothesis import Hypothesis
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain

_OBSERVED = 20_000  # nodes at which errors are measured: more would only cost memory


def variations(u: np.ndarray) -> np.ndarray:
    """For each of the samples `u` (s, nodes, c), the size that its error is measured against.

    It is the distance from the median sample, so neither an offset nor one wild sample changes it.
    """
    centre = np.median(u, axis=0) if len(u) > 1 else np.median(u, axis=1, keepdims=True)
    sizes = np.linalg.norm(u - centre, axis=(1, 2))
    return np.maximum(sizes, 0.5 * np.median(sizes) or sizes.max() or np.linalg.norm(u[0]) or 1.0)


@dataclass(frozen=True, eq=False)
class View:
    """The samples under one hypothesis, as columns.

    Attributes:
        u: (nodes * c, s).
        parts: for each input that is not zero, its plain term and its corrections, as in `Loads`.
        observed: the rows of `u` at which errors are measured.
        sizes: (s,) as from `variations`.
    """

    system: System
    u: np.ndarray
    parts: dict[str, list[np.ndarray]]
    observed: np.ndarray
    sizes: np.ndarray


class Discretisations:
    """Systems and loads on one domain, each built once."""

    def __init__(self, domain: Domain, heated: np.ndarray, driven: np.ndarray | None = None) -> None:
        self.domain, self.heated, self.driven = domain, heated, driven
        self.spaces = {order: Space(domain.mesh, order) for order in (1, 2)}
        self.bases = Bases(domain, self.spaces[1].parents)
        self._systems: dict[tuple[object, ...], System] = {}
        self._loads: dict[tuple[object, ...], Loads] = {}

    def system(self, order: int, components: int, incompressible: bool = False) -> System:
        key = order, components, incompressible
        return self._systems.setdefault(key, System(self.domain, self.spaces[order], components, incompressible))

    def loads(self, system: System, confined: bool) -> Loads:
        key = system.space.order, confined
        if key not in self._loads:
            self._loads[key] = Loads(system, self.heated if confined else None, self.driven)
        return self._loads[key].of(system)


class Evidence:
    """`samples` are real: a complex field is given as pairs."""

    def __init__(self, shared: Discretisations, samples: Samples) -> None:
        self.shared, self.samples, self.domain = shared, samples, shared.domain
        self.nodes = self.domain.free[:: -(-len(self.domain.free) // _OBSERVED)]
        self._views: dict[tuple[object, ...], View] = {}

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def sizes(self) -> np.ndarray:
        return variations(self.samples.u[:, self.nodes])

    @cached_property
    def has_fixed_input(self) -> bool:
        inputs = self.samples.inputs(self.domain).values()
        return any(v.any() and np.ptp(v, axis=0).max() <= 1e-9 * np.abs(v).max() for v in inputs)

    @cached_property
    def redundancy(self) -> float:
        """The typical error of a sample as a combination of the others. Near 0, holding one out tests little."""
        rows = self.samples.u[:, self.nodes].reshape(len(self), -1) / self.sizes[:, None]
        gram = rows @ rows.T
        inverse = np.linalg.inv(gram + 1e-13 * np.trace(gram) * np.eye(len(self)))
        return float(np.median(inverse.diagonal() ** -0.5))

    def system(self, hypothesis: Hypothesis) -> System:
        components = self.samples.u.shape[2] // (1 + hypothesis.complex)
        return self.shared.system(hypothesis.order, components, hypothesis.family == "stokes")

    def view(self, hypothesis: Hypothesis) -> View:
        system = self.system(hypothesis)
        key = system, hypothesis.complex, hypothesis.confined, hypothesis.centred
        if key not in self._views:
            if len(self._views) * system.size * len(self) > 2e7:
                self._views.clear()
            self._views[key] = self._view(system, hypothesis)
        return self._views[key]

    def _view(self, system: System, hypothesis: Hypothesis) -> View:
        def columns(values: np.ndarray) -> np.ndarray:
            values = as_complex(values) if hypothesis.complex else values
            if hypothesis.centred:  # unlike subtracting the mean, this lets a bad sample spoil only one other
                values = (values - np.roll(values, 1, axis=0)) / np.sqrt(2)
            return np.ascontiguousarray(np.moveaxis(values, 0, 2))

        loads, c = self.shared.loads(system, hypothesis.confined), system.components
        inputs = {name: columns(values) for name, values in self.samples.inputs(self.domain).items()}
        parts = {name: loads.parts(name, values) for name, values in inputs.items() if values.any()}
        sizes = np.hypot(self.sizes, np.roll(self.sizes, 1)) / np.sqrt(2) if hypothesis.centred else self.sizes
        observed = (self.nodes[:, None] * c + np.arange(c)).ravel()
        return View(system, columns(self.samples.u).reshape(-1, len(self)), parts, observed, sizes)
