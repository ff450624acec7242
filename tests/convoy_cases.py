"""Small trains and rings that between them take every path of the convoy, and what the tests do with each.

The functions that take ranks or a tracker are collective.
"""

import os
import warnings
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from sympim_mpi import ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.sharing import Sharing
from sympim_mpi.builder import build, cost
from sympim_mpi.deck import parse_deck
from sympim_mpi.kernel import driver
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.run import Tracker
from sympim_mpi.storage.checkpoint import SavedRun, read_checkpoint, write_checkpoint
from tests.plain_convoy import PlainRun

SIZES = """macroparticles = 11
sigma_x = "0.5 mm"
sigma_y = "0.3 mm"
sigma_z = "3 mm"
emittance_x = "2 um"
emittance_y = "1 um"
energy_spread = 1e-3"""
LINAC = f"""
run = {{ model = "thin" }}
route = {{ path = ["linac", "slit"] }}
lines = {{ linac = ["C"] }}

[beam]
charge = "2 nC"
kinetic_energy = "30 MeV"
offset_x = "0.4 mm"
{SIZES}
train = {{ count = 20, frequency = "650 MHz", charge_jitter = 0.1, offset_jitter = "0.3 mm", time_jitter = "3 ps" }}

[[cavity]]
name = "C"
shape = "lumped"
length = "11.53 cm"
mode = [
  {{ name = "main", frequency = "1.3 GHz", r_over_q = 100, q_loaded = 2e3, voltage = "1 MV", phase_deg = -20 }},
  {{ name = "monopole", frequency = "2.17 GHz", r_over_q = 30, q_loaded = 500 }},
  {{ name = "dipole", frequency = "1.83 GHz", azimuthal = 1, r_over_q = 80, q_loaded = 1e3, polarization_deg = 25 }},
]

[[element]]
name = "slit"
kind = "aperture"
half_width = "0.5 m"
"""
BACK = """
[[element]]
name = "back"
kind = "matrix"
time = "7.31 ns"
matrix = [[0.6, 2, 0, 0], [-0.32, 0.6, 0, 0], [0, 0, 0, 3], [0, 0, -0.333333333, 0]]
"""
STRETCHER = """
[[element]]
name = "stretcher"
kind = "matrix"
length = "9 m"
matrix = [
  [1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 1, 9], [0, 0, 0, 0, 0, 1]
]
"""
RING = f"""
run = {{ model = "thin" }}
route = {{ path = ["rf", "slit", "arc"] }}

[ring]
turns = 5
harmonic = 120
energy_loss = "100 keV"
damping_time_x = "20 us"
damping_time_y = "20 us"
damping_time_z = "10 us"
feedback_time_x = "5 us"

[beam]
charge = "20 nC"
kinetic_energy = "500 MeV"
offset_x = "0.2 mm"
{SIZES}
train = {{ frequency = "50 MHz", time_jitter = "10 ps", offset_jitter = "0.2 mm" }}

[[cavity]]
name = "rf"
shape = "lumped"
length = "30 cm"
mode = [
  {{ name = "main", frequency = "500 MHz", r_over_q = 200, voltage = "1 MV", q_loaded = 3e3, detuning = "-60 kHz" }},
  {{ name = "monopole", frequency = "817.52 MHz", r_over_q = 20, q_loaded = 2e3 }},
  {{ name = "dipole", frequency = "1.03 GHz", azimuthal = 1, r_over_q = 80, q_loaded = 1e3, polarization_deg = 25 }},
]

[[element]]
name = "slit"
kind = "aperture"
half_width = "0.5 m"

[[element]]
name = "arc"
kind = "arc"
tune_x = 3.28
tune_y = 2.19
beta_x = "8 m"
beta_y = "5 m"
momentum_compaction = 1e-2
"""
LINEAR = "run.model=linear"
UNEVEN = "beam.train.pattern=[1, 0.4, 0, 1.5, 1, 0]"
ADJACENT = 'lines={ linac = ["C", "C", "C"] }'
PASSES = 'route.path=["linac", "back", "linac", "slit", "back", "linac"]', 'route.multipass=["linac"]'
SLOW_LOOP = 'cavity.0.mode.0.feedback={ gain = 5, integral_time = "0.2 us", delay = "9 ns" }'
FAST_LOOP = 'cavity.0.mode.0.feedback={ gain = 80, integral_time = "0.1 us", delay = "0.5 ns" }'
SLIT_BETWEEN = 'route.path=["C", "slit", "C"]'
NOISE = "ring.geometric_emittance_x=50 nm", "ring.geometric_emittance_y=5 nm", "ring.energy_spread=0.1 %"
SHORT_WAKE = 'cavity.0.short_range={ iris_radius = "35 mm", gap = "90 mm", period = "115 mm" }'
Q_OF_1 = "cavity.0.mode.1.q_loaded=1"


def rigid(text):
    return text.replace(SIZES, "points = [[0, 0, 0]]")


class Case(NamedTuple):
    text: str
    settings: tuple[str, ...] = ()
    has_reference: bool = True  # which knows no thick cavities, quantum excitation or short wakes


CASES = {
    "uneven train": Case(LINAC, (UNEVEN,)),
    "uneven train, linear": Case(LINAC, (UNEVEN, LINEAR)),
    "overlapping bunches": Case(LINAC, ("beam.sigma_z=8 cm", "beam.train.frequency=1.3 GHz", "beam.train.count=12")),
    "overtaking bunches": Case(LINAC, ("beam.train.time_jitter=3 ns", ADJACENT, "beam.train.count=12")),
    "adjacent cavities": Case(LINAC, (ADJACENT, "beam.train.count=10")),
    "three passes": Case(LINAC + BACK, (*PASSES, UNEVEN)),
    "three passes, linear": Case(LINAC + BACK, (*PASSES, LINEAR, ADJACENT, "beam.train.count=8")),
    "losses": Case(LINAC + BACK, (*PASSES, "element.0.half_width=0.4 mm", "beam.train.count=14")),
    "last bunch lost": Case(
        LINAC,
        (SLIT_BETWEEN, "element.0.half_width=2 mm", "beam.train.offset_jitter=3 mm", "beam.train.count=13"),
    ),
    "feedback": Case(LINAC, (SLOW_LOOP, "beam.train.count=30", UNEVEN)),
    "feedback, linear": Case(LINAC + BACK, (*PASSES, SLOW_LOOP, LINEAR, "beam.train.count=10")),
    "samples within bunches": Case(LINAC, (FAST_LOOP, "beam.sigma_z=2 cm", "beam.train.time_jitter=50 ps")),
    "Q of 1": Case(LINAC, (Q_OF_1, "beam.train.count=10")),
    "overdamped": Case(LINAC, ("cavity.0.mode.1.q_loaded=0.4", "beam.train.count=6")),
    "outgrown slices": Case(
        LINAC + STRETCHER, ('route.path=["C", "stretcher", "C"]', "beam.energy_spread=0.01", "beam.train.count=10")
    ),
    "two small bunches": Case(LINAC, ("beam.train.count=2", "beam.macroparticles=2", ADJACENT)),
    "ring": Case(RING),
    "uneven ring, linear": Case(RING, (UNEVEN, LINEAR)),
    "ring with feedback and a Q of 1": Case(
        RING, (UNEVEN, Q_OF_1, 'cavity.0.mode.0.feedback={ gain = 3, delay = "0.15 us" }')
    ),
    "ring with losses": Case(RING, ("element.0.half_width=0.35 mm",)),
    "ring of two bunches": Case(RING, ("beam.train.pattern=[1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0]",)),
    "ring with noise": Case(RING, NOISE, False),
    "settled ring with a short wake": Case(
        RING.replace(SIZES, "macroparticles = 23"), (*NOISE, SHORT_WAKE, "element.1.chromaticity_x=2"), False
    ),
    "train with a short wake": Case(LINAC + BACK, (*PASSES, SHORT_WAKE, "element.0.half_width=0.4 mm"), False),
    "rigid ring": Case(rigid(RING), ('cavity.0.mode.0.feedback={ gain = 3, delay = "0.15 us" }',)),
    "rigid train": Case(rigid(LINAC), (ADJACENT, SLOW_LOOP, UNEVEN, "beam.train.count=40")),
    "rigid passes, linear": Case(rigid(LINAC) + BACK, (*PASSES, LINEAR, "element.0.half_width=0.12 mm")),
    "thick train with losses": Case(
        LINAC,
        ("run.model=thick", "run.step=60 ps", SLIT_BETWEEN, "element.0.half_width=0.6 mm", "beam.train.count=4"),
        False,
    ),
}  # fmt: skip
WAYS = {"split": "split bunches", "whole": "whole bunches", "none": "none"}


@cache
def deck_of(name):
    """With no rows of the history, since each would end a batch."""
    return parse_deck(CASES[name].text, name, Path(), [*CASES[name].settings, "output.every_steps=1e6"])


@contextmanager
def shared(way):
    """Within this, work is shared that way. A train's bunches go whole from the fourth on, since these are short."""
    with (
        mock.patch.dict(os.environ, SYMPIM_MPI_SHARE=way),
        mock.patch.object(Sharing, "of_train", lambda ranks: Sharing(ranks, range(3, NEVER))),
        mock.patch.object(cost, "WORTH_SHARING", 0.0),
        warnings.catch_warnings(action="ignore", category=ModelWarning),
    ):
        yield


@cache
def built_on(ranks, name):
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return build(deck_of(name), ranks)


@cache
def alone():
    return Ranks.alone()


def start(name, ranks, every_steps=10**6):
    built = built_on(ranks, name)
    return Tracker.of(deck_of(name), replace(built, machine=replace(built.machine, every_steps=every_steps)), ranks)


def halfway(name, ranks):
    """A step at which bunches are all along the route, and a ring is in the middle of a turn."""
    return built_on(ranks, name).machine.expected_work()[0] * 3 // 7 | 1


def advance_to(tracker, steps=NEVER, lengths=(NEVER,)):
    """In calls of those lengths, in turn."""
    for length in cycle(lengths):
        if tracker.finished or tracker.steps >= steps:
            return tracker
        tracker.advance(min(length, steps - tracker.steps))


def state_of(tracker):
    """All that a run has come to, as named arrays. It takes the monitors' rows."""
    arrays, bunches = tracker.arrays, tracker.arrays.beam.bunches
    row, amplitudes = tracker.observe()
    state = {name: values for name, values in tracker.take_rows().items() if name.startswith("bunches/")}
    state |= {"steps": tracker.steps, "step": arrays.state["clock"], "lost": arrays.state["lost"]}
    state |= {"amplitudes": amplitudes, "row": row}
    state |= {"centres": tracker.centres().T} if tracker.machine.ring else {}
    places = [place for place in driver.places_in_flight(arrays) if bunches["total"][place]]
    tables = [np.zeros((11, 0))]
    for place in places:
        table, label = tracker.particles(place), bunches[["slot", "passes", "leg"]][place].tolist()
        tables.append(np.vstack([table, np.outer(label, np.ones(table.shape[1]))]))
    particles = np.hstack(tracker.ranks.gather(np.hstack(tables)))
    particles = particles[:, np.lexsort((particles[7], particles[8]))]
    state |= {"points": particles[:6], "ids": particles[7].astype(int), "labels": particles[8:].astype(int)}
    return {name: np.array(value) for name, value in state.items()}


def save(snapshot, path, ranks):
    write_checkpoint(path, SavedRun(0, "{}", {}, snapshot), ranks)


def continued(name, stored, ranks):
    """The state at the end, from a snapshot or from the path of a checkpoint."""
    snapshot = read_checkpoint(stored, ranks).snapshot if isinstance(stored, Path) else deepcopy(stored)
    return state_of(advance_to(Tracker.resume(deck_of(name), snapshot, ranks)))


def two_states(tracker, name, lengths=(NEVER,), snapshots=None):
    """Halfway and at the end. A snapshot of the first is added to `snapshots`."""
    middle = state_of(advance_to(tracker, halfway(name, tracker.ranks), lengths))
    if snapshots is not None:
        snapshots.append(deepcopy(tracker.snapshot()))
    return [middle, state_of(advance_to(tracker, lengths=lengths))]


@cache
def on_one_rank(name):
    return two_states(start(name, alone()), name)


@cache
def plain_states(name):
    """The reference after as many passages as `two_states`, each with its amplitudes at that time."""
    run, amplitudes = PlainRun(built_on(alone(), name)), []
    middle, end = on_one_rank(name)
    for state, passages in ((middle, halfway(name, alone())), (end, end["steps"] if run.machine.ring else NEVER)):
        run.advance_to(passages)
        amplitudes.append((run.passages, run.amplitudes_at(state["step"]), state["step"]))
    return run, amplitudes


def assert_close(found, expected, name, within=1e-9):
    """To a share of the largest value; for a table, of that in each row."""
    scale = np.nanmax(np.abs(expected), axis=-1, keepdims=True, initial=0.0) + 1e-300
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=within, err_msg=name)


def assert_as_the_reference(states, name):
    run, expected = plain_states(name)
    rest_energy = run.machine.physics.species.rest_energy
    seen = []
    for state, (passages, amplitudes, step) in zip(states, expected, strict=True):
        assert (state["steps"], state["step"]) == (passages, step)
        assert_close(state["amplitudes"][:, None], amplitudes[:, None], "amplitudes")
        arrivals = [run.arrivals[label] for label in dict.fromkeys(map(tuple, state["labels"].T))]
        assert state["ids"].tolist() == [number for ids, _ in arrivals for number in ids]
        assert_close(state["points"], np.hstack([np.zeros((6, 0)), *(points for _, points in arrivals)]), "points")

        labels = list(zip(state["bunches/slot"], state["bunches/pass"], strict=True))
        columns = ("charge_C", "x_m", "kinetic_energy_eV", "sigma_x_m", "sigma_t_s")
        rows = np.array([state[f"bunches/{column}"] for column in columns]) / np.c_[[1, 1, rest_energy, 1, 1]]
        kept = 3 if run.machine.has_rigid_bunches else 5
        assert_close(rows[:kept], np.reshape([run.rows[label] for label in labels], (-1, 5)).T[:kept], "rows")
        seen += labels
    assert len(set(seen)) == len(seen) > 0
    assert run.machine.ring or set(seen) == set(run.rows)


def assert_same_bits(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, err_msg=name, strict=True)


def assert_same_to_round_off(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if value.dtype.kind == "i":
            np.testing.assert_array_equal(found[name], value, err_msg=name)
        else:
            assert_close(found[name], value, name)
