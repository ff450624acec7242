"""Ports as the kernel's arrays."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, inf, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.records import WIDTH, Pieces, aligned_zeros
from sympim_mpi.kernel.rf.layout import SHORTEST_LEVEL, PortArrays, scratch_needed
from sympim_mpi.rf.network import Network
from sympim_mpi.rf.port import Port

# E-folds, where modes are run backwards. A chain's fastest decay is that in an end cell, which a wave soon leaves.
_LARGEST_GROWTH = {False: 1.0, True: 8.0}


def _size(count: int) -> int:
    return 1 if count == 1 else WIDTH * ceil((count + 2) / WIDTH)


def _in_bands(matrix: Reals, size: int) -> Reals:
    """As [band of rows, column, row in the band], with zeros below."""
    padded = np.zeros((size, matrix.shape[1]))
    padded[: len(matrix)] = matrix
    return padded.reshape(-1, WIDTH, matrix.shape[1]).swapaxes(1, 2).ravel()


def _add_tables(pieces: Pieces, network: Network) -> dict[str, float]:
    """What a port of several modes needs beyond its vectors."""
    size = _size(len(network.inlet))
    mixing = network.walls - np.diag(np.diag(network.walls))
    fields = {"fastest": network.fastest, "levels": 0}
    fields["mixing"] = pieces.add("tables", _in_bands(mixing, size)) if mixing.any() else -1
    fields["first_level"] = pieces.lengths["tables"]
    for level in network.levels(SHORTEST_LEVEL / network.fastest):
        fields["levels"] += 1
        for matrix in (level.propagator, *level.forms):
            pieces.add("tables", [_in_bands(matrix.real, size), _in_bands(matrix.imag, size)])
    return fields


def _add_aligned(pieces: Pieces, name: str, values: Reals) -> int:
    """So that what follows starts on a cache line."""
    return pieces.add(name, np.pad(values.ravel(), (0, -values.size % 8)))


def _vectors(port: Port) -> Reals:
    """The six vectors of its modes, each padded to the port's size."""
    network = port.network
    rows = network.detunings, np.diag(network.walls), network.inlet, network.outlet, port.volts.real, port.volts.imag
    return np.pad(np.array(rows), ((0, 0), (0, _size(len(port.modes)) - len(port.modes))))


def _add_schedules(pieces: Pieces, port: Port, first_pieces: dict[bytes, int]) -> dict[str, Any]:
    """`first_pieces` remembers where each schedule that has been added begins."""
    schedules = port.schedules()
    for schedule in schedules:
        if (content := schedule.pieces.tobytes()) not in first_pieces:
            first_pieces[content] = pieces.add("pieces", schedule.pieces)
    return {
        "first_piece": [first_pieces[schedule.pieces.tobytes()] for schedule in schedules],
        "pieces": [len(schedule.pieces) for schedule in schedules],
        "period": [schedule.period for schedule in schedules],
    }


def _add_feedback(pieces: Pieces, port: Port, slot_time: float) -> dict[str, Any]:
    loop = port.feedback
    sample_time, delay_in_samples = port.sampling(slot_time)
    line_length = int(delay_in_samples) + bool(loop)
    return {
        "gain": loop.gain * port.rate * port.wave_per_slope if loop else 0.0,
        "integral_rate": 1 / loop.integral_time if loop else 0.0,
        "sample_time": sample_time,
        "line": pieces.add_records("delay_lines", line_length),
        "line_length": line_length,
        "older_share": delay_in_samples % 1,
    }


class Placed(NamedTuple):
    """A port in a machine."""

    port: Port
    first_mode: int  # of its cavity
    lag: float  # s, by which its cavity's clock is ahead
    drive: float  # the generator's phase per tick, as in the kernel
    drive_low: float


def pack_ports(
    ports: Sequence[Placed], delay: float, slot_time: float, cycle: int, slots: float
) -> dict[str, NDArray[Any]]:
    """For a train of so many slots after that delay, whose pattern repeats after `cycle` of them.

    Copies of a cavity share their tables and their schedules.
    """
    pieces = Pieces(PortArrays.dtypes)
    first_pieces: dict[bytes, int] = {}
    tables_of = lru_cache(maxsize=None)(lambda network: _add_tables(pieces, network))
    for port, first_mode, lag, drive, drive_low in ports:
        network = port.network
        count = len(port.modes)
        size = _size(len(port.modes))
        pieces.add_records(
            "ports",
            count=count,
            size=size,
            has_outlet=network.outlet.any(),
            members=pieces.add("modes", first_mode + np.array(port.modes)),
            vectors=_add_aligned(pieces, "tables", _vectors(port)),
            field=_add_aligned(pieces, "fields", np.zeros(4 * size)),
            drive=drive,
            drive_low=drive_low,
            omega=2 * pi * network.frequency,
            orientation=port.orientation * np.exp(-2j * pi * network.frequency * lag),
            clock_start=delay - lag,
            longest_back=_LARGEST_GROWTH[port.is_chain] / network.fastest_decay,
            **_add_schedules(pieces, port, first_pieces),
            **_add_feedback(pieces, port, slot_time),
            largest_wave=sqrt(2 * port.max_power),
            design_voltage=port.design_voltage,
            slot_time=min(slot_time, 1e30),
            cycle=cycle,
            train_time=slots * slot_time,
            filling_time=network.filling_time,
            **(tables_of(network) if count > 1 else {}),
        )
    # The first motion begins with an event, which sets the wave.
    pieces.add_records("controls", len(ports), next_event=-inf)
    largest = max((_size(len(port.modes)) for port, *_ in ports), default=0)
    blank = dict.fromkeys(("meters", "controls_ahead", "motions"), len(ports))
    blank |= {"delay_lines_ahead": pieces.lengths["delay_lines"], "scratch": scratch_needed(largest)}
    return pieces.joined() | {name: aligned_zeros(length, PortArrays.dtypes[name]) for name, length in blank.items()}
