"""The RF focusing that another program gives a cavity, in place of that of the lumped field.

Such programs average over the cells, as Rosenzweig and Serafini do. With the peak gradient G and the gain γ′ of the
reference particle, both in mc² per metre, and with u = p/mc:

    at the entrance and the exit    Δu_x = ∓ γ′ x / 2
    in the body                     dx/dz = u_x/u       du_x/dz = −G² x / 8u, for a standing wave alone

In the variable τ = ∫ dz/u that is a harmonic oscillator. Matrices here act on the x, y, u_x and u_y of a `Point`.
"""

from functools import reduce
from math import asinh, sqrt
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.physics import ACROSS, Physics
from sympim_mpi.lattice.station import StatedFocusing
from sympim_mpi.lattice.tracing import poisson_tensor

UNFOCUSED = StatedFocusing(entrance=False, exit=False, standing=False)  # what E_z does by itself
_NEGLIGIBLE = 1e-5  # of a matrix's entries, in units of the length and the momentum


class Acceleration(NamedTuple):
    """The reference particle's passage. Energies are in mc²."""

    length: float  # m, of the whole cavity
    kinetic: float  # γ − 1 at the entrance
    gain: float
    voltage: float  # the gain on the crest

    def momentum(self, share: float) -> float:
        """βγ, after that share of the gain."""
        kinetic = self.kinetic + share * self.gain
        return sqrt(kinetic * (kinetic + 2))


def halves(physics: Physics, focusing: StatedFocusing, passage: Acceleration) -> tuple[Reals, Reals]:
    """The matrices from the entrance to the centre, and from there to the exit."""
    active = min(focusing.active_length or passage.length, passage.length)
    margin = (passage.length - active) / 2
    wavenumber = passage.voltage / (active * sqrt(8)) if focusing.standing else 0.0
    end_kick = passage.gain / (2 * active)
    first_body, second_body = (
        _advance(physics, active * _mean_slowness(passage, start, focusing.kicks) / 2, wavenumber) for start in (0, 0.5)
    )
    first = [drift(physics, margin, passage.momentum(0)), _lens(-end_kick * focusing.entrance), first_body]
    second = [second_body, _lens(end_kick * focusing.exit), drift(physics, margin, passage.momentum(1))]
    return reduce(np.matmul, first[::-1]), reduce(np.matmul, second[::-1])


def about_centre(physics: Physics, focusing: StatedFocusing, passage: Acceleration) -> tuple[Reals, Reals]:
    """The same without the drifts to the centre and on to the exit, which a passage map has already."""
    first, second = halves(physics, focusing, passage)
    half = passage.length / 2
    before: Reals = first @ drift(physics, -half, passage.momentum(0))
    after: Reals = drift(physics, -half, passage.momentum(1)) @ second
    return before, after


def corrections(stated: tuple[Reals, Reals], field_to_centre: Reals, tracked: Reals) -> tuple[Reals, Reals]:
    """The matrices to put before and after a field whose own is `tracked`, so that the whole has the `stated` halves.

    The first puts the beam where the stated focusing has it at the centre, which is what other modes feel.
    """
    first, second = stated
    entering = np.asarray(np.linalg.solve(field_to_centre, first), float)
    return entering, second @ first @ np.linalg.inv(tracked @ entering)


def is_negligible(physics: Physics, focusing: StatedFocusing, passage: Acceleration) -> bool:
    """Whether that focusing is as good as none, as in most rings."""
    sizes = np.repeat([passage.length, passage.momentum(0)], 2)
    apart = np.subtract(halves(physics, focusing, passage), halves(physics, UNFOCUSED, passage))
    return bool(np.abs(apart * np.outer(1 / sizes, sizes)).max() < _NEGLIGIBLE)


def drift(physics: Physics, length: float, momentum: float) -> Reals:
    return _advance(physics, length / momentum, 0.0)


def of_point(matrix: Reals) -> Reals:
    """As a matrix on all six coordinates of a `Point`."""
    whole = np.eye(6)
    whole[np.ix_(ACROSS, ACROSS)] = matrix
    return whole


def across(matrix: Reals) -> Reals:
    """The transverse part of a matrix on a `Point`."""
    return matrix[np.ix_(ACROSS, ACROSS)]


def _mean_slowness(passage: Acceleration, start: float, kicks: int) -> float:
    """The mean of 1/u over the half of the body that starts at that share of it."""
    if kicks:  # half a drift lies on either side of each kick
        middles = start + (np.arange(kicks) + 0.5) / (2 * kicks)
        return float(np.mean([1 / passage.momentum(round(kicks * middle) / kicks) for middle in middles]))
    if abs(passage.gain) < 1e-6 * passage.kinetic:
        return 1 / passage.momentum(start + 0.25)
    return (asinh(passage.momentum(start + 0.5)) - asinh(passage.momentum(start))) / (passage.gain / 2)


def _advance(physics: Physics, tau: float, wavenumber: float) -> Reals:
    """The flow of H = (u_x² + u_y²)/2 + wavenumber² (x² + y²)/2, within the route's uniform solenoid field."""
    from scipy.linalg import expm

    hessian = np.diag([wavenumber**2, wavenumber**2, 1.0, 1.0])
    flow: Reals = expm(tau * across(poisson_tensor(physics)) @ hessian)
    return flow


def _lens(kick: float) -> Reals:
    """Δu_x = kick × x, and the same in y."""
    return np.eye(4) + kick * np.eye(4, k=-2)
