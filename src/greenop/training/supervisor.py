"""What happens between steps: the clock, validation, checkpoints and signals."""

import math
import time
import warnings
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
import torch.distributed as dist

from greenop.clock import Clock, Stage
from greenop.errors import InputWarning, require
from greenop.neural.module import VALIDATION_BLOCKS, BlockModule

CHECK_EVERY = 50  # steps between validations, the only times that a GPU is waited for
_GRACE = 0.1  # the clock only drives the decay after this share of the time, so a generous limit changes nothing
_LATER_SHARE = 0.1  # of max_time, which is left for putting the operator together and for its error estimate
_LATER_PASSES = 2.5  # over all x points, which those also make where the networks are applied row by row
_LATER_SOLVES = {"train": 1, "validation": 9}  # for each sample, where they are applied by sparse solves
_LEAST_SHARE = 0.2  # of their time, which the networks keep even if the limit is then overrun
_LEAST_SCALE = 1e-3  # of the loss in half precision: it starts at 65,536, and each skipped step halves it
_OWN_FIGURES = ("step", "seconds", "loss", "lr", "val_mse", "train_mse")
_HOST_PATIENCE = timedelta(minutes=5)


History = list[dict[str, float]]
Watch = Callable[[float, int, History], None]  # hears the progress (0 to 1), the step and the history


def host_group(device: torch.device) -> tuple[Any, torch.device]:
    """A process group, and the device of its tensors, for what ranks decide at every step.

    On the host no step waits for a GPU. But gloo cannot find its way between the nodes of some clusters.
    """
    host = torch.device("cpu")
    if dist.get_backend() == "gloo":
        return dist.group.WORLD, host
    try:
        group = dist.new_group(backend="gloo", timeout=_HOST_PATIENCE)
    except RuntimeError:
        group = None
    failures = torch.tensor(float(group is None), device=device)
    dist.all_reduce(failures)
    if not failures.item():
        return group, host
    warnings.warn(
        "The ranks could not reach each other over gloo, so every step waits for the GPUs, which is slower. Set "
        "GLOO_SOCKET_IFNAME to the network interface that joins the nodes, such as ib0.",
        InputWarning,
        stacklevel=1,
    )
    return dist.group.WORLD, device


class Supervisor(lightning.Callback):
    """Every decision is taken from values that all ranks share, so that none waits for the others in vain.

    Attributes:
        best: the step, error and parameters with the lowest validation error so far.
        seconds: how long the networks have trained, and `allowed` how long they may, less what is `reserved`.
    """

    def __init__(self, clock: Clock, checkpoint: Path | None, checkpoint_seconds: float, watch: Watch | None) -> None:
        self.clock, self.checkpoint, self.checkpoint_seconds, self.watch = clock, checkpoint, checkpoint_seconds, watch
        self.stage = Stage("", clock)
        self.best: dict[str, Any] = {}
        self.steps, self.seconds, self.began = 0, 0.0, 0.0
        self.allowed, self.reserved = math.inf, 0.0
        self.ended = False
        self.group: Any = None
        self.device = torch.device("cpu")
        self.news: Callable[[], list[float]] = self._seconds_and_signal

    @property
    def history(self) -> History:
        """A row for each validation: step, seconds, loss, lr, val_mse if any is held out, and what callbacks log."""
        return [row for row in self.clock.history if "loss" in row]

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "seconds": self.seconds, "reserved": self.reserved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best, self.seconds, self.reserved = state["best"], state["seconds"], state["reserved"]
        self.clock.start(self.clock.limit, self.clock.seconds + self.seconds)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.clock.catch_signals()  # Lightning has put its own handlers in
        if trainer.world_size > 1:
            self.group, self.device = host_group(module.device)
            # Lightning shares its own SIGTERM flag through the GPU at every step, and waits to read it.
            vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = lambda: None
        self.began = time.monotonic()
        self.started, self.saved = self.began - self.seconds, self.seconds
        self.stage.until = min(self.stage.until, 1 - _LATER_SHARE)
        self.allowed = max(-self._greatest(-self.seconds - self.stage.left)[0], 1e-9)
        module.time_used = self._time_used

    def _reserve(self, module: BlockModule, validation_seconds: float) -> None:
        """Leave the later stages the time that they will need for the networks' answers, on one rank."""
        if not math.isfinite(self.allowed):
            return
        data, model = module.blocks, module.model
        rows = _LATER_PASSES * len(model.domain.free)
        if model.matrix_free:
            solved = sum(_LATER_SOLVES[split] * len(samples) for split, samples in data.samples.items())
            rows = solved * model.solves_per_sample()
        timed = sum(len(data.blocks[number]) for number in data.some_blocks(VALIDATION_BLOCKS))
        (self.reserved,) = self._greatest(validation_seconds * rows / timed)

    def _agreeing(self, *values: float) -> Callable[[], list[float]]:
        """Start to find the greatest of each value over the ranks. The result waits for those, and gives them."""
        shared = torch.tensor(values, dtype=torch.float64, device=self.device)
        work = dist.all_reduce(shared, dist.ReduceOp.MAX, self.group, async_op=True)

        def agreed() -> list[float]:
            work.wait()
            return shared.tolist()

        return agreed

    def _greatest(self, *values: float) -> list[float]:
        """Over the ranks."""
        return list(values) if self.group is None else self._agreeing(*values)()

    def _seconds_and_signal(self) -> list[float]:
        return [time.monotonic() - self.started, next(iter(self.clock.signals), 0)]

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        """Ranks agree on the time and on signals during the step, so they hear of those one step late."""
        if self.group is not None:
            self.news = self._agreeing(*self._seconds_and_signal())

    @property
    def _time_used(self) -> float:
        allowed = max(self.allowed - self.reserved, _LEAST_SHARE * self.allowed)
        return (self.seconds / allowed - _GRACE) / (1 - _GRACE)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        signals = self.clock.signals
        self.seconds, received = self.news()
        module.time_used = self._time_used
        self.stage.done = module.progress
        done = module.progress >= 1 or trainer.should_stop  # a user's callback may have ended it
        sound = True
        if done or module.global_step == 1 or module.global_step % CHECK_EVERY == 0:
            started = time.monotonic()
            sound = self._validate(trainer, module)
            if module.global_step == 1:  # with the set-up, this has prepared its blocks, as the later stages must
                self._reserve(module, (module.setup_seconds + time.monotonic() - started) * trainer.world_size)
        if self.watch and trainer.is_global_zero:
            self.watch(module.progress, module.global_step, self.history)
        if sound and (done or received or self.seconds - self.saved >= self.checkpoint_seconds):
            self._save(trainer, module)
        if received and not signals:
            signals.append(int(received))
        trainer.should_stop = self.ended = done or not sound or bool(received)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """A user's callback, such as EarlyStopping, may have ended the training between two steps."""
        if trainer.should_stop and not self.ended and self._validate(trainer, module):
            self._save(trainer, module)

    def _save(self, trainer: lightning.Trainer, module: BlockModule) -> None:
        """Weights that have diverged must not take the place of those that a lower rate could go on from."""
        if self.checkpoint and all(weights.isfinite().all() for weights in module.parameters()):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)  # here it means "with the optimizer"
            self.saved = self.seconds

    def _validate(self, trainer: lightning.Trainer, module: BlockModule) -> bool:
        """Whether to go on. If the default rate diverges, the job ends with its best step, and with its equation."""
        step = module.global_step
        row = {"loss": float(module.total(module.last_loss))}
        held_out = module.holds_out
        mse, error = module.validated()
        start = self.history[0]["loss"] if self.history else row["loss"]
        if not (math.isfinite(error + row["loss"]) and row["loss"] <= 1e4 * max(start, 1.0)):
            message = f"Training diverged: the loss was {row['loss']:.3g} at step {step}."
            advice = f"Lower optimizer.lr from {module.lr:g}."
            require(self.best and not module.options.lr, f"{message} {advice}")
            warnings.warn(f"{message} Step {self.best['step']} is kept. {advice}", InputWarning, stacklevel=1)
            return False
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        require(
            scaler is None or scaler.get_scale() > _LEAST_SCALE,
            f"The gradients overflow half precision, so no step is taken (at step {step}). Use "
            "trainer.precision=bf16-mixed or 32-true.",
        )
        if held_out:
            row["val_mse"] = mse
        if not held_out or error <= self.best.get("error", math.inf):
            state = {name: tensor.detach().clone() for name, tensor in module.model.state_dict().items()}
            self.best = {"step": step, "error": error, "state": state}
        self.stage.note = "  ".join([f"step {step}", *(f"{name} {value:.2e}" for name, value in row.items())])
        logged = {name: float(value) for name, value in trainer.callback_metrics.items() if name not in _OWN_FIGURES}
        self.stage.record(step=step, **row, lr=module.rate, **logged)
        return True
