"""All that an operator is made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from greenop.errors import require
from greenop.neural.model import Kernel, Model, Setting
from greenop.neural.registry import Recipe
from greenop.neural.structured import Structured
from greenop.operator.coverage import Span
from greenop.operator.sum import Sum, network_of


@dataclass(frozen=True, eq=False)
class FixedLoad:
    """u = response + K (f, g - level, flux).

    The `response` (n, c) is that to g = `level` (c,) alone. Near the data it is far flatter than the response to
    g = 0, so it loses less to rounding and to interpolation.
    """

    level: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Assessment:
    """What training found out about an operator.

    Attributes:
        error: the mean error on held-out samples, relative to their variation. None if none was held out.
        equation: the terms that were chosen, in words.
        metrics: the errors of the training and the held-out samples.
        unseen: the inputs whose effect the samples could not show.
        calibration: the constants of the error estimate.
        material: the backbone's coefficients are the part's own, so a flux or a stress can be had from them.
    """

    error: float | None
    equation: str
    warnings: Sequence[str]
    metrics: Mapping[str, Mapping[str, float]]
    unseen: Sequence[str]
    calibration: Mapping[str, Any]
    material: bool

    @property
    def verdict(self) -> str:
        return verdict_on(self.error)


def verdict_on(error: float | None) -> str:
    return "poor" if error is None or not error <= 0.1 else "good" if error <= 0.02 else "fair"


@dataclass(frozen=True, eq=False)
class Contents:
    """`fields` holds the names that u, f and the flux had in the training files; `tolerance` is the compression's.

    A file of version 1 has no `assessment`.
    """

    recipe: Recipe
    model: Model
    spans: Mapping[str, Span]
    fields: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    load: FixedLoad | None = None
    assessment: Assessment | None = None


def built_network(
    recipe: Recipe, setting: Setting, dtype: torch.dtype, remainder: bool, seed: int = 0, symmetric: bool = False
) -> Model:
    """`remainder` says that it only learns what a backbone leaves, and `symmetric` that its G must then be so."""
    network = recipe.build(setting, dtype, seed)
    if remainder:
        assert isinstance(network, Structured)
        network.start_as_remainder(symmetric)
    return network


def rebuilt(contents: Contents, setting: Setting, dtype: torch.dtype, **terms: Any) -> Model:
    """A copy of the model in another setting or precision. `terms` replace those of a sum."""
    model, network = contents.model, network_of(contents.model)
    if network is not None:
        state, network = (
            network.state_dict(),
            built_network(contents.recipe, setting, dtype, getattr(network, "remainder", False)),
        )
        require(
            all(values.shape == state[name].shape for name, values in network.state_dict().items()),
            f"model={contents.recipe.name} holds values at its mesh's nodes, so it cannot move to another mesh.",
        )
        network.load_state_dict(state)
    if isinstance(model, Sum):
        assert network is None or isinstance(network, Kernel)
        kept: dict[str, Any] = {"backbone": model.backbone, "ridge": model.ridge} | terms
        network = Sum(setting, network=network, share=model.share, **kept).to(dtype)
    assert network is not None
    return network.to(model.anchor.device)


def in_precision(contents: Contents, dtype: torch.dtype) -> Contents:
    return replace(contents, model=rebuilt(contents, contents.model.setting, dtype))
