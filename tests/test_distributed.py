"""Real processes over gloo. Each start costs seconds of imports, so one group of ranks runs several jobs."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from itertools import product

import psutil
import pytest
import torch
from support import QUICK, distance, matrix_of, metrics_of

from greenop.cli.cluster.spawn import _failure
from greenop.cli.runs.folder import read_history

# 25 points in blocks of 3 and 2: uneven, and of three ranks that share them some are idle.
EXACT = [
    *QUICK,
    "trainer=ddp",
    "trainer.accelerator=cpu",
    "trainer.precision=64-true",
    "trainer.max_steps=10",
    "blocks.size=3",
]
JOBS = {
    f"{model}-{optimizer}": [f"model={model}", f"optimizer={optimizer}", *["blocks.size=13"] * (optimizer == "lbfgs")]
    for model, optimizer in product(("structured", "paper"), ("soap", "adam", "lbfgs"))
}
JOBS |= {name: [*settings, "model.backbone=false"] for name, settings in JOBS.items() if "structured" in name}
# Networks on what a backbone leaves; a backbone alone, which the first rank finds; and a baseline.
JOBS |= {"sum": ["model.networks=true"], "backbone": ["model.networks=false"], "deeponet": ["model=deeponet"]}
# The last rank is held back from the job "backbone", until the first has written to its folder or cannot do so.
DRIVER = """
import json, multiprocessing, os, sys, time
from greenop.cli.cluster.ranks import launched
from greenop.cli.main import run

def status(job):
    ranks, out = launched(), job[-1].removeprefix("out=")
    for _ in range(30 if out.endswith("backbone") and ranks.rank == ranks.world - 1 else 0):
        time.sleep(0 if os.path.exists(f"{out}/checkpoints/last.ckpt") else 0.1)
    return run(job)

def main(**environment):
    os.environ.update(environment)
    jobs = json.loads(sys.argv[1])
    assert [status(job) for job in jobs] == [0] * len(jobs)
    assert (run(jobs[0]), run([*jobs[0], "resume=true"])) == (2, 0)  # all are refused, and all find it finished

if "SLURM_NTASKS" in os.environ:  # its tasks share one import
    import greenop.cli.runs.job

    Task = multiprocessing.get_context("fork").Process
    tasks = [Task(target=main, kwargs={"SLURM_PROCID": k, "SLURM_LOCALID": k}, daemon=True) for k in "012"]
    for step in (Task.start, lambda task: task.join(200)):
        for task in tasks:
            step(task)
    assert [task.exitcode for task in tasks] == [0] * 3
else:
    main()
"""
GREENOP = [sys.executable, "-m", "greenop"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def finish(processes):
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_one_two_and_three_ranks_learn_the_same_operator(cli, tmp_path):
    """Two ranks as two torchrun nodes, and three as Slurm tasks."""
    (tmp_path / "driver.py").write_text(DRIVER)

    def jobs(world):
        return [["train", *EXACT, *settings, f"out={world}/{name}"] for name, settings in JOBS.items()]

    port = free_port()
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    started = [subprocess.Popen([*torchrun, f"--node-rank={k}", "driver.py", json.dumps(jobs(2))]) for k in range(2)]
    slurm = os.environ | {
        "SLURM_NTASKS": "3",
        "SLURM_NODEID": "0",
        "SLURM_NODELIST": "127.0.0.1",
        "MASTER_PORT": free_port(),
    }
    for job in jobs(1):
        cli(*job, "trainer.devices=1")
    assert finish(started) == [0, 0]
    assert finish([subprocess.Popen([sys.executable, "driver.py", json.dumps(jobs(3))], env=slurm)]) == [0]
    for name, world in product(JOBS, (2, 3)):
        assert distance(matrix_of(f"{world}/{name}"), matrix_of(f"1/{name}")) < 1e-6, (name, world)
        assert metrics_of(f"{world}/{name}")["world_size"] == world
        if name == "backbone":
            assert f"does not gain from {world} ranks" in str(metrics_of(f"{world}/{name}")["warnings"])
            continue
        curves = [float(read_history(tmp_path / f"{k}/{name}")[-1]["val_mse"]) for k in (1, world)]
        assert curves[1] == pytest.approx(curves[0], rel=1e-6)


def test_another_world_size_is_an_error(cli, monkeypatch):
    for name, value in {"SLURM_NTASKS": "3", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "world size of 3" in cli("train", *EXACT, "trainer.devices=2", status=2).err


def until_checkpoint(folder, *arguments, holding="greenop"):
    def saved():
        return any(holding in torch.load(path, weights_only=True) for path in folder.glob("**/last.ckpt"))

    process = subprocess.Popen(
        [*GREENOP, "train", *arguments, "checkpoint_seconds=0"], stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 200
    while not saved() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.03)
    return process


@pytest.mark.parametrize("terms", ["model.backbone=false", "model.networks=true"])
@pytest.mark.slow
def test_two_ranks_stop_on_a_signal_and_one_rank_resumes(cli, tmp_path, terms):
    """With a backbone, the first checkpoint is written during its search."""
    job = [*EXACT, "trainer.max_steps=40", terms]
    process = until_checkpoint(tmp_path, *job, "out=broken")
    process.terminate()
    assert finish([process]) == [128 + signal.SIGTERM]
    assert process.stderr.read().count("A checkpoint was saved") == 1
    assert torch.load("broken/checkpoints/last.ckpt", weights_only=True).get("global_step", 0) < 40
    for out in ("broken", "whole"):
        cli("train", *job, "trainer.devices=1", "resume=true", f"out={out}")
    assert distance(matrix_of("broken"), matrix_of("whole")) < 1e-6


@pytest.mark.slow
def test_a_killed_rank_ends_its_job_and_the_sweep_goes_on(cli, tmp_path):
    sweep = ["-m", *EXACT, "model.backbone=false", "model.family=wall", "trainer.max_steps=99999,3", "out=sweep"]
    process = until_checkpoint(tmp_path, *sweep, holding="global_step")
    ranks = psutil.Process(process.pid).children()
    ranks[0].kill()
    assert finish([process]) == [1]
    assert len(ranks) == 2 and not any(rank.is_running() for rank in ranks)
    assert torch.load("sweep/trainer.max_steps-99999/checkpoints/last.ckpt", weights_only=True)["global_step"] > 0
    assert metrics_of("sweep/trainer.max_steps-3")["world_size"] == 2


@pytest.mark.slow
def test_submitit_starts_the_ranks(cli):
    shown = ["--cfg", "all", "-p", "hydra.launcher", "--resolve"]
    preset = cli("train", "hydra/launcher=slurm", "trainer=ddp", "trainer.devices=2", *shown).out
    assert "SlurmLauncher" in preset and "tasks_per_node: 2" in preset
    local = ["hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2"]
    cli("train", "-m", *EXACT, "trainer.devices=2", *local, "out=sweep")
    assert metrics_of("sweep/job")["world_size"] == 2


@pytest.mark.slow
def test_a_killed_rank_is_named_in_one_line_with_the_status_of_its_signal(cli, tmp_path):
    job = [*EXACT, "model.backbone=false", "model.family=wall", "trainer.max_steps=99999", "out=run"]
    process = until_checkpoint(tmp_path, *job, holding="global_step")
    psutil.Process(process.pid).children()[1].kill()
    assert finish([process]) == [137]
    errors = process.stderr.read()
    assert "was killed by SIGKILL" in errors and "Traceback" not in errors


@pytest.mark.parametrize(
    ("crashed", "words"), [(1, "Rank 1 failed as shown above"), (0, "Rank 1 was killed by SIGABRT")]
)
def test_a_rank_that_aborts_after_its_traceback_is_reported_by_that(tmp_path, capsys, crashed, words):
    (tmp_path / f"{crashed}.traceback").write_text("ValueError: the cause\n")
    assert words in str(_failure([1, -signal.SIGABRT], tmp_path))
    assert ("the cause" in capsys.readouterr().err) == (crashed == 1)
