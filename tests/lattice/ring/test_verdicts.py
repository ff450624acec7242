"""Instabilities of real bunches that whole, linear ones do not show; and restarts of all that a ring can have."""

import json

import pytest

from sympim_mpi import Deck, ModelWarning, Simulation, find_threshold

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")


def near_the_flat_potential(detuning, **ring):
    optics = {"tune_x": 42.2, "tune_y": 16.28, "beta_x": 8, "beta_y": 5, "momentum_compaction": 3.06e-4}
    main = {"name": "main", "frequency": 99.931e6, "r_over_q": 200, "voltage": 1e6, "held": True}
    third = {"name": "third", "frequency": 299.793e6, "r_over_q": 793, "q_loaded": 20800, "detuning": detuning}
    return Deck(
        run={"model": "thin"},
        ring={"turns": 4000, "harmonic": 176, "energy_loss": 363.8e3, "damping_time_z": 2e-3, "energy_spread": 7.69e-4}
        | ring,
        beam={"kinetic_energy": 3e9, "charge": 24e-9, "macroparticles": 400, "train": {"frequency": 12.491375e6}},
        route={"path": ["rf", "arc"]},
        element=[{"name": "arc", "kind": "arc", **optics}],
        cavity=[{"name": "rf", "shape": "lumped", "length": 0.3, "mode": [main, third]}],
    )


def test_mode_one_is_seen_although_it_hardly_oscillates():
    verdict = Simulation(near_the_flat_potential(105e3)).run()["ring"]["verdict"]
    assert (verdict["state"], verdict["plane"], verdict["mode"] in (1, 21)) == ("unstable", "z", True)
    assert verdict["growth_rate_per_s"] == pytest.approx(900, rel=0.3, abs=0)
    assert Simulation(near_the_flat_potential(130e3)).run()["ring"]["verdict"]["state"] == "stable"


def test_the_threshold_of_mode_one_is_found_by_tracking():
    deck = near_the_flat_potential(105e3)
    with pytest.warns(ModelWarning, match="noise hides the rates"):  # with so few particles
        found = find_threshold(deck)
    assert (found["method"], found["plane"], found["coupled_bunch_mode"] in (1, 21)) == ("tracking", "z", True)
    assert (found["mode"]["name"], "flattened" in found["why_tracked"]) == ("third", True)
    for share, state in ((0.95, "stable"), (1.05, "unstable")):
        changes = {"beam.charge": share * found["threshold_charge_C"], "ring.seed": 1, "ring.turns": 8000}
        assert Simulation(deck.replace(changes)).run()["ring"]["verdict"]["state"] == state


def test_an_empty_start_does_not_make_a_stable_beam_look_displaced(small):
    third = {"name": "third", "frequency": 1.5e9, "r_over_q": 300, "q_loaded": 3e4, "detuning": 135e3}
    ring = {"turns": 3000, "damping_time_z": 1e-4, "energy_spread": 7e-4, "start": "empty"}
    deck = small.deck(third, ring=ring, beam={"points": None, "macroparticles": 500, "charge": 1e-8})
    ring = Simulation(deck).run()["ring"]
    assert ring["verdict"]["state"] == "stable"
    assert (
        max(bunch["swing_deg"] for bunch in ring["fill"]) < 1 < min(abs(bunch["phase_deg"]) for bunch in ring["fill"])
    )


def test_a_mode_on_the_second_sideband_makes_the_lengths_oscillate(small):
    """It is too narrow to reach the first, and the bunch is 0.9 rad of it long."""
    frequency = (4007 + 2 * small.synchrotron_tune) / small.revolution
    mode = {"name": "high", "frequency": frequency, "r_over_q": 0.6, "q_loaded": 2e6}
    ring = {"turns": 6000, "damping_time_z": 1e-3, "energy_spread": 7e-4}
    verdict = Simulation(small.deck(mode, ring=ring, beam={"points": None, "macroparticles": 500})).run()["ring"][
        "verdict"
    ]
    assert (verdict["state"], verdict["plane"], verdict["mode"]) == ("unstable", "length", 7)


def test_shot_noise_that_heats_the_beam_is_told_of_and_goes_with_more_particles(small):
    broad = {"name": "broad", "frequency": 2e10, "r_over_q": 16000, "q_loaded": 1}
    # In 20,000 turns, the 12 % that 400 particles add scatter by 3 % from seed to seed; in these, by 1 %.
    ring = {"turns": 60_000, "damping_time_z": 2.5e-3, "energy_spread": 7e-4}
    deck = small.deck(
        broad, ring=ring, beam={"points": None, "macroparticles": 400, "charge": 1e-9}, train={"count": 1}
    )
    with pytest.warns(ModelWarning, match="above that of radiation.*shot noise of only 400"):
        assert Simulation(deck).run()["ring"]["verdict"]["state"] == "undecided"
    quieter = deck.replace({"beam.macroparticles": 12_800, "ring.turns": 20_000})
    assert Simulation(quieter).run()["ring"]["verdict"]["state"] == "stable"


@pytest.mark.parametrize("stop", [9, 700])
def test_a_light_source_with_feedback_and_chromaticity_restarts_bit_for_bit(cli, tmp_path, assert_same_results, stop):
    settings = "ring.turns=150", "ring.feedback_time_z=1ms", "element.0.chromaticity_y=2", "beam.macroparticles=50"
    deck = "light_source", *(word for setting in settings for word in ("--set", setting))
    assert cli("run", *deck, "--output", "whole").returncode == 0
    assert cli("run", *deck, "--output", "parts", "--stop-after", stop).returncode == 75
    assert cli("restart", "parts").returncode == 0
    assert_same_results(tmp_path / "parts", tmp_path / "whole")
    whole, parts = (json.loads((tmp_path / name / "summary.json").read_text())["ring"] for name in ("whole", "parts"))
    assert parts == whole
