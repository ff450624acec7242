"""The hash from which all random numbers come, in plain NumPy and in the kernels alike."""

from typing import Any

import numpy as np

GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio, by which successive numbers are spread out


def mix(bits: Any) -> Any:
    """The mixing function of SplitMix64, for unsigned 64-bit words."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
