"""`greenop predict` with a history of loads: to a table of outputs, or to a series of files for ParaView."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from greenop.cli.config.settings import Config
from greenop.cli.data.cases import from_files, table_of, typed_fields, warn_of_zeros
from greenop.cli.data.loading import frames_on
from greenop.cli.runs.table import output_list
from greenop.data.histories import interpolated_in_time
from greenop.data.parameters import parameter_name
from greenop.errors import InputWarning, require
from greenop.io.atomic import write_file
from greenop.io.histories import histories_of, table_histories
from greenop.io.matching import Layout
from greenop.io.writers import write_csv, write_fields
from greenop.operator.evaluation import keywords
from greenop.operator.operator import Operator, contents_of
from greenop.report.wording import field_name
from greenop.terms.dynamics import require_time

_SOUGHT = 400  # instants among which the highest value is sought, if the table has far fewer
_MOST_PARTS = 20
_MOST_FILES = 10_000


def is_history(operator: Operator, config: Config) -> bool:
    table = table_of(config)
    if (table and table.time is not None) or config["data"].get("time"):
        return True
    if not (config["inputs"] and contents_of(operator).has_time) or config["data"].get("time") is False:
        return False
    frames = frames_on(operator, config["inputs"], config, table.path if table else None, quiet=True)
    return len(frames) > 1 and all(frame.time is not None for frame in frames)


def _inputs(operator: Operator, config: Config) -> tuple[np.ndarray, dict[str, Any]]:
    """The times, and the other arguments of `simulate`."""
    table = table_of(config)
    typed = typed_fields(operator, config)
    given: dict[str, Any] = {name: values if values.shape[1] > 1 else values[:, 0] for name, values in typed.items()}
    histories = list(table_histories(table).values()) if table and table.time is not None else []
    require(
        len(histories) == bool(table),
        f"{table and table.path} must hold one history: a column `time`, and a row for each time.",
    )
    loads, clock = histories[0] if histories else (None, False)
    times = None if loads is None else loads.times - clock * loads.times[0]
    columns = [name for name in table.columns if not parameter_name(name)] if table else []
    if not config["inputs"]:
        require(loads, "There is no history to simulate. Give loads=TABLE with a column `time`, or inputs=FILE.")
        assert times is not None and loads is not None
        warn_of_zeros(operator, typed, columns)
        return times, given | {"loads": loads.columns}
    frames = frames_on(operator, config["inputs"], config, table.path if table else None)
    read = histories_of(frames)
    require(len(read.names) == 1, f"inputs holds {len(read.names)} histories, and predict takes one. Name its file.")
    given |= keywords(from_files(operator, frames, config, typed, columns))
    if loads is not None and times is not None:
        require(
            times[0] <= read.times[0] and times[-1] >= read.times[-1],
            f"{loads.label} has loads from time {times[0]:g} to {times[-1]:g}, which does not cover the inputs' times.",
        )
        own = {name: interpolated_in_time(times, values, read.times) for name, values in loads.columns.items()}
        given["loads"] = given.get("loads", {}) | own
    return read.times, given


def _subdivided(times: np.ndarray, given: dict[str, Any], parts: int) -> tuple[np.ndarray, dict[str, Any]]:
    """The same history with each lapse cut into `parts`, since u may peak between two rows."""
    rows = np.repeat(np.arange(len(times)), np.append(np.where(np.diff(times) > 0, parts, 1), 1))
    shares = (np.arange(len(rows)) - np.searchsorted(rows, rows)) / parts
    following = np.minimum(rows + 1, len(times) - 1)
    finer = times[rows] + shares * (times[following] - times[rows])

    def refined(values: Any, axes: int) -> Any:
        """`axes` is how many it has at least, if one of them is for the times."""
        if np.ndim(values) < axes or len(values) != len(times):
            return values
        values = np.asarray(values)
        return values[rows] if given["hold"] == "previous" else interpolated_in_time(times, values, finer)

    fields = {name: refined(given[name], 2) for name in ("f", "g", "flux") if isinstance(given.get(name), np.ndarray)}
    loads = {name: refined(values, 1) for name, values in (given.get("loads") or {}).items()}
    return finer, given | fields | ({"loads": loads} if loads else {})


def _write_series(operator: Operator, layout: Layout, out: Path, times: np.ndarray, u: np.ndarray) -> Path:
    """A .pvd lists the files. Of a time that stands twice, u is written once."""
    index = out if out.suffix.lower() == ".pvd" else out / "history.pvd"
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for number, k in enumerate(np.flatnonzero(np.diff(times, append=np.inf) > 0)):
        name = f"{index.stem}_{number:05d}.vtu"
        write_fields(index.with_name(name), layout, {"u": u[k]})
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(times[k])), file=name)
    write_file(index, ElementTree.tostring(root, "unicode"))
    return index


def write_history(operator: Operator, layout: Layout, config: Config) -> None:
    require_time(contents_of(operator))
    require(not config["derived"] and config["tolerance"] is None, "derived and tolerance are for steady answers.")
    out = Path(str(config["out"] or ("results.csv" if config["outputs"] else "predictions"))).expanduser()
    tabled = out.suffix.lower() == ".csv"
    require(tabled or config["outputs"] is None, f"The outputs go into one table, so out={out} must end in .csv.")
    require(
        tabled or out.suffix.lower() in ("", ".pvd") or out.is_dir(),
        f"out={out} must be a folder, or end in .csv or .pvd.",
    )
    read = [
        Path(str(path)).expanduser().resolve()
        for path in (config["loads"], config["data"].get("loads"), config["inputs"])
        if path
    ]
    require(out.resolve() not in read, f"out={out} would overwrite the inputs. Choose another.")
    times, given = _inputs(operator, config)
    given |= {"initial": config["initial"], "hold": config["data"].get("hold") or "linear"}
    if not tabled:
        require(
            len(times) <= _MOST_FILES, f"That would be {len(times):,} files. Ask for outputs=[max:SET] in one table."
        )
        u = operator.simulate(times, **given)
        print(f"Wrote {len(times):,} times to {_write_series(operator, layout, out, times, u)}")
        instant = u.reshape(len(u), -1).max(axis=1).argmax()
        print(f"{field_name(operator)} peaks at {u.max():.6g}, at time {times[instant]:g}.")
        return
    loaded = [
        name.partition(":")[2] for name in given.get("loads", {}) if name.lower().startswith(("total:", "density:"))
    ]
    outputs = output_list(config["outputs"]) if config["outputs"] else [f"max:{name}" for name in loaded] or ["max"]
    labels = [own if isinstance(own, str) else f"[{','.join(map(str, own))}]" for own in outputs]
    values, errors = operator.simulate(times, **given, outputs=outputs, errors=True)
    rows = (
        [f"{time:.12g}", *(f"{v:.8g}" for v in own), *(f"{e:.3g}" for e in sizes)]
        for time, own, sizes in zip(times, values, errors, strict=True)
    )
    write_csv(out, ["time", *labels, *(f"error:{label}" for label in labels)], rows)
    print(f"Wrote {len(times):,} times to {out}")
    if 1 < len(times) < _SOUGHT // 2:
        times, given = _subdivided(times, given, min(_MOST_PARTS, _SOUGHT // len(times)))
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # they have been given once
            values, errors = operator.simulate(times, **given, outputs=outputs, errors=True)
    instant, column = np.unravel_index(values.argmax(), values.shape)
    peak = f"{values.max():.6g} ± {2 * errors[instant, column]:.2g}"
    print(f"Highest: {labels[column]} reaches {peak}, at time {times[instant]:g}.")
