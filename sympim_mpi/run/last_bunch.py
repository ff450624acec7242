"""The bunch that goes into beam.h5."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.particles import ID
from sympim_mpi.run.tracker import Tracker


class LastBunch:
    """With its particles in order of id over the ranks, so that any rank count gives one file."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._place = tracker.last_place()
        self.species = tracker.machine.physics.species
        self.time_s = tracker.time
        self.count = 0  # of the particles that this rank writes
        if self._place is None:
            return
        if not tracker.is_in_line(self._place):
            self.time_s = tracker.time_at(int(tracker.arrays.beam.bunches["due"][self._place]))
        # Each rank writes one range of ids. It sorts its particles, sends each to its writer, and sorts what came.
        ranks = tracker.ranks
        first_ids = np.arange(ranks.size + 1) * tracker.machine.macroparticles / ranks.size
        ids = tracker.particles(self._place)[ID]
        self._sending_order = np.argsort(ids).astype(np.uint32)
        ids = ids[self._sending_order]
        self._sent_to_each_rank = np.diff(np.searchsorted(ids, first_ids))
        ids = ranks.exchange(ids, self._sent_to_each_rank)
        self._writing_order = np.argsort(ids, kind="stable").astype(np.uint32)
        self.count = len(ids)

    def column(self, name: str) -> NDArray[Any]:
        """Collective."""
        if self._place is None:
            return np.zeros(0)
        values = self._tracker.column(self._place, name)[self._sending_order]
        values = self._tracker.ranks.exchange(values, self._sent_to_each_rank)
        return values[self._writing_order]
