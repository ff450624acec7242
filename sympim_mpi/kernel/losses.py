"""Lost particles go from their bunch into the ledger."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Mask, some
from sympim_mpi.kernel.layout import HELD, LOST, LOST_KINETIC, LOST_UX, LOST_UY, UNBALANCED, Arrays
from sympim_mpi.kernel.pool import ID_ROW, LOST_ID, ROWS, allreduce, bunch_energy, column, fill_last_group, give_up
from sympim_mpi.kernel.thick.block import Coordinates
from sympim_mpi.kernel.thick.field import near, within
from sympim_mpi.kernel.thick.layout import APERTURES

IMBALANCE = 1.05  # of the fullest rank over the mean, above which a bunch is dealt out again
SPARE_PARTICLES = 4  # a rank with no more than this above the mean takes hardly longer


@inline
def is_lost(m: Arrays, leg: Any, particles: Coordinates) -> Mask:
    """In a section: beyond a side wall, or out of the entrance again. Notes too where a field's series ends."""
    x, y, z, _, _, uz = particles
    lost = (z < leg.entrance) & (uz < 0.0)
    for index in near(m, APERTURES):
        cavity = m.cavities[m.spans[index].item]
        dx, dy = x - cavity.x, y - cavity.y
        if cavity.round:
            outside = dx * dx + dy * dy >= cavity.half_width**2
            if cavity.series_radius and some((dx * dx + dy * dy > cavity.series_radius**2) & within(m.spans[index], z)):
                cavity.beyond_series = 1.0
        else:
            outside = (abs(dx) >= cavity.half_width) | (abs(dy) >= cavity.half_height)
        lost = lost | (outside & within(m.spans[index], z))
    return lost


@kernel
def drop_marked(m: Arrays, place: int) -> None:
    """Close this rank's part of a bunch up over the particles that are marked as lost, and report their number."""
    bunch, stride, kept = m.bunches[place], m.setup.stride, 0
    for number in range(bunch.count):
        source, target = column(m, place, number), column(m, place, kept)
        if source[ID_ROW * stride] != LOST_ID:
            for row in range(ROWS if kept < number else 0):
                target[row * stride] = source[row * stride]
            kept += 1
    m.sums[LOST], bunch.count = bunch.count - kept, kept
    fill_last_group(m, place)


@kernel
def book_losses(m: Arrays, place: int) -> None:
    """Enter the joined report's losses in the ledger, and note whether the ranks' shares are still even."""
    bunch, totals = m.bunches[place], m.totals
    bunch.lost_kinetic += totals[LOST_KINETIC]
    bunch.lost_ux += totals[LOST_UX]
    bunch.lost_uy += totals[LOST_UY]
    m.state.lost_energy += bunch_energy(m, place, totals[LOST_KINETIC])
    m.state.lost += int(totals[LOST])
    mean, m.sums[LOST] = totals[HELD] / m.mpi.size, bunch.count
    allreduce(m, m.sums + LOST, totals + LOST, 1, m.mpi.max)
    if totals[LOST] > max(IMBALANCE * mean, mean + SPARE_PARTICLES):
        bunch.uneven = 1
        give_up(m, UNBALANCED)
