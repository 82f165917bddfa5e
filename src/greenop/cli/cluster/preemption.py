"""A job under submitit that a signal has stopped: is it to be queued again, or to end?

Slurm sends SIGTERM both to a job that it preempts and to one that its owner cancels. Only the first is also sent
submitit's own signal, before or after, on which submitit's handler queues it again and exits.
"""

import os
import re
import signal
import subprocess
import time

from greenop.errors import Interrupted

_WAIT_SECONDS = 20.0  # a cancelled job is killed after 30 by default, and must record its end before that


def _preempted() -> bool:
    """With a long grace time, submitit's signal comes minutes after SIGTERM. Slurm knows at once."""
    command = ["squeue", "--noheader", "--Format=PreemptTime", f"--jobs={os.environ.get('SLURM_JOB_ID')}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return False
    return bool(re.search(r"\d", answer))


def requeued_if_wanted(stop: Interrupted, first: bool) -> str:
    """Call it once the checkpoint is saved. If the job is queued again, its `first` rank exits here.

    Otherwise this returns why the job ended.
    """
    own = signal.Signals["SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")]
    if not first or not callable(signal.getsignal(own)):
        return str(stop)
    try:
        if own not in stop.received and signal.SIGTERM in stop.received and "SLURM_JOB_ID" in os.environ:
            time.sleep(_WAIT_SECONDS)  # submitit's handler is back in place, and ends the wait
            wanted = _preempted()
        else:
            wanted = own in stop.received
        if wanted:
            signal.raise_signal(own)
    except Exception as refusal:  # it has timed out too often, or scontrol failed
        return f"{stop} {refusal}"
    return str(stop)
