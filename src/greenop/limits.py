"""Bounds on what is read and allocated. docs/data.md lists them for users."""

import os
import re
from pathlib import Path

import psutil

from greenop.errors import InputError

GB = 1 << 30
FILE_BYTES = 8 * GB
COUNT = 200_000_000  # points, cells or values that a file may declare
EXPRESSION_CHARACTERS = 2000
EXPRESSION_DEPTH = 200


def available_memory() -> int:
    """Bytes this process may still allocate, under a container's or Slurm's limit too."""
    limits = []
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdigit() and int(megabytes):  # Slurm writes 0 for "the whole node"
        limits.append(int(megabytes) << 20)
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdigit():
            limits.append(int(text))
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in limits)])


def peak_memory() -> int:
    """The most that this process has held so far, in bytes."""
    status = Path("/proc/self/status")  # getrusage would count what the parent held when it forked
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(match[1]) << 10
    return psutil.Process().memory_info().rss


def require_memory(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuse a job before it starts if `needed` bytes are not there."""
    available = available_memory() if available is None else available
    if needed > available:
        raise InputError(f"{what} needs about {needed / GB:,.1f} GB, but {available / GB:.1f} GB is free. {remedy}")
