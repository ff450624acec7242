"""Curves of any length in constant memory."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.cavity.eigenmodes import Reals

BINS = 1000  # about as many as a panel has pixels, so an envelope looks like the full curve
_COLUMNS = 250  # of equal width, in which a band is drawn; narrower ones would miss a fast ripple's peaks
_MARKED = 60  # up to this many points get markers


class Envelope:
    """The least and the greatest value of some curves, in each of a few stretches of a table's rows."""

    def __init__(self, rows: int, curves: int, span: tuple[float, float] | None = None) -> None:
        """Give the first and the last x as `span` if the rows are not evenly spaced; x must then never fall."""
        self._rows = rows
        self._span = span if span and rows > BINS and span[1] > span[0] else None
        # As [least or greatest, stretch, column]. The first column is x itself.
        self._extremes = np.full((2, min(rows, BINS), 1 + curves), np.nan)
        self._places = self._extremes.copy()  # the x of each extreme

    def add(self, rows: np.ndarray, x: Reals, curves: Reals) -> None:
        """Take the rows with these rising numbers. `curves` is [row, curve]."""
        last = self._extremes.shape[1] - 1
        # Rounded up, so the first row is alone: a long time may lie between it and the next.
        stretches = -(-rows * last // max(self._rows - 1, 1))
        if self._span:
            stretches = np.ceil(np.interp(x, self._span, (0, last))).astype(int)
        bins, starts = np.unique(stretches, return_index=True)
        values = np.column_stack([x, curves])
        values[np.isinf(values)] = np.nan
        for extremes, places, choose in zip(self._extremes, self._places, (np.fmin, np.fmax), strict=True):
            extremes[bins] = choose(extremes[bins], choose.reduceat(values, starts))
            found = np.fmax.reduceat(np.where(values == extremes[stretches], values[:, :1], np.nan), starts)
            places[bins] = np.where(np.isnan(found), places[bins], found)

    def band(self, number: int) -> tuple[Reals, Reals, Reals]:
        """The middle of each stretch, and a curve's extremes there. A short table's rows are stretches."""
        low, high = self._extremes[:, self._filled]
        return (low[:, 0] + high[:, 0]) / 2, low[:, 1 + number], high[:, 1 + number]

    @property
    def _filled(self) -> np.ndarray:
        filled: np.ndarray = ~np.isnan(self._extremes[0, :, 0])
        return filled

    def limits(self, number: int) -> tuple[float, float]:
        """A curve's least and greatest value; zeros if it has none."""
        values = self._extremes[:, :, 1 + number]
        values = values[~np.isnan(values)]
        return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)

    def size(self, number: int) -> float:
        """A curve's largest magnitude."""
        return max(map(abs, self.limits(number)))

    def is_zero(self, number: int) -> bool:
        return not self.size(number)

    def varies(self, number: int, *, share: float, floor: float = 0.0) -> bool:
        """Whether a curve changes by more than that share of its size, and by more than `floor`."""
        low, high = self.limits(number)
        return high - low > max(share * self.size(number), floor)

    def _outline(self, number: int) -> Reals:
        """Where each stretch starts and ends, the x and value of its least, and those of its greatest.

        Each extreme is drawn where it occurred, so a smooth curve has no band, however long its stretches are.
        """
        (starts, low), (ends, high) = self._extremes[:, self._filled][..., [0, 1 + number]].transpose(0, 2, 1)
        under, over = self._places[:, self._filled, 1 + number]
        if self._rows <= BINS or len(starts) <= _COLUMNS:
            return np.array([starts, ends, under, low, over, high])
        # Stretches are merged into columns of equal width.
        columns = np.ceil((np.maximum.accumulate(ends) - starts[0]) / (np.ptp(ends) or 1.0) * _COLUMNS)
        firsts = np.unique(columns, return_index=True)[1]
        least, greatest = np.lexsort((low, columns))[firsts], np.lexsort((-high, columns))[firsts]
        ends = np.maximum.reduceat(ends, firsts)
        return np.array([starts[firsts], ends, under[least], low[least], over[greatest], high[greatest]])

    def draw(self, axes: Axes, number: int, *, joined: bool = True, **style: Any) -> None:
        """A line along the top of a band, through which other curves can be seen.

        Rows that are not `joined`, such as bunches, are drawn as dots, unless they are too many to tell apart.
        """
        starts, ends, under, low, over, high = self._outline(number)
        is_long = self._rows > _MARKED and len(starts) > 1
        if not joined and is_long and not (low < high).any():
            style.update(linestyle="", marker="o", markersize=style.get("markersize", 2.5), markeredgewidth=0)
            axes.plot(over, high, **style)
            return
        # A long time with no rows stays blank, between two dots, since a straight line would be a guess.
        gaps = 1 + np.flatnonzero(is_long & (starts[1:] - ends[:-1] > 0.1 * (np.ptp(ends) if is_long else 0)))
        marked = np.full(len(starts), not is_long)
        marked[gaps - 1] = marked[gaps] = True
        (line,) = axes.plot(
            np.insert(over, gaps, np.nan),
            np.insert(high, gaps, np.nan),
            marker="o" * bool(marked.any()),
            markevery=np.insert(marked, gaps, False).tolist(),
            **style,
        )
        for part in np.split(np.arange(len(starts)), gaps):
            if (low[part] < high[part]).any():
                part = part[~np.isnan(low[part])]
                outline = np.append(over[part], under[part][::-1]), np.append(high[part], low[part][::-1])
                axes.fill(*outline, color=line.get_color(), alpha=0.35, linewidth=0.8)
