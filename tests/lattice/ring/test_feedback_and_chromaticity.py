"""The bunch-by-bunch feedback, an arc's chromaticity, the edge of the bucket, and elegant's figures of a ring."""

import warnings

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, find_threshold
from tests.lattice.ring.test_turns import fodo

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
JITTER = {"time_jitter": 1e-12, "offset_jitter": 1e-5}
GAUSSIAN = {"points": None, "macroparticles": 200, "sigma_x": 2e-4, "sigma_y": 2e-5, "sigma_z": 4.143e-3}
GAUSSIAN |= {"energy_spread": 7e-4, "emittance_x": 1.468e-5}


@pytest.mark.parametrize("has_dispersion", [False, True])
def test_feedback_adds_its_rate_in_each_plane(small, has_dispersion):
    ring = {
        "feedback_time_x": 1e-3,
        "feedback_time_y": 2e-3,
        "feedback_time_z": 4e-3,
        "damping_time_z": 1e-3,
        "turns": 2000,
    }
    deck = fodo(small, ring=ring) if has_dispersion else small.deck(ring=ring)
    summary = Simulation(deck.replace({f"beam.train.{name}": value for name, value in JITTER.items()})).run()
    for plane, rate in (("x", -1000), ("y", -500), ("z", -1250)):
        assert summary["ring"]["fastest"][plane]["mode"] is None
        assert small.rates(summary, plane).mean() == pytest.approx(rate, rel=0.01, abs=0)
    assert summary["energy"]["relative_error"] < 1e-12


def test_feedback_leaves_the_emittance_alone_and_raises_the_threshold(small):
    simulation = Simulation(
        small.deck(ring={"turns": 500, "feedback_time_x": 1e-5}, beam=GAUSSIAN | {"offset_x": 1e-3})
    )
    simulation.run()
    rows = simulation.tables["bunches"]
    assert abs(rows["x_m"].iloc[-1]) < 1e-10
    assert rows["emittance_x_m"].iloc[-1] == pytest.approx(rows["emittance_x_m"].iloc[0], rel=1e-6, abs=0)
    mode = {"name": "higher", "frequency": 817.524e6, "r_over_q": 20, "q_loaded": 3000}
    alone, helped = (
        find_threshold(small.deck(mode, ring={"damping_time_z": 2e-3, "feedback_time_z": time}))["threshold_A"]
        for time in (None, 1e-3)
    )
    assert helped == pytest.approx(3 * alone, rel=0.01, abs=0)


def tunes_at(deck, delta):
    """Of a particle that keeps that δ."""
    changes = {"beam.kinetic_energy": 1.5e9 + delta * 1.500511e9, "ring.kinetic_energy": 1.5e9, "ring.turns": 60}
    changes |= {"ring.energy_loss": 0, "cavity.0.mode.0.voltage": 1e-3, "beam.points": [[1e-4, 1e-4, 0]]}
    simulation = Simulation(deck.replace(changes | {"beam.train.count": 1}))
    simulation.run()
    changes = np.diff([simulation.tables["bunches"][name] for name in ("x_m", "y_m")])  # without the dispersive orbit
    cosines = (changes[:, 1:-1] * (changes[:, 2:] + changes[:, :-2])).sum(axis=1) / (2 * changes[:, 1:-1] ** 2).sum(
        axis=1
    )
    return np.arccos(cosines) / (2 * np.pi)


@pytest.mark.parametrize("path", [["rf", "arc"], ["arc", "rf", "arc"]])
def test_the_tunes_follow_the_energy_by_the_chromaticity(small, path):
    deck = small.deck(arc={"chromaticity_x": 3, "chromaticity_y": -7}, route={"path": path})
    np.testing.assert_allclose(tunes_at(deck, 2e-3) - tunes_at(deck, 0.0), [6e-3, -14e-3], rtol=1e-4)


@pytest.mark.parametrize("chromaticity", [-1, 1])
def test_the_head_tail_rate_is_that_of_the_impedance_at_the_chromatic_frequency(small, chromaticity):
    mode = {"name": "broad", "frequency": 5e9, "r_over_q": 4000, "q_loaded": 1, "azimuthal": 1, "polarization_deg": 90}
    beam = GAUSSIAN | {"macroparticles": 3000, "offset_y": 1e-4}
    deck = small.deck(
        mode, beam=beam, arc={"chromaticity_y": chromaticity}, train={"count": 1}, cavity={"length": 1e-3}
    )
    rate = Simulation(deck).run()["ring"]["fastest"]["y"]["growth_rate_per_s"]
    omega = 2 * np.pi / small.revolution * (np.arange(-40_000, 40_000) + small.tunes["y"])
    spectrum = np.exp(-(((omega - 2 * np.pi / small.revolution * chromaticity / small.slip) * 13.82e-12) ** 2))
    resistance = (2 * np.pi * 5e9) ** 2 / (3e8 * omega) * small.resistance(omega, **mode)
    expected = (
        -small.charge * small.betas["y"] / (2 * small.revolution**2 * small.energy) * (resistance * spectrum).sum()
    )
    assert rate == pytest.approx(expected, rel=0.15, abs=0)


def test_particles_that_leave_the_bucket_are_lost_and_give_no_rate(small):
    ring = {"turns": 1000, "damping_time_z": 2e-4, "energy_spread": 3e-3}
    deck = small.deck(ring=ring, beam={"points": None, "macroparticles": 100}, fundamental={"voltage": 4.2e5})
    with pytest.warns(ModelWarning) as caught:
        summary = Simulation(deck).run()
    assert "half height is only 2.2 times" in str(caught[0].message)
    verdict = summary["ring"]["verdict"]
    assert (verdict["state"], verdict["growth_rate_per_s"], "RF bucket" in verdict["reason"]) == (
        "unstable",
        None,
        True,
    )
    assert summary["beam"]["lost"] > 100
    assert summary["energy"]["exchange_error"] < 3e-4  # that of the slices; one particle is 0.05 of the exchange


@pytest.mark.parametrize(("share", "lost"), [(0.97, 0), (1.03, 10)])
def test_the_edge_of_the_bucket_is_the_separatrix(small, share, lost):
    deck = small.deck(
        ring={"turns": 1500}, beam={"points": [[0, 0, share * 2 * small.phase * 3e8 / (2 * np.pi * small.rf)]]}
    )
    with warnings.catch_warnings(action="ignore"):
        assert Simulation(deck).run()["beam"]["lost"] == lost


def test_noise_does_not_hide_the_phases_along_a_fill(small):
    ring = {"turns": 4000, "damping_time_z": 1e-4, "energy_spread": 1e-3}
    loaded = {"held": False, "q_loaded": 2e4, "detuning": -5e3}
    beam = {"points": None, "macroparticles": 100, "charge": 5e-9}
    fill = Simulation(small.deck(ring=ring, beam=beam, train={"count": 8}, fundamental=loaded)).run()["ring"]["fill"]
    misses = np.array([bunch["phase_deg"] - bunch["equilibrium_phase_deg"] for bunch in fill])
    assert np.abs(misses).max() < 0.06  # one turn's noise is 0.35°
    assert 0.2 < np.sqrt(np.mean(misses**2)) / np.mean([bunch["phase_error_deg"] for bunch in fill]) < 1.5
    misses = [(bunch["sigma_t_s"] - bunch["equilibrium_sigma_t_s"]) / bunch["sigma_t_error_s"] for bunch in fill]
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.8


def test_a_fill_that_is_too_large_for_its_records_is_refused_and_a_large_one_is_thinned(small, monkeypatch):
    large = small.deck(ring={"harmonic": 6000, "turns": 300, "damping_time_y": 5e-3}, train=JITTER | {"frequency": 5e8})
    simulation = Simulation(large)
    assert simulation.run()["ring"]["fastest"]["y"]["growth_rate_per_s"] == pytest.approx(-200, rel=1e-3, abs=0)
    assert len(simulation.tables["bunches"]) <= 6000 * 52
    monkeypatch.setattr("sympim_mpi.builder.memory.available_memory", lambda: 8e9)
    with pytest.raises(InputError, match="the records of 1,000,000 bunches need about"):
        Simulation(large.replace({"ring.harmonic": 10**6}))


ELEGANT = """
M: ILMATRIX, L=119.9169763, NUX=9.28, NUY=4.19, BETAX=8, BETAY=5, ALPHAC=3e-3, NUX1M=2.5, NUY1M=-1.5
RF: RFCA, VOLT=1.5e6, FREQ=500e6, PHASE=90
SR: SREFFECTS, JX=1.3, JY=1, JDELTA=1.7, EXREF=6e-9, COUPLING=0.2, SDELTAREF=7e-4, DDELTAREF=-2e-4, PREF=2446.18, &
    FRACTION=0.5
R: LINE=(RF, M, SR, SR)
"""


def test_elegants_radiation_and_chromaticity_are_taken_from_its_file(tmp_path):
    """elegant 2026.3 tracks this file, with FRACTION=1 and one SR, to 7.7 nm, 1.49 nm and 0.084 % at 1.5 GeV.

    Its emittances then decay by 4.6e-4 and 3.46e-4 in a turn.
    """
    (tmp_path / "ring.lte").write_text(ELEGANT)
    beam = {"charge": 1e-12, "kinetic_energy": 1.4995e9, "macroparticles": 2000}
    deck = Deck(run={"model": "thin"}, ring={"turns": 20}, beam=beam, route={"file": tmp_path / "ring.lte"})
    ring = Simulation(deck).run()["ring"]
    found = [ring["emittance_x_m"] / 2935.4, ring["emittance_y_m"] / 2935.4, ring["energy_spread_eV"] / 1.5e9]
    np.testing.assert_allclose(found, [7.7e-9, 1.49e-9, 8.4e-4], rtol=0.04)
    assert 1.5e6 * np.cos(np.radians(ring["synchronous_phase_deg"])) == pytest.approx(3.456e-4 * 1.5e9, rel=3e-3, abs=0)
    quiet = {f"ring.{name}": 0 for name in ("energy_spread", "geometric_emittance_x", "geometric_emittance_y")}
    rigid = deck.replace(quiet | {"beam.macroparticles": None, "beam.points": [[1e-4, 1e-4, 0]], "ring.turns": 2000})
    fastest = Simulation(rigid).run()["ring"]["fastest"]
    np.testing.assert_allclose(
        [-2 * 4e-7 * fastest[plane]["growth_rate_per_s"] for plane in "xy"], [4.6e-4, 3.46e-4], rtol=0.03
    )
    np.testing.assert_array_equal(Simulation(rigid)._tracker.machine.ring.chromaticities, [2.5, -1.5, 0])
    with pytest.warns(ModelWarning, match="NUX1M of ILMATRIX.*SREFFECTS"):
        Simulation(rigid.replace({"ring": None}))
