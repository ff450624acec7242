"""The arrays that hold the fields of thick cavities. Every field is a sum of c_pab Z_p(z) U_a(x, y) V_b(x, y)."""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from sympim_mpi.kernel.records import INDEX, REAL, real, record, whole

WIDTH = 16  # particles that are pushed together, as one group

# A particle is found lost only after its step, so the bases must stay finite a little beyond the side walls.
OVERSHOOT = 1.1
WIDEST_ANGLE = 1.73  # OVERSHOOT × π/2

# A section has these lists of spans in z. The first four are the cells of A_x, A_y, A_z and the space charge's φ.
AX, AY, AZ, PHI, APERTURES, PLANES = range(6)
SPAN_LISTS = 6

LANES = np.dtype([("lanes", np.float64, WIDTH)], align=True)
HALF_LANES = np.dtype([("lanes", np.float64, WIDTH // 2)], align=True)

SPAN = record(
    start=real("m", "z where it begins"),
    end=real("m", "z where it ends"),
    reach=real("m", "the furthest end of this span and all before it, which makes a list searchable"),
    item=whole("the cavity of an aperture, or the element of a plane; a cell has its span's own index"),
)
CROSS_SECTION = record(
    round=whole("1 for harmonics times radial polynomials in a disc, 0 for sines in a box"),
    axis=whole("AX, AY, AZ or PHI"),
    u_count=whole("how many functions U there are"),
    v_count=whole("how many functions V there are"),
    recurrence=whole("where the rules for a disc's V start"),
    x=real("m", "of the cavity's axis"),
    y=real("m", "of the cavity's axis"),
    scale_x=real("1/m", "π over a box's width, or 1 over a disc's radius"),
    scale_y=real("1/m", "π over a box's height"),
)
# V_b = (slope s + offset) V_{b−1} − previous V_{b−2} in s = (ρ/R)²; a slope of 0 starts again at V = 1.
RECURRENCE = record(
    slope=real("1", "of the factor on V_{b−1}"),
    offset=real("1", "of the factor on V_{b−1}"),
    previous=real("1", "the factor on V_{b−2}"),
)
# A cell is a stretch of a cavity with one set of functions Z_p of scale × (z − centre).
CELL = record(
    cavity=whole("whose modes make the field"),
    cross_section=whole("that of its functions U and V"),
    waves=whole("1 if the Z_p are standing waves, 0 if they are powers"),
    z_count=whole("how many functions Z there are"),
    bands=whole("where the first rows of each pair of Z are listed"),
    coefficients=whole("where its coefficients and deposits start"),
    size=whole("how many coefficients it has"),
    entries=whole("where the first entries of each group of modes are listed"),
    values=whole("what to add to an entry's number to find its values"),
    epoch=whole("for which its coefficients were last made"),
    centre=real("m", "z of its middle"),
    scale=real("1/m", "the factor on z − centre"),
)
# A row has the coefficients of U_u V_v, …, U_u V_{v+count−1}, for Z_2n and Z_2n+1 in turn.
ROW = record(u=whole("its U"), v=whole("its first V"), count=whole("how many V follow one another"))

FIELD_ARRAYS: dict[str, np.dtype[Any]] = {
    # Entries stand in order of a cavity's modes, a group at a time: coefficient `entry_slots[e]` gets the sum of
    # their strengths times `entry_values[cell.values + e]`.
    "cross_sections": CROSS_SECTION, "recurrences": RECURRENCE, "cells": CELL, "bands": INDEX, "rows": ROW,
    "entry_starts": INDEX, "entry_slots": INDEX, "entry_values": LANES,
    "coefficients": REAL, "deposits": HALF_LANES, "opened": INDEX,
    # Basis functions at the group that is being pushed, and their sums across the cavity.
    "series": REAL, "u": LANES, "u_dx": LANES, "u_dy": LANES, "v": LANES, "v_slope": LANES,
    "z": LANES, "z_other": LANES, "z_end": LANES, "z_end_other": LANES,
    "folded": LANES, "folded_dx": LANES, "folded_dy": LANES,
}  # fmt: skip


@cache
def trigonometric_series() -> NDArray[np.float64]:
    """Nine coefficients each of sin θ/θ and cos θ in θ², exact to round-off up to WIDEST_ANGLE.

    They are Taylor's, plus the best polynomial of that degree for the terms that are left out.
    """
    series = []
    for shift in (1, 0):
        taylor = np.array([(-1) ** n / factorial(2 * n + shift) for n in range(14)])
        tail = Polynomial([0] * 9 + [*taylor[9:]]).convert(kind=Chebyshev, domain=[0, WIDEST_ANGLE**2])
        series.append(taylor[:9] + tail.truncate(9).convert(kind=Polynomial).coef)
    return np.concatenate(series)
