"""The energies and the powers that are drawn are those which an engineer would measure."""

import numpy as np
import pytest

from sympim_mpi import examples
from sympim_mpi.plots.energy import draw_energy
from sympim_mpi.plots.rf import draw_rf

# With no beam to speak of, 1 kW fills a cavity whose coupling is 3 for two filling times.
FILL = """
run = { model = "thin", duration = "2 us" }
beam = { charge = "1e-20 C", kinetic_energy = "1 GeV", points = [[0, 0, 0]] }

[[cavity]]
shape = "lumped"
length = "10 cm"

[[cavity.mode]]
name = "main"
frequency = "1 GHz"
r_over_q = 100
q_loaded = 3141.592653589793
q0 = 12566.370614359172
generator_power = "1 kW"
"""
RIGID = ("beam.macroparticles=", "beam.points=[[0, 0, 0]]", "ring.turns=600")
NO_QUANTA = ("ring.energy_spread=", "ring.geometric_emittance_x=", "ring.geometric_emittance_y=")


def totals(results):
    lines = draw_energy(results).figure.axes[0].lines
    return {line.get_label().partition(":")[0]: line.get_ydata()[-1] for line in lines}


def drawn(axes, name):
    (line,) = (line for line in axes.lines if line.get_label().startswith(name))
    return line.get_data()


def test_a_fill_shows_the_waves_and_the_walls_of_the_circuit(opened, run):
    found = totals(opened(run(FILL)))
    # The emitted wave is 2β/(1 + β) (1 − e^{−t/τ}) times the forward one, and the walls take 1/β of its power.
    times = np.linspace(0, 2e-6, 2001)
    emitted = 1.5 * (1 - np.exp(-times / 1e-6))
    assert found["Forward, from generators"] == pytest.approx(2e-3, rel=1e-3)
    assert found["Reflected"] == pytest.approx(1e3 * 2e-6 * np.mean((emitted - 1) ** 2), rel=3e-3)
    assert found["Into walls"] == pytest.approx(1e3 * 2e-6 * np.mean(emitted**2) / 3, rel=3e-3)
    assert set(found) - {"Gained by the beam"} == {
        "Forward, from generators",
        "Gained by the field",
        "Reflected",
        "Into walls",
    }


def test_a_ring_radiates_what_its_held_mode_supplies(opened, run):
    found = totals(opened(run(examples.read("storage_ring"), "ring.turns=300")))
    radiated = 300 * 20 * 5e-9 * 300e3
    assert found["Radiated by the beam"] == pytest.approx(radiated, rel=5e-3)
    assert found["Supplied by held modes"] == pytest.approx(radiated, rel=5e-3)
    assert abs(found["Gained by the beam"]) < 5e-3 * radiated


def test_a_ring_with_a_gap_has_a_steady_beam_power_and_its_curves_add_up(opened, run):
    results = opened(run(examples.read("light_source"), *RIGID, *NO_QUANTA))
    _, powers = drawn(draw_rf(results).figure.axes[-1], "To the beam")
    # The main cavity makes up for the radiation, and for the passive cavity's V²/((R/Q) Q).
    assert powers == pytest.approx(28 * 4.5e-9 / 320e-9 * 115e3 + 145e3**2 / (500 * 2e4), rel=0.02)
    found = totals(results)
    assert found.pop("Forward, from generators") == pytest.approx(sum(found.values()), rel=1e-3)
    assert found["Into other modes' loads and walls"] == pytest.approx(145e3**2 / 1e7 * 600 * 320e-9, rel=0.1)


def test_the_detuning_holds_its_steady_part_and_a_far_limit_is_only_named(opened, run):
    changes = ("detuning=-3kHz", 'microphonics={ amplitude = "2 kHz", frequency = "400 kHz" }', "max_power=1MW")
    regulated = ("generator_power=", "voltage=10kV", "feedback={ gain = 2 }")
    folder = run(FILL, *(f"cavity.0.mode.0.{setting}" for setting in changes + regulated))
    *_, detuning, power = draw_rf(opened(folder)).figure.axes
    times, hertz = drawn(detuning, "main")
    np.testing.assert_allclose(hertz, -3e3 + 2e3 * np.sin(2 * np.pi * 400e3 * times), atol=40)
    assert power.get_ylim()[1] < 1e5 and "1 MW" in power.lines[-1].get_label()
