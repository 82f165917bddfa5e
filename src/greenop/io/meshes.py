"""From a file as it is stored to a clean simplex mesh."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from greenop.errors import InputError, InputWarning, require
from greenop.io import doubles
from greenop.io.cells import facet_choices, split
from greenop.io.formats.detect import read_raw
from greenop.io.names import USUAL, bare, resolve, split_label
from greenop.io.raw import CORNERS, Block, Raw, check_coordinates, spanned
from greenop.mesh.mesh import Mesh, row_ids

_PLURALS = {"tetra": "tetrahedra", "hexahedron": "hexahedra", "quad": "quads (quadrilaterals)", "vertex": "vertices"}
_PLURALS |= {"polyhedron": "polyhedra"}


def read_mesh(path: str | os.PathLike[str], merge: bool | None = None) -> Mesh:
    """Read a mesh. docs/data.md lists the formats.

    Quadrilaterals, hexahedra, wedges and pyramids are split into triangles or tetrahedra, with no new nodes.
    Mid-side nodes, unused points and repeated cells are dropped; the other points keep their order. `merge` says
    whether to join points that lie on one another. By default only those that an exporter doubled are joined.
    """
    return clean(read_raw(Path(path).expanduser()), merge)


def census(blocks: Sequence[Block]) -> str:
    counts = Counter[str]()
    for block in blocks:
        kind = block.shape or block.kind.rstrip("0123456789")
        counts[_PLURALS.get(kind, kind + "s")] += len(block.cells)
    return " and ".join(f"{count} {kind}" for kind, count in counts.items())


def solid_blocks(raw: Raw) -> list[Block]:
    """The blocks that fill the domain, checked to be cells that can be split, of the file's points."""
    path, blocks = raw.path, [block for block in raw.blocks if len(block.cells)]
    if raw.points is None or not blocks:
        raise InputError(f"{path} has no cells. Give a mesh file as mesh.path, and tables as data.train.")
    dim = max(block.dim for block in blocks)
    solid = [block for block in blocks if block.dim == dim]
    require(dim > 0, f"{path} has only {census(blocks)}. Mesh the domain; in Gmsh, put it in a physical group.")
    require(
        all(block.shape for block in solid),
        f"{path} has {census(solid)}, but greenop takes only segments, triangles, quadrilaterals, tetrahedra, "
        "pyramids, wedges and hexahedra. Split the cells (in ParaView, with the Tetrahedralize filter).",
    )
    points = raw.points
    require(
        points.ndim == 2 and dim <= points.shape[1] <= 3,
        f"{path} has {census(solid)}, but points of shape {points.shape}.",
    )
    for block in (block for block in blocks if block.shape):
        cells = block.cells
        require(
            cells.dtype.kind in "iu" and cells.shape[1] >= CORNERS[str(block.shape)],
            f"{path}: its {census([block])} are not lists of point numbers.",
        )
        wrong = np.flatnonzero(((block.corners < 0) | (block.corners >= len(points))).any(axis=1))
        if len(wrong):
            raise InputError(
                f"{path}: {block.kind} number {wrong[0] + 1} refers to a point that is not among the "
                f"{len(points)} in the file."
            )
    return solid


def corner_points(solid: Sequence[Block]) -> np.ndarray:
    return np.flatnonzero(np.bincount(np.concatenate([block.corners.ravel() for block in solid])))


def _coordinates(raw: Raw, solid: Sequence[Block], used: np.ndarray) -> np.ndarray:
    check_coordinates(raw, used)
    points = np.asarray(raw.points, np.float64)[used]
    require(
        solid[0].dim > 1 or spanned(points) == 1,
        f"{raw.path} has only {census(solid)}, which do not lie along the x axis. Mesh the domain in 2D or 3D; in "
        "Gmsh, put it in a physical group.",
    )
    require(
        spanned(points) <= solid[0].dim,
        f"{raw.path} is a surface only: it has {census(solid)} that do not lie in a plane of constant z, and no "
        "tetrahedra. Mesh the volume and export that (in Gmsh, add a Physical Volume), or turn a flat mesh into "
        "the xy plane.",
    )
    return points[:, : solid[0].dim]


def _solution_jumps(raw: Raw, used: np.ndarray, target: np.ndarray, solution: Sequence[str] | None) -> bool | None:
    """Whether the solution differs between doubled points, or None if the file holds none. A source may jump."""
    count = len(np.asarray(raw.points))
    fields = {
        split_label(name)[0]: values
        for name, values in raw.data.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "fc" and values.shape[:1] == (count,)
    }
    named = resolve("u", solution, fields, 2, raw.path)
    others = [name for name in fields if not any(bare(name) in names for names in USUAL["f"])]
    verdicts = [doubles.jumps(fields[name][used], target) for name in named or others]
    return (any(verdicts) if named else all(verdicts)) if verdicts else None


def _merge_targets(
    raw: Raw, mesh: Mesh, used: np.ndarray, merge: bool | None, solution: Sequence[str] | None
) -> np.ndarray:
    own = np.arange(len(used))
    place = own if merge is False else doubles.coincident(mesh)
    if merge or np.array_equal(place, own):
        return place
    # Pieces of a parallel run overlap by a layer of ghost cells. Bodies never do.
    ghosts = len(np.unique(row_ids(place[mesh.cells]))) < len(mesh.cells)
    target = place if ghosts else doubles.stitched(mesh, place)
    jumps = _solution_jumps(raw, used, target, solution)
    target = own if jumps or (jumps is None and not raw.exported and not ghosts) else target
    merged, apart = np.count_nonzero(target != own), len(np.unique(target)) - len(np.unique(place))
    if merged:
        message = (
            f"{raw.path}: merged {merged} points that the exporter had doubled. mesh.merge=false keeps them apart."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    if apart > 0:
        message = f"{raw.path}: {apart} points lie on others, and are kept apart as bodies in contact. "
        message += "mesh.merge=true joins them."
        warnings.warn(message, InputWarning, stacklevel=4)
    return target


def clean(raw: Raw, merge: bool | None = None, solution: Sequence[str] | None = None) -> Mesh:
    """`solution` names the fields that must be continuous where points are merged."""
    solid = solid_blocks(raw)
    used = corner_points(solid)
    points, number = _coordinates(raw, solid, used), np.full(len(np.asarray(raw.points)), -1)
    number[used] = np.arange(len(used))
    cells, parents = split(np.asarray(raw.points, np.float64)[:, : solid[0].dim], solid, raw.path)
    try:
        mesh, cell_number = _distinct(points, number[cells])
        target = _merge_targets(raw, mesh, used, merge, solution)
        kept, number[used] = np.unique(target, return_inverse=True)
        if len(kept) < len(used):
            mesh, cell_number = _distinct(points[kept], number[cells])
    except InputError as error:
        raise InputError(str(error) if str(raw.path) in str(error) else f"{raw.path}: {error}") from None
    regions, groups = defaultdict(list), defaultdict(list)
    for block, start in zip(solid, np.cumsum([0, *(len(block.cells) for block in solid)]), strict=False):
        for name, members in block.sets.items():
            regions[name].append(start + members)
    for block in (block for block in raw.blocks if block.shape and block.dim == mesh.dim - 1 and len(block.cells)):
        for name, members in block.sets.items():
            facets = number[facet_choices(block, members)]
            groups[name].append(facets[(facets >= 0).all(axis=1)])
    for name, members in raw.point_sets.items():
        if name not in groups:
            groups[name].append(mesh.boundary_facets[np.isin(mesh.boundary_facets, number[members]).all(axis=1)])
    pieces = {name: np.unique(cell_number[np.isin(parents, np.concatenate(parts))]) for name, parts in regions.items()}
    return mesh.named(
        {name: np.concatenate(parts) for name, parts in groups.items()},
        {name: members for name, members in pieces.items() if len(members)},
        _elements(solid, number),
    )


def _elements(solid: Sequence[Block], number: np.ndarray) -> dict[str, np.ndarray]:
    """The cells as they were before any was split, each once. `number` gives each point's node."""
    found, whole = {}, all(block.simplex for block in solid)
    for shape in dict.fromkeys(str(block.shape) for block in solid if not whole):
        cells = number[np.concatenate([block.corners for block in solid if block.shape == shape])]
        found[shape] = cells[np.sort(np.unique(row_ids(cells), return_index=True)[1])]
    return found


def _distinct(points: np.ndarray, cells: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """The mesh without repeated cells, and the number in it of each of `cells`."""
    _, first, inverse = np.unique(row_ids(cells), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Mesh(points, cells[first[order]]), np.argsort(order)[inverse]
