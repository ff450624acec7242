"""The moments of a bunch at a monitor's plane."""

from math import sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, spread, total
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, MOMENTS, Arrays
from sympim_mpi.kernel.points import Point
from sympim_mpi.kernel.pool import allreduce, fill_last_group, load_group, read_six, write_six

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


@kernel
def measure(m: Arrays, place: int) -> float:
    """Append a row of the bunch's moments, and of its currents at the probes since the last monitor. Returns Σ w."""
    setup, bunch = m.setup, m.bunches[place]
    sums, totals, zero = m.sums, m.totals, spread(0.0)
    fill_last_group(m, place)
    # The means come first, so that the spreads about them lose no digits.
    sums_of, weights = (zero, zero, zero, zero, zero, zero), zero
    for first in range(0, bunch.count, WIDTH):
        point, w = load_group(m, place, first)
        sums_of, weights = _add_six(sums_of, w, point), weights + w
    _write_totals(sums, sums_of)
    sums[6] = total(weights)
    allreduce(m, sums, totals, 7, m.mpi.sum)
    weight: float = totals[6]
    x, y, time, ux, uy, kinetic = read_six(totals, 1)
    x, y, time, ux, uy, kinetic = x / weight, y / weight, time / weight, ux / weight, uy / weight, kinetic / weight

    squares, with_x, with_y = (zero, zero, zero, zero, zero, zero), zero, zero
    for first in range(0, bunch.count, WIDTH):
        point, w = load_group(m, place, first)
        dx, dy, dt = point[0] - x, point[1] - y, point[2] - time
        dux, duy, dk = point[3] - ux, point[4] - uy, point[5] - kinetic
        squares = _add_six(squares, w, (dx * dx, dy * dy, dt * dt, dux * dux, duy * duy, dk * dk))
        with_x, with_y = with_x + w * dx * dux, with_y + w * dy * duy
    _write_totals(sums, squares)
    sums[6], sums[7] = total(with_x), total(with_y)
    allreduce(m, sums, totals, MOMENTS, m.mpi.sum)

    row = m.bunch_history + m.work.bunch_rows * (FIRST_PROBE_COLUMN + 2 * setup.probes)
    m.work.bunch_rows += 1
    row[0], row[1], row[2] = bunch.slot, bunch.passes, weight * abs(bunch.charge)
    row[3], row[4], row[5], row[6] = x, y, ux * setup.rest_energy, uy * setup.rest_energy
    row[7] = setup.delay + bunch.origin * setup.step + (time - m.legs[bunch.leg].lag)
    row[8] = kinetic * setup.rest_energy
    row[11], row[12] = sqrt(totals[2] / weight), sqrt(totals[5] / weight) * setup.rest_energy
    for item in range(2):
        row[9 + item] = sqrt(totals[item] / weight)
        product = totals[item] * totals[3 + item]
        area = product - totals[6 + item] ** 2
        # The root of round-off would give a bunch on a line an emittance of 1e-8 of σ_x σ_u.
        row[13 + item] = sqrt(area) / weight if area > 1e-14 * product else 0.0
    for item in range(2 * setup.probes):
        row[FIRST_PROBE_COLUMN + item] = m.currents[2 * setup.probes * place + item] * abs(bunch.charge)
        m.currents[2 * setup.probes * place + item] = 0.0
    return weight
