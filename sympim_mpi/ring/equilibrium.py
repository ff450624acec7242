"""The longitudinal equilibrium of any fill: Haissinski's equation, or the fixed points of rigid bunches.

A bunch has the density exp(−Φ) in the potential Φ(t) = −∫ (gain − loss) dt/(η T₀ σ_δ² β²E), to which all bunches add
their wakes. Newton's method follows the solution as the current rises from nothing. If the main RF's phase is free,
it is one more unknown, which puts the centre of the whole fill on the design particle.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf, pi, sqrt

import numpy as np
from scipy.special import ndtr

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.model import Complexes, Indices, StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles, Voltage

NODES = 241  # of a bunch's grid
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
_FINER = 24  # samples of Φ in a step, for the synchrotron tune


class NoEquilibrium(Exception):
    def __init__(self, highest_current: float | None) -> None:
        self.highest_current = highest_current  # A, that has one; None if the RF cannot hold even a single particle

    def __str__(self) -> str:
        if self.highest_current is None:
            return "the RF has no bucket that restores the loss, even without beam"
        return f"the highest current that has one is {with_unit(self.highest_current, 'A', 3)}"


class _NotFound(Exception):
    """This try has failed, and one with a smaller rise in current may not."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Its arrays are for the distinct bunches. `of_all` repeats one for the whole fill."""

    beam: StoredBeam
    phase: float  # rad, by which the phased drives are turned
    profiles: BunchProfiles
    potentials: Reals  # [bunch, node], from the bottom of each well; without nodes for rigid bunches

    def figures(self) -> Reals:
        origins, step, shares = self.profiles
        return np.concatenate([[self.phase, step, shares.shape[1]], origins, shares.ravel(), self.potentials.ravel()])

    @classmethod
    def from_figures(cls, beam: StoredBeam, figures: Reals) -> "Equilibrium":
        phase, step, nodes = figures[:3].tolist()
        count = len(beam.distinct.filled)
        origins, shares, potentials = np.split(figures[3:], [count, count * (1 + int(nodes))])
        return cls(beam, phase, BunchProfiles(origins, step, shares.reshape(count, -1)), potentials.reshape(count, -1))

    def of_all(self, values: Reals) -> Reals:
        return np.concatenate(self.beam.repeats * [values])

    @property
    def all_profiles(self) -> BunchProfiles:
        origins, step, shares = self.profiles
        return BunchProfiles(self.of_all(origins), step, self.of_all(shares))

    @property
    def is_rigid(self) -> bool:
        return not self.potentials.size

    def currents(self, harmonics: Indices) -> Complexes:
        """Σ q e^{−iωt}/T₀ in A, on those harmonics of the revolution."""
        multiples, rest = np.divmod(harmonics, self.beam.repeats)
        return self.profiles.current_at(self.beam.distinct, multiples) * (rest == 0)

    @cached_property
    def driven(self) -> Complexes:
        """The voltage that each of the beam's drives gives."""
        drives = self.beam.drives
        turned = drives.voltages * np.exp(1j * self.phase * drives.is_phased)
        return turned + drives.answers * self.currents(drives.harmonics)

    def line(self, mode: int, harmonic: int) -> complex:
        """V e^{iφ} of one cavity mode on one harmonic, as the design particle meets it."""
        beam, (current,) = self.beam, self.currents(np.array([harmonic]))
        poles = beam.poles.where(beam.poles.modes == mode)
        omega = 2 * pi * harmonic / beam.fill.period
        forwards = poles.residues / (1j * omega - poles.exponents)
        backwards = poles.residues / (-1j * omega - poles.exponents)
        is_driven = (beam.drives.modes == mode) & (beam.drives.harmonics == harmonic)
        # A driven mode's voltage is that of its port, which knows only the part that turns forwards.
        impedance = forwards.sum() + (0 if is_driven.any() else backwards.sum().conjugate())
        return complex(self.driven[is_driven].sum() - impedance * current)

    @property
    def synchronous_phase(self) -> float:
        """rad, at which the centre of the fill meets the main RF."""
        beam = self.beam
        modes = np.unique(beam.drives.modes[beam.drives.harmonics == beam.harmonic]).tolist()
        main = sum(self.line(mode, beam.harmonic) for mode in modes)
        return float(np.angle(main * np.exp(1j * beam.rf_omega * self.profiles.centres.mean())))

    @cached_property
    def voltage(self) -> Voltage:
        return Voltage(self.beam, self.profiles)

    @cached_property
    def slopes(self) -> Reals:
        """V/s by which a whole bunch gains more if it alone is late."""
        return self.voltage.mean_gain(self.profiles.shares, self.phase, derivative=1)

    @property
    def rigid_tunes(self) -> Reals:
        """The tune that goes with each slope; 0 if it does not focus."""
        return np.arcsin(np.sqrt(np.clip(-self.slopes * self.beam.delay_per_volt / 4, 0.0, 1.0))) / pi

    @property
    def matched_tune(self) -> float:
        """That of the linear motion with the same mean length and energy spread; 0 for rigid bunches."""
        beam = self.beam
        drift = abs(beam.slip) * beam.energy_spread * beam.fill.period
        return drift and drift / (2 * pi * float(self.profiles.lengths.mean()))

    @cached_property
    def depth(self) -> float:
        """Of the shallowest bucket, (δ_max/σ_δ)²/2. It is infinite if no grid reaches the rim."""
        if self.is_rigid:
            return inf
        first, last, rims = _buckets(self.potentials)
        is_rim = np.where(self.potentials[np.arange(len(rims)), first] == rims, first > 0, last < NODES - 1)
        return float(rims[is_rim].min(initial=inf))

    @cached_property
    def tunes(self) -> tuple[Reals, Reals]:
        """Each bunch's synchrotron tune at the mean energy of its particles, and the spread about that."""
        beam = self.beam
        if self.is_rigid:
            return self.rigid_tunes, np.zeros(len(self.slopes))
        from scipy.interpolate import CubicSpline

        # An orbit of the energy H has the area A = ∮ √(2(H − Φ)) dt, and takes (dA/dH)/(η T₀ σ_δ) turns.
        places = np.linspace(0, NODES - 1, _FINER * (NODES - 1) + 1)
        first, last, rims = _buckets(self.potentials)
        wells = CubicSpline(np.arange(NODES), self.potentials, axis=1)(places)
        wells[(places < first[:, None]) | (places > last[:, None])] = inf
        wells -= wells.min(axis=1, keepdims=True)
        energy = np.minimum(1.0, rims / 3)
        inner, outer = (
            2 * self.profiles.step / _FINER * np.sqrt(2 * np.maximum(level[:, None] - wells, 0)).sum(axis=1)
            for level in (energy, 2 * energy)
        )
        drift = abs(beam.slip) * beam.fill.period * beam.energy_spread * energy
        return 2 * drift / outer, np.abs(drift / inner - drift / (outer - inner))

    def quantiles(self, shares: Reals) -> Reals:
        """[bunch, share]: the times before which those shares of each bunch arrive."""
        origins, step, profiles = self.profiles
        edges = np.append(self.profiles.nodes - step / 2, self.profiles.nodes[-1] + step / 2)
        before = np.pad(np.cumsum(profiles, axis=1), ((0, 0), (1, 0)))
        return origins[:, None] + np.array([np.interp(shares, row, edges) for row in before])

    def mean_shape(self, shares: Reals) -> Reals:
        """The mean of all bunches' quantiles, each counted from its centre."""
        levels = ndtr(np.linspace(-6.0, 6.0, 4 * NODES))
        shape = (self.quantiles(levels) - self.profiles.centres[:, None]).mean(axis=0)
        return np.interp(shares, levels, shape)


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
    if not (np.isfinite(shares).all() and _buckets(found.potentials)[2].min() > _SHALLOWEST):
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


def _buckets(potentials: Reals) -> tuple[Indices, Indices, Reals]:
    """The nodes of the highest Φ before and after the middle of each grid, and the lower of those two values."""
    middle, rows = NODES // 2, np.arange(len(potentials))
    first, last = potentials[:, :middle].argmax(axis=1), middle + potentials[:, middle:].argmax(axis=1)
    return first, last, np.minimum(potentials[rows, first], potentials[rows, last])


def _shares_in(potentials: Reals) -> Reals:
    """exp(−Φ), less its value at the bucket's rim, over which particles are lost."""
    first, last, rims = _buckets(potentials)
    nodes = np.arange(NODES)
    wells = np.where((nodes < first[:, None]) | (nodes > last[:, None]), inf, potentials)
    bottoms = wells.min(axis=1, keepdims=True)
    shares = np.maximum(np.exp(bottoms - wells) - np.exp(bottoms - rims[:, None]), 0.0)
    return shares / shares.sum(axis=1, keepdims=True)


def _fitting_step(found: Equilibrium) -> float:
    """A low rim may be a hump between two wells, or the end of too short a grid. Only a wider one can tell."""
    profiles = found.profiles
    first, last, rims = _buckets(found.potentials)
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
