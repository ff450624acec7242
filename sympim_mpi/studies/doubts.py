"""How far a threshold can be trusted: what the linear system leaves out, each to first order."""

from dataclasses import replace
from math import pi

import numpy as np

from sympim_mpi.beam.particles import UX, UZ
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.linac.line import Line
from sympim_mpi.linac.reference import Orbit
from sympim_mpi.studies.crossings import SEARCH_UNKNOWNS
from sympim_mpi.studies.feedback import Feedback, Part
from sympim_mpi.studies.optics import TIME
from sympim_mpi.studies.response import exponents, moving_modes
from sympim_mpi.studies.roots import Root
from sympim_mpi.studies.sample import Sample

_LARGEST_SWING = 6.0
_IN_STEP = 1e-9  # relative distance from a harmonic of the bunch rate, within which a set field counts as on it


def with_half_the_step(orbit: Orbit) -> Orbit:
    """The same phases and times, on a finer clock."""
    line = orbit.line
    finer = Line(line.deck, replace(line.clock, step=line.clock.step / 2), returns=line.returns)
    for element, speeds in zip(line.elements, orbit.speeds, strict=True):
        finer.elements.append(finer.element(element.station, *speeds, element.gamma)._replace(steady=element.steady))
    return replace(orbit, line=finer)


def model_errors(root: Root, sample: Sample, finer: Feedback, charged: Feedback) -> dict[str, float]:
    """Relative errors of the current. The bunch's centre is given with half the step, and with its charge."""
    part, feedback = root.part, root.part.feedback

    def gain(system: Feedback, weights: Reals) -> float:
        """What a system's wake adds to the growth rate; a change of 1 % is made up by 1 % of the current."""
        own = Part.of(system, part.lines, part.harmonics, weights)
        return complex(root.left @ own.flow(root.s, own.delayed(root.s)) @ root.right).real / root.slope.real

    centre = gain(feedback, np.eye(len(sample.weights))[0])
    spread = abs(gain(feedback, sample.weights - sample.slice_weights))
    length = gain(feedback, sample.slice_weights) - centre
    own_wake = abs(gain(charged, charged.weights) - centre)
    bunch_time = float(np.ptp(sample.points[:, TIME]))
    together = _together(feedback, bunch_time)
    leverage = abs(root.slope / root.slope.real)  # where the wake mostly shifts the frequency, its phase counts
    # Over a gap the mode decays by this many e-folds, which a part of the pattern's harmonics cannot follow.
    swing = -shares(root) @ feedback.poles[part.lines].real * np.ptp(np.cumsum(feedback.pattern - 1))
    is_cut = 2 * len(feedback.pattern) * feedback.passes > SEARCH_UNKNOWNS
    return {
        "pattern": float(is_cut and swing * feedback.slot > _LARGEST_SWING),
        "root_finding": root.error,
        # Half the step leaves a quarter of its error. This and the next have room for higher orders.
        "discretisation": 1.5 * abs(gain(finer, finer.weights) - centre),
        "own_wake": 1.5 * own_wake,
        # A neighbour's unfinished wake is about as strong as a bunch's own.
        "overlap": _overlap(root, together, bunch_time) + own_wake * (together.sum(axis=2).max() - 1),
        # The sample has each spread's own effect, but not their products.
        "bunch_shape": leverage * sample.form_error + spread * (spread + abs(length)),
    }


def shares(root: Root) -> Reals:
    """Each line's share of the root: how strongly its own damping acts on the growth rate."""
    part = root.part
    own = np.abs((root.left * part.gaps * root.right).reshape(len(part.lines), -1).sum(axis=1))
    return own / own.sum()


def _together(feedback: Feedback, bunch_time: float) -> Reals:
    """[cavity, pass, pass]: how many slots of one pass share the cavity with a bunch of the other."""
    orbit = feedback.orbit
    entries, exits = (np.array([[at.time for at in lap] for lap in ends]).T for ends in (orbit.entries, orbit.exits))
    transits = exits - entries
    within = (transits[:, :, None] + transits[:, None]) / 2 + bunch_time
    apart = feedback.times[:, :, None] - feedback.times[:, None]
    return np.floor((within - apart) / feedback.slot) - np.floor((-within - apart) / feedback.slot)


def _overlap(root: Root, together: Reals, bunch_time: float) -> float:
    """The error if a bunch missed half of each neighbour's wake, and its tail met half of its head's."""
    part, feedback = root.part, root.part.feedback
    wake = part.delayed(root.s)
    heeded, left = (
        np.abs(vector).reshape(len(part.lines), -1)
        for vector in (root.left @ part.flow(root.s, wake), wake @ root.right)
    )
    # Within one bunch, a line and its conjugate cancel but for the phase between head and tail.
    cancelling = 1 - np.minimum(1.0, np.abs(feedback.poles[part.lines]) * bunch_time)
    others = together[feedback.cavity[part.lines]] - cancelling[:, None, None] * np.eye(feedback.passes)
    return float(np.einsum("il,ilk,ik", heeded, others, left)) * root.current / (2 * abs(root.slope.real))


def field_shift(feedback: Feedback, current: float) -> tuple[float, int, int]:
    """The largest change of a cavity's voltage from the first bunch to the steady state, over pc/e.

    Also the cavity, and the mode that changes most there. A held mode changes only if it is out of step.
    """
    orbit, period = feedback.orbit, len(feedback.pattern)
    line, worst = orbit.line, (0.0, 0, 0)
    for cavity, element in enumerate(line.elements):
        station, moving = element.station, moving_modes(element.station)
        turns = station.drive_frequencies * feedback.slot
        in_step = np.abs(turns - np.rint(turns)) <= _IN_STEP * turns
        free, times = exponents(station)[moving], feedback.times[cavity]
        # The steady wake of all bunches, at each harmonic of the pattern.
        beats = free[:, None] * feedback.slot - 2j * pi * np.arange(period) / period
        for lap, time in enumerate(times):
            step = round(time / line.clock.step)
            first = orbit.amplitudes_at(cavity, step)
            steady = orbit.excitations[cavity].steady * line.clock.phasors(station.drive_frequencies, step)
            change = np.where(station.rates > 0, steady - first, 0.0)
            loading = np.zeros(beats.shape, complex)
            for other, responses in enumerate(feedback.responses):
                older = np.floor((times[other] - time) / feedback.slot) + 1
                since = time - times[other] + older * feedback.slot
                left = feedback.weights @ responses[cavity].deposit * np.exp(free * since)
                lags = np.exp(-2j * pi * (np.arange(period) * older % period) / period)
                loading -= current * feedback.charge * left[:, None] * lags * feedback.harmonics / np.expm1(beats)
            by_slot = period * np.fft.ifft(loading)[:, feedback.pattern > 0]
            sizes = np.abs(change)
            sizes[moving] = np.abs(change[moving, None] + by_slot).max(axis=1)
            sizes += np.where(in_step, 0.0, np.abs(first) + np.abs(steady) - np.abs(change))

            voltages = np.abs(station.cavity.transit(orbit.speeds[cavity][0])) / line.species.rest_voltage
            voltages *= station.cavity.column("azimuthal") == 0
            voltages[moving] = 2 * np.abs(feedback.responses[lap][cavity].kick[0, UZ, : len(moving)])
            sizes *= voltages / np.linalg.norm(orbit.exits[lap][cavity].phase[UX:])
            worst = max(worst, (float(sizes.sum()), cavity, int(sizes.argmax())))
    return worst
