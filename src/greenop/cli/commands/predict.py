"""`greenop predict`."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from greenop.cli.config.settings import Config, print_notes, switch
from greenop.cli.console import print_table
from greenop.cli.data.cases import Cases, cases
from greenop.cli.data.loading import load_operator
from greenop.cli.runs.history import is_history, write_history
from greenop.cli.runs.table import peak_in_words, write_results
from greenop.errors import InputWarning, listing, require
from greenop.io.writers import write_fields
from greenop.limits import require_memory
from greenop.operator.answers import at_all_nodes
from greenop.operator.evaluation import keywords
from greenop.operator.operator import Operator, contents_of, solving_of
from greenop.operator.quantities import all_points
from greenop.report.estimates import Estimates
from greenop.report.wording import percent, poor_verdict

_LOW_COVERAGE, _LARGE_ERROR = 0.8, 0.1
_LISTED = 12  # answers whose estimates are printed


def _print_estimates(estimates: Estimates, names: Sequence[str]) -> None:
    if len(names) == 1:
        print(f"That is {estimates.in_words(0)}.")
        return
    print_table(estimates.table(names, _LISTED))
    if len(names) > _LISTED:
        print(f"These are the {_LISTED} least certain of the {len(names)} answers.")


def _summary(relative: np.ndarray) -> str:
    words = f"estimated error {percent(relative.max())}"
    return words if len(relative) == 1 else f"{words} at most, {percent(np.median(relative))} in the median"


def _doubts(operator: Operator, estimates: Estimates | None, coverage: np.ndarray, names: Sequence[str]) -> list[str]:
    messages = []
    if contents_of(operator).misstated:
        messages.append(
            "Training found the boundary misstated, so the results may be far off, whatever their estimate."
        )
    if estimates is None:
        if doubted := [f"{names[k]} ({share:.2f})" for k, share in enumerate(coverage) if share < _LOW_COVERAGE]:
            messages.append(
                f"Low coverage for {listing(doubted, 5)}: these inputs are unlike the training data, so the results "
                "may be far off."
            )
    elif unsure := [k for k in estimates.worst_first if not estimates.larger[k] <= _LARGE_ERROR]:
        doubted = [f"{names[k]} ({percent(estimates.larger[k])})" for k in unsure]
        messages.append(f"The estimated error is large for {listing(doubted, 5)}, so the results may be far off.")
        if operator.verdict != "poor":
            messages.append("Train with samples like these inputs.")
    if operator.verdict == "poor":
        messages.append(poor_verdict(operator))
    return messages


def _write(operator: Operator, found: Cases, fields: Mapping[str, np.ndarray]) -> None:
    """`fields` are over the answers and all nodes, and go into each one's file with its f and its flux."""
    count = len(operator.mesh.points)
    inputs = found.whole
    midside = {name: values[:, count:] for name, values in fields.items()} if operator.mesh.midsides else {}
    fields = {name: values[:, :count] for name, values in fields.items()}
    fields |= {name: inputs[name] for name in ("f", "flux") if name in inputs}
    cellwise = {"f": inputs["cell_f"]} if "cell_f" in inputs and "f" not in fields else {}
    for k, (path, layout) in enumerate(zip(found.paths, found.layouts, strict=True)):
        at_nodes, on_cells, between = ({name: v[k] for name, v in own.items()} for own in (fields, cellwise, midside))
        write_fields(path, layout, at_nodes, cellwise=on_cells, midside=between)


def run(config: Config) -> None:
    wanted, tolerance = switch(config["derived"] or False, "derived"), config["tolerance"]
    require(isinstance(tolerance, float | None), f"tolerance must be a number like 0.001, not {tolerance!r}.")
    operator, layout = load_operator(config)
    if is_history(operator, config):
        write_history(operator, layout, config)
        return
    require(
        config["initial"] is None and config["data"].get("hold") is None,
        "initial and data.hold are for a history. Give loads=TABLE with a column `time`.",
    )
    found = cases(operator, layout, config)
    operator = operator if tolerance is None else operator.compress(tolerance)
    if config["outputs"] is not None:
        require(not wanted, "derived=true is for files of fields. In a table, name the field, as in max:LUG:von_mises.")
        write_results(operator, found, config["outputs"])
        return
    inputs = keywords(found.whole)
    names = found.names
    size = 8.0 * len(names) * len(all_points(operator.mesh)) * operator.components * (60 if wanted else 8)
    require_memory(size, f"Writing {len(names):,} fields", "Split the table, or ask for outputs=[max:SET] alone.")
    fields = at_all_nodes(solving_of(operator), inputs, wanted)
    coverage = operator.coverage(**inputs)
    estimates = None if operator.verdict is None else Estimates.of(operator, inputs, len(names))
    if doubts := _doubts(operator, estimates, coverage, names):
        warnings.warn(" ".join(doubts + operator.warnings), InputWarning, stacklevel=1)
    _write(operator, found, fields)
    written = found.paths[0] if len(names) == 1 else f"{len(names)} files to {found.paths[0].parent}"
    summary = [_summary(estimates.relative)] if estimates else []
    print("; ".join([f"Wrote {written}", *summary, f"lowest coverage {coverage.min():.2f}"]))
    sizes = (
        fields["u"]
        if operator.components == 1 and not operator.complex
        else np.linalg.norm(np.atleast_3d(fields["u"]), axis=2)
    )
    case, node = np.unravel_index(sizes.argmax(), sizes.shape)
    print(peak_in_words(operator, names[case], float(sizes[case, node]), None, int(node)))
    if estimates:
        _print_estimates(estimates, names)
    if estimates and wanted:
        print_notes(
            ["The estimates are of u. Its gradient, flux and stress are less exact, above all on a coarse mesh."]
        )
