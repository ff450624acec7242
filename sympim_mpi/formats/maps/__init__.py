"""Field maps written by other codes, read and fitted."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.gradients.fit import fit_field, r_over_q_uncertainty
from sympim_mpi.cavity.gradients.grid import Grid, standing_part
from sympim_mpi.formats.maps.curves import lost_sign
from sympim_mpi.formats.maps.reading import read_field_file
from sympim_mpi.formats.maps.source import static_map, travelling_wave

__all__ = ["load_field_map"]

# Each is relative, and the pair says where a warning and where a refusal begins.
_DETUNING = 1e-3, 0.05
_QUADRATURE = 0.05, 0.25
_RESIDUAL = 0.1, 0.5
_UNCERTAINTY = 0.01  # of R/Q, above which it is mentioned


def load_field_map(
    path: Path,
    *,
    frequency: float | None = None,
    azimuthal: int | None = None,
    magnetic_file: Path | None = None,
    columns: tuple[str, ...] | None = None,
    fit_radius: float | None = None,
    energy_is_stated: bool = False,
) -> MappedField:
    """Read a standing wave's map in any known format, and fit it. The arguments are a mode's deck keys.

    `energy_is_stated` says that the deck gives r_over_q or map_energy, so that the map's own energy is not used.
    """
    grid, file_frequency, half = read_field_file(path, columns, frequency)
    if file_frequency == 0:
        raise static_map(path, "its frequency is 0")
    if not grid.electric.any():
        raise InputError(
            f"{path}: holds no electric field. A static magnet's map is no RF mode, and a mode's H export "
            "belongs in magnetic_file, with its E export in file."
        )
    frequency = _settle_frequency(path, file_frequency, frequency)
    _check_magnitudes(path, grid, file_frequency or frequency)
    if magnetic_file is not None:
        grid = _with_magnetic(path, grid, magnetic_file, columns)

    grid = _standing_wave(path, grid)
    try:
        # The samples obey the wave equation at the frequency that they were solved for.
        field = fit_field(grid, file_frequency or frequency, azimuthal, fit_radius)
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None
    _check_fit(path, field)
    _check_end(path, field)
    _check_axis(path, grid, half)
    if field.stored_energy and not energy_is_stated:
        _check_energy(path, grid, field)
    return replace(field, frequency=frequency)


def _settle_frequency(path: Path, of_file: float | None, stated: float | None) -> float:
    if of_file is None:
        if stated is None:
            raise InputError(f'{path}: the file states no frequency. Give the mode one, like frequency = "1.3 GHz".')
        return stated
    if stated is None:
        return of_file
    both = f"{path}: frequency is {stated / 1e6:.9g} MHz, but the file is for {of_file / 1e6:.9g} MHz."
    if not abs(stated - of_file) <= _DETUNING[1] * of_file:
        raise InputError(f"{both} Correct frequency, or remove it.")
    if abs(stated - of_file) > _DETUNING[0] * of_file:
        warn(f"{both} The mode takes the first, and the field's shape stays that of the file.")
    return stated


def _check_magnitudes(path: Path, grid: Grid, frequency: float) -> None:
    """A wrong exponent is better named here than met as an overflow in the fit."""
    size = max(np.ptp(grid.z), np.abs(grid.points()).max())
    if not (1e-9 < size < 1e4 and 1e-6 < size * frequency / c < 2e3) and len(grid.z) > 1:
        raise InputError(
            f"{path}: a map {size:.4g} m across cannot hold a mode of {frequency:.6g} Hz. Check its units, "
            "file_columns and frequency."
        )
    peak = np.abs(grid.electric).max()
    if not 1e-30 < peak < 1e30:
        raise InputError(f"{path}: the largest field is {peak:.4g} V/m. Look for a wrong exponent in the file.")


def _with_magnetic(path: Path, grid: Grid, magnetic_file: Path, columns: tuple[str, ...] | None) -> Grid:
    if grid.magnetic is not None:
        raise InputError(f"{path}: holds its own magnetic field. Remove magnetic_file.")
    if columns is not None:
        # The companion has the same layout, with H in A/m where the first has E.
        columns = tuple(re.sub(r"(?i)^e([a-z_]*).*", r"H\1", column) for column in columns)
    other = read_field_file(magnetic_file, columns, None, companion=True).grid
    if other.magnetic is None:
        raise InputError(f"{magnetic_file}: holds no magnetic field. Name the H export in magnetic_file.")
    same = other.polar == grid.polar and other.electric.shape == grid.electric.shape
    pairs = (other.u, grid.u), (other.v, grid.v), (other.z, grid.z)
    if not (same and all(np.allclose(a, b, 1e-5, 1e-6 * np.ptp(b)) for a, b in pairs)):
        raise InputError(f"{magnetic_file}: magnetic_file is not on the grid of {path}. Export both on one grid.")
    return replace(grid, magnetic=other.magnetic)


def _standing_wave(path: Path, grid: Grid) -> Grid:
    grid, quadrature = standing_part(grid)
    evidence = f"its phase varies from point to point: {quadrature:.0%} of the field is in quadrature"
    if quadrature > _QUADRATURE[1]:
        raise travelling_wave(path, evidence)
    if quadrature > _QUADRATURE[0]:
        warn(f"{path}: {evidence}. Only the standing wave is kept.")
    return grid


def _check_axis(path: Path, grid: Grid, half: bool | None) -> None:
    """Look at the samples of E_z on the axis for a lost sign, and, in a listing, for a missing half."""
    e_z = grid.electric[2].reshape(-1, len(grid.z))[np.abs(grid.points()).argmin()]
    if not e_z.any():
        return
    if len(grid.points()) == 1 and (z := lost_sign(grid.z, e_z)) is not None:
        warn(
            f"{path}: the curve bounces off zero at z = {z:.6g} m and never changes sign, so it looks like the "
            "magnitude |Ez|, which gives a wrong voltage. Export E_z with its sign."
        )
    # A plane of symmetry cuts the field at a crest or at a node. The two ends of a whole cavity are mostly alike.
    slopes = np.abs(np.diff(e_z) / np.diff(grid.z))
    ends = np.array([np.abs(e_z)[[0, -1]] / np.abs(e_z).max(), slopes[[0, -1]] / (slopes.max() or 1)])
    if half or (half is not None and np.abs(ends[:, 0] - ends[:, 1]).max() > 0.25):
        warn(
            f"{path}: this looks like half a cavity, cut at a plane of symmetry. The listing, from z = "
            f"{grid.z[0]:.6g} to {grid.z[-1]:.6g} m, is taken as written and is not mirrored. That is right for a "
            "gun, which starts at its cathode; otherwise list the whole cavity."
        )


def _check_energy(path: Path, grid: Grid, field: MappedField) -> None:
    uncertainty = r_over_q_uncertainty(grid, field)
    if uncertainty > _UNCERTAINTY:
        warn(
            f"{path}: the grid of {len(grid.z)} × {len(grid.points())} points is coarse, so the stored energy "
            f"({field.stored_energy:.3g} J) and the R/Q that follow from it are uncertain by about "
            f"{np.ceil(100 * uncertainty):.0f} %. Give the solver's r_over_q, or export a finer grid."
        )


def _check_fit(path: Path, field: MappedField) -> None:
    misfit = (
        f"{path}: the fit misses the map by {field.residual:.0%} rms. Check frequency, azimuthal, "
        "the units and the columns; if the map reaches into metal, set a smaller fit_radius."
    )
    if not field.residual <= _RESIDUAL[1]:
        raise InputError(misfit)
    if field.residual > _RESIDUAL[0]:
        warn(misfit)


def _check_end(path: Path, field: MappedField) -> None:
    """A list of points can stop unseen. A whole cavity's E_z dies away, or meets a wall without slope."""
    z = np.linspace(field.z_start, field.z_end, 2001)
    point = np.full(len(z), field.radius * np.exp(0.5j) * (field.azimuthal > 0) / 2)
    e_z = field.electric(point.real, point.imag, z)
    e_z = e_z[2] / max(np.abs(e_z).max(), np.finfo(float).tiny)
    slopes = np.abs(np.diff(e_z))
    if abs(e_z[-1]) > 0.05 and slopes[-1] > 0.1 * slopes.max() and np.ptp(e_z) > 0.1:
        warn(
            f"{path}: the map ends at z = {field.z_end:.6g} m, where E_z is still {abs(e_z[-1]):.0%} of "
            "its peak and has no wall to end on. If the file is cut short, export it again."
        )
