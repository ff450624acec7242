"""A simulation runs on any communicator that the user gives it."""

import pytest

from sympim_mpi import InputError, Simulation, load_deck
from sympim_mpi.base.parallel import Ranks


def test_split_and_duplicated_communicators_give_the_result_of_one_rank(mpirun, endless_deck):
    source = """
import sys
import numpy as np
from mpi4py import MPI
from sympim_mpi import Simulation, load_deck

def amplitudes(comm, charge):
    simulation = Simulation(load_deck(sys.argv[1], ["run.max_steps=40", f"beam.charge={charge} nC"]), comm=comm)
    assert simulation.run()["ranks"] == comm.size
    return simulation.amplitudes()

world = MPI.COMM_WORLD
# The two groups run different charges at once, so a sum over the wrong ranks would show.
group = world.rank // 2
for comm, charge in ((world.Split(group, -world.rank), 1 + group), (world.Dup(), 1), (world.Create_cart([3]), 1)):
    expected = amplitudes(MPI.COMM_SELF, charge)
    np.testing.assert_allclose(amplitudes(comm, charge), expected, rtol=1e-11, atol=0)
    comm.Free()
"""
    mpirun.script(source, endless_deck, ranks=3)


def test_a_freed_communicator_or_another_object_is_refused(endless_deck):
    freed = Ranks.alone().comm.Dup()
    freed.Free()
    for comm in (freed, 2):
        with pytest.raises(InputError, match="give an mpi4py communicator"):
            Simulation(load_deck(endless_deck), comm=comm)
