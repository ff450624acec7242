import numpy as np
import pytest
from scipy import stats

from sympim_mpi import Beam
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import ID, UX, UY, UZ, X, Y, Z, kinetic
from sympim_mpi.beam.random import WIDEST_NORMAL, normal, uniform
from sympim_mpi.builder.source import build_source


def test_random_numbers_are_normal_and_independent():
    ids = np.arange(100_000)
    draws = np.array([normal(0, 0, ids), normal(0, 1, ids), normal(1, 0, ids), normal(0, 0, ids + 1)])
    assert min(stats.kstest(row, "norm").pvalue for row in draws) > 1e-3
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(4), atol=0.012)
    assert -stats.norm.ppf(2.0**-53) < WIDEST_NORMAL


def test_a_random_number_depends_on_its_id_alone():
    assert (uniform(3, 2, np.arange(100))[1::7] == uniform(3, 2, np.arange(1, 100, 7))).all()


def test_a_gaussian_bunch_has_its_twiss_parameters_spread_chirp_and_offsets():
    beam = Beam(
        charge="1 nC", kinetic_energy="10 MeV", macroparticles=100_000, emittance_x=2e-6, beta_x=3.0, alpha_x=-1.5,
        emittance_y=1e-6, sigma_y=1e-4, sigma_z=2e-3, energy_spread=1e-3, chirp=2.0, offset_x=1e-3, slope_y=-2e-3,
    )  # fmt: skip
    table = build_source(beam, None, Ranks.alone()).particles
    gamma = 1 + 10e6 / 510998.95
    momentum = np.sqrt(gamma**2 - 1)
    slope_x, slope_y = table[UX] / table[UZ], table[UY] / table[UZ]
    np.testing.assert_allclose(np.cov(table[X], slope_x) * momentum / 2e-6, [[3, 1.5], [1.5, 3.25 / 3]], rtol=0.015)
    assert (table[Y].std(), slope_y.std()) == pytest.approx((1e-4, 1e-2 / momentum), rel=0.01)
    assert (table[X].mean(), slope_y.mean()) == pytest.approx((1e-3, -2e-3), rel=0.01)
    relative = kinetic(table) / (gamma - 1) - 1
    assert np.polyfit(table[Z], relative, 1)[0] == pytest.approx(2.0, rel=0.01)
    assert (relative - 2.0 * table[Z]).std() == pytest.approx(1e-3, rel=0.01)
    assert (np.sort(table[ID]) == np.arange(100_000)).all()
