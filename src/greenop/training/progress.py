"""A progress bar for terminals, and occasional lines for log files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the progress, from 0 to 1, and in training the step and the history."""
    console = Console(stderr=True, highlight=False)
    live = console.is_terminal or console.is_jupyter
    columns = title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(*columns, TextColumn("{task.description}"), console=console, refresh_per_second=4)
    task, tenths = bar.add_task("", total=1.0), 0

    def update(done: float, step: int = 0, history: Sequence[Mapping[str, float]] = ()) -> None:
        nonlocal tenths
        if not shown:
            return
        figures = [f"{name} {row[name]:.2e}" for row in history[-1:] for name in ("loss", "val_mse") if name in row]
        text = "  ".join([f"step {step}", *figures]) if step else ""
        if live:
            bar.start()
            bar.update(task, completed=done, description=text)
        elif int(10 * done) > tenths:
            tenths = int(10 * done)
            console.print(f"{title} {done:4.0%}  {text}", markup=False)

    try:
        yield update
    finally:
        if shown and live:
            bar.stop()
