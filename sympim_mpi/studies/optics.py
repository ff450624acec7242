"""The linear optics along a route, and the reference particle's time, energy and phase at each passage.

Every matrix is found by taking test particles through the machine's own maps, so it is what tracking does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import pi, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import Counter
from sympim_mpi.builder.linear_studies import ForOptics, build_for_optics
from sympim_mpi.builder.mapped_lattice import REST_OF
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.optics import element_matrices, from_entry, normal_modes, products, traced_matrix
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import BuiltRoute, Leg, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.thick import patience
from sympim_mpi.lattice.tracing import Tracer, undamped

Columns = dict[str, NDArray[Any]]

ASSUMED_BETA = 10.0  # m, at the start of an open route about whose optics nothing is stated
TWISS_KEYS = (
    "beta_x", "alpha_x", "beta_y", "alpha_y",
    "dispersion_x", "dispersion_slope_x", "dispersion_y", "dispersion_slope_y",
)  # fmt: skip
_WITHOUT_Z = [0, 1, 2, 3, 5]  # of x, x′, y, y′, z and δ
_SAME_ENERGY = 0.01  # relative, at the two ends of a route that can have periodic optics


@dataclass(frozen=True)
class RouteOptics:
    """What the command `route` shows. `path` and `passages` are tables, as a dictionary of columns."""

    summary: dict[str, Any]  # the length, the flight time, where the optics start from, and a ring's tunes
    path: Columns  # at the start, and at the exit of each element and cavity
    passages: Columns  # for each passage through a cavity
    matrices: Reals  # [row of `path`, 6, 6]: the map of that element alone, on (x, x′, y, y′, z, δ)


def find_optics(deck: Deck, ranks: Ranks, twiss: Mapping[str, float] | None = None) -> RouteOptics:
    """Collective. `twiss` has any of TWISS_KEYS at the start, in place of the periodic or the beam's own."""
    _check_twiss(twiss or {})
    built = build_for_optics(deck, ranks)
    return ranks.on_root(lambda: _optics(built, twiss))


def _check_twiss(twiss: Mapping[str, float]) -> None:
    for key, value in twiss.items():
        if key not in TWISS_KEYS:
            raise InputError(f"twiss: {key!r} is none of {', '.join(TWISS_KEYS)}.")
        if not isinstance(value, int | float) or not (1e-12 if key.startswith("beta") else -1e12) < value < 1e12:
            raise InputError(f"twiss: {key} must be a finite number{', and positive' * key.startswith('beta')}.")


def _optics(built: ForOptics, twiss: Mapping[str, float] | None) -> RouteOptics:
    machine = built.machine
    visits = machine.route.visits[:-1]  # all but the last monitor
    rest_energy = machine.physics.species.rest_energy
    points = [machine.route.visits[0].entry, *(visit.exit for visit in visits)]
    matrices = np.concatenate([np.eye(6)[None], _matrices(machine, visits)])
    lengths = np.array([0.0, *(visit.length for visit in visits)])
    momenta = np.array([point.momentum for point in points])
    path: Columns = {
        "name": np.array(["start", *(visit.item.name or visit.item.key for visit in visits)], object),
        "kind": np.array(["marker", *(visit.item.kind for visit in visits)], object),
        "position_m": np.cumsum(lengths),
        "time_s": np.array([point.time for point in points]),
        "kinetic_energy_eV": rest_energy * np.array([point.kinetic for point in points]),
    }
    # With the growth of the momentum taken out, the transverse maps are symplectic. δ counts from the local momentum.
    transverse = matrices[:, :4, :4] * np.sqrt(momenta / np.append(momenta[0], momenta[:-1]))[:, None, None]
    dispersive = matrices[:, _WITHOUT_Z][:, :, _WITHOUT_Z]
    dispersive[:, 4, :4] = 0
    closes = built.closes and abs(momenta[-1] / momenta[0] - 1) < _SAME_ENERGY
    forwards = (lengths > 0) & np.array([True, *(not visit.item.rotates_beam for visit in visits)])
    forwards &= not machine.physics.solenoid_field  # where the beam rotates, a phase may run backwards

    with np.errstate(all="ignore"):
        transverse_from_start = products(transverse)
        dispersive_from_start = products(dispersive)
        periodic = _periodic(transverse_from_start[-1], dispersive_from_start[-1]) if closes and not twiss else None
        vectors, first_dispersion = periodic or _from_twiss(built.twiss | dict(twiss or {}))
        dispersions = dispersive_from_start @ np.append(first_dispersion, 1.0)
        dispersions /= dispersions[:, 4:]
        path |= _twiss_columns(transverse_from_start @ vectors, dispersions, forwards)
    summary = {
        "length_m": float(path["position_m"][-1]),
        "flight_time_s": float(path["time_s"][-1] - path["time_s"][0]),
        "elements": len(visits) - len(machine.route.cavity_visits),
        "cavities": sum(not station.name.startswith(REST_OF) for station in machine.route.stations),
        "passages": sum(not visit.item.name.startswith(REST_OF) for visit in machine.route.cavity_visits),
        "closes": bool(closes),
        "start": "periodic" if periodic else "given" if twiss else built.origin,
        "coupled": bool(np.abs(transverse[:, :2, 2:]).max() > 1e-9),
        "tune_x": float(path["phase_x_turns"][-1]) if periodic else None,
        "tune_y": float(path["phase_y_turns"][-1]) if periodic else None,
        "momentum_compaction": None,
    }
    if periodic:
        ahead = np.einsum("ij,ij", matrices[1:, 4, _WITHOUT_Z], dispersions[:-1])
        summary["momentum_compaction"] = float(1 / (1 + momenta[0] ** 2) - ahead / summary["length_m"])
    if machine.ring:  # it knows the whole turns of phase that its arcs stand for
        summary["tune_x"], summary["tune_y"] = machine.ring.tunes[:2].tolist()
    return RouteOptics(summary, path, _passages(visits, path, rest_energy), matrices)


def _twiss_columns(vectors: NDArray[np.complex128], dispersions: Reals, forwards: NDArray[np.bool_]) -> Columns:
    """From the two modes as [row, coordinate, mode], and the dispersion as [row, coordinate]."""
    columns: Columns = {}
    for mode, plane in enumerate("xy"):
        coordinates = slice(2 * mode, 2 * mode + 2)
        place, slope = vectors[:, coordinates, mode].T
        columns[f"beta_{plane}_m"] = np.abs(place) ** 2
        columns[f"alpha_{plane}"] = 0.0 - (place.conj() * slope).real
        columns[f"phase_{plane}_turns"] = _phase(place, forwards)
        columns[f"dispersion_{plane}_m"], columns[f"dispersion_slope_{plane}"] = dispersions[:, coordinates].T
    return columns


def _passages(visits: list[Visit], path: Columns, rest_energy: float) -> Columns:
    rows: list[tuple[Any, ...]] = []
    passes: dict[Station, int] = {}
    for row, visit in enumerate(visits):  # a visit's own row in `path` is the next
        if isinstance(station := visit.item, Station):
            passes[station] = passes.get(station, 0) + 1
            energies = (rest_energy * point.kinetic for point in (visit.entry, visit.exit))
            place = path["name"][row + 1], station.number, passes[station], path["position_m"][row], visit.entry.time
            phase = np.degrees(np.angle(visit.voltage)) if visit.voltage else np.nan
            rows.append((*place, *energies, abs(visit.voltage), phase))
    names = ["name", "cavity", "pass", "position_m", "time_s", "kinetic_energy_in_eV", "kinetic_energy_out_eV"]
    names += ["voltage_V", "phase_deg"]
    return {name: np.array([row[n] for row in rows], None if n else object) for n, name in enumerate(names)}


def _phase(places: NDArray[np.complex128], forwards: NDArray[np.bool_]) -> Reals:
    """In turns. A matrix hides whole turns, so one element advances it by less than one."""
    steps = np.angle(places / np.append(places[0], places[:-1])) / (2 * pi)
    return np.cumsum(steps + (forwards & (steps < -1e-9)))


def _from_twiss(start: Mapping[str, float]) -> tuple[NDArray[np.complex128], Reals]:
    """The two modes as columns (√β, (i − α)/√β), and the dispersion."""
    vectors = np.zeros((4, 2), complex)
    for mode, plane in enumerate("xy"):
        beta, alpha = start.get(f"beta_{plane}", ASSUMED_BETA), start.get(f"alpha_{plane}", 0.0)
        vectors[2 * mode : 2 * mode + 2, mode] = np.array([beta, 1j - alpha]) / sqrt(beta)
    return vectors, np.array([start.get(key, 0.0) for key in TWISS_KEYS[4:]])


def _periodic(turn: Reals, spreading: Reals) -> tuple[NDArray[np.complex128], Reals] | None:
    """The same from the map of one turn, if its motion is stable."""
    if (vectors := normal_modes(turn)) is not None:
        spreading = spreading / spreading[4, 4]
        return vectors, np.linalg.solve(np.eye(4) - spreading[:4, :4], spreading[:4, 4])
    warn("route: it closes, but its transverse motion is unstable, so the optics are those of a single turn.")
    return None


def _matrices(machine: Machine, visits: Sequence[Visit]) -> Reals:
    """Each visit's map about the axis."""
    physics = machine.physics
    result = np.zeros((len(visits), 6, 6))
    rows = [row for row, visit in enumerate(visits) if not isinstance(visit.item, Station)]
    result[rows] = element_matrices(physics, [visits[row] for row in rows])
    counter = Counter("Finding the matrix of passage", len(visits) - len(rows))
    for row, visit in enumerate(visits):
        if isinstance(visit.item, Station):
            counter.count()
            result[row] = _of_cavity(physics, visit, visit.item, machine.route.excitations[visit.item.number])
    return result


def _of_cavity(physics: Physics, visit: Visit, station: Station, excitation: Excitation) -> Reals:
    """In its design field."""
    amplitudes = excitation.design_at(station, visit.entry.time)
    alone = replace(undamped(station), number=0, settings=())
    axis = visit.entry._replace(x=station.x, y=station.y)
    before, after = from_entry(visit, visit.maps), from_entry(visit, visit.maps_after)
    if visit.field:
        tracer = Tracer.of_cavity(physics, alone, visit.field, before, after)
        most_steps = patience(physics, station, visit.field, axis)
        return traced_matrix(lambda points: tracer.trace_by_phase(points, amplitudes, most_steps), visit, axis)
    legs = [
        Leg(layout.PASSAGE, before, 0.0, station=alone, kick=visit.kick),
        Leg(layout.MONITOR, after, 0.0, final=True),
    ]
    empty = Excitation(*np.zeros((2, len(amplitudes)), complex))
    tracer = Tracer(physics, BuiltRoute([alone], [empty], legs, [], [0.0]))
    return traced_matrix(lambda points: tracer.trace(points, amplitudes).points, visit, axis)
