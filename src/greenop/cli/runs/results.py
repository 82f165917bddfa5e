"""What a finished job writes and prints."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from greenop.baselines.yardsticks import reference_errors
from greenop.cli.config.settings import Config
from greenop.cli.console import print_table
from greenop.cli.data.problem import Problem
from greenop.cli.runs.folder import write_config
from greenop.cli.runs.tracking import Tracker
from greenop.io.atomic import write_file
from greenop.io.matching import Layout
from greenop.io.samples import Samples
from greenop.io.writers import write_fields
from greenop.limits import GB, peak_memory
from greenop.operator.operator import Operator
from greenop.operator.storage import FILE_NAME
from greenop.report.metrics import Solved, solve_splits
from greenop.report.report import Report
from greenop.report.wording import SHARED_DISCRETISATION, SPLITS, error_table, verdict_sentence
from greenop.training.job import Trained

_SECONDS_TO_REPEAT = 10


def _timed(operator: Operator, splits: Mapping[str, Samples], once: bool) -> tuple[dict[str, Solved], dict[str, float]]:
    """The first solve builds what later ones reuse, so it is timed again, unless that could take long."""
    started = time.perf_counter()
    solved = solve_splits(operator, splits)
    first = later = time.perf_counter() - started
    if not once and (first < _SECONDS_TO_REPEAT or operator.nbytes):
        started = time.perf_counter()
        solve_splits(operator, splits)
        later = time.perf_counter() - started
    return solved, {"first_solve_seconds": first, "solve_seconds_per_sample": later / sum(map(len, splits.values()))}


def _measured(operator: Operator, problem: Problem, trained: Trained) -> tuple[str, Solved, dict[str, Any]]:
    """The least familiar split with its predictions, and the errors and times for metrics.json."""
    splits = trained.splits | ({"test": problem.test} if problem.test else {})
    if trained.scored:
        splits = {name: samples[: trained.scored if name == "test" else 1] for name, samples in splits.items()}
    judged = list(splits)[-1]
    wanted = {name: samples for name, samples in splits.items() if name == judged or name not in operator.metrics}
    solved, metrics = _timed(operator, wanted, once=bool(trained.scored))
    # Where training has measured a split, its figure stands: it may be cross-validated.
    errors: dict[str, Any] = {name: part.errors() for name, part in solved.items()} | operator.metrics
    if judged != "train":
        known = problem.train if judged == "test" else trained.splits["train"]
        errors["baselines"] = reference_errors(problem.domain, known, splits[judged])
    return judged, solved[judged], metrics | errors


def _notes(config: Config, operator: Operator) -> list[str]:
    shared = config["case"]["name"] != "files" and not config["sampling"].get("refine") and operator.coefficients()
    return [SHARED_DISCRETISATION] if shared else []


def conclude(
    config: Config, folder: Path, problem: Problem, trained: Trained, tracker: Tracker, messages: list[str]
) -> None:
    """metrics.json is written last: it marks the run as complete."""
    trained.operator.save(folder / FILE_NAME)
    operator = trained.operator if trained.device.type == "cpu" else trained.operator.to(trained.device)
    judged, solved, measured = _measured(operator, problem, trained)
    metrics: dict[str, Any] = {"model": config["model"]["name"], "case": config["case"]["name"], "seed": config["seed"]}
    metrics |= {"verdict": operator.verdict, "held_out_error": operator.held_out_error, "equation": operator.equation}
    metrics |= trained.facts | {"nodes": len(operator.mesh.points)} | measured
    metrics |= {"directions": operator.directions, "warnings": messages, "peak_memory_gb": peak_memory() / GB}
    if "sweep" in config:
        metrics["sweep"] = config["sweep"]["settings"]
    rows = {name: metrics[name] for name in SPLITS if name in metrics}
    rows |= metrics.get("baselines", {})
    report, notes = Report(operator, solved, trained.history, split=judged), _notes(config, operator)
    text = write_config(folder, config)
    tracker.update(trained.history)
    if config["report"]:
        metrics |= {name: value for name, value in report.facts.items() if name != "points"}
        page = report.html(f"greenop: {folder.resolve().name}", messages, rows, notes, text)
        write_fields(folder / "solution.vtu", Layout.of(operator.mesh), report.solution)
        write_file(folder / "report.html", page)
    write_file(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    tracker.conclude(metrics, report.pictures if config["report"] and tracker.run else {}, folder / FILE_NAME)
    print()
    print_table(error_table(rows))
    lines = [*(f"Note: {note}" for note in notes), f"Run: {folder}"]
    lines += [f"Report: {folder / 'report.html'}"] * config["report"]
    lines += [f"Found: {operator.equation}"] * bool(operator.equation)
    print(*lines, f"Verdict: {operator.verdict or 'none'}. {verdict_sentence(operator)}", sep="\n", flush=True)
