"""The networks alone on the drawn problems that have whole fields. They refuse to train on a few sensors.

python -m experiments.drawn.networks            the published seeds, recorded in results/drawn_networks.csv
python -m experiments.drawn.networks working    the seeds to work with, printed only
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from experiments.drawn.problems import draw
from experiments.drawn.scores import measured
from experiments.drawn.study import PUBLISHED, WORKING, run
from experiments.tables import markdown, read, shown

_FAR = 0.1


def _with_fields(seeds: Iterable[int]) -> Iterator[int]:
    return (seed for seed in seeds if draw(seed).kinds["observed"] != "sensors")


def _summary(title: str, rows: Sequence[Any]) -> list[str]:
    keys = ("error", "estimate", "peak_error", "peak_estimate")
    errors, estimates, peaks, peak_estimates = (np.array([float(row[key]) for row in rows]) for key in keys)
    identified = np.array([str(row["identified"]) == "True" for row in rows])
    return [
        title,
        str(len(rows)),
        shown(np.median(errors), "error"),
        " / ".join(shown(np.mean(a <= 2 * b), "share") for a, b in ((errors, estimates), (peaks, peak_estimates))),
        f"{np.median(estimates) / np.median(errors):.1f}",
        f"{np.sum(errors > _FAR)} / {np.sum(identified & (errors > _FAR))}",
    ]


def table(rows: Sequence[Any] | None = None) -> str:
    rows = read("drawn_networks") if rows is None else rows
    groups = {
        kind.capitalize(): [row for row in rows if row["observed"] == kind] for kind in ("fields", "noisy fields")
    }
    header = ["Observed", "Problems", "Median error", "Covered: part / peak", "Estimate over error, of the medians"]
    header += ["Over 10% off / of those, called identified"]
    return markdown(header, [_summary(title, own) for title, own in (groups | {"All": rows}).items()])


if __name__ == "__main__":
    seeds = {"working": _with_fields(WORKING), "published": _with_fields(PUBLISHED)}
    run("drawn_networks", partial(measured, model="networks"), seeds, table)
