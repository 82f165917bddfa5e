"""One small operator of each kind that exports and reports must serve, trained once."""

from functools import cache

from support import ROOT, problem, quiet_fit

import greenop
from greenop.mesh.shapes import box

_WAVES = {"r": "-9 * (1 + 0.2j)"}
_KINDS = {
    "rod in kelvin": lambda: (
        problem(box(12, (0,), (2,)), 8, "xmin", {"a": 4, "robin": 9, "ambient": 300}),
        {"precision": "64-true"},
    ),
    "free waves": lambda: (problem(box(5, (0, 0), (1, 1)), 8, False, _WAVES), {}),
    "waves with every term": lambda: (
        problem(box(4, (0, 0), (1, 1)), 8, "xmin", _WAVES, refine=1),
        {"model": {"networks": True, "ridge": True}, "max_steps": 3},
    ),
    "elastic": lambda: (
        problem(box(6, (0, 0), (2, 1)), 8, "xmin", {"kind": "elasticity", "young": 2e11, "poisson": 0.3}, flux="grf"),
        {},
    ),
}
KINDS = list(_KINDS)


@cache
def fitted(kind):
    """The problem, with its operator as `op`."""
    found, options = _KINDS[kind]()
    found.op = quiet_fit(found, **options)
    return found


def released(name):
    return greenop.load(ROOT / f"tests/fixtures/v1/{name}.safetensors")
