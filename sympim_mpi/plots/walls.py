"""A cavity's wall, with the field of each solved mode."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from scipy.constants import c

from sympim_mpi.cavity.walls.solved import CrossSection, SolvedWall
from sympim_mpi.plots.style import COLOURS, Picture, house_style, label, legend, panels, plain, with_prefix
from sympim_mpi.storage.drawings import write

MODES_ON_A_PAGE = 12
MOST_DRAWN = 20 * MODES_ON_A_PAGE
_ARROWS = 400  # at most, in one panel
# The four small triangles in an element, by its corners (0, 1, 2) and the middles of its sides.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])


def write_wall(key: str, solved: SolvedWall, section: CrossSection, title: str, folder: Path) -> Iterator[Path]:
    """Pictures of the first polarisation of every mode, a page at a time."""
    names = [polarised.name for polarised in solved.polarised if not polarised.second]
    if solved.fundamental is not None:
        names[solved.fundamental] += " (fundamental)"
    outline = solved.wall.outline
    shape = float(np.ptp(outline.real)) / solved.wall.radius
    heading = f"{plain(title, 40)}: " * bool(title) + f"{key}, |E| of each mode at 1 J, and its direction at θ = 0"
    for page, first in enumerate(range(0, min(len(names), MOST_DRAWN), MODES_ON_A_PAGE), start=1):
        modes = range(first, min(first + MODES_ON_A_PAGE, len(names)))
        columns = min(len(modes), 1 if shape > 6 else 2 if shape > 2.5 else 3)
        rows = -(-len(modes) // columns)
        height = float(np.clip((13 / columns - 1.5) / shape, 0.7, 4)) + 0.75
        with house_style():
            figure, all_axes = panels(heading, rows, columns, (13, 0.4 + rows * height))
            for mode, axes in zip(modes, all_axes, strict=False):
                peak = _draw_field(axes, section.points, section.electric[mode], to_scale=shape < 25)
                axes.plot(outline.real, outline.imag, color="black")
                frequency = with_prefix(solved.modes[mode].field.frequency, "Hz", 7)
                axes.set_title(f"{names[mode]}, {frequency}; darkest at {with_prefix(peak, 'V/m', 3)}")
                label(axes, ("z", "m"), ("r", "m"))
            for axes in all_axes[len(modes) :]:
                axes.remove()
            png = Picture(key, "", figure).png()
        yield write(folder / f"wall-{key.replace('.', '-')}-{page}.png", png)


def write_speeds(key: str, solved: SolvedWall, title: str, folder: Path) -> Path:
    """R/Q of the strongest monopoles and dipoles, against the beam's speed."""
    betas = np.linspace(max(0.02, 0.4 * solved.modes[solved.fundamental or 0].best_beta()), 1, 300)
    orders = sorted({mode.field.azimuthal for mode in solved.modes} & {0, 1})
    with house_style():
        heading = f"{plain(title, 40)}: " * bool(title) + f"{key}, against the speed"
        figure, all_axes = panels(heading, len(orders), 1, (10, 0.4 + 3.2 * len(orders)))
        for m, axes in zip(orders, all_axes, strict=True):
            curves = {
                name: mode.r_over_q_curve(betas) * ((np.pi * mode.field.frequency) ** 2 / c) ** m
                for name, mode, second in solved.polarised
                if mode.field.azimuthal == m and not second
            }
            for name in sorted(curves, key=lambda name: -curves[name].max())[: len(COLOURS)]:
                axes.plot(100 * betas, curves[name], label=name)
            label(axes, ("Speed, in per cent of c", ""), ("Kick factor", "V/C/m") if m else ("R/Q", "Ohm"))
            legend(axes)
        png = Picture(key, "", figure).png()
    return write(folder / f"wall-{key.replace('.', '-')}-speeds.png", png)


def _draw_field(axes: Axes, points: np.ndarray, electric: np.ndarray, *, to_scale: bool) -> float:
    """Returns the field at the top of the colour scale."""
    corners = (points.shape[1] * np.arange(len(points))[:, None, None] + _QUARTERS).reshape(-1, 3)
    size = np.linalg.norm(electric, axis=0)
    areas = (
        np.abs(((points[:, 1] - points[:, 0]) / (points[:, 2] - points[:, 0])).imag)
        * np.abs(points[:, 2] - points[:, 0]) ** 2
    )
    # The infinite field in the few small elements at a sharp corner must not set the scale.
    peak = float(np.quantile(size.max(axis=1), 0.99, weights=areas, method="inverted_cdf"))
    mesh = Triangulation(points.real.ravel(), points.imag.ravel(), corners)
    axes.tripcolor(mesh, size.ravel(), shading="gouraud", cmap="YlOrRd", vmin=0, vmax=peak)
    centres = points[:, 3:].mean(axis=1)
    along, across = electric[:2, :, 3:].mean(axis=2) / peak
    spacing = max(np.sqrt(areas.sum() / 2 / _ARROWS), np.ptp(points.real) / 120)
    _, shown = np.unique(np.round(centres / spacing), return_index=True)
    shrink = np.maximum(1, np.hypot(along, across))
    vectors = (values[shown] for values in (centres.real, centres.imag, along / shrink, across / shrink))
    arrows = {"units": "x", "scale": 0.6 / spacing, "width": spacing / 12, "minlength": 0.5}
    axes.quiver(*vectors, pivot="middle", **arrows)
    axes.grid(False)
    axes.set_ylim(0, 1.05 * points.imag.max())
    axes.margins(x=0.01)
    axes.set_aspect("equal" if to_scale else "auto")
    return peak
