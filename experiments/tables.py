"""Fill the manual's tables from the CSVs.

A table stands between `<!-- MODULE.FUNCTION -->` and `<!-- end -->`. That function of `experiments.MODULE` takes no
arguments and returns Markdown, so each study keeps its own tables.
"""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path

from experiments.harness import RESULTS

_ROOT = Path(__file__).parents[1]
PAGES = [_ROOT / "README.md", *sorted((_ROOT / "docs").rglob("*.md"))]
Row = Mapping[str, str]
_commits: set[str] = set()  # of the rows that were read for the table at hand


def read(name: str, **wanted: object) -> list[Row]:
    """The rows of RESULTS/name.csv that have the `wanted` values."""
    with (RESULTS / f"{name}.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == str(value) for key, value in wanted.items())]
    _commits.update(row["commit"] for row in rows)
    return rows


def shown(value: str | float, column: str = "") -> str:
    """A column named for a relative error or a share is in per cent, and one for an MSE has an exponent."""
    try:
        number = float(value)
    except ValueError:
        return str(value).removeprefix("'")  # which keeps a spreadsheet from taking text for a formula
    if re.search("rel_|error|share", column):
        digits = 0 if number >= 0.0995 else 1 if number >= 0.00995 else 2
        return "< 0.01%" if number < 1e-4 else f"{100 * number:.{digits}f}%"
    if "mse" in column:
        return re.sub(r"e([-+])0", r"e\1", f"{number:.2e}").replace("e+0", "")
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def plain(name: str, columns: Mapping[str, str], **wanted: object) -> str:
    """A row for each of the CSV's. `columns` maps its columns to their titles. An empty column is left out."""
    rows = read(name, **wanted)
    titles = {key: title for key, title in columns.items() if any(row[key] for row in rows)}
    return markdown(list(titles.values()), ([shown(row[key], key) for key in titles] for row in rows))


def filled(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        function = getattr(import_module(f"experiments.{match[1]}"), match[2])
        _commits.clear()
        text = function()
        made = f"\n*Made at {', '.join(sorted(_commits))}.*\n" if _commits else ""
        return f"<!-- {match[1]}.{match[2]} -->\n{text}{made}<!-- end -->"

    return re.sub(r"<!-- ([\w.]+)\.(\w+) -->\n(?s:.*?)<!-- end -->", table, page)


def main() -> None:
    for path in PAGES:
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    import_module("experiments.tables").main()  # the studies note their commits in that module, and not in __main__
