import numpy as np
import pytest

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.kernel import driver
from sympim_mpi.lattice.route_arrays import set_amplitudes
from sympim_mpi.run import Tracker


@pytest.fixture
def place_inside():
    """The tracker of a one-bunch deck, with its particles and modes put into a given state.

    `phase` is [x, y, z, u_x, u_y, u_z] by particle, with canonical momenta in mc; amplitudes are a = P + iωQ.
    Afterwards, tracker.particles(0)[:6] and tracker.observe()[1] are the same quantities at one time.
    """

    def place(deck, phase, amplitudes=None):
        tracker = Tracker.start(deck, Ranks.alone())
        tracker.particles(0)[:6] = phase
        driver.pad(tracker.arrays, 0)
        if amplitudes is not None:
            set_amplitudes(tracker.arrays.modes, int(tracker.arrays.state["clock"]), np.asarray(amplitudes, complex))
        return tracker

    return place
