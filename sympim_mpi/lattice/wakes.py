"""Short-range wakes along the route.

A cavity's table is its whole wake within a bunch. The modes go on acting as they do without it, since they carry the
wake to later bunches. So the stop gives the table's wake less whatever a bunch feels of its own in the modes. In a map
that is the modes' causal sum. In a thick cavity it is found by tracking, for particles ahead and behind.
"""

from dataclasses import replace
from math import ceil, log2, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.short_range import Curve, ShortRangeWake, WakeTerm
from sympim_mpi.kernel.layout import USUAL_SLICES, WAKE_CHANNELS
from sympim_mpi.kernel.thick.layout import STATIC
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.passage_map import thin_transits
from sympim_mpi.lattice.physics import KINETIC, TIME, Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.stops import Stop
from sympim_mpi.lattice.thick import patience, rounded_speed
from sympim_mpi.lattice.tracing import Tracer
from sympim_mpi.ring.model import Poles

MOST_USUAL_SLICES = 256
_REACH = 16  # a bunch may grow so many times longer before the modes' part is no longer taken off
_PHASE_STEP, _TRACKED_PHASE_STEP = 0.05, 0.2  # rad of the highest mode, between knots and between tracked particles
_MOST_KNOTS, _MOST_TRACKED = 4096, 512  # on each side of the charge
_TEST_OFFSET = 1e-3  # rad of the highest mode
_TEST_LOSS = 1e-7  # of the kinetic energy
_PLAIN, _WITH_LEVER_AND_FOCUS, _STEERING = range(3)  # as in kernel/stops/wake.py
_STEERING_CHANNELS = {"steer_x": "focus_xx", "steer_y": "focus_yy"}
_UX, _UY = Point._fields.index("ux"), Point._fields.index("uy")


class BeamAtWakes(NamedTuple):
    """What a wake's stop depends on of the beam."""

    macroparticles: int
    bunch_time: float  # s that a new bunch takes to pass a plane, at most
    longest_time: float  # s that it may come to take in a ring; else the same

    def slices(self, wake: ShortRangeWake) -> int:
        """By default about √N, since more would resolve only noise."""
        usual = 2 ** ceil(log2(self.macroparticles) / 2)
        return wake.slices or min(max(usual, USUAL_SLICES), MOST_USUAL_SLICES)

    @property
    def reach(self) -> float:
        return max(_REACH * self.bunch_time, 2 * self.longest_time)


def with_wakes(physics: Physics, visits: list[Visit], beam: BeamAtWakes, plan: Plan, *, untracked: bool) -> list[Visit]:
    """Collective. The visits, with the stops of their wakes. With `untracked`, nothing is tracked."""
    tracked = TrackedWakes(physics, beam.reach)
    result = []
    for visit in visits:
        if wake := visit.item.short_range:
            of_modes: list[WakeTerm] = []
            known_for = wake.known_for
            if isinstance(station := visit.item, Station) and not untracked and is_loaded(station).any():
                of_modes, reach = _less_modes(physics, visit, station, wake, tracked, plan)
                known_for = min(reach, *(term.curve.end for term in wake.terms))
            places = _along(wake, of_modes, visit.item.length)
            stops = (_stop(visit, *place, known_for, beam.slices(wake), beam.bunch_time) for place in places)
            visit = visit._replace(wakes=tuple(stops))
        result.append(visit)
    return result


def _along(wake: ShortRangeWake, of_modes: list[WakeTerm], length: float) -> list[tuple[float, list[WakeTerm]]]:
    """The terms that act at each distance before the centre.

    Offsets change linearly along a cavity, so Gauss's two points stand for a deflection that is spread over all of it.
    """
    if not (wake.is_distributed and length):
        return [(0.0, [*wake.terms, *of_modes])]
    at_centre = [*(term for term in wake.terms if term.channel == "z"), *of_modes]
    halves = [term for term in wake.times(0.5).terms if term.channel != "z"]
    places = (0.0, at_centre), (length / sqrt(12), halves), (-length / sqrt(12), halves)
    return [(distance, terms) for distance, terms in places if terms]


def _stop(
    visit: Visit, distance: float, terms: list[WakeTerm], known_for: float, slices: int, bunch_time: float
) -> Stop:
    """A map's stop is at its kick. Any other is at the exit. Both act as if that far before the centre."""
    item = visit.item
    if visit.kick:
        lever = 2 * distance / (visit.entry.momentum + visit.exit.momentum)
    else:
        lever = (distance + item.length / 2) / visit.exit.momentum
    x, y = item.axis
    variant = _STEERING if any(term.channel in _STEERING_CHANNELS for term in terms) else _PLAIN
    if lever or any(term.channel.startswith("focus") for term in terms):
        variant = _WITH_LEVER_AND_FOCUS
        terms = [term for term in terms if term.channel not in _STEERING_CHANNELS]
    rows = [
        (WAKE_CHANNELS.index(_STEERING_CHANNELS.get(name, name)), factor, len(curve.delays), curve.at_zero)
        for name, curve, factor, _ in terms
    ]
    return Stop(
        kind="wake",
        key=item.key,
        values={"x": x, "y": y, "lever": lever, "known_for": known_for, "terms": len(terms)},
        table=np.array(rows, float),
        shared_tables=tuple(term.curve.knots for term in terms),
        variant=variant,
        # The nodes at the slices' ends are one more, and the FFT is fastest if they are a power of 2.
        usual_slices=slices - 1,
        slice_time=1.01 * bunch_time / (slices - 1),
    )


def is_loaded(station: Station) -> np.ndarray:
    return np.asarray((station.frequencies > 0) & ~station.held)


def _less_modes(
    physics: Physics, visit: Visit, station: Station, wake: ShortRangeWake, tracked: "TrackedWakes", plan: Plan
) -> tuple[list[WakeTerm], float]:
    """The terms that leave only the table's wake, and the causal one where it says nothing; and how far they reach."""
    fastest = max(2 * pi * station.frequencies.max(), 2 * station.rates.max())
    reach = min(tracked.reach, _MOST_KNOTS * _PHASE_STEP / fastest)
    terms = []
    if visit.field:
        curves = tracked.curves(plan.settle("thick wakes", lambda: tracked.figures(visit)))
        terms = [WakeTerm(channel, curve, -1.0) for channel, curve in curves.items()]
        reach = min(reach, curves["z"].end)
    ends = {channel: min(reach, wake.end_of(channel)) for channel in ("z", "xx", "yy")}
    ends["xy"] = ends["steer_x"] = ends["xx"]
    ends["yx"] = ends["steer_y"] = ends["yy"]
    for channel, poles in causal_poles(physics, visit, station).items():
        start, end = (ends[channel], reach) if visit.field else (0.0, ends[channel])
        if start < end:
            delays = _knots(start, end, _PHASE_STEP / fastest)
            terms.append(WakeTerm(channel, Curve(delays, poles.wake(delays)), 1.0 if visit.field else -1.0))
    return terms, reach


def _knots(start: float, end: float, step: float) -> Reals:
    """The first ones are closer, since a short bunch knows only those."""
    count = ceil((end - start) / step)
    shares = np.concatenate([[0.0], 0.5 ** np.arange(6, 0, -1), np.arange(1, count + 1)]) / count
    return np.asarray(start + (end - start) * shares)


def _volts(physics: Physics, visit: Visit, station: Station) -> Amplitudes:
    """[(the voltage, and its derivatives by x and y), mode] for 1 √J: where a map is made, or else on the axis."""
    if visit.kick:
        return physics.species.rest_voltage * visit.kick.couplings[:3]
    frequencies, speed = np.where(station.frequencies > 0, station.frequencies, 1.0), visit.entry.full_speed
    return thin_transits(station.cavity, frequencies, speed, speed)[1:]


def causal_poles(physics: Physics, visit: Visit, station: Station) -> dict[str, Poles]:
    """The wake of the modes that the beam can fill, for the channels in which they have one."""
    modes = np.flatnonzero(is_loaded(station))
    figures = station.frequencies[modes], station.rates[modes], station.ringing[modes] < 1
    unit = Poles.of_resonators(modes, *figures, np.ones(len(modes)))
    along, by_x, by_y = _volts(physics, visit, station)[:, unit.modes]
    x, y = visit.kick.about[:2] - station.axis if visit.kick else (0.0, 0.0)
    # By Panofsky and Wenzel, the deflection is c/ω times the part of the voltage's gradient that lags.
    lagging = unit.quadratures * c / (2 * pi * station.frequencies[unit.modes])
    sizes = {"z": abs(along) ** 2}
    sizes |= {"xx": lagging * by_x * by_x.conj(), "xy": lagging * by_x * by_y.conj()}
    sizes |= {"yy": lagging * by_y * by_y.conj(), "yx": lagging * by_y * by_x.conj()}
    if x or y:  # there, a monopole between closed walls deflects too
        rest = (along - x * by_x - y * by_y).conj()
        sizes |= {"steer_x": lagging * by_x * rest, "steer_y": lagging * by_y * rest}
    return {channel: unit._replace(residues=size * unit.residues) for channel, size in sizes.items() if size.any()}


def _halved(rows: Reals) -> Reals:
    """With a cubic's value between each two evenly spaced ones. The outermost are dropped."""
    finer = np.repeat(rows[:, 1:-1], 2, axis=1)[:, :-1]
    finer[:, 1::2] = (9 * (rows[:, 1:-2] + rows[:, 2:-1]) - rows[:, :-3] - rows[:, 3:]) / 16
    return finer


class TrackedWakes:
    """What test particles feel of a charge that crosses a thick cavity with them. Equal cavities share the result."""

    def __init__(self, physics: Physics, reach: float) -> None:
        self.physics = physics
        self.reach = reach  # s
        self._found: dict[tuple[object, ...], Reals] = {}

    def figures(self, visit: Visit) -> Reals:
        """The delays, and then the wake of each channel at those."""
        station = visit.item
        assert isinstance(station, Station)
        speed = rounded_speed(max(visit.entry.speed, visit.exit.speed))
        key = station.cavity, station.frequencies.tobytes(), station.rates.tobytes(), station.held.tobytes(), speed
        if key not in self._found:
            self._found[key] = self._track(visit, station)
        return self._found[key]

    @staticmethod
    def curves(figures: Reals) -> dict[str, Curve]:
        """Those that are more than round-off."""
        delays, *rows = _halved(_halved(figures.reshape(1 + len(WAKE_CHANNELS), -1)))
        least = 1e-6 * np.abs(rows[1:]).max()
        return {
            channel: Curve(delays, row)
            for channel, row in zip(WAKE_CHANNELS, rows, strict=True)
            if channel == "z" or np.abs(row).max() > least
        }

    def _track(self, visit: Visit, station: Station) -> Reals:
        assert visit.field
        physics, omega = self.physics, 2 * pi * station.frequencies.max()
        step = _TRACKED_PHASE_STEP / omega
        count = 3 + min(ceil(self.reach / step), _MOST_TRACKED)
        delays = step * np.arange(-count, count + 1)
        centre = Point(0.0, 0.0, 0.0, 0.0, 0.0, max(visit.entry.kinetic, visit.exit.kinetic))
        offset = _TEST_OFFSET * centre.speed / omega
        # The source is the first particle. A row of test particles is on the axis, one is off in x, and one in y.
        points = np.tile(np.array(centre)[:, None], 1 + 3 * len(delays))
        points[TIME, 1:] = np.tile(delays, 3)
        points[:2, 1:] = offset * np.repeat(np.eye(3)[1:], len(delays), axis=1)
        volts = np.abs(_volts(physics, visit, station)[:, is_loaded(station)])
        typical = (volts[0] ** 2).sum() + (c / omega) ** 2 * (volts[1:] ** 2).sum()  # V/C
        charge = _TEST_LOSS * centre.kinetic * physics.species.rest_voltage / max(typical, 1e9)

        empty = replace(station, x=0.0, y=0.0, frequencies=station.free_frequencies)
        # Space charge is no part of a wake, and goes on acting beside it.
        resonant = {axis: cells for axis, cells in visit.field.cells.items() if axis != STATIC}
        tracer = Tracer.of_cavity(physics, empty, visit.field._replace(cells=resonant))
        most_steps = patience(physics, station, visit.field, centre) + 4 * delays[-1] / physics.clock.step
        weights, felt = np.eye(1, points.shape[1])[0], []
        for source in offset * np.eye(3)[:, 1:]:
            points[:2, 0] = source
            signed = charge * np.sign(physics.species.charge)
            nothing = np.zeros(len(station.frequencies))
            ends = tracer.trace(points, nothing, charge=signed, weights=weights, most_steps=most_steps).points
            felt.append((ends - points)[:, 1:].reshape(6, 3, -1) * (physics.species.rest_voltage / charge))
        if not np.isfinite(felt).all():
            raise InputError(
                f'{station.key}: test particles are lost in it. Set model = "thin", or widen its aperture.'
            )
        on_axis, from_x, from_y = felt  # each is [coordinate, row of test particles, delay]
        by_source_x, by_source_y = (from_x - on_axis)[:, 0] / offset, (from_y - on_axis)[:, 0] / offset
        by_x, by_y = (on_axis[:, 1] - on_axis[:, 0]) / offset, (on_axis[:, 2] - on_axis[:, 0]) / offset
        dipole = by_source_x[_UX], by_source_y[_UY], by_source_y[_UX], by_source_x[_UY]
        return np.array([delays, -on_axis[KINETIC, 0], *dipole, by_x[_UX], by_y[_UY], (by_y[_UX] + by_x[_UY]) / 2])
