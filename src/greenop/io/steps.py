"""Which steps of a file or a case are samples."""

from collections.abc import Sequence
from typing import Any

from greenop.errors import InputError, require

Steps = str | Sequence[int] | None


def checked_steps(steps: Any) -> Steps:
    """From what a user gave: all, first, last, or the steps' numbers."""
    if steps is None or steps in ("all", "first", "last"):
        return steps
    words = steps if isinstance(steps, list | tuple | range) else str(steps).strip("[] ").split(",")
    try:
        numbers = [int(str(word)) for word in words]
    except ValueError:
        numbers = []
    require(numbers, f"data.steps must be all, first, last, or a list of step numbers such as [1,2], not {steps!r}.")
    return numbers


def chosen_steps(steps: Steps, count: int, place: object) -> list[int]:
    """Positions among `count` steps. They count from 0, and a negative number counts from the end."""
    if steps is None or isinstance(steps, str):
        return {"first": [0], "last": [count - 1]}.get(str(steps), list(range(count)))
    for number in steps:
        if not -count <= number < count:
            raise InputError(f"data.steps names step {number}, but {place} has the steps 0 to {count - 1}.")
    return sorted({number % count for number in steps})
