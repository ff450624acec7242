"""The moments of a bunch at a monitor's plane."""

from math import sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, spread, total
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, MOMENTS, Arrays
from sympim_mpi.kernel.points import Point
from sympim_mpi.kernel.pool import allreduce, fill_last_group, load_group, read_six, write_six
from sympim_mpi.kernel.thick.layout import WIDTH

FIRST_PROBE_COLUMN = len(BUNCH_COLUMNS)


@inline
def _add_six(sums: Point, w: Lanes, values: Point) -> Point:
    return (
        sums[0] + w * values[0], sums[1] + w * values[1], sums[2] + w * values[2],
        sums[3] + w * values[3], sums[4] + w * values[4], sums[5] + w * values[5],
    )  # fmt: skip


@inline
def _write_totals(target: Any, s: Point) -> None:
    write_six(target, 1, (total(s[0]), total(s[1]), total(s[2]), total(s[3]), total(s[4]), total(s[5])))


@inline
def _tilt(x: float, u: float, square: float, product: float) -> float:
    """About du/dx, from the means of x, u, x² and x u; 0 for a bunch that is too thin to tell."""
    variance = square - x * x
    return (product - x * u) / variance if variance > 1e-10 * square else 0.0


@kernel
def measure(m: Arrays, place: int) -> float:
    """Append a row of the bunch's moments, and of its currents at the probes since the last monitor. Returns Σ w."""
    setup, bunch = m.setup, m.bunches[place]
    sums, totals, zero = m.sums, m.totals, spread(0.0)
    fill_last_group(m, place)
    # The means and the tilts of the ellipses come first, so that the spreads about them lose no digits.
    sums_of = rough = zero, zero, zero, zero, zero, zero
    for first in range(0, bunch.count, WIDTH):
        point, w = load_group(m, place, first)
        products = spread(1.0), point[0] * point[0], point[0] * point[3], point[1] * point[1], point[1] * point[4], zero
        sums_of, rough = _add_six(sums_of, w, point), _add_six(rough, w, products)
    _write_totals(sums, sums_of)
    _write_totals(sums + 6, rough)
    allreduce(m, sums, totals, MOMENTS, m.mpi.sum)
    weight: float = totals[6]
    x, y, time, ux, uy, kinetic = read_six(totals, 1)
    x, y, time, ux, uy, kinetic = x / weight, y / weight, time / weight, ux / weight, uy / weight, kinetic / weight
    tilts = _tilt(x, ux, totals[7] / weight, totals[8] / weight), _tilt(y, uy, totals[9] / weight, totals[10] / weight)

    squares, with_x, with_y = (zero, zero, zero, zero, zero, zero), zero, zero
    for first in range(0, bunch.count, WIDTH):
        point, w = load_group(m, place, first)
        dx, dy, dt = point[0] - x, point[1] - y, point[2] - time
        dux, duy, dk = point[3] - ux - tilts[0] * dx, point[4] - uy - tilts[1] * dy, point[5] - kinetic
        squares = _add_six(squares, w, (dx * dx, dy * dy, dt * dt, dux * dux, duy * duy, dk * dk))
        with_x, with_y = with_x + w * dx * dux, with_y + w * dy * duy
    _write_totals(sums, squares)
    sums[6], sums[7] = total(with_x), total(with_y)
    allreduce(m, sums, totals, 8, m.mpi.sum)

    row = m.bunch_history + m.work.bunch_rows * (FIRST_PROBE_COLUMN + 2 * setup.probes)
    m.work.bunch_rows += 1
    row[0], row[1], row[2] = bunch.slot, bunch.passes, weight * abs(bunch.charge)
    row[3], row[4], row[5], row[6] = x, y, ux * setup.rest_energy, uy * setup.rest_energy
    row[7] = setup.delay + bunch.origin * setup.step + (time - m.legs[bunch.leg].lag)
    row[8] = kinetic * setup.rest_energy
    row[11], row[12] = sqrt(totals[2] / weight), sqrt(totals[5] / weight) * setup.rest_energy
    for item in range(2):
        row[9 + item] = sqrt(totals[item] / weight)
        area = totals[item] * totals[3 + item] - totals[6 + item] ** 2  # which a tilt does not change
        product = area + (totals[6 + item] + tilts[item] * totals[item]) ** 2
        # The root of round-off would give a bunch on a line an emittance of 1e-8 of σ_x σ_u.
        row[13 + item] = sqrt(area) / weight if area > 1e-14 * product else 0.0
    for item in range(2 * setup.probes):
        row[FIRST_PROBE_COLUMN + item] = m.currents[2 * setup.probes * place + item] * abs(bunch.charge)
        m.currents[2 * setup.probes * place + item] = 0.0
    return weight
