"""An operator as this folder sees it. `Operator` fits the description, and imports this folder in its turn."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from greenop.geometry.mesh import Mesh
from greenop.kernels.model import Model


class Solver(Protocol):
    _model: Model

    @property
    def mesh(self) -> Mesh: ...
    @property
    def components(self) -> int: ...
    @property
    def complex(self) -> bool: ...
    @property
    def directions(self) -> dict[str, int]: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def verdict(self) -> str | None: ...
    @property
    def held_out_error(self) -> float | None: ...
    @property
    def equation(self) -> str | None: ...
    @property
    def metrics(self) -> Mapping[str, Mapping[str, float]]: ...

    def coefficients(self) -> dict[str, np.ndarray]: ...
    def solve(self, f: Any = None, g: Any = None, flux: Any = None, at: Any = None) -> Any: ...
    def green(self, x: Any, xi: Any) -> Any: ...


def model_of(operator: Solver) -> Model:
    return operator._model


class Completed:
    """An operator that has no verdict, equation or coefficients of its own."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __repr__(self) -> str:
        return repr(self.operator)

    def __getattr__(self, name: str) -> Any:
        absent = {"complex": False, "verdict": None, "held_out_error": None, "equation": None}
        absent |= {"metrics": {}, "coefficients": dict}
        return getattr(self.operator, name, *([absent[name]] if name in absent else []))
