"""The moments of a bunch at a monitor's plane."""

from math import sqrt

from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, MOMENTS, Arrays
from sympim_mpi.kernel.pool import WEIGHT_ROW, allreduce, column, read_six

FIRST_PROBE_COLUMN = len(BUNCH_COLUMNS)


@kernel
def measure(m: Arrays, place: int) -> float:
    """Append a row of the bunch's moments, and of its currents at the probes since the last monitor. Returns Σ w."""
    setup, bunch = m.setup, m.bunches[place]
    sums, totals, means = m.sums, m.totals, m.scratch
    for item in range(6):
        means[item] = 0.0
    # Means of x, y, u_x, u_y, time and energy come first, so that the spreads about them lose no digits.
    for about_means in (False, True):
        for item in range(MOMENTS):
            sums[item] = 0.0
        for number in range(bunch.count):
            particle = column(m, place, number)
            (x, y, time, ux, uy, kinetic), w = read_six(particle, setup.stride), particle[WEIGHT_ROW * setup.stride]
            values = x, y, ux, uy, time, kinetic
            for item in range(6):
                sums[item] += w * (values[item] - means[item])
                sums[6 + item] += w * (values[item] - means[item]) ** 2
            for item in range(2):
                sums[12 + item] += w * (values[item] - means[item]) * (values[item + 2] - means[item + 2])
            sums[14] += w
        allreduce(m, sums, totals, MOMENTS, m.mpi.sum)
        if not about_means:
            for item in range(6):
                means[item] = totals[item] / totals[14]
    weight: float = totals[14]
    row = m.bunch_history + m.work.bunch_rows * (FIRST_PROBE_COLUMN + 2 * setup.probes)
    m.work.bunch_rows += 1
    row[0], row[1], row[2] = bunch.slot, bunch.passes, weight * abs(bunch.charge)
    row[3], row[4], row[5], row[6] = means[0], means[1], means[2] * setup.rest_energy, means[3] * setup.rest_energy
    row[7] = setup.delay + bunch.origin * setup.step + (means[4] - m.legs[bunch.leg].lag)
    row[8] = means[5] * setup.rest_energy
    row[11], row[12] = sqrt(totals[10] / weight), sqrt(totals[11] / weight) * setup.rest_energy
    for item in range(2):
        row[9 + item] = sqrt(totals[6 + item] / weight)
        product = totals[6 + item] * totals[8 + item]
        area = product - totals[12 + item] ** 2
        # The root of round-off would give a bunch on a line an emittance of 1e-8 of σ_x σ_u.
        row[13 + item] = sqrt(area) / weight if area > 1e-14 * product else 0.0
    for item in range(2 * setup.probes):
        row[FIRST_PROBE_COLUMN + item] = m.currents[2 * setup.probes * place + item] * abs(bunch.charge)
        m.currents[2 * setup.probes * place + item] = 0.0
    return weight
