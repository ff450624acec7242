"""The one owner of a run's state, and the few things that can be done with it."""

import time
from math import ceil

import numpy as np

from sympim_mpi.base.errors import InputError, RankError, RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import COORDINATES, Table, move, share
from sympim_mpi.builder import Built, build
from sympim_mpi.builder.checks import check_ending
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel import driver, layout
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.kernel.records import aligned_zeros
from sympim_mpi.lattice.assembly import assemble, set_amplitudes
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.ports import add_ports
from sympim_mpi.run import format_1
from sympim_mpi.run.ring import centres_of
from sympim_mpi.run.rows import Rows, name_rows
from sympim_mpi.run.state import describe_state, make_copies_equal, write_state
from sympim_mpi.storage.snapshot import Snapshot

_VALUES_PER_CALL = 2**21  # of history
_WORK_PER_CALL = 4 * 10**9  # particles × modes × steps
# A history row costs a third of a step, so larger bunches get one in four steps, or in ten.
_MANY_PARTICLES, _VERY_MANY_PARTICLES = 1000, 10_000
# By default, the interval between rows doubles after so many; after fewer, if those would hold too many values.
_ROW_LIMIT, _FEWEST_ROWS, _VALUE_LIMIT = 1024, 8, 2**19
_DELAY_ROWS = 100
_MOMENTA = ("px", "py", "pz")


class OverdueError(InputError):
    """The run cannot be lengthened from this state, but it could be from an earlier one."""


class Tracker:
    """Every method is collective, and no result depends on how the steps are split among calls.

    The state is in the kernel's arrays `m`. The deck is kept only to be stored with the results.
    """

    def __init__(self, deck: Deck, machine: Machine, ranks: Ranks, template: Table, count: int, places: int) -> None:
        """The template's first `count` columns are this rank's share of a bunch. The pool starts with `places`."""
        self.deck, self.machine, self.ranks = deck, machine, ranks
        self.m = m = assemble(machine.physics, machine.route)
        add_ports(m, machine)
        self.finished = self.made_last_bunch = False
        self.loop_time, self.rebalances, self.expected_steps = 0.0, 0, machine.expected_work()[0]
        self._rows: list[Reals] = []
        self._bunch_rows: list[Reals] = []
        self._centres: list[Reals] = []  # of a ring's bunches, on all the turns that its summary needs
        driver.prepare(m, ranks, driver.room_for(share(machine.macroparticles, 0, ranks.size)))
        # A single bunch is tracked in the template's own memory.
        driver.make_room(m, max(1, places), None if machine.slots.steps_apart else template)

        setup, slots, m.template = m.setup, machine.slots, template
        setup["macroparticles"], setup["template_count"] = machine.macroparticles, count
        setup["template_stride"], setup["template_energy"] = template.shape[1], machine.initial_means[-1]
        setup["delay"], setup["continuous"] = machine.delay, machine.beam_power is not None
        setup["max_steps"], setup["last_step"] = machine.max_steps, machine.last_step
        # The default rows do not depend on the run's length, so a lengthened run has those of a long one.
        is_costly = machine.macroparticles > _MANY_PARTICLES and setup["thick_cavities"] > 0
        costly_every = 10 if machine.macroparticles > _VERY_MANY_PARTICLES else 4
        setup["every"] = machine.every_steps or (costly_every if is_costly else 1)
        if not machine.every_steps:
            setup["row_limit"] = np.clip(_VALUE_LIMIT // m.history.shape[1], _FEWEST_ROWS, _ROW_LIMIT)
        wait = int(slots.slot_of(np.zeros(1, int))[0]) * slots.steps_apart - slots.lead - machine.first_step
        setup["delay_every"] = max(1, wait // _DELAY_ROWS)
        if machine.ring:
            machine.ring.install(m, slots.steps_apart)

    @classmethod
    def start(cls, deck: Deck, ranks: Ranks) -> "Tracker":
        check_ending(deck)
        return cls.of(deck, build(deck, ranks), ranks)

    @classmethod
    def of(cls, deck: Deck, built: Built, ranks: Ranks) -> "Tracker":
        """At the start of the run."""
        machine, source = built.machine, built.source
        assert source
        tracker = cls(deck, machine, ranks, source.storage, source.count, built.in_flight)
        amplitudes = machine.unloaded_amplitudes(machine.first_step)
        set_amplitudes(tracker.m, machine.first_step, amplitudes)
        tracker.m.state["step"] = machine.first_step
        tracker.m.state["initial_energy"] = (np.abs(amplitudes) ** 2).sum() / 2
        tracker.advance(0)
        return tracker

    @classmethod
    def resume(cls, deck: Deck, snapshot: Snapshot, ranks: Ranks) -> "Tracker":
        """The snapshot's particles are used up."""
        check_ending(deck)
        shared = format_1.migrate(deck, snapshot.shared) if snapshot.version == 1 else snapshot.shared
        machine, tables = build(deck, ranks, shared).machine, list(snapshot.bunches)
        template = driver.empty_table(driver.room_for(share(machine.macroparticles, 0, ranks.size)))
        deal = bool(shared["ranks"] != ranks.size)
        count = move(tables.pop(0), template, ranks if deal else None) if shared["has_template"] else 0
        tracker = cls(deck, machine, ranks, template, count, len(tables))
        write_state(tracker.m, list(range(len(tables))), shared)
        driver.list_bunches(tracker.m, int(shared["flying"]), len(tables) > int(shared["flying"]))
        tracker._check_length()
        tracker._centres = [shared["ring/centres"]] if machine.ring else []
        for place, table in enumerate(tables):
            tracker.put(place, table, deal=deal)
        driver.load_loop(ranks)
        tracker.advance(0)
        return tracker

    def _check_length(self) -> None:
        """A restart may change the run's length, but not what has already happened."""
        state, machine, slots = self.m.state, self.machine, self.machine.slots
        if state["steps"] > machine.max_steps:
            raise InputError(f"run.max_steps: the checkpoint is already at step {state['steps']}. Raise it.")
        if machine.ring and state["step"] > machine.last_step and not self.deck.run.duration:
            raise InputError(f"ring.turns: the checkpoint is already beyond {machine.ring.turns:,} turns. Raise it.")
        if state["step"] > max(machine.last_step, machine.first_step):
            raise InputError(f"run.duration: the checkpoint is already at t = {self.time:.6g} s. Raise it.")
        if slots.count is not None and state["next_slot"] > slots.count:
            raise InputError(f"beam.train.count: {state['next_slot']} slots have already been used. Raise it.")
        if slots.schedule(int(state["next_slot"]))["step"][0] < state["step"]:
            raise OverdueError(
                "beam.train.count: the run is already past the time when the added bunches were due, and no "
                "earlier checkpoint is at hand. Run the longer train from its start."
            )

    def snapshot(self) -> Snapshot:
        m, flying = self.m, self.places_in_flight()
        places = flying + [int(m.work["kept"])] * bool(m.work["kept"] >= 0)
        # A single bunch is the template itself, once it has been made.
        has_template = bool(self.machine.slots.steps_apart) or not places
        counts = {"ranks": self.ranks.size, "has_template": int(has_template), "flying": len(flying)}
        shared = self.machine.settled | make_copies_equal(m, places, self.ranks)
        shared |= {name: np.array(count) for name, count in counts.items()}
        shared |= {"ring/centres": self.centres()} if self.machine.ring else {}
        template = [m.template[:, : m.setup["template_count"]]] if has_template else []
        return Snapshot(shared, template + [self.particles(place) for place in places], describe_state(m))

    @property
    def steps(self) -> int:
        return int(self.m.state["steps"])

    @property
    def time(self) -> float:
        return self.time_at(int(self.m.state["step"]))

    def time_at(self, step: int) -> float:
        return self.machine.delay + step * self.machine.physics.clock.step

    @property
    def steps_per_call(self) -> int:
        """So few that signals are seen within seconds."""
        m = self.m
        bunches = len(m.bunches) if m.setup["thick_cavities"] else 1
        work = int(m.setup["capacity"]) * bunches * (50 + int(m.setup["modes"]) // max(1, len(m.cavities)))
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
        m, slots, buffered = self.m, self.machine.slots, 0
        until, self.made_last_bunch = min(self.steps + steps, NEVER), False
        while (status := self._perform(layout.ADVANCE, until)) not in (layout.PAUSED, layout.FINISHED):
            m.work["status"] = layout.PAUSED
            if status == layout.BUFFERS_FULL:
                buffered += self._drain()
                until = min(until, self.steps) if buffered > _VALUES_PER_CALL else until
            elif status == layout.SCHEDULE_EMPTY:
                used_up, m.schedule = len(m.schedule) > 0, slots.schedule(int(m.state["next_slot"]))
                m.setup["scheduled"], m.work["next_scheduled"] = len(m.schedule), 0
                if used_up and slots.steps_apart and m.schedule["step"][0] == NEVER:
                    self.made_last_bunch, until = True, self.steps
            elif status == layout.POOL_FULL:
                driver.make_room(m, ceil(1.3 * len(m.bunches)))
            elif status == layout.UNBALANCED:
                self.rebalances += 1
                for place in np.flatnonzero(m.bunches["uneven"]).tolist():
                    self.put(place, self.particles(place), deal=True)
            else:
                m.work["status"] = status
                raise self.failure(status)
        self.finished = status == layout.FINISHED
        if self.finished:
            self.expected_steps = self.steps
        elif self.steps >= self.expected_steps:
            self.expected_steps = ceil(1.01 * self.steps) + 1

    def failure(self, status: int) -> Exception:
        where, culprit = f"in step {self.steps + 1}, at t = {self.time:.6g} s", int(self.m.work["culprit"])
        if status == layout.OVERDUE:
            station = self.machine.route.legs[culprit].station
            return InputError(
                f"{station.key if station else 'route'}: {where}, a bunch's head was due back at the entrance before "
                "its tail had left the cavity before. The bunch has grown too long for the way between them. "
                "Lengthen that way, or check its R56 and the energy spread."
            )
        if status == layout.MPI_FAILED:
            return RankError(
                f"MPI_Allreduce failed with the error code {culprit} {where}. Check the network and the other nodes, "
                "and restart from the last checkpoint."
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
        status = driver.perform(self.m, task, first, second)
        self.loop_time += time.perf_counter() - started
        if status == layout.MPI_FAILED:
            raise self.failure(status)
        return status

    def _drain(self) -> int:
        """Empty the kernel's buffers of rows. Returns how many values they held."""
        m, size = self.m, 0
        if self.machine.ring and m.work["bunch_rows"]:
            self._centres.append(centres_of(self.machine.ring, m.bunch_history[: m.work["bunch_rows"]]))
        for kept, name, rows in ((self._rows, "rows", m.history), (self._bunch_rows, "bunch_rows", m.bunch_history)):
            if m.work[name]:
                kept.append(rows[: m.work[name]].copy())
                m.work[name], size = 0, size + kept[-1].size
        return size

    def rows(self) -> tuple[Reals, Reals]:
        """The rows of both history tables that have not been taken."""
        self._drain()
        m = self.m
        return np.concatenate([m.history[:0], *self._rows]), np.concatenate([m.bunch_history[:0], *self._bunch_rows])

    def centres(self) -> Reals:
        """All that `centres_of` has given since a ring's run began."""
        assert self.machine.ring
        self._drain()
        self._centres = [np.concatenate([centres_of(self.machine.ring, self.m.bunch_history[:0]), *self._centres])]
        return self._centres[0]

    def take_rows(self) -> Rows:
        """The history since the last call."""
        rows = self.rows()
        self._rows, self._bunch_rows = [], []
        return name_rows(self.machine, *rows)

    def closing_row(self) -> Rows:
        """The history's row for the present moment, unless it has one already."""
        m, state = self.m, self.m.state
        has_one = (
            state["recorded"] == state["step"] < m.setup["last_step"] and state["recorded_steps"] == state["steps"]
        )
        return name_rows(self.machine, m.history[:0] if has_one else self.observe()[0][None], m.bunch_history[:0])

    def observe(self) -> tuple[Reals, Amplitudes]:
        """A history row for the present moment, which is not kept, and all modes' amplitudes then."""
        self._drain()
        self._perform(layout.RECORD)
        m, m.work["rows"] = self.m, 0
        amplitudes = (m.present_p + 1j * m.present_x)[m.mode_places]
        return m.history[0].copy(), amplitudes * self.machine.lag_phasors("frequencies")

    def places_in_flight(self) -> list[int]:
        """Where in the pool the bunches are, oldest first."""
        m = self.m
        places = np.concatenate([m.active[: m.work["active"]], m.queue["place"][: m.work["waiting"]]])
        ordered: list[int] = places[np.argsort(m.bunches["slot"][places])].tolist()
        return ordered

    def is_in_line(self, place: int) -> bool:
        """Whether a bunch has a place along z now, which one in an arc or one that has left has not."""
        bunch = self.m.bunches[place]
        return bool(place != self.m.work["kept"] and (bunch["inside"] or self.m.legs["straight"][bunch["leg"]]))

    def places_in_line(self) -> list[int]:
        """All that go round a ring count. If there are none, that of the last bunch to leave."""
        kept, flying = int(self.m.work["kept"]), self.places_in_flight()
        return (flying if self.machine.ring else [*filter(self.is_in_line, flying)]) or [kept] * (kept >= 0)

    def last_place(self) -> int | None:
        """That of the last bunch to leave; if none has, of the oldest in flight."""
        return int(self.m.work["kept"]) if self.m.work["kept"] >= 0 else next(iter(self.places_in_flight()), None)

    def particles(self, place: int) -> Table:
        """A view of this rank's part of a bunch, as the pool holds it."""
        return driver.particles(self.m, place)

    def put(self, place: int, table: Table, *, deal: bool) -> None:
        m = self.m
        target = m.pool[:, place * int(m.setup["capacity"]) :]
        m.bunches["count"][place], m.bunches["uneven"][place] = move(table, target, self.ranks if deal else None), 0
        driver.pad(m, place)

    def coordinate(self, place: int, row: int) -> Reals:
        """One of x, y, z and the mechanical u_x, u_y, u_z, of this rank's part of a bunch."""
        count = int(self.m.bunches[place]["count"])
        values = self.m.column = aligned_zeros(driver.room_for(count))
        self._perform(layout.COLUMN, place, row)
        self.m.column = np.zeros(0)
        return values[:count]

    def column(self, place: int, name: str) -> Reals:
        """The same by its public name, in m or eV/c; or the weight in C, or the id."""
        if name in ("weight", "id"):
            values = self.particles(place)[COORDINATES.index(name)]
            return values * abs(self.m.bunches[place]["charge"]) if name == "weight" else values
        values = self.coordinate(place, ("x", "y", "z", *_MOMENTA).index(name))
        if name in _MOMENTA:
            values *= self.machine.physics.species.rest_energy
        return values
