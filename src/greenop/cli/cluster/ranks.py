"""Who this process is in a distributed job: started by torchrun, srun, submitit or greenop itself."""

import os
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from greenop.errors import InputError, require

_SPECIAL_STEPS = 0xFFFFFFF0  # Slurm numbers a batch script's step and salloc's shell from here on


@dataclass(frozen=True)
class Ranks:
    launcher: str
    world: int
    rank: int
    local: int
    node: int
    nodes: int

    def export(self) -> None:
        """Put torchrun's variables in the environment, so that one Lightning plugin serves every launcher."""
        env, host = os.environ, "127.0.0.1"
        if self.launcher == "srun":
            from lightning.pytorch.plugins.environments import SLURMEnvironment

            host = SLURMEnvironment.resolve_root_node_address(
                env.get("SLURM_STEP_NODELIST") or env.get("SLURM_NODELIST", host)
            )
        # Every rank must arrive at the same port, and jobs that share a node at different ones.
        job = "".join(env.get(name, "") for name in ("SUBMITIT_LOCAL_JOB_ID", "SLURM_JOB_ID", "SLURM_STEP_ID"))
        env.setdefault("MASTER_ADDR", host)
        env.setdefault("MASTER_PORT", str(15000 + zlib.crc32(job.encode()) % 15000))
        values = {"WORLD_SIZE": self.world, "RANK": self.rank, "LOCAL_RANK": self.local, "GROUP_RANK": self.node}
        os.environ.update({name: str(value) for name, value in values.items()})


def _in_a_shell(step: int) -> bool:
    """Whether Slurm's variables describe an interactive shell, in which this process was started by hand.

    The tasks of an srun in that shell inherit SLURM_PTY_PORT too, but they have a step of their own and no terminal.
    """
    if step >= _SPECIAL_STEPS:
        return True
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    if step < 0:
        return True
    with suppress(KeyError, ValueError, psutil.Error):
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        return task.pid != os.getpid() and task.terminal() is not None
    return False


def launched() -> Ranks | None:
    """This process's place, if a launcher started it as one of several."""
    env = os.environ

    def number(name: str, default: int = 0) -> int:
        return int(match[0]) if (match := re.match(r"\d+", env.get(name, ""))) else default

    if "LOCAL_RANK" in env and "RANK" in env and "WORLD_SIZE" in env:
        world = number("WORLD_SIZE")
        nodes = max(1, world // number("LOCAL_WORLD_SIZE", world))
        return Ranks("torchrun", world, number("RANK"), number("LOCAL_RANK"), number("GROUP_RANK"), nodes)
    if number("SUBMITIT_LOCAL_NTASKS") > 1:
        rank = number("SUBMITIT_LOCAL_GLOBALID")
        return Ranks("submitit", number("SUBMITIT_LOCAL_NTASKS"), rank, rank, 0, 1)
    # A batch script and an interactive shell have the allocation's variables too, but are one process.
    step, world = number("SLURM_STEP_ID", -1), number("SLURM_STEP_NUM_TASKS", number("SLURM_NTASKS"))
    alone = (env.get("ENVIRONMENT") == "BATCH" and step < 0) or _in_a_shell(step)
    if world > 1 and "SLURM_PROCID" in env and not alone:
        rank, local, node = (number(f"SLURM_{name}") for name in ("PROCID", "LOCALID", "NODEID"))
        return Ranks("srun", world, rank, local, node, number("SLURM_STEP_NUM_NODES", number("SLURM_NNODES", 1)))
    return None


def devices_per_node(trainer: dict[str, Any], ranks: Ranks | None) -> int:
    """How many ranks `trainer` asks for on each node. It is an error if the launcher started another number."""
    devices, nodes = trainer["devices"], trainer["num_nodes"]
    require(isinstance(nodes, int) and nodes >= 1, f"trainer.num_nodes must be 1 or more, not {nodes!r}.")
    if devices in ("auto", -1) and ranks:
        count = ranks.world // ranks.nodes
        nodes = ranks.nodes if nodes == 1 else nodes
    elif devices in ("auto", -1):
        import torch

        count = (trainer["accelerator"] != "cpu" and torch.cuda.device_count()) or 2
    elif isinstance(devices, list) or (isinstance(devices, int) and devices >= 1):
        count = len(devices) if isinstance(devices, list) else devices
    else:
        raise InputError(f"trainer.devices must be auto, a number or a list of GPUs, not {devices!r}.")
    if ranks is None:
        require(
            nodes == 1,
            f"trainer.num_nodes={nodes} asks for a world size of {count * nodes}, which needs torchrun or srun. "
            "See docs/clusters.md.",
        )
    elif ranks.world != count * nodes:
        raise InputError(
            f"{ranks.launcher} started a world size of {ranks.world}, but trainer.devices={count} on "
            f"trainer.num_nodes={nodes} "
            f"asks for {count * nodes}. Use trainer=ddp, and make the two agree."
        )
    return count
