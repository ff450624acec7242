"""Trains, generators, linacs and arcs, against circuit theory."""

import numpy as np
import pytest
from scipy.constants import c, e, m_p

from sympim_mpi import Arc, Beam, Cavity, Deck, Mode, Run, Simulation, Train

F, R_OVER_Q = 1.3e9, 1036.0
OMEGA = 2 * np.pi * F
IDENTITY = np.eye(4).tolist()


def lumped(length=0.1, cavity=None, **keys):
    mode = Mode(**{"name": "a", "frequency": F, "r_over_q": R_OVER_Q} | keys)
    return Cavity(shape="lumped", length=length, mode=[mode], **cavity or {})


def stiff(charge, points=((0, 0, 0),), **keys):
    return Beam(charge=charge, kinetic_energy="50 GeV", points=points, **keys)


def run(**tables):
    simulation = Simulation(Deck(**tables))
    return simulation.run(), simulation.history()


def voltage(mode):
    return np.sqrt(mode["energy_J"] * 2 * np.pi * mode["frequency_Hz"] * mode["r_over_q_Ohm"])


@pytest.mark.parametrize("tan_psi", [0, 1, -2])
@pytest.mark.parametrize("species", ["electron", "positron"])
def test_steady_state_loading_with_detuning(tan_psi, species):
    q_loaded, current, rate, power, phase = 2e4, 0.1, F / 10, 5e4, np.radians(20)
    detuning = tan_psi * F / (2 * q_loaded)
    cavity = lumped(q_loaded=q_loaded, detuning=detuning, generator_power=power, phase_deg=20)
    beam = stiff(current / rate, species=species, train=Train(count=8000, frequency=rate))
    summary, _ = run(beam=beam, cavity=[cavity])
    on_resonance = np.sqrt(4 * R_OVER_Q * q_loaded * power) * np.exp(1j * phase) - current * R_OVER_Q * q_loaded
    expected = on_resonance / (1 - 1j * tan_psi)
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(expected.real, abs=1e3)  # of 2 MV each way
    assert voltage(summary["modes"][0]) == pytest.approx(abs(expected), abs=3e3)
    assert abs(summary["energy"]["unexplained_J"]) < 1e-3 * summary["energy"]["dissipated_J"]


def test_flat_top_after_filling_for_tau_ln_2():
    q_loaded, power, current = 3e6, 200e3, 8e-3
    tau = 2 * q_loaded / OMEGA
    cavity = lumped(length=1.038, q_loaded=q_loaded, generator_power=power)
    train = Train(count=800, frequency=1e6, delay=tau * np.log(2))
    summary, history = run(beam=stiff(current / 1e6, train=train), cavity=[cavity])
    generator, beam = np.sqrt(4 * R_OVER_Q * q_loaded * power), current * R_OVER_Q * q_loaded
    since = history["bunches/time_s"] - train.delay
    # The beam's voltage builds up bunch by bunch, and each bunch meets half of its own.
    built_up = beam * (1 - np.exp(-(since + 0.5e-6) / tau))
    expected = generator * (1 - np.exp(-since / tau) / 2) - built_up
    np.testing.assert_allclose(history["bunches/kinetic_energy_eV"] - 50e9, expected, rtol=1e-3)
    np.testing.assert_allclose(history["bunches/kinetic_energy_eV"] - 50e9, 25.0e6, rtol=4e-3)
    assert history["time_s"][0] == pytest.approx(0, abs=summary["step_s"])
    assert history["mode_energy_J"][0, 0] < 1e-12
    # Once settled, a matched beam takes all the forward power.
    assert summary["beam"]["energy_gain_eV"] * current == pytest.approx(power, rel=2e-3)
    assert abs(summary["energy"]["unexplained_J"]) < 1e-3 * power * 800e-6


def test_a_pattern_with_gaps_is_a_sum_of_phasors():
    rate, pattern, count, q_loaded, charge = 0.937e9, [1, 0.5, 0, 0, 0, 0, 0, 2, 0, 0, 0], 100, 300, 1e-9
    beam = stiff(charge, train=Train(count=count, frequency=rate, pattern=pattern))
    _, history = run(beam=beam, cavity=[lumped(length=0.002, q_loaded=q_loaded)])
    charges = charge * np.resize(pattern, count)
    slots = np.flatnonzero(charges)
    delays = (slots[:, None] - slots) / rate
    ringing = np.cos(OMEGA * delays) - np.sin(OMEGA * delays) / (2 * q_loaded)  # the wake of an RLC circuit
    wake = np.where(delays > 0, 2, delays == 0) * ringing * np.exp(-OMEGA * abs(delays) / (2 * q_loaded))
    expected = -OMEGA * R_OVER_Q / 4 * wake @ charges[slots]
    np.testing.assert_array_equal(history["bunches/slot"], slots)
    np.testing.assert_allclose(history["bunches/charge_C"], charges[slots], rtol=1e-14)
    np.testing.assert_allclose(history["bunches/kinetic_energy_eV"] - 50e9, expected, atol=1e-3 * abs(expected).max())


def test_mean_dissipated_power_of_a_mode_that_rings_down():
    q_loaded, duration = 1e4, 3e-6
    summary, _ = run(beam=stiff(0), cavity=[lumped(q_loaded=q_loaded, stored_energy=2.0)], run=Run(duration=duration))
    left = 2.0 * np.exp(-OMEGA * duration / q_loaded)
    assert summary["modes"][0]["energy_J"] == pytest.approx(left, rel=1e-4)
    assert summary["modes"][0]["dissipated_power_W"] == pytest.approx((2.0 - left) / duration, rel=1e-4)
    assert summary["steps"] < 200


def test_a_second_pass_half_a_period_late_gives_its_energy_back():
    beam = Beam(charge="100 nC", kinetic_energy="1 GeV", points=[[0, 0, 0]])
    cavity = lumped(voltage=5e6)
    arc = Arc(time=20.5 / F, matrix=IDENTITY)
    summary, history = run(beam=beam, cavity=[cavity], arc=[arc], run=Run(steps_per_period=1000))
    first, second = history["bunches/kinetic_energy_eV"] - 1e9
    assert first == pytest.approx(5e6 - 100e-9 * OMEGA * R_OVER_Q / 4, rel=1e-3)
    assert abs(second) < 1e-5 * first
    assert summary["modes"][0]["energy_J"] == pytest.approx(summary["energy"]["initial_J"], rel=1e-5)
    assert np.diff(history["bunches/time_s"])[0] == pytest.approx(20.5 / F, rel=1e-9)


def test_three_passes_on_crest_gain_three_times():
    arcs = [Arc(time=10 / F, matrix=IDENTITY), Arc(time=13 / F, matrix=IDENTITY)]
    beam = stiff(0, train=Train(count=40, frequency=F))
    _, history = run(beam=beam, cavity=[lumped(length=0.5, voltage=1e6)], arc=arcs)
    assert len(history["bunches/pass"]) == 120
    np.testing.assert_allclose(
        history["bunches/kinetic_energy_eV"] - 50e9, 1e6 * (1 + history["bunches/pass"]), rtol=1e-3
    )


def test_an_arc_applies_its_matrix_between_the_exit_and_the_entrance():
    matrix = np.eye(6)
    matrix[:4, :4] = [[0, 0, 0, 8], [0, 0, -0.125, 0], [0, 5, 0, 0], [-0.2, 0, 0, 0]]
    matrix[4, 5] = 0.3
    thin = np.array([[1, 0, 0, 0], [-2, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1.5, 1]])
    beam = Beam(
        charge=0, gamma=20, macroparticles=20, sigma_x=1e-6, sigma_y=2e-6, sigma_z=1e-3,
        emittance_x=1e-11, emittance_y=1e-11, energy_spread=1e-3,
    )  # fmt: skip
    cavities = [lumped(cavity={"matrix": thin.tolist()}), lumped(cavity={"position": 0.4})]
    simulation = Simulation(Deck(beam=beam, cavity=cavities, arc=[Arc(time=1e-8, matrix=matrix.tolist())]))

    def at_plane(z):
        p = simulation.particles()
        momentum = np.sqrt(p["px"] ** 2 + p["py"] ** 2 + p["pz"] ** 2)
        back = (p["z"] - z) / p["pz"]
        time = simulation.time - back * np.hypot(momentum, 510998.95069) / c
        rays = [p["x"] - back * p["px"], p["px"] / p["pz"], p["y"] - back * p["py"], p["py"] / p["pz"]]
        return np.array(rays), time, momentum / (510998.95069 * np.sqrt(399)) - 1

    def drift(length):
        return np.kron(np.eye(2), [[1, length], [0, 1]])

    rays, time, delta = at_plane(0)
    simulation.run()
    rays_out, time_out, delta_out = at_plane(0.5)
    line = drift(0.4) @ thin @ drift(0.1)
    np.testing.assert_allclose(rays_out, line @ matrix[:4, :4] @ line @ rays, atol=1e-16)
    np.testing.assert_allclose(delta_out, delta, atol=1e-9)
    speed = c * np.sqrt(399) / 20
    expected = time + 1e-8 + (0.5 - (0.3 + 1.0 / 400) * delta) / speed
    np.testing.assert_allclose(time_out, expected, rtol=0, atol=1e-4 * 0.3 * delta.std() / c)


def test_two_half_cavities_keep_their_phases_for_a_slow_proton():
    beam = Beam(species="proton", charge=0, kinetic_energy="2 MeV", points=[[0, 0, 0]])
    half = lumped(
        length=0.02, frequency=162.5e6, r_over_q=100, voltage=5e3, phase_deg=-30, cavity={"copies": 2, "gap": 0.013}
    )
    summary, _ = run(beam=beam, cavity=[half])
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(2 * 5e3 * np.cos(np.radians(30)), rel=1e-3)


def test_the_phase_of_a_far_cavity_follows_the_speed_gained_in_the_first():
    beam = Beam(species="proton", charge=0, kinetic_energy="2 MeV", points=[[0, 0, 0]])
    first = lumped(length=0.02, frequency=162.5e6, r_over_q=100, voltage=2e5)
    second = lumped(length=0.02, frequency=162.5e6, r_over_q=100, voltage=1e3, phase_deg=60, cavity={"position": 1.0})
    alone, both = (run(beam=beam, cavity=line)[0]["beam"]["energy_gain_eV"] for line in ([first], [first, second]))
    slip = 162.5e6 * (np.sqrt(m_p / (2 * e * 2e6)) - np.sqrt(m_p / (2 * e * 2.2e6)))
    assert slip > 0.3  # turns, by which a phase set for the first speed would be wrong
    assert both - alone == pytest.approx(500, abs=15)


def test_bunch_one_million_is_as_accurate_as_the_first():
    """One bunch in every thousand slots, at the zero crossing, where an error in phase shows in full."""
    train = Train(count=1_000_001, frequency=1e3, pattern=[1] + [0] * 999)
    beam = Beam(charge=0, kinetic_energy="100 MeV", points=[[0, 0, 0]], train=train)
    _, history = run(beam=beam, cavity=[lumped(voltage=1e6, phase_deg=90)])
    assert history["bunches/slot"][-1] == 1e6
    # By then ωt is 8e12 rad, which a double holds only to 1e-3.
    assert np.ptp(history["bunches/kinetic_energy_eV"]) / 1e6 < 1e-10


@pytest.mark.filterwarnings("ignore:run.steps_per_period")
def test_a_million_bunches_in_a_row_keep_their_phase():
    beam = Beam(charge=0, kinetic_energy="100 MeV", points=[[0, 0, 0]], train=Train(count=10**6, frequency=F))
    _, history = run(beam=beam, cavity=[lumped(length=0.05, voltage=1e6, phase_deg=90)], run=Run(steps_per_period=5))
    assert np.ptp(history["bunches/kinetic_energy_eV"]) / 1e6 < 1e-8


def test_jitter_has_the_stated_spread_and_follows_its_seed():
    def history(seed):
        train = Train(count=3000, frequency=1e8, charge_jitter=0.05, offset_jitter=1e-4, time_jitter=2e-12, seed=seed)
        return run(beam=stiff(1e-12, train=train), cavity=[lumped(r_over_q=1e-6)])[1]

    one = history(1)
    late = one["bunches/time_s"] - one["bunches/slot"] / 1e8
    drawn = np.array(
        [one["bunches/charge_C"] / 5e-14, one["bunches/x_m"] / 1e-4, one["bunches/y_m"] / 1e-4, late / 2e-12]
    )
    np.testing.assert_allclose(np.cov(drawn), np.eye(4), atol=0.08)
    np.testing.assert_array_equal(history(1)["bunches/x_m"], one["bunches/x_m"])
    assert abs(np.corrcoef(history(2)["bunches/x_m"], one["bunches/x_m"])[0, 1]) < 0.08


def test_an_offset_cavity_is_a_beam_offset_the_other_way():
    def dipole(**keys):
        return lumped(azimuthal=1, r_over_q=100, polarization_deg=30, cavity=keys)

    shifted, _ = run(beam=stiff(1e-9), cavity=[dipole(offset_x=1e-3, offset_y=-2e-3)])
    along_lobe = -1e-3 * np.cos(np.radians(30)) + 2e-3 * np.sin(np.radians(30))
    expected = OMEGA * 100 / 4 * (1e-9 * OMEGA / c * along_lobe) ** 2
    assert shifted["modes"][0]["energy_J"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("order", [0, 1, 2, 3, 6])
def test_a_lumped_mode_of_any_order_has_its_r_over_q(order):
    summary, _ = run(beam=stiff(1e-9, [[0.004, 0.003, 0]]), cavity=[lumped(length=0.37, azimuthal=order)])
    pattern = (OMEGA / c * 0.005) ** order * np.cos(order * np.arctan2(3, 4))
    assert summary["modes"][0]["r_over_q_Ohm"] == pytest.approx(R_OVER_Q, rel=1e-12)
    assert summary["modes"][0]["energy_J"] == pytest.approx(OMEGA * R_OVER_Q / 4 * (1e-9 * pattern) ** 2, rel=1e-3)


def test_a_spread_of_frequencies_spares_the_tuned_mode():
    modes = [Mode(name="tuned", frequency=F, r_over_q=100, voltage=1.0), Mode(name="hom", frequency=2e9, r_over_q=10)]
    cavity = Cavity(shape="lumped", length=0.1, mode=modes, copies=200, frequency_spread=1e6, seed=4)
    listed = Simulation(Deck(beam=stiff(0), cavity=[cavity])).summary()["modes"]
    frequencies = np.array([mode["frequency_Hz"] for mode in listed]).reshape(200, 2)
    assert (frequencies[:, 0] == F).all()
    assert frequencies[:, 1].std() == pytest.approx(1e6, rel=0.15)
    assert [mode["r_over_q_Ohm"] for mode in listed[1::2]] == pytest.approx([10] * 200, rel=1e-12)


def test_exit_moments_are_those_of_the_particles():
    beam = Beam(
        charge="5 nC", gamma=10, macroparticles=500, beta_x=2.0, beta_y=0.5, alpha_x=1.0, sigma_z=4e-3,
        emittance_x=2e-6, emittance_y=5e-6, energy_spread=0.01, offset_x=1e-3,
    )  # fmt: skip
    simulation = Simulation(Deck(beam=beam, cavity=[lumped(azimuthal=1, stored_energy=1e-3)]))
    simulation.run()
    p, rows = simulation.particles(), simulation.history()
    rest = 510998.95069
    energy = np.sqrt(p["px"] ** 2 + p["py"] ** 2 + p["pz"] ** 2 + rest**2)
    back = (p["z"] - 0.1) / p["pz"]
    x, time = p["x"] - back * p["px"], simulation.time - back * energy / c
    expected = {
        "x_m": x.mean(), "sigma_x_m": x.std(), "px_eV": p["px"].mean(), "time_s": time.mean(), "sigma_t_s": time.std(),
        "emittance_x_m": np.sqrt(np.linalg.det(np.cov(x, p["px"] / rest, bias=True))),
        "kinetic_energy_eV": energy.mean() - rest, "energy_spread_eV": energy.std(),
    }  # fmt: skip
    assert {name: rows[f"bunches/{name}"][0] for name in expected} == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
@pytest.mark.parametrize("phase", [0, 180], ids=["speeding up", "slowing down"])
def test_the_edges_of_a_lumped_mode_converge_when_the_speed_changes(phase):
    """The macroparticle then has another length at the exit. A fixed, short one needs far more steps."""

    def kick(steps, **keys):
        beam = Beam(charge=0, kinetic_energy="300 keV", points=[[0.004, 0, 0]], **keys)
        tables = {"beam": beam, "cavity": [lumped(length=0.06, voltage=1.5e5, phase_deg=phase)]}
        return run(**tables, run=Run(coupling="full", steps_per_period=steps))[0]["beam"]["kick_x_eV"]

    assert kick(400) == pytest.approx(kick(100_000, particle_length=1e-4), rel=1e-3)


@pytest.mark.parametrize("steps", [1000.5, 1000.9])
def test_the_reference_particle_has_z_0_in_every_arc(steps):
    """Even when an earlier arc has brought it back between two steps."""
    matrix = np.eye(6)
    matrix[5, 4] = 1.0
    arcs = [Arc(time=steps * 5e-12, matrix=IDENTITY), Arc(time=1e-8, matrix=matrix.tolist())]
    summary, _ = run(beam=stiff(0), cavity=[lumped()], arc=arcs, run=Run(step=5e-12))
    assert abs(summary["beam"]["energy_gain_eV"]) < 1e-10 * 50e9


@pytest.mark.parametrize("late", [{"train": Train(count=2, frequency=1e6, pattern=[0, 1])}, {"points": [[0, 0, -300]]}])
def test_a_beam_that_comes_late_has_a_short_history(late):
    _, history = run(beam=stiff(0, **late), cavity=[lumped()], run=Run(step=lumped().length / c / 100))
    assert 200 < len(history["time_s"]) < 210
