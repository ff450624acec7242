"""What a deck means when it states no coupling, a design speed, or a deflecting voltage."""

import numpy as np
import pytest
from scipy.constants import c, e, m_e, m_p, pi
from scipy.integrate import solve_ivp
from scipy.special import i0, i1

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, ModelWarning, Run, Simulation

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
FREQUENCY = 704.42e6
K = 2 * pi * FREQUENCY / c


def five_cells(z, beta):
    cell = beta * pi / K
    return np.cos(pi * z / cell) * np.exp(-((z / (2.5 * cell)) ** 8))


def mapped(folder, beta, **keys):
    z = np.linspace(-4, 4, 641) * beta * pi / K
    np.savetxt(folder / "cells.dat", np.column_stack([z, five_cells(z, beta)]), header="z[m] Ez[V/m]")
    mode = Mode(name="a", file=folder / "cells.dat", frequency=FREQUENCY, r_over_q=300, **keys)
    return Cavity(shape="map", mode=[mode])


def proton(beta, x=0.0, charge="1 nC"):
    return Beam(species="proton", charge=charge, gamma=(1 - beta**2) ** -0.5, points=[[x, 0, 0]])


def test_a_cavity_focuses_by_default_as_the_lorentz_force_does(tmp_path):
    peak, x, gamma, rest = 25e6, 1e-3, 140.0, m_e * c**2 / e

    def motion(z, state):
        """The paraxial equations, with E_r = −r E_z′/2 and cB_θ = r ∂E_z/∂(ct) / 2."""
        position, momentum, energy, phase = state
        along = np.sqrt(energy**2 - rest**2)
        beta, slope = along / energy, (five_cells(z + 1e-6, 1) - five_cells(z - 1e-6, 1)) / 2e-6
        force = -position / 2 * peak * (slope * np.cos(phase) - beta * K * five_cells(z, 1) * np.sin(phase))
        return [momentum / along, force / beta, peak * five_cells(z, 1) * np.cos(phase), K / beta]

    start = [x, 0, gamma * rest, -4 * pi / np.sqrt(1 - gamma**-2)]
    _, kick, energy, _ = solve_ivp(motion, (-4 * pi / K, 4 * pi / K), start, rtol=1e-8, atol=1e-12).y[:, -1]
    beam, cavity = Beam(charge=0, gamma=gamma, points=[[x, 0, 0]]), mapped(tmp_path, 1, peak_field=peak)
    found = Simulation(Deck(beam=beam, cavity=[cavity])).run()["beam"]
    assert found["energy_gain_eV"] == pytest.approx(energy - gamma * rest, rel=1e-3, abs=0)
    assert found["kick_x_eV"] == pytest.approx(kick, rel=5e-3, abs=0)
    with pytest.warns(ModelWarning, match="strong enough to focus"):
        alone = Simulation(Deck(run=Run(coupling="longitudinal"), beam=beam, cavity=[cavity])).run()["beam"]
    assert alone["kick_x_eV"] / kick > 2


def test_only_full_coupling_adds_te_modes():
    def names(**run):
        cavity = Cavity(shape="pillbox", radius="9 cm", length="10 cm", max_index=[1, 1, 1])
        summary = Simulation(Deck(run=Run(**run), beam=proton(0.99), cavity=[cavity])).summary()
        return [mode["name"] for mode in summary["modes"]]

    assert names() == names(coupling="longitudinal")
    assert {name[:2] for name in set(names(coupling="full")) - set(names())} == {"TE"}


def test_a_map_without_transverse_fields_serves_by_default_and_says_when_it_matters(tmp_path):
    x, y, z = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-0.02, 0.02, 9)] * 2, np.linspace(-0.85, 0.85, 171)))
    table = np.column_stack([x, y, z, x * five_cells(z, 1)])
    np.savetxt(tmp_path / "dipole.dat", table, header="x[m] y[m] z[m] Ez[V/m]")
    mode = Mode(name="a", file=tmp_path / "dipole.dat", frequency=FREQUENCY, r_over_q=50)

    def deck(beta, **run):
        cavity = Cavity(shape="map", design_beta=beta, mode=[mode])
        return Deck(run=Run(**run), beam=proton(beta, x=1e-3), cavity=[cavity])

    stored = Simulation(deck(0.9999)).run()["modes"][0]["energy_J"]
    assert stored == pytest.approx(1e-18 * K * c * 50 / 4 * (K * 1e-3) ** 2, rel=2e-3, abs=0)
    with pytest.warns(ModelWarning, match=r"feels transverse fields.*dipole\.dat does not give them"):
        Simulation(deck(0.65))
    with pytest.raises(InputError, match="cannot serve full coupling"):
        Simulation(deck(0.9999, coupling="full"))


@pytest.mark.parametrize("kind", ["map", "lumped", "table"])
def test_a_point_charge_at_the_design_speed_loses_what_r_over_q_says(kind, tmp_path):
    (tmp_path / "modes.csv").write_text(f"frequency[Hz],r_over_q[Ohm]\n{FREQUENCY},300\n")
    table = {"file": tmp_path / "modes.csv", "convention": "linac_r_over_q", "azimuthal": 0}
    lumped = Mode(name="a", frequency=FREQUENCY, r_over_q=300, design_beta=0.6)
    cavity = {
        "map": mapped(tmp_path, 0.6, design_beta=0.6),
        "lumped": Cavity(shape="lumped", length="70 cm", mode=[lumped]),
        "table": Cavity(shape="lumped", length="70 cm", design_beta=0.6, mode_table=table),
    }[kind]
    summary = Simulation(Deck(beam=proton(0.6), cavity=[cavity])).run()
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(-1e-9 * K * c * 300 / 4, rel=1e-3, abs=0)
    assert summary["modes"][0]["r_over_q_Ohm"] == pytest.approx(300, rel=1e-9, abs=0)


@pytest.mark.parametrize(("cells_beta", "beta"), [(0.6, 0.6), (0.85, 0.85), (None, 0.6)])
def test_a_slow_beam_without_a_design_speed_is_told(cells_beta, beta, tmp_path):
    lumped = Cavity(shape="lumped", length="70 cm", mode=[Mode(name="a", frequency=FREQUENCY, r_over_q=300)])
    with pytest.warns(ModelWarning, match="Set design_beta"):
        Simulation(Deck(beam=proton(beta), cavity=[mapped(tmp_path, cells_beta) if cells_beta else lumped]))


def test_a_slow_lumped_mode_defocuses_as_a_synchronous_wave_does():
    beta, x, voltage, phase = 0.5, 0.03, 1e3, np.radians(-30)
    gamma = (1 - beta**2) ** -0.5
    mode = Mode(name="a", frequency=FREQUENCY, r_over_q=300, design_beta=beta, voltage=voltage, phase_deg=-30)
    deck = Deck(beam=proton(beta, x, charge=0), cavity=[Cavity(shape="lumped", length="37 cm", mode=[mode])])
    found, argument = Simulation(deck).run()["beam"], K * x / (beta * gamma)
    assert voltage < 1e-5 * (gamma - 1) * m_p * c**2 / e  # so the particle is rigid
    assert found["energy_gain_eV"] == pytest.approx(voltage * i0(argument) * np.cos(phase), rel=1e-3, abs=0)
    kick = -voltage * i1(argument) * np.sin(phase) / (beta * gamma)
    assert found["kick_x_eV"] == pytest.approx(kick, rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("shape", "mode", "plane"),
    [
        ({"shape": "lumped"}, {"name": "a", "frequency": "400 MHz", "r_over_q": 430, "azimuthal": 1}, "x"),
        ({"shape": "pillbox", "radius": "46 cm"}, {"name": "TM110", "polarization_deg": 90}, "y"),
        ({"shape": "box", "width": "90 cm", "height": "70 cm"}, {"name": "TM210"}, "x"),
        ({"shape": "box", "width": "90 cm", "height": "70 cm"}, {"name": "TM121"}, "y"),
    ],
)
@pytest.mark.parametrize("species", ["electron", "proton"])
def test_a_dipole_gives_its_deflecting_voltage(shape, mode, plane, species):
    beam = Beam(species=species, charge="1 fC", kinetic_energy="5 GeV", points=[[0, 0, 0]])
    cavity = Cavity(**shape, length="37 cm", mode=[Mode(**mode, deflecting_voltage="3.4 MV", phase_deg=90)])
    found = Simulation(Deck(beam=beam, cavity=[cavity])).run()["beam"]
    assert found[f"kick_{plane}_eV"] == pytest.approx(-3.4e6, rel=2e-3, abs=0)


def test_only_a_dipole_has_a_deflecting_voltage():
    cavity = Cavity(shape="pillbox", radius=0.1, length=0.1, mode=[Mode(name="TM010", deflecting_voltage="1 MV")])
    with pytest.raises(InputError, match="deflecting_voltage: TM010 is no dipole"):
        Simulation(Deck(beam=proton(0.99), cavity=[cavity]))
