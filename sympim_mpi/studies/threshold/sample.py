"""A few weighted particles that stand for the whole bunch in a linear response.

A form factor would not do: a particle that is early on one pass is early on the next, so the phases of its
kick and of its wake cancel, by as much as the optics allows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.constants import c
from scipy.linalg import eigh_tridiagonal

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UZ, WEIGHT, chunks, kinetic
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import KINETIC, TIME

FEW = 12  # so many macroparticles stand for themselves
MOST_SLICES = 32
FORM_ERROR = 3e-4  # at which no more slices are added
_BINS = 4096


class Sample(NamedTuple):
    points: Reals  # [particle, 6] at the start of the route; the first is the bunch's centre
    weights: Reals  # add up to 1; the centre's may be negative
    slice_weights: Reals  # the same for the bunch's length alone, without the spread within a slice
    form_error: float  # the slices' largest error in ⟨exp iωt⟩, up to twice the highest mode's frequency


def sample_bunch(machine: Machine, source: Source, ranks: Ranks) -> Sample:
    """Collective. Gauss's quadrature for the arrival times, and two points on each axis of the rest."""

    def arrivals() -> Iterator[tuple[Reals, Reals]]:
        for chunk in chunks(source.particles):
            (x, y, z, ux, uy, uz), energy = chunk[: UZ + 1], kinetic(chunk)
            yield (
                np.array([x - z * ux / uz, y - z * uy / uz, -z * (1 + energy) / (c * uz), ux, uy, energy]),
                chunk[WEIGHT],
            )

    if source.total <= FEW:
        own = [np.vstack(pair) for pair in arrivals()]
        table = np.hstack([part for parts in ranks.gather(own) for part in parts])
        table = table[:, np.lexsort(table)]
        points, weights = table[:-1].T, table[-1]
        if len(points) > 1:
            points, weights = np.vstack([weights @ points, points]), np.append(0.0, weights)
        return Sample(points, weights, weights, 0.0)

    centre, extremes = np.zeros(6), np.full(2, -np.inf)
    for points, weights in arrivals():
        centre += points @ weights
        extremes = np.maximum(extremes, (-points[TIME].min(), points[TIME].max()))
    centre, (early, late) = ranks.sum(centre), ranks.max(extremes)
    sums, covariance = np.zeros((7, _BINS)), np.zeros((6, 6))
    for points, weights in arrivals():
        bins = ((points[TIME] + early) / (early + late or 1.0) * (_BINS - 1)).astype(int)
        offsets = points - centre[:, None]
        sums += [np.bincount(bins, row, _BINS) for row in (*(offsets * weights), weights)]
        covariance += offsets * weights @ offsets.T
    sums, covariance = ranks.sum(sums), ranks.sum(covariance)
    sums = sums[:, sums[-1] > 0]

    omega = 2 * np.pi * machine.of_all_modes("frequencies").max()
    slices, shares, error = _slices(sums[:-1] / sums[-1], sums[-1], omega)
    axes = _axes(covariance - slices.T * shares @ slices, np.sqrt(np.diag(covariance)), centre[KINETIC])
    if len(slices) == 1:
        slices, shares = slices[:0], shares[:0]  # it is the centre
    # ±√3 σ with a weight of 1/6 has a Gaussian's second and fourth moments.
    offsets = np.vstack([np.zeros(6), slices, np.sqrt(3) * axes, -np.sqrt(3) * axes])
    weights, slice_weights = (
        np.concatenate([[1 - shares.sum() - 2 * len(axes) * each], shares, [each] * (2 * len(axes))])
        for each in (1 / 6, 0.0)
    )
    return Sample(centre + offsets, weights, slice_weights, error)


def _slices(means: Reals, weights: Reals, omega: float) -> tuple[Reals, Reals, float]:
    """Nodes, weights and error of the shortest sufficient rule, by Lanczos's method on the bins.

    The other coordinates of a node are those of a polynomial fit against time, which keeps a chirp or a tilt.
    """
    phases, harmonics = omega * means[TIME], np.linspace(0, 2, 65)
    exact = np.exp(1j * np.outer(harmonics, phases)) @ weights
    basis, diagonal = np.sqrt(weights)[None], []
    beside: list[float] = []
    while True:
        following = phases * basis[-1]
        diagonal.append(basis[-1] @ following)
        nodes, vectors = eigh_tridiagonal(diagonal, beside)
        error = float(np.abs(np.exp(1j * np.outer(harmonics, nodes)) @ vectors[0] ** 2 - exact).max())
        if error < FORM_ERROR or len(basis) == MOST_SLICES:
            return vectors.T @ basis @ (means * basis[0]).T / vectors[0, :, None], vectors[0] ** 2, error
        for _ in range(2):  # once leaves round-off that grows
            following -= basis @ following @ basis
        beside.append(float(np.linalg.norm(following)))
        basis = np.vstack([basis, following / beside[-1]])


def _axes(covariance: Reals, sizes: Reals, kinetic: float) -> Reals:
    """The columns of a Cholesky factor, but for time's. Unlike eigenvectors, round-off cannot turn them."""
    axes = []
    noise = 1e-12 * np.array([1, 1, 0, 1 + kinetic, 1 + kinetic, kinetic])
    for index in range(6):
        variance = covariance[index, index]
        if index != TIME and variance > max(1e-3 * sizes[index], noise[index]) ** 2:
            axes.append(covariance[index] / np.sqrt(variance))
            covariance = covariance - np.outer(axes[-1], axes[-1])
    return np.reshape(axes, (-1, 6))
