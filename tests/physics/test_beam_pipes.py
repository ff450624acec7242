"""Modes that would leave by the beam pipe, and cavities that end in a magnetic plane."""

import json
import re
import warnings
from math import pi

import h5py
import pytest
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, InputError, ModelWarning, Run, Simulation, Train, compute_wake, list_modes
from tests.walls import TESLA_KEYS

CELL = {"shape": "elliptical", "cells": 1, "pipe_length": 0.08, "mid_cell": TESLA_KEYS, "max_frequency": 2.7e9}
INNER_CELL = CELL | {"pipe_length": 0, "ends": ["magnetic", "magnetic"], "max_frequency": 1.5e9, "max_azimuthal": 0}
TRAIN = Train(frequency=1.3e9, count=5)


def deck_of(cavity, model="thin", **beam):
    beam = Beam(**{"charge": 1e-9, "kinetic_energy": 1e9, "points": [[0, 0, 0]]} | beam)
    return Deck(run=Run(model=model), beam=beam, cavity=[Cavity(**cavity)])


def marks_are_right(modes):
    cutoffs = [zero * c / (2 * pi * TESLA_KEYS["iris_radius"]) for zero in (2.40483, 1.84118)]
    expected = [mode["frequency_Hz"] > cutoffs[int(mode["name"][1])] for mode in modes]
    return any(expected) and [mode["above_cutoff"] for mode in modes] == expected


def test_a_couplers_q_does_not_pass_for_that_of_a_mode_in_the_pipe():
    with pytest.warns(ModelWarning, match="would leak away through the beam pipe.*the cavity's q_loaded"):
        list_modes(deck_of(CELL | {"q_loaded": 3e7}, train=TRAIN))
    with warnings.catch_warnings(action="error"):
        list_modes(deck_of(CELL | {"q_loaded": 3e7, "band": [{"min_frequency": 2.5e9, "q_loaded": 50}]}, train=TRAIN))


def test_every_table_of_modes_carries_the_mark(cli, tmp_path):
    assert marks_are_right(list_modes(deck_of(CELL))["modes"])
    with pytest.warns(ModelWarning, match="would leak away through the beam pipe"):
        assert marks_are_right(compute_wake(deck_of(CELL), sigma_z=0.1)["modes"])

    keys = [f"{name} = {json.dumps(value)}" for name, value in CELL.items() if name != "mid_cell"]
    keys += [f"mid_cell.{name} = {json.dumps(value)}" for name, value in TESLA_KEYS.items()]
    beam = 'run.model = "thin"\nbeam = { charge = "1 nC", kinetic_energy = "1 GeV", points = [[0.02, 0, 0]] }\n'
    (tmp_path / "cell.toml").write_text(beam + "[[cavity]]\n" + "\n".join(keys))
    assert cli("run", "cell.toml", "--output", "run").returncode == 0
    assert "* Above the beam pipe's cut-off" in cli("wake", "cell.toml").stdout
    assert re.search(r"^0 +m1_\ds\* ", cli("modes", "cell.toml").stdout, re.MULTILINE)
    modes = json.loads((tmp_path / "run/summary.json").read_text())["modes"]
    assert marks_are_right(modes)
    with h5py.File(tmp_path / "run/history.h5") as history:
        assert history["modes/above_cutoff"][:].tolist() == [mode["above_cutoff"] for mode in modes]


def test_each_r_over_q_says_its_speed():
    protons = deck_of(INNER_CELL, species="proton", kinetic_energy=701.022e6)
    found = list_modes(protons)
    (listed,), (wall,) = found["modes"], found["walls"]
    assert (listed["r_over_q_beta"], wall["modes"][0]["r_over_q_beta"]) == (1, pytest.approx(0.82, rel=1e-5))
    (designed,) = list_modes(protons.replace({"cavity.0.design_beta": 0.82}))["modes"]
    assert designed["r_over_q_beta"] == 0.82
    assert designed["r_over_q_Ohm"] == pytest.approx(wall["modes"][0]["r_over_q_Ohm"], rel=1e-4)


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
def test_a_bunch_leaves_its_loss_factor_in_an_inner_cell(model):
    (mode,) = Simulation(deck_of(INNER_CELL, model, points=[[0.005, 0, 0]])).run()["modes"]
    assert mode["energy_J"] == pytest.approx(1e-18 * pi * mode["frequency_Hz"] * mode["r_over_q_Ohm"] / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("cavity", "message"),
    [
        (CELL | {"ends": ["mirror", "metal"]}, "ends: elliptical cells are whole"),
        (CELL | {"ends": ["electric", "metal"]}, "ends.0: must be one of"),
        (
            {"shape": "contour", "wall": [[0, 0], [0, 1], [1, 0]], "max_frequency": 1e9, "ends": ["metal", "magnetic"]},
            'ends: the exit cannot be "magnetic"',
        ),
    ],
)
def test_ends_that_cannot_be_are_refused(cavity, message):
    with pytest.raises(InputError, match=message):
        deck_of(cavity)
