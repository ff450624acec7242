"""The step's order, and the accuracy that a deck states, against the equations of motion integrated by SciPy."""

from functools import cache

import numpy as np
import pytest
from scipy.constants import c, e, m_e, m_p
from scipy.integrate import solve_ivp

from sympim_mpi import Beam, Cavity, Deck, Mode, ModelWarning, Run, Simulation, Train
from sympim_mpi.builder import step

FREQUENCY = 1.3e9
K = 2 * np.pi * FREQUENCY / c
OFFSET = 1e-5  # m, so small that the fields near the axis follow from E_z on it


def three_cells(z):
    """E_z of a π mode with a third harmonic and smooth ends, which are at z = ±0.3 m."""
    return np.exp(-((z / 0.17) ** 8)) * (np.cos(K * z) - 0.15 * np.cos(3 * K * z))


def slow_gap(z):
    return np.exp(-((z / 0.012) ** 2))


# E_z on the axis, its half length, the peak field, the phase, the beam, and its rest energy in eV.
CASES = {
    "map": (three_cells, 0.3, 40e6, 0, {"kinetic_energy": 8e6}, m_e * c**2 / e),
    "map off crest": (three_cells, 0.3, 40e6, -40, {"kinetic_energy": 8e6}, m_e * c**2 / e),
    "pillbox": (lambda z: -np.sin(np.pi * z / 0.15), 0.075, 10e6, 20, {"kinetic_energy": 5e6}, m_e * c**2 / e),
    "slow beam": (slow_gap, 0.06, 20e6, -25, {"kinetic_energy": 20e6, "species": "proton"}, m_p * c**2 / e),
}


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")

    @cache
    def cavity(case):
        shape, half, field, phase, _, _ = CASES[case]
        mode = {"peak_field": field, "phase_deg": phase}
        if case == "pillbox":
            radius = 2.404825557695773 / np.sqrt(K**2 - (np.pi / 0.15) ** 2)
            return Cavity(shape="pillbox", radius=radius, length=2 * half, mode=[Mode(name="TM011", **mode)])
        z = np.linspace(-half, half, 1201)
        np.savetxt(folder / f"{case}.dat", np.column_stack([z, shape(z)]))
        mode |= {"file": folder / f"{case}.dat", "frequency": FREQUENCY, "map_energy": 1e-12}
        return Cavity(shape="map", mode=[Mode(name="mode", **mode)])

    def run(case, **keys):
        """The gain, x and p_x c at the exit; and the summary."""
        beam = Beam(charge=0, points=[[OFFSET, 0, 0]], **CASES[case][4])
        simulation = Simulation(Deck(run=Run(**keys), beam=beam, cavity=[cavity(case)]))
        summary, rows = simulation.run(), simulation.history()
        return np.array([summary["beam"]["energy_gain_eV"], rows["bunches/x_m"][0], rows["bunches/px_eV"][0]]), summary

    return run


@cache
def lorentz(case):
    """The same, with E_x = −x E_z′/2 and B_y = x Ė_z/2c²."""
    shape, half, field, phase, beam, rest = CASES[case]
    energy, z = rest + beam["kinetic_energy"], np.linspace(-half, half, 200_001)
    transit = np.trapezoid(shape(z) * np.exp(1j * K * (z + half) / np.sqrt(1 - (rest / energy) ** 2)), z)
    amplitude = field / abs(shape(z)).max() * np.exp(1j * (np.radians(phase) - np.angle(transit)))

    def rates(z, state):
        energy, ct, x, px = state
        momentum, wave = np.sqrt(energy**2 - rest**2), amplitude * np.exp(1j * K * ct)
        slope, beta = (shape(z + 1e-6) - shape(z - 1e-6)) / 2e-6, momentum / energy
        force = -x / 2 * (slope * wave.real + beta * shape(z) * (1j * K * wave).real)
        return shape(z) * wave.real, 1 / beta, px / momentum, force / beta

    end = solve_ivp(rates, (-half, half), [energy, 0, 1, 0], "DOP853", rtol=1e-11, atol=1e-12, max_step=0.01).y[:, -1]
    return np.array([end[0] - energy, OFFSET * end[2], OFFSET * end[3]])


@pytest.mark.parametrize("accuracy", [1e-3, None, 2e-5])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("error")
def test_the_accuracy_is_met_and_the_summary_knows_the_error(simulate, case, accuracy):
    found, summary = simulate(case, accuracy=accuracy)
    exact, (_, half, _, _, beam, rest) = lorentz(case), CASES[case]
    momentum = np.sqrt((rest + beam["kinetic_energy"] + exact[0]) ** 2 - rest**2)
    # Where the focusing nearly cancels, its error counts against 0.3 of its natural size.
    gain, *across = abs(found - exact) / np.maximum(abs(exact), 0.3 * OFFSET * np.array([0, 1, momentum / (2 * half)]))
    allowed, estimate = accuracy or 1e-4, summary["step_error"]
    assert gain < allowed
    assert max(across) < 10 * allowed
    # The estimate is the worst over where the walls fall in a step, and the map's fit has its own error.
    assert gain < 2 * estimate["energy_gain"] + 3e-6
    assert max(across) < 3 * estimate["transverse_motion"] + 3e-5


def test_a_smooth_cavity_needs_few_steps_and_a_stated_step_wins(simulate):
    assert 1 / (FREQUENCY * simulate("map")[1]["step_s"]) <= 25
    assert simulate("map", accuracy=1e-7, steps_per_period=30)[1]["step_s"] == pytest.approx(1 / (30 * FREQUENCY))


@pytest.mark.parametrize("case", ["map off crest", "slow beam"])
@pytest.mark.parametrize("integrator", ["explicit", "variational"])
def test_the_errors_fall_as_the_square_of_the_step(simulate, case, integrator):
    ends = [simulate(case, steps_per_period=steps, integrator=integrator)[0] for steps in (40, 80, 160)]
    coarse, fine = np.diff(ends, axis=0)
    assert coarse / fine == pytest.approx([4, 4, 4], rel=0.1)


def test_the_leading_error_of_the_step_is_gone(simulate):
    """It would be (ωh)²/12, or 8e-3, in the gain and in the focusing."""
    errors = abs(simulate("map", steps_per_period=20)[0] / lorentz("map") - 1)
    assert errors[0] < 5e-5
    assert errors.max() < 5e-4


def test_a_coarse_step_is_called_so(simulate):
    with pytest.warns(ModelWarning, match="run.steps_per_period: with this step, the .* has an error of about"):
        found, summary = simulate("pillbox", steps_per_period=5)
    assert abs(found / lorentz("pillbox") - 1).max() > 5e-3  # and more where the walls fall otherwise
    assert any("with this step" in warning for warning in summary["warnings"])


def dipole_deck(**beam):
    cavity = Cavity(shape="pillbox", radius=0.09, length=0.33, q_loaded=2e7, mode=[Mode(name="TM110")])
    beam = Beam(kinetic_energy=5e6, points=[[1e-3, 0, 0]], **beam)
    return Deck(beam=beam, cavity=[cavity])


def test_a_train_that_makes_a_mode_grow_gets_a_shorter_step():
    """Within one cavity, growth is of second order in the mode's field, and the step's factor does not mend it."""
    weak, strong = (
        Simulation(dipole_deck(charge=charge, train=Train(count=10**5, frequency=1e8))).summary()["step_s"]
        for charge in (1e-15, 1e-8)
    )
    assert strong < weak / 1.3


def test_a_higher_mode_does_not_set_a_finer_step_than_it_needs():
    modes = [Mode(name=str(n), frequency=n * FREQUENCY, r_over_q=50) for n in (1, 3.3)]
    beam = Beam(charge=1e-9, gamma=1e4, points=[[0, 0, 0]])
    summary = Simulation(Deck(beam=beam, cavity=[Cavity(shape="lumped", length=0.5, mode=modes)])).run()
    assert 1 / (3.3 * FREQUENCY * summary["step_s"]) < 15
    expected = [2 * np.pi * mode.frequency * 50 * 1e-18 / 4 for mode in modes]
    assert [mode["energy_J"] for mode in summary["modes"]] == pytest.approx(expected, rel=1e-3)


def gun(degrees, **run):
    mode = Mode(name="TM010", peak_field=4e7, phase_deg=degrees, phase_from="crest")
    cavity = Cavity(shape="pillbox", radius=0.09, length=0.05, mode=[mode])
    beam = Beam(charge=0, kinetic_energy="1 eV", points=[[0, 0, 0]])
    return Simulation(Deck(run=Run(**run), beam=beam, cavity=[cavity]))


def test_a_guns_crest_does_not_move_with_the_step():
    usual, fine = (gun(20, **run).run()["beam"]["energy_gain_eV"] for run in ({}, {"steps_per_period": 2000}))
    assert usual == pytest.approx(fine, rel=5e-4)


def test_an_accuracy_that_is_out_of_reach_draws_a_warning(simulate, monkeypatch):
    monkeypatch.setattr(step, "MOST_STEPS", 15)
    with pytest.warns(ModelWarning, match="run.accuracy: is not reached"):
        simulate("pillbox", accuracy=1e-4)


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_a_test_particle_that_its_own_wake_stops_leaves_errors_that_json_can_hold(tmp_path):
    """The map has next to no voltage at v = c, for which its R/Q is stated, so its field is vast."""
    z = np.linspace(-0.6, 0.6, 1201)
    np.savetxt(tmp_path / "slow.dat", np.column_stack([z, np.exp(-((z / 0.2) ** 2)) * np.cos(K * z / 0.4)]))
    cavity = Cavity(shape="map", mode=[Mode(name="a", file=tmp_path / "slow.dat", frequency=FREQUENCY, r_over_q=300)])
    beam = Beam(charge=1e-7, gamma=0.84**-0.5, points=[[0, 0, 0]])
    assert (
        Simulation(Deck(run=Run(steps_per_period=20), beam=beam, cavity=[cavity])).summary()["step_error"]["wake"] == 1
    )
