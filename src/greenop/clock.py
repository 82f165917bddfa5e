"""The one clock of a job: its time limit, its stages with their progress, its curves, and the signals that stop it.

Any code may open a stage. It joins the clock that is running, and without one it has no limit and shows nothing:

    with stage("Finding the equation", until=0.6) as search:
        while search.advance(done):
            search.record(search_step=k, held_out_error=error, terms="diffusion")
"""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from greenop.errors import STOP_SIGNALS, Interrupted

Row = dict[str, Any]
_RUNNING: ContextVar[Clock | None] = ContextVar("clock", default=None)


def figures_of(row: Row) -> Row:
    """A row without its time, which differs when a resumed run comes to the same point again."""
    return {name: value for name, value in row.items() if name != "seconds"}


class Clock:
    """
    Attributes:
        limit: `max_time`, in seconds from `start`.
        stages: those that are open, the outermost first.
        history: the rows of history.csv, in the order of the networks' steps.
        listeners: each is called whenever a stage advances or records a row.
        signals: the stop signals that have come, in order.
    """

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.history: list[Row] = []
        self.listeners: list[Callable[[], object]] = []
        self.signals: list[int] = []
        self._deferring = False
        self.start(None)

    def start(self, limit: float | None, spent: float = 0.0) -> None:
        """Begin the fit. A resumed run has `spent` some of its seconds already."""
        self.limit, self._origin = limit or math.inf, time.monotonic() - spent

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    @property
    def left(self) -> float:
        """The seconds that remain of `max_time`, which may be infinite."""
        return max(0.0, self.limit - self.seconds)

    def notify(self) -> None:
        for listener in self.listeners:
            listener()

    def stop_if_signalled(self) -> None:
        if self.signals:
            raise Interrupted(self.signals[0])

    def _note(self, number: int, _: object) -> None:
        self.signals.append(number)
        if len(self.signals) == 1 and not self._deferring:  # a second signal must not cut the saving short
            self.stop_if_signalled()

    def catch_signals(self) -> dict[int, Any]:
        """Returns the handlers that were there before."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in STOP_SIGNALS}

    @contextmanager
    def running(self, deferring: bool = False) -> Iterator[Clock]:
        """Be the clock that stages join. A stop signal raises `Interrupted` at once; or, when `deferring`, only as a
        stage advances, so that no rank leaves the others waiting in a collective."""
        token, deferred = _RUNNING.set(self), self._deferring
        self._deferring = deferring or deferred
        handlers = self.catch_signals()
        try:
            yield self
        except Interrupted as stop:
            stop.received += self.signals
            raise
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            self._deferring = deferred
            _RUNNING.reset(token)


@dataclass(eq=False)
class Stage:
    """
    Attributes:
        until: the share of `max_time` at which this stage's time is up.
        done: its progress from 0 to 1, if it reports any, and `note` a few words to show beside that.
    """

    name: str
    clock: Clock
    until: float = 1.0
    done: float | None = None
    note: str = ""
    began: float = field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        """The seconds that remain of its time, which may be infinite."""
        return max(0.0, self.until * self.clock.limit - self.clock.seconds)

    @property
    def expired(self) -> bool:
        return self.left == 0

    def advance(self, done: float | None = None, note: str | None = None) -> bool:
        """Report progress, and learn whether there is time to go on. Raises `Interrupted` after a stop signal."""
        if done is not None:
            self.done = min(1.0, done)
        if note is not None:
            self.note = note
        self.clock.stop_if_signalled()
        self.clock.notify()
        return not self.expired

    def record(self, **figures: float | str) -> None:
        """Add a row to the history, unless a resumed run has it already. `step` counts the networks' steps only."""
        row, history = {"step": 0, "seconds": self.clock.seconds, **figures}, self.clock.history
        if all(figures_of(row) != figures_of(known) for known in history if known["step"] == row["step"]):
            history.append(row)
            history.sort(key=lambda known: known["step"])
            self.clock.notify()


def current() -> Clock:
    """The clock that is running, or else a new one."""
    return _RUNNING.get() or Clock()


@contextmanager
def stage(name: str, until: float = 1.0) -> Iterator[Stage]:
    """A stage inside another is shown in its place, and its time is up no later."""
    clock = current()
    opened = Stage(name, clock, min([until, *(outer.until for outer in clock.stages)]))
    clock.stages.append(opened)
    try:
        yield opened
    finally:
        clock.stages.remove(opened)
