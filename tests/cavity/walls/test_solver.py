"""Solved modes, against the analytic ones of a pillbox and a sphere."""

import signal
from functools import cache
from math import inf, pi

import numpy as np
import pytest
from scipy.constants import c, epsilon_0, mu_0
from scipy.optimize import brentq
from scipy.special import j1, jn_zeros, jnp_zeros, spherical_jn

from sympim_mpi import InputError
from sympim_mpi.base.stopping import StopRequest, Terminated
from sympim_mpi.cavity.eigenmodes import Indices
from sympim_mpi.cavity.evaluate import evaluate
from sympim_mpi.cavity.pillbox import Pillbox
from sympim_mpi.cavity.spectrum import up_to_frequency
from sympim_mpi.cavity.walls.geometry import polygon_wall
from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.smoothing import smoothed
from sympim_mpi.cavity.walls.solver import solve
from tests.walls import LENGTH, NOSE_CONES, PILLBOX, RADIUS, SPHERE, TESLA_CELL, tesla_cells

TOP = 4e9


@cache
def solved(shape, *settings):
    return solve(Problem(shape, *settings))[0]


def of_order(wall, m):
    return [mode for mode in solved(wall, TOP, 2).modes if mode.field.azimuthal == m]


def analytic_pillbox(m):
    pillbox = Pillbox(RADIUS, LENGTH)
    listed = [own for family in ("TM", "TE")[: 1 + (m > 0)] for own in up_to_frequency(pillbox, family, TOP)]
    # A TE mode's angle is that of B_z, and its E goes with E_z ∝ cos mθ when that is turned.
    kept = [own for own in listed if own.m == m and bool(own.angle) == (own.family == "TE")]
    kept.sort(key=lambda own: np.hypot(pillbox.cutoff(own), pi * own.p / LENGTH))
    return pillbox.eigenmodes({str(own): own for own in kept}, 0.0, True)


@pytest.mark.parametrize(("m", "count"), [(0, 7), (1, 11), (2, 8)])
def test_a_pillbox_has_its_analytic_modes_and_no_others(m, count):
    found, exact = of_order(PILLBOX, m), analytic_pillbox(m)
    assert len(found) == len(exact.modes) == count
    assert [mode.field.frequency for mode in found] == pytest.approx(exact.column("frequency"), rel=1e-8)
    assert [mode.r_over_q() for mode in found] == pytest.approx(exact.r_over_q(), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("m", [0, 1, 2])
def test_a_pillbox_has_its_analytic_fields(m):
    x, y, z = np.random.default_rng(1).uniform([-0.03, -0.03, 0], [0.03, 0.03, LENGTH], (50, 3)).T
    exact = analytic_pillbox(m)
    for number, mode in enumerate(of_order(PILLBOX, m)):
        wanted = np.sqrt(2) * np.array([evaluate(exact.components[axis], axis, number, x, y, z) for axis in range(3)])
        found = mode.field.electric(x, y, z)
        assert found * np.sign(np.sum(found * wanted)) == pytest.approx(wanted, abs=2e-4 * np.abs(wanted).max())


def test_the_estimated_errors_exceed_the_true_ones():
    for m in range(3):
        found, exact = of_order(PILLBOX, m), analytic_pillbox(m)
        for mode, frequency in zip(found, exact.column("frequency"), strict=True):
            assert abs(mode.field.frequency - frequency) < mode.frequency_error + 1e-3 < 1e-6 * frequency


def test_a_pillbox_has_its_analytic_figures_on_the_wall():
    mode, zero, impedance = of_order(PILLBOX, 0)[0], jn_zeros(0, 1)[0], mu_0 * c
    on_axis = abs(mode.field.electric(0, 0, 0.0)[2, 0])
    assert mode.geometry_factor == pytest.approx(impedance * zero / (2 * (1 + RADIUS / LENGTH)), rel=1e-4)
    assert mode.peak_electric == pytest.approx(on_axis, rel=1e-4)
    assert mode.peak_magnetic == pytest.approx(0.581865 * on_axis / impedance, rel=1e-3)  # the largest J₁
    skin_depth = (pi * mode.field.frequency * mu_0 * 5.8e7) ** -0.5
    assert mode.q0(5.8e7, None) == pytest.approx(RADIUS * LENGTH / (RADIUS + LENGTH) / skin_depth, rel=1e-4)
    dipole = of_order(PILLBOX, 1)[1]  # TM110
    assert dipole.geometry_factor == pytest.approx(mode.geometry_factor * jn_zeros(1, 1)[0] / zero, rel=1e-4)


def roots(function):
    x = np.linspace(1, 2 * pi * TOP / c * RADIUS, 400)
    return [brentq(function, x[n], x[n + 1], xtol=1e-14) for n in np.flatnonzero(np.diff(np.sign(function(x))))]


@pytest.mark.parametrize("m", [0, 1, 2])
def test_a_sphere_has_its_analytic_frequencies(m):
    zeros = []
    for n in range(max(m, 1), 10):
        zeros += roots(lambda x, n=n: spherical_jn(n, x) + x * spherical_jn(n, x, derivative=True))
        zeros += roots(lambda x, n=n: spherical_jn(n, x)) if m else []
    exact = np.sort(zeros) * c / (2 * pi * RADIUS)
    assert [mode.field.frequency for mode in of_order(SPHERE, m)] == pytest.approx(exact, rel=1e-7)


def test_the_series_reaches_to_a_curved_end():
    field = of_order(SPHERE, 0)[0].field
    z = np.linspace(-RADIUS, RADIUS, 40)
    kz = 2 * pi * field.frequency / c * np.abs(z)
    shape = field.electric(0, 0, z)[2] / field.electric(0, 0, 0.0)[2]
    assert shape == pytest.approx(3 * spherical_jn(1, kz) / kz, abs=2e-4)


def test_a_sharp_corner_has_no_peak_field_but_a_sure_frequency():
    (mode,), (finer, *_) = solved(NOSE_CONES, 5e9, 0).modes, solved(NOSE_CONES, 8e9, 0).modes
    assert (mode.peak_electric, mode.peak_magnetic < inf) == (inf, True)
    assert mode.field.frequency == pytest.approx(finer.field.frequency, rel=3e-6)


def test_a_table_of_many_points_gives_the_modes_of_its_curves():
    cell = tesla_cells(1)
    points = np.concatenate([*(own.at(np.arange(80) / 80) for own in cell.wall().segments), [cell.wall().z_end]])
    wall = smoothed(polygon_wall(np.column_stack([points.real, points.imag]).round(6).tolist()))
    assert len(wall.segments) < 40
    (found,), (exact,) = solved(wall, 1.4e9, 0).modes, solved(cell, 1.4e9, 0).modes
    assert found.field.frequency == pytest.approx(exact.field.frequency, rel=1e-5)
    assert found[1:4] == pytest.approx(exact[1:4], rel=0.02)


@pytest.mark.filterwarnings("error")
def test_a_very_short_pillbox_is_solved_too():
    (mode,) = solved(polygon_wall([[0, 0], [0, 0.2], [0.001, 0.2], [0.001, 0]]), 0.6e9, 0).modes
    exact = Pillbox(0.2, 0.001).eigenmodes({"": Indices("TM", 0, 1, 0)}, 0.0, False)
    assert mode.r_over_q() == pytest.approx(exact.r_over_q()[0], rel=1e-4)


def test_the_fundamental_is_the_pi_mode_and_needs_its_whole_band():
    cavity = solved(tesla_cells(3), 1.4e9, 0)
    assert [own.name for own in cavity.polarised] == ["m0_1", "m0_2", "m0_3"]
    assert cavity.fundamental == 2
    equators = 0.08 + 0.0577 * np.array([1, 3, 5])
    left, middle, right = cavity.modes[2].field.electric(0, 0, equators)[2]
    assert (left / right, left / middle < 0) == (pytest.approx(1, rel=1e-3), True)
    assert cavity.flatness == pytest.approx(abs(left / middle), rel=0.01)
    assert solved(tesla_cells(3), cavity.modes[2].field.frequency - 1e6, 0).fundamental is None


@pytest.mark.parametrize("shape", [PILLBOX, tesla_cells(2)], ids=["contour", "elliptical"])
def test_a_tuned_wall_has_the_frequency_by_itself(shape):
    target = 1.17e9 if shape is PILLBOX else 1.3e9
    tuned = solved(shape, 1.4e9, 0, target)
    again = solved(tuned.wall, 1.5e9, 0)
    assert tuned.modes[tuned.fundamental].field.frequency == target
    assert again.modes[again.fundamental].field.frequency == pytest.approx(target, rel=2e-6)
    if shape is PILLBOX:
        assert RADIUS + tuned.radius_change == pytest.approx(jn_zeros(0, 1)[0] * c / (2 * pi * target), rel=2e-6)
    else:
        assert (tuned.wall.bore, tuned.wall.radius) == pytest.approx((0.035, 0.1033 + tuned.radius_change))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ((1e9, 1), r"no mode under max_frequency = 1e\+09 Hz; its lowest monopole is at 1.14743e\+09"),
        ((2e9, 0, 1.3e9), r"fundamental is at 1.14743e\+09 Hz.*5% at most"),
        ((2e9, 0, 0.5e9), r"fundamental is above 5.75e\+08 Hz"),
    ],
)
def test_what_cannot_be_solved_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        solved(PILLBOX, *settings)


def test_the_count_of_modes_is_foreseen():
    assert Problem(PILLBOX, TOP, 2).expected_size()[0] == pytest.approx(len(solved(PILLBOX, TOP, 2).polarised), rel=0.2)


@pytest.mark.parametrize("ends", [("metal", "magnetic"), ("magnetic", "metal"), ("magnetic", "magnetic")])
def test_a_pillbox_with_magnetic_ends_has_its_analytic_modes_and_no_others(ends):
    top = 2.6e9
    wall = solved(PILLBOX.with_ends(ends), top, 1)
    half_waves = np.arange(5) + 0.5 * (ends[0] != ends[1])
    for m in (0, 1):
        # E_z vanishes on a magnetic plane, so between two there is a TE mode without variation, but no such TM one.
        across_and_along = [(zero, p) for zero in jn_zeros(m, 3) for p in half_waves if p]
        across_and_along += [(zero, p) for zero in jnp_zeros(m, 3) for p in half_waves if m]
        exact = sorted(c / (2 * pi) * np.hypot(zero / RADIUS, pi * p / LENGTH) for zero, p in across_and_along)
        found = [mode.field.frequency for mode in wall.modes if mode.field.azimuthal == m]
        assert found == pytest.approx([frequency for frequency in exact if frequency < top], rel=1e-8)
    # The series fit as well as between metal ends. TE12 is left out, whose steep pattern their powers cut short.
    assert max(mode.field.residual for mode in wall.modes if mode.field.frequency < 2.5e9) < 3e-4

    lowest = wall.modes[0]
    k_z = pi * half_waves[half_waves > 0][0] / LENGTH
    k = 2 * pi * lowest.field.frequency / c
    zero = jn_zeros(0, 1)[0]
    energy = epsilon_0 / 4 * pi * RADIUS**2 * LENGTH * (j1(zero) * k * RADIUS / zero) ** 2  # for 1 V/m on the axis
    z = np.linspace(0, LENGTH, 2001)
    profile = np.sin(k_z * z) if ends[0] == "magnetic" else np.cos(k_z * z)
    voltage = abs(np.trapezoid(profile * np.exp(1j * k * z / 0.8), z))
    assert lowest.r_over_q(0.8) == pytest.approx(voltage**2 / (c * k * energy), rel=1e-5)
    # A magnetic plane has no losses.
    surfaces = 1 + RADIUS / LENGTH * ends.count("metal")
    assert lowest.geometry_factor == pytest.approx(mu_0 * c * k * RADIUS / (2 * surfaces), rel=1e-4)


def test_one_inner_cell_has_the_pi_mode_of_a_row_of_them():
    def fundamental(cells):
        wall = solved(tesla_cells(cells, 0.0)._replace(ends=("magnetic", "magnetic")), 1.4e9, 0)
        assert (len(wall.modes), wall.flatness) == (cells, pytest.approx(1, abs=1e-4))
        return wall.modes[wall.fundamental]

    one, three = fundamental(1), fundamental(3)
    in_step = 4 * TESLA_CELL.half_length * one.field.frequency / c
    assert three.field.frequency == pytest.approx(one.field.frequency, rel=1e-6)
    assert three.r_over_q(in_step) == pytest.approx(3 * one.r_over_q(in_step), rel=1e-4)
    assert three.geometry_factor == pytest.approx(one.geometry_factor, rel=1e-4)
    # The published coupling of TESLA's cells is 1.87 %, and their G is 270 Ω.
    zero_mode = solved(tesla_cells(1, 0.0), 1.4e9, 0).modes[0].field.frequency
    assert 2 * (one.field.frequency - zero_mode) / (one.field.frequency + zero_mode) == pytest.approx(0.0187, rel=0.02)
    assert one.geometry_factor == pytest.approx(270, rel=0.01)


def test_a_solved_wall_keeps_its_ends_and_one_stored_without_them_is_metal():
    wall = solved(PILLBOX.with_ends(("metal", "magnetic")), 2.6e9, 1)
    arrays = wall.to_arrays()
    assert type(wall).from_arrays(arrays).wall == wall.wall
    del arrays["magnetic_ends"]
    assert type(wall).from_arrays(arrays).wall == PILLBOX


def test_a_term_ends_a_solve_that_has_nothing_to_save(monkeypatch):
    with StopRequest():
        signal.raise_signal(signal.SIGTERM)
        monkeypatch.setattr("sympim_mpi.base.stopping._ECHO_S", 0.0)
        with pytest.raises(Terminated):
            solve(Problem(PILLBOX, 2e9, 0))
