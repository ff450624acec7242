"""Averages a component over the macroparticle's length, and puts it into the form that the kernel reads.

F(z) is the mean of f over a top-hat, with f = 0 beyond the walls. Between flat walls one cell holds the
standing waves exactly. Any other F is interpolated by a polynomial in each of many cells. Kick and deposit use
the same polynomial, so the map stays symplectic whatever the error of the interpolation.

The top-hat has one length at the entrance and another at the exit wall. Crossing a wall is second order only with
a top-hat as long as one step's travel, and that changes when the cavity changes the speed.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from math import ceil, pi
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sympim_mpi.cavity.eigenmodes import NEGLIGIBLE, Component, Disc, Profiles, Quadrature, Reals, Rectangle, gauss_rule
from sympim_mpi.kernel.records import records
from sympim_mpi.kernel.thick.layout import ENTRY, POWERS, ROW, WIDTH

_LONGEST_CELL = 1.6  # in radians of the shortest wave, which seven powers then follow to 1e-6

Widths = tuple[float, float]
Whole = NDArray[np.int_]


class Cells(NamedTuple):
    """One component of a cavity's field, for the kernel. See kernel.thick.layout.COMPONENT."""

    section: Rectangle | Disc
    edges: Reals  # m from the entrance
    functions: int  # how many waves, or terms with a polynomial
    second: int
    rows: NDArray[Any]
    size: int
    entries: NDArray[Any]
    values: Reals  # [cell, entry, lane]
    # For standing waves only.
    bands: Whole | None = None
    widths: Widths = (0.0, 0.0)


def standing_cell(component: Component, second: Reals | None, length: float, widths: Widths) -> Cells:
    """For parts whose profile p is the kernel's wave Z_p. `second` has their weights in Ψ, if that is not Φ."""
    parts = component.parts
    mode, p, u, v, weight = (parts[name] for name in ("mode", "profile", "u", "v", "weight"))
    count = int(p.max()) + 1
    # The kernel joins the two top-hats in the middle, which takes room, and waves that are longer than both.
    if sum(widths) > length or (count - 1) * max(widths) > length:
        widths = (min(widths),) * 2
    mean = np.sinc(p * widths[0] / (2 * length))
    weight = weight * mean
    offset = 0
    if second is not None:
        offset = count + count % 2
        mode, u, v = (np.tile(column, 2) for column in (mode, u, v))
        p = np.concatenate([p, p + offset])
        weight = np.concatenate([weight, second * mean])

    keys, row = np.unique(p // 2 * (u.max() + 1) + u, return_inverse=True)
    first = np.full(len(keys), v.max())
    last = np.zeros(len(keys), int)
    np.minimum.at(first, row, v)
    np.maximum.at(last, row, v)
    rows = records(ROW, len(keys), u=keys % (u.max() + 1), v=first, count=last - first + 1)
    starts = np.concatenate([[0], 2 * rows["count"].cumsum()])
    bands = np.searchsorted(keys // (u.max() + 1), np.arange(p.max() // 2 + 2))
    coefficients = starts[row] + 2 * (v - first[row]) + p % 2
    size = WIDTH * ceil(starts[-1] / WIDTH)
    keys, entry = np.unique(mode * size + coefficients - coefficients % WIDTH, return_inverse=True)
    entries = records(ENTRY, len(keys), mode=keys // size, coefficient=keys % size)
    values = np.zeros((1, len(entries), WIDTH))
    np.add.at(values[0], (entry, coefficients % WIDTH), weight)
    edges = np.array([-widths[0] / 2, length + widths[1] / 2])
    return Cells(component.section, edges, count, offset, rows, size, entries, values, bands, widths)


def polynomial_cells(
    component: Component, integrated: bool, subtracted: Component | None, length: float, widths: Widths
) -> Cells:
    """The cells of F, or of Φ = ∫F dz if `integrated`. With a G to be `subtracted`, they hold Ψ = Φ − G too."""
    components = [component] if subtracted is None else [component, subtracted]
    groups = {id(group): group for summand in components for group in summand.profiles}
    edges = _edges(list(groups.values()), length, widths)
    rule_for = cache(partial(_top_hats, edges, length, widths))
    means = {key: _means(group, rule_for, widths) for key, group in groups.items()}

    # [profile, cell, power]
    powers = [np.concatenate([means[id(group)] for group in summand.profiles]) for summand in components]
    powers[0] = _integral(powers[0], edges) if integrated else _times(powers[0], _interpolation()[1])
    parts = component.parts
    in_psi = np.zeros(len(parts), int)
    if subtracted is not None:
        powers[1] = _times(powers[1], -_interpolation()[1])
        further = subtracted.parts.copy()
        further["profile"] += len(powers[0])
        parts = np.concatenate([parts, parts, further])
        in_psi = np.append(in_psi, np.ones(len(parts) - len(in_psi), int))

    (mode, in_psi, u, v), values = _sum_like_parts(parts, in_psi, np.concatenate(powers))
    terms, term = np.unique(u * (v.max() + 1) + v, return_inverse=True)
    rows = records(ROW, len(terms), u=terms // (v.max() + 1), v=terms % (v.max() + 1), count=1)
    second = 0 if subtracted is None else len(terms)
    entries = records(ENTRY, len(mode), mode=mode, coefficient=POWERS * (term + second * in_psi))
    size = POWERS * (len(terms) + second)
    return Cells(component.section, edges, len(terms), second, rows, size, entries, values.swapaxes(0, 1))


def _sum_like_parts(parts: NDArray[Any], in_psi: Whole, profiles: Reals) -> tuple[Whole, Reals]:
    """The mode, the place in Ψ, u and v of each sum as four rows; and its powers, as [sum, cell, power]."""
    keys = np.array([parts["mode"], in_psi, parts["u"], parts["v"]])
    order = np.lexsort(keys[::-1])
    keys = keys[:, order]
    parts = parts[order]
    firsts = np.flatnonzero(np.append(True, np.diff(keys).any(axis=0)))
    mixing = csr_array((parts["weight"], parts["profile"], np.append(firsts, len(parts))), (len(firsts), len(profiles)))
    values = (mixing @ profiles.reshape(len(profiles), -1)).reshape(len(firsts), -1, POWERS)
    # A round mode's G comes from f_x and f_y, whose shares in the terms that are not round cancel.
    sizes = np.maximum.reduceat(_largest(profiles)[parts["profile"]] * np.abs(parts["weight"]), firsts)
    kept = _largest(values) >= NEGLIGIBLE * sizes
    return keys[:, firsts[kept]], values[kept]


def _times(means: Reals, matrix: Reals) -> Reals:
    """As one product, which is much faster than one for each profile."""
    return (means.reshape(-1, POWERS) @ matrix).reshape(means.shape)


def _largest(powers: Reals) -> Reals:
    largest: Reals = np.maximum(powers.max(axis=(1, 2)), -powers.min(axis=(1, 2)))
    return largest


def _exit_wall(length: float) -> float:
    """What begins beyond this is a sheet on the exit wall."""
    return (1 - 1e-4) * length


def _edges(groups: list[Profiles], length: float, widths: Widths) -> Reals:
    """F has a kink wherever the top-hat's front or back meets the end of a profile."""
    ends = {end for group in groups for end in (group.start, group.end)}
    kinks = sorted({end + side * widths[bool(end > _exit_wall(length))] / 2 for end in ends for side in (-1, 1)})
    per_metre = max(group.wavenumber for group in groups) / _LONGEST_CELL
    stretches = [np.linspace(a, b, max(1, ceil((b - a) * per_metre)), endpoint=False) for a, b in pairwise(kinks)]
    return np.append(np.concatenate(stretches), kinks[-1])


def _means(group: Profiles, rule_for: Callable[[float, float, int], Quadrature], widths: Widths) -> Reals:
    """F at the points of interpolation, as [profile, cell, point]."""
    nodes = 3 + ceil(group.wavenumber * min(max(widths), group.end - group.start))
    return group.sums(rule_for(group.start, group.end, nodes)).reshape(group.count, -1, POWERS)


def _top_hats(edges: Reals, length: float, widths: Widths, start: float, end: float, nodes: int) -> Quadrature:
    """The mean over the top-hat at each point of interpolation, for profiles that reach from start to end."""
    starts = edges[:-1, None]
    exit_wall = _exit_wall(length)
    z = starts + np.diff(edges)[:, None] * (_interpolation()[0] + 1) / 2
    at_exit = (starts >= length - widths[1] / 2) | (start > exit_wall)
    half = np.where(at_exit, widths[1], widths[0]) / 2
    # Short of the exit's own cells, a top-hat that is longer than the exit's must not see that wall.
    ends = np.where(at_exit | (widths[0] == widths[1]) | (end <= exit_wall), end, np.inf)
    # Offsets from z, since in a long cavity z ± half would lose digits of the width.
    low, high = np.clip(start - z, -half, half), np.clip(ends - z, -half, half)
    places, weights = gauss_rule(nodes)
    points = (z + (low + high) / 2)[..., None] + (high - low)[..., None] / 2 * places
    shares = ((high - low) / (4 * half))[..., None] * weights
    return Quadrature(points.clip(start, ends[..., None]).reshape(-1, nodes), shares.reshape(-1, nodes))


def _integral(means: Reals, edges: Reals) -> Reals:
    """The powers of ∫F dz, which is zero at the first edge and continuous at the others."""
    powers = _times(means, _interpolation()[2])
    powers *= np.diff(edges)[:, None] / 2
    powers[:, 1:, 0] += powers[:, :-1].sum(axis=2).cumsum(axis=1)
    return powers


@cache
def _interpolation() -> tuple[Reals, Reals, Reals]:
    """Points in −1…1 that include the ends, so that cells join; and two maps from a function's values there: to its
    powers, and to those of its integral from −1."""
    nodes = -np.cos(np.linspace(0, pi, POWERS))
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).T
    # The integral has no room for the highest power. This takes it away, but changes neither the ends nor the area.
    ripple = chebyshev.cheb2poly([0] * (POWERS - 3) + [-1, 0, 1])
    lowered = to_powers - np.outer(to_powers[:, -1], ripple / ripple[-1])
    return nodes, to_powers, polynomial.polyint(lowered[:, :-1], lbnd=-1, axis=1)
