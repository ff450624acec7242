"""A scan: a curve for one key, a map for two, a histogram for seeds, and the modes that set the thresholds."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.ticker import AutoLocator

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest, shown
from sympim_mpi.plots.style import COLOURS, GREY, Picture, Quantity, label, label_axis, panels, plain, with_prefix
from sympim_mpi.studies.figures import DECLARED, THRESHOLD, Figure, most_telling
from sympim_mpi.studies.scan.table import QUANTILES, caution_about_quantiles, quantiles

_THRESHOLD = THRESHOLD.column
_MOST_BARS = 12
_MOST_TICKS = 20
_WIDE_RANGE = 30  # figures that differ by more than this factor get a logarithmic scale


class _Key(NamedTuple):
    """A varied key as an axis of a picture."""

    quantity: Quantity
    places: np.ndarray  # of each case on the axis
    names: list[str]  # of the places 0, 1, ..., if the values are not numbers

    @classmethod
    def of(cls, table: pd.DataFrame, varied: dict[str, str]) -> "_Key":
        values = table[varied["column"]]
        quantity = (plain(varied["key"], 48), "°" if varied["unit"] == "deg" else varied["unit"].replace("1/", "/"))
        if pd.api.types.is_numeric_dtype(values):
            return cls(quantity, values.to_numpy(float), [])
        places, names = pd.factorize(values)
        return cls(quantity, places.astype(float), [plain(name, 24) for name in names])

    @property
    def scale(self) -> str:
        """Logarithmic if that spaces the values more evenly."""
        values = np.unique(self.places)
        if len(values) < 3 or values[0] <= 0 or values[-1] < 5 * values[0]:
            return "linear"
        linear, logarithmic = (np.diff(scaled).max() / np.ptp(scaled) for scaled in (values, np.log(values)))
        return "log" if logarithmic < linear else "linear"

    def label(self, axis: Axis) -> None:
        label_axis(axis, self.quantity, *sorted(axis.get_view_interval()))
        if not self.quantity[1] and self.scale == "linear" and (self.places % 1).any():
            axis.set_major_locator(AutoLocator())  # a pure number, which is no count
        if self.names:
            every = 1 + len(self.names) // _MOST_TICKS
            axis.set_ticks(range(0, len(self.names), every), self.names[::every])


def _quantity(figure: Figure) -> Quantity:
    if figure.unit in ("dB", "mT/(MV/m)"):  # these take no prefix
        return f"{figure.label} ({figure.unit})", ""
    return figure.label, {"deg": "°", "Ohm": "Ω"}.get(figure.unit, figure.unit)


def _chosen(table: pd.DataFrame, declared: Sequence[Figure], asked: Sequence[str]) -> list[Figure]:
    """The figures in the columns asked for; or else the most telling ones that the scan changes."""
    filled = [name for name, cells in table.items() if pd.api.types.is_numeric_dtype(cells) and cells.notna().any()]
    by_column = {figure.column: figure for figure in declared}
    for name in asked:
        if name not in filled:
            guess = nearest(name, filled)
            mend = f"Did you mean {guess}?" if guess else f"Choose one of: {', '.join(filled)}."
            raise InputError(f"--column: the scan has no numbers under {shown(name)}. {mend}")
    if asked:
        return [by_column.get(name) or Figure(name, plain(name, 48), renamed=name) for name in asked]
    present = [figure for figure in declared if figure.drawn and figure.column in filled]
    ranges = {figure: (table[figure.column].min(), table[figure.column].max()) for figure in present}
    return most_telling(ranges) or present[:1]


def draw_scan(table: pd.DataFrame, summary: dict[str, Any], asked: Sequence[str] = ()) -> Iterator[Picture]:
    """`asked` names the columns to draw."""
    finished = table[table["status"] == "finished"]
    if finished.empty:
        return
    keys = [_Key.of(table, varied) for varied in summary["varied"] if table[varied["column"]].nunique() > 1]
    keys = keys[:1] if summary["together"] else keys
    if _THRESHOLD in table:
        # A stable case has a threshold above the search's limit.
        table = table.assign(**{_THRESHOLD: table[_THRESHOLD].mask(table["stable_up_to_A"].notna(), np.inf)})
    chosen = _chosen(table, DECLARED[summary["case_study"]].figures, asked)
    if not chosen:
        return

    columns = len(keys) if len(keys) > 2 else min(len(chosen), 2)
    rows = len(chosen) if len(keys) > 2 else -(-len(chosen) // columns)
    figure, grid = panels(summary["title"], rows, columns, (3 + 4 * columns, 0.8 + 3.4 * rows))
    free = iter(grid)
    for drawn in chosen:
        if not keys:
            _histogram(next(free), table[drawn.column].dropna().to_numpy(float), _quantity(drawn))
        elif len(keys) == 2:
            _map(next(free), table, drawn, *keys)
        else:
            for key in keys:
                _curve(next(free), table, drawn, key)
    for axes in free:
        axes.remove()
    captions = {0: "The distribution over the seeds.", 2: "A map over both keys; with seeds, their median."}
    curve = "The result against each key. Where several cases share a value, their median and quantiles."
    caption = captions.get(len(keys), curve)
    draws = min(summary["seeds"], len(finished))
    if draws > bool(keys) and len(keys) != 2 and (caution := caution_about_quantiles(draws)):
        figure.supxlabel(caution.replace(": ", ":\n"), fontsize="small")
        caption += f" {caution}"
    yield Picture("scan", caption, figure)
    if _THRESHOLD in table and finished["mode_name"].notna().any():
        yield _draw_modes_at_fault(finished.dropna(subset="mode_name"), summary["title"])


def _spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(len(values) and values.min() > 0 and values.max() > _WIDE_RANGE * values.min())


def _histogram(axes: Axes, values: np.ndarray, quantity: Quantity) -> None:
    finite = values[np.isfinite(values)]
    stable = len(values) - len(finite)
    if len(finite):
        low, high = finite.min(), finite.max()
        count = min(60, 1 + round(1.5 * len(finite) ** 0.5))
        if high - low <= 1e-12 * abs(high):
            margin = 0.05 * abs(high) or 1.0
            low, high = low - margin, high + margin
        if _spans_decades(finite):
            axes.set_xscale("log")
        space = np.geomspace if axes.get_xscale() == "log" else np.linspace
        axes.hist(finite, space(low, high, count + 1).tolist(), color=COLOURS[0], edgecolor="white")
    for share, value, dashes in zip(QUANTILES, quantiles(values), (":", "--", "-", "--", ":"), strict=True):
        if np.isfinite(value):
            text = with_prefix(value, quantity[1], 4) if quantity[1] else f"{value:.4g}"
            axes.axvline(value, color=COLOURS[1], linestyle=dashes, label=f"{100 * share:g} %: {text}")
    axes.set_title(f"{len(values):,} cases" + f", of which {stable:,} are stable" * bool(stable))
    label(axes, quantity, ("Cases", ""))
    _allow_fractions(axes.xaxis, quantity)
    _legend(axes, title="Quantiles", loc="upper left", bbox_to_anchor=(1.01, 1))


def _allow_fractions(axis: Axis, quantity: Quantity) -> None:
    """An axis without a unit is ticked as for a count, but a figure may be any pure number."""
    if not quantity[1] and axis.get_scale() == "linear":
        axis.set_major_locator(AutoLocator())


def _curve(axes: Axes, table: pd.DataFrame, figure: Figure, key: _Key) -> None:
    name = figure.column
    groups = table[name].dropna().groupby(pd.Series(key.places))
    places = np.unique(key.places)
    found = {place: quantiles(cells.to_numpy(float)) for place, cells in groups}
    levels = np.array([found.get(place, [np.nan] * len(QUANTILES)) for place in places]).T
    median = levels[len(QUANTILES) // 2]
    several = groups.size().max() > 1
    if name == _THRESHOLD:
        # A band that reaches beyond the search's limit is cut off there.
        limits = table["stable_up_to_A"].groupby(key.places).min().to_numpy(float)
        levels = np.where(np.isinf(levels), limits, levels)
        if (stable := np.isinf(median)).any():
            axes.plot(places[stable], limits[stable], "^", color=GREY, label="Stable up to here")
    if _spans_decades(levels):
        axes.set_yscale("log")
    for low, high in ((0, -1), (1, -2)) if several else ():
        text = f"{100 * QUANTILES[low]:g} % to {100 * QUANTILES[high]:g} %"
        if key.names:
            axes.vlines(places, levels[low], levels[high], color=COLOURS[0], lw=4 + 6 * low, alpha=0.3, label=text)
        else:
            axes.fill_between(places, levels[low], levels[high], color=COLOURS[0], alpha=0.15 + 0.15 * low, label=text)
    style = "o" if key.names else "o-"
    axes.plot(places, np.where(np.isinf(median), np.nan, median), style, label="Median" if several else None)
    axes.set_xscale(key.scale)
    key.label(axes.xaxis)
    label(axes, y=_quantity(figure))
    _allow_fractions(axes.yaxis, _quantity(figure))
    _legend(axes)


def _map(axes: Axes, table: pd.DataFrame, figure: Figure, across: _Key, up: _Key) -> None:
    medians = table[figure.column].groupby([up.places, across.places]).median().unstack()
    values = medians.to_numpy(float)
    edges = [_edges(medians.columns.to_numpy(), across.scale), _edges(medians.index.to_numpy(), up.scale)]
    norm = LogNorm() if _spans_decades(values) else None
    mesh = axes.pcolormesh(edges[0], edges[1], np.ma.masked_invalid(values), norm=norm)
    if np.isinf(values).any():
        axes.pcolormesh(*edges, np.ma.array(np.isinf(values), mask=~np.isinf(values)), cmap="Greys", vmin=0, vmax=3)
        axes.set_title("Grey: stable up to the search's limit")
    axes.set(xscale=across.scale, yscale=up.scale)
    axes.grid(False)
    across.label(axes.xaxis)
    up.label(axes.yaxis)
    if np.isfinite(values).any():
        bar = axes.figure.colorbar(mesh, ax=axes)
        label(bar.ax, y=_quantity(figure))
        _allow_fractions(bar.ax.yaxis, _quantity(figure))


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.asarray(np.exp(_edges(np.log(centres), "linear")))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**options)


def _draw_modes_at_fault(table: pd.DataFrame, title: str) -> Picture:
    figure, (modes, cavities) = panels(title, 1, 2, (11, 4))
    counts = table["mode_name"].value_counts()
    names = [plain(str(name)) for name in counts.index[:_MOST_BARS]]
    values = counts.tolist()[:_MOST_BARS]
    if len(counts) > _MOST_BARS:
        names.append(f"{len(counts) - _MOST_BARS:,} others")
        values.append(counts.iloc[_MOST_BARS:].sum())
    modes.bar_label(modes.barh(range(len(names)), values, color=COLOURS[0]), padding=3)
    modes.set_yticks(range(len(names)), names)
    modes.set(ylim=(max(len(names), 4) - 0.5, -0.5), xlim=(0, 1.1 * max(values)))
    modes.grid(False)
    label(modes, x=("Cases in which the mode sets the threshold", ""))
    by_cavity = table["mode_cavity"].value_counts()
    cavities.bar(by_cavity.index, by_cavity.to_numpy(), color=COLOURS[0])
    label(cavities, ("Cavity at fault", ""), ("Cases", ""))
    first = f"{counts.index[0]} sets the threshold most often, in {counts.iloc[0]:,} of {len(table):,} cases."
    return Picture("at-fault", first, figure)
