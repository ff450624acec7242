"""Growth rates: that of a run's mode that grows exponentially, and those that a threshold search found."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.modes import mode_label
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import COLOURS, GREY, TIME, Picture, label, legend, logarithmic, panels, plain, with_prefix
from sympim_mpi.plots.summary import ThresholdSummary

_BINS = 64  # of time, in each of which ln U is averaged
# The bins to fit, and the least rise of ln U over them. The last quarter and half come first. The earlier stretches
# find a growth that ended in saturation or in the loss of the beam, and must be the more distinct.
_STRETCHES = ((48, 64, 2.0), (32, 64, 2.0), *((end // 2, end, 4.0) for end in (56, 48, 40, 32, 24, 16, 12)))
_FEWEST_BINS = 6  # with rows in them; through fewer, one of many noisy modes might run straight by chance
_LARGEST_SCATTER = 0.05  # rms about the straight line, over its rise


class Growth(NamedTuple):
    mode: int
    rate: float  # 1/s, of the amplitude: half that of the energy
    times: Reals  # s: where the fit begins and ends
    energies: Reals  # J: the fit's values there


@np.errstate(all="ignore")  # an empty mode has no logarithm, and then passes no test
def find_growth(results: RunFolder) -> Growth | None:
    """The fullest of the modes whose energy rises along a straight line on a logarithmic scale."""
    if results.steps.rows < _BINS or not results.modes:
        return None
    start, times, logs = _binned(results)
    for first, last, least_rise in _STRETCHES:
        bins = first + np.flatnonzero(np.isfinite(times[first:last]))
        if len(bins) < _FEWEST_BINS:
            continue
        t = times[bins]
        values = logs[bins]
        half = len(bins) // 2
        slopes = _slopes(t, values)
        fits = values.mean(axis=0) + np.outer(t - t.mean(), slopes)
        rises = fits[-1] - fits[0]
        # A mode that is merely being filled grows like a power of the time, so that its slope falls like 1/t.
        # The slopes of the two halves must agree three times better than that.
        bend = np.log(_slopes(t[half:], values[half:]) / _slopes(t[:half], values[:half]))
        grows = (
            (rises > least_rise)
            & (np.abs(bend) < np.log((t[half:].mean() - start) / (t[:half].mean() - start)) / 3)
            & ((values - fits).std(axis=0) < _LARGEST_SCATTER * rises)
            # The rising side of a beat ends no higher than the beat before.
            & (fits[-1] > np.fmax.reduce(logs[:first], initial=-np.inf) + least_rise / 2)
        )
        if grows.any():
            mode = int(np.where(grows, fits[-1], -np.inf).argmax())
            return Growth(mode, float(slopes[mode] / 2), t[[0, -1]], np.exp(fits[[0, -1], mode]))
    return None


def _slopes(times: Reals, values: Reals) -> Reals:
    offsets = times - times.mean()
    slopes: Reals = offsets @ values / (offsets @ offsets)
    return slopes


def _binned(results: RunFolder) -> tuple[float, Reals, Reals]:
    """When the beam comes; and the mean time and mean ln U in each bin, which are nan where it has no row."""
    steps = results.steps
    train = results.deck.beam.train if results.deck else None
    start = train.delay if train else 0.0
    end = float(steps.row(steps.rows - 1)["time_s"])
    # Once a train has ended, the modes decay. A stored beam goes on for far longer than it took to inject.
    if train and train.count and (injecting := train.count / train.frequency) > (end - start) / 2:
        end = min(end, start + injecting)
    counts = np.zeros(_BINS)
    times = np.zeros(_BINS)
    logs = np.zeros((_BINS, len(results.modes)))
    for _, columns in steps.blocks("time_s", "mode_energy_J"):
        bins = np.floor((columns["time_s"] - start) / max(end - start, 1e-300) * _BINS)
        for number in np.unique(bins[(bins >= 0) & (bins < _BINS)]).astype(int):
            in_bin = bins == number
            counts[number] += in_bin.sum()
            times[number] += columns["time_s"][in_bin].sum()
            logs[number] += np.log(columns["mode_energy_J"][in_bin]).sum(axis=0)
    return start, times / counts, logs / counts[:, None]


def draw_growth(results: RunFolder) -> Picture | None:
    if not (growth := find_growth(results)):
        return None
    curve = results.steps.envelope(1)
    name = mode_label(results.modes, growth.mode)
    for rows, columns in results.steps.blocks("time_s", "mode_energy_J"):
        curve.add(rows, columns["time_s"], columns["mode_energy_J"][:, [growth.mode]])
    figure, (axes,) = panels(results.title, 1, 1, (9, 4.2))
    curve.draw(axes, 0, label=name, color=COLOURS[0])
    axes.plot(growth.times, growth.energies, "--", color=COLOURS[1], linewidth=2.2, label="Exponential fit")
    tops = curve.band(0)[2]
    logarithmic(axes, [np.quantile(tops[tops > 0], 0.02) / 3, curve.size(0)])
    rate = f"{growth.rate:.3g} /s"
    folding = with_prefix(1 / growth.rate, "s", 3)
    axes.set_title(f"The amplitude grows at {rate}, that is by a factor e in {folding}")
    label(axes, TIME, ("Energy in the mode", "J"))
    legend(axes)
    mode = results.modes[growth.mode]
    finding = (
        f"The mode {mode.name} of cavity {mode.cavity}, at {with_prefix(mode.frequency_Hz, 'Hz')}, grows "
        f"exponentially. Its amplitude grows at {rate}, that is by a factor e in {folding}."
    )
    caption = "The fullest of the modes that grow exponentially. Its energy grows at twice the amplitude's rate."
    return Picture("growth", caption, figure, finding)


def draw_threshold(search: ThresholdSummary, title: str) -> Picture:
    trials = np.array(sorted((trial.current_A, trial.growth_rate_per_s) for trial in search.trials))
    rows = 2 if search.dangerous_modes else 1
    figure, (axes, *below) = panels(title, rows, 1, (9, 4 * rows))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.plot(*trials.T, color=GREY, linewidth=0.8)
    growing = trials[:, 1] > 0
    for chosen, name, marker, colour in (
        (growing, "Grows", "^", COLOURS[1]),
        (~growing, "Decays", "o", COLOURS[0]),
    ):
        if chosen.any():
            axes.plot(*trials[chosen].T, marker, color=colour, markersize=6, label=name)
    found = "Threshold:" if search.threshold_A else "Stable up to"
    if current := search.threshold_A or search.stable_up_to_A:
        axes.axvline(current, color=COLOURS[2], linestyle="--", label=f"{found} {with_prefix(current, 'A', 4)}")
    axes.set_xlim(left=0)
    label(axes, ("Current", "A"), ("Growth rate", "/s"))
    legend(axes)
    finding = _finding(search)
    caption = "The growth rate of the break-up's amplitude at each current that was tried."
    axes.set_title(plain(finding, 95))
    if search.dangerous_modes:
        _draw_dangerous_modes(below[0], search)
        caption += " Below it, the threshold that each dangerous mode would have by itself, against its frequency."
    return Picture("threshold", caption, figure, finding)


def _draw_dangerous_modes(axes: Axes, search: ThresholdSummary) -> None:
    modes = search.dangerous_modes
    currents = [mode.threshold_A for mode in modes]
    axes.plot([mode.frequency_Hz for mode in modes], currents, "o", color=COLOURS[0], label="A mode by itself")
    for mode in modes:
        if search.mode and (mode.cavity, mode.name) == (search.mode.cavity, search.mode.name):
            named = f"At fault: {plain(mode.name, 16)} of cavity {mode.cavity}"
            axes.plot(mode.frequency_Hz, mode.threshold_A, "*", color=COLOURS[1], markersize=13, label=named)
    if search.threshold_A:
        axes.axhline(search.threshold_A, color=COLOURS[2], linestyle="--", label="All modes together")
        currents.append(search.threshold_A)
    logarithmic(axes, currents)
    label(axes, ("Frequency", "Hz"), ("Threshold", "A"))
    legend(axes)


def _finding(search: ThresholdSummary) -> str:
    if not search.threshold_A:
        return f"The beam is stable up to {with_prefix(limit, 'A', 4)}." if (limit := search.stable_up_to_A) else ""
    finding = f"The threshold is {with_prefix(search.threshold_A, 'A', 4)}."
    if mode := search.mode:
        finding += f" It is set by {mode.name} of cavity {mode.cavity}, at {with_prefix(mode.frequency_Hz, 'Hz')}."
    return finding
