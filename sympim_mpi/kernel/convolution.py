"""Circular convolutions by FFT, one in each lane."""

from typing import Any

from sympim_mpi.kernel.angles import cosine_and_sine
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import lane_numbers, larger, spread, where
from sympim_mpi.kernel.compiler.native import as_numbers
from sympim_mpi.kernel.records import WIDTH

SHORTEST = 2 * WIDTH


def room_to_convolve(size: int) -> int:
    """In groups."""
    return 2 * size + size // WIDTH


@inline
def _transform(pairs: Any, cosines: Any, sines: Any, size: int) -> None:
    """Of complex numbers, in place. It leaves the spectrum in bit-reversed order."""
    half, stride = size >> 1, 1
    while half:
        for start in range(0, size, 2 * half):
            for number in range(half):
                cosine, sine = cosines[number * stride], sines[number * stride]
                low, high = pairs + 2 * (start + number), pairs + 2 * (start + number + half)
                real, imaginary = low[0] - high[0], low[1] - high[1]
                low[0] += high[0]
                low[1] += high[1]
                high[0], high[1] = real * cosine + imaginary * sine, imaginary * cosine - real * sine
        half >>= 1
        stride <<= 1


@inline
def _transform_back(pairs: Any, cosines: Any, sines: Any, size: int) -> None:
    """The inverse of `_transform`, times the size."""
    half, stride = 1, size >> 1
    while stride:
        for start in range(0, size, 2 * half):
            for number in range(half):
                cosine, sine = cosines[number * stride], sines[number * stride]
                low, high = pairs + 2 * (start + number), pairs + 2 * (start + number + half)
                real, imaginary = high[0] * cosine - high[1] * sine, high[1] * cosine + high[0] * sine
                high[0], high[1] = low[0] - real, low[1] - imaginary
                low[0] += real
                low[1] += imaginary
        half <<= 1
        stride >>= 1


@kernel
def convolve(pairs: Any, size: int) -> None:
    """`pairs` holds a[0], b[0], a[1], b[1] and so on. Afterwards a * b stands where a stood. The size is a power of 2.

    The imaginary part of (a + ib) * (a + ib) is 2 a * b. So one transform each way will do, with both scaled to 1.
    """
    cosines, sines = pairs + 2 * size, pairs + (2 * size + size // SHORTEST)
    for group in range(size // SHORTEST):
        cosines[group], sines[group] = cosine_and_sine((WIDTH * group + lane_numbers()) * (1.0 / size))
    largest_a = largest_b = spread(0.0)
    for number in range(size):
        largest_a, largest_b = larger(abs(pairs[2 * number]), largest_a), larger(abs(pairs[2 * number + 1]), largest_b)
    per_a, per_b = where(largest_a > 1e-300, 1.0 / largest_a, 0.0), where(largest_b > 1e-300, 1.0 / largest_b, 0.0)
    for number in range(size):
        pairs[2 * number] *= per_a
        pairs[2 * number + 1] *= per_b
    _transform(pairs, as_numbers(cosines), as_numbers(sines), size)
    for number in range(size):
        real, imaginary = pairs[2 * number], pairs[2 * number + 1]
        pairs[2 * number], pairs[2 * number + 1] = real * real - imaginary * imaginary, 2.0 * real * imaginary
    _transform_back(pairs, as_numbers(cosines), as_numbers(sines), size)
    scale = largest_a * largest_b * (0.5 / size)
    for number in range(size):
        pairs[2 * number] = scale * pairs[2 * number + 1]
