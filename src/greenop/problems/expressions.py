"""Formulas that users type, such as sin(pi*x)*y. They are parsed and walked, never run as Python."""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from greenop import limits
from greenop.errors import InputError, listing, require


def _equal(a: Any, b: Any) -> Any:
    """Coordinates from a mesher are rarely exact, so `z == 0.3` allows for rounding."""
    return np.abs(a - b) <= 1e-9 * max(np.abs(a).max(), np.abs(b).max())


_CONSTANTS = {"pi": np.pi, "e": np.e, "true": 1.0, "false": 0.0}
_UNARY = "sin cos tan sinh cosh tanh exp log log10 log2 sqrt abs sign floor ceil arcsin arccos arctan"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{"a" + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan")},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: _equal,
    ast.NotEq: lambda a, b: ~_equal(a, b),
}
_SPELLINGS = {
    "^": "**",
    "−": "-",
    "–": "-",
    "×": "*",
    "·": "*",
    "π": "pi",
    "≤": "<=",
    "≥": ">=",
    "²": "**2",
    "³": "**3",
}


def _tidy(text: str) -> str:
    for typed, meant in _SPELLINGS.items():
        text = text.replace(typed, meant)
    text = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    # & and | become words because Python binds them tighter than comparisons, which nobody typing x<0 | x>1 means.
    text = re.sub(r"\|\|?", " or ", re.sub(r"&&?", " and ", text))
    return " ".join(text.lower().split())


class Expression:
    """A formula of x, y, z and any `extra` names. A list in brackets, [y, -x, 0], is a vector."""

    def __init__(self, text: object, label: str = "expression", extra: tuple[str, ...] = ()) -> None:
        source = f"[{', '.join(map(str, text))}]" if isinstance(text, list | tuple) else str(text)
        require(
            len(source) <= limits.EXPRESSION_CHARACTERS,
            f"{label} has {len(source)} characters; the limit is {limits.EXPRESSION_CHARACTERS}.",
        )
        self.label, self.names = f"{label}={source!r}", ("x", "y", "z", *extra)
        try:
            tree = ast.parse(_tidy(source), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{self.label} is not a formula. Write it like 2*sin(pi*x)*y**2.") from None
        self.vector = isinstance(tree, ast.List)
        self.parts = tree.elts if isinstance(tree, ast.List) else [tree]
        require(self.parts, f"{self.label} is empty.")
        for part in self.parts:  # a dry run refuses all that does not depend on the points
            self._walk(part, dict.fromkeys(self.names, np.ones(1)), 0)

    def __call__(self, points: np.ndarray, **extra: Callable[[], np.ndarray | float]) -> np.ndarray:
        """Values (p,), or (p, c) for a vector. Each of `extra` is drawn afresh for each component that names it."""
        columns = []
        for part in self.parts:
            used = {node.id for node in ast.walk(part) if isinstance(node, ast.Name)}
            require("z" not in used or points.shape[1] == 3, f"{self.label} uses z, but the mesh is 2D.")
            variables = dict(zip("xyz", points.T, strict=False)) | {k: draw() for k, draw in extra.items() if k in used}
            columns.append(np.broadcast_to(self._walk(part, variables, 0), len(points)))
        values = np.stack(columns, axis=1)
        bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(bad):
            raise InputError(f"{self.label} is NaN or infinite at {points[bad[0]].tolist()}.")
        return values if self.vector else values[:, 0]

    def _walk(self, node: ast.expr, variables: Mapping[str, Any], depth: int) -> np.ndarray:
        require(depth <= limits.EXPRESSION_DEPTH, f"{self.label} nests deeper than {limits.EXPRESSION_DEPTH} levels.")
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(self._apply(node, variables, lambda n: self._walk(n, variables, depth + 1)), float)
        except OverflowError:
            value = np.asarray(np.inf)
        if not value.ndim and not np.isfinite(value):
            raise InputError(f"{self.label}: {ast.unparse(node)} is not a finite number.")
        return value

    def _apply(self, node: ast.expr, variables: Mapping[str, Any], walk: Callable[[ast.expr], np.ndarray]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=name):
                known = {**_CONSTANTS, **variables}
                require(name in known, f"{self.label} uses {name!r}; known are {listing([*self.names, 'pi', 'e'])}.")
                return known[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](walk(left), walk(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](walk(operand))
            case ast.BoolOp(op, values):
                return reduce(_OPERATORS[type(op)], map(walk, values))
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                sides = [walk(side) for side in (left, *others)]
                return reduce(np.logical_and, (_OPERATORS[type(op)](*sides[k : k + 2]) for k, op in enumerate(ops)))
            case ast.IfExp(test, body, orelse):
                return np.where(walk(test), walk(body), walk(orelse))
            case ast.Call(ast.Name(id=name), arguments, []):
                require(name in _FUNCTIONS, f"{self.label} calls {name!r}; known are {listing(_FUNCTIONS, 40)}.")
                function, count = _FUNCTIONS[name]
                require(len(arguments) == count, f"{self.label}: {name} takes {count}, not {len(arguments)} arguments.")
                return function(*map(walk, arguments))
            case ast.Tuple():
                raise InputError(f"{self.label} has a bare comma. Write decimals as 0.5, and vectors as [1, 0, 0].")
        raise InputError(
            f"{self.label}: {ast.unparse(node)} is not allowed. Use real numbers, arithmetic and functions."
        )
