"""The paper's method in a box: against the plain step, its order of convergence, and conservation laws."""

from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, m_e

from sympim_mpi import Beam, Cavity, Deck, Mode, Output, Run, Simulation, examples
from sympim_mpi.deck import parse_deck, parse_mode_name
from tests import plain_step

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

SIZE = (0.3, 0.24, 0.12)
REST = m_e * c**2 / e


def box(*modes, size=SIZE, **keys):
    return Cavity(shape="box", width=size[0], height=size[1], length=size[2], mode=modes, **keys)


def total_energy(tracker):
    row, amplitudes = tracker.observe()
    return row[1] + (abs(amplitudes) ** 2).sum() / 2


@pytest.mark.parametrize(
    ("cavity", "top_hat"),
    [
        (box(Mode(name="TM110", voltage=4e5, phase_deg=20), max_index=[5, 4, 3]), 1e-3),
        (box(Mode(name="TM112", peak_field=3e6), Mode(name="TM7_1_0"), Mode(name="TM1_9_5")), 0.4e-3),
        (box(Mode(name="TM111", peak_field=3e6), Mode(name="TM210")), 0.05),
        (box(Mode(name="TM110", peak_field=3e6), Mode(name="TM121")), 0.15),
    ],
    ids=["dense", "sparse", "long particles", "particles longer than the cavity"],
)
@pytest.mark.parametrize("coupling", ["longitudinal", None], ids=["longitudinal", "with transverse fields"])
def test_kernel_agrees_with_the_plain_step(cavity, top_hat, coupling):
    beam = Beam(
        charge="300 nC", gamma=4, macroparticles=37, sigma_x=0.02, sigma_y=0.02, sigma_z=0.01,
        emittance_x=1e-3, emittance_y=2e-3, energy_spread=0.05, particle_length=top_hat,
    )  # fmt: skip
    step = 1e-3 / c
    simulation = Simulation(Deck(run=Run(step=step, coupling=coupling), beam=beam, cavity=[cavity]))
    plain = plain_step.PlainBox(
        SIZE, [parse_mode_name(mode["name"])[1:] for mode in simulation.summary()["modes"]], top_hat, step
    )
    start, a = simulation.particles(), simulation.amplitudes()
    state = plain_step.PlainState(
        *(start[name] for name in "xyz"), *(start[name] * e / c for name in ("px", "py", "pz")),
        w=start["weight"] / e, Q=a.imag / plain.omega, P=a.real, q=-e, m=m_e,
    )  # fmt: skip

    for steps in (100, 10_000):  # with the bunch astride a wall, and when it has left
        done = simulation.steps
        simulation.step(steps)
        for _ in range(simulation.steps - done):
            (plain_step.step if coupling else plain_step.full_step)(state, plain, step)
        now = simulation.particles()
        for name, expected in {"x": state.x, "y": state.y, "z": state.z}.items():
            np.testing.assert_allclose(now[name], expected, rtol=0, atol=1e-13)
        ax, ay, _ = (0, 0, 0) if coupling else plain_step.gradient_of_g(state, plain)[0]
        momenta = {"px": state.px - ax, "py": state.py - ay, "pz": plain_step.mechanical_pz(state, plain)}
        for name, expected in momenta.items():
            np.testing.assert_allclose(now[name], expected * c / e, rtol=0, atol=1e-12 * 4 * REST)
        expected = state.P + 1j * plain.omega * state.Q
        np.testing.assert_allclose(simulation.amplitudes(), expected, rtol=0, atol=1e-12 * abs(expected).max())
    assert simulation.finished
    assert abs(now["px"] - start["px"]).max() > 1e3


def test_one_step_energy_error_falls_as_the_cube_of_the_step(place_inside):
    modes = [Mode(name=name) for name in ("TM110", "TM211", "TM121")]
    phase = [
        [0.01, -0.02, 0.0, 0.03],
        [0.0, 0.01, -0.02, 0.02],
        [0.05, 0.08, 0.11, 0.14],
        [0.1] * 4,
        [-0.2] * 4,
        [5] * 4,
    ]
    beam = Beam(charge="100 nC", gamma=5, points=[[0, 0, 0]] * 4, particle_length=1e-3)
    lengths, errors = np.array([2e-3, 1e-3, 5e-4, 2.5e-4]), []
    for length in lengths:
        deck = Deck(run=Run(step=length / c), beam=beam, cavity=[box(*modes, size=(0.1, 0.1, 0.2))])
        tracker = place_inside(deck, phase, [0.3 + 0.2j, -0.1 + 0.2j, 0.2 - 0.1j])
        before = total_energy(tracker)
        tracker.advance(1)
        errors.append(abs(total_energy(tracker) / before - 1))
    np.testing.assert_allclose(np.diff(np.log(errors)) / np.diff(np.log(lengths)), 3, atol=0.1)


@pytest.mark.parametrize(("gamma", "voltage"), [(50, 5e5), (1.3, 2e5)], ids=["stiff", "changing speed"])
def test_error_of_a_whole_pass_falls_as_the_square_of_the_step(gamma, voltage):
    """Against the equations of motion of a point charge on the axis, between sharp walls."""
    from scipy.integrate import solve_ivp

    charge, length = 100e-9, SIZE[2]
    omega = np.pi * c * np.hypot(1 / SIZE[0], 1 / SIZE[1])
    f = np.sqrt(4 / (epsilon_0 * np.prod(SIZE)))
    k = omega / (c * np.sqrt(1 - gamma**-2))
    a = voltage * np.exp(0.5j) / (f * (np.exp(1j * k * length) - 1) / (1j * k))

    def by_z(_, state):
        energy, P, X = state
        speed = c * np.sqrt(1 - (REST / energy) ** 2)
        return P * f, -omega * X / speed - charge * f, omega * P / speed

    exact = solve_ivp(by_z, (0, length), [gamma * REST, a.real, a.imag], rtol=1e-12, atol=1e-14, method="DOP853")
    cavity = box(Mode(name="TM110", voltage=voltage, phase_deg=np.degrees(0.5)))
    worst = []
    for steps in (25, 100, 400):
        # The largest error over where in a step the walls fall.
        errors = []
        for stretch in np.linspace(1, 1.04, 9):
            run = Run(steps_per_period=steps * stretch)
            deck = Deck(run=run, beam=Beam(charge=charge, gamma=gamma, points=[[0, 0, 0]]), cavity=[cavity])
            gain = Simulation(deck).run()["beam"]["energy_gain_eV"]
            errors.append(abs(gain - (exact.y[0, -1] - gamma * REST)) / voltage)
        worst.append(max(errors))
    assert worst[1] < 1e-3
    np.testing.assert_allclose(np.diff(np.log(worst)) / np.log(4), -2, atol=0.25)


def test_panofsky_wenzel():
    """For a stiff particle, ∂(Δp_x c)/∂z = ∂(ΔE)/∂x, with z counted forwards along the bunch."""
    x, y, dx, dz = 0.03, 0.02, 1e-5, 1e-4
    points = [[x, y, -dz], [x, y, dz], [x - dx, y, 0], [x + dx, y, 0], [x, y - dx, 0], [x, y + dx, 0]]
    modes = [Mode(name=name, stored_energy=0.5, phase_deg=25 * n) for n, name in enumerate(("TM210", "TM121", "TM312"))]
    beam = Beam(charge=0, gamma=1e5, points=points)
    simulation = Simulation(Deck(run=Run(steps_per_period=400), beam=beam, cavity=[box(*modes)]))
    simulation.run()
    out = simulation.particles()
    for kick, pair in ((out["px"], out["pz"][2:4]), (out["py"], out["pz"][4:6])):
        assert (kick[1] - kick[0]) / (2 * dz) == pytest.approx((pair[1] - pair[0]) / (2 * dx), rel=1e-3)
        assert abs(kick[1] - kick[0]) > 100


def test_the_first_run_of_the_paper_gains_its_voltage_less_half_its_own_wake():
    summary = Simulation(parse_deck(examples.read("on_axis"), "on_axis", Path())).run()
    omega = np.pi * c * np.hypot(1 / 0.5, 1 / 0.4)
    k = omega / (c * np.sqrt(1 - 50**-2))
    loss_factor = 0.5 * 4 / (epsilon_0 * 0.02) * (2 * np.sin(k * 0.05) / k) ** 2
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(511e3 - 192e-9 * loss_factor, rel=5e-5)
    assert max(mode["energy_J"] for mode in summary["modes"][1:]) < 1e-28
    assert summary["energy"]["relative_error"] < 1e-6


@pytest.mark.parametrize("species", ["electron", "positron", "proton"])
@pytest.mark.parametrize("phase", [0, 60, 90, 180, -90])
def test_any_charge_gains_v_cos_phi(species, phase):
    beam = Beam(species=species, charge=0, kinetic_energy="50 GeV", points=[[0, 0, 0]])
    cavity = box(Mode(name="TM111", voltage=1e5, phase_deg=phase))
    gain = Simulation(Deck(beam=beam, cavity=[cavity])).run()["beam"]["energy_gain_eV"]
    assert gain == pytest.approx(1e5 * np.cos(np.radians(phase)), abs=50)


def test_a_long_macroparticle_has_the_form_factor_of_a_top_hat():
    def energy(length):
        beam = Beam(charge="1 nC", gamma=1e4, points=[[0, 0, 0]], particle_length=length)
        mode = Simulation(Deck(run=Run(accuracy=2e-6), beam=beam, cavity=[box(Mode(name="TM111"))])).run()["modes"][0]
        return mode["energy_J"], mode["frequency_Hz"]

    (short, frequency), (long, _) = energy(1e-3), energy(0.08)
    assert long / short == pytest.approx((np.sinc(frequency * 0.08 / c) / np.sinc(frequency * 1e-3 / c)) ** 2, rel=1e-4)


def test_the_output_interval_changes_no_bit():
    beam = Beam(charge="50 nC", gamma=3, macroparticles=50, sigma_x=0.06, sigma_y=0.01, sigma_z=0.01, slope_x=0.3)
    cavity = box(Mode(name="TM110", voltage=3e5), max_index=[3, 2, 1], space_charge=[2, 2, 3], q_loaded=100)
    results = []
    for every, looks in ((1, False), (7, False), (10**6, True)):
        simulation = Simulation(Deck(beam=beam, cavity=[cavity], output=Output(every_steps=every)))
        while looks and not simulation.finished:
            simulation.step(13)
            simulation.particles(), simulation.summary()
        summary = simulation.run()
        del summary["timing"]
        arrays = [simulation.amplitudes(), *simulation.particles().values()]
        results.append((summary, [array.tobytes() for array in arrays]))
    assert results[0][0]["beam"]["lost"] > 0
    assert results[0] == results[1] == results[2]


def test_a_particle_that_hits_a_side_wall_leaves_its_energy_in_the_ledger():
    beam = Beam(charge="100 nC", gamma=3, points=[[0.13, 0, 0], [0, 0, 0]], slope_x=0.4)
    summary = Simulation(Deck(beam=beam, cavity=[box(Mode(name="TM110", voltage=1e5))])).run()
    assert summary["beam"]["lost"] == 1
    assert summary["energy"]["lost_J"] == pytest.approx(50e-9 * 2 * REST, rel=0.01)
    assert summary["energy"]["relative_error"] < 2e-5


def test_a_particle_that_is_turned_back_is_lost_at_the_entrance():
    beam = Beam(charge="10 nC", kinetic_energy="20 keV", points=[[0, 0, 0]])
    cavity = box(Mode(name="TM110", peak_field=4e6, phase_deg=180), size=(0.3, 0.24, 0.02))
    simulation = Simulation(Deck(beam=beam, cavity=[cavity], run=Run(steps_per_period=2000)))
    summary = simulation.run()
    assert (summary["status"], summary["beam"]["lost"], len(simulation.particles()["x"])) == ("finished", 1, 0)
    assert summary["energy"]["beam_J"] == 0
    assert abs(summary["energy"]["unexplained_J"]) < 0.01 * summary["energy"]["lost_J"]


def test_a_step_longer_than_lights_still_finds_the_next_cell():
    """With full coupling the stages across can raise u_z above γ. This length makes such a step end at the wall."""

    def gain(length):
        phase = np.degrees(np.pi * np.hypot(2 / 0.5, 1 / 0.4) * length / 2) + 90
        cavity = box(Mode(name="TM210", stored_energy=3e5 * length, phase_deg=phase), size=(0.5, 0.4, length))
        beam = Beam(charge=0, gamma=1000, points=[[0.05, 0, 0]], slope_x=0.03, particle_length=c * 1e-11)
        deck = Deck(run=Run(step=1e-11, coupling="full"), beam=beam, cavity=[cavity])
        return Simulation(deck).run()["beam"]["energy_gain_eV"]

    assert gain(0.0224815452) == pytest.approx(gain(0.0224816), rel=1e-3)
