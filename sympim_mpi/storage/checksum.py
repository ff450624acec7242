"""The CRC-32 of data that is spread over the ranks, whatever their number."""

import zlib
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import xor
from typing import Any

from sympim_mpi.base.parallel import Ranks

# Polynomials over GF(2), with the bits in the order of CRC-32: the highest is x⁰.
_MODULUS = 0xEDB88320
_ONE = 1 << 31


def crc32(pieces: Iterable[Any], checksum: int = 0) -> int:
    """Continue a checksum over contiguous arrays or bytes."""
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum


def join(parts: Sequence[int], bytes_after: int, ranks: Ranks) -> list[int]:
    """Whole checksums from each rank's parts, which other ranks' `bytes_after` bytes follow. Collective.

    crc(A B) = crc(A) x^(8 |B|) + crc(B), modulo the polynomial.
    """
    shift = _power_of_x(8 * bytes_after)
    shifted = ranks.gather([_multiply(part, shift) for part in parts])
    return [reduce(xor, terms) for terms in zip(*shifted, strict=True)]


def _multiply(a: int, b: int) -> int:
    product = 0
    for degree in range(32):
        if a & (_ONE >> degree):
            product ^= b
        b = (b >> 1) ^ (_MODULUS if b & 1 else 0)
    return product


def _power_of_x(exponent: int) -> int:
    result = _ONE
    square = _ONE >> 1
    while exponent:
        if exponent & 1:
            result = _multiply(result, square)
        square = _multiply(square, square)
        exponent >>= 1
    return result
