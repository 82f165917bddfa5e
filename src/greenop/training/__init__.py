"""The LightningModule, its data, optimizers and checkpoints."""
