"""The one description of what is simulated. It is frozen; all that changes in a run belongs to the tracker."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.train import Slots
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.lattice.closed_route import StorageRing
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import BuiltRoute
from sympim_mpi.lattice.station import Station
from sympim_mpi.rf.port import Port


class BunchSizes(NamedTuple):
    """In m, rms. The emittances are normalised."""

    sigma_x: float
    sigma_y: float
    emittance_x: float
    emittance_y: float
    sigma_z: float


@dataclass(frozen=True)
class Machine:
    title: str
    physics: Physics
    route: BuiltRoute
    # The beam.
    slots: Slots
    delay: float  # s, the time of the first slot
    macroparticles: int  # in a bunch
    initial_means: Reals  # of a new bunch's u_x, u_y and γ − 1
    bunch_time: float  # s that a new bunch takes to pass a plane
    beam_power: float | None  # W, of a continuous beam
    # The run.
    first_step: int  # of the clock
    last_step: int
    max_steps: int
    every_steps: int | None  # between rows of the history, if that is stated
    step_errors: dict[str, float | None]  # relative ones in a passage, as far as test particles have measured them
    # What a checkpoint keeps, so that this machine can be built again without any file.
    settled: dict[str, NDArray[Any]]
    warnings: tuple[str, ...]  # those of the set-up
    ring: StorageRing | None = None  # if the route closes
    initial_sizes: BunchSizes | None = None  # of a new bunch

    @cached_property
    def is_resonant(self) -> NDArray[np.bool_]:
        """For each mode of each cavity, whether it is one that the results list, and not one of space charge."""
        return self.of_all_modes("frequencies") > 0

    @cached_property
    def ports(self) -> list[tuple[Station, Port]]:
        """In the order of the results."""
        pairs = zip(self.route.stations, self.route.excitations, strict=True)
        return [(station, port) for station, excitation in pairs for port in excitation.ports]

    @property
    def has_rigid_bunches(self) -> bool:
        """Whether each bunch is one particle that is never stepped, so that vector lanes can run across the bunches."""
        return self.macroparticles == 1 and self.slots.steps_apart > 0 and not self.route.sections

    def of_all_modes(self, name: str) -> Reals:
        """One of the stations' arrays, joined."""
        return np.concatenate([np.zeros(0), *(getattr(station, name) for station in self.route.stations)])

    def lag_phasors(self, name: str) -> Amplitudes:
        """e^{iω lag} of each mode, for its "frequencies" or its "drive_frequencies"."""
        lags = np.repeat(self.route.lags, [len(station.frequencies) for station in self.route.stations])
        return np.exp(2j * np.pi * self.of_all_modes(name) * lags)

    def unloaded_amplitudes(self, step: int) -> Amplitudes:
        """Those that all modes have at that step of the clock, if no beam has come. A ring's are preloaded."""
        time = self.delay + step * self.physics.clock.step
        route = self.route
        filled = [
            excitation.filled(station, time - lag)
            for excitation, station, lag in zip(route.excitations, route.stations, route.lags, strict=True)
        ]
        phasors = self.physics.clock.phasors(self.of_all_modes("drive_frequencies"), step)
        result: Amplitudes = np.concatenate([np.zeros(0), *filled]) * phasors / self.lag_phasors("drive_frequencies")
        return result if self.ring is None or self.ring.preload is None else result + self.ring.preload

    def describe_modes(self, energies: Reals) -> list[dict[str, Any]]:
        """The figures of all resonant modes, which hold those energies."""
        listed: list[dict[str, Any]] = []
        r_over_q: dict[Eigenmodes, Reals] = {}  # equal cavities share their modes
        for station in self.route.stations:
            if station.cavity not in r_over_q:
                r_over_q[station.cavity] = station.cavity.r_over_q()
            frequencies = station.frequencies.copy()
            qualities = station.q_loaded.copy()
            for port in (port for port in station.ports if port.is_chain):
                frequencies[list(port.modes)] += port.network.detunings / (2 * np.pi)
                qualities[list(port.modes)] = np.pi * frequencies[list(port.modes)] / port.network.damping.diagonal()
            for index in np.flatnonzero(station.frequencies).tolist():
                q_loaded = float(qualities[index])
                listed.append({
                    "cavity": station.number,
                    "name": station.cavity.modes[index].name,
                    "frequency_Hz": float(frequencies[index]),
                    "azimuthal": station.cavity.modes[index].azimuthal,
                    "r_over_q_Ohm": float(r_over_q[station.cavity][index]),
                    "r_over_q_beta": station.cavity.modes[index].design_beta,
                    "above_cutoff": station.cavity.modes[index].above_cutoff,
                    "q_loaded": q_loaded if np.isfinite(q_loaded) else None,
                    "energy_J": float(energies[len(listed)]),
                })  # fmt: skip
        return listed

    @cached_property
    def bunch_steps(self) -> tuple[float, int]:
        """About how many steps a bunch spends in sections, and how many passage maps it takes."""
        stepped = 0.0  # s
        counted_until = -np.inf  # so that time in two cavities at once counts once
        maps = 0
        for visit in self.route.visits:
            if visit.field:
                end = visit.exit.time + self.bunch_time + 2 * self.physics.clock.step
                stepped = stepped + end - max(counted_until, visit.entry.time)
                counted_until = end
            maps += isinstance(visit.item, Station) and not visit.field
        return stepped / self.physics.clock.step, maps

    @property
    def flight_steps(self) -> float:
        """From a bunch's making until it has left."""
        return (self.route.flight_time + 2 * self.bunch_time) / self.physics.clock.step + max(self.slots.lead, 0)

    def expected_work(self) -> tuple[int, float, float]:
        """About how many steps the run takes, how many bunches are stepped in all of them, and how many pass a map."""
        slots = self.slots
        stepped, maps = self.bunch_steps
        span = self.last_step + slots.lead  # steps of the clock
        slot_count = min(slots.count or NEVER, 1 + max(span, 0) // max(slots.steps_apart, 1))
        bunches = slots.filled_before(slot_count)
        turns = max(1.0, span / (self.ring.slots * slots.steps_apart)) if self.ring else 1.0
        pushes = turns * (bunches * stepped)
        passages = turns * (bunches * float(maps))
        # Bunches that are stepped at the same time share their steps.
        until_all_have_left = (slot_count - 1) * slots.steps_apart + turns * self.flight_steps
        steps = max(1.0, min(pushes, until_all_have_left, span) + passages)
        share = min(1.0, self.max_steps / steps)
        return ceil(min(steps, self.max_steps)), share * pushes, share * passages
