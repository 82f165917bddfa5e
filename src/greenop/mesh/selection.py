"""Choose parts of a mesh: its Dirichlet boundary, a region or a boundary group."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from greenop.errors import InputError, listing, require
from greenop.expressions import Expression
from greenop.mesh.mesh import Mesh, rows_in

Selection = str | int | Sequence[str | int] | Callable[[np.ndarray], np.ndarray] | np.ndarray | None


def set_named(mesh: Mesh, name: str) -> str | None:
    """The mesh's own spelling of a boundary group or a set of nodes. Decks do not tell capitals from small letters."""
    known = [*mesh.boundary_groups, *mesh.node_sets, *mesh.box_faces]
    return name if name in known else next((own for own in known if own.upper() == name.upper()), None)


def _says_none(mesh: Mesh, selection: object) -> bool:
    if not isinstance(selection, str):
        return False
    return selection.strip().lower() in ("none", "false") and set_named(mesh, selection) != selection


def split_selection(mesh: Mesh, selection: Any) -> Any:
    """Text as what it stands for: a list of names, a mapping such as {SYMX:x,FIX:xyz}, or a condition."""
    if isinstance(selection, tuple):
        return list(selection)
    if isinstance(selection, bool) or not isinstance(selection, str | int) or _says_none(mesh, selection):
        return selection
    if set_named(mesh, text := str(selection)):
        return [text]
    if text.strip().startswith("{"):
        entries = [entry.rpartition(":") for entry in re.split(r",(?![^\[(]*[\])])", text.strip("{} "))]
        require(
            all(name for name, _, _ in entries),
            f"dirichlet={text} must give the components of each set, as in {{SYMX:x,FIX:xyz}}.",
        )
        return {name.strip(" '\""): letters for name, _, letters in entries}
    names = [name.strip(" '\"") for name in text.strip("[] ").split(",")]
    listed = any(set_named(mesh, name) for name in names) or not re.search("[<>=≤≥]", text)
    return names if listed else Expression(text, "dirichlet")


def _no_group(mesh: Mesh, name: str) -> InputError:
    groups = {**mesh.box_faces, **mesh.boundary_groups}
    nodes = [own for own in mesh.node_sets if own not in groups]
    return InputError(
        f"dirichlet names {name!r}, {'which is a region; ' if name in mesh.regions else 'but '}the mesh's boundary "
        f"groups are: {listing(groups, 40)}. "
        + (f"Its other sets of nodes are: {listing(nodes, 40)}. " if nodes else "")
        + "Name some of those, or give a condition such as 'z < 0.001'."
    )


def dirichlet_facets(mesh: Mesh, selection: Selection) -> np.ndarray:
    """A mask over `mesh.boundary_facets`.

    `selection` is None for all of them, False or "none" for none, names of boundary groups or of
    `mesh.box_faces`, or a condition that all of a facet's vertices must meet: a formula, a callable of the
    points, or a mask over the nodes.
    """
    facets, groups = mesh.boundary_facets, {**mesh.box_faces, **mesh.boundary_groups}
    if selection is None or selection is True:
        return np.ones(len(facets), bool)
    if selection is False or _says_none(mesh, selection):
        return np.zeros(len(facets), bool)
    selection = split_selection(mesh, selection)
    if isinstance(selection, np.ndarray) or callable(selection):
        chosen = np.asarray(selection(mesh.points) if callable(selection) else selection)
        require(
            chosen.shape == (len(mesh.points),),
            f"dirichlet gave shape {chosen.shape}, not one truth value for each of the {len(mesh.points)} nodes.",
        )
        mask = chosen.astype(bool)[facets].all(axis=1)
    else:
        mask = np.zeros(len(facets), bool)
        for name in map(str, selection):
            if (own := set_named(mesh, name)) not in groups:
                raise _no_group(mesh, name)
            mask |= rows_in(facets, groups[str(own)])
    require(
        mask.any(),
        f"dirichlet selects no boundary facet: all of a facet's vertices must meet the condition. "
        f"The mesh spans {mesh.points.min(axis=0).tolist()} to {mesh.points.max(axis=0).tolist()}. If u is given "
        "nowhere, say data.dirichlet=none, or dirichlet=False in Python.",
    )
    return mask


def in_region(mesh: Mesh, name: str, label: str) -> np.ndarray:
    """A mask over the cells. `label` is the setting that names the region."""
    require(name in mesh.regions, f"{label} names the region {name!r}, but the mesh has: {listing(mesh.regions)}.")
    return np.isin(np.arange(len(mesh.cells)), mesh.regions[name])


def in_group(mesh: Mesh, facets: np.ndarray, name: str, label: str) -> np.ndarray:
    """A mask over `facets`, which are those that the setting `label` may act on."""
    groups = {**mesh.box_faces, **mesh.boundary_groups}
    require(name in groups, f"{label} names {name!r}, but the mesh's boundary groups are: {listing(groups, 40)}.")
    mask = rows_in(facets, groups[name])
    require(mask.any(), f"{label} names {name!r}, where u is given. Leave that group out of data.dirichlet.")
    return mask
