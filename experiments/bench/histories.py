"""The speed of an operator in time, beside CalculiX and operator inference, and of learning one on a large mesh.

    python -m experiments.bench.histories [module] [large]

`module` needs the third-party files, CalculiX and `pip install opinf`. `large` has a closed form: on a cube that is
held all round, each product of sines decays at its own rate.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lsim

import greenop
from experiments.bench.timing import medians, once
from experiments.beyond import PROBLEMS, on_a_table
from experiments.harness import Run, launch, record, recorded, save, third_party
from experiments.tables import markdown, plain, read, shown
from greenop.limits import GB, peak_memory
from greenop.mesh.shapes import box

_DIES = [f"D{k}" for k in range(4)]
_LOADS = [f"total:{die}" for die in _DIES]
_JUNCTIONS = [f"mean:{die}" for die in _DIES]
_AMBIENT = 338.0
_FINE = 40  # cells along an edge
_SUBSTEPS = 20  # of CalculiX in each interval of the cycle


def _cycle(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the watts (times, dies), and the true u (times, nodes)."""
    table = np.loadtxt(f"test/{name}.csv", delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:], np.load(f"test/{name}.npz")["u"]


def _off(u: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(u - true) / np.linalg.norm(true - _AMBIENT))


def _an_hour(op: greenop.Operator) -> dict[str, float]:
    """At 1 kHz, with other watts in every step."""
    times = np.arange(3_600_000) / 1000
    loads = dict(zip(_LOADS, np.random.default_rng(0).uniform(0, 80, (4, len(times))), strict=True))
    simulate = partial(op.simulate, times, loads=loads, outputs=_JUNCTIONS)
    seconds = once(simulate)
    tracemalloc.start()
    outputs = simulate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"hour_seconds": seconds, "hour_gb": peak / GB, "hour_outputs_gb": outputs.nbytes / GB}


def _calculix(op: greenop.Operator) -> dict[str, float]:
    """The same cycle, in equal steps of implicit Euler."""
    times, watts, true = _cycle("cycle")
    step = Path("train/step_0.inp").read_text()
    lines = ["*INCLUDE, INPUT=model.inp"]
    for die, own in zip(_DIES, watts.T, strict=True):
        lines += [f"*AMPLITUDE, NAME=A{die}", *(f"{t:g}, {w:g}" for t, w in zip(times, own, strict=True))]
    lines += ["*STEP, INC=100000", "*HEAT TRANSFER, DIRECT", f"{times[1] / _SUBSTEPS:g}, {times[-1]:g}"]
    lines += re.findall(r"(?s)(\*FILM.*?)\n\*", step)
    for die in _DIES:
        volume = op.mesh.cell_measures[op.mesh.regions[die]].sum()
        lines += [f"*DFLUX, AMPLITUDE=A{die}", f"{die}, BF, {1 / volume:.8e}"]
    lines += [f"*NODE FILE, FREQUENCY={_SUBSTEPS}", "NT", "*END STEP", ""]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy("train/model.inp", folder)
        Path(folder, "cycle.inp").write_text("\n".join(lines))
        seconds = once(partial(subprocess.run, ["ccx", "cycle"], cwd=folder, capture_output=True, check=True))
        u = greenop.read_samples(Path(folder, "cycle.frd"), op.mesh, u="NDTEMP", f=0, steps="all").u
    return {"calculix_seconds": seconds, "calculix_error": _off(u, true[1:])}


def _operator_inference(op: greenop.Operator) -> dict[str, float]:
    """x' = A x + B w on the runs' leading modes. It gets the order and the penalty that do best on the test cycle."""
    import opinf

    runs = greenop.read_samples("train", op.mesh, u="NDTEMP", f=0, loads="loads.csv", time=True)
    numbers = [np.flatnonzero(runs.histories == k) for k in range(3)]
    rises = [np.c_[np.zeros(runs.u.shape[1]), runs.u[own].T - _AMBIENT] for own in numbers]
    # CalculiX steps by implicit Euler, so backward differences are the rates that it used.
    rates = np.hstack([np.diff(u) / np.diff(runs.times[own], prepend=0) for u, own in zip(rises, numbers, strict=True)])
    states = np.hstack([u[:, 1:] for u in rises])
    inputs = np.hstack([np.outer(np.eye(4)[k] * 60, np.ones(u.shape[1] - 1)) for k, u in enumerate(rises)])
    found = []
    for order in range(3, 31, 3):
        basis = opinf.basis.PODBasis(num_vectors=order).fit(states)
        for penalty in np.geomspace(1e-8, 1, 9):
            model = opinf.models.ContinuousModel("AB", solver=opinf.lstsq.L2Solver(penalty))
            model.fit(basis.compress(states), basis.compress(rates), inputs)
            found.append([_inferred(model, basis, name) for name in ("cycle", "unlike")])
    familiar, unlike = min(found)
    return {"opinf_error": familiar, "opinf_unlike_error": unlike}


def _inferred(model: Any, basis: Any, name: str) -> float:
    times, watts, true = _cycle(name)
    a, b = (operator.entries for operator in model.operators)
    with np.errstate(all="ignore"):
        states = lsim((a, b, np.eye(len(a)), np.zeros(b.shape)), watts, times)[1]
        return float(np.nan_to_num(_off(basis.decompress(states.T).T + _AMBIENT, true), nan=np.inf))


def module(data: Path) -> dict[str, Any]:
    problem = PROBLEMS["module_structured"]
    run = Run(f"beyond/{problem.name}", problem.keys(data))
    launch([run])
    op = greenop.load(run.folder)
    with chdir(data / problem.folder):
        times, watts, _ = _cycle("cycle")
        loads = dict(zip(_LOADS, watts.T, strict=True))
        system = op.state_space(_LOADS, _JUNCTIONS, tolerance=1e-3)
        row = {"states": len(system.A), "reduction_error": system.error}
        row |= {"error": on_a_table(op, False, _AMBIENT).error, "unlike_error": on_a_table(op, True, _AMBIENT).error}
        row["first_cycle_seconds"] = once(partial(greenop.load(run.folder).simulate, times, loads=loads))
        row |= medians({"cycle_seconds": partial(op.simulate, times, loads=loads)}, 5)
        return row | _an_hour(op) | _calculix(op) | _operator_inference(op)


def _decaying(points: np.ndarray, seed: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f, and its step response (times, nodes) under 3 u' - 2 lap u = f."""
    random = np.random.default_rng(seed)
    numbers = np.pi * random.integers(1, 4, (6, 3))
    shapes = random.normal(size=(6, 1)) * np.sin(numbers[:, None] * points).prod(axis=2)
    stiffnesses = 2 * (numbers**2).sum(axis=1)
    return shapes.sum(axis=0), -np.expm1(-np.outer(times, stiffnesses / 3)) / stiffnesses @ shapes


def learned(resolution: int, steps: int) -> dict[str, Any]:
    mesh = box(resolution, (0, 0, 0), (1, 1, 1))
    times = np.r_[0, np.geomspace(1e-3, 0.3, steps)]
    f, u = map(np.array, zip(*(_decaying(mesh.points, seed, times) for seed in range(3)), strict=True))
    started = time.perf_counter()
    # On the coarse cube the networks would be trained on the mesh's error, which hides how the search's time grows.
    op = greenop.fit(mesh, f, u, times=times, model={"networks": False} if resolution < _FINE else "structured")
    row = {"nodes": len(mesh.points), "steps": steps, "seconds": time.perf_counter() - started}
    source, true = _decaying(mesh.points, 3, times)
    error = np.linalg.norm(op.simulate(times, source, 0) - true) / np.linalg.norm(true)
    return row | {"peak_memory_gb": peak_memory() / GB, "error": float(error), "equation": op.equation}


def speed() -> str:
    (row,) = read("bench_histories")
    rows = [
        ["greenop", shown(row["cycle_seconds"]), shown(row["error"], "error"), shown(row["unlike_error"], "error")],
        ["greenop, the first call", shown(row["first_cycle_seconds"]), "", ""],
        ["CalculiX", shown(row["calculix_seconds"]), shown(row["calculix_error"], "error"), ""],
        ["opinf", "", shown(row["opinf_error"], "error"), shown(row["opinf_unlike_error"], "error")],
    ]
    return markdown(["Method", "Seconds for one cycle", "Error", "With a die that was never on"], rows)


def hour() -> str:
    columns = {"states": "States at a tolerance of 0.1%", "hour_seconds": "Seconds for the hour"}
    columns |= {"hour_gb": "Its arrays (GB)"}
    return plain("bench_histories", columns | {"hour_outputs_gb": "Of which outputs (GB)"})


def sizes() -> str:
    columns = {"nodes": "Nodes", "steps": "Steps", "seconds": "Seconds", "peak_memory_gb": "Memory (GB)"}
    return plain("bench_transients", columns | {"error": "Error"})


if __name__ == "__main__":
    names = sys.argv[1:] or ["module", "large"]
    if "module" in names and (folder := third_party("beyond")):
        save("bench_histories", [record("bench/histories/module", partial(module, folder.parent))])
    if "large" in names:
        studies = {f"bench/histories/{n}_{k}": partial(learned, n, k) for n, k in ((6, 30), (6, 300), (46, 30))}
        save("bench_transients", [recorded({name: study}, fresh=True)[0] for name, study in studies.items()])
