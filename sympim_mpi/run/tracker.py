"""The one owner of a run's state, and the few things that can be done with it."""

import time
from math import ceil, log2

import numpy as np

from sympim_mpi.base.errors import InputError, RankError, RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import COORDINATES, Table, move, share
from sympim_mpi.beam.sharing import Sharing
from sympim_mpi.builder import Built, build
from sympim_mpi.builder.checks import check_ending
from sympim_mpi.builder.cost import choose_sharing
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel import driver, layout
from sympim_mpi.kernel.layout import NEVER, NONE
from sympim_mpi.kernel.records import aligned_zeros
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.machine_arrays import arrays_of
from sympim_mpi.lattice.route_arrays import set_amplitudes
from sympim_mpi.run import format_1
from sympim_mpi.run.holdings import Holdings
from sympim_mpi.run.rows import PendingRows, Rows, name_rows
from sympim_mpi.run.state import describe_state, make_copies_equal, write_state
from sympim_mpi.storage.snapshot import Snapshot

_VALUES_PER_CALL = 2**21  # of history
_WORK_PER_CALL = 4 * 10**9  # particles × modes × steps
# A history row costs a third of a step, so larger bunches get one in four steps, or in ten.
_MANY_PARTICLES, _VERY_MANY_PARTICLES = 1000, 10_000
# By default, the interval between rows doubles after so many; after fewer, if those would hold too many values.
_ROW_LIMIT, _FEWEST_ROWS, _VALUE_LIMIT = 1024, 8, 2**19
_DELAY_ROWS = 100
_SHARE_EVERY, _SHARE_EVERY_TURNS = 1024, 4  # passages, and turns, between two looks at the ranks' shares
_MOMENTA = ("px", "py", "pz")


class OverdueError(InputError):
    """The run cannot be lengthened from this state, but it could be from an earlier one."""


class Tracker:
    """Every method is collective, and no result depends on how the steps are split among calls.

    The state is in the kernel's `arrays`. The deck is kept only to be stored with the results.
    """

    def __init__(self, deck: Deck, machine: Machine, ranks: Ranks, sharing: Sharing | None = None) -> None:
        """With neither particles nor room for them. `start` and `resume` give a tracker that can run."""
        self.deck = deck
        self.machine = machine
        self.ranks = ranks
        self.sharing = sharing or choose_sharing(machine, ranks.size)
        self.arrays = arrays_of(machine)
        driver.prepare(self.arrays, ranks if self.sharing.ranks > 1 else Ranks.alone(), machine.macroparticles)
        driver.fit_slices(self.arrays, machine.bunch_time)
        self.holdings = Holdings(self.arrays, machine, self.sharing, ranks)
        self.pending = PendingRows(self.arrays.history, machine.ring)
        self.finished = self.made_last_bunch = False
        self.loop_time = 0.0  # s
        self.rebalances = 0
        self.expected_steps = machine.expected_work()[0]
        self._set_limits()

    def _set_limits(self) -> None:
        machine, slots, limits = self.machine, self.machine.slots, self.arrays.limits
        limits["max_steps"], limits["last_step"] = machine.max_steps, machine.last_step
        # The default rows do not depend on the run's length, so a lengthened run has those of a long one.
        is_costly = machine.macroparticles > _MANY_PARTICLES and machine.route.sections
        costly_every = 10 if machine.macroparticles > _VERY_MANY_PARTICLES else 4
        limits["every"] = machine.every_steps or (costly_every if is_costly else 1)
        if not machine.every_steps:
            limits["row_limit"] = np.clip(_VALUE_LIMIT // self.arrays.history.rows.shape[1], _FEWEST_ROWS, _ROW_LIMIT)
        wait = int(slots.slot_of(np.zeros(1, int))[0]) * slots.steps_apart - slots.lead - machine.first_step
        limits["delay_every"] = max(1, wait // _DELAY_ROWS)
        if self.sharing.ranks > 1:
            # Particles are dealt again only at fixed steps, so that no bit depends on how a run is cut into calls.
            turn = slots.filled_before(slots.count or 0) * machine.bunch_steps[1] if machine.ring else 0
            passages = 2 ** ceil(log2(max(_SHARE_EVERY, _SHARE_EVERY_TURNS * turn)))
            limits["share_every"] = passages if slots.steps_apart and not machine.route.sections else 1
            self.arrays.state["many_lost"] = 1

    @classmethod
    def start(cls, deck: Deck, ranks: Ranks) -> "Tracker":
        check_ending(deck)
        return cls.of(deck, build(deck, ranks), ranks)

    @classmethod
    def of(cls, deck: Deck, built: Built, ranks: Ranks, sharing: Sharing | None = None) -> "Tracker":
        """At the start of the run."""
        machine, source = built.machine, built.source
        assert source
        tracker = cls(deck, machine, ranks, sharing)
        tracker.holdings.take_template(source.storage, source.count)
        tracker.holdings.make_room(built.in_flight, np.zeros(0, np.int64))
        amplitudes = machine.unloaded_amplitudes(machine.first_step)
        set_amplitudes(tracker.arrays.modes, machine.first_step, amplitudes)
        tracker.arrays.state["clock"] = machine.first_step
        tracker.arrays.state["initial_energy"] = (np.abs(amplitudes) ** 2).sum() / 2
        tracker.advance(0)
        return tracker

    @classmethod
    def resume(cls, deck: Deck, snapshot: Snapshot, ranks: Ranks) -> "Tracker":
        """The snapshot's particles are used up."""
        check_ending(deck)
        shared = format_1.migrate(deck, snapshot.shared) if snapshot.version == 1 else snapshot.shared
        machine, tables = build(deck, ranks, shared).machine, list(snapshot.bunches)
        tracker = cls(deck, machine, ranks)
        arrays, holdings, sharing = tracker.arrays, tracker.holdings, tracker.sharing
        has_same_ranks = bool(shared["ranks"] == ranks.size)
        template = driver.empty_table(driver.room_for(share(machine.macroparticles, 0, ranks.size)))
        count = move(tables.pop(0), template, None if has_same_ranks else ranks) if shared["has_template"] else 0
        holdings.take_template(template, count)

        # Up to format 2 every bunch was split, and a checkpoint does not say so.
        is_dealt = has_same_ranks and shared.get("sharing_ranks") == sharing.ranks
        if not is_dealt:
            owners = sharing.owners(machine.slots.number_of(shared["bunches/slot"]))
            shared = shared | {"bunches/owner": owners, "state/many_lost": arrays.state["many_lost"].copy()}
        places = np.arange(len(tables))
        arrays.state["next_slot"] = shared["state/next_slot"]
        holdings.make_room(0, shared["bunches/owner"])
        write_state(arrays, places, shared)
        arrays.beam.pool["kept"] = shared["flying"] if len(tables) > shared["flying"] else NONE
        tracker._check_length()
        if machine.ring:
            tracker.pending.add_centres(shared["ring/centres"])
        holdings.put_all(places, tables, is_dealt=is_dealt)
        driver.load_loop(ranks)
        tracker._list_bunches()
        tracker.advance(0)
        return tracker

    def _list_bunches(self) -> None:
        """After their particles have been moved, or when they have outgrown their slices."""
        bunches = self.arrays.beam.bunches[driver.places_in_flight(self.arrays)]
        durations = (bunches["tail"] - bunches["head"])[bunches["total"] > 0]
        driver.fit_slices(self.arrays, max(self.machine.bunch_time, durations.max(initial=0.0)))
        if (status := driver.list_bunches(self.arrays)) != layout.PAUSED:
            raise self.failure(status)

    def _check_length(self) -> None:
        """A restart may change the run's length, but not what has already happened."""
        state, machine, slots = self.arrays.state, self.machine, self.machine.slots
        if state["steps"] > machine.max_steps:
            raise InputError(f"run.max_steps: the checkpoint is already at step {state['steps']}. Raise it.")
        if machine.ring and state["clock"] > machine.last_step and not self.deck.run.duration:
            raise InputError(f"ring.turns: the checkpoint is already beyond {machine.ring.turns:,} turns. Raise it.")
        if state["clock"] > max(machine.last_step, machine.first_step):
            raise InputError(f"run.duration: the checkpoint is already at t = {self.time:.6g} s. Raise it.")
        if slots.count is not None and state["next_slot"] > slots.count:
            raise InputError(f"beam.train.count: {state['next_slot']} slots have already been used. Raise it.")
        if slots.schedule(int(state["next_slot"]))["step"][0] < state["clock"]:
            raise OverdueError(
                "beam.train.count: the run is already past the time when the added bunches were due, and no "
                "earlier checkpoint is at hand. Run the longer train from its start."
            )

    def snapshot(self) -> Snapshot:
        flying, kept = driver.places_in_flight(self.arrays), self._kept()
        places = np.append(flying, np.array(kept, np.int64))
        # A single bunch is the template itself, once it has been made.
        has_template = bool(self.machine.slots.steps_apart) or not len(places)
        counts = {"ranks": self.ranks.size, "sharing_ranks": self.sharing.ranks, "flying": len(flying)}
        shared = self.machine.settled | make_copies_equal(self.arrays, places, self.ranks)
        shared |= {name: np.array(count) for name, count in (counts | {"has_template": int(has_template)}).items()}
        shared |= {"ring/centres": self.centres()} if self.machine.ring else {}
        tables = [self.holdings.template()] * has_template + [self.particles(place) for place in places.tolist()]
        return Snapshot(shared, tables, describe_state(self.arrays))

    @property
    def steps(self) -> int:
        return int(self.arrays.state["steps"])

    @property
    def time(self) -> float:
        return self.time_at(int(self.arrays.state["clock"]))

    def time_at(self, step: int) -> float:
        return self.machine.delay + step * self.machine.physics.clock.step

    @property
    def steps_per_call(self) -> int:
        """So few that signals are seen within seconds."""
        machine = self.machine
        bunches = len(self.arrays.beam.bunches) if machine.route.sections else 1
        particles = driver.room_for(share(machine.macroparticles, 0, self.sharing.ranks))
        work = particles * bunches * (50 + len(machine.is_resonant) // max(1, len(machine.route.stations)))
        return max(1, _WORK_PER_CALL // work)

    @property
    def last_chance(self) -> bool:
        """Whether a checkpoint must be written now if the train is ever to be lengthened."""
        return (
            self.made_last_bunch
            and not self.machine.ring
            and self.machine.slots.steps_apart < 2 * self.machine.flight_steps
        )

    def advance(self, steps: int) -> None:
        """Take that many steps. It takes fewer if the run ends, if a train's last bunch has just been made, or if the
        history has grown by many megabytes.
        """
        arrays, buffered = self.arrays, 0
        until = min(self.steps + steps, NEVER)
        self.made_last_bunch = False
        while (status := self._perform(layout.ADVANCE, until)) not in (layout.PAUSED, layout.FINISHED):
            if status >= layout.NOT_FINITE:
                raise self.failure(status)
            arrays.state["status"] = layout.PAUSED
            if status == layout.BUFFERS_FULL:
                buffered += self.pending.fetch()
                until = min(until, self.steps) if buffered > _VALUES_PER_CALL else until
            elif status == layout.SCHEDULE_EMPTY:
                was_used_up = len(arrays.beam.schedule) > 0
                self.holdings.schedule(int(arrays.state["next_slot"]))
                if was_used_up and self.machine.slots.steps_apart and arrays.beam.schedule["step"][0] == NEVER:
                    self.made_last_bunch = True
                    until = self.steps
            elif status == layout.POOL_FULL:
                self.holdings.enlarge()
            elif status == layout.TOO_FEW_SLICES:
                self._list_bunches()
            elif self.holdings.even_out():
                self.rebalances += 1
                self._list_bunches()
        self.finished = status == layout.FINISHED
        if self.finished:
            self.expected_steps = self.steps
        elif self.steps >= self.expected_steps:
            self.expected_steps = ceil(1.01 * self.steps) + 1

    def failure(self, status: int) -> Exception:
        where = f"in step {self.steps + 1}, at t = {self.time:.6g} s"
        if status == layout.OVERDUE:
            station = self.machine.route.legs[int(self.arrays.state["culprit"])].station
            return InputError(
                f"{station.key if station else 'route'}: {where}, a bunch's head was due back at the entrance before "
                "its tail had left the cavity before. The bunch has grown too long for the way between them. "
                "Lengthen that way, or check its R56 and the energy spread."
            )
        if status == layout.MPI_FAILED:
            return RankError(
                f"MPI_Allreduce failed with the error code {self.arrays.mpi['error']} {where}. Check the network and "
                "the other nodes, and restart from the last checkpoint."
            )
        if status == layout.NOT_CONVERGED:
            return RunError(
                f"The variational integrator's γ did not converge {where}. Take a shorter step: run.step or "
                "run.steps_per_period."
            )
        return RunError(
            f"The state is no longer finite {where}. Check the charge and the fields, or take a shorter step."
        )

    def _perform(self, task: int, first: int = 0, second: int = 0) -> int:
        started = time.perf_counter()
        status = driver.perform(self.arrays, task, first, second)
        self.loop_time += time.perf_counter() - started
        if status == layout.MPI_FAILED:
            raise self.failure(status)
        return status

    def centres(self) -> Reals:
        """All that `centres_of` has given since a ring's run began."""
        return self.pending.centres()

    def take_rows(self) -> Rows:
        """The history since the last call."""
        return name_rows(self.machine, *self.pending.take())

    def closing_row(self) -> Rows:
        """The history's row for the present moment, unless it has one already."""
        state, history = self.arrays.state, self.arrays.history
        is_recorded = state["recorded"] == state["clock"] and state["recorded_steps"] == state["steps"]
        has_one = is_recorded and state["clock"] < self.arrays.limits["last_step"]
        return name_rows(self.machine, history.rows[:0] if has_one else self.observe()[0][None], history.bunch_rows[:0])

    def observe(self) -> tuple[Reals, Amplitudes]:
        """A history row for the present moment, which is not kept, and all modes' amplitudes then."""
        history, modes = self.arrays.history, self.arrays.modes
        self.pending.fetch()
        self._perform(layout.RECORD)
        history.buffers["rows"] = 0
        amplitudes = (modes.present_p + 1j * modes.present_x)[modes.indices]
        return history.rows[0].copy(), amplitudes * self.machine.lag_phasors("frequencies")

    def _kept(self) -> list[int]:
        """The place of the last bunch to leave, if any has."""
        kept = int(self.arrays.beam.pool["kept"])
        return [] if kept == NONE else [kept]

    def is_in_line(self, place: int) -> bool:
        """Whether a bunch has a place along z now, which one in an arc or one that has left has not."""
        bunch = self.arrays.beam.bunches[place]
        return place not in self._kept() and bool(bunch["inside"] or self.arrays.route.legs["straight"][bunch["leg"]])

    def places_in_line(self) -> list[int]:
        """Oldest first. All that go round a ring count. If there are none, that of the last bunch to leave."""
        flying: list[int] = driver.places_in_flight(self.arrays).tolist()
        return (flying if self.machine.ring else [*filter(self.is_in_line, flying)]) or self._kept()

    def last_place(self) -> int | None:
        """That of the last bunch to leave; if none has, of the oldest in flight."""
        return next(iter(self._kept() or driver.places_in_flight(self.arrays)[:1].tolist()), None)

    def particles(self, place: int) -> Table:
        """A view of this rank's part of a bunch, as the pool holds it. Each particle is in one rank's part."""
        return self.holdings.particles(place)[:, self.holdings.part(place)]

    def coordinate(self, place: int, row: int) -> Reals:
        """One of x, y, z and the mechanical u_x, u_y, u_z, of this rank's part of a bunch."""
        count = int(self.arrays.beam.bunches["count"][place])
        values = self.arrays.column = aligned_zeros(driver.room_for(count))
        self._perform(layout.COLUMN, place, row)
        self.arrays.column = np.zeros(0)
        return values[:count][self.holdings.part(place)]

    def column(self, place: int, name: str) -> Reals:
        """The same by its public name, in m or eV/c; or the weight in C, or the id."""
        if name in ("weight", "id"):
            values = self.particles(place)[COORDINATES.index(name)]
            return values * abs(self.arrays.beam.bunches["charge"][place]) if name == "weight" else values
        values = self.coordinate(place, ("x", "y", "z", *_MOMENTA).index(name))
        if name in _MOMENTA:
            values *= self.machine.physics.species.rest_energy
        return values
