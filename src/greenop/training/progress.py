"""A progress bar for terminals, and occasional lines for log files."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

_LINE_SECONDS = 20.0  # between lines of a log file, so a short stage prints none


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the progress, from 0 to 1, and in training the step and the history."""
    console = Console(stderr=True, highlight=False)
    live = console.is_terminal or console.is_jupyter
    columns = title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(*columns, TextColumn("{task.description}"), console=console, refresh_per_second=4)
    task, printed = bar.add_task("", total=1.0), time.monotonic()

    def update(done: float, step: int = 0, history: Sequence[Mapping[str, float]] = ()) -> None:
        nonlocal printed
        if not shown:
            return
        figures = [f"{name} {row[name]:.2e}" for row in history[-1:] for name in ("loss", "val_mse") if name in row]
        text = "  ".join([f"step {step}", *figures]) if step else ""
        if live:
            bar.start()
            bar.update(task, completed=done, description=text)
        elif time.monotonic() - printed >= _LINE_SECONDS:
            printed = time.monotonic()
            console.print(f"{title} {done:4.0%}  {text}", markup=False)

    try:
        yield update
    finally:
        if shown and live:
            bar.stop()
