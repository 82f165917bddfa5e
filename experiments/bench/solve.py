"""`op.solve` against finite elements on the same mesh, and against a bare matmul."""

import time
from functools import partial
from typing import Any

import numpy as np
import skfem
import torch

import greenop
from experiments.bench.timing import medians, once
from experiments.harness import Sweep, launch, save
from greenop.analysis.metrics import errors, keywords
from greenop.geometry.domain import Domain
from greenop.geometry.locate import locate
from greenop.io.samples import Samples
from greenop.operator.operator import contents_of
from greenop.problems.equation import Equation
from greenop.problems.fem import ReferenceSolver
from greenop.problems.generate import Generator, Sampling

BATCH = 1000


def refined_solution(domain: Domain, equation: Equation, test: Samples) -> np.ndarray:
    """The reference on a mesh of half the spacing, at the coarse nodes, which come first in it."""
    halved = skfem.MeshTet(domain.mesh.points.T.copy(), domain.mesh.cells.T.copy()).refined()
    fine = greenop.Mesh(halved.p.T, halved.t.T)
    onto = locate(domain.mesh, fine.points).interpolation(domain.mesh)
    f, g = (np.stack([onto @ sample for sample in values]) for values in (test.f, test.u))
    return ReferenceSolver(Domain.of(fine), equation).solve(f, g)[:, : len(domain.points)]


def measure(case: str) -> list[dict[str, Any]]:
    sweep = Sweep(f"accuracy/generated/{case}/structured", [f"case={case}"])
    if not list(sweep.jobs()):
        launch([sweep])
    ((folder, metrics),) = sweep.jobs()
    operator = greenop.load(folder)
    setting = contents_of(operator).model.setting
    domain, equation, c = setting.domain, setting.equation, operator.components
    assert equation is not None
    solvers, setups = {}, {}
    for name, order in {"Taylor-Hood": 2}.items() if c > 1 else {"P2": 2, "P1": 1}.items():
        started = time.perf_counter()
        solvers[name] = ReferenceSolver(domain, equation, order, "direct")
        setups[name] = time.perf_counter() - started
    reference, sampling = next(iter(solvers)), Sampling(**sweep.config(folder, "sampling"))
    generator, started = Generator(solvers[reference], sampling), time.perf_counter()
    generator.samples("train", 70)
    data_seconds, test = setups[reference] + time.perf_counter() - started, generator.samples("test", 30)
    finer = refined_solution(domain, equation, test[:4]) if c == 1 else None
    f, g = (np.resize(values, (BATCH, *values.shape[1:])) for values in (test.f, test.u))
    given = keywords({"f": f, "g": g})
    training = data_seconds + metrics["setup_seconds"] + metrics["train_seconds"] + once(lambda: operator.nbytes)

    left, right = (
        torch.randn(BATCH, columns := c * (f.shape[1] + len(domain.nodes["g"]))),
        torch.randn(c * len(domain.free), columns),
    )
    types = {f"greenop, {dtype}": {k: v.astype(dtype) for k, v in given.items()} for dtype in ("float64", "float32")}
    bare = {"bare matmul": lambda: left @ right.T, "transposed": lambda: right @ left.T}
    batch = medians({name: partial(operator.solve, **v) for name, v in types.items()} | bare, 25)
    batch["bare matmul"] = min(batch["bare matmul"], batch.pop("transposed"))
    batch |= {name: once(partial(solver.solve, f, g)) for name, solver in solvers.items()}
    single = {name: partial(operator.solve, **{k: v[0] for k, v in values.items()}) for name, values in types.items()}
    latency = medians(single | {name: partial(solver.solve, f[:1], g[:1]) for name, solver in solvers.items()}, 20)

    rows = []
    for name, seconds in batch.items():
        row: dict[str, Any] = {
            "case": case,
            "method": name,
            "batch_seconds": seconds,
            "speedup": batch[reference] / seconds,
        }
        if name in latency:
            u = (
                solvers[name].solve(test.f, test.u)
                if name in solvers
                else operator.solve(**types[name])[:30].reshape(test.u.shape)
            )
            row |= {"one_sample_ms": 1000 * latency[name], "setup_seconds": setups.get(name, training)}
            row["error_to_reference"] = errors(domain.mesh, domain.free, u, test.u)["rel_l2"]
            if finer is not None:
                row["error_to_finer_mesh"] = errors(domain.mesh, domain.free, u[:4], finer)["rel_l2"]
        if name in types:
            row["share_of_matmul"] = batch["bare matmul"] / seconds
            row["break_even_solves"] = round(BATCH * (training - setups[reference]) / (batch[reference] - seconds))
        rows.append(row)
    return rows


if __name__ == "__main__":
    save("bench_solve", [row for case in ("plate", "stokes") for row in measure(case)])
