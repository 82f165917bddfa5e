"""From arrays as other programs stack them, to one field for each sample at known points."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from greenop.errors import InputError, InputWarning, listing, require
from greenop.geometry.mesh import Mesh
from greenop.io import axes, coordinates
from greenop.io.grids import grid_block, grid_lines
from greenop.io.meshes import solid_blocks
from greenop.io.names import Names, missing, resolve, split_label, with_complex
from greenop.io.raw import Raw, span
from greenop.io.resample import resampled

Arrays = Mapping[str, np.ndarray]
_ALIASES = {
    "u": ("sol", "solution", "solutions", "usol", "output", "outputs"),
    "f": ("force", "forcing", "source", "sources", "rhs", "input", "inputs"),
}


@dataclass(frozen=True)
class _Stack:
    """`values` are (samples, p, c), at `points` if those are not u's, or else on cells or at u's points."""

    values: np.ndarray
    axes: str
    points: np.ndarray | None = None
    on_cells: bool = False


def _roles(data: Mapping[str, object], names: Names, place: object) -> dict[str, str]:
    """The keys that may be wanted, whatever the dimension turns out to be, u's first."""
    present, found = {split_label(key)[0] for key in data}, dict[str, str]()
    for role in ("u", "f", "g", "flux"):
        for dim in (3, 2, 1):
            fields = resolve(role, names.given(role), present, dim, place) or []
            found |= {key: role for key in data if split_label(key)[0] in fields and key not in found}
    return found


def _renamed(raw: Raw, names: Names) -> Raw:
    """The keys that other libraries use for u and f, where ours are absent."""
    data, notes = with_complex(raw.data), list(raw.notes)
    taken = _roles(data, names, raw.path)
    keys = {coordinates.plain(key): key for key in data if key not in taken}
    aliases = {role: [keys[name] for name in usual if name in keys] for role, usual in _ALIASES.items()}
    pair = [data[keys[name]] for name in "xy" if name in keys]
    if not taken and not aliases["u"] and len(pair) == 2 and all(np.squeeze(np.asarray(v)).ndim > 1 for v in pair):
        aliases = {"u": [keys["y"]], "f": [keys["x"]]}  # machine learning's inputs and targets
    for role, found in aliases.items():
        if len(found) == 1 and getattr(names, role) is None and role not in taken.values():
            data[role] = data.pop(found[0])
            notes.append(f"{role} is the array {found[0]}.")
    return replace(raw, data=data, notes=notes)


def _lines(rest: Arrays, names: Names, mesh: Mesh | None) -> tuple[list[np.ndarray] | None, bool]:
    """The grid's coordinates along each axis, if they are known, and whether the file holds them."""
    if stored := [rest[key] for key in coordinates.axis_keys(rest)]:
        stored = [line.ravel().astype(float) for line in stored] if all(map(coordinates.monotonic, stored)) else []
        return stored, True
    grid = grid_lines(mesh.points) if mesh and names.box is None else None
    return grid[0] if grid else None, False


def _box(names: Names, mesh: Mesh | None, dim: int, place: object) -> np.ndarray:
    if names.box is None:
        return np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)] if mesh else [[0] * dim, [1] * dim], float)
    require(len(names.box[0]) == dim, f"{place} holds a grid in {dim}D, but data.box={names.box} is not.")
    return np.array(names.box, float)


def _grid_axes(values: np.ndarray, sizes: axes.Shape | None, names: Names, dims: list[int], place: str) -> str | None:
    order = axes.stated(names.axes, values.shape)
    if order is None or "n" in order:
        return axes.over_grid(values.shape, dims, sizes, place)
    require(
        sizes in (None, axes.grid_sizes(values.shape, order)),
        f"{place} has shape {values.shape}, which with data.axes={names.axes} is not a grid of {sizes} points.",
    )
    return order


def _evenly(box: np.ndarray, sizes: axes.Shape) -> list[np.ndarray]:
    return [np.linspace(low, high, size) for low, high, size in zip(*box, sizes, strict=True)]


def _crossed(lines: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def _say_grid(raw: Raw, order: str, lattice: np.ndarray, open_order: bool, open_box: bool) -> None:
    text = f"arrays are read as {axes.described(order)}, on a grid of {' x '.join(map(str, lattice.shape[:-1]))} "
    text += f"points from {span(lattice.reshape(-1, lattice.shape[-1]))}."
    space = "".join(letter for letter in order if letter in "xyz")
    doubts = [f"the axis order (or else data.axes={order.replace(space, space[::-1])})"] * open_order
    corners = ",".join("[" + ",".join(axis + end for axis in sorted(space)) + "]" for end in "01")
    doubts += [f"the box (or else data.box=[{corners}])"] * open_box
    if doubts:  # with no file's name, so that it is said once for a folder
        warnings.warn(f"The {text} Assumed: {' and '.join(doubts)}.", InputWarning, stacklevel=4)
    else:
        raw.notes.append(f"The {text}")


def _on_grid(
    raw: Raw, fields: Arrays, rest: Arrays, names: Names, mesh: Mesh | None
) -> tuple[Raw, dict[str, _Stack | InputError]] | None:
    """None unless the first field is shaped like a grid."""
    (key, lead), lattice = next(iter(fields.items())), coordinates.lattice(rest)
    lines, stored = (None, True) if lattice is not None else _lines(rest, names, mesh)
    sizes = lattice.shape[:-1] if lattice is not None else None if lines is None else tuple(map(len, lines))
    dims = [len(sizes)] if sizes else [len(names.box[0])] if names.box else [mesh.dim] if mesh else [2, 3]
    if stored and (not sizes or len(sizes) == 1):
        return None
    if (order := _grid_axes(lead, sizes, names, dims, f"{raw.path}: {key}")) is None:
        return None
    sizes, box = axes.grid_sizes(lead.shape, order), None
    if lattice is None:
        box = None if stored else _box(names, mesh, len(sizes), raw.path)
        lattice = _crossed(lines or _evenly(np.asarray(box), sizes))
        open_order = names.axes is None and len(sizes) > 1 and (lines is None or sizes == sizes[::-1])
        _say_grid(raw, order, lattice, open_order, not stored and names.box is None and mesh is None)
    stacks: dict[str, _Stack | InputError] = {}
    for name, values in fields.items():
        own = axes.stated(order, values.shape)
        found = axes.grid_sizes(values.shape, own) if own else ()
        if own and (found == sizes or (box is not None and "s" in own and min(found) > 3)):
            points = None if found == sizes else _crossed(_evenly(np.asarray(box), found)).reshape(-1, len(sizes))
            stacks[name] = _Stack(axes.canonical(values, own), own, points)
        else:
            stacks[name] = InputError(f"{raw.path}: {name} has shape {values.shape}, but {key} has {lead.shape}.")
    numbers = np.arange(np.prod(sizes)).reshape(sizes)
    return replace(raw, points=lattice.reshape(-1, len(sizes)), blocks=[grid_block(numbers)]), stacks


def _unnamed_points(raw: Raw, rest: Arrays, mesh: Mesh) -> np.ndarray | None:
    """Coordinates under a key of the user's own: an array that lists the mesh's nodes, in whatever order."""
    shaped = {key: points for key, values in rest.items() if (points := coordinates.as_points(values)) is not None}
    shaped = {key: p for key, p in shaped.items() if len(p) == len(mesh.points) and p.shape[1] >= mesh.dim}
    for key, points in shaped.items():
        usable = (np.abs(points) < 1e100).all()
        if usable and KDTree(points[:, : mesh.dim]).query(mesh.points)[0].max() < 1e-4 * mesh.size:
            raw.notes.append(f"The points are the array {key}.")
            return points
    if shaped:
        message = f"{raw.path}: the arrays are taken to follow the mesh's node order. If {listing(shaped)} holds "
        warnings.warn(message + "their coordinates, they are not the mesh's nodes.", InputWarning, stacklevel=4)
    return None


def _readings(values: np.ndarray, count: int, names: Names, widest: int) -> list[str]:
    if (order := axes.stated(names.axes, values.shape)) and "n" in order and values.shape[order.index("n")] == count:
        return [order]
    padded = values.shape == (count, 3) and widest == 2 and not values[:, 2].any()
    return axes.over_nodes(values.shape, count, widest + padded)


def _homes(raw: Raw, lead: np.ndarray, rest: Arrays, mesh: Mesh | None) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The points of the first field, if the file holds them, and the other lists that may be those of f."""
    lists = [raw.points] * (raw.points is not None) + coordinates.listed_points(rest)
    unread = [key for key in (coordinates.points_key(rest), *coordinates.axis_keys(rest)) if key]
    if mesh and not raw.blocks and len(mesh.points) in lead.shape and all(len(p) != len(mesh.points) for p in lists):
        # An x for each sample, such as where its source is, says nothing of the nodes.
        lists, unread = [], [key for key in unread if len(mesh.points) in rest[key].shape]
    if not lists:
        if unread:
            raise InputError(f"{raw.path}: {unread[0]} has shape {rest[unread[0]].shape}, which is no list of points.")
        return _unnamed_points(raw, rest, mesh) if mesh else None, []
    points = lists[0] if raw.blocks else next((own for own in lists if len(own) in lead.shape), lists[0])
    return points, [own for own in lists if own.shape[1] == points.shape[1] and not np.array_equal(own, points)]


def _on_nodes(
    raw: Raw,
    fields: Arrays,
    roles: Mapping[str, str],
    rest: Arrays,
    names: Names,
    mesh: Mesh | None,
    widest: int | None,
) -> tuple[Raw, dict[str, _Stack | InputError]]:
    key, lead = next(iter(fields.items()))
    points, others = _homes(raw, lead, rest, mesh)
    nodes = mesh.points if points is None and mesh else points
    if nodes is None:
        raise InputError(
            f"{raw.path} has no cells and no coordinates; {key} has shape {lead.shape}. Give the mesh too: mesh=file "
            "mesh.path=FILE. For a grid, name the axes, as in data.axes=sx, or data.axes=xy for a single sample."
        )
    cells = sum(len(block.cells) for block in solid_blocks(raw)) if raw.blocks else len(mesh.cells) if mesh else -1
    found = {}
    for name, values in fields.items():
        homes = [(len(nodes), None, False), (cells, None, True)]
        if roles[name] == "f" and name != key:
            own = [other for other in others if values.shape != lead.shape or len(other) == len(nodes)]
            homes = [(len(other), other, False) for other in coordinates.source_points(rest) + own] + homes
        options = [(_readings(values, count, names, widest or nodes.shape[1]), *home) for count, *home in homes]
        found[name] = next((option for option in options if option[0]), options[0])
    # A square array goes the way of the others.
    ways = {forms[0][0] == "n" for forms, *_ in found.values() if len(forms) == 1 and "s" in forms[0]}
    stacks: dict[str, _Stack | InputError] = {}
    for name, (forms, home, on_cells) in found.items():
        shape, agreeing = fields[name].shape, [form for form in forms if {form[0] == "n"} == ways]
        if len(forms) == 1 or len(agreeing) == 1:
            form = (agreeing or forms)[0]
            stacks[name] = _Stack(axes.canonical(fields[name], form), form, home, bool(on_cells))
        elif forms:
            stacks[name] = axes.undecided(f"{raw.path}: {name}", shape, forms)
        else:
            stacks[name] = InputError(
                f"{raw.path}: {name} has shape {shape}, but this mesh needs (samples, {len(nodes)}) or (samples, "
                f"{len(nodes)}, components). data.axes names the axes of other layouts."
            )
    if isinstance(first := stacks[key], _Stack) and first.axes not in ("n", "sn", "snc"):
        raw.notes.append(f"The arrays are read as {axes.described(first.axes)}; data.axes says otherwise.")
    return replace(raw, points=points), stacks


def _is_grid(raw: Raw, fields: Arrays, rest: Arrays, names: Names, mesh: Mesh | None, alone: bool) -> bool:
    """Whether to try. A lone table with x and y beside it is rather samples in 1D than one sample in 2D."""
    lead = next(iter(fields.values()))
    if raw.points is not None or "n" in (names.axes or ""):
        return False
    if coordinates.axis_keys(rest) or coordinates.points_key(rest):
        return lead.ndim > 2 or not alone or bool(names.axes) or (mesh is not None and mesh.dim == 2)
    return mesh is None or len(mesh.points) not in lead.shape


def arranged(raw: Raw, names: Names, mesh: Mesh | None, alone: bool, components: int | None = None) -> Raw:
    """A file of arrays as any other: with points if it has them, and its samples as labelled fields."""
    raw = _renamed(raw, names)
    roles = _roles(raw.data, names, raw.path)
    for key in roles:
        if isinstance(error := raw.data[key], InputError) and roles[key] in ("u", "f"):
            raise error
    fields = {key: values for key in roles if isinstance(values := raw.data[key], np.ndarray)}
    if not fields:
        if raw.data and alone and mesh is None:
            raise missing("u", names.u, raw.data, raw.path)
        return replace(raw, stacked=False)
    rest = coordinates.numeric({key: values for key, values in raw.data.items() if key not in roles})
    grid = _on_grid(raw, fields, rest, names, mesh) if _is_grid(raw, fields, rest, names, mesh, alone) else None
    raw, stacks = grid or _on_nodes(raw, fields, roles, rest, names, mesh, components or (None if alone else 9))
    counts = {key: len(s.values) for key, s in stacks.items() if isinstance(s, _Stack) and roles[key] in ("u", "f")}
    require(
        len(set(counts.values()) - {1}) <= 1, f"{raw.path}: the arrays hold different numbers of samples: {counts}."
    )
    raw = replace(raw, data={key: v for key, v in raw.data.items() if key not in stacks}, cell_data={}, stacked=False)
    for key, stack in stacks.items():
        _unstack(raw, key, stack, roles[key], mesh)
    return raw


def _unstack(raw: Raw, key: str, stack: _Stack | InputError, role: str, mesh: Mesh | None) -> None:
    if isinstance(stack, InputError):
        raw.data[key] = stack
        return
    values = stack.values
    if stack.points is not None:
        targets = mesh.points if raw.points is None and mesh else np.asarray(raw.points)
        require(role == "f", f"{raw.path}: {key} is not given at the points of u.")
        values = resampled(stack.points, values.swapaxes(0, 1), targets, f"{raw.path}: {key}").swapaxes(0, 1)
        raw.notes.append(f"{key} is interpolated from its own {len(stack.points)} points.")
    into = raw.cell_data if stack.on_cells else raw.data
    shared = len(values) == 1 and (role != "u" or "s" not in stack.axes)
    into.update({key: values[0]} if shared else {f"{key} @ {k}": sample for k, sample in enumerate(values)})
