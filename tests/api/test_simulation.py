import json

import numpy as np
import pytest

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, Output, Run, Simulation, Train

CAVITY = Cavity(shape="box", width=0.5, height=0.4, length=0.1, mode=[Mode(name="TM110", voltage="511 kV")])


def deck(run=None, **beam):
    points = [[0.0, 0.0, -0.01], [0.01, 0.0, 0.0]]
    beam = Beam(charge="192 nC", gamma=50, points=points, **beam)
    return Deck(beam=beam, cavity=[CAVITY], output=Output(every_steps=10), run=run or Run(step=3e-12))


def test_stepping_shows_the_state_as_arrays():
    simulation = Simulation(deck())
    start, before = simulation.time, simulation.particles()
    simulation.step(50)
    after = simulation.particles()
    assert (simulation.steps, simulation.finished, simulation.summary()["status"]) == (50, False, "stopped")
    assert after["id"].tolist() == [0, 1]
    assert after["weight"] == pytest.approx([96e-9] * 2)
    assert after["z"] - before["z"] == pytest.approx(299792458 * (simulation.time - start), rel=1e-3)
    gained = after["weight"] @ (after["pz"] - before["pz"])
    lost = simulation.summary()["energy"]["initial_J"] - abs(simulation.amplitudes()[0]) ** 2 / 2
    assert gained == pytest.approx(lost, rel=1e-3)


def test_the_history_balances_in_every_row_and_ends_with_the_run():
    simulation = Simulation(deck())
    summary = simulation.run()
    history = simulation.history()
    total = history["beam_energy_J"] + history["mode_energy_J"].sum(axis=1)
    assert len(total) == summary["steps"] // 10 + 2
    assert np.ptp(total) < 1e-6 * total[0]
    assert history["time_s"][-1] == summary["time_s"]


def test_a_folder_gets_what_the_command_writes(tmp_path):
    simulation = Simulation(deck())
    simulation.step(5)
    summary = simulation.run(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == summary
    assert summary["beam"] == Simulation(deck()).run()["beam"]
    with pytest.raises(InputError, match="out"):
        Simulation(deck()).run(tmp_path / "out")


def test_max_steps_ends_a_run_as_finished():
    summary = Simulation(deck(Run(step=3e-12, max_steps=30))).run()
    assert (summary["status"], summary["steps"]) == ("finished", 30)
    assert 0 < summary["beam"]["energy_gain_eV"] < 2e5


def test_memory_holds_only_the_bunches_in_flight():
    simulation = Simulation(deck(train=Train(count=10**7, frequency=10e9), particle_radius=1e-3))
    simulation.step(20_000)
    slots = np.unique(simulation.particles()["slot"])
    assert slots[0] > 500
    assert 3 <= len(slots) <= 4
    assert len(simulation._tracker.arrays.beam.bunches) < 10


def test_wrong_arguments_are_named():
    with pytest.raises(InputError, match="load_deck"):
        Simulation("deck.toml")
    with pytest.raises(InputError, match="whole number"):
        Simulation(deck()).step(-1)
