"""Samples in, operator out: the one training path, behind both `greenop.fit` and `greenop train`."""

import hashlib
import json
import logging
import signal
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment

from greenop.errors import InputError, Interrupted, listing, require
from greenop.geometry.domain import Domain
from greenop.io.samples import Samples
from greenop.kernels.model import Setting, Units
from greenop.kernels.registry import Recipe, model_class
from greenop.nets.network import Net
from greenop.operator.coverage import Span
from greenop.operator.operator import Operator
from greenop.operator.storage import Contents
from greenop.problems.equation import Equation
from greenop.quadrature.rules import Quadrature
from greenop.training.checkpoints import AtomicCheckpoints
from greenop.training.data import BlockData, hold_out
from greenop.training.module import GreenModule
from greenop.training.options import Options
from greenop.training.supervisor import Supervisor, Watch

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")


@dataclass(frozen=True)
class Job:
    """What to learn, and how. `fields` are the names that the operator should remember."""

    domain: Domain
    samples: Samples
    recipe: Recipe
    net: Net
    quadrature: Quadrature
    options: Options
    equation: Equation | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Trained:
    operator: Operator
    scored: int | None
    splits: dict[str, Samples]
    history: list[dict[str, float]]
    facts: dict[str, Any]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips and notes on data loaders do not apply here."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _precision(name: object, optimizer: str) -> str:
    precision = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(name), str(name))
    require(
        precision in _PRECISIONS,
        f"precision must be one of {listing(_PRECISIONS)}, not {name!r}. Singular weights do not fit in half "
        "precision.",
    )
    require(optimizer != "lbfgs" or precision.endswith("true"), "L-BFGS does not work with mixed precision.")
    return precision


def _identity(job: Job, precision: str) -> dict[str, str]:
    # A few rounded sums: data generated again on another machine differs in its last digits.
    arrays = (job.domain.mesh.points, job.domain.dirichlet, job.samples.f, job.samples.u, job.samples.flux)
    sums = [None if a is None else (a.shape, f"{np.square(a.ravel()) @ np.linspace(1, 2, a.size):.6e}") for a in arrays]
    parts = {
        "data": sums,
        "model": asdict(job.recipe),
        "net": asdict(job.net),
        "quadrature": asdict(job.quadrature),
        "optimizer": job.options.optimizer,
        "seed": job.options.seed,
        "validation": job.options.validation,
        "precision": precision,
    }
    return {name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest() for name, part in parts.items()}


def _with_budget(recipe: Recipe, options: Options) -> Recipe:
    """A model that trains when it solves, as a PINN does, takes over the trainer's limits."""
    budget = {
        "steps": 10**9 if options.max_steps == -1 else options.max_steps,
        "seconds": options.max_time,
        "lr": options.lr,
    }
    return Recipe(recipe.name, {**recipe.options, **{k: v for k, v in budget.items() if v and k in recipe.options}})


def prepare(job: Job, dtype: torch.dtype) -> BlockData:
    """An untrained model with its data."""
    require(
        len(job.domain.free),
        "Every node is on the Dirichlet boundary, so there is nothing to predict. Refine the mesh, or set "
        "data.dirichlet.",
    )
    require(job.samples.flux is None or job.domain.mixed, "A flux needs a boundary to act on. Set data.dirichlet.")
    require(job.samples.u.any(), "u is zero in every training sample, so there is nothing to learn.")
    stepped = model_class(job.recipe.name).schedule.steps > 0  # otherwise there is no best step to choose
    fitted, held = hold_out(job.samples, job.options.validation * stepped, job.options.seed)
    setting = Setting(job.domain, Units.of(fitted, job.domain), job.quadrature, job.net, job.equation)
    return BlockData(job.recipe.build(setting, dtype, job.options.seed), fitted, held, job.options)


def train(
    job: Job,
    trainer_options: Mapping[str, Any],
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 60.0,
    watch: Watch | None = None,
) -> Trained | None:
    """Train, from `checkpoint` if it exists. Ranks other than 0 get None.

    `trainer_options` go to Lightning's Trainer. `watch` is called after every step.
    """
    options, given, started = job.options, dict(trainer_options), time.monotonic()
    job = replace(job, recipe=_with_budget(job.recipe, options))
    given["precision"] = _precision(given.get("precision", "32-true"), options.optimizer)
    data = prepare(job, torch.float64 if given["precision"] == "64-true" else torch.float32)
    model, steps = data.model, options.max_steps
    if options.max_epochs is not None and steps in (None, -1):
        steps = options.max_epochs * len(data.blocks) // data.blocks_per_step
    if steps is None or not model.schedule.steps:
        steps = model.schedule.steps // (data.blocks_per_step * 3 if options.optimizer == "lbfgs" else 1)
    store = AtomicCheckpoints(_identity(job, given["precision"]))
    # Left to itself, Lightning would take a Slurm allocation for a request to use all its tasks.
    plugins = [store, *given.pop("plugins", [LightningEnvironment()])]
    supervisor = Supervisor(steps, checkpoint, checkpoint_seconds, watch)
    fixed: dict[str, Any] = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults: dict[str, Any] = {
        "logger": False,
        "devices": 1,
        "use_distributed_sampler": False,
        "log_every_n_steps": 10**9,
    }
    with _quiet_lightning():
        try:
            trainer = lightning.Trainer(
                **defaults | given | fixed, max_steps=steps, max_epochs=-1, callbacks=[supervisor], plugins=plugins
            )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refused the trainer's settings: {error}") from None
        supervisor.catch_signals()
        try:
            resume = checkpoint if checkpoint and checkpoint.exists() else None
            trainer.fit(GreenModule(data), datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:  # Lightning's answer to SIGTERM just before the first step
            raise Interrupted(supervisor.signal or signal.SIGTERM) from None
        finally:
            supervisor.release_signals()
    if supervisor.signal:
        raise Interrupted(supervisor.signal, saved=checkpoint is not None and checkpoint.exists())
    if not trainer.is_global_zero:
        return None
    setup = (supervisor.began or time.monotonic()) - started
    if supervisor.best:
        model.load_state_dict(supervisor.best["state"])
    inputs = data.samples["train"].read_at(job.domain.nodes)
    spans = {name: Span.of(values, job.domain.masses[name]) for name, values in inputs.items()}
    facts = {
        "steps": trainer.global_step,
        "best_step": supervisor.best.get("step", 0),
        "train_seconds": supervisor.seconds,
        "setup_seconds": setup,
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "world_size": trainer.world_size,
    }
    splits = {name: split for name, split in data.samples.items() if len(split)}
    return Trained(
        Operator(Contents(job.recipe, model.cpu(), spans, job.fields)), model.scored, splits, supervisor.history, facts
    )
