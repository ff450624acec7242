"""Phases, rotations and decays of any size, for one number or a group."""

from math import factorial, pi
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, fused, rounded

WIDEST_ANGLE = 1.73  # rad, up to which `sinc` and `cosine` are exact to round-off: a tenth beyond π/2


def _nine_terms(shift: int) -> tuple[float, ...]:
    """Of Σ (−θ²)ⁿ/(2n + shift)!: Taylor's, plus the best polynomial of that degree for the terms that are left out."""
    taylor = np.array([(-1) ** n / factorial(2 * n + shift) for n in range(14)])
    tail = Polynomial([0] * 9 + [*taylor[9:]]).convert(kind=Chebyshev, domain=[0, WIDEST_ANGLE**2])
    return tuple((taylor[:9] + tail.truncate(9).convert(kind=Polynomial).coef).tolist())


_SINC, _COSINE = _nine_terms(1), _nine_terms(0)


@inline
def _series(c: Any, square: Any) -> Any:
    """In two chains that the processor can work on at once."""
    fourth = square * square
    even = (((c[8] * fourth + c[6]) * fourth + c[4]) * fourth + c[2]) * fourth + c[0]
    odd = ((c[7] * fourth + c[5]) * fourth + c[3]) * fourth + c[1]
    return even + odd * square


@inline
def sinc(angle: Any) -> Any:
    return _series(_SINC, angle * angle)


@inline
def cosine(angle: Any) -> Any:
    return _series(_COSINE, angle * angle)


@inline
def turns_after(ticks: Any, turns: Any, turns_low: Any) -> Any:
    """The phase after that many ticks, less than a turn. Whole turns are taken off before the product is rounded."""
    return fused(ticks, turns, -rounded(ticks * turns)) + ticks * turns_low


@inline
def cosine_and_sine(turns: Any) -> tuple[Any, Any]:
    """Of 2π × turns."""
    half_turns = rounded(turns + turns)
    angle = pi * (turns + turns - half_turns)
    sign = 1.0 - 2.0 * abs(half_turns - 2.0 * rounded(0.5 * half_turns))
    square = angle * angle
    return sign * _series(_COSINE, square), sign * angle * _series(_SINC, square)


@inline
def exp_less_one(exponent: Lanes, largest: float) -> Lanes:
    """For exponents up to that size: by a series for a small part of them, which is then doubled."""
    halvings, scale = 0, 1.0
    while largest * scale > 2.0**-5 and halvings < 200:
        halvings, scale = halvings + 1, 0.5 * scale
    y = exponent * scale
    square = y * y
    low = (1 / 2 + y * (1 / 6)) + square * (1 / 24 + y * (1 / 120))
    high = (1 / 720 + y * (1 / 5040)) + square * (1 / 40320)
    y += square * (low + square * square * high)
    for _ in range(halvings):
        y *= 2.0 + y
    return y
