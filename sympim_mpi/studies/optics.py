"""The linear optics along a route, and the reference particle's time, energy and phase at each passage.

Every matrix is found by taking test particles through the machine's own maps, so it is what tracking does.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import pi, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.build.machine import build
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.elements import Bend, ElementMap, Solenoid
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import KINETIC, Physics, Point
from sympim_mpi.lattice.route import Leg, Route, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.survey import returns_to_start
from sympim_mpi.lattice.thick import patience
from sympim_mpi.lattice.tracing import Tracer, jacobian, nudged, undamped
from sympim_mpi.parallel import Ranks
from sympim_mpi.progress import Counter

Columns = dict[str, NDArray[Any]]

ASSUMED_BETA = 10.0  # m, at the start of an open route about whose optics nothing is stated
TWISS_KEYS = (
    "beta_x", "alpha_x", "beta_y", "alpha_y",
    "dispersion_x", "dispersion_slope_x", "dispersion_y", "dispersion_slope_y",
)  # fmt: skip
_NUDGES = np.array([1e-7, 1e-7, 1e-7, 1e-7, 1e-5, 1e-5])  # of x, x′, y, y′, z and δ
_ORDER = [0, 3, 1, 4, 2, 5]  # the rows of a `Point` that go with those
_APERTURES = (layout.ROUND_APERTURE, layout.RECTANGULAR_APERTURE)
_SAME_ENERGY = 0.01  # relative, at the two ends of a route that can have periodic optics
_FORM = np.kron(np.eye(2), [[0, 1], [-1, 0]])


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
    built = build(deck, ranks)
    return ranks.on_root(lambda: _optics(deck, built.machine, built.cavities.imported.lattice, twiss))


def _check_twiss(twiss: Mapping[str, float]) -> None:
    for key, value in twiss.items():
        if key not in TWISS_KEYS:
            raise InputError(f"twiss: {key!r} is none of {', '.join(TWISS_KEYS)}.")
        if not isinstance(value, int | float) or not (1e-12 if key.startswith("beta") else -1e12) < value < 1e12:
            raise InputError(f"twiss: {key} must be a finite number{', and positive' * key.startswith('beta')}.")


def _optics(deck: Deck, machine: Machine, lattice: Lattice | None, twiss: Mapping[str, float] | None) -> RouteOptics:
    visits, rest_energy = machine.route.visits[:-1], machine.physics.species.rest_energy  # all but the last monitor
    points = [machine.route.visits[0].entry, *(visit.exit for visit in visits)]
    matrices = np.concatenate([np.eye(6)[None], _matrices(machine, visits)])
    lengths = np.array([0.0, *(visit.length for visit in visits)])
    momenta = np.array([point.momentum for point in points])
    # With the growth of the momentum taken out, the transverse maps are symplectic. δ counts from the local momentum.
    transverse = matrices[:, :4, :4] * np.sqrt(momenta / np.append(momenta[0], momenta[:-1]))[:, None, None]
    dispersive = matrices[:, [0, 1, 2, 3, 5]][:, :, [0, 1, 2, 3, 5]]
    dispersive[:, 4, :4] = 0
    with np.errstate(all="ignore"):
        cumulative, spreading = _products(transverse), _products(dispersive)
        closes = lattice.closes if lattice else returns_to_start(map(_step, visits))
        closes &= abs(momenta[-1] / momenta[0] - 1) < _SAME_ENERGY
        periodic = _periodic(cumulative[-1], spreading[-1]) if closes and not twiss else None
        origin, start = ("periodic", {}) if periodic else _stated_twiss(deck, lattice, twiss, momenta[0])
        vectors, dispersion = periodic or _from_twiss(start)
        x, y = (cumulative @ vectors).transpose(2, 1, 0)  # the two modes, each as [coordinate, row]
        dispersions = spreading @ np.append(dispersion, 1.0)
        dispersions /= dispersions[:, 4:]
        path: Columns = {
            "name": np.array(["start", *(visit.item.name or visit.item.key for visit in visits)], object),
            "kind": np.array(["marker", *map(_kind, visits)], object),
            "position_m": np.cumsum(lengths),
            "time_s": np.array([point.time for point in points]),
            "kinetic_energy_eV": rest_energy * np.array([point.kinetic for point in points]),
        }
        forwards = (lengths > 0) & np.array([True, *(not isinstance(visit.item, Solenoid) for visit in visits)])
        for plane, (place, slope), row in (("x", x[:2], 0), ("y", y[2:], 2)):
            path[f"beta_{plane}_m"], path[f"alpha_{plane}"] = np.abs(place) ** 2, 0.0 - (place.conj() * slope).real
            path[f"phase_{plane}_turns"] = _phase(place, forwards)
            path[f"dispersion_{plane}_m"], path[f"dispersion_slope_{plane}"] = dispersions[:, row : row + 2].T
    summary = {
        "length_m": float(path["position_m"][-1]),
        "flight_time_s": float(path["time_s"][-1] - path["time_s"][0]),
        "elements": len(visits) - len(machine.route.passages),
        "cavities": len(machine.route.stations),
        "passages": len(machine.route.passages),
        "closes": bool(closes),
        "start": origin,
        "coupled": bool(np.abs(transverse[:, :2, 2:]).max() > 1e-9),
        "tune_x": float(path["phase_x_turns"][-1]) if periodic else None,
        "tune_y": float(path["phase_y_turns"][-1]) if periodic else None,
        "momentum_compaction": None,
    }
    if periodic:
        ahead = np.einsum("ij,ij", matrices[1:, 4, [0, 1, 2, 3, 5]], dispersions[:-1])
        summary["momentum_compaction"] = float(1 / (1 + momenta[0] ** 2) - ahead / summary["length_m"])
    return RouteOptics(summary, path, _passages(visits, path, rest_energy), matrices)


def _kind(visit: Visit) -> str:
    kind = type(visit.item).__name__.lower()
    return {"station": "cavity", "element": "marker"}.get(kind, kind)


def _step(visit: Visit) -> tuple[float, float, float]:
    return (visit.length, visit.item.angle, visit.item.tilt) if isinstance(visit.item, Bend) else (visit.length, 0, 0)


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


def _products(matrices: Reals) -> Reals:
    """The maps from the start to each row."""
    result = matrices.copy()
    for row in range(1, len(result)):
        result[row] = result[row] @ result[row - 1]
    return result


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
    if np.isfinite(turn).all():
        if np.abs(turn[:2, 2:]).max() < 1e-9:  # so that round-off cannot mix two planes of equal tune
            turn = turn * np.kron(np.eye(2), np.ones((2, 2)))
        values, vectors = np.linalg.eig(turn)
        areas = np.einsum("im,ij,jm->m", vectors.conj(), _FORM, vectors).imag / 2
        if np.abs(np.abs(values) - 1).max() < 1e-3 and np.count_nonzero(areas > 1e-9) == 2:
            vectors = vectors[:, areas > 1e-9] / np.sqrt(areas[areas > 1e-9])
            in_x = (vectors[0].conj() * vectors[1]).imag
            spreading = spreading / spreading[4, 4]
            return vectors[:, np.argsort(-in_x)], np.linalg.solve(np.eye(4) - spreading[:4, :4], spreading[:4, 4])
    message = "route: it closes, but its transverse motion is unstable, so the optics are those of a single turn."
    warnings.warn(message, ModelWarning, stacklevel=2)
    return None


def _stated_twiss(
    deck: Deck, lattice: Lattice | None, twiss: Mapping[str, float] | None, momentum: float
) -> tuple[str, dict[str, float]]:
    """Where the optics at the start come from, and their values."""
    origin, start = "assumed", {}
    if lattice and min(lattice.twiss.get("beta_x", 0), lattice.twiss.get("beta_y", 0)) > 0:
        origin, start = "file", dict(lattice.twiss)
    for plane in "xy":
        beta, alpha, sigma, emittance = (
            getattr(deck.beam, f"{key}_{plane}") for key in ("beta", "alpha", "sigma", "emittance")
        )
        if emittance and (beta or sigma):
            origin = "beam"
            start |= {f"beta_{plane}": beta or sigma**2 * momentum / emittance, f"alpha_{plane}": alpha}
    return ("given", start | dict(twiss)) if twiss else (origin, start)


def _matrices(machine: Machine, visits: Sequence[Visit]) -> Reals:
    """Each visit's map about the axis. Equal elements at equal energies are traced once."""
    physics, excitations = machine.physics, dict(zip(machine.route.stations, machine.route.excitations, strict=True))
    result = np.tile(np.eye(6), (len(visits), 1, 1))
    alike: dict[tuple[object, ...], list[int]] = {}
    for row, visit in enumerate(visits):
        if isinstance(visit.item, Station):
            alike[row,] = [row]
        elif visit.maps:
            # A matrix's map holds an array and its time of arrival, so the element itself stands for it.
            has_array = any(own.entries is not None for own in visit.maps)
            alike.setdefault((visit.item if has_array else visit.maps, visit.entry.kinetic), []).append(row)
    maps: list[ElementMap] = []
    ranges = []
    for first, *_ in alike.values():
        own = [] if isinstance(visits[first].item, Station) else _from_entry(visits[first], visits[first].maps)
        ranges.append((len(maps), len(maps) + len(own)))
        maps += own
    tracer, counter = Tracer.of_elements(physics, maps), Counter("Finding the matrix of element", len(alike))
    for rows, (first, last) in zip(alike.values(), ranges, strict=True):
        counter.count()
        visit = visits[rows[0]]
        if isinstance(visit.item, Station):
            result[rows] = _of_cavity(physics, visit, visit.item, excitations[visit.item])
        else:
            tracer.m.legs["first"], tracer.m.legs["last"] = first, last
            result[rows] = _traced(tracer, visit, visit.entry._replace(x=0.0, y=0.0))
    return result


def _from_entry(visit: Visit, maps: Sequence[ElementMap]) -> list[ElementMap]:
    """The maps on a clock that starts at the entry, which keeps small differences of time exact, and without walls."""
    return [own.delayed(-visit.entry.time) for own in maps if own.kind not in _APERTURES]


def _of_cavity(physics: Physics, visit: Visit, station: Station, excitation: Excitation) -> Reals:
    """In its design field."""
    amplitudes, own = excitation.design_at(station, visit.entry.time), replace(undamped(station), number=0, settings=())
    axis = visit.entry._replace(x=station.x, y=station.y)
    if visit.field:
        # A whole step leaves a particle's place within a step, on which the step's error depends, as it is.
        ahead, most = physics.clock.step * axis.speed, patience(physics, station, visit.field, axis)
        return _traced(Tracer.of_cavity(physics, own, visit.field), visit, axis, amplitudes, ahead, most)
    legs = [
        Leg(layout.PASSAGE, _from_entry(visit, visit.maps), 0.0, station=own, kick=visit.kick),
        Leg(layout.MONITOR, _from_entry(visit, visit.maps_after), 0.0, final=True),
    ]
    empty = Excitation(*np.zeros((2, len(amplitudes)), complex))
    return _traced(Tracer(physics, Route([own], [empty], legs, [], [0.0])), visit, axis, amplitudes)


def _scales(point: Point) -> Reals:
    """A `Point`'s deviations for each unit of x, x′, y, y′, z and δ."""
    momentum = point.momentum
    return np.array([1, momentum, 1, momentum, -1 / point.full_speed, momentum * point.full_speed / c])


def _traced(
    tracer: Tracer, visit: Visit, axis: Point, amplitudes: Any = (), ahead: float = _NUDGES[4], most: float = np.inf
) -> Reals:
    sizes, nudges = _NUDGES.copy(), np.zeros(6)
    sizes[4] = ahead
    nudges[_ORDER] = sizes * _scales(axis)
    ends = tracer.trace(nudged(axis._replace(time=0.0, ux=0.0, uy=0.0), nudges), amplitudes, most_steps=most).points
    if not np.isfinite(ends).all():
        raise InputError(
            f"{visit.item.key}: a particle on the axis does not get through, so it has no optics. Check it."
        )
    leaving = axis._replace(kinetic=ends[KINETIC, 0])
    matrix: Reals = jacobian(ends, nudges)[np.ix_(_ORDER, _ORDER)] * np.outer(1 / _scales(leaving), _scales(axis))
    return matrix
