"""Lays a line out in the arrays of a `Arrays`."""

from fractions import Fraction
from math import floor, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Rectangle
from sympim_mpi.cavity.packing import CellPacker, CutField, PlacedField, working_room
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.field_layout import APERTURES, PHI, PLANES, SPAN, SPAN_LISTS, WIDTH
from sympim_mpi.kernel.layout import ARRAYS, Arrays
from sympim_mpi.kernel.records import Pieces, aligned_zeros, records
from sympim_mpi.linac.line import Line


def assemble(line: Line) -> Arrays:
    """A machine with empty modes, and as yet no beam."""
    m, arrays = Arrays(), Pieces(ARRAYS)
    packer = CellPacker(arrays)
    placed = [
        PlacedField(
            CutField(e.cavity, e.widths, e.cells),
            n,
            e.station.spec.offset_x,
            e.station.spec.offset_y,
            e.station.position,
        )
        for n, e in enumerate(line.elements)
    ]
    span_lists = [packer.add(placed, axis) for axis in range(PHI + 1)]
    span_lists += [_add_cavities(arrays, line), _add_planes(arrays, line)]
    for spans in span_lists:
        spans["reach"] = np.maximum.accumulate(spans["end"])
        arrays.add("span_starts", arrays.add("spans", spans))
    arrays.add("span_starts", arrays.lengths["spans"])
    _add_arcs(arrays, line)
    joined = arrays.joined()
    for name, array in (joined | working_room(joined)).items():
        setattr(m, name, array)
    scratch = {
        "six": 6,
        "near": 2 * SPAN_LISTS,
        "strengths": len(m.modes) + WIDTH,
        "amplitudes present couplings step_flows other_flows": (4, len(m.modes) + WIDTH),
    }
    for names, size in scratch.items():
        for name in names.split():
            setattr(m, name, aligned_zeros(size, ARRAYS[name]))
    m.cavities["step_ticks"] = m.cavities["other_ticks"] = layout.NEVER
    _set_constants(m, line)
    resonant, scale = m.modes["omega"] > 0, m.setup["charge_over_mc"]
    per_omega = resonant / np.where(resonant, m.modes["omega"], 1.0)
    m.couplings[:, : len(m.modes)] = ~resonant * scale / c, scale * per_omega, resonant, m.modes["rate"] * per_omega
    return m


def _set_constants(m: Arrays, line: Line) -> None:
    run, species, setup = line.deck.run, line.species, m.setup
    walls = m.spans[m.span_starts[APERTURES] : m.span_starts[PLANES]]
    setup["transverse"] = line.couples_across
    setup["variational"] = run.integrator == "variational"
    setup["continuous"] = line.deck.beam.form == "continuous"
    setup["cavities"], setup["modes"] = len(m.cavities), len(m.modes)
    setup["probes"], setup["passes"] = len(line.deck.probe), 1 + len(line.returns)
    setup["step"], setup["light_step"], setup["delay"] = line.clock.step, c * line.clock.step, line.delay
    # The loop counts energies and momenta per elementary charge, so that coulombs times them are joules.
    setup["charge_over_mc"], setup["rest_energy"] = species.charge / (species.mass * c), species.rest_voltage
    setup["solenoid"] = setup["charge_over_mc"] * run.solenoid_field / 2
    setup["entrance"], setup["finish"] = walls["start"].min(), m.spans["end"].max()
    setup["exit"] = line.elements[-1].station.end


def _add_cavities(arrays: Pieces, line: Line) -> NDArray[Any]:
    spans = records(SPAN, len(line.elements))
    for span, (station, cavity, widths, _, steady, _) in zip(spans, line.elements, strict=True):
        span["start"], span["end"] = station.position - widths[0] / 2, station.end + widths[1] / 2
        modes = records(layout.MODE, len(steady), driven=steady != 0, steady=steady, rate=station.rates)
        modes["omega"] = 2 * pi * station.frequencies
        modes["slip"] = 2 * pi * (station.drive_frequencies - station.frequencies)
        modes["turns"], modes["turns_low"] = line.clock.turns_per_tick(station.frequencies)
        modes["drive"], modes["drive_low"] = line.clock.turns_per_tick(station.drive_frequencies)
        first, wall = arrays.add("modes", modes), cavity.aperture
        halves = (wall.width / 2, wall.height / 2) if isinstance(wall, Rectangle) else (wall, wall)
        arrays.add_records(
            "cavities", first_mode=first, last_mode=first + len(modes), round=not isinstance(wall, Rectangle),
            last_driven=first + np.flatnonzero(steady).max(initial=-1) + 1,
            x=station.spec.offset_x, y=station.spec.offset_y, half_width=halves[0], half_height=halves[1],
        )  # fmt: skip
    return spans


def _add_planes(arrays: Pieces, line: Line) -> NDArray[Any]:
    """Probes, and thin matrices; a matrix acts once the whole macroparticle has left its cavity."""
    planes = []
    for number, probe in enumerate(line.deck.probe):
        frequency = probe.frequency or line.clock.slot_frequency
        turns, low = line.clock.turns_per_tick([frequency])
        plane = records(layout.PLANE, probe=number, omega=2 * pi * frequency, turns=turns, turns_low=low)
        planes.append((probe.position, plane))
    for station, _, widths, *_ in line.elements:
        if station.spec.matrix:
            start = arrays.add("matrices", station.spec.matrix)
            plane = records(layout.PLANE, probe=-1, matrix=start, position=station.end)
            planes.append((station.end + widths[1] / 2, plane))
    planes.sort(key=lambda pair: pair[0])
    for _, plane in planes:
        arrays.add("planes", plane)
    positions = [position for position, _ in planes]
    return records(SPAN, len(planes), start=positions, end=positions)


def _add_arcs(arrays: Pieces, line: Line) -> None:
    late = 0.0  # the part of a step by which the reference particle follows its pass's origin
    for arc, (exit_time, momentum) in zip(line.deck.arc, line.returns, strict=False):
        matrix = np.eye(6)
        matrix[: len(arc.matrix), : len(arc.matrix)] = arc.matrix
        steps = Fraction(arc.time) / line.clock.exact_step
        arrays.add_records(
            "arcs", matrix=arrays.add("matrices", matrix), steps=floor(steps), time=late + float(steps % 1),
            exit_time=late + exit_time / line.clock.step, momentum=momentum,
        )  # fmt: skip
        late += float(steps % 1)
