"""Each bunch's complex amplitude in x, y, z and in its length, on the recorded turns, and the noise in them.

An amplitude comes from the change between two successive turns, which is free of the bunch's own equilibrium. But
quantum excitation makes that change in z mostly noise, and it hides a mode that hardly oscillates. There the
amplitude is the bunch's departure from the equilibrium instead.
"""

from math import pi, sqrt

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.closed_route import PLANES, StorageRing
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.optics import from_point
from sympim_mpi.lattice.physics import KINETIC, TIME
from sympim_mpi.ring.growth import Motion
from sympim_mpi.ring.model import Complexes, Flags
from sympim_mpi.run.ring.records import Records, mean_of_known

LEAST_LOSS = 0.01  # of a bunch's charge, after which its modes are no longer those of the fill
_LINEAR_SWING = 0.5  # rad of the RF, beyond which synchrotron motion is no longer linear
_NOISE_MARGIN = 5  # times the rms of noise, which a mode must exceed
_ROUND_OFF, _LEAST_SWING = 1e-14, 1e-7  # √m of a transverse amplitude, and rad of the RF; less is no motion
_STRAYED = 0.01  # rad of the RF
_FEWEST_FOR_A_LENGTH = 20  # macroparticles
# Shares of a bunch's length by which tracking may settle away from the computed equilibrium: all bunches together,
# and otherwise. The last is a share of the spread of an uneven fill's phases.
_COMMON_DOUBT, _SINGLE_DOUBT, _PATTERN_DOUBT = 0.04, 0.004, 0.03
_Z = PLANES.index("z")


class Motions:
    def __init__(self, machine: Machine, ring: StorageRing, records: Records) -> None:
        self.machine, self.ring, self.records = machine, ring, records
        self.changes = records.centres[:, 1] - records.centres[:, 0]
        oscillates = ring.tunes > 0
        self.per_change = oscillates / np.expm1(2j * pi * np.where(oscillates, ring.tunes, 0.5))
        self.amplitudes = self.changes @ ring.amplitudes.T * self.per_change  # [pair, bunch, plane]
        self.is_excited = bool(ring.equilibrium and not ring.equilibrium.is_rigid and ring.tunes[_Z])
        # Near a flat potential whole bunches have almost no tune, which would blow up the noise of their energies.
        matched = ring.equilibrium.matched_tune if ring.equilibrium else 0.0
        self.energy_weight = min(1.0, ring.tunes[_Z] / matched) if matched else 1.0
        self.has_strayed = self._has_strayed()
        if self.is_excited or self.has_strayed:
            self.amplitudes[..., _Z] = self._departures()
        self.swings = 2 * pi * ring.rf_frequency / ring.design.speed * np.abs(self.amplitudes[..., _Z])  # rad
        self.is_whole: Flags = (records.charges - (1 - LEAST_LOSS) * records.charges[:1]).min(axis=1) >= 0
        self.is_linear: Flags = np.logical_and.accumulate(self.is_whole & (self.swings < _LINEAR_SWING).all(axis=1))
        # [pair], of the whole fill.
        self.length = ring.design.speed * mean_of_known(records.size("sigma_t_s"), (1, 2))  # m
        self.per_ev = from_point(ring.design)[-1, KINETIC] / machine.physics.species.rest_energy  # δ
        self.z_per_delta = (
            self.energy_weight * abs(ring.amplitudes[_Z, KINETIC]) / from_point(ring.design)[-1, KINETIC]
        )  # m
        self.energy_spread = self.per_ev * mean_of_known(records.size("energy_spread_eV"), (1, 2))

    def _has_strayed(self) -> bool:
        """Whether rigid bunches have left their equilibrium for another place, where no change shows any more."""
        ring, equilibrium = self.ring, self.ring.equilibrium
        if not (equilibrium and ring.starts_settled and ring.tunes[_Z] and self.machine.macroparticles == 1):
            return False
        away, swing = np.abs(self._departures()[-1:]), np.abs(self.amplitudes[-1:, :, _Z])
        least = _STRAYED / equilibrium.beam.rf_omega + _PATTERN_DOUBT * np.ptp(equilibrium.profiles.centres)
        return bool((away > 10 * swing + least * ring.design.speed).any())

    def _departures(self) -> Complexes:
        ring, equilibrium = self.ring, self.ring.equilibrium
        assert equilibrium
        departures = self.records.centres[:, 0].copy()
        departures[..., TIME] -= equilibrium.of_all(equilibrium.profiles.centres)
        row = ring.amplitudes[_Z]
        amplitudes: Complexes = departures @ (row.real + 1j * self.energy_weight * row.imag)
        if not ring.starts_settled:  # its generators were set otherwise, which moves all bunches alike
            amplitudes += mean_of_known(self.amplitudes[..., _Z] - amplitudes, 1)[:, None]
        return amplitudes

    def all(self) -> list[Motion]:
        motions = [self._transverse(0), self._transverse(1), self._longitudinal()]
        has_length = self.machine.macroparticles >= _FEWEST_FOR_A_LENGTH and self.ring.tunes[_Z]
        return [*motions, self._of_the_length()] if has_length else motions

    def _motion(self, name: str, amplitudes: Complexes, tune: float, floors: Reals, quiet: Reals) -> Motion:
        plane = PLANES.index(name) if name in PLANES else _Z
        ring = self.ring
        return Motion(
            name=name,
            fill=ring.fill,
            turns=self.records.turns,
            amplitudes=amplitudes,
            tune=tune,
            floors=floors,
            quiet=np.fmax(quiet, floors),
            products=np.nan_to_num(self.swings).max(axis=1) * (plane == _Z),
            is_linear=self.is_linear,
            is_whole=self.is_whole,
            decrement=float(ring.decrements[plane] + ring.feedback_decrements[plane] * (name in PLANES)),
            is_driven=ring.is_driven(plane),
            is_shaken=bool(ring.noise[plane]),
            to_action=1 / (self.z_per_delta or 1.0) if name == "z" else 1.0,
        )

    def _in_each_mode(self, single: Reals | float, common: Reals | float = 0.0) -> Reals:
        """[pair, mode], from what each mode has, and what mode 0 has besides."""
        levels = np.zeros((len(self.records.turns), self.ring.fill.places[0])) + np.reshape(single, (-1, 1))
        levels[:, 0] += common
        return levels

    def _sampling_noise(self, rms: Reals | float, plane: int) -> Reals:
        """[pair, mode], given one particle's rms amplitude.

        All bunches start as copies of one, so their noise is all in mode 0 until radiation has renewed it.
        """
        of_a_bunch = _NOISE_MARGIN * np.nan_to_num(rms) / sqrt(self.machine.macroparticles)
        of_a_mode = of_a_bunch / sqrt(len(self.ring.fill.filled))
        remembered = np.exp(-self.ring.decrements[plane] * self.records.turns)
        return self._in_each_mode(of_a_mode, (of_a_bunch - of_a_mode) * remembered)

    def _transverse(self, plane: int) -> Motion:
        ring, name = self.ring, PLANES[plane]
        noise = _NOISE_MARGIN * ring.noise[plane] / sqrt(self.machine.macroparticles * len(ring.fill.filled))
        # Where there is dispersion, a change of energy shows in the betatron amplitudes.
        kicks = np.sqrt(np.mean(self.changes[..., KINETIC] ** 2, axis=1))
        leak = kicks * abs(ring.amplitudes[plane, KINETIC] * self.per_change[plane])
        floors = self._in_each_mode(noise + _ROUND_OFF + leak)
        # With chromaticity, a centre that has decohered comes and goes within the noise of its sample.
        emittance = mean_of_known(self.records.size(f"emittance_{name}_m"), (1, 2)) / ring.design.momentum
        quiet = self._sampling_noise(np.sqrt(2 * emittance), plane) * bool(ring.chromaticities[plane])
        return self._motion(name, self.amplitudes[..., plane], float(ring.tunes[plane]), floors, quiet)

    def _longitudinal(self) -> Motion:
        ring, speed = self.ring, self.ring.design.speed
        # A run of an earlier release may have no sizes on record.
        rms = np.hypot(self.length, self.z_per_delta * self.energy_spread)
        rms = np.where(np.isfinite(rms), rms, ring.noise[_Z])
        sampling = self._sampling_noise(rms, _Z)
        if self.is_excited and ring.equilibrium:
            pattern = _PATTERN_DOUBT * speed * ring.equilibrium.profiles.centres.std() * (not ring.starts_settled)
            floors = sampling + self._in_each_mode(_SINGLE_DOUBT * rms + pattern, _COMMON_DOUBT * rms)
            floors[:, 0] += 0 if ring.starts_settled else self._noise_of_a_change()
        else:
            times = self.machine.delay + self.records.turns * ring.fill.period + 3 * ring.design.time
            round_off = 2 * np.spacing(times) * speed * abs(self.per_change[_Z])
            least = (_STRAYED / 100 if self.has_strayed else _LEAST_SWING) * speed / (2 * pi * ring.rf_frequency)
            floors = self._in_each_mode(self._noise_of_a_change() + round_off + least)
            sampling[:, 1:] = 0.0
        return self._motion("z", self.amplitudes[..., _Z], float(ring.tunes[_Z]), floors, sampling)

    def _noise_of_a_change(self) -> float:
        particles = self.machine.macroparticles * len(self.ring.fill.filled)
        return float(_NOISE_MARGIN * self.ring.noise[_Z] / sqrt(particles))

    def _of_the_length(self) -> Motion:
        """The quadrupole oscillation, as a share of the length. It turns at twice the synchrotron tune."""
        ring, equilibrium = self.ring, self.ring.equilibrium
        lengths, spreads = self.records.size("sigma_t_s"), self.per_ev * self.records.size("energy_spread_eV")
        slip = abs(ring.momentum_compaction - (1 + ring.design.kinetic) ** -2)
        # The rad in a turn of the linear motion that has the same ratio of energy spread to length.
        matched: Reals | float = 2 * pi * ring.tunes[_Z]
        if self.is_excited and equilibrium:
            matched = slip * ring.fill.period * equilibrium.beam.energy_spread
            matched /= equilibrium.of_all(equilibrium.profiles.lengths)
        stretch = np.log(matched * lengths[:, 0] / (slip * ring.fill.period * spreads[:, 0])) / 2
        amplitudes = stretch - 1j * np.log(lengths[:, 1] / lengths[:, 0]) / (2 * matched)
        amplitudes[~np.isfinite(amplitudes)] = np.nan
        # Tracking heats a beam a little, and a rigid equilibrium knows no distortion of the well.
        doubt = _COMMON_DOUBT if self.is_excited else 5 * _COMMON_DOUBT
        floors = self._sampling_noise(sqrt(0.5), _Z) + self._in_each_mode(doubt / 10, doubt)
        return self._motion("length", amplitudes, float(np.mean(matched)) / pi, floors, floors)
