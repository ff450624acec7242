import pytest

from sympim_mpi import load_deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.cost import expected_time
from sympim_mpi.builder.machine import build


@pytest.mark.parametrize("example", ["light_source", "storage_ring", "tesla_pulse"])
def test_modes_foresees_the_time_that_the_run_does_without_tracking_the_reference_particle(example):
    untracked, tracked = (build(load_deck(example), Ranks.alone(), untracked=flag).machine for flag in (True, False))
    assert expected_time(untracked) == pytest.approx(expected_time(tracked), rel=0.25)
