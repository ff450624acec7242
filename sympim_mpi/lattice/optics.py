"""Linear optics, on (x, x′, y, y′, z, δ). Matrices come from test particles, so they are what tracking does."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.progress import Counter
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.physics import KINETIC, Physics, Point
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.tracing import Tracer, differentiate

_NUDGES = np.array([1e-7, 1e-7, 1e-7, 1e-7, 1e-5, 1e-5])  # of x, x′, y, y′, z and δ
_ORDER = [0, 3, 1, 4, 2, 5]  # the rows of a `Point` that go with those


def _form(size: int) -> Reals:
    return np.kron(np.eye(size // 2), [[0, 1], [-1, 0]]).astype(float)


def _scales(point: Point) -> Reals:
    """A `Point`'s deviations for each unit of x, x′, y, y′, z and δ."""
    momentum = point.momentum
    return np.array([1, momentum, 1, momentum, -1 / point.full_speed, momentum * point.full_speed / c])


def from_point(point: Point) -> Reals:
    """The matrix that takes deviations from that point to x, x′, y, y′, z and δ."""
    matrix: Reals = np.eye(6)[_ORDER] / _scales(point)[:, None]
    return matrix


def from_entry(visit: Visit, maps: Sequence[ElementMap]) -> list[ElementMap]:
    """The maps on a clock that starts at the entry, which keeps small differences of time exact, and without walls."""
    return [element_map.delayed(-visit.entry.time) for element_map in maps if not element_map.is_aperture]


def traced_matrix(mapping: Callable[[Reals], Reals], visit: Visit, axis: Point) -> Reals:
    """That of a map of points, about a particle that enters on that axis."""
    nudges = np.zeros(6)
    nudges[_ORDER] = _NUDGES * _scales(axis)
    end, matrix = differentiate(mapping, axis._replace(time=0.0, ux=0.0, uy=0.0), nudges)
    if not np.isfinite(matrix).all():
        raise InputError(
            f"{visit.item.key}: a particle on the axis does not get through, so it has no optics. Check it."
        )
    leaving = axis._replace(kinetic=end[KINETIC])
    result: Reals = matrix[np.ix_(_ORDER, _ORDER)] * np.outer(1 / _scales(leaving), _scales(axis))
    return result


def element_matrices(physics: Physics, visits: Sequence[Visit]) -> Reals:
    """For visits to elements, about the axis. Equal elements at equal energies are traced once."""
    result = np.tile(np.eye(6), (len(visits), 1, 1))
    alike: dict[tuple[object, ...], list[int]] = {}
    for row, visit in enumerate(visits):
        if len(visit.maps) == 1 and (matrix := visit.maps[0].matrix) is not None:
            result[row] = matrix
        elif visit.maps:
            signatures = [element_map.signature for element_map in visit.maps]
            alike.setdefault((*signatures, visit.entry.kinetic), []).append(row)
    maps: list[ElementMap] = []
    ranges = []
    for first, *_ in alike.values():
        start = len(maps)
        maps += from_entry(visits[first], visits[first].maps)
        ranges.append((start, len(maps)))
    tracer, counter = Tracer.of_elements(physics, maps), Counter("Finding the matrix of element", len(alike))
    for rows, (first, last) in zip(alike.values(), ranges, strict=True):
        counter.count()
        tracer.choose_elements(first, last)
        axis = visits[rows[0]].entry._replace(x=0.0, y=0.0)
        result[rows] = traced_matrix(lambda points: tracer.trace(points).points, visits[rows[0]], axis)
        if all(element_map.is_static or element_map.is_delay for element_map in visits[rows[0]].maps):
            result[rows, 5] = result[rows, :, 4] = 0.0  # without the round-off of tracing
            result[rows, 4, 4] = result[rows, 5, 5] = 1.0
    return result


def products(matrices: Reals) -> Reals:
    """The maps from the start to each row."""
    result = matrices.copy()
    for row in range(1, len(result)):
        result[row] = result[row] @ result[row - 1]
    return result


def symplectic(matrix: Reals, tensor: Reals | None = None) -> Reals:
    """A matrix that is nearly symplectic, made exactly so by Newton's method. Any other stays as it is.

    `tensor` is the J of M J Mᵀ = J, for coordinates of like size; by default that of (x, x′, y, y′, …).
    """
    tensor = _form(len(matrix)) if tensor is None else tensor
    inverse = np.linalg.inv(tensor)
    for _ in range(4):
        defect = np.eye(len(matrix)) - matrix @ tensor @ matrix.T @ inverse
        if not np.abs(defect).max() < 0.1:
            break
        matrix = matrix + defect @ matrix / 2
    return matrix


def normal_modes(turn: Reals) -> NDArray[np.complex128] | None:
    """The two modes of one turn's 4 × 4 map, if it is stable. Without coupling, each column is (√β, (i − α)/√β)."""
    if not np.isfinite(turn).all():
        return None
    if np.abs(turn[:2, 2:]).max() < 1e-9:  # so that round-off cannot mix two planes of equal tune
        turn = turn * np.kron(np.eye(2), np.ones((2, 2)))
    values, vectors = np.linalg.eig(turn)
    areas = np.einsum("im,ij,jm->m", vectors.conj(), _form(4), vectors).imag / 2
    if np.abs(np.abs(values) - 1).max() >= 1e-3 or np.count_nonzero(areas > 1e-9) != 2:
        return None
    vectors = vectors[:, areas > 1e-9] / np.sqrt(areas[areas > 1e-9])
    modes: NDArray[np.complex128] = vectors[:, np.argsort(-(vectors[0].conj() * vectors[1]).imag)]
    return modes
