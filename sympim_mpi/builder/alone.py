"""One of a deck's cavities by itself, with the figures of the beam that its wake needs."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import WEIGHT, Z, chunks
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.memory import check_memory
from sympim_mpi.builder.scatter import SPREADS_OF_MODES
from sympim_mpi.builder.source import build_source, speed_of, stated_count
from sympim_mpi.builder.spectrum import complete_to
from sympim_mpi.builder.step import slot_frequency
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.station import Station

_SCATTERS = dict.fromkeys(SPREADS_OF_MODES, 0.0)


class CavityAlone(NamedTuple):
    number: int  # of its table
    station: Station  # without random scatter
    complete_to: float | None  # Hz, up to which it has every mode; None if that is not known
    speed: float  # m/s, of the beam as it starts
    sigma_t: float  # s, its rms duration; 0 if it is continuous


def cavity_alone(deck: Deck, which: int | str, ranks: Ranks) -> CavityAlone:
    """Collective. `which` is the number or the name of a [[cavity]] table."""
    numbers = {str(number): number for number in range(len(deck.cavity))}
    numbers |= {table.name.lower(): number for number, table in enumerate(deck.cavity) if table.name}
    if (number := numbers.get(str(which).strip().lower())) is None:
        known = f"Choose one of: {', '.join(list(numbers)[:20])}." if numbers else "Add a [[cavity]] table."
        raise InputError(
            f"cavity: the deck has no cavity {shown(int(which) if str(which).isdecimal() else which)}. {known}"
        )
    check_memory(deck, [int(other == number) for other in range(len(deck.cavity))], stated_count(deck.beam), 0, ranks)
    spec = deck.cavity[number].model_copy(update=_SCATTERS)
    imported = ranks.on_root(lambda: Imported.read(deck))
    station = Cavities(deck, imported).install(f"cavity.{number}", spec)
    source = build_source(deck.beam, slot_frequency(deck, [station]), ranks)
    squares = sum(float(chunk[WEIGHT] @ (chunk[Z] - source.means[Z]) ** 2) for chunk in chunks(source.particles))
    speed = speed_of(source.reference)
    sigma_z = sqrt(ranks.sum(np.float64(squares)))
    sigma_t = (deck.beam.sigma_z or sigma_z) / speed if deck.beam.form != "continuous" else 0.0
    return CavityAlone(number, station, complete_to(spec, station.cavity), speed, sigma_t)
