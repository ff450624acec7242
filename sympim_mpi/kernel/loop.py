"""The loop: admit, step, skip gaps, retire, record. One step is

    rotate(h/2) → couple(h) → Allreduce(ΔP) → rotate(h/2)

with adjacent half rotations merged, so that a cavity's amplitudes stand at the middle of its latest step.
Every branch depends only on what all ranks know, so they make the same calls to MPI.
"""

from sympim_mpi.kernel.cells import collect_kicks
from sympim_mpi.kernel.compiler.jit import entry, inline, kernel
from sympim_mpi.kernel.compiler.native import arrays_at
from sympim_mpi.kernel.layout import (
    ADVANCE,
    BUFFERS_FULL,
    DIVERGENCE_FLAG,
    FINISHED,
    LOSS_FLAG,
    MESSAGE_HEAD,
    NEVER,
    NOT_CONVERGED,
    NOT_FINITE,
    PAUSED,
    RECORD,
    UNBALANCED,
    Arrays,
)
from sympim_mpi.kernel.modes import kick_modes
from sympim_mpi.kernel.observe import record_row, remove_lost, write_momenta
from sympim_mpi.kernel.pool import allreduce, fill_last_group
from sympim_mpi.kernel.push import push_bunch
from sympim_mpi.kernel.spans import begin_epoch
from sympim_mpi.kernel.traffic import admit, leave, list_active


@entry
def perform(address: int, task: int, first: int, second: int) -> int:
    """ADVANCE until `first` steps have been taken in all, RECORD a row, or give the MOMENTUM of the bunch in
    place `first` along axis `second`. There is a single entry because each one is compiled with all it calls.
    """
    m = arrays_at(address)
    if task == ADVANCE:
        return _advance(m, first)
    if task == RECORD:
        record_row(m)
    else:
        write_momenta(m, first, second)
    return PAUSED


@kernel
def _advance(m: Arrays, until: int) -> int:
    setup, state, work = m.setup, m.state, m.work
    every = setup.every
    list_active(m)
    for position in range(state.flying):
        fill_last_group(m, m.order[position])
    while True:
        status = admit(m)
        if status != PAUSED:
            return status
        if work.rows == setup.row_room or work.bunch_rows + work.active > setup.bunch_row_room:
            return BUFFERS_FULL
        while state.steps >= setup.row_limit * float(every):
            every *= 2
        if state.steps % every == 0 and state.recorded != state.step and state.step < setup.last_step:
            state.recorded = state.step
            record_row(m)
        arrival, idle = min(work.next_return, m.schedule[work.next_scheduled].step), work.active == 0
        goal = min(arrival, setup.last_step)
        if state.steps >= setup.max_steps or state.step >= setup.last_step or (idle and goal == NEVER):
            return FINISHED
        if state.steps >= until:
            return PAUSED
        state.extracted += state.leaving
        state.leaving = 0.0
        if idle:
            # Nothing is stepped; each cavity will make up the time in one rotation, when it is next needed.
            state.step = min(goal, state.step + setup.delay_every) if state.steps == 0 else goal
            if state.step == setup.last_step < arrival:
                state.recorded = state.step  # a longer run has no row here, so a lengthened one must not either
            continue
        status = _step(m)
        if status != PAUSED:
            return status


@inline
def _step(m: Arrays) -> int:
    setup, state, active = m.setup, m.state, m.work.active
    news, news_each = MESSAGE_HEAD + setup.cavities + setup.modes, 1 + 2 * setup.probes
    m.message[LOSS_FLAG], m.work.unbalanced = 0.0, 0

    begin_epoch(m, 2 * state.step + 1)
    for position in range(active):
        push_bunch(m, m.active[position], m.message + (news + position * news_each))
    collect_kicks(m)
    allreduce(m, m.message, m.reply, news + active * news_each, m.mpi.sum)
    if not kick_modes(m):
        return NOT_FINITE
    if m.reply[DIVERGENCE_FLAG] != 0.0:
        return NOT_CONVERGED
    state.step += 1
    state.steps += 1

    if m.reply[LOSS_FLAG] != 0.0:
        remove_lost(m)
    someone_left = False
    for position in range(active):
        place, of_bunch = m.active[position], m.reply + (news + position * news_each)
        for item in range(2 * setup.probes):
            m.currents[2 * setup.probes * place + item] += of_bunch[1 + item]
        if of_bunch[0] == 0.0:
            someone_left, status = True, leave(m, place)
            if status != PAUSED:
                return status
    if someone_left:
        list_active(m)
    return UNBALANCED if m.work.unbalanced else PAUSED
