"""The default model on every third-party data set of nodal fields: its errors, verdict, time and memory.

It uses the public API alone, so it can also measure another checkout: put that one's src on PYTHONPATH.
Give words as arguments to run only the problems whose names contain one.
"""

import os
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from experiments.harness import save, third_party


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
    for kind, samples in (("field", 10), ("hard", 20)):
        for path in sorted(data.glob(f"{kind}/*/train.npz")):
            tests = {part: path.with_stem(part) for part in ("test", "spots")}
            yield Problem(f"{kind}/{path.parent.name}", path, samples, tests)
            if path.parent.name == "inclusions":
                yield Problem("field/untagged", path, samples, tests, tagged=False)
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


def measured(problem: Problem) -> dict[str, Any]:
    warnings.simplefilter("ignore", greenop.InputWarning)
    import_module("greenop.training.fit")  # so that importing is not timed

    try:
        given = greenop.read_samples(problem.train, **problem.reading)
        mesh = given.mesh if problem.tagged else greenop.Mesh(given.mesh.points, given.mesh.cells)

        def arrays(samples: Any, part: slice) -> list[Any]:
            return [None if values is None else values[part] for values in (samples.f, samples.u, samples.flux)]

        f, u, flux = arrays(given, slice(problem.samples))
        started = time.process_time()
        op = greenop.fit(mesh, f, u, flux=flux, **{"dirichlet": given.dirichlet} | problem.fitting)
    except greenop.InputError as refusal:
        return {"problem": problem.name, "verdict": "refused", "equation": str(refusal).replace(str(problem.train), "")}
    row = {"problem": problem.name, "verdict": op.verdict, "cpu_seconds": time.process_time() - started}
    row["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    tests = {k: arrays(greenop.read_samples(v, **problem.reading), slice(None)) for k, v in problem.tests.items()}
    for part, (f, u, flux) in (tests or {"test": arrays(given, slice(problem.samples, None))}).items():
        if len(u):
            row[f"{part}_rel_l2"] = op.evaluate(f, u, flux)["rel_l2"]
            row[f"{part}_estimate"] = float(np.mean(op.error(f, u, flux)))
    return row | {"equation": op.equation, "warnings": " ".join(op.warnings)}


def main(words: list[str]) -> None:
    if not (data := third_party("")):
        return
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    chosen = [problem for problem in problems(data) if not words or any(word in problem.name for word in words)]
    rows = []
    # Each problem gets a new process, so that its peak memory is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in pool.map(measured, chosen):
            print({key: float(f"{v:.3g}") if isinstance(v, float) else v for key, v in row.items()}, flush=True)
            rows.append(row)
    if not words:
        save("survey", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
