"""An operator as a torch.nn.Module."""

import torch
from torch import Tensor, nn

from greenop.errors import InputError
from greenop.operator.export.affine import AffineMap


class OperatorModule(nn.Module):
    """forward(f, g, flux) on (batch, n[, c]) gives u. An input that is left out is zero. It holds buffers only."""

    def __init__(self, affine: AffineMap) -> None:
        super().__init__()
        self.input_shape, self.output_shape, self.complex = affine.input_shape, affine.output_shape, affine.complex
        self.names = tuple(affine.matrices)
        for name, matrix in affine.matrices.items():
            self.register_buffer(f"{name}_matrix", torch.from_numpy(matrix))
            self.register_buffer(f"{name}_entries", torch.from_numpy(affine.entries(name)))
        self.offset: Tensor = nn.Buffer(torch.from_numpy(affine.offset))
        self.order: Tensor | None
        self.register_buffer("order", None if affine.order is None else torch.from_numpy(affine.order))

    def _read(self, name: str, values: Tensor) -> Tensor:
        """(..., n[, c]) -> (..., the real entries that act)"""
        axes = len(self.input_shape)
        if tuple(values.shape[-axes:]) != self.input_shape:
            raise InputError(f"{name} has shape {tuple(values.shape)}, but this mesh needs {self.input_shape} last.")
        if values.is_complex() and not self.complex:
            raise InputError(f"{name} is complex, but this operator is real. Apply it to each part separately.")
        values = values.flatten(-axes)
        if self.complex:
            parts = (values.real, values.imag) if values.is_complex() else (values, torch.zeros_like(values))
            values = torch.stack(parts, dim=-1).flatten(-2)
        return values.index_select(-1, getattr(self, f"{name}_entries")).to(self.offset.dtype)

    def forward(self, f: Tensor, g: Tensor | None = None, flux: Tensor | None = None) -> Tensor:
        if flux is not None and "flux" not in self.names:
            raise InputError("flux was given, but this operator's whole boundary is Dirichlet.")
        given = {"f": f, "g": torch.zeros_like(f) if g is None else g, "flux": flux}
        inputs = {name: self._read(name, v) for name, v in given.items() if v is not None and name in self.names}
        u = self.offset
        for name, values in inputs.items():
            u = u + nn.functional.linear(values, getattr(self, f"{name}_matrix"))
        if self.order is not None:
            u = torch.cat([u, inputs["g"].expand(*u.shape[:-1], -1)], dim=-1).index_select(-1, self.order)
        u = u.to(torch.float64 if f.dtype in (torch.float64, torch.complex128) else torch.float32)
        return (torch.complex(u[..., 0::2], u[..., 1::2]) if self.complex else u).unflatten(-1, self.output_shape)
