"""Transverse fields: RF focusing, Panofsky and Wenzel's theorem, a particle's radius, and the warnings."""

from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, e, m_e

from sympim_mpi import Beam, Cavity, Deck, Mode, ModelWarning, Run, Simulation, examples
from sympim_mpi.deck import parse_deck

REST, FREQUENCY = m_e * c**2 / e, 1.3e9
K = 2 * np.pi * FREQUENCY / c


def rosenzweig_serafini(before, after, length, phase):
    gradient, cos = (after - before) / length, np.cos(phase)
    alpha = np.log(after / before) / (np.sqrt(8) * cos)
    sin_a, cos_a = np.sin(alpha), np.cos(alpha)
    focusing = -gradient * (1 + 2 * cos**2) * sin_a / (np.sqrt(8) * after * cos)
    return np.array([
        [cos_a - np.sqrt(2) * cos * sin_a, np.sqrt(8) * before / gradient * cos * sin_a],
        [focusing, before / after * (cos_a + np.sqrt(2) * cos * sin_a)],
    ])  # fmt: skip


@pytest.mark.parametrize(
    ("shape", "margin", "degrees", "integrator"),
    [
        ("map", 0.06, 0, "explicit"),
        ("map", 0.06, 30, "variational"),
        ("map", 0.0, -30, "explicit"),
        ("lumped", 0.0, 0, "explicit"),
        ("lumped", 0.0, 30, "variational"),
    ],
)
def test_a_pi_mode_structure_has_the_rosenzweig_serafini_matrix(tmp_path, shape, margin, degrees, integrator):
    """Nine cells with a pure cosine. A map may go on for a margin of empty pipe at each end."""
    length, energy = 9 * np.pi / K, 40e6
    mode = {"name": "pi", "frequency": FREQUENCY, "r_over_q": 1000, "voltage": 25e6, "phase_deg": degrees}
    if shape == "map":
        z = np.linspace(-margin, length + margin, 1001)
        np.savetxt(tmp_path / "nine_cells.dat", np.column_stack([z, np.sin(K * z.clip(0, length))]))
        cavity = Cavity(shape="map", mode=[Mode(**mode, file=tmp_path / "nine_cells.dat")])
    else:
        cavity = Cavity(shape="lumped", length=length, mode=[Mode(**mode)])
    columns = []
    for x, slope in 1e-5 * np.eye(2):
        beam = Beam(charge=0, gamma=energy / REST, points=[[x, 0, 0]], slope_x=slope)
        simulation = Simulation(Deck(run=Run(coupling="full", integrator=integrator), beam=beam, cavity=[cavity]))
        simulation.run()
        rows = simulation.history()
        after = rows["bunches/kinetic_energy_eV"][0] + REST
        columns.append([rows["bunches/x_m"][0], rows["bunches/px_eV"][0] / np.sqrt(after**2 - REST**2)])
    assert after - energy == pytest.approx(25e6 * np.cos(np.radians(degrees)), rel=2e-3)
    expected = rosenzweig_serafini(energy, after, length, np.radians(degrees))
    back = np.array([[1, -margin], [0, 1]])
    assert abs(back @ np.array(columns).T @ back / 1e-5 / expected - 1).max() < 0.02


def lumped_deck(coupling, m, degrees=0, length=0.08, **mode):
    mode = Mode(name="mode", frequency=FREQUENCY, r_over_q=50, azimuthal=m, phase_deg=degrees, **mode)
    return Deck(
        run=Run(coupling=coupling, steps_per_period=200),
        beam=Beam(charge=0, gamma=1e6, points=[[0.008, 0.005, 0]]),
        cavity=[Cavity(shape="lumped", length=length, mode=[mode])],
    )


@pytest.mark.parametrize("coupling", ["longitudinal", "full"])
@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_stiff_beams_kick_is_the_gradient_of_its_voltage(coupling, m):
    """Panofsky–Wenzel: a quarter period from the crest, |Δp⊥| c = |∇⊥V|/k, whatever the transverse fields."""
    place, angle = 0.008 + 0.005j, np.radians(10)
    on_crest, beside = (
        Simulation(lumped_deck(coupling, m, degrees, stored_energy=2.0, polarization_deg=10)).run()["beam"]
        for degrees in (0, 90)
    )
    pattern = np.sqrt(50 * K * c * 2.0) * (K * place * np.exp(-1j * angle)) ** m  # V is its real part
    assert on_crest["energy_gain_eV"] == pytest.approx(pattern.real, rel=5e-4)
    kick = beside["kick_x_eV"] + 1j * beside["kick_y_eV"]
    assert abs(kick / (-(m * pattern / place).conjugate() / K) - 1) < 5e-4


@pytest.mark.parametrize("degrees", [0, 60])
def test_a_lumped_monopole_gives_a_stiff_beam_no_kick(degrees):
    beam = Simulation(lumped_deck("full", 0, degrees, voltage=1e6)).run()["beam"]
    assert beam["energy_gain_eV"] == pytest.approx(1e6 * np.cos(np.radians(degrees)), rel=5e-4)
    assert abs(beam["kick_x_eV"]) < 1e-3 * 1e6 * K * 0.008 / 2  # of a closed pillbox's kick


@pytest.mark.parametrize("m", [0, 1, 2])
def test_a_lumped_modes_field_is_free_of_divergence(m):
    """Between two points inside, full coupling adds the change of −qA⊥ to a stiff particle's momentum."""
    centre, delta, length = np.array([0.008, 0.005]), 1e-4, np.pi / K
    points = [[*(centre + sign * delta * axis), 0] for axis in np.eye(2) for sign in (1, -1)]
    beam = Beam(charge=0, gamma=1e6, points=points)
    decks = (lumped_deck(own, m, 20, length, stored_energy=2.0) for own in ("longitudinal", "full"))
    plain, full = (Simulation(Deck(run=deck.run, cavity=deck.cavity, beam=beam)) for deck in decks)
    pattern = np.sqrt(K * c * 50 / 2) / (length / 2) * ((K * complex(*centre)) ** m).real
    across, along = [], []
    for _ in range(2):
        plain.step(30)
        full.step(30)
        a_x, a_y = ((full.particles()[name] - plain.particles()[name]) / c for name in ("px", "py"))
        across.append((a_x[0] - a_x[1] + a_y[2] - a_y[3]) / (2 * delta))
        q = full.amplitudes()[0].imag / (K * c)
        along.append(-q * pattern * K * np.sin(K * (full.particles()["z"][0] - length / 2)))
    assert across[1] - across[0] == pytest.approx(along[0] - along[1], rel=2e-3)


def gap_map(folder):
    """A monopole that is not synchronous with light, so that its field varies across the beam."""
    z = np.linspace(-0.12, 0.12, 401)
    np.savetxt(folder / "gap.dat", np.column_stack([z, np.exp(-((z / 0.03) ** 2))]))
    mode = Mode(name="gap", file=folder / "gap.dat", frequency=FREQUENCY, r_over_q=100, stored_energy=1e-15)
    return Cavity(shape="map", mode=[mode])


@pytest.mark.parametrize("shape", ["box", "pillbox", "map"])
def test_a_particles_radius_is_the_mean_over_a_disc_of_points(tmp_path, shape):
    """The charge and the field are so weak that the points keep their places in the disc."""
    modes = [Mode(name=name, stored_energy=1e-15, phase_deg=50) for name in ("TM111", "TE211", "TM220")]
    sizes = {"width": 0.1, "height": 0.08} if shape == "box" else {"radius": 0.05}
    cavity = gap_map(tmp_path) if shape == "map" else Cavity(shape=shape, length=0.06, mode=modes, **sizes)
    centre, radius = 0.004 + 0.002j, 0.008
    # Rings at Chebyshev's nodes for equal weights, which are exact up to ρ¹⁰.
    rings = np.sqrt((1 + np.array([-0.794654472, -0.187592474, 0.187592474, 0.794654472])) / 2)
    disc = centre + radius * np.outer(rings, np.exp(2j * np.pi * np.arange(12) / 12)).ravel()

    def effects(places, particle_radius):
        points = [[place.real, place.imag, 0] for place in places]
        beam = Beam(charge=1e-17, gamma=1.2, points=points, slope_x=0.01, particle_radius=particle_radius)
        simulation = Simulation(Deck(run=Run(coupling="full", steps_per_period=100), beam=beam, cavity=[cavity]))
        before = simulation.amplitudes(), simulation.time
        summary = simulation.run()
        omega = 2 * np.pi * np.array([mode["frequency_Hz"] for mode in summary["modes"]])
        driven = simulation.amplitudes() * np.exp(-1j * omega * (simulation.time - before[1])) - before[0]
        return np.array([*driven, *(summary["beam"][key] for key in ("energy_gain_eV", "kick_x_eV", "kick_y_eV"))])

    expected = effects(disc, 0.0)
    assert abs(effects([centre], 0.0) / expected - 1).max() > 1e-2
    assert abs(effects([centre], radius) / expected - 1).max() < 1e-4


@pytest.mark.parametrize("integrator", ["explicit", "variational"])
def test_a_slow_slanted_beam_drives_the_te_modes_of_a_box(integrator):
    """The expected values are from an independent integration of the Lorentz force."""
    energies = {"TM110": 6.1145376e-3, "TE101": 5.72102e-7, "TE011": 1.873796e-6, "TE111": 9.14295e-8}
    energies["TM111"] = 1.048701e-4
    modes = [
        Mode(name="TM110", voltage=60e3, phase_deg=30),
        *(Mode(name=name) for name in list(energies)[1:]),
    ]
    points = [[0.02, 0.01, 0.0], [0.0, -0.02, -0.02]]
    deck = Deck(
        run=Run(coupling="full", integrator=integrator),
        beam=Beam(charge=30e-9, kinetic_energy=400e3, points=points, slope_x=0.2, slope_y=-0.1),
        cavity=[Cavity(shape="box", width=0.3, height=0.24, length=0.2, mode=modes)],
    )
    summary = Simulation(deck).run()
    assert {mode["name"]: mode["energy_J"] for mode in summary["modes"]} == pytest.approx(energies, rel=3e-3)
    found = [summary["beam"][key] for key in ("energy_gain_eV", "kick_x_eV", "kick_y_eV")]
    assert found == pytest.approx([35344.26, 9161.77, -8474.34], rel=3e-3)


def pillbox_deck(coupling, name="TM011", voltage=1e3, **beam):
    beam = {"charge": 1e-12, "kinetic_energy": "20 MeV", "points": [[0.005, 0, 0]]} | beam
    mode = Mode(name=name, voltage=voltage)
    cavity = Cavity(shape="pillbox", radius=0.1, length=0.15, mode=[mode])
    return Deck(run=Run(coupling=coupling), beam=Beam(**beam), cavity=[cavity])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kinetic_energy": "100 keV"}, "at β = 0.55"),
        ({"slope_x": 0.1}, "slope of 0.1"),
        ({"voltage": 8e6}, "strong enough to focus"),
        ({"name": "TE111", "voltage": None}, "only transverse fields"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_longitudinal_coupling_is_called_in_doubt(keys, words):
    with pytest.warns(ModelWarning, match=f'{words}.*coupling = "full"'):
        Simulation(pillbox_deck("longitudinal", **keys))
    Simulation(pillbox_deck("full", **keys))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"name": "TM010", "kinetic_energy": "100 keV"},
        {"points": [[0, 0, 0]], "kinetic_energy": "100 keV"},
    ],
    ids=["stiff", "no transverse field", "on the axis"],
)
@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_where_the_couplings_agree(keys):
    plain, full = (Simulation(pillbox_deck(own, **keys)).run()["beam"] for own in ("longitudinal", "full"))
    for key in ("energy_gain_eV", "kick_x_eV"):
        assert plain[key] == pytest.approx(full[key], abs=1e-3)


def test_the_embedded_focusing_deck_needs_full_coupling():
    def size(*settings):
        simulation = Simulation(parse_deck(examples.read("rf_focusing"), "rf_focusing", Path(), settings))
        assert simulation.run()["energy"]["relative_error"] < 1e-8
        return simulation.history()["bunches/sigma_y_m"][0]

    with pytest.warns(ModelWarning, match="focus"):
        plain = size("run.coupling=longitudinal")
    assert abs(size() / plain - 1) > 0.1
