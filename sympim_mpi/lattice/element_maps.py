"""The maps that elements give the kernel, and what each kind of map does to a linear theory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.physics import TIME, Point

# The kernel's matrices hold the changes of z and δ, and not their new values, so they lack this part.
_LONGITUDINAL = np.diag([0.0, 0, 0, 0, 1, 1])
_APERTURES = (layout.ROUND_APERTURE, layout.RECTANGULAR_APERTURE)
# Maps that only move and deflect particles, and do the same at any time.
_STATIC = (layout.DRIFT, layout.QUADRUPOLE, layout.SOLENOID, layout.MULTIPOLE, *_APERTURES)


class ElementMap(NamedTuple):
    """A record of kernel.layout.ELEMENT, which explains the fields, and the entries to which `values` will point.

    For a kind that they do not know, its properties give the answer with which it is tracked in full.
    """

    kind: int
    values: int = 0
    length: float = 0.0
    time: float = 0.0
    strength: float = 0.0
    cosine: float = 1.0
    sine: float = 0.0
    arrival: float = 0.0
    momentum: float = 0.0
    speed: float = 0.0
    x: float = 0.0
    y: float = 0.0
    half_width: float = 0.0
    half_height: float = 0.0
    entries: Reals | None = None

    @property
    def is_drift(self) -> bool:
        return self.kind == layout.DRIFT

    @property
    def is_delay(self) -> bool:
        return self.kind == layout.DELAY

    @property
    def is_probe(self) -> bool:
        return self.kind == layout.PROBE

    @property
    def is_aperture(self) -> bool:
        return self.kind in _APERTURES

    @property
    def is_radiation(self) -> bool:
        return self.kind == layout.RADIATION

    @property
    def acts(self) -> bool:
        """Whether it does more to a particle than to let it drift."""
        return not (self.is_drift or self.is_probe)

    @property
    def is_static(self) -> bool:
        """Whether it keeps each particle's energy, and is the same at any time."""
        return self.kind in _STATIC

    @property
    def is_steppable(self) -> bool:
        """Whether a particle that drifts through the element takes the same time as in the map, and keeps δ."""
        if self.kind == layout.MATRIX:
            assert self.entries is not None
            changes_of_z_and_delta = self.entries[24:]
            return self.time == 0 and not changes_of_z_and_delta.any()
        return self.is_static or self.is_probe

    @property
    def steers(self) -> bool:
        """Whether it may take a particle off the axis."""
        if self.kind == layout.FOCUSING:
            _, about, _ = self._focusing_parts()
            return bool(about[:2].any())
        if self.kind == layout.MULTIPOLE:
            assert self.entries is not None
            dipole = self.entries[1:3]
            return bool(dipole.any())
        return not (self.is_static or self.kind in (layout.MATRIX, layout.DELAY, layout.PROBE, layout.RADIATION))

    @property
    def matrix(self) -> Reals | None:
        """On (x, x′, y, y′, z, δ), if the map is given as such a matrix."""
        if self.kind != layout.MATRIX:
            return None
        assert self.entries is not None
        return self.entries.reshape(6, 6) + _LONGITUDINAL

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for equal maps, and fit to be a dictionary's key."""
        return (*self[:-1], None if self.entries is None else self.entries.tobytes())

    def _focusing_parts(self) -> tuple[Reals, Reals, Reals]:
        """The matrix less 1, `about` and `shift` of `focusing_map`."""
        assert self.entries is not None
        return self.entries[:36].reshape(6, 6), self.entries[36:42], self.entries[42:]

    def delayed(self, lag: float) -> "ElementMap":
        """The same map on a clock that is ahead by that much."""
        if lag and self.kind == layout.MATRIX:
            return self._replace(arrival=self.arrival + lag)
        if lag and self.kind == layout.FOCUSING:
            change, about, shift = self._focusing_parts()
            later = about + lag * (np.arange(6) == TIME)
            return self._replace(entries=np.concatenate([change.ravel(), later, shift]))
        return self

    def affine(self, design: Point, to_optics: Reals) -> Reals | None:
        """The map as a 7 × 7 matrix on (point − design, 1); None if a ring must track it as it is.

        `to_optics` takes deviations from the design particle to x, x′, y, y′, z and δ.
        """
        result = np.eye(7)
        if self.kind == layout.FOCUSING:
            change, about, shift = self._focusing_parts()
            result[:6] += np.column_stack([change, change @ (np.array(design) - about) + shift])
        elif self.is_drift:
            result[:6, :6] = np.linalg.solve(to_optics, drift_matrix(self.length, 1 + design.kinetic) @ to_optics)
            result[TIME, 6] = self.length / design.speed
        elif (matrix := self.matrix) is not None:
            change = matrix - _LONGITUDINAL
            if change[5].any() or change[:, 4].any():  # it stands for RF, and the ledger has to know what it gives
                return None
            result[:6, :6] = np.linalg.solve(to_optics, matrix @ to_optics)
            result[TIME, 6] = self.time
        elif self.is_delay:
            result[TIME, 6] = self.time
        else:
            return None
        return result


def drift_matrix(length: float, gamma: float) -> Reals:
    matrix = np.eye(6)
    matrix[[0, 2, 4], [1, 3, 5]] = length, length, length / gamma**2
    return matrix


def drift_map(length: float) -> ElementMap:
    return ElementMap(layout.DRIFT, length=length)


def delay_map(time: float) -> ElementMap:
    return ElementMap(layout.DELAY, time=time)


def matrix_map(matrix: Reals, time: float, reference: Point) -> ElementMap:
    """For a 4 × 4 or 6 × 6 matrix on (x, x′, y, y′, z, δ), which the reference particle passes in that time."""
    full = np.eye(6)
    full[: len(matrix), : len(matrix)] = matrix
    return ElementMap(
        layout.MATRIX,
        time=time,
        arrival=reference.time,
        momentum=reference.momentum,
        speed=reference.full_speed,
        entries=(full - _LONGITUDINAL).ravel(),
    )


def multipole_map(strengths: Sequence[complex]) -> ElementMap:
    """A thin kick Δu_x − i Δu_y = −Σ strengths[n] (x + iy)ⁿ, in units of mc and m."""
    return ElementMap(layout.MULTIPOLE, entries=np.append(len(strengths), np.array(strengths, complex).view(float)))


def focusing_map(matrix: Reals, about: Reals, shift: Reals) -> ElementMap:
    """For a matrix on the deviations of a `Point` from `about`, which it takes to about + shift."""
    return ElementMap(layout.FOCUSING, entries=np.concatenate([(matrix - np.eye(6)).ravel(), about, shift]))
