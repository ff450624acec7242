"""Maps whose header lines count the points of an even grid: Superfish T7, and OPAL's 1-, 2- and 3-D forms."""

from math import prod

import numpy as np
from scipy.constants import mu_0

from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.maps.source import FieldFile
from sympim_mpi.formats.table import NumberTable

CM = 1e-2
MHZ = 1e6
MV = 1e6


def frequency_line(table: NumberTable, row: int) -> float:
    _need(table, row)
    if table.widths[row] != 1 or table.row(row)[0] < 0:
        raise table.error(row, "the frequency in MHz must stand here, alone. Mend the header.")
    return float(table.row(row)[0]) * MHZ


def _need(table: NumberTable, row: int) -> None:
    if row >= len(table):
        raise table.error(-1, "the file ends here, in its header. It is cut short: export it again.")


def _records(table: NumberTable, ranges: dict[str, int], start: int, width: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes in m, slowest first, from the header's rows `ranges`, and the values as [column, *axes]."""
    for name, row in ranges.items():
        _need(table, row)
        if not table.is_range(row):
            raise table.error(row, f"`{name}min {name}max intervals` must stand here, in cm. Mend the header.")
    shape = [int(table.row(row)[2]) + 1 for row in ranges.values()]
    values = table.flat(start)
    count = prod(shape)
    if len(values) == (count + 1) * width and np.array_equal(values[-width:], values[-2 * width : -width]):
        values = values[:-width]
    if len(values) != count * width:
        mend = "It is cut short: export it again." if len(values) < count * width else "Mend the header's counts."
        raise table.error(
            -1,
            f"the file ends here after {len(values) // width} points, but its header announces "
            f"{' × '.join(f'{size:.9g}' for size in map(float, shape))}. {mend}",
        )
    axes = [np.linspace(low, high, int(steps) + 1) * CM for low, high, steps in map(table.row, ranges.values())]
    return axes, np.moveaxis(values.reshape(*shape, width), -1, 0)


def read_1d(table: NumberTable, first: int) -> FieldFile:
    """The z range, the frequency, an unused radial range, then E_z."""
    (z,), (e_z,) = _records(table, {"z": first}, first + 3, 1)
    return FieldFile(Grid.on_axis(z, e_z * MV), frequency_line(table, first + 1))


def read_2d(table: NumberTable, first: int, z_fastest: bool = True) -> FieldFile:
    """T7, which is OPAL's orientation XZ; ZX exchanges z and ρ in the header, the order and the columns."""
    if z_fastest:
        (rho, z), (e_z, e_rho, _, h) = _records(table, {"r": first + 2, "z": first}, first + 3, 4)
    else:
        (z, rho), values = _records(table, {"z": first + 2, "r": first}, first + 3, 4)
        e_rho, e_z, third, fourth = values.transpose(0, 2, 1)
        # Writers differ on which of the last two columns holds |E|.
        h = fourth if np.allclose(third, np.hypot(e_rho, e_z), 1e-2, 1e-3 * np.abs(e_z).max()) else third
    if rho[0] < 0:
        raise table.error(first + 2 * z_fastest, "the radial range starts below zero. Mend the header.")
    zero = np.zeros_like(h)
    electric = np.stack([e_rho, zero, e_z])[:, :, None] * MV
    # E goes as cos ωt, and H as −sin ωt.
    magnetic = np.stack([zero, h, zero])[:, :, None] * (-1j * mu_0)
    return FieldFile(Grid(True, rho, np.zeros(1), z, electric, magnetic), frequency_line(table, first + 1))


def read_3d(table: NumberTable, first: int) -> FieldFile:
    """The frequency, three ranges, then E and H with z varying fastest."""
    (x, y, z), values = _records(table, {"x": first + 1, "y": first + 2, "z": first + 3}, first + 4, 6)
    grid = Grid(False, x, y, z, values[:3] * MV, values[3:] * (-1j * mu_0))
    return FieldFile(grid, frequency_line(table, first))
