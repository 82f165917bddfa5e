"""Samples in, operator out: the one training path, behind both `greenop.fit` and `greenop train`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from greenop.clock import stage
from greenop.errors import require
from greenop.identify.work import NUMERICAL
from greenop.operator.operator import contents_of
from greenop.training.assembly import Assembled
from greenop.training.job import Job, Trained
from greenop.training.laws.task import NeedlessPowers
from greenop.training.modules import GreenModule
from greenop.training.plan import without_powers_of_u
from greenop.training.preparation import Prepared
from greenop.training.session import Session
from greenop.training.stages import planned, task_of
from greenop.training.supervisor import Watch
from greenop.training.task import Task
from greenop.training.used import envelopes_of, used_settings
from greenop.trust.curvature import curvatures
from greenop.trust.outliers import NETWORKS_EXCUSE, outliers

_FAILED = "The networks failed numerically ({})."
_DROPPED = "They were dropped, and the result is the equation's."
_LINEAR = "no powers of u"  # among the decisions in a checkpoint
_OTHER_NETWORKS = "Try trainer.precision=64-true, or another model.family."


def _trained_networks(session: Session, task: Task) -> Prepared:
    def build_curvatures() -> None:
        curvatures(task.job.domain, task.green if task.plan.networks == "remainder" else None)

    if math.isfinite(session.clock.limit):  # the estimate needs them, so they come out of the time
        session.on_first_rank(build_curvatures)
    prepared = task.prepared(session.dtype, session.trainer.strategy.root_device, session.decided)
    session.fit(GreenModule.of(task, prepared))
    return prepared


def _outliers_of_networks(result: Assembled | None) -> np.ndarray:
    assert result is not None
    if result.errors is None or not result.contents.has_kernel:
        return np.zeros(0, int)
    excused = NETWORKS_EXCUSE if result.contents.has_networks else 0.0
    return outliers(result.observed.relative(result.errors), excused, result.held)


def _train(session: Session) -> Trained | None:
    progress = session.store.progress
    device = session.trainer.strategy.root_device
    job = session.job
    plan = session.search(partial(planned, job))
    if progress["decided"].get(_LINEAR):
        plan = without_powers_of_u(job, plan)
    task = task_of(job, replace(plan, networks=session.resumed_networks or plan.networks))
    while True:
        task = replace(task, disagreeing=np.union1d(plan.outliers, progress["outliers"]).astype(int))
        prepared = None
        result = None
        needless = False
        try:
            prepared = _trained_networks(session, task) if task.plan.networks else None
        except NUMERICAL as failure:  # every rank has the same sums, so all of them fail alike
            require(task.green and job.terms.networks is not True, f"{_FAILED.format(failure)} {_OTHER_NETWORKS}")
            warnings = [*plan.warnings, f"{_FAILED.format(failure)} {_DROPPED}"]
            task = replace(task, plan=replace(plan, networks=None, warnings=warnings))
        if session.trainer.is_global_zero:
            try:
                with stage("Choosing the terms"):
                    result = task.assembled(prepared, session.dtype, device)
            except NeedlessPowers:
                needless = True
        if plan.powers and session.on_first_rank(partial(bool, needless)):
            progress["decided"][_LINEAR] = True
            session.save_progress()
            plan = without_powers_of_u(job, plan)
            task = task_of(job, plan)
            continue
        linear = plan.linear and not plan.has_laws and not progress["decided"].get(_LINEAR)
        if task.plan.networks != "alone" or len(task.disagreeing) or not linear:
            break
        # With no equation to judge the samples, only the trained networks can.
        task = replace(task, disagreeing=session.on_first_rank(partial(_outliers_of_networks, result)))
        if job.options.outliers == "keep" or not len(task.disagreeing):
            break
        progress["outliers"] = task.disagreeing.tolist()
        session.save_progress()
    if result is None:
        return None
    session.stop_if_signalled()
    with stage("Estimating the error"):
        operator = task.operator(result)
    session.warn_if_late()
    contents = contents_of(operator)
    parts: dict[str, Any] = {"train": slice(None)}
    if prepared and contents.has_networks:
        parts = {"train": prepared.fitted, "validation": prepared.held}
    facts = {"parameters": sum(term.parameters for term in contents.terms), "terms": contents.names}
    facts["envelopes"] = envelopes_of(prepared.model) if prepared else None
    return Trained(
        operator=operator,
        scored=contents.scored,
        splits={name: split for name, part in parts.items() if len(split := task.job.samples[task.kept[part]])},
        history=session.supervisor.history,
        facts=session.facts() | facts | {"outliers": task.disagreeing.tolist()},
        used=used_settings(job, session.module, session.supervisor.steps),
        device=device,
    )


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
    session = Session(job, trainer_options, checkpoint, checkpoint_seconds, watch)
    with session.running():
        return _train(session)
