"""How far a lumped mode's invented field, cos k_z(z − L/2), departs from the circuit that it stands for."""

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals

Complexes = NDArray[np.complex128]


def own_wake(length: float, wavenumbers: Reals, exponents: Complexes) -> Complexes:
    """W = ∫∫ f(z) f(z′) e^{s(z − z′)} over z′ < z, for f with those k_z, and s = (iω − 1/τ)/v.

    A point charge loses q² Re W, and for m ≥ 1 it kicks itself in proportion to Im W. The circuit has
    W = |T|²/2, which is the real part without damping.
    """
    turn = 1j * wavenumbers * length
    (first_up, second_up), (first_down, second_down) = (_ramps(exponents * length + side * turn) for side in (1, -1))
    # The autocorrelation of f is ½(L − u) cos k_z u + sin k_z(L − u) / 2k_z.
    edges = (np.exp(turn) * first_down - np.exp(-turn) * first_up) / turn
    wake: Complexes = length**2 / 4 * (second_up + second_down + edges)
    return wake


def _ramps(x: Complexes) -> tuple[Complexes, Complexes]:
    """∫ e^{xu} du and ∫ (1 − u) e^{xu} du, from 0 to 1."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1.0, x)
    second = np.where(small, 1 / 2 + x / 6 + x**2 / 24 + x**3 / 120, (np.expm1(safe) - safe) / safe**2)
    return 1 + x * second, second
