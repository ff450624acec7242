"""How far a threshold can be trusted: what the linear system leaves out, each to first order."""

from math import pi

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.selection import select
from sympim_mpi.lattice.physics import TIME
from sympim_mpi.studies.threshold.crossings import SEARCH_UNKNOWNS
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part
from sympim_mpi.studies.threshold.response import exponents, moving_modes
from sympim_mpi.studies.threshold.roots import Root
from sympim_mpi.studies.threshold.sample import Sample

_LARGEST_SWING = 6.0
_IN_STEP = 1e-9  # relative distance from a harmonic of the bunch rate, within which a set field counts as on it
_HIGHER_ORDERS = 1.5  # the room that a first-order estimate leaves for them
_MOST_QUADRATURE = 10.0  # where T vanishes, the beam's slope drives the mode instead
_MOST_NEIGHBOURS = 2000


def model_errors(root: Root, sample: Sample, finer: BreakupLoop, is_thick: NDArray[np.bool_]) -> dict[str, float]:
    """Relative errors of the current. `finer` has the bunch's centre with half the step.

    `is_thick` says of each cavity whether the deck has it stepped, so that its map only stands for it.
    """
    part, loop = root.part, root.part.loop

    def gain(system: BreakupLoop, weights: Reals) -> float:
        """What a system's wake adds to the growth rate; a change of 1 % is made up by 1 % of the current."""
        own = Part.of(system, part.resonances, part.harmonics, weights)
        return complex(root.left @ own.gain(root.s) @ root.right).real / root.slope.real

    centre = gain(loop, np.eye(len(sample.weights))[0])
    spread = abs(gain(loop, sample.weights - sample.slice_weights))
    length = gain(loop, sample.slice_weights) - centre
    leverage = abs(root.slope / root.slope.real)  # where the wake mostly shifts the frequency, its phase counts
    # Over a gap the mode decays by this many e-folds, which a part of the pattern's harmonics cannot follow.
    swing = -shares(root) @ loop.poles[part.resonances].real * np.ptp(np.cumsum(loop.pattern - 1))
    is_cut = 2 * len(loop.pattern) * loop.passes > SEARCH_UNKNOWNS
    own_wake, overlap = _within_a_passage(root, float(np.ptp(sample.points[:, TIME])), is_thick)
    return {
        "pattern": float(is_cut and swing * loop.slot > _LARGEST_SWING),
        "root_finding": root.error,
        # Half the step leaves at most a quarter of its error.
        "discretisation": _HIGHER_ORDERS * abs(gain(finer, finer.weights) - centre),
        "own_wake": _HIGHER_ORDERS * own_wake,
        "overlap": _HIGHER_ORDERS * overlap,
        # The sample has each spread's own effect, but not their products.
        "bunch_shape": leverage * sample.form_error + spread * (spread + abs(length)),
    }


def shares(root: Root) -> Reals:
    """Each resonance's share of the root: how strongly its own damping acts on the growth rate."""
    part = root.part
    own = np.abs((root.left * part.gaps * root.right).reshape(len(part.resonances), -1).sum(axis=1))
    return own / own.sum()


def _within_a_passage(root: Root, bunch_time: float, is_thick: NDArray[np.bool_]) -> tuple[float, float]:
    """The errors from a bunch's own wake, and from taking bunches that share a cavity in turn.

    If a bunch meets a further share F of what another leaves, the current changes by I × heeded F left / Re slope.
    """
    part, loop = root.part, root.part.loop
    shape = len(part.resonances), loop.passes
    heeded = (root.left @ part.gain(root.s)).reshape(shape) * root.current / root.slope.real
    left = part.wake(root.s, root.right).reshape(shape)
    cavities, poles = loop.cavity[part.resonances], loop.poles[part.resonances]
    transits = np.array([own.visit.exit.time - own.visit.entry.time for own in loop.responses])[loop.order[cavities]]

    # A map gives a bunch half of its own wake. A real field adds a part in quadrature, and so does the head's
    # wake at the tail. It also decays on the way.
    own, omega = heeded * left, np.abs(poles.imag)[:, None]
    of_field = _in_quadrature(loop, part.resonances, is_thick)
    quadrature = of_field[:, None] + np.minimum(0.5, omega * bunch_time / 4)
    decay = shares(root) @ (is_thick[cavities] * -poles.real * transits.max(axis=1))
    bending = shares(root) @ (of_field * _self_focusing(root)) / 6  # a lens spread over L changes M₁₂ by L/6f
    own_wake = abs(own.sum()) / 2 + abs((own * quadrature * np.sign(poles.imag)[:, None]).sum()) + decay + bending

    # A bunch that follows another by t < T, the transit time, misses (1 − t/T)²/2 of its wake, and lends it as much.
    reach = min(_MOST_NEIGHBOURS, int(transits.max() / loop.slot) + 1)
    times, within = loop.times[cavities], (transits[:, :, None] + transits[:, None]) / 2
    apart, missed = times[:, :, None] - times[:, None], np.zeros((*shape, loop.passes), complex)
    for slots in range(-reach, reach + 1):
        older = slots - np.rint(apart / loop.slot)
        since = apart + older * loop.slot
        turns = (poles[:, None, None] - root.s) * since - 2j * pi * part.harmonics[:, None, None] * older / len(
            loop.pattern
        )
        is_inside = np.abs(since) < within
        missed -= is_inside * np.sign(since) * (1 - np.abs(since) / within) ** 2 / 2 * np.exp(turns * is_inside)
    return float(own_wake), float(abs(np.einsum("il,ilk,ik", heeded, missed, left)))


def _self_focusing(root: Root) -> Reals:
    """For each resonance, the cavity's length over the focal length of a kick as strong as a bunch's peak wake."""
    loop, resonances = root.part.loop, root.part.resonances
    response = root.current * loop.charge * loop.pattern.max() * loop.machine.physics.species.rest_voltage
    result = np.zeros(len(resonances))
    for number in np.unique(loop.cavity[resonances]):
        own = loop.cavity[resonances] == number
        for visit in (loop.responses[each].visit for each in loop.order[number, : loop.counts[number]]):
            assert visit.kick
            gradients = (np.abs(visit.kick.couplings[1:3, loop.mode[resonances][own]]) ** 2).sum(axis=0)
            focusing = abs(response) * gradients * c / np.abs(loop.poles[resonances][own].imag) / visit.entry.momentum
            result[own] = np.maximum(result[own], focusing * visit.length)
    return result


def _in_quadrature(loop: BreakupLoop, resonances: NDArray[np.int_], is_thick: NDArray[np.bool_]) -> Reals:
    """For each, about ∫f² dz / k|T|²: what a thick cavity's field adds to a charge's own wake, over the wake itself."""
    result = np.zeros(len(resonances))
    for number in np.unique(loop.cavity[resonances][is_thick[loop.cavity[resonances]]]):
        own, first = loop.cavity[resonances] == number, loop.responses[loop.order[number, 0]]
        cavity, speed = (
            select(first.station.cavity, tuple(loop.mode[resonances][own].tolist())),
            first.visit.entry.speed,
        )
        squares = 0.75 * cavity.peak_fields() ** 2 * cavity.length  # between a flat field's and a wave's
        wakes = 2 * pi * cavity.column("frequency") / speed * np.abs(cavity.transit(speed)) ** 2
        # In a gap shorter than a radian the part in quadrature vanishes again.
        short = 2 * pi * cavity.column("frequency") * cavity.length / speed
        result[own] = np.minimum(squares / np.maximum(wakes, 1e-300), np.where(short < 3, short / 6, _MOST_QUADRATURE))
    return result


def field_shift(loop: BreakupLoop, current: float) -> tuple[float, int, int]:
    """The largest change of a cavity's voltage from its design field to the steady state, over pc/e.

    Also the cavity, and the mode that changes most there. A held mode changes only if it is out of step.
    """
    route, period, worst = loop.machine.route, len(loop.pattern), (0.0, 0, 0)
    for station, excitation in zip(route.stations, route.excitations, strict=True):
        cavity, moving, turns = station.number, moving_modes(station), station.drive_frequencies * loop.slot
        in_step = np.abs(turns - np.rint(turns)) <= _IN_STEP * turns
        free, times = exponents(station)[moving], loop.times[cavity]
        responses = [loop.responses[number] for number in loop.order[cavity, : loop.counts[cavity]]]
        # The steady wake of all bunches, at each harmonic of the pattern.
        beats = free[:, None] * loop.slot - 2j * pi * np.arange(period) / period
        for time, response in zip(times, responses, strict=False):
            first = excitation.design_at(station, time)
            steady = excitation.steady * np.exp(2j * pi * station.drive_frequencies * time)
            change = np.where(station.rates > 0, steady - first, 0.0)
            loading = np.zeros(beats.shape, complex)
            for other_time, other in zip(times, responses, strict=False):
                older = np.floor((other_time - time) / loop.slot) + 1
                left = loop.weights @ other.deposit * np.exp(free * (time - other_time + older * loop.slot))
                lags = np.exp(-2j * pi * (np.arange(period) * older % period) / period)
                loading -= current * loop.charge * left[:, None] * lags * loop.harmonics / np.expm1(beats)
            by_slot = period * np.fft.ifft(loading)[:, loop.pattern > 0]
            sizes = np.abs(change)
            sizes[moving] = np.abs(change[moving, None] + by_slot).max(axis=1)
            sizes += np.where(in_step, 0.0, np.abs(first) + np.abs(steady) - np.abs(change))
            sizes *= response.gains / response.visit.exit.momentum
            worst = max(worst, (float(sizes.sum()), cavity, int(sizes.argmax())))
    return worst
