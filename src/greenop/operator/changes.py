"""`op.changed`: the operator with other coefficients, which needs no training."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from greenop.errors import InputError, listing, require
from greenop.identify.describe import equation_in_words
from greenop.identify.describe_laws import is_of_laws, laws_in_words
from greenop.identify.laws import may_be_nonlinear
from greenop.identify.posterior import LaplacePosterior
from greenop.pde.bounds import check_stated
from greenop.pde.family import SINKS
from greenop.pde.green import Green
from greenop.pde.knowledge import Statement, statements
from greenop.pde.laws import U, looks_like_celsius
from greenop.pde.model import Model
from greenop.terms.contents import Change, Contents
from greenop.terms.nonlinear import at_rest, equation_term

_UNFELT = 0.5  # a coefficient's deviation over its value, past which the runs have said nothing of it
_CARRIED = 3.0  # times the equation's own error: how wrong its response to a change is taken to be
_CORRECTIONS = {"networks": "the networks", "ridge": "ridge regression", "offset": "a fixed load"}


def _restated(model: Model, changes: tuple[Statement, ...]) -> Model:
    labels = [statement.label for statement in changes]
    kept = tuple(statement for statement in model.stated if statement.label not in labels)
    return replace(model.without(*labels), stated=kept + changes)


def _unfelt(green: Green, posterior: LaplacePosterior, statement: Statement) -> bool:
    """Of a matrix, the direction that is best known counts."""
    space = green.space
    settable = green.family.settable()[statement.name]
    name = settable.shown or statement.name
    deviations = posterior.relative_deviations(space).get(name)
    if deviations is None:
        return False
    values = green.family.physical({key: own.mean(axis=1) for key, own in green.coefficients.items()}).get(name, 0.0)
    sizes = np.maximum(
        np.abs(values), 0.0 if settable.shown else np.abs(green.model.stated_values(space, statement)).max()
    )
    shares = deviations / (sizes + 1e-300)
    shares = (
        np.einsum("mii->mi", shares).min(axis=1) if shares.ndim == 3 else shares.reshape(len(shares), -1).max(axis=1)
    )
    return bool(np.median(shares[green.model.where_stated(space, statement)] if len(shares) > 1 else shares) > _UNFELT)


def _stated_changes(contents: Contents, settings: Mapping[str, Any]) -> tuple[Statement, ...]:
    green = contents.green
    if green is None:
        raise InputError(
            "This operator has no equation, so it has no coefficients to change. Train the default model on runs that "
            "one equation describes, or make runs with the new values."
        )
    require(
        isinstance(contents.posterior, LaplacePosterior),
        "This operator was saved before greenop kept its coefficients by name. To change them, train it again.",
    )
    require(
        contents.assessment and contents.assessment.material and green.model.scales.unit > 0,
        "The samples did not determine this operator's material, so other values would have no meaning. Its equation "
        "says why. State a coefficient in training, or add runs with a known load.",
    )
    known = green.family.settable()
    settings = {key: value for key, value in settings.items() if key != "coefficients"} | (
        settings.get("coefficients") or {}
    )
    for name in settings:
        require(
            name in known, f"The equation, {green.family.name}, has no coefficient {name}. It has: {listing(known)}."
        )
    changes = statements(settings, spreads={})
    require(changes, "Name a coefficient to change, as in a={'TIM': 5}.")
    idle = check_stated(replace(green.model, stated=changes), green.space)
    require(not idle, " ".join(idle))
    return changes


def _in_its_scale(model: Model, radiated: bool, celsius: Any) -> tuple[Model, list[str]]:
    """Radiation needs to know whether u is in kelvin. Where it is new, and the user has not said, that is a guess."""
    if celsius is not None:
        require(isinstance(celsius, bool), f"celsius must be true or false, not {celsius!r}.")
        require(model.radiating, "celsius has no effect, since the equation has no radiation.")
        return replace(model, celsius=celsius), []
    if radiated or not model.radiating:
        return model, []
    celsius = looks_like_celsius(model.range_of(U))
    guess = f"Radiation takes u to be in {'degrees Celsius' if celsius else 'kelvin'}, to judge by its values."
    return replace(model, celsius=celsius), [f"{guess} Say celsius=True or False, or pde.celsius on the command line."]


def changed(contents: Contents, settings: Mapping[str, Any]) -> tuple[Contents, list[str]]:
    """With the warnings that the change gives rise to."""
    celsius = settings.get("celsius")
    changes = _stated_changes(contents, {name: own for name, own in settings.items() if name != "celsius"})
    old, posterior, assessment = contents.green, contents.posterior, contents.assessment
    assert old and assessment and isinstance(posterior, LaplacePosterior)
    restated, messages = _in_its_scale(_restated(old.model, changes), old.model.radiating, celsius)
    green = Green(restated, old.discretisation)
    if green.model.nonlinear and not old.model.nonlinear:
        require(may_be_nonlinear(green.family), "A coefficient may depend on u only where u is one real number.")
        require(
            not (assessment.calibration.offset or "ridge" in contents.names),
            "Part of this operator is a regression, which cannot follow a law of u. Train it with model.ridge=false.",
        )
        green = Green(at_rest(green.model, old, assessment.inputs.level[0]), old.discretisation)
        contents = replace(contents, terms=[term for term in contents.terms if term.name != "offset"])
        contents = replace(contents.to(torch.float64), ranges={**contents.ranges, U: green.model.range_of(U)})
    try:
        _ = green.factorised
        held = green.domain.held or any(green.coefficients.get(name, np.zeros(0)).any() for name in SINKS)
    except np.linalg.LinAlgError:
        held = False
    require(
        held or any(green.domain.constraints.periods), "With these values nothing holds u, so there is no steady state."
    )
    model = replace(_restated(posterior.model, changes), values=green.model.values, celsius=green.model.celsius)
    rows = posterior.model.entries(model.blocks)
    moved = LaplacePosterior(model, posterior.root[rows], posterior.scaled, nonlinearity=posterior.nonlinearity)

    if unfelt := [statement.label for statement in changes if _unfelt(old, posterior, statement)]:
        messages.append(
            f"The runs never felt {listing(unfelt)}, so nothing has checked how the part responds to it. The error "
            "estimate counts all that the change does to an answer."
        )
    averaged = assessment.calibration.offset > 0
    if others := [
        words for name, words in _CORRECTIONS.items() if name in contents.names and (averaged or name != "offset")
    ]:
        messages.append(
            f"Part of each answer comes from {' and '.join(others)}, which cannot follow the change. The error "
            "estimate counts all of that part."
        )
    error = max(assessment.error or 0.0, assessment.calibration.uncorrected)
    before = contents.change or Change(old, 0.0)
    remarks = laws_in_words(green.model, green.space, moved)
    remarks += [remark for remark in assessment.remarks or () if not is_of_laws(remark)]
    remarks += [f"Changed since training: {listing(own.label for own in changes)}."]
    assessment = replace(
        assessment,
        equation=" ".join([equation_in_words(green, moved), *remarks]),
        remarks=remarks,
        warnings=[*assessment.warnings, *messages],
        identified=assessment.identified and not unfelt,
        peak=None,
    )
    return replace(
        contents,
        terms=[equation_term(green) if term.green else term for term in contents.terms],
        posterior=moved,
        assessment=assessment,
        change=replace(before, doubt=max(before.doubt, 1.0 if unfelt else min(1.0, _CARRIED * error))),
    ), messages
