"""Chains of cells, against the flow of power along a structure and against Pierce's theory of the tube."""

import warnings
from math import exp, pi, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, physical_constants
from scipy.integrate import cumulative_trapezoid

from sympim_mpi import ModelWarning, Simulation, examples
from sympim_mpi.deck import parse_deck

OMEGA, CELL = 2 * pi * 2856e6, c / 2856e6 / 3
MODELS = ("thick", "linear", "thin")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("cells", "degrees"), [(30, 120), (24, 150)])
def test_a_constant_impedance_structure_has_the_textbook_figures(structure, model, cells, degrees):
    simulation = Simulation(structure(f"run.model={model}", cells=cells, phase_advance_deg=degrees, phase_deg=-20))
    summary, rows = simulation.run(), simulation.history()
    length = cells * CELL * degrees / 120
    filling = length / (0.012 * c)
    nepers = OMEGA * filling / (2 * 13500)
    voltage = sqrt(2 * nepers * 20e6 * 4200 * 13500 * length) * (1 - exp(-nepers)) / nepers
    port = summary["ports"][0]
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(voltage * np.cos(np.radians(20)), rel=2e-3)
    assert port["output_power_W"] == pytest.approx(20e6 * exp(-2 * nepers), rel=2e-3)
    assert port["reflected_power_W"] < 1e-3 * 20e6
    assert port["balance_error"] < 1e-9
    assert (port["filling_time_s"], port["attenuation_Np"]) == pytest.approx((filling, nepers), rel=1e-9)
    # A wave that came out whole after a delay would have carried this much by the end.
    delay = rows["ports/time_s"][-1] - port["output_energy_J"] / port["output_power_W"]
    assert delay > 0.99 * filling


def test_the_front_of_a_pulse_takes_the_filling_time(structure):
    pulse = "{times = [0, 2e-7, 4e-7], amplitude = [0, 1, 0]}"
    simulation = Simulation(structure("beam.train.delay=1.5e-6", pulse=pulse))
    simulation.run()
    rows = simulation.history()
    entering, leaving = (
        np.average(rows["ports/time_s"], weights=rows[f"ports/{name}_power_W"][:, 0]) for name in ("forward", "output")
    )
    assert leaving - entering == pytest.approx(30 * CELL / (0.012 * c), rel=1e-2)


def power_flow(times, current, speeds, r_over_q, q0):
    """The voltage at times after a beam has come on in a filled structure, by following √P along the wave."""
    z = np.linspace(0, len(speeds) * CELL, 2001)
    speeds, r_over_q, q0 = (np.interp(z, (np.arange(len(own)) + 0.5) * CELL, own) for own in (speeds, r_over_q, q0))
    field = np.sqrt(OMEGA * r_over_q / speeds)  # per √W
    flight, nepers = (cumulative_trapezoid(own / speeds, z, initial=0) for own in (1, OMEGA / (2 * q0)))
    taken = cumulative_trapezoid(current / 2 * field * np.exp(nepers), z, initial=0)
    waves = [sqrt(20e6) - taken + np.interp(flight - time, flight, taken) for time in times]
    return np.trapezoid(np.array(waves) * field * np.exp(-nepers), z)


@pytest.mark.parametrize("model", MODELS)
def test_a_tapered_structure_is_loaded_as_the_flow_of_power_says(structure, model):
    speeds, r_over_q, q0 = np.linspace(0.02, 0.008, 30), np.linspace(3900, 4500, 30), np.linspace(15000, 11000, 30)
    keys = {"group_velocity": speeds.tolist(), "r_over_q_per_length": [3900, 4500], "q0": [15000, 11000]}
    simulation = Simulation(structure(f"run.model={model}", "beam.charge=3 nC", "beam.train.count=45", **keys))
    summary = simulation.run()
    gains = simulation.history()["bunches/kinetic_energy_eV"] - 2e9
    expected = power_flow((np.arange(45) + 0.5) / 119e6, 3e-9 * 119e6, c * speeds, r_over_q, q0)
    assert expected[-1] < 0.92 * expected[0]
    np.testing.assert_allclose(gains, expected, rtol=3e-3)
    assert summary["ports"][0]["beam_energy_J"] == pytest.approx(3e-9 * gains.sum(), rel=2e-3)
    assert summary["ports"][0]["balance_error"] < 1e-8


@pytest.mark.parametrize("model", MODELS)
def test_a_dipole_mode_kicks_as_in_any_cavity(structure, model):
    dipole = "{name = 'hem', frequency = 4.2e9, r_over_q = 300, azimuthal = 1, q_loaded = 1e4}"
    beam = f"run.model={model}", "beam.charge=1 nC", "run.step=2.4 ps", "beam.train.count=3", "beam.offset_x=1 mm"
    lumped = f"cavity.0={{shape = 'lumped', length = {30 * CELL}, mode = [{dipole}]}}"
    decks = structure(*beam, mode=f"[{dipole}]"), structure(*beam), structure(*beam, lumped)
    with_dipole, without, expected = (Simulation(deck).run()["beam"]["kick_x_eV"] for deck in decks)
    found = with_dipole - without
    assert abs(expected) > 100
    assert found == pytest.approx(expected, rel=5e-3)


def test_the_ends_of_a_structure_focus_as_they_must(structure):
    """The kick is −eE r/2c at the entrance and +eE r/2c at the exit, where the ray has come closer to the axis."""
    deck = structure("run.model=thick", "run.coupling=full", "beam.offset_x=1 mm", "beam.kinetic_energy=200 MeV", q0="")
    summary = Simulation(deck).run()["beam"]
    gain, length = summary["energy_gain_eV"], 30 * CELL
    edges = -1e-3 * gain / (4 * length) * np.log(1 + gain / 200e6)
    # The backward harmonic adds a little ponderomotive focusing.
    assert 1 < summary["kick_x_eV"] / edges < 1.25


def tube(*settings):
    """With a third of the example's steps, which changes its gain by 0.01 dB."""
    deck = parse_deck(examples.read("travelling_wave_tube"), "tube", Path(), ["run.steps_per_period=20", *settings])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "run.steps_per_period")
        return Simulation(deck).run()


@pytest.mark.parametrize("current", [0.025, 0.1])
def test_the_tubes_small_signal_gain_is_pierces(current):
    gamma = 1 + 1e4 / (1e6 * physical_constants["electron mass energy equivalent in MeV"][0])
    omega, speed = 2 * pi * 3e9, c * sqrt(1 - gamma**-2)
    impedance = omega * 5000 / (2 * (omega / speed) ** 2 * 0.02 * c)
    growth = 15 * (impedance * current / 4e4 * 2 / (gamma * (gamma + 1))) ** (1 / 3)
    assert 0.5 < growth < 1
    summary = tube(f"beam.current={current}", "cavity.0.generator_power=2e-3", "beam.macroparticles=8")
    assert summary["tube"]["gain_dB"] == pytest.approx(-9.54 + 47.3 * growth, abs=1.5)


def test_a_tube_says_when_its_gain_cannot_be_trusted():
    with pytest.warns(ModelWarning):
        said = tube("cavity.0.generator_power=1e-6", "run.duration=20 ns")["warnings"]
    assert {"cavity.0.generator_power", "run.duration"} <= {message.split(":")[0] for message in said}


def test_the_tube_saturates():
    weak, strong, stronger = (tube(f"cavity.0.generator_power={power}") for power in (0.01, 0.5, 3))
    assert weak["tube"]["output_power_W"] == pytest.approx(weak["ports"][0]["output_power_W"], rel=2e-3)
    assert strong["ports"][0]["beam_power_W"] == pytest.approx(0.5 - strong["tube"]["output_power_W"], rel=0.02)
    assert strong["energy"]["exchange_error"] < 5e-3
    weak, strong, stronger = (summary["tube"] for summary in (weak, strong, stronger))
    assert strong["gain_dB"] < weak["gain_dB"] - 3
    assert stronger["output_power_W"] < strong["output_power_W"]
    assert 0.05 < strong["efficiency"] < 0.2


def test_a_last_cell_that_is_far_slower_than_the_first_keeps_its_speed(structure):
    """A straight line from the first cell would be rounded to 0 there, and the filling time would be infinite."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        summary = Simulation(structure("run.model=thin", group_velocity="[0.02, 1e-18]")).summary()
    assert summary["ports"][0]["filling_time_s"] == pytest.approx(CELL / (1e-18 * c), rel=1e-9)
