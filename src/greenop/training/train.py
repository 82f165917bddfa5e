"""Samples in, operator out: the one training path, behind both `greenop.fit` and `greenop train`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from greenop.clock import stage
from greenop.identify import sensors
from greenop.io.samples import Samples
from greenop.operator.curvature import curvatures
from greenop.operator.operator import Operator
from greenop.operator.terms import EquationTerm
from greenop.pde.green import Green
from greenop.training.assembly import Assembled, Assembler
from greenop.training.assessment import assessed
from greenop.training.job import Job, Trained
from greenop.training.outliers import spoiling
from greenop.training.plan import Plan, settle
from greenop.training.preparation import Prepared, prepare, without_noise_on_g
from greenop.training.residuals import Observed
from greenop.training.session import Session
from greenop.training.supervisor import Watch


def _without_fixed_load(job: Job, samples: Samples, green: Green) -> Samples:
    """The networks are linear, so what the equation answers to no inputs is taken out of u."""
    if not (job.terms.offset and green.has_fixed_load):
        return samples
    term, readings = EquationTerm(green), samples.readings
    if readings is not None:
        readings = readings._replace(values=readings.values - term.at_rest(Observed(job.domain, samples).where))
    return replace(samples, u=samples.u - term.at_rest(job.domain.nodes["f"]), readings=readings)


def _trained_networks(session: Session, plan: Plan, samples: Samples, green: Green | None) -> Prepared:
    job, remainder = session.job, plan.networks == "remainder"

    def build_curvatures() -> None:
        curvatures(job.domain, green if remainder else None)

    if math.isfinite(session.clock.limit):  # the estimate needs them, so they come out of the time
        session.on_first_rank(build_curvatures)
    prepared = prepare(
        job,
        session.dtype,
        _without_fixed_load(job, samples, green) if green and remainder else samples,
        green,
        remainder=remainder,
        centred=plan.centred,
        tamed=session.settings["tamed"],
        decided=session.decided,
        device=session.trainer.strategy.root_device,
    )
    session.fit(prepared.data)
    return prepared


def _spoiling(result: Assembled | None) -> np.ndarray:
    assert result is not None
    if result.errors is None or not result.contents.has_kernel:
        return np.zeros(0, int)
    return spoiling(result.observed.relative(result.errors), result.held)


def _revolved_if_found(job: Job, plan: Plan) -> Job:
    """The networks and ridge must spread a total load over the same body as the equation does."""
    stated = plan.learned.backbone.family if plan.learned else job.equation
    return replace(job, domain=replace(job.domain, revolved=True)) if stated and stated.axisymmetric else job


def _train(session: Session) -> Trained | None:
    progress, samples = session.store.progress, session.job.real_samples()
    plan, device = session.search(partial(settle, session.job, samples)), session.trainer.strategy.root_device
    job = session.job = _revolved_if_found(session.job, plan)
    plan, drop = replace(plan, networks=session.resumed_networks or plan.networks), job.options.outliers == "drop"
    green = Green(plan.learned.backbone, job.domain) if plan.learned else None
    samples = sensors.without(samples, plan.learned.sensors if plan.learned else [])
    if plan.networks == "alone" and session.settings["steadied"]:
        samples = without_noise_on_g(job.domain, samples)
    while True:
        outliers = np.union1d(plan.outliers, progress["outliers"]).astype(int)
        kept, result = np.setdiff1d(np.arange(len(samples)), outliers if drop else []), None
        prepared = _trained_networks(session, plan, samples[kept], green) if plan.networks else None
        if session.trainer.is_global_zero:
            with stage("Choosing the terms"):
                result = Assembler(job, session.dtype, samples[kept], plan, device).best(green, prepared)
        explained = plan.learned is not None and not plan.learned.linear
        if plan.networks != "alone" or len(outliers) or explained or not session.settings["screened"]:
            break
        # With no equation to judge the samples, only the trained networks can.
        outliers = session.on_first_rank(partial(_spoiling, result))
        if not (drop and len(outliers)):
            break
        progress["outliers"] = outliers.tolist()
        session.save_progress()
    if result is None:
        return None
    session.stop_if_signalled()
    with stage("Estimating the error"):
        contents = assessed(job, plan, result, samples[kept], outliers)
    session.warn_if_late()
    parts: dict[str, Any] = {"train": slice(None)}
    if prepared and "networks" in contents.names:
        parts = {"train": prepared.fitted, "validation": prepared.held}
    facts = {"parameters": sum(term.parameters for term in contents.terms), "terms": contents.names}
    return Trained(
        operator=Operator(contents),
        scored=contents.scored,
        splits={name: split for name, part in parts.items() if len(split := job.samples[kept[part]])},
        history=session.supervisor.history,
        facts=session.facts() | facts | {"outliers": outliers.tolist()},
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
