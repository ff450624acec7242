"""The loop. It takes events in the order of time: a bunch is made, reaches a stop, passes a map, or is stepped.

One step of the bunches in sections is

    rotate(h/2) → couple(h) → Allreduce(ΔP) → rotate(h/2)

with adjacent half rotations merged, so that a thick cavity's amplitudes stand at the middle of its latest step.
Every branch depends only on what all ranks know, so they make the same calls to MPI.
"""

from sympim_mpi.kernel.compiler.jit import entry, inline, kernel
from sympim_mpi.kernel.compiler.native import arrays_at
from sympim_mpi.kernel.layout import (
    ADVANCE,
    BUFFERS_FULL,
    COLUMN,
    DIVERGENCE_FLAG,
    FINISHED,
    HAS_LOSSES,
    MPI_FAILED,
    NEVER,
    NOT_CONVERGED,
    NOT_FINITE,
    PAUSED,
    RECORD,
    STEP_CURRENTS,
    STILL_INSIDE,
    Arrays,
)
from sympim_mpi.kernel.modes import kick_modes
from sympim_mpi.kernel.observe import record_row, remove_lost, write_column
from sympim_mpi.kernel.passage import pass_cavity
from sympim_mpi.kernel.pool import allreduce, fill_last_group, give_up
from sympim_mpi.kernel.queue import dequeue, next_due
from sympim_mpi.kernel.thick.cells import collect_kicks
from sympim_mpi.kernel.thick.push import push_bunch
from sympim_mpi.kernel.thick.spans import begin_epoch
from sympim_mpi.kernel.traffic import add_currents, admit, leave, send
from sympim_mpi.kernel.watch import next_watched_step


@entry
def perform(address: int, task: int, first: int, second: int) -> int:
    """ADVANCE until `first` steps have been taken in all, RECORD a row, give the COLUMN `second` of the bunch in place
    `first`, or SEND that bunch along its leg. There is one entry because each is compiled with all that it calls.
    """
    m = arrays_at(address)
    if task == ADVANCE:
        return _advance(m, first)
    if task == RECORD:
        record_row(m)
    elif task == COLUMN:
        write_column(m, first, second)
    else:
        fill_last_group(m, first)
        send(m, first)
    status: int = m.work.status
    return status


@kernel
def _advance(m: Arrays, until: int) -> int:
    setup, state, work = m.setup, m.state, m.work
    every = setup.every
    while True:
        status = admit(m)
        if status != PAUSED:
            return status
        while state.steps >= setup.row_limit * float(every):
            every *= 2
        is_new = state.recorded != state.step or state.recorded_steps != state.steps
        if (state.steps % every == 0 or m.watch.is_due) and is_new and state.step < setup.last_step:
            if work.rows == setup.row_room:
                return BUFFERS_FULL
            state.recorded, state.recorded_steps = state.step, state.steps
            m.watch.is_due = 0
            record_row(m)
            continue
        arrival = min(next_due(m), m.schedule[work.next_scheduled].step)
        goal = min(arrival, setup.last_step)
        if state.steps >= setup.max_steps or state.step >= setup.last_step or (work.active == 0 and goal == NEVER):
            return FINISHED
        if state.steps >= until:
            return PAUSED
        state.extracted += state.leaving
        state.leaving = 0.0
        if arrival <= state.step:
            _pass(m, dequeue(m))
        elif work.active:
            _step(m)
        else:
            # Nothing is stepped; each cavity will make up the time in one rotation, when it is next needed.
            if m.watch.spacing > 0.0 and m.watch.rows < m.watch.most_rows:
                watched = next_watched_step(m)
                state.step, m.watch.is_due = min(goal, watched), watched <= goal
                m.watch.rows += m.watch.is_due
            else:
                state.step = min(goal, state.step + setup.delay_every) if state.next_slot == 0 else goal
            if state.step == setup.last_step < arrival and not m.watch.is_due:
                # A longer run has no row here, so a lengthened one must not either.
                state.recorded, state.recorded_steps = state.step, state.steps


@inline
def _pass(m: Arrays, place: int) -> None:
    pass_cavity(m, place)
    m.state.steps += 1
    m.bunches[place].leg += 1
    send(m, place)


@inline
def _step(m: Arrays) -> None:
    setup, state, active = m.setup, m.state, m.work.active
    report_size = STEP_CURRENTS + 2 * setup.probes

    begin_epoch(m, 2 * state.step + 1)
    for position in range(active):
        push_bunch(m, m.active[position], m.message + (setup.reports_at + position * report_size))
    collect_kicks(m)
    allreduce(m, m.message, m.reply, setup.reports_at + active * report_size, m.mpi.sum)
    if m.work.status == MPI_FAILED:
        return
    if not kick_modes(m):
        return give_up(m, NOT_FINITE)
    if m.reply[DIVERGENCE_FLAG] != 0.0:
        return give_up(m, NOT_CONVERGED)
    state.step += 1
    state.steps += 1

    m.work.active = 0
    for position in range(active):
        place, report = m.active[position], m.reply + (setup.reports_at + position * report_size)
        add_currents(m, place, report + STEP_CURRENTS)
        if report[HAS_LOSSES] != 0.0:
            remove_lost(m, place)
        if report[STILL_INSIDE] == 0.0:
            leave(m, place)
        m.active[m.work.active] = place
        m.work.active += m.bunches[place].inside
