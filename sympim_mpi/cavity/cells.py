"""Averages a component over the macroparticle's length, and cuts it into the cells that the kernel reads.

F(z) is the mean of f over a top-hat, with f = 0 beyond the walls. Between flat walls one cell holds the
standing waves exactly. Everywhere else F is interpolated by a polynomial in each cell. Kick and deposit use
the same polynomial, so the map stays symplectic whatever the error of the interpolation.
"""

from functools import cache
from itertools import pairwise
from math import ceil, factorial, inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Component, Profiles, Reals, StandingWaves, gauss_rule
from sympim_mpi.kernel.field_layout import ROW, WIDTH

# (The longest cell in radians of the shortest wave, the interpolation's relative error.)
_BESIDE_WALLS = (0.25, 1e-14)
_ALONG_SERIES = (1.0, 1e-6)


class Pattern(NamedTuple):
    """Where the coefficients of a cell stand, and which of them each mode adds to. Cells share patterns."""

    z_count: int
    size: int
    bands: NDArray[np.int_]
    rows: NDArray[Any]
    entry_starts: NDArray[np.int_]
    entry_slots: NDArray[np.int_]
    lanes: NDArray[np.int_]  # where each value goes among the lanes of all entries


class Cells(NamedTuple):
    """Neighbouring cells with one pattern."""

    edges: Reals
    waves: bool
    pattern: Pattern
    values: Reals  # [cell, term]

    def entry_values(self) -> Reals:
        """[cell, entry, lane]"""
        cells, size = len(self.values), WIDTH * len(self.pattern.entry_slots)
        places = size * np.arange(cells)[:, None] + self.pattern.lanes
        summed = np.bincount(places.ravel(), self.values.ravel(), cells * size)
        return np.asarray(summed, float).reshape(cells, -1, WIDTH)


def cut(component: Component, modes: int, length: float, widths: tuple[float, float]) -> list[Cells]:
    """The cells, in order of z.

    The top-hat has the first width, and the second at the exit wall. Crossing a wall is second order only
    with a top-hat as long as one step's travel, and that changes when the cavity changes the speed.
    """
    parts, groups = component.parts, component.profiles
    waves = isinstance(groups[0], StandingWaves)
    longest, error = _BESIDE_WALLS if waves else _ALONG_SERIES
    width, exit_width = widths
    exit_wall = (1 - 1e-4) * length  # what begins beyond this is a sheet on the exit wall
    ends = {end for group in groups for end in (group.start, group.end)}
    kinks = {end + side * (exit_width if end > exit_wall else width) / 2 for end in ends for side in (-1, 1)}
    patterns: dict[int, Pattern] = {}
    result = []
    for start, end in pairwise(sorted(kinks)):
        if waves and start >= width / 2 and end <= length - exit_width / 2:
            values = parts["weight"] * np.sinc(parts["profile"] * width / (2 * length))
            pattern = _pattern(parts["mode"], parts["profile"], parts["u"], parts["v"], modes)
            result.append(Cells(np.array([start, end]), True, pattern, values.reshape(1, -1)))
            continue
        phase = (end - start) * max(group.wavenumber for group in groups)
        edges = np.linspace(start, end, 1 + max(1, ceil(phase / longest)))
        # Across a wall F is an integral of f, which takes one more term.
        count = _terms_needed(phase / (len(edges) - 1), error) + int(end - start < 1.5 * max(widths))
        count += count % 2
        nodes, to_powers = _interpolation(count)
        z = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        means = []
        for group in groups:
            at_exit = start >= length - exit_width / 2 or group.start > exit_wall
            # Short of the exit's own cells, a top-hat that is longer than the exit's must not see that wall.
            cut_off = at_exit or width == exit_width or group.end <= exit_wall
            means.append(_mean(group, z, exit_width if at_exit else width, group.end if cut_off else inf))
        powers = np.concatenate(means).reshape(-1, len(edges) - 1, count) @ to_powers
        values = powers[parts["profile"]] * parts["weight"][:, None, None]
        if count not in patterns:
            mode, u, v = (parts[name].repeat(count) for name in ("mode", "u", "v"))
            patterns[count] = _pattern(mode, np.tile(np.arange(count), len(parts)), u, v, modes)
        result.append(Cells(edges, False, patterns[count], values.swapaxes(0, 1).reshape(len(edges) - 1, -1)))
    return result


def _terms_needed(phase: float, error: float) -> int:
    """To interpolate a wave over that many radians at Chebyshev's points."""
    return next(n for n in range(1, 20) if 2 * (phase / 4) ** n / factorial(n) < error)


@cache
def _interpolation(count: int) -> tuple[Reals, Reals]:
    """Points in −1…1 that include the ends, so that cells join; and the map from values there to powers."""
    nodes = -np.cos(np.linspace(0, np.pi, count))
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True)).T


def _mean(group: Profiles, z: Reals, width: float, end: float) -> Reals:
    # Offsets from z, since in a long cavity z ± width/2 would lose digits of the width.
    low = np.clip(group.start - z, -width / 2, width / 2)
    high = np.clip(end - z, -width / 2, width / 2)
    nodes, weights = gauss_rule(4 + ceil(group.wavenumber * min(width, group.end - group.start)))
    points = (z + (low + high) / 2)[:, None] + (high - low)[:, None] / 2 * nodes
    values = group.evaluate(points.clip(group.start, end).ravel()).reshape(group.count, *points.shape)
    mean: Reals = values @ weights * (high - low) / (2 * width)
    return mean


def _pattern(mode: NDArray[Any], p: NDArray[Any], u: NDArray[Any], v: NDArray[Any], modes: int) -> Pattern:
    """For terms by each of which a mode adds to the coefficient of Z_p U_u V_v."""
    keys, row = np.unique(p // 2 * (u.max() + 1) + u, return_inverse=True)
    first, last = np.full(len(keys), v.max()), np.zeros(len(keys), int)
    np.minimum.at(first, row, v)
    np.maximum.at(last, row, v)
    rows = np.zeros(len(keys), ROW)
    rows["u"], rows["v"], rows["count"] = keys % (u.max() + 1), first, last - first + 1
    offsets = np.concatenate([[0], 2 * rows["count"].cumsum()])
    bands = np.searchsorted(keys // (u.max() + 1), np.arange(p.max() // 2 + 2))
    size, slots = offsets[-1], offsets[row] + 2 * (v - first[row]) + p % 2
    entries, entry = np.unique(mode // WIDTH * size + slots, return_inverse=True)
    starts = np.searchsorted(entries // size, np.arange(ceil(modes / WIDTH) + 1))
    return Pattern(p.max() + 1, size, bands, rows, starts, entries % size, WIDTH * entry + mode % WIDTH)
