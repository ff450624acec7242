"""Where a path leads, seen from above."""

import cmath
import math
from collections.abc import Iterable

_CLOSURE = 2e-3  # how far a ring's end may miss its start: in radians, and as a part of its length


def returns_to_start(steps: Iterable[tuple[float, float, float]]) -> bool:
    """Whether a path ends where it began and heads the same way. Each step is a length, a bend's angle and its tilt."""
    position = 0j
    heading = 1 + 0j
    total = 0.0  # m along the path
    for length, angle, tilt in steps:
        total += length
        if half := angle and angle * math.cos(tilt) / 2:
            position += heading * cmath.exp(1j * half) * length * math.sin(half) / half
            heading *= cmath.exp(2j * half)
        else:
            position += heading * length
    return abs(position) < _CLOSURE * total and abs(heading - 1) < _CLOSURE
