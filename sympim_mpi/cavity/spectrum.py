"""Which modes a box or a pillbox has, up to an index or a frequency."""

from collections.abc import Iterator
from itertools import product
from math import hypot, pi
from typing import Protocol

from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Eigenmodes, Indices


class Resonator(Protocol):
    """A cavity with flat end walls, whose modes are known by their indices."""

    @property
    def rule(self) -> str:
        """Which indices exist, in words."""

    @property
    def length(self) -> float: ...

    @property
    def area(self) -> float: ...

    def exists(self, mode: Indices) -> bool: ...

    def angles(self, m: int) -> list[float]: ...

    def cutoff(self, mode: Indices) -> float: ...

    def eigenmodes(self, chosen: dict[str, Indices], particle_radius: float, full: bool) -> Eigenmodes: ...


def up_to_index(resonator: Resonator, family: str, highest: tuple[int, int, int]) -> Iterator[Indices]:
    for m, n, p in product(*(range(index + 1) for index in highest)):
        if resonator.exists(Indices(family, m, n, p)):
            yield from (Indices(family, m, n, p, angle) for angle in resonator.angles(m))


def up_to_frequency(resonator: Resonator, family: str, frequency: float) -> Iterator[Indices]:
    k = 2 * pi * frequency / c
    m = 0
    found = True
    # Cutoffs rise with n, and from m = 1 on with m.
    while found or m <= 1:
        n = 0
        found = False
        while True:
            if resonator.exists(Indices(family, m, n, 1)):
                across = resonator.cutoff(Indices(family, m, n, 1))
                if across > k:
                    break
                found = True
                p = 0
                while hypot(across, pi * p / resonator.length) <= k:
                    if resonator.exists(Indices(family, m, n, p)):
                        yield from (Indices(family, m, n, p, angle) for angle in resonator.angles(m))
                    p += 1
            elif n:
                break
            n += 1
        m += 1


def count_below(resonator: Resonator, frequency: float) -> float:
    """Weyl's estimate of the number of TM modes, with no need to list them."""
    k = 2 * pi * frequency / c
    return resonator.area * k * k / (4 * pi) * (0.5 + 2 * resonator.length * k / (3 * pi))
