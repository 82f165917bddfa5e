"""The networks as a term of the operator. A baseline is one too, though it is not linear."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from greenop.data.runs import Arrays
from greenop.fem.space import Where
from greenop.mesh.domain import Targets
from greenop.mesh.loads import NODAL
from greenop.mesh.locate import Located, locate
from greenop.mesh.walls import sided_points
from greenop.neural.mesh.basis import MeshBasis
from greenop.neural.model import Inputs, Kernel, NeuralModel, Setting, Units
from greenop.neural.registry import Recipe
from greenop.neural.wall.kernels import WallKernels
from greenop.pde.storage import Stored
from greenop.terms.compressed import Compressed
from greenop.terms.nodal import as_nodal, input_shape, reading, stand_in, tied, times
from greenop.terms.term import BLOCK_BYTES, Map, Term, slices
from greenop.terms.transfer import Transfer


def turned(pairs: Tensor, axis: int) -> Tensor:
    """i times the complex numbers whose parts alternate along `axis`."""
    real, imaginary = pairs.unflatten(axis, (-1, 2)).unbind(axis + 1)
    return torch.stack([-imaginary, real], dim=axis + 1).flatten(axis, axis + 1)


def _blocks(model: NeuralModel, where: Where) -> Iterator[tuple[slice, Targets]]:
    """`where` in pieces whose rows fit in a modest amount of memory."""
    with model.unchanging():
        for part in slices(len(where), BLOCK_BYTES / max(model.bytes_per_row()[0], 1.0)):
            yield part, Targets(model.domain, where[part])


def _rows(kernel: Kernel, where: Where) -> Iterator[tuple[slice, str, Tensor]]:
    """Blocks (points, c, components, nodes) of each input's matrix, in the user's units."""
    unit = kernel.setting.unit
    for part, targets in _blocks(kernel, where):
        for name, rows in kernel.matrix(kernel.prepare(targets)).items():
            yield part, name, rows * kernel.tensor((unit("u")[:, None] / unit(name))[..., None])


@torch.no_grad()
def kernel_matrices(kernel: Kernel, where: Where) -> dict[str, Tensor]:
    """For each input, the matrix (points * c, its nodes * its components) of a bare kernel."""
    shapes = {name: input_shape(kernel.setting, name) for name, nodes in kernel.domain.nodes.items() if len(nodes)}
    result = {name: kernel.anchor.new_empty(len(where), kernel.components, *shape) for name, shape in shapes.items()}
    for part, name, rows in _rows(kernel, where):
        result[name][part] = rows.mT
    return {name: matrix.flatten(2).flatten(0, 1) for name, matrix in result.items()}


def _solved(kernel: Kernel, where: Where, inputs: Inputs) -> Tensor:
    """A matrix-free kernel's response, in the user's units."""
    unit = kernel.setting.unit
    scaled = {name: values / kernel.tensor(unit(name)) for name, values in inputs.items()}
    return kernel.apply_to(scaled, where) * kernel.tensor(unit("u"))


class _Blockwise:
    """Applies a model to one block of points after another, so that memory stays linear in the mesh."""

    def __init__(self, model: NeuralModel, where: Where) -> None:
        self.model, self.where = model, where
        self.prepared: list[Any] = []  # the blocks' near weights, which are small and slow to compute

    def __call__(self, inputs: Inputs) -> Tensor:
        model = self.model
        scaled = {name: values / model.tensor(model.setting.unit(name)) for name, values in inputs.items()}

        def block(number: int, *values: Tensor) -> Tensor:
            return model(self.prepared[number], dict(zip(scaled, values, strict=True)))

        values = list(scaled.values())
        u = values[0].new_empty(len(values[0]), len(self.where), model.components)
        again = any(tensor.requires_grad for tensor in values)
        for number, (part, targets) in enumerate(_blocks(model, self.where)):
            if number == len(self.prepared):
                with torch.inference_mode(False):
                    self.prepared.append(model.prepare(targets))
            u[:, part] = checkpoint(block, number, *values, use_reentrant=False) if again else block(number, *values)
        return u * model.tensor(model.setting.unit("u"))


class Networks(Term):
    """A trained model, which knows only nodal fields and no constraint but the Dirichlet boundary.

    For complex fields a kernel is replaced by the nearest one that commutes with i. Where nodes follow others, and
    for a baseline, the model is evaluated at the nodes and interpolated.

    Args:
        share: a factor on the model, which may have been trained on a remainder that was scaled to order one.
    """

    name = "networks"

    def __init__(self, model: NeuralModel, recipe: Recipe, share: float = 1.0) -> None:
        self.model, self.recipe, self.share = model.requires_grad_(False).eval(), recipe, share
        self.setting, self.domain = model.setting, model.domain
        self.remainder = model.remainder
        self.matrix_free = model.matrix_free
        self.linear = self.has_kernel = isinstance(model, Kernel)
        self._rotated = self.linear and self.setting.complex

    @property
    def nbytes(self) -> int:
        basis = self.setting.basis
        return sum(tensor.nbytes for tensor in self.model.state_dict().values()) + (basis.nbytes if basis else 0)

    @property
    def parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.model.parameters())

    @property
    def _kernel(self) -> Kernel:
        assert isinstance(self.model, Kernel)
        return self.model

    def _interpolation(self, where: Where) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array] | None:
        """None if the model is evaluated at `where` itself. Else the nodes at which it is, the matrix that takes its
        values there to `where`, and that which adds the share of g."""
        domain, c = self.domain, self.setting.components
        if not tied(domain) and (self.linear or not isinstance(where, Located)):
            return None
        weights, fixed = reading(domain, where), domain.fixed(c)
        nodes = np.intersect1d(weights.indices, domain.free) if weights.nnz else domain.free[:0]

        def from_nodes(some: np.ndarray, kept: np.ndarray) -> sparse.csr_array:
            matrix = sparse.kron(weights[:, some], sparse.eye_array(c))
            return sparse.csr_array(matrix @ sparse.diags_array(kept[some].ravel().astype(float)))

        lifted = np.zeros_like(fixed) if self.remainder else fixed  # beside an equation, that carries g
        return nodes, from_nodes(nodes, ~fixed), from_nodes(domain.nodes["g"], lifted)

    def _applied(self, bare: Map, inputs: Inputs) -> Tensor:
        like = next(iter(inputs.values()))
        given = {k: v.to(self.model.anchor) for k, v in as_nodal(self.setting, inputs).items() if v.shape[1]}
        if not given:
            given = {"f": self.model.anchor.new_zeros(len(like), *input_shape(self.setting, "f"))}
        if not self.linear:  # a model that is no kernel is given every input
            zeros = self.model.anchor.new_zeros
            given = {k: given.get(k, zeros(len(like), *input_shape(self.setting, k))) for k in self.domain.supports}
        if self._rotated:
            plain, rotated = bare({name: torch.cat([v, turned(v, 2)]) for name, v in given.items()}).chunk(2)
            return self.share * ((plain - turned(rotated, 2)) / 2).to(like)
        u = bare(given).to(like)
        return u if self.share == 1 else self.share * u

    def _mapped(self, where: Where, bare_at: Callable[[Any], Map]) -> Map:
        """`bare_at(points)` gives the map of the model alone."""
        if (interpolation := self._interpolation(where)) is None:
            return partial(self._applied, bare_at(where))
        nodes, of_model, of_g = interpolation
        bare = bare_at(nodes)

        def interpolate(inputs: Inputs) -> Tensor:
            u = times(of_model, self._applied(bare, inputs).flatten(1))
            if "g" in inputs:
                u = u + times(of_g, inputs["g"].flatten(1))
            return u.unflatten(1, (len(where), -1))

        return interpolate

    def at(self, where: Where) -> Map:
        if self.matrix_free:
            return self._mapped(where, lambda points: partial(_solved, self._kernel, points))
        return self._mapped(where, partial(_Blockwise, self.model))

    def compressed(self, where: np.ndarray, tolerance: float) -> tuple[Map, int]:
        if self.matrix_free:
            return super().compressed(where, tolerance)
        kernel, built = self._kernel, list[Compressed]()

        def bare_at(nodes: np.ndarray) -> Compressed:
            sampled = kernel if isinstance(kernel, WallKernels) else None
            built.append(Compressed(self.setting, nodes, partial(kernel_matrices, kernel), tolerance, sampled))
            return built[0]

        return self._mapped(where, bare_at), built[0].nbytes

    def _scaled(self, rows: Tensor) -> Tensor:
        """For blocks (points, c, components, ...) of the model's matrix or kernel."""
        return self.share * ((rows + turned(turned(rows, 1), 2)) / 2 if self._rotated else rows)

    @torch.no_grad()
    def add_rows(self, matrices: Mapping[str, Tensor], where: Where) -> None:
        interpolation, setting = self._interpolation(where), self.setting
        sizes = setting.components, len(setting.units.f), setting.complex
        stand_ins = {name: stand_in(self.domain, name, *sizes) for name in matrices if name not in NODAL}
        c = setting.components
        for part, field, block in _rows(self._kernel, where if interpolation is None else interpolation[0]):
            rows = self._scaled(block).mT.flatten(2).flatten(0, 1)
            found = {field: rows} if field in matrices else {}
            found |= {name: times(matrix.T, rows) for name, (own, _, matrix) in stand_ins.items() if own == field}
            for name, values in found.items():
                matrix = matrices[name]
                if interpolation is None:
                    matrix[part] += values.reshape(-1, *matrix.shape[1:]).to(matrix)
                else:
                    weights = interpolation[1][:, part.start * c : part.stop * c]
                    used = np.unique(sparse.coo_array(weights).coords[0])
                    added = times(weights[used], values.T).T.to(matrix)
                    matrix.view(len(where) * c, -1).index_add_(0, torch.as_tensor(used, device=matrix.device), added)
        if interpolation is not None and "g" in matrices:
            matrices["g"] += torch.tensor(interpolation[2].toarray()).to(matrices["g"]).view_as(matrices["g"])

    @torch.no_grad()
    def kernel(self, x: Located, xi: Located) -> np.ndarray:
        kernel, c, unit = self._kernel, self.setting.components, self.setting.unit
        interpolation, sources = self._interpolation(x), Targets(self.domain, xi)
        points = (
            x if interpolation is None else locate(self.domain.mesh, sided_points(self.domain.mesh)[interpolation[0]])
        )
        values = np.empty((len(points), c, len(xi), len(unit("f"))))
        # Sparse solves for a few sources serve many points at once.
        for part in slices(len(points), 1e6 / (len(xi) * c * c)):
            found = self._scaled(kernel.green(Targets(self.domain, points[part]), sources))
            values[part] = found.mT.cpu().numpy()
        values *= unit("u")[:, None, None] / unit("f") / self.domain.length**self.domain.dim
        if interpolation is None:
            return values
        return (interpolation[1] @ values.reshape(len(points) * c, -1)).reshape(len(x), *values.shape[1:])

    def copied(self, dtype: torch.dtype) -> NeuralModel:
        """A model with these weights, which can be trained."""
        return self.recipe.rebuilt(self.model, self.setting, dtype)

    def _rebuilt(self, setting: Setting, dtype: torch.dtype, device: torch.device | str) -> Networks:
        return Networks(self.recipe.rebuilt(self.model, setting, dtype).to(device), self.recipe, self.share)

    def to(self, dtype: torch.dtype, device: torch.device | str = "cpu") -> Networks:
        if (self.model.anchor.dtype, self.model.anchor.device) == (dtype, torch.device(device)):
            return self
        return self._rebuilt(self.setting, dtype, device)

    def on(self, transfer: Transfer) -> Networks:
        basis = self.setting.basis and self.setting.basis.on(transfer.new, transfer.where)
        setting = replace(self.setting, domain=transfer.new, basis=basis)
        return self._rebuilt(setting, self.model.anchor.dtype, self.model.anchor.device)

    def stored(self) -> Stored:
        description = {"recipe": asdict(self.recipe), "share": self.share, "remainder": self.remainder}
        description |= {"double": self.model.anchor.dtype == torch.float64, "units": asdict(self.setting.units)}
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in self.model.state_dict().items()}
        if self.setting.basis is not None:
            description["basis"], own = self.setting.basis.stored()
            arrays |= {f"basis.{name}": values for name, values in own.items()}
        return description, arrays

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Networks:
        recipe, dtype = Recipe(**description["recipe"]), torch.float64 if description["double"] else torch.float32
        own = {name.removeprefix("basis."): values for name, values in arrays.items() if name.startswith("basis.")}
        basis = MeshBasis.restored(description["basis"], own, setting.domain) if own else None
        setting = replace(setting, units=Units(**description["units"]), basis=basis)
        model = recipe.build(setting, dtype, remainder=description["remainder"])
        model.load_state_dict({name: torch.tensor(v) for name, v in arrays.items() if not name.startswith("basis.")})
        return cls(model, recipe, description["share"])
