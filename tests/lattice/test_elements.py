"""Elements where they are met twice, off their axis, or beside a cavity. test_madx.py has their matrices."""

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, Element, Mode, Ring, Route, Run, Simulation, route_optics

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

FREQUENCY = 1.3e9
REST = 510998.95069


def beam(*points, **keys):
    return Beam(**{"charge": 0, "kinetic_energy": 1e9, "points": points or [[0, 0, 0]]} | keys)


def cavity(name="C", length=0.1, **keys):
    mode = Mode(name="main", frequency=FREQUENCY, r_over_q=100, **keys)
    return Cavity(name=name, shape="lumped", length=length, mode=[mode])


def matrix(row, column, value):
    entries = np.eye(6)
    entries[row, column] = value
    return Element(name="M", kind="matrix", matrix=entries.tolist())


def tracked(deck):
    simulation = Simulation(deck)
    simulation.run()
    particles = simulation.particles()
    return {name: np.asarray(values)[np.argsort(particles["id"])] for name, values in particles.items()}


@pytest.mark.parametrize("is_one_magnet", [False, True])
@pytest.mark.parametrize(
    ("keys", "r11"),
    [
        ({"kind": "quadrupole", "k1": 2.0}, lambda share: np.cos(np.sqrt(2.0 * share) * 0.5)),
        ({"kind": "solenoid", "ks": 3.0}, lambda share: np.cos(3.0 * share * 0.5 / 2) ** 2),
    ],
    ids=["quadrupole", "solenoid"],
)
def test_each_magnet_is_set_for_its_own_first_passage(keys, r11, is_one_magnet):
    deck = Deck(
        beam=beam(),
        cavity=[cavity(length=1e-3, voltage=1e9)],
        element=[Element(name="magnet", length=0.5, **keys)],
        route=Route(path=["magnet", "C", "magnet"], multipass=["magnet"] if is_one_magnet else None),
        run=Run(model="thin", coupling="longitudinal"),
    )
    first, second = (np.sqrt(energy * (energy + 2 * REST)) for energy in (1e9, 2e9))
    found = route_optics(deck).matrices[[1, 3], 0, 0]
    assert found == pytest.approx([r11(1.0), r11(first / second if is_one_magnet else 1.0)], rel=1e-7)


def test_a_long_aperture_takes_what_is_outside_its_shifted_opening_at_either_end():
    """The opening reaches from x = 1 mm to 5 mm, and each particle moves 2 mm along it."""
    tube = Element(name="tube", kind="aperture", length=1.0, radius=2e-3, offset_x=3e-3)
    for x, is_lost in ((0.5e-3, True), (2e-3, False), (3.5e-3, True)):
        deck = Deck(beam=beam([x, 0, 0], slope_x=2e-3), element=[tube], route=Route(path=["tube"]))
        assert Simulation(deck).run()["beam"]["lost"] == is_lost, x


def test_a_matrix_counts_z_from_the_reference_particle_also_where_a_cavitys_clock_is_ahead():
    """A thick cavity right behind a monitor needs such a clock."""
    deck = Deck(
        beam=beam([0, 0, -2e-3], [0, 0, 0], [0, 0, 2e-3]),
        cavity=[cavity()],
        element=[Element(name="look", kind="monitor"), matrix(5, 4, 0.5)],
        route=Route(path=["look", "C", "M"]),
    )
    momenta = tracked(deck)["pz"]
    assert momenta / np.sqrt(1e9 * (1e9 + 2 * REST)) - 1 == pytest.approx([-1e-3, 0, 1e-3], abs=1e-8)


def test_a_matrix_between_two_close_thick_cavities_moves_a_particle_by_r56_times_delta():
    """So the particle meets the second cavity earlier, and gains what that phase gives."""
    ahead, r56, voltage = 5e-3, 4.0, 1e7
    wavenumber = 2 * np.pi * FREQUENCY / c
    deck = Deck(
        beam=beam([0, 0, ahead], [0, 0, -ahead]),
        cavity=[cavity(voltage=voltage, phase_deg=90)],
        element=[Element(name="gap", kind="drift", length=0.01), matrix(4, 5, r56)],
        route=Route(path=["C", "gap", "M", "gap", "C"]),
        run=Run(step=2e-12),
    )
    z = np.array([ahead, -ahead])
    first_gain = voltage * np.sin(wavenumber * z)
    second_gain = voltage * np.sin(wavenumber * (z + r56 * first_gain / (1e9 + REST)))
    gains = np.hypot(tracked(deck)["pz"], REST) - REST - 1e9
    assert gains == pytest.approx(first_gain + second_gain, rel=1e-3)


def test_a_rings_ledger_knows_what_a_matrix_that_stands_for_rf_gives():
    arc = Element(name="arc", kind="arc", tune_x=9.28, tune_y=4.19, beta_x=8, beta_y=8, momentum_compaction=3e-3)
    deck = Deck(
        beam=beam([0, 0, 1e-2], [0, 0, 2e-2], charge=1e-9),
        ring=Ring(turns=3, harmonic=200),
        cavity=[cavity(voltage=1e3, held=True)],
        element=[arc, Element(name="look", kind="monitor"), matrix(5, 4, 0.05)],
        route=Route(path=["C", "look", "M", "look", "arc"]),
        run=Run(model="thin"),
    )
    summary = Simulation(deck).run()
    assert abs(summary["beam"]["energy_gain_eV"]) > 1e6
    assert summary["energy"]["relative_error"] < 1e-10
