"""A bunch as its file has it, with each particle at its own place and time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import COORDINATES, ID
from sympim_mpi.beam.species import Species, find_species
from sympim_mpi.formats.text import shorten

# Until the particles are numbered, the row of their numbers holds their times, in s.
TIME = ID


@dataclass
class StoredBunch:
    """Live particles, in the rows of beam/particles.py. The origins of z and time are arbitrary."""

    table: NDArray[np.float64]
    place: Callable[[int], str]  # where a column of the table is in the file, for a message: "line 12"
    weights_in_coulombs: bool = False  # otherwise they are relative
    charge: float | None = None  # C, where the file states it apart from the weights

    @classmethod
    def allocate(cls, count: int, place: Callable[[int], str] = str) -> "StoredBunch":
        return cls(np.zeros((len(COORDINATES), count)), place)


def wrong_species(path: Path, found: str, species: Species) -> InputError:
    known = find_species(found)
    mend = f'Set beam.species = "{known.name}".' if known else "Give its mass and charge in beam.species."
    return InputError(f"{path}: its species is {shorten(found)}, but the deck's is {species.name!r}. {mend}")
