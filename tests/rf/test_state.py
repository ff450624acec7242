"""The RF system's state: it does not depend on who looks, on restarts, or on the number of ranks."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sympim_mpi import ModelWarning, Simulation, find_threshold, load_results
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import runner

# A loop with all that it can have, and a pulsed structure. Both are passed twice.
DECK = """
[run]
duration = "9 us"

[beam]
charge = "5 nC"
kinetic_energy = "100 MeV"
macroparticles = 6
sigma_x = "0.2 mm"
sigma_y = "0.2 mm"
sigma_z = "0.5 mm"
train = { frequency = "2.6 MHz", count = 9, delay = "2 us", pattern = [1, 1, 0], charge_jitter = 0.1 }

[[cavity]]
shape = "lumped"
length = "0.1153 m"

[[cavity.mode]]
name = "fundamental"
frequency = "1.3 GHz"
r_over_q = 100
q_loaded = 8e3
q0 = 3e4
voltage = "0.5 MV"
max_power = "400 kW"
feedback = { gain = 2, integral_time = "3 us", delay = "0.3 us" }
pulse = { times = [0, 1.5e-6, 4e-6], amplitude = [0, 1, 1], period = "4.5 us" }
feed_forward = {}
microphonics = { amplitude = "5 kHz", frequency = "100 kHz" }

[[cavity]]
shape = "travelling"
frequency = "1.3 GHz"
cells = 4
phase_advance_deg = 120
group_velocity = [0.004, 0.002]
r_over_q_per_length = 2000
q0 = [2e4, 1.8e4]
generator_power = "1 MW"
pulse = { start = "1.8 us", stop = "4 us" }

[[arc]]
time = "500 ns"
matrix = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
"""

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")


def deck(*settings):
    return parse_deck(DECK, "rf.toml", Path(), settings)


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
def test_looking_at_a_run_does_not_change_it(model):
    unseen, seen = (Simulation(deck(f"run.model={model}", f"output.every_steps={every}")) for every in (10**6, 1))
    expected = unseen.run()
    while not seen.finished:
        seen.step(1 if model != "thick" else 37)
        seen.amplitudes()
    assert expected["ports"][0]["saturated_time_s"] > 0
    assert max(port["balance_error"] for port in expected["ports"]) < 1e-9
    assert seen.summary()["ports"] == expected["ports"]
    np.testing.assert_array_equal(seen.amplitudes(), unseen.amplitudes())


@pytest.mark.parametrize(("model", "every"), [("thick", 101), ("linear", 5), ("thin", 7)])
def test_a_restart_is_bit_for_bit(tmp_path, assert_same_results, model, every):
    own = deck(f"run.model={model}", f"checkpoint={{every_steps = {every}, keep = 100}}")
    runner.run(own, tmp_path / "whole", Ranks.alone())
    checkpoints = sorted((tmp_path / "whole" / "checkpoints").iterdir())
    assert len(checkpoints) > 3
    for number in {0, len(checkpoints) // 2, len(checkpoints) - 2}:
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        for later in [
            folder / "summary.json",
            *(folder / "checkpoints" / own.name for own in checkpoints[number + 1 :]),
        ]:
            later.unlink()
        runner.run(own, folder, Ranks.alone(), resume=True)
        assert_same_results(folder, tmp_path / "whole")


@pytest.mark.parametrize("duration", ["1 us", "3.3 us", "7 us"])
def test_a_run_that_is_lengthened_is_the_long_one(tmp_path, assert_same_results, duration):
    runner.run(deck("run.model=thin"), tmp_path / "whole", Ranks.alone())
    runner.run(deck("run.model=thin", f"run.duration={duration}"), tmp_path / "parts", Ranks.alone())
    runner.run(deck("run.model=thin"), tmp_path / "parts", Ranks.alone(), resume=True)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize("count", [1, 4, 5, 6])
@pytest.mark.parametrize("model", ["thick", "thin"])
def test_feed_forward_follows_a_train_that_is_lengthened(tmp_path, assert_same_results, model, count):
    runner.run(deck(f"run.model={model}"), tmp_path / "whole", Ranks.alone())
    runner.run(deck(f"run.model={model}", f"beam.train.count={count}"), tmp_path / "parts", Ranks.alone())
    runner.run(deck(f"run.model={model}"), tmp_path / "parts", Ranks.alone(), resume=True)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


def test_two_ranks_give_what_one_gives(mpirun, tmp_path):
    (tmp_path / "rf.toml").write_text(DECK)
    settings = "cavity.1.model=linear", "checkpoint.every_steps=300"
    result = mpirun("run", "rf.toml", "--output", "two", *(f"--set={own}" for own in settings), ranks=2)
    assert result.returncode == 0, result.stderr
    found = json.loads((tmp_path / "two" / "summary.json").read_text())["ports"]
    for port, alone in zip(found, Simulation(deck(*settings)).run()["ports"], strict=True):
        for name in ("forward_energy_J", "reflected_energy_J", "beam_energy_J", "voltage_V"):
            assert port[name] == pytest.approx(alone[name], rel=1e-9)


def test_the_ports_are_drawn_and_loaded(tmp_path):
    summary = runner.run(deck("run.model=thin"), tmp_path / "run", Ranks.alone())
    results = load_results(tmp_path / "run")
    last = results.tables["port_history"].iloc[-1]
    assert last["port_1_output_energy_J"] == summary["ports"][1]["output_energy_J"] > 0
    assert results.tables["ports"]["forward_energy_J"].tolist() == [own["forward_energy_J"] for own in summary["ports"]]
    drawn = [line for axes in results.figures["rf"].axes for line in axes.get_lines() if line.get_label() == "Forward"]
    assert np.nanmax(drawn[0].get_ydata()) == pytest.approx(1e6, rel=0.45)


@pytest.mark.filterwarnings("default::sympim_mpi.ModelWarning")
def test_a_threshold_search_holds_what_the_rf_system_holds():
    dipole = "{name = 'dipole', frequency = 1.87e9, r_over_q = 50, azimuthal = 1, q_loaded = 1e6}"
    matrix = "arc.0.matrix=[[1, 10, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]"
    beam = "beam={charge = 1e-12, kinetic_energy = 1e8, points = [[0, 0, 0]], train = {frequency = 1.3e9}}"
    common = "run.model=thin", f"cavity.0.mode.1={dipole}", matrix, beam, "arc.0.time=10 ns"
    held = "cavity.0.mode.0={name = 'fundamental', frequency = 1.3e9, r_over_q = 100, voltage = 5e5, held = true}"
    with pytest.warns(ModelWarning, match="the search holds fundamental, which has feedback"):
        found = find_threshold(deck(*common, "cavity.1="))
    assert found["threshold_A"] == pytest.approx(
        find_threshold(deck(*common, "cavity.1=", held))["threshold_A"], rel=1e-6
    )
    with pytest.warns(ModelWarning, match="the search holds the travelling wave"):
        assert find_threshold(deck(*common, held))["threshold_A"] == pytest.approx(found["threshold_A"], rel=0.2)
