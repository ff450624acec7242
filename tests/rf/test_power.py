"""A generator's powers, against the circuit's steady state and against direct integration."""

from math import cos, inf, pi, radians, sin, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sympim_mpi import ModelWarning, Simulation, examples, optimum_coupling
from sympim_mpi.deck import parse_deck

F, R_OVER_Q, Q, V = 1.3e9, 1036.0, 3e6, 1e7
TAU = Q / (pi * F)
LOOP = "{gain = 60, integral_time = 4e-5, delay = 1e-6}"
MODELS = ("thick", "linear", "thin")


def steady_power(current, phase_deg, detuning, q=Q):
    beam, phase = R_OVER_Q * q * current / V, radians(phase_deg)
    return V**2 / (4 * R_OVER_Q * q) * ((1 + beam * cos(phase)) ** 2 + (2 * q * detuning / F + beam * sin(phase)) ** 2)


def settled(cavity, current, *settings, **mode):
    """The port's summary after ten integral times."""
    train = "beam.train={frequency = 13e6, count = 5200}", f"beam.charge={current / 13e6}"
    return Simulation(cavity(*train, *settings, voltage=V, feedback=LOOP, **mode)).run()["ports"][0]


@pytest.mark.parametrize("detuning", [-300, 0, 170])
@pytest.mark.parametrize(("current", "phase"), [(0, 10), (2e-3, 0), (8e-3, -35), (5e-3, 60), (1e-3, 180)])
def test_the_steady_forward_power_is_the_circuits(cavity, detuning, current, phase):
    port = settled(cavity, current, detuning=detuning, phase_deg=phase)
    assert port["forward_power_W"] == pytest.approx(steady_power(current, phase, detuning), rel=1e-3)
    assert port["beam_power_W"] == pytest.approx(current * V * cos(radians(phase)), rel=1e-3, abs=1e-3)
    assert port["forward_power_W"] == pytest.approx(port["reflected_power_W"] + port["beam_power_W"], rel=1e-4)


@pytest.mark.parametrize("q0", ["", 2e7])
def test_the_optimum_leaves_no_reflection(cavity, q0):
    best = settled(cavity, 4e-3, phase_deg=-30, q0=q0)["optimum"]
    port = settled(cavity, 4e-3, phase_deg=-30, q0=q0, detuning=best["detuning_Hz"], q_loaded=best["q_loaded"])
    walls = V**2 / (R_OVER_Q * (q0 or inf))
    assert port["reflected_power_W"] < 1e-4 * port["forward_power_W"]
    assert port["dissipated_power_W"] == pytest.approx(walls, rel=1e-4)
    assert port["forward_power_W"] == pytest.approx(4e-3 * V * cos(radians(30)) + walls, rel=1e-3)
    assert port["forward_power_W"] == pytest.approx(best["forward_power_W"], rel=1e-3)


def test_with_microphonics_the_optimum_is_that_of_a_search():
    best = optimum_coupling(frequency=F, r_over_q=R_OVER_Q, voltage=V, current=1e-4, phase_deg=20, microphonics=25)
    q, detuning = np.geomspace(1e6, 1e8, 801)[:, None], np.linspace(-10, 10, 801)
    worst = np.maximum(*(steady_power(1e-4, 20, detuning + shake, q) for shake in (-25, 25)))
    row, column = np.unravel_index(worst.argmin(), worst.shape)
    assert best.forward_power_W == pytest.approx(worst.min(), rel=1e-3)
    assert best.q_loaded == pytest.approx(q[row, 0], rel=1e-2)
    assert best.detuning_Hz == pytest.approx(detuning[column], abs=0.03)


def test_a_switched_generator_fills_and_lets_decay(cavity):
    pulse = "{start = 1e-4, stop = 1.1e-3}"
    simulation = Simulation(cavity("beam.charge=0", "run.duration=3e-3", generator_power=5e4, pulse=pulse, q0=3e7))
    port, rows = simulation.run()["ports"][0], simulation.history()
    time, beta = rows["ports/time_s"], 3e7 / Q - 1
    on = (time >= 1e-4) & (time < 1.1e-3)
    filled = -np.expm1(-(time.clip(1e-4, 1.1e-3) - 1e-4) / TAU) * np.exp(-(time - 1.1e-3).clip(0) / TAU)
    voltage = sqrt(4 * R_OVER_Q * Q * 5e4 * beta / (1 + beta)) * filled
    assert on.sum() > 80 and (time > 1.1e-3).sum() > 80
    np.testing.assert_allclose(rows["ports/voltage_V"][:, 0], voltage, rtol=1e-8, atol=1e-3)
    reflected = 5e4 * (2 * beta / (1 + beta) * filled - on) ** 2
    np.testing.assert_allclose(rows["ports/reflected_power_W"][:, 0], reflected, rtol=1e-8, atol=1e-3)
    assert port["forward_energy_J"] == pytest.approx(50, rel=1e-12)
    assert port["balance_error"] < 1e-10


@pytest.mark.parametrize(
    ("microphonics", "detuning"),
    [
        ("{amplitude = 200, frequency = 700, phase_deg = 30}", lambda t: 200 * sin(2 * pi * 700 * t + pi / 6)),
        (
            "{times = [1e-4, 5e-4, 9e-4], detuning = [50, -300, 0], period = 1e-3}",
            lambda t: np.interp(t % 1e-3, [1e-4, 5e-4, 9e-4], [50, -300, 0]),
        ),
    ],
)
def test_a_table_and_microphonics_follow_the_differential_equation(cavity, microphonics, detuning):
    times, amplitudes, phases = [1e-4, 4e-4, 9e-4, 1.2e-3], [0.2, 1, 0.5, 0.5], [0, 0, 40, -90]
    pulse = f"{{times = {times}, amplitude = {amplitudes}, phase_deg = {phases}, period = 1.5e-3}}"
    deck = cavity(
        "beam.charge=0", "run.duration=2.5e-3", generator_power=5e4, detuning=40, pulse=pulse, microphonics=microphonics
    )
    simulation, full = Simulation(deck), sqrt(4 * R_OVER_Q * Q * 5e4)
    summary, rows = simulation.run(), simulation.history()

    def slope(t, voltage):
        shape = np.interp(t % 1.5e-3, times, amplitudes, 0, 0) * np.exp(
            1j * radians(np.interp(t % 1.5e-3, times, phases))
        )
        return (full * shape - voltage) / TAU + 2j * pi * (40 + detuning(t)) * voltage

    exact = solve_ivp(slope, (0, 2.5e-3), [0j], max_step=1e-5, rtol=1e-9, atol=1e-3, dense_output=True).sol
    found = (rows["ports/voltage_V"] * np.exp(1j * np.radians(rows["ports/phase_deg"])))[:, 0]
    np.testing.assert_allclose(found, exact(rows["ports/time_s"].clip(0))[0], atol=1e-5 * full)
    assert summary["ports"][0]["balance_error"] < 1e-10
    assert summary["energy"]["relative_error"] < 1e-10


@pytest.mark.parametrize("model", MODELS)
def test_the_power_given_to_the_beam_is_what_the_beam_gains(cavity, model):
    simulation = Simulation(cavity(f"run.model={model}", voltage=V, phase_deg=-25, feedback=LOOP, q0=1e8))
    port, rows = simulation.run()["ports"][0], simulation.history()
    gained = (rows["bunches/charge_C"] * (rows["bunches/kinetic_energy_eV"] - 1e9)).sum()
    assert port["beam_energy_J"] == pytest.approx(gained, rel=1e-3 if model == "thick" else 1e-5)
    assert port["balance_error"] < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shaken", [0, 2e4])
def test_two_modes_behind_one_coupler_follow_the_differential_equation(cavity, sign, shaken):
    other = f"{{name = 'next', frequency = 1299.2e6, r_over_q = 5, q_loaded = 1500, q0 = 9000, port_sign = {sign}}}"
    settings = f"cavity.0.mode.1={other}", "cavity.0.mode.1.shares_port=fundamental", "beam.charge=0"
    shaking = f"{{times = [0, 1], detuning = [{shaken}, {shaken}]}}"
    deck = cavity(*settings, "beam.train.count=1", "run.duration=3e-6", q_loaded=3000, generator_power=1e3,
                  pulse="{stop = 2e-6}", microphonics=shaking)  # fmt: skip
    simulation = Simulation(deck)
    port, rows = simulation.run()["ports"][0], simulation.history()
    omega = 2 * pi * np.array([F, 1299.2e6])
    kappa, walls = np.sqrt(omega * [1 / 3000, 1 / 1500 - 1 / 9000]) * [1, sign], omega * [0, 1 / 18000]

    def slope(t, y):
        wave, a = sqrt(2e3) * (t < 2e-6), y[:2]
        own = (1j * (omega - omega[0] + 2 * pi * shaken) - walls) * a + kappa * (wave - kappa @ a / 2)
        return [*own, abs(kappa @ a - wave) ** 2 / 2]

    exact = solve_ivp(slope, (0, 3e-6), [0j] * 3, rtol=1e-10, atol=1e-15, dense_output=True).sol
    energies, tolerance = abs(exact(rows["time_s"].clip(0))[:2].T) ** 2 / 2, 1e-3 if shaken else 1e-7
    np.testing.assert_allclose(rows["mode_energy_J"], energies, atol=tolerance * energies.max())
    assert port["reflected_energy_J"] == pytest.approx(exact(3e-6)[2].real, rel=tolerance)
    assert port["balance_error"] < 1e-10
    # The two signs differ in the phase of the second mode alone.
    ratio, expected = np.divide(*simulation.amplitudes()[::-1]), np.divide(*exact(simulation.time)[1::-1])
    assert ratio == pytest.approx(expected, rel=10 * tolerance)


def test_an_amplifier_at_its_limit_says_so_and_gives_no_more(cavity):
    with pytest.warns(ModelWarning, match=r"cavity\.0\.mode\.0\.max_power: the amplifier was saturated"):
        port = settled(cavity, 8e-3, max_power=5e4)
    assert steady_power(8e-3, 0, 0) > 9e4
    assert port["forward_power_W"] == pytest.approx(5e4, rel=1e-9) == port["peak_forward_power_W"]
    # From the moment of saturation on, the voltage falls towards what that power holds.
    final = sqrt(4 * R_OVER_Q * Q * 5e4) - R_OVER_Q * Q * 8e-3
    assert port["voltage_V"] == pytest.approx(final + (V - final) * np.exp(-4e-4 / TAU), rel=2e-2)


def test_a_ring_with_a_gap_needs_the_circuits_power():
    """Without feedback, this beam would pull the voltage to a fraction of what is set."""
    mode = (
        "{name = 'rf', frequency = 5e8, r_over_q = 200, q_loaded = 5e4, q0 = 2e5, voltage = 1.5e6, detuning = -5e3, "
        "feed_forward = {}, feedback = {gain = 5, integral_time = 4e-5, delay = 1e-6}}"
    )
    settings = f"cavity.0.mode=[{mode}]", "beam.train={frequency = 5e7, count = 16}", "ring.damping_time_z=0.1 ms"
    summary = Simulation(parse_deck(examples.read("storage_ring"), "ring", Path(), settings)).run()
    port, current, phase = summary["ports"][0], 5e-9 * 16 * 2.5e6, np.arccos(0.2)
    external, loading = 1 / 5e4 - 1 / 2e5, 200 * current / 1.5e6
    mismatch = complex(1 / 5e4 + loading * cos(phase), -2 * 5e3 / 5e8 + loading * sin(phase))
    assert port["beam_power_W"] == pytest.approx(3e5 * current, rel=1e-3)
    assert port["forward_power_W"] == pytest.approx(1.5e6**2 / (4 * 200 * external) * abs(mismatch) ** 2, rel=2e-3)
    assert port["optimum"]["detuning_Hz"] == pytest.approx(-5e8 * loading * sin(phase) / 2, rel=1e-6)
    assert port["balance_error"] < 1e-9


@pytest.mark.parametrize("port", [{"feedback": LOOP}, {"q0": 1e7}])
def test_a_ports_phase_counts_from_the_crest_that_tracking_finds(cavity, port):
    settings = "run.model=thick", "beam.kinetic_energy=100 keV", "beam.charge=0", "beam.train.count=3"
    keys = {"voltage": 1e6, "phase_deg": 15, "phase_from": "crest"}
    summary = Simulation(cavity(*settings, **keys, **port)).run()
    assert summary["ports"][0]["phase_deg"] == pytest.approx(15, abs=1e-6)
    plain = Simulation(cavity(*settings, **keys, q_loaded="")).run()
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(plain["beam"]["energy_gain_eV"], rel=5e-3)


def test_a_loop_holds_a_deflecting_voltage(cavity):
    keys = {"azimuthal": 1, "deflecting_voltage": 1e6, "phase_deg": 90, "feedback": LOOP}
    summary = Simulation(cavity("beam.train.count=300", "beam.offset_x=1 mm", **keys)).run()
    assert summary["beam"]["kick_x_eV"] == pytest.approx(-1e6, rel=1e-4)
    # The beam's voltage, (R/Q) Q_L I kx, is in quadrature with the deflection.
    beam = R_OVER_Q * Q * 8e-3 * 2 * pi * F / 299792458 * 1e-3
    assert summary["ports"][0]["forward_power_W"] == pytest.approx((1e12 + beam**2) / (4 * R_OVER_Q * Q), rel=2e-3)
