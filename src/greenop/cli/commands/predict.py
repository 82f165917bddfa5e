"""`greenop predict`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from greenop.cli.config.settings import Config, switch
from greenop.cli.console import print_table
from greenop.cli.data.cases import Cases, cases
from greenop.cli.data.loading import load_operator
from greenop.errors import InputWarning, listing, require
from greenop.io.writers import write_fields
from greenop.operator.operator import Operator
from greenop.report.metrics import keywords
from greenop.report.wording import in_units, percent

_LOW_COVERAGE, _LARGE_ERROR = 0.8, 0.1
_LISTED = 12  # answers whose estimates are printed


class _Estimates:
    """What `op.error` says of each answer, in its three measures."""

    def __init__(self, operator: Operator, inputs: Mapping[str, Any], names: Sequence[str]) -> None:
        self.names, self.relative = names, operator.error(**inputs)
        self.absolute, self.variation = (
            operator.error(**inputs, absolute=True),
            operator.error(**inputs, variation=True),
        )
        self.larger = np.maximum(self.relative, self.variation)
        self.worst_first = np.argsort(-self.larger, kind="stable").tolist()

    def doubted(self) -> list[str]:
        return [
            f"{self.names[k]} ({percent(self.larger[k])})"
            for k in self.worst_first
            if not self.larger[k] <= _LARGE_ERROR
        ]

    def summary(self) -> str:
        words = f"estimated error {percent(self.relative.max())}"
        return words if len(self.names) == 1 else f"{words} at most, {percent(np.median(self.relative))} in the median"

    def print(self) -> None:
        if len(self.names) == 1:
            changed = f", and {percent(self.variation[0])} of what the inputs change" if self.variation[0] else ""
            print(f"That is {in_units(self.absolute[0])} in u's units (root mean square){changed}.")
            return
        rows = [["", "Estimated error", "Of what the inputs change", "RMS in u's units"]]
        for k in sorted(self.worst_first[:_LISTED]):
            variation = percent(self.variation[k]) if self.variation[k] else "-"
            rows.append([self.names[k], percent(self.relative[k]), variation, in_units(self.absolute[k])])
        print_table(rows)
        if len(self.names) > _LISTED:
            print(f"These are the {_LISTED} least certain of the {len(self.names)} answers.")


def _doubts(operator: Operator, estimates: _Estimates | None, coverage: np.ndarray, names: Sequence[str]) -> list[str]:
    messages = []
    if estimates is None:
        if doubted := [f"{names[k]} ({coverage[k]:.2f})" for k in np.flatnonzero(coverage < _LOW_COVERAGE)]:
            messages.append(
                f"Low coverage for {listing(doubted, 5)}: these inputs are unlike the training data, so the results "
                "may be far off."
            )
    elif doubted := estimates.doubted():
        messages.append(f"The estimated error is large for {listing(doubted, 5)}, so the results may be far off.")
        if operator.verdict != "poor":
            messages.append("Train with samples like these inputs.")
    if operator.verdict == "poor":
        messages.append(f"The operator's verdict is poor: held-out samples were {operator.held_out_error:.0%} off.")
    return messages


def _write(operator: Operator, found: Cases, fields: Mapping[str, np.ndarray]) -> None:
    """`fields` are over the answers, and go into each one's file with its f and its flux."""
    mesh, midside = operator.mesh, {}
    fields = {**fields, **{name: found.inputs[name] for name in ("f", "flux") if name in found.inputs}}
    cellwise = {"f": found.inputs["cell_f"]} if "cell_f" in found.inputs and "f" not in fields else {}
    if mesh.midsides is not None:  # on a curved side, the node stands for the middle of its straight edge
        midside["u"] = operator.solve(**keywords(found.inputs), at=mesh.points[mesh.midsides.edges].mean(axis=1))
    for k, (path, layout) in enumerate(zip(found.paths, found.layouts, strict=True)):
        at_nodes, on_cells, between = ({name: v[k] for name, v in own.items()} for own in (fields, cellwise, midside))
        write_fields(path, layout, at_nodes, cellwise=on_cells, midside=between)


def run(config: Config) -> None:
    wanted, tolerance = switch(config["derived"] or False, "derived"), config["tolerance"]
    require(isinstance(tolerance, float | None), f"tolerance must be a number like 0.001, not {tolerance!r}.")
    operator, layout = load_operator(config)
    found = cases(operator, layout, config)
    operator = operator if tolerance is None else operator.compress(tolerance)
    inputs, names = keywords(found.inputs), [path.name for path in found.paths]
    solutions, derived = operator.solve(**inputs), operator.derived(**inputs) if wanted else {}
    coverage = operator.coverage(**inputs)
    estimates = None if operator.verdict is None else _Estimates(operator, inputs, names)
    if doubts := _doubts(operator, estimates, coverage, names):
        warnings.warn(" ".join(doubts + operator.warnings), InputWarning, stacklevel=1)
    _write(operator, found, {"u": solutions} | derived)
    written = found.paths[0] if len(names) == 1 else f"{len(names)} files to {found.paths[0].parent}"
    summary = [estimates.summary()] if estimates else []
    print("; ".join([f"Wrote {written}", *summary, f"lowest coverage {coverage.min():.2f}"]))
    if estimates:
        estimates.print()
