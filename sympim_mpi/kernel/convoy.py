"""Takes a batch of bunches from the ends of their legs to the ends of the next ones:

    respond → kick → transport → sum the moments for the next stops → join them over the ranks → wait in line

Every rank responds to every bunch. The ranks that hold a bunch do the work on its particles (`carrying.py`), and the
Allreduce tells the others what came of it (`joining.py`).
"""

from typing import Any

from sympim_mpi.kernel import dispatch
from sympim_mpi.kernel.carrying import leg_ignores, moments_start, send_alone, send_together, stop_ignores
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.joining import join
from sympim_mpi.kernel.layout import (
    MONITOR,
    NONE,
    PASSAGE,
    BeamArrays,
    RunArrays,
    StopArrays,
)
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.traffic import (
    book_arrival,
    clear_currents,
    leave_route,
)

MOVE_ON, STAY = True, False  # bunches that stay only have their moments summed again, as after a restart


@inline
def _kicks_start(beam: BeamArrays, place: int) -> int:
    """Rigid bunches wait for their kicks until a group is full. Any other gets its own before the next responds."""
    return place * beam.pool.kick_room if beam.pool.are_rigid else 0


@kernel
def _respond(arrays: StopArrays, leg: Any, bunch: Any) -> None:
    moments, kicks = moments_start(arrays.beam, bunch.place), _kicks_start(arrays.beam, bunch.place)
    for number in range(leg.first_stop, leg.last_stop):
        stop = arrays.stops[number]
        if not stop_ignores(arrays, stop, bunch):
            dispatch.respond(arrays, stop, bunch, moments, kicks)


@inline
def _pass_stops(run: RunArrays, leg: Any, bunch: Any) -> bool:
    """Let the stops at the end of a leg respond to a bunch, and put it on the next leg, if there is one."""
    if not leg_ignores(run.stops, leg, bunch):
        _respond(run.stops, leg, bunch)
    if leg.end == PASSAGE:
        run.state.steps += 1
    elif leg.end == MONITOR:
        bunch.passes += 1
        clear_currents(run.beam, bunch)
        if leg.following == NONE or bunch.total == 0:
            leave_route(run, bunch)
            return False
    bunch.leg = leg.following
    bunch.origin += leg.steps_on
    return True


@kernel
def _serve_rigid(run: RunArrays, count: int, moves: bool) -> None:
    """Bunches that come from one leg gather in its line until they fill a group."""
    bunches, legs, batch, lines = run.beam.bunches, run.route.legs, run.queue.batch, run.queue.lines
    position, lowest_leg, highest_leg = 0, run.beam.source.leg, 0
    while position < count:
        departure = bunches[batch[position]].leg
        leg, line = legs[departure], lines[departure]
        gathered = line.gathered
        while position < count and gathered < WIDTH and bunches[batch[position]].leg == departure:
            if not moves or _pass_stops(run, leg, bunches[batch[position]]):
                line.group[gathered] = batch[position]
                gathered += 1
            position += 1
        line.gathered = gathered
        lowest_leg, highest_leg = min(lowest_leg, departure), max(highest_leg, departure)
        if gathered == WIDTH:
            send_together(run, line, leg, moves)
    for departure in range(lowest_leg, highest_leg + 1):
        if lines[departure].gathered:
            send_together(run, lines[departure], legs[departure], moves)


@kernel
def serve(run: RunArrays, count: int, moves: bool) -> None:
    """The first so many bunches of `queue.batch`. Afterwards that begins with those that are still on the route."""
    arrays, beam, batch = run.stops, run.beam, run.queue.batch
    if beam.pool.are_rigid:
        return _serve_rigid(run, count, moves)
    sent = met_until = 0
    for position in range(count):
        bunch = beam.bunches[batch[position]]
        leg = run.route.legs[bunch.leg]
        if moves and position >= met_until and leg.end == PASSAGE:
            passage = arrays.stops[leg.last_stop - 1]  # it comes after its leg's other stops
            met_until = position + dispatch.meet_several(arrays, passage, batch + position, count - position)
        if not moves or _pass_stops(run, leg, bunch):
            send_alone(arrays, bunch, leg, moves)
            batch[sent] = bunch.place
            sent += 1
    if run.mpi.size > 1:
        join(run, sent)
    if moves and run.mpi.error == 0:
        for position in range(sent):
            book_arrival(run, beam.bunches[batch[position]])
