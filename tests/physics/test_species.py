"""Any mass and charge: gains, the ledger, and the files."""

import json

import pytest
from scipy.constants import c, e, m_u

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, Run, Simulation

URANIUM = {"mass": "238.03 u", "charge": 33}
DECK = """
[beam]
species = { mass = "238.03 u", charge = 33 }
charge = "1 nC"
kinetic_energy = "40 GeV"
points = [[0.0, 0.0, 0.0], [0.001, 0.0, 0.0]]

[[cavity]]
shape = "lumped"
length = "5 cm"
mode = [{ name = "a", frequency = "325 MHz", r_over_q = 200, voltage = "100 kV" }]
"""


def gap(**keys):
    return Cavity(shape="lumped", length="5 cm", mode=[Mode(name="a", frequency="325 MHz", r_over_q=200, **keys)])


@pytest.mark.parametrize(("species", "charges"), [("H-", 1), ("h-", 1), ("Deuteron", 1), ("alpha", 2), (URANIUM, 33)])
def test_a_whole_particle_gains_its_charge_times_the_voltage(species, charges):
    beam = Beam(species=species, charge="1 pC", kinetic_energy="40 GeV", points=[[0, 0, 0]])
    simulation = Simulation(Deck(beam=beam, cavity=[gap(voltage="100 kV", phase_deg=-30)]))
    summary, gain = simulation.run(), 86602.54
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(charges * gain, rel=1e-3, abs=0)
    leaving = simulation.history()["bunches/kinetic_energy_eV"][-1]
    assert leaving - 40e9 == pytest.approx(charges * gain, rel=1e-3, abs=0)
    assert summary["energy"]["injected_J"] == pytest.approx(1e-12 * 40e9 / charges, rel=1e-12, abs=0)
    assert summary["energy"]["exchanged_J"] == pytest.approx(1e-12 * gain, rel=1e-3, abs=0)
    assert summary["energy"]["exchange_error"] < 1e-3


@pytest.mark.parametrize("mass", ["238.03 u", "238.03amu", "221.7235 GeV", "221723.5 MeV/c^2", "3.952581e-25 kg"])
def test_a_mass_may_be_given_in_any_usual_unit(mass):
    beam = Beam(species={"mass": mass, "charge": 33}, charge=0, gamma=2, points=[[0, 0, 0]])
    summary = Simulation(Deck(beam=beam, cavity=[gap()])).summary()
    assert summary["beam"]["initial_kinetic_energy_eV"] == pytest.approx(238.03 * m_u * c**2 / e, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("species", "words"),
    [
        ({"mass": 238.03, "charge": 33}, r'species\.mass: .*unit is probably missing; write "238.03 u"'),
        ({"mass": "238 m", "charge": 33}, r"species\.mass: .*wrong kind of unit"),
        ({"mass": "238 u", "charge": 5.3e-18}, r"species\.charge: counts elementary charges"),
        ({"mass": "238 u"}, r"species\.charge: missing"),
        ({**URANIUM, "name": "U"}, r"species\.name: unknown key"),
        ("uranium", "or a table like"),
    ],
)
def test_a_bad_species_is_refused(species, words):
    with pytest.raises(InputError, match=words):
        Beam(species=species, charge=0, gamma=2, points=[[0, 0, 0]])


def test_a_continuous_beams_voltage_counts_for_each_charge():
    beam = Beam(species="alpha", current="1 mA", voltage="5 MV", radius=0, macroparticles=4)
    summary = Simulation(Deck(run=Run(max_steps=1), beam=beam, cavity=[gap(design_beta=0.07)])).summary()
    assert summary["beam"]["initial_kinetic_energy_eV"] == pytest.approx(10e6, rel=1e-12, abs=0)


@pytest.mark.parametrize("settings", [[], ["--set", "beam.species=H-"]], ids=["ion", "H-"])
def test_a_run_is_restarted_and_drawn_and_its_bunch_read_back(settings, cli, tmp_path):
    (tmp_path / "deck.toml").write_text(DECK)
    assert cli("run", "deck.toml", "--output", "first", "--stop-after", "5", *settings).returncode == 75
    assert cli("restart", "first").returncode == 0
    assert cli("plot", "first").returncode == 0
    from_file = ["--set", "beam.points=", "--set", "beam.kinetic_energy=", "--set", "beam.file=first/beam.h5"]
    result = cli("run", "deck.toml", "--output", "second", *settings, *from_file)
    assert result.returncode == 0, result.stderr
    first, second = (json.loads((tmp_path / name / "summary.json").read_text())["beam"] for name in ("first", "second"))
    assert second["initial_kinetic_energy_eV"] == pytest.approx(40e9 + first["energy_gain_eV"], rel=1e-12, abs=0)
