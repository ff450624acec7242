"""Lays a route out in the kernel's arrays."""

from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.cavity.packing import CellPacker, PlacedField, working_room
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.layout import ARRAYS, MODE_GROUP, MODE_VALUES, Arrays
from sympim_mpi.kernel.records import Pieces, aligned_zeros, records
from sympim_mpi.kernel.thick.layout import LANES, PHI, SPAN, SPAN_LISTS, WIDTH
from sympim_mpi.lattice.elements import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import Kick, Leg, Route, Section
from sympim_mpi.lattice.station import Station

SLICE_PHASE = 0.1  # rad of a cavity's highest mode, in the longest slice of a bunch
_OF_A_LEG = (
    "stop",
    "straight",
    "position",
    "lag",
    "section",
    "lead_in",
    "entrance",
    "exit",
    "finish",
    "merge",
    "final",
)


def cavity_places(stations: Sequence[Station]) -> NDArray[np.int_]:
    """Each station's number among the kernel's cavities. The thick ones come first, since only they are in a step."""
    return np.argsort(np.argsort([station.model != "thick" for station in stations], kind="stable"))


def assemble(physics: Physics, route: Route) -> Arrays:
    """Arrays with empty modes, and as yet no beam."""
    m, pieces, places = Arrays(), Pieces(ARRAYS), cavity_places(route.stations)
    _add_sections(pieces, route.sections, places)
    pieces.add("legs", _leg_records(pieces, route.legs, places))
    turns, low = physics.clock.turns_per_tick(route.probes)
    pieces.add_records("harmonics", len(route.probes), frequency=route.probes, turns=turns, turns_low=low)
    joined = pieces.joined()
    for name, array in (joined | working_room(joined)).items():
        setattr(m, name, array)
    m.near = np.zeros(2 * SPAN_LISTS, np.int64)
    _set_cavities(m, route.stations, places)
    if route.stations:
        _set_modes(m, physics, route)

    setup, species, step = m.setup, physics.species, physics.clock.step
    setup["variational"] = physics.variational
    setup["probes"], setup["step"], setup["light_step"] = len(route.probes), step, c * step
    setup["charge_over_mc"], setup["solenoid"] = physics.charge_over_mc, physics.solenoid
    setup["rest_energy"], setup["rest_voltage"] = species.rest_energy, species.rest_voltage
    return m


def set_amplitudes(m: Arrays, step: int, amplitudes: Amplitudes) -> None:
    """Give the modes those amplitudes, in the order of the results, at that step of the clock."""
    m.cavities["tick"], m.cavities["offset"] = 2 * step, 0.0
    m.dissipated[:] = m.supplied[:] = 0.0
    m.mode_p[m.mode_places], m.mode_x[m.mode_places] = amplitudes.real, amplitudes.imag


def set_elements(m: Arrays, maps: Sequence[ElementMap]) -> None:
    """Give a route of one leg other elements."""
    pieces = Pieces(ARRAYS)
    m.legs["first"], m.legs["last"] = _add_maps(pieces, maps)
    for name, array in pieces.joined().items():
        setattr(m, name, array)


def _add_maps(pieces: Pieces, maps: Sequence[ElementMap]) -> tuple[int, int]:
    """Returns the first of them, and one past the last."""
    rows = [
        (own if own.entries is None else own._replace(values=pieces.add("matrices", own.entries)))[:-1] for own in maps
    ]
    first = pieces.add("elements", np.array(rows, layout.ELEMENT))
    return first, first + len(rows)


def _leg_records(pieces: Pieces, legs: list[Leg], places: NDArray[np.int_]) -> NDArray[Any]:
    table = records(layout.LEG, len(legs), **{name: [getattr(leg, name) for leg in legs] for name in _OF_A_LEG})
    for record, leg in zip(table, legs, strict=True):
        record["first"], record["last"] = _add_maps(pieces, leg.maps)
        if leg.kick and leg.station:
            fastest = max(2 * pi * leg.station.frequencies.max(), 2 * leg.station.rates.max())
            record["cavity"], record["slice_time"] = places[leg.station.number], SLICE_PHASE / fastest
            record["values"], record["reference"] = pieces.add("map_values", _map_values(leg.kick)), leg.kick.about
            record["offset_range"], record["energy_range"] = leg.kick.offset_range**-2, leg.kick.energy_range**-2
    return table


def _map_values(kick: Kick) -> NDArray[Any]:
    """[group, coupling, (real, imaginary)] of lanes."""
    padded = np.pad(kick.couplings, ((0, 0), (0, -kick.couplings.shape[1] % WIDTH))).reshape(6, -1, WIDTH)
    return np.ascontiguousarray(np.stack([padded.real, padded.imag]).transpose(2, 1, 0, 3)).view(LANES)


def _add_spans(pieces: Pieces, spans: NDArray[Any]) -> tuple[int, int]:
    spans["reach"] = np.maximum.accumulate(spans["end"])
    first = pieces.add("spans", spans)
    return first, first + len(spans)


def _add_sections(pieces: Pieces, sections: list[Section], places: NDArray[np.int_]) -> None:
    # Passes through one linac share its fields.
    packer, cells = CellPacker(pieces), {}
    keys = [tuple((station.number, z) for station, _, z in section.cavities) for section in sections]
    for key, section in zip(keys, sections, strict=True):
        if key not in cells:
            placed = [PlacedField(field, places[own.number], own.x, own.y, z) for own, field, z in section.cavities]
            cells[key] = [_add_spans(pieces, packer.add(placed, axis)) for axis in range(PHI + 1)]
    for key, section in zip(keys, sections, strict=True):
        walls = records(SPAN, len(section.cavities))
        for wall, (station, field, z) in zip(walls, section.cavities, strict=True):
            wall["start"], wall["end"] = z - field.widths[0] / 2, z + station.length + field.widths[1] / 2
            wall["item"] = places[station.number]
        planes = records(SPAN, len(section.planes))
        for span, plane in zip(planes, sorted(section.planes, key=lambda plane: plane.position), strict=True):
            first, last = _add_maps(pieces, plane.maps)
            gap = {"acts": plane.acts, "start": plane.start, "end": plane.end}
            span["item"] = pieces.add_records("planes", kind=plane.kind, first=first, last=last, **gap)
            span["start"] = span["end"] = plane.position
        pieces.add("span_ranges", [*cells[key], _add_spans(pieces, walls), _add_spans(pieces, planes)])


def _set_cavities(m: Arrays, stations: list[Station], places: NDArray[np.int_]) -> None:
    cavities, first = records(layout.CAVITY, len(stations)), 0
    for number in np.argsort(places):
        station, cavity = stations[number], cavities[places[number]]
        wall, count = station.cavity.aperture, len(station.frequencies)
        cavity["first_mode"], cavity["last_mode"], cavity["thick"] = first, first + count, station.model == "thick"
        cavity["x"], cavity["y"], cavity["round"] = station.x, station.y, not isinstance(wall, Rectangle)
        halves = (wall.width / 2, wall.height / 2) if isinstance(wall, Rectangle) else (wall, wall)
        cavity["half_width"], cavity["half_height"] = halves
        cavity["fastest_decay"] = station.rates.max()
        cavity["series_radius"] = np.nan_to_num(station.cavity.series_radius, posinf=0.0)
        first += count + -count % MODE_GROUP
        if cavity["thick"]:
            m.setup["thick_cavities"], m.setup["reports_at"] = places[number] + 1, first
    m.cavities = cavities
    ends = cavities[places][["first_mode", "last_mode"]].tolist()
    m.mode_places = np.concatenate([np.arange(0), *(np.arange(*own) for own in ends)])
    for name in MODE_VALUES:
        setattr(m, name, aligned_zeros(first))
    m.setup["cavities"], m.setup["modes"] = len(cavities), len(m.mode_places)
    m.setup["kicks_at"] = layout.MESSAGE_HEAD + m.setup["thick_cavities"]
    m.setup["reports_at"] += m.setup["kicks_at"]


def _set_modes(m: Arrays, physics: Physics, route: Route) -> None:
    stations, clock, at = route.stations, physics.clock, m.mode_places

    def joined(name: str) -> Reals:
        return np.concatenate([getattr(station, name) for station in stations])

    frequencies, rates = joined("frequencies"), joined("rates")
    omega, resonant = 2 * pi * frequencies, frequencies > 0
    per_omega = resonant / np.where(resonant, omega, 1.0)
    m.omega[at], m.per_omega[at], m.damping[at], m.resonant[at] = omega, per_omega, rates, resonant
    m.strength_per_p[at], m.strength_per_x[at] = (
        ~resonant * physics.charge_over_mc / c,
        physics.charge_over_mc * per_omega,
    )
    m.loaded[at] = np.logical_not(joined("held"))

    ringing = joined("ringing")
    loss = (ringing < 1) * rates * per_omega  # 1/2Q of a circuit
    stretch = np.divide(1, ringing, out=np.ones(len(at)), where=ringing > 0)
    m.ringing[at], m.stretch[at], m.skew[at] = frequencies * ringing, stretch, loss * stretch
    m.turns[at], m.turns_low[at] = clock.turns_per_tick(frequencies * ringing)

    half_turns = 2 * clock.turns(frequencies, 1)
    angle = pi * (half_turns - np.rint(half_turns))
    m.step_tangent[at], m.step_sine[at] = np.tan(angle / 2), np.sin(angle)
    m.step_sign[at], m.step_decay[at] = np.where(np.rint(half_turns) == 0, 1.0, -1.0), np.expm1(-rates * clock.step)

    for cavity in m.cavities:
        own = slice(cavity["first_mode"], cavity["last_mode"])
        cavity["overdamped"] = not cavity["thick"] and not m.ringing[own].all()
