"""The kernel's arrays for a route: its legs, elements, stops, fields and modes."""

from collections.abc import Sequence
from math import floor, inf, pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.cavity.packing import CellPacker, PlacedField, working_room
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.layout import MONITOR, NONE, PASSAGE, SUBSTEPS, RouteArrays, RunArrays, StopArrays
from sympim_mpi.kernel.mode_layout import CAVITY, MODE_GROUP, ModeArrays
from sympim_mpi.kernel.records import LANES, REAL, WIDTH, Pieces, aligned_zeros, records
from sympim_mpi.kernel.thick.layout import SPAN, SPAN_LISTS, STATIC, FieldArrays
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.physics import ACROSS, TIME, Physics
from sympim_mpi.lattice.route import BuiltRoute, KickCouplings, Leg, Section
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.stops import Stop, is_uncoupled

SLICE_PHASE = 0.1  # rad of a cavity's highest mode, in the longest slice of a bunch
_OF_A_LEG = ("straight", "position", "lag", "section", "lead_in", "entrance", "exit", "finish", "merge")
_ON_NOTHING, _ON_OFFSETS, _ON_ALL = range(3)  # as in kernel/stops/passage.py


class BeamTraits(NamedTuple):
    """What the arrays need to know of the beam, and of a ring. The defaults are for one bunch of test particles."""

    superposes: bool = False  # whether bunches are short and have several particles, so their wakes may be superposed
    rigid_fill: int = 0  # 0 unless bunches are rigid; then how many a ring has, or 1 in a linac
    bunch_time: float = 0.0  # s that a bunch may take to pass a plane
    slot_time: float = inf  # s
    monitor: Stop = Stop(kind="monitor", values={})
    end_of_turn: tuple[Stop, ...] = ()  # the stops that follow a ring's last monitor
    turn_steps: int = 0  # in one revolution; 0 if the route does not close


def cavity_numbers(stations: Sequence[Station]) -> NDArray[np.int_]:
    """Each station's number among the kernel's cavities. The thick ones come first, since only they are in a step."""
    return np.argsort(np.argsort([station.model != "thick" for station in stations], kind="stable"))


def assemble(physics: Physics, route: BuiltRoute, traits: BeamTraits | None = None) -> RunArrays:
    """Arrays with empty modes, and as yet no beam."""
    traits = traits or BeamTraits()
    arrays, numbers = RunArrays(), cavity_numbers(route.stations)
    pieces = Pieces(FieldArrays.dtypes | RouteArrays.dtypes | StopArrays.dtypes)
    _add_sections(pieces, route.sections, numbers)
    legs, scratch = _leg_records(pieces, route, numbers, traits)
    _connect_legs(legs, route, traits, physics.clock.step)
    pieces.add("legs", legs)
    turns, low = physics.clock.turns_per_tick(route.probes)
    pieces.add_records("harmonics", len(route.probes), frequency=route.probes, turns=turns, turns_low=low)
    joined = pieces.joined()
    arrays.fields.take(joined | working_room(joined))
    arrays.fields.near = np.zeros(2 * SPAN_LISTS, np.int64)
    arrays.route.take(joined)
    arrays.stops.take(joined)
    arrays.stops.scratch = aligned_zeros(scratch, LANES)
    arrays.beam.source["leg"] = len(route.legs)
    arrays.queue.traffic["turn_substeps"] = legs["substeps_to_end"][-2] if traits.turn_steps else 0
    arrays.queue.traffic["turn_passages"] = np.count_nonzero(legs["end"] == PASSAGE)
    _set_cavities(arrays.modes, route.stations, numbers)
    if route.stations:
        _set_modes(arrays.modes, physics, route.stations)

    constants = arrays.constants
    constants["variational"] = physics.variational
    constants["probes"] = len(route.probes)
    constants["step"] = physics.clock.step
    constants["light_step"] = c * physics.clock.step
    constants["solenoid"] = physics.solenoid
    constants["rest_energy"] = physics.species.rest_energy
    constants["rest_voltage"] = physics.species.rest_voltage
    return arrays


def set_amplitudes(modes: ModeArrays, step: int, amplitudes: Amplitudes) -> None:
    """Give the modes those amplitudes, in the order of the results, at that step of the clock."""
    modes.cavities["tick"], modes.cavities["offset"] = 2 * step, 0.0
    modes.dissipated[:] = modes.supplied[:] = 0.0
    modes.p[modes.indices], modes.x[modes.indices] = amplitudes.real, amplitudes.imag


def set_elements(route: RouteArrays, maps: Sequence[ElementMap]) -> None:
    """Give a route of one leg other elements."""
    pieces = Pieces(RouteArrays.dtypes)
    route.legs["first_element"], route.legs["last_element"] = _add_maps(pieces, maps)
    route.take(pieces.joined())


def _is_uncoupled_on_axis(entries: Reals) -> bool:
    matrix, about_and_shift = np.split(entries.reshape(8, 6), [6])
    return is_uncoupled(matrix) and not about_and_shift[:, ACROSS].any()


def _add_maps(pieces: Pieces, maps: Sequence[ElementMap]) -> tuple[int, int]:
    """Returns the first of them, and one past the last."""
    rows = []
    for element_map in maps:
        if (entries := element_map.entries) is not None:
            element_map = element_map._replace(values=pieces.add("matrices", entries))
            if element_map.kind == layout.FOCUSING and _is_uncoupled_on_axis(entries):
                element_map = element_map._replace(kind=layout.UNCOUPLED)
        rows.append(element_map[:-1])
    first = pieces.add("elements", np.array(rows, layout.ELEMENT))
    return first, first + len(rows)


def _leg_records(
    pieces: Pieces, route: BuiltRoute, numbers: NDArray[np.int_], traits: BeamTraits
) -> tuple[NDArray[Any], int]:
    """With one more leg, at whose end new bunches stand. Also returns how much scratch the stops need."""
    table, scratch = np.zeros(len(route.legs) + 1, layout.LEG), 0
    shared_starts: dict[int, int] = {}
    for name in _OF_A_LEG:
        table[name][:-1] = [getattr(leg, name) for leg in route.legs]
    table["end"] = [*(leg.end for leg in route.legs), layout.OTHER]
    for number, (record, leg) in enumerate(zip(table, route.legs, strict=False)):
        record["first_element"], record["last_element"] = _add_maps(pieces, leg.maps)
        stops = list(leg.other_stops)
        if leg.kick and leg.station:
            cavity = int(numbers[leg.station.number])
            stops.append(_passage_stop(leg.kick, leg.station, route, cavity, traits))
        elif leg.end == MONITOR:
            stops = [traits.monitor, *stops, *(traits.end_of_turn if leg.final else ())]
        record["first_stop"] = pieces.lengths["stops"]
        scratch = max([scratch, *(stop.add_to(pieces, number, shared_starts) for stop in stops)])
        record["last_stop"] = pieces.lengths["stops"]
    return table, scratch


def passage_variant(kick: KickCouplings | None, station: Station) -> int:
    """On what the couplings depend. Before they are known, on what they will by the model and the modes."""
    if kick is None:
        is_on_axis = (station.cavity.column("lumped") & (station.cavity.column("azimuthal") == 0)).all()
        return _ON_ALL if station.model == "linear" else _ON_NOTHING if is_on_axis else _ON_OFFSETS
    _, by_x, by_y, *by_momenta = kick.couplings
    return _ON_ALL if np.any(by_momenta) else _ON_OFFSETS if by_x.any() or by_y.any() else _ON_NOTHING


def passage_kind(variant: int, station: Station, route: BuiltRoute, traits: BeamTraits) -> str:
    """The file in kernel/stops/ that serves it fastest."""
    ports = route.excitations[station.number].ports
    if variant == _ON_ALL or not station.ringing.all() or not all(port.is_one_fixed_mode for port in ports):
        return "passage"
    if traits.superposes:
        return "superposed_passage"
    # Lanes across rigid bunches pay where batches are long, and lanes across modes where these are many.
    is_across = traits.rigid_fill >= WIDTH or (traits.rigid_fill and len(station.frequencies) <= WIDTH // 2)
    return "rigid_passage" if is_across and route.legs_per_station[station] <= 1 else "passage"


def _passage_stop(kick: KickCouplings, station: Station, route: BuiltRoute, cavity: int, traits: BeamTraits) -> Stop:
    variant = passage_variant(kick, station)
    # [group, coupling, (real, imaginary), lane]
    padded = np.pad(kick.couplings, ((0, 0), (0, -kick.couplings.shape[1] % WIDTH))).reshape(6, -1, WIDTH)
    ranges = {"offset_range": kick.offset_range**-2, "energy_range": kick.energy_range**-2}
    return Stop(
        kind=passage_kind(variant, station, route, traits),
        values=dict(zip(("x", "y", "ux", "uy", "kinetic"), kick.about, strict=True)) | ranges | {"cavity": cavity},
        table=np.stack([padded.real, padded.imag]).transpose(2, 1, 0, 3),
        variant=variant,
        modes=len(station.frequencies),
        slice_time=SLICE_PHASE / max(2 * pi * station.frequencies.max(), 2 * station.rates.max()),
    )


def _least_time(leg: Leg, before: Leg, traits: BeamTraits) -> float:
    """That between a bunch's events at the end of the leg before and at its own. See kernel/horizon.py."""
    time = 0.0
    for element_map in leg.maps:
        if element_map.kind == layout.FOCUSING:
            assert element_map.entries is not None
            time += element_map.entries[42 + TIME]
        elif not element_map.is_probe:
            time += element_map.time + element_map.length / c
    # A linear map may bring a particle sooner than the reference, and a monitor waits for a bunch's tail.
    return time - min(abs(time) / 4, traits.slot_time / 2) - 3 * traits.bunch_time * (before.end == MONITOR)


def _connect_legs(table: NDArray[Any], route: BuiltRoute, traits: BeamTraits, step: float) -> None:
    """Where a bunch goes from each, and how soon it can be there."""
    count, closes = len(route.legs), traits.turn_steps > 0
    table["following"] = [*range(1, count), 0 if closes else NONE, 0]
    table["steps_on"][count - 1] = traits.turn_steps
    for number, leg in enumerate(route.legs):
        # Where bunches are stepped, all events are taken in the order of the clock anyway.
        steps = 0.0 if route.sections else _least_time(leg, route.legs[number - 1], traits) / step - 1
        table["least_substeps"][number] = max(1, floor(min(steps, 2**40) * SUBSTEPS))
    table["substeps_to_end"][:count] = table["least_substeps"][:count].cumsum()

    table["sibling"] = np.arange(count + 1)
    visits: dict[Station | None, list[int]] = {}
    passages = np.flatnonzero(table["end"] == PASSAGE)
    for number in passages.tolist():
        visits.setdefault(route.legs[number].station, []).append(number)
    for siblings in visits.values():
        table["sibling"][siblings] = np.roll(siblings, -1)

    table["next_passage"] = NONE
    if len(passages):
        ahead = np.searchsorted(passages, [*range(count), -1], side="right")
        wraps = ahead == len(passages)
        following = passages[ahead % len(passages)]
        ends = table["substeps_to_end"]
        table["next_passage"] = np.where(wraps & (not closes), NONE, following)
        table["substeps_to_passage"] = ends[following] - ends + wraps * ends[count - 1]


def _add_spans(pieces: Pieces, spans: NDArray[Any]) -> tuple[int, int]:
    spans["reach"] = np.maximum.accumulate(spans["end"])
    first = pieces.add("spans", spans)
    return first, first + len(spans)


def _add_sections(pieces: Pieces, sections: list[Section], numbers: NDArray[np.int_]) -> None:
    # Passes through one linac share its fields.
    packer, cells = CellPacker(pieces), {}
    keys = [tuple((station.number, z) for station, _, z in section.cavities) for section in sections]
    for key, section in zip(keys, sections, strict=True):
        if key not in cells:
            placed = [
                PlacedField(field, numbers[station.number], station.x, station.y, z)
                for station, field, z in section.cavities
            ]
            cells[key] = [_add_spans(pieces, packer.add(placed, axis)) for axis in range(STATIC + 1)]
    for key, section in zip(keys, sections, strict=True):
        walls = records(SPAN, len(section.cavities))
        for wall, (station, field, z) in zip(walls, section.cavities, strict=True):
            wall["start"], wall["end"] = z - field.widths[0] / 2, z + station.length + field.widths[1] / 2
            wall["item"] = numbers[station.number]
        planes = records(SPAN, len(section.planes))
        for span, plane in zip(planes, sorted(section.planes, key=lambda plane: plane.position), strict=True):
            first, last = _add_maps(pieces, plane.maps)
            gap = {"acts": plane.acts, "start": plane.start, "end": plane.end}
            span["item"] = pieces.add_records("planes", kind=plane.kind, first=first, last=last, **gap)
            span["start"] = span["end"] = plane.position
        pieces.add("span_ranges", [*cells[key], _add_spans(pieces, walls), _add_spans(pieces, planes)])


def _set_cavities(modes: ModeArrays, stations: list[Station], numbers: NDArray[np.int_]) -> None:
    cavities, first = records(CAVITY, len(stations)), 0
    for number in np.argsort(numbers):
        station, cavity = stations[number], cavities[numbers[number]]
        wall, count = station.cavity.aperture, len(station.frequencies)
        cavity["first_mode"], cavity["last_mode"] = first, first + count
        cavity["thick"] = station.model == "thick"
        cavity["x"], cavity["y"] = station.x, station.y
        cavity["round"] = not isinstance(wall, Rectangle)
        halves = (wall.width / 2, wall.height / 2) if isinstance(wall, Rectangle) else (wall, wall)
        cavity["half_width"], cavity["half_height"] = halves
        cavity["series_radius"] = np.nan_to_num(station.cavity.series_radius, posinf=0.0)
        first += count + -count % MODE_GROUP
    modes.cavities = cavities
    ends = cavities[numbers][["first_mode", "last_mode"]].tolist()
    modes.indices = np.concatenate([np.arange(0), *(np.arange(*of_cavity) for of_cavity in ends)])
    modes.port_of = np.full(first, NONE)
    modes.take({name: aligned_zeros(first) for name, dtype in ModeArrays.dtypes.items() if dtype == REAL})
    modes.counts["cavities"] = len(cavities)
    modes.counts["thick_cavities"] = cavities["thick"].sum()
    modes.counts["modes"] = len(modes.indices)


def _set_modes(modes: ModeArrays, physics: Physics, stations: list[Station]) -> None:
    clock, at = physics.clock, modes.indices

    def joined(name: str) -> Reals:
        return np.concatenate([getattr(station, name) for station in stations])

    frequencies, rates = joined("frequencies"), joined("rates")
    omega, resonant = 2 * pi * frequencies, frequencies > 0
    per_omega = resonant / np.where(resonant, omega, 1.0)
    modes.omega[at] = omega
    modes.per_omega[at] = per_omega
    modes.damping[at] = rates
    modes.resonant[at] = resonant
    modes.strength_per_p[at] = ~resonant * physics.charge_over_mc / c
    modes.strength_per_x[at] = physics.charge_over_mc * per_omega
    modes.loaded[at] = np.logical_not(joined("held"))

    ringing = joined("ringing")
    loss = (ringing < 1) * rates * per_omega  # 1/2Q of a circuit
    stretch = np.divide(1, ringing, out=np.ones(len(at)), where=ringing > 0)
    modes.ringing[at] = frequencies * ringing
    modes.stretch[at] = stretch
    modes.skew[at] = loss * stretch
    modes.turns[at], modes.turns_low[at] = clock.turns_per_tick(frequencies * ringing)

    half_turns = 2 * clock.turns(frequencies, 1)
    angle = pi * (half_turns - np.rint(half_turns))
    modes.step_tangent[at], modes.step_sine[at] = np.tan(angle / 2), np.sin(angle)
    modes.step_sign[at] = np.where(np.rint(half_turns) == 0, 1.0, -1.0)
    modes.step_decay[at] = np.expm1(-rates * clock.step)

    for cavity in modes.cavities:
        rings = modes.ringing[cavity["first_mode"] : cavity["last_mode"]].all()
        cavity["overdamped"] = not cavity["thick"] and not rings
