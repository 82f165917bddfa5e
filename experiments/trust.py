"""How well `op.error` knows the errors that the other studies measured. It runs nothing of its own."""

from collections.abc import Iterator

import numpy as np

from experiments.tables import Row, markdown, read, shown

_COVERED, _CAUTIOUS = 0.9, 4.0  # the aims: the least share within twice the estimate, and the most ratio of medians


def _groups() -> Iterator[tuple[str, str, dict[str, Row], tuple[str, str]]]:
    """The data, the model, a row for each problem, and the columns' prefixes for familiar and for unlike loads."""
    for title, learner, prefix in (("default", "structured", "field/"), ("networks", "networks", "networks/")):
        parts = {
            row["problem"].removeprefix(prefix): row for row in read("survey") if row["problem"].startswith(prefix)
        }
        yield "[parts](parts.md)", title, parts, ("test", "spots")
        hard = {row["problem"]: row for row in read("hard", model=learner, samples=20)}
        yield "[no equation](networks.md)", title, hard, ("test", "spots")
        solvers = {row["model"]: row for row in read("solvers", learner=learner)}
        yield "[solvers](solvers.md)", title, solvers, ("familiar", "unlike")


def table() -> str:
    lines = []
    for data, model, rows, kinds in _groups():
        covered, ratio = (
            np.array([[float(row[f"{kind}_{name}"]) for kind in kinds] for row in rows.values()])
            for name in ("covered", "ratio")
        )
        names = np.array(list(rows))
        misses = [", ".join(names[bad.any(axis=1)]) or "none" for bad in (covered < _COVERED, ratio > _CAUTIOUS)]
        shares = " / ".join(shown(share, "share") for share in covered.mean(axis=0))
        lines.append([data, model, shares, " / ".join(f"{own:.1f}" for own in np.median(ratio, axis=0)), *misses])
    return markdown(["Data", "Model", "Covered", "Estimate over error", "Too low on", "Too high on"], lines)
