"""Other solvers' runs in time, with parameters and with nonlinear responses, learned as a user would type them.

An error is the norm of the miss over that of the rise, over all nodes, times and test runs of one kind. Give words as
arguments to run only the problems whose names contain one.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import greenop
from experiments.harness import Run, conclude, launch, matching, third_party
from experiments.tables import markdown, read, shown

_CALCULIX = {"mesh.path": "train/model.inp", "data.train": "train", "data.loads": "loads.csv"}
_ARRAYS = {"data.train": "train.npz"}
_LOGGER = {"mesh.path": "model.inp", "data.train": "train/log.csv", "data.sensors": "sensors.csv"}


class Score(NamedTuple):
    """All are relative to the rise. `digits` is what six digits leave open of the true answer."""

    error: float
    estimate: float
    digits: float = 0.0


def _score(misses: Any, estimates: Any, rises: Any) -> Score:
    return Score(*(float(np.linalg.norm(values) / np.linalg.norm(rises)) for values in (misses, estimates)))


def on_a_table(op: greenop.Operator, unlike: bool, level: float, truth: str | None = None) -> Score:
    """For a history of loads in test/NAME.csv, whose true answer is in test/NAME.npz."""
    name = "unlike" if unlike else "cycle"
    table = np.genfromtxt(f"test/{name}.csv", delimiter=",", names=True, deletechars="")
    true = np.load(f"test/{truth or name}.npz")
    loads = {column: table[column] for column in table.dtype.names[1:]}
    u, errors = op.simulate(table["time"], loads=loads, at=true["points"], errors=True)
    rows = np.searchsorted(table["time"], true["times"] - 1e-9)
    return _score(u[rows] - true["u"], errors[rows], true["u"] - level)


def on_histories(op: greenop.Operator, unlike: bool) -> Score:
    true = np.load("unlike.npz" if unlike else "test.npz")
    answers = []
    for f, u in zip(true["f"], true["u"], strict=True):
        given = {"g": u, "initial": u[0]} if len(op.dirichlet_nodes) else {}
        answers.append(op.simulate(true["times"], f, **given, errors=True))
    u, errors = np.swapaxes(answers, 0, 1)
    return _score(u - true["u"], errors, true["u"])


def _on_samples(op: greenop.Operator, test: Any, rows: slice, level: Any) -> Score:
    given = {key: value for key, value in test.arguments().items() if key in ("f", "flux", "loads")}
    given["g"] = test.u if len(op.dirichlet_nodes) else None
    free = np.setdiff1d(np.arange(len(op.mesh.points)), op.dirichlet_nodes)
    misses = (op.solve(**given) - test.u)[rows][:, free]
    rises = (test.u - np.reshape(level, (-1, 1)))[rows][:, free]
    score = _score(misses, op.error(**given, absolute=True)[rows] * np.sqrt(len(free)), rises)
    return score._replace(digits=float(5e-7 * np.abs(test.u).max() / np.sqrt(np.mean(rises**2))))


def on_arrays(op: greenop.Operator, unlike: bool) -> Score:
    return _on_samples(op, greenop.read_samples("unlike.npz" if unlike else "test.npz"), slice(None), 0.0)


def on_runs(op: greenop.Operator, unlike: bool, level: float | None = None) -> Score:
    """The first three test runs are like the training ones. The `level` is by default each run's ambient."""
    test = greenop.read_samples("test", op.mesh, u="NDTEMP", f=0, loads="loads.csv")
    return _on_samples(op, test, slice(3, None) if unlike else slice(3), level or test.loads["ambient"])


@dataclass(frozen=True)
class Problem:
    """`files` are settings that name files in its `folder`, in which `score` runs too."""

    folder: str
    files: Mapping[str, str]
    settings: Sequence[str]
    score: Callable[[greenop.Operator, bool], Score]
    model: str = "structured"

    @property
    def name(self) -> str:
        return f"{Path(self.folder).name}_{self.model}"

    def keys(self, data: Path) -> list[str]:
        files = [f"{key}={data / self.folder / name}" for key, name in self.files.items()]
        return [*files, *self.settings, f"model={self.model}"]

    def scores(self, data: Path, op: greenop.Operator) -> tuple[Score, Score]:
        """For familiar loads, and for unlike ones."""
        with chdir(data / self.folder):
            return self.score(op, False), self.score(op, True)


_FLOATING = ["data.u=NDTEMP", "data.dirichlet=none"]
PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("beyond/module", _CALCULIX, [*_FLOATING, "data.time=true"], partial(on_a_table, level=338)),
        Problem(
            "beyond/logger", _LOGGER, ["data.hold=previous", "data.dirichlet=none"], partial(on_a_table, level=22.5)
        ),
        Problem("beyond/plume", _ARRAYS, [], on_histories),
        Problem("beyond/die_in_time", _ARRAYS, [], on_histories, "networks"),
        Problem("beyond/die_in_time", _ARRAYS, [], on_histories),
        Problem("beyond/fan", _CALCULIX, _FLOATING, on_runs),
        Problem("beyond/blocks", _ARRAYS, [], on_arrays),
        Problem("beyond/die_with_parameters", _ARRAYS, [], on_arrays, "networks"),
        Problem("beyond/radiator", _CALCULIX, _FLOATING, partial(on_runs, level=200)),
        Problem("solvers/nonlinear", _CALCULIX, ["data.u=NDTEMP", "data.dirichlet=COLD"], partial(on_runs, level=300)),
        Problem("beyond/kirchhoff", _ARRAYS, [], on_arrays),
        Problem("beyond/kirchhoff", _ARRAYS, [], on_arrays, "networks"),
        Problem("beyond/die_hot", _ARRAYS, [], on_arrays, "networks"),
    )
}
_IN_TIME = ("module", "logger", "plume", "die_in_time")


def _row(problem: Problem, data: Path, run: Run) -> dict[str, Any]:
    op = greenop.load(run.folder)
    row: dict[str, Any] = {"problem": Path(problem.folder).name, "model": problem.model}
    for kind, score in zip(("familiar", "unlike"), problem.scores(data, op), strict=True):
        row |= {kind: score.error, f"{kind}_estimate": score.estimate}
    row |= {"verdict": op.verdict, "equation": op.equation, "warnings": " ".join(op.warnings)}
    return row | {key: run.metrics[key] for key in ("cpu_seconds", "peak_memory_gb", "commit")}


def _table(timed: bool) -> str:
    rows = [
        [
            row["problem"],
            row["model"].replace("structured", "default"),
            *(
                " / ".join(shown(row[kind + end], "error") for kind in ("familiar", "unlike"))
                for end in ("", "_estimate")
            ),
            f"{float(row['cpu_seconds']):.0f}",
            f"{float(row['peak_memory_gb']):.1f}",
        ]
        for row in read("beyond")
        if (row["problem"] in _IN_TIME) == timed
    ]
    return markdown(["Problem", "Model", "Error", "Estimate", "CPU seconds", "GB"], rows)


def in_time() -> str:
    return _table(timed=True)


def with_laws() -> str:
    return _table(timed=False)


def main(words: list[str]) -> int:
    if not (folder := third_party("beyond")):
        return 0
    data = folder.parent
    chosen = matching(PROBLEMS, words).values()
    runs = [Run(f"beyond/{problem.name}", problem.keys(data)) for problem in chosen]
    if launch(runs, fresh=True):
        return 1
    rows = [_row(problem, data, run) for problem, run in zip(chosen, runs, strict=True)]
    conclude("beyond", rows, whole=not words)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
