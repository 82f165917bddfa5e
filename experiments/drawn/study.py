"""The default model on drawn problems.

    python -m experiments.drawn.study            the published seeds, recorded in results/drawn.csv
    python -m experiments.drawn.study working    the seeds to work with, printed only

Look at single problems, and choose rules, on the working seeds alone. The published ones then say what a user can
expect of a problem that had no part in the design.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from experiments.drawn.problems import OBSERVATIONS
from experiments.drawn.scores import measured
from experiments.harness import recorded, save
from experiments.tables import Row, markdown, read, shown

WORKING = range(100)
PUBLISHED = range(1000, 1100)


def _summary(title: str, rows: Sequence[Row]) -> list[str]:
    keys = ("error", "estimate", "peak_error", "peak_estimate", "cpu_seconds")
    errors, estimates, peaks, peak_estimates, seconds = (np.array([float(row[key]) for row in rows]) for key in keys)
    scores = np.array([float(score) for row in rows for score in row["standard_scores"].split()])
    return [
        title,
        str(len(rows)),
        " / ".join(shown(np.quantile(errors, share), "error") for share in (0.5, 0.9)),
        shown(np.mean([str(row["true_form"]) == "True" for row in rows]), "share"),
        " / ".join(shown(np.mean(a <= 2 * b), "share") for a, b in ((errors, estimates), (peaks, peak_estimates))),
        f"{np.median(estimates) / np.median(errors):.1f} / {np.median(estimates / errors):.1f}",
        f"{shown(np.mean(scores <= 2), 'share')} / {np.median(scores):.2f}",
        f"{seconds.mean():.1f}",
    ]


def table(rows: Sequence[Any] | None = None) -> str:
    rows = read("drawn") if rows is None else rows
    groups = {kind.capitalize(): [row for row in rows if row["observed"] == kind] for kind in OBSERVATIONS}
    header = [
        "Observed",
        "Problems",
        "Error, median / 90%",
        "True form",
        "Covered: part / peak",
        "Estimate over error: of the medians / median",
    ]
    header += ["Within two deviations / median score", "CPU seconds"]
    return markdown(header, [_summary(title, own) for title, own in (groups | {"All": rows}).items()])


def run(
    name: str, measure: Callable[[int], Row], seeds: Mapping[str, Iterable[int]], summary: Callable[..., str]
) -> None:
    """A study of the `seeds` that the command line names: the "published" ones, or else the "working" ones."""
    if (words := sys.argv[1:]) not in ([], ["working"]):
        sys.exit("Give no argument for the published seeds, or `working` for those to work with.")
    rows = recorded({f"{name}/{seed}": partial(measure, seed) for seed in seeds["working" if words else "published"]})
    print(summary(rows))
    if not words:
        save(name, rows)


if __name__ == "__main__":
    run("drawn", measured, {"working": WORKING, "published": PUBLISHED}, table)
