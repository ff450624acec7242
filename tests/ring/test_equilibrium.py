"""Haissinski's equation against its closed solutions, and against sums over the beam's lines."""

from dataclasses import replace
from math import acos, gamma, pi, sin, sqrt

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf

from sympim_mpi.ring.equilibrium import Equilibrium, NoEquilibrium
from sympim_mpi.ring.haissinski import _raise_current, find_equilibrium
from sympim_mpi.ring.model import Drives, Fill

OMEGA, REVOLUTION = 2 * pi * 500e6, 4e-7
PER_VOLT_SECOND = 1 / (3e-3 * REVOLUTION * 1.5e9 * 7e-4**2)  # of Φ
NATURAL = (PER_VOLT_SECOND * OMEGA * 1.5e6 * sin(acos(0.2))) ** -0.5  # s
HARMONIC = 1500.135e6, 300, 3e4


def impedance(omega, frequency, r_over_q, q_loaded):
    ratio = omega / (2 * pi * frequency)
    return r_over_q / 2 * q_loaded / (1 + 1j * q_loaded * (ratio - 1 / ratio))


@pytest.mark.parametrize("slip", [3e-3, -3e-3])
def test_without_wakes_a_bunch_has_its_natural_length_and_tune(stored, slip):
    found = find_equilibrium(stored(slip=slip))
    tune, form_factor = 3e-3 * 7e-4 * REVOLUTION / (2 * pi * NATURAL), np.exp(-((OMEGA * NATURAL) ** 2) / 2)
    assert found.profiles.lengths == pytest.approx([NATURAL], rel=1e-3, abs=0)
    assert found.phase == pytest.approx(np.sign(slip) * acos(0.2 / form_factor), rel=1e-6, abs=0)
    assert found.tunes[0] == pytest.approx([tune], rel=1e-3, abs=0)
    # A pendulum with a constant torque.
    spread = tune * (OMEGA * NATURAL) ** 2 / 8 * (1 + 5 / 3 * 0.2**2 / (1 - 0.2**2))
    assert found.tunes[1] == pytest.approx([spread], rel=0.15, abs=0)


def test_a_flat_potential_gives_the_quartic_bunch(stored):
    main = acos(0.2 * 9 / 8)
    third = -1.5e6 * complex(np.cos(main) / 9, sin(main) / 3)
    waves = Drives(*map(np.array, ([0, 1], [200, 600], [1.5e6 * np.exp(1j * main), third], [0j, 0j], [False, False])))
    found = find_equilibrium(replace(stored(spread=1e-4), drives=waves))
    quartic = 49 * PER_VOLT_SECOND * 1.5e6 * sin(main) * OMEGA**3 * 8 / 24
    assert found.profiles.lengths == pytest.approx([sqrt(gamma(0.75) / gamma(0.25)) * quartic**-0.25], rel=3e-3, abs=0)
    assert found.tunes[1] > 0.25 * found.tunes[0]


def test_a_resistance_given_as_a_short_range_wake_gives_haissinskis_closed_form(stored):
    beam = stored(slots=1, spread=3.5e-4, charge=1.5e-9, voltage=1.5e6 * sin(acos(0.2)))
    found = find_equilibrium(replace(beam, loss=0.0, short_range=lambda delay: 300.0 * (delay > 0)))
    strength, times = 4 * PER_VOLT_SECOND * 300 * 1.5e-9, np.linspace(-8, 8, 4001) * NATURAL / 2
    density = np.exp(-2 * (times / NATURAL) ** 2) / (1 / np.tanh(strength / 2) + erf(sqrt(2) * times / NATURAL))
    times -= np.average(times, weights=density)
    assert found.profiles.lengths**2 == pytest.approx([np.average(times**2, weights=density)], rel=0.01, abs=0)
    skew = found.profiles.shares[0] @ (found.profiles.nodes + found.profiles.origins) ** 3
    assert skew == pytest.approx(np.average(times**3, weights=density), rel=0.01, abs=0)


@pytest.mark.parametrize("q_loaded", [0.3, 0.5, 1.0])
def test_a_broad_resonator_acts_alike_as_a_mode_and_as_a_table(stored, q_loaded):
    as_mode = stored((2e10, 16000, q_loaded), slots=1, charge=1e-9)
    delays = np.linspace(0, 3e-9, 100_000)
    integral = cumulative_trapezoid(as_mode.poles.wake(delays), delays, initial=0)
    as_table = stored(slots=1, charge=1e-9, short_range=lambda delay: np.interp(delay, delays, integral))
    one, other = find_equilibrium(as_mode), find_equilibrium(as_table)
    assert one.profiles.lengths > 1.05 * NATURAL
    assert one.profiles.lengths == pytest.approx(other.profiles.lengths, rel=1e-3, abs=0)
    assert one.phase == pytest.approx(other.phase, rel=1e-4, abs=0)
    shape = {"energy_spread": 0.0, "rigid_shares": one.profiles.shares[0], "rigid_step": one.profiles.step}
    for beam in (as_mode, as_table):
        assert find_equilibrium(replace(beam, **shape)).phase == pytest.approx(one.phase, rel=2e-4, abs=0)


def test_a_resonator_far_above_the_grid_is_still_an_inductance(stored):
    lengths = [find_equilibrium(stored((f, 8e-7 * f, 1), slots=1, charge=1e-9)).profiles.lengths for f in (2e11, 2e13)]
    assert lengths[0] > 1.1 * NATURAL
    assert lengths[1] == pytest.approx(lengths[0], rel=3e-3, abs=0)


@pytest.mark.parametrize("mode", [HARMONIC, (1500.082e6, 176, 2e8), (1.31e9, 2000, 30), (2e9, 1000, 0.4)])
def test_each_bunch_of_an_uneven_fill_is_in_the_potential_that_all_lines_give(stored, mode):
    filled, charges = [0, 1, 2, 5, 6, 11], 1e-9 * np.array([9, 9, 3, 12, 9, 6])
    found = find_equilibrium(stored(mode, filled=filled, charge=charges))
    times = found.profiles.origins[:, None] + found.profiles.nodes
    arrivals, shares = (np.array(filled)[:, None] * REVOLUTION / 20 + times)[:, ::4], found.profiles.shares[:, ::4]
    omega = 2 * pi / REVOLUTION * np.arange(1, 4 / (2 * pi * found.profiles.lengths.min()) * REVOLUTION)
    weights = charges[:, None] * shares / shares.sum(axis=1, keepdims=True)
    currents = sum(np.exp(-1j * np.outer(omega, row)) @ weight for row, weight in zip(arrivals, weights, strict=True))
    induced = -2 * currents * impedance(omega, *mode) / (1j * omega * REVOLUTION)
    for bunch in (0, 3, 5):
        near = np.flatnonzero(found.potentials[bunch, ::4] < 6)[::3]
        late = times[bunch, ::4][near]
        integral = (np.exp(1j * np.outer(arrivals[bunch, near], omega)) @ induced).real
        integral += 1.5e6 * np.sin(OMEGA * late + found.phase) / OMEGA - 3e5 * late
        assert np.ptp(-PER_VOLT_SECOND * integral - found.potentials[bunch, ::4][near]) < 0.01
    assert abs(found.profiles.centres.mean()) < 1e-5 * NATURAL


def test_an_even_fill_is_solved_once_and_as_all_its_bunches_would_be(stored):
    even = stored(HARMONIC)
    nearly = stored(HARMONIC, charge=5e-9 * (1 + 1e-9 * np.arange(20)))
    assert (len(even.distinct.filled), len(nearly.distinct.filled)) == (1, 20)
    found = find_equilibrium(even)
    np.testing.assert_allclose(find_equilibrium(nearly).profiles.lengths, found.all_profiles.lengths, rtol=1e-5)
    (current,) = found.currents(np.array([600]))
    assert found.line(1, 600) == pytest.approx(-2 * current * impedance(3 * OMEGA, *HARMONIC), rel=1e-9, abs=0)
    assert not found.currents(np.array([601])).any()


@pytest.mark.parametrize(
    ("filled", "charges", "harmonic", "repeats"),
    [([0, 1, 6, 7], [1, 2, 1, 2], 0, 2), ([0, 3, 6, 9], [1, 1, 1, 1], 6, 2), ([0, 3, 6, 9], [1, 1, 1, 2], 0, 1)],
)
def test_a_fill_repeats_only_with_its_charges_and_its_rf(filled, charges, harmonic, repeats):
    assert Fill(1.0, 12, np.array(filled), np.array(charges, float)).repeats(harmonic) == repeats


def test_a_hump_between_two_wells_is_not_taken_for_the_rim_of_the_bucket(stored):
    lengths = []
    for detuning in np.arange(90e3, 130e3, 4e3):
        found = find_equilibrium(stored((1500e6 + detuning, 300, 3e4), slots=10, charge=1e-8))
        assert found.depth > 100
        lengths.append(found.profiles.lengths[0])
    assert (np.diff(lengths) < 0).all()
    assert lengths[0] > 4 * NATURAL


def test_a_shallow_bucket_has_its_textbook_height(stored):
    found = find_equilibrium(stored(voltage=4.2e5, spread=3e-3))
    phase = acos(3e5 / 4.2e5)
    height = sqrt(2 * 4.2e5 * (sin(phase) - phase * np.cos(phase)) / (pi * 200 * 3e-3 * 1.5e9))
    assert sqrt(2 * found.depth) * 3e-3 == pytest.approx(height, rel=1e-3, abs=0)


def test_the_highest_current_is_that_at_which_the_rf_just_restores_all_losses(stored):
    with pytest.raises(NoEquilibrium, match="the highest current that has one is 13") as failure:
        find_equilibrium(stored((1500e6, 300, 3e4), spread=0.0))
    assert failure.value.highest_current == pytest.approx(1.2e6 / (300 * 3e4), rel=0.02, abs=0)
    with pytest.raises(NoEquilibrium, match="even without beam"):
        find_equilibrium(stored(voltage=2e5))


def test_its_figures_and_its_quantiles_give_it_back(stored):
    found = find_equilibrium(stored(HARMONIC, filled=range(17)))
    again = Equilibrium.from_figures(found.beam, found.figures())
    np.testing.assert_array_equal(again.tunes, found.tunes)
    times = again.quantiles((np.arange(20000) + 0.5) / 20000)
    np.testing.assert_allclose(times.std(axis=1), found.profiles.lengths, rtol=1e-3)
    np.testing.assert_allclose(times.mean(axis=1), found.profiles.centres, atol=1e-4 * NATURAL)


def test_an_overstretched_bunch_is_found_beyond_the_fold_of_its_solution(stored):
    beam = stored((1500.055e6, 176, 2e8), spread=1e-4)
    with pytest.raises(NoEquilibrium), np.errstate(all="ignore"):
        _raise_current(beam)
    found = find_equilibrium(beam)
    assert found.beam.energy_spread == 1e-4
    main, third = (
        found.line(0, 200) * found.currents(np.array([200])).conj(),
        found.line(1, 600) * found.currents(np.array([600])).conj(),
    )
    assert (main + third).real == pytest.approx([beam.fill.current * 3e5], rel=1e-5, abs=0)
