"""A route that comes from another code's lattice file, and the deck's tables that replace parts of it."""

from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from math import cos, degrees, hypot, radians, remainder
from typing import Any

import numpy as np

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import nearest, shown, with_unit
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import WEIGHT, kinetic
from sympim_mpi.builder.mapped_lattice import check_species, fit_maps_to_deck, is_phasing
from sympim_mpi.deck import Cavity, Deck, Mode
from sympim_mpi.formats.lattices import collector_paused, read_lattice
from sympim_mpi.formats.lattices.changes import Changes
from sympim_mpi.formats.lattices.model import Lattice, held_mode
from sympim_mpi.formats.lattices.passes import Flight, joined, with_common_hardware
from sympim_mpi.formats.lattices.reference import Particle, for_beam, stated_energy
from sympim_mpi.lattice.elements import Matrix
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station

SAME_MOMENTUM = 2e-3  # relative. Beyond it, a bend or the whole file is said to be for another momentum
FOLLOWED_MOMENTUM = 2e-2  # beyond it, such a bend is refused
SAME_PHASE = 1.0  # degrees, between a later pass in the file and in our time of flight
_FUNDAMENTALS = {"pillbox": "TM010", "box": "TM110"}
_RADIATION_POWERS = {"energy_loss": 4, "damping_time": -3, "geometric_emittance": 2, "energy_spread": 1}  # of p
_FIELD_KEYS = ("voltage", "deflecting_voltage", "peak_field", "stored_energy", "generator_power")

NamedTables = dict[str, tuple[str, Cavity | tables.Element]]


def named_tables(deck: Deck) -> Iterator[tuple[str, Cavity | tables.Element]]:
    """The deck's cavities and elements, each with its key."""
    yield from ((f"cavity.{number}", table) for number, table in enumerate(deck.cavity))
    yield from ((f"element.{number}", table) for number, table in enumerate(deck.element))


def replacements(deck: Deck) -> NamedTables:
    """The deck's cavities and elements with their keys, by the name in capitals that each has in the file."""
    found: NamedTables = {}
    for key, table in named_tables(deck):
        earlier_key, _ = found.setdefault((table.name or "").upper(), (key, table))
        if earlier_key != key:
            raise InputError(f"{key}.name: {shown(table.name)} is also the name of {earlier_key}. Remove one.")
    return found


def load_lattice(deck: Deck) -> Lattice:
    """The deck's lattice files as one line, with their strengths converted for the deck's beam."""
    assert deck.route and deck.route.file
    replaced = replacements(deck)
    species = deck.beam.particle
    particle = Particle(species.rest_energy, species.charge / abs(species.charge) * abs(species.charge_number))
    replacing = {name: table for name, (_, table) in replaced.items()}
    phasings = {name: table.phase_deg or 0.0 for name, table in replacing.items() if is_phasing(table)}
    flight = Flight(species.rest_energy + _starting_energy(deck), phasings)
    multipass = {name.upper() for name in deck.route.multipass or ()}
    changes = Changes(deck.route.set)
    try:
        parts = [read_lattice(file, line, replaced, multipass, changes) for file, line in deck.route.files_and_lines]
        if len(parts) > 1:
            parts = with_common_hardware(parts, {name for name in replacing if isinstance(replacing[name], Cavity)})
        for number, part in enumerate(parts):
            _check_beam(part, deck, particle, flight.energy)
            gains = _gains_of_replacements(part, replaced, particle)
            with collector_paused():
                parts[number] = for_beam(part, particle, flight.energy, gains, flight)
        lattice = fit_maps_to_deck(joined(parts) if len(parts) > 1 else parts[0], deck, replacing)
    except InputError as error:
        raise InputError(f"route.file: {error}") from None
    changes.check()
    _check_names(lattice, replaced)
    _add_scatter(lattice, deck.route.scatter, replaced)
    if deck.ring:
        _suit_to_a_ring(lattice, particle.momentum(species.rest_energy + _starting_energy(deck)))
    if summary := lattice.summary():
        warn(f"route.file: {summary}")
    return lattice


def _suit_to_a_ring(lattice: Lattice, momentum: float) -> None:
    """A ring takes the file's chromaticity, and its radiation for the beam's momentum in eV/c."""
    lattice.simplified = {what: names for what, names in lattice.simplified.items() if what not in lattice.ring_notes}
    if lattice.radiation_momentum:
        for name in lattice.radiation:
            power = next(power for start, power in _RADIATION_POWERS.items() if name.startswith(start))
            lattice.radiation[name] *= (momentum / lattice.radiation_momentum) ** power


def _add_scatter(lattice: Lattice, scatter: dict[str, float], replaced: NamedTables) -> None:
    """To the file's cavities with modes that can take it."""
    with_modes = [
        table
        for table, _ in lattice.definitions
        if table["name"].upper() not in replaced and any(not mode.get("held") for mode in table.get("mode", ()))
    ]
    for table in with_modes:
        table.update(scatter)
    if not with_modes and (spreads := [name for name, value in scatter.items() if value and name != "seed"]):
        warn(f"route.{spreads[0]}: has no effect, since none of the file's own cavities has modes to scatter.")


def _gains_of_replacements(lattice: Lattice, replaced: NamedTables, particle: Particle) -> dict[str, float]:
    """By name, the eV that the reference particle gains in what the deck puts in the file's place."""
    gains = {}
    for of_file, _ in lattice.definitions:
        name = of_file["name"].upper()
        _, of_deck = replaced.get(name, ("", None))
        if isinstance(of_deck, Cavity):
            modes = inherit(of_deck, of_file).mode
            voltage = sum(mode.voltage * cos(radians(mode.phase_deg)) for mode in modes if mode.voltage)
            if voltage:
                gains[name] = abs(particle.charge) * of_deck.copies * voltage
        elif of_deck:
            gains[name] = 0.0
    return gains


def _check_names(lattice: Lattice, replaced: NamedTables) -> None:
    names = {table["name"].upper() for table, _ in lattice.definitions}
    for name, (key, table) in replaced.items():
        if name not in names:
            guess = nearest(name, names)
            mend = f"Did you mean {shown(guess)}?" if guess else "Give it the name of the one that it replaces."
            if lattice.maps_for and not guess:
                mend = (
                    "An imported lattice keeps only its cavities and markers. Put a marker there, and import it again."
                )
            raise InputError(f"{key}.name: the line {lattice.line} has no element {shown(table.name)}. {mend}")


def _starting_energy(deck: Deck) -> float:
    """The reference particle's kinetic energy in eV."""
    beam = deck.beam
    species = beam.particle
    if deck.ring and deck.ring.kinetic_energy:
        return deck.ring.kinetic_energy
    if beam.file:
        from sympim_mpi.formats.bunches.loading import load_bunch

        try:
            table, _ = load_bunch(beam.file, species, Ranks.alone(), beam.file_page, beam.file_columns)
        except InputError as error:
            raise InputError(f"beam.file: {error}") from None
        return float(species.rest_energy * (kinetic(table) @ table[WEIGHT]))
    if beam.gamma:
        return (beam.gamma - 1) * species.rest_energy
    return beam.kinetic_energy or (beam.voltage or 0.0) * abs(species.charge_number)


def _check_beam(lattice: Lattice, deck: Deck, particle: Particle, energy: float) -> None:
    """Compare the beam with the one that the file was written for."""
    if lattice.maps_for:  # `check_against_file` compares the momenta
        check_species(lattice, deck.beam.particle)
    elif lattice.species and not deck.beam.particle.is_called(lattice.species):
        differs = (
            f"{lattice.file} is for the species {shown(lattice.species)}, and the beam is {deck.beam.particle.name}."
        )
        if lattice.fields_are_fixed:
            raise InputError(f"{differs} Set beam.species, or parameter[particle] in the file, so that they agree.")
        warn(f"route.file: {differs} Its magnets are set for the beam.")
    elif (stated := stated_energy(lattice, particle)) and not (
        abs(particle.momentum(stated) / particle.momentum(energy) - 1) < SAME_MOMENTUM
    ):
        theirs, ours = (with_unit(total - particle.rest_energy, "eV", 7) for total in (stated, energy))
        whose = "the file's, and so focus the beam differently" if lattice.fields_are_fixed else "the beam's"
        warn(
            f"route.file: {lattice.file} starts with the kinetic energy {theirs}, and the beam with {ours}. "
            f"The magnets are set for {whose}. Check beam.kinetic_energy."
        )


def inherit(cavity: Cavity, replaced: dict[str, Any]) -> Cavity:
    """The deck's cavity, with the voltage and the phase of the file's wherever it states none."""
    theirs = held_mode(replaced)
    if theirs is None:
        return cavity
    if cavity.shape == "travelling":  # its voltage is what its generator gives
        if cavity.generator_power is None:
            raise InputError(
                f"the travelling-wave structure {shown(cavity.name)} cannot take the file's voltage. "
                "State its generator_power, which may be 0."
            )
        is_stated = "phase_deg" in cavity.model_fields_set
        return cavity if is_stated else cavity.model_copy(update={"phase_deg": theirs["phase_deg"]})
    modes = list(cavity.mode)
    index = _fundamental(cavity, theirs.get("frequency", 0.0))
    if index is None:
        # A cavity with modes of its own has one that accelerates. Any other gets the file's beside its own.
        name = _FUNDAMENTALS.get(cavity.shape, "fundamental")
        is_lumped = cavity.shape in ("lumped", "map")
        figures = {key: theirs[key] for key in ("frequency", "r_over_q", "held") if is_lumped and theirs[key]}
        modes.append(
            Mode(name=name, voltage=theirs["voltage"], phase_deg=theirs["phase_deg"]).model_copy(update=figures)
        )
    else:
        mode = modes[index]
        update = {} if "phase_deg" in mode.model_fields_set else {"phase_deg": theirs["phase_deg"]}
        if all(getattr(mode, key) is None for key in _FIELD_KEYS):
            update["voltage"] = theirs["voltage"] / cavity.copies
        modes[index] = mode.model_copy(update=update)
    return cavity.model_copy(update={"mode": tuple(modes)})


def _fundamental(cavity: Cavity, frequency: float) -> int | None:
    """Which of the cavity's listed modes stands for the file's: by its name, or as a monopole near its frequency."""
    for index, mode in enumerate(cavity.mode):
        if mode.name.lower() == "fundamental":
            return index
    for index, mode in enumerate(cavity.mode):
        is_near = abs(mode.frequency / frequency - 1) < 0.02 if mode.frequency and frequency else bool(mode.file)
        if not mode.azimuthal and (is_near or mode.voltage or mode.name == _FUNDAMENTALS.get(cavity.shape)):
            return index
    return None


def check_against_file(lattice: Lattice, visits: list[Visit], rest_energy: float) -> None:
    """What only the reference particle can show: that it has the momenta and the phases that the file expects."""
    (_check_momenta_of_maps if lattice.maps_for else _check_momenta)(visits, rest_energy)
    if not lattice.absolute_time:
        _check_phases(lattice, visits)


def _check_momenta_of_maps(visits: list[Visit], rest_energy: float) -> None:
    """A map holds no magnets, so it cannot be found anew for another momentum."""
    for limit in (FOLLOWED_MOMENTUM, SAME_MOMENTUM):
        for visit in visits:
            meant_for = isinstance(visit.item, Matrix) and visit.item.momentum
            if meant_for and abs(visit.entry.momentum / meant_for - 1) > limit:
                theirs = with_unit(rest_energy * (hypot(1, meant_for) - 1), "eV", 7)
                message = (
                    f"route.file: {visit.item.key} is a map for the kinetic energy {theirs}, but the beam has "
                    f"{with_unit(rest_energy * visit.entry.kinetic, 'eV', 7)} there. Check beam.kinetic_energy and the "
                    "cavities' voltages and phases, or change the lattice and import it again."
                )
                if limit == FOLLOWED_MOMENTUM:
                    raise InputError(message)
                return warn(message)
    return None


def _check_momenta(visits: list[Visit], rest_energy: float) -> None:
    """A particle of another momentum leaves a bend off the axis, and our reference particle stays on it."""
    bent = [(visit, meant_for) for visit in visits if (meant_for := visit.item.bent_momentum)]
    mismatches = [abs(visit.entry.momentum / meant_for - 1) for visit, meant_for in bent]
    if (worst := max(mismatches, default=0.0)) > SAME_MOMENTUM:
        visit, meant_for = bent[mismatches.index(worst)]
        theirs = with_unit(meant_for * rest_energy, "eV/c", 5)
        ours = with_unit(visit.entry.momentum * rest_energy, "eV/c", 5)
        key = visit.item.key
        message = (
            f"{key}: bends a momentum of {theirs} along the axis, but the beam has {ours} there. The orbit and the "
            "flight time that follow from that are not modelled. Check the beam's energy and the cavities' phases, "
            "and the file's reference momentum: CHANGE_P0 in elegant, phi0_multipass in Bmad. If the beam is meant "
            "to leave the axis, `sympim-mpi import` follows it."
        )
        if worst > FOLLOWED_MOMENTUM:
            raise InputError(message)
        warn(message)


def _check_phases(lattice: Lattice, visits: list[Visit]) -> None:
    """Bmad can set the phase of each pass by itself. Here the time of flight decides."""
    stated = _stated_phases(lattice)
    met: dict[Station, list[float]] = {}
    # From a phasing element on, the deck has chosen the phases.
    for visit in takewhile(lambda visit: not visit.item.times_next_cavity, visits):
        if isinstance(visit.item, Station) and visit.voltage:
            met.setdefault(visit.item, []).append(degrees(np.angle(visit.voltage)))
    seen: Counter[str] = Counter()
    for station, ours in met.items():
        name = station.name.upper()
        if name not in stated:
            continue
        theirs = stated[name][min(seen[name], len(stated[name]) - 1)]
        seen[name] += 1
        for number, (wanted, found) in enumerate(zip(theirs, ours, strict=False), 1):
            wanted += ours[0] - theirs[0]  # the deck may have moved the first pass
            if abs(slip := remainder(found - wanted, 360)) > SAME_PHASE:
                late = slip / 360 / station.drive_frequencies[station.excited[0]]
                warn(
                    f"{station.key}: the file has pass {number} at a phase of {remainder(wanted, 360):.1f}°, but "
                    f"the time of flight gives {found:.1f}°, and that is used. If that is meant, state it with "
                    f"phi0_multipass. Otherwise {'shorten' if late > 0 else 'lengthen'} the way back by "
                    f'{with_unit(abs(late), "s", 3)}. An [[element]] of kind "phasing" can only add time, up to an RF '
                    "period, which changes the phases of higher modes."
                )
                return


def _stated_phases(lattice: Lattice) -> dict[str, list[list[float]]]:
    """By name, for each piece of hardware, the phase of each pass in degrees."""
    by_name: dict[str, list[list[float]]] = {}
    by_hardware: dict[int, list[float]] = {}
    for index, hardware, settings in lattice.path:
        if settings.phase_deg is None:
            continue
        if hardware not in by_hardware:
            by_hardware[hardware] = []
            name = lattice.definitions[index].table["name"].upper()
            by_name.setdefault(name, []).append(by_hardware[hardware])
        by_hardware[hardware].append(settings.phase_deg)
    return by_name
