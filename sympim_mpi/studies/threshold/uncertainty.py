"""How far a threshold can be trusted: what the linear system leaves out, each to first order."""

from collections.abc import Sequence
from itertools import combinations
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.selection import select
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.physics import TIME
from sympim_mpi.studies.threshold.crossings import SEARCH_UNKNOWNS
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part
from sympim_mpi.studies.threshold.response import Response, exponents
from sympim_mpi.studies.threshold.roots import Root
from sympim_mpi.studies.threshold.sample import Sample

_LARGEST_SWING = 6.0  # e-folds of a mode within a fill pattern
_IN_STEP = 1e-9  # relative distance from a harmonic of the bunch rate, within which a set field counts as on it
_HIGHER_ORDERS = 1.5  # the room that a first-order estimate leaves for them
_MOST_QUADRATURE = 10.0  # where T vanishes, the beam's slope drives the mode instead
_MOST_NEIGHBOURS = 2000
_NOTABLE = 0.01  # the effect of a spread on the gain, from which on its noise is looked at


class Checks(NamedTuple):
    """What a root is held against."""

    sample: Sample
    next_order: BreakupLoop | None  # with that sample's next order
    half_step: BreakupLoop  # with the bunch's centre alone
    is_thick: NDArray[np.bool_]  # for each cavity, whether the deck has it stepped, so that its map only stands for it


def model_errors(root: Root, checks: Checks) -> dict[str, float]:
    """Relative errors of the current."""
    part, loop = root.part, root.part.loop
    centre = _gain_of(root, [0])
    # Over a gap the mode decays by this many e-folds, which a part of the pattern's harmonics cannot follow.
    swing = -shares(root) @ loop.poles[part.resonances].real * np.ptp(np.cumsum(loop.pattern - 1)) * loop.slot
    is_cut = 2 * len(loop.pattern) * loop.passes > SEARCH_UNKNOWNS
    own_wake, overlap = _within_a_passage(root, float(np.ptp(checks.sample.points[:, TIME])), checks.is_thick)
    return {
        "pattern": float(is_cut and swing > _LARGEST_SWING),
        "root_finding": root.error,
        # Half the step leaves at most a quarter of its error.
        "discretisation": _HIGHER_ORDERS * abs(_gain(root, checks.half_step) - centre),
        "own_wake": _HIGHER_ORDERS * own_wake,
        "overlap": _HIGHER_ORDERS * overlap,
        "bunch_shape": _of_bunch_shape(root, checks, centre),
    }


def _gain(root: Root, system: BreakupLoop, weights: Reals | None = None) -> float:
    """What a system's wake adds to the growth rate, over what the root's own does: 1 % more is 1 % less current."""
    part = Part.of(system, root.part.resonances, root.part.harmonics, weights)
    return complex(root.left @ part.gain(root.s) @ root.right).real / root.slope.real


def _gain_of(root: Root, particles: Sequence[int], weights: ArrayLike = 1.0) -> float:
    """The same for some particles of the root's own sample."""
    loop = root.part.loop
    all_weights = np.zeros(len(loop.weights))
    all_weights[list(particles)] = weights
    return _gain(root, loop, all_weights)


def _of_bunch_shape(root: Root, checks: Checks, centre: float) -> float:
    """The error of the rules, of adding up their effects, and of the macroparticles' noise. `centre` is its gain."""
    sample = checks.sample
    if checks.next_order is None:
        return 0.0
    effects = []
    variance = 0.0
    for rule, nodes in zip(sample.rules, sample.nodes(), strict=True):
        mean = _gain_of(root, nodes, rule.weights)
        effects.append(abs(mean - centre))
        if effects[-1] > _NOTABLE:  # what a spread leaves of the returns may be little more than noise
            variance += float(rule.weights @ [(_gain_of(root, [node]) - mean) ** 2 for node in nodes])
    products = sum(first * second for first, second in combinations(effects, 2)) / max(1.0, abs(centre))
    return _HIGHER_ORDERS * abs(_gain(root, checks.next_order) - 1) + products + sqrt(variance / sample.drawn)


def shares(root: Root) -> Reals:
    """Each resonance's share of the root: how strongly its own damping acts on the growth rate."""
    part = root.part
    sizes = np.abs((root.left * part.gaps * root.right).reshape(len(part.resonances), -1).sum(axis=1))
    return sizes / sizes.sum()


def _within_a_passage(root: Root, bunch_time: float, is_thick: NDArray[np.bool_]) -> tuple[float, float]:
    """The errors from a bunch's own wake, and from taking bunches that share a cavity in turn.

    If a bunch meets a further share F of what another leaves, the current changes by I × heeded F left / Re slope.
    """
    part, loop = root.part, root.part.loop
    shape = len(part.resonances), loop.passes
    heeded = (root.left @ part.gain(root.s)).reshape(shape) * root.current / root.slope.real
    left = part.wake(root.s, root.right).reshape(shape)
    cavities = loop.cavity[part.resonances]
    poles = loop.poles[part.resonances]
    visits = [response.visit for response in loop.responses]
    transits = np.array([visit.exit.time - visit.entry.time for visit in visits])[loop.order[cavities]]

    # A map gives a bunch half of its own wake. A real field adds a part in quadrature, and so does the head's
    # wake at the tail. It also decays on the way.
    whole = heeded * left
    of_field = _in_quadrature(loop, part.resonances, is_thick)
    quadrature = (of_field + np.minimum(0.5, np.abs(poles.imag) * bunch_time / 4)) * np.sign(poles.imag)
    decay = shares(root) @ (is_thick[cavities] * -poles.real * transits.max(axis=1))
    bending = shares(root) @ (of_field * _self_focusing(root)) / 6  # a lens spread over L changes M₁₂ by L/6f
    own_wake = abs(whole.sum()) / 2 + abs((whole * quadrature[:, None]).sum()) + decay + bending
    return float(own_wake), float(abs(np.einsum("il,ilk,ik", heeded, _missed(root, transits), left)))


def _missed(root: Root, transits: Reals) -> Amplitudes:
    """F for bunches that share a cavity, as [resonance, pass, other pass].

    A bunch that follows another by t < T, the transit time, misses (1 − t/T)²/2 of its wake, and lends it as much.
    """
    part, loop = root.part, root.part.loop
    times = loop.times[loop.cavity[part.resonances]]
    apart = times[:, :, None] - times[:, None]
    within = (transits[:, :, None] + transits[:, None]) / 2
    beat = loop.poles[part.resonances, None, None] - root.s
    per_slot = 2j * pi * part.harmonics[:, None, None] / len(loop.pattern)
    reach = min(_MOST_NEIGHBOURS, int(transits.max() / loop.slot) + 1)
    missed = np.zeros(apart.shape, complex)
    for slots in range(-reach, reach + 1):
        older = slots - np.rint(apart / loop.slot)
        since = apart + older * loop.slot
        is_inside = np.abs(since) < within  # never, in a cavity of no length
        overlap = 1 - np.divide(np.abs(since), within, out=np.ones(since.shape), where=is_inside)
        missed -= np.sign(since) * overlap**2 / 2 * np.exp((beat * since - per_slot * older) * is_inside)
    return missed


def _self_focusing(root: Root) -> Reals:
    """For each resonance, the cavity's length over the focal length of a kick as strong as a bunch's peak wake."""
    loop = root.part.loop
    resonances = root.part.resonances
    strength = abs(root.current * loop.charge) * loop.pattern.max() * loop.machine.physics.species.rest_voltage
    result = np.zeros(len(resonances))
    for number in np.unique(loop.cavity[resonances]):
        is_here = loop.cavity[resonances] == number
        omega = np.abs(loop.poles[resonances[is_here]].imag)
        for visit in (loop.responses[passage].visit for passage in loop.order[number, : loop.counts[number]]):
            assert visit.kick
            gradients = (np.abs(visit.kick.couplings[1:3, loop.mode[resonances[is_here]]]) ** 2).sum(axis=0)
            focusing = strength * gradients * c / omega / visit.entry.momentum
            result[is_here] = np.maximum(result[is_here], focusing * visit.length)
    return result


def _in_quadrature(loop: BreakupLoop, resonances: NDArray[np.int_], is_thick: NDArray[np.bool_]) -> Reals:
    """For each, about ∫f² dz / k|T|²: what a thick cavity's field adds to a charge's own wake, over the wake itself."""
    result = np.zeros(len(resonances))
    cavities = loop.cavity[resonances]
    for number in np.unique(cavities[is_thick[cavities]]):
        is_here = cavities == number
        first = loop.responses[loop.order[number, 0]]
        cavity = select(first.station.cavity, tuple(loop.mode[resonances[is_here]].tolist()))
        speed = first.visit.entry.speed
        wavenumbers = 2 * pi * cavity.column("frequency") / speed
        squares = 0.75 * cavity.peak_fields() ** 2 * cavity.length  # between a flat field's and a wave's
        wakes = wavenumbers * np.abs(cavity.transit(speed)) ** 2
        # In a gap shorter than a radian the part in quadrature vanishes again.
        radians = wavenumbers * cavity.length
        most = np.where(radians < 3, radians / 6, _MOST_QUADRATURE)
        result[is_here] = np.minimum(squares / np.maximum(wakes, 1e-300), most)
    return result


def field_shift(loop: BreakupLoop, current: float) -> tuple[float, int, int]:
    """The largest change of a cavity's voltage from its design field to the steady state, over pc/e.

    Also the cavity, and the mode that changes most there. A held mode changes only if it is out of step.
    """
    route = loop.machine.route
    worst = 0.0, 0, 0
    for station, excitation in zip(route.stations, route.excitations, strict=True):
        moving = station.moving_modes
        turns = station.drive_frequencies * loop.slot
        in_step = np.abs(turns - np.rint(turns)) <= _IN_STEP * turns
        passages = [loop.responses[number] for number in loop.order[station.number, : loop.counts[station.number]]]
        for passage in passages:
            time = passage.visit.centre_time
            design = excitation.design_at(station, time)
            steady = excitation.steady * np.exp(2j * pi * station.drive_frequencies * time)
            change = np.where(station.rates > 0, steady - design, 0.0)
            sizes = np.abs(change)
            sizes[moving] = np.abs(change[moving, None] + current * _steady_wake(loop, passages, time)).max(axis=1)
            sizes += np.where(in_step, 0.0, np.abs(design) + np.abs(steady) - np.abs(change))
            sizes *= passage.gains / passage.visit.exit.momentum
            worst = max(worst, (float(sizes.sum()), station.number, int(sizes.argmax())))
    return worst


def _steady_wake(loop: BreakupLoop, passages: list[Response], time: float) -> Amplitudes:
    """What one ampere has left in a cavity with those passages when a bunch comes then, as [moving mode, bunch]."""
    station = passages[0].station
    poles = exponents(station)[station.moving_modes]
    period = len(loop.pattern)
    harmonics = np.arange(period)
    beats = poles[:, None] * loop.slot - 2j * pi * harmonics / period
    by_harmonic = np.zeros(beats.shape, complex)
    for passage in passages:
        ahead = passage.visit.centre_time - time
        older = np.floor(ahead / loop.slot) + 1
        left = loop.weights @ passage.deposit * np.exp(poles * (older * loop.slot - ahead))
        lags = np.exp(-2j * pi * (harmonics * older % period) / period)
        by_harmonic -= loop.charge * left[:, None] * lags * loop.harmonics / np.expm1(beats)
    return period * np.fft.ifft(by_harmonic)[:, loop.pattern > 0]
