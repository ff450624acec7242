"""Random numbers that depend only on a seed and on the number of a particle, slot or mode.

NumPy's generators give streams. A rank needs every N-th number without making the others, so the number is
hashed instead.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from sympim_mpi.kernel.hashing import GOLDEN, mix

WIDEST_NORMAL = 8.3  # no value of `normal` is larger in magnitude


def uniform(seed: int, stream: int, numbers: ArrayLike) -> NDArray[np.float64]:
    """Strictly between 0 and 1. Streams are independent of each other."""
    key = mix(mix(np.array([(seed + 1) * GOLDEN % 2**64], np.uint64)) + np.uint64(stream * GOLDEN % 2**64))
    bits = mix(key + np.asarray(numbers).astype(np.uint64) * np.uint64(GOLDEN))
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


def normal(seed: int, stream: int, numbers: ArrayLike) -> NDArray[np.float64]:
    values: NDArray[np.float64] = ndtri(uniform(seed, stream, numbers))
    return values
