"""The picture and the tables of the command `route`."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.base.errors import InputError
from sympim_mpi.plots.results import reading
from sympim_mpi.plots.style import COLOURS, GREY, Picture, house_style, label, legend, panels
from sympim_mpi.storage.drawings import SIGNATURE, check_destination, write
from sympim_mpi.storage.spreadsheets import guarded, read_frame

if TYPE_CHECKING:
    import pandas as pd

    from sympim_mpi.cavity.eigenmodes import Reals
    from sympim_mpi.studies.optics import Columns, RouteOptics

# Each file, and what stands near its start if this program wrote it.
_FILES = {"route.png": SIGNATURE, "route.csv": "name,kind,position_m,", "passages.csv": "name,cavity,pass,position_m,"}
# The height and the colour of each kind's box in the strip above the curves.
_BOXES = {
    "cavity": (1.0, COLOURS[4]),
    "quadrupole": (0.7, COLOURS[2]),
    "bend": (0.4, COLOURS[5]),
    "solenoid": (0.55, COLOURS[3]),
    "matrix": (0.15, GREY),
}
_WITHOUT_INSIDE = ("matrix", "arc", "phasing")
_CROWDED = 1000  # elements, from which the curves are thin and solid
_MOST_POINTS = 20_000  # of a curve, up to which the insides of elements are filled in


def check_route_files(folder: Path) -> None:
    check_destination(folder)
    for name, mark in _FILES.items():
        if (path := folder / name).exists() and not _is_ours(path, mark):
            raise InputError(f"{path}: was not written by this command. Move it, or choose another --output.")


def _is_ours(path: Path, mark: str) -> bool:
    try:
        with path.open("rb") as file:
            return mark.encode() in file.read(256)
    except OSError:
        return False


def write_route(optics: "RouteOptics", title: str, folder: Path) -> list[Path]:
    with house_style():
        contents = [draw_route(optics.path, title).png(), _as_csv(optics.path), _as_csv(optics.passages)]
    return [write(folder / name, content) for name, content in zip(_FILES, contents, strict=True)]


def read_route(folder: Path) -> dict[str, "pd.DataFrame"]:
    """The tables that `write_route` has left in a folder, if any, by the names of their files."""
    tables = {}
    for name, mark in _FILES.items():
        if name.endswith(".csv") and _is_ours(path := folder / name, mark):
            with reading(path):
                tables[path.stem] = read_frame(path, ("name", "kind"))
    return tables


def holds_a_route(folder: Path) -> bool:
    return _is_ours(folder / "route.csv", _FILES["route.csv"])


def draw_stored_route(folder: Path) -> Picture:
    """From the table, which does not hold the deck's title."""
    table = read_route(folder)["route"]
    with reading(folder / "route.csv"):
        return draw_route({name: table[name].to_numpy() for name in table}, folder.resolve().name)


def _as_csv(columns: "Columns") -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    cells = ([guarded(cell) if cell == cell else "" for cell in column.tolist()] for column in columns.values())
    writer.writerows(zip(*cells, strict=True))
    # Spreadsheets take a file for UTF-8 only if it starts with a byte-order mark, which plain ASCII does not need.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace")


def draw_route(path: "Columns", title: str) -> Picture:
    position = path["position_m"]
    kinds = path["kind"]
    planes = [plane for plane in "xy" if np.nanmax(np.abs(path[f"dispersion_{plane}_m"])) > 1e-9]
    heights = [0.35, 1, 2, 1] + [1] * bool(planes)
    figure, (strip, energy, betas, alphas, *rest) = panels(
        title, len(heights), 1, (11, 1 + 1.3 * sum(heights)), sharex=True, height_ratios=heights
    )
    for kind, (height, colour) in _BOXES.items():
        rows = np.flatnonzero((kinds == kind) | (kinds == "arc") & (kind == "matrix"))[:_MOST_POINTS]
        if rows.size:
            spans = list(zip(position[rows - 1], position[rows] - position[rows - 1], strict=True))
            strip.broken_barh(spans, (-height, 2 * height), color=colour, linewidth=0.4, label=kind)
    strip.set_axis_off()
    if strip.collections:
        strip.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(_BOXES), borderaxespad=0)

    energy.plot(position, path["kinetic_energy_eV"], color="black")
    energy.set_ylim(bottom=0, top=1.1 * path["kinetic_energy_eV"].max())
    label(energy, y=("Kinetic energy", "eV"))
    for plane, colour, dash in zip("xy", COLOURS, ("-", "--"), strict=False):
        line = {"linestyle": dash} if len(position) < _CROWDED else {"linewidth": 0.7}
        style = {"color": colour, "label": plane, **line}
        beta = path[f"beta_{plane}_m"]
        alpha = path[f"alpha_{plane}"]
        _draw_curve(betas, path, beta, -2 * alpha, style)
        _draw_curve(alphas, path, alpha, None, style)
        if plane in planes:
            _draw_curve(rest[0], path, path[f"dispersion_{plane}_m"], None, style)
    betas.set_ylim(bottom=0)
    label(betas, y=("β", "m"))
    legend(betas)
    alphas.set_ylabel("α")
    if rest:
        label(rest[0], y=("Dispersion", "m"))
    label([alphas, *rest][-1], x=("Position along the route", "m"))
    caption = "The reference particle's energy and the linear optics along the route."
    if _has_no_inside(path).any():
        betas.set_title("Dots are the ends of matrices, within which the optics are not known")
    return Picture("route", caption, figure)


def _has_no_inside(path: "Columns") -> np.ndarray:
    """For each element, whether it has a length along which nothing is known."""
    return np.isin(path["kind"][1:], _WITHOUT_INSIDE) & (np.diff(path["position_m"]) > 0)


def _draw_curve(axes: Axes, path: "Columns", values: "Reals", slopes: "Reals | None", style: dict[str, Any]) -> None:
    """A line across a matrix would be a guess, so there it is only a faint guide from one dot to the next."""
    positions, curve = _filled_in(path, values, slopes)
    is_unknown = _has_no_inside(path)
    axes.plot(positions.ravel(), np.where(is_unknown[:, None], np.nan, curve).ravel(), **style)
    if is_unknown.any():
        ends = (
            np.pad(part[is_unknown][:, [0, -1]], ((0, 0), (0, 1)), constant_values=np.nan)
            for part in (positions, curve)
        )
        dot = 3 if len(positions) < _CROWDED else 1
        axes.plot(*map(np.ravel, ends), "o:", color=style["color"], linewidth=0.5, markersize=dot)


def _drawable(values: "Reals") -> "Reals":
    """Along an unstable route the optics grow beyond what an axis can show."""
    return np.where(np.abs(values) < 1e15, values, np.nan)


def _filled_in(path: "Columns", values: "Reals", slopes: "Reals | None") -> "tuple[Reals, Reals]":
    """Positions and values as [element, point]. With slopes it is a cubic, which for β in a drift is exact."""
    position = path["position_m"]
    values = _drawable(values)
    t = np.linspace(0, 1, 2 if slopes is None else max(2, min(12, _MOST_POINTS // len(position))))
    length = np.diff(position)[:, None]
    rise = np.diff(values)[:, None]
    curve = values[:-1, None] + rise * t
    if slopes is not None:
        slopes = _drawable(slopes)
        curve += t * (1 - t) * ((length * slopes[:-1, None] - rise) * (1 - t) - (length * slopes[1:, None] - rise) * t)
    return position[:-1, None] + length * t, curve
