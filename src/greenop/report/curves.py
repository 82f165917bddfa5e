"""The report's curves: measured against predicted histories, each source's thermal impedance, and the laws."""

import warnings
from typing import Any

import numpy as np

from greenop.errors import InputWarning, coordinates
from greenop.identify.describe_laws import laws_of
from greenop.identify.posterior import LaplacePosterior
from greenop.mesh.loads import load_named
from greenop.operator.evaluation import Solved
from greenop.operator.operator import Operator, contents_of
from greenop.report.scene import Json
from greenop.report.wording import field_name

_HISTORIES = 6
_PLACES = 8
_POINTS = 400
_SOURCES = 12


def _curve(name: str, x: np.ndarray, y: np.ndarray, **style: Any) -> Json:
    some = np.flatnonzero(np.isfinite(y))[:: -(-len(x) // _POINTS)]
    return {"name": name, "x": x[some].tolist(), "y": y[some].tolist(), **style}


def measured_histories(operator: Operator, solved: Solved) -> list[Json]:
    """A plot for each history, of the places that it moves the most, and of some that it moves less."""
    assert solved.times is not None and solved.histories is not None
    points, truth, prediction = solved.observed
    ends = np.cumsum(np.bincount(solved.histories)) - 1
    files = [solved.name(last).rpartition(" @ ")[0] or "History" for last in ends]
    plots = []
    for number in np.flatnonzero(np.bincount(solved.histories) > 1)[:_HISTORIES]:
        own = np.flatnonzero(solved.histories == number)
        times = solved.times[own]
        order = np.argsort(-np.ptp(prediction[own, :, 0], axis=0))
        places = (
            order
            if len(order) <= _PLACES
            else order[np.unique(np.geomspace(1, len(order) / 2, _PLACES // 2).astype(int)) - 1]
        )
        curves = []
        for k, place in enumerate(places):
            name = coordinates(points[place], 3)
            curves += [
                _curve(name, times, prediction[own, place, 0], colour=k),
                _curve(name, times, truth[own, place, 0], colour=k, dots=True),
            ]
        steps = np.diff(times)[np.diff(times) > 0]
        title = files[number] if files.count(files[number]) == 1 else f"{files[number]} #{number}"
        plots.append(
            {
                "title": title,
                "y": field_name(operator),
                "logarithmic": bool(len(steps) and steps.max() > 100 * steps.min()),
                "curves": curves,
            }
        )
    return plots


def law_curves(operator: Operator) -> list[Json]:
    """A plot for each law, with its interval, over the range that the samples reached."""
    contents = contents_of(operator)
    if not (contents.green and isinstance(contents.posterior, LaplacePosterior)):
        return []
    plots = []
    for law in laws_of(contents.green.model, contents.green.space)[:_SOURCES]:
        values = law.at(law.points)
        widths = 2 * np.abs(law.deviations(contents.posterior))
        curves = [_curve("fitted", law.points, values, colour=0)]
        curves += [_curve("interval", law.points, values + sign * widths, colour=0, dots=True) for sign in (1, -1)]
        plots.append({"title": law.title, "x": law.variable, "y": law.name, "logarithmic": False, "curves": curves})
    return plots


def impedances(operator: Operator) -> list[Json]:
    """The mean rise on each loaded set after a step of 1 on that set. With fields alone, for f = 1 everywhere."""
    contents = contents_of(operator)
    operator = Operator(contents.linearised()) if contents.has_laws else operator
    trained = contents.assessment and contents.assessment.times
    if not trained or operator.components > 1:
        return []
    times = np.r_[0, np.geomspace(trained.shortest, 3 * trained.longest, 60)]
    columns = [name for name in contents.columns if load_named(operator.mesh, name, 1).kind in ("total", "density")]
    curves = []
    for k, column in enumerate(columns[:_SOURCES] or [None]):  # type: ignore[list-item]
        name = column.partition(":")[2] if column else "all"
        given: Json = {"loads": {column: 1.0}} if column else {"f": 1.0}
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # these loads are not the user's
            u = operator.simulate(times, **given, outputs=[f"mean:{name}"])[:, 0]
        curves.append(_curve(name, times[1:], u[1:] - u[0], colour=k))
    return [
        {
            "title": "Response to a unit step",
            "y": f"rise of {field_name(operator)}",
            "logarithmic": True,
            "curves": curves,
        }
    ]
