"""The energy of each mode against time, and the spectrum at the end."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import (
    COLOURS,
    GREY,
    STEADY,
    TIME,
    Picture,
    label,
    legend,
    line_style,
    logarithmic,
    panels,
    plain,
)
from sympim_mpi.plots.summary import ModeSummary

_APART = 1e3  # modes that are this much fuller than the next have a panel of their own
_MOST_STEMS = 300


def mode_label(modes: list[ModeSummary], index: int) -> str:
    several = modes[0].cavity != modes[-1].cavity
    return plain(modes[index].name) + f" of cavity {modes[index].cavity}" * several


def by_name(modes: list[ModeSummary], energies: Reals) -> list[list[int]]:
    """The numbers of the modes that hold energy, grouped by their name and with the fullest first."""
    groups = defaultdict(list)
    for index in np.argsort(-energies, kind="stable")[: np.count_nonzero(energies)].tolist():
        groups[modes[index].name].append(index)
    return list(groups.values())


def fullest(modes: list[ModeSummary], energies: Reals) -> dict[str, list[int]]:
    """The modes that get a colour, by their label and fullest first. Among many, those of one name share a colour."""
    groups = by_name(modes, energies)[: len(COLOURS)]
    if np.count_nonzero(energies) <= len(COLOURS):
        groups = sorted(([index] for group in groups for index in group), key=lambda group: -energies[group[0]])
    labelled: dict[str, list[int]] = {}
    for group in groups:
        name = f"{plain(modes[group[0]].name)}, {len(group):,} cavities" if group[1:] else mode_label(modes, group[0])
        # Two long names may be shortened alike.
        labelled[f"{name} (mode {group[0]})" if name in labelled else name] = group
    return labelled


def _others(groups: dict[str, list[int]], among: np.ndarray) -> list[int]:
    return sorted(set(among.tolist()).difference(*groups.values()))


def draw_modes(results: RunFolder) -> Picture | None:
    steps = results.steps
    peaks = results.peak_energies
    groups = fullest(results.modes, peaks)
    # The fullest lies on top.
    styles: list[dict[str, Any]] = [
        line_style(number) | {"zorder": 2.4 - number / 100} for number in range(len(groups))
    ]
    is_summed = any(group[1:] for group in groups.values())
    if others := _others(groups, np.flatnonzero(peaks)):
        groups[f"Sum of {len(others):,} others"] = others
        styles.append({"color": GREY, "zorder": 2})
    if not groups:
        return None
    curves = steps.envelope(len(groups))
    members = [np.array(group) for group in groups.values()]
    for rows, columns in steps.blocks("time_s", "mode_energy_J"):
        sums = [columns["mode_energy_J"][:, group].sum(axis=1) for group in members]
        curves.add(rows, columns["time_s"], np.column_stack(sums))

    changing = [number for number in range(len(groups)) if curves.varies(number, share=STEADY)]
    if not changing:
        return None
    tops = np.array([curves.size(number) for number in changing])
    parts = np.split(changing, 1 + np.flatnonzero(tops[:-1] > _APART * tops[1:])[:1])
    figure, all_axes = panels(results.title, len(parts), 1, (9, 1.2 + 2.5 * len(parts)), sharex=True)
    for axes, part in zip(all_axes, parts, strict=True):
        for number in part:
            curves.draw(axes, number, label=list(groups)[number], **styles[number])
        # A mode that starts empty comes up from any depth, so the scale leaves out each curve's lowest values.
        filled = [band[band > 0] for band in (curves.band(number)[2] for number in part)]
        reach = [end for band in filled for end in (np.quantile(band, 0.2) / 10, band.max())]
        if max(reach) > 300 * min(reach):
            logarithmic(axes, reach)
        label(axes, y=("Energy", "J"))
        legend(axes)
    label(all_axes[-1], x=TIME)
    caption = "The energy in each mode."
    if is_summed:
        caption += " Modes of one name are summed over the cavities."
    if len(changing) < len(groups) or not peaks.all():
        caption += " Modes that stay empty, or keep their energy, are left out."
    return Picture("modes", caption, figure)


def draw_spectrum(results: RunFolder) -> Picture | None:
    peaks = results.peak_energies
    frequencies = np.array([mode.frequency_Hz for mode in results.modes])
    if len(set(frequencies[peaks > 0])) < 3:
        return None
    groups = fullest(results.modes, peaks)
    shown = {("Highest energy", "J"): peaks}
    caption = "The modes by frequency, with the highest energy that each has held."
    if results.summary and len(results.summary.modes) == len(peaks):
        r_over_q = np.array([mode.r_over_q_Ohm or 0.0 for mode in results.summary.modes])
        if np.count_nonzero(r_over_q) > 1:
            shown["R/Q", "Ω"] = r_over_q
            caption += " R/Q is in the linac convention, at each mode's design speed."
    figure, all_axes = panels(results.title, len(shown), 1, (9, 1 + 2.4 * len(shown)), sharex=True)
    for axes, (quantity, values) in zip(all_axes, shown.items(), strict=True):
        _stems(axes, frequencies, values, groups)
        label(axes, y=quantity)
    label(all_axes[-1], x=("Frequency", "Hz"))
    legend(all_axes[0])
    if any(line.get_marker() == "v" for axes in all_axes for line in axes.lines):
        caption += " A triangle marks a value that is zero or below the scale."
    return Picture("spectrum", caption, figure)


def _stems(axes: Axes, frequencies: Reals, values: Reals, groups: dict[str, list[int]]) -> None:
    floor = logarithmic(axes, values)
    is_crowded = len(values) > _MOST_STEMS
    if not is_crowded:
        axes.vlines(frequencies, floor, values.clip(floor), color="#C8C8C8", linewidth=0.8, zorder=1.8)
    others = _others(groups, np.arange(len(values)))
    colours = zip(groups.items(), COLOURS, strict=False)
    marked = [(name, group, colour, 3 if is_crowded else 6) for (name, group), colour in colours]
    if others:
        marked.append((f"{len(others):,} other" + "s" * (len(others) > 1), others, GREY, 2 if is_crowded else 3))
    for name, numbers, colour, size in marked:
        members = np.array(numbers)
        style: dict[str, Any] = {
            "color": colour,
            "markersize": size,
            "linestyle": "",
            "zorder": 2 + size / 10,
        }
        seen, unseen = members[values[members] > floor], members[values[members] <= floor]
        axes.plot(frequencies[seen], values[seen], marker="o", label=name, **style)
        if len(unseen):
            axes.plot(frequencies[unseen], np.full(len(unseen), floor), marker="v", clip_on=False, **style)
