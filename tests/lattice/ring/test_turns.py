"""The motion of a ring's particles: tunes, radiation, and what stays as it is over many turns."""

from math import cos, pi, sin, sqrt

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Deck, Simulation, route_optics

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
REST = 510998.95
EQUILIBRIUM = {
    "damping_time_x": 16e-6, "damping_time_y": 20e-6, "damping_time_z": 24e-6,
    "geometric_emittance_x": 6e-9, "geometric_emittance_y": 1e-10, "energy_spread": 8e-4,
}  # fmt: skip
COLD = {"points": None, "macroparticles": 2000, "sigma_x": 0, "sigma_y": 0, "sigma_z": 0, "train": None}


def tune_of(signal):
    """Between 0 and ½, from the recurrence of a sampled sine."""
    signal = np.diff(signal)
    return np.arccos((signal[2:] + signal[:-2]) @ signal[1:-1] / (2 * signal[1:-1] @ signal[1:-1])) / (2 * pi)


def rows_of(deck):
    simulation = Simulation(deck)
    summary = simulation.run()
    return summary, {name[8:]: own for name, own in simulation.history().items() if name.startswith("bunches/")}


def fodo(small, cells=16, **changes):
    """The small ring from real magnets, with dispersion at its cavity and at the start of its route."""
    gap = small.revolution * c * sqrt(1 - (REST / (small.energy + REST)) ** 2) / cells / 4 - 1.15
    elements = [
        {"name": "qf", "kind": "quadrupole", "length": 0.3, "k1": 1.27},
        {"name": "qd", "kind": "quadrupole", "length": 0.3, "k1": -1.1},
        {"name": "b", "kind": "bend", "length": 2, "angle_deg": 180 / cells},
        {"name": "d", "kind": "drift", "length": gap},
        {"name": "room", "kind": "drift", "length": -0.3},
    ]
    lines = {"cell": ["qf", "d", "b", "d", "qd", "d", "b", "d"]}
    tables = small.tables(element=elements, lines=lines, route={"path": ["3*cell", "rf", "room", "13*cell"]}, **changes)
    tables["ring"]["harmonic"], tables["run"]["coupling"] = None, "longitudinal"  # so the cavity does not focus
    return Deck(**tables)


def test_a_particle_has_the_stated_tunes_and_the_textbook_synchrotron_tune(small):
    beam = {"points": [[1e-4, 1e-4, 1e-4]], "train": None}
    summary, rows = rows_of(small.deck(beam=beam, ring={"turns": 400, "record_every": 1}))
    assert rows["pass"].tolist() == list(range(400))
    assert summary["ring"]["turns"] == 400
    assert tune_of(rows["x_m"]) == pytest.approx(0.28, rel=0, abs=1e-6)
    assert tune_of(rows["y_m"]) == pytest.approx(0.19, rel=0, abs=1e-6)
    assert np.abs(rows["x_m"]).max() == pytest.approx(1e-4, rel=1e-3, abs=0)
    assert tune_of(rows["kinetic_energy_eV"]) == pytest.approx(small.synchrotron_tune, rel=1e-3, abs=0)
    found = [summary["ring"][name] for name in ("tune_x", "tune_y", "synchrotron_tune", "momentum_compaction")]
    np.testing.assert_allclose(found, [9.28, 4.19, small.synchrotron_tune, small.compaction], rtol=2e-4)


@pytest.mark.parametrize("model", ["thin", "thick"])
def test_two_straights_share_the_tunes_and_the_loss(small, model):
    changes = {"fundamental": {"voltage": small.voltage / 4}, "cavity": {"copies": 2}, "run": {"model": model}}
    changes |= {"beam": {"points": [[1e-4, 0, 1e-4]], "train": None}, "ring": {"turns": 300, "record_every": 1}}
    summary, rows = rows_of(small.deck(route={"path": ["rf", "arc", "rf", "arc"]}, **changes))
    assert tune_of(rows["x_m"]) == pytest.approx(0.28, rel=0, abs=1e-6)
    assert tune_of(rows["kinetic_energy_eV"]) == pytest.approx(small.synchrotron_tune, rel=1e-3, abs=0)
    assert np.abs(rows["time_s"] - (rows["pass"] + 1) * small.revolution).max() < 1.2e-4 / c
    assert summary["energy"]["radiated_J"] == pytest.approx(300 * small.charge * small.loss, rel=2e-3, abs=0)


def test_the_design_particle_stays_what_it_is_over_1e5_turns(small):
    summary, rows = rows_of(small.deck(ring={"turns": 100_000}))
    assert np.abs(rows["kinetic_energy_eV"] - small.energy).max() < 1e-10 * small.energy
    design = (rows["pass"] + 1 + rows["slot"] / small.bunches) * small.revolution
    assert np.abs(rows["time_s"] - design).max() < 1e-16
    assert len(rows["pass"]) < 450 * small.bunches
    assert rows["pass"].max() > 95_000
    assert summary["energy"]["radiated_J"] == pytest.approx(
        1e5 * small.current * small.revolution * small.loss, rel=2e-5, abs=0
    )
    assert summary["energy"]["exchange_error"] < 1e-9


@pytest.mark.parametrize("chromatic", [False, True])
def test_a_ring_of_magnets_has_the_optics_of_its_route(small, chromatic):
    deck = fodo(
        small,
        beam={"points": [[0, 1e-5, 1e-5]], "train": None},
        ring={"turns": 300, "record_every": 1, "chromatic": chromatic},
    )
    optics = route_optics(deck.model_copy(update={"ring": None})).summary
    summary, rows = rows_of(deck)
    ring = summary["ring"]
    for name in ("tune_x", "tune_y", "momentum_compaction"):
        assert ring[name] == pytest.approx(optics[name], rel=2e-3, abs=0)
    assert cos(2 * pi * tune_of(rows["y_m"])) == pytest.approx(cos(2 * pi * ring["tune_y"]), rel=0, abs=1e-5)
    expected = small.synchrotron_tune * sqrt(optics["momentum_compaction"] / small.compaction)
    assert tune_of(rows["kinetic_energy_eV"]) == pytest.approx(expected, rel=0.01, abs=0)
    assert ring["synchrotron_tune"] == pytest.approx(expected, rel=0.01, abs=0)


def test_only_a_chromatic_ring_changes_its_tune_with_the_energy(small):
    def tune(chromatic, offset):
        ring = {
            "turns": 60,
            "record_every": 1,
            "chromatic": chromatic,
            "kinetic_energy": small.energy,
            "energy_loss": 0,
        }
        beam = {"points": [[0, 1e-5, 0]], "train": None, "charge": 0, "kinetic_energy": small.energy * (1 + offset)}
        deck = fodo(
            small,
            beam=beam,
            ring=ring,
            fundamental={"voltage": None, "held": False},
        )
        return tune_of(rows_of(deck)[1]["y_m"])

    assert abs(tune(False, 1e-3) - tune(False, 0)) < 1e-8
    assert abs(tune(True, 1e-3) - tune(True, 0)) > 2e-3


def test_radiation_leads_a_cold_bunch_to_its_equilibrium(small):
    summary, rows = rows_of(small.deck(beam=COLD, ring=EQUILIBRIUM | {"turns": 600}))
    late, gamma = rows["pass"] > 250, 1 + small.energy / REST
    spread = 8e-4 * (small.energy + REST)
    length = small.slip * 8e-4 * small.revolution / (2 * pi * small.synchrotron_tune)
    expected = {"emittance_x_m": 6e-9 * gamma, "emittance_y_m": 1e-10 * gamma, "energy_spread_eV": spread}
    for name, value in (expected | {"sigma_t_s": length, "sigma_x_m": sqrt(6e-9 * 8)}).items():
        assert rows[name][late].mean() == pytest.approx(value, rel=0.025, abs=0), name
    # The row of a turn comes before that turn's radiation.
    assert rows["emittance_x_m"][20] == pytest.approx(6e-9 * gamma * (1 - np.exp(-1)), rel=0.06, abs=0)
    assert summary["energy"]["exchange_error"] < 1e-5
    assert {own["not_measured"] for own in summary["ring"]["coupled_bunch_modes"]} == {"not excited"}


def test_where_there_is_dispersion_the_beam_is_wider_by_it(small):
    deck = fodo(small, beam=COLD, ring=EQUILIBRIUM | {"turns": 600, "geometric_emittance_x": 2e-7})
    path, (_, rows) = route_optics(deck).path, rows_of(deck)
    betatron, dispersive = 2e-7 * path["beta_x_m"][0], (8e-4 * path["dispersion_x_m"][0]) ** 2
    assert 0.3 < dispersive / betatron < 3
    assert rows["sigma_x_m"][rows["pass"] > 250].mean() == pytest.approx(sqrt(betatron + dispersive), rel=0.025, abs=0)


def test_quantum_excitation_is_independent_between_bunches_particles_and_planes(small):
    beam = COLD | {"macroparticles": 3000, "train": {"frequency": 2 / small.revolution}}

    def particles(seed):
        simulation = Simulation(small.deck(beam=beam, ring=EQUILIBRIUM | {"turns": 100, "seed": seed}))
        simulation.run()
        found = simulation.particles()
        return [found[name][found["slot"] == slot] for slot in (0, 1) for name in ("px", "py", "pz")]

    series = np.array([*particles(0), *particles(1)])
    series = np.vstack([series, np.roll(series, 1, axis=1)])
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 4.5 / sqrt(3000)
    scaled = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    assert (scaled**4).mean() == pytest.approx(3, rel=0, abs=0.12)


def test_a_typed_matrix_neither_damps_nor_grows(small):
    matrix = np.eye(6)
    for row, angle in ((0, 1.7), (2, 1.1)):
        matrix[row : row + 2, row : row + 2] = [[cos(angle), 5 * sin(angle)], [-sin(angle) / 5, cos(angle)]]
    matrix[4, 5] = -0.4
    element = {"name": "arc", "kind": "matrix", "matrix": matrix.round(4).tolist(), "time": small.revolution - 0.3 / c}
    assert abs(np.linalg.det(matrix.round(4)[:2, :2]) - 1) > 2e-5
    summary = Simulation(small.deck(element=[element], train={"offset_jitter": 1e-4})).run()
    assert np.abs(small.rates(summary, "x")).max() * small.revolution < 1e-7
