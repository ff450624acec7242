"""Which rank holds which particles, and what messages that takes. Launches are slow, so each does several checks."""

import json
import os
import shutil
from copy import deepcopy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from sympim_mpi import Simulation, load_deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import Tracker, runner
from tests import convoy_cases as cases
from tests.conftest import WITH_TESTS
from tests.convoy_cases import LINAC, RING, SIZES, WAYS, advance_to, state_of

STORED = Path(__file__).parents[1] / "storage/format_2"
# The first of three ranks is dealt every third particle, and half of those lie outside the slit.
POINTS = f"points = {[[5e-3 if n % 6 == 0 else 1e-5 * (n - 60), 0, 1e-5 * n] for n in range(120)]}"
SLIT = "element.0.half_width=1.5 mm"


def deck(text, *settings):
    return parse_deck(text, "deck", Path(), list(settings))


def held(tracker):
    """How many particles of the bunches in flight each rank's memory holds."""
    bunches = tracker.arrays.beam.bunches[cases.driver.places_in_flight(tracker.arrays)]
    return np.array(tracker.ranks.gather(int(bunches["count"].sum())))


def is_even(shares):
    return max(shares) <= 1.05 * np.mean(shares)


def rings_are_dealt_again_after_losses(ranks):
    """The ranks look at their shares after 1,024 passages, or in thick cavities at every step."""
    lossy = RING.replace(SIZES, POINTS), SLIT, "beam.train.offset_jitter=0.8 mm", "output.every_steps=1e6"
    thin, thick = deck(*lossy, "ring.turns=130"), deck(*lossy, "ring.turns=3", "run.model=thick", "run.step=0.18 ns")
    for ring, before in ((thin, 1001), (thick, 101)):
        with cases.shared("none"):
            expected = state_of(advance_to(Tracker.start(ring, ranks)))
        for way in ("split", "whole"):
            with cases.shared(way):
                tracker = advance_to(Tracker.start(ring, ranks), before)
                assert ring is thick or not is_even(held(tracker)), (way, held(tracker))
                snapshot, first_rows = deepcopy(tracker.snapshot()), state_of(tracker)["bunches/slot"]
                end = state_of(advance_to(tracker))
                assert tracker.rebalances and is_even(held(tracker)), (way, held(tracker))
                assert tracker.holdings.shares(0) == held(tracker).tolist()
                later = {name: values[len(first_rows) :] for name, values in expected.items() if "bunches/" in name}
                # These bunches lie on a line, so their emittances are small differences of large moments.
                exact = [name for name in end if "emittance" not in name and name != "centres"]
                cases.assert_same_to_round_off(
                    *({name: state[name] for name in exact} for state in (end, expected | later))
                )
                restarted = advance_to(Tracker.resume(ring, snapshot, ranks), lengths=[7, 90])
                cases.assert_same_bits(state_of(restarted), end)


def a_train_is_even_wherever_it_ends(ranks):
    for way in ("split", "whole"):
        with mock.patch.dict(os.environ, SYMPIM_MPI_SHARE=way):
            tracker = Tracker.start(deck(LINAC, "beam.train.count=150", cases.UNEVEN), ranks)
        assert tracker.sharing.name == WAYS[way]
        dealt = np.array(ranks.gather(tracker.arrays.beam.schedule["count"].cumsum()))  # [rank, bunch]
        assert dealt.sum(axis=0).tolist() == list(range(11, 1101, 11))
        assert all(is_even(shares) or np.ptp(shares) <= 1 for shares in dealt.T)
        assert [tracker.holdings.shares(made) for made in range(1, 101)] == dealt.T.tolist()


def a_turn_takes_a_few_allreduces_whatever_the_fill(ranks):
    """One for each of the ring's two legs, or two where bunches are split. A call's end takes a few more."""
    for way, each_turn in (("whole", 2), ("split", 4)):
        for frequency, bunches in (("50 MHz", 12), ("250 MHz", 60)):
            settings = (
                f"beam.train.frequency={frequency}",
                "beam.charge=2 nC",
                "ring.turns=30",
                "output.every_steps=1e6",
            )
            with cases.shared(way):
                tracker = advance_to(Tracker.start(deck(RING, *settings), ranks), 2 * bunches)
            before = int(tracker.arrays.mpi["calls"])
            calls = int(advance_to(tracker, 22 * bunches).arrays.mpi["calls"]) - before
            assert 20 <= calls <= (20 + 5) * each_turn, (way, bunches, calls)


def small_work_is_done_without_messages(ranks):
    for name in ("four_particles", "storage_ring"):
        with mock.patch.dict(os.environ, SYMPIM_MPI_SHARE=""):
            simulation = Simulation(load_deck(name))
        simulation.step(50)
        timing = simulation.summary()["timing"]
        assert (timing["sharing"], timing["allreduces"], timing["allreduce_bytes"]) == ("none", 0, 0)


def each_particle_is_on_one_rank(ranks):
    """In flight, and in the last bunch once all have left."""

    def particles_on(comm, deck):
        simulation = Simulation(deck, comm=comm)
        for steps in (9, 10**6):
            simulation.step(steps)
            parts = comm.allgather(simulation.particles())
            joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            yield {name: values[np.lexsort((joined["id"], joined["slot"]))] for name, values in joined.items()}

    single = deck(LINAC[: LINAC.index("train =")] + LINAC[LINAC.index("[[cavity]]") :], "run.model=thick")
    for each in (single, *map(cases.deck_of, ("losses", "ring with losses", "rigid ring"))):
        expected = list(particles_on(cases.alone().comm, each))
        assert any(len(particles["id"]) for particles in expected)
        for way in WAYS:
            with cases.shared(way):
                for found, of_one_rank in zip(particles_on(ranks.comm, each), expected, strict=True):
                    cases.assert_same_to_round_off(found, of_one_rank)


def checkpoints_of_format_2_go_on(ranks):
    for name in ("ring_on_two_ranks", "train_on_two_ranks"):
        expected = json.loads((STORED / name / "unbroken.json").read_text())
        for way in WAYS:
            folder = Path(f"{name} {way}")
            ranks.on_root(lambda name=name, folder=folder: shutil.copytree(STORED / name / "stored", folder))
            with cases.shared(way):
                found, _ = runner.restart(folder, [], ranks)
            assert (found["steps"], found["timing"]["sharing"]) == (expected["steps"], WAYS[way])
            energies = [np.array([[mode["energy_J"]] for mode in summary["modes"]]) for summary in (found, expected)]
            cases.assert_close(*energies, name)
            cases.assert_close(*(np.array([summary["beam"]["energy_gain_eV"]]) for summary in (found, expected)), name)


CHECKS = {
    2: [checkpoints_of_format_2_go_on, each_particle_is_on_one_rank, small_work_is_done_without_messages],
    3: [
        rings_are_dealt_again_after_losses,
        a_train_is_even_wherever_it_ends,
        a_turn_takes_a_few_allreduces_whatever_the_fill,
    ],
}


def do_checks():
    ranks = Ranks.world()
    for check in CHECKS[ranks.size]:
        check(ranks)


@pytest.mark.parametrize("ranks", CHECKS)
def test_the_checks_hold(mpirun, ranks):
    mpirun.script("from tests.mpi.test_shares import do_checks; do_checks()", ranks=ranks, env=WITH_TESTS)
