"""Phases, rotations and decays of any size, for one number or a group."""

from math import factorial, pi
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, fused, larger, rounded, some, spread, where

WIDEST_ANGLE = 1.73  # rad, up to which `sinc` and `cosine` are exact to round-off: a tenth beyond π/2
_SMALL_EXPONENT = 2.0**-5  # up to which eight terms give an exponential
_TINY = 1e-4  # up to which four do
_NOTHING_LEFT = 40.0  # e-folds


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
def rotation(angle: Lanes, largest: float) -> tuple[Lanes, Lanes]:
    """The cosine and the sine of angles up to that size, with no more work than that calls for."""
    if largest < _TINY:
        return 1.0 - 0.5 * angle * angle, angle - (1 / 6) * angle * angle * angle
    if largest < WIDEST_ANGLE:
        return cosine(angle), angle * sinc(angle)
    return cosine_and_sine(angle * (0.5 / pi))


@inline
def growth_and_decay(exponent: Lanes, largest: float) -> tuple[Lanes, Lanes]:
    """The same for e^exponent and its inverse."""
    if largest < _TINY:
        even, odd = 1.0 + 0.5 * exponent * exponent, exponent + (1 / 6) * exponent * exponent * exponent
        return even + odd, even - odd
    growth = 1.0 + _large_exp_less_one(exponent)
    return growth, 1.0 / growth


@inline
def _small_exp_less_one(y: Lanes) -> Lanes:
    square = y * y
    low = (1 / 2 + y * (1 / 6)) + square * (1 / 24 + y * (1 / 120))
    high = (1 / 720 + y * (1 / 5040)) + square * (1 / 40320)
    return y + square * (low + square * square * high)


@kernel
def _large_exp_less_one(y: Lanes) -> Lanes:
    """From a small part of the exponent, which is then doubled."""
    y, halvings, most = larger(y, -_NOTHING_LEFT), spread(0.0), 0
    while some(abs(y) > _SMALL_EXPONENT) and most < 20:
        halvings += where(abs(y) > _SMALL_EXPONENT, 1.0, 0.0)
        y = where(abs(y) > _SMALL_EXPONENT, 0.5 * y, y)
        most += 1
    y = _small_exp_less_one(y)
    for doubling in range(most):
        y = where(halvings > doubling, y * (2.0 + y), y)
    return y


@inline
def exp_less_one(exponent: Lanes) -> Lanes:
    """No lane's result depends on the others."""
    is_large = abs(exponent) > _SMALL_EXPONENT
    result = _small_exp_less_one(exponent)
    return where(is_large, _large_exp_less_one(exponent), result) if some(is_large) else result
