"""What a run says on standard error while it works."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINE_EVERY_S = 30
_RELAYED_LOGS = ("mcstudy.compile", "mcstudy.cluster")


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
    def counting(self, done: int, total: int, unit: str) -> Iterator[Callable[[int], None]]:
        """Yield a function to call with each number of newly finished units."""
        if not self._shown:
            yield lambda count: None
        elif sys.stderr.isatty():
            with _bar(done, total, unit) as advance:
                yield advance
        else:
            yield _Lines(done, total, unit).advance


@contextmanager
def _bar(done: int, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), unit)
    times = (progress.TimeElapsedColumn(), "spent", progress.TimeRemainingColumn(), "remaining")
    with progress.Progress(
        *columns,
        *times,
        console=Console(stderr=True),
        refresh_per_second=4,
        speed_estimate_period=3600,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(unit, total=total, completed=done)
        yield lambda count: bar.advance(task, count)


class _Lines:
    def __init__(self, done: int, total: int, unit: str) -> None:
        self._before = self._done = done
        self._total = total
        self._unit = unit
        self._start = time.monotonic()
        self._next_s = 2.0

    def advance(self, count: int) -> None:
        self._done += count
        spent = time.monotonic() - self._start
        if self._done >= self._total:
            ending = f"in {duration_text(spent)}"
        elif spent >= self._next_s and self._done > self._before:
            self._next_s = spent + min(spent, _LINE_EVERY_S)
            left = spent * (self._total - self._done) / (self._done - self._before)
            ending = f"so far, about {duration_text(left)} remaining"
        else:
            return
        print(f"{self._done:,} of {self._total:,} {self._unit} {ending}", file=sys.stderr)


def duration_text(seconds: float) -> str:
    """Write a time for a message."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s" if seconds >= 10 else f"{seconds:.2g} s"
