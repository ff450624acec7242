"""The tables that describe a generator: feedback, pulse, feed_forward and microphonics."""

from itertools import pairwise
from typing import Literal

from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.signatures import FeedbackKeys, FeedForwardKeys, MicrophonicsKeys, PulseKeys
from sympim_mpi.deck.table import Table, missing_key
from sympim_mpi.deck.values import ANGLE, Choice, KeyProblem, ListOf, Quantity

_TIME = Quantity("s", "500 us", least=0)
_TIMES = ListOf(_TIME, '["0 us", "500 us", "1300 us"]')
_PERIOD = Quantity("s", "100 ms", above=0)
_DETUNING = Quantity("Hz", "30 Hz")


def _check_table(table: Table, times: tuple[float, ...], period: float | None, *columns: str) -> None:
    if len(times) < 2:
        raise KeyProblem(("times",), "a table needs at least two times; add one")
    for index, (earlier, later) in enumerate(pairwise(times), start=1):
        if later <= earlier:
            raise KeyProblem(
                ("times", index),
                f"the times must rise, but {later:g} s follows {earlier:g} s; check their order and units",
            )
    for name in columns:
        if (values := getattr(table, name)) is not None and len(values) != len(times):
            raise KeyProblem((name,), f"has {len(values)} values for {len(times)} times; give one for each time")
    _check_period(period, times[-1])


def _check_period(period: float | None, end: float) -> None:
    if period is not None and period < end:
        raise KeyProblem(
            ("period",), f"{period:g} s is shorter than what it repeats, which ends at {end:g} s; raise it"
        )


def _refuse_beside_times(table: Table, *names: str) -> None:
    for name in names:
        if table._given(name):
            raise KeyProblem((name,), "cannot be given together with times; keep one of them")


def _check_order(start: float | None, stop: float | None) -> None:
    if stop is not None and stop <= (start or 0.0):
        raise KeyProblem(
            ("stop",), f"{stop:g} s is not after the start, {start or 0.0:g} s; check both and their units"
        )


class Feedback(FeedbackKeys):
    """A loop that holds the mode's voltage at its phase."""

    gain: float = key(
        Quantity("", "100", above=0), "proportional gain, in volts on resonance per volt of error", REQUIRED
    )
    integral_time: float | None = key(
        Quantity("s", "80 us", above=0),
        "time in which the integrator matches the proportional part; if absent, there is none",
    )
    delay: float = key(Quantity("s", "2 us", least=0, usual=(0, 1e-2)), "from the probe to the coupler", 0.0)


class Pulse(PulseKeys):
    """When the generator is on: from a start to a stop, or as a table says."""

    start: float | None = key(_TIME, "when it is switched on; if absent, at t = 0")
    stop: float | None = key(_TIME, "when it is switched off; if absent, never")
    times: tuple[float, ...] | None = key(
        _TIMES, "instead of those two: the rising times of a table. It is off before the first and after the last"
    )
    amplitude: tuple[float, ...] | None = key(
        ListOf(Quantity("", "0.5", least=0), "[0, 1, 1]"),
        "at those times, the factor on the wave's amplitude, or with feedback on the voltage; if absent, 1",
    )
    phase_deg: tuple[float, ...] | None = key(ListOf(ANGLE, "[0, 0, 180]"), "at those times, the phase that is added")
    interpolation: Literal["linear", "step"] = key(
        Choice("linear", "step"),
        '`"linear"` between the rows, or `"step"`, which holds each row until the next',
        "linear",
    )
    period: float | None = key(_PERIOD, "after which the pulse repeats; if absent, it comes once")

    def _check(self) -> None:
        if self.times is not None:
            _refuse_beside_times(self, "start", "stop")
            return _check_table(self, self.times, self.period, "amplitude", "phase_deg")
        if any(map(self._given, ("amplitude", "phase_deg", "interpolation"))):
            raise missing_key(Pulse, "times", "a table needs it")
        if self.stop is None and (self.start is None or self.period is not None):
            raise missing_key(Pulse, "stop", "a pulse needs it, or a table of times")
        _check_order(self.start, self.stop)
        return _check_period(self.period, self.stop or 0.0)


class FeedForward(FeedForwardKeys):
    """The generator adds what an expected beam will take. With no keys, that is the deck's own beam."""

    current: float | None = key(Quantity("A", "8 mA", least=0), "the mean current of one pass; if absent, the beam's")
    start: float | None = key(_TIME, "when it begins, at this cavity; if absent, half a slot before the first bunch")
    stop: float | None = key(_TIME, "when it ends; if absent, half a slot after the last")

    def _check(self) -> None:
        _check_order(self.start, self.stop)


class Microphonics(MicrophonicsKeys):
    """A detuning that changes with time, as a sine or as a table says. It adds to the mode's `detuning`."""

    amplitude: float | None = key(_DETUNING, "the sine's largest detuning")
    frequency: float | None = key(Quantity("Hz", "50 Hz", above=0), "the sine's own frequency")
    phase_deg: float = key(ANGLE, "the sine's phase at t = 0", 0.0)
    times: tuple[float, ...] | None = key(
        _TIMES, "instead of a sine: the rising times of a table, with straight lines between them"
    )
    detuning: tuple[float, ...] | None = key(
        ListOf(_DETUNING, "[0, -200, -300]"), "at those times; the first holds before the table, and the last after it"
    )
    period: float | None = key(_PERIOD, "after which the table repeats; if absent, it comes once")

    def _check(self) -> None:
        tabulated = any(map(self._given, ("times", "detuning", "period")))
        for name in ("times", "detuning") if tabulated else ("amplitude", "frequency"):
            if not self._given(name):
                raise missing_key(Microphonics, name, "a table needs it" if tabulated else "a sine needs it")
        if self.times is not None:
            _refuse_beside_times(self, "amplitude", "frequency", "phase_deg")
            _check_table(self, self.times, self.period, "detuning")
