"""The part of a run's state that all ranks share, to and from the named arrays of a checkpoint.

kernel/layout.py declares each field once. Whatever it marks as saved is found here, with no list to keep up.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.kernel.layout import ARRAYS, MODE_VALUES, Arrays
from sympim_mpi.kernel.records import Field, real, saved_fields
from sympim_mpi.kernel.rf.layout import TWINS

Named = dict[str, NDArray[Any]]
ROUND_OFF = 1e-6  # of an array's largest value, by which the ranks' copies may have drifted apart between checkpoints
_CURRENTS = real("1", "Σ weight × exp(−iωt) at each probe since the latest monitor, real and imaginary", saved=True)


class _Saved(NamedTuple):
    name: str
    field: Field
    array: NDArray[Any]
    index: Any  # the part of the array that is saved


def _saved(m: Arrays, places: list[int]) -> Iterator[_Saved]:
    for name, dtype in ARRAYS.items():
        index = places if name == "bunches" else m.mode_places if name == "modes" else ...
        for own, field in saved_fields(dtype).items() if name not in TWINS else ():
            yield _Saved(f"{name}/{own}", field, getattr(m, name)[own], index)
    for name, field in MODE_VALUES.items():
        if field.saved:
            yield _Saved(f"modes/{name}", field, getattr(m, name), m.mode_places)
    yield _Saved("bunches/currents", _CURRENTS, m.currents.reshape(len(m.bunches), 2 * m.setup["probes"]), places)


def read_state(m: Arrays, places: list[int]) -> Named:
    """With the bunches in those places."""
    return {own.name: own.array[own.index].copy() for own in _saved(m, places)}


def write_state(m: Arrays, places: list[int], named: Mapping[str, NDArray[Any]]) -> None:
    """A field that is newer than the checkpoint keeps the value with which a run starts."""
    for own in _saved(m, places):
        if own.name in named:
            own.array[own.index] = named[own.name]


def describe_state(m: Arrays) -> dict[str, tuple[str, str]]:
    """Each field's unit and meaning."""
    return {own.name: (own.field.unit, own.field.meaning) for own in _saved(m, [])}


def make_copies_equal(m: Arrays, places: list[int], ranks: Ranks) -> Named:
    """Collective. Give every rank the first one's state, and return it.

    Each rank rotates its own copy of the modes, and different processors may round differently. More than
    round-off between the copies means that the run has gone wrong.
    """
    m.cavities["beyond_series"] = ranks.max(m.cavities["beyond_series"])  # each rank notes only its own particles
    own = read_state(m, places)
    if ranks.size == 1:
        return own
    first = ranks.on_root(lambda: own)
    with ranks.together():
        for name, values in own.items():
            scale = np.abs(first[name]).max(initial=0.0, where=np.isfinite(first[name]))
            # A ledger's entry may be a small difference of large energies, and the amplitudes show any real fault.
            tolerance = 0.0 if values.dtype.kind in "iu" else ROUND_OFF * scale if name in _AMPLITUDES else np.inf
            with np.errstate(invalid="ignore"):  # an event that never comes is at an infinite time
                differs = values.shape != first[name].shape or (np.abs(values - first[name]) > tolerance).any()
            if differs and name != "controls/saturated":  # round-off may decide that
                raise RunError(
                    f"Rank {ranks.rank}'s copy of {name} differs from the first rank's by more than round-off, so the "
                    "run is stopped and this checkpoint is not written. Check that all nodes run one version of the "
                    "program, and restart from the last checkpoint."
                )
    write_state(m, places, first)
    return first


_AMPLITUDES = ("modes/mode_p", "modes/mode_x")
