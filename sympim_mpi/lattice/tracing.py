"""Test particles, taken through elements or a thick cavity by the beam's own compiled loop, on this rank alone."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from math import inf, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import c

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import ID, WEIGHT
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.kernel import driver, layout
from sympim_mpi.kernel.layout import NEVER, NONE
from sympim_mpi.kernel.records import records
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes, Excitation
from sympim_mpi.lattice.physics import TIME, Physics
from sympim_mpi.lattice.route import BuiltRoute, Leg, Section
from sympim_mpi.lattice.route_arrays import assemble, set_amplitudes, set_elements
from sympim_mpi.lattice.station import Station

_LONG_AGO = -(2**50)  # a step before any particle's arrival
_GOING_ON = (layout.PAUSED, layout.BUFFERS_FULL)


class Traced(NamedTuple):
    points: Reals  # [6, particle] at the end; not a number for a particle that was lost
    amplitudes: Amplitudes  # of the modes afterwards, turned back to t = 0 as if they were undamped


class Tracer:
    """Takes bunches of test particles along a small route of its own, one at a time."""

    def __init__(self, physics: Physics, route: BuiltRoute) -> None:
        self.physics = physics
        self.route = route
        self.arrays = assemble(physics, route)
        self._room = 0  # for particles

    @classmethod
    def of_elements(cls, physics: Physics, maps: Sequence[ElementMap]) -> "Tracer":
        return cls(physics, BuiltRoute([], [], [Leg(layout.MONITOR, list(maps), 0.0, final=True)], [], []))

    @classmethod
    def of_cavity(
        cls,
        physics: Physics,
        station: Station,
        field: CutField,
        before: Sequence[ElementMap] = (),
        after: Sequence[ElementMap] = (),
        *,
        to_centre: bool = False,
    ) -> "Tracer":
        """For a thick cavity with those fields and no generator, between some maps before it and after it.

        If it goes only `to_centre`, the particles end within the field, and their momenta are the canonical ones.
        """
        station, (width, exit_width) = replace(station, number=0, model="thick", ports=()), field.widths
        ends = {"entrance": -width / 2, "exit": station.length, "finish": station.length + exit_width / 2}
        if to_centre:
            ends["exit"] = ends["finish"] = station.length / 2
        legs = [
            Leg(layout.SECTION, list(before), 0.0, lead_in=width / 2, **ends),  # type: ignore[arg-type]
            Leg(layout.MONITOR, list(after), 0.0, final=True),
        ]
        empty = Excitation(*np.zeros((2, len(station.frequencies)), complex))
        return cls(physics, BuiltRoute([station], [empty], legs, [Section([(station, field, 0.0)])], [0.0]))

    def trace(
        self,
        points: ArrayLike,
        amplitudes: ArrayLike = (),
        *,
        charge: float = 0.0,
        weights: ArrayLike = 1.0,
        most_steps: float = inf,
    ) -> Traced:
        """For points as [6, particle], and modes with those amplitudes at t = 0.

        Each particle has the `charge`, with its sign, times its weight. After `most_steps`, all count as lost.
        """
        arrays, points = self.arrays, np.asarray(points, float).reshape(6, -1)
        beam, modes, count = arrays.beam, arrays.modes, points.shape[1]
        self._begin(count, charge)
        set_amplitudes(modes, 0, np.asarray(amplitudes, complex))
        table = driver.particles(arrays, 0)
        table[:6], table[WEIGHT], table[ID] = points, weights, np.arange(count)
        driver.pad(arrays, 0)

        status, steps = driver.perform(arrays, layout.SEND, 1), int(min(most_steps, NEVER))
        while status in _GOING_ON and beam.pool["kept"] == NONE and arrays.state["steps"] < steps:
            arrays.history.buffers["rows"] = arrays.history.buffers["bunch_rows"] = 0
            status = driver.perform(arrays, layout.ADVANCE, steps)
        result = np.full((6, count), np.nan)
        if beam.pool["kept"] != NONE:
            left = driver.particles(arrays, 0)
            result[:, left[ID].astype(int)] = left[:6]
        time = modes.cavities["tick"].sum() * self.physics.clock.step / 2
        turned_back = np.exp(-1j * modes.omega * time) * (modes.p + 1j * modes.x)
        return Traced(result, turned_back[modes.indices])

    def choose_elements(self, first: int, last: int) -> None:
        """Let a route of one leg have only those of its elements."""
        legs = self.arrays.route.legs
        legs["first_element"], legs["last_element"] = first, last

    def _begin(self, count: int, charge: float) -> None:
        """Forget the latest bunch, and put one with that many particles at the start of the route."""
        arrays, beam = self.arrays, self.arrays.beam
        if count > self._room:
            self._room = driver.room_for(count)
            driver.prepare(arrays, Ranks.alone(), self._room, buffered=0)
            driver.fit_slices(arrays, inf)
            driver.arrange_pool(arrays, 1, (0, 1), np.zeros(1, int), keeps_particles=False)
            beam.schedule, beam.source["scheduled"] = records(layout.SCHEDULE, step=NEVER), 1
            arrays.state["clock"], arrays.state["steps"], arrays.state["status"] = _LONG_AGO, 0, layout.PAUSED
            self._at_rest = arrays.state.copy(), arrays.queue.lines.copy(), arrays.queue.traffic.copy()
            self._at_rest[-1]["active"] = self._at_rest[-1]["is_under_way"] = 0
            self._bunch = records(layout.BUNCH, leg=beam.source["leg"], due=_LONG_AGO)
        arrays.state[...], arrays.queue.lines[:], arrays.queue.traffic[...] = self._at_rest
        arrays.step_message[:] = 0.0
        arrays.history.buffers["rows"] = arrays.history.buffers["bunch_rows"] = 0
        beam.pool["kept"] = NONE
        self._bunch["count"] = self._bunch["total"] = count
        self._bunch["charge"] = charge
        beam.bunches[:] = self._bunch

    def trace_by_phase(self, points: Reals, amplitudes: Amplitudes, most_steps: float = inf) -> Reals:
        """The ends of particles without charge, all of which enter at the same moment within a step.

        The step's error depends on that moment, and would spoil a derivative by time. So a particle that is late
        enters on time, and meets fields that are ahead.
        """
        frequencies = np.concatenate([[], *(station.frequencies for station in self.route.stations)])
        ends = np.empty(points.shape)
        for time in np.unique(points[TIME]):
            chosen = points[TIME] == time
            delay = time * np.eye(6)[:, [TIME]]
            ahead = amplitudes * np.exp(2j * pi * frequencies * time)
            ends[:, chosen] = self.trace(points[:, chosen] - delay, ahead, most_steps=most_steps).points + delay
        return ends


def carry(physics: Physics, maps: Sequence[ElementMap], points: ArrayLike) -> Reals:
    """Points, as [6, particle], after those maps."""
    tracer = _carrier(physics, threading.get_ident())
    set_elements(tracer.arrays.route, maps)
    return tracer.trace(points).points


@lru_cache(4)
def _carrier(physics: Physics, _thread: int) -> Tracer:
    """A route of one leg, whose elements are changed for each use, since to make its arrays takes far longer."""
    return Tracer.of_elements(physics, [])


def nudged(points: ArrayLike, nudges: Reals) -> Reals:
    """Each point, then the same with each coordinate nudged up in turn, and then down, as [6, ..., 13]."""
    points = np.asarray(points, float)
    offsets = np.hstack([np.zeros((6, 1)), np.diag(nudges), -np.diag(nudges)])
    result: Reals = points[..., None] + offsets.reshape(6, *[1] * (points.ndim - 1), 13)
    return result


def jacobian(ends: Reals, nudges: Reals) -> Reals:
    """A map's matrix at each point, as [..., 6, 6], from what the map has made of the `nudged` points."""
    matrices: Reals = np.moveaxis((ends[..., 1:7] - ends[..., 7:]) / (2 * nudges), 0, -2)
    return matrices


def differentiate(mapping: Callable[[Reals], Reals], points: ArrayLike, nudges: Reals) -> tuple[Reals, Reals]:
    """Where the points end, and the `jacobian` at each, for a map that takes [6, particle]."""
    starts = nudged(points, nudges)
    ends = mapping(starts.reshape(6, -1)).reshape(starts.shape)
    return ends[..., 0], jacobian(ends, nudges)


def poisson_tensor(physics: Physics) -> Reals:
    """J for the coordinates of a `Point`, with which a symplectic matrix has M J Mᵀ = J."""
    tensor = np.zeros((6, 6))
    tensor[[0, 1, 2, 3], [3, 4, 5, 4]] = 1, 1, -1 / c, 2 * physics.solenoid
    return tensor - tensor.T


def undamped(station: Station) -> Station:
    """The cavity as it is to a design field, which turns at the drive frequency and never decays."""
    endless = np.full(len(station.frequencies), inf)
    return replace(station, frequencies=station.drive_frequencies, q_loaded=endless)
