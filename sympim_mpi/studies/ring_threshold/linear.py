"""The threshold of whole bunches in small oscillations, and where that picture stops holding. All is collective."""

from contextlib import suppress
from dataclasses import replace
from math import inf, nan, pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.closed_route import PLANES, StorageRing
from sympim_mpi.ring.coupled_bunch import Oscillations
from sympim_mpi.ring.equilibrium import Equilibrium, NoEquilibrium
from sympim_mpi.ring.haissinski import find_equilibrium
from sympim_mpi.ring.model import Fill
from sympim_mpi.studies.journal import Journal

MOST_BUNCHES = 2000  # of an uneven fill, whose matrix then takes a minute for each current
_QUICK_BUNCHES = 100  # up to which further currents cost next to nothing
_BELOW, _ABOVE = (0.2, 0.4, 0.6, 0.8, 0.9), (1.1, 1.25, 1.5)  # trial currents over the threshold
_LARGEST_STEP = 4.0  # factor from one current to the next, until one is unstable
_LEAST_CURRENT = 1e-9  # A
_Z = PLANES.index("z")


class Trial(NamedTuple):
    """One plane at one current. The last four tell how far whole bunches are from real ones."""

    current: float  # A
    plane: int
    rate: float  # 1/s; not a number if there is no equilibrium, and then `current` is the highest that has one
    tune: float = nan
    mode: int = -1  # the coupled-bunch mode
    cavity_mode: int = -1
    share: float = nan
    synchrotron_tune: float = nan
    tune_spread: float = nan  # of the synchrotron tune within a bunch
    length: float = nan  # s, rms
    own_shift: float = nan  # of the betatron tune, by a bunch's own wake


class LinearSearch:
    def __init__(self, ring: StorageRing, journal: Journal, tolerance: float) -> None:
        assert ring.beam
        self.ring, self.beam, self.journal, self.tolerance = ring, ring.beam, journal, tolerance
        self.planes = [plane for plane in (_Z, 0, 1) if len(ring.wakes[plane].modes)]
        self.decrements = ring.decrements + ring.feedback_decrements
        self.trials: list[Trial] = []
        self.last_equilibrium: float | None = None  # A, the highest current that has one, if the search has met it
        count = len(ring.fill.filled)
        self.is_quick = count <= _QUICK_BUNCHES or ring.beam.repeats == count
        self.is_feasible = self.is_quick or count <= MOST_BUNCHES

    def trial(self, current: float, plane: int) -> Trial:
        for known in self.trials:
            if (known.current, known.plane) == (current, plane):
                return known
        (figures,) = self.journal.share(lambda _: np.array(self._solve(current, plane)), [None])
        found = Trial(*figures.tolist())
        found = found._replace(plane=plane, mode=int(found.mode), cavity_mode=int(found.cavity_mode))
        if np.isnan(found.rate):
            self.last_equilibrium = found.current
        else:
            self.trials.append(found)
        return found

    def _solve(self, current: float, plane: int) -> Trial:
        try:
            equilibrium = find_equilibrium(self.beam.scaled(current / self.beam.fill.current))
        except NoEquilibrium as failure:
            return Trial(failure.highest_current or 0.0, plane, nan)
        tunes, spreads = equilibrium.tunes
        lengths = equilibrium.profiles.lengths
        if equilibrium.is_rigid:  # that of a Gaussian bunch in a sine wave
            spreads = tunes * (self.beam.rf_omega * lengths) ** 2 / 8
        shift = 0.0 if plane == _Z else self._own_shift(equilibrium, plane)
        fastest = self._oscillations(equilibrium, plane).fastest() if self.is_feasible else (0.0,)
        return Trial(current, plane, *fastest)._replace(
            synchrotron_tune=tunes.mean(), tune_spread=spreads.max(), length=lengths.max(), own_shift=shift
        )

    def _oscillations(self, equilibrium: Equilibrium, plane: int) -> Oscillations:
        if plane == _Z:
            return Oscillations.longitudinal(equilibrium, self.decrements[plane])
        return Oscillations.transverse(
            equilibrium, self.ring.wakes[plane], self.ring.tunes[plane], self.decrements[plane]
        )

    def _estimate(self, plane: int) -> Reals:
        """A first current to try. For a large uneven fill it is the threshold of an even one, which costs far less."""
        fill, guess = self.beam.fill, self.beam.fill.current
        count, _ = fill.places
        if not self.is_quick and count < 2 * len(fill.filled):
            filled = np.arange(0, fill.slots, fill.slots // count)
            even = replace(
                self.beam, fill=Fill(fill.period, fill.slots, filled, np.full(count, fill.charges.sum() / count))
            )
            with suppress(NoEquilibrium):
                damping = self.decrements[plane] / fill.period
                growth = self._oscillations(find_equilibrium(even), plane).rate + damping
                guess *= damping / growth if growth > damping > 0 else 1.0
        return np.array([guess])

    def _own_shift(self, equilibrium: Equilibrium, plane: int) -> float:
        profiles = equilibrium.profiles
        wake: Reals = toeplitz(self.ring.wakes[plane].wake(profiles.nodes - profiles.nodes[0]))
        kicks = equilibrium.beam.distinct.charges * ((profiles.shares @ wake) * profiles.shares).sum(axis=1) / 2
        return float(np.abs(kicks).max() / (4 * pi))

    def lowest(self, limit: float) -> Trial | None:
        """The trial at the lowest threshold of any plane, if there is one up to the limit and the last equilibrium."""
        found = None
        guesses = np.concatenate(self.journal.share(self._estimate, self.planes)).tolist()
        for guess, plane in sorted(zip(guesses, self.planes, strict=True)):
            first = found.current if found else min(guess, limit)
            found = self._crossing(plane, first, found.current if found else limit) or found
        if not self.is_quick:
            return found
        # Growth need not rise with the current, so there may be a band of it further down.
        top = found.current if found else self.highest(limit)
        for factor in _BELOW:
            if any(self.trial(factor * top, plane).rate > 0 for plane in self.planes):
                return self.lowest(factor * top)
        for factor in _ABOVE if found else ():
            if found and factor * top < self.highest(inf):
                self.trial(factor * top, found.plane)
        return found

    def highest(self, limit: float) -> float:
        """The highest current that can be tried."""
        return limit if self.last_equilibrium is None else min(limit, 0.99 * self.last_equilibrium)

    def _crossing(self, plane: int, current: float, limit: float) -> Trial | None:
        """By the secant method, kept between the highest stable current and the lowest unstable one."""
        stable, unstable = 0.0, inf
        before = Trial(0.0, plane, -self.decrements[plane] / self.ring.fill.period)
        while (current := min(current, self.highest(limit))) > _LEAST_CURRENT:
            now = self.trial(current, plane)
            if np.isnan(now.rate):
                continue
            if now.rate <= 0 and current >= self.highest(limit):
                return None
            stable, unstable = (stable, current) if now.rate > 0 else (current, unstable)
            slope = (now.rate - before.rate) / (current - before.current)
            following = current - now.rate / slope if slope > 0 else inf
            is_near = abs(current - before.current) < 0.1 * current and abs(following / current - 1) < self.tolerance
            if is_near or unstable < stable * (1 + self.tolerance):
                return now._replace(current=following if is_near else current, rate=0.0)
            if not stable < following < min(unstable, _LARGEST_STEP * current):
                following = _LARGEST_STEP * current if unstable == inf else (stable + unstable) / 2
            before, current = now, following
        if unstable == inf:
            return None
        raise InputError(
            f"ring.damping_time_{PLANES[plane]}: missing, so the least current makes a mode in {PLANES[plane]} grow. "
            f"Add it, or feedback_time_{PLANES[plane]}."
        )
