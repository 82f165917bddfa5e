"""One rank of one training job. Only rank 0 prints and writes."""

import inspect
import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel

from greenop.cli.cluster.ranks import Ranks
from greenop.cli.config.settings import Config, built, given, switch
from greenop.cli.console import plain_warnings
from greenop.cli.data.problem import load_problem
from greenop.cli.runs.folder import CHECKPOINT, claimed, write_config
from greenop.cli.runs.idle import Typed, say_what_is_idle
from greenop.cli.runs.results import conclude
from greenop.cli.runs.tracking import tracking
from greenop.cli.tuning import keep_freed_memory, stop_preempting
from greenop.clock import Clock, stage
from greenop.errors import InputWarning, require
from greenop.neural.bsnn import Net
from greenop.neural.options import Options, seconds
from greenop.neural.registry import Recipe
from greenop.neural.rules import Quadrature
from greenop.operator.operator import Operator
from greenop.training.job import Job
from greenop.training.progress import displayed
from greenop.training.train import train

_LIMITS = ("max_steps", "max_epochs", "max_time")


def training_options(config: Config, defaults: Mapping[str, Any] | None = None) -> Options:
    optimizer, trainer, blocks = dict(config["optimizer"]), config["trainer"], config["blocks"]
    values = {"optimizer": optimizer.pop("name"), **optimizer, **{key: trainer[key] for key in _LIMITS}}
    values |= {"block_size": blocks["size"], "partition": blocks["partition"], "cache_gb": blocks["cache_gb"]}
    values |= {
        "validation": config["data"]["validation"],
        "outliers": config["data"]["outliers"],
        "seed": config["seed"],
        "max_time": seconds(trainer["max_time"]),
    }
    return built(Options, "optimizer", {**(defaults or {}), **given(values)})


def _recipe(config: Config, stored: Mapping[str, Any]) -> Recipe:
    """What is left to a default is as in the `stored` settings of a resumed run."""
    model = given(config["model"])
    fresh = Recipe(model.pop("name"), model)
    defaults = {
        key: value for key, value in stored.get("models", {}).get(fresh.name, {}).items() if key in fresh.options
    }
    return Recipe(fresh.name, defaults | model, {**stored.get("terms", {}), **fresh.terms})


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


def _default_model(job: Job, lightning: Mapping[str, Any]) -> Operator:
    """What the same samples give within the same limits, and with no other setting.

    It has a clock of its own, so its rows stay out of the history.
    """
    options = Options(**{key: getattr(job.options, key) for key in (*_LIMITS, "seed")})
    usual = replace(job, recipe=Recipe(), net=Net(), quadrature=Quadrature(), options=options)
    with stage("Fitting the default model, to compare"), Clock().running():
        trained = train(usual, {"accelerator": lightning.get("accelerator", "auto")})
    assert trained is not None
    return trained.operator


def run_job(
    config: Config, folder: Path, ranks: Ranks | None, count: int, *, typed: Typed, stored: Mapping[str, Any]
) -> None:
    """`stored` are the settings in the checkpoint that the job resumes from."""
    first, period = ranks is None or ranks.rank == 0, config["checkpoint_seconds"]
    require(isinstance(period, int | float) and period >= 0, f"checkpoint_seconds must be a number, not {period!r}.")
    switch(config["report"], "report")
    compare = config["compare"] is not None and switch(config["compare"], "compare")
    recipe, options = _recipe(config, stored), training_options(config, stored.get("options"))
    net, quadrature = built(Net, "net", config["net"]), built(Quadrature, "quadrature", config["quadrature"])
    keep_freed_memory()
    if ranks is not None and ranks.world > 1:
        stop_preempting()
    with ExitStack() as stack:
        messages = stack.enter_context(plain_warnings(shown=first))
        clock, started = stack.enter_context(displayed(first)), time.perf_counter()
        with stage("Reading the samples" if config["case"]["name"] == "files" else "Making the mesh"):
            problem = load_problem(config, shown=first)
        require(problem.test or not compare, "compare=true needs test samples. Give data.test, or case.n_test.")
        data_seconds = time.perf_counter() - started
        job = Job(problem.domain, problem.train, recipe, net, quadrature, options, problem.equation, problem.fields)
        lightning, checkpoint = trainer_options(config, ranks, count, len(problem.domain.points)), folder / CHECKPOINT
        if not first:
            train(job, lightning, checkpoint, period)
            return
        stack.enter_context(claimed(folder))
        if not checkpoint.exists():
            write_config(folder, config)
        tracker = stack.enter_context(tracking(folder, config))
        clock.listeners.append(lambda: tracker.update(clock.history))
        print(
            f"{problem.domain.mesh}, {len(problem.domain.free)} to predict; {len(problem.train)} training samples",
            flush=True,
        )
        with stage("Fitting") as fitting:
            trained = train(job, lightning, checkpoint, period)
            assert trained is not None
            if not clock.history and trained.operator.held_out_error is not None:  # it was fitted in one go
                fitting.record(search_step=0, held_out_error=trained.operator.held_out_error, terms=recipe.name)
        tracker.update(clock.history)
        trained.facts["data_seconds"] = data_seconds
        trained.facts["idle"] = say_what_is_idle(config, typed, trained.facts, messages)
        for message in trained.operator.warnings:
            warnings.warn(message, InputWarning, stacklevel=1)
        default_model = _default_model(job, lightning) if compare else None
        conclude(config, folder, problem, trained, tracker, messages=messages, default_model=default_model)
