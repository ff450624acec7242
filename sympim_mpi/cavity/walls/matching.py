"""Which solved mode each row of a measured table stands for."""

from collections.abc import Sequence
from math import isnan, log, sin
from typing import NamedTuple

import numpy as np

FREQUENCY_SCALE = 3e-3  # relative; a cavity as built differs from its drawing by about this much
FURTHEST = 0.02  # relative; a row that is further from every free mode has no match
WEAK = 1e-3  # of the largest R/Q of the same order; strengths below this are not told apart


class Resonance(NamedTuple):
    """A mode's figures, solved or measured."""

    frequency: float  # Hz
    azimuthal: int
    r_over_q: float  # Ω; NaN if it is not known
    angle: float | None  # rad, of the lobe; None if it is not known


def match_modes(measured: Sequence[Resonance], solved: Sequence[Resonance]) -> list[int | None]:
    """For each measured mode a solved one of its own, so that frequencies and strengths agree best on the whole."""
    from scipy.optimize import linear_sum_assignment

    strongest = dict.fromkeys((mode.azimuthal for mode in solved), 1e-30)
    for mode in solved:
        strongest[mode.azimuthal] = max(strongest[mode.azimuthal], mode.r_over_q)
    unmatched = 10 * (FURTHEST / FREQUENCY_SCALE) ** 2

    def cost(row: Resonance, mode: Resonance) -> float:
        shift = row.frequency / mode.frequency - 1
        if row.azimuthal != mode.azimuthal or abs(shift) > FURTHEST:
            return np.inf
        floor = WEAK * strongest[mode.azimuthal]
        strength = 0.0 if isnan(row.r_over_q) else log((row.r_over_q + floor) / (mode.r_over_q + floor))
        # Without an angle, a second polarisation is taken only by a row that is clearly its twin.
        turn = sin(mode.azimuthal * ((row.angle or 0.0) - (mode.angle or 0.0))) ** 2
        return (shift / FREQUENCY_SCALE) ** 2 + strength**2 + turn * (0.3 if row.angle is None else 30.0)

    costs = np.array([[*(cost(row, mode) for mode in solved), *[unmatched] * len(measured)] for row in measured])
    return [int(column) if column < len(solved) else None for column in linear_sum_assignment(costs)[1]]
