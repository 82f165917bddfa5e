"""Which envelopes the networks get. Short pilot runs compare the candidates on samples that they have not seen.

The race takes a quarter of the training time. Without it, the errors on two of the eight problems that no equation
fits are over twice as large, and those on local loads are a third larger or more on three others. On a remainder,
trying the wall envelopes too lowered one of those errors by a seventh, and took as long as the training on a plate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from greenop.clock import Stage, current, stage
from greenop.data.runs import Runs
from greenop.errors import require
from greenop.identify.work import NUMERICAL
from greenop.neural.data import BlockData, hold_out
from greenop.neural.mesh.basis import MeshBasis, element_order
from greenop.neural.mesh.calibration import with_fitting_inputs
from greenop.neural.mesh.resolvents import KnownRows
from greenop.neural.model import NeuralModel, Setting, Units, residual
from greenop.neural.optimizers import rate_factor
from greenop.neural.precision import exactly
from greenop.neural.soap import SOAP
from greenop.pde.green import Green
from greenop.training.job import Job

_HELD_OUT = 0.25  # of the samples, in a pilot: a tenth of twenty could not tell the candidates apart
_POINTS = 1024  # x points of a pilot
_SHARE = 0.25  # of the time that is left, for all pilots
_SHARE_OF_STEPS = 0.5
_SECONDS = 20.0  # that they may take at most, by estimate: the other ranks wait meanwhile
_OVERHEAD = 0.008  # seconds of a step, beside the model's `step_seconds`
_TELLING_STEPS = (150, 250)  # the least and the most of a pilot that is to show what symmetry is worth
_SCREENING_STEPS = (25, 75)  # and of one that is to show that a whole family is wrong
_MARGIN = 0.9  # of an earlier candidate's error, which a later and less constrained one must get below
_NEAR = 2.0  # families whose errors are within this ratio stay in the race, and are also tried together
_WALL_NODES = 8000  # the wall envelopes' matrix is dense


@dataclass(frozen=True)
class Design:
    """`family` is mesh, wall or both. The others are as in `MeshBasis`."""

    family: str
    asymmetry: float = 0.0
    flats: int = 2


Decided = Callable[[str, Callable[[], Any]], Any]  # does some work once under a key, for all ranks and a resumed run
DataOf = Callable[[Design, np.ndarray, np.ndarray], BlockData]  # from the samples to fit and those to hold out


@exactly
def _pilot(data: BlockData, steps: int, unit: np.ndarray, device: torch.device, choosing: Stage) -> float:
    """The held-out error after a few steps, with u in `unit`. It is infinite if they fail, or if the time runs out."""
    model = data.model.to(device)
    data.cut(model.schedule_on(device).block_size, _POINTS)
    data.load(rank=0, world=1)
    first = [data.batch(number) for number in data.some_blocks(4) if choosing.advance()]
    if choosing.expired:
        return math.inf
    try:
        model.calibrate(*data.tensors["train"], first, lambda value: value)
    except NUMERICAL:
        return math.inf
    optimizer = SOAP(model.parameters(), model.schedule.lr)
    for step in range(steps):
        if not choosing.advance():
            return math.inf
        optimizer.param_groups[0]["lr"] = model.schedule.lr * rate_factor(step, step / steps)
        batch = data.batch(step % len(data.blocks))
        optimizer.zero_grad()
        (model.loss(batch, step) * batch.weight).backward()
        optimizer.step()
    scale = model.tensor(model.setting.unit("u") * data.share / unit)
    with torch.no_grad(), model.unchanging():
        batches = [data.batch(number, "validation") for number in range(len(data.blocks))]
        errors = torch.cat([residual(model(b.block, b.inputs), b.u) * scale for b in batches], dim=1)
    # The geometric mean over the samples: one that is large, or is an outlier, must not decide alone.
    error = float((errors.square().mean(dim=(1, 2)) + 1e-30).log().mean().mul(0.5).exp())
    return error if math.isfinite(error) else math.inf


@dataclass(eq=False)
class Candidates:
    """The models that a job may train. `samples` are those to fit, with nodal inputs, and give the units."""

    job: Job
    dtype: torch.dtype
    samples: Runs
    green: Green | None
    remainder: bool
    order: int | None = None
    folds: np.ndarray | None = None
    lifted: bool = False
    local: bool = False

    def _setting(self, vectors: bool) -> Setting:
        job = self.job
        units = Units.of(self.samples, job.domain, vectors)
        if self.green and self.green.family.vector:  # a direction that only rounding loaded is no quantity of its own
            units = replace(units, f=[max(units.f)] * len(units.f))
        return Setting(job.domain, units, job.quadrature, job.net, job.equation, job.complex)

    @cached_property
    def known(self) -> KnownRows:
        return KnownRows()

    @cached_property
    def _bases(self) -> dict[tuple[float, ...], MeshBasis]:
        return {}

    def _basis(self, setting: Setting) -> MeshBasis:
        units = {name: setting.unit(name).tolist() for name in ("u", "f", "flux")}
        key = (*units["u"], *units["f"]) if self.green else ()  # the Laplacian's envelopes have no units
        if key not in self._bases:
            seen = {name: values for name, values in self.samples.inputs(setting.domain).items() if values.any()}
            lifted = self.lifted and setting.components == 1
            names = list(seen) or ["f"]
            basis = MeshBasis.of(setting.domain, units, setting.quadrature, names, self.green, self.order, lifted)
            basis = replace(basis, local=lifted and self.local, known=self.known)
            self._bases[key] = with_fitting_inputs(basis, seen, self.samples.u)
        return self._bases[key]

    @property
    def _symmetric(self) -> bool:
        """What a self-adjoint equation leaves is symmetric, though a mesh's error could pass for more."""
        return self.remainder and self.green is not None and self.green.symmetric and not self.job.complex

    def model(self, design: Design) -> NeuralModel:
        """Only the mesh envelopes treat the components as unrelated, each with its own unit."""
        if self.job.start:
            return self.job.start.copied(self.dtype)
        setting = self._setting(vectors=design.family != "mesh")
        if design.family != "wall":
            choices = {"asymmetry": design.asymmetry, "flats": design.flats, "walls": design.family == "both"}
            setting = replace(setting, basis=replace(self._basis(setting), **choices))  # type: ignore[arg-type]
        symmetric = self.remainder and self.green is not None and self.green.symmetric
        return self.job.recipe.build(setting, self.dtype, self.job.options.seed, self.remainder, symmetric)

    @property
    def _walls_serve(self) -> bool:
        constraints, samples = self.job.domain.constraints, self.samples
        supports = constraints.facets is None and constraints.pins is None and not any(constraints.periods)
        return supports and samples.f.shape[2] == samples.u.shape[2]

    def _designs(self, family: str) -> list[Design]:
        """From the most constrained to the least. Transport is local, and the flat envelopes only help it overfit."""
        asymmetry = self.job.recipe.options["asymmetry"]
        if self._symmetric or not asymmetry:
            return [Design(family)]
        flats = 0 if self.job.recipe.options["envelopes"] else 2
        return [Design(family), Design(family, asymmetry), Design(family, max(asymmetry, 1.0), flats)]

    def _budget(self, data: BlockData, device: torch.device, seconds: float) -> int:
        """The steps of all pilots together."""
        options, model = self.job.options, data.model
        schedule = model.schedule_on(device)
        steps = schedule.steps
        if options.max_steps not in (None, -1):
            steps = min(steps, options.max_steps or 0)
        elif options.max_epochs is not None:
            steps = min(steps, options.max_epochs * len(data.blocks))
        return int(
            min(_SHARE_OF_STEPS * steps, min(seconds, _SECONDS) / (_OVERHEAD + model.step_seconds(schedule.block_size)))
        )

    def _race(self, family: str, data_of: DataOf, count: int, device: torch.device) -> Design:
        designs = self._designs("both" if family == "both" else "mesh")
        usual, clock, domain = designs[len(designs) // 2], current(), self.job.domain
        walls = family == "auto" and not self.remainder and self._walls_serve and domain.constraints.plain
        walls = (
            walls and len(domain.points) <= _WALL_NODES and self.job.recipe.options["rank"] >= self.samples.u.shape[2]
        )
        if not self.job.pilots or count < 4 or not self.job.options.validation or (len(designs) == 1 and not walls):
            return usual
        parts, unit = (
            hold_out(count, _HELD_OUT, self.job.options.seed, self.folds),
            self._setting(vectors=False).unit("u"),
        )
        until = (clock.seconds + 1.2 * _SHARE * clock.left) / clock.limit if math.isfinite(clock.limit) else 1.0
        with stage("Choosing the envelopes", until) as choosing:
            budget = self._budget(data_of(usual, *parts), device, _SHARE * clock.left)

            def tried(some: list[Design], steps: int) -> dict[Design, float]:
                timely = (design for design in some if not choosing.expired)
                errors = {design: _pilot(data_of(design, *parts), steps, unit, device, choosing) for design in timely}
                return dict.fromkeys(some, math.inf) | errors

            wall, steps = Design("wall"), min(budget // 2, _SCREENING_STEPS[1])
            if walls and steps >= _SCREENING_STEPS[0]:
                errors, budget = tried([usual, wall], steps), budget - 2 * steps
                near = {design.family for design, error in errors.items() if error < _NEAR * min(errors.values())}
                usual, designs = _best(errors, usual), [design for design in [*designs, wall] if design.family in near]
            if len(designs) < 2 or (steps := min(budget // len(designs), _TELLING_STEPS[1])) < _TELLING_STEPS[0]:
                return usual
            errors = tried(designs, steps)
            if wall in errors:
                meshed = _best({design: errors[design] for design in designs[:-1]}, designs[0])
                if errors[meshed] / _NEAR < errors[wall] < _NEAR * errors[meshed]:
                    errors |= tried([replace(meshed, family="both")], steps)
        return _best(errors, usual)

    def chosen(self, data_of: DataOf, count: int, decided: Decided, device: torch.device) -> Design:
        """For `count` samples. Models that have no envelopes take their units as the wall envelopes do."""
        if self.job.start:
            return Design("wall")  # `model` takes those of the networks that it starts from
        family = self.job.recipe.options.get("family")
        require(
            family not in ("wall", "both") or self._walls_serve,
            f"model.family={family} knows no rollers, pins or periodic sides, and needs f to have the components of "
            "u. Use model.family=mesh.",
        )
        if family in (None, "wall"):
            return Design("wall")
        sizes = self.job.domain, self.samples.u.shape[2], count
        self.order = decided("order of the envelopes", lambda: element_order(*sizes, current().left))
        self._basis(self._setting(vectors=False))  # on all ranks at once, or the others would begin it after the first

        def race() -> dict[str, Any]:
            with self.known.collecting(np.float64 if self.dtype == torch.float64 else np.float32):
                return asdict(self._race(family, data_of, count, device))

        agreed = self.job.agreed
        return Design(**decided(f"envelopes for {count} samples", partial(agreed, race) if agreed else race))


def _best(errors: dict[Design, float], usual: Design) -> Design:
    best, least = usual, math.inf
    for design, error in errors.items():
        if error < _MARGIN * least:
            best, least = design, error
    return best
