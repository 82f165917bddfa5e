import os
import signal

import pytest
import torch
from support import QUICK, distance, matrix_of

from greenop.training.module import GreenModule

LONG = [*QUICK, "trainer.max_steps=12", "trainer.precision=64-true", "blocks.size=10"]


@pytest.mark.parametrize(
    ("number", "optimizer"), [(signal.SIGTERM, "soap"), (signal.SIGINT, "adam"), (signal.SIGUSR1, "lbfgs")]
)
@pytest.mark.parametrize("terms", ["model.backbone=false", "model.networks=true"])
def test_a_signal_saves_and_resuming_ends_where_an_unbroken_run_does(cli, monkeypatch, number, optimizer, terms):
    command, usual = ["train", *LONG, f"optimizer={optimizer}", terms], GreenModule.on_train_batch_start

    def signalled(module, *arguments):
        if module.global_step == 4:
            os.kill(os.getpid(), number)
        usual(module, *arguments)

    cli(*command, "out=whole")
    with monkeypatch.context() as patched:
        patched.setattr(GreenModule, "on_train_batch_start", signalled)
        assert "resume=true" in cli(*command, "out=broken", status=128 + number).err
    assert torch.load("broken/checkpoints/last.ckpt", weights_only=True)["global_step"] == 5
    cli(*command, "out=broken", "resume=true")
    assert distance(matrix_of("broken"), matrix_of("whole")) < 1e-9


def test_a_damaged_checkpoint_is_refused(cli, tmp_path):
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    torch.save({"code": print}, tmp_path / "run/checkpoints/last.ckpt")
    assert "not a greenop checkpoint" in cli("train", *QUICK, "resume=true", "out=run", status=2).err
