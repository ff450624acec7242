"""What a deck holds and what it will cost, found without tracking."""

import os
from math import ceil, log2, pi
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.messages import duration
from sympim_mpi.base.progress import announce
from sympim_mpi.beam.sharing import Sharing
from sympim_mpi.builder.eigenmodes import design_beta, map_energy
from sympim_mpi.builder.machine import Built
from sympim_mpi.builder.wall_figures import describe_wall
from sympim_mpi.cavity.cells import Cells
from sympim_mpi.cavity.eigenmodes import Disc
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.cavity.series import map_voltage, mapped_profiles
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.driver import most_in_batch, room_for
from sympim_mpi.kernel.layout import BINS, MONITOR, PASSAGE, REPORT, USUAL_SLICES
from sympim_mpi.kernel.records import WIDTH, numbers_in
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, STATIC
from sympim_mpi.lattice.closed_route import recorded_turns
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.machine_arrays import traits_of
from sympim_mpi.lattice.route import BuiltRoute, Leg
from sympim_mpi.lattice.route_arrays import passage_kind, passage_variant
from sympim_mpi.lattice.station import Station

# A model of one core, which benchmarks/features.py compares with real runs. Costs are in FMA, the time of one
# multiply-add in a matrix product.
FMA_TIME = 5e-11  # s, on a shared core of about 3 GHz
STEP_COST, BUNCH_COST = 3000, 3500  # for each step, and each bunch in it, however few its particles
ENTRY_COST = 70  # for each entry by which a mode adds to a cell that holds particles
PARTICLE_COST, PASS_COST = 130, 500  # for each particle: in a step, and in a whole pass
COEFFICIENT_COST, FUNCTION_COST, TERM_COST = 1.3, 5, 34  # for each particle: in one sum, one table, one polynomial
# In a convoy.
EVENT_COST, ROW_COST = 500, 4000  # for a bunch at the end of any leg, and for its row at a monitor
PARCEL_COST = 2000  # there, on each rank that holds a part of it
MAP_COST, STOP_COST = 15, (55, 90, 120)  # for each particle: in one map, and at a stop of each variant
SLICE_COST, PORT_COST, GROUP_COST = 1000, 1500, 1400  # for each slice: once, for each port, and for each group of modes
RUN_COST = 150  # for each mode, from one bunch to the next
SWEEP_COST = 5000  # for each mode of a thin passage, in both sweeps of a bunch
CACHED_BUNCHES, UNCACHED = 4000, 3  # in a larger fill, an event waits for memory, and takes so many times as long
SUMMARY_COST = 7e6  # for each bunch of a ring
# An Allreduce takes log₂(ranks) hops, and sends its message twice. These are assumed, as on a usual InfiniBand network.
LATENCY, BANDWIDTH = 2e-6, 10e9  # s, and bytes/s
COPY_COST = 6  # for each number that goes into a message and out of it
WORTH_SHARING = 0.75  # of the time that one rank would take
LEAST_EFFICIENCY = 0.8  # of the ranks that are suggested


class Cost(NamedTuple):
    """FMA for one bunch along the whole route, or in one turn of a ring."""

    shared: float  # what only the ranks that hold the bunch do, on the fullest rank
    repeated: float  # what every rank does
    allreduces: float
    numbers: float  # in their messages

    def copying(self) -> float:
        return COPY_COST * self.numbers

    def on(self, ranks: int) -> float:
        if ranks == 1:
            return self.shared + self.repeated
        seconds = self.allreduces * ceil(log2(ranks)) * LATENCY + 16 * self.numbers / BANDWIDTH
        return self.shared + self.repeated + self.copying() + seconds / FMA_TIME


def _particle_cost(machine: Machine, field: CutField) -> float:
    """Of one step in that cavity."""
    physics, cost = machine.physics, 0.0
    focusing = AX in field.eigenmodes.components
    for axis, cells in field.cells.items():
        nodes = 2 + physics.variational if isinstance(cells.section, Disc) else 1
        # How often a step asks for its value alone, and how often it makes it ready for a line.
        values, lines = {AX: (5, 2 * nodes), AY: (3, nodes), AZ: (0, 2) if focusing else (1, 1), STATIC: (1, 1)}[axis]
        functions = cells.rows["u"].max() + (cells.rows["v"] + cells.rows["count"]).max() + cells.functions
        cost += (values + lines) * FUNCTION_COST * (functions + 15)
        if cells.bands is None:
            points = values + (2 * lines + focusing if axis == AZ else lines)
            cost += points * TERM_COST * cells.functions
        else:
            cost += (values + 3 * lines) * COEFFICIENT_COST * (cells.size + 4 * len(cells.rows))
    return (PARTICLE_COST * (1 + focusing + bool(physics.solenoid)) + cost) * (2.5 if physics.variational else 1.0)


def _cells_in(time: float, cells: Cells) -> float:
    """How many light crosses in that time, beyond the first."""
    return float(min(c * time / np.ptp(cells.edges), 1.0) * (len(cells.values) - 1))


def _modes_cost(machine: Machine, field: CutField) -> float:
    """Of one step of one bunch in that cavity, for the way from the modes to the cells and back."""
    time = machine.bunch_time + machine.physics.clock.step
    return sum(ENTRY_COST * len(cells.entries) * (1 + _cells_in(time, cells)) for cells in field.cells.values())


def _stepped_cost(machine: Machine, ranks: int, is_whole: bool) -> Cost:
    visits = [visit for visit in machine.route.visits if visit.field]
    if not visits:
        return Cost(0.0, 0.0, 0.0, 0.0)
    fields = {id(visit.field): visit.field for visit in visits if visit.field}
    costs = {key: (_particle_cost(machine, field), _modes_cost(machine, field)) for key, field in fields.items()}
    times = [visit.exit.time - visit.entry.time for visit in visits]
    of_particle, of_modes = np.average([costs[id(visit.field)] for visit in visits], axis=0, weights=times)
    steps, apart = machine.bunch_steps[0], machine.slots.steps_apart
    together = max(1.0, steps / apart * np.mean(np.array(machine.slots.pattern) > 0)) if apart else 1.0

    particles = room_for(machine.macroparticles if is_whole else ceil(machine.macroparticles / ranks))
    held = ceil(together / ranks) if is_whole else together  # bunches in a step, on the fullest rank
    of_particles = particles * (of_particle + PASS_COST * len(machine.route.sections) / steps)
    in_a_step = held * (BUNCH_COST + of_particles) + min(held, len(visits)) * of_modes
    modes = sum(len(station.frequencies) for station in machine.route.stations if station.model == "thick")
    return Cost(*(steps / together * np.array([in_a_step, STEP_COST, 1, modes + 3 * together])))


def _batch(machine: Machine, ranks: int) -> float:
    """About how many bunches a convoy serves together."""
    slots, route = machine.slots, machine.route
    if machine.ring:
        return 1.0 if route.sections else slots.filled_before(slots.count or 0)
    if not slots.steps_apart or route.sections:
        return 1.0
    in_flight = max(1.0, machine.flight_steps / slots.steps_apart)
    is_bound = machine.beam_power is not None or len(route.cavity_visits) > len(route.stations)
    return min(in_flight, len(route.cavity_visits) * 4.0) if is_bound else 16.0 * ranks


def _legs_of(route: BuiltRoute) -> list[Leg]:
    """With those that would end at passages, if the reference particle has not been tracked and so has left none."""
    unmapped = [visit for visit in route.cavity_visits if not (visit.kick or visit.field)]
    stations = [(visit.item, visit.maps) for visit in unmapped if isinstance(visit.item, Station)]
    return route.legs + [Leg(PASSAGE, list(maps), 0.0, station=station) for station, maps in stations]


def _convoy_cost(machine: Machine, ranks: int, is_whole: bool) -> Cost:
    total, route, traits = machine.macroparticles, machine.route, traits_of(machine)
    is_split = ranks > 1 and not is_whole
    particles = total if machine.has_rigid_bunches else room_for(ceil(total / ranks) if is_split else total)
    shared = repeated = numbers = 0.0
    legs = _legs_of(route)
    for leg in legs:
        shared += particles * (MAP_COST * len(leg.maps) + STOP_COST[-1] * len(leg.other_stops))
        shared += PARCEL_COST * (not machine.has_rigid_bunches)
        repeated += EVENT_COST + ROW_COST * (leg.end == MONITOR and not machine.ring)
        numbers += numbers_in(REPORT)
        if leg.end == MONITOR:
            shared += particles * STOP_COST[0]
        elif leg.end == PASSAGE and leg.station:
            excitation = route.excitations[leg.station.number]
            variant, modes = passage_variant(leg.kick, leg.station), len(leg.station.frequencies)
            kind = passage_kind(variant, leg.station, route, traits)
            shared += particles * STOP_COST[variant]
            of_slice = SLICE_COST + PORT_COST * len(excitation.ports) + GROUP_COST * ceil(modes / WIDTH)
            slice_numbers = (8 if variant else 4) * (USUAL_SLICES if total > 1 else 1)
            if kind == "passage":
                repeated += min(total, 0.75 * USUAL_SLICES) * of_slice
                numbers += slice_numbers
            elif kind == "rigid_passage":
                repeated += RUN_COST * (modes + 3 * len(excitation.ports))
            else:
                shared += SWEEP_COST * (modes + len(excitation.ports) / 2)
                repeated += 2 * RUN_COST * (modes + 3 * len(excitation.ports))
                numbers += slice_numbers if is_split else 8 * modes
    if machine.ring and len(machine.ring.fill.filled) > CACHED_BUNCHES:
        repeated *= UNCACHED
    batch = min(_batch(machine, ranks), most_in_batch(total, ranks))
    if is_whole:
        shared *= ceil(batch / ranks) / batch
    joins = len(legs) * (1 + is_split) / batch
    return Cost(shared, repeated, joins, numbers * (BINS if is_split and ranks > 2 else 1))


def bunch_cost(machine: Machine, sharing: Sharing) -> Cost:
    """The mean over a ring's fill, or that of a bunch far down a train."""

    def of_bunch(is_whole: bool) -> Any:
        return np.add(_stepped_cost(machine, sharing.ranks, is_whole), _convoy_cost(machine, sharing.ranks, is_whole))

    bunches = machine.slots.filled_before(machine.slots.count or 0) if machine.ring else 0
    if not sharing.whole or not 0 < len(sharing.whole) < bunches:
        return Cost(*of_bunch(bool(sharing.whole)).tolist())
    whole, split, share = of_bunch(True), of_bunch(False), len(sharing.whole) / bunches
    if not machine.route.sections:
        whole[0] *= (len(sharing.whole) // sharing.ranks) / ceil(bunches / sharing.ranks) / share
    return Cost(*(share * whole + (1 - share) * split).tolist())._replace(allreduces=float(split[2]))


def choose_sharing(machine: Machine, ranks: int) -> Sharing:
    """The fastest way, by the model. It depends neither on the run's length nor on its output, which so change no bit.

    SYMPIM_MPI_SHARE=split or whole shares the work that way however small it is, which is for tests.
    """
    alone, split = Sharing(1), Sharing(ranks)
    if ranks == 1 or machine.has_rigid_bunches:
        return alone
    slots, whole = machine.slots, split
    if slots.steps_apart:
        whole = (
            Sharing.of_fill(ranks, slots.filled_before(slots.count or 0)) if machine.ring else Sharing.of_train(ranks)
        )
    if forced := {"split": split, "whole": whole}.get(os.environ.get("SYMPIM_MPI_SHARE", "")):
        return forced
    time_alone, time_split, time_whole = (bunch_cost(machine, way).on(way.ranks) for way in (alone, split, whole))
    if min(time_split, time_whole) > WORTH_SHARING * time_alone:
        return alone
    # Split bunches keep every rank busy also where dense rows of the history cut the batches short.
    is_long_ring = machine.ring and len(whole.whole) >= 16 * ranks
    return whole if time_whole < (1.0 if is_long_ring else 0.9) * time_split else split


def expected_time(machine: Machine, ranks: int = 1) -> float:
    """Seconds for the whole run on that many ranks, without its set-up and its files."""
    sharing = choose_sharing(machine, ranks)
    _, pushes, passages = machine.expected_work()
    stepped, maps = machine.bunch_steps
    journeys = (pushes + passages) / (stepped + maps) if stepped + maps else 1.0
    cost = journeys * bunch_cost(machine, sharing).on(sharing.ranks)
    if ring := machine.ring:
        bunches = len(ring.fill.filled)
        cost += bunches * (SUMMARY_COST + ROW_COST * ring.monitors * recorded_turns(bunches, ceil(journeys / bunches)))
    return FMA_TIME * cost


def suggest_ranks(machine: Machine) -> int:
    """The largest power of 2 that keeps its efficiency, by the model."""
    alone, suggested = bunch_cost(machine, Sharing(1)).on(1), 1
    for ranks in 2 ** np.arange(1, 15):
        sharing = choose_sharing(machine, int(ranks))
        if alone >= LEAST_EFFICIENCY * ranks * bunch_cost(machine, sharing).on(sharing.ranks):
            suggested = int(ranks)
    return suggested


def announce_cost(machine: Machine, ranks: int) -> None:
    """Say at its start how long a run will take, unless that is no time to speak of."""
    steps, seconds = machine.expected_work()[0], expected_time(machine, ranks)
    if seconds >= 1:
        on_ranks = f"{ranks:,} rank" + "s" * (ranks > 1)
        announce(f"Expect about {steps:,} steps, which take about {duration(seconds)} on {on_ranks} (modelled).")


def describe(deck: Deck, built: Built) -> dict[str, Any]:
    """For the command `modes`. The reference particle is not tracked here, so the steps are an estimate."""
    machine, particles = built.machine, built.machine.macroparticles
    endless = (
        deck.beam.train and deck.beam.train.count is None and not (deck.run.duration or deck.run.max_steps or deck.ring)
    )
    steps = machine.expected_work()[0]
    initial = np.concatenate([np.zeros(0), *(excitation.initial for excitation in machine.route.excitations)])
    beta = machine.route.visits[0].entry.speed / c
    return {
        "modes": machine.describe_modes(np.abs(initial[machine.is_resonant]) ** 2 / 2),
        "maps": [_describe_map(key, deck, field) for key, field in built.cavities.imported.maps.items()],
        "walls": [describe_wall(key, wall, beta) for key, wall in built.cavities.walls.items()],
        "step_s": machine.physics.clock.step,
        "steps": None if endless else steps,
        "particles": particles,
        "seconds": None if endless else expected_time(machine),
        "memory_bytes": built.memory,
        "suggested_ranks": suggest_ranks(machine),
    }


def _describe_map(key: str, deck: Deck, field: Any) -> dict[str, Any]:
    _, cavity, _, index = key.split(".")
    mode = deck.cavity[int(cavity)].mode[int(index)]
    beta = design_beta(deck.cavity[int(cavity)], int(index))
    voltage = map_voltage(field, beta)
    return {
        "key": key,
        "name": mode.name,
        "frequency_Hz": field.frequency,
        "azimuthal": field.azimuthal,
        "length_m": field.z_end - field.z_start,
        "voltage_per_peak_field_m": voltage / float(mapped_profiles(field, 0.0).peaks()[0]),
        "r_over_q_Ohm": voltage**2 / (2 * pi * field.frequency * map_energy(key, mode, field, beta)),
        "r_over_q_beta": beta,
        "radius_m": field.radius,
        "residual": field.residual,
    }
