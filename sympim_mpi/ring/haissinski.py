"""Finds the longitudinal equilibrium of any fill: Haissinski's equation, or the fixed points of rigid bunches.

A bunch has the density exp(−Φ) in the potential Φ(t) = −∫ (gain − loss) dt/(η T₀ σ_δ² β²E), to which all bunches add
their wakes. Newton's method follows the solution as the current rises from nothing. If the main RF's phase is free,
it is one more unknown, which puts the centre of the whole fill on the design particle.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf, pi, sqrt

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.equilibrium import NODES, Equilibrium, NoEquilibrium, buckets_of
from sympim_mpi.ring.model import StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles, Voltage

_REACH = 7.5  # rms lengths of the longest bunch, to either end of a grid
_DEEP = 16.0  # Φ, beyond which there is no charge to speak of
_WIDEST = 0.5  # periods of the main RF, to either end of a grid
_FIRST_RISE, _LEAST_RISE = 0.5, 0.004  # shares of the current by which it is raised at once
_HOTTER = (2.0, 5.0)  # factors on the energy spread, from which a beam is cooled if its current cannot be raised
_LARGEST_MOVE = 0.5  # rad of the main RF in one rise; more would be a jump to another solution
_SHALLOWEST = 0.1  # depth of Φ, below which a bucket holds nothing
_MOST_REGRIDS, _MOST_NEWTON_STEPS, _KRYLOV_VECTORS = 12, 12, 40
_POTENTIAL_TOLERANCE, _GAIN_TOLERANCE = 1e-5, 1e-12  # of Φ, and of a rigid bunch's gain over the RF voltage
_HOPELESS = 1e30  # a miss from which Newton's method will not come back


class _NotFound(Exception):
    """This try has failed, and one with a smaller rise in current may not."""


def find_equilibrium(beam: StoredBeam) -> Equilibrium:
    """Raises NoEquilibrium if the solution ends below the beam's current."""
    with np.errstate(all="ignore"):  # a try that overflows is one that has failed
        try:
            return _raise_current(beam)
        except NoEquilibrium as failure:
            if not (beam.energy_spread and failure.highest_current):
                raise
            # Near a flat potential the solution may fold back and go on elsewhere. A hotter beam has no such fold.
            for factor in _HOTTER:
                with suppress(NoEquilibrium):
                    found, cooled = _follow(partial(_cooled, beam, factor), _raise_current(_cooled(beam, factor, 0.0)))
                    if cooled == 1:
                        return found
            raise


def _cooled(beam: StoredBeam, factor: float, share: float) -> StoredBeam:
    """That share of the way from so many times its energy spread to its own."""
    return replace(beam, energy_spread=beam.energy_spread * factor ** (1 - share))


def _raise_current(beam: StoredBeam) -> Equilibrium:
    try:
        start = _advance(beam.scaled(0.0), _first_guess(beam.scaled(0.0)))
    except _NotFound:
        raise NoEquilibrium(None) from None
    found, reached = _follow(beam.scaled, start)
    if reached < 1:
        raise NoEquilibrium(reached * beam.fill.current)
    return found


def _follow(beam_at: Callable[[float], StoredBeam], found: Equilibrium) -> tuple[Equilibrium, float]:
    """From the solution for beam_at(0) towards that for beam_at(1). Returns the last, and how far it has come."""
    reached, rise = 0.0, _FIRST_RISE
    while reached < 1 and rise >= _LEAST_RISE * max(reached, _LEAST_RISE):
        share = min(1.0, reached + rise)
        try:
            found = _check_move(found, _advance(beam_at(share), found))
            reached, rise = share, 1.5 * rise
        except _NotFound:
            rise = (share - reached) / 3
    return found, reached


def _advance(beam: StoredBeam, guess: Equilibrium) -> Equilibrium:
    return _relax_bunches(beam, guess) if beam.energy_spread else _place_rigid_bunches(beam, guess)


def _check_move(before: Equilibrium, after: Equilibrium) -> Equilibrium:
    moved = after.beam.rf_omega * np.abs(after.profiles.centres - before.profiles.centres).max()
    if not max(moved, abs(after.phase - before.phase)) < _LARGEST_MOVE:
        raise _NotFound
    return after


def _first_guess(beam: StoredBeam) -> Equilibrium:
    """Without current: the phase that restores the loss at t = 0, and each bunch at the bottom of its bucket."""
    drives, count = beam.drives, len(beam.distinct.filled)
    phased = drives.voltages[drives.is_phased].sum()
    phase = 0.0
    if phased:
        cosine = (beam.loss - drives.voltages[~drives.is_phased].real.sum()) / abs(phased)
        if not abs(cosine) < 1:
            raise _NotFound
        # Above transition, a particle with more energy comes later, and so must gain less.
        phase = float(np.copysign(np.arccos(cosine), beam.slip) - np.angle(phased))
    period = 2 * pi / beam.rf_omega
    wide = BunchProfiles(np.zeros(count), 1.1 * period / (NODES - 1), np.full((count, NODES), 1 / NODES))
    wells = -np.sign(beam.slip) * Voltage(beam, wide).integral(wide.shares, phase)
    is_bottom = (wells[:, 1:-1] <= wells[:, :-2]) & (wells[:, 1:-1] <= wells[:, 2:])
    if not is_bottom.any(axis=1).all():
        raise _NotFound
    nodes = wide.nodes[1:-1]
    bottoms = np.zeros(count) if phased else nodes[np.where(is_bottom, np.abs(nodes), inf).argmin(axis=1)]
    if not beam.energy_spread:
        shape = BunchProfiles(bottoms, beam.rigid_step, np.tile(beam.rigid_shares, (count, 1)))
        return Equilibrium(beam, phase, shape, np.zeros((count, 0)))
    # From the whole bucket, the grids close in on the bunches.
    profiles = wide._replace(origins=bottoms, step=2 * _WIDEST * period / (NODES - 1))
    for _ in range(_MOST_REGRIDS):
        potentials = _potentials(Voltage(beam, profiles), profiles.shares, phase)
        guess = _in_potentials(beam, phase, profiles, potentials)
        if _fits_its_grid(guess):
            break
        profiles = _regridded(guess)
    return guess


def _place_rigid_bunches(beam: StoredBeam, guess: Equilibrium) -> Equilibrium:
    """Each bunch where it gains just what it loses. The unknowns are in rad of the main RF."""
    shape, is_phased = guess.profiles, bool(beam.drives.is_phased.any())
    loss = beam.loss + Voltage(beam, shape).own_loss(shape.shares)
    scale = np.abs(beam.drives.voltages).sum()

    def profiles_of(unknowns: Reals) -> BunchProfiles:
        return shape._replace(origins=unknowns[1:] / beam.rf_omega)

    def misses(unknowns: Reals) -> Reals:
        gains = Voltage(beam, profiles_of(unknowns)).mean_gain(shape.shares, unknowns[0])
        return np.append(unknowns[1:].mean() if is_phased else unknowns[0], (gains - loss) / scale)

    unknowns = _solve(misses, np.append(guess.phase, shape.origins * beam.rf_omega), _GAIN_TOLERANCE)
    return Equilibrium(beam, float(unknowns[0]), profiles_of(unknowns), guess.potentials)


def _relax_bunches(beam: StoredBeam, guess: Equilibrium) -> Equilibrium:
    """Solve on grids that suit the guess, and again on others until they suit the solution."""
    for _ in range(_MOST_REGRIDS):
        if not _fits_its_grid(guess):
            profiles = _regridded(guess)
            potentials = _potentials(Voltage(guess.beam, profiles), profiles.shares, guess.phase)
            guess = Equilibrium(guess.beam, guess.phase, profiles, potentials)
        guess = _solve_haissinski(beam, guess)
        if _fits_its_grid(guess):
            return guess
    raise _NotFound


def _solve_haissinski(beam: StoredBeam, guess: Equilibrium) -> Equilibrium:
    """The unknowns are the potentials, since the wakes are linear in what follows from them."""
    grids, is_phased = guess.profiles, bool(beam.drives.is_phased.any())
    voltage, nodes = Voltage(beam, grids), grids.nodes
    # The one equation for the phase must weigh as much as the many for the potentials.
    per_second = sqrt(guess.potentials.size) / nodes[-1]
    per_radian = per_second / beam.rf_omega

    def parts_of(unknowns: Reals) -> tuple[float, Reals]:
        return guess.phase + float(unknowns[0]) / per_radian, unknowns[1:].reshape(-1, NODES)

    def misses(unknowns: Reals) -> Reals:
        phase, potentials = parts_of(unknowns)
        shares = _shares_in(potentials)
        centre = (grids.origins + shares @ nodes).mean()
        return np.append(
            -centre * per_second if is_phased else unknowns[0], potentials - _potentials(voltage, shares, phase)
        )

    start = guess.potentials - guess.potentials[:, NODES // 2, None]
    phase, potentials = parts_of(_solve(misses, np.append(0.0, start), _POTENTIAL_TOLERANCE))
    return _in_potentials(beam, phase, grids, potentials)


def _in_potentials(beam: StoredBeam, phase: float, grids: BunchProfiles, potentials: Reals) -> Equilibrium:
    shares = _shares_in(potentials)
    bottoms = potentials[np.arange(len(shares)), shares.argmax(axis=1)]
    found = Equilibrium(beam, phase, grids._replace(shares=shares), potentials - bottoms[:, None])
    if not (np.isfinite(shares).all() and buckets_of(found.potentials)[2].min() > _SHALLOWEST):
        raise _NotFound
    return found


def _solve(misses: Callable[[Reals], Reals], start: Reals, tolerance: float) -> Reals:
    from scipy.optimize import NoConvergence, newton_krylov

    def finite_misses(unknowns: Reals) -> Reals:
        if not np.abs(found := misses(unknowns)).max() < _HOPELESS:
            raise _NotFound
        return found

    if np.abs(finite_misses(start)).max() < tolerance:
        return start
    try:
        solution: Reals = newton_krylov(
            finite_misses, start, f_tol=tolerance, maxiter=_MOST_NEWTON_STEPS, inner_maxiter=_KRYLOV_VECTORS
        )
    except NoConvergence:
        raise _NotFound from None
    except ValueError as error:
        if "zero vector" in str(error):  # SciPy's words for a singular Jacobian
            raise _NotFound from None
        raise
    return solution


def _potentials(voltage: Voltage, shares: Reals, phase: float) -> Reals:
    beam = voltage.beam
    return voltage.integral(shares, phase) / (-beam.slip * beam.fill.period * beam.stiffness * beam.energy_spread**2)


def _shares_in(potentials: Reals) -> Reals:
    """exp(−Φ), less its value at the bucket's rim, over which particles are lost."""
    first, last, rims = buckets_of(potentials)
    nodes = np.arange(NODES)
    wells = np.where((nodes < first[:, None]) | (nodes > last[:, None]), inf, potentials)
    bottoms = wells.min(axis=1, keepdims=True)
    shares = np.maximum(np.exp(bottoms - wells) - np.exp(bottoms - rims[:, None]), 0.0)
    return shares / shares.sum(axis=1, keepdims=True)


def _fitting_step(found: Equilibrium) -> float:
    """A low rim may be a hump between two wells, or the end of too short a grid. Only a wider one can tell."""
    profiles = found.profiles
    first, last, rims = buckets_of(found.potentials)
    if rims.min() < _DEEP:
        reach = 2 * profiles.nodes[-1]
    else:
        nodes = np.arange(NODES)
        is_filled = (found.potentials < _DEEP) & (nodes > first[:, None]) & (nodes < last[:, None])
        apart = np.abs(profiles.nodes - (profiles.centres - profiles.origins)[:, None])
        reach = max(_REACH * profiles.lengths.max(), 1.3 * (apart[is_filled].max() + profiles.step))
    return float(2 * min(reach, _WIDEST * 2 * pi / found.beam.rf_omega) / (NODES - 1))


def _fits_its_grid(found: Equilibrium) -> bool:
    profiles = found.profiles
    is_centred = np.abs(profiles.centres - profiles.origins).max() < 0.1 * profiles.nodes[-1]
    return bool(is_centred and 0.9 < profiles.step / _fitting_step(found) < 1.3)


def _regridded(found: Equilibrium) -> BunchProfiles:
    old = found.profiles
    new = BunchProfiles(old.centres, _fitting_step(found), old.shares)
    moves = new.origins - old.origins
    shares = np.array(
        [np.interp(new.nodes + move, old.nodes, row, 0.0, 0.0) for move, row in zip(moves, old.shares, strict=True)]
    )
    return new._replace(shares=shares / shares.sum(axis=1, keepdims=True))
