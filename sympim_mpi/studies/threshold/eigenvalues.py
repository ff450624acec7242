"""The few large eigenvalues of matrices whose other eigenvalues are small, as a loop gain's are."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.lattice.excitation import Amplitudes

_SQUARINGS = 5
_FEW_UNKNOWNS = 12  # for which a bound costs as much as the eigenvalues
_VECTORS, _SPARE_VECTORS, _ITERATIONS = 14, 4, 3  # of the subspace
_RESIDUAL = 3e-3  # relative, within which an eigenvalue counts as found


def may_reach(matrices: Amplitudes, least: float) -> NDArray[np.bool_]:
    """For each matrix, False if it is sure to have no eigenvalue of that size."""
    undecided, power = np.arange(len(matrices)), (matrices / least).astype(np.complex64, order="C")
    # No eigenvalue is larger than the n-th root of the size of the n-th power, and products are cheap.
    for _ in range(_SQUARINGS if matrices.shape[1] > _FEW_UNKNOWNS else 0):
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows stays undecided
            power = power @ power
            is_large = ~(np.square(power.view(np.float32)).sum(axis=(1, 2)) < 1)
        undecided, power = undecided[is_large], power[is_large]
    return np.isin(np.arange(len(matrices)), undecided)


def large_eigenvalues(matrices: Amplitudes, least: float) -> Amplitudes:
    """[matrix, eigenvalue]. Those smaller than `least` may be rough, or be given as 0.

    Powers of a matrix turn any few vectors towards the eigenvectors of its largest eigenvalues. Where that
    subspace proves too small or too rough, all eigenvalues are worked out.
    """
    result, is_open = np.zeros(matrices.shape[:2], complex), np.ones(len(matrices), bool)
    if matrices.shape[1] > 2 * _VECTORS:
        image = matrices @ _first_vectors(matrices.shape[1])
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(matrices @ image)[0]
            image = matrices @ basis
        within = basis.conj().mT @ image
        values, vectors = np.linalg.eig(within)
        residuals = np.linalg.norm((image - basis @ within) @ vectors, axis=1)
        is_large = np.abs(values) + residuals >= least
        is_open = (is_large & (residuals > _RESIDUAL * np.abs(values))).any(axis=1)
        is_open |= is_large.sum(axis=1) > _VECTORS - _SPARE_VECTORS
        result[:, :_VECTORS] = values
    result[is_open] = np.linalg.eigvals(matrices[is_open])
    return result


@cache
def _first_vectors(size: int) -> Amplitudes:
    """Irregular, so that they have a part of every eigenvector, even of a matrix that falls into blocks."""
    return np.exp(1j * np.arange(size * _VECTORS).reshape(size, -1) ** 2.0)
