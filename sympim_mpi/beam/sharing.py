"""Which rank holds which particles.

A bunch goes whole to one rank, which then needs no other to slice it, or it is split among all of them. Work that is
too small to share is done by every rank alike.
"""

from dataclasses import dataclass
from heapq import heapreplace

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.kernel.layout import NEVER, SPLIT

UNEVEN = 1.05  # the fullest rank's particles over the mean, which is to be avoided
EVEN = 1.04  # what a deal aims for, so that a few losses do not call for the next

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Sharing:
    ranks: int  # that share the work; 1 if each does all of it
    whole: range = range(0)  # the numbers of the bunches that go whole to the ranks in turn

    @classmethod
    def of_fill(cls, ranks: int, bunches: int) -> "Sharing":
        """For a ring. Where a last round of bunches would leave the shares uneven, they are split."""
        rounds = -(-bunches // ranks)
        return cls(ranks, range(bunches if rounds * ranks <= EVEN * bunches else bunches - bunches % ranks))

    @classmethod
    def of_train(cls, ranks: int) -> "Sharing":
        """The first bunches are split, so that the shares are even wherever the train ends."""
        return cls(ranks, range(round(ranks / (EVEN - 1)), NEVER))

    @property
    def name(self) -> str:
        return "none" if self.ranks == 1 else "whole bunches" if self.whole else "split bunches"

    def owners(self, numbers: Counts) -> Counts:
        """Of the bunches with those numbers, which count the filled slots."""
        is_whole = (numbers >= self.whole.start) & (numbers < self.whole.stop)
        return np.where(is_whole | (self.ranks == 1), numbers % self.ranks, SPLIT)

    def hands(self, rank: int, numbers: Counts, macroparticles: int) -> Counts:
        """Whose part of the template a rank gets of each split bunch. The larger parts go round."""
        return (rank - numbers % self.ranks * (macroparticles % self.ranks)) % self.ranks

    def dealt(self, bunches: int, macroparticles: int) -> list[int]:
        """How many particles of the first so many bunches each rank has been given."""
        if self.ranks == 1:
            return [bunches * macroparticles]
        whole = self.whole[: max(0, bunches - self.whole.start)]
        split = (bunches - len(whole)) * macroparticles
        return [
            macroparticles * len(whole[(rank - whole.start) % self.ranks :: self.ranks])
            + len(range(rank, split, self.ranks))
            for rank in range(self.ranks)
        ]


def even_owners(sizes: Counts, ranks: int) -> Counts:
    """For bunches of those sizes. Each goes to the rank that has least so far, but the last few are split."""
    owners = np.full(len(sizes), SPLIT)
    loads = [(0, rank) for rank in range(ranks)]
    total, fullest, given, whole = int(sizes.sum()), 0, 0, 0
    for number, size in enumerate(sizes.tolist()):
        load, owners[number] = loads[0]
        heapreplace(loads, (load + size, int(owners[number])))
        fullest = max(fullest, load + size)
        given += size
        if fullest * ranks + (total - given) <= EVEN * total:
            whole = number + 1
    owners[whole:] = SPLIT
    return owners
