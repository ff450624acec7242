"""A bunch's shape in time, which sets how strongly it drives each frequency."""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]

_PHASE_STEP = 0.05  # rad of the highest mode, between the nodes of a grid
_MOST_NODES = 4096
_REACH = 6.0  # rms widths, out to which a Gaussian is taken


class Separations(NamedTuple):
    """The distribution of the delay between two charges of one bunch. It is even, and its weights add up to 1."""

    delays: Reals  # s
    weights: Reals

    @classmethod
    def of_gaussian(cls, sigma_t: float, highest_omega: float) -> "Separations":
        if not sigma_t:
            return cls.of_points(np.zeros(1))
        width = sqrt(2) * sigma_t
        nodes = max(24, nodes_over(_REACH * width, highest_omega))
        scaled = _REACH * np.arange(-nodes, nodes + 1) / nodes
        weights = np.exp(-(scaled**2) / 2)
        return cls(np.asarray(width * scaled, float), weights / weights.sum())

    @classmethod
    def of_points(cls, times: Reals) -> "Separations":
        """Of a few equal charges."""
        delays, counts = np.unique(times[:, None] - times, return_counts=True)
        return cls(delays, counts / counts.sum())

    @classmethod
    def of_grid(cls, charges: Reals, spacing: float) -> "Separations":
        weights = np.correlate(charges, charges, "full")
        return cls(spacing * np.arange(1.0 - len(charges), len(charges), dtype=float), weights / weights.sum())


def nodes_over(duration: float, highest_omega: float) -> int:
    """How many resolve the highest mode over that time."""
    return min(_MOST_NODES, 2 + ceil(duration * highest_omega / _PHASE_STEP))


def on_grid(places: Reals, weights: Reals, nodes: int) -> Reals:
    """Each weight, shared between the two nodes beside its place. The nodes are at 0, 1, 2 and so on."""
    below = np.clip(places.astype(int), 0, nodes - 2)
    above = weights * (places - below)
    return np.asarray(np.bincount(below, weights - above, nodes) + np.bincount(below + 1, above, nodes), float)
