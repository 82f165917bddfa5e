"""What the networks are to learn where there are laws, and the operator that comes of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from greenop.data.observations import Observations
from greenop.data.runs import Runs
from greenop.errors import InputError, require
from greenop.fem.space import Where
from greenop.mesh.loads import AMBIENT
from greenop.neural.bsnn import Net
from greenop.neural.model import Setting, Units
from greenop.neural.precision import exactly
from greenop.pde.laws import Range, U
from greenop.terms.contents import Contents
from greenop.terms.equation import Ambient, Offset
from greenop.terms.lifted import source_of
from greenop.terms.networks import Networks
from greenop.terms.nodal import held_at, usual_level
from greenop.terms.nonlinear import equation_term
from greenop.terms.powers import Powered, Powers
from greenop.terms.term import Term
from greenop.training.assembly import Assembled
from greenop.training.plan import LEVEL, level_of
from greenop.training.preparation import Prepared, prepare
from greenop.training.selection import Decided
from greenop.training.task import Task

_SMALLEST = 0.2  # of the typical sample: a smaller one is not scaled up any further


class NeedlessPowers(InputError):
    """Powers of u that nobody asked for have no fixed point. A job then trains again without them."""


def answers(contents: Contents, runs: Runs, where: Where) -> np.ndarray:
    """(runs, points, c), each at its own parameters."""
    u = np.zeros((len(runs), len(where), contents.setting.components))
    for own in runs.alike(contents.pending):
        u[own] = contents.given_values(runs.parameters_of(own[0])).apply(runs[own].inputs(contents.domain), where)
    return u


@dataclass(frozen=True, eq=False)
class LawTask(Task):
    @cached_property
    def _runs(self) -> Runs:
        return self.samples[self.kept]

    @property
    def _remainder(self) -> bool:
        return self.plan.networks == "remainder"

    @cached_property
    def _powers(self) -> Powers:
        """Beside a nonlinear equation, the networks take its answer's powers too."""
        powers = self.plan.powers or Powers.of({}, 0)
        if self._remainder and self.green and self.green.model.nonlinear:
            level = float(self.green.model.values[U][0])
            return replace(powers, level=level, spread=float(np.nanmax(np.abs(self._runs.observed - level))))
        return powers

    def _contents(self, terms: list[Term], net: Net | None = None) -> Contents:
        """`net` is that of the networks among the terms, from which a file builds them again."""
        job = self.job
        runs = self._runs
        units = Units.of(job.folded(runs), job.domain)
        setting = Setting(job.domain, units, job.quadrature, net or Net(), job.equation)
        contents = Contents(job.recipe, setting, terms, fields=job.fields).to(torch.float64)
        values = {**runs.parameters, **({U: runs.observed} if contents.nonlinear else {})}
        return replace(contents, ranges={name: Range.of(own, name) for name, own in values.items()})

    @cached_property
    def _equation(self) -> list[Term]:
        assert self.green is not None
        zeros = np.zeros(self.samples.u.shape[1:])
        terms: list[Term] = [equation_term(self.green)]
        if self.green.has_fixed_load and not self.green.model.nonlinear:
            terms.append(Offset(self.job.domain, zeros[0], zeros))
        return terms

    @cached_property
    def _level(self) -> np.ndarray:
        """(c,): what the networks alone take from u and from g."""
        domain = self.job.domain
        runs = self._runs.without_ambient()
        if self._powers.spread:
            return np.array([self._powers.level])
        if len(domain.nodes["g"]):
            return usual_level(domain, runs.inputs(domain)["g"])
        return np.nanmedian(runs.observed, axis=(0, 1)) * (level_of(runs) > LEVEL / 10)

    @property
    def _centred(self) -> bool:
        """Where no g says what the level is, the networks learn differences, and an offset takes the rest."""
        return not self._remainder and not len(self.job.domain.nodes["g"]) and bool(self._level.any())

    @cached_property
    def _lifted(self) -> Runs:
        """The networks' samples."""
        domain = self.job.domain
        runs = self._runs if self._remainder else self._runs.without_ambient()
        require(runs.f.shape[2] == runs.u.shape[2], "With parameters, the networks need f to have the components of u.")
        if self._remainder:
            equation = self._contents(self._equation)
            state = answers(equation, runs, domain.nodes["f"])
            read = runs.readings and answers(equation, runs, Observations(domain, runs).where)
            taught = runs.less_answers(np.where(domain.fixed(state.shape[2]), runs.u, state), read)
        else:
            state = runs.u
            taught = runs.less_answers(self._level, self._level)
        source = source_of(domain, self.job.nodal_inputs(runs))
        factors = np.stack([self._powers.factors(domain, runs.parameters_of(k)) for k in range(len(runs))])
        f = (source[:, :, None] * factors[..., None]).reshape(*source.shape[:2], -1)
        return Runs(np.concatenate([f, *self._powers.of_u(state)], axis=2), taught.u, readings=taught.readings)

    def prepared(
        self, dtype: torch.dtype, device: torch.device, decided: Decided = lambda key, work: work()
    ) -> Prepared:
        """The samples are linear in what is lifted, so each can be divided by its own size."""
        lifted = self._lifted
        if not (self._remainder or self._centred):
            sizes = np.sqrt(np.nanmean(lifted.observed**2, axis=(1, 2)))
            sizes = np.maximum(sizes / np.median(sizes), _SMALLEST)
            lifted = lifted.mapped(lambda values: values / sizes[:, None, None])
        local = bool(self._powers.spread)
        return prepare(
            self.job, dtype, lifted, centred=self._centred, decided=decided, device=device, lifted=True, local=local
        )

    def _with_networks(self, prepared: Prepared) -> Contents:
        domain = self.job.domain
        networks = Networks(prepared.model.cpu(), self.job.recipe, prepared.share).to(torch.float64)
        setting = self._contents([]).setting
        offset = np.zeros(self.samples.u.shape[1:]) + (0.0 if self._remainder else self._level)
        if self._centred:
            fitted = self._lifted[prepared.fitted]
            observed = Observations(domain, fitted)
            left = observed.u - networks.apply({"f": fitted.f}, observed.where)
            offset = offset + observed.at_free_nodes(np.nanmean(left, axis=0, keepdims=True))[0]
        term = Powered(networks, self._powers, setting, self._remainder, offset)
        if self._remainder:
            return self._contents([*self._equation, term], networks.setting.net)
        terms: list[Term] = [term]
        if offset.any():
            terms.append(Offset(domain, self._level, offset))
        if AMBIENT in self._runs.applied:
            ones = networks.apply({"g": held_at(domain, np.ones(1))[None]}, domain.nodes["f"])[0]
            terms.append(Ambient(domain, (1 - ones) * ~domain.fixed(1)))
        return self._contents(terms, networks.setting.net)

    def _judged(self, contents: Contents, held: np.ndarray, optimism: float = 1.0) -> Assembled:
        vector = self.plan.trusted and self.green is not None and self.green.family.vector
        observed = Observations(self.job.domain, self._runs, vector)
        errors = answers(contents, self._runs, observed.where) - observed.u
        return Assembled(contents, observed, errors, held, optimism * errors[held])

    @exactly
    def assembled(self, prepared: Prepared | None, dtype: torch.dtype, device: torch.device) -> Assembled:
        """With the networks if they lower the error on the runs that they did not see, or were asked for."""
        plain = None
        if finding := self.plan.finding:
            optimism = (finding.fit.misfit.held / finding.fit.misfit.fitted) ** 0.5
            plain = self._judged(self._contents(self._equation), np.arange(len(self._runs)), optimism)
        if prepared is None:
            assert plain is not None
            return plain
        forced = plain is None or self.job.terms.networks is True or not len(prepared.held)
        try:
            learned = self._judged(self._with_networks(prepared), prepared.held)
        except InputError as failure:
            if plain and not forced:
                return plain
            message = f"The networks' powers of u have no fixed point. {failure} Try model.nonlinear=false."
            optional = plain is None and self.job.terms.nonlinear == "auto" and self._powers.spread
            raise (NeedlessPowers if optional else InputError)(message) from None
        learned = replace(learned, untrained=prepared.data.untrained_error)
        return learned if forced or not plain else min([plain, learned], key=lambda own: own.error(prepared.held))
