"""Curves of any length in constant memory."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.cavity.eigenmodes import Reals

BINS = 1000  # about as many as a panel has pixels, so an envelope looks like the full curve
_COLUMNS = 250  # of equal width, in which a band is drawn; narrower ones would miss a fast ripple's peaks
_RIPPLE_ROWS = 100  # in a column, so that rows which come by chance meet both extremes of a ripple
_SECTORS = 16  # of a ripple's known period, all of which a column's rows must meet
_FEWEST_COLUMNS = 10  # even if the rows never do
_MARKED = 60  # up to this many points get markers


class Envelope:
    """The least and the greatest value of some curves, in each of a few stretches of a table's rows."""

    def __init__(
        self,
        rows: int,
        curves: int,
        span: tuple[float, float] | None = None,
        is_sparse: bool = False,
        period: float | None = None,
    ) -> None:
        """Give the first and the last x as `span` if the rows are not evenly spaced; x must then never fall.

        A table `is_sparse` if its rows are too few to follow the fastest ripple of its curves. Give that ripple's
        `period` in x, if it is known.
        """
        self._period = period
        self._sectors_met = np.zeros((min(rows, BINS), _SECTORS), bool)  # by the rows of each stretch
        self._is_sparse = is_sparse
        self._counts = np.zeros(min(rows, BINS), int)  # of the rows in each stretch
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
        bins, starts, counts = np.unique(stretches, return_index=True, return_counts=True)
        self._counts[bins] += counts
        if self._period:
            self._sectors_met[stretches, (x / self._period * _SECTORS).astype(int) % _SECTORS] = True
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

    def has_wide_band(self, number: int) -> bool:
        """Whether a curve mostly ripples by enough of its range to be seen as a band."""
        _, _, _, low, _, high = self._outline(number)
        return bool(np.median(np.nan_to_num(high - low)) > 0.02 * np.ptp(self.limits(number)))

    def course(self, number: int) -> Reals:
        """The middle of a curve's ripple, in each column."""
        _, _, _, low, _, high = self._outline(number)
        middles: Reals = (low + high) / 2
        return middles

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
        if self._period:
            columns = _over_whole_periods(columns, self._sectors_met[self._filled])
        elif self._is_sparse:
            columns = _widened(columns, self._counts[self._filled], low, high)
        firsts = np.unique(columns, return_index=True)[1]
        least, greatest = np.lexsort((low, columns))[firsts], np.lexsort((-high, columns))[firsts]
        ends = np.maximum.reduceat(ends, firsts)
        outline = np.array([starts[firsts], ends, under[least], low[least], over[greatest], high[greatest]])
        # Where a ripple ends in a wide column, its band reaches to that column's end.
        is_wide = ends - starts[firsts] > 1.5 * np.ptp(ends) / _COLUMNS
        lasts = np.flatnonzero(self._is_sparse & is_wide & ~np.append(is_wide[1:], False))
        closing = outline[:, lasts]
        closing[[0, 2, 4]] = ends[lasts]
        return np.insert(outline, lasts + 1, closing, axis=1)

    def draw(self, axes: Axes, number: int, *, joined: bool = True, through_middle: bool = False, **style: Any) -> None:
        """A band through which other curves can be seen, with a line along its top or through its middle.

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
        has_band = (low < high) & (not through_middle or _ripples(low, high))
        (line,) = axes.plot(
            np.insert(np.where(has_band & through_middle, (starts + ends) / 2, over), gaps, np.nan),
            np.insert(np.where(has_band & through_middle, (low + high) / 2, high), gaps, np.nan),
            marker="o" * bool(marked.any()),
            markevery=np.insert(marked, gaps, False).tolist(),
            **style,
        )
        for part in np.split(np.arange(len(starts)), gaps):
            if has_band[part].any():
                part = part[~np.isnan(low[part])]
                outline = np.append(over[part], under[part][::-1]), np.append(high[part], low[part][::-1])
                axes.fill(*outline, color=line.get_color(), alpha=0.18 if through_middle else 0.35, linewidth=0.8)


def _ripples(low: Reals, high: Reals) -> np.ndarray:
    """Whether each column shares values with both its neighbours, which a smooth curve's do not."""
    overlaps = np.minimum(high[1:], high[:-1]) > np.maximum(low[1:], low[:-1])
    ripples: np.ndarray = np.append(overlaps, True) & np.append(True, overlaps)
    return ripples


def _over_whole_periods(columns: Reals, sectors_met: np.ndarray) -> Reals:
    """The column of each stretch, with columns merged until their rows have met every part of the period.

    Rows that are many periods apart creep through the ripple, and would show it as a slow oscillation.
    """
    numbers, firsts, places = np.unique(columns, return_index=True, return_inverse=True)
    merged = np.zeros(len(firsts))
    is_rare = sectors_met.sum(axis=0) < sectors_met.sum(axis=0).max() / 2  # a gap in the fill has no rows
    met, first = is_rare.copy(), 0
    for column, of_column in enumerate(np.logical_or.reduceat(sectors_met, firsts)):
        merged[column] = first
        met |= of_column
        if met.all() or numbers[column] - numbers[first] >= _COLUMNS / _FEWEST_COLUMNS:
            met, first = is_rare.copy(), column + 1
    if 0 < first < len(merged):  # the last column has not met them all
        merged[first:] = merged[first - 1]
    return merged[places]


def _widened(columns: Reals, counts: np.ndarray, low: Reals, high: Reals) -> Reals:
    """The column of each stretch, with columns merged where a ripple has too few rows.

    Rows would beat against the ripple there, and the band's edges would show an oscillation that does not exist.
    """
    _, firsts, places = np.unique(columns, return_index=True, return_inverse=True)
    ripples = _ripples(np.fmin.reduceat(low, firsts), np.fmax.reduceat(high, firsts))
    # A column or two may miss the ripple altogether.
    ripples = np.convolve(np.pad(ripples, 5, "symmetric"), np.ones(11), "valid") > 4
    merged = np.zeros(len(firsts))
    rows = 0
    for column, count in enumerate(np.add.reduceat(counts, firsts)[:-1]):
        rows += count
        is_full = rows >= _RIPPLE_ROWS or not (ripples[column] and ripples[column + 1])
        merged[column + 1] = merged[column] + is_full
        rows *= not is_full
    if ripples[-1] and 0 < rows < _RIPPLE_ROWS / 2:  # the last column has too few of its own
        merged[merged == merged[-1]] -= 1
    return merged[places]
