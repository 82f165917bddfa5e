"""The stages of one job that take time, under one clock, one checkpoint and one set of ranks."""

import logging
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment

from greenop.errors import InputError, InputWarning, Interrupted, listing, require
from greenop.identify.search import Clock
from greenop.io.samples import Samples
from greenop.neural.data import BlockData
from greenop.neural.devices import chosen_accelerator, default_blocks
from greenop.neural.module import GreenModule
from greenop.training.checkpoints import AtomicCheckpoints, before_backbones
from greenop.training.job import Job
from greenop.training.plan import Plan, settle
from greenop.training.supervisor import Supervisor, Watch

T = TypeVar("T")
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_SEARCH_SHARE = 0.6  # of max_time
_REMAINDER_STEPS = 1200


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


def _steps(data: BlockData, usual: int) -> int:
    options, schedule = data.options, data.model.schedule
    if schedule.steps and options.max_epochs is not None and options.max_steps in (None, -1):
        return options.max_epochs * len(data.blocks) // data.blocks_per_step
    if schedule.steps and options.max_steps is not None:
        return options.max_steps
    usual = _REMAINDER_STEPS if getattr(data.model, "remainder", False) else usual
    return usual // (data.blocks_per_step * 3 if options.optimizer == "lbfgs" else 1)


class Session:
    """`trainer_options` go to Lightning's Trainer. `watch` is called after every step."""

    def __init__(
        self, job: Job, trainer_options: Mapping[str, Any], checkpoint: Path | None, period: float, watch: Watch | None
    ) -> None:
        self.checkpoint, self.period, self.watch = checkpoint, period, watch
        self.first_release = checkpoint is not None and before_backbones(checkpoint)
        self.job = (job.as_first_released() if self.first_release else job.without_copies()).with_budget()
        self.given = dict(trainer_options)
        self.given["precision"] = _precision(self.given.get("precision", "32-true"), job.options.optimizer)
        self.given["accelerator"] = chosen_accelerator(self.given.get("accelerator", "auto"))
        self.dtype = torch.float64 if self.given["precision"] == "64-true" else torch.float32
        self.store = AtomicCheckpoints(self.job.identity(self.given["precision"]), self.first_release)
        if checkpoint and checkpoint.exists():
            self.store.open(checkpoint)
        self.supervisor = Supervisor(0, checkpoint, period, watch)
        self.trainer = self._trainer(self.supervisor)

    def _trainer(self, supervisor: Supervisor) -> lightning.Trainer:
        given = dict(self.given)
        # Left to itself, Lightning would take a Slurm allocation for a request to use all its tasks.
        plugins = [self.store, *given.pop("plugins", [LightningEnvironment()])]
        fixed: dict[str, Any] = {
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        usual: dict[str, Any] = {
            "logger": False,
            "devices": 1,
            "use_distributed_sampler": False,
            "log_every_n_steps": 10**9,
        }
        try:
            with _quiet_lightning():
                return lightning.Trainer(
                    **usual | given | fixed, max_epochs=-1, callbacks=[supervisor], plugins=plugins
                )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refused the trainer's settings: {error}") from None

    def on_first_rank(self, work: Callable[[], T]) -> T:
        """Every rank gets what the first one finds, or its refusal, so that rounding cannot set them at odds."""
        if self.trainer.world_size == 1:
            return work()
        with _quiet_lightning():
            self.trainer.strategy.setup_environment()
        outcome: tuple[Any, Any, Any] = None, None, None
        if self.trainer.is_global_zero:
            try:
                outcome = work(), None, None
            except Interrupted as stop:
                outcome = None, (stop.number, stop.saved), None
            except InputError as error:
                outcome = None, None, str(error)
        found, stop_signal, refusal = self.trainer.strategy.broadcast(outcome)
        if stop_signal:
            raise Interrupted(*stop_signal)
        require(refusal is None, refusal)
        return found

    def save_progress(self) -> None:
        """A checkpoint with no networks in it."""
        self.store.networks = False
        if self.checkpoint and self.trainer.is_global_zero:
            self.store.save_checkpoint({}, self.checkpoint)

    def _search(self, samples: Samples) -> tuple[Plan, float]:
        job, progress = self.job, self.store.progress
        started = saved = time.monotonic()
        before, limit = (
            progress["seconds"],
            (job.options.max_time or float("inf")) * (_SEARCH_SHARE if job.terms.networks else 1),
        )

        def tick(done: float) -> bool:
            nonlocal saved
            progress["seconds"], number = before + time.monotonic() - started, self.supervisor.signal
            if number or time.monotonic() - saved >= self.period:
                self.save_progress()
                saved = time.monotonic()
            if number:
                raise Interrupted(number, saved=self.checkpoint is not None)
            if self.watch:
                self.watch(0.1 * done, 0, [])
            return progress["seconds"] < limit

        plan = settle(job, samples, Clock(tick, progress["journal"]))
        if job.terms.backbone and not self.store.networks:
            self.save_progress()
        return plan, progress["seconds"]

    def plan(self, samples: Samples) -> Plan:
        """Search for the backbone, or go through the checkpoint's journal of that search."""
        self.supervisor.catch_signals()
        try:
            plan, self.store.progress["seconds"] = self.on_first_rank(lambda: self._search(samples))
        finally:
            self.supervisor.release_signals()
        if not plan.networks and (world := self.trainer.world_size) > 1:
            warnings.warn(
                f"This job does not gain from {world} ranks: it needs no networks, and the first rank alone finds the "
                "backbone. Use trainer.devices=1.",
                InputWarning,
                stacklevel=1,
            )
        return plan

    def fit(self, data: BlockData) -> None:
        """Train the networks, and leave them at their best step."""
        if limit := data.options.max_time:
            data.options = replace(data.options, max_time=max(limit - self.store.progress["seconds"], 0.1 * limit))
        if self.supervisor.began:  # a second training, without the samples that spoiled the first
            self.supervisor = Supervisor(0, self.checkpoint, self.period, self.watch)
            self.trainer = self._trainer(self.supervisor)
        supervisor, trainer = self.supervisor, self.trainer
        usual = data.model.schedule.steps
        if data.options.block_size is None and not self.first_release:  # a resumed run keeps its blocks on any device
            chosen = list(default_blocks(data.model, trainer.strategy.root_device))
            size, usual = self.store.progress.setdefault("blocks", chosen)
            data.cut(size)
        supervisor.steps = trainer.fit_loop.epoch_loop.max_steps = _steps(data, usual)
        supervisor.catch_signals()
        try:
            with _quiet_lightning():
                resume = self.checkpoint if self.store.networks else None
                trainer.fit(GreenModule(data), datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:  # Lightning's answer to SIGTERM just before the first step
            raise Interrupted(supervisor.signal or signal.SIGTERM) from None
        finally:
            supervisor.release_signals()
        self.stop_if_signalled()
        if supervisor.best:
            data.model.load_state_dict(supervisor.best["state"])

    def stop_if_signalled(self) -> None:
        if self.supervisor.signal:
            raise Interrupted(self.supervisor.signal, saved=self.checkpoint is not None and self.checkpoint.exists())
