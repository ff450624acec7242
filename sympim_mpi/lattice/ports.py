"""Lays a machine's ports out in the kernel's arrays."""

from math import inf

import numpy as np

from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.lattice.assembly import cavity_places
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.rf.packing import Placed, pack_ports

_ROWS_PER_FILLING_TIME = 64
_MOST_WATCHED_VALUES, _MOST_WATCHED_ROWS = 2**22, 2**15


def add_ports(m: Arrays, machine: Machine) -> None:
    """To assembled arrays, before they get their buffers."""
    if not machine.ports:
        return
    clock, route, places = machine.physics.clock, machine.route, cavity_places(machine.route.stations)
    drives = clock.turns_per_tick([port.network.frequency for _, port in machine.ports])
    placed = [
        Placed(port, int(m.cavities["first_mode"][places[station.number]]), route.lags[station.number], *drive)
        for (station, port), *drive in zip(machine.ports, *drives, strict=True)
    ]
    slot_time = 1 / clock.slot_frequency if clock.slot_frequency else inf
    count, cycle = machine.slots.count or inf, len(machine.slots.pattern)
    if machine.ring:
        count, cycle = inf, machine.ring.slots
    for name, array in pack_ports(placed, machine.delay, slot_time, cycle, count).items():
        setattr(m, name, array)
    counts = np.array([len(excitation.ports) for excitation in route.excitations])
    m.cavities["first_port"][places], m.cavities["last_port"][places] = counts.cumsum() - counts, counts.cumsum()
    m.setup["ports"] = len(placed)

    # A generator that is simply on has nothing to show between bunches but the approach to its steady state.
    changing = [pair for pair in machine.ports if pair[1].pulse or pair[1].feedback or pair[1].microphonics]
    if changing:
        station, port = min(changing, key=lambda pair: not pair[1].pulse)
        start, stop = (port.pulse.times[0], port.pulse.times[-1]) if port.pulse else (0.0, inf)
        times = port.network.filling_time, stop - start, (port.microphonics and port.microphonics.period) or inf
        watch, step = m.watch, clock.step
        watch["cavity"], watch["spacing"] = places[station.number], max(1.0, min(times) / _ROWS_PER_FILLING_TIME / step)
        watch["start"], watch["length"] = (start - machine.delay) / step, (stop - start) / step
        watch["period"] = port.pulse.period / step if port.pulse else 0.0
        watch["most_rows"] = min(_MOST_WATCHED_ROWS, _MOST_WATCHED_VALUES // (len(m.mode_places) + 16 * len(placed)))
