"""What a deck gets from an imported lattice. Each test runs on recorded replies, and on the real programs."""

import math
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, find_threshold, route_optics
from sympim_mpi.deck import deck_from_json, deck_to_json
from sympim_mpi.importing.condense import _first_half
from sympim_mpi.importing.orbit import Step
from sympim_mpi.lattice.optics import products

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")

LATTICES = Path(__file__).parent / "lattices"
MASS = 510998.95
DIPOLE = {"name": "dipole", "frequency": 1.8712e9, "azimuthal": 1, "polarization_deg": 0, "q_loaded": 1000}
DIPOLE["r_over_q"] = 2 * 6e4 / (2 * math.pi * 1.8712e9 / 299792458) ** 2  # erl.bmad's, in the linac convention

# What the programs print for the whole lines. tao divides its last slopes by p0c, and not by the orbit's momentum.
ERL_MATRIX = np.array([[-1.45012012, -1.41538389], [2.61334821, 1.86114993]]) * [[1], [9.98693547 / 9.95931794]]
ERL_ENERGY = 9.97241865e6
ERL_TIME = 4.4510992014e-08
LINAC_FIRST_ROW = [-0.44418760, 0.99667195, -0.00537251716, -0.70304617]


def deck_of(path, energy=10e6 - MASS, rate=1.3e9, route=(), **tables):
    beam = {"kinetic_energy": energy, "charge": 1e-12, "points": [[0, 0, 0]], "train": {"frequency": rate}}
    return Deck(beam=beam, route={"file": path, **dict(route)}, threshold={"max_current": 1e3}, **tables)


def whole(deck):
    return products(route_optics(deck).matrices)[-1]


def changed(path, folder, old, new):
    text = path.read_text()
    assert old in text
    (folder / "changed.maps").write_text(text.replace(old, new))
    return folder / "changed.maps"


def test_a_recirculating_linac_has_bmads_matrix_energies_and_time(imported):
    deck = deck_of(imported("erl.bmad"))
    optics = route_optics(deck)
    np.testing.assert_allclose(products(optics.matrices)[-1][:2, :2], ERL_MATRIX, rtol=0, atol=1e-3)
    assert optics.passages["name"][:2].tolist() == ["CAV", "CAV"]
    assert optics.passages["cavity"][:2].tolist() == [0, 0]
    assert optics.path["kinetic_energy_eV"][-1] == pytest.approx(ERL_ENERGY - MASS, rel=5e-4)
    assert optics.summary["flight_time_s"] == pytest.approx(ERL_TIME, rel=1e-9)
    assert (optics.summary["start"], optics.path["beta_y_m"][0]) == ("file", pytest.approx(6))


def test_the_way_to_a_cavitys_centre_is_near_that_of_a_smooth_standing_wave(imported):
    """The check of the whole matrix cannot see where a cavity's map is divided."""
    entrance = next(step for step in tomllib.loads(imported("erl.bmad").read_text())["step"] if "entrance" in step)
    first, centre = 10, 10 + 20 * math.cos(math.radians(10)) / 2
    active = 3.5 * 299792458 / 1.3e9
    angle = math.log(centre / first) / (8**0.5 * math.cos(math.radians(10)))
    stretch = 8**0.5 * first * active / 20 * math.sin(angle)
    shrink = math.cos(angle) - stretch * (centre - first) / (active * first)
    expected = [shrink, stretch + shrink * (1 - active) / 2]
    assert entrance["entrance"]["matrix"][0][:2] == pytest.approx(expected, rel=0.03)


def test_a_lumped_cavity_brings_its_modes_and_keeps_the_programs_optics(imported):
    cavity = {"name": "cav", "shape": "lumped", "length": 0.3, "mode": [DIPOLE]}
    plain, replaced = deck_of(imported("erl.bmad")), deck_of(imported("erl.bmad"), cavity=[cavity])
    np.testing.assert_allclose(whole(replaced), whole(plain), rtol=0, atol=1e-6)
    assert find_threshold(replaced)["threshold_A"] == pytest.approx(find_threshold(plain)["threshold_A"], rel=1e-4)


def test_a_cavity_with_a_model_of_its_own_takes_the_place_of_the_programs_map(imported):
    """Without focusing, a thin cavity is a kick between drifts. Both halves together are 1 m long."""
    cavity = {"name": "cav", "shape": "lumped", "length": 0.4, "model": "thin", "mode": [DIPOLE]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # it takes another time, so the second pass gains another energy
        optics = route_optics(deck_of(imported("erl.bmad"), cavity=[cavity], run={"coupling": "longitudinal"}))
    row = optics.path["name"].tolist().index("[out of CAV]")
    energies = optics.path["kinetic_energy_eV"][[0, row]]
    before, after = np.sqrt(energies * (energies + 2 * MASS))
    assert products(optics.matrices)[row][0, :2] == pytest.approx([1, 2 + 0.5 * before / after], rel=1e-6)


def test_a_pass_whose_phase_the_flight_time_does_not_give_keeps_its_energy_and_its_time(imported, tmp_path):
    path = imported("erl.bmad")
    time = next(step["time"] for step in tomllib.loads(path.read_text())["step"] if step.get("name", "")[:2] == "QD")
    later = changed(path, tmp_path, f"{time:.14g}", f"{time + 0.1 / 1.3e9:.14g}")
    with pytest.warns(ModelWarning, match=r"at -170\.3° in CAV, but .* MV at -134\.4°"):
        optics = route_optics(deck_of(later))
    assert optics.path["kinetic_energy_eV"][-1] == pytest.approx(ERL_ENERGY - MASS, rel=1e-6)
    assert optics.summary["flight_time_s"] == pytest.approx(ERL_TIME + 0.1 / 1.3e9, rel=1e-9)
    np.testing.assert_allclose(products(optics.matrices)[-1], whole(deck_of(path)), rtol=2e-3, atol=1e-6)
    # With a phasing element, the path is lengthened instead.
    optics = route_optics(deck_of(later, element=[{"name": "tune", "kind": "phasing", "phase_deg": -170.4}]))
    assert optics.passages["name"].tolist() == ["CAV", "CAV"]
    assert optics.summary["flight_time_s"] == pytest.approx(ERL_TIME + 1 / 1.3e9, rel=1e-5)


def test_another_beam_is_told_or_refused(imported):
    with pytest.warns(ModelWarning, match="is a map for the kinetic energy 9.489001 MeV"):
        route_optics(deck_of(imported("erl.bmad"), energy=9.55e6))
    with pytest.raises(InputError, match="import it again"):
        route_optics(deck_of(imported("erl.bmad"), energy=12e6))
    with pytest.raises(InputError, match="the beam is proton"):
        route_optics(deck_of(imported("erl.bmad")).replace({"beam.species": "proton"}))


@pytest.mark.parametrize("name", ["ring.bmad", "ring.lte", "ring.madx"])
def test_a_ring_has_the_parsers_optics_and_the_radiation_of_its_bends(imported, name):
    beam = {"kinetic_energy": 1e9 - MASS, "charge": 1e-12, "points": [[0, 0, 0]], "species": "positron"}
    found, parsed = (
        route_optics(Deck(beam=beam, route={"file": path})).summary for path in (imported(name), LATTICES / "ring.bmad")
    )
    for figure in ("tune_x", "tune_y", "momentum_compaction", "flight_time_s"):
        assert found[figure] == pytest.approx(parsed[figure], rel=1e-6)
    ring = tomllib.loads(imported(name).read_text())["ring"]
    radius = 8 / math.pi
    assert ring["energy_loss"] == pytest.approx(88463 / radius, rel=1e-4)
    rates = [ring["revolution_time"] / ring[f"damping_time_{plane}"] * 2e9 / ring["energy_loss"] for plane in "xyz"]
    assert (rates[1], sum(rates)) == pytest.approx((1, 4))
    # In sector bends of one radius, J_x = 1 − α C/(2πρ).
    assert rates[0] == pytest.approx(1 - parsed["momentum_compaction"] * 40.04 / (2 * math.pi * radius), rel=1e-4)
    assert ring["energy_spread"] ** 2 == pytest.approx(3.8319e-13 * (1e9 / MASS) ** 2 / (rates[2] * radius), rel=1e-4)


def test_a_deck_takes_the_radiation_that_it_does_not_state(imported):
    beam = {"kinetic_energy": 1e9 - MASS, "charge": 1e-12, "points": [[0, 0, 0]]}
    quiet = {"turns": 2, "geometric_emittance_x": 0, "energy_spread": 0}
    for stated, loss in (({}, 34739.2), ({"energy_loss": 1e5}, 1e5)):
        deck = Deck(beam=beam, route={"file": imported("ring.lte")}, ring=quiet | stated)
        summary = Simulation(deck_from_json(deck_to_json(deck))).run()
        assert summary["ring"]["synchronous_phase_deg"] == pytest.approx(math.degrees(math.acos(loss / 4e5)), abs=0.01)


def test_elegants_linac_has_the_matrix_that_elegant_prints(imported):
    deck = deck_of(imported("linac.lte"), energy=10e6)
    optics = route_optics(deck)
    np.testing.assert_allclose(products(optics.matrices)[-1][0, :4], LINAC_FIRST_ROW, rtol=0, atol=1e-6)
    gain = 15e6 * math.sin(math.radians(80)) + 10e6 * math.sin(math.radians(95))
    assert optics.path["kinetic_energy_eV"][-1] == pytest.approx(10e6 + 2 * gain, rel=1e-6)  # its mass is older
    assert optics.passages["phase_deg"][[0, 2]] == pytest.approx([-10, 5], abs=0.02)
    assert optics.summary["cavities"] == 6


def test_multipass_makes_one_linac_of_elegants_two(imported):
    with pytest.warns(ModelWarning, match="time of flight"):
        passages = route_optics(deck_of(imported("linac.lte"), 10e6, route={"multipass": ["linac"]})).passages
    real = [number for name, number in zip(passages["name"], passages["cavity"], strict=True) if name[0] != "["]
    assert real == [0, 1, 2, 0, 1, 2]
    with pytest.raises(InputError, match="Did you mean LINAC"):
        route_optics(deck_of(imported("linac.lte"), 10e6, route={"multipass": ["linak"]}))


def test_a_steady_gain_is_the_same_for_every_bunch(imported, tmp_path):
    path = changed(imported("linac.lte"), tmp_path, "frequency = 1300000000\n", "")
    deck = deck_of(path, 10e6, rate=1.7e8).replace({"beam.train.count": 3})
    gain = 15e6 * math.sin(math.radians(80)) + 10e6 * math.sin(math.radians(95))
    assert Simulation(deck).run()["beam"]["energy_gain_eV"] == pytest.approx(2 * gain, rel=1e-5)


@pytest.mark.parametrize(("first", "last"), [(5e7, 2e8), (3e8, 4e7), (1e8, 1.00001e8)])
@pytest.mark.parametrize("strength", [0, 8**-0.5])
def test_the_centre_of_a_cavity_follows_from_its_whole_map(first, last, strength):
    """Against Rosenzweig and Serafini's matrix for a stiff beam, with lenses of any strength at the ends."""

    def body(start, end, length):
        optical = length * math.log(end / start) / (end - start)
        angle = strength * math.log(end / start)
        sine = optical * np.sinc(angle / math.pi)
        return np.array([[math.cos(angle), sine], [-(angle**2) * sine / optical**2, math.cos(angle)]])

    entrance, leaving = np.array([[1, 0], [-0.4 * first, 1]]), np.array([[1, 0], [0.3 * last, 1]])
    matrix = np.kron(np.eye(3), leaving @ body(first, last, 1.2) @ entrance)
    half = _first_half(Step("", 1.2, 4e-9, matrix, last), first, 1.0)
    assert half.matrix[0, :2] == pytest.approx((body(first, (first + last) / 2, 0.6) @ entrance)[0], rel=1e-4)


def test_maps_that_were_pasted_with_unbreakable_blanks_are_read(imported, tmp_path):
    path = imported("erl.bmad")
    pasted = changed(path, tmp_path, " = ", " =\N{NO-BREAK SPACE}")
    np.testing.assert_array_equal(whole(deck_of(pasted)), whole(deck_of(path)))
