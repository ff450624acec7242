"""A ring as users run it: its input, its restarts, its ranks, its losses and its report."""

import json

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, examples, load_results

RADIATING = """
    run = { model = "thin" }
    route = { path = ["rf", "bpm", "arc"] }
    probe = [{ position = 0.1 }]

    [ring]
    turns = 150
    harmonic = 40
    energy_loss = "100 keV"
    damping_time_x = "10 us"
    damping_time_z = "5 us"
    geometric_emittance_x = "5 nm"
    energy_spread = "0.05 %"

    [beam]
    charge = "1 nC"
    kinetic_energy = "500 MeV"
    macroparticles = 21
    sigma_x = "0.1 mm"
    sigma_y = "0.1 mm"
    sigma_z = "3 mm"
    train = { frequency = "62.5 MHz", pattern = [1, 0.5, 0], offset_jitter = "1 mm", time_jitter = "20 ps" }

    [[element]]
    name = "bpm"
    kind = "monitor"

    [[element]]
    name = "arc"
    kind = "arc"
    tune_x = 2.3
    tune_y = 1.2
    beta_x = "3 m"
    beta_y = "3 m"
    momentum_compaction = 0.02

    [[cavity]]
    name = "rf"
    shape = "lumped"
    length = "30 cm"
    mode = [
      { name = "main", frequency = "500 MHz", r_over_q = 200, voltage = "500 kV", held = true },
      { name = "dipole", frequency = "800 MHz", r_over_q = 50, q_loaded = 5000, azimuthal = 1 },
    ]
"""


@pytest.fixture
def radiating(tmp_path):
    (tmp_path / "ring.toml").write_text(RADIATING)
    return tmp_path / "ring.toml"


@pytest.mark.parametrize("model", ["thin", "thick"])
def test_a_restart_is_bit_for_bit_and_can_add_turns(cli, radiating, tmp_path, assert_same_results, model):
    deck = radiating, "--set", f"run.model={model}"
    assert cli("run", *deck, "--output", "whole").returncode == 0
    assert cli("run", *deck, "--output", "parts", "--set", "ring.turns=71", "--stop-after", 133).returncode != 0
    assert cli("restart", "parts").returncode == 0
    assert json.loads((tmp_path / "parts/summary.json").read_text())["ring"]["turns"] == 71
    assert "ring.turns: the checkpoint is already beyond" in cli("restart", "parts", "--set", "ring.turns=9").stderr
    assert cli("restart", "parts", "--set", "ring.turns=150").returncode == 0
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


def test_two_ranks_agree_with_one(cli, mpirun, radiating, tmp_path):
    assert cli("run", radiating, "--output", "one").returncode == 0
    assert cli("run", radiating, "--output", "two", "--stop-after", 100).returncode != 0
    result = mpirun("restart", "two", ranks=2)
    assert result.returncode == 0, result.stderr
    one, two = (load_results(tmp_path / name) for name in ("one", "two"))
    assert two.summary["ranks"] == 2
    for name, values in one.tables["bunches"].items():
        np.testing.assert_allclose(
            two.tables["bunches"][name], values, rtol=0, atol=1e-7 * values.abs().max(), err_msg=name
        )
    assert two.summary["energy"]["radiated_J"] == pytest.approx(one.summary["energy"]["radiated_J"], rel=1e-9, abs=0)


def test_the_example_reports_its_unstable_mode(cli, tmp_path):
    result = cli("run", "storage_ring", "--output", "ring")
    assert (result.returncode, result.stderr) == (0, "")
    assert "mode 7, +3" in result.stdout
    assert cli("plot", "ring").returncode == 0
    assert "longitudinal mode 7" in (tmp_path / "ring/report.html").read_text()
    assert {"coupled-bunch.png", "turns.png"} <= {path.name for path in (tmp_path / "ring").iterdir()}
    assert len(load_results(tmp_path / "ring").tables["coupled_bunch_modes"]) == 60


def test_bunches_that_are_lost_leave_the_ring_and_the_rate_is_still_found(small):
    frequency = (327 - small.tunes["x"]) / small.revolution
    mode = {"name": "dipole", "frequency": frequency, "r_over_q": 1000, "q_loaded": 3000, "azimuthal": 1}
    deck = small.deck(mode, train={"offset_jitter": 1e-5}, cavity={"radius": 0.005}, ring={"turns": 20_000})
    with pytest.warns(ModelWarning):
        summary = Simulation(deck).run()
    assert "was lost" in summary["warnings"][0]
    assert summary["beam"]["lost"] >= 5
    assert summary["energy"]["relative_error"] < 1e-9
    assert small.rates(summary, "x")[3] == pytest.approx(small.transverse_rate(3, "x", mode), rel=0.03, abs=0)
    json.dumps(summary, allow_nan=False)


@pytest.mark.parametrize("steps", [0, 3, 14, 25])
def test_a_ring_has_a_summary_at_any_moment(small, steps):
    simulation = Simulation(small.deck())
    simulation.step(steps)
    ring = json.loads(json.dumps(simulation.summary(), allow_nan=False))["ring"]
    assert (ring["turns"], len(ring["fill"])) == (max(0, steps // 10 - 1), 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train": {"frequency": "26 MHz"}}, r"beam.train.frequency: gives 10.4 slots .* 10 slots have 25000000 Hz"),
        ({"train": {"count": 500}}, r"beam.train.count: .* one turn is injected"),
        ({"ring": {"harmonic": None}}, r"ring.harmonic: missing"),
        ({"ring": {"harmonic": None, "revolution_time": "401 ns"}}, r"ring.revolution_time: .* 200.5 periods"),
        ({"ring": {"energy_spread": 1e-3}}, r"ring.energy_spread: .* add damping_time_z"),
        ({"ring": {"turns": 10**15}}, r"ring.turns: .* too many steps"),
        ({"arc": {"tune_x": 9.0}}, r"ring: its transverse motion is unstable, or has a whole"),
        ({"fundamental": {"voltage": None, "held": False}}, r"ring.harmonic: no cavity has a voltage"),
        ({"route": {"path": ["2*one"], "multipass": ["one"]}, "lines": {"one": ["rf", "arc"]}}, r"once a turn"),
        ({"element": [{"name": "arc", "kind": "drift", "length": 100}]}, r"ring: .* takes 334.5\d+ ns, and a turn"),
        ({"route": None}, r"route: missing, and a ring is a route that closes"),
        ({"route": {"path": ["2*arc", "rf", "arc", "rf"]}, "run": {"solenoid_field": 1}}, r"run.solenoid_field"),
    ],
)
def test_a_ring_that_cannot_be_is_refused(small, changes, message):
    with pytest.raises(InputError, match=message):
        Simulation(small.deck(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fundamental": {"phase_deg": -78.46}}, r"phase_deg: .* stable phase that restores 300 keV a turn is 78.46°"),
        ({"fundamental": {"voltage": 2e5}}, r"ring.energy_loss: at no phase can 200 kV"),
        ({"ring": {"damping_time_z": 1e-3, "energy_spread": 1e-3}}, r"with only 1 of them"),
    ],
)
def test_a_ring_in_doubt_is_warned_of(small, changes, message):
    with pytest.warns(ModelWarning, match=message):
        Simulation(small.deck(**changes))


def test_the_phase_allows_for_a_harmonic_cavity_which_must_be_an_exact_harmonic(small):
    third = {"name": "third", "frequency": 1.5e9, "r_over_q": 90, "voltage": 3e5, "held": True, "phase_deg": -100}
    ring = Simulation(small.deck(third, ring={"turns": 200})).run()["ring"]
    needed = small.loss - 3e5 * np.cos(np.radians(100))
    assert ring["synchronous_phase_deg"] == pytest.approx(
        np.degrees(np.arccos(needed / small.voltage)), rel=1e-9, abs=0
    )
    assert max(abs(bunch["energy_offset_eV"]) + bunch["swing_deg"] for bunch in ring["fill"]) < 1e-2
    with pytest.warns(ModelWarning, match="Make its frequency 1500000000 Hz"):
        Simulation(small.deck(third | {"frequency": 1.5001e9}))


def test_a_pasted_ring_is_pointed_to_what_serves(small):
    matrix = np.eye(6)
    matrix[4, 5] = -0.4
    tables = small.tables(route=None, element=[], arc=()) | {"ring": None}
    tables["beam"]["train"]["count"] = 10
    with pytest.raises(InputError, match=r"arc: 1,200 equal turns .* add a Ring\(...\)"):
        Simulation(Deck(**tables, arc=1200 * [{"time": small.revolution, "matrix": matrix.tolist()}]))
    assert Simulation(Deck(**tables, arc=30 * [{"time": small.revolution, "matrix": np.eye(4).tolist()}])).steps == 0
    assert "[ring]" in examples.read("storage_ring")
