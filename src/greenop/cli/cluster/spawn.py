"""Start a job's ranks on this machine, as fresh processes.

Lightning's own launcher runs the whole command line again in each rank, which in a sweep repeats every job.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from greenop.errors import STOP_SIGNALS, InputError, Interrupted, RankFailure

_SECONDS_TO_SAVE = 120  # once one rank has ended after a signal
_SECONDS_TO_FAIL = 3


def _environment(count: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count), "GROUP_RANK": "0"}
    return {"OMP_NUM_THREADS": str(max(1, cores // count)), **os.environ, **shared, "LOCAL_WORLD_SIZE": str(count)}


def spawn(module: str, config: dict[str, Any], count: int) -> None:
    """Run `module`, which calls `serve`, as each rank. If one fails, end the others and raise its error."""
    workers: list[subprocess.Popen[bytes]] = []
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        received.append(number)
        for worker in workers:
            worker.send_signal(number)

    with ExitStack() as stack:
        folder, environment = Path(stack.enter_context(tempfile.TemporaryDirectory())), _environment(count)
        (folder / "config.json").write_text(json.dumps(config))
        for number in STOP_SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, forward))
        for rank in map(str, range(count)):
            command, env = (
                [sys.executable, "-P", "-m", module, str(folder)],
                environment | {"RANK": rank, "LOCAL_RANK": rank},
            )
            workers.append(stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, env=env)))
            stack.callback(workers[-1].kill)
        while not any(codes := [worker.poll() for worker in workers]) and None in codes:
            time.sleep(0.05)
        stopping = received or any(folder.glob("*.signal"))
        deadline = time.monotonic() + (
            _SECONDS_TO_SAVE if stopping and min(code or 0 for code in codes) >= 0 else _SECONDS_TO_FAIL
        )
        while any(worker.poll() is None for worker in workers) and time.monotonic() < deadline:
            time.sleep(0.05)
        if refusals := sorted(folder.glob("*.error")):
            raise InputError(refusals[0].read_text(encoding="utf-8"))
        if notes := sorted(folder.glob("*.signal")):
            number, saved = json.loads(notes[0].read_text())
            raise Interrupted(number, saved, later=received)
        if received:
            raise Interrupted(received[0], later=received)
        if any(codes):
            raise _failure([worker.poll() or 0 for worker in workers], folder)


def _failure(codes: list[int], folder: Path) -> RankFailure:
    """When one rank ends, the others fail in their next exchange, and their tracebacks say nothing of the cause.

    A rank that was killed is the cause, though it may be seen to end last. But one that fails with an exchange
    pending may abort as it exits, and then its traceback is the cause.
    """
    advice = "so the job was stopped. resume=true goes on from the last checkpoint."
    crashes = sorted(folder.glob("*.traceback"), key=lambda path: path.stat().st_mtime_ns)
    crashed = {int(path.stem) for path in crashes}
    codes = [1 if code == -signal.SIGABRT and rank in crashed else code for rank, code in enumerate(codes)]
    if (least := min(codes)) < 0:
        cause = ", perhaps for lack of memory" if least == -signal.SIGKILL else ""
        killed = f"was killed by {signal.Signals(-least).name}{cause}"
        return RankFailure(f"Rank {codes.index(least)} {killed}, {advice}", 128 - least)
    if crashes:
        print(crashes[0].read_text(encoding="utf-8"), end="", file=sys.stderr)
        return RankFailure(f"Rank {crashes[0].stem} failed as shown above, {advice}")
    return RankFailure(f"Rank {codes.index(max(codes))} ended with status {max(codes)}, {advice}")


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes, however the parent died
    os._exit(1)


def serve(run: Callable[[dict[str, Any]], object]) -> int:
    """Be one of the ranks that `spawn` started, and return its exit status."""
    folder = Path(sys.argv[1])
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        run(json.loads((folder / "config.json").read_text()))
    except InputError as error:
        (folder / f"{os.environ['RANK']}.error").write_text(str(error), encoding="utf-8", errors="replace")
        return 2
    except KeyboardInterrupt as stop:
        stop = stop if isinstance(stop, Interrupted) else Interrupted(signal.SIGINT)
        (folder / f"{os.environ['RANK']}.signal").write_text(json.dumps([int(stop.number), stop.saved]))
        return 128 + stop.number
    except Exception:
        text = traceback.format_exc()
        (folder / f"{os.environ['RANK']}.traceback").write_text(text, encoding="utf-8", errors="replace")
        return 1
    return 0
