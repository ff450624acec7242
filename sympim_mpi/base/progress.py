"""How slow set-up tells the user what it is doing. The command line listens; by default nobody does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

from sympim_mpi.base.stopping import raise_if_interrupted

_FIRST_LINE, _LONGEST_SILENCE = 3.0, 60.0  # s
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def announcing_to(listener: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(text: str) -> None:
    if listener := _listener.get():
        listener(text)


class Counter:
    """Counts the turns of a loop. If they take long, it announces lines like "`what` 120 of 800", and Ctrl-C works."""

    def __init__(self, what: str, expected: int) -> None:
        self._what, self._expected, self._done = what, expected, 0
        self._last, self._pause = monotonic(), _FIRST_LINE

    def count(self) -> None:
        self._done += 1
        raise_if_interrupted()
        if monotonic() - self._last > self._pause:
            announce(f"{self._what} {self._done:,}" + f" of {self._expected:,}" * (self._expected >= self._done))
            self._last, self._pause = monotonic(), min(2 * self._pause, _LONGEST_SILENCE)
