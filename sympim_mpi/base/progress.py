"""How slow set-up tells the user what it is doing. The command line listens; by default nobody does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import TypeVar

from sympim_mpi.base.stopping import raise_if_interrupted

T = TypeVar("T")

_FIRST_LINE = 3.0  # s
_LONGEST_SILENCE = 60.0  # s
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
    """Counts the turns of a loop. If they take long, it announces lines like "`what` 120 of 800", and signals work."""

    def __init__(self, what: str, expected: int) -> None:
        self._what = what
        self._expected = expected
        self._done = 0
        self._started = self._last_line = monotonic()
        self._pause = _FIRST_LINE

    def count(self) -> None:
        self._done += 1
        raise_if_interrupted(self._started)
        if monotonic() - self._last_line > self._pause:
            announce(f"{self._what} {self._done:,}" + f" of {self._expected:,}" * (self._expected >= self._done))
            self._last_line = monotonic()
            self._pause = min(2 * self._pause, _LONGEST_SILENCE)


def counted(what: str, items: Sequence[T]) -> Iterator[T]:
    """The items, for a loop that a `Counter` follows."""
    counter = Counter(what, len(items))
    for item in items:
        counter.count()
        yield item
