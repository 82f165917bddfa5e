"""`greenop check`."""

import re
from pathlib import Path

import numpy as np
import pytest
from test_arrays import MESH, F, U

from greenop import InputError, Mesh, fit
from greenop.io.matching import Layout
from greenop.io.writers import write_fields
from greenop.mesh.shapes import box

LEFT = MESH.points[:, 0] == 0
GOOD = {"points": MESH.points, "cells": MESH.cells, "u": U, "f": F}


def test_it_shows_the_mesh_its_parts_and_the_fields(cli):
    np.savez("a.npz", **GOOD, dirichlet=LEFT, region=MESH.points[MESH.cells, 0].min(axis=1) > 1)
    said = cli("check", "data.train=a.npz")
    for line in (
        "2D, 15 nodes, 16 triangles",
        r"xmax +2 +1 +\(2, 0\) to \(2, 1\)",
        r"1 +4 +0.5 +\(1.5, 0\) to \(2, 1\)",
        "Dirichlet boundary: 2 of 12 facets",
        rf"u +u +1 +{U.min():.6g} +{U.max():.6g}",
    ):
        assert re.search(line, said.out), said.out
    assert "boundary: 4 of 12" in cli("check", "data.train=a.npz", "data.dirichlet=ymax").out
    assert "boundary: 0 of 12" in cli("check", "data.train=a.npz", "data.dirichlet=none").out


def test_it_shows_the_fields_before_it_refuses(cli):
    np.savez("a.npz", **{"load" if key == "f" else key: values for key, values in GOOD.items()})
    said = cli("check", "data.train=a.npz", status=2)
    assert "Fields in the first: load, u" in said.out and "data.f=NAME" in said.err


def test_it_does_not_pass_what_training_would_refuse(cli):
    f, u = np.random.default_rng(0).normal(size=(2, 6, 4))
    np.savez("a.npz", points=[[0.0, 0], [1, 0], [0, 1], [1, 1]], cells=[[0, 1, 2], [1, 3, 2]], f=f, u=u)
    said = cli("check", "data.train=a.npz")
    assert "Every node is on the Dirichlet boundary" in said.err and "Nothing looks wrong" not in said.out


def test_good_data_raises_no_alarm_and_swapped_fields_do(cli):
    cli("generate", "case=poisson2d", "mesh.resolution=6", "case.n_train=12", "case.n_test=3", "out=data")
    said = cli("check", "data.train=data/train", "data.test=data/test")
    assert "Nothing looks wrong" in said.out and not said.err
    assert "swapped" in cli("check", "data.train=data/train", "data.u=f", "data.f=u").err


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"u": U[[0, 1, 2, 3, 4, 1]], "f": F[[0, 1, 2, 3, 4, 1]]}, "@ 1, a.npz @ 5 are the same sample"),
        ({"u": U[[0, 1, 2, 3, 4, 1]]}, "same solution but different sources"),
        ({"u": U * (np.arange(6) != 2)[:, None]}, "u is zero everywhere in a.npz @ 2"),
        ({"f": U}, "u and f hold the same values"),
        ({"f": F[0], "dirichlet": LEFT & False}, "same inputs but different solutions"),
        ({"dirichlet": LEFT | (MESH.points == [1, 0.5]).all(axis=1)}, "such as [1.0, 0.5], are on no boundary facet"),
    ],
)
def test_it_says_what_looks_wrong(cli, changes, finding):
    np.savez("a.npz", **GOOD | changes)
    said = cli("check", "data.train=a.npz")
    assert finding in said.err and "Nothing looks wrong" not in said.out


def test_the_mesh_is_described_by_its_own_cells_and_fields_without_region_masks(cli):
    np.savez("grid.npz", u=np.random.default_rng(0).random((3, 5, 5)))
    assert "32 triangles, split from 16 quads" in cli("check", "data.train=grid.npz", "data.f=0").out
    assert "32 triangles\n" in cli("check", "data.train=grid.npz", "data.f=0", "mesh=square", "mesh.resolution=4").out
    mesh = box(4, (0, 0), (1, 1))
    layout = Layout.of(mesh.named({}, {"steel": np.arange(8)}))
    write_fields(Path("a.vtu"), layout, {"u": mesh.points[:, 0], "f": mesh.points[:, 1]}, regions=True)
    said = cli("check", "data.train=a.vtu").out
    assert "steel" in said and "Fields in the first: u, f\n" in said


def test_it_refuses_supports_that_training_would(cli):
    np.savez("a.npz", **GOOD | {"u": np.stack([U, U**2], axis=2), "f": np.stack([F, F**2], axis=2)})
    assert "can slide along y" in cli("check", "data.train=a.npz", "data.dirichlet={xmin:x}", status=2).err


def test_an_array_that_fits_neither_nodes_nor_cells_is_refused_with_both_counts(cli):
    np.savez("a.npz", **GOOD | {"f": F[:, :14]})
    assert "or 16 in place of 15 for values on its cells" in cli("check", "data.train=a.npz", status=2).err


@pytest.mark.parametrize(
    ("f", "options", "cause"),
    [
        (np.ones((6, 14)), {}, "15 nodes and 16 cells"),
        (np.ones((6, 14, 2)), {}, "15 nodes and 16 cells"),
        (np.where(np.arange(96).reshape(6, 16) == 35, np.nan, 1), {}, "NaN or infinite at cell 3 of sample 2"),
        (F, {"periodic": "x"}, "nothing opposite it"),
    ],
)
def test_fit_names_what_does_not_suit_the_mesh(f, options, cause):
    wedge = Mesh(MESH.points * np.c_[np.ones(15), 1 + MESH.points[:, 0]], MESH.cells)
    with pytest.raises(InputError, match=cause):
        fit(wedge, f, U, **options)
