"""Requests to stop early: a signal, or the end of the allowed wall time."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# A launcher may pass on a Ctrl-C that the terminal has delivered already. That is not a second one.
_ECHO_S = 1.0


class StopRequest:
    """While it is entered, USR1, TERM and Ctrl-C set a flag instead of ending the process.

    Ranks get a signal at different times, so they must agree on `signalled` and `expired` before acting.
    One that is entered inside another shares its flag and its clock: enter one as soon as the program
    starts, and no signal is lost during set-up. A second Ctrl-C interrupts as usual. Off the main
    thread, Python allows no handlers, and the signals keep their meaning.
    """

    def __init__(self, walltime: float | None = None, signals: tuple[signal.Signals, ...] = _SIGNALS) -> None:
        self._signals = signals
        self._walltime = math.inf if walltime is None else walltime
        self._started = time.monotonic()
        self._received: dict[int, float] = {}
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> Self:
        outer = signal.getsignal(self._signals[0])
        if isinstance(outer, StopRequest):
            self._started = outer._started
            self._received = outer._received
        elif threading.current_thread() is threading.main_thread():
            self._replaced = {number: signal.signal(number, self) for number in self._signals}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._replaced.items():
            # None stands for a handler that was set outside Python, and cannot be put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def __call__(self, number: int, _frame: object) -> None:
        now = time.monotonic()
        if now - self._received.setdefault(number, now) > _ECHO_S and number == signal.SIGINT:
            raise KeyboardInterrupt

    @property
    def signalled(self) -> bool:
        return bool(self._received)

    @property
    def expired(self) -> bool:
        return time.monotonic() - self._started >= self._walltime

    @property
    def interrupted(self) -> bool:
        return signal.SIGINT in self._received


@contextmanager
def interruptible() -> Iterator[None]:
    """For work that a user's Python has called: Ctrl-C stops it in good order, and then stops the caller too."""
    with StopRequest() as stop:
        yield
    if stop.interrupted:
        raise KeyboardInterrupt


class Terminated(KeyboardInterrupt):
    """TERM has come during slow set-up, where there is no state to save yet."""


def raise_if_interrupted(since: float = -math.inf) -> None:
    """For slow set-up, which has nothing to save: a Ctrl-C or a TERM that has waited a second ends the program.

    A TERM's wait counts from `since`, when the slow work began, so that a quick set-up still ends in a checkpoint.
    USR1 and the wall time only ask for a stop, and a job that they cut off during set-up would never get anywhere.
    """
    request = signal.getsignal(signal.SIGINT)
    if not isinstance(request, StopRequest):
        return
    now = time.monotonic()
    if now - request._received.get(signal.SIGINT, math.inf) > _ECHO_S:
        raise KeyboardInterrupt
    if now - max(since, request._received.get(signal.SIGTERM, math.inf)) > _ECHO_S:
        raise Terminated
