"""How far a run has come: a bar on a terminal, and an occasional line in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.console import Console

from sympim_mpi.base.messages import duration
from sympim_mpi.base.progress_bar import terminal_bar
from sympim_mpi.cli.terminal import say

Report = Callable[[int, int], None]

_FIRST_LINE = 5.0  # s
_LONGEST_SILENCE = 600.0  # s


@contextmanager
def progress_report(counted: str = "steps") -> Iterator[Report]:
    """A function to call now and then with the work done and the work expected."""
    console = Console()
    if console.is_interactive:
        with terminal_bar(console, counted) as report:
            yield report
    else:
        yield _Lines(counted)


class _Lines:
    """Lines at doubling intervals, so that a log of days stays short."""

    def __init__(self, counted: str) -> None:
        self.counted = counted
        self.pause = _FIRST_LINE
        self.last: tuple[float, int] | None = None  # time and work done, at the last line or the first call

    def __call__(self, done: int, expected: int) -> None:
        now = monotonic()
        if self.last is None:
            self.last = now, done
        waited = now - self.last[0]
        advanced = done - self.last[1]
        if waited < self.pause:
            return
        line = f"{done:,} {self.counted}"
        if expected > done and advanced > 0:
            left = (expected - done) * waited / advanced
            line += f" of about {expected:,} ({100 * done // expected} %), {duration(left)} to go"
        say(line)
        self.last = (now, done)
        self.pause = min(2 * self.pause, _LONGEST_SILENCE)
