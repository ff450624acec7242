"""Runs the compiled loop, and does for it what needs Python: memory, the schedule, and sharing out particles."""

import time
from functools import cache
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.particles import Table, empty_table, move, room_for, share
from sympim_mpi.beam.train import Slots
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.errors import InputError, RunError
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.field_layout import SPAN_LISTS
from sympim_mpi.kernel.layout import ARRAYS, BUNCH_COLUMNS, HISTORY_COLUMNS, NEVER
from sympim_mpi.kernel.records import aligned_zeros
from sympim_mpi.linac.assembly import assemble
from sympim_mpi.linac.excitation import Amplitudes
from sympim_mpi.linac.line import Line
from sympim_mpi.parallel import Ranks

_BUFFERED_VALUES = 2**17  # of each history table, between two returns to Python


@cache
def compiled_loop() -> Any:
    """The kernels' entry, loaded from the cache, or compiled if it is not there."""
    from sympim_mpi.kernel.loop import perform

    entry: Any = perform
    return entry.compile("int64(int64, int64, int64, int64)")


def load_loop(ranks: Ranks) -> None:
    """Collective. If any rank has to compile, they take turns, so that the others find its result."""
    from sympim_mpi.kernel.compiler.jit import cache_folder

    folder = cache_folder()
    if ranks.sum(int(folder is None or not any(folder.rglob("*.nbc")))):
        ranks.in_turn(compiled_loop)
    compiled_loop()


class Engine:
    """A line with a beam in it. Every method is collective."""

    def __init__(self, line: Line, ranks: Ranks, template: Table, count: int, total: int, slots: Slots) -> None:
        """The template's first `count` columns are this rank's share of a bunch of `total` particles."""
        self.line, self.ranks, self.slots = line, ranks, slots
        self.m = m = assemble(line)
        self.finished = self.made_last_bunch = False
        self.loop_time = 0.0
        self.rebalances = 0
        self._rows: list[Reals] = []
        self._bunch_rows: list[Reals] = []
        for name, value in ranks.native_handles().items():
            m.mpi[name] = value
        m.template = template
        m.setup["template_count"], m.setup["template_stride"] = count, template.shape[1]
        m.setup["capacity"] = room_for(share(total, 0, ranks.size))
        for limit in ("every", "row_limit", "delay_every", "max_steps", "last_step"):
            m.setup[limit] = NEVER
        m.state["kept"], m.state["recorded"] = -1, -NEVER
        width = len(HISTORY_COLUMNS) + len(m.modes)
        m.history = np.zeros((max(2, _BUFFERED_VALUES // width), width))
        m.setup["row_room"] = len(m.history)
        self.make_room(1)

    def make_room(self, places: int) -> None:
        """Enlarge the pool to that many bunches. A single bunch is tracked in the template's own memory."""
        m, old = self.m, len(self.m.order)
        capacity, probes = int(m.setup["capacity"]), int(m.setup["probes"])
        pool = empty_table(places * capacity) if self.slots.steps_apart else m.template
        if old:
            pool[:, : old * capacity] = m.pool[:, : old * capacity]
        m.pool, m.setup["stride"], m.setup["slots"] = pool, pool.shape[1], places
        m.order = np.insert(m.order, m.state["flying"], np.arange(old, places))
        for name, each in (
            ("bunches", 1),
            ("currents", 2 * probes),
            ("hints", SPAN_LISTS),
            ("active", 1),
        ):
            grown = np.zeros(places * each, ARRAYS[name])
            grown[: old * each] = getattr(m, name)
            setattr(m, name, grown)
        m.message = np.zeros(layout.MESSAGE_HEAD + len(m.cavities) + len(m.strengths) + places * (1 + 2 * probes))
        m.sums = np.zeros(max(layout.MOMENTS, 1 + 4 * places))  # the second for each bunch's losses
        m.reply, m.totals = (m.message, m.sums) if self.ranks.size == 1 else (m.message.copy(), m.sums.copy())
        self._drain()
        width = len(BUNCH_COLUMNS) + 2 * probes
        m.bunch_history = np.zeros((places + _BUFFERED_VALUES // width, width))
        m.setup["bunch_row_room"] = len(m.bunch_history)

    def set_amplitudes(self, step: int, amplitudes: Amplitudes) -> None:
        """Start the clock at that step, with those amplitudes."""
        m = self.m
        m.state["step"], m.cavities["tick"] = step, 2 * step
        m.amplitudes[:] = 0.0
        m.amplitudes[:2, : len(amplitudes)] = amplitudes.real, amplitudes.imag

    def advance(self, steps: int) -> None:
        """Take that many steps; or fewer, if the run ends or a train's last bunch has just been made."""
        m = self.m
        self.made_last_bunch = False
        until = min(int(m.state["steps"]) + steps, NEVER)
        while (status := self._perform(layout.ADVANCE, until)) not in (layout.PAUSED, layout.FINISHED):
            if status == layout.BUFFERS_FULL:
                self._drain()
            elif status == layout.SCHEDULE_EMPTY:
                used_up = len(m.schedule) > 0
                self.load_schedule(self.slots.schedule(int(m.state["next_slot"])))
                if used_up and self.slots.steps_apart and m.schedule["step"][0] == NEVER:
                    self.made_last_bunch, until = True, int(m.state["steps"])
            elif status == layout.POOL_FULL:
                self.make_room(ceil(1.3 * len(m.order)))
            elif status == layout.UNBALANCED:
                self.rebalances += 1
                for place in m.active[: m.work["active"]]:
                    self.put(place, self.particles(place), deal=True)
            else:
                raise self.failure(status)
        self.finished = status == layout.FINISHED

    def load_schedule(self, schedule: NDArray[Any]) -> None:
        self.m.schedule = schedule
        self.m.setup["scheduled"], self.m.work["next_scheduled"] = len(schedule), 0

    def failure(self, status: int) -> Exception:
        m = self.m
        where = f"in step {m.state['steps'] + 1}, at t = {self.time:.6g} s"
        if status == layout.ARC_SHORT:
            return InputError(
                f"arc: {where}, a bunch's head was due back at the entrance before its tail had left the last "
                "cavity. Lengthen the arc's time."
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
        loop = compiled_loop()
        started = time.perf_counter()
        status: int = loop(self.m.addresses.ctypes.data, task, first, second)
        self.loop_time += time.perf_counter() - started
        return status

    def _drain(self) -> None:
        m = self.m
        for kept, name, rows in (
            (self._rows, "rows", m.history),
            (self._bunch_rows, "bunch_rows", m.bunch_history),
        ):
            if m.work[name]:
                kept.append(rows[: m.work[name]].copy())
                m.work[name] = 0

    def rows(self) -> tuple[Reals, Reals]:
        """The rows of both history tables that have not been taken."""
        self._drain()
        m = self.m
        return np.concatenate([m.history[:0], *self._rows]), np.concatenate([m.bunch_history[:0], *self._bunch_rows])

    def take_rows(self) -> tuple[Reals, Reals]:
        rows = self.rows()
        self._rows, self._bunch_rows = [], []
        return rows

    def observe(self) -> tuple[Reals, Amplitudes]:
        """A history row for the present moment, which is not kept, and the modes' amplitudes then."""
        self._drain()
        self._perform(layout.RECORD)
        self.m.work["rows"] = 0
        p, x = self.m.present[:2, : len(self.m.modes)]
        return self.m.history[0].copy(), p + 1j * x

    @property
    def time(self) -> float:
        return self.time_at(int(self.m.state["step"]))

    def time_at(self, step: int) -> float:
        return self.line.delay + step * self.line.clock.step

    def places(self) -> list[int]:
        """Those of the bunches in flight, oldest first, and then that of the last one to leave."""
        state = self.m.state
        return [
            *self.m.order[: state["flying"]].tolist(),
            *([int(state["kept"])] if state["kept"] >= 0 else []),
        ]

    def particles(self, place: int) -> Table:
        """A view of this rank's part of a bunch, with canonical momenta."""
        first = place * int(self.m.setup["capacity"])
        table: Table = self.m.pool[:, first : first + self.m.bunches[place]["count"]]
        return table

    def put(self, place: int, table: Table, *, deal: bool) -> None:
        target = self.m.pool[:, place * int(self.m.setup["capacity"]) :]
        self.m.bunches[place]["count"] = move(table, target, self.ranks if deal else None)

    def momenta(self, place: int, axis: int) -> Reals:
        """One component of a bunch's mechanical momenta, in mc."""
        count = int(self.m.bunches[place]["count"])
        momenta = self.m.momenta = aligned_zeros(room_for(count))
        self._perform(layout.MOMENTUM, place, axis)
        self.m.momenta = np.zeros(0)
        return momenta[:count]
