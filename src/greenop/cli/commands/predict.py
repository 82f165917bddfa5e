"""`greenop predict`."""

import warnings
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np

from greenop.cli.config.settings import Config, switch
from greenop.cli.data.loading import frames_on, load_operator, names_for
from greenop.complexes import as_complex
from greenop.errors import InputError, InputWarning, listing, require
from greenop.io import datasets
from greenop.io.fields import Frame
from greenop.io.matching import Layout
from greenop.io.names import missing
from greenop.io.writers import write_fields
from greenop.operator.arguments import nodal
from greenop.operator.operator import Operator, contents_of
from greenop.report.metrics import keywords

_LOW_COVERAGE, _LARGE_ERROR = 0.8, 0.1
_LIFTED = 5.0  # u over what the inputs change, past which an error relative to u flatters
_OTHER_FILES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".pt", ".vtk", ".xdmf", ".msh", ".txt", ".json")


def _formulas(operator: Operator, config: Config) -> dict[str, np.ndarray]:
    """The inputs that were typed, each (n, c)."""
    nodes, result = contents_of(operator).domain.nodes, {}
    require(
        config["flux"] is None or len(nodes["flux"]), "flux was given, but this operator's whole boundary is Dirichlet."
    )
    require(
        config["g"] in (None, 0) or len(nodes["g"]),
        "g was given, but this operator has no Dirichlet boundary. Leave g out.",
    )
    for name in (name for name in nodes if config[name] is not None):
        values = nodal(name, config[name], operator.mesh, nodes[name], operator.components)[0][0].numpy()
        result[name] = np.zeros((len(operator.mesh.points), operator.components), np.result_type(values, float))
        result[name][nodes[name]] = values
    return result


def _warn_of_zeros(operator: Operator, typed: Collection[str]) -> None:
    if absent := [name for name, count in operator.directions.items() if count and name not in typed]:
        message = f"{' and '.join(absent)} varied in training, but {'is' if len(absent) == 1 else 'are'} left out and "
        message += f"taken as zero. If that is meant, say {' '.join(f'{name}=0' for name in absent)}."
        warnings.warn(message, InputWarning, stacklevel=1)


def _from_file(operator: Operator, frame: Frame, config: Config, typed: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What was typed wins. g is a field of that name, or else u on the boundary."""
    contents, c, inputs = contents_of(operator), operator.components, dict(typed)
    nodes, names = contents.domain.nodes, names_for(operator, config)
    if "f" not in inputs:
        inputs["f"] = datasets.source_of(frame, names, c)
    if "g" not in inputs and len(nodes["g"]):
        if (found := frame.names("g", None) or frame.names("u", names.u)) is None:
            raise InputError(
                f"{missing('u', names.u, frame.present, frame.place)} It gives the boundary values; or type them, "
                "as in g=0."
            )
        inputs["g"] = datasets.of_width(frame, "g", found, c, nodes["g"], names.complex)
    if "flux" not in inputs and len(nodes["flux"]):
        flux = datasets.flux_of(frame, names, c, nodes["flux"])
        require(
            flux is not None or "flux" not in contents.spans,
            f"{frame.place} has no field flux. If there is none, say flux=0.",
        )
        inputs["flux"] = np.zeros_like(inputs["f"]) if flux is None else flux
    return inputs


def _targets(frames: list[Frame], out: Path) -> list[Path]:
    if out.suffix.lower() in (".vtu", ".csv"):
        require(len(frames) == 1, f"The inputs hold {len(frames)} samples, so out must be a folder, not {out}.")
        paths = [out]
    else:
        require(
            out.is_dir() or out.suffix.lower() not in _OTHER_FILES,
            f"predict writes no {out.suffix} file. Let out be a folder, or for one sample end in .vtu or .csv.",
        )
        sources, seen, paths = {frame.raw.path for frame in frames}, Counter[str](), []
        stems = Counter(path.stem.lower() for path in sources)
        for frame in frames:
            stem = frame.raw.path.stem or "u"
            paths.append(
                out
                / (f"{stem}_{seen[stem.lower()]:04d}.vtu" if frame.label or stems[stem.lower()] > 1 else f"{stem}.vtu")
            )
            seen[stem.lower()] += 1
    read = {part.raw.path.resolve() for frame in frames for part in (frame, *frame.partners)}
    require(not read & {path.resolve() for path in paths}, f"out={out} would overwrite the inputs. Choose another.")
    return paths


def _target(out: Path, config: Config) -> Path:
    out = out / "u.vtu" if out.is_dir() or not out.suffix else out
    require(out.suffix.lower() in (".vtu", ".csv"), f"out={out} must end in .vtu or .csv.")
    mesh_path = Path(str(config["mesh"]["path"])).expanduser().resolve()
    require(out.resolve() != mesh_path, f"out={out} would overwrite the mesh. Choose another.")
    return out


def _cases(
    operator: Operator, layout: Layout, out: Path, config: Config
) -> tuple[list[dict[str, np.ndarray]], list[Layout], list[Path]]:
    """For each answer: its inputs, the points and cells to write it on, and its file."""
    typed = _formulas(operator, config)
    if config["inputs"]:
        frames = frames_on(operator, config["inputs"], config)
        paths, layouts = _targets(frames, out), [frame.layout for frame in frames]
        return [_from_file(operator, frame, config, typed) for frame in frames], layouts, paths
    require(typed, "There is nothing to solve for. Give f=FORMULA and g=FORMULA, or inputs=FILE_OR_DIR.")
    path = _target(out, config)
    _warn_of_zeros(operator, typed)
    return [{"f": np.zeros_like(next(iter(typed.values())))} | typed], [layout], [path]


def _percent(error: float) -> str:
    return f"{error:.0%}" if error >= 0.1 else f"{100 * error:.2g}%" if error >= 1e-5 else "under 0.001%"


def _lifts(operator: Operator, solutions: np.ndarray) -> np.ndarray:
    """For answers that ride on a level such as 300 K, their size over that of what the inputs change. Else 1."""
    contents = contents_of(operator)
    assert contents.assessment is not None
    level, free = np.array(contents.assessment.calibration["level"]), contents.domain.free
    level = as_complex(level) if operator.complex else level
    rest = operator.solve(g=np.tile(level, (len(operator.mesh.points), 1)).reshape(solutions.shape[1:]))
    whole, change = (np.linalg.norm(u[:, free].reshape(len(u), -1), axis=1) for u in (solutions, solutions - rest))
    lifted = (_LIFTED * change < whole) & (change > 1e-9 * whole)
    return np.divide(whole, change, out=np.ones(len(whole)), where=lifted)


def _trust(operator: Operator, inputs: dict[str, np.ndarray], solutions: np.ndarray, paths: list[Path]) -> str:
    """How far the answers can be trusted, with a warning for those that cannot."""
    coverage = operator.coverage(**inputs)
    summary = f"lowest coverage {coverage.min():.2f}"
    if operator.verdict is None:  # too old to estimate its errors
        doubted = [f"{paths[k].name} ({coverage[k]:.2f})" for k in np.flatnonzero(coverage < _LOW_COVERAGE)]
        message = f"Low coverage for {listing(doubted, 5)}: these inputs are unlike the training data, so the results "
        message += "may be far off."
    else:
        lifts = _lifts(operator, solutions)
        errors, basis = lifts * operator.error(**inputs), " of what the inputs change" * bool((lifts > 1).any())
        worst = [k for k in np.argsort(-errors, kind="stable") if not errors[k] <= _LARGE_ERROR]
        doubted = [f"{paths[k].name} ({_percent(errors[k])})" for k in worst]
        message = f"The estimated error is large for {listing(doubted, 5)}, so the results may be far off."
        message += " Train with samples like these inputs." * (operator.verdict != "poor")
        spread = f" at most, {_percent(float(np.median(errors)))} in the median" * (len(errors) > 1)
        summary = f"estimated error {_percent(errors.max())}{basis}{spread}; {summary}"
    messages = [message] * bool(doubted)
    if operator.verdict == "poor":
        messages.append(f"The operator's verdict is poor: held-out samples were {operator.held_out_error:.0%} off.")
    if messages:
        warnings.warn(" ".join(messages + operator.warnings), InputWarning, stacklevel=1)
    return summary


def run(config: Config) -> None:
    wanted, tolerance = switch(config["derived"] or False, "derived"), config["tolerance"]
    require(isinstance(tolerance, float | None), f"tolerance must be a number like 0.001, not {tolerance!r}.")
    operator, layout = load_operator(config)
    out = Path(str(config["out"] or ("predictions" if config["inputs"] else "u.vtu"))).expanduser()
    cases, layouts, paths = _cases(operator, layout, out, config)
    operator = operator if tolerance is None else operator.compress(tolerance)
    inputs = keywords({name: np.stack([case[name] for case in cases]) for name in cases[0]})
    solutions, derived = operator.solve(**inputs), operator.derived(**inputs) if wanted else {}
    summary = _trust(operator, inputs, solutions, paths)
    for k, (path, own, case) in enumerate(zip(paths, layouts, cases, strict=True)):
        given = {name: values for name, values in case.items() if name != "g"}
        write_fields(path, own, {"u": solutions[k]} | given | {name: values[k] for name, values in derived.items()})
    print(f"Wrote {paths[0] if len(paths) == 1 else f'{len(paths)} files to {out}'}; {summary}")
