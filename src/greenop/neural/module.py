"""The LightningModule, which serves every model."""

import lightning
import torch
from torch import Tensor

from greenop.neural.data import BlockData
from greenop.neural.model import residual
from greenop.neural.soap import SOAP

WARM_UP = 30
VALIDATION_BLOCKS = 16


class GreenModule(lightning.LightningModule):
    def __init__(self, data: BlockData) -> None:
        super().__init__()
        self.model, self.data, self.options = data.model, data, data.options
        schedule, name = self.model.schedule, self.options.optimizer
        self.lr = self.options.lr or {"soap": schedule.lr, "adam": min(schedule.lr, 0.01), "lbfgs": 1.0}[name]
        self.progress = 0.0  # from 0 to 1, set by the supervisor
        self.last_loss = torch.zeros(())

    def total(self, value: Tensor) -> Tensor:
        """The sum over all ranks."""
        return self.trainer.strategy.reduce(value.detach().clone(), reduce_op="sum")

    def setup(self, stage: str) -> None:
        self.model.to(self.trainer.strategy.root_device)
        self.data.load(self.trainer.global_rank, self.trainer.world_size)
        numbers = self.data.some_blocks(4)
        batches = [self.data.batch(number, among=numbers) for number in numbers]
        self.model.calibrate(*self.data.tensors["train"], batches, self.total)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters, options = list(self.model.parameters()), self.options
        if options.optimizer == "soap":
            # Rounding steers the weights of dead ReLUs, so padding would send a resumed run elsewhere.
            smooth = not any(isinstance(part, torch.nn.ReLU) for part in self.model.modules())
            return SOAP(parameters, self.lr, options.weight_decay, padded=smooth)
        if options.optimizer == "adam":  # losses reach 1e-8, where Adam's usual eps would stall it
            return torch.optim.AdamW(parameters, self.lr, eps=1e-12, weight_decay=options.weight_decay)
        return torch.optim.LBFGS(parameters, self.lr, max_iter=2, max_eval=12, line_search_fn="strong_wolfe")

    def on_train_batch_start(self, batch: list[int], batch_idx: int) -> None:
        if self.options.optimizer != "lbfgs" and self.options.decay:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.lr * min(1.0, (self.global_step + 1) / WARM_UP) * (1 - self.progress)

    def training_step(self, numbers: list[int]) -> Tensor:
        batches = [self.data.batch(number) for number in numbers]
        loss = torch.stack([self.model.loss(batch, self.global_step) * batch.weight for batch in batches]).mean()
        self.last_loss = loss.detach()
        scaled = loss * self.trainer.world_size  # DDP averages the ranks' gradients, and these must add up
        if self.options.optimizer != "lbfgs":
            return scaled
        # Every rank's line search must see the same value. Its logarithm suits the fixed tolerances at any scale.
        whole = self.total(loss).nan_to_num(1e30, 1e30) + 1e-30
        return whole.log() + (scaled - scaled.detach()).nan_to_num(0.0) / whole

    @torch.no_grad()
    def errors(self, split: str) -> tuple[float, float]:
        """The mean squared error of a split in the user's units, on some of the blocks; and the figure by which the
        best step is chosen, which is the same but for having each component in its own scale."""
        sums = self.model.anchor.new_zeros(2, self.model.components)
        with self.model.unchanging():
            numbers = self.data.some_blocks(VALIDATION_BLOCKS)
            for number in numbers:
                batch, points = self.data.batch(number, split, among=numbers), len(self.data.blocks[number])
                squares = residual(self.model(batch.block, batch.inputs), batch.u).square()
                sums += torch.stack([squares, ~batch.u.isnan()]).sum(dim=(1, 2)) * (batch.weight * points)
        squares, counts = self.total(sums).cpu().double()
        means, units = squares / counts.sum().clamp(min=1), torch.tensor(self.model.setting.unit("u") * self.data.share)
        error = float(means @ units**2)
        return error, float(means.sum() * units.square().mean()) if self.model.balanced else error
