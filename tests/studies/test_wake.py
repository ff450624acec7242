"""The wake that is reported, against what particles feel in thick tracking; and the files that hold it."""

import json
from math import pi

import numpy as np
import pysdds
import pytest
from scipy.constants import c
from scipy.special import ndtri

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, ModelWarning, Run, Simulation, compute_wake, load_results
from tests.walls import TESLA_KEYS

CAVITIES = {
    "elliptical": Cavity(shape="elliptical", cells=2, pipe_length=0.08, mid_cell=TESLA_KEYS, max_frequency=2.5e9),
    "box": Cavity(shape="box", width=0.2, height=0.16, length=0.07, max_frequency=3e9),
    "lumped": Cavity(
        shape="lumped",
        length=0.1,
        q_loaded=400,
        mode=[
            Mode(name="monopole", frequency=1.3e9, r_over_q=100),
            Mode(name="dipole", frequency=1.9e9, r_over_q=40, azimuthal=1, polarization_deg=20),
        ],
    ),
}
SIGMA, OFFSET, CHARGE = 0.045, 2e-4, 1e-9


def deck_of(shape, points=((0, 0, 0),), **beam):
    beam = {"charge": CHARGE, "kinetic_energy": 2e10} | beam
    return Deck(run=Run(model="thick", step=4e-12), beam=Beam(points=points, **beam), cavity=[CAVITIES[shape]])


def felt(deck):
    """Each particle's loss in V/C, and its kick in V/C/m: of those on the axis, from the first to the last."""
    simulation = Simulation(deck)
    before = simulation.particles()
    simulation.run()
    after = simulation.particles()
    energies = [np.hypot(own["pz"], deck.beam.particle.rest_energy) for own in (before, after)]
    order = np.lexsort((-before["z"], before["x"]))[: len(before["x"]) // 2]
    return (energies[0] - energies[1])[order] / CHARGE, after["px"][order] / (CHARGE * OFFSET)


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
@pytest.mark.parametrize(
    ("shape", "beam"),
    [("elliptical", {}), ("box", {}), ("lumped", {}), ("elliptical", {"species": "proton", "kinetic_energy": 1e9})],
)
def test_the_wake_is_what_particles_feel_in_thick_tracking(shape, beam):
    """Within a Gaussian bunch, and in a second one so far behind that the two are never in the cavity together."""
    z, apart = -SIGMA * ndtri((np.arange(200) + 0.5) / 200), 0.9
    points = [[x, 0, own] for own in (*z, *(z - apart)) for x in (0, 2 * OFFSET)]
    deck = deck_of(shape, points, charge=2 * CHARGE, **beam)
    table = compute_wake(deck, sigma_z=SIGMA, distance=1.2)["tables"]["potential"]
    for plane, tracked in zip("zx", felt(deck), strict=True):
        own = np.interp(-z, table["s"], table[f"W{plane}Thick"])
        behind = np.interp(apart - z, table["s"], table[f"W{plane}"])
        assert tracked[:200] == pytest.approx(own, abs=0.005 * np.abs(own).max())
        assert tracked[200:] - tracked[:200] == pytest.approx(behind, abs=0.01 * np.abs(behind).max())


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_a_travelling_waves_wake_leaves_by_the_ports():
    structure = Cavity(
        shape="travelling", frequency=3e9, cells=12, phase_advance_deg=120, group_velocity=[0.04, 0.02],
        r_over_q_per_length=4000, q0=3000,
    )  # fmt: skip
    deck = deck_of("box").model_copy(update={"cavity": (structure,)})
    tables = compute_wake(deck, distance=25)["tables"]
    t, wake = tables["point_wake"]["t"], tables["point_wake"]["Wz"]
    own = Simulation(deck).run()["beam"]["energy_gain_eV"]
    for row in np.searchsorted(t, [10e-9, 30e-9, 60e-9]):
        train = deck_of("box", train={"frequency": 1 / t[row], "count": 2}).model_copy(update={"cavity": (structure,)})
        loss = (own - Simulation(train).run()["beam"]["energy_gain_eV"]) / CHARGE
        assert loss == pytest.approx(wake[row], abs=0.01 * wake.max())
    assert abs(wake[row]) < 0.1 * wake.max()  # the structure fills in 46 ns
    impedance = tables["impedance"]
    assert 4 * np.trapezoid(impedance["ZzReal"], impedance["f"]) == pytest.approx(2 * wake[0], rel=0.01)


def test_the_loss_factor_is_the_mean_of_either_potential():
    wake = compute_wake(deck_of("elliptical"), sigma_z=SIGMA)
    table = wake["tables"]["potential"]
    for name, factor in (
        ("Wz", "loss_factor_V_per_C"),
        ("WzThick", "loss_factor_V_per_C"),
        ("Wx", "kick_factor_x_V_per_C_m"),
    ):
        assert np.trapezoid(table[name] * table["density"], table["s"]) == pytest.approx(wake[factor], rel=1e-5)


def test_a_bunch_too_short_for_the_modes_draws_a_warning():
    deck = deck_of("box")
    shortest = compute_wake(deck)["shortest_sigma_z_m"]
    assert np.exp(-((2 * pi * 3e9 / c * shortest) ** 2)) == pytest.approx(0.01, rel=1e-6)
    with pytest.warns(ModelWarning, match="a bunch of 0.002 m rms drives modes up to"):
        compute_wake(deck_of("box", [[0, 0, -0.002], [0, 0, 0.002]]))


def test_a_list_by_indices_is_complete_up_to_the_first_mode_that_it_lacks():
    cavity = Cavity(shape="box", width=0.2, height=0.16, length=0.07, max_index=[3, 3, 0])
    found = compute_wake(deck_of("box").model_copy(update={"cavity": (cavity,)}))
    assert found["complete_to_Hz"] == pytest.approx(c / 2 * np.linalg.norm([1 / 0.2, 1 / 0.16, 1 / 0.07]), rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cavity": 1}, "cavity: the deck has no cavity 1"),
        ({"cavity": "north"}, 'cavity: the deck has no cavity "north"'),
        ({"sigma_z": "3 s"}, "sigma_z: "),
        ({"beta": 1.5}, "beta: "),
        ({"distance": "1000 km"}, "distance: .* the limit is 200,000"),
    ],
)
def test_bad_options_are_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        compute_wake(deck_of("lumped"), **keys)


def test_the_command_writes_a_picture_and_tables_as_elegant_wants_them(cli, tmp_path):
    result = cli("wake", "breakup_above", "--output", "out", "--sigma-z", "6 cm")
    assert (result.returncode, result.stderr) == (0, "")
    assert "suffices" in result.stdout
    assert (tmp_path / "out/wake.png").read_bytes().startswith(b"\x89PNG")
    wake, impedance = (pysdds.read(str(tmp_path / "out" / name)) for name in ("wake.sdds", "impedance.sdds"))
    assert {own.name: own.nm["units"] for own in wake.columns} == {"t": "s", "Wz": "V/C", "Wx": "V/C/m", "Wy": "V/C/m"}
    t, f, omega = wake.col("t").data[0], impedance.col("f").data[0], 2 * pi * 2.1e9
    for column in (t, f):
        assert column == pytest.approx(np.linspace(0, column[-1], len(column)), rel=1e-10)
    assert np.log2(len(f) - 1).is_integer()
    circuit = 100 * omega**2 / (2 * c) * np.sin(omega * t) * np.exp(-omega * t / 6000)
    assert wake.col("Wx").data[0] == pytest.approx(circuit, abs=1e-3 * circuit.max())
    (mode,) = json.loads((tmp_path / "out/summary.json").read_text())["modes"]
    assert mode["peak_impedance_x_Ohm_per_m"] == pytest.approx(100 / 2 * 3000 * omega / c, rel=1e-3)
    assert load_results(tmp_path / "out").tables["point_wake"]["t"].to_numpy() == pytest.approx(t)
    assert "already holds results" in cli("wake", "breakup_above", "--output", "out").stderr
