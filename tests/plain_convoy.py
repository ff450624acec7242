"""A route of passage maps, taken by one bunch at a time and in the order of time, in plain NumPy. No run uses it.

It is the tests' reference for the convoy. From the product it takes the built machine, and the elements' maps.
Points are [(x, y, t, u_x, u_y, γ − 1), particle], where t counts from the bunch's origin. Amplitudes are complex.
"""

from copy import deepcopy
from dataclasses import dataclass
from heapq import heappop, heappush
from math import ceil, inf, pi

import numpy as np
from scipy.constants import c

from sympim_mpi.lattice.tracing import carry

TIME, DEVIATIONS = 2, [0, 1, 3, 4, 5]
SLICE_PHASE, FINEST_SLICE, USUAL_SLICES, MOST_SLICES = 0.1, 1e-3, 64, 4096


def changes_for(gradient, solenoid):
    """Those of a point, but for its gain, given the generating function's derivatives by the five deviations."""
    by_x, by_y, by_ux, by_uy, by_gamma = gradient
    twist = 2 * solenoid * c
    return np.array([c * by_ux, c * by_uy, -by_gamma, twist * by_uy - c * by_x, -twist * by_ux - c * by_y, 0.0])


class PlainPort:
    """One mode behind a generator: db/dt = (i(ω − ω_g) − 1/τ) b + κ s, where s is held between two events."""

    def __init__(self, port, slot_time, start):
        assert len(port.modes) == 1 and not port.pulse and not port.microphonics
        self.port = port
        self.start = start
        self.sample_time, self.delay = port.sampling(slot_time)
        self.feed_forward = port.schedules()[1]
        assert not self.feed_forward.period
        self.piece = int(np.searchsorted(self.feed_forward.pieces["end"], start, side="right"))
        self.errors = []  # the mean of each interval
        self.error = self.integral = self.correction = 0j

    def advance(self, field, since, until):
        while True:
            sample = self.start + (len(self.errors) + 1) * self.sample_time
            edge = self.feed_forward.pieces["end"][self.piece]
            if min(sample, edge) > until:
                return self._flow(field, until - since)
            field = self._flow(field, min(sample, edge) - since)
            since = min(sample, edge)
            if sample <= edge:
                self._sample()
            else:
                self.piece += 1

    def _flow(self, field, span):
        port, network = self.port, self.port.network
        pole = 1j * network.detunings[0] - port.rate
        wave = port.wave + self.feed_forward.pieces["value"][self.piece] + self.correction
        steady = -network.inlet[0] * wave / pole
        change = (field - steady) * np.expm1(pole * span)
        self.error += port.design_voltage * span - port.volts[0].real * (steady * span + change / pole)
        return field + change

    def _sample(self):
        """The next interval's correction follows from the error one delay before it."""
        port, loop = self.port, self.port.feedback
        self.errors.append(self.error / self.sample_time)
        self.error = 0j
        error = np.interp(len(self.errors) - self.delay, np.arange(-1, len(self.errors)), [0, *self.errors])
        halfway = self.integral + error * self.sample_time / 2
        self.correction = loop.gain * port.rate * port.wave_per_slope * (error + halfway / loop.integral_time)
        self.integral += error * self.sample_time


class PlainCavity:
    def __init__(self, machine, station, amplitudes):
        clock = machine.physics.clock
        self.station = station
        self.amplitudes = amplitudes
        self.omega = 2 * pi * station.frequencies
        self.time = machine.first_step * clock.step
        self.lag = machine.route.lags[station.number]
        ports = machine.route.excitations[station.number].ports
        self.ports = [PlainPort(port, 1 / clock.slot_frequency, self.time + machine.delay - self.lag) for port in ports]
        self.delay = machine.delay

    def move_to(self, time):
        """A thin cavity's mode is a circuit, dp/dt = −ωx − 2p/τ and dx/dt = ωp. Any other is a damped rotation."""
        span, before, rates = time - self.time, self.amplitudes, self.station.rates
        # Where bunches overlap, time runs backwards, and the method lets a mode grow by one e-fold at most.
        if self.station.model == "thin":
            ringing = np.sqrt(self.omega**2 - rates**2 + 0j)
            span = np.where(rates > self.omega, np.maximum(span, -1 / (rates + ringing.imag)), span)
            slope = 1j * self.omega * before - rates * before.conj()
            turned = np.cos(ringing * span).real * before + (np.sin(ringing * span) / ringing).real * slope
        else:
            turned = np.exp(1j * self.omega * span) * before
        self.amplitudes = turned * np.exp(np.minimum(-rates * span, 1.0))
        for plain in self.ports:
            port, (mode,) = plain.port, plain.port.modes
            since, until = self.time - self.lag, time - self.lag
            frames = port.orientation * np.exp(2j * pi * port.network.frequency * np.array([since, until]))
            field = plain.advance(before[mode] / frames[0], since + self.delay, until + self.delay)
            self.amplitudes[mode] = field * frames[1]
        self.time = time

    def slices_of(self, times):
        """The number of each particle's slice."""
        duration = np.ptp(times)
        needed = duration * max(self.omega.max(), 2 * self.station.rates.max()) / SLICE_PHASE
        count = min(ceil(max(needed, min(needed / FINEST_SLICE, USUAL_SLICES))), MOST_SLICES)
        return np.minimum(np.floor((times - times.min()) * count / (duration or inf)), max(count - 1, 0))

    def kick_slice(self, kick, points, weights, origin, energy_per_gamma, solenoid):
        """The points after the kick of kernel/stops/passage.py, which leaves their wake in the modes."""
        shares, omega = weights / weights.sum(), self.omega
        centroid = points @ shares
        apart = points - centroid[:, None]
        late = apart[TIME]
        self.move_to(origin + centroid[TIME])
        response = -energy_per_gamma * weights.sum() * ~self.station.held
        slopes, z = kick.couplings[1:], centroid[DEVIATIONS] - kick.about

        coupling = kick.couplings[0] + z @ slopes
        halfway = self.amplitudes + response * coupling.conj() / 2
        change = changes_for((slopes @ (halfway / omega)).imag, solenoid)
        change[5] = (coupling @ halfway).real

        coupling = (kick.couplings[0] + (z + change[DEVIATIONS] / 2) @ slopes) * (1 + 0.5j * omega * change[TIME])
        deposit = response * coupling.conj() * (1 - omega**2 * (shares @ late**2) / 2)
        halfway = self.amplitudes + deposit / 2
        self.amplitudes = self.amplitudes + deposit

        gradient = (slopes @ halfway).real  # of the gain, and so of ∂S/∂t
        after = points + change[:, None] + np.outer(changes_for(gradient, solenoid), late)
        phases = np.outer(omega, late)
        gain = ((coupling * halfway) @ (1 + 1j * phases - phases**2 / 2)).real + gradient @ apart[DEVIATIONS]
        after[5] = points[5] + gain
        return after


@dataclass
class PlainBunch:
    slot: int
    origin: int  # a step of the clock
    charge: float
    points: np.ndarray
    weights: np.ndarray
    ids: np.ndarray
    leg: int = 0
    passes: int = 0  # monitors behind it


class PlainRun:
    """Of a machine that one rank has built."""

    def __init__(self, built):
        machine = self.machine = built.machine
        self.step = machine.physics.clock.step
        sizes = np.cumsum([len(station.frequencies) for station in machine.route.stations])
        amplitudes = np.split(machine.unloaded_amplitudes(machine.first_step), sizes[:-1])
        self.cavities = [PlainCavity(machine, *pair) for pair in zip(machine.route.stations, amplitudes, strict=True)]
        self.passages = 0
        self.arrivals = {}  # (slot, passes, leg): the ids and the points of the particles that reach that leg's end
        self.rows = {}  # (slot, passes): the charge, the mean x and γ − 1, and the rms x and t at that monitor
        self._waiting = []  # a heap, by the time at which each bunch's head reaches its next cavity

        template = built.source.particles
        x, y, z, ux, uy, uz, weights, ids = template[:, template[-1].argsort()]
        for planned in machine.slots.schedule(0):
            gamma, path = np.sqrt(1 + ux**2 + uy**2 + uz**2), -z / uz
            time = path * gamma / c + planned["delay"] * self.step
            points = np.array([x + planned["x"] + path * ux, y + planned["y"] + path * uy, time, ux, uy, gamma - 1])
            self._send(PlainBunch(int(planned["slot"]), planned["origin"], planned["charge"], points, weights, ids))

    def advance_to(self, passages):
        """Or to the end, if that comes first."""
        physics = self.machine.physics
        while self._waiting and self.passages < passages:
            bunch = heappop(self._waiting)[-1]
            leg = self.machine.route.legs[bunch.leg]
            cavity = self.cavities[leg.station.number]
            slices, points = cavity.slices_of(bunch.points[TIME]), bunch.points.copy()
            of_bunch = bunch.origin * self.step, physics.species.rest_voltage * abs(bunch.charge), physics.solenoid
            for number in np.unique(slices):
                chosen = slices == number
                points[:, chosen] = cavity.kick_slice(leg.kick, points[:, chosen], bunch.weights[chosen], *of_bunch)
            bunch.points = points
            bunch.leg += 1
            self.passages += 1
            self._send(bunch)

    def amplitudes_at(self, step):
        cavities = [deepcopy(cavity, {id(cavity.station): cavity.station}) for cavity in self.cavities]
        for cavity in cavities:
            cavity.move_to(step * self.step)
        return np.concatenate([cavity.amplitudes * np.exp(1j * cavity.omega * cavity.lag) for cavity in cavities])

    def _send(self, bunch):
        """To its next cavity. What it meets on the way concerns no other bunch."""
        machine = self.machine
        while True:
            leg = machine.route.legs[bunch.leg]
            points = carry(machine.physics, leg.maps, bunch.points)
            is_left = np.isfinite(points[0])
            bunch.points, bunch.weights, bunch.ids = points[:, is_left], bunch.weights[is_left], bunch.ids[is_left]
            if not is_left.any():
                self.rows[bunch.slot, bunch.passes] = np.array([0.0, *[np.nan] * 4])
                return
            self.arrivals[bunch.slot, bunch.passes, bunch.leg] = bunch.ids, bunch.points
            if leg.kick:
                heappush(self._waiting, (bunch.origin * self.step + bunch.points[TIME].min(), bunch.slot, bunch))
                return
            shares = bunch.weights / bunch.weights.sum()
            mean = bunch.points @ shares
            rms = np.sqrt((bunch.points - mean[:, None]) ** 2 @ shares)
            charge = abs(bunch.charge) * bunch.weights.sum()
            self.rows[bunch.slot, bunch.passes] = np.array([charge, mean[0], mean[5], rms[0], rms[TIME]])
            bunch.passes += 1
            bunch.leg += 1
            if leg.final and not machine.ring:
                return
            if leg.final:
                self._end_turn(bunch, mean)

    def _end_turn(self, bunch, centre):
        """The bunch-by-bunch feedback, and radiation without its random part."""
        ring = self.machine.ring
        radiation = ring.radiation.reshape(6, -1)
        assert not radiation[:, 6:].any() and not ring.profiles
        points = bunch.points - (ring.feedback @ (centre - np.array(ring.design)))[:, None]
        points[TIME] -= ring.design.time
        bunch.points = points + radiation[:, :6] @ (points - ring.design.kinetic * np.eye(6)[:, [5]])
        bunch.origin += ring.slots * self.machine.slots.steps_apart
        bunch.leg = 0
