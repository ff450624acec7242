"""Thresholds of bunches whose particles return differently, against the formula averaged over every particle."""

from math import pi

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Deck
from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UZ
from sympim_mpi.builder.source import build_source
from tests.studies.test_threshold import GAUSSIAN, MODE, NO_LIMIT, OMEGA, formula, search, six_by_six

THIN = ("run.model=thin", f"{MODE}.q_loaded=1e7", NO_LIMIT, *GAUSSIAN, "beam.macroparticles=20000")


def deviations(deck):
    """Each particle's δ."""
    source = build_source(deck.beam, None, Ranks.alone())
    return source.particles[UZ] / source.reference[UZ] - 1


def channel(cells, back, energy_spread):
    """One dipole mode, to which the beam returns through a chromatic channel of quadrupoles."""
    mode = {"name": "dipole", "frequency": 2.1e9, "azimuthal": 1, "r_over_q": 100, "q_loaded": 3e8}
    return Deck(
        run={"model": "thin"},
        threshold={"max_current": 1e4},
        route={"path": ["c", f"{cells}*cell", "back", "c"], "multipass": ["c"]},
        lines={"cell": ["d", "qf", "d", "qd"]},
        element=[
            {"name": "d", "kind": "drift", "length": 1.5},
            {"name": "back", "kind": "drift", "length": back},
            {"name": "qf", "kind": "quadrupole", "length": 0.25, "k1": 3.5},
            {"name": "qd", "kind": "quadrupole", "length": 0.25, "k1": -3.5},
        ],
        beam={
            "charge": "1 pC", "kinetic_energy": 5e9, "macroparticles": 20000, "energy_spread": energy_spread,
            "sigma_x": 0, "sigma_y": 0, "sigma_z": 0, "train": {"frequency": 1.3e9},
        },
        cavity=[{"name": "c", "shape": "lumped", "length": 0.01, "mode": [mode]}],
    )  # fmt: skip


def channel_m12(cells, back, delta):
    """From the cavity's centre back to it, for the kick of a particle with the reference's momentum."""

    def drift(length):
        return np.array([[1, length], [0, 1]])

    def quadrupole(k1):
        k = np.sqrt(k1 / (1 + delta) + 0j)
        cosine, sine = np.cos(0.25 * k), np.sin(0.25 * k)
        return np.moveaxis(np.array([[cosine, sine / k], [-k * sine, cosine]]).real, -1, 0)

    cell = quadrupole(-3.5) @ drift(1.5) @ quadrupole(3.5) @ drift(1.5)
    return (drift(back + 0.005) @ np.linalg.matrix_power(cell, cells) @ drift(0.005))[:, 0, 1] / (1 + delta)


@pytest.mark.filterwarnings("ignore:The threshold is uncertain")
@pytest.mark.parametrize(("cells", "energy_spread"), [(61, 0.002), (61, 0.01), (61, 0.02), (153, 0.011)])
def test_chromaticity_washes_the_return_out(cells, energy_spread):
    """The betatron phase spreads by 0.2 to 3 rad."""
    # Of two ways back that differ by half a wavelength, one drives the mode and the other damps it.
    for back in (0.6, 0.6 + pi * c / OMEGA):
        deck = channel(cells, back, energy_spread)
        time = (3.5 * cells + back + 0.01) / c * (1 + 0.5 / (1 + 5e9 / 510998.95) ** 2)
        m12 = channel_m12(cells, back, deviations(deck))
        if formula(3e8, time, m12.mean(), 5e9) > 0:
            break
    result = search(deck)
    assert result["threshold_A"] == pytest.approx(formula(3e8, time, m12.mean(), 5e9), rel=3e-3)
    noise = m12.std() / abs(m12.mean()) / np.sqrt(len(m12))
    # A rule that suits the mean gives the variance only roughly.
    assert result["uncertainty_A"] / result["threshold_A"] == pytest.approx(noise, rel=0.3, abs=2e-3)


def smeared(deck, r56):
    """The formula, with sin ωt averaged over the bunch. A particle of higher energy returns earlier."""
    sines = np.sin(OMEGA * (4.405e-9 - r56 * deviations(deck) / c))
    return formula(1e7, 4.405e-9) * np.sin(OMEGA * 4.405e-9) / sines.mean()


@pytest.mark.parametrize(
    "spreads",
    [
        ("beam.sigma_z=0", "beam.energy_spread=0.1 %"),
        ("beam.sigma_z=1 mm", "beam.chirp=1"),
        ("beam.sigma_z=1 mm", "beam.chirp=0.7", "beam.energy_spread=0.07 %"),
    ],
    ids=["uncorrelated", "chirp", "both"],
)
def test_r56_washes_the_return_out(one_mode, spreads):
    """The mode's phase at the return spreads by 2.2 rad, which leaves a tenth."""
    # The search takes two spreads as independent, which random particles are only to 1/√N.
    deck = one_mode(*THIN, *spreads, six_by_six(50), "beam.macroparticles=400000")
    result = search(deck)
    assert result["threshold_A"] == pytest.approx(smeared(deck, 50), rel=0.01)
    assert result["threshold_A"] > 8 * formula(1e7, 4.405e-9)
    assert result["uncertainty_A"] < 0.05 * result["threshold_A"]


def test_a_bunch_of_two_energies_is_no_gaussian(one_mode, tmp_path):
    """Its returns go as cos σ, which has come back to 1 here."""
    delta = 2 * pi * c / (OMEGA * 50)
    momenta = 50.508e6 * (1 + delta * np.repeat([-1, 1], 20))
    rows = "\n".join(f"0 0 0 0 0 {momentum}" for momentum in momenta)
    (tmp_path / "bunch.txt").write_text(f"x(m) y(m) z(m) px(eV/c) py(eV/c) pz(eV/c)\n{rows}\n")
    from_file = ("beam.points=", "beam.kinetic_energy=", "beam.offset_x=", f"beam.file='{tmp_path / 'bunch.txt'}'")
    result = search(one_mode(*THIN[:3], *from_file, six_by_six(50)))
    assert result["threshold_A"] == pytest.approx(formula(1e7, 4.405e-9), rel=0.01)


def test_a_few_particles_count_each_with_its_own_return(one_mode):
    deck = one_mode(*THIN, "beam.macroparticles=7", "beam.sigma_z=0", "beam.energy_spread=0.1 %", six_by_six(20))
    assert search(deck)["threshold_A"] == pytest.approx(smeared(deck, 20), rel=3e-3)


@pytest.mark.parametrize("limit", [NO_LIMIT, "threshold.max_current=1 mA"])
def test_a_spread_that_no_rule_follows_is_warned_of(one_mode, limit):
    deck = one_mode(*THIN, "beam.sigma_z=0", "beam.energy_spread=1 %", six_by_six(200), limit)
    with pytest.warns(ModelWarning, match="uncertain"):
        search(deck)
