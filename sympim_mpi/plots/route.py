"""The picture and the tables of the command `route`."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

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
        betas.plot(*_filled_in(path, beta, -2 * alpha), **style)
        alphas.plot(position, _drawable(alpha), **style)
        if plane in planes:
            rest[0].plot(position, _drawable(path[f"dispersion_{plane}_m"]), **style)
    betas.set_ylim(bottom=0)
    label(betas, y=("β", "m"))
    legend(betas)
    alphas.set_ylabel("α")
    if rest:
        label(rest[0], y=("Dispersion", "m"))
    label([alphas, *rest][-1], x=("Position along the route", "m"))
    return Picture("route", "The reference particle's energy and the linear optics along the route.", figure)


def _drawable(values: "Reals") -> "Reals":
    """Along an unstable route the optics grow beyond what an axis can show."""
    return np.where(np.abs(values) < 1e15, values, np.nan)


def _filled_in(path: "Columns", values: "Reals", slopes: "Reals") -> "tuple[Reals, Reals]":
    """A cubic in each element, from the values and slopes at its ends. For β in a drift that is exact."""
    position = path["position_m"]
    values = _drawable(values)
    slopes = _drawable(slopes)
    t = np.linspace(0, 1, max(2, min(12, _MOST_POINTS // len(position))))
    length = np.diff(position)[:, None]
    rise = np.diff(values)[:, None]
    bulge = t * (1 - t) * ((length * slopes[:-1, None] - rise) * (1 - t) - (length * slopes[1:, None] - rise) * t)
    bulge[np.isin(path["kind"][1:], _WITHOUT_INSIDE)] = 0
    return (position[:-1, None] + length * t).ravel(), (values[:-1, None] + rise * t + bulge).ravel()
