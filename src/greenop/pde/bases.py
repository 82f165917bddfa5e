"""The ways in which a field may vary: by region, by face of the boundary, by layer, or smoothly.

A field is a sum of *blocks*, each of them a basis times some entries of θ. The masks of parts may overlap, so that
most materials are a constant and a few departures from it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from greenop.errors import InputError, listing, require
from greenop.fem.space import Space
from greenop.mesh.mesh import Mesh, measures, row_ids, rows_in
from greenop.mesh.partitions import CREASE, MOST_PARTS, common_partition, region_labels, region_masks, smooth_faces
from greenop.mesh.seams import cells_beyond, contact_facets
from greenop.pde.places import facets_under

Masks = dict[str, np.ndarray]
DEGREES = {1: (4, 14, 34, 64), 2: (2, 5, 8, 11), 3: (2, 4, 6)}  # of the polynomials at each level of detail
SMOOTHING = "smoothing"
BOX = "found box"  # begins the name of an inclusion that sensors have revealed


class Block(NamedTuple):
    """A part of a field that is fitted, or left out, as a whole.

    Attributes:
        kind: constant, part, layer, modes or law.
        which: the name of the part or the layer, such as TIM; or the level of the modes. A law on all parts has "".
        variable, shape: those of a law, as in `pde.laws`.

    The field `smoothing` weighs the corrections of `fem.loads.Loads`. Its `kind` is an input, and `which` the number
    of a correction.
    """

    field: str
    kind: str = "constant"
    which: int | str = 0
    variable: str = ""
    shape: str = ""


def is_unnamed(part: str) -> bool:
    """Whether greenop has made this name up."""
    return part.startswith(("facing ", "patch ", "surface of body ", "found "))


def _face_masks(mesh: Mesh) -> Masks:
    """By name, by the way that they face, by region, and by all of those and the creases together."""
    groups = {**mesh.box_faces, **mesh.boundary_groups}
    masks = {name: rows_in(mesh.boundary_facets, groups[name]) for name in (*mesh.boundary_groups, *mesh.box_faces)}
    regions = region_labels(mesh)[mesh.facet_cells]
    patches = common_partition(len(regions), [*masks.values(), smooth_faces(mesh), regions], MOST_PARTS // 2)
    for axis, normal in zip("xyz", mesh.boundary_normals.T, strict=False):
        masks[f"facing +{axis}"] = normal > CREASE
        masks[f"facing -{axis}"] = normal < -CREASE
    masks |= {f"patch {k}": patches == k for k in np.unique(patches)}
    return masks | {f"surface of body {k}": regions == k for k in np.unique(regions)}


def _joint_masks(space: Space) -> Masks:
    """For each pair of bodies or regions that touch, both sides of their joint."""
    mesh = space.mesh
    facets = facets_under(space, "contacts")
    labels = region_labels(mesh) + MOST_PARTS * space.domain.pieces[mesh.cells[:, 0]]
    joints = row_ids(np.c_[labels[mesh.facet_cells[facets]], labels[cells_beyond(mesh)[facets]]])
    return {f"joint {k}": joints == k for k in np.unique(joints)}


def _layer_masks(space: Space) -> Masks:
    """The cells beyond each plane across an axis that cuts no cell.

    A mesher keeps such planes where materials meet, though the files may not name them.
    """
    masks: Masks = {}
    tolerance = 1e-7 * space.mesh.size
    for axis, x in zip("xyz", space.mesh.points.T, strict=False):
        low = np.sort(x[space.cells].min(axis=1))
        high = np.sort(x[space.cells].max(axis=1))
        planes = np.unique(np.round(low / tolerance))[1:] * tolerance
        planes = planes[np.searchsorted(high, planes + tolerance) == np.searchsorted(low, planes - tolerance)]
        if len(planes) <= MOST_PARTS:
            masks |= {f"{axis} > {plane:.12g}": x[space.cells].mean(axis=1) > plane for plane in planes}
    return masks


def _part_masks(space: Space, over: str) -> Masks:
    """None of them is empty, whole, or like another. Of two that are alike, the one with the user's name stays."""
    mesh = space.given.mesh
    if over == "cells":
        means = space.cell_means()
        masks = {name: means @ mask > 0.5 for name, mask in region_masks(mesh).items()}
    elif over == "contacts":
        masks = _joint_masks(space)
    else:
        facets = space.cover.facets[facets_under(space, over)]
        masks = {name: mask[facets] for name, mask in _face_masks(mesh).items()}
    whole = everywhere(space, over) > 0
    distinct: dict[bytes, str] = {}
    for name, mask in masks.items():
        if 0 < (mask & whole).sum() < whole.sum():
            distinct.setdefault((mask & whole).tobytes(), name)
    return {name: masks[name] & whole for name in list(distinct.values())[:MOST_PARTS]}


def _named_mask(space: Space, over: str, name: str, label: str) -> np.ndarray:
    """Decks do not tell capitals from small letters."""
    mesh = space.given.mesh
    sets = mesh.regions if over == "cells" else {**mesh.box_faces, **mesh.boundary_groups}
    own = name if name in sets else next((own for own in sets if own.upper() == name.upper()), None)
    sort = "regions" if over == "cells" else "boundary groups"
    if own is None:
        raise InputError(f"{label} names no set of the mesh that it can act on. Its {sort} are: {listing(sets, 40)}.")
    if over == "cells":
        return space.cell_means() @ np.isin(np.arange(len(mesh.cells)), sets[own]) > 0.5
    mask = rows_in(mesh.boundary_facets, sets[own])[space.cover.facets[facets_under(space, over)]]
    reason = "u is given on all of it" if over == "facets" else "it is in contact with nothing"
    require(mask.any(), f"{label} would have no effect, since {reason}.")
    return mask


def everywhere(space: Space, over: str) -> np.ndarray:
    """For each piece, 1 if a field `over` those may act on it. A face in contact gives off no heat."""
    if over in ("cells", "all"):
        return np.ones(len(space.cells) if over == "cells" else 1)
    facets = facets_under(space, over)
    return 1.0 - contact_facets(space.mesh)[facets] if over == "facets" else np.ones(len(facets))


def piece_sizes(space: Space, over: str) -> np.ndarray:
    """The volume of each cell, or the area of each facet."""
    if over in ("cells", "all"):
        return np.bincount(space.owners, space.mesh.cell_measures) if over == "cells" else np.ones(1)
    return measures(space.mesh.points[space.mesh.boundary_facets[facets_under(space, over)]])


def _powers(dim: int, level: int) -> np.ndarray:
    """The exponents of all polynomials up to a level, by rising degree."""
    degree = DEGREES[dim][level]
    return np.array(sorted((p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree), key=sum))


def mode_count(dim: int, level: int) -> int:
    """How many polynomials a level adds."""
    return len(_powers(dim, level)) - (len(_powers(dim, level - 1)) if level else 1)


def _legendre(box: np.ndarray, points: np.ndarray, level: int) -> np.ndarray:
    """(points, polynomials): the products of Legendre's, on the `box` (2, d), up to a level."""
    dim = box.shape[1]
    x = (2 * points - box.sum(axis=0)) / (box[1] - box[0])
    values = legendre.legvander(x, DEGREES[dim][level])
    if dim == 1:  # polynomials of such high degree would spend their detail on the two ends
        values[..., 5:] = np.cos(np.arange(3, values.shape[-1] - 2) * (x[..., None] + 1) * np.pi / 2)
    return np.prod([values[:, axis, powers] for axis, powers in enumerate(_powers(dim, level).T)], axis=0)


@dataclass(frozen=True, eq=False)
class Bases:
    """The basis of every block. Blocks have the same names on all elements, so a fit carries over between those.

    Attributes:
        box: (2, d) the corners of the mesh that the polynomials were made for.
        mixing: the upper triangular matrix that makes Legendre's products orthonormal over that mesh.
        masks: for cells, facets, contacts or layers, and for simplices or boxes: each part's mask over those. What is
            missing here is found from the mesh when it is first needed.
        found: parts that the runs have revealed: layers, as masks over the mesh's cells, and parts of the facets.
    """

    box: np.ndarray
    mixing: np.ndarray
    masks: dict[tuple[str, bool], Masks] = field(default_factory=dict)
    found: dict[str, Masks] = field(default_factory=lambda: {"layers": {}, "facets": {}}, init=False)
    _modes: dict[tuple[int, bool, int], np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, mesh: Mesh) -> Bases:
        box = np.stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
        centres = mesh.points[mesh.cells[:: -(-len(mesh.cells) // 4000)]].mean(axis=1)
        nodes = mesh.points[:: -(-len(mesh.points) // 2000)]
        sampled = _legendre(box, np.concatenate([centres, nodes]), level=-1)
        # The small ridge holds back the polynomials that the mesh cannot tell apart.
        gram = sampled.T @ sampled / len(sampled) + 1e-9 * np.eye(sampled.shape[1])
        return cls(box, np.linalg.inv(np.linalg.cholesky(gram).T))

    def parts(self, space: Space, over: str) -> Masks:
        """`over` is as in `Field`, or else "layers"."""
        key = over, space.element.simplex
        if key not in self.masks:
            self.masks[key] = _layer_masks(space) if over == "layers" else _part_masks(space, over)
        for name, mask in self.found.get(over, {}).items():
            if name not in self.masks[key]:
                on_pieces = (
                    space.cell_means() @ mask
                    if over == "layers"
                    else mask[space.cover.facets[facets_under(space, over)]]
                )
                self.masks[key][name] = on_pieces > 0.5
        return self.masks[key]

    def add(self, space: Space, over: str, mask: np.ndarray, kind: str = "found") -> str:
        """Keep a part that has been found, as a `mask` over the pieces of `space`, and give it a name."""
        if over == "layers":
            whole = space.cell_means().T @ mask > 0
        else:
            facets = np.arange(len(space.given.mesh.boundary_facets))
            whole = np.isin(facets, space.cover.facets[facets_under(space, over)][mask])
        name = f"{kind} {blake2b(whole.tobytes(), digest_size=4).hexdigest()}"
        self.found[over][name] = whole
        return name

    def named(self, space: Space, over: str, name: str, label: str) -> np.ndarray:
        """The mask of a set that the setting `label` names, over cells, facets or contacts."""
        known = self.masks.setdefault((f"named {over}", space.element.simplex), {})
        if name not in known:
            known[name] = _named_mask(space, over, name, label)
        return known[name]

    def _modes_at(self, space: Space, level: int) -> np.ndarray:
        """Quadratic elements gain from a field's slope within each cell, so they get a value at each corner."""
        element = space.element
        count = len(element.corners) if element.order == 2 else 1
        key = level, element.simplex, count
        if key not in self._modes:
            dim = space.mesh.dim
            end = len(_powers(dim, level))
            added = self.mixing[:end, end - mode_count(dim, level) : end]
            points = space.positions(slice(None), element.sample_points(count)[None]).reshape(-1, dim)
            chunks = np.array_split(points, 1 + len(points) // 20_000)
            values = np.concatenate([_legendre(self.box, chunk, level) @ added for chunk in chunks])
            self._modes[key] = values.reshape(len(space.cells), count, -1)
        return self._modes[key]

    def basis(self, space: Space, block: Block, over: str) -> np.ndarray:
        """(pieces, Q, columns), for a block of a field that has its values `over` those pieces."""
        if block.kind == "modes":
            return self._modes_at(space, int(block.which))
        if block.kind == "constant" or block.which == "":
            return everywhere(space, over)[:, None, None]
        masks = self.parts(space, "layers" if block.kind == "layer" else over)
        return masks[str(block.which)][:, None, None].astype(float)

    def only(self, names: Iterable[int | str], simplex: bool) -> Bases:
        """With just the masks that have these `names`, on simplices or on boxes."""
        wanted = set(names)
        masks = {
            key: {name: mask for name, mask in own.items() if name in wanted}
            for key, own in self.masks.items()
            if key[1] == simplex
        }
        return Bases(self.box, self.mixing, masks)
