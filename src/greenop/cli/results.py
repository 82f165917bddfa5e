"""What a finished job writes and prints."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from greenop.analysis.metrics import errors, predictions
from greenop.analysis.report import Report
from greenop.baselines.regression import ridge
from greenop.cli import runs
from greenop.cli.console import error_table, print_table
from greenop.cli.problem import Problem
from greenop.cli.settings import Config
from greenop.cli.tracking import Tracker
from greenop.geometry.domain import Domain
from greenop.io.atomic import write_file
from greenop.io.matching import Layout
from greenop.io.samples import Samples
from greenop.io.writers import write_fields
from greenop.kernels.model import Kernel
from greenop.limits import GB, peak_memory
from greenop.operator.operator import Operator, contents_of
from greenop.operator.storage import FILE_NAME
from greenop.training.train import Trained


def reference_errors(domain: Domain, train: Samples, test: Samples) -> dict[str, Mapping[str, float]]:
    """The errors on `test` of the training mean and of ridge regression."""
    inputs = Samples.joined([train, test]).read_at(domain.nodes).values()
    x = np.concatenate(
        [v.reshape(len(v), -1) / (np.sqrt(np.mean(v[: len(train)] ** 2)) or 1.0) for v in inputs], axis=1
    )
    x, y = x - x[: len(train)].mean(axis=0), train.u[:, domain.free]
    basis, coefficients = ridge(torch.tensor(x[: len(train)]), torch.tensor(y - y.mean(axis=0)).flatten(1))
    changes = {
        "mean": 0.0,
        "ridge": (x[len(train) :] @ basis.numpy().T @ coefficients.numpy()).reshape(len(test), *y.shape[1:]),
    }
    result = {}
    for name, change in changes.items():
        u = test.u.copy()
        u[:, domain.free] = y.mean(axis=0) + change
        result[name] = errors(domain.mesh, domain.free, u, test.u)
    return dict(result)


def _timed(operator: Operator, splits: Mapping[str, Samples]) -> tuple[dict[str, np.ndarray], float]:
    started = time.perf_counter()
    return predictions(operator, splits), time.perf_counter() - started


def conclude(
    config: Config, folder: Path, problem: Problem, trained: Trained, tracker: Tracker, messages: list[str]
) -> None:
    """metrics.json is written last: it marks the run as complete."""
    operator, domain = trained.operator, problem.domain
    operator.save(folder / FILE_NAME)
    splits = trained.splits | ({"test": problem.test} if problem.test else {})
    if trained.scored:
        splits = {name: samples[: trained.scored if name == "test" else 1] for name, samples in splits.items()}
    predicted, first = _timed(operator, splits)
    # Time it again now that the matrix is built, unless every solve is as slow as the first.
    slow = trained.scored or (isinstance(contents_of(operator).model, Kernel) and not operator.nbytes)
    each = (first if slow else _timed(operator, splits)[1]) / sum(map(len, splits.values()))
    metrics: dict[str, Any] = {"model": config["model"]["name"], "case": config["case"]["name"], "seed": config["seed"]}
    metrics |= trained.facts | {
        "first_solve_seconds": first,
        "solve_seconds_per_sample": each,
        "nodes": len(domain.points),
    }
    metrics |= {name: errors(domain.mesh, domain.free, predicted[name], samples.u) for name, samples in splits.items()}
    rows, judged = {name: metrics[name] for name in splits}, list(splits)[-1]
    if judged != "train":
        known = problem.train if judged == "test" else trained.splits["train"]
        metrics["baselines"] = reference_errors(domain, known, splits[judged])
        titles = {"mean": "training mean", "ridge": "ridge regression"}
        rows |= {f"{judged}, {titles[name]}": figures for name, figures in metrics["baselines"].items()}
    metrics |= {"directions": operator.directions, "warnings": messages, "peak_memory_gb": peak_memory() / GB}
    if "sweep" in config:
        metrics["sweep"] = config["sweep"]["settings"]
    table, report, text = error_table(rows), Report(operator), runs.write_config(folder, config)
    tracker.update(trained.history)
    if config["report"]:
        report.add_history(trained.history)
        report.add_solutions(splits[judged].names, splits[judged].u, predicted[judged])
        report.add_kernels(modes=6 if operator.nbytes else 0)  # without a stored matrix, each sweep would take minutes
        metrics |= {name: value for name, value in report.facts.items() if name != "points"}
        write_fields(folder / "solution.vtu", Layout.of(domain.mesh), report.fields["solution"])
        write_file(folder / "report.html", report.html(f"greenop: {folder.resolve().name}", messages, table, text))
    write_file(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    tracker.conclude(metrics, report.pictures, folder / FILE_NAME)
    print()
    print_table(table)
    print(
        "Independent directions in the training data: "
        + ", ".join(f"{n} of {k}" for k, n in operator.directions.items())
    )
    print(f"Run: {folder}" + (f"\nReport: {folder / 'report.html'}" if config["report"] else ""), flush=True)
