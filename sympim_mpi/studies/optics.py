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
from sympim_mpi.builder.checks import check_linearisable
from sympim_mpi.builder.machine import build
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.optics import element_matrices, from_entry, normal_modes, products, traced_matrix
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import Leg, Route, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.survey import returns_to_start
from sympim_mpi.lattice.thick import patience
from sympim_mpi.lattice.tracing import Tracer, undamped

Columns = dict[str, NDArray[Any]]

ASSUMED_BETA = 10.0  # m, at the start of an open route about whose optics nothing is stated
TWISS_KEYS = (
    "beta_x", "alpha_x", "beta_y", "alpha_y",
    "dispersion_x", "dispersion_slope_x", "dispersion_y", "dispersion_slope_y",
)  # fmt: skip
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
    if deck.ring:  # which would otherwise join its magnets
        deck = deck.model_copy(update={"ring": deck.ring.model_copy(update={"chromatic": True})})
    built = build(deck, ranks)
    check_linearisable([visit.item for visit in built.machine.route.visits], "the optics")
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
        cumulative, spreading = products(transverse), products(dispersive)
        closes = bool(deck.ring) or (lattice.closes if lattice else returns_to_start(map(_step, visits)))
        closes &= abs(momenta[-1] / momenta[0] - 1) < _SAME_ENERGY
        periodic = _periodic(cumulative[-1], spreading[-1]) if closes and not twiss else None
        origin, start = ("periodic", {}) if periodic else _stated_twiss(deck, lattice, twiss, momenta[0])
        vectors, dispersion = periodic or _from_twiss(start)
        x, y = (cumulative @ vectors).transpose(2, 1, 0)  # the two modes, each as [coordinate, row]
        dispersions = spreading @ np.append(dispersion, 1.0)
        dispersions /= dispersions[:, 4:]
        path: Columns = {
            "name": np.array(["start", *(visit.item.name or visit.item.key for visit in visits)], object),
            "kind": np.array(["marker", *(visit.item.kind for visit in visits)], object),
            "position_m": np.cumsum(lengths),
            "time_s": np.array([point.time for point in points]),
            "kinetic_energy_eV": rest_energy * np.array([point.kinetic for point in points]),
        }
        forwards = (lengths > 0) & np.array([True, *(not visit.item.rotates_beam for visit in visits)])
        forwards &= not machine.physics.solenoid_field  # where the beam rotates, a phase may run backwards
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
    if machine.ring:  # it knows the whole turns of phase that its arcs stand for
        summary["tune_x"], summary["tune_y"] = machine.ring.tunes[:2].tolist()
    return RouteOptics(summary, path, _passages(visits, path, rest_energy), matrices)


def _step(visit: Visit) -> tuple[float, float, float]:
    return visit.length, *visit.item.bending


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
    message = "route: it closes, but its transverse motion is unstable, so the optics are those of a single turn."
    warn(message)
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
    """Each visit's map about the axis."""
    physics, result = machine.physics, np.zeros((len(visits), 6, 6))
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
    tracer = Tracer(physics, Route([alone], [empty], legs, [], [0.0]))
    return traced_matrix(lambda points: tracer.trace(points, amplitudes).points, visit, axis)
