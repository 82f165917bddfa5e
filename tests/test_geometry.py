import numpy as np
import pytest

from greenop import InputError, Mesh
from greenop.mesh import shapes
from greenop.mesh.blocks import partition
from greenop.mesh.distance import smooth_distance
from greenop.mesh.locate import locate
from greenop.mesh.mesh import measures

SHAPES = {
    "square": (lambda: shapes.box(4, (0, 0), (2, 1)), 2.0, 1e-12),
    "box": (lambda: shapes.box(4, (0, 0, 0), (1, 1, 0.3)), 0.3, 1e-12),
    "disc": (lambda: shapes.ball(16, 2), np.pi, 0.01),
    "ball": (lambda: shapes.ball(10), 4 * np.pi / 3, 0.03),
    "pipe": (lambda: shapes.pipe(6), np.pi * 0.08**2 * 0.8, 0.02),
    "heat_sink": (lambda: shapes.heat_sink(10), 1e-9 * (40 * 40 * 4 + 50 * 50 * 4 + 4 * 2 * 50 * 38), 1e-12),
}


@pytest.mark.parametrize("name", SHAPES)
def test_measures_and_outward_normals_obey_the_divergence_theorem(name):
    build, measure, tolerance = SHAPES[name]
    mesh = build()
    corners = mesh.points[mesh.boundary_facets]
    flux = measures(corners) @ (corners.mean(axis=1) * mesh.boundary_normals).sum(axis=1)
    assert mesh.measure == pytest.approx(measure, rel=tolerance)
    assert flux / mesh.dim == pytest.approx(mesh.measure)
    assert sum(map(len, mesh.boundary_groups.values())) == len(mesh.boundary_facets)


def test_inverted_cells_are_turned_round():
    mesh = shapes.box(2)
    turned = Mesh(mesh.points, mesh.cells[:, [1, 0, 2, 3]])
    centres = turned.points[turned.boundary_facets].mean(axis=1)
    assert (((centres - 0.5) * turned.boundary_normals).sum(axis=1) > 0).all()


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "1 of 1 cells are degenerate"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "point 2 has a NaN"),
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "there are 3"),
    ],
)
def test_bad_meshes_are_refused(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        Mesh(np.array(points), np.array(cells))


@pytest.mark.parametrize("dim", [2, 3])
def test_smooth_distance_matches_its_closed_form_in_a_ball(dim):
    mesh = shapes.ball(32 if dim == 2 else 12, dim)
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (20, dim))
    exact = (1 - (x**2).sum(axis=1)) / 2
    assert smooth_distance(x, mesh.points[mesh.boundary_facets]) == pytest.approx(exact, abs=0.012)


def test_located_points_interpolate_linear_fields_exactly():
    mesh, x = shapes.ball(4), np.random.default_rng(0).uniform(-0.4, 0.4, (50, 3))
    where = locate(mesh, np.vstack([x, [0.9, 0.9, 0.9]]))
    assert where.inside.tolist() == [True] * 50 + [False]
    assert where[:50].interpolation(mesh) @ mesh.points == pytest.approx(x)


def test_both_partitions_cover_every_point_once_and_spatial_blocks_are_compact():
    points = np.random.default_rng(0).random((101, 2))
    blocks = {by: partition(points, 13, by) for by in ("index", "spatial")}
    for parts in blocks.values():
        assert sorted(np.concatenate(parts)) == list(range(101))
        assert max(map(len, parts)) <= 13
    spread = {by: np.mean([points[part].var(axis=0).sum() for part in parts]) for by, parts in blocks.items()}
    assert spread["spatial"] < spread["index"] / 3
