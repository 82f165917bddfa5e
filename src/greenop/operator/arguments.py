"""Turn what users pass to an operator into checked tensors."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.errors import InputError, require
from greenop.expressions import Expression
from greenop.mesh.locate import Located, locate
from greenop.mesh.mesh import Mesh
from greenop.neural.model import Setting

Field = np.ndarray | Tensor | complex | str | list[Any] | tuple[Any, ...] | Callable[..., Any] | None


def number_array(name: str, value: Any) -> np.ndarray:
    """`value` as real or complex numbers of single or double precision."""
    try:
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    require(array.dtype.kind in "cfiub", f"{name} must hold numbers, not {array.dtype}.")
    require(not np.ma.is_masked(value), f"{name} has masked values. Fill them in.")
    usual = array.dtype in (np.float32, np.float64, np.complex64, np.complex128)
    return array if usual else array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def real_array(name: str, value: Any) -> np.ndarray:
    array = number_array(name, value)
    require(array.dtype.kind != "c", f"{name} must be real, but it is complex.")
    return array


def _call(function: Callable[..., Any], points: np.ndarray) -> Any:
    """A callable takes the points (p, d), or one argument for each coordinate."""
    try:
        inspect.signature(function).bind(points)
    except TypeError:
        values = function(*points.T.copy())
    except ValueError:  # built in, with no signature
        values = function(points.copy())
    else:
        values = function(points.copy())
    if isinstance(values, list | tuple) and len(values) != len(points):  # one entry for each component
        return np.stack(np.broadcast_arrays(*values), axis=-1)
    return values


def nodal(
    name: str, value: Field, mesh: Mesh, nodes: np.ndarray, components: int, checked: bool = True
) -> tuple[Tensor, bool, bool]:
    """`value` at `nodes`, as (samples, nodes, c); whether it was a batch; and whether it was a tensor."""
    count = len(mesh.points)
    if isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(part, str) for part in value)):
        value = Expression(value, name, imaginary=True)
    if callable(value) and not len(nodes):
        value = 0.0
    if callable(value):
        value, count = _call(value, mesh.points[nodes]), len(nodes)
    if isinstance(value, Tensor):
        tensor = value if value.is_floating_point() or value.is_complex() else value.to(torch.get_default_dtype())
    else:
        tensor = torch.from_numpy(np.require(number_array(name, value), requirements=["C", "W"]))
    tail = (components,) if components > 1 else ()
    if tensor.shape in ((), tail):
        require(tensor.ndim or not tail or tensor == 0, f"{name} needs {components} components, such as [1, 0, ...].")
        tensor = tensor.expand(count, *tail)
    single = (count, *tail)
    require(
        single in (tensor.shape, tensor.shape[1:]),
        f"{name} has shape {tuple(tensor.shape)}, but this mesh needs {single} or {('batch', *single)}.".replace(
            "'", ""
        ),
    )
    batched, tensor = tensor.shape != single, tensor.reshape(-1, count * components)
    if count != len(nodes):
        tensor = tensor.gather(1, entries(nodes, components, tensor))
    if checked and not torch.isfinite(tensor.detach().sum()) and len(bad := torch.nonzero(~torch.isfinite(tensor))):
        sample, entry = bad[0].tolist()
        raise InputError(f"{name} is NaN or infinite at node {nodes[entry // components]} of sample {sample}.")
    return tensor.unflatten(1, (len(nodes), components)), batched, isinstance(value, Tensor)


@dataclass(frozen=True, eq=False)
class Given:
    """A user's inputs as real tensors (samples, their nodes, c), and how to give results back in the same form.

    Attributes:
        batched: some input was a batch.
        like: an input that was a tensor.
        pairs: the operator is complex, and each of its components stands as two.
        stacked: the operator is real but an input is not, so the imaginary parts follow as more samples.
    """

    inputs: dict[str, Tensor]
    batched: bool
    like: Tensor | None
    pairs: bool
    stacked: bool

    @property
    def double(self) -> bool:
        return self.like is not None and self.like.dtype in (torch.float64, torch.complex128)

    def joined(self, u: Tensor) -> Tensor:
        """Results for `inputs` (samples, p, c), as complex numbers where the user's are."""
        if self.pairs:
            return torch.complex(u[:, :, 0::2], u[:, :, 1::2])
        if not self.stacked:
            return u
        real, imaginary, zero = u.split([len(u) // 2, len(u) // 2, 1])
        return torch.complex(real, imaginary - zero)

    def returned(self, values: Tensor) -> Any:
        values = values if self.batched else values[0]
        return values.numpy()[()] if self.like is None else values

    def scores(self, values: np.ndarray) -> Any:
        """One number for each sample. Of a real and an imaginary part, pass their combination."""
        scores = torch.as_tensor(values)
        return self.returned(scores if self.like is None else scores.to(self.like.real))


def _parts(values: Tensor) -> tuple[Tensor, Tensor]:
    return (values.real, values.imag) if values.is_complex() else (values, torch.zeros_like(values))


def parse_inputs(setting: Setting, f: Field, g: Field, flux: Field, checked: bool = True) -> Given:
    """`checked` refuses values that are not finite."""
    domain, components = setting.domain, setting.components // (1 + setting.complex)
    require(
        flux is None or domain.mixed,
        "flux was given, but this operator's whole boundary is Dirichlet. Train with data.dirichlet to free a part.",
    )
    given = {"f": f, "g": 0.0 if g is None else g, "flux": flux}
    parsed = {
        name: nodal(name, value, domain.mesh, domain.nodes[name], components, checked)
        for name, value in given.items()
        if value is not None
    }
    sizes = {name: len(values) for name, (values, batched, _) in parsed.items() if batched}
    require(len(set(sizes.values()) - {1}) <= 1, f"The inputs' batch sizes differ: {sizes}.")
    count = next(iter(set(sizes.values()) - {1}), 1)
    tensors = [values for values, _, tensor in parsed.values() if tensor]
    like = max(tensors, key=lambda values: values.real.element_size(), default=None)
    # g sets the type of the result, which equals it on the boundary.
    arrays = [values.real for name, (values, _, _) in parsed.items() if isinstance(given[name], np.ndarray)]
    widest = max(arrays, key=lambda values: values.element_size(), default=parsed["g"][0].real)
    inputs = {name: values for name, (values, _, _) in parsed.items()}
    stacked = not setting.complex and any(values.is_complex() for values in inputs.values())
    if setting.complex:
        inputs = {name: torch.stack(_parts(values), dim=3).flatten(2) for name, values in inputs.items()}
    elif stacked:  # a last sample of zeros gives the offset, which belongs to the real part alone
        whole = {name: _parts(values.expand(count, -1, -1)) for name, values in inputs.items()}
        inputs = {name: torch.cat([a, b, a.new_zeros(1, *a.shape[1:])]) for name, (a, b) in whole.items()}
        count = 2 * count + 1
    inputs["g"] = inputs["g"].to(widest if like is None else like.real)
    return Given({k: v.expand(count, -1, -1) for k, v in inputs.items()}, bool(sizes), like, setting.complex, stacked)


def entries(nodes: np.ndarray, components: int, like: Tensor) -> Tensor:
    """Where `nodes` are in each row of `like` (samples, n * c), for gather and scatter: indexing is far slower."""
    index = torch.as_tensor((nodes[:, None] * components + np.arange(components)).ravel(), device=like.device)
    return index.expand(len(like), -1)


def located(name: str, value: Any, mesh: Mesh, slack: float = 1e-4) -> Located:
    """Locate the user's points (p, d), refusing any outside the mesh."""
    require(not isinstance(value, str), f"{name}={value} is not a list of points, such as {[[0.5] * mesh.dim]}.")
    points = np.atleast_2d(real_array(name, value)).astype(np.float64)
    require(points.shape[1:] == (mesh.dim,), f"{name} has shape {points.shape}, not (points, {mesh.dim}).")
    require(len(points), f"{name} holds no points.")
    require(np.isfinite(points).all(), f"{name} has a NaN or infinite coordinate.")
    where = locate(mesh, points, slack)
    if not where.inside.all():
        outside = np.flatnonzero(~where.inside)
        raise InputError(
            f"{len(outside)} of the {len(points)} points in {name} lie outside the domain, such as "
            f"{points[outside[0]].tolist()}. The mesh spans {mesh.points.min(0).tolist()} to "
            f"{mesh.points.max(0).tolist()}."
        )
    return where
