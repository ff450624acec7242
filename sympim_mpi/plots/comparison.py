"""One deck in several models of its cavities."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.plots.bunches import by_slot, draw_columns, slot_axis
from sympim_mpi.plots.energy import Account, ledger
from sympim_mpi.plots.modes import mode_label
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import (
    COLOURS,
    TIME,
    Picture,
    Quantity,
    label,
    legend_below,
    line_style,
    panels,
    with_prefix,
)

_MODES_SHOWN = 6
_CHANGES = {"energy_gain_eV": "Energy gain", "kick_x_eV": "Kick in x", "kick_y_eV": "Kick in y"}


def draw_comparison(runs: dict[str, RunFolder]) -> Iterator[Picture]:
    """`runs` are named by their model."""
    first, *_ = every = list(runs.values())
    if not all(run.steps.rows for run in every):
        return
    figure, (changes, modes, beam, field) = panels(first.title, 2, 2, (11, 7), height_ratios=[1.3, 1])
    for number, (name, run) in enumerate(runs.items()):
        curves = ledger(run)
        curves.draw(beam, Account.BEAM, label=name.capitalize(), **line_style(number))
        curves.draw(field, Account.FIELD, **line_style(number))
    label(beam, TIME, ("Gained by the beam", "J"))
    label(field, TIME, ("Gained by the field", "J"))

    beams = [run.summary.beam for run in every if run.summary]
    if len(beams) == len(runs):
        values = np.array([[getattr(bunch, key) or 0.0 for key in _CHANGES] for bunch in beams])
        shown = np.flatnonzero(np.abs(values).max(axis=0) >= 1e-12 * np.abs(values).max())
        _bars(
            changes,
            [list(_CHANGES.values())[n] for n in shown],
            values[:, shown],
            ("The last bunch, per particle", "eV"),
        )
    else:
        changes.remove()
    if first.peak_energies.any() and all(len(run.modes) == len(first.modes) for run in every):
        ends = [[run.steps.row(n)["mode_energy_J"] for n in (0, run.steps.rows - 1)] for run in every]
        gains = np.nan_to_num(np.diff(ends, axis=1)[:, 0])
        order = np.argsort(-np.abs(gains).max(axis=0), kind="stable")
        shown = order[np.any([run.peak_energies[order] for run in every], axis=0)][:_MODES_SHOWN]
        _bars(
            modes,
            [mode_label(first.modes, int(n)) for n in shown],
            gains[:, shown],
            ("Energy gained by the modes", "J"),
        )
    else:
        modes.remove()
    legend_below(figure, beam)
    caption = (
        "What the last bunch and the modes that changed most have gained in each model. Each group of bars has its "
        "own scale. Below, the gains against time. Only the thick model shows what happens within a cavity."
    )
    yield Picture("comparison", caption, figure)

    if x := slot_axis(first):
        last = [max(run.passes for run in every) - 1]
        series = {
            name.capitalize(): envelope
            for name, run in runs.items()
            for envelope in by_slot(run.bunches, last).values()
        }
        if picture := draw_columns(first, series, x, "bunches", "Each bunch as it leaves, in each model."):
            yield picture


def _bars(axes: Axes, names: list[str], values: np.ndarray, quantity: Quantity) -> None:
    """`values` is [model, name]. The figures differ by many decades, so each is scaled to its longest bar."""
    largest = np.abs(values).max(axis=0)
    height = 0.8 / len(values)
    lengths = values / np.where(largest > 0, largest, 1.0)
    for number, of_model in enumerate(lengths):
        places = np.arange(len(names)) + height * (number + 0.5) - 0.4
        axes.barh(places, of_model, 0.95 * height, color=COLOURS[number])
        for place, length, value in zip(places, of_model, values[number], strict=True):
            text = with_prefix(value, quantity[1])
            axes.annotate(text, (max(length, 0), place), (3, 0), textcoords="offset points", va="center", size=8)
    low, high = min(lengths.min(), 0), max(lengths.max(), 0)
    span = high - low or 1.0
    axes.set(xlim=(low - 0.03 * span, high + 0.25 * span), ylim=(max(len(names), 3) - 0.5, -0.5), xticks=[])
    axes.set_yticks(range(len(names)), names)
    axes.grid(False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_title(f"{quantity[0]}; each group to its own scale")
