"""The loop, against a continuous one that is integrated here in small steps."""

from cmath import exp
from math import pi, radians

import numpy as np
import pytest

from sympim_mpi import ModelWarning, Simulation
from sympim_mpi.rf.port import FeedbackLoop

F, R_OVER_Q, Q, V = 1.3e9, 1036.0, 3e6, 1e7
TAU = Q / (pi * F)


def continuous_loop(bunches, gain, integral_time, delay, detuning, phase_deg):
    """The voltages that 8 nC bunches find, a microsecond apart."""
    step, wanted = 2e-9, V * exp(1j * radians(phase_deg))
    voltage, integral, errors, found = wanted, 0j, [0j] * round(delay / step), []
    for _ in range(bunches):
        found.append(voltage)
        voltage -= pi * F * R_OVER_Q * 8e-9
        for _ in range(500):
            errors.append(wanted - voltage)
            error = errors[-1 - round(delay / step)]
            integral += error * step / integral_time
            voltage += step * ((gain * (error + integral) + errors[-1]) / TAU - 2j * pi * detuning * errors[-1])
    return np.array(found) / wanted


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
@pytest.mark.parametrize("delay", [0, 3e-6])
def test_the_dip_when_the_beam_comes_on(cavity, model, delay):
    loop = f"{{gain = 80, integral_time = 3e-5, delay = {delay}}}"
    deck = cavity(f"run.model={model}", "beam.train.count=60", voltage=V, phase_deg=-25, detuning=150, feedback=loop)
    simulation = Simulation(deck)
    port, found = simulation.run()["ports"][0], continuous_loop(60, 80, 3e-5, delay, 150, -25)
    gains = (V * exp(-1j * radians(25)) * found).real - pi * F * R_OVER_Q * 4e-9
    np.testing.assert_allclose(simulation.history()["bunches/kinetic_energy_eV"] - 1e9, gains, atol=4e-4 * V)
    assert port["voltage_error_peak"] == pytest.approx(abs(found).min() - 1, rel=5e-3)
    assert port["voltage_error_rms"] == pytest.approx(np.sqrt(np.mean((abs(found) - 1) ** 2)), rel=5e-3)
    assert port["phase_error_peak_deg"] == pytest.approx(np.degrees(np.angle(found).min()), rel=5e-3)
    assert port["phase_error_rms_deg"] == pytest.approx(np.degrees(np.sqrt(np.mean(np.angle(found) ** 2))), rel=5e-3)


def test_the_limit_of_a_proportional_loop_is_near_the_rule_of_thumb():
    assert FeedbackLoop(1, delay=2e-6).gain_limit(1 / TAU, 0) == pytest.approx(pi * TAU / 4e-6, rel=2e-3)


@pytest.mark.parametrize(
    ("loop", "q", "detuning"),
    [("delay = 2e-6", Q, 0), ("delay = 3e-6, integral_time = 8e-6", Q, 300), ("delay = 3e-6", 2e4, -4e4)],
)
@pytest.mark.parametrize("share", [0.8, 0.97, 1.03, 1.2])
def test_the_loop_turns_unstable_at_the_predicted_gain(cavity, recwarn, loop, q, detuning, share):
    def run(gain):
        keys = {"voltage": V, "q_loaded": q, "detuning": detuning, "feedback": f"{{gain = {gain}, {loop}}}"}
        simulation = Simulation(cavity("beam.train.count=1", "beam.charge=1e-12", "run.duration=3e-4", **keys))
        return simulation.run()["ports"][0], simulation.history()

    _, rows = run(share * run(0.1)[0]["gain_limit"])
    error = abs(rows["ports/voltage_V"][:, 0] - V)
    early, late = (error[abs(rows["ports/time_s"] - middle) < 3e-5].max() for middle in (5e-5, 2.7e-4))
    assert (late > 1.5 * early) if share > 1 else (late < early / 1.5)
    assert any("feedback.gain" in str(own.message) and own.category is ModelWarning for own in recwarn) == (share > 1)


def test_feed_forward_removes_the_dip(cavity):
    keys = {"voltage": V, "phase_deg": -30, "feedback": "{gain = 20, delay = 2e-6}"}
    train = "beam.train={frequency = 1e7, count = 2000, delay = 1e-5}", "beam.charge=0.8 nC"
    alone, known, half = (
        Simulation(cavity(*train, **keys, feed_forward=table)).run()["ports"][0]
        for table in ("", "{}", "{current = 4e-3}")
    )
    # What is left is half the step that one bunch makes.
    assert known["voltage_error_peak"] == pytest.approx(pi * F * R_OVER_Q * 0.4e-9 * 0.866 / V, rel=0.02)
    assert alone["voltage_error_peak"] < -0.05
    assert half["voltage_error_peak"] == pytest.approx(alone["voltage_error_peak"] / 2, rel=0.03)


def test_a_set_point_follows_its_table_in_every_pulse(cavity):
    pulse = "{times = [1e-4, 6e-4, 1e-3], amplitude = [0, 1, 1], period = 0.1}"
    keys = {"voltage": V, "phase_deg": 20, "feedback": "{gain = 100, delay = 1e-6}", "pulse": pulse}
    train = "beam.train={frequency = 10, count = 30, delay = 3.5e-4}", "beam.charge=0"
    simulation = Simulation(cavity(*train, **keys))
    simulation.run()
    gains = simulation.history()["bunches/kinetic_energy_eV"] - 1e9
    np.testing.assert_allclose(gains, np.full(30, V / 2 * np.cos(radians(20))), rtol=1e-5)


def test_feed_forward_follows_the_gaps_of_a_train(cavity):
    train = f"beam.train={{frequency = 1e6, count = 400, pattern = {[1] * 50 + [0] * 50}}}"
    port = Simulation(cavity(train, voltage=V, feedback="{gain = 1}", feed_forward="{}")).run()["ports"][0]
    assert abs(port["voltage_error_peak"]) < pi * F * R_OVER_Q * 8e-9 / V
    assert port["beam_power_W"] == pytest.approx(4e-3 * V, rel=2e-3)


def test_a_recovered_beam_needs_no_more_power_than_none(cavity):
    arc = f"arc.0={{time = {20.5 / F}, matrix = {np.eye(4).tolist()}}}"
    keys = {"voltage": V, "feedback": "{gain = 1}", "feed_forward": "{}"}
    port = Simulation(cavity(arc, "beam.train={frequency = 13e6, count = 300}", "beam.charge=1e-10", **keys)).run()[
        "ports"
    ][0]
    assert port["forward_power_W"] == pytest.approx(V**2 / (4 * R_OVER_Q * Q), rel=2e-3)
    assert port["optimum"]["forward_power_W"] < 1
