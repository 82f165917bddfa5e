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
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment

from greenop.clock import current, stage
from greenop.errors import InputError, InputWarning, Interrupted, listing, require
from greenop.neural.data import BlockData
from greenop.neural.devices import chosen_accelerator
from greenop.training.checkpoints import AtomicCheckpoints
from greenop.training.job import Job
from greenop.training.modules import GreenModule
from greenop.training.supervisor import CHECK_EVERY, Supervisor, Watch

T = TypeVar("T")
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_REMAINDER_STEPS = 1200
_LATE = 1.2  # times max_time
_PREPARING = 0.3  # of the time that is left, the most that the mesh envelopes' rows may take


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


def _precision(name: object, line_search: bool) -> str:
    precision = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(name), str(name))
    require(
        precision in _PRECISIONS,
        f"precision must be one of {listing(_PRECISIONS)}, not {name!r}. Singular weights do not fit in half "
        "precision.",
    )
    require(not line_search or precision.endswith("true"), "L-BFGS does not work with mixed precision.")
    return precision


def _default_blocks(data: BlockData, device: torch.device) -> list[int]:
    """The x points in a block, and the steps to take."""
    model = data.model
    schedule = (
        replace(model.schedule, block_size=model.block_size) if data.options.block_size else model.schedule_on(device)
    )
    return [schedule.block_size, _REMAINDER_STEPS if model.remainder else schedule.steps]


def _steps(data: BlockData, usual: int) -> int:
    options, schedule = data.options, data.model.schedule
    if schedule.steps and options.max_epochs is not None and options.max_steps in (None, -1):
        return options.max_epochs * len(data.blocks) // data.blocks_per_step
    if schedule.steps and options.max_steps is not None:
        return options.max_steps
    return usual // (data.blocks_per_step * 3 if options.line_search else 1)


class Session:
    """`trainer_options` go to Lightning's Trainer, with `callbacks` as a function that makes those.

    `watch` is called after every step of the networks.

    Attributes:
        resumed_networks: "alone" or "remainder", if the checkpoint holds networks that must go on as such.
    """

    def __init__(
        self,
        job: Job,
        trainer_options: Mapping[str, Any],
        checkpoint: Path | None,
        period: float,
        watch: Watch | None = None,
    ) -> None:
        self.checkpoint, self.period, self.watch = checkpoint, period, watch
        self.clock, self._started, self._searched = current(), time.monotonic(), 0.0
        self.given = dict(trainer_options)
        self.given["precision"] = _precision(self.given.get("precision", "32-true"), job.options.line_search)
        self.given["accelerator"] = chosen_accelerator(self.given.get("accelerator", "auto"))
        self.dtype = torch.float64 if self.given["precision"] == "64-true" else torch.float32
        self.store = store = AtomicCheckpoints(job.with_budget(), self.given["precision"])
        self.supervisor = Supervisor(self.clock, checkpoint, period, watch)
        self.module: GreenModule | None = None
        self.trainer = self._trainer(self.supervisor)
        store.settings, store.progress = self.on_first_rank(lambda: store.open(checkpoint))
        self.resumed_networks = store.progress["networks"]
        self.job = store.job.without_copies()
        self.clock.history = store.progress["history"]
        self.clock.start(job.options.max_time, store.progress["seconds"] + time.monotonic() - self._started)

    @contextmanager
    def running(self, deferring: bool = False) -> Iterator[None]:
        """As `Clock.running`, and a job that is stopped says whether it can be resumed."""
        try:
            with self.clock.running(deferring):
                yield
        except Interrupted as stop:
            stop.saved = self.checkpoint is not None and self.checkpoint.exists()
            raise

    def _trainer(self, supervisor: Supervisor) -> lightning.Trainer:
        given = dict(self.given)
        # Left to itself, Lightning would take a Slurm allocation for a request to use all its tasks.
        plugins = [self.store, *given.pop("plugins", [LightningEnvironment()])]
        callbacks = given.pop("callbacks", list)()  # made afresh, since a second training must not inherit their state
        usual: dict[str, Any] = {
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "enable_model_summary": False,
            "logger": False,
            "devices": 1,
            "use_distributed_sampler": False,
            "log_every_n_steps": CHECK_EVERY if given.get("logger") else 10**9,
            "num_sanity_val_steps": 0,
        }
        if not given.keys() & {"val_check_interval", "check_val_every_n_epoch"}:
            usual["val_check_interval"] = CHECK_EVERY
        if "check_val_every_n_epoch" not in given and not isinstance(given.get("val_check_interval"), float):
            usual["check_val_every_n_epoch"] = None
        try:
            with _quiet_lightning():
                return lightning.Trainer(
                    **usual | given, max_epochs=-1, callbacks=[*callbacks, supervisor], plugins=plugins
                )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refused the trainer's settings: {error}") from None

    def on_first_rank(self, work: Callable[[], T]) -> T:
        """Every rank gets what the first one finds, or its refusal, so that rounding cannot set them at odds."""
        if self.trainer.world_size == 1:
            return work()
        with _quiet_lightning():
            self.trainer.strategy.setup_environment()
        with self.running(deferring=True):
            found: Any = None
            failure: BaseException | None = None
            if self.trainer.is_global_zero:
                try:
                    found = work()
                except (Interrupted, InputError) as error:
                    failure = error
            found, failure = self.trainer.strategy.broadcast((found, failure))
            if failure:
                raise failure
        return found

    def _save(self) -> None:
        """The progress, beside whatever state of the networks the checkpoint has."""
        if self.checkpoint and self.trainer.is_global_zero:
            self.store.save_checkpoint(self.store.state, self.checkpoint)

    def _saving(self, work: Callable[[], T]) -> T:
        """Do `work`, and save now and then, at its end, and when a signal stops it. Its time counts as search."""
        progress, saved = self.store.progress, time.monotonic()
        origin = saved - progress["seconds"]

        def save(period: float = self.period) -> None:
            nonlocal saved
            progress["seconds"] = time.monotonic() - origin
            if time.monotonic() - saved >= period:
                if self.job.terms.backbone or progress["decided"]:
                    self._save()
                saved = time.monotonic()

        self.clock.listeners.append(save)
        try:
            found = work()
        except Interrupted:
            save(0)
            raise
        finally:
            self.clock.listeners.remove(save)
        save(0)
        return found

    def _shared(self, work: Callable[[], T]) -> T:
        started, progress = time.monotonic(), self.store.progress
        with self.running(deferring=True):
            found, progress["seconds"] = self.on_first_rank(lambda: (self._saving(work), progress["seconds"]))
        self._searched += time.monotonic() - started
        return found

    def search(self, work: Callable[[list[Any]], T]) -> T:
        """Search on the first rank. `work` is given the journal, a list that the checkpoint keeps."""
        return self._shared(lambda: work(self.store.progress["journal"]))

    def decided(self, key: str, work: Callable[[], T]) -> T:
        """What `work` gives on the first rank, as plain data. A resumed run takes it from the checkpoint."""
        known = self.store.progress["decided"]
        if key not in known:
            known[key] = self._shared(lambda: known.setdefault(key, work()))
        return known[key]

    def save_progress(self) -> None:
        """Save the progress without the networks, which are to start afresh."""
        self.store.state, self.store.progress["networks"] = {}, None
        self.clock.history[:] = [row for row in self.clock.history if "loss" not in row]
        self.clock.notify()
        self._save()

    def _thin(self, data: BlockData, steps: int) -> None:
        """Keep only as many x points as are worth their solves, in this time and these steps.

        A resumed run keeps those that it had.
        """
        progress = self.store.progress
        key = f"x points for {len(data.samples['train'])} samples"
        seconds = _PREPARING * self.clock.left * self.trainer.world_size
        if key in progress["decided"] or (data.model.setting.basis is not None and not progress["networks"]):
            data.cut(data.size, self.decided(key, lambda: data.points_within(seconds, steps)))

    def fit(self, module: GreenModule) -> None:
        """Train the networks, and leave them at their best step."""
        if self.module is not None:  # a second training, without the samples or the powers that spoiled the first
            self.supervisor = Supervisor(self.clock, self.checkpoint, self.period, self.watch)
            self.trainer = self._trainer(self.supervisor)
        self.module = module
        data = module.blocks
        supervisor, trainer, progress = self.supervisor, self.trainer, self.store.progress
        # A resumed run keeps its blocks on any device.
        size, usual = progress["blocks"] or _default_blocks(data, trainer.strategy.root_device)
        progress["blocks"] = [size, usual]
        if size and not data.options.block_size:
            data.cut(size)
        self._thin(data, _steps(data, usual or data.model.schedule.steps))
        supervisor.steps = trainer.fit_loop.epoch_loop.max_steps = _steps(data, usual or data.model.schedule.steps)
        resume = self.checkpoint if progress["networks"] else None
        progress["networks"] = "remainder" if data.model.remainder else "alone"
        with self.running(deferring=True), stage("Training the networks") as supervisor.stage:
            try:
                with _quiet_lightning():
                    trainer.fit(module, module.data, ckpt_path=resume, weights_only=True)
            except SystemExit:  # Lightning's answer to SIGTERM just before the first step
                self.clock.signals.append(signal.SIGTERM)
            self.clock.stop_if_signalled()
        if supervisor.best:
            data.model.load_state_dict(supervisor.best["state"])
        data.release()

    def stop_if_signalled(self) -> None:
        with self.running():
            self.clock.stop_if_signalled()

    def warn_if_late(self) -> None:
        limit, seconds = self.clock.limit, self.clock.seconds
        if seconds > _LATE * limit:
            warnings.warn(
                f"The fit took {seconds:.1f} s, though max_time is {limit:g} s. On this mesh and with these samples, "
                "setting up and judging the result leave too little of that for fitting. Raise max_time.",
                InputWarning,
                stacklevel=1,
            )

    def facts(self) -> dict[str, Any]:
        """For metrics.json. The search's and the networks' seconds include those from before a run was resumed."""
        supervisor, searched = self.supervisor, self.store.progress["seconds"]
        return {
            "steps": self.trainer.global_step,
            "best_step": supervisor.best.get("step", 0),
            "train_seconds": searched + supervisor.seconds,
            "search_seconds": searched,
            "setup_seconds": max(0.0, (supervisor.began or time.monotonic()) - self._started - self._searched),
            "fit_seconds": self.clock.seconds,
            "world_size": self.trainer.world_size,
        }
