"""What a run says on standard error while it works."""

import html
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Protocol

_LINE_EVERY_S = 30
_FIRST_LINE_S = 2.0
_QUIET_S = 5
_REFRESHES_PER_S = 4
_SHORT_WATCH_S = 10
_LONGEST_WATCH_S = 60
_RELAYED_LOGS = ("mcstudy.compile", "mcstudy.cluster")


class Advance(Protocol):
    """``unit_s`` is the time from one unit to the next, by the workers' own clocks."""

    def __call__(self, count: int, unit_s: float | None = None) -> None: ...


class Relay(logging.Handler):
    """Passes the text of each log record to a function."""

    def __init__(self, send: Callable[[str], object]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        self._send(record.getMessage())


class Progress:
    """Notices, and a bar with the time remaining. A log file gets a line now and then instead."""

    def __init__(self, shown: bool = True) -> None:
        self._shown = shown
        self._said: set[str] = set()
        self._relay = Relay(self.say)

    def __enter__(self) -> "Progress":
        for log in map(logging.getLogger, _RELAYED_LOGS):
            log.setLevel(log.level or logging.INFO)
            log.addHandler(self._relay)
        return self

    def __exit__(self, *error: object) -> None:
        for log in map(logging.getLogger, _RELAYED_LOGS):
            log.removeHandler(self._relay)

    def say(self, notice: str) -> None:
        """Show a notice once, however many workers send it."""
        if self._shown and notice not in self._said:
            self._said.add(notice)
            print(notice, file=sys.stderr, flush=True)

    @contextmanager
    def if_long(self, notice: str) -> Iterator[None]:
        """Show a notice if a ``with`` block takes more than a few seconds."""
        timer = threading.Timer(_QUIET_S, self.say, [notice])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    @contextmanager
    def counting(self, done: int, total: int, unit: str) -> Iterator[Advance]:
        """Yield a function to call with each number of newly finished units."""
        if not self._shown:
            yield lambda count, unit_s=None: None
        elif _is_in_notebook():
            yield _NotebookBar(_RemainingTime(done, total), unit).advance
        elif sys.stderr.isatty():
            with _bar(_RemainingTime(done, total), unit) as advance:
                yield advance
        else:
            yield _Lines(_RemainingTime(done, total), unit).advance


class _RemainingTime:
    """Forecasts from the first result on, since the wait for that holds queueing and compiling."""

    def __init__(self, done: int, total: int) -> None:
        self.done, self.total = done, total
        self.spent_s = 0.0
        self._start = time.monotonic()
        self._unit_s: float | None = None
        self._first: tuple[float, int] | None = None

    def advance(self, count: int, unit_s: float | None) -> None:
        self.done += count
        self._unit_s = unit_s
        self.spent_s = time.monotonic() - self._start
        if count and self._first is None:
            self._first = self.spent_s, self.done

    def forecast(self) -> str:
        """Say how much time remains, if that can be told yet."""
        if self._first is None:
            return ""
        first_s, first_done = self._first
        watched_s = self.spent_s - first_s
        # Workers that start together finish together, and such a burst is not their rate.
        if self.done <= first_done or watched_s < min(max(1, first_s / 4), _LONGEST_WATCH_S):
            return ""
        unit_s = watched_s / (self.done - first_done)
        if watched_s < _SHORT_WATCH_S and self._unit_s:  # Much of the work is still in flight.
            unit_s = min(unit_s, self._unit_s)
        seconds = unit_s * (self.total - self.done)
        return f"about {duration_text(seconds)} remaining" if seconds else ""


@contextmanager
def _bar(remaining: _RemainingTime, unit: str) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), unit)
    times = (progress.TimeElapsedColumn(), "spent", "{task.fields[forecast]}")
    with progress.Progress(
        *columns,
        *times,
        console=Console(stderr=True),
        refresh_per_second=_REFRESHES_PER_S,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(unit, total=remaining.total, completed=remaining.done, forecast="")

        def advance(count: int, unit_s: float | None = None) -> None:
            remaining.advance(count, unit_s)
            bar.update(task, completed=remaining.done, forecast=remaining.forecast())

        yield advance


def _is_in_notebook() -> bool:
    """IPython in a terminal has no kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _NotebookBar:
    """One output, replaced in place. It needs no widget, and so shows in a saved notebook too."""

    def __init__(self, remaining: _RemainingTime, unit: str) -> None:
        self._remaining, self._unit = remaining, unit
        self._next_s = 0.0
        display = import_module("IPython.display").display
        self._output = display(self._content(), raw=True, display_id=True)

    def advance(self, count: int, unit_s: float | None = None) -> None:
        remaining = self._remaining
        remaining.advance(count, unit_s)
        if remaining.spent_s >= self._next_s or remaining.done >= remaining.total:
            self._next_s = remaining.spent_s + 1 / _REFRESHES_PER_S
            self._output.update(self._content(), raw=True)

    def _content(self) -> dict[str, str]:
        done, total = self._remaining.done, self._remaining.total
        text = f"{done:,} of {total:,} {self._unit}"
        if done >= total:
            text += f" in {duration_text(self._remaining.spent_s)}"
        elif forecast := self._remaining.forecast():
            text += f", {forecast}"
        bar = f'<progress value="{done}" max="{total}" style="width: 20em"></progress>'
        return {"text/plain": text, "text/html": f"{bar} {html.escape(text)}"}


class _Lines:
    def __init__(self, remaining: _RemainingTime, unit: str) -> None:
        self._remaining = remaining
        self._unit = unit
        self._next_s = _FIRST_LINE_S

    def advance(self, count: int, unit_s: float | None = None) -> None:
        remaining = self._remaining
        remaining.advance(count, unit_s)
        if remaining.done >= remaining.total:
            ending = f"in {duration_text(remaining.spent_s)}"
        elif remaining.spent_s >= self._next_s and (forecast := remaining.forecast()):
            self._next_s = remaining.spent_s + min(remaining.spent_s, _LINE_EVERY_S)
            ending = f"so far, {forecast}"
        else:
            return
        print(f"{remaining.done:,} of {remaining.total:,} {self._unit} {ending}", file=sys.stderr)


def duration_text(seconds: float) -> str:
    """Write a time for a message."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s" if seconds >= 10 else f"{seconds:.2g} s"
