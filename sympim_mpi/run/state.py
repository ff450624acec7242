"""The part of a run's state that all ranks share, to and from the named arrays of a checkpoint.

The kernel's layouts declare each field once. Whatever they mark as saved is found here.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.kernel.layout import RunArrays
from sympim_mpi.kernel.mode_layout import NOTED_BY_EACH_RANK, SAVED_OF_MODES
from sympim_mpi.kernel.records import Field, real, saved_fields

Named = dict[str, NDArray[Any]]
ROUND_OFF = 1e-6  # of an array's largest value, by which the ranks' copies may have drifted apart between checkpoints
_CURRENTS = real("1", "Σ weight × exp(−iωt) at each probe since the latest monitor, real and imaginary", saved=True)
_STORED_AS = {"state/clock": "state/step"}
_AMPLITUDES = ("modes/mode_p", "modes/mode_x")


class _Saved(NamedTuple):
    name: str
    field: Field
    array: NDArray[Any]
    index: Any = ...  # the part of the array that is saved


def _saved(arrays: RunArrays, places: NDArray[np.int64]) -> Iterator[_Saved]:
    beam, modes, rf = arrays.beam, arrays.modes, arrays.modes.rf
    tables = {"state": arrays.state, "bunches": beam.bunches, "cavities": modes.cavities, "watch": rf.watch}
    tables |= {"controls": rf.controls, "delay_lines": rf.delay_lines, "meters": rf.meters}
    tables |= {"outgrown": arrays.stops.outgrown}
    for table_name, table in tables.items():
        for name, field in saved_fields(table.dtype).items():
            path = f"{table_name}/{name}"
            yield _Saved(_STORED_AS.get(path, path), field, table[name], places if table_name == "bunches" else ...)
    for name, field in saved_fields(arrays.ledger.dtype).items():
        yield _Saved(f"state/{name}", field, arrays.ledger[name]["total"])
        rest = field._replace(meaning=f"what rounding has left out of {name}")
        yield _Saved(f"state/{name}_rest", rest, arrays.ledger[name]["rest"])
    for name, (stored_name, field) in SAVED_OF_MODES.items():
        yield _Saved(f"modes/{stored_name}", field, getattr(modes, name), modes.indices)
    currents = beam.currents.reshape(len(beam.bunches), 2 * arrays.constants["probes"])
    yield _Saved("bunches/currents", _CURRENTS, currents, places)


def read_state(arrays: RunArrays, places: NDArray[np.int64]) -> Named:
    """With the bunches in those places."""
    return {saved.name: saved.array[saved.index].copy() for saved in _saved(arrays, places)}


def write_state(arrays: RunArrays, places: NDArray[np.int64], named: Mapping[str, NDArray[Any]]) -> None:
    """A field that is newer than the checkpoint keeps the value with which a run starts."""
    for saved in _saved(arrays, places):
        if saved.name in named:
            saved.array[saved.index] = named[saved.name]


def describe_state(arrays: RunArrays) -> dict[str, tuple[str, str]]:
    """Each field's unit and meaning."""
    return {saved.name: (saved.field.unit, saved.field.meaning) for saved in _saved(arrays, np.arange(0))}


def join_notes(arrays: RunArrays, ranks: Ranks) -> None:
    """Collective. Let every rank know how far any has used a model beyond its range."""
    for name in NOTED_BY_EACH_RANK:
        arrays.modes.cavities[name] = ranks.max(arrays.modes.cavities[name])


def make_copies_equal(arrays: RunArrays, places: NDArray[np.int64], ranks: Ranks) -> Named:
    """Collective. Give every rank the first one's state, and return it.

    Each rank rotates its own copy of the modes, and different processors may round differently. More than
    round-off between the copies means that the run has gone wrong.
    """
    join_notes(arrays, ranks)
    state = read_state(arrays, places)
    if ranks.size == 1:
        return state
    first = ranks.on_root(lambda: state)
    with ranks.together():
        for name, values in state.items():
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
    write_state(arrays, places, first)
    return first
