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
# Only `structured` is a sum. `paper` may have an offset, and a baseline is what it is.
_TERMS = {"structured": ("backbone", "networks", "ridge", "offset"), "paper": ("offset",)}


def model_class(name: str) -> type[Model]:
    require(name in MODELS, f"model must be one of {listing(MODELS)}, not {name!r}.")
    module, attribute = MODELS[name].split(":")
    return getattr(import_module(f"greenop.{module}"), attribute)


@dataclass(frozen=True)
class Terms:
    """Which terms an operator may have. Each is true, false, or "auto" to let the held-out error decide.

    `networks` may also be "tried": trained in any case, but kept only if they help.
    """

    backbone: bool | str = "auto"
    networks: bool | str = "auto"
    ridge: bool | str = "auto"
    offset: bool | str = "auto"

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> "Terms":
        allowed = _TERMS.get(name, ())
        for key, value in given.items():
            require(key in allowed or value is False, f"model={name} has no option {key!r}.")
            require(
                isinstance(value, bool) or value == "auto", f"model.{key} must be auto, true or false, not {value!r}."
            )
        chosen = {key: "auto" if key in allowed else key == "networks" for key in vars(cls())}
        if given.get("backbone") is False:  # the networks alone, as they were before there was a backbone
            chosen["ridge"] = False
        terms = cls(**chosen | dict(given))
        require(terms.backbone or terms.networks, "model.backbone and model.networks cannot both be false.")
        return terms


@dataclass(frozen=True)
class Recipe:
    """A model's name and options. Defaults are filled in, so that a saved operator outlives a change to them.

    The options may include those of `Terms`, which are moved to `terms`.
    """

    name: str = "structured"
    options: Mapping[str, Any] = field(default_factory=dict)
    terms: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        moved = {key: self.options[key] for key in vars(Terms()) if self.options.get(key) is not None}
        object.__setattr__(self, "terms", {**self.terms, **moved})
        object.__setattr__(self, "options", {k: v for k, v in self.options.items() if k not in vars(Terms())})
        Terms.of(self.name, self.terms)
        _, *parameters = inspect.signature(model_class(self.name)).parameters.values()
        defaults = {parameter.name: parameter.default for parameter in parameters}
        for key, value in self.options.items():
            known = listing([*defaults, *_TERMS.get(self.name, ())])
            require(key in defaults, f"model={self.name} has no option {key!r}. It has: {known}.")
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
