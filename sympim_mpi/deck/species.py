"""The key beam.species: a name, or a mass and a charge."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest, shown
from sympim_mpi.deck.values import KeyProblem, Quantity, inside

_EXAMPLE = '{ mass = "238.03 u", charge = 33 }'
_REST_ENERGY = Quantity("eV", "238.03 u", above=0, usual=(1e5, inf))
_CHARGE = Quantity("", "33")
_IN_MASS_UNITS = re.compile(r"(.*[\d.])\s*(u|amu|da|kg)", re.IGNORECASE)
_OVER_C_SQUARED = re.compile(r"\s*/\s*c(\^2|\*\*2|2|²)$")


@dataclass(frozen=True)
class MassAndCharge:
    mass: float  # mc² of one whole particle, in eV
    charge: float  # in units of e, with its sign


class SpeciesKind:
    """Reads the key. The table of species needs SciPy, so it is imported only here."""

    def read(self, value: Any) -> str | MassAndCharge:
        from sympim_mpi.beam.species import SPECIES, find_species

        if isinstance(value, MassAndCharge):
            return value
        if isinstance(value, Mapping):
            return _read_table(value)
        if isinstance(value, str) and (species := find_species(value)):
            return species.name
        guess = nearest(value, SPECIES) if isinstance(value, str) else None
        listed = ", ".join(f'"{name}"' for name in SPECIES)
        hint = f'; did you mean "{guess}"?' if guess else ""
        raise InputError(f"must be one of {listed}, or a table like {_EXAMPLE}, not {shown(value)}{hint}")


def _read_table(table: Mapping[str, Any]) -> MassAndCharge:
    readers = {"mass": _read_mass, "charge": _read_charge}
    for name in table:
        if name not in readers:
            raise KeyProblem((name,), f"unknown key here; write the species like {_EXAMPLE}")
    values = {}
    for name, read in readers.items():
        if name not in table:
            raise KeyProblem((name,), f"missing; write the species like {_EXAMPLE}")
        try:
            values[name] = read(table[name])
        except InputError as error:
            raise inside((name,), error) from None
    return MassAndCharge(**values)


def _read_mass(value: Any) -> float:
    from sympim_mpi.beam.species import DALTON, KILOGRAM

    if not isinstance(value, str):
        return _REST_ENERGY.read(value)
    if match := _IN_MASS_UNITS.fullmatch(value.strip()):
        unit = KILOGRAM if match[2].lower() == "kg" else DALTON
        return _REST_ENERGY.read(f"{Quantity('', '238.03', least=0).read(match[1]) * unit!r} eV")
    return _REST_ENERGY.read(_OVER_C_SQUARED.sub("", value.strip()))


def _read_charge(value: Any) -> float:
    charge = _CHARGE.read(value)
    if abs(charge) < 0.1:
        raise InputError(f"counts elementary charges, so it cannot be {shown(value)}; write it like 33 or -1")
    return charge
