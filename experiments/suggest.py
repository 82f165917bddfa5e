"""Starting from three runs: do the suggested runs fix an operator sooner than random ones?

A plate has a grid of parts with unknown conductivities, and each part can be heated. A run heats one part, and its
values have a little noise. The truth is solved by scikit-fem on a mesh twice as fine. The error is the mean over all
parts' loads.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import skfem
from skfem.helpers import dot, grad

import greenop
from experiments.harness import recorded, save
from experiments.tables import markdown, read, shown
from greenop.mesh.shapes import box

_COLUMNS, _ROWS, _FIRST, _MOST, _SEEDS = 5, 2, 3, 8, 6
_NOISE, _TARGETS = 0.003, (0.01, 0.001)


def _parts(x: np.ndarray) -> np.ndarray:
    return (np.floor(x[0]) * _ROWS + np.floor(x[1])).astype(int)


def plate(seed: int) -> tuple[greenop.Mesh, np.ndarray]:
    """Cooled at x = 0. The second result holds u (parts, nodes) for one watt in each part."""
    mesh, count = box(3 * _COLUMNS, (0, 0), (_COLUMNS, _ROWS)), _COLUMNS * _ROWS
    labels, a = _parts(mesh.points[mesh.cells].mean(axis=1).T), np.exp(np.random.default_rng(seed).normal(size=count))
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()).refined(), skfem.ElementTriP2())
    matrix = skfem.BilinearForm(lambda u, v, w: a[_parts(w.x)] * dot(grad(u), grad(v))).assemble(basis)
    loads = [skfem.LinearForm(lambda v, w, k=k: (_parts(w.x) == k) * v).assemble(basis) for k in range(count)]
    solutions = [skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0))) for load in loads]
    regions = {f"P{k}": np.flatnonzero(labels == k) for k in range(count)}
    return mesh.named(mesh.boundary_groups, regions), np.array(solutions)[:, : len(mesh.points)]


def campaign(seed: int, choice: str) -> list[dict[str, Any]]:
    """The first runs heat the parts nearest to the cooled edge, which is where a designer's loads might be."""
    (mesh, truth), random, rows = plate(seed), np.random.default_rng(seed), []
    names, heated = [f"total:{name}" for name in mesh.regions], list(range(_FIRST))
    seen = truth + _NOISE * truth.std(axis=1, keepdims=True) * random.standard_normal(truth.shape)
    while len(heated) <= _MOST:
        loads = dict(zip(names, np.eye(len(names))[:, heated], strict=True))
        with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
            op = greenop.fit(mesh, None, seen[heated], loads=loads, dirichlet="xmin", g=0, model={"networks": False})
        answers = op.solve(loads=dict(zip(names, np.eye(len(names)), strict=True)))
        error = np.mean(np.linalg.norm(answers - truth, axis=1) / np.linalg.norm(truth, axis=1))
        rows.append({"seed": seed, "choice": choice, "runs": len(heated), "error": float(error)})
        if choice == "random":
            heated.append(int(random.choice(np.setdiff1d(np.arange(len(names)), heated))))
        else:
            suggested = op.suggest(1)[0]["loads"]
            heated.append(names.index(max(suggested, key=suggested.get)))
    return rows


def table() -> str:
    counts, lines = range(_FIRST, _MOST + 1), []
    for choice in ("suggested", "random"):
        errors = np.array([[float(row["error"]) for row in read("suggest", choice=choice, runs=n)] for n in counts])
        needed = [_FIRST + np.vstack([errors < aim, np.ones(_SEEDS, bool)]).argmax(axis=0).mean() for aim in _TARGETS]
        lines.append([choice, *(shown(error, "error") for error in errors.mean(axis=1)), *(f"{n:.1f}" for n in needed)])
    return markdown(["Runs", *map(str, counts), *(f"Runs to reach {100 * aim:g}%" for aim in _TARGETS)], lines)


if __name__ == "__main__":
    choices = ("suggested", "random")
    cases = {f"suggest/{own}_{seed}": partial(campaign, seed, own) for seed in range(_SEEDS) for own in choices}
    save("suggest", [row for rows in recorded(cases) for row in rows])
