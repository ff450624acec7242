"""Decks with cavities that are given by their wall."""

import json
from math import pi

import pytest
from scipy.constants import c, mu_0

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, ModelWarning, Run, Simulation, Train, list_modes
from sympim_mpi.builder import machine
from tests.walls import LENGTH, PILLBOX_POINTS, RADIUS, TESLA_KEYS

PILLBOX = {"shape": "contour", "wall": PILLBOX_POINTS, "max_frequency": 2e9, "max_azimuthal": 2}
CELLS = {"shape": "elliptical", "cells": 2, "pipe_length": 0.08, "mid_cell": TESLA_KEYS, "max_frequency": 2.6e9}
BEAM = {"charge": 1e-9, "kinetic_energy": 2e7, "points": [[0.01, 0.004, 0]]}
DECK = """
[run]
step = "10 ps"

[beam]
charge = "1 nC"
kinetic_energy = "20 MeV"
macroparticles = 7
sigma_x = "2 mm"
sigma_y = "2 mm"
sigma_z = "1 mm"
train = { frequency = "1.3 GHz", count = 3 }

[[cavity]]
shape = "contour"
file = "wall.csv"
max_frequency = "1.9 GHz"
q_loaded = 1e4
"""
WITHOUT_SOLVER = """
import sys
sys.modules["ngsolve"] = sys.modules["sympim_mpi.cavity.walls.cache"] = None
from sympim_mpi.cli import main
main(["restart", "parts"])
"""


def deck_of(cavity, model="thick", **beam):
    return Deck(run=Run(model=model, step=4e-12), beam=Beam(**BEAM | beam), cavity=[Cavity(**cavity)])


def modes_of(cavity, **beam):
    return {mode["name"]: mode for mode in list_modes(deck_of(cavity, **beam))["modes"]}


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
def test_a_pillbox_given_by_its_wall_acts_as_the_analytic_one(model):
    """With a field of its own, and a beam that drives both polarisations of every order."""
    field = {"voltage": 2e6, "phase_deg": -20}
    analytic = {"shape": "pillbox", "radius": RADIUS, "length": LENGTH, "max_frequency": 2e9}
    names = ["TM010", "TE111", "TE111"]
    analytic["mode"] = [
        Mode(name=name, **keys) for name, keys in zip(names, [field, {}, {"polarization_deg": 90}], strict=True)
    ]
    exact = Simulation(deck_of(analytic, model, charge=1e-7)).run()
    solved = Simulation(deck_of(PILLBOX | {"mode": [Mode(name="fundamental", **field)]}, model, charge=1e-7)).run()
    for name in ("energy_gain_eV", "kick_x_eV", "kick_y_eV"):
        assert solved["beam"][name] == pytest.approx(exact["beam"][name], rel=2e-4)
    energies = [{mode["name"]: mode["energy_J"] for mode in own["modes"]} for own in (solved, exact)]
    for name, other in {"m0_1": "TM010", "m0_2": "TM011", "m1_2": "TM110", "m1_2s": "TM110s"}.items():
        assert energies[0][name] == pytest.approx(energies[1][other], rel=2e-4)


def test_a_modes_q_is_the_first_that_is_stated(tmp_path):
    solved = modes_of(CELLS)
    measured = solved["m1_2"]["frequency_Hz"] - 2e6
    (tmp_path / "measured.csv").write_text(f"frequency [Hz],Q\n{measured},3000\n")
    cavity = CELLS | {
        "mode": [Mode(name="Fundamental", q_loaded=3e6), Mode(name="M1_2s", q_loaded=2000)],
        "mode_table": {"file": tmp_path / "measured.csv", "azimuthal": 1},
        "band": [{"azimuthal": 1, "q_loaded": 4e4}, {"min_frequency": 2e9, "q_loaded": 500}],
        "q_loaded": 7e5,
    }
    modes = modes_of(cavity)
    expected = {"m0_2": 3e6, "m1_2s": 2000, "m1_2": 3000, "m1_1": 4e4, "m1_1s": 4e4, "m0_3": 500, "m0_1": 7e5}
    assert {name: modes[name]["q_loaded"] for name in expected} == expected
    assert [modes[name]["frequency_Hz"] for name in ("m1_2", "m1_2s")] == pytest.approx([measured] * 2, rel=1e-14)
    (match,) = list_modes(deck_of(cavity))["walls"][0]["matches"]
    assert (match["mode"], match["solved_frequency_Hz"]) == ("m1_2", solved["m1_2"]["frequency_Hz"])


def test_the_walls_losses_give_q0_and_limit_the_loaded_q():
    copper = PILLBOX | {"conductivity": "58 MS/m"}
    mode = modes_of(copper)["m0_1"]
    skin_depth = (pi * mode["frequency_Hz"] * mu_0 * 58e6) ** -0.5
    assert mode["q_loaded"] == pytest.approx(RADIUS * LENGTH / (RADIUS + LENGTH) / skin_depth, rel=1e-3)
    with pytest.warns(ModelWarning, match="above the wall's Q₀"):
        assert modes_of(copper | {"q_loaded": 1e6})["m0_1"]["q_loaded"] == mode["q_loaded"]
    with pytest.raises(InputError, match=r"mode.0.q_loaded: 1e\+06 is more than the wall alone allows"):
        modes_of(copper | {"mode": [Mode(name="m0_1", q_loaded=1e6)]})


def test_a_generator_shares_its_power_with_the_wall():
    """With a matched coupler, all of it goes into the wall in the end: U = Q₀P/ω."""
    copper = PILLBOX | {"conductivity": 58e6, "max_frequency": 1.2e9}
    (mode,) = modes_of(copper).values()
    q0, omega = mode["q_loaded"], 2 * pi * mode["frequency_Hz"]
    driven = copper | {"mode": [Mode(name="fundamental", q_loaded=q0 / 2, generator_power=1e3)]}
    late = Train(frequency=mode["frequency_Hz"], count=1, delay=20 * q0 / omega)
    (filled,) = Simulation(deck_of(driven, "thin", charge=1e-18, train=late)).run()["modes"]
    assert filled["energy_J"] == pytest.approx(q0 * 1e3 / omega, rel=1e-6)


def test_a_passband_can_share_the_fundamentals_port():
    modes = [Mode(name="fundamental", generator_power=1e3), Mode(name="m0_1", shares_port="fundamental", port_sign=-1)]
    assert list(modes_of(CELLS | {"mode": modes, "q_loaded": 1e5}))[:2] == ["m0_2", "m0_1"]


def test_modes_above_the_cutoff_are_marked_and_a_train_is_warned():
    for mode in list_modes(deck_of(CELLS))["walls"][0]["modes"]:
        cutoff = (2.40483, 1.84118)[mode["azimuthal"]] * c / (2 * pi * 0.035)
        assert mode["above_cutoff"] == (mode["frequency_Hz"] > cutoff)
    with pytest.warns(ModelWarning, match=r"m1_\d+, .* would leak away through the beam pipe"):
        modes_of(CELLS, train=Train(frequency=1.3e9, count=5))


def test_the_wall_is_the_aperture_and_the_series_has_its_own_limit():
    def run(x):
        return Simulation(deck_of(CELLS, points=[[0, 0, 0], [x, 0, 0]])).run()

    assert not any("series" in warning for warning in run(0.02)["warnings"])
    with pytest.warns(ModelWarning, match="cavity.0: .* series"):
        assert run(0.032)["beam"]["lost"] == 0
    with pytest.raises(InputError, match=r"outside the walls of cavity.0 \(radius 0.035 m\)"):
        run(0.036)


@pytest.mark.parametrize(
    ("cavity", "message"),
    [
        (PILLBOX | {"wall": [[0, 0], [0, 0.1], [0.1, 0.1]]}, "wall: the wall does not close: it stops at point 3"),
        (PILLBOX | {"wall": None}, "wall: missing"),
        (PILLBOX | {"max_frequency": None}, "max_frequency: missing"),
        (PILLBOX | {"max_frequency": "1 GHz"}, "cavity.0: the cavity has no mode under max_frequency"),
        (PILLBOX | {"max_frequency": "2 THz"}, r"cavity.0: there are about [\d,]+ modes"),
        (PILLBOX | {"tune_to": "3 GHz"}, "max_frequency: must be above tune_to"),
        (PILLBOX | {"mode": [{"name": "TM010"}]}, "mode.0.name: .* not the name of a solved mode"),
        (PILLBOX | {"mode": [{"name": "m1_9"}]}, "m1_9 is not among the solved modes, which end at m0_2 and m1_2"),
        (PILLBOX | {"mode": [{"name": "m0_1"}, {"name": "fundamental"}]}, "mode.1.name: m0_1 is listed twice"),
        (PILLBOX | {"mode": [{"name": "m1_1s", "polarization_deg": 10}]}, "set that of m1_1"),
        (CELLS | {"last_cell": TESLA_KEYS | {"iris_axes": [0.02, 0.019]}}, "last_cell: .* no common tangent"),
        (CELLS | {"mid_cell": TESLA_KEYS | {"iris_radius": 35}}, "mid_cell.iris_radius: a bare 35 means 35 m"),
    ],
)
def test_bad_input_is_refused_by_its_key(cavity, message):
    with pytest.raises(InputError, match=message):
        modes_of(cavity)


def test_modes_prints_the_designers_figures_and_draws_the_wall(cli, tmp_path):
    result = cli("modes", "elliptical_cavity", "--plot", "--output", "out", "--set", "cavity.0.cells=2")
    assert (result.returncode, result.stderr) == (0, "")
    for words in ("every equator_radius was changed by", "G (Ohm)", "Field flatness", "Epk / Eacc"):
        assert words in result.stdout
    assert {"wall-cavity-0-1.png", "wall-cavity-0-speeds.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_a_restart_needs_neither_the_solver_nor_the_file(mpirun, tmp_path, assert_same_results):
    (tmp_path / "wall.csv").write_text("z,r\n" + "".join(f"{z},{r}\n" for z, r in PILLBOX_POINTS))
    (tmp_path / "deck.toml").write_text(DECK)
    assert mpirun("run", "deck.toml", "--output", "whole", ranks=2).returncode == 0
    assert mpirun("run", "deck.toml", "--output", "parts", "--stop-after", "70", ranks=2).returncode == 75
    (tmp_path / "wall.csv").unlink()
    mpirun.script(WITHOUT_SOLVER, ranks=2)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")
    assert len(json.loads((tmp_path / "parts/summary.json").read_text())["modes"]) == 6


def test_a_deck_without_a_wall_never_imports_the_solver(mpirun):
    script = """
import sys
from sympim_mpi.cli import main
try:
    main(["modes", "default"])
finally:
    assert not {"ngsolve", "netgen"} & set(sys.modules)
"""
    assert "TM110" in mpirun.script(script, ranks=1).stdout


def test_the_step_for_a_wall_is_chosen_again_only_when_the_physics_changes(tmp_path, monkeypatch):
    fitted, fit = [], machine.fit_step
    monkeypatch.setattr(machine, "fit_step", lambda *arguments: fitted.append(1) or fit(*arguments))
    monkeypatch.setattr("sympim_mpi.base.cache.cache_folder", lambda name: tmp_path)
    wall = tmp_path / "wall.csv"

    def summary(radius=RADIUS, title="", q_loaded=1e4, **beam):
        wall.write_text(f"z[m],r[m]\n0,0\n0,{radius}\n{LENGTH},{radius}\n{LENGTH},0\n")
        cavity = Cavity(shape="contour", file=wall, max_frequency=1.5e9, q_loaded=q_loaded)
        found = Simulation(Deck(title=title, beam=Beam(**BEAM | beam), cavity=[cavity])).run()
        return found["step_s"], found["step_error"], found["modes"]

    assert summary() == summary(title="Again")
    assert len(fitted) == 1
    for count, change in enumerate([{"radius": 1.01 * RADIUS}, {"q_loaded": 2e4}, {"charge": 3e-9}], 2):
        summary(**change)
        assert len(fitted) == count
