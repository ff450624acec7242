"""The scatter of driven cavities, and spreads that have nothing to act on."""

import warnings
from math import atan, degrees, hypot, sqrt

import numpy as np
import pytest

from sympim_mpi import Beam, Cavity, Deck, ModelWarning, Run, Simulation, Train, list_modes

F, R_OVER_Q, Q, POWER = 1.3e9, 1000.0, 3e6, 5e4
DRIVEN = {"name": "pi", "frequency": F, "r_over_q": R_OVER_Q, "q_loaded": Q, "generator_power": POWER}
NEIGHBOUR = {"name": "next", "frequency": F - 8e5, "r_over_q": 0.1, "q_loaded": Q, "shares_port": "pi"}
FREE = {"name": "free", "frequency": 2.4e9, "r_over_q": 10}


def deck_of(modes, copies=4, **keys):
    beam = Beam(charge=1e-18, kinetic_energy=1e9, points=[[0, 0, 0]], train=Train(frequency=1e8, count=1, delay=0.02))
    cavity = Cavity(shape="lumped", length=0.1153, copies=copies, mode=modes, **keys)
    return Deck(run=Run(model="thin"), beam=beam, cavity=[cavity])


def frequencies(modes, **keys):
    listed = list_modes(deck_of(modes, **keys))["modes"]
    return np.array([mode["frequency_Hz"] for mode in listed]).reshape(-1, len(modes)).T


def test_each_scattered_cavity_answers_its_generator_as_a_detuned_circuit():
    summary = Simulation(deck_of([DRIVEN], detuning_spread="200 Hz")).run()
    detunings = [mode["frequency_Hz"] - F for mode in summary["modes"]]
    assert np.std(detunings) > 50
    for port, detuning in zip(summary["ports"], detunings, strict=True):
        slope = 2 * Q * detuning / F
        assert port["frequency_Hz"] == F
        assert port["voltage_V"] == pytest.approx(2 * sqrt(POWER * R_OVER_Q * Q) / hypot(1, slope), rel=1e-5)
        assert port["phase_deg"] == pytest.approx(degrees(atan(slope)), abs=1e-3)


def test_a_tuner_moves_the_whole_passband_about_its_detuning_and_nothing_else():
    modes = [DRIVEN | {"detuning": 300}, NEIGHBOUR, FREE]
    driven, neighbour, free = frequencies(modes, copies=150, detuning_spread=50, frequency_spread=1e6)
    assert (driven.mean() - F, driven.std()) == (pytest.approx(300, abs=15), pytest.approx(50, rel=0.2))
    assert driven - neighbour == pytest.approx(8e5 + 300, abs=1e-5)
    assert free[:4].tolist() == frequencies(modes, frequency_spread=1e6)[2].tolist()
    assert driven[0] != frequencies(modes, detuning_spread=50, seed=1)[0, 0]


@pytest.mark.parametrize(
    ("spread", "idle", "acting"),
    [
        ("frequency_spread", DRIVEN, FREE),
        ("detuning_spread", FREE | {"voltage": 1e6}, DRIVEN),
        ("q_spread", FREE, FREE | {"q_loaded": 1e4}),
        ("polarization_spread_deg", FREE, FREE | {"azimuthal": 1}),
    ],
)
def test_a_spread_with_nothing_to_act_on_says_so_once(spread, idle, acting):
    with pytest.warns(ModelWarning, match=f"cavity.0.{spread}: does nothing") as told:
        list_modes(deck_of([idle], **{spread: 1}))
    assert len(told) == 1
    with warnings.catch_warnings(action="error"):
        list_modes(deck_of([acting], **{spread: 1}))
