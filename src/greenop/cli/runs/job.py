"""One rank of one training job. Only rank 0 prints and writes."""

import inspect
import time
import warnings
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel

from greenop.cli.cluster.ranks import Ranks
from greenop.cli.config.settings import Config, built, given, switch
from greenop.cli.data.problem import load_problem
from greenop.cli.runs.folder import CHECKPOINT, claimed, write_config
from greenop.cli.runs.results import conclude
from greenop.cli.runs.tracking import tracking
from greenop.errors import InputWarning, require
from greenop.neural.bsnn import Net
from greenop.neural.options import Options, seconds
from greenop.neural.registry import Recipe
from greenop.neural.rules import Quadrature
from greenop.training.job import Job
from greenop.training.progress import progress_bar
from greenop.training.supervisor import History
from greenop.training.train import train

_LIMITS = ("max_steps", "max_epochs", "max_time")


def training_options(config: Config) -> Options:
    optimizer, trainer, blocks = dict(config["optimizer"]), config["trainer"], config["blocks"]
    values = {"optimizer": optimizer.pop("name"), **optimizer, **{key: trainer[key] for key in _LIMITS}}
    values |= {"block_size": blocks["size"], "partition": blocks["partition"], "cache_gb": blocks["cache_gb"]}
    values |= {
        "validation": config["data"]["validation"],
        "outliers": config["data"]["outliers"],
        "seed": config["seed"],
        "max_time": seconds(trainer["max_time"]),
    }
    return built(Options, "optimizer", values)


def _constant_buffers() -> dict[str, Any]:
    """No step changes a buffer, so none need send them. torch 2.13 renamed the switch."""
    renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
    return {"forward_sync_buffers" if renamed else "broadcast_buffers": False}


def trainer_options(config: Config, ranks: Ranks | None, count: int, nodes: int) -> dict[str, Any]:
    options = {key: value for key, value in given(config["trainer"]).items() if key not in _LIMITS}
    require(options.pop("strategy", "ddp") in ("ddp", "auto"), "trainer.strategy cannot be changed. Use trainer=ddp.")
    options["devices"] = options["devices"] if isinstance(options["devices"], list) else count
    if ranks is None or ranks.world == 1:
        return options
    ranks.export()
    # The other ranks wait while the first searches for the backbone, which takes longer on larger meshes.
    strategy = DDPStrategy(timeout=timedelta(minutes=30 + nodes / 5000), **_constant_buffers())
    return options | {"num_nodes": ranks.world // count, "strategy": strategy, "plugins": [TorchElasticEnvironment()]}


def run_job(config: Config, folder: Path, ranks: Ranks | None, count: int, messages: list[str]) -> None:
    """`messages` collects the warnings, for the report."""
    first, model, period = ranks is None or ranks.rank == 0, dict(config["model"]), config["checkpoint_seconds"]
    require(isinstance(period, int | float) and period >= 0, f"checkpoint_seconds must be a number, not {period!r}.")
    switch(config["report"], "report")
    recipe, options = Recipe(model.pop("name"), model), training_options(config)
    net, quadrature = built(Net, "net", config["net"]), built(Quadrature, "quadrature", config["quadrature"])
    started = time.perf_counter()
    problem = load_problem(config, shown=first)
    data_seconds = time.perf_counter() - started
    job = Job(problem.domain, problem.train, recipe, net, quadrature, options, problem.equation, problem.fields)
    lightning, checkpoint = trainer_options(config, ranks, count, len(problem.domain.points)), folder / CHECKPOINT
    if not first:
        train(job, lightning, checkpoint, period)
        return
    with ExitStack() as stack:
        stack.enter_context(claimed(folder))
        if not checkpoint.exists():
            write_config(folder, config)
        tracker = stack.enter_context(tracking(folder, config))
        print(
            f"{problem.domain.mesh}, {len(problem.domain.free)} to predict; {len(problem.train)} training samples",
            flush=True,
        )
        with progress_bar("Training") as show:

            def watch(done: float, step: int, history: History) -> None:
                show(done, step, history)
                tracker.update(history)

            trained = train(job, lightning, checkpoint, period, watch)
        assert trained is not None
        trained.facts["data_seconds"] = data_seconds
        for message in trained.operator.warnings:
            warnings.warn(message, InputWarning, stacklevel=1)
        conclude(config, folder, problem, trained, tracker, messages)
