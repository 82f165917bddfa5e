"""Models by name."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import torch

from greenop.errors import listing, require
from greenop.kernels.model import Model, Setting

# Imported on demand. Only what is listed here can be named by a file.
MODELS = {
    "structured": "kernels.structured:Structured",
    "paper": "kernels.paper:Paper",
    "mean": "baselines.regression:Mean",
    "ridge": "baselines.regression:Ridge",
    "deeponet": "baselines.deeponet:DeepONet",
    "pi_deeponet": "baselines.deeponet:PhysicsInformedDeepONet",
    "fno": "baselines.fno:FourierOperator",
    "pinn": "baselines.pinn:PINN",
    "boulle": "baselines.greens:Boulle",
    "teng": "baselines.greens:Teng",
    "aldirany": "baselines.greens:Aldirany",
}


def model_class(name: str) -> type[Model]:
    require(name in MODELS, f"model must be one of {listing(MODELS)}, not {name!r}.")
    module, attribute = MODELS[name].split(":")
    return getattr(import_module(f"greenop.{module}"), attribute)


@dataclass(frozen=True)
class Recipe:
    """A model's name and options. Defaults are filled in, so that a saved operator outlives a change to them."""

    name: str = "structured"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _, *parameters = inspect.signature(model_class(self.name)).parameters.values()
        defaults = {parameter.name: parameter.default for parameter in parameters}
        for key, value in self.options.items():
            require(key in defaults, f"model={self.name} has no option {key!r}. It has: {listing(defaults)}.")
            kind = type(defaults[key])
            require(
                value is None or isinstance(value, int | float if kind is float else kind),
                f"model.{key} must be like {defaults[key]!r}, not {value!r}.",
            )
        object.__setattr__(self, "options", defaults | {k: v for k, v in self.options.items() if v is not None})

    def build(self, setting: Setting, dtype: torch.dtype, seed: int = 0) -> Model:
        """A new model. The caller's random state is left as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return model_class(self.name)(setting, **self.options).to(dtype)
