"""The short-range wakes of a deck and of its lattice file: read once, kept by checkpoints, and checked."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.cavity.short_range import Curve, ShortRangeWake, WakeTerm, of_cells, of_resistive_pipe, of_resonator
from sympim_mpi.deck import Deck, Element, ShortRange
from sympim_mpi.formats.lattices import wakes as of_lattices
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.wakes import read_wake
from sympim_mpi.lattice.machine import Machine

_INDEX = "wakes/index_json"
# Bane fitted his formulas for a/L from 0.34 to 0.69, and g/L from 0.54 to 0.89. They are used somewhat beyond.
_IRIS_RANGE, _LEAST_GAP = (0.2, 0.9), 0.4
_RINGS_ON = 1e-3  # of a resonator's amplitude, when the next bunch comes


@dataclass
class Wakes:
    of_deck: dict[str, ShortRangeWake] = field(default_factory=dict)  # by the key of a cavity or an element
    curves: dict[str, Curve] = field(default_factory=dict)  # of the lattice file, by their sources

    @classmethod
    def read(cls, deck: Deck, lattice: Lattice | None) -> "Wakes":
        wakes = cls()
        try:
            for key, table in _tables(deck):
                name = key + ".short_range" * isinstance(table, ShortRange)
                wake = _wake_of(name, table, deck)
                if isinstance(table, Element) and not table.length and any(term.is_per_metre for term in wake.terms):
                    raise InputError("its wake is one for each metre, and the element has no length. Add it.")
                is_distributed = isinstance(table, ShortRange) and table.distributed
                wakes.of_deck[key] = replace(
                    wake.times(table.factor), slices=table.slices, is_distributed=is_distributed
                )
            name = "route.file"
            for definition in lattice.definitions if lattice else ():
                for part in definition.table.get("short_range", ()):
                    if (source := of_lattices.source_of(part)) not in wakes.curves:
                        wakes.curves[source] = of_lattices.curve_of(part)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if wakes.of_deck or wakes.curves:
            _check_deck(deck, next(iter(wakes.of_deck), name))
        return wakes

    def of_file(self, table: Mapping[str, Any]) -> ShortRangeWake | None:
        """That of one of a lattice's definitions."""
        parts = table.get("short_range", ())
        terms = [WakeTerm(part["channel"], self.curves[of_lattices.source_of(part)], part["factor"]) for part in parts]
        is_distributed = any(part.get("is_distributed") for part in parts)
        return ShortRangeWake(tuple(terms), is_distributed=is_distributed) if terms else None

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        of_deck = (term.curve for wake in self.of_deck.values() for term in wake.terms)
        numbers = {curve: number for number, curve in enumerate(dict.fromkeys([*self.curves.values(), *of_deck]))}
        if not numbers:
            return {}
        index = {
            "curves": {source: numbers[curve] for source, curve in self.curves.items()},
            "of_deck": {
                key: vars(wake) | {"terms": [(term.channel, numbers[term.curve], *term[2:]) for term in wake.terms]}
                for key, wake in self.of_deck.items()
            },
        }
        arrays: dict[str, NDArray[Any]] = {_INDEX: np.frombuffer(json.dumps(index).encode(), np.uint8)}
        return arrays | {f"wakes/{number}": np.array([curve.delays, curve.values]) for curve, number in numbers.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Wakes":
        if _INDEX not in arrays:
            return cls()
        index = json.loads(arrays[_INDEX].tobytes())
        count = sum(name.startswith("wakes/") for name in arrays) - 1
        curves = [Curve(*arrays[f"wakes/{number}"]) for number in range(count)]
        wakes = cls(curves={source: curves[number] for source, number in index["curves"].items()})
        for key, stored in index["of_deck"].items():
            terms = tuple(WakeTerm(channel, curves[number], *rest) for channel, number, *rest in stored.pop("terms"))
            wakes.of_deck[key] = ShortRangeWake(terms, **stored)
        return wakes


def _tables(deck: Deck) -> Iterator[tuple[str, ShortRange | Element]]:
    """Each with the key of its owner."""
    for number, cavity in enumerate(deck.cavity):
        if cavity.short_range:
            yield f"cavity.{number}", cavity.short_range
    yield from ((f"element.{number}", element) for number, element in enumerate(deck.element) if element.kind == "wake")


def _wake_of(name: str, table: ShortRange | Element, deck: Deck) -> ShortRangeWake:
    if table.file:
        return read_wake(table.file, table.columns)
    if isinstance(table, ShortRange):
        assert table.iris_radius
        assert table.gap
        assert table.period
        iris, gap = table.iris_radius / table.period, table.gap / table.period
        if not _IRIS_RANGE[0] < iris < _IRIS_RANGE[1] or gap < _LEAST_GAP:
            warn(
                f"{name}: the iris radius is {iris:.2g} of the period, and the gap {gap:.2g}. Bane's formulas were "
                "fitted for 0.34 to 0.69, and 0.54 to 0.89. Give a table of the wake instead."
            )
        return of_cells(table.iris_radius, table.gap, table.period)
    if table.radius and table.conductivity:
        return of_resistive_pipe(table.radius, table.conductivity)
    assert table.frequency
    assert table.q_loaded
    train = deck.beam.train
    if train and np.exp(-pi * table.frequency / (table.q_loaded * train.frequency)) > _RINGS_ON:
        warn(
            f"{name}: the resonator still rings when the next bunch comes, but a wake acts within one bunch only. "
            "Make it a mode of a lumped cavity."
        )
    return of_resonator(table.frequency, table.q_loaded, table.shunt_impedance, table.transverse_impedance)


def _check_deck(deck: Deck, key: str) -> None:
    if deck.beam.form == "continuous":
        raise InputError(f"{key}: a short-range wake acts within a bunch, and this beam is continuous. Remove it.")
    if deck.run.space_charge_gaps == "open":
        raise InputError(
            f'{key}: a short-range wake stops the bunch, and run.space_charge_gaps = "open" needs it stepped from tube '
            "to tube. Remove the one or the other."
        )


def check_formulas(machine: Machine) -> None:
    """Against the bunch's length at the start."""
    assert machine.initial_sizes
    sigma_t = machine.initial_sizes.sigma_z / machine.route.visits[0].entry.speed
    for key, wake in {visit.item.key: visit.item.short_range for visit in machine.route.visits if visit.wakes}.items():
        assert wake
        size = f"{key}: the bunch is {c * sigma_t:.3g} m long, rms, and the"
        if sigma_t > wake.longest_bunch:
            warn(f"{size} cells' formulas hold up to {c * wake.longest_bunch:.3g} m. Give a table of the wake instead.")
        elif sigma_t < wake.shortest_bunch:
            warn(
                f"{size} resistive wall's formula needs {c * wake.shortest_bunch:.3g} m or more, since it leaves out "
                "the metal's relaxation time. Give a table of the wake instead."
            )


def tell_of_wakes_left_out(machine: Machine, study: str) -> None:
    if keys := list(dict.fromkeys(visit.item.key for visit in machine.route.visits if visit.item.short_range)):
        others = f", and those of {len(keys) - 1:,} more" * (len(keys) > 1)
        warn(f"{keys[0]}: {study} leaves its short-range wake out{others}. `run` tracks the beam with them.")
