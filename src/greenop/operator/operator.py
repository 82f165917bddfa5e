"""The trained operator."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.data.runs import Runs
from greenop.errors import InputError, InputWarning, require
from greenop.io.atomic import write_file
from greenop.limits import GB, require_memory
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.neural.model import Setting
from greenop.neural.precision import exactly
from greenop.operator.ambients import inputs_of
from greenop.operator.answers import results_of, warn_of_inputs
from greenop.operator.arguments import FieldLike, LoadsLike, located
from greenop.operator.changes import changed
from greenop.operator.derived import shown_fields
from greenop.operator.estimates import ErrorEstimates
from greenop.operator.evaluation import Solved, arguments
from greenop.operator.export.module import OperatorModule
from greenop.operator.parameters import (
    ESTIMATED,
    at_constant_parameters,
    at_parameters,
    for_each_parameter,
    require_given,
)
from greenop.operator.quantities import outputs_named
from greenop.operator.samples import compared, solved_in_time
from greenop.operator.simulation import InputHistory, Watched, watched_at
from greenop.operator.state_space import StateSpace, state_space
from greenop.operator.storage import FILE_NAME, read_operator, write_operator
from greenop.operator.tabulate import tabulated, usual_fields
from greenop.pde.laws import U
from greenop.targets import TARGET, Trusted
from greenop.terms.contents import Contents
from greenop.terms.nodal import as_nodal
from greenop.terms.solving import Solving, matrix_bytes
from greenop.trust.identifiability import identifiability_warnings
from greenop.trust.suggestions import suggestions


class Operator:
    """u(x) = ∫ G(x, ξ) f(ξ) dξ + ∮ P(x, ξ) g(ξ) dS + ∮ G(x, ξ) flux(ξ) dS + offset(x). Get one from `fit` or `load`.

    Attributes:
        memory_budget: the bytes that a dense matrix may take. A larger operator applies its terms one by one.
    """

    def __init__(self, contents: Contents, memory_budget: int = GB) -> None:
        self._contents = contents
        self.memory_budget = memory_budget
        self._single = Solving(contents, memory_budget)
        self._setting: Setting = contents.setting
        self._domain: Domain = contents.domain
        self._assessment = contents.assessment
        self._estimates = ErrorEstimates(self._single, contents.assessment) if contents.assessment else None

    def __repr__(self) -> str:
        return f"Operator({self._contents.recipe.options.get(TARGET, self._contents.recipe.name)}, {self.mesh})"

    def _repr_html_(self) -> str:
        return _report_module("page").summary(self)

    @property
    def mesh(self) -> Mesh:
        return self._domain.mesh

    @property
    def complex(self) -> bool:
        return self._setting.complex

    @property
    def components(self) -> int:
        return self._contents.components

    @property
    def dirichlet_nodes(self) -> np.ndarray:
        """The nodes at which g is read. At all others u is predicted."""
        return self._domain.nodes["g"].copy()

    @property
    def directions(self) -> dict[str, int]:
        """How many independent directions of each input the training data excited."""
        return {name: span.directions for name, span in self._contents.spans.items()}

    @property
    def linear(self) -> bool:
        """False where a coefficient depends on u."""
        return not self._contents.nonlinear

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Those that have yet to be given, each with its range in training."""
        return {name: (low, high) for name, (low, _, high) in self._contents.ranges.items() if name != U}

    @property
    def warnings(self) -> list[str]:
        """What training warned of."""
        return list(self._assessment.warnings) if self._assessment else identifiability_warnings(self._contents.spans)

    @property
    def held_out_error(self) -> float | None:
        """The mean error on samples that were not fitted, relative to u's variation."""
        return self._assessment.error if self._assessment else None

    @property
    def verdict(self) -> str | None:
        """`good` up to a held-out error of 2%, `fair` up to 10%, else `poor`. None for a file of version 1."""
        return self._assessment.verdict if self._assessment else None

    @property
    def identified(self) -> bool | None:
        """Whether the samples fix the operator for loads unlike them. None for a file that does not say."""
        return self._assessment.identified if self._assessment else None

    @property
    def held_out_rms_error(self) -> float | np.ndarray | None:
        """The root mean square error on samples that were not fitted, in u's units; for a system, of each component."""
        return _by_component(self._assessment.absolute_error if self._assessment else None)

    @property
    def noise(self) -> float | np.ndarray | None:
        """The standard deviation of the samples' noise, in u's units; for a system, of each component."""
        return _by_component(self._assessment.noise if self._assessment else None)

    @property
    def equation(self) -> str | None:
        """What training chose, in words."""
        return self._assessment.equation if self._assessment else None

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """The errors on the training samples, and under `validation` on held-out ones."""
        metrics = {name: dict(errors) for name, errors in self._assessment.metrics.items()} if self._assessment else {}
        if "validation" in metrics and self.held_out_error is not None:
            # Training measured u's variation over all the samples, which a few held-out ones cannot show.
            metrics["validation"]["rel_variation"] = self.held_out_error
        return metrics

    @property
    def offset(self) -> np.ndarray:
        """The response to zero inputs, at the nodes. It is exactly zero where the data needs none."""
        if all(term.linear for term in self._contents.terms):
            zeros = np.zeros((len(self.mesh.points), self.components), complex if self.complex else float)
            return zeros if self.components > 1 else zeros[:, 0]
        return self.solve()

    @property
    @exactly
    def nbytes(self) -> int:
        """The memory of the matrix or the factors that `solve` applies, which this builds; 0 if none is kept."""
        return self._solving().at_free_nodes().nbytes

    def coefficients(self) -> dict[str, np.ndarray]:
        """The backbone's coefficients in the user's units, one for each cell; empty if there is no backbone.

        They are `a` (cells, d, d), `velocity`, `r` and `robin` (one for each of `mesh.boundary_facets`); or `young`
        and `poisson`, in 2D for plane stress unless `pde.plane` said otherwise; or `viscosity`.
        """
        green = self._contents.green
        return green.physical() if green else {}

    def uncertainty(self) -> dict[str, np.ndarray]:
        """A standard deviation for each entry of `coefficients()`. One that is not known is large, or infinite."""
        if self._contents.posterior and self._contents.green:
            return self._contents.posterior.uncertainty(self._contents.green)
        return {name: np.full(values.shape, np.inf) for name, values in self.coefficients().items()}

    @exactly
    def suggest(self, n: int = 3) -> list[dict[str, Any]]:
        """The `n` runs to make next, the most useful first. Each is a mapping of keyword arguments of `solve`.

        None is a mixture of the others or of those already made, so there may be fewer.
        """
        require(
            isinstance(n, int | np.integer) and not isinstance(n, bool) and n >= 0,
            f"n must be a whole number of runs, such as 3, not {n!r}.",
        )
        if self._contents.has_laws:
            return Operator(self._contents.linearised(), self.memory_budget).suggest(n)
        self._require_kernel("suggesting runs")
        require(self.identified is not None, "This operator was saved before greenop suggested runs. Train it again.")
        return suggestions(self._contents, self._solving(), int(n)) if n else []

    @exactly
    @for_each_parameter()
    def solve(
        self, f: FieldLike = None, g: FieldLike = None, flux: FieldLike = None, at: Any = None, loads: LoadsLike = None
    ) -> Any:
        """The solution at the mesh nodes, or at the points `at` (p, d).

        Each input is an array (n,) or (batch, n) over all nodes, with a last axis c for systems; or a constant, a
        formula, or a callable of position. f may also be given on `mesh.cells`, and the flux on
        `mesh.boundary_facets`. `loads` maps columns such as "total:U0" to a number or to a batch of them, and may name
        any set of the mesh. An input that is left out is zero, but an ambient is then the fitted one.

        NumPy in gives NumPy out. Any tensor in gives a tensor out, differentiable in the inputs, and computed in
        float64 if the tensor is.
        """
        # A stored matrix spreads any NaN to the result, which is smaller and so cheaper to check than the inputs.
        late = at is None and self._single.stored
        given = inputs_of(self._contents, f, g, flux, loads, checked=not late)
        solving = self._solving(given.double)
        if at is None:
            free = solving.predicted(given.inputs)
            if late and not torch.isfinite(free.detach().sum()):
                inputs_of(self._contents, f, g, flux, loads)
            u = solving.completed(free, given.inputs["g"])
        else:
            u = solving.at_points(given.inputs, located("at", at, self.mesh))
        warn_of_inputs(solving, given, u if at is None else None)
        u = given.joined(u)
        return given.returned(u if self.components > 1 else u[..., 0])

    @exactly
    @for_each_parameter(ESTIMATED)
    def error(
        self,
        f: FieldLike = None,
        g: FieldLike = None,
        flux: FieldLike = None,
        loads: LoadsLike = None,
        *,
        absolute: bool = False,
        variation: bool = False,
        at: Any = None,
    ) -> Any:
        """For each sample, an estimate of |error| / |u| at the predicted nodes. It costs a few solves.

        Args:
            absolute: give the root mean square error in u's units instead, with a last axis c for systems.
            variation: measure it against what the inputs change, which a level such as 300 K does not flatter. Of
                unlike components, it is the worst one's. It is 0 for inputs that change nothing.
            at: points (p, d), for an estimate at each: (batch, p), with a last axis c for a system if it is `absolute`.
        """
        if self._estimates is None:
            raise InputError("This operator was saved before greenop estimated errors. Train it again.")
        require(not (absolute and variation), "Ask for either absolute=True or variation=True.")
        given = inputs_of(self._contents, f, g, flux, loads)
        self._single.memory_budget = self.memory_budget
        if at is not None:
            require(not variation, "variation=True is for the whole part. With at=, ask for absolute=True.")
            errors = self._estimates.at_points(given, located("at", at, self.mesh), absolute)
            return given.scores(errors[..., 0] if errors.shape[2] == 1 else errors)
        if variation:
            return given.scores(self._estimates.against_variation(given))
        if not absolute:
            return given.scores(self._estimates.relative(given))
        errors = self._estimates.absolute(given)
        return given.scores(errors if self.components > 1 else errors[:, 0])

    @exactly
    @for_each_parameter(1)
    def coverage(
        self, f: FieldLike = None, g: FieldLike = None, flux: FieldLike = None, loads: LoadsLike = None
    ) -> Any:
        """For each sample, from 0 to 1: how much of its least familiar input the training data spanned.

        It is the share of the input's energy in the span of the training inputs, relative to the share that a
        training sample has in the span of the others. Inputs like the training data score 0.9 or more.
        """
        given = inputs_of(self._contents, f, g, flux, loads)
        scores = np.ones(len(given.inputs["g"]))
        for name, tensor in as_nodal(self._setting, given.inputs).items():
            values = tensor.detach().cpu().double().numpy()
            span = self._contents.spans.get(name)
            if span is None:  # training saw none of this input
                scores[values.any(axis=(1, 2))] = 0
            else:
                scores = np.minimum(scores, span.coverage(values, self._domain.masses[name]))
        return given.scores(scores[:-1].reshape(2, -1).min(axis=0) if given.stacked else scores)

    @exactly
    @for_each_parameter()
    def derived(
        self, f: FieldLike = None, g: FieldLike = None, flux: FieldLike = None, loads: LoadsLike = None
    ) -> dict[str, np.ndarray]:
        """Nodal fields: the `gradient`, and where the backbone knows the material `heat_flux`, or `stress` and
        `von_mises`. They are NumPy arrays, with a first axis over the batch if there is one."""
        given = inputs_of(self._contents, f, g, flux, loads)
        found = {k: v[:, : len(self.mesh.points)] for k, v in shown_fields(given, self._solving(double=True)).items()}
        return found if given.batched else {name: values[0] for name, values in found.items()}

    @exactly
    def outputs(
        self,
        outputs: Sequence[Any] | str,
        f: FieldLike = None,
        g: FieldLike = None,
        flux: FieldLike = None,
        loads: LoadsLike = None,
        *,
        errors: bool = False,
    ) -> Any:
        """A few numbers for each case, (batch, outputs), without keeping any field. The inputs are those of `solve`.

        Args:
            outputs: each is a point, or `max`, `min` or `mean` with a colon and a set, as in "max:DIE". A third part
                picks a component or a derived field, as in "max:LUG:von_mises". Of a vector, the default is its length.
            errors: also give the estimate of each one's error, in its own units.
        """
        require(
            not errors or self._estimates, "This operator was saved before greenop estimated errors. Train it again."
        )
        table = results_of(self._solving(), outputs, {"f": f, "g": g, "flux": flux, "loads": loads}, errors)
        values = table.given.returned(table.values)
        return (values, table.given.scores(table.errors)) if errors else values

    @exactly
    def simulate(
        self,
        times: Any,
        f: FieldLike = None,
        g: FieldLike = None,
        flux: FieldLike = None,
        loads: LoadsLike = None,
        at: Any = None,
        initial: FieldLike = None,
        *,
        outputs: Sequence[Any] | str | None = None,
        hold: str = "linear",
        errors: bool = False,
    ) -> Any:
        """One history: u at the nodes or at the points `at`, as a NumPy array (times, points[, c]).

        Each input is as for `solve`, with a first axis over the `times` unless it is constant. It is linear between
        them, and a time that stands twice is a jump. Any step is stable.

        Args:
            initial: u at the first time. By default that is the steady state with no source, and with the first g.
            outputs: as for `outputs`, of u alone. The result is then (times, outputs).
            hold: "previous" holds each input until the next time.
            errors: also give the estimate of each value's error, in u's units.
        """
        require(at is None or outputs is None, "Give either at= or outputs=. A point may be one of the outputs.")
        contents, loads = at_constant_parameters(self._solving(double=True).contents, loads)
        history = InputHistory.of(contents, times, inputs_of(contents, f, g, flux, loads), initial, hold)
        if outputs is None:
            watched = watched_at(contents, None if at is None else located("at", at, self.mesh))
        else:
            watched = Watched.of(contents, outputs_named(self._domain, outputs))
        return history.answer(watched, errors)

    @exactly
    def state_space(
        self,
        loads: Sequence[str] | str | None = None,
        outputs: Sequence[Any] | str | None = None,
        tolerance: float = 1e-3,
    ) -> StateSpace:
        """The smallest stable system x' = A x + B w, y = C x + D w + offset within `tolerance` of this operator.

        Args:
            loads: w, as columns such as "total:D0" or "ambient". By default, those of training.
            outputs: y, as means or points. By default, the mean on each loaded set.
            tolerance: at any frequency, relative to the largest response to each load.
        """
        return state_space(self._linear("A state space")._solving(double=True).contents, loads, outputs, tolerance)

    def given(self, **parameters: Any) -> Operator:
        """At these values of its parameters, as in `op.given(speed=2.5)`. A field is (nodes,) or (cells,)."""
        return Operator(at_parameters(self._contents, parameters), self.memory_budget)

    def changed(self, **coefficients: Any) -> Operator:
        """This operator with other coefficients, as in `op.changed(a={"TIM": 5}, robin={"COOLED": 8000})`.

        Each is a number or a formula, or maps the names of sets to those. Nothing is trained again.
        """
        contents, messages = changed(self._contents, coefficients)
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=2)
        return Operator(contents, self.memory_budget)

    @exactly
    def green(self, x: Any, xi: Any) -> Any:
        """G(x_i, ξ_j) as (len(x), len(xi)), with two more axes for systems: the components of u, and those of f.

        It is singular at x = ξ.
        """
        if self._contents.has_laws:
            return self._linear("G").green(x, xi)
        self._require_kernel("a Green's function")
        where = located("x", x, self.mesh)
        sources = located("xi", xi, self.mesh)
        size = 16.0 * len(where) * len(sources) * self._setting.components * len(self._setting.units.f)
        require_memory(size, "That many pairs", "Ask for fewer points at once.")
        green = torch.from_numpy(self._single.kernel(where, sources)).permute(0, 2, 1, 3)
        green = torch.complex(green[..., 0::2, 0::2], green[..., 1::2, 0::2]) if self.complex else green
        green = green[..., 0, 0] if green.shape[2:] == (1, 1) else green
        like = next((given for given in (x, xi) if isinstance(given, Tensor) and given.is_floating_point()), None)
        if like is None:
            return green.numpy()
        return green.to(like.device, like.dtype.to_complex() if self.complex else like.dtype)

    def on(self, mesh: Mesh) -> Operator:
        """This operator on another mesh of the same domain, without training again."""
        if not self._contents.has_laws:
            self._require_kernel("another mesh")
        return Operator(self._contents.on(mesh), self.memory_budget)

    @exactly
    def compress(self, tolerance: float = 1e-3) -> Operator:
        """This operator as a hierarchical matrix, within `tolerance` of the dense one in the Frobenius norm.

        On a large mesh only the networks are compressed: the backbone's sparse factors are small already, and exact.
        """
        if self._contents.has_laws:
            return self._linear("The compressed operator").compress(tolerance)
        self._require_kernel("compression")
        require(1e-7 <= tolerance < 1, f"tolerance must be from 1e-7 to below 1, not {tolerance}.")
        if not all(term.matrix_free for term in self._contents.terms):
            dense = matrix_bytes(self._contents, len(self._domain.free))
            # A rough lower estimate of the share of the dense size, so that no job that would fit is refused.
            share = min(1.0, 15 * -np.log10(tolerance) / len(self.mesh.points) ** (2 / 3))
            require_memory(
                share * dense + 2 * matrix_bytes(self._contents, 1024), "Compression", "Raise the tolerance."
            )
        compressed = Operator(replace(self._contents, tolerance=tolerance), self.memory_budget)
        _ = compressed.nbytes  # which compresses it now, and not in the first solve
        return compressed

    def to(self, device: str | torch.device) -> Operator:
        """A copy that computes on `device`. Results still come back to where the inputs are."""
        return Operator(self._contents.to(self._contents.dtype, device), self.memory_budget)

    def evaluate(
        self,
        f: Any,
        u: Any = None,
        flux: FieldLike = None,
        loads: LoadsLike = None,
        at: Any = None,
        g: FieldLike = None,
    ) -> dict[str, float]:
        """The errors against the true solutions `u`, as in metrics.json.

        The arguments mean what they do in `fit`: NaN is a missing value, `at` holds the points at which `u` is given
        if those are not the nodes, and g is by default `u` on the Dirichlet boundary. In place of all those, give
        what `read_samples` returns.
        """
        return self._compared(f, u, flux, loads, at, g).errors()

    def _compared(self, f: Any, u: Any, flux: FieldLike, loads: LoadsLike, at: Any, g: FieldLike) -> Solved:
        if getattr(f, "times", None) is None:
            return compared(self._contents, self.solve, f, u, flux, loads, at, g)
        # Samples in time are put together as for training, which is imported only here.
        runs = import_module("greenop.training.arguments").runs_on(
            self._domain, f, {"flux": flux, "loads": loads, "at": at, "g": g}
        )
        return solved_in_time(self._solving(double=True).contents, runs, as_stepped=False)

    def report(
        self,
        path: str | os.PathLike[str],
        f: Any = None,
        u: Any = None,
        flux: FieldLike = None,
        loads: LoadsLike = None,
        at: Any = None,
        g: FieldLike = None,
    ) -> Path:
        """Write the interactive report as one .html file. With samples, as for `evaluate`, it shows those too."""
        path = Path(path).expanduser()
        require(
            path.suffix.lower() in (".html", ".htm"), f"The report's path must end in .html, which {path} does not."
        )
        idle = all(given is None for given in (f, flux, loads, at, g))
        solved = None if u is None and idle else self._compared(f, u, flux, loads, at, g)
        errors = self.metrics | ({"test": solved.errors()} if solved else {})
        report = _report_module("report").Report(self, solved)
        write_file(path, report.html(f"greenop: {path.stem}", self.warnings, errors))
        return path

    @exactly
    def module(
        self, at: Any = None, loads: Iterable[str] | None = None, fields: Iterable[str] | None = None
    ) -> torch.nn.Module:
        """Dense matrices in a plain module: forward(f, g, flux, loads) gives u, or u at the points `at`.

        By default it takes the fields, each (batch, n[, c]), and the training table's loads. Name other `loads`, and
        it takes those, and only the fields that acted in training. `fields` names them outright: f, g, flux, cell_f
        for an f on the cells, and facet_flux.
        """
        contents = self._linear("The module")._contents
        columns = contents.columns if loads is None else [loads] if isinstance(loads, str) else list(loads)
        if fields is None:
            fields = usual_fields(contents, columns) if loads is not None else ["flux", *usual_fields(contents, ())]
        return OperatorModule(tabulated(contents, at, fields, columns))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, or operator.safetensors if `path` is a folder."""
        write_operator(self._contents, _file(path))

    def _solving(self, double: bool = False) -> Solving:
        solving = self._single.in_double if double else self._single
        solving.memory_budget = self.memory_budget
        return solving

    def _require_kernel(self, purpose: str) -> None:
        require(self._contents.has_kernel, f"model={self._contents.recipe.label} has no kernel, which {purpose} needs.")

    def _linear(self, what: str) -> Operator:
        """Itself, or with a warning its linearisation."""
        require_given(self._contents)
        if self.linear:
            return self
        state = f"a uniform u of {self._contents.rest:.6g}"
        message = f"This operator is not linear. {what} is that of its linearisation about {state}."
        warnings.warn(message, InputWarning, stacklevel=3)
        return Operator(self._contents.linearised(), self.memory_budget)


def _report_module(name: str) -> Any:
    """The report is drawn from an operator, so its folder imports this one, and is itself imported on first use."""
    return import_module(f"greenop.report.{name}")


def _by_component(values: Sequence[float] | None) -> float | np.ndarray | None:
    if values is None:
        return None
    return float(values[0]) if len(values) == 1 else np.array(values)


def contents_of(operator: Operator) -> Contents:
    """For the package's own use: this is not public."""
    return operator._contents


def solving_of(operator: Operator) -> Solving:
    """Likewise."""
    return operator._solving()


def solve_splits(operator: Operator, splits: Mapping[str, Runs]) -> dict[str, Solved]:
    """Its answers to the inputs of each set of runs."""
    domain = operator._domain
    return {
        name: solved_in_time(operator._solving(double=True).contents, runs, as_stepped=name != "test")
        if runs.timing
        else replace(Solved.of(domain, operator.solve, arguments(runs), runs.u, runs.readings), names=runs.names)
        for name, runs in splits.items()
    }


def linear_contents(operator: Operator, what: str) -> Contents:
    """As `contents_of`, of the linearisation if it is not linear. `what` names the result, for a warning."""
    return operator._linear(what)._contents


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def load(path: str | os.PathLike[str], trusted: Trusted = None) -> Operator:
    """Read an operator from a run folder or a file. No code in the file is run.

    Args:
        trusted: your own classes that the operator was made with, or their names. No other is ever imported.
    """
    path = _file(path)
    require(
        path.exists() or not (path.parent / "checkpoints").is_dir(),
        f"{path.parent} holds a run that has not finished, and no operator yet. Finish it with resume=true.",
    )
    return Operator(read_operator(path, trusted))
