"""The fields of a deck's modes, along z and across the section."""

import re
from collections.abc import Sequence
from math import isfinite, pi, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from scipy.constants import c

from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.path import install
from sympim_mpi.builder.walls import WallCavity, problem_of
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals, Rectangle
from sympim_mpi.cavity.evaluate import evaluate
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.thick.layout import AX, AY, AZ
from sympim_mpi.lattice.station import Station
from sympim_mpi.plots.style import (
    COLOURS,
    DASHES,
    Picture,
    house_style,
    label,
    label_axis,
    panels,
    plain,
    with_prefix,
)
from sympim_mpi.plots.walls import MOST_DRAWN, write_speeds, write_wall
from sympim_mpi.storage.drawings import check_destination, remove_stale, write

MOST_MODES = 8  # of one cavity
MOST_CAVITIES = 10
_NAMES = {AZ: "Ez", AX: "Ex", AY: "Ey"}
_Z = ("z from the entrance", "m")
_ARROWS = 13  # along each side of a plane
_NEGLIGIBLE = 1e-6  # of a mode's largest field


def write_fields(deck: Deck, destination: Path) -> tuple[list[Path], list[str]]:
    """A picture for each [[cavity]] table. Returns the files written, and notes on what is left out."""
    check_destination(destination)
    # The field itself is drawn, not its mean over a macroparticle.
    deck = deck.model_copy(update={"beam": deck.beam.model_copy(update={"particle_radius": 0.0})})
    stations: dict[str, Station] = {}
    cavities = install(deck, Imported.read(deck))
    for station in cavities.stations:
        stations.setdefault(station.key, station)
    paths = []
    notes = []
    if not deck.run.has_transverse_fields:
        notes.append("Only Ez is drawn, as only it acts. --set run.coupling=full adds Ex and Ey.")
    if len(stations) > MOST_CAVITIES:
        notes.append(f"Only the first {MOST_CAVITIES} of {len(stations):,} [[cavity]] tables are drawn.")
    for station in list(stations.values())[:MOST_CAVITIES]:
        if wall := cavities.walls.get(station.key):
            paths += _write_wall(station.key, wall, deck, destination, notes)
            continue
        chosen = _choose(station, len(cavities.specs[station.key].mode))
        count = np.count_nonzero(station.frequencies)
        if not chosen:
            notes.append(f"{station.key} has no resonant mode with such a field.")
            continue
        if len(chosen) < count:
            notes.append(
                f"{station.key}: {len(chosen)} of {count:,} modes are drawn, first those that the deck names "
                "and then the lowest."
            )
        with house_style():
            figure = draw_cavity(station, chosen, deck.title)
            png = Picture(station.key, "", figure).png()
        # The key of a lattice file's cavity is its place there, which makes no name for a file.
        name = station.key if re.fullmatch(r"cavity\.\d+", station.key) else f"cavity.route.{station.number}"
        paths.append(write(destination / f"fields-{name.replace('.', '-')}.png", png))
    remove_stale([*destination.glob("fields-cavity-*.png"), *destination.glob("wall-cavity-*.png")], paths)
    return paths, notes


def _write_wall(key: str, wall: WallCavity, deck: Deck, destination: Path, notes: list[str]) -> list[Path]:
    from sympim_mpi.cavity.walls.cache import cross_section

    if len(wall.solved.modes) > MOST_DRAWN:
        notes.append(f"{key}: only the first {MOST_DRAWN} of {len(wall.solved.modes):,} modes are drawn.")
    pages = write_wall(key, wall.solved, cross_section(problem_of(wall.spec)), deck.title, destination)
    return [*pages, write_speeds(key, wall.solved, deck.title, destination)]


def _choose(station: Station, named: int) -> list[int]:
    components = station.cavity.components
    acting = {mode for axis in _NAMES if axis in components for mode in components[axis].parts["mode"].tolist()}
    return sorted(acting, key=lambda mode: (min(mode, named), station.frequencies[mode], mode))[:MOST_MODES]


def draw_cavity(station: Station, modes: list[int], title: str) -> Figure:
    heading = f"{plain(title, 60)}: " * bool(title) + f"{station.key}, each mode at 1 J"
    figure, all_axes = panels(heading, len(modes), 3, (13, 0.4 + 2.8 * len(modes)), width_ratios=[1.15, 1, 0.95])
    for mode, row in zip(modes, all_axes.reshape(-1, 3), strict=True):
        name = f"{plain(station.cavity.modes[mode].name)}, {with_prefix(station.frequencies[mode], 'Hz')}"
        _draw_mode(row, station.cavity, mode, name)
    return figure


def _field(cavity: Eigenmodes, mode: int, x: Reals | float, y: Reals | float, z: Reals | float) -> Reals:
    """E in V/m as [axis, …], when the mode stores 1 J."""
    field = np.zeros((3, *np.broadcast(x, y, z).shape))
    for axis in _NAMES.keys() & cavity.components.keys():
        field[axis] = sqrt(2) * evaluate(cavity.components[axis], axis, mode, x, y, z)
    return field


def _half_sizes(cavity: Eigenmodes, mode: int) -> Reals:
    """Of the section, in x and y. With no aperture, the series about the axis are shown out to kρ = 1."""
    if isinstance(cavity.aperture, Rectangle):
        return np.array(cavity.aperture) / 2
    return np.full(2, cavity.aperture if isfinite(cavity.aperture) else c / (2 * pi * cavity.modes[mode].frequency))


def _grid(cavity: Eigenmodes, mode: int, points: int) -> tuple[Reals, Reals, np.ndarray]:
    """x and y over the section, and which of the points lie inside it."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, points)] * 2)
    half_width, half_height = _half_sizes(cavity, mode)
    return u * half_width, v * half_height, (np.hypot(u, v) <= 1) | isinstance(cavity.aperture, Rectangle)


class _Focus(NamedTuple):
    """Where a mode is strong: on the axis, unless it has next to no field there."""

    x: float
    y: float
    z: float
    axis: int  # of the component that is shown in colour: Ez, or in a TE mode the larger of the others
    top: float  # that component's largest magnitude, V/m


def _focus(cavity: Eigenmodes, mode: int, z: Reals) -> _Focus:
    x, y, inside = _grid(cavity, mode, 41)
    x, y = x[inside], y[inside]
    order = np.lexsort((-y, -x, np.hypot(x, y).round(12)))
    strength = np.abs(_field(cavity, mode, x[order, None], y[order, None], z))
    tops = strength.max(axis=(1, 2))
    axis = AZ if tops[AZ] > _NEGLIGIBLE * tops.max() else int(tops.argmax())
    peaks = strength[axis].max(axis=1)
    equal = 1 - 1e-9
    line = 0 if peaks[0] > 1e-2 * tops[axis] else np.argmax(peaks >= equal * tops[axis])
    planes = z[strength[axis, line] >= equal * peaks[line]]
    plane = planes[np.abs(planes - cavity.length / 2).argmin()]
    return _Focus(x[order[line]], y[order[line]], plane, axis, tops[axis] or 1.0)


def _draw_mode(row: np.ndarray, cavity: Eigenmodes, mode: int, name: str) -> None:
    """Along a line through the focus, and over two planes through it."""
    along, side, section = row
    z = np.linspace(0, cavity.length, 801)
    focus = _focus(cavity, mode, z)
    field = _field(cavity, mode, focus.x, focus.y, z)
    for number, (axis, component) in enumerate(_NAMES.items()):
        if axis == focus.axis or np.abs(field[axis]).max() > _NEGLIGIBLE * focus.top:
            along.plot(z, field[axis], color=COLOURS[number], linestyle=DASHES[number], label=component)
    along.axhline(0, color="black", linewidth=0.8)
    place = f"at x = {_length(focus.x)}, y = {_length(focus.y)}" if focus.x or focus.y else "on the axis"
    along.set_title(f"{name}\n{place}")
    label(along, _Z, ("E", "V/m"))
    tight = {"borderaxespad": 0, "handlelength": 1.6, "columnspacing": 0.7, "handletextpad": 0.3}
    along.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **tight)

    up = AY if (focus.y and not focus.x) or focus.axis == AY else AX
    other = (focus.y, focus.x)[up]
    half = _half_sizes(cavity, mode)[up]
    half = half if isinstance(cavity.aperture, Rectangle) else sqrt(half**2 - other**2)
    across = np.linspace(-half, half, 121)[:, None]
    x, y = (across, other) if up == AX else (other, across)
    whole = bool(cavity.components.keys() & {AX, AY})  # arrows of Ez alone would mislead
    _draw_plane(side, np.meshgrid(z, across), _field(cavity, mode, x, y, z)[[focus.axis, AZ, up]], whole, focus.top)
    side.set_title(f"at {'yx'[up]} = {_length(other)}")
    label(side, _Z, ("xy"[up], "m"))

    x, y, inside = _grid(cavity, mode, 121)
    field = _field(cavity, mode, x, y, focus.z)
    image = _draw_plane(section, (x, y), field[[focus.axis, AX, AY]], inside, focus.top)
    if not inside.all():
        image.set_clip_path(section.add_patch(Circle((0, 0), x.max(), fill=False, linewidth=0.8)))
    if 0.25 < x.max() / y.max() < 4:
        section.set_aspect("equal")
    section.set_title(f"at z = {_length(focus.z)}")
    label(section, ("x", "m"), ("y", "m"))
    bar = section.figure.colorbar(image, cax=section.inset_axes((1.04, 0, 0.05, 1)))
    label_axis(bar.ax.yaxis, (_NAMES[focus.axis], "V/m"), -focus.top, focus.top)


def _draw_plane(axes: Axes, grid: Sequence[Reals], field: Reals, where: np.ndarray | bool, top: float) -> AxesImage:
    """`field` holds the component to colour, and then the two in the plane, which get arrows `where`."""
    across, up = grid
    colours, *in_plane = field
    extent = across.min(), across.max(), up.min(), up.max()
    image = axes.imshow(colours, "coolwarm", vmin=-top, vmax=top, origin="lower", extent=extent, aspect="auto")
    axes.grid(False)
    arrows = np.zeros(colours.shape, bool)
    arrows[np.ix_(*(((np.arange(_ARROWS) + 0.5) * size / _ARROWS).astype(int) for size in colours.shape))] = True
    arrows &= where
    if (longest := np.hypot(*in_plane)[arrows].max(initial=0)) > _NEGLIGIBLE * top:
        vectors = (values[arrows] for values in (across, up, *in_plane))
        axes.quiver(*vectors, pivot="middle", scale=1.1 * _ARROWS * max(top, longest), width=0.005, minlength=0)
    return image


def _length(metres: float) -> str:
    return with_prefix(metres, "m", 3) if abs(metres) > 1e-12 else "0"
