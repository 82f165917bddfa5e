"""An operator's contents on another mesh of its domain."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from greenop.backbone.green import Backbone, Green
from greenop.fem.forms import sample_points
from greenop.geometry.domain import Domain
from greenop.geometry.locate import Located
from greenop.geometry.mesh import Mesh
from greenop.kernels.sum import Sum
from greenop.kernels.terms import LowRank, interpolated
from greenop.operator.contents import Contents, rebuilt
from greenop.operator.transfer import carried, located_in, remeshed

_QUADRATIC_UNKNOWNS = {1: 1e6, 2: 1e6, 3: 2e5}  # a mesh with more is fine enough for linear elements


def _robin(values: np.ndarray, old: Domain, new: Domain) -> np.ndarray:
    """Each facet takes the value of the nearest old one that faces the same way."""

    def tagged(domain: Domain, spread: np.ndarray) -> np.ndarray:
        points = (spread @ domain.mesh.points[domain.facets["flux"]]).reshape(-1, domain.dim)
        return np.c_[
            points, np.repeat(domain.mesh.boundary_normals[~domain.dirichlet], len(spread), 0) * old.length / 20
        ]

    spread = np.random.default_rng(0).dirichlet(np.ones(old.dim), 32)
    return values[KDTree(tagged(old, spread)).query(tagged(new, sample_points(new.dim, 1)))[1] // len(spread)]


def _backbone(green: Green, new: Domain, nodes: Located) -> Green:
    backbone, old, mesh = green.backbone, green.domain, new.mesh
    large = len(mesh.points) * green.components * 2**mesh.dim > _QUADRATIC_UNKNOWNS[mesh.dim]
    order = 1 if large and backbone.family != "stokes" else backbone.order
    count = max(values.shape[1] for values in backbone.coefficients.values())
    where = located_in(old.mesh, (sample_points(mesh.dim + 1, count) @ mesh.points[mesh.cells]).reshape(-1, mesh.dim))
    coefficients = {
        name: _robin(values, old, new)
        if name == "robin"
        else backbone.at(name, where).reshape(-1, count, *values.shape[2:])
        for name, values in backbone.coefficients.items()
    }
    heated = backbone.heated
    if heated is not None:
        inside = heated[old.mesh.cells[where.cells]].reshape(len(mesh.cells), -1).all(axis=1)
        heated = np.isin(np.arange(len(mesh.points)), mesh.cells[inside])
    driven = None if backbone.driven is None else interpolated(1.0 * backbone.driven, old, nodes) > 1 - 1e-6
    smoothing = backbone.smoothing if order == backbone.order else dict.fromkeys(backbone.smoothing, (0.5,))
    return Green(
        Backbone(backbone.family, order, coefficients, smoothing, heated, driven, backbone.equation),
        new,
        green.components,
    )


def _ridge(ridge: LowRank, new: Domain, where: Located) -> LowRank:
    basis = {
        name: np.moveaxis(carried(np.moveaxis(values, 2, 0), ridge.domain, new, where, name), 0, 2)
        for name, values in ridge.basis.items()
    }
    response = interpolated(ridge.response, ridge.domain, where)
    response[new.nodes["g"]] = 0
    return LowRank(new, basis, response)


def moved(contents: Contents, mesh: Mesh) -> Contents:
    model, old, load = contents.model, contents.model.domain, contents.load
    new, where = remeshed(old, mesh)
    terms = {}
    if isinstance(model, Sum):
        terms = {
            "backbone": model.backbone and _backbone(model.backbone, new, where),
            "ridge": model.ridge and _ridge(model.ridge, new, where),
        }
    return replace(
        contents,
        model=rebuilt(contents, replace(model.setting, domain=new), model.anchor.dtype, **terms),
        spans={k: replace(s, basis=carried(s.basis, old, new, where, k)) for k, s in contents.spans.items()},
        load=load and replace(load, response=interpolated(load.response, old, where)),
    )
