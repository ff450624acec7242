"""The convoy on 2, 3 and 5 ranks and in each way of sharing, against the plain reference and against one rank.

Launches are slow, so each number of ranks has one, which takes all cases and stores what they came to.
"""

import pickle
from pathlib import Path

import pytest

from sympim_mpi.base.parallel import Ranks
from tests import convoy_cases as cases
from tests.conftest import WITH_TESTS, Launcher
from tests.convoy_cases import CASES, WAYS, assert_same_bits, assert_same_to_round_off, on_one_rank

pytestmark = [pytest.mark.mpirun, pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")]

# Where ranks outnumber the cores, each message is slow. So three take fewer cases than two, and five fewer still.
MOVED = ["three passes, linear", "last bunch lost", "ring with losses", "rigid ring"]  # also go on on other ranks
ON_FIVE = [*MOVED, "overlapping bunches", "feedback", "Q of 1", "two small bunches", "ring of two bunches"]
ON_THREE = [*ON_FIVE, "samples within bunches", "outgrown slices", "uneven ring, linear", "thick train with losses"]
ON_THREE += ["settled ring with a short wake"]
NAMES = {2: list(CASES), 3: ON_THREE, 5: ON_FIVE}
BEFORE = {2: 1, 3: 2, 5: 3}  # the ranks whose checkpoints each number continues
LAUNCHED = [(ranks, name) for ranks, names in NAMES.items() for name in names]
NEXT_WAY = {"split": "whole", "whole": "none", "none": "split"}


def take_cases():
    """What each rank of a launch does."""
    ranks, found = Ranks.world(), {}
    for name in NAMES[ranks.size]:
        snapshots, ways = [], ["none"] if "rigid" in name else list(WAYS)[: 3 if name in MOVED else 2]
        for way in ways:
            with cases.shared(way):
                tracker, results = cases.start(name, ranks), found.setdefault(name, {}).setdefault(way, {})
                results["unbroken"] = cases.two_states(tracker, name, snapshots=snapshots)
                results["sharing"], results["allreduces"] = tracker.sharing.name, int(tracker.arrays.mpi["calls"])
                if ranks.size < 5:
                    results["cut"] = cases.two_states(cases.start(name, ranks, 11), name, [1, 13, 5])
                    results["restarted"] = cases.continued(name, snapshots[-1], ranks)
                if name in MOVED:
                    results["moved"] = [cases.continued(name, Path(f"{name} {BEFORE[ranks.size]}.h5"), ranks)]
            if name in MOVED and ranks.size == 2:
                with cases.shared(NEXT_WAY[way]):
                    results["moved"].append(cases.continued(name, snapshots[-1], ranks))
        if name in MOVED:  # two ranks leave split bunches behind, and the others whole ones
            stored = snapshots[0] if ranks.size == 2 or len(ways) == 1 else snapshots[1]
            cases.save(stored, Path(f"{name} {ranks.size}.h5"), ranks)
    if ranks.rank == ranks.size - 1:
        Path(f"{ranks.size}.pickle").write_bytes(pickle.dumps(found))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("convoy")


@pytest.fixture(scope="module")
def found(folder):
    """By the number of ranks, the case and the way of sharing."""
    for name in MOVED:
        tracker = cases.advance_to(cases.start(name, cases.alone()), cases.halfway(name, cases.alone()))
        cases.save(tracker.snapshot(), folder / f"{name} 1.h5", cases.alone())
    for ranks in NAMES:
        Launcher(folder).script(
            "from tests.mpi.test_convoy import take_cases; take_cases()", ranks=ranks, env=WITH_TESTS
        )
    return {ranks: pickle.loads((folder / f"{ranks}.pickle").read_bytes()) for ranks in NAMES}


@pytest.mark.parametrize(("ranks", "name"), LAUNCHED)
def test_each_way_of_sharing_gives_what_one_bunch_at_a_time_gives(found, ranks, name):
    for way, results in found[ranks][name].items():
        has_too_few = way == "whole" and name == "ring of two bunches" and ranks > 2
        assert results["sharing"] == WAYS["split" if has_too_few else way]
        assert (results["allreduces"] == 0) == (way == "none")
        if CASES[name].has_reference:
            cases.assert_as_the_reference(results["unbroken"], name)
        for state, expected in zip(results["unbroken"], on_one_rank(name), strict=True):
            assert_same_to_round_off(state, expected)


@pytest.mark.parametrize(("ranks", "name"), [pair for pair in LAUNCHED if pair[0] < 5])
def test_no_bit_depends_on_the_calls_the_rows_or_a_restart(found, ranks, name):
    for results in found[ranks][name].values():
        for state, expected in zip(results["cut"], results["unbroken"], strict=True):
            assert_same_bits(state, expected)
        assert_same_bits(results["restarted"], results["unbroken"][1])


@pytest.mark.parametrize("name", MOVED)
def test_other_ranks_and_other_ways_of_sharing_continue_to_round_off(found, folder, name):
    states = [state for ranks in NAMES for results in found[ranks][name].values() for state in results["moved"]]
    for state in (*states, cases.continued(name, folder / f"{name} 5.h5", cases.alone())):
        assert_same_to_round_off(state, on_one_rank(name)[1])
