"""When, and at which phase and frequency, a generator acts. Each test has a formula for the circuit."""

from cmath import phase
from math import degrees, pi, sqrt

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Simulation
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build

F, R_OVER_Q, Q, V = 1.3e9, 1036.0, 3e6, 1e7
TAU = Q / (pi * F)
POWER = V**2 / (4 * R_OVER_Q * Q)  # which gives V without beam


def run(deck):
    """The first port's summary, and the times and complex voltages of its history."""
    simulation = Simulation(deck)
    port, rows = simulation.run()["ports"][0], simulation.history()
    return (
        port,
        rows["ports/time_s"],
        (rows["ports/voltage_V"] * np.exp(1j * np.radians(rows["ports/phase_deg"])))[:, 0],
    )


def filled(time, start, stop):
    """The share of its steady voltage that a drive between those times has given."""
    return -np.expm1(-(time.clip(start, stop) - start) / TAU) * np.exp(-(time - stop).clip(0) / TAU)


def test_a_stepped_pulse_holds_each_amplitude_until_the_next(cavity):
    pulse = "{times = [0, 5e-4, 1.3e-3], amplitude = [2, 1, 1], interpolation = 'step'}"
    _, time, voltage = run(cavity("beam.charge=0", "run.duration=2e-3", generator_power=POWER, pulse=pulse))
    assert voltage / V == pytest.approx(2 * filled(time, 0, 5e-4) + filled(time, 5e-4, 1.3e-3), abs=1e-8)


def test_a_generator_off_the_modes_frequency_drives_it_as_a_detuned_circuit(cavity):
    train = "beam.train={frequency = 1300000300, count = 1, delay = 0.02}"
    port, _, _ = run(cavity(train, "beam.charge=0", generator_power=POWER, generator_frequency=F + 300))
    expected = V / (1 + 2j * pi * 300 * TAU)
    assert port["frequency_Hz"] == F + 300
    assert (port["voltage_V"], port["phase_deg"]) == pytest.approx((abs(expected), degrees(phase(expected))), rel=1e-5)


def test_microphonics_are_recorded_in_hertz_and_widen_the_optimum(cavity):
    deck = cavity(
        "beam.charge=0.1 nC", voltage=V, feedback="{gain = 50}", microphonics="{times = [0, 1], detuning = [-40, -40]}"
    )
    simulation = Simulation(deck)
    best = simulation.run()["ports"][0]["optimum"]
    assert simulation.history()["ports/microphonics_Hz"] == pytest.approx(-40)
    assert 1 / best["q_loaded"] == pytest.approx(np.hypot(R_OVER_Q * 1e-4 / V, 2 * 40 / F), rel=1e-6)


def test_feed_forward_begins_half_a_slot_before_the_first_bunch(cavity):
    train = "beam.train={frequency = 1e6, count = 1, delay = 1e-5}"
    port, _, _ = run(cavity(train, voltage=V, feedback="{gain = 1e-9}", feed_forward="{}"))
    assert port["voltage_error_peak"] * V == pytest.approx(pi * F * R_OVER_Q * 8e-9 / 2, rel=1e-3)


def test_feed_forward_takes_the_mean_of_a_quick_pattern(cavity):
    train = "beam.train={frequency = 1e7, count = 2000, pattern = [1, 0.5, 0, 0]}", "beam.charge=0.8 nC"
    port, _, _ = run(cavity(*train, voltage=V, feedback="{gain = 1e-9}", feed_forward="{}"))
    assert abs(port["voltage_error_peak"]) < 2 * pi * F * R_OVER_Q * 0.8e-9 / V
    assert port["forward_power_W"] == pytest.approx(POWER * (1 + R_OVER_Q * Q * 3e-3 / V) ** 2, rel=1e-3)


@pytest.mark.parametrize("turns", [20.25, 20.6])
def test_feed_forward_meets_a_second_pass_at_its_own_phase(cavity, turns):
    arc = f"arc.0={{time = {turns / F}, matrix = {np.eye(4).tolist()}}}"
    train = "beam.train={frequency = 13e6, count = 2000}", "beam.charge=0.1 nC"
    port, _, _ = run(cavity(arc, *train, voltage=V, feedback="{gain = 1e-9}", feed_forward="{}"))
    # Without it, the second pass would have turned the phase by over 2°.
    assert abs(port["phase_error_peak_deg"]) < 0.01
    assert abs(port["voltage_error_peak"]) < 2e-4


def test_a_stated_feed_forward_keeps_the_cavitys_time_and_repeats_with_the_pulse(cavity):
    """The cavity lies 10 µs down the line, which must not shift the drive."""
    deck = cavity(
        "beam.charge=0",
        "cavity.0.name=far",
        "element.0={name = 'line', kind = 'drift', length = 3000}",
        "route.path=['line', 'far']",
        "run.duration=2e-3",
        generator_power=POWER,
        pulse="{start = 0, stop = 8e-4, period = 1e-3}",
        feed_forward="{current = 2e-3, start = 2e-4, stop = 5e-4}",
    )
    _, time, voltage = run(deck)
    expected = sum(
        V * filled(time, start, start + 8e-4) + R_OVER_Q * Q * 2e-3 * filled(time, start + 2e-4, start + 5e-4)
        for start in (0, 1e-3)
    )
    assert voltage == pytest.approx(expected, abs=1e-6 * V)


def test_a_delay_of_no_whole_number_of_samples_is_kept(cavity):
    """Until its answer arrives the loop does nothing; it then adds gain × the error that the bunch made, over τ."""
    dip, gain, delay = pi * F * R_OVER_Q * 8e-9, 20, 2.9e-6
    train = "beam.train={frequency = 1e6, count = 6, pattern = [1, 0, 0, 0, 0, 1e-9]}"
    simulation = Simulation(cavity(train, voltage=V, feedback=f"{{gain = {gain}, delay = {delay}}}"))
    simulation.run()
    probed = simulation.history()["bunches/kinetic_energy_eV"][-1] - 1e9
    made_up = (probed - V) / dip + np.exp(-5e-6 / TAU)
    assert 5e-6 - made_up * TAU / gain == pytest.approx(delay, rel=0.02)


@pytest.mark.parametrize("pulse", ["", "{start = 1e-9}"])
def test_a_thick_cavity_whose_clock_runs_ahead_is_filled_on_time_and_in_phase(cavity, pulse):
    """A matrix between two cavities that touch needs room, which the second one's clock makes by running ahead."""
    lens = [[1, 0, 0, 0], [1e-3, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    settings = (
        "run.model=thick",
        "cavity.0.copies=2",
        "beam.charge=0",
        "beam.train={frequency = 1e8, count = 1, delay = 4e-9}",
    )
    plain = cavity(*settings, q_loaded=3e4, generator_power=1e6, phase_deg=-30, pulse=pulse)
    lagging = plain.replace({"cavity.0.matrix": lens})
    assert [build(deck, Ranks.alone()).machine.route.lags[1] > 1e-11 for deck in (plain, lagging)] == [False, True]
    gains = [Simulation(deck).run()["beam"]["energy_gain_eV"] for deck in (plain, lagging)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-4)


def test_a_structures_wave_has_the_stated_phase_with_its_sign(structure):
    assert run(structure(phase_deg=-25))[0]["phase_deg"] == pytest.approx(-25, abs=0.1)


def test_a_structure_driven_off_its_frequency_has_a_slower_wave(structure):
    """The wave's phase advance grows by Δω d/v_g. Slower protons keep step with it, and faster ones slip."""

    def voltage(beta):
        gamma = (1 - beta**2) ** -0.5
        deck = structure(
            "beam.species=proton",
            f"beam.kinetic_energy={938.272e6 * (gamma - 1)}",
            "beam.train.frequency=2857e6",
            design_beta=0.9,
            generator_frequency=2857e6,
            generator_power=1,
            q0="",
        )
        return Simulation(deck).run()["ports"][0]["unloaded_voltage_V"]

    length = 30 * 0.9 * c / 2856e6 / 3
    wavenumber = 2 * pi * (2856e6 / (0.9 * c) + 1e6 / (0.012 * c))
    in_step = 2 * pi * 2857e6 / wavenumber / c
    field = sqrt(2 * pi * 2856e6 * 4200 / (0.012 * c))  # at 1 W
    for beta in (in_step, 0.9):
        slip = (wavenumber - 2 * pi * 2857e6 / (beta * c)) * length
        assert voltage(beta) == pytest.approx(field * length * np.sinc(slip / (2 * pi)), rel=2e-2)
