"""All eigenvalues of K x = λ M x in a range, where K has a large null space.

By Sylvester's law of inertia, the factors of K − λM have as many negative pivots as there are eigenvalues below
λ. So the number in any slice of the spectrum is known before it is searched, and none can be missed. The null
space, which would give spurious modes, lies outside every slice.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from sympim_mpi.base.errors import RunError
from sympim_mpi.base.progress import Counter
from sympim_mpi.base.stopping import raise_if_interrupted

MOST_IN_SLICE = 40  # the cost of one search grows as the square of this
WIDEST_SLICE = 5.0  # its top over its bottom; a wider one would converge slowly beside the null space


class Pencil(NamedTuple):
    stiffness: Any  # K, sparse and symmetric
    mass: Any  # M, positive definite
    nullity: int  # of K

    def _factors(self, shift: float, pivoting: float) -> Any:
        raise_if_interrupted()
        matrix = (self.stiffness - shift * self.mass).tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options={"SymmetricMode": True})

    def count_below(self, value: float) -> int:
        """How many positive eigenvalues are smaller."""
        return int(np.count_nonzero(self._factors(value, 0.0).U.diagonal() < 0)) - self.nullity

    def between(
        self, low: float, high: float, count: int, counter: Counter
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The eigenvalues of a slice that holds `count`, which are just those nearest to its middle."""
        shift = (low + high) / 2
        size = self.mass.shape[0]
        factors = self._factors(shift, 1e-4)

        def solve(vector: NDArray[np.float64]) -> Any:
            counter.count()
            return factors.solve(vector)

        inverse = LinearOperator((size, size), solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        room = min(size, 2 * count + 20)
        values, vectors = eigsh(self.stiffness, count, self.mass, shift, v0=start, ncv=room, tol=1e-9, OPinv=inverse)
        if values.min() < low * (1 - 1e-6) or values.max() > high * (1 + 1e-6):
            raise RunError("The search for the cavity's modes lost count of them. Change max_frequency a little.")
        order = np.argsort(values)
        return values[order], vectors[:, order]

    def slices(self, top: float, count: int) -> list[tuple[float, float, int]]:
        """Ranges that hold the `count` eigenvalues below `top`, from the lowest up, and how many each holds."""
        if count <= 0:
            return []
        # In a plane, the count grows in proportion to λ.
        low = top * max(1 / WIDEST_SLICE, 1 - MOST_IN_SLICE / count)
        below = self.count_below(low)
        return self.slices(low, below) + [(low, top, count - below)] * (count > below)
