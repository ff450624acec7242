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
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.kernel.records import records
from sympim_mpi.lattice.assembly import assemble, set_amplitudes, set_elements
from sympim_mpi.lattice.elements import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes, Excitation
from sympim_mpi.lattice.physics import TIME, Physics
from sympim_mpi.lattice.route import Leg, Route, Section
from sympim_mpi.lattice.station import Station

_LONG_AGO = -(2**50)  # a step before any particle's arrival


class Traced(NamedTuple):
    points: Reals  # [6, particle] at the end; not a number for a particle that was lost
    amplitudes: Amplitudes  # of the modes afterwards, turned back to t = 0 as if they were undamped


class Tracer:
    """Takes bunches of test particles along a small route of its own, one at a time."""

    def __init__(self, physics: Physics, route: Route) -> None:
        self.physics, self.route, self.m = physics, route, assemble(physics, route)
        self._at_rest = self.m.state.copy()

    @classmethod
    def of_elements(cls, physics: Physics, maps: Sequence[ElementMap]) -> "Tracer":
        return cls(physics, Route([], [], [Leg(layout.MONITOR, list(maps), 0.0, final=True)], [], []))

    @classmethod
    def of_cavity(
        cls,
        physics: Physics,
        station: Station,
        field: CutField,
        before: Sequence[ElementMap] = (),
        after: Sequence[ElementMap] = (),
    ) -> "Tracer":
        """For a thick cavity with those fields and no generator, between some maps before it and after it."""
        station, (width, exit_width) = replace(station, number=0, model="thick", ports=()), field.widths
        ends = {"entrance": -width / 2, "exit": station.length, "finish": station.length + exit_width / 2}
        legs = [
            Leg(layout.SECTION, list(before), 0.0, lead_in=width / 2, **ends),  # type: ignore[arg-type]
            Leg(layout.MONITOR, list(after), 0.0, final=True),
        ]
        empty = Excitation(*np.zeros((2, len(station.frequencies)), complex))
        return cls(physics, Route([station], [empty], legs, [Section([(station, field, 0.0)])], [0.0]))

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
        m, points = self.m, np.asarray(points, float).reshape(6, -1)
        count = points.shape[1]
        if not len(m.bunches) or m.setup["capacity"] < count:
            driver.prepare(m, Ranks.alone(), driver.room_for(count), rows=0)
            m.bunches, m.work["free"] = m.bunches[:0], 0
            driver.make_room(m, 1)
            m.schedule, m.setup["scheduled"] = records(layout.SCHEDULE, step=NEVER), 1
        m.state[...], m.state["step"] = self._at_rest, _LONG_AGO
        for name in ("status", "active", "waiting", "free", "rows", "bunch_rows"):
            m.work[name] = 0
        m.setup["macroparticles"], m.work["kept"] = count, -1
        set_amplitudes(m, 0, np.asarray(amplitudes, complex))
        m.bunches[:] = records(layout.BUNCH, count=count, charge=charge)
        m.pool[:6, :count], m.pool[WEIGHT, :count], m.pool[ID, :count] = points, weights, np.arange(count)

        status, steps = driver.perform(m, layout.SEND), int(min(most_steps, NEVER))
        while status in (layout.PAUSED, layout.BUFFERS_FULL) and m.work["kept"] < 0 and m.state["steps"] < steps:
            m.work["rows"] = 0
            status = driver.perform(m, layout.ADVANCE, steps)
        result = np.full((6, count), np.nan)
        if m.work["kept"] == 0:
            left = driver.particles(m, 0)
            result[:, left[ID].astype(int)] = left[:6]
        time = m.cavities["tick"].sum() * self.physics.clock.step / 2
        turned_back = np.exp(-1j * m.omega * time) * (m.mode_p + 1j * m.mode_x)
        return Traced(result, turned_back[m.mode_places])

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
    set_elements(tracer.m, maps)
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
