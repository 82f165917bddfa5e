"""The samples as the search uses them: u = C x at nodes, mid-side nodes and sensors, with gaps."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from greenop.complexes import as_complex
from greenop.fem.loads import Footprints, Loads
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.identify.bases import Bases
from greenop.identify.hypothesis import Hypothesis
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.mesh.loads import FIELDS, NODAL
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in
from greenop.pde.family import Coefficients, Family, Scales
from greenop.pde.green import Discrete

_OBSERVED = 20_000  # values of a sample at which errors are measured: more would only cost memory


def departures(u: np.ndarray) -> np.ndarray:
    """The samples `u` (s, points, c) less their median, and 0 in a gap. Neither an offset nor one wild sample moves it.

    Where too few samples have a value for that, the median is over all points.
    """
    if not np.isnan(u).any():
        return u - (np.median(u, axis=0) if len(u) > 1 else np.median(u, axis=1, keepdims=True))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        centre = np.where(np.isfinite(u).sum(axis=0) > 2, np.nanmedian(u, axis=0), np.nanmedian(u, axis=(0, 1)))
    return np.nan_to_num(u - centre)


def variations(u: np.ndarray) -> np.ndarray:
    """For each of the samples `u` (s, points, c), the size that its error is measured against."""
    sizes = np.linalg.norm(departures(u), axis=(1, 2))
    return np.maximum(sizes, 0.5 * np.median(sizes) or sizes.max() or np.linalg.norm(np.nan_to_num(u[0])) or 1.0)


def component_sizes(u: np.ndarray) -> np.ndarray:
    """(c,): how much each component of `u` (s, points, c) varies, over the largest. 1 for one that does not."""
    sizes = np.median(np.linalg.norm(departures(u), axis=1), axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0) / (sizes.max() or 1.0)


def nearest_pairs(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point of each sample, and the nearest other one that has a value in it: numbers in (s * p)."""
    pairs, trees = [], dict[bytes, np.ndarray]()
    for sample, present in enumerate(np.isfinite(values).any(axis=2)):
        own = np.flatnonzero(present)
        if len(own) > 1 and present.tobytes() not in trees:
            found = KDTree(points[own]).query(points[own], k=2)[1]
            trees[present.tobytes()] = own[np.where(found[:, 1] == np.arange(len(own)), found[:, 0], found[:, 1])]
        pairs.append(np.stack([own, trees.get(present.tobytes(), own)]) + sample * len(present))
    first, second = np.concatenate(pairs, axis=1)
    return first, second


def _spread(values: np.ndarray) -> float:
    """How far a typical sample lies from the level of all. Each may be uniform, as the temperature in an oven is."""
    return float(np.median(np.sqrt(np.nanmean((values - np.nanmedian(values)) ** 2, axis=(1, 2))))) or 1.0


def _carriers(values: np.ndarray) -> np.ndarray:
    """The nodes at which an input is not zero, but for a lone sample that covers more than all others do together."""
    carriers = np.abs(values).max(axis=2) > 0
    widest = carriers.sum(axis=1).argmax()
    others = np.delete(carriers, widest, axis=0).any(axis=0)
    return others if len(values) > 4 and others.any() and carriers[widest, others].all() else carriers.any(axis=0)


def _footprints(domain: Domain, samples: Samples) -> Footprints:
    masks, inputs = {name: np.zeros(len(domain.points), bool) for name in NODAL}, samples.inputs(domain)
    for name in (name for name in NODAL if name in inputs):
        masks[name][domain.nodes[name]] = inputs[name].any(axis=(0, 2)) if name == "g" else _carriers(inputs[name])
    return Footprints(masks["f"], masks["flux"], driven=masks["g"] | masks["flux"])


class Discretisations:
    """What all subsets of the samples share: their footprints and scales, and spaces, systems and loads, built once."""

    def __init__(self, domain: Domain, samples: Samples) -> None:
        self.domain, self.footprints, self.bases = domain, _footprints(domain, samples), Bases(domain.mesh)
        u, source = samples.readings.values if samples.readings else samples.u, samples.applied.get("cell_f", samples.f)
        self._scales = _spread(u[:20]), float(np.median(source[:20])), _spread(source[:20])
        self._spaces: dict[str, Space] = {}
        self._systems: dict[object, System] = {}
        self._loads: dict[object, Loads] = {}
        self._latest: dict[object, tuple[Coefficients, Discrete]] = {}

    def space(self, element: str) -> Space:
        if element not in self._spaces:
            self._spaces[element] = Space(self.domain, element)
        return self._spaces[element]

    def system(self, hypothesis: Hypothesis) -> System:
        unknowns = hypothesis.family.unknowns
        return self._systems.setdefault(
            (hypothesis.element, unknowns), System(self.space(hypothesis.element), unknowns)
        )

    def discrete(self, family: Family, system: System, coefficients: Coefficients) -> Discrete:
        """The latest is kept, since a wider hypothesis starts with the same matrix as the fit that it widens."""
        acting = {name: values for name, values in coefficients.items() if values.any()}
        key = family, system, tuple(acting)
        if key not in self._latest or not all(map(np.array_equal, self._latest[key][0].values(), acting.values())):
            self._latest.clear()  # first, so that its memory is free
            self._latest[key] = acting, Discrete(family, system, coefficients)
        return self._latest[key][1]

    def scales(self, hypothesis: Hypothesis) -> Scales:
        cover = self.space(hypothesis.element).domain
        normals = cover.mesh.boundary_normals[cover.dirichlet]
        return Scales(hypothesis.unit, self.domain.mesh.size, hypothesis.level, *self._scales, normals)

    def loads(self, hypothesis: Hypothesis) -> Loads:
        free = {name: None for name in ("f", "flux") if name not in hypothesis.confined}
        loads = Loads(self.system(hypothesis), replace(self.footprints, **free))
        return self._loads.setdefault((loads.system, hypothesis.confined), loads)


@dataclass(frozen=True, eq=False)
class Columns:
    """The samples under one hypothesis, with a column for each.

    Attributes:
        matrix: C, (rows, unknowns).
        values: (rows, s), and 0 in a gap.
        weights: (rows, s) turn an error into one that is relative to the sample's variation. They are 0 in a gap.
        nodal: (n, c, s) u at the nodes, with its gaps.
        parts: for each input that is not zero, its plain term and its corrections, as in `Loads.parts`.
        operands: what the family's forms act on, besides u.
    """

    matrix: sparse.csr_array
    values: np.ndarray
    weights: np.ndarray
    nodal: np.ndarray
    parts: dict[str, list[np.ndarray]]
    operands: dict[str, np.ndarray]


class Observations:
    """`samples` are real: a complex field is given as pairs.

    Attributes:
        points: (p, d) and values: (s, p, c), of some nodes, then of some mid-side nodes, then of all `sensors`.
    """

    def __init__(self, shared: Discretisations, samples: Samples) -> None:
        self.shared, self.samples, self.domain = shared, samples, shared.domain
        mesh, c = self.domain.mesh, samples.u.shape[2]
        nodes = self.domain.free[np.isfinite(samples.u[:, self.domain.free]).any(axis=(0, 2))]
        sides = (
            np.zeros(0, int)
            if samples.midside is None or mesh.midsides is None
            else np.arange(len(mesh.midsides.edges))
        )
        step = max(1, -(-(len(nodes) + len(sides)) * c // _OBSERVED))
        self.nodes, self.sides = nodes[::step], sides[::step]
        found = [
            (mesh.points[self.nodes], np.where(self.domain.fixed(c)[self.nodes], np.nan, samples.u[:, self.nodes]))
        ]
        if samples.midside is not None and mesh.midsides is not None:
            found.append((mesh.midsides.points[self.sides], samples.midside[:, self.sides]))
        self.sensors = np.zeros(0, int)
        if samples.readings:
            self.sensors = np.arange(len(samples.readings.points))[:: -(-len(samples.readings.points) * c // _OBSERVED)]
            found.append((samples.readings.points[self.sensors], samples.readings.values[:, self.sensors]))
        self.points = np.concatenate([points for points, _ in found])
        self.values = np.concatenate([values for _, values in found], axis=1)
        self._columns: dict[object, Columns] = {}

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def inputs(self) -> dict[str, np.ndarray]:
        """Those that are not zero."""
        return {name: values for name, values in self.samples.inputs(self.domain).items() if values.any()}

    @cached_property
    def sizes(self) -> np.ndarray:
        return self._sizes(np.ones(1))

    def _sizes(self, shares: np.ndarray) -> np.ndarray:
        sizes = variations(self.values / shares)
        # A sensor's noise does not shrink with a run's distance from the others.
        return np.maximum(sizes, np.median(sizes)) if len(self.sensors) else sizes

    @cached_property
    def complete(self) -> bool:
        """Most nodes have a value in most samples."""
        return bool(np.isfinite(self.samples.u).mean() > 0.8 and len(self.nodes))

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return nearest_pairs(self.points, self.values)

    @cached_property
    def repeats(self) -> np.ndarray:
        """(s, k): orthonormal combinations of the samples in which the inputs cancel, as a linear response would."""
        rows = [np.ones((len(self), 1))] + [v.reshape(len(v), -1) / np.abs(v).max() for v in self.inputs.values()]
        energies, mixes = np.linalg.eigh(sum(row @ row.T / np.linalg.norm(row) ** 2 for row in rows))
        return mixes[:, energies < 1e-11]

    @cached_property
    def _located(self) -> Located:
        return located_in(self.domain.mesh, self.points[len(self.points) - len(self.sensors) :])

    def _matrix(self, space: Space) -> sparse.csr_array:
        parts = [space.evaluation(self.nodes)]
        parts += [space.midside_evaluation()[self.sides]] if len(self.sides) else []
        parts += [space.evaluation(self._located)] if len(self.sensors) else []
        return sparse.csr_array(sparse.vstack(parts))

    def columns(self, hypothesis: Hypothesis) -> Columns:
        loads, family = self.shared.loads(hypothesis), hypothesis.family
        key = loads, family.name, family.complex, hypothesis.centred
        if key not in self._columns:
            if len(self._columns) * loads.system.size * len(self) > 1e7:
                self._columns.clear()
            self._columns[key] = self._built(loads, hypothesis)
        return self._columns[key]

    def _built(self, loads: Loads, hypothesis: Hypothesis) -> Columns:
        family, unknowns = hypothesis.family, hypothesis.family.unknowns

        def columns(values: np.ndarray, paired: bool = family.complex) -> np.ndarray:
            values = as_complex(values) if paired else values
            if hypothesis.centred:  # unlike subtracting the mean, this lets a bad sample spoil only one other
                values = (values - np.roll(values, 1, axis=0)) / np.sqrt(2)
            return np.ascontiguousarray(np.moveaxis(values, 0, 2))

        inputs = {name: columns(v, family.complex and name in FIELDS) for name, v in self.inputs.items()}
        operands = {"one": np.full((1, len(self)), 0.0 if hypothesis.centred else 1.0)}
        if coupled := {form.operand for forms in family.forms.values() for form in forms} - {"u", "one"}:
            sources = {name: inputs.pop(name).reshape(-1, len(self)) for name in ("f", "cell_f") if name in inputs}
            sources = sources or {"f": np.zeros((self.samples.f[0].size, len(self)))}
            for key in coupled:
                operands[key] = np.sum([loads.operand(name, key) @ v for name, v in sources.items()], axis=0)
        parts = {name: loads.parts(name, values) for name, values in inputs.items() if name in NODAL}
        if exact := [name for name in inputs if name not in NODAL]:
            parts["exact"] = [reduce(np.add, (loads.parts(name, inputs[name])[0] for name in exact))]
        shares = np.ones(self.values.shape[2]) if family.vector or family.complex else component_sizes(self.values)
        sizes = self._sizes(shares)
        sizes = np.hypot(sizes, np.roll(sizes, 1)) / np.sqrt(2) if hypothesis.centred else sizes
        values = columns(self.values)
        weights = np.isfinite(values) / (shares[:: 1 + family.complex, None] * sizes)
        observed = sparse.coo_array(np.eye(unknowns.components, unknowns.fields))
        return Columns(
            matrix=sparse.csr_array(sparse.kron(self._matrix(loads.space), observed)),
            values=np.nan_to_num(values).reshape(-1, len(self)),
            weights=weights.reshape(-1, len(self)),
            nodal=columns(self.samples.u),
            parts=parts,
            operands=operands,
        )
