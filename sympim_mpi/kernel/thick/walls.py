"""Which particles a section loses."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Mask, some
from sympim_mpi.kernel.thick.block import Coordinates
from sympim_mpi.kernel.thick.field import near, within
from sympim_mpi.kernel.thick.layout import APERTURES, FieldArrays


@inline
def is_lost(fields: FieldArrays, leg: Any, particles: Coordinates) -> Mask:
    """Beyond a side wall, or out of the entrance again. Notes too where a field's series ends."""
    x, y, z, _, _, uz = particles
    lost = (z < leg.entrance) & (uz < 0.0)
    for index in near(fields, APERTURES):
        span = fields.spans[index]
        cavity = fields.modes.cavities[span.item]
        dx, dy = x - cavity.x, y - cavity.y
        if cavity.round:
            outside = dx * dx + dy * dy >= cavity.half_width**2
            if cavity.series_radius and some((dx * dx + dy * dy > cavity.series_radius**2) & within(span, z)):
                cavity.beyond_series = 1.0
        else:
            outside = (abs(dx) >= cavity.half_width) | (abs(dy) >= cavity.half_height)
        lost = lost | (outside & within(span, z))
    return lost
