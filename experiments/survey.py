"""The third-party data sets of nodal fields: the errors and their estimates, the verdict, the time and the memory.

A problem that has been run is not run again. Give words as arguments to run only the problems whose names contain one.
"""

import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from experiments.harness import RUNS, conclude, matching, recorded, third_party
from experiments.tables import Row, markdown, read, shown


@dataclass(frozen=True)
class Problem:
    """The first `samples` of `train` are fitted. Without `tests`, the others are the test samples."""

    name: str
    train: Path
    samples: int
    tests: dict[str, Path] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    tagged: bool = True


def problems(data: Path) -> Iterator[Problem]:
    for path in sorted(data.glob("field/*/train.npz")):
        tests = {part: path.with_stem(part) for part in ("test", "spots")}
        yield Problem(f"field/{path.parent.name}", path, 10, tests)
        yield Problem(f"networks/{path.parent.name}", path, 10, tests, fitting={"model": "networks"})
        if path.parent.name == "inclusions":
            yield Problem("field/untagged", path, 10, tests, tagged=False)
    for path in sorted(data.glob("line/*.mat")):
        yield Problem(f"line/{path.stem}", path, 20)
    for name in ("heat", "plate", "pipe", "stokes"):
        folder = data / "authors" / name
        yield Problem(f"authors/{name}", folder / "train", 70, {"test": folder / "test"}, {"skip_foreign": True})
    faults, unheld = data / "faults", {"dirichlet": False}
    for path in sorted(faults.glob("greenlearning/*.mat")):
        yield Problem(f"faults/{path.stem}", path, 15)
    for name in ("to_edge", "tapered"):
        yield Problem(f"faults/{name}", faults / f"face_flux/{name}.npz", 10, {}, {"f": 0}, {"dirichlet": "ymin"})
    for name, reading, fitting in (("deepoheat", {"f": 0}, unheld), ("hotspot", {}, unheld), ("k_of_T", {}, {})):
        tests = {"test": faults / name / "test.npz"}
        yield Problem(f"faults/{name}", faults / name / "train.npz", 20, tests, reading, fitting)


def _arrays(samples: Any, part: slice = slice(None)) -> list[Any]:
    return [None if values is None else values[part] for values in (samples.f, samples.u, samples.flux)]


def scores(op: greenop.Operator, f: np.ndarray, u: np.ndarray, flux: np.ndarray | None) -> dict[str, float]:
    """`covered` is the share of the errors that are at most twice their estimate, and `ratio` that of the medians."""
    free = np.setdiff1d(np.arange(u.shape[1]), op.dirichlet_nodes)
    miss, size = (np.linalg.norm(v[:, free].reshape(len(u), -1), axis=1) for v in (op.solve(f, u, flux) - u, u))
    errors, estimates = miss / size, op.error(f, u, flux)
    return {
        "rel_l2": op.evaluate(f, u, flux)["rel_l2"],
        "worst": float(errors.max()),
        "covered": float(np.mean(errors <= 2 * estimates)),
        "ratio": float(np.median(estimates) / np.median(errors)),
    }


def fitted(problem: Problem) -> tuple[greenop.Operator, dict[str, Any]]:
    warnings.simplefilter("ignore", greenop.InputWarning)
    import_module("greenop.training.fit")  # so that importing is not timed
    given = greenop.read_samples(problem.train, **problem.reading)
    mesh = given.mesh if problem.tagged else greenop.Mesh(given.mesh.points, given.mesh.cells)
    (f, u, flux), started = _arrays(given, slice(problem.samples)), time.process_time()
    op = greenop.fit(mesh, f, u, flux=flux, **{"dirichlet": given.dirichlet} | problem.fitting)
    row = {"problem": problem.name, "samples": len(u), "verdict": op.verdict}
    row["cpu_seconds"] = time.process_time() - started
    row["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    tests = {part: _arrays(greenop.read_samples(path, **problem.reading)) for part, path in problem.tests.items()}
    for part, arrays in (tests or {"test": _arrays(given, slice(problem.samples, None))}).items():
        if len(arrays[1]):
            row |= {f"{part}_{name}": value for name, value in scores(op, *arrays).items()}
    return op, row | {"equation": op.equation, "warnings": " ".join(op.warnings)}


def measured(problem: Problem) -> dict[str, Any]:
    op, row = fitted(problem)
    op.save(RUNS / "survey" / f"{problem.name}.safetensors")
    return row


def _pair(row: Row) -> str:
    return " / ".join(shown(row[key], key) for key in ("test_rel_l2", "spots_rel_l2") if row[key])


def parts() -> str:
    def cells(row: Row) -> list[str]:
        name = row["problem"].removeprefix("field/")
        alone = "".join(map(_pair, read("survey", problem=f"networks/{name}")))
        return [name, _pair(row), f"{float(row['cpu_seconds']):.0f}", alone]

    rows = [row for row in read("survey") if row["problem"].startswith("field/")]
    return markdown(["Part", "Default model", "CPU seconds", "Networks alone"], map(cells, rows))


def published() -> str:
    rows = [row for row in read("survey") if row["problem"].startswith(("authors/", "line/"))]
    cells = ([row["problem"], row["samples"], _pair(row), f"{float(row['cpu_seconds']):.0f}"] for row in rows)
    return markdown(["Data set", "Samples", "Error", "CPU seconds"], cells)


def main(words: list[str]) -> None:
    if not (data := third_party("")):
        return
    chosen = matching({problem.name: problem for problem in problems(data)}, words)
    rows = recorded({f"survey/{name}": partial(measured, problem) for name, problem in chosen.items()}, fresh=True)
    columns = dict.fromkeys(key for row in rows for key in row)
    conclude("survey", [{key: row.get(key, "") for key in columns} for row in rows], whole=not words)


if __name__ == "__main__":
    main(sys.argv[1:])
