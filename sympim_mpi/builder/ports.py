"""The deck's generators and couplers as ports."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from math import inf, pi, radians
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.cavity.chain import CellChain
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Cavity, Deck
from sympim_mpi.deck.cavity import cell_by_cell
from sympim_mpi.deck.mode import has_port, owner_of_port
from sympim_mpi.deck.rf import FeedForward
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.rf.network import Network
from sympim_mpi.rf.port import FeedbackLoop, Port
from sympim_mpi.rf.schedules import PulseShape, Schedule, sine_detuning, tabulated_detuning, windows

MOST_EVENTS = 1e10  # of one generator in a run, which take about ten minutes; fewer if it has several modes
WIDE_BAND = 0.15  # group over phase velocity, above which a chain's envelope no longer changes slowly
FAINT_DRIVE = 1e-3  # of I²K, for a tube's current and Pierce's impedance
_MOST_WINDOWS = 100_000  # of a feed-forward that follows a train's pattern
_SLOW_PATTERN = 0.05  # of the filling time; a pattern that repeats sooner is fed forward as its mean


def _groups(spec: Cavity) -> dict[int, list[int]]:
    """The listed modes behind each port, by the one that has its generator."""
    groups: dict[int, list[int]] = {}
    for index, mode in enumerate(spec.mode):
        if has_port(mode):
            owner = owner_of_port(spec.mode, mode) if mode.shares_port else index
            assert owner is not None
            groups.setdefault(owner, [owner]).extend([index] * (index != owner))
    return dict(sorted(groups.items()))


def coupled_modes(spec: Cavity, count: int) -> set[int]:
    """The numbers of those of a cavity's modes that share a port. A chain's come last."""
    shared = {index for group in _groups(spec).values() if len(group) > 1 for index in group}
    return shared | set(range(count - (spec.cells or 0), count)) if spec.shape == "travelling" else shared


def pulse_shape(table: tables.Pulse | None) -> PulseShape | None:
    if table is None:
        return None
    period = table.period or 0.0
    if table.times is None:
        return PulseShape.switched(table.start or 0.0, table.stop or inf, period)
    amplitudes = table.amplitude or np.ones(len(table.times))
    phases = table.phase_deg or np.zeros(len(table.times))
    return PulseShape(table.times, tuple(amplitudes), tuple(np.radians(phases)), table.interpolation == "step", period)


@lru_cache(16)
def _microphonics(table: tables.Microphonics | None) -> Schedule | None:
    if table is None:
        return None
    if table.times:
        return tabulated_detuning(table.times, table.detuning or (), table.period or 0.0)
    return sine_detuning(table.amplitude or 0.0, table.frequency or 1.0, radians(table.phase_deg))


# Copies of a cavity share a network, and with it the tables of its motion.
_coupler = lru_cache(64)(Network.of_coupler)


def _matched(spec: Cavity, q_loaded: Reals, in_ring: bool) -> dict[int, list[int]]:
    """A stored beam needs its voltage far longer than a load leaves it, so in a ring such a mode gets a generator."""
    return {
        index: [index]
        for index, mode in enumerate(spec.mode)
        if in_ring
        and (mode.voltage or mode.deflecting_voltage)
        and q_loaded[index] < inf
        and mode.generator_power is None
        and not (mode.feedback or mode.shares_port)
    }


def driven_groups(spec: Cavity, q_loaded: Reals, in_ring: bool) -> dict[int, list[int]]:
    """The standing modes behind each generator, by the one that has it."""
    matched = _matched(spec, q_loaded, in_ring)
    return {
        owner: members
        for owner, members in (matched | _groups(spec)).items()
        if spec.mode[owner].generator_power or spec.mode[owner].feedback or owner in matched
    }


def standing_ports(
    key: str, spec: Cavity, nominal: Reals, frequencies: Reals, q_loaded: Reals, in_ring: bool
) -> list[Port]:
    """For modes with those frequencies before and after detuning."""
    ports = []
    matched = _matched(spec, q_loaded, in_ring)
    driven = driven_groups(spec, q_loaded, in_ring)
    for owner, members in sorted((matched | _groups(spec)).items()):
        mode = spec.mode[owner]
        frequency = (mode.generator_frequency or nominal[owner]) if owner in driven else frequencies[owner]
        q0 = np.array([spec.mode[index].q0 or inf for index in members])
        if (q_loaded[members] >= q0).any():
            raise InputError(f"{key}.mode.{owner}.q0: is not above the loaded Q. Raise it, or make q_spread smaller.")
        signs = [spec.mode[index].port_sign for index in members]
        columns = np.array([frequencies[members], q_loaded[members], q0, signs])
        loop = mode.feedback
        ports.append(
            Port(
                name=mode.name,
                key=f"{key}.mode.{owner}",
                modes=tuple(members),
                network=_coupler(float(frequency), *(tuple(column) for column in columns)),
                phase=radians(mode.phase_deg),
                power=mode.generator_power or 0.0,
                voltage=mode.voltage or mode.deflecting_voltage or 0.0,
                feedback=FeedbackLoop(loop.gain, loop.integral_time or inf, loop.delay) if loop else None,
                max_power=mode.max_power or inf,
                pulse=pulse_shape(mode.pulse),
                microphonics=_microphonics(mode.microphonics),
                is_matched=owner in matched,
            )
        )
    return ports


@lru_cache(16)
def chain_of(spec: Cavity) -> CellChain:
    assert spec.frequency and spec.cells and spec.phase_advance_deg and spec.group_velocity and spec.r_over_q_per_length
    speeds = np.array(cell_by_cell(spec.group_velocity, spec.cells))
    r_over_q = np.array(cell_by_cell(spec.r_over_q_per_length, spec.cells))
    q0 = np.array(cell_by_cell(spec.q0, spec.cells)) if spec.q0 else np.full(spec.cells, inf)
    return CellChain(
        spec.frequency, radians(spec.phase_advance_deg), c * (spec.design_beta or 1.0), c * speeds, r_over_q, q0
    )


@lru_cache(16)
def _line(chain: CellChain, frequency: float) -> Network:
    detunings = chain.detunings + 2 * pi * (chain.frequency - frequency)
    return Network(frequency, detunings, chain.wall_rates, *chain.ports, chain.filling_time)


def chain_port(key: str, spec: Cavity, count: int) -> Port:
    """For a structure with that many modes in all."""
    chain = chain_of(spec)
    return Port(
        name="input",
        key=key,
        modes=tuple(range(count - chain.cells, count)),
        network=_line(chain, spec.generator_frequency or chain.frequency),
        phase=radians(spec.phase_deg),
        power=spec.generator_power or 0.0,
        pulse=pulse_shape(spec.pulse),
        attenuation=chain.attenuation,
    )


class _Window(NamedTuple):
    """A time during which a steady current leaves the start of the route."""

    start: float  # s
    stop: float
    current: float  # A


class _Currents(NamedTuple):
    """The beam, seen coarsely and finely."""

    whole: list[_Window]  # one entry; none for a single bunch
    trains: list[_Window]  # one for each run of equal slots in the pattern
    repeats_after: float  # s; 0 if the entries of `trains` would not differ, or be too many


def _currents(deck: Deck, charge: float, rate: float, ring_slots: int) -> _Currents:
    train = deck.beam.train
    if train is None:
        return _Currents([_Window(0.0, inf, charge * rate)] if rate else [], [], 0.0)
    pattern = np.array(train.pattern)
    count = train.count or inf
    start = train.delay - 0.5 / rate
    if ring_slots:
        stored = charge * rate * np.resize(pattern, train.count or 0).sum() / ring_slots
        return _Currents([_Window(start, inf, stored)], [], 0.0)
    whole = [_Window(start, start + count / rate, charge * rate * pattern[: train.count].mean())]
    changes = np.flatnonzero(np.diff(pattern, prepend=np.nan))
    repeats = np.ceil(count / len(pattern))
    if len(changes) == 1 or repeats * len(changes) > _MOST_WINDOWS:
        return _Currents(whole, [], 0.0)
    firsts = (changes + len(pattern) * np.arange(int(repeats))[:, None]).ravel()
    firsts = firsts[firsts < count]
    times = start + np.append(firsts, count) / rate
    currents = charge * rate * pattern[firsts % len(pattern)]
    return _Currents(whole, list(map(_Window, times[:-1], times[1:], currents)), len(pattern) / rate)


def _at_cavity(port: Port, times: list[float], trains: list[_Window], period: float = 0.0) -> Schedule:
    """The current of all passages, which come at those times after a slot's, each at its phase to the first."""
    phasors = np.exp(-2j * pi * port.network.frequency * (np.array(times) - times[0]))
    passages = zip(times, phasors, strict=True)
    parts = [
        (start + time, stop + time, current * phasor) for time, phasor in passages for start, stop, current in trains
    ]
    return windows(parts, period if max(stop for _, stop, _ in parts) <= period else 0.0)


def _with_beam(spec: Cavity, port: Port, times: list[float], beam: _Currents) -> Port:
    if port.is_chain or not port.is_driven:
        return port
    table = FeedForward() if port.is_matched else spec.mode[port.modes[0]].feed_forward
    trains = beam.trains if beam.repeats_after > _SLOW_PATTERN * port.network.filling_time else beam.whole
    if trains:
        # The steady beam is the level that lasts longest while any of it passes.
        pieces = _at_cavity(port, times, beam.whole).pieces[:-1]
        port = replace(port, current=complex(pieces["value"][1 + np.diff(pieces["end"]).argmax()]))
    return port if table is None else replace(port, feed_forward=_feed_forward(table, port, times, trains))


def _feed_forward(table: FeedForward, port: Port, times: list[float], trains: list[_Window]) -> Schedule:
    """The beam's own currents, but with the times and the size that the table states."""
    if not trains and None in (table.current, table.start):
        raise InputError(
            f"{port.key}.feed_forward: a single bunch has no current. State current and start, or add a train."
        )
    period = 0.0
    if table.start is not None or table.stop is not None:
        start = trains[0].start if table.start is None else table.start - times[0]
        stop = (trains[-1].stop if trains else inf) if table.stop is None else table.stop - times[0]
        if stop <= start:
            raise InputError(f"{port.key}.feed_forward: would end before it begins. State both its start and its stop.")
        trains = [_Window(start, stop, max((train.current for train in trains), default=0.0))]
        period = port.pulse.period if port.pulse else 0.0
    if table.current is not None:
        peak = max(train.current for train in trains)
        trains = [train._replace(current=table.current * (train.current / peak if peak else 1.0)) for train in trains]
    return _at_cavity(port, times, trains, period)


def add_beam(
    deck: Deck,
    specs: dict[str, Cavity],
    visits: list[Visit],
    excitations: list[Excitation],
    charge: float,
    rate: float,
    ring_slots: int,
) -> list[Excitation]:
    """Tell each port of the beam that will pass it: bunches of that charge, at that rate of slots."""
    beam = _currents(deck, charge, rate, ring_slots)
    times: dict[Station, list[float]] = defaultdict(list)
    for visit in visits:
        if isinstance(visit.item, Station):
            times[visit.item].append((visit.entry.time + visit.exit.time) / 2)
    return [
        replace(excitation, ports=tuple(_with_beam(specs[station.key], port, met, beam) for port in excitation.ports))
        for (station, met), excitation in zip(times.items(), excitations, strict=True)
    ]


def check_chain(port: Port, spec: Cavity, steady_current: float) -> None:
    """The current is that of a continuous beam, or 0."""
    chain = chain_of(spec)
    if (share := chain.group_velocities.max() / chain.speed) > WIDE_BAND:
        warn(
            f"{port.key}.group_velocity: is {share:.2g} of the phase velocity, so the passband is wide. The chain's "
            "equations are for a narrow one; trust its steady state, but not transients of a few periods."
        )
    if 0 < port.power < (least := FAINT_DRIVE * steady_current**2 * chain.impedance):
        warn(
            f"{port.key}.generator_power: is so small that the ringing from the beam's sudden start is amplified "
            f"beside it, and falsifies the gain. Drive the tube with {least:.2g} W or more."
        )


def check_port(port: Port, duration: float) -> None:
    """For a run that lasts about that long."""
    pulse, _, microphonics = port.schedules()
    on = np.diff(np.clip(pulse.pieces["end"], 0, pulse.period or duration), prepend=0.0) @ pulse.pieces["on"]
    events = {"feedback": on / (pulse.period or duration or 1.0) * duration / port.sampling()[0]}
    for name, schedule in (("pulse", pulse), ("microphonics", microphonics)):
        events[name] = len(schedule.pieces) * duration / (schedule.period or inf)
    if len(port.modes) > 1:
        events["microphonics"] += 50 * duration * np.abs(microphonics.pieces["value"]).max()
    for name, count in events.items():
        if count > (limit := MOST_EVENTS / (1 if len(port.modes) == 1 else 10 * len(port.modes))):
            raise InputError(
                f"{port.key}.{name}: takes {count:.2g} {'samples' if name == 'feedback' else 'changes'} in "
                f"{duration:.3g} s, and the limit is {limit:.2g}. Check its figures and units, or shorten the run."
            )
    if port.feedback and port.feedback.gain >= port.gain_limit:
        warn(
            f"{port.key}.feedback.gain: {port.feedback.gain:g} is past the loop's limit of {port.gain_limit:.4g}, so "
            "the voltage will oscillate and grow. Lower the gain or the delay, or lengthen the integral time."
        )
