"""The sums over modes, against the circuit's formulas and against plain numerical integrals."""

import tracemalloc
from math import pi, sqrt

import numpy as np
import pytest
from scipy.constants import c, epsilon_0

from sympim_mpi.cavity.box import Box
from sympim_mpi.cavity.eigenmodes import Indices
from sympim_mpi.cavity.series import lumped_mode, series_cavity
from sympim_mpi.cavity.wake import Coupled, Resonances

FREQUENCIES, Q = np.array([1.3e9, 1.8e9]), np.array([40.0, 25.0])
OMEGAS = 2 * pi * FREQUENCIES


@pytest.fixture(scope="module")
def lumped():
    """A monopole of 100 Ω, and a dipole of 60 Ω whose lobe is 30° from x."""
    modes = [lumped_mode("a", 1.3e9, 100, 0, 0, 0.1), lumped_mode("b", 1.8e9, 60, 1, pi / 6, 0.1)]
    return Resonances(series_cavity(0.1, np.inf, modes, 0.0, True), FREQUENCIES, OMEGAS / (2 * Q), c)


def test_strengths_are_twice_the_loss_and_kick_factors(lumped):
    kick = 60 * OMEGAS[1] ** 2 / (4 * c)
    expected = [[OMEGAS[0] * 100 / 4, 0], [0, 0.75 * kick], [0, 0.25 * kick]]
    assert lumped.strengths / 2 == pytest.approx(np.array(expected), rel=1e-6, abs=1.0)


def test_a_box_has_the_wake_of_its_analytic_field():
    width, height, length, speed = 0.5, 0.4, 0.1, 0.8 * c
    chosen = {"TM110": Indices("TM", 1, 1, 0), "TM210": Indices("TM", 2, 1, 0), "static": Indices("static", 1, 1, 1)}
    cavity = Box(width, height, length).eigenmodes(chosen, 0.0, False)
    omega = 2 * pi * cavity.column("frequency")[:2]
    squares = 4 / (epsilon_0 * width * height * length) * (2 * speed / omega * np.sin(omega * length / speed / 2)) ** 2
    expected = [[squares[0], 0, 0], [0, squares[1] * (2 * pi / width) ** 2 * c / omega[1], 0], [0, 0, 0]]
    found = Resonances(cavity, cavity.column("frequency"), np.zeros(3), speed).strengths
    assert found == pytest.approx(np.array(expected), rel=1e-8, abs=1.0)


@pytest.mark.parametrize("sigma", [1e-11, 1e-10, 1e-9])
def test_a_bunchs_wake_and_factors_are_convolutions(lumped, sigma):
    step = min(sigma, 1e-10) / 200
    lags = np.arange(0, 20 * sigma, step)
    point = lumped.wake(lags)

    def gaussian(t, width):
        return np.exp(-0.5 * (t / width) ** 2) / (sqrt(2 * pi) * width)

    delays = sigma * np.array([-3, -1, 0, 0.5, 2, 9])
    scale = lumped.strengths.sum(axis=1)
    convolved = point @ gaussian(delays - lags[:, None], sigma) * step
    assert (lumped.wake(delays, sigma).T / scale) == pytest.approx(convolved.T / scale, abs=2e-6)
    averaged = point @ gaussian(lags, sqrt(2) * sigma) * step
    assert lumped.factors(sigma).sum(axis=1) / scale == pytest.approx(averaged / scale, abs=2e-6)


def test_coupled_modes_that_exchange_nothing_ring_as_free_ones(lumped):
    rates = lumped.rates / 1000  # free modes are taken not to decay while a particle crosses
    coupled = Coupled([0, 1], 1e10, np.diag(1j * (OMEGAS - 1e10) - rates))
    free, group = (Resonances(lumped.cavity, FREQUENCIES, rates, c, own) for own in ((), (coupled,)))
    times, frequencies = np.linspace(0, 3e-9, 50), np.array([0.4e9, 1.3e9, 1.8e9])
    scale = lumped.strengths.sum(axis=1, keepdims=True)
    assert group.wake(times) / scale == pytest.approx(free.wake(times) / scale, abs=1e-3)
    assert group.impedance(frequencies) == pytest.approx(free.impedance(frequencies), rel=5e-3)


def test_nothing_overflows_far_from_a_bunch(lumped):
    with np.errstate(over="raise", invalid="raise"):
        assert lumped.wake(np.array([-1.0, 1.0]), 1e-13) == pytest.approx(np.zeros((3, 2)), abs=1e-30)


def test_the_impedance_is_the_wakes_transform_and_peaks_at_the_shunt_impedance(lumped):
    times, frequencies = np.arange(0, 2e-7, 1e-12), np.array([0.4e9, 1.3e9, 1.8e9])
    found = lumped.impedance(frequencies)
    assert found == pytest.approx(
        lumped.wake(times) @ np.exp(-2j * pi * np.outer(times, frequencies)) * 1e-12, rel=1e-3
    )
    assert found[0, 1].real == pytest.approx(100 / 2 * Q[0], rel=1e-3)


def test_a_tiny_cavity_takes_no_more_memory_than_its_tables(monkeypatch):
    def excess(length):
        modes = [lumped_mode("a", 1.3e9, 100, 0, 0, length), lumped_mode("b", 1.8e9, 60, 1, 0, length)]
        resonances = Resonances(series_cavity(length, np.inf, modes, 0.0, True), FREQUENCIES, 0 * OMEGAS, c)
        return resonances.thick_excess(np.linspace(-4e-10, 4e-10, 41), 1e-10)[:2]

    coarse = excess(1e-3)
    tracemalloc.start()
    tiny = excess(1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    monkeypatch.setattr("sympim_mpi.cavity.wake._MOST_STEPS_IN_SIGMA", 1e9)
    fine = excess(1e-3)
    scale = np.abs(fine).max(axis=1, keepdims=True)
    assert coarse / scale == pytest.approx(fine / scale, abs=1e-5)
    # While both particles are in the cavity they feel the whole loss factor, so the excess goes as its length squared.
    assert 1e4 * tiny[0] / scale[0] == pytest.approx(fine[0] / scale[0], abs=2e-3)
