import io
import math
import signal
import threading
import time
from types import SimpleNamespace

import pytest
from rich.console import Console

from greenop import clock as clocks
from greenop.clock import Clock, stage
from greenop.errors import Interrupted
from greenop.training import progress


def test_a_stage_has_its_share_of_the_time_and_an_inner_one_no_more(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(clocks, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with Clock().running() as clock:
        clock.start(10, spent=1)
        with stage("outer", until=0.5) as outer, stage("inner", until=0.8) as inner:
            assert (outer.left, inner.left, inner.advance(0.1)) == (4, 4, True)
            now[0] += 4
            assert inner.expired and not outer.advance() and clock.left == 5
    with stage("with no clock") as free:
        assert free.left == math.inf


def test_rows_are_kept_once_and_in_the_order_of_steps():
    with Clock().running() as clock, stage("any") as opened:
        opened.record(step=50, loss=1.0)
        for error in (0.5, 0.1, 0.5):
            opened.record(held_out_error=error)
    assert [(row["step"], row.get("held_out_error")) for row in clock.history] == [(0, 0.5), (0, 0.1), (50, None)]


def test_a_signal_stops_at_once_unless_it_is_deferred_and_the_first_is_reported():
    before = signal.getsignal(signal.SIGUSR1)
    with pytest.raises(Interrupted, match="SIGUSR1"), Clock().running():
        signal.raise_signal(signal.SIGUSR1)
    with pytest.raises(Interrupted, match="SIGUSR1") as stop, Clock().running(deferring=True), stage("any") as opened:
        signal.raise_signal(signal.SIGUSR1)
        signal.raise_signal(signal.SIGTERM)
        opened.advance(0.5)
    assert opened.done == 0.5 and signal.SIGTERM in stop.value.received
    assert signal.getsignal(signal.SIGUSR1) == before


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_stage_is_shown_by_name_and_a_short_one_is_not(monkeypatch, terminal):
    text, threads = io.StringIO(), threading.active_count()
    monkeypatch.setattr(progress, "Console", lambda **_: Console(file=text, force_terminal=terminal, width=120))
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.01)
    with progress.displayed(), stage("Reading") as long, stage("Brief") as short:
        long.advance(0.25, "[file].vtu")
        long.began, short.began = long.began - 60, short.began + 60
        for _ in range(1000):
            time.sleep(0 if "[file].vtu" in text.getvalue() else 0.01)
    assert all(word in text.getvalue() for word in ("Reading", "25%", "[file].vtu"))
    assert "Brief" not in text.getvalue() and threading.active_count() <= threads
