"""What a deck does to a lattice that `sympim-mpi import` has written, which holds maps instead of magnets."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeGuard

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.beam.species import Species
from sympim_mpi.deck import Cavity, Deck, Element
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.mapped import STEADY
from sympim_mpi.formats.lattices.model import Definition, Lattice, PathStep, held_mode
from sympim_mpi.formats.lattices.passes import Flight

_SAME_PARTICLE = 1e-3  # relative, in the mass and in the charge
_SAME_ENERGY = 5e-4  # relative. Beyond it, the beam is brought back to the program's energy
REST_OF = "[rest of "  # begins the name of a kick that gives what a cavity lacks of the program's gain
_ROUND_OFF = 1e-9
_SAME_WAVE = 0.02  # relative, about 1°. Beyond it, the user is told of that


def check_species(lattice: Lattice, species: Species) -> None:
    """The sign of the charge is free, since the other sign has the same maps in the opposite fields."""
    assert lattice.maps_for
    rest_energy, charge_number = lattice.maps_for
    ratios = species.rest_energy / rest_energy, species.charge_number / charge_number
    if max(abs(ratio - 1) for ratio in ratios) > _SAME_PARTICLE:
        raise InputError(
            f"{lattice.file} holds maps for a particle of {with_unit(rest_energy, 'eV')} and the charge "
            f"{charge_number:g} e, and the beam is {species.name}. Set beam.species."
        )


def _has_own_optics(name: str, replacing: Mapping[str, Cavity | Element]) -> bool:
    """Of the deck's table of that name, if any. A lumped cavity is only a list of modes, unless it states a model."""
    table = replacing.get(name.upper())
    is_list = isinstance(table, Cavity) and table.shape == "lumped" and table.model is None and table.copies == 1
    return table is not None and not is_list


def is_phasing(table: Cavity | Element | None) -> TypeGuard[Element]:
    return isinstance(table, Element) and table.kind == "phasing"


def fit_maps_to_deck(lattice: Lattice, deck: Deck, replacing: Mapping[str, Cavity | Element]) -> Lattice:
    """`replacing` has the deck's tables by their names in capitals. A lattice of magnets stays as it is."""
    _keep_steady(lattice, deck)
    if lattice.maps_for and not lattice.closes:
        lattice = _keep_energies(lattice, replacing)
    elif lattice.maps_for and deck.ring:
        _leave_phase_to_ring(lattice)
    return _with_room_for(lattice, replacing)


def _keep_steady(lattice: Lattice, deck: Deck) -> None:
    """A gain that is the same at any time is a held mode whose crest comes with every bunch."""
    for table, place in lattice.definitions if lattice.maps_for else ():
        if (mode := held_mode(table)) and mode["name"] == STEADY:
            if deck.beam.form == "continuous":
                raise InputError(f"{place}: {table['name']} changes the energy without RF, which needs a bunched beam.")
            if deck.beam.train:
                mode["frequency"] = deck.beam.train.frequency


def _with_room_for(lattice: Lattice, replacing: Mapping[str, Cavity | Element]) -> Lattice:
    """Where the deck's table brings its own optics, the two halves of the program's cavity become drifts."""
    definitions = []
    for table, place in lattice.definitions:
        if "half_of" in table and _has_own_optics(table["half_of"], replacing):
            table = {"name": table["name"], "kind": "drift", "length": table["length"]}
        elif table.get("is_centre") and _has_own_optics(table["name"], replacing):
            table = table | {"is_centre": False}
        definitions.append(Definition(table, place))
    return replace(lattice, definitions=definitions)


def _keep_energies(lattice: Lattice, replacing: Mapping[str, Cavity | Element]) -> Lattice:
    """With a further kick wherever a later pass would otherwise leave the energy for which the maps hold.

    A program may give each pass its own phase, whereas here a cavity's field goes on turning. Changing the path would
    also mend that, but would change a break-up threshold. From a phasing element on, the deck has chosen the phases.
    """
    assert lattice.maps_for
    rest_energy, charge_number = lattice.maps_for
    flight = Flight(lattice.energy or 0.0)
    definitions = list(lattice.definitions)
    path: list[PathStep] = []
    lacking = 0.0  # V that the beam has not been given so far
    is_told = False
    is_phased = False
    waiting: list[PathStep] = []
    for count, visit in enumerate(lattice.path):
        path += [visit, *waiting]
        waiting = []
        table, place = lattice.definitions[visit.definition]
        is_phased |= is_phasing(replacing.get(table["name"].upper()))
        flight.fly(table, c)  # each map states its time
        met = flight.meet(visit.hardware, table)
        if is_phased or not (mode := held_mode(table)):
            continue
        stated = cmath.rect(mode["voltage"], math.radians(mode["phase_deg"]))
        flight.energy += charge_number * stated.real
        lacking += (stated - met).real
        slight = _SAME_ENERGY * (flight.energy - rest_energy) / charge_number  # V
        is_gross = abs(stated - met) > max(slight, _SAME_WAVE * abs(stated))
        if is_gross and not is_told:
            is_told = True
            warn(
                f"route.file: {place}: the program has the beam meet {_described(stated)} in {table['name']}, but the "
                f"first pass and the time of flight give {_described(met)}. A further kick there makes up the "
                "difference, so that the program's energies and times both hold. A real machine would need another "
                'path length, which an [[element]] of kind "phasing" in place of a marker gives.'
            )
        if is_gross or abs(lacking) > slight:
            wave = complex(lacking, (stated - met).imag)
            (kick,) = pieces.cavity(
                0.0, [pieces.fundamental(mode["frequency"], abs(wave), math.degrees(cmath.phase(wave)))]
            )
            definitions.append(Definition({"name": f"{REST_OF}{table['name']}]", **kick.table}, place))
            waiting = [PathStep(len(definitions) - 1, len(lattice.path) + count)]
            # In a cavity that has a length, the kick waits for the end of the second half.
            if not _has_own_optics(table["name"], replacing):
                path.append(waiting.pop())
            lacking = 0.0
        elif abs(stated - met) > _ROUND_OFF * abs(stated):
            way_out = lattice.path[count + 1].definition
            slope = charge_number * (stated - met).imag * pieces.wavenumber(mode["frequency"])
            definitions[way_out] = _with_chirp(definitions[way_out], slope, rest_energy)
    return replace(lattice, definitions=definitions, path=path, absolute_time=True)


def _with_chirp(definition: Definition, slope: float, rest_energy: float) -> Definition:
    """The map, after a particle has gained `slope` eV for each metre of c Δt by which it is ahead."""
    table, place = definition
    momentum = table["momentum"]
    chirp = np.eye(6)
    chirp[5, 4] = slope * (momentum**2 + rest_energy**2) / momentum**3
    return Definition(table | {"matrix": (table["matrix"] @ chirp).tolist()}, place)


def _described(wave: complex) -> str:
    return f"{with_unit(abs(wave), 'V', 4)} at {math.degrees(cmath.phase(wave)):.1f}°"


def _leave_phase_to_ring(lattice: Lattice) -> None:
    """A ring's RF that has one frequency and one phase is put at 0, which leaves the phase to the deck's [ring].

    A program finds the synchronous phase with its closed orbit, so its file need not state it.
    """
    modes = [mode for table, _ in lattice.definitions if (mode := held_mode(table))]
    if len({(mode["frequency"], round(mode["phase_deg"], 3)) for mode in modes}) == 1:
        for mode in modes:
            mode["phase_deg"] = 0.0


def with_radiation_of(lattice: Lattice | None, deck: Deck) -> Deck:
    """The deck, whose [ring] takes from the file the figures of radiation that it does not state."""
    if not (deck.ring and lattice and lattice.radiation):
        return deck
    taken = {name: value for name, value in lattice.radiation.items() if name not in deck.ring.model_fields_set}
    return deck.model_copy(update={"ring": deck.ring.model_copy(update=taken)})
