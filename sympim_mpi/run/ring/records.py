"""The bunches' rows on the turns that a ring records by default, which are pairs of successive ones."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import BUNCH_COLUMNS
from sympim_mpi.lattice.closed_route import StorageRing
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import TIME

_CENTRE = ("x_m", "y_m", "time_s", "px_eV", "py_eV", "kinetic_energy_eV")  # in the order of a `Point`
SIZES = ("sigma_t_s", "energy_spread_eV", "emittance_x_m", "emittance_y_m")
_SUMS = ("tallies", "time_sum", "variance_sum")
# Checkpoints keep these columns and then the sums, so a new one goes at the end.
_KEPT = ("pass", "slot", "charge_C", *_CENTRE, *SIZES)
_COLUMNS = [BUNCH_COLUMNS.index(name) for name in _KEPT]


def centres_of(ring: StorageRing, bunch_rows: Reals, notes: NDArray[Any]) -> Reals:
    """Of the kernel's rows and its notes on them, what the summary needs."""
    is_last = bunch_rows[:, BUNCH_COLUMNS.index("pass")] % ring.monitors == ring.monitors - 1
    kept = np.flatnonzero(is_last & (notes["is_sampled"] == 1))
    return np.column_stack([bunch_rows[kept][:, _COLUMNS], *(notes[name][kept] for name in _SUMS)])


def with_all_columns(centres: Reals) -> Reals:
    """An earlier release kept fewer, and what it did not keep is not a number."""
    return np.pad(centres, ((0, 0), (0, len(_KEPT) + len(_SUMS) - centres.shape[1])), constant_values=np.nan)


class Records(NamedTuple):
    """What is missing, since a bunch was lost, is not a number."""

    turns: Reals  # the first of each pair
    charges: Reals  # [pair, bunch], in C
    centres: Reals  # [pair, turn, bunch, row of a point], less the design particle
    sizes: Reals  # [pair, turn, bunch, each of SIZES]
    sums: Reals  # [pair, bunch, (turns counted, Σ delay, Σ variance of the time)] since the run began

    @classmethod
    def of(cls, machine: Machine, ring: StorageRing, centres: Reals) -> "Records":
        """From all that `centres_of` has given."""
        turns = centres[:, 0].astype(np.int64) // ring.monitors
        slots = centres[:, 1].astype(np.int64)
        values = centres[:, 2:].copy()
        points = values[:, 1 : 1 + len(_CENTRE)]
        points /= np.repeat([1.0, machine.physics.species.rest_energy], 3)
        steps = (slots + turns * ring.slots) * machine.slots.steps_apart
        points[:, TIME] -= machine.delay + steps * machine.physics.clock.step
        points -= ring.design
        firsts, pairs = np.unique(turns - turns % 2, return_inverse=True)
        table = np.full((len(firsts), 2, len(ring.fill.filled), values.shape[1]), np.nan)
        table[pairs, turns % 2, np.searchsorted(ring.fill.filled, slots)] = values
        # A run that has been stopped may be in the middle of its latest pair.
        present = np.isfinite(table[:, 1, :, 0]).sum(axis=1)
        count = len(firsts) - bool(len(firsts) and present[-1] < present[-2:][0].clip(1))
        charges, points, sizes, sums = np.split(table[:count], np.cumsum([1, len(_CENTRE), len(SIZES)]), axis=-1)
        return cls(firsts[:count].astype(float), charges[:, 1, :, 0], points, sizes, sums[:, 1])

    def size(self, name: str) -> Reals:
        """[pair, turn, bunch]"""
        return self.sizes[..., SIZES.index(name)]


def mean_of_known(values: NDArray[Any], axis: int | tuple[int, ...] = 0) -> Reals:
    """Over the values that are numbers; not a number where there are none."""
    is_known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        mean: Reals = np.where(is_known, values, 0.0).sum(axis=axis) / is_known.sum(axis=axis)
    return mean
