"""The fit against analytic fields."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import c
from scipy.special import j0, j1

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.gradients.fit import fit_field
from sympim_mpi.cavity.gradients.grid import Grid, standing_part
from tests.sampled_modes import PillboxMode, with_noise

MONOPOLE, DIPOLE = PillboxMode("TM", 0, 1, 1), PillboxMode("TM", 1, 1, 1, angle=0.3)
MODES = [
    PillboxMode("TM", 0, 1, 0),
    MONOPOLE,
    PillboxMode("TM", 1, 1, 0),
    DIPOLE,
    PillboxMode("TE", 1, 1, 1, angle=1.0),
    PillboxMode("TE", 0, 1, 2),
    PillboxMode("TM", 2, 1, 1, angle=np.pi / 4),
    PillboxMode("TM", 3, 1, 2),
]


def label(mode):
    return f"{mode.family}{mode.m}{mode.n}{mode.p}"


def fit(grid, mode, azimuthal=None, fit_radius=None):
    return fit_field(grid, mode.frequency, azimuthal, fit_radius)


def error(field, exact, radius=0.03):
    """The largest error of E and of its gradient along x inside the radius, relative to their peaks."""
    rng = np.random.default_rng(0)
    point = radius * np.sqrt(rng.random(300)) * np.exp(2j * np.pi * rng.random(300))
    x, y, z = point.real, point.imag, np.linspace(field.z_start, field.z_end, 300)
    errors = []
    for weights in ((1, 1), (-1, 1)):
        got, wanted = (weights[0] * f(x - 1e-5, y, z) + weights[1] * f(x + 1e-5, y, z) for f in (field.electric, exact))
        errors.append(abs(got - wanted).max() / abs(wanted).max())
    return max(errors)


def electric(*modes):
    return lambda x, y, z: sum(mode.cartesian(x, y, z)[0] for mode in modes)


@pytest.mark.parametrize("mode", MODES, ids=label)
@pytest.mark.parametrize("polar", [True, False], ids=["cylinder", "box"])
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-4), (0.01, 3e-3)])
def test_a_sampled_pillbox_mode_is_recovered(mode, polar, noise, tolerance):
    grid = mode.on_cylinder(41, 12 if mode.m else 1, 61) if polar else mode.on_box(21)
    field = fit(with_noise(grid, noise), mode)
    assert error(field, electric(mode)) < tolerance
    assert field.azimuthal == mode.m
    assert field.missing_transverse is None
    assert {term.order for term in field.terms if term.axis == 2} <= {mode.m}
    assert field.wavenumber < 1.01 * max(mode.p * np.pi, 1) / mode.length


@pytest.mark.parametrize("mode", MODES[:4], ids=label)
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 2e-4), (0.01, 5e-3)])
def test_stored_energy(mode, noise, tolerance):
    for grid in mode.on_cylinder(angles=8 if mode.m else 1), mode.on_box(31, 11):
        assert fit(with_noise(grid, noise), mode).stored_energy == pytest.approx(mode.energy, rel=tolerance)


def test_no_energy_unless_the_map_covers_the_cavity():
    whole = MONOPOLE.on_cylinder()
    # Up to a quarter of its length this mode's energies differ; up to half they agree, but E_ρ has not ended.
    parts = [
        replace(whole, z=whole.z[:stop], electric=whole.electric[..., :stop], magnetic=whole.magnetic[..., :stop])
        for stop in (6, 11)
    ]
    others = [replace(whole, magnetic=None), replace(whole, magnetic=whole.magnetic * 1.1)]
    for grid in [MONOPOLE.on_cylinder(reach=0.9), *parts, *others]:
        assert fit(grid, MONOPOLE).stored_energy is None


def test_several_orders_at_once_with_open_ends():
    # Modes of different cavities, all at one frequency, and none with a wall at the map's far end.
    k0, modes = 70.0, []
    for family, m, length, amplitude in [
        ("TM", 0, 0.07, 1),
        ("TM", 1, 0.09, 0.1),
        ("TE", 1, 0.11, 0.05),
        ("TM", 2, 0.13, 0.05),
        ("TM", 3, 0.06, 0.1),
    ]:
        radius = PillboxMode(family, m, 1, 1).root / np.sqrt(k0**2 - (np.pi / length) ** 2)
        modes.append(PillboxMode(family, m, 1, 1, radius, length, 0.4 * m, amplitude))
    x, z = np.linspace(-0.02, 0.02, 11), np.linspace(0.01, 0.1, 46)
    grid = Grid(False, x, x, z, electric(*modes)(*np.meshgrid(x, x, z, indexing="ij")))
    field = fit(grid, modes[0])
    assert error(field, electric(*modes), 0.02) < 1e-3
    assert {term.order for term in field.terms if term.axis == 2} == {0, 1, 2, 3}
    assert field.azimuthal == 0


@pytest.mark.parametrize("mode", [MONOPOLE, DIPOLE], ids=label)
def test_three_by_three_points(mode):
    field = fit(mode.on_box(3, 41, reach=0.01), mode)
    assert field.radius == pytest.approx(1e-3)
    assert error(field, electric(mode), 1e-3) < 1e-3


def test_the_fit_keeps_clear_of_an_iris_and_of_end_walls():
    grid = MONOPOLE.on_cylinder()
    samples = grid.electric.copy()
    samples[:, 10:, :, 8:12] = 0
    padded = np.pad(samples, [(0, 0)] * 3 + [(3, 2)])
    grid = Grid(True, grid.u, grid.v, np.arange(-3, 23) * 0.004, padded)
    field = fit(grid, MONOPOLE)
    assert (field.z_start, field.z_end, field.radius) == pytest.approx((0, 0.08, 0.04))
    assert error(field, electric(MONOPOLE)) < 1e-4
    assert fit(grid, MONOPOLE, fit_radius=0.02).radius == 0.02
    with pytest.raises(InputError, match=r"fit_radius .* metal at 0.05 m"):
        fit(grid, MONOPOLE, fit_radius=0.06)


def test_an_outer_wall_that_holds_noise_is_found():
    mode = PillboxMode("TM", 0, 1, 0)
    grid = mode.on_box(21, reach=1.2)
    noise = 0.01 * mode.amplitude * np.random.default_rng(0).normal(size=grid.electric.shape)
    assert error(fit(replace(grid, electric=grid.electric + noise), mode), electric(mode)) < 3e-3


def test_the_series_holds_up_to_the_usable_radius():
    mode = PillboxMode("TM", 0, 3, 1)
    field = fit(mode.on_cylinder(41), mode)
    rho, z = np.linspace(0, field.radius, 50), np.full(50, 0.02)
    assert field.radius < 0.06
    assert field.electric(rho, 0, z) == pytest.approx(mode.cartesian(rho, 0 * rho, z)[0], abs=1e4)
    assert fit(mode.on_cylinder(41), mode, fit_radius=0.09).radius == 0.09


def test_a_dipole_from_e_z_alone_says_what_it_lacks():
    grid = DIPOLE.on_box()
    only_z = grid.electric * np.array([0, 0, 1])[:, None, None, None]
    for has_columns in (True, False):
        field = fit(replace(grid, electric=only_z, has_transverse=has_columns), DIPOLE)
        assert "order 1" in field.missing_transverse
        assert {term.axis for term in field.terms} == {2}


def test_a_half_plane_of_a_dipole_with_its_order_stated():
    mode = PillboxMode("TM", 1, 1, 1)
    assert error(fit(mode.on_cylinder(), mode, azimuthal=1), electric(mode)) < 1e-4


def test_a_wrong_order_or_a_misplaced_axis_is_refused():
    with pytest.raises(InputError, match="azimuthal is 0, but the map's order is 1"):
        fit(DIPOLE.on_box(), DIPOLE, azimuthal=0)
    grid = MONOPOLE.on_box()
    with pytest.raises(InputError, match="all sides of the beam axis"):
        fit(replace(grid, u=grid.u + 0.1), MONOPOLE)


def packet(x, y, z):
    """An exact monopole at 1.3 GHz with a smooth envelope: a Gaussian spectrum of waves."""
    k = np.linspace(0, 27, 55)[:, None]
    cut, rho = np.sqrt((2 * np.pi * 1.3e9 / c) ** 2 - k**2), np.hypot(x, y) + 1e-30
    weight = np.exp(-(((k - 14) / 5) ** 2))
    e_rho = np.sum(weight * k / cut * j1(cut * rho) * np.sin(k * z), axis=0)
    return np.array([e_rho * x / rho, e_rho * y / rho, np.sum(weight * j0(cut * rho) * np.cos(k * z), axis=0)])


@pytest.mark.parametrize("span", [(-1, 1), (0, 1), (-0.13, 0.3)], ids=["whole", "cathode", "truncated"])
def test_a_table_gives_the_field_off_the_axis(span):
    z = np.interp(np.linspace(0, 1, 400) ** 1.3, (0, 1), span)
    field = fit_field(Grid.on_axis(z, packet(0, 0, z)[2]), 1.3e9, None, None)
    assert error(field, packet, 0.01) < 1e-3
    assert field.residual < 1e-4


def test_a_noisy_table_is_filtered():
    z = np.linspace(-1, 1, 1001)
    clean = packet(0, 0, z)[2]
    noise = 0.01 * clean.max() * np.random.default_rng(1).normal(size=len(z))
    field = fit_field(Grid.on_axis(z, clean + noise), 1.3e9, None, None)
    assert abs(field.electric(0, 0, z)[2] - clean).max() < 0.005 * clean.max()
    assert error(field, packet, 0.01) < 0.01
    assert field.residual == pytest.approx(np.linalg.norm(noise) / np.linalg.norm(clean), rel=0.05)


@pytest.mark.parametrize("phase", [0, 0.4, np.pi / 2, 2.0])
def test_standing_part(phase):
    grid = MONOPOLE.on_cylinder()
    real, quadrature = standing_part(replace(grid, electric=grid.electric * np.exp(1j * phase)))
    assert real.electric == pytest.approx(grid.electric, abs=1e-6)
    assert quadrature < 1e-12


@pytest.mark.parametrize("changes", [{}, {"stored_energy": None, "missing_transverse": "no E_θ"}])
def test_arrays_round_trip(changes):
    field = replace(fit(MONOPOLE.on_cylinder(), MONOPOLE), **changes)
    arrays = field.to_arrays()
    assert all(array.dtype.kind in "fiu" for array in arrays.values())
    for name, value in vars(MappedField.from_arrays(arrays)).items():
        assert np.array_equal(value, getattr(field, name)), name
