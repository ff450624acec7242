"""The command `route`, and the racetrack that comes with the program."""

import csv

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, examples, route_optics
from sympim_mpi.deck import parse_deck

POINT = {"kinetic_energy": 50e6, "charge": 1e-15, "points": [[0, 0, 0]]}


def racetrack(folder, *settings):
    return parse_deck(examples.read("racetrack"), "racetrack", folder, settings)


def gain_and_energy_taken(deck):
    """The last bunch's gain, and what each fundamental has lost, in units of what the train takes on one pass."""
    simulation = Simulation(deck)
    before = np.abs(simulation.amplitudes()[::3]) ** 2 / 2
    gain = simulation.run()["beam"]["energy_gain_eV"]
    return gain, (before - np.abs(simulation.amplitudes()[::3]) ** 2 / 2) / (200 * 100e-12 * 10e6)


def test_the_racetrack_recovers_its_energy(tmp_path):
    gain, taken = gain_and_energy_taken(racetrack(tmp_path))
    np.testing.assert_allclose(taken, 0, rtol=0, atol=1e-3)
    # The 14 bunches that are then on their way round have each lowered six voltages by q ω (R/Q)/2. The last bunch
    # is accelerated by those voltages, and decelerated by the restored ones.
    borrowed = 6 * 14 * 100e-12 * 2 * np.pi * 1.3e9 * 1000 / 2
    assert gain - (route_optics(racetrack(tmp_path)).path["kinetic_energy_eV"][-1] - 20e6) == pytest.approx(
        -borrowed, rel=0.01, abs=0
    )


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_the_racetrack_is_drained_by_both_passes_if_it_is_phased_to_accelerate(tmp_path):
    gain, taken = gain_and_energy_taken(racetrack(tmp_path, "element.4.phase_deg=0"))
    np.testing.assert_allclose(taken, 2, rtol=0.02, atol=0)
    assert gain == pytest.approx(120e6, rel=0.02, abs=0)


def test_the_racetracks_passages_climb_and_descend_through_six_cavities(tmp_path):
    passages = route_optics(racetrack(tmp_path)).passages
    assert (passages["cavity"].tolist(), passages["pass"].tolist()) == (2 * [*range(6)], 6 * [1] + 6 * [2])
    expected = 1e7 * np.array([3, 4, 5, 6, 7, 8, 7, 6, 5, 4, 3, 2])
    np.testing.assert_allclose(passages["kinetic_energy_out_eV"], expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
def test_a_cavitys_optics_are_those_of_rosenzweig_and_serafini(model):
    """Their matrix for a standing wave on crest, with its ends: Phys. Rev. E 49, 1599."""
    length, energy, gain = 9 * 299792458 / 2.6e9, 50.511e6, 20e6
    mode = {"name": "pi", "frequency": 1.3e9, "r_over_q": 1000, "voltage": gain}
    cavity = {"shape": "lumped", "length": length, "mode": [mode]}
    optics = route_optics(Deck(run={"model": model}, beam=POINT, cavity=[cavity]), twiss={"beta_x": 2.0})
    angle, rate, ratio = np.log(1 + gain / energy) / 8**0.5, gain / length / energy, energy / (energy + gain)
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = np.array(
        [[cos - 2**0.5 * sin, 8**0.5 * sin / rate], [-3 / 8**0.5 * rate * ratio * sin, ratio * (cos + 2**0.5 * sin)]]
    )
    np.testing.assert_allclose(optics.matrices[1, :2, :2], matrix, rtol=0.01, atol=0)
    beta = (2 * matrix[0, 0] ** 2 + matrix[0, 1] ** 2 / 2) / ratio
    assert optics.path["beta_x_m"][-1] == pytest.approx(beta, rel=0.01, abs=0)


def test_a_ring_that_is_unstable_says_so():
    bend = {"name": "b", "kind": "bend", "length": 1, "angle_deg": 90, "k1": 0.5}
    with pytest.warns(ModelWarning, match="unstable"):
        summary = route_optics(Deck(beam=POINT, route={"path": ["4*b"]}, element=[bend])).summary
    assert summary["closes"] and summary["tune_x"] is None


def test_a_weakly_focusing_ring_has_the_tunes_of_its_field_index():
    index, radius = 0.6, 2.0
    bend = {"name": "b", "kind": "bend", "length": radius * np.pi / 2, "angle_deg": 90, "k1": -index / radius**2}
    summary = route_optics(Deck(beam=POINT, route={"path": ["4*b"]}, element=[bend])).summary
    found = [summary[key] for key in ("tune_x", "tune_y", "momentum_compaction")]
    assert found == pytest.approx([(1 - index) ** 0.5, index**0.5, 1 / (1 - index)], rel=1e-7, abs=0)


def test_twiss_parameters_are_checked(tmp_path):
    for twiss, message in (
        ({"beta": 1}, "none of beta_x"),
        ({"beta_x": -1}, "positive"),
        ("beta_x", "needs a plain number"),
        ({"beta_x": "5 m"}, "needs a plain number"),
        (5, "give keys with their numbers"),
    ):
        with pytest.raises(InputError, match=message):
            route_optics(racetrack(tmp_path), twiss=twiss)
    for twiss in ("Beta_x=5, beta_y=7", {"beta_x": np.int64(5), "beta_y": np.float32(7)}):
        path = route_optics(racetrack(tmp_path), twiss=twiss).path
        assert (path["beta_x_m"][0], path["beta_y_m"][0]) == pytest.approx((5, 7))


def test_the_command_shows_one_screen_and_writes_its_tables(cli, tmp_path):
    (tmp_path / "a.lte").write_text('"=D": DRIF, L=2\nC: RFCA, L=1, VOLT=1e6, PHASE=90\nL: LINE=(40*(C, "=D"))')
    deck = 'run.model = "thin"\nroute.file = "a.lte"\nbeam = { gamma = 100, charge = 1e-12, points = [[0, 0, 0]] }'
    (tmp_path / "long.toml").write_text(deck)
    for _ in range(2):  # it replaces its own files
        result = cli("route", "long.toml", "--twiss", "beta_x=4, alpha_x=1")
        assert (result.returncode, result.stderr) == (0, "")
    assert "(24 more)" in result.stdout and len(result.stdout.splitlines()) < 40
    folder = tmp_path / "results" / "long"
    path, passages = (
        list(csv.DictReader((folder / name).read_text().splitlines())) for name in ("route.csv", "passages.csv")
    )
    assert (len(path), len(passages), float(path[0]["beta_x_m"]), path[-1]["name"]) == (81, 40, 4, "'=D")
    assert (folder / "route.png").read_bytes().startswith(b"\x89PNG")

    (folder / "route.csv").write_text("my own notes")
    assert cli("route", "long.toml").returncode == 2
    assert (folder / "route.csv").read_text() == "my own notes"


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_a_tube_that_has_only_space_charge_is_a_drift_to_a_test_particle():
    tube = {"shape": "pillbox", "radius": 0.01, "length": 0.1, "space_charge": [0, 2, 2]}
    matrix = route_optics(Deck(beam=POINT, cavity=[tube])).matrices[1]
    np.testing.assert_allclose(matrix[:2, :2], [[1, 0.1], [0, 1]], rtol=0, atol=1e-9)
