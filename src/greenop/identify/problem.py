"""The inverse problem: runs, against which a model is simulated to give residuals and their Jacobian."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from greenop.complexes import as_complex
from greenop.data.directions import span_of_runs
from greenop.data.observations import component_sizes, nearest_pairs, variations
from greenop.data.runs import Runs
from greenop.fem.loads import Footprints
from greenop.fem.space import Space
from greenop.identify.simulation import GroupedSimulation, RunColumns, Simulation
from greenop.mesh.domain import Domain
from greenop.mesh.loads import NODAL
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in
from greenop.pde.bases import SMOOTHING, Bases
from greenop.pde.family import Family, Scales
from greenop.pde.knowledge import Knowledge
from greenop.pde.laws import Range, U
from greenop.pde.model import Model
from greenop.pde.newton import Tangent, steady_state
from greenop.pde.simulator import Discretisation, Excitation, Simulator

_OBSERVED = 20_000  # values of a run at which errors are measured: more would only cost memory
_KEPT = 3e7  # entries of the factors that all runs may keep from one simulation to the next


def _spread(values: np.ndarray) -> float:
    """How far a typical run lies from the level of all. Each may be uniform, as the temperature in an oven is."""
    return float(np.median(np.sqrt(np.nanmean((values - np.nanmedian(values)) ** 2, axis=(1, 2))))) or 1.0


def _carriers(values: np.ndarray) -> np.ndarray:
    """The nodes at which an input is not zero, but for a lone run that covers more than all others do together."""
    carriers = np.abs(values).max(axis=2) > 0
    widest = carriers.sum(axis=1).argmax()
    others = np.delete(carriers, widest, axis=0).any(axis=0)
    return others if len(values) > 4 and others.any() and carriers[widest, others].all() else carriers.any(axis=0)


class Shared:
    """What all models and all subsets of some runs have in common. It is found once, from all the runs."""

    def __init__(self, domain: Domain, runs: Runs, knowledge: Knowledge | None = None) -> None:
        self.knowledge = knowledge or Knowledge()
        self.discretisation = Discretisation(domain)
        self.bases = Bases.of(domain.mesh)
        self.acting: dict[object, np.ndarray] = {}
        source = runs.applied.get("cell_f", runs.f)[:20]
        self.scales = Scales(
            length=domain.mesh.size,
            spread=_spread(runs.observed[:20]),
            source_level=float(np.median(source)),
            source_spread=_spread(source),
            ranges={name: Range.of(values, name) for name, values in {U: runs.observed, **runs.parameters}.items()},
        )
        masks = {name: np.zeros(len(domain.points), bool) for name in NODAL}
        for name, values in runs.inputs(domain).items():
            if name in NODAL:
                masks[name][domain.nodes[name]] = values.any(axis=(0, 2)) if name == "g" else _carriers(values)
        self.footprints = Footprints(masks["f"], masks["flux"], driven=masks["g"] | masks["flux"])

    def model(self, family: Family, element: str) -> Model:
        """One that has no blocks yet."""
        stated = self.knowledge.stated
        return Model(family, element, stated=stated, scales=self.scales, footprints=self.footprints, bases=self.bases)


class Problem:
    """Real `runs`, in which a complex field is given as pairs.

    Attributes:
        points: (p, d) and values: (runs, p, c), of some `nodes`, then of some mid-side nodes, then of the `sensors`.
        inputs: those that are not zero.
    """

    steady = True
    growing = 0  # simulations that the search must afford to begin on quadratic elements, beside a few
    logged = False  # its neighbours are readings of one sensor, so that whatever is rough is noise

    def __init__(self, shared: Shared, runs: Runs, most: int = _OBSERVED) -> None:
        """Errors are measured at no more than `most` values of a run."""
        self.shared = shared
        self.runs = runs
        self.discretisation = shared.discretisation
        self.domain = domain = shared.discretisation.domain
        self.inputs = {name: values for name, values in runs.inputs(domain).items() if values.any()}
        self._targets: dict[object, RunColumns] = {}
        self._latest: dict[tuple[str, int], Tangent | np.ndarray] = {}

        components = runs.u.shape[2]
        midsides = domain.mesh.midsides
        nodes = domain.free[np.isfinite(runs.u[:, domain.free]).any(axis=(0, 2))]
        sides = np.arange(0 if runs.midside is None or midsides is None else len(midsides.edges))
        sensors = np.arange(len(runs.readings.points) if runs.readings else 0)
        step = max(1, -(-(len(nodes) + len(sides)) * components // most))
        self.nodes = nodes[::step]
        self.sides = sides[::step]
        self.sensors = sensors[:: max(1, -(-len(sensors) * components // most))]

        points = [domain.mesh.points[self.nodes]]
        values = [np.where(domain.fixed(components)[self.nodes], np.nan, runs.u[:, self.nodes])]
        if runs.midside is not None and midsides is not None:
            points.append(midsides.points[self.sides])
            values.append(runs.midside[:, self.sides])
        if runs.readings:
            points.append(runs.readings.points[self.sensors])
            values.append(runs.readings.values[:, self.sensors])
        self.points = np.concatenate(points)
        self.values = np.concatenate(values, axis=1)

    def __len__(self) -> int:
        return len(self.runs)

    def sizes(self, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """(runs,): what each one's error is measured against, with the components in units of their `shares`."""
        sizes = variations(self.values / shares)
        # A sensor's noise does not shrink with a run's distance from the others.
        return np.maximum(sizes, np.median(sizes)) if len(self.sensors) else sizes

    @cached_property
    def complete(self) -> bool:
        """Most nodes have a value in most runs."""
        return bool(np.isfinite(self.runs.u).mean() > 0.8 and len(self.nodes))

    @property
    def rests_at_a_level(self) -> bool:
        """u is so far from zero that it must have an ambient."""
        return bool(abs(np.nanmedian(self.values)) > 3 * np.nanstd(self.values))

    @cached_property
    def operators(self) -> int:
        """How many sets of parameters the runs have."""
        return len(self.runs.alike())

    def groups(self, model: Model) -> list[np.ndarray]:
        """The numbers of the runs that share a matrix."""
        if model.nonlinear:
            return list(np.arange(len(self))[:, None])
        return self.runs.alike(model.variables)

    def work(self, columns: int) -> tuple[float, float]:
        """The factorisations and the right-hand sides of a simulation, or of each of a Jacobian's `columns`."""
        return 1.0, len(self)

    def as_steady(self, euler: bool) -> Problem:
        """The runs as steady ones, for the equation error."""
        return self

    def rough_start(self, model: Model) -> Model | None:
        """Where it has a way of its own to find the scales that a fit starts in."""
        return None

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return nearest_pairs(self.points, self.values)

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        if self.runs.parameters:  # no run is then a mixture of others
            return np.eye(len(self)), np.zeros((len(self), 0))
        return span_of_runs(self.inputs.values(), len(self))

    @property
    def directions(self) -> np.ndarray:
        return self._span[0]

    @property
    def repeats(self) -> np.ndarray:
        """(runs, k): orthonormal combinations of the runs in which the inputs cancel, as a linear response would."""
        return self._span[1]

    @cached_property
    def _sensors_in_mesh(self) -> Located:
        return located_in(
            self.domain.mesh, self.runs.readings.points[self.sensors] if self.runs.readings else self.points[:0]
        )

    def space(self, model: Model) -> Space:
        return self.discretisation.space(model.element)

    def acting(self, model: Model, name: str) -> np.ndarray:
        """As `Model.acting`, which does not depend on the model's blocks."""
        key = model.family, model.simplex, name
        if key not in self.shared.acting:
            self.shared.acting[key] = model.acting(self.space(model), name)
        return self.shared.acting[key]

    def _reading(self, model: Model) -> sparse.csr_array:
        space = self.space(model)
        parts = [space.evaluation(self.nodes)]
        parts += [space.midside_evaluation()[self.sides]] if len(self.sides) else []
        parts += [space.evaluation(self._sensors_in_mesh)] if len(self.sensors) else []
        unknowns = model.family.unknowns
        return sparse.csr_array(
            sparse.kron(sparse.vstack(parts), sparse.eye_array(unknowns.components, unknowns.fields))
        )

    def _built_targets(self, model: Model) -> RunColumns:
        family = model.family

        def columns(values: np.ndarray) -> np.ndarray:
            if model.centred:  # unlike subtracting the mean, this lets a bad run spoil only one other
                values = (values - np.roll(values, 1, axis=0)) / np.sqrt(2)
            return np.ascontiguousarray(np.moveaxis(values, 0, 2))

        def solutions(values: np.ndarray) -> np.ndarray:
            return columns(as_complex(values) if family.complex else values)

        inputs = {name: columns(values) for name, values in (self.inputs or {"f": self.runs.f}).items()}
        shares = np.ones(self.values.shape[2]) if family.vector or family.complex else component_sizes(self.values)
        sizes = self.sizes(shares)
        if model.centred:
            sizes = np.hypot(sizes, np.roll(sizes, 1)) / np.sqrt(2)
        values = solutions(self.values)
        weights = np.isfinite(values) / (shares[:: 1 + family.complex, None] * sizes)
        return RunColumns(
            excitation=Excitation.of(self.discretisation.loads(model), family, inputs, fixed_load=not model.centred),
            reading=self._reading(model),
            values=np.nan_to_num(values).reshape(-1, len(self)),
            weights=weights.reshape(-1, len(self)),
            nodal=solutions(self.runs.u),
        )

    def targets(self, model: Model) -> RunColumns:
        loads = self.discretisation.loads(model)
        key = loads, model.family.name, model.family.complex, model.centred
        if key not in self._targets:
            if len(self._targets) * loads.system.size * len(self) > 1e7:
                self._targets.clear()
            self._targets[key] = self._built_targets(model)
        return self._targets[key]

    def _of_group(self, model: Model, runs: np.ndarray) -> Simulation:
        targets = self.targets(model).of_runs(runs)
        model = model.given(self.runs.parameters_of(runs[0]))
        if not model.nonlinear:
            simulator = Simulator(model, self.discretisation)
            return Simulation(simulator, targets, simulator.solve(targets.excitation))
        key = model.element, int(runs[0])
        state = steady_state(model, self.discretisation, targets.excitation, self._latest.get(key))
        self._latest[key] = state if len(self) * state.system.plan.entries < _KEPT else state.x
        return Simulation(state, targets, state.x)

    def _simulated(self, model: Model) -> Simulation:
        simulator = Simulator(model, self.discretisation)
        targets = self.targets(model)
        if not model.variables:
            simulation = Simulation(simulator, targets, simulator.solve(targets.excitation))
            return simulation.with_own_ambients() if model.drifting else simulation
        groups = [(runs, self._of_group(model, runs)) for runs in self.groups(model)]
        x = np.zeros((simulator.system.size, len(self)), groups[0][1].x.dtype)
        for runs, own in groups:
            x[:, runs] = own.x
        return GroupedSimulation(simulator, targets, x, groups=groups)

    def simulate(self, model: Model) -> Simulation | None:
        """None if the model's matrix is singular, or if Newton's method fails."""
        try:
            simulation = self._simulated(model)
        except np.linalg.LinAlgError:
            return None
        return simulation if np.abs(simulation.residual).max() < 1e100 else None

    def mesh_effect(self, simulation: Simulation) -> np.ndarray:
        """(runs,): the squared change of its answers on linear elements, which shows how coarse the mesh is.

        It is zero if the model has those already, or if the runs come with the mid-side nodes of these very elements.
        """
        model = simulation.model
        if model.order == 1 or len(self.sides) or "P1" not in model.family.elements(self.domain.mesh):
            return np.zeros(len(self))
        linear = self.simulate(replace(model.without(SMOOTHING), element=self.space(model).element.linear.name))
        if linear is None:
            return np.zeros(len(self))
        return (np.abs(linear.residual - simulation.residual) ** 2).sum(axis=0)

    def simulate_whole(self, model: Model) -> Simulation | None:
        """The runs themselves, also for a model that is fitted to their differences."""
        return self.simulate(replace(model, centred=False))
