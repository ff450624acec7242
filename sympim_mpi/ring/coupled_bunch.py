"""Small oscillations of whole bunches about their equilibrium, in one plane.

In a turn each bunch is kicked by what earlier passages have left in the resonators, and then goes through a 2 × 2
matrix. The resonators' amplitudes belong to the state, so the result holds however narrow they are, and also for
motion that does not oscillate. A mode grows by exp(exponent) in a turn.
"""

from dataclasses import dataclass
from functools import cached_property
from math import cos, exp, pi, sin
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.equilibrium import Equilibrium
from sympim_mpi.ring.model import Complexes, Fill, Flags, Poles
from sympim_mpi.ring.voltage import BunchProfiles, Chain, periodic_sum

FEW_BUNCHES = 32  # whose whole matrix is quicker to solve than the equation of an even fill
_FORGOTTEN = 25.0  # e-folds of decay from one bunch to the next, beyond which a pole couples nothing
_NARROW = 2.0  # e-folds of decay in a turn, below which a pole may itself become the growing mode
_MOST_ITERATIONS, _ROOT_TOLERANCE = 200, 1e-11
_STATIC = 0.3  # of the tune, below which a mode is taken not to oscillate


class Fastest(NamedTuple):
    rate: float  # 1/s
    tune: float  # with the whole part of the plane's tune
    mode: int  # the coupled-bunch mode that is strongest in it
    cavity_mode: int  # that which drives it most, among all modes of the machine
    share: float  # of all that drives it


def reaches_a_bunch(poles: Poles, fill: Fill) -> Flags:
    """For each pole, whether anything is left of it when the next bunch comes."""
    return -poles.exponents.real * fill.gaps.min() * fill.period / fill.slots < _FORGOTTEN


@dataclass(frozen=True, eq=False)
class Oscillations:
    """A bunch's state is its offset, and what the kicks change."""

    fill: Fill
    profiles: BunchProfiles  # of all bunches
    poles: Poles  # the kick for a unit of charge and of offset is minus their wake
    slopes: Reals  # each bunch's kick for a unit of its own offset
    onward: Reals  # the matrix from behind the kick round the ring
    tune: float

    @classmethod
    def longitudinal(cls, equilibrium: Equilibrium, decrement: float) -> "Oscillations":
        """In s and V. `decrement` is the amplitude's damping in a turn."""
        beam = equilibrium.beam
        poles = beam.poles._replace(residues=-beam.poles.exponents * beam.poles.residues)
        onward = np.array([[1.0, beam.delay_per_volt], [0.0, exp(-2 * decrement)]])
        slopes = equilibrium.of_all(equilibrium.slopes)
        return cls(beam.fill, equilibrium.all_profiles, poles, slopes, onward, float(equilibrium.rigid_tunes.mean()))

    @classmethod
    def transverse(cls, equilibrium: Equilibrium, poles: Poles, tune: float, decrement: float) -> "Oscillations":
        """In the plane's normalised coordinates."""
        fill, angle = equilibrium.beam.fill, 2 * pi * tune
        onward = exp(-decrement) * np.array([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]])
        return cls(fill, equilibrium.all_profiles, poles, np.zeros(len(fill.filled)), onward, tune)

    @cached_property
    def _couplings(self) -> tuple[Poles, Complexes, Complexes, Complexes]:
        """The poles that reach another bunch; and what each bunch leaves in them, feels of them, and their decay."""
        poles = self.poles.where(reaches_a_bunch(self.poles, self.fill))
        chain = Chain(self.fill, poles, self.profiles)
        return poles, chain.left(self.profiles.shares), chain.felt(self.profiles.shares), chain.across

    @property
    def is_even(self) -> bool:
        return self.fill.repeats() == len(self.slopes) and not (np.ptp(self.slopes) or np.ptp(self.profiles.origins))

    @cached_property
    def _even_exponents(self) -> Complexes | None:
        return self.exponents_of_an_even_fill() if self.is_even and len(self.slopes) > FEW_BUNCHES else None

    @cached_property
    def exponent(self) -> complex:
        """That of the fastest mode."""
        exponents = self.exponents_of_the_matrix() if self._even_exponents is None else self._even_exponents
        return complex(exponents[exponents.real.argmax()])

    @property
    def rate(self) -> float:
        return self.exponent.real / self.fill.period

    @cached_property
    def _matrix(self) -> Reals:
        """One turn, on all offsets, all that the kicks change, and the poles' real and imaginary amplitudes."""
        _, left, felt, across = self._couplings
        count, poles = left.shape
        # Each pole's amplitude, as a row that acts on the offsets and on the amplitudes at the start of the turn.
        amplitudes = np.hstack([np.zeros((poles, count)), np.eye(poles), 1j * np.eye(poles)])
        kicks = np.empty((count, count + 2 * poles))
        for bunch in range(count):
            kicks[bunch] = (felt[bunch] @ amplitudes).real
            amplitudes *= across[bunch, :, None]
            amplitudes[:, bunch] += left[bunch]
        kicks[:, :count] += np.diag(self.slopes)

        def widened(rows: Reals) -> Reals:
            return np.hstack([rows[:, :count], np.zeros((len(rows), count)), rows[:, count:]])

        offsets, before = np.split(np.eye(2 * count, 2 * (count + poles)), 2)
        kicked = before + widened(kicks)
        bunches = [row[0] * offsets + row[1] * kicked for row in self.onward]
        return np.vstack([*bunches, widened(amplitudes.real), widened(amplitudes.imag)])

    def exponents_of_the_matrix(self) -> Complexes:
        """For any fill. The cost goes as the cube of the number of bunches."""
        factors = np.linalg.eigvals(self._matrix).astype(complex)
        exponents: Complexes = np.log(factors[factors != 0])
        return exponents

    def exponents_of_an_even_fill(self) -> Complexes | None:
        """The roots of its dispersion relation, or None if they do not converge. Bunch b of M moves as e^{wb/M}.

        Each coupled-bunch mode has two, and one more for each narrow pole on its lines. Aberth's method finds those of
        a mode together, so that no two tries end on the same root.
        """
        poles, left, felt, across = self._couplings
        count = len(self.slopes)
        strengths = np.append(left[0] * felt[0], np.conj(left[0] * felt[0])) / 2
        decays = np.append(across[0], across[0].conj())
        turn = self.onward @ [[1.0, 0.0], [self.slopes[0], 1.0]]
        free = np.polynomial.Polynomial([np.linalg.det(turn), -np.trace(turn), 1.0])
        # A kick that grows by λ in a turn gives the offset kicked(λ)/free(λ).
        to_offset, to_change = self.onward[:, 1]
        kicked = np.polynomial.Polynomial([turn[0, 1] * to_change - turn[1, 1] * to_offset, to_offset])

        narrow = np.append(poles.exponents, poles.exponents.conj()) * self.fill.period
        narrow = narrow[narrow.real > -_NARROW]
        narrow -= 2j * pi * count * (np.rint(narrow.imag / (2 * pi)) // count)
        of_bunches = (np.log(np.linalg.eigvals(turn) + 0j)[:, None] + 2j * pi * np.arange(count)).ravel()
        unperturbed = np.append(narrow, of_bunches)
        root, other = _pairs_within(np.rint(unperturbed.imag / (2 * pi)).astype(int) % count)
        # Off the poles themselves, and apart from each other.
        roots = unperturbed + 1e-6 * np.exp(1j * np.arange(1, len(unperturbed) + 1))
        moving = np.arange(len(roots))
        for _ in range(_MOST_ITERATIONS):
            per_turn, per_bunch = np.exp(roots[moving]), np.exp(roots[moving] / count)
            with np.errstate(all="ignore"):  # a pole that couples nothing is a root itself
                responses = 1 / (per_bunch[:, None] - decays)
                wake, wake_slope = responses @ strengths, -(responses**2 @ strengths) * per_bunch / count
                miss = free(per_turn) - kicked(per_turn) * wake
                slope = per_turn * (free.deriv()(per_turn) - to_offset * wake) - kicked(per_turn) * wake_slope
                pushes = np.where(other < len(narrow), 1 / (roots[root] - unperturbed[other]), 0)
                pushes -= np.where(other != root, 1 / (roots[root] - roots[other]), 0)
                pushed = np.bincount(root, pushes.real) + 1j * np.bincount(root, pushes.imag)
                steps = np.nan_to_num(1 / (slope / miss + pushed[moving]), posinf=0.0, neginf=0.0)
            roots[moving] -= steps / np.maximum(1.0, 2 * np.abs(steps))
            moving = moving[np.abs(steps) > _ROOT_TOLERANCE * np.maximum(1.0, np.abs(roots[moving]) / 100)]
            if not len(moving):
                return roots
        return None

    def fastest(self) -> Fastest:
        fill, exponent = self.fill, self.exponent
        in_turn = (fill.filled - fill.filled[0]) / fill.slots
        if self._even_exponents is None:
            shifted = self._matrix - np.exp(exponent + 1e-11) * np.eye(len(self._matrix))
            any_offsets = np.zeros(len(shifted))
            any_offsets[: len(in_turn)] = np.cos(np.arange(len(in_turn)) ** 2)
            offsets = np.linalg.solve(shifted, any_offsets)[: len(in_turn)]  # one inverse iteration
        else:
            offsets = np.exp(exponent * in_turn)
        # Of the mode and its complex conjugate, take that which turns as the plane's tune does.
        shift, mirrored = ((sign * exponent.imag / (2 * pi) - self.tune + 0.5) % 1 - 0.5 for sign in (1, -1))
        if abs(mirrored) < abs(shift):
            shift, offsets = mirrored, offsets.conj()
        tune = self.tune + shift
        exponent = complex(exponent.real, 2 * pi * tune)
        pattern = offsets * np.exp(-exponent * in_turn)
        count, places = fill.places
        spectrum = np.zeros(count, complex)
        spectrum[places] = pattern
        cavity_mode, share = self._strongest_drive(exponent, pattern)
        return Fastest(self.rate, tune, int(np.abs(np.fft.fft(spectrum)).argmax()), cavity_mode, share)

    def _strongest_drive(self, exponent: complex, pattern: Complexes) -> tuple[int, float]:
        """For bunches that move as pattern × e^{exponent t/T₀}: the cavity mode that adds most to their growth."""
        poles, *forwards = self._couplings
        fill = self.fill
        if not len(poles.modes):
            return -1, 0.0
        left, felt, across = (np.hstack([values, values.conj()]) for values in forwards)
        to_next = np.exp(-exponent * fill.gaps / fill.slots)[:, None]
        lost = -np.expm1(np.append(poles.exponents, poles.exponents.conj()) * fill.period - exponent)
        kicks = felt * periodic_sum(across * to_next, left * pattern[:, None] * to_next, lost)
        work = (fill.charges * pattern.conj()) @ kicks * self.onward[0, 1]
        # An oscillation is driven by the kick in phase with its speed, and a runaway by that in phase with its offset.
        is_static = abs(sin(exponent.imag / 2)) <= _STATIC * abs(sin(pi * self.tune))
        drives = np.bincount(np.tile(poles.modes, 2), work.real if is_static else work.imag * sin(exponent.imag))
        driving = np.maximum(drives, 0.0).sum()
        return (int(drives.argmax()), float(drives.max() / driving)) if driving else (int(poles.modes[0]), 0.0)


def _pairs_within(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of places that hold the same value, each place with itself too."""
    from scipy.sparse import csr_array

    members = csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    first, second = (members @ members.T).nonzero()
    return first, second
