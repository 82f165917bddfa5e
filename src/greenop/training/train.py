"""Samples in, operator out: the one training path, behind both `greenop.fit` and `greenop train`."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from greenop.io.samples import Samples
from greenop.operator.operator import Operator
from greenop.pde.green import Green
from greenop.training.assembly import Assembled, Assembler
from greenop.training.assessment import assessed
from greenop.training.job import Job, Trained
from greenop.training.lesson import Lesson, prepare
from greenop.training.outliers import spoiling
from greenop.training.plan import Plan, green_of
from greenop.training.session import Session
from greenop.training.supervisor import Watch


def _taught(session: Session, plan: Plan, samples: Samples, backbone: Green | None) -> Lesson:
    remainder = backbone if plan.networks == "remainder" else None
    lesson = prepare(session.job, session.dtype, samples, remainder, plan.centred, tamed=not session.first_release)
    session.fit(lesson.data)
    return lesson


def _assembled(
    session: Session, plan: Plan, samples: Samples, backbone: Green | None, lesson: Lesson | None
) -> Assembled:
    assembler = Assembler(session.job, session.dtype, samples, plan, session.trainer.strategy.root_device)
    return assembler.best(backbone, lesson)


def _spoiling(result: Assembled | None) -> np.ndarray:
    assert result is not None
    if result.errors is None or not result.contents.has_kernel:
        return np.zeros(0, int)
    return spoiling(np.linalg.norm(result.errors, axis=(1, 2)) / result.sizes, result.held)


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
    job.check()
    started, session = time.monotonic(), Session(job, trainer_options, checkpoint, checkpoint_seconds, watch)
    job, progress, samples = session.job, session.store.progress, session.job.real_samples()
    plan, drop, first = session.plan(samples), job.options.outliers == "drop", session.trainer.is_global_zero
    backbone = green_of(plan.learned, job.domain, samples) if plan.learned else None
    while True:
        outliers = np.union1d(plan.outliers, progress["outliers"]).astype(int)
        kept = np.setdiff1d(np.arange(len(samples)), outliers if drop else [])
        lesson = _taught(session, plan, samples[kept], backbone) if plan.networks else None
        result = _assembled(session, plan, samples[kept], backbone, lesson) if first else None
        if plan.networks != "alone" or len(outliers) or session.first_release:
            break
        # With no backbone to judge the samples, only the trained networks can.
        outliers = session.on_first_rank(partial(_spoiling, result))
        if not (drop and len(outliers)):
            break
        progress["outliers"] = outliers.tolist()
        session.save_progress()
    if result is None:
        return None
    session.stop_if_signalled()
    supervisor, network = session.supervisor, "networks" in result.contents.names
    operator = Operator(assessed(job, plan, result, kept, outliers))
    facts = {
        "steps": session.trainer.global_step,
        "best_step": supervisor.best.get("step", 0),
        "train_seconds": progress["seconds"] + supervisor.seconds,
        "search_seconds": progress["seconds"],
        "setup_seconds": max(0.0, (supervisor.began or time.monotonic()) - started - progress["seconds"]),
        "parameters": sum(term.parameters for term in result.contents.terms),
        "world_size": session.trainer.world_size,
        "terms": result.terms,
        "outliers": outliers.tolist(),
    }
    parts = {"train": lesson.fitted, "validation": lesson.held} if lesson and network else {"train": slice(None)}
    splits = {name: split for name, part in parts.items() if len(split := job.samples[kept[part]])}
    scored, device = result.contents.scored, session.trainer.strategy.root_device
    return Trained(operator, scored, splits, supervisor.history, facts, device)
