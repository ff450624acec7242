"""The bunch that goes into beam.h5."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.particles import ID
from sympim_mpi.run.tracker import Tracker


class LastBunch:
    """With its particles in order of id over the ranks, so that any rank count gives one file."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._place, ranks = tracker, tracker.last_place(), tracker.ranks
        self.species, self.time_s, self.count = tracker.machine.physics.species, tracker.time, 0
        if self._place is None:
            return
        if not tracker.is_in_line(self._place):
            self.time_s = tracker.time_at(int(tracker.arrays.beam.bunches["due"][self._place]))
        ids = tracker.particles(self._place)[ID]
        self._sending = np.argsort(ids).astype(np.uint32)
        ids, firsts = ids[self._sending], np.arange(ranks.size + 1) * tracker.machine.macroparticles / ranks.size
        self._counts = np.diff(np.searchsorted(ids, firsts))
        ids = ranks.exchange(ids, self._counts)
        self._arriving, self.count = np.argsort(ids, kind="stable").astype(np.uint32), len(ids)

    def column(self, name: str) -> NDArray[Any]:
        """Collective."""
        if self._place is None:
            return np.zeros(0)
        values = self._tracker.column(self._place, name)[self._sending]
        values = self._tracker.ranks.exchange(values, self._counts)
        return values[self._arriving]
