"""The convoy on one rank, against a reference that takes one bunch at a time. tests/mpi does the same on several."""

import numpy as np
import pytest

from sympim_mpi.kernel.layout import USUAL_SLICES
from sympim_mpi.kernel.stops import KINDS
from tests import convoy_cases as cases
from tests.convoy_cases import CASES, alone, assert_same_bits, on_one_rank, start, two_states

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_reference])
def test_the_convoy_gives_what_one_bunch_at_a_time_gives(name):
    cases.assert_as_the_reference(on_one_rank(name), name)


@pytest.mark.parametrize("name", CASES)
def test_no_bit_depends_on_the_calls_the_rows_or_a_restart(name):
    expected, snapshots = on_one_rank(name), []
    for lengths, every_steps in (([1], 10**6), ([2, 5, 11], 7), ([10**6], None)):
        found = two_states(start(name, alone(), every_steps), name, lengths, snapshots)
        for state, unbroken in zip(found, expected, strict=True):
            assert_same_bits(state, unbroken)
    assert_same_bits(cases.continued(name, snapshots[-1], alone()), expected[1])


def test_the_cases_take_the_paths_that_they_are_named_for():
    def finished(name):
        return cases.advance_to(start(name, alone())).arrays

    def durations(name):
        return [np.ptp(points[2]) for _, points in cases.plain_states(name)[0].arrivals.values()]

    passages = {"uneven train": "superposed_passage", "uneven train, linear": "passage", "rigid ring": "rigid_passage"}
    for name, kind in passages.items():
        assert KINDS.index(kind) in finished(name).stops.stops["kind"]
    assert min(durations("overlapping bunches")) > 1 / 1.3e9
    assert (np.diff(on_one_rank("overtaking bunches")[1]["bunches/slot"]) < 0).any()
    assert min(durations("samples within bunches")) > finished("samples within bunches").modes.rf.ports["sample_time"]
    rooms = start("outgrown slices", alone()).arrays.stops.stops, finished("outgrown slices").stops.stops
    assert rooms[0]["slice_room"].max() == USUAL_SLICES < rooms[1]["slice_room"].max()

    end = on_one_rank("last bunch lost")[1]
    assert end["bunches/charge_C"][end["bunches/slot"].argmax()] == 0 < end["bunches/charge_C"].max()
    for name in ("losses", "ring with losses", "rigid passes, linear", "thick train with losses"):
        middle, end = on_one_rank(name)
        assert middle["lost"] > 0, name
        assert end["bunches/charge_C"][-5:].any(), name
    assert len(set(on_one_rank("ring")[0]["labels"][1])) == 2  # some bunches are a turn ahead
