"""The loop. It takes events in the order of time: a bunch is made, reaches a stop, or is stepped.

One step of the bunches in sections is

    rotate(h/2) → couple(h) → Allreduce(ΔP) → rotate(h/2)

with adjacent half rotations merged, so that a thick cavity's amplitudes stand at the middle of its latest step.

Where the next event is a passage through a map, the convoy takes all events up to a horizon, in batches. The horizon
lies before the next thing that has to see the whole state, such as a row of the history.

Every branch depends only on what all ranks know, so they make the same calls to MPI.
"""

from math import floor

from sympim_mpi.kernel.compiler.jit import entry, inline, kernel
from sympim_mpi.kernel.compiler.lanes import spread, total
from sympim_mpi.kernel.compiler.native import run_at
from sympim_mpi.kernel.compiler.views import record_at
from sympim_mpi.kernel.convoy import MOVE_ON, STAY, serve
from sympim_mpi.kernel.horizon import is_within_horizon, note_earliest_starts, set_horizon, take_ready
from sympim_mpi.kernel.layout import (
    ADVANCE,
    BUFFERS_FULL,
    COLUMN,
    FINISHED,
    MANY_LOST,
    MPI_FAILED,
    NEVER,
    NONE,
    NOT_CONVERGED,
    NOT_FINITE,
    PASSAGE,
    PAUSED,
    POOL_FULL,
    RECORD,
    SCHEDULE_EMPTY,
    SECTION,
    SEND,
    STEP_REPORT,
    SUBSTEP_BITS,
    RunArrays,
)
from sympim_mpi.kernel.ledger import credit, transfer
from sympim_mpi.kernel.messages import allreduce
from sympim_mpi.kernel.modes import kick_modes
from sympim_mpi.kernel.observe import note_loads, record_row, remove_lost, write_column
from sympim_mpi.kernel.parcels import LABEL_SIZE
from sympim_mpi.kernel.pool import has_room
from sympim_mpi.kernel.queue import dequeue, enqueue, first_leg, start_of, substep_of
from sympim_mpi.kernel.records import numbers_in
from sympim_mpi.kernel.thick.cells import collect_kicks
from sympim_mpi.kernel.thick.push import push_bunch
from sympim_mpi.kernel.thick.spans import begin_epoch
from sympim_mpi.kernel.traffic import add_currents, enter_section, give_up, leave_section, make_bunch
from sympim_mpi.kernel.watch import catch_up, end_of_idling, is_watching, next_watched_step

STEP_REPORT_SIZE = numbers_in(STEP_REPORT)


@entry
def perform(address: int, task: int, first: int, second: int) -> int:
    """There is one entry because each is compiled with all that it calls. The tasks are:

    ADVANCE  until `first` steps have been taken in all
    RECORD   a row of the history
    COLUMN   give the coordinate `second` of the bunch in the place `first`
    SEND     the batch of `first` bunches along their next legs
    RELIST   put the batch of `first` bunches in their lines, and sum their moments, as after a restart
    """
    run = run_at(address)
    status = PAUSED
    if task == ADVANCE:
        status = _advance(run, first)
    elif task == RECORD:
        record_row(run)
    elif task == COLUMN:
        write_column(run, first, second)
    elif task == SEND:
        serve(run, first, MOVE_ON)
    else:
        for position in range(first):
            enqueue(run.queue, run.beam.bunches[run.queue.batch[position]])
        serve(run, first, STAY)
    return max(status, _status(run))


@inline
def _status(run: RunArrays) -> int:
    status: int = MPI_FAILED if run.mpi.error else run.state.status
    return status


@kernel
def _advance(run: RunArrays, until: int) -> int:
    limits, state, traffic = run.limits, run.state, run.queue.traffic
    watch, buffers = run.modes.rf.watch, run.history.buffers
    every = limits.every
    while True:
        status = _reach_horizon(run) if traffic.is_under_way else PAUSED
        if status == PAUSED:
            status = _admit(run)
        if status != PAUSED:
            return status
        while state.steps >= limits.row_limit * float(every):
            every *= 2
        is_new = state.recorded != state.clock or state.recorded_steps != state.steps
        if (state.steps % every == 0 or watch.is_due) and is_new and state.clock < limits.last_step:
            if buffers.rows == buffers.row_room:
                return BUFFERS_FULL
            state.recorded, state.recorded_steps = state.clock, state.steps
            watch.is_due = 0
            record_row(run)
        if state.lost >= state.many_lost and state.steps % limits.share_every == 0:
            return MANY_LOST

        arrival = min(traffic.next_due, run.beam.schedule[run.beam.source.next_scheduled].step)
        is_over = traffic.active == 0 and min(arrival, limits.last_step) == NEVER
        if is_over or state.steps >= limits.max_steps or state.clock >= limits.last_step:
            return FINISHED
        if state.steps >= until:
            return PAUSED
        transfer(run.ledger.leaving, run.ledger.extracted)
        if arrival <= state.clock:
            next_look = min(every - state.steps % every, limits.share_every - state.steps % limits.share_every)
            passages = min(next_look, min(until, limits.max_steps) - state.steps)
            set_horizon(run.queue, passages, start_of(_end_of_convoy(run)))
            traffic.is_under_way, traffic.reached = 1, start_of(state.clock)
        elif traffic.active:
            _step(run)
        elif _wait(run, arrival):
            until = state.steps  # that took long, so Python gets its turn


@inline
def _admit(run: RunArrays) -> int:
    """Take the events that are due, one at a time, up to the first passage through a map."""
    beam, queue, source, buffers = run.beam, run.queue, run.beam.source, run.history.buffers
    while _status(run) == PAUSED:
        if source.next_scheduled == source.scheduled:
            return SCHEDULE_EMPTY
        planned = beam.schedule[source.next_scheduled]
        if planned.step <= run.state.clock:
            if not has_room(beam, planned.owner):
                return POOL_FULL
            if source.is_continuous:
                note_loads(run.fields, run.state.clock)
            queue.batch[0] = make_bunch(run)
        else:
            leg = first_leg(queue)
            queue.traffic.next_due = NEVER if leg == NONE else beam.bunches[queue.lines[leg].front].due
            if queue.traffic.next_due > run.state.clock or run.route.legs[leg].end == PASSAGE:
                break
            if run.route.legs[leg].end == SECTION:
                enter_section(queue, run.ledger, beam.bunches[dequeue(queue, leg)])
                continue
            if buffers.bunch_rows == buffers.bunch_row_room:
                return BUFFERS_FULL
            queue.batch[0] = dequeue(queue, leg)
        serve(run, 1, MOVE_ON)
    return _status(run)


@inline
def _end_of_convoy(run: RunArrays) -> int:
    """The first step of the clock that the convoy must leave to this loop."""
    now, source, watch = run.state.clock, run.beam.source, run.modes.rf.watch
    if run.modes.counts.thick_cavities:
        return int(now + 1)
    # Python has to see the last bunch of a schedule being made, and a continuous beam's loads are read with each.
    last_planned = source.next_scheduled if source.is_continuous else source.scheduled - 1
    end: int = min(run.limits.last_step, run.beam.schedule[last_planned].step)
    if is_watching(run.modes):
        end = min(end, next_watched_step(run.modes, now), now + floor(watch.spacing))
    if watch.longest_idle:
        end = min(end, now + watch.longest_idle)
    return end


@inline
def _make_bunches(run: RunArrays, count: int) -> int:
    """Add those to the batch that are due before the horizon, as far as there is room. Returns its new count."""
    beam, queue = run.beam, run.queue
    while count < queue.traffic.batch_room:
        planned = beam.schedule[beam.source.next_scheduled]
        if not is_within_horizon(queue, start_of(planned.step), NONE) or not has_room(beam, planned.owner):
            break
        queue.traffic.reached = max(queue.traffic.reached, start_of(planned.step))
        queue.batch[count] = make_bunch(run)
        count += 1
    return count


@inline
def _gather_batch(run: RunArrays) -> int:
    """The bunches that are ready at their stops, and new ones.

    If they are too many, those come first that were served last, since their particles are still in the cache.
    """
    queue, traffic, count = run.queue, run.queue.traffic, 0
    note_earliest_starts(queue)
    start = min(max(traffic.next_leg, traffic.lowest), traffic.highest + 1)
    for first, last in ((start, traffic.highest + 1), (traffic.lowest, start)):
        for leg in range(first, last):
            if queue.lines[leg].front != NONE and count < traffic.batch_room:
                count = take_ready(queue, leg, count, traffic.batch_room)
        count = _make_bunches(run, count)
    if count:
        traffic.next_leg = run.route.legs[run.beam.bunches[queue.batch[0]].leg].following
    return count


@inline
def _reach_horizon(run: RunArrays) -> int:
    """Serve batches until nothing is left before the horizon. If Python has to make room, it goes on afterwards."""
    beam, queue, traffic, buffers = run.beam, run.queue, run.queue.traffic, run.history.buffers
    while _status(run) == PAUSED:
        if buffers.bunch_row_room - buffers.bunch_rows < traffic.batch_room:
            return BUFFERS_FULL
        count = _gather_batch(run)
        if count == 0:
            if is_within_horizon(queue, start_of(beam.schedule[beam.source.next_scheduled].step), NONE):
                return POOL_FULL
            traffic.is_under_way = 0
            run.state.clock = traffic.reached >> SUBSTEP_BITS
            # Bunches that have left count as extracted once any later event has come.
            transfer(run.ledger.leaving, run.ledger.extracted)
            if beam.pool.kept != NONE and substep_of(beam.bunches[beam.pool.kept]) == traffic.reached:
                is_last = traffic.reached < traffic.horizon
                credit(run.ledger.extracted, -beam.bunches[beam.pool.kept].energy * is_last)
                credit(run.ledger.leaving, beam.bunches[beam.pool.kept].energy * is_last)
            break
        serve(run, count, MOVE_ON)
    return _status(run)


@inline
def _wait(run: RunArrays, arrival: int) -> bool:
    """Move the clock on towards the next event. Each cavity will make up the time when it is next needed.

    Returns whether the ports had to catch up on the way, which counts as a step.
    """
    state, limits, modes, watch = run.state, run.limits, run.modes, run.modes.rf.watch
    goal, watched = min(arrival, limits.last_step), NEVER
    if is_watching(modes):
        watched = next_watched_step(modes, state.clock)
    elif state.next_slot == 0:
        goal = min(goal, state.clock + limits.delay_every)
    idle = max(end_of_idling(modes), state.clock + 1)
    if idle < min(goal, watched):
        catch_up(modes, idle)
        state.clock = idle
        state.steps += 1
        return True
    state.clock = min(goal, watched)
    if is_watching(modes):
        watch.is_due = watched <= goal
        watch.rows += watch.is_due
    if state.clock == limits.last_step < arrival and not watch.is_due:
        # A longer run has no row here, so a lengthened one must not either.
        state.recorded, state.recorded_steps = state.clock, state.steps
    return False


@inline
def _step(run: RunArrays) -> None:
    fields, beam, queue, state = run.fields, run.beam, run.queue, run.state
    active, probe_numbers = queue.traffic.active, 2 * run.constants.probes
    reports, report_size = run.step_message + run.limits.reports_at, STEP_REPORT_SIZE + probe_numbers

    # The modes rotate to the middle of the step, each cavity's when a particle first needs its field.
    begin_epoch(fields, 2 * state.clock + 1)
    for position in range(active):
        report = record_at(reports, position * report_size, STEP_REPORT)
        report.still_inside = report.has_losses = report.has_merged = 0.0
        for item in range(probe_numbers):
            beam.label[LABEL_SIZE + item] = spread(0.0)
        push_bunch(fields, run.route, beam, beam.bunches[queue.active[position]], state.clock, report)
        for item in range(probe_numbers):
            reports[position * report_size + STEP_REPORT_SIZE + item] = total(beam.label[LABEL_SIZE + item])
    collect_kicks(fields)
    allreduce(run.mpi, run.step_message, run.limits.reports_at + active * report_size, run.mpi.sum)
    if run.mpi.error:
        return
    if not kick_modes(run.modes, fields.is_met, fields.delta_p):
        return give_up(state, NOT_FINITE)
    if fields.diverged[0] != 0.0:
        return give_up(state, NOT_CONVERGED)
    state.clock += 1
    state.steps += 1

    # A bunch that has cleared the cavities of its leg is sent on, unless its head is already at the next ones.
    leaving = queue.traffic.active = 0
    for position in range(active):
        bunch, report = beam.bunches[queue.active[position]], record_at(reports, position * report_size, STEP_REPORT)
        add_currents(beam, bunch, reports + (position * report_size + STEP_REPORT_SIZE))
        if report.has_losses:
            remove_lost(run, bunch)
        if not report.still_inside and not report.has_merged:
            leave_section(beam, bunch, state.clock, run.route.legs[bunch.leg].exit)
            queue.batch[leaving] = bunch.place
            leaving += 1
        else:
            bunch.leg += not report.still_inside
            queue.active[queue.traffic.active] = bunch.place
            queue.traffic.active += 1
        if leaving == queue.traffic.batch_room or (leaving and position == active - 1):
            serve(run, leaving, MOVE_ON)
            leaving = 0
