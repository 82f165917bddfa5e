"""An operator's contents on another mesh of its domain."""

from dataclasses import replace

import numpy as np

from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.mesh import Mesh
from greenop.operator.contents import Contents, rebuilt
from greenop.operator.sum import Sum
from greenop.operator.terms import LowRank, interpolated
from greenop.operator.transfer import carried, remeshed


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
            "backbone": model.backbone and model.backbone.on(new, where),
            "ridge": model.ridge and _ridge(model.ridge, new, where),
        }
    return replace(
        contents,
        model=rebuilt(contents, replace(model.setting, domain=new), model.anchor.dtype, **terms),
        spans={k: replace(s, basis=carried(s.basis, old, new, where, k)) for k, s in contents.spans.items()},
        load=load and replace(load, response=interpolated(load.response, old, where)),
    )
