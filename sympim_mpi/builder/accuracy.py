"""The error that a step makes, measured with test particles, and the longest step that has the accuracy asked for.

A test particle crosses a cavity with that step and with a much shorter one. What a wall does to it depends on where
in a step it meets the wall, so the longer step is tried with several such places, and the worst counts.
"""

import warnings
from collections import Counter as Tally
from collections.abc import Iterator
from dataclasses import replace
from math import ceil, hypot, inf, nan, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.constants import c, epsilon_0

from sympim_mpi.base.errors import ModelWarning, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import Counter
from sympim_mpi.builder.step import StepRange, clock_of
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.cavity.selection import select
from sympim_mpi.cavity.space_charge import without_space_charge
from sympim_mpi.lattice.excitation import Amplitudes, Excitation, largest_gain
from sympim_mpi.lattice.passage_map import is_focusing_tracked, thin_transits
from sympim_mpi.lattice.physics import Clock, Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import Path, Start, follow_reference
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.thick import SAME_SPEED, crossing_steps, field_of, patience, rounded_speed
from sympim_mpi.lattice.tracing import Tracer, undamped

LOOSER = 10  # the accuracy of all but the energy gain, over that of the gain
LARGE_ERROR = 1e-2  # draws a warning whatever accuracy was asked for
_MARGIN = 0.7  # of the error allowed, since the places that are tried may miss the worst
_CLOSE_ENOUGH = 1.15  # the ratio of a step that fails to one that passes, at which the search ends
_PLACES = (0.0, 0.25, 0.5, 0.75)  # within a step, at which the test particle enters
_FINER = 6  # the tested step over the short one, when that is made
_FINE_ENOUGH = 2.5  # the same, for as long as it serves
_FIRST_KINDS = 3  # of cavity along the route, which are always tested since the beam is slowest there
_STIFFER = 3  # if the route can raise the energy so many times, a cavity is tested at the highest energy too
_MOST_STEPS = 20_000  # of a crossing; a longer cavity is not tested
_WEAK_MODE = 0.05  # of the strongest amplitude of its kind; a weaker mode's error counts against that share
_SMALL_RESULT = 0.1  # of a result's natural size; a smaller one's error counts against that share
_SMALL_ACROSS = 0.3  # the same for x and p_x, whose natural sizes are the offset and p × offset/length
_SMALL_KICK = 20  # but the error of p_x counts against no more than so many kicks: it is 2 % at the usual accuracy
_LUMPED_KICK = 100  # the same for a lumped field, whose focusing is itself a model to some per cent
_NEGLIGIBLE_ACROSS = 1e-4  # of that size of p_x; no error counts against less
_LEAST_CHARGE = 1e-12  # C
_LONG_TRAIN = 1000  # bunches, over which the growth of an undamped mode is to be right


class StepErrors(NamedTuple):
    """Relative errors in one passage; not a number where they are not known."""

    energy_gain: float = nan  # in the design field, over the cavity's voltage
    transverse_motion: float = nan  # of the place and the momentum of a particle that enters beside the axis
    wake: float = nan  # of the energy that a bunch leaves in each mode, and of what its own wake does to it

    def excess(self, accuracy: float) -> float:
        """The largest of them, each over what that accuracy allows it."""
        return float(np.nan_to_num(np.array(self) / [1, LOOSER, LOOSER]).max() / accuracy)


class _Outcome(NamedTuple):
    exit: Reals  # a `Point`, of a particle without charge
    recoil: Reals  # what a bunch's own wake adds to that
    wake: Amplitudes  # what a bunch adds to the modes
    growth: Amplitudes  # by what share of itself a small amplitude changes that, since it moves the bunch


def _beside_axis(station: Station, entry: Point) -> Point:
    """The entry at t = 0, moved beside the axis and askew, so that it meets every kind of mode."""
    aperture = station.cavity.aperture
    wall = min(aperture) / 2 if isinstance(aperture, Rectangle) else aperture
    offset = 0.02 * min(wall, station.length, c / (2 * pi * station.frequencies.max()))
    if hypot(entry.x - station.x, entry.y - station.y) < offset:
        entry = entry._replace(x=station.x + 0.8 * offset, y=station.y + 0.6 * offset)
    skew = 0.02 * offset / station.length * entry.uz
    if hypot(entry.ux, entry.uy) < skew:
        entry = entry._replace(ux=0.6 * skew, uy=-skew)
    return entry._replace(time=0.0)


class _Trial:
    """One passage of one cavity."""

    def __init__(self, physics: Physics, visit: Visit, excitation: Excitation, speed: float, charge: float) -> None:
        assert isinstance(visit.item, Station)
        self.physics = physics
        self.station = station = visit.item
        self.charge = charge or _LEAST_CHARGE
        self.cavity = without_space_charge(station.cavity)
        self.design = excitation.design_at(station, visit.entry.time)
        self.voltage = max(abs(visit.voltage), _SMALL_RESULT * largest_gain(station))
        exit_speed = visit.exit.speed if abs(visit.exit.speed / speed - 1) > SAME_SPEED else speed
        self.speeds = rounded_speed(speed), rounded_speed(exit_speed)
        self.entry = _beside_axis(station, visit.entry)
        self.offset = hypot(self.entry.x - station.x, self.entry.y - station.y)
        self.rigid_kick = self._rigid_kick()

        self.is_driven = (station.frequencies > 0) & ~station.held & (station.model != "thin")
        # Small amplitudes in all modes, with unrelated phases, for the growth that a train can cause.
        self.stir = np.zeros(len(station.frequencies), complex)
        if physics.clock.slot_frequency and charge:
            peaks = np.maximum(station.cavity.peak_fields(), 0.1 / sqrt(epsilon_0 * station.length**3))
            volts = 1e-4 * max(visit.entry.kinetic, visit.exit.kinetic) * physics.species.rest_voltage
            self.stir = self.is_driven * volts / (peaks * station.length) * np.exp(2.4j * np.arange(len(peaks)))
        self.fine_step = inf
        self.fine = _Outcome(np.zeros(6), np.zeros(6), self.stir, self.stir)

    def _rigid_kick(self) -> float:
        """The largest kick, in mc, that the design field gives a rigid particle at any phase: |∇⊥V| c/ω."""
        station, entry = self.station, self.entry
        if not station.settings:
            return 0.0
        excited = list(station.excited)
        drives = station.drive_frequencies[excited]
        place = entry.x - station.x, entry.y - station.y
        transits = thin_transits(select(station.cavity, station.excited), drives, entry.speed, entry.speed, *place)
        kicks = np.linalg.norm(transits[2:], axis=0) * np.abs(self.design[excited]) * c / (2 * pi * drives)
        return float(kicks.sum() / self.physics.species.rest_voltage)

    def errors(self, clock: Clock) -> Reals:
        """As in `StepErrors`. They are 1 at most, as when only the shorter step lets the particle through."""
        if self.fine_step * _FINE_ENOUGH > clock.step:
            self.fine_step = clock.step / _FINER
            self.fine = next(self._outcomes(self.fine_step))
        if not np.isfinite(self.fine.exit).all():
            return np.full(3, nan)
        differences = [
            [*self._motion_errors(outcome.exit), self._wake_error(outcome, clock.slot_frequency)]
            for outcome in self._outcomes(clock.step)
        ]
        errors: Reals = np.nan_to_num(differences, nan=1.0, posinf=1.0).max(axis=0)
        errors /= 1 - (self.fine_step / clock.step) ** 2  # for the error that the short step still has
        if self.station.model == "thin":  # which takes only its focusing from tracking
            errors[[0, 2]] = 0.0
        return errors.clip(max=1.0)

    def _outcomes(self, step: float) -> Iterator[_Outcome]:
        physics = replace(self.physics, clock=Clock(step))
        station = self.station
        field = field_of(physics, self.cavity, self.speeds)
        tracer = Tracer.of_cavity(physics, replace(undamped(station), settings=(), ports=()), field)
        most_steps = patience(physics, station, field, self.entry)

        def trace(amplitudes: Amplitudes, charge: float, time: float) -> tuple[Reals, Amplitudes]:
            turned = np.exp(2j * pi * station.drive_frequencies * time)
            traced = tracer.trace(self.entry.later(time), amplitudes / turned, charge=charge, most_steps=most_steps)
            return traced.points[:, 0], traced.amplitudes * turned - amplitudes

        # A whole bunch in one point may stop itself, where the real one does not.
        if step == self.fine_step and not np.isfinite(trace(self.design, self.charge, 0.0)[0]).all():
            self.charge = _LEAST_CHARGE
        for time in step * np.array(_PLACES):
            leaving, _ = trace(self.design, 0.0, time)
            charged, wake = trace(self.design, self.charge, time)
            growth = np.zeros(len(wake), complex)
            if self.stir.any():
                _, stirred = trace(self.design + self.stir, self.charge, time)
                np.divide(stirred - wake, self.stir, out=growth, where=self.is_driven)
            yield _Outcome(leaving, charged - leaving, wake, growth)

    def _motion_errors(self, leaving: Reals) -> tuple[float, float]:
        """Of the gain, and of the motion across the axis."""
        station, entry = self.station, self.entry
        if not station.settings:
            return 0.0, 0.0
        exact = Point(*self.fine.exit)
        error = Point(*(leaving - self.fine.exit))
        kick = hypot(exact.ux - entry.ux, exact.uy - entry.uy)
        voltage = max(self.voltage / self.physics.species.rest_voltage, abs(exact.kinetic - entry.kinetic))
        place = max(hypot(exact.x - station.x, exact.y - station.y), _SMALL_ACROSS * self.offset)
        # A stiff beam's kick is far below this size, and its error must still be a small part of it.
        natural = exact.momentum * self.offset / station.length
        is_lumped = station.cavity.column("lumped")[list(station.excited)].all()
        magnified = (_LUMPED_KICK if is_lumped else _SMALL_KICK) * max(kick, self.rigid_kick)
        small = np.clip(magnified, _NEGLIGIBLE_ACROSS * natural, _SMALL_ACROSS * natural)
        across = np.max([hypot(error.x, error.y) / place, hypot(error.ux, error.uy) / max(kick, small)])
        return abs(error.kinetic) / (max(voltage, _SMALL_RESULT * kick) or inf), float(across)

    def _wake_error(self, outcome: _Outcome, rate: float) -> float:
        sizes = np.abs(self.fine.wake)
        kinds = 2 * self.cavity.column("azimuthal")
        kinds += self.cavity.column("amplitude") == 0  # TE modes are driven far less than others
        for kind in np.unique(kinds):
            sizes[kinds == kind] = np.maximum(sizes[kinds == kind], _WEAK_MODE * sizes[kinds == kind].max())
        # Less than this is lost in the round-off of the design field.
        sizes = np.maximum(sizes, 1e-9 * np.abs(self.design) + 1e-300)
        errors = 2 * np.abs(outcome.wake - self.fine.wake) / sizes
        if self.stir.any():
            # What a bunch adds to a mode's growth or damping counts against all else that limits the mode. The
            # length of the train does not count, since a restart may change that.
            limits = np.where(self.station.rates > 0, np.maximum(self.station.rates / rate, 1e-6), 1 / _LONG_TRAIN)
            errors += np.abs(outcome.growth - self.fine.growth) / np.maximum(limits, np.abs(self.fine.growth))
        return float(np.max([*errors[self.is_driven], *self._recoil_errors(outcome)]))

    def _recoil_errors(self, outcome: _Outcome) -> tuple[float, float]:
        """Of the energy that a bunch loses to its own wake, and of its own kick over the wake's largest."""
        exact = Point(*self.fine.recoil)
        error = Point(*(outcome.recoil - self.fine.recoil))
        losses = np.abs(self.fine.wake) ** 2 / (2 * abs(self.charge) * self.physics.species.rest_voltage)
        loss = max(losses.sum(), abs(exact.kinetic), 1e-9 * (1 + self.entry.kinetic))  # the last is for round-off
        per_metre = self.cavity.column("azimuthal") * c / (pi * np.maximum(self.station.frequencies, 1.0))
        kick = max(losses @ per_metre / self.offset, hypot(exact.ux, exact.uy), _SMALL_RESULT * loss)
        return abs(error.kinetic) / loss, hypot(error.ux, error.uy) / kick


def _trials(physics: Physics, path: Path, start: Start, charge: float) -> list[_Trial] | None:
    """Of the first few kinds of cavity, the shortest, and that with the highest frequency. None if one is too long."""
    stations = {index: item for index, item in enumerate(path) if isinstance(item, Station)}
    firsts: dict[str, int] = {}
    for index, station in stations.items():
        if station.frequencies.any() and (station.model != "thin" or is_focusing_tracked(physics, station)):
            firsts.setdefault(station.key, index)
    if not (tested := list(firsts.values())):
        return []
    highest = max(tested, key=lambda index: stations[index].frequencies.max())
    shortest = min(tested, key=lambda index: stations[index].length)
    tested = sorted({*tested[:_FIRST_KINDS], highest, shortest})
    if any(crossing_steps(physics, stations[index], start.point) > _MOST_STEPS for index in tested):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the walk with the chosen step gives them
        visits, excitations = follow_reference(physics, path[: tested[-1] + 1], start, Plan(Ranks.alone()))
    speeds = {index: visits[index].entry.speed for index in tested} | {min(stations): start.wall_speed}
    trials = [_Trial(physics, visits[n], excitations[stations[n].number], speeds[n], charge) for n in tested]

    # The focusing weakens along a linac, but the step's error in it does not.
    passes = Tally(station.key for station in stations.values())
    repeated = max(tested, key=lambda index: passes[stations[index].key] * abs(visits[index].voltage))
    visit, station = visits[repeated], stations[repeated]
    gain = (passes[station.key] - 1) * abs(visit.voltage) / physics.species.rest_voltage
    if gain > (_STIFFER - 1) * visit.entry.kinetic:
        stiff = visit.entry._replace(kinetic=visit.entry.kinetic + gain)
        leaving = stiff._replace(kinetic=visit.exit.kinetic + gain)
        last = visit._replace(entry=stiff, exit=leaving)
        trials.append(_Trial(physics, last, excitations[station.number], stiff.speed, charge))
    return trials


def fit_step(physics: Physics, steps: StepRange, path: Path, start: Start, charge: float) -> tuple[Clock, StepErrors]:
    """The longest step in that range whose errors are small enough, or else the shortest; and its errors.

    The charge is that of one bunch, with its sign.
    """
    rate = physics.clock.slot_frequency
    trials = _trials(physics, path, start, charge)
    counter = Counter("Choosing the step: trial", 0)
    count = steps.time / steps.longest  # the number of steps in that time which is tried
    too_few = 0.0  # the most that have failed
    enough = inf  # the fewest that have passed
    best = clock_of(steps.untested, rate), StepErrors()
    while trials is not None:
        counter.count()
        clock = clock_of(max(steps.time / count, steps.shortest), rate) if too_few else physics.clock
        errors = StepErrors(*np.max([np.zeros(3), *(trial.errors(clock) for trial in trials)], axis=0).tolist())
        if np.isnan(errors).any():
            break
        count = min(count, steps.time / steps.shortest)
        excess = errors.excess(steps.accuracy) / _MARGIN
        if excess <= 1:
            enough = count
            best = clock, errors
        elif clock.step <= steps.shortest * (1 + 1e-9):
            return best if enough < inf else (clock, errors)
        else:
            too_few = count
        if enough < inf and (not too_few or enough <= _CLOSE_ENOUGH * too_few):
            break
        # Errors fall as the square of the step or faster, and far faster while it misses a harmonic of the field.
        count = ceil(sqrt(too_few * enough) if enough < inf else count * np.clip(excess**0.4, 1.1, 2.5))
        if count >= enough:
            break
    return best


def check_errors(errors: StepErrors, steps: StepRange) -> None:
    """Warn if they are large, or larger than the user has asked for."""
    worst = StepErrors._fields[int(np.nan_to_num(errors).argmax())]
    if steps.is_demanded and errors.excess(steps.accuracy) > 1:
        worst = StepErrors._fields[int(np.nan_to_num(np.array(errors) / [1, LOOSER, LOOSER]).argmax())]
        start = "run.accuracy: is not reached. With the shortest step that is tried"
    elif getattr(errors, worst) > LARGE_ERROR:
        start = f"{steps.key}: with this step"
    else:
        return
    size = getattr(errors, worst)
    found = f"has an error of about {size:.1g}" if size < 1 else "is far from right"
    message = f"{start}, the {_CALLED[worst]} {found}. Set a shorter run.step, or more run.steps_per_period."
    warn(message)


_CALLED = {"energy_gain": "energy gain", "transverse_motion": "transverse motion", "wake": "wake of a bunch"}
