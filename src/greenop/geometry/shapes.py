"""Built-in shapes: tensor grids, masked or bent, so that no mesher is needed."""

from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np

from greenop.errors import require
from greenop.geometry.mesh import Mesh, rows_in
from greenop.limits import require_memory


def _grid(axes: Sequence[np.ndarray], mirrored: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Kuhn's simplices on a tensor grid.

    Along the first `mirrored` axes the diagonals point away from 0, which keeps cells from going flat
    when a square is bent into a disc.
    """
    shape, dim = [len(axis) for axis in axes], len(axes)
    require_memory(4000 * np.prod(shape, dtype=float), f"A grid of {shape} points", "Lower mesh.resolution.")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    start = np.indices([n - 1 for n in shape]).reshape(dim, -1).T
    step = np.ones_like(start)
    for axis in range(mirrored):
        step[axes[axis][start[:, axis]] < -1e-9, axis] = -1
    start = start + (step < 0)
    paths = [
        np.cumsum([np.zeros(dim, int), *np.eye(dim, dtype=int)[list(order)]], axis=0)
        for order in permutations(range(dim))
    ]
    corners = start[:, None, None] + step[:, None, None] * np.array(paths)
    return points, np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape).reshape(-1, dim + 1)


def _with_faces(points: np.ndarray, cells: np.ndarray, rest: str, **regions: np.ndarray) -> Mesh:
    """Name the facets on the bounding box xmin, xmax, ymin and so on, and all others `rest`."""
    mesh = Mesh(points, cells)
    named = rows_in(mesh.boundary_facets, np.concatenate([mesh.boundary_facets[:0], *mesh.box_faces.values()]))
    return mesh.named({**mesh.box_faces, rest: mesh.boundary_facets[~named]}, regions)


def _check_resolution(resolution: int, even: bool = False) -> None:
    require(
        isinstance(resolution, int | np.integer) and resolution >= 2 and not (even and resolution % 2),
        f"mesh.resolution must be {'an even' if even else 'a whole'} number of cells, 2 or more, not {resolution!r}.",
    )


def box(resolution: int, lower: Sequence[float] = (0, 0, 0), upper: Sequence[float] = (1, 1, 1)) -> Mesh:
    """A segment, a rectangle or a box with `resolution` cells along its longest side."""
    _check_resolution(resolution)
    require(
        len(lower) == len(upper) in (1, 2, 3) and all(a < b for a, b in zip(lower, upper, strict=True)),
        f"mesh.lower={list(lower)} and mesh.upper={list(upper)} must be opposite corners in 1D, 2D or 3D.",
    )
    sides = np.subtract(upper, lower)
    counts = np.maximum(np.ceil(resolution * sides / sides.max() - 1e-9).astype(int), 2)
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, counts, strict=True)]
    return _with_faces(*_grid(axes), rest="sides")


def _rounded(points: np.ndarray) -> np.ndarray:
    """Bend [-1, 1]^d into the unit ball, leaving the middle nearly square."""
    shell = np.abs(points).max(axis=1, keepdims=True)
    radius = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    return points * (1 - shell + shell * shell / radius)


def ball(resolution: int, dim: int = 3, radius: float = 1.0) -> Mesh:
    """A disc or a ball about the origin, `resolution` cells across."""
    _check_resolution(resolution, even=True)
    require(dim in (2, 3) and radius > 0, f"A ball needs dim 2 or 3 and a positive radius, not {dim} and {radius}.")
    points, cells = _grid([np.linspace(-1, 1, resolution + 1)] * dim, mirrored=dim)
    return _with_faces(radius * _rounded(points), cells, rest="wall")


def pipe(resolution: int) -> Mesh:
    """A cylinder along y of radius 0.08 and length 0.8, `resolution` cells across, halved at x = 0.08."""
    _check_resolution(resolution, even=True)
    across = np.linspace(-1, 1, resolution + 1)
    points, cells = _grid([across, across, np.linspace(0.08, 0.88, 3 * resolution + 1)], mirrored=2)
    x, z = 0.08 * (1 + _rounded(points[:, :2])).T
    left = points[cells, 0].mean(axis=1) < 0
    halves = {"left": np.flatnonzero(left), "right": np.flatnonzero(~left)}
    return _with_faces(np.stack([x, points[:, 2], z], axis=1), cells, rest="wall", **halves)


def heat_sink(resolution: int) -> Mesh:
    """Four fins on a plate over a heated base, 0.05 x 0.05 x 0.046, `resolution` cells along a fin."""
    _check_resolution(resolution)

    def axis(breaks: Sequence[float], counts: Sequence[float]) -> np.ndarray:
        """`counts` are the cells between the breaks at resolution 10."""
        pieces = [
            np.linspace(a, b, max(1, round(n * resolution / 10)) + 1)[1:]
            for a, b, n in zip(breaks, breaks[1:], counts, strict=False)
        ]
        return np.concatenate([breaks[:1], *pieces]) / 1000

    fins = np.array([-5, 11, 27, 43])  # in mm, each 2 thick
    x = axis([-5, -3, 0, 11, 13, 27, 29, 40, 43, 45], [2, 1, 2, 2, 3, 2, 2, 1, 2])
    points, cells = _grid([x, axis([-5, 0, 40, 45], [1, 7, 1]), axis([-4, 0, 4, 42], [2, 2, 7])])
    cx, cy, cz = 1000 * points[cells].mean(axis=1).T
    base = (cz < 0) & (np.abs(cx - 20) < 20) & (np.abs(cy - 20) < 20)
    keep = base | (np.abs(cz - 2) < 2) | ((cz > 0) & (np.abs(cx[:, None] - fins - 1) < 1).any(axis=1))
    used, kept = np.unique(cells[keep], return_inverse=True)
    parts = {"base": np.flatnonzero(base[keep]), "sink": np.flatnonzero(~base[keep])}
    return _with_faces(points[used], kept.reshape(-1, 4), rest="sides", **parts)


SHAPES: dict[str, Callable[..., Mesh]] = {"box": box, "ball": ball, "pipe": pipe, "heat_sink": heat_sink}
