"""What the ports need while no bunch comes.

The history gets rows then too, so that a pulse's fill and decay can be seen. They are dense after each disturbance, and
thin out with the time since then. Their times do not depend on where the clock stands, so a run that is lengthened has
those of a long one.
"""

from math import ceil, floor

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.kernel.mode_layout import ModeArrays
from sympim_mpi.kernel.modes import advance_modes

ROWS_PER_SPACING = 128  # after this many, the spacing doubles, and again after each half as many


@inline
def is_watching(modes: ModeArrays) -> bool:
    return bool(modes.rf.watch.spacing > 0.0 and modes.rf.watch.rows < modes.rf.watch.most_rows)


@inline
def _latest_kick(modes: ModeArrays) -> int:
    """The step at which a bunch was last in the watched cavity."""
    watch = modes.rf.watch
    tick = modes.cavities[watch.cavity].tick
    step: int = watch.latest_kick if tick == watch.idle_tick else tick // 2
    return step


@kernel
def next_watched_step(modes: ModeArrays, now: int) -> int:
    """A disturbance is the start or the end of the pulse, or the latest bunch."""
    watch = modes.rf.watch
    start = watch.start
    if watch.period > 0.0 and now > start:
        start += floor((now - start) / watch.period) * watch.period
    since = float(_latest_kick(modes))
    until = float(NEVER)
    for edge in (start, start + watch.length, start + watch.period):
        if edge <= now:
            since = max(since, edge)
        else:
            until = min(until, edge)
    spacing = watch.spacing
    while now - since >= ROWS_PER_SPACING * spacing:
        spacing *= 2.0
    step: int = max(now + 1, ceil(min(until, since + (floor((now - since) / spacing) + 1) * spacing)))
    return step


@inline
def end_of_idling(modes: ModeArrays) -> int:
    """The step by which the feedback has so many samples to make up for that the loop should not wait any longer."""
    if modes.rf.watch.longest_idle == 0:
        return NEVER
    latest = -NEVER
    for number in range(modes.counts.cavities):
        latest = max(latest, modes.cavities[number].tick // 2)
    step: int = latest + modes.rf.watch.longest_idle
    return step


@inline
def catch_up(modes: ModeArrays, step: int) -> None:
    """Take all cavities to that step, so that neither a restart nor a later look has to go the same way again."""
    watch = modes.rf.watch
    watch.latest_kick = _latest_kick(modes)
    watch.idle_tick = 2 * step
    for number in range(modes.counts.cavities):
        advance_modes(modes, modes.cavities[number], 2 * step, 0.0, False)
