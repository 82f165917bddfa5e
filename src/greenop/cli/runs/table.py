"""`greenop predict outputs=[...]`: one table, with a row for each case."""

import warnings
from typing import Any

import numpy as np

from greenop.cli.config.overrides import split_commas
from greenop.cli.console import print_table
from greenop.cli.data.cases import Cases
from greenop.errors import InputWarning, coordinates, listing
from greenop.io.writers import write_csv
from greenop.operator.answers import results_of
from greenop.operator.operator import Operator, contents_of, solving_of
from greenop.operator.quantities import all_points
from greenop.report.wording import field_name, poor_verdict

_SHOWN = 12  # rows on the terminal
_LARGE_ERROR = 0.1  # of the range of u in a case


def output_list(value: Any) -> list[Any]:
    """A list that was typed comes as text, since a set's name may hold any character."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    listed = text.startswith("[") and text.endswith("]") and text[1:].lstrip()[:1] not in "+-.0123456789"
    return [word.strip().strip("'\"") for word in split_commas(text[1:-1] if listed else text) if word.strip()]


def peak_in_words(operator: Operator, case: str, value: float, error: float | None, node: int) -> str:
    """`node` may be a mid-side one."""
    mesh = operator.mesh
    count = len(mesh.points)
    corners = [node] if node < count or mesh.midsides is None else mesh.midsides.edges[node - count]
    around = np.flatnonzero(np.isin(mesh.cells, corners).sum(axis=1) == len(corners))
    regions = [
        name for name, cells in mesh.regions.items() if len(cells) < len(mesh.cells) and np.isin(around, cells).any()
    ]
    inside = f", in {min(regions, key=lambda name: len(mesh.regions[name]))}" if regions else ""
    green = contents_of(operator).green
    hot = operator.components == 1 and not operator.complex and (green is None or "ambient" in green.family.fields)
    name = field_name(operator) if operator.components == 1 and not operator.complex else f"|{field_name(operator)}|"
    figure = f"{value:.6g}" + ("" if error is None or np.isnan(error) else f" ± {2 * error:.2g}")
    place = coordinates(all_points(mesh)[node])
    return f"{'Hottest' if hot else 'Largest'} case: {case}, where {name} peaks at {figure}, at {place}{inside}."


def _warn_if_unsure(operator: Operator, names: list[str], errors: np.ndarray, ranges: np.ndarray) -> None:
    messages = []
    if len(unsure := np.flatnonzero(errors > _LARGE_ERROR * ranges + 1e-5 * ranges.max())):
        listed = listing((names[k] for k in unsure[np.argsort(-errors[unsure])]), 5)
        messages.append(f"The estimated error of the peak is large for {listed}, so the results may be far off.")
    if operator.verdict == "poor":
        messages.append(poor_verdict(operator))
    if messages or contents_of(operator).misstated:
        warnings.warn(" ".join(messages + operator.warnings), InputWarning, stacklevel=1)


def write_results(operator: Operator, cases: Cases, asked: Any) -> None:
    outputs = output_list(asked)
    labels = [own if isinstance(own, str) else f"[{','.join(map(str, own))}]" for own in outputs]
    table = results_of(
        solving_of(operator), [*outputs, "max", "min"] if outputs else [], cases.keywords, operator.verdict is not None
    )
    values = table.values.numpy()
    names = list(cases.names)
    _warn_if_unsure(operator, names, table.errors[:, -2], values[:, -2] - values[:, -1])
    header = ["run", *labels]
    columns = [[f"{value:.8g}" for value in own] for own in values.T[:-2].tolist()]
    if operator.verdict is not None:
        header += [f"error:{label}" for label in labels]
        columns += [[f"{value:.3g}" for value in own] for own in table.errors.T[:-2].tolist()]
    rows = list(zip(names, *columns, strict=True))
    write_csv(cases.paths[0], header, rows)
    if len(rows) <= _SHOWN:
        print_table([header, *rows])
    print(f"Wrote {len(rows):,} {'case' if len(rows) == 1 else 'cases'} to {cases.paths[0]}")
    case = int(values[:, -2].argmax())
    print(peak_in_words(operator, names[case], values[case, -2], table.errors[case, -2], table.nodes[case, -2]))
