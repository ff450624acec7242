"""A few weighted particles that stand for the whole bunch in a linear response.

A form factor would not do: a particle that is early on one pass is early on the next, so the phases of its
kick and of its wake cancel, by as much as the optics allows.

The bunch is taken apart into *spreads*: its arrival time, with all that follows the time, and the uncorrelated rest.
Each gets Gauss's quadrature for its actual distribution. A spread that turns a betatron or an RF phase by σ washes a
kick's return out like exp(−σ²/2), which a rule follows only if it has over σ² nodes. Too few give an alias such as
cos σ. So the order is raised until the returns no longer change with it.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c
from scipy.linalg import eigh_tridiagonal

from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UZ, WEIGHT, chunks, kinetic
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import ACROSS, KINETIC, TIME
from sympim_mpi.lattice.station import Station
from sympim_mpi.studies.threshold.response import responses

FEW = 12  # so many macroparticles stand for themselves
_MOST_SLICES = 32  # for the bunch's length alone
_FORM_ERROR = 3e-4  # in ⟨exp iωt⟩ up to twice the highest mode's frequency, at which those suffice
_MOST_NODES = 60  # of one spread; its order is not raised beyond this
_MOST_PAIRS = 400  # of nodes, in the product of two rules
_AGREEMENT = 1e-3  # relative, of the returns from two orders
_WASHED_OUT = 0.01  # of the centre's returns; the error of a smaller remainder counts against this share
_ROUND_OFF = 1e-5  # of the strongest kind of return; a weaker kind is not looked at
_STRONG = 0.5  # a relative change at one node, from which on two orders may agree by chance
_BINS = 4096
_WIDEST = 8.0  # rms widths that the bins of a spread cover on either side


class Rule(NamedTuple):
    """A quadrature over one spread, or over two together."""

    offsets: Reals  # [node, 6], from the centre
    weights: Reals  # add up to 1

    def times(self, other: "Rule") -> "Rule":
        offsets = (self.offsets[:, None] + other.offsets).reshape(-1, 6)
        return Rule(offsets, np.outer(self.weights, other.weights).ravel())


class Sample(NamedTuple):
    """The centre, and rules whose effects on it are added up."""

    centre: Reals  # a `Point` at the start of the route
    rules: list[Rule]
    next_order: "Sample | None" = None  # to check it by; None if it is exact
    is_resolved: bool = True  # whether the next order agrees
    drawn: float = inf  # the number of random macroparticles whose distributions the rules follow

    @property
    def points(self) -> Reals:
        """[particle, 6]. The first is the centre."""
        points: Reals = self.centre + np.vstack([np.zeros(6), *(rule.offsets for rule in self.rules)])
        return points

    @property
    def weights(self) -> Reals:
        """They add up to 1, and the centre's may be negative."""
        return np.concatenate([[1.0 - len(self.rules)], *(rule.weights for rule in self.rules)])

    def nodes(self) -> list[range]:
        """For each rule, the numbers of its particles."""
        ends = np.cumsum([1, *(len(rule.weights) for rule in self.rules)])
        return [range(first, last) for first, last in pairwise(ends)]


class _Spread(NamedTuple):
    """A histogram of the bunch along one coordinate."""

    coordinate: Reals  # [bin]
    weights: Reals  # [bin]
    offsets: Reals  # [6, bin], from the centre
    least_order: int = 2

    def lanczos(self) -> Iterator[tuple[Reals, Reals]]:
        """For each order from 1 until it is exact: the orthonormal polynomials × √weight, and the nodes' vectors."""
        basis = np.sqrt(self.weights)[None]
        diagonal: list[float] = []
        beside: list[float] = []
        while True:
            following = self.coordinate * basis[-1]
            diagonal.append(basis[-1] @ following)
            yield basis, eigh_tridiagonal(diagonal, beside)[1]
            for _ in range(2):  # once leaves round-off that grows
                following -= basis @ following @ basis
            beside.append(float(np.linalg.norm(following)))
            if beside[-1] <= 1e-9 * np.abs(self.coordinate).max():
                return
            basis = np.vstack([basis, following / beside[-1]])

    def rule(self, order: int) -> Rule:
        *_, (basis, vectors) = islice(self.lanczos(), order)
        return Rule(vectors.T @ basis @ (self.offsets * basis[0]).T / vectors[0, :, None], vectors[0] ** 2)


def sample_bunch(machine: Machine, source: Source, ranks: Ranks) -> Sample:
    """Collective. The first rank chooses the orders, so that all agree whatever their processors."""
    if source.total <= FEW:
        return _all_particles(source, ranks)
    centre, spreads = _spreads(source, 2 * np.pi * machine.of_all_modes("frequencies").max(), ranks)
    return ranks.on_root(lambda: _resolve(machine, centre, spreads))._replace(drawn=source.total)


def _arrivals(source: Source) -> Iterator[tuple[Reals, Reals]]:
    """This rank's particles where they cross z = 0, as [6, particle], and their weights."""
    for chunk in chunks(source.particles):
        x, y, z, ux, uy, uz = chunk[: UZ + 1]
        energy = kinetic(chunk)
        yield np.array([x - z * ux / uz, y - z * uy / uz, -z * (1 + energy) / (c * uz), ux, uy, energy]), chunk[WEIGHT]


def _all_particles(source: Source, ranks: Ranks) -> Sample:
    held_here = [np.vstack(pair) for pair in _arrivals(source)]
    table = np.hstack([part for parts in ranks.gather(held_here) for part in parts])
    table = table[:, np.lexsort(table)]
    points, weights = table[:-1].T, table[-1]
    centre = weights @ points
    return Sample(centre, [Rule(points - centre, weights)] if len(points) > 1 else [])


def _histogram(bins: NDArray[np.int_], values: Reals, weights: Reals) -> Reals:
    """The weighted sums of each row of values, and then of the weights, as [row, bin]."""
    return np.array([np.bincount(bins, row, _BINS) for row in (*(values * weights), weights)])


def _spreads(source: Source, omega: float, ranks: Ranks) -> tuple[Reals, list[_Spread]]:
    """Collective. The centre, and the spreads about it."""
    centre = np.zeros(6)
    extremes = np.full(2, -np.inf)
    for points, weights in _arrivals(source):
        centre += points @ weights
        extremes = np.maximum(extremes, (-points[TIME].min(), points[TIME].max()))
    centre = ranks.sum(centre)
    early, late = ranks.max(extremes)

    def time_bins(points: Reals) -> NDArray[np.int_]:
        return np.asarray((points[TIME] + early) / (early + late or 1.0) * (_BINS - 1), int)

    sums = np.zeros((7, _BINS))
    covariance = np.zeros((6, 6))
    for points, weights in _arrivals(source):
        offsets = points - centre[:, None]
        sums += _histogram(time_bins(points), offsets, weights)
        covariance += offsets * weights @ offsets.T
    sums = ranks.sum(sums)
    covariance = ranks.sum(covariance)
    is_filled = sums[-1] > 0
    in_time = _spread_in_time(sums[:-1, is_filled] / sums[-1, is_filled], sums[-1, is_filled], omega)

    explained = in_time.offsets * in_time.weights @ in_time.offsets.T
    pivots, axes = _axes(covariance - explained, np.sqrt(np.diag(covariance)), centre[KINETIC])
    trend = np.zeros((6, _BINS))
    trend[:, is_filled] = in_time.offsets
    along_axes = np.zeros((len(axes), 2, _BINS))
    for points, weights in _arrivals(source):
        rest = points - centre[:, None] - trend[:, time_bins(points)]
        for histogram, widths in zip(along_axes, np.linalg.solve(axes[:, pivots].T, rest[pivots]), strict=True):
            bins = np.asarray(np.clip((widths / _WIDEST + 1) / 2, 0, 1) * (_BINS - 1), int)
            histogram += _histogram(bins, widths[None], weights)
    spreads = [in_time] if len(in_time.weights) > 1 else []
    for axis, (moments, weights) in zip(axes, ranks.sum(along_axes), strict=True):
        widths = moments[weights > 0] / weights[weights > 0]
        spreads.append(_Spread(widths, weights[weights > 0], np.outer(axis, widths)))
    return centre, spreads


def _spread_in_time(means: Reals, weights: Reals, omega: float) -> _Spread:
    """With enough nodes for the highest mode. Other coordinates are a polynomial fit, which keeps chirp and tilt."""
    phases = omega * means[TIME]
    harmonics = np.linspace(0, 2, 65)
    exact = np.exp(1j * np.outer(harmonics, phases)) @ weights
    for basis, vectors in islice(_Spread(phases, weights, means).lanczos(), _MOST_SLICES):
        nodes = (vectors.T @ basis) ** 2 @ phases
        error = np.abs(np.exp(1j * np.outer(harmonics, nodes)) @ vectors[0] ** 2 - exact).max()
        if error < _FORM_ERROR and len(basis) > 1:
            break
    return _Spread(phases, weights, means * basis[0] @ basis.T @ basis / basis[0], len(basis))


def _axes(covariance: Reals, sizes: Reals, kinetic: float) -> tuple[list[int], Reals]:
    """The pivots and the columns of a Cholesky factor. Unlike eigenvectors, round-off cannot turn them.

    The energy comes first, so that all of its spread lies along one axis.
    """
    pivots, axes = [], []
    noise = 1e-12 * np.array([1, 1, 0, 1 + kinetic, 1 + kinetic, kinetic])
    for index in (KINETIC, *ACROSS):
        variance = covariance[index, index]
        if variance > max(1e-3 * sizes[index], noise[index]) ** 2:
            pivots.append(index)
            axes.append(covariance[index] / np.sqrt(variance))
            covariance = covariance - np.outer(axes[-1], axes[-1])
    return pivots, np.reshape(axes, (-1, 6))


class _Returns:
    """What each node of a rule leaves in a cavity for the kicks that it had there, by kind as [entry, node]."""

    def __init__(self, rule: Rule, at_nodes: list[Amplitudes], at_centre: list[Amplitudes]) -> None:
        self.rule = rule
        self.means = [kind @ rule.weights for kind in at_nodes]
        sizes = [max(_size(mean), _size(centre)) for mean, centre in zip(self.means, at_centre, strict=True)]
        self.sizes = np.maximum(sizes, _ROUND_OFF * max(sizes) + 1e-300)
        changes = [nodes - centre[:, None] for nodes, centre in zip(at_nodes, at_centre, strict=True)]
        # By what share the spread changes the returns, and by how much its furthest node does.
        self.effect = float(np.max([_size(change @ rule.weights) for change in changes] / self.sizes))
        self.swing = float(np.max([np.linalg.norm(change, axis=0).max() for change in changes] / self.sizes))
        self.remainders = np.maximum([_size(mean) for mean in self.means], _WASHED_OUT * self.sizes)

    def agree_with(self, other: "_Returns") -> bool:
        apart = [_size(mine - theirs) for mine, theirs in zip(self.means, other.means, strict=True)]
        return bool((apart <= _AGREEMENT * other.remainders).all())


def _size(values: Amplitudes) -> float:
    return float(np.linalg.norm(values))


def _returns_of(machine: Machine, centre: Reals, rules: list[Rule]) -> list[_Returns]:
    """All modes of a cavity are mixed into two, of monopoles and of the others, each weighted as in the loop gain."""
    sample = Sample(centre, rules)
    kinds: dict[tuple[int, bool], list[Amplitudes]] = defaultdict(list)
    kicks: dict[Station, list[Amplitudes]] = defaultdict(list)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the chosen sample gives them
        for response in responses(machine, sample.points):
            station, moving = response.station, response.station.moving_modes
            is_monopole = station.cavity.column("azimuthal")[moving] == 0
            mixtures = np.array([is_monopole, ~is_monopole]) * np.exp(2.4j * moving) / np.sqrt(station.rates[moving])
            wake = mixtures.conj() @ response.wake[:, : len(moving)]
            kicks[station].append(response.kick[:, :, : len(moving)] @ mixtures.T)
            for passes_ago, kick in enumerate(reversed(kicks[station])):
                for mixture, returned in enumerate(np.einsum("pmz,pzm->mp", wake, kick)):
                    kinds[mixture, passes_ago > 0].append(returned)
    tables = [np.array(entries) for entries in kinds.values()]
    return [
        _Returns(rule, [table[:, nodes] for table in tables], [table[:, 0] for table in tables])
        for rule, nodes in zip(rules, sample.nodes(), strict=True)
    ]


def _sufficient(tried: list[_Returns]) -> list[_Returns]:
    """The last of those orders that agree, lowest first; empty if there are too few such."""
    needed = 3 if tried[-1].swing > _STRONG else 2
    last = tried[-needed:]
    return last if len(last) == needed and all(lower.agree_with(last[-1]) for lower in last[:-1]) else []


def _resolve(machine: Machine, centre: Reals, spreads: list[_Spread]) -> Sample:
    """The sample with the lowest orders that higher ones confirm."""
    orders = {number: spread.least_order for number, spread in enumerate(spreads)}  # the next, of those still open
    tried: list[list[_Returns]] = [[] for _ in spreads]
    while orders:
        rules = [spreads[number].rule(order) for number, order in orders.items()]
        for (number, order), returns in zip(list(orders.items()), _returns_of(machine, centre, rules), strict=True):
            tried[number].append(returns)
            orders[number] = ceil(1.5 * order)
            if _sufficient(tried[number]) or order > 1.5 * _MOST_NODES:
                del orders[number]
    chosen = sorted((_sufficient(each) or each[-2:] for each in tried), key=lambda each: -each[0].effect)
    rules = [each[0].rule for each in chosen]
    finer = [each[1].rule for each in chosen]
    is_resolved = all(each[0].agree_with(each[1]) for each in chosen)

    # Effects add up only while they are small. Two large ones need the product of their rules.
    if len(chosen) > 1:
        strongest, second = chosen[0][0], chosen[1][0]
        if strongest.effect * second.effect > _AGREEMENT * (strongest.remainders / strongest.sizes).min():
            if len(rules[0].weights) * len(rules[1].weights) <= _MOST_PAIRS:
                rules[:2] = [rules[0].times(rules[1])]
                finer[:2] = [finer[0].times(finer[1])]
            else:
                is_resolved = False
    return Sample(centre, rules, Sample(centre, finer), is_resolved)
