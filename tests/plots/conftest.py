"""Small real runs, made once."""

import shutil
from contextlib import ExitStack

import pytest

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.plots.results import open_results
from sympim_mpi.plots.style import house_style
from sympim_mpi.run import runner

TRAIN = r"""
title = '<script>alert(1)</script> $\frac$ & 空洞'
run = { step = "5 ps" }
output = { every_steps = 3 }
probe = [{ position = "2 cm" }]

[beam]
charge = "1 nC"
kinetic_energy = "100 MeV"
points = [[0.001, 0, 0]]
train = { count = 6, frequency = "1 GHz" }

[[cavity]]
shape = "lumped"
length = "5 cm"
mode = [
  { name = '_<b>$\x$', frequency = "1 GHz", r_over_q = 100, voltage = "10 kV", q_loaded = 1e3 },
  { name = "dipole", frequency = "1.5 GHz", r_over_q = 50, azimuthal = 1, q_loaded = 1e3 },
]

[[arc]]
time = "3 ns"
matrix = [[-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
"""


@pytest.fixture
def train_text():
    return TRAIN


@pytest.fixture(scope="session")
def finished_train(tmp_path_factory):
    folder = tmp_path_factory.mktemp("train")
    runner.run(parse_deck(TRAIN, "train", folder), folder, Ranks.alone())
    return folder


@pytest.fixture
def train(finished_train, tmp_path):
    """A folder of results that the test may spoil."""
    return shutil.copytree(finished_train, tmp_path / "train")


@pytest.fixture
def run(tmp_path):
    """run(text, *settings, **flags) runs a deck, and returns its folder."""

    def call(text, *settings, **flags):
        runner.run(parse_deck(text, "deck", tmp_path, settings), tmp_path / "run", Ranks.alone(), **flags)
        return tmp_path / "run"

    return call


@pytest.fixture
def opened():
    """opened(folder) gives a run's results, ready to be drawn."""
    with ExitStack() as files, house_style():
        yield lambda folder: open_results(folder, files)
