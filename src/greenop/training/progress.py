"""Show the clock's stages: as a bar on a terminal, and as occasional lines in a log file."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from greenop.clock import Clock, Stage, current

_REFRESH_SECONDS = 0.25
_BAR_SECONDS, _FIRST_LINE_SECONDS = 1.0, 3.0  # a stage that is shorter is never shown
_LINE_SECONDS = 20.0  # between one stage's lines
_DISPLAYED: ContextVar[bool] = ContextVar("displayed", default=False)


def _lasting(clock: Clock, seconds: float) -> Stage | None:
    """The innermost stage that has been open for so long."""
    return next((found for found in clock.stages[::-1] if time.monotonic() - found.began >= seconds), None)


def _remark(shown: Stage) -> str:
    return f"{time.monotonic() - shown.began:.0f} s  {shown.note}".rstrip()


def _print_lines(clock: Clock, console: Console, ended: threading.Event) -> None:
    printed: dict[Stage, float] = {}
    while not ended.wait(_REFRESH_SECONDS):
        shown = _lasting(clock, _FIRST_LINE_SECONDS)
        if shown and time.monotonic() - printed.get(shown, -math.inf) >= _LINE_SECONDS:
            printed[shown] = time.monotonic()
            share = "" if shown.done is None else f" {shown.done:.0%}"
            console.print(f"{shown.name}{share}  {_remark(shown)}", markup=False, soft_wrap=True)


def _draw_bar(clock: Clock, console: Console, ended: threading.Event) -> None:
    name, remark = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[remark]}"))
    # Results that are piped from stdout must not be drawn on stderr.
    bar = Progress(
        name,
        BarColumn(),
        TaskProgressColumn(),
        remark,
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=Console().is_terminal,
    )
    try:
        while not ended.wait(_REFRESH_SECONDS):
            for task in bar.task_ids:
                bar.remove_task(task)
            if shown := _lasting(clock, _BAR_SECONDS):
                total = None if shown.done is None else 1000
                bar.add_task(shown.name, total=total, completed=int(1000 * (shown.done or 0)), remark=_remark(shown))
                bar.start()
            bar.refresh()
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def displayed(shown: bool = True) -> Iterator[Clock]:
    """Run a clock and show its stages. A thread does that, so even a stage that is one long call is seen."""
    with current().running() as clock:
        if not shown or _DISPLAYED.get():
            yield clock
            return
        console, ended, token = Console(stderr=True, highlight=False), threading.Event(), _DISPLAYED.set(True)
        show = _draw_bar if console.is_terminal or console.is_jupyter else _print_lines
        thread = threading.Thread(target=show, args=(clock, console, ended), daemon=True)
        thread.start()
        try:
            yield clock
        finally:
            ended.set()
            thread.join()
            _DISPLAYED.reset(token)
