"""Projections of the bunch, before and after the run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.samples import ThinnedBunch, bunch_after, bunch_before
from sympim_mpi.plots.style import COLOURS, Picture, label, panels
from sympim_mpi.storage.folder import BEAM

_MOST_DOTS = 3000  # a larger bunch is drawn as a density
_FAINTEST = 1e-3  # of the densest bin
_X, _Y, _Z, _PX, _PY, _ENERGY = range(6)
_QUANTITIES = (
    ("x", "m"),
    ("y", "m"),
    ("z from the centre", "m"),
    ("px", "eV/c"),
    ("py", "eV/c"),
    ("Kinetic energy", "eV"),
)
_PLANES = ((_Z, _ENERGY), (_X, _PX), (_Y, _PY), (_X, _Y))
_CAPTIONS = {
    "Before": "Before the run: the deck's bunch at t = 0, without a train's jitter.",
    "After": "After the run: the last bunch, at one instant.",
}


def draw_phase_space(results: RunFolder) -> Picture | None:
    samples = _samples(results)
    captions = dict(_CAPTIONS)
    if results.is_ring:
        captions["After"] = "After the run: the first bunch of the fill, at one instant."
    tables = {when: _coordinates(sample) for when, sample in samples.items()}
    if len(samples) == 2 and not any(map(_is_spread, tables["Before"][_PX:])):
        del samples["Before"], tables["Before"]
        captions["After"] += " It began with no spread in its momenta."
    planes = [plane for plane in _PLANES if any(_is_spread(table[row]) for table in tables.values() for row in plane)]
    if not planes:
        return None
    size = (max(6, 0.6 + 3.1 * len(planes)), 0.5 + 3.1 * len(samples))
    figure, all_axes = panels(results.title, len(samples), len(planes), size)
    for row, (when, sample) in zip(all_axes.reshape(len(samples), -1), samples.items(), strict=True):
        weights = _weights(sample)
        for axes, (across, up) in zip(row, planes, strict=True):
            _project(axes, tables[when], (across, up), weights)
            label(axes, _QUANTITIES[across], _QUANTITIES[up])
        count = f"{len(weights):,} of " * (len(weights) < sample.total) + f"{sample.total:,}"
        row[0].set_title(f"{when}: {count} macroparticle{'s' * (sample.total > 1)}")
    if any(len(sample.weights) > _MOST_DOTS for sample in samples.values()):
        bar = figure.colorbar(ScalarMappable(LogNorm(_FAINTEST, 1)), ax=all_axes, aspect=20 * len(samples), pad=0.01)
        bar.set_ticks([1e-3, 1e-2, 1e-1, 1], labels=["0.001", "0.01", "0.1", "1"])
        bar.set_label("Charge density over the panel's peak")
    caption = " ".join([*(captions[when] for when in samples), "The head is on the right."])
    return Picture("phase-space", caption, figure)


def _weights(sample: ThinnedBunch) -> Reals:
    """A bunch with no charge has none of its own."""
    return sample.weights if sample.weights.sum() > 0 else np.ones(len(sample.weights))


def _coordinates(sample: ThinnedBunch) -> Reals:
    coordinates = np.vstack([sample.positions, sample.momenta[:2], sample.kinetic_energies])
    coordinates[_Z] -= coordinates[_Z, 0]  # exact, so particles at one z end at 0
    coordinates[_Z] -= np.average(coordinates[_Z], weights=_weights(sample))
    return coordinates


def _is_spread(values: Reals) -> bool:
    """Whether they differ by more than round-off."""
    return bool(np.ptp(values) > max(1e-11 * np.abs(values).max(), 1e-15))


def _samples(results: RunFolder) -> dict[str, ThinnedBunch]:
    samples = {}
    try:
        if not results.is_ring:  # which may reshape the deck's bunch to its equilibrium
            samples["Before"] = bunch_before(results)
    except InputError as error:
        results.notes.append(f"The bunch before the run is missing: {str(error).rstrip('.')}.")
    if not (results.folder / BEAM).exists():
        results.notes.append(f"The bunch after the run is missing: there is no {BEAM}, which comes at the finish.")
    elif (after := bunch_after(results.folder / BEAM)).total:
        samples["After"] = after
    else:
        results.notes.append(f"The bunch after the run is missing: {BEAM} holds no particle.")
    return samples


def _project(axes: Axes, coordinates: Reals, plane: tuple[int, int], weights: Reals) -> None:
    x, y = (coordinates[row] for row in plane)
    limits = [_limits(coordinates[row], 5e-3 if row <= _Z else 5.0) for row in plane]
    if len(x) <= _MOST_DOTS:
        axes.plot(x, y, "o", color=COLOURS[0], markersize=np.clip(60 / len(x) ** 0.5, 1.5, 6), markeredgewidth=0)
    else:
        # An odd number of bins puts a coordinate with no spread in the middle of one.
        density, *_ = np.histogram2d(x, y, 101 if len(x) > 30_000 else 61, limits, weights=weights)
        shown = np.ma.masked_equal(density.T / density.max(), 0)
        extent = (*limits[0], *limits[1])
        axes.imshow(
            shown,
            norm=LogNorm(_FAINTEST, 1),
            origin="lower",
            extent=extent,
            aspect="auto",
            interpolation="nearest",
            zorder=2,
        )
    axes.set(xlim=limits[0], ylim=limits[1])


def _limits(values: Reals, about_zero: float) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    size = max(abs(low), abs(high))
    # A spread that is only round-off is not magnified.
    margin = 0.06 * (high - low) if _is_spread(values) else 0.01 * size or about_zero
    return low - margin, high + margin
