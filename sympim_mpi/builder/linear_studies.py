"""What the optics and the threshold search need of a deck, beside its machine, and what they refuse in it."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.checks import check_linearisable
from sympim_mpi.builder.machine import build
from sympim_mpi.builder.source import Source
from sympim_mpi.builder.wakes import tell_of_wakes_left_out
from sympim_mpi.deck import Beam, Deck
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.survey import returns_to_start


class ForOptics(NamedTuple):
    machine: Machine  # in which a ring's magnets stay apart
    closes: bool  # whether the route ends where it began
    twiss: dict[str, float]  # at the start, as far as the beam or the lattice file states them
    origin: str  # of those: "beam", "file" or "assumed"


class ForSearch(NamedTuple):
    machine: Machine  # in which every cavity has a passage map
    source: Source
    model: str  # that of the deck as a whole
    is_thick: NDArray[np.bool_]  # for each cavity, whether the deck has it stepped, so that its map only stands for it


def build_for_optics(deck: Deck, ranks: Ranks) -> ForOptics:
    """Collective."""
    with warnings.catch_warnings():
        if deck.ring and not deck.ring.chromatic:  # which would join its magnets
            deck = deck.model_copy(update={"ring": deck.ring.model_copy(update={"chromatic": True})})
            warnings.filterwarnings("ignore", "ring.chromatic")
        built = build(deck, ranks)
    visits = built.machine.route.visits
    check_linearisable([visit.item for visit in visits], "the optics")
    lattice = built.cavities.imported.lattice
    steps = ((visit.length, *visit.item.bending) for visit in visits[:-1])
    closes = bool(deck.ring) or (lattice.closes if lattice else returns_to_start(steps))

    of_file = lattice.twiss if lattice else {}
    if not min(of_file.get("beta_x", 0), of_file.get("beta_y", 0)) > 0:
        of_file = {}
    of_beam = _twiss_of(deck.beam, visits[0].entry.momentum)
    return ForOptics(built.machine, closes, of_file | of_beam, "beam" if of_beam else "file" if of_file else "assumed")


def _twiss_of(beam: Beam, momentum: float) -> dict[str, float]:
    twiss = {}
    for plane in "xy":
        beta, alpha, sigma, emittance = (
            getattr(beam, f"{key}_{plane}") for key in ("beta", "alpha", "sigma", "emittance")
        )
        if emittance and (beta or sigma):
            twiss[f"beta_{plane}"] = beta or sigma**2 * momentum / emittance
            twiss[f"alpha_{plane}"] = alpha
    return twiss


def build_for_search(deck: Deck, ranks: Ranks, *, untracked: bool = False) -> ForSearch:
    """Collective. With `untracked` the deck is only checked, and nothing is tracked."""
    if deck.beam.train is None:
        raise InputError(
            "beam.train: missing, and a threshold is a current of bunches at a fixed rate. Give the "
            'beam a charge and a [beam.train] table with a frequency, like "1.3 GHz".'
        )
    built = build(deck, ranks, for_search=True, untracked=untracked)
    assert built.source
    route = built.machine.route
    specs = built.cavities.specs
    _check_modes(built.machine, {key: len(spec.mode) for key, spec in specs.items()})
    _check_matrices(route.visits)
    tell_of_wakes_left_out(built.machine, "the threshold search")
    if deck.route and deck.route.file and len(route.cavity_visits) == len(route.stations):
        warn(
            "route.file: passes no cavity twice, so only regenerative break-up is looked for. For an "
            "energy-recovery linac, use Bmad's line[multipass], or route.path with route.multipass."
        )
    models = np.array([specs[station.key].model or deck.run.model for station in route.stations])
    return ForSearch(built.machine, built.source, deck.run.model, models == "thick")


def with_half_step(deck: Deck, machine: Machine, ranks: Ranks) -> Machine:
    """Collective. The search's machine again, with maps that are tracked with half its step."""
    run = deck.run.model_copy(update={"step": machine.physics.clock.step / 2, "steps_per_period": None})
    return build(deck.model_copy(update={"run": run}), ranks, for_search=True).machine


def _check_matrices(visits: list[Visit]) -> None:
    """The search takes deviations back along the route, for which every matrix needs an inverse."""
    for item, maps in {visit.item: visit.maps for visit in visits}.items():
        for matrix in (element_map.matrix for element_map in maps):
            if matrix is not None and not np.linalg.det(matrix):
                raise InputError(
                    f"{item.key.removesuffix('.time')}: its matrix has the determinant 0, which no beam line has and "
                    "the search cannot follow. For a plane that does not matter, write the block [[1, 0], [0, 1]]."
                )


def _check_modes(machine: Machine, listed: dict[str, int]) -> None:
    """`listed` says how many [[cavity.mode]] tables each cavity's table has."""
    stations = machine.route.stations
    held = []
    for station in {station.key: station for station in stations}.values():
        for index in np.flatnonzero((station.rates == 0) & ~station.held & ~station.regulated):
            mode = station.cavity.modes[index]
            key = f"{station.key}.mode.{index}.q_loaded" if index < listed[station.key] else f"{station.key}.q_loaded"
            if mode.azimuthal or index not in station.excited:
                raise InputError(
                    f"{key}: missing, so {mode.name} is undamped, and the least current could make it grow. "
                    f"Add it; {station.key}.q_loaded serves all modes that have none."
                )
            held.append((key, mode.name))
        for index in np.flatnonzero(station.ringing == 0):
            warn(f"{station.key}: {station.cavity.modes[index].name} has Q ≤ ½, so the search leaves it out.")
    if held:
        others = f", and {len(held) - 1:,} more such modes likewise" * (len(held) > 1)
        warn(
            f"{held[0][0]}: missing, so the search holds {held[0][1]} at the field that the deck sets{others}. "
            "Say so with held = true."
        )
    _check_ports(machine)
    if not any(len(station.moving_modes) for station in stations):
        raise InputError("cavity: no mode has a q_loaded, so none can break the beam up. Add a damped mode.")


def _check_ports(machine: Machine) -> None:
    """The search knows each mode only as a free resonator. It says so once for each kind of port."""
    said: dict[str, str] = {}
    for _, port in machine.ports:
        if port.is_chain or port.feedback:
            what = "the travelling wave" if port.is_chain else f"{port.name}, which has feedback,"
            said.setdefault(f"holds {what} at its design field. Track a train to see its own motion.", port.key)
        elif len(port.modes) > 1 or port.pulse or port.microphonics:
            said.setdefault("takes each mode alone, and without any pulse or microphonics.", port.key)
    for words, key in said.items():
        warn(f"{key}: the search {words}")
