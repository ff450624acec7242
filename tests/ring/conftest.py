"""Stored beams on plain arrays, with no deck."""

from math import pi

import numpy as np
import pytest

from sympim_mpi.ring.model import Drives, Fill, Poles, StoredBeam


@pytest.fixture
def stored():
    def make(*modes, slots=20, filled=None, charge=5e-9, spread=7e-4, voltage=1.5e6, slip=3e-3, **others):
        """A ring of 1.5 GeV and 400 ns with a held main RF. Each mode is its frequency, linac R/Q and Q."""
        filled = np.arange(slots) if filled is None else np.array(filled)
        fill = Fill(4e-7, slots, filled, np.broadcast_to(charge, len(filled)).astype(float))
        frequencies, r_over_q, q_loaded = np.reshape(modes, (-1, 3)).T
        numbers = 1 + np.arange(len(frequencies))
        rates, jumps = pi * frequencies / q_loaded, pi * frequencies * r_over_q
        poles = Poles.of_resonators(numbers, frequencies, rates, numbers > 0, jumps)
        main = Drives(*map(np.array, ([0], [200], [voltage + 0j], [0j], [True])))
        return StoredBeam(fill, 200, slip, 1.5e9, 3e5, spread, main, poles, np.ones(1), **others)

    return make
