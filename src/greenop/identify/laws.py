"""Choose the laws: which coefficients follow which parameter, or u, on which parts, and in what shape.

The search is the usual one, on a problem in which each run has its own matrix. A law has no derivative that could
lead to it from a fit that is far off, so it begins with a leap to the plainest law for everything, which is pruned.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from greenop.identify import candidates
from greenop.identify.fitting import Fit
from greenop.identify.likelihood import MESH_ERROR
from greenop.identify.moves import more_probable
from greenop.identify.problem import Problem
from greenop.identify.search import Search
from greenop.pde.bases import Block, is_unnamed
from greenop.pde.family import Family
from greenop.pde.laws import CELSIUS, FACTOR, U, looks_like_celsius
from greenop.pde.model import Model

_FOLLOWING = ("scale", "robin", "r", "velocity", "contact", "capacity")  # the fields that may follow a parameter
_CLOSE = 0.005  # an error after which no other leap is tried
_PLAIN = ("scale", "robin", "contact", "capacity", "ambient", "orthotropy", "poisson")


def _places(problem: Problem, model: Model, name: str, overlapping: bool = True) -> list[str]:
    """All of the field; its named parts; and those others that have a block of their own.

    Parts that overlap share a law between them, and pruning cannot undo that. So a leap takes few that do.
    """
    own = "scale" if name == FACTOR else name
    acting = problem.acting(model, own)
    if not acting.any():
        return []
    blocks = candidates.parts_of(problem, model, own)
    if overlapping:
        return ["", *(str(b.which) for b in blocks if not is_unnamed(str(b.which)) or b in model.blocks)]
    mesh = problem.domain.mesh
    masks = model.masks(problem.space(model), model.prior(own).over)
    places = [str(b.which) for b in blocks if b.which in {*mesh.regions, *mesh.boundary_groups}]
    places = places or [str(b.which) for b in blocks if b.which in mesh.box_faces]
    covered = np.any([np.zeros_like(acting), *(masks[place] for place in places)], axis=0)
    return places if covered[acting].all() else ["", *places]


def _first_laws(problem: Problem, model: Model, overlapping: bool) -> Iterator[Block]:
    """A power of each positive parameter, and a straight line in any other."""
    for name, variable in product(_FOLLOWING, problem.runs.parameters):
        if name in model.field_names and np.ptp(model.range_of(variable)):
            shape = "power" if model.range_of(variable).low > 0 else "1"
            places = _places(problem, model, name, overlapping)
            yield from (Block(name, "law", place, variable, shape) for place in places)
            if name == "robin" and shape == "power" and places:
                yield Block(name, "law", "", variable, "exponent")


def _refinements(model: Model) -> Iterator[Block]:
    """Other shapes for the laws that it has."""
    for block in (block for block in model.laws if block.shape != "exponent"):
        prior = model.prior(block.field)
        yield from (block._replace(shape=shape) for shape in ("2", "3"))
        if block.shape == "power" and prior.channels == 1 and not prior.logarithmic:
            yield block._replace(which="", shape="exponent")
        if block.field == "scale" and block.variable != U:
            yield block._replace(field=FACTOR, shape="power" if block.shape == "power" else "1")


def _laws_of_u(problem: Problem, model: Model, shapes: str, by_part: bool) -> Iterator[Block]:
    only = problem.shared.knowledge.only
    names = [FACTOR, *(name for name in ("r", "robin", "capacity") if name in model.field_names)]
    for name in names:
        places = _places(problem, model, name)[: None if by_part and name == FACTOR else 1]
        yield from (Block(name, "law", place, U, shape) for place in places for shape in shapes)
        if name == FACTOR and by_part and model.range_of(U).low > 0 and only is None:
            yield from (Block("scale", "law", place, U, "power") for place in places)


def _radiation(problem: Problem, model: Model) -> list[Block]:
    """On each face, if u may be a temperature. Where that is stated, there is nothing to add."""
    only = problem.shared.knowledge.only
    stated = any(statement.name == "emissivity" for statement in model.stated)
    possible = problem.domain.open.any() and "ambient" in model.family.fields and model.range_of(U).low > -CELSIUS
    if stated or not possible or (only is not None and "emissivity" not in only):
        return []
    if not model.celsius and model.range_of(U).low <= 0:
        return []
    faces = model.masks(problem.space(model), "facets")
    named = [face for face in faces if not is_unnamed(face)]
    ambient = [Block("ambient")] if problem.acting(model, "ambient").any() else []
    return [Block("emissivity"), *(Block("emissivity", "part", face) for face in named), *ambient]


def with_refinements(model: Model) -> Model:
    return model.adding(_refinements(model))


def with_laws(problem: Problem, model: Model, of_u: bool) -> Model:
    """With every law that may join it next."""
    blocks = [*_first_laws(problem, model, overlapping=True), *_refinements(model)]
    if of_u:
        blocks += [*_laws_of_u(problem, model, "123", by_part=True), *_radiation(problem, model)]
        blocks += [Block("surroundings")] if {"emissivity", "robin"} <= set(model.field_names) else []
    return model.adding(blocks)


def may_be_nonlinear(family: Family) -> bool:
    """Laws of u are for one real unknown."""
    return family.unknowns.fields == 1 and not family.complex


class LawSearch(Search):
    """`of_u` says whether laws of u are among the choices."""

    of_u = False

    def if_unresolved(self, linear: Fit) -> Fit | None:
        """With laws of u, if the fit leaves more than the mesh explains."""
        return (
            None
            if linear.misfit.discrepancy < max(linear.misfit.by_mesh, MESH_ERROR**2)
            else self.with_laws_of_u(linear)
        )

    def _add_laws(self, best: Fit) -> Fit | None:
        if best.misfit.held < 1e-11:
            return None
        return self.select(best, [with_laws(self.problem, best.model, self.of_u)])

    def _try_scales(self, best: Fit) -> Fit | None:
        """Whether u is in kelvin or in Celsius."""
        model = best.model
        if not model.radiating or model.range_of(U).low <= 0 or not self.is_new("Celsius"):
            return None
        return self.trials.first_better(best, [replace(model, celsius=not model.celsius)])

    def _climbed(self, best: Fit) -> Fit:
        return self.climb(best, [self._add_laws, self.add_constants, self._try_scales, self.try_variants])

    def _leapt(self, parent: Fit, leaps: Iterable[Model]) -> Fit:
        """The most probable of the pruned `leaps`, which end with the first that comes close."""
        best = parent
        for leap in leaps:
            best = more_probable(best, self.leap(parent, leap))
            close = min(parent.misfit.discrepancy / 50, max(best.misfit.by_mesh, _CLOSE**2))
            if best is not parent and best.misfit.discrepancy < close:
                break
        return best

    def _grown(self, seed: Fit) -> Fit:
        if not self.problem.runs.parameters:
            grown = super()._grown(seed)
            return self._climbed(grown) if grown.model.variables else grown
        problem = self.problem
        usual = candidates.with_films(problem, seed.model)
        plain = usual.without("r") if problem.domain.held or "robin" in usual.field_names else usual
        special = usual.family.fields.keys() - Family.own_fields(usual.family).keys()  # to its family, as a flow is
        flowing = usual.adding(Block(name) for name in _FOLLOWING if name in special)
        every, with_flow = (own.adding(_first_laws(problem, own, overlapping=False)) for own in (plain, flowing))
        # A film on a heated face can trade with a law of the conductivity, in a valley that no fit gets out of.
        of_films = plain.adding(block for block in every.laws if block.field == "robin")
        leaps = [every, of_films, with_flow] if of_films.laws else [every, with_flow]
        return self._climbed(self._leapt(seed, dict.fromkeys(leaps)))

    def with_laws_of_u(self, linear: Fit) -> Fit:
        """From a fit with constant coefficients, without the terms that may have stood in for such laws."""
        problem = self.problem
        if not may_be_nonlinear(linear.model.family):
            return linear
        self.of_u = True
        self.forget()
        self.budget.spent = min(self.budget.spent, self.budget.limit / 4)
        mimics = linear.model.family.fields.keys() - set(_PLAIN)
        kept = [block for block in linear.model.blocks if block.field not in mimics and block.kind != "layer"]
        plain = replace(linear.model, centred=False, cellwise=False, cells=None).having(kept)
        plain = candidates.with_films(problem, plain).without("r")
        plain = replace(plain, celsius=looks_like_celsius(plain.range_of(U)))
        conducting = [block for block in _laws_of_u(problem, plain, "12", by_part=False) if block.field == FACTOR]
        reacting = plain.adding([Block("r")]) if problem.acting(plain, "r").any() else plain
        leaps = [
            replace(plain, celsius=False).adding(conducting),
            plain.adding([*conducting, *_radiation(problem, plain)]),
            replace(reacting, celsius=False).adding(_laws_of_u(problem, reacting, "12", by_part=False)),
        ]
        best = self._leapt(linear, dict.fromkeys(leaps))
        if not best.model.nonlinear:
            self.of_u = False
            return linear
        best = self._climbed(best)
        return replace(best, model=replace(best.model, celsius=best.model.celsius and best.model.radiating))
