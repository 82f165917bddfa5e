"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner.

The packaged versions round their bases to float32 and leave them arbitrary where a gradient is rank-deficient.
Rounding then decides the step, and runs on different numbers of ranks drift apart. This one also treats a
BsNN's blocks as a batch of matrices.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _eigenbasis(moment: Tensor) -> Tensor:
    """A graded ridge separates equal eigenvalues, so that the basis depends smoothly on the gradients."""
    moment = moment.double()
    size = moment.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[:, None, None] + 1e-300
    ridge = torch.linspace(1e-6, 2e-6, moment.shape[-1], dtype=moment.dtype, device=moment.device).diag()
    # eigh raises on NaN; the training loop has a better message for a diverged run.
    return torch.linalg.eigh((moment / size).nan_to_num(0.0, 0.0, 0.0) + ridge).eigenvectors


class SOAP(torch.optim.Optimizer):
    """Parameters of three axes are batches of matrices. Others, and sides longer than `widest`, get plain Adam."""

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        betas: tuple[float, float] = (0.95, 0.92),  # the loss falls by orders of magnitude, so forget it fast
        refresh: int = 10,
        widest: int = 512,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "refresh": refresh, "widest": widest}
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, grad: Tensor, group: dict[str, Any]) -> None:
        state, (beta1, beta2) = self.state[parameter], group["betas"]
        sides = {
            name: side
            for name, side in ((("left", grad), ("right", grad.mT)) if grad.ndim == 3 else ())
            if 1 < side.shape[1] <= group["widest"]
        }
        if not state:
            state.update(count=0, mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
            for name, side in sides.items():
                state[name] = side.new_zeros(len(side), side.shape[1], side.shape[1])
                state[name + "_basis"] = torch.eye(side.shape[1]).to(side).repeat(len(side), 1, 1)
        state["count"] = count = state["count"] + 1
        left, right = state.get("left_basis"), state.get("right_basis")

        def rotate(x: Tensor, back: bool = False) -> Tensor:
            x = x if left is None else torch.bmm(left if back else left.mT, x)
            return x if right is None else torch.bmm(x, right.mT if back else right)

        state["mean"].lerp_(grad, 1 - beta1)
        state["square"].lerp_(rotate(grad).square(), 1 - beta2)
        direction = rotate(rotate(state["mean"]) / state["square"].sqrt().add_(1e-12), back=True)
        if group["weight_decay"] and grad.ndim == 3:
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.add_(direction, alpha=-group["lr"] * (1 - beta2**count) ** 0.5 / (1 - beta1**count))

        for name, side in sides.items():
            state[name].baddbmm_(side, side.mT, beta=beta2, alpha=1 - beta2)
            if count % group["refresh"] == 0 or count in (2, 5):
                basis = _eigenbasis(state[name]).to(grad.dtype)
                overlap = (state[name + "_basis"].mT @ basis).square()  # carries the variances to the new basis
                state["square"] = overlap.mT @ state["square"] if name == "left" else state["square"] @ overlap
                state[name + "_basis"] = basis
