"""Space charge from the curl-free modes, against closed forms."""

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, m_e
from scipy.optimize import brentq, curve_fit
from scipy.special import i0, i1, j0, j1, jn_zeros, k0, k1
from scipy.stats import qmc

from sympim_mpi import Beam, Cavity, Deck, Mode, Output, Probe, Run, Simulation

R0, CHARGE, PARTICLES = 0.01, 1e-11, 1000
ENCLOSURES = {
    "box": Cavity(shape="box", width=6 * R0, height=6 * R0, length=6 * R0, space_charge=[12, 12, 12]),
    "pillbox": Cavity(shape="pillbox", radius=3 * R0, length=6 * R0, space_charge=[2, 6, 12]),
}


def cold_sphere():
    volume, height, turn = qmc.Halton(3, seed=1).random(PARTICLES).T
    radius, cosine = R0 * np.cbrt(volume), 2 * height - 1
    across = radius * np.sqrt(1 - cosine**2) * np.exp(2j * np.pi * turn)
    return np.vstack([across.real, across.imag, 3 * R0 + radius * cosine, np.zeros((3, PARTICLES))])


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
@pytest.mark.parametrize("shape", ENCLOSURES)
def test_a_cold_sphere_doubles_its_size_in_the_analytic_time(place_inside, shape):
    strength = e * CHARGE / (4 * np.pi * epsilon_0 * m_e)
    expected = np.sqrt(R0**3 / (2 * strength)) * (np.sqrt(2) + np.log(np.sqrt(2) + 1))
    beam = Beam(charge=CHARGE, kinetic_energy="1 eV", points=[[0, 0, 0]] * PARTICLES)
    tracker = place_inside(Deck(run=Run(step=expected / 400), beam=beam, cavity=[ENCLOSURES[shape]]), cold_sphere())
    sizes = []
    for _ in range(45):
        sizes.append(np.sqrt(tracker.particles(0)[:3].var(axis=1).sum()))
        tracker.advance(10)
    assert np.interp(2 * sizes[0], sizes, np.arange(45) / 40) == pytest.approx(1, abs=0.03)


def space_charge_waves(wavenumber, beam, wall):
    """ω_q/ω_p of the waves on a confined beam in a round tube, and each one's share of a uniform modulation.

    Inside the beam E_z ∝ J₀(Tρ), and it must join the field that vanishes at the wall.
    """
    b, a = wavenumber * beam, wavenumber * wall
    outside = b * (k0(a) * i1(b) + k1(b) * i0(a)) / (k0(b) * i0(a) - k0(a) * i0(b))
    brackets = zip([0, *jn_zeros(1, 9)], jn_zeros(0, 10), strict=True)
    roots = np.array([brentq(lambda t: t * j1(t) - outside * j0(t), *bracket) for bracket in brackets])
    return 1 / np.hypot(1, roots / b), 4 / (roots**2 * (1 + (j0(roots) / j1(roots)) ** 2))


@pytest.mark.parametrize(("beam_angle", "filling"), [(0.7, 0.7), (0.4, 0.5)])
def test_a_modulated_beam_oscillates_at_the_reduced_plasma_frequency(beam_angle, filling):
    voltage, frequency, ratio = 2e3, 1e9, 0.06  # the last is ω_q/ω
    gamma, omega = 1 + e * voltage / (m_e * c**2), 2 * np.pi * frequency
    speed = c * np.sqrt(1 - gamma**-2)
    radius, gap, null = beam_angle * speed / omega, 1.5 * speed / omega, np.pi * speed / (ratio * omega)
    reductions, shares = space_charge_waves(omega / speed, radius, radius / filling)
    plasma = ratio * omega / reductions[0]
    current = plasma**2 * epsilon_0 * m_e * gamma**3 / e * np.pi * radius**2 * speed
    # So small an R/Q that the beam leaves the voltage alone.
    buncher = Mode(name="buncher", frequency=frequency, r_over_q=1e-3, voltage=0.02 * voltage)
    planes = gap + np.linspace(0.05, 1.1, 22) * null
    deck = Deck(
        run=Run(coupling="full", solenoid_field=1.5 * omega * m_e / e, steps_per_period=84, duration=14e-9),
        beam=Beam(current=current, voltage=voltage, radius=radius, macroparticles=256),
        cavity=[
            Cavity(shape="lumped", length=gap, mode=[buncher]),
            Cavity(shape="pillbox", radius=radius / filling, length=1.15 * null, space_charge=[0, 5, 32]),
        ],
        probe=[Probe(position=z) for z in planes],
    )
    simulation = Simulation(deck)
    assert simulation.run()["beam"]["lost"] == 0
    currents = simulation.history()["bunches/rf_current_A"][-1]

    def standing_wave(z, peak, own_ratio):
        relative = reductions / reductions[0]
        angles = np.outer(own_ratio * omega * (z - gap / 2) / speed, relative)
        return peak * abs(np.sin(angles) @ (shares / relative))

    peak = current * 0.02 / (2 * ratio)
    (found_peak, found_ratio), _ = curve_fit(standing_wave, planes, currents, (peak, ratio))
    assert abs(found_ratio / ratio - 1) < 0.05
    assert abs(found_peak / peak - 1) < 0.05


@pytest.mark.parametrize("particle_radius", [0.0, 0.01])
def test_the_energy_is_that_of_the_greens_function(particle_radius):
    """Half the potential of one charge at the other is what the pair has beyond its two self-energies."""
    wall, length, charge, points = 0.03, 0.08, 1e-12, [[0, 0, 0], [0, 0, -0.015]]

    def energy(chosen):
        beam = Beam(
            charge=charge * len(chosen),
            kinetic_energy="10 keV",
            points=chosen,
            particle_radius=particle_radius,
            particle_length="5 mm",
        )
        tube = Cavity(shape="pillbox", radius=wall, length=length, space_charge=[0, 6, 80])
        simulation = Simulation(Deck(run=Run(step="4 ps"), beam=beam, cavity=[tube]))
        simulation.step()  # skips to the bunch's arrival
        simulation.step(round((800e-12 - simulation.time) / 4e-12))
        return simulation.summary()["energy"]["space_charge_J"], simulation.particles()["z"]

    (pair, (ahead, behind)), singles = energy(points), [energy([point])[0] for point in points]
    # The tube's Green's function is a sum of exponentials in z, where the modes are sines.
    zeros = jn_zeros(0, 6)
    across = zeros / wall
    k = across * (1 + 10e3 * e / (m_e * c**2))  # the field is that of the rest frame, contracted by γ
    disc = 2 * j1(across * particle_radius) / (across * particle_radius) if particle_radius else 1
    shape = disc * np.sinh(k * 0.0025)
    along = np.sinh(k * behind) * np.sinh(k * (length - ahead)) / (k * np.sinh(k * length))
    green = ((shape / (k * 0.0025)) ** 2 * along / (np.pi * wall**2 * j1(zeros) ** 2)).sum() / epsilon_0
    assert pair - sum(singles) == pytest.approx(charge**2 * green, rel=2e-3, abs=0)


def bunch_in_tube(shape, energy="5 keV", **run):
    beam = Beam(charge="0.2 nC", kinetic_energy=energy, macroparticles=200, sigma_x=3e-3, sigma_y=3e-3, sigma_z=4e-3)
    return Deck(run=Run(**run), beam=beam, cavity=[ENCLOSURES[shape]], output=Output(every_steps=5))


@pytest.mark.parametrize("shape", ENCLOSURES)
def test_the_ledger_closes_at_every_step_with_the_space_charge_in_it(shape):
    simulation = Simulation(bunch_in_tube(shape, integrator="variational"))
    assert simulation.run()["energy"]["relative_error"] < 1e-5
    rows = simulation.history()
    held = rows["space_charge_energy_J"]
    total = rows["beam_energy_J"] + rows["extracted_energy_J"] + rows["lost_energy_J"] + held
    assert held.max() > 0.01 * total[0]
    assert abs(total - rows["injected_energy_J"]).max() < 1e-3 * held.max()
    assert held[-1] == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("energy", ["5 keV", "511 keV"])
def test_a_coasting_bunch_is_within_the_models_range(energy):
    Simulation(bunch_in_tube("box", energy))
