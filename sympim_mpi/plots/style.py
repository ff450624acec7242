"""The look that all pictures share. Data are drawn in SI, and `label` then picks each axis's prefix."""

import io
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from sympim_mpi.storage.drawings import SIGNATURE

# Okabe and Ito's colours, which stay apart with any common colour blindness; indigo replaces their yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#332288")
GREY = "#8C8C8C"
DASHES = ("-", "--", "-.", ":")
STEADY = 1e-6  # a quantity that changes by less than this share of itself is taken as constant
STEADY_PHASE = 1e-3  # degrees; the same for a phase
_DECADES = 22  # the most on a logarithmic axis; an energy that lies lower is round-off

_FONT = "DejaVu Sans"  # comes with Matplotlib
_SETTINGS = {
    "font.family": _FONT,
    "font.size": 9.5,
    "text.parse_math": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "savefig.dpi": 120,
}

# A name, and its unit in SI. The unit of a count is "".
Quantity = tuple[str, str]
TIME = ("Time", "s")


class Picture(NamedTuple):
    name: str  # of its file, without .png
    caption: str
    figure: Figure
    finding: str = ""  # what it shows, in a sentence for the top of the report

    def png(self) -> bytes:
        data = io.BytesIO()
        self.figure.savefig(data, format="png", metadata={"Software": SIGNATURE})
        return data.getvalue()


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        with house_style():
            return Picture("", "", self).png()


def house_style() -> AbstractContextManager[None]:
    """Pictures are made and saved inside this. It sets aside a matplotlibrc, which may ask for TeX."""
    return matplotlib.style.context(["default", _SETTINGS])


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(get_font(findfont(_FONT)).get_charmap())


def plain(text: str, longest: int = 32) -> str:
    """A user's text for a picture: on one line, not too long, and with an escape for what the font lacks."""
    shown = "".join(
        letter if letter.isprintable() and ord(letter) in _glyphs() else ascii(letter)[1:-1] for letter in text
    )
    if len(shown) > longest:
        shown = f"{shown[: longest - longest // 3 - 1]}…{shown[-(longest // 3) :]}"
    # Matplotlib leaves a label out of the legend if it starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * shown.startswith("_") + shown


def with_prefix(value: float, unit: str, digits: int = 5) -> str:
    scale, prefix = _prefix(abs(value))
    if prefix.startswith("×"):  # there is no familiar one
        scale, prefix = 1.0, ""
    rounded = float(f"{value / scale:.{digits}g}")
    return f"{rounded:.{max(digits, 4)}g} {prefix}{unit}".replace("-", "−", int(value < 0))


def line_style(number: int) -> dict[str, Any]:
    """For one of several curves in a panel."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def _prefix(size: float) -> tuple[float, str]:
    power = 3 * math.floor(math.log10(size) / 3 + 1e-9) if 0 < size < math.inf else 0
    if -18 <= power <= 15:
        return 10.0**power, EngFormatter.ENG_PREFIXES[power]
    return (10.0**power, f"× 1e{power} ") if power > -300 else (1.0, "")


def panels(title: str, rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """A figure of that size in inches, and its axes as a flat array."""
    figure = _Figure(figsize=size, layout="constrained")
    if title:
        figure.suptitle(plain(title, int(9 * size[0])))
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def label(axes: Axes, x: Quantity | None = None, y: Quantity | None = None) -> None:
    """Name the axes and their units, once all is drawn. A curve that is constant but for round-off is drawn flat."""
    if y and y[1] and axes.get_yscale() == "linear":
        low, high = axes.get_ylim()
        narrowest = STEADY_PHASE if y[1] == "°" else STEADY * abs(low)
        if abs(high - low) < narrowest:
            axes.set_ylim((low + high - narrowest) / 2, (low + high + narrowest) / 2)
    for axis, quantity, limits in ((axes.xaxis, x, axes.get_xlim()), (axes.yaxis, y, axes.get_ylim())):
        if quantity:
            label_axis(axis, quantity, *sorted(limits))


def label_axis(axis: Axis, quantity: Quantity, low: float, high: float) -> None:
    name, unit = quantity
    if axis.get_scale() == "log":
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=8))
        axis.set_major_formatter(FuncFormatter(lambda value, _: with_prefix(value, unit)))
        axis.set_minor_formatter(NullFormatter())
        axis.set_label_text(name)
        return
    span = high - low
    origin = 0.0
    if unit and span < (1e-4 if isinstance(axis, YAxis) else 1e-3) * abs(low):
        # A small change of a large value is shown from the roundest number nearby.
        middle = (low + high) / 2
        rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
        origin = next(number for number in rounded if abs(number - middle) <= 5 * span)
        name += f" {'−' if origin > 0 else '+'} {with_prefix(abs(origin), unit, 14)}"
        name = name.replace(" −", "\n−").replace(" +", "\n+") if isinstance(axis, YAxis) else name
    size = max(abs(low - origin), abs(high - origin))
    scale, prefix = _prefix(size) if unit not in ("", "°") else (1.0, "")
    crowded = not isinstance(axis, YAxis) and span < 0.1 * size  # by labels of many digits
    ticks = MaxNLocator(3 if crowded else "auto", steps=[1, 2, 5, 10], integer=not unit, min_n_ticks=2 if unit else 1)
    axis.set_major_locator(ticks)
    decimals = 2 - math.floor(math.log10(span / scale))

    def tick(value: float, _: object) -> str:
        return f"{round((value - origin) / scale, decimals) + 0.0:,.12g}".replace("-", "−")

    axis.set_major_formatter(FuncFormatter(tick))
    if unit == "/s":  # a prefix belongs under the stroke
        prefix, unit = "", f"1/{_prefix(1 / scale)[1]}s"
    elif unit.startswith("V/C"):  # wakes are quoted for each picocoulomb
        prefix = _prefix(scale / 1e12)[1]
        unit = unit.replace("V/C", "V/pC")
    axis.set_label_text(f"{name} ({prefix}{unit})" if unit else name)


def logarithmic(axes: Axes, values: Sequence[float] | np.ndarray) -> float:
    """Give y a logarithmic scale that suits these values, of which one is positive. Returns its lower end."""
    values = np.asarray(values)
    top = float(values[np.isfinite(values)].max())
    least = float(values[values > top * 10.0**-_DECADES].min())
    margin = max(2.0, min(10.0, (top / least) ** 0.08))
    axes.set_ylim(least / margin, top * margin)
    axes.set_yscale("log")
    return least / margin


def legend(axes: Axes, **options: Any) -> None:
    """Beside the axes, where it hides no data."""
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, **options)


def legend_below(figure: Figure, axes: Axes) -> None:
    """One legend for all panels, with the entries of one."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
