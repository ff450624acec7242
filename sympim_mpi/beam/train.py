"""The slots of a train: which are filled, and how each bunch differs from the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.profile import Separations
from sympim_mpi.beam.random import normal
from sympim_mpi.kernel.layout import NEVER, SCHEDULE

_SCHEDULED = 4096  # bunches planned at a time
_FIRST_STREAM = 16  # after those of the particles, which may have the same seed


@dataclass(frozen=True)
class Slots:
    """A single bunch is a train of one slot."""

    charge: float  # C with its sign, in a slot whose entry in the pattern is 1
    count: int | None  # None: without end
    steps_apart: int
    lead: int  # steps from a bunch's making until its slot's centre crosses z = 0
    pattern: tuple[float, ...] = (1.0,)
    charge_jitter: float = 0.0
    offset_jitter: float = 0.0
    time_jitter: float = 0.0  # in steps
    seed: int = 0
    delays: NDArray[np.float64] | None = None  # steps by which each bunch of a ring's fill comes after its slot
    separations: Separations | None = None  # the shape of a train's bunches, where it is known

    def filled_before(self, slot: int) -> int:
        repeats, rest = divmod(slot, len(self.pattern))
        return repeats * int(np.count_nonzero(self.pattern)) + int(np.count_nonzero(self.pattern[:rest]))

    def number_of(self, slots: NDArray[np.int_]) -> NDArray[np.int_]:
        """How many bunches come before those in these slots."""
        repeats, rest = np.divmod(slots, len(self.pattern))
        filled = np.cumsum([0, *np.not_equal(self.pattern, 0)])
        return np.asarray(repeats * filled[-1] + filled[rest])

    def slot_of(self, bunches: NDArray[np.int_]) -> NDArray[np.int_]:
        filled = np.flatnonzero(self.pattern)
        return bunches // len(filled) * len(self.pattern) + filled[bunches % len(filled)]

    def schedule(self, first_slot: int) -> NDArray[Any]:
        """The next bunches. When there are none, a single entry that is never due."""
        first = self.filled_before(first_slot)
        left = NEVER if self.count is None else max(0, self.filled_before(self.count) - first)
        slots = self.slot_of(first + np.arange(min(left, _SCHEDULED)))
        schedule = np.zeros(max(1, len(slots)), SCHEDULE)
        schedule["step"] = NEVER
        planned = schedule[: len(slots)]
        charge, x, y, time = (normal(self.seed, _FIRST_STREAM + n, slots) for n in range(4))
        planned["slot"] = slots
        planned["number"] = first + np.arange(len(slots))
        planned["origin"] = slots * self.steps_apart
        planned["step"] = planned["origin"] - self.lead
        relative = np.array(self.pattern)[slots % len(self.pattern)] * np.maximum(0, 1 + self.charge_jitter * charge)
        planned["charge"] = self.charge * relative
        planned["x"] = self.offset_jitter * x
        planned["y"] = self.offset_jitter * y
        planned["delay"] = self.time_jitter * time
        if self.delays is not None:
            planned["delay"] += self.delays[first : first + len(slots)]
        return schedule
