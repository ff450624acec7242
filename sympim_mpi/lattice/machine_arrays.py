"""Lays a whole machine out in the kernel's arrays: its route, the closing of a ring, and its ports."""

from math import ceil, inf, pi

import numpy as np

from sympim_mpi.beam.random import uniform
from sympim_mpi.kernel.layout import NEVER, RunArrays
from sympim_mpi.kernel.mode_layout import ModeArrays
from sympim_mpi.lattice.closed_route import StorageRing, samples_per_octave
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.route_arrays import BeamTraits, assemble, cavity_numbers
from sympim_mpi.lattice.stops import Stop, damper, is_uncoupled
from sympim_mpi.rf.packing import Placed, pack_ports

_ROWS_PER_FILLING_TIME = 64
_MOST_WATCHED_VALUES, _MOST_WATCHED_ROWS = 2**22, 2**15
_MOST_IDLE_EVENTS = 2**21  # of all controllers, which take about a tenth of a second
_RADIATION_STREAM = 24  # of random numbers, between those of trains and of cavities
_TALLY_TURNS = 4  # between those that count for a bunch's means; far fewer than a synchrotron period
_NO_RADIATION, _UNCOUPLED, _COUPLED = range(3)  # as in kernel/stops/turn.py


def traits_of(machine: Machine) -> BeamTraits:
    ring, is_continuous = machine.ring, machine.beam_power is not None
    traits = BeamTraits(
        superposes=machine.macroparticles > 1 and not is_continuous,
        rigid_fill=machine.has_rigid_bunches * (machine.slots.filled_before(machine.slots.count or 0) if ring else 1),
        bunch_time=machine.bunch_time,
        slot_time=_slot_time(machine),
    )
    if ring:
        recording = {
            "every": min(ring.record_every, NEVER),
            "samples_per_octave": samples_per_octave(len(ring.fill.filled)),
        }
        traits = traits._replace(
            monitor=Stop(kind="monitor", values={"monitors": ring.monitors, **recording}),
            end_of_turn=_end_of_turn(ring),
            turn_steps=ring.slots * machine.slots.steps_apart,
        )
    return traits


def arrays_of(machine: Machine) -> RunArrays:
    """With empty modes, and as yet no beam."""
    arrays = assemble(machine.physics, machine.route, traits_of(machine))
    arrays.constants["delay"] = machine.delay
    arrays.beam.source["is_continuous"] = machine.beam_power is not None
    arrays.beam.source["kinetic"] = machine.initial_means[-1]
    arrays.beam.pool["are_rigid"] = machine.has_rigid_bunches
    if machine.ring and (profiles := machine.ring.profiles):
        rises = np.diff(profiles.times, append=0.0)
        arrays.beam.profiles = np.stack([profiles.times, rises, 0 * rises, 0 * rises], axis=-1).ravel()
        arrays.beam.source["profiles"], arrays.beam.source["profile_points"] = profiles.times.shape
        arrays.beam.source["profile_start"] = profiles.start
        arrays.beam.source["profile_rate"] = 1 / profiles.step
    if machine.ports:
        _add_ports(arrays.modes, machine)
        _add_watch(arrays.modes, machine)
    return arrays


def _slot_time(machine: Machine) -> float:
    frequency = machine.physics.clock.slot_frequency
    return 1 / frequency if frequency else inf


def _end_of_turn(ring: StorageRing) -> tuple[Stop, ...]:
    stops = [damper(ring.design, ring.feedback)] if ring.feedback.any() else []
    if ring.equilibrium and not ring.equilibrium.is_rigid:
        counted = {"passes": _TALLY_TURNS * ring.monitors, "monitors": ring.monitors, "time": ring.design.time}
        stops.append(Stop(kind="tally", values=counted))
    return (*stops, _radiation(ring))


def _radiation(ring: StorageRing) -> Stop:
    damping, excitation = ring.radiation.reshape(6, -1)[:, :6], np.zeros((6, 6))
    excitation[:, [0, 3, 1, 4, 5]] = ring.radiation.reshape(6, -1)[:, 6:]
    variant = _UNCOUPLED if is_uncoupled(damping) and is_uncoupled(excitation) else _COUPLED
    values = {
        "monitors": ring.monitors,
        "key": uniform(ring.seed, _RADIATION_STREAM, [0]).view(np.uint64)[0],
        "turn_time": ring.design.time,
        "kinetic": ring.design.kinetic,
    }
    table = np.array([damping, excitation])
    return Stop(kind="turn", values=values, table=table, variant=variant if table.any() else _NO_RADIATION)


def _add_ports(modes: ModeArrays, machine: Machine) -> None:
    route, places = machine.route, cavity_numbers(machine.route.stations)
    drives = machine.physics.clock.turns_per_tick([port.network.frequency for _, port in machine.ports])
    placed = [
        Placed(port, int(modes.cavities["first_mode"][places[station.number]]), route.lags[station.number], *drive)
        for (station, port), *drive in zip(machine.ports, *drives, strict=True)
    ]
    count, cycle = (
        (inf, machine.ring.slots) if machine.ring else (machine.slots.count or inf, len(machine.slots.pattern))
    )
    modes.rf.take(pack_ports(placed, machine.delay, _slot_time(machine), cycle, count))
    counts = np.array([len(excitation.ports) for excitation in route.excitations])
    modes.cavities["last_port"][places] = counts.cumsum()
    modes.cavities["first_port"][places] = counts.cumsum() - counts
    modes.counts["ports"] = len(placed)
    for number, ((station, port), where) in enumerate(zip(machine.ports, placed, strict=True)):
        modes.port_of[where.first_mode + np.array(port.modes)] = number
        if port.is_one_fixed_mode and station.model != "thick":  # a thin passage moves it within a bunch as a free mode
            mode = where.first_mode + port.modes[0]
            modes.ringing[mode] = port.network.frequency + port.network.detunings[0] / (2 * pi)
            modes.damping[mode] = port.rate
            modes.skew[mode], modes.stretch[mode] = 0.0, 1.0


def _add_watch(modes: ModeArrays, machine: Machine) -> None:
    watch, ports, step = modes.rf.watch, modes.rf.ports, machine.physics.clock.step
    repeats = ports["period"] > 0
    event_rate = (1 / ports["sample_time"]).sum() + (ports["pieces"][repeats] / ports["period"][repeats]).sum()
    if event_rate:
        watch["longest_idle"] = ceil(min(_MOST_IDLE_EVENTS / event_rate / step, 2**50))

    # A generator that is simply on has nothing to show between bunches but the approach to its steady state.
    changing = [(station, port) for station, port in machine.ports if port.pulse or port.feedback or port.microphonics]
    if not changing:
        return
    station, port = min(changing, key=lambda pair: not pair[1].pulse)
    start, stop = (port.pulse.times[0], port.pulse.times[-1]) if port.pulse else (0.0, inf)
    times = port.network.filling_time, stop - start, (port.microphonics and port.microphonics.period) or inf
    watch["cavity"] = cavity_numbers(machine.route.stations)[station.number]
    watch["spacing"] = max(1.0, min(times) / _ROWS_PER_FILLING_TIME / step)
    watch["start"], watch["length"] = (start - machine.delay) / step, (stop - start) / step
    watch["period"] = port.pulse.period / step if port.pulse else 0.0
    watch["most_rows"] = min(_MOST_WATCHED_ROWS, _MOST_WATCHED_VALUES // (len(modes.indices) + 16 * len(ports)))
