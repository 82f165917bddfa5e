"""Whether a model's stated values, and its laws, keep each coefficient within its bounds."""

from __future__ import annotations

from greenop.errors import InputError
from greenop.fem.space import Space
from greenop.pde.laws import FACTOR
from greenop.pde.model import Model

OVERSHOOT = 0.02  # of a field's largest value, by which one that is truly zero somewhere may fall below that


def check_stated(model: Model, space: Space) -> list[str]:
    """Refuse a set that the mesh lacks, and a value that is out of bounds.

    Returns:
        A sentence for each statement that has nowhere to act. An ambient may also act through a reaction.
    """
    idle = []
    for statement in model.stated:
        values = model.stated_values(space, statement)
        mask = model.where_stated(space, statement)
        if mask.any():
            statement.check(model.family, values[mask] if len(values) > 1 else values)
        elif statement.name != "ambient" and values.any():
            idle.append(f"{statement.label} has no effect, since this part has no such boundary.")
    return idle


def negative_laws(model: Model, space: Space) -> list[str]:
    """For the values that it has been given: a sentence for each coefficient that a law takes out of its bounds."""
    fields = model.fields(space)
    found = ["the leading coefficient"] if FACTOR in fields and fields[FACTOR].min() <= -1 else []
    found += [
        b.field
        for b in model.laws
        if model.prior(b.field).positive and fields[b.field].min() < -OVERSHOOT * fields[b.field].max()
    ]
    sentences = [f"The law that was fitted turns {name} negative." for name in dict.fromkeys(found)]
    for statement in (statement for statement in model.stated if statement.variables):
        values = model.stated_values(space, statement)
        try:
            statement.check(model.family, values[model.where_stated(space, statement)] if len(values) > 1 else values)
        except InputError as error:
            sentences.append(str(error))
    return sentences
