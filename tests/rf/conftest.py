from pathlib import Path

import pytest

from sympim_mpi.deck import parse_deck

CAVITY = """
[run]
model = "thin"

[beam]
charge = "8 nC"
kinetic_energy = "1 GeV"
points = [[0.0, 0.0, 0.0]]
train = { frequency = "1 MHz", count = 25 }

[[cavity]]
shape = "lumped"
length = "0.1153 m"

[[cavity.mode]]
name = "fundamental"
frequency = "1300 MHz"
r_over_q = 1036
q_loaded = 3e6
"""

STRUCTURE = """
[run]
model = "thin"

[beam]
charge = "0 nC"
kinetic_energy = "2 GeV"
points = [[0.0, 0.0, 0.0]]
train = { frequency = "119 MHz", count = 1, delay = "6 us" }

[[cavity]]
shape = "travelling"
frequency = "2856 MHz"
cells = 30
phase_advance_deg = 120
group_velocity = 0.012
r_over_q_per_length = 4200
q0 = 13500
generator_power = "20 MW"
"""


@pytest.fixture
def cavity():
    """The deck of a superconducting cavity, with keys of its mode, and other settings as for --set."""

    def make(*settings, **mode):
        own = [f"cavity.0.mode.0.{name}={value}" for name, value in mode.items()]
        return parse_deck(CAVITY, "my.toml", Path(), [*own, *settings])

    return make


@pytest.fixture
def structure():
    """The deck of a constant-impedance structure, with keys of its cavity, and other settings as for --set."""

    def make(*settings, **keys):
        own = [f"cavity.0.{name}={value}" for name, value in keys.items()]
        return parse_deck(STRUCTURE, "my.toml", Path(), [*own, *settings])

    return make
