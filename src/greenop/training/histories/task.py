"""What the networks are to learn of histories, and the operator that comes of it. Each instant is one sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from greenop.data.histories import first_states, folds_of, seen_instants, solver_lapses
from greenop.data.observations import Observations
from greenop.data.runs import Runs
from greenop.errors import require
from greenop.mesh.loads import is_ambient
from greenop.mesh.walls import located_in
from greenop.neural.precision import exactly
from greenop.operator.operator import Operator
from greenop.pde.modes import span_of
from greenop.terms.contents import Contents
from greenop.terms.dynamics import replayed
from greenop.terms.equation import Offset
from greenop.terms.lagged import Lagged, Lifting
from greenop.terms.lifted import source_of
from greenop.terms.networks import Networks
from greenop.terms.nodal import interpolated, usual_level
from greenop.training.assembly import Assembled
from greenop.training.histories.assessment import Candidate, assessed_in_time
from greenop.training.laws.task import LawTask
from greenop.training.preparation import Prepared, prepare
from greenop.training.selection import Decided

_SAMPLES = 240  # instants that the networks train on
_AT_REST = 1e-3  # of u's range: histories whose starts differ by less all began at rest
_SMALLEST = 0.02  # of the typical sample: a smaller one is not scaled up any further


@dataclass(frozen=True, eq=False)
class HistoryTask(LawTask):
    @cached_property
    def _starts(self) -> np.ndarray:
        states = first_states(self.job.domain, self.samples)
        require(
            states is not None, "The networks need to know how each history began: at rest, or with u at most nodes."
        )
        assert states is not None
        return states

    @cached_property
    def _rest(self) -> tuple[np.ndarray, bool]:
        """u with no source, (nodes, c); and whether all histories began there."""
        u = self.samples.observed
        starts = self._starts
        if len(starts) > 1 and np.ptp(starts, axis=0).max() < _AT_REST * (np.nanmax(u) - np.nanmin(u)):
            return starts.mean(axis=0), True
        domain = self.job.domain
        first = np.nanmedian(u[seen_instants(domain, self.samples)[0]], axis=0)
        level = usual_level(domain, self.samples.inputs(domain)["g"]) if len(domain.nodes["g"]) else first
        rest = np.broadcast_to(level, self.samples.u.shape[1:])
        return rest, bool(np.abs(starts - rest).max(initial=0) < _AT_REST * (np.nanmax(u) - np.nanmin(u)))

    @cached_property
    def _lifting(self) -> Lifting:
        assert self.samples.timing is not None
        plain = self.plan.networks == "remainder" or self._rest[1]
        return Lifting.over(span_of(solver_lapses(self.job.domain, self.samples)), None if plain else self._rest[0])

    def _taught(self) -> Runs:
        """The samples less the equation's answers, or less the state of rest."""
        runs = self.samples
        domain = self.job.domain
        if self.plan.networks == "remainder":
            assert self.green is not None
            return runs.less_answers(*replayed(self._contents(self._equation), runs, self.green.model.euler))
        require(not any(map(is_ambient, runs.applied)), "In time, the networks alone take no column of the ambient.")
        level = usual_level(domain, runs.inputs(domain)["g"])
        rest = np.where(domain.fixed(len(level)), level, self._rest[0])
        return runs.less_answers(
            rest, runs.readings and interpolated(rest, domain, located_in(domain.mesh, runs.readings.points))
        )

    def prepared(
        self, dtype: torch.dtype, device: torch.device, decided: Decided = lambda key, work: work()
    ) -> Prepared:
        """Each sample is divided by its own size, so that the first moments count as much as the last."""
        job = self.job
        runs = self.samples
        assert runs.timing is not None
        lapses = runs.timing.lapses
        instants = seen_instants(job.domain, runs)
        instants = instants[~np.isnan(lapses[instants]) & (lapses[instants] != 0)]
        instants = instants[np.unique(np.linspace(0, len(instants) - 1, _SAMPLES).astype(int))]
        source = source_of(job.domain, job.nodal_inputs(runs))
        states = np.zeros((np.isnan(lapses).sum(), *source.shape[1:])) if self._lifting.rest is None else self._starts
        taught = self._taught()[instants]
        lifted = Runs(self._lifting.lifted(source, lapses, states, instants), taught.u, readings=taught.readings)
        sizes = np.sqrt(np.nanmean(taught.observed**2, axis=(1, 2)))
        sizes = np.maximum(sizes / np.median(sizes), _SMALLEST if self.plan.networks == "alone" else 1.0)
        lifted = lifted.mapped(lambda values: values / sizes[:, None, None])
        folds = folds_of(runs.timing, instants)
        prepared = prepare(job, dtype, lifted, decided=decided, device=device, folds=folds, lifted=True)
        # From here on they number the samples, of which only whole histories can be simulated.
        histories = runs.timing.histories
        held = np.isin(
            histories, np.setdiff1d(histories[instants[prepared.held]], histories[instants[prepared.fitted]])
        )
        return replace(
            prepared, fitted=np.flatnonzero(~held), held=np.flatnonzero(held), validated=instants[prepared.held]
        )

    def _with_networks(self, prepared: Prepared) -> Contents:
        networks = Lagged(
            Networks(prepared.model.cpu(), self.job.recipe, prepared.share),
            self._lifting,
            self._contents([]).setting,
            remainder=self.plan.networks == "remainder",
        )
        net = prepared.model.setting.net
        if self.plan.networks == "remainder":
            return self._contents([*self._equation, networks], net)
        domain = self.job.domain
        level = usual_level(domain, self.samples.inputs(domain)["g"])
        rest = np.where(domain.fixed(len(level)), level, self._rest[0])
        offsets = [Offset(domain, level, rest)] if rest.any() else []
        return self._contents([networks, *offsets], net)

    @exactly
    def assembled(self, prepared: Prepared | None, dtype: torch.dtype, device: torch.device) -> Assembled:
        """With the networks if they lower the error on the instants that they did not see, or were asked for."""
        plan = self.plan
        plain = Candidate(self._contents(self._equation), self.samples) if plan.finding else None
        learned = prepared and Candidate(
            self._with_networks(prepared), self.samples, prepared.validated, prepared.data.untrained_error
        )
        best = learned or plain
        if plain and learned and prepared and self.job.terms.networks is not True:
            best = plain if plain.error(prepared.validated) <= 1.2 * learned.error(prepared.validated) else learned
        assert best is not None
        contents = assessed_in_time(self.job, plan, best)
        return Assembled(
            contents, Observations(self.job.domain, self.samples[best.instants]), None, np.zeros(0, int), np.zeros(0)
        )

    def operator(self, result: Assembled) -> Operator:
        return Operator(result.contents)
