from pathlib import Path

import pytest

from sympim_mpi.deck import parse_deck

# Two passes through a linac of two cavities and a quadrupole, with bunches in both passes at once.
RECIRCULATOR = """
run = { steps_per_period = 40 }
output = { every_steps = 7 }
route = { path = ["linac", "arc", "turn", "linac", "long"], multipass = ["linac"] }
lines = { linac = ["A", "gap", "q", "gap", "B"] }
element = [
    { name = "gap", kind = "drift", length = "30 cm" },
    { name = "long", kind = "drift", length = "2 m" },
    { name = "q", kind = "quadrupole", length = "10 cm", k1 = 3 },
    { name = "turn", kind = "phasing", phase_deg = 180 },
    { name = "arc", kind = "matrix", time = "9 ns", matrix = [
        [0, 2, 0, 0], [-0.5, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1],
    ] },
]

[beam]
charge = "100 pC"
kinetic_energy = "40 MeV"
macroparticles = 21
sigma_x = "0.2 mm"
sigma_y = "0.2 mm"
sigma_z = "1 mm"
emittance_x = 1e-6
emittance_y = 1e-6
offset_x = "0.3 mm"
train = { count = 12, frequency = "650 MHz", pattern = [1, 0.5, 0], charge_jitter = 0.1 }

[[cavity]]
name = "A"
shape = "lumped"
length = "11.53 cm"
mode = [
    { name = "main", frequency = "1.3 GHz", r_over_q = 110, voltage = "2 MV" },
    { name = "dipole", azimuthal = 1, frequency = "1.8 GHz", r_over_q = 60, q_loaded = 1e4 },
]

[[cavity]]
name = "B"
shape = "pillbox"
radius = "88.263 mm"
length = "10 cm"
q_loaded = 1e7
mode = [{ name = "TM010", voltage = "1 MV" }, { name = "TM110" }]
"""


@pytest.fixture
def recirculator():
    return lambda *settings: parse_deck(RECIRCULATOR, "recirculator", Path(), settings)


@pytest.fixture
def recirculator_file(tmp_path):
    (tmp_path / "recirculator.toml").write_text(RECIRCULATOR)
    return tmp_path / "recirculator.toml"
