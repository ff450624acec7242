"""The particles that this rank holds: of the template, and of each bunch. They are dealt, and dealt again, here."""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import Table, move
from sympim_mpi.beam.sharing import EVEN, UNEVEN, Counts, Sharing, even_owners
from sympim_mpi.kernel import driver
from sympim_mpi.kernel.layout import NONE, PARTICLE_ROWS, SPLIT, RunArrays
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.lattice.machine import Machine

_SMALL_BUNCH = 100  # particles for each rank, below which one more or less matters
_SPARE_PARTICLES = 4  # a rank with no more than this above the mean takes hardly longer
# Bunches that are made ahead of their time in a linac, so that batches fill the lanes, or keep all ranks busy.
_RIGID_AHEAD, _WHOLE_AHEAD_PER_RANK = 256, 16
_GROWTH = 1.3  # of a pool that is full


class Holdings:
    """Every method is collective, unless it only looks."""

    def __init__(self, arrays: RunArrays, machine: Machine, sharing: Sharing, ranks: Ranks) -> None:
        self.arrays = arrays
        self.beam = arrays.beam
        self.machine = machine
        self.sharing = sharing
        self.ranks = ranks
        self.is_alone = sharing.ranks < ranks.size  # whether every rank does all the work
        self._rank = 0 if self.is_alone else ranks.rank  # among those that share it

    def take_template(self, table: Table, count: int) -> None:
        """The table's first `count` columns are this rank's part. Where bunches go whole, it gets all parts."""
        total, is_train = self.machine.macroparticles, self.machine.slots.steps_apart > 0
        is_small = is_train and total < _SMALL_BUNCH * self.ranks.size
        self._has_all_parts = self.ranks.size > 1 and (self.is_alone or bool(self.sharing.whole) or is_small)
        self._part_sizes = np.array(self.ranks.gather(count))
        self._part_starts = self._part_sizes.cumsum() - self._part_sizes
        if self._has_all_parts:
            parts = np.hstack(self.ranks.gather(table[:, :count]))
            table = driver.empty_table(driver.room_for(total) + WIDTH)
            table[:, : parts.shape[1]] = parts
        self.beam.template = table
        self.beam.source["stride"] = table.shape[1]

    def template(self) -> Table:
        """This rank's part."""
        first = self._part_starts[self.ranks.rank] if self._has_all_parts else 0
        part: Table = self.beam.template[:, first : first + self._part_sizes[self.ranks.rank]]
        return part

    def schedule(self, first_slot: int) -> None:
        """Plan the next bunches, with this rank's part of each. It does not call MPI."""
        planned, total = self.machine.slots.schedule(first_slot), self.machine.macroparticles
        owners = planned["owner"] = self.sharing.owners(planned["number"])
        hands = self.sharing.hands(self._rank, planned["number"], total) if self._has_all_parts else self.ranks.rank
        planned["first"] = np.where((owners == SPLIT) & self._has_all_parts, self._part_starts[hands], 0)
        planned["count"] = np.where(owners == SPLIT, self._part_sizes[hands], total * (owners == self._rank))
        self.beam.schedule = planned
        self.beam.source["scheduled"] = len(planned)
        self.beam.source["next_scheduled"] = 0

    def make_room(self, in_flight: int, owners: Counts) -> None:
        """For about that many bunches at once. The first places are taken, by bunches with those owners."""
        machine, sharing = self.machine, self.sharing
        places = max(1, in_flight, len(owners))
        if machine.slots.steps_apart and not (machine.ring or machine.route.sections):
            ahead = _WHOLE_AHEAD_PER_RANK * sharing.ranks * bool(sharing.whole)
            places += _RIGID_AHEAD if machine.has_rigid_bunches else ahead
        bunches = np.arange(places) + machine.slots.filled_before(int(self.arrays.state["next_slot"]))
        expected = sharing.owners(bunches if not len(owners) else bunches[: places - len(owners)])
        self.beam.bunches = np.zeros(len(owners), self.beam.bunches.dtype)
        self.beam.bunches["owner"] = owners
        # A single bunch is tracked in the template's own memory.
        memory = None if machine.slots.steps_apart else self.beam.template
        rooms, taken = self._rooms_for(np.concatenate([owners, expected])), np.arange(len(owners))
        driver.arrange_pool(self.arrays, places, rooms, taken, memory=memory, keeps_particles=False)

    def _rooms_for(self, owners: Counts) -> tuple[int, int]:
        counts = np.bincount(1 + owners, minlength=2)
        return int(counts[0]), int(counts[1:].max())

    def _taken(self) -> Counts:
        kept = int(self.beam.pool["kept"])
        return np.append(driver.places_in_flight(self.arrays), np.array([kept] * (kept != NONE), np.int64))

    def enlarge(self) -> None:
        """So that the next bunch of the schedule has room. It does not call MPI."""
        pool, owner = self.beam.pool, int(self.beam.schedule["owner"][self.beam.source["next_scheduled"]])
        places, rooms = int(pool["places"]), [int(pool["split_rooms"]), int(pool["whole_rooms"])]
        if pool["places_taken"] == places:
            places = ceil(_GROWTH * places)
        if self.beam.rooms_taken[1 + owner] == rooms[owner != SPLIT]:
            fair = places if owner == SPLIT else ceil(places / self.sharing.ranks)
            rooms[owner != SPLIT] = max(rooms[owner != SPLIT] + 1, min(fair, ceil(2 * rooms[owner != SPLIT]) + 8))
        driver.arrange_pool(self.arrays, places, (rooms[0], rooms[1]), self._taken())

    def particles(self, place: int) -> Table:
        """A view of all that this rank holds of a bunch, as the pool holds it."""
        return driver.particles(self.arrays, place)

    def part(self, place: int) -> slice:
        """Which of those this rank answers for, in files and in sums over the ranks."""
        if not self.is_alone:
            return slice(None)
        count = int(self.beam.bunches["count"][place])
        return slice(*(-(-count * rank // self.ranks.size) for rank in (self.ranks.rank, self.ranks.rank + 1)))

    def put(self, place: int, table: Table, *, deal: bool = False) -> None:
        """Make a table this rank's part of a bunch; or `deal` the ranks' tables out like cards."""
        target = self.beam.particles[:, self.beam.bunches["first"][place] :]
        self.beam.bunches["count"][place] = move(table, target, self.ranks if deal else None)
        driver.pad(self.arrays, place)

    def put_all(self, places: Counts, tables: list[Table], *, is_dealt: bool) -> None:
        """Give the bunches the particles of the ranks' tables. Unless they are dealt, they go to their owners first."""
        bunches = self.beam.bunches
        counts = np.array([table.shape[1] for table in tables], np.int64)
        bunches["total"][places] = self.ranks.sum(counts)
        owners = bunches["owner"][places]
        is_gathered = (owners != SPLIT) & (self.ranks.size > 1) & (self.is_alone or not is_dealt)
        if is_gathered.any():
            whole = np.flatnonzero(is_gathered)
            for number, table in zip(whole, self._gather([tables[n] for n in whole], owners[whole]), strict=True):
                tables[number] = table
        for place, owner, table in zip(places.tolist(), owners.tolist(), tables, strict=True):
            self.put(place, table, deal=owner == SPLIT and not is_dealt)

    def _gather(self, tables: list[Table], owners: Counts) -> list[Table]:
        """Each bunch's parts, joined in the order of the ranks on its owner; on every rank, if each works alone."""
        counts = [table.shape[1] for table in tables]
        labelled = np.vstack([np.hstack(tables), np.repeat(np.arange(len(tables)), counts)])
        if self.is_alone:
            arrived = np.hstack(self.ranks.gather(labelled))
        else:
            goals = np.repeat(owners, counts)
            order, sizes = np.argsort(goals, kind="stable"), np.bincount(goals, minlength=self.ranks.size)
            arrived = np.array([self.ranks.exchange(row[order], sizes) for row in labelled])
        numbers = arrived[PARTICLE_ROWS].astype(np.int64)
        ordered = arrived[:PARTICLE_ROWS, np.argsort(numbers, kind="stable")]
        return np.split(ordered, np.bincount(numbers, minlength=len(tables)).cumsum()[:-1], axis=1)

    def even_out(self) -> bool:
        """Deal again what losses have made uneven, and note when to look next. Returns whether anything was dealt."""
        bunches, size = self.beam.bunches, self.sharing.ranks
        places = driver.places_in_flight(self.arrays)
        slack = self._slack(places)
        uneven = places[(slack < 0) & (bunches["owner"][places] == SPLIT)]
        is_full = self.machine.ring and self.arrays.state["next_slot"] > self._last_slot()
        moves_whole = bool(is_full and self.sharing.whole and self._slack_of_fill(places) < 0)
        if moves_whole:
            taken = self._taken()
            tables = [self.particles(place) for place in taken]
            bunches["owner"][places] = even_owners(bunches["total"][places], size)
            rooms = self._rooms_for(bunches["owner"][taken])
            driver.arrange_pool(self.arrays, len(bunches), rooms, taken, keeps_particles=False)
            self.put_all(taken, tables, is_dealt=False)
        else:
            for place in uneven.tolist():
                self.put(place, self.particles(place), deal=True)
        slack = self._slack(places)[self.beam.bunches["owner"][places] == SPLIT]
        of_new_bunch = max((EVEN - 1) * self.machine.macroparticles, _SPARE_PARTICLES * size)
        losses = min(slack.min(initial=of_new_bunch), self._slack_of_fill(places) if is_full else np.inf)
        self.arrays.state["many_lost"] = self.arrays.state["lost"] + max(1, int(losses))
        return moves_whole or len(uneven) > 0

    def _last_slot(self) -> int:
        slots = self.machine.slots
        return int(slots.slot_of(np.array([slots.filled_before(slots.count or 0) - 1]))[0])

    def _slack(self, places: Counts) -> NDArray[np.float64]:
        """How many more particles each split bunch may lose before its shares can be uneven."""
        bunches, size = self.beam.bunches[places], self.sharing.ranks
        fullest = self.ranks.max(bunches["count"])
        return np.asarray(bunches["total"] - size * np.minimum(fullest / UNEVEN, fullest - _SPARE_PARTICLES))

    def _slack_of_fill(self, places: Counts) -> float:
        """The same for all bunches together."""
        bunches = self.beam.bunches[places]
        fullest = int(self.ranks.max(bunches["count"].sum()))
        return float(bunches["total"].sum() - self.sharing.ranks * min(fullest / UNEVEN, fullest - 1))

    def shares(self, made: int) -> list[int]:
        """Each rank's macroparticles: those that it holds in a ring, and else those that it was dealt."""
        if self.machine.ring or not self._part_sizes.any():  # a single bunch has no template after a restart
            held = driver.places_in_flight(self.arrays) if self.machine.ring else self._taken()
            return self.ranks.gather(int(self.beam.bunches["count"][held].sum()))
        dealt = self.sharing.dealt(made if self.machine.slots.steps_apart else 1, self.machine.macroparticles)
        return dealt * self.ranks.size if self.is_alone else dealt
