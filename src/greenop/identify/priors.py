"""What is believed before any run is seen: how likely a model's form is, and how large its θ.

A form's *cost* is minus the logarithm of its prior odds against the family's simplest equation. Each entry of θ has a
Student-t prior with two degrees of freedom, whose heavy tails let a clear contrast of 1,000 through. The prior is also
*non-local*: a term that is there at all is seldom tiny, so one that only mimics the mesh's error or noise costs more.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from greenop.fem.space import Space
from greenop.pde.bases import BOX, SMOOTHING, Block, is_unnamed
from greenop.pde.bounds import OVERSHOOT
from greenop.pde.model import Model

_MATERIAL = 1.0  # another value, on a part, of a field that the family always has
_PART = 2.0  # the same for any other field
_LAYER = 4.0  # more for a part that has no name, since there are many planes to choose from
_BOX = 2.0  # and more again for a box, which has several such planes
_UNNAMED = 1.0  # more for a part of the boundary that has no name
_FIRST_MODES = 1.2
_MODES = 2.8  # each level of detail
_LAW = 2.0
_SHAPES = {"power": 0.0, "1": 0.0, "exponent": -1.0, "2": 0.5, "3": 1.5}  # more for each shape of a law
_CELLS = 6.0
_DRIFT = 8.0
_FIXED_LOAD = 20.0  # it also hides any error in the response to the mean run, which is often most of the error
_SMOOTHINGS = {"f": (1.6, 2.0), "g": (0.8, 2.0), "flux": (0.8, 2.0)}  # if free, they would mimic the mesh's error
_FAINT = 0.1  # of its spread and of u: one term in ten is smaller than this by both measures
_FAINTEST = 1e-4


def cost(model: Model, blocks: Iterable[Block] | None = None) -> float:
    """That of the model, or the one that it would have with these `blocks`."""
    blocks = model.blocks if blocks is None else list(blocks)
    counts = Counter((block.field, block.kind) for block in blocks)
    total = _FIXED_LOAD * model.centred + _CELLS * model.cellwise + _DRIFT * (model.drifting + model.lagging)
    total += sum(_SMOOTHINGS[block.kind][int(block.which)] for block in blocks if block.field == SMOOTHING)
    total += _UNNAMED * sum(block.kind == "part" and is_unnamed(str(block.which)) for block in blocks)
    total += _BOX * sum(str(block.which).startswith(BOX) for block in blocks)
    total += sum(_LAW + _PART * bool(b.which) + _SHAPES[b.shape] for b in blocks if b.kind == "law") + model.celsius
    for name in sorted({block.field for block in blocks} - {SMOOTHING}):
        own = model.prior(name).cost
        pieces = counts[name, "constant"] + counts[name, "part"] + counts[name, "layer"]
        total += own + max(pieces - 1, 0) * (_PART if own else _MATERIAL) + _LAYER * counts[name, "layer"]
        if levels := counts[name, "modes"]:
            total += _FIRST_MODES + levels * _MODES
    return total


def is_required(model: Model, block: Block) -> bool:
    """Where u rests at a level, leaving out the ambient would not be a small change."""
    always = model.prior(block.field).cost == 0 or (block.field == "ambient" and bool(model.scales.level))
    return always and block.kind == "constant"


def faintness(model: Model, blocks: Iterable[Block], theta: np.ndarray, hessian: np.ndarray) -> float:
    """The further cost of those `blocks` that are tiny at `theta`: the logarithm of the factor by which they are.

    `hessian` is JᵀJ for a typical run, so that it gives each block's relative effect on u.
    """
    total = 0.0
    for block in blocks:
        prior = model.prior(block.field)
        if block.field == SMOOTHING or prior.over == "all" or is_required(model, block):
            continue
        part = model.slices[block]
        own = theta[part]
        square = max(own @ own / prior.spread**2, own @ hessian[part, part] @ own, _FAINTEST**2)
        total += np.log1p(_FAINT**2 / square) / 2
    return float(total)


def is_unusual(model: Model) -> bool:
    """It has more than materials, films and an ambient. Such terms can also stand in for a fault in the runs."""
    terms = any(model.prior(name).cost >= 3 for name in model.field_names)
    unnamed = any(block.kind == "layer" for block in model.blocks)
    return terms or unnamed or model.varying or model.centred or model.family.axisymmetric


def spreads(model: Model) -> np.ndarray:
    """The scale of each entry's prior. The modes of a level share their field's spread."""
    return model.by_entry([model.prior(block.field).spread / np.sqrt(model.columns(block)) for block in model.blocks])


def precisions(theta: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Of the Gaussians that touch the priors at `theta`."""
    return 3 / (2 * scales**2 + theta**2)


def penalty(theta: np.ndarray, scales: np.ndarray) -> float:
    """Minus twice the logarithm of the priors."""
    return float(3 * np.log1p(theta**2 / (2 * scales**2)).sum())


class PriorSupport:
    """The values of θ that have any prior probability: no film and no conductivity is negative.

    A conductivity could only be so where `scale` gives it linearly. The model then holds it just above zero, which
    would cut the part in two at no cost.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self._fields = []
        for name in model.field_names:
            linear_scale = name == "scale" and model.linear_scale
            if linear_scale or model.prior(name).positive:
                blocks = [block for block in model.blocks if block.field == name]
                rows = np.hstack([model.basis(space, block).mean(axis=1) for block in blocks])
                rows = rows if model.varying else np.unique(rows, axis=0)
                self._fields.append((model.entries(blocks), rows, float(linear_scale)))

    def __contains__(self, theta: np.ndarray) -> bool:
        fields = (start + rows @ theta[entries] for entries, rows, start in self._fields)
        return all(values.min() >= -OVERSHOOT * values.max() for values in fields)
