"""When the history gets a row although no bunch is stepped, so that a pulse's fill and decay can be seen.

Rows are dense after each disturbance, and thin out with the time since then. Their times do not depend on where the
clock stands, so a run that is lengthened has those of a long one.
"""

from math import ceil, floor

from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.layout import NEVER, Arrays

ROWS_PER_SPACING = 128  # after this many, the spacing doubles, and again after each half as many


@kernel
def next_watched_step(m: Arrays) -> int:
    """A disturbance is the start or the end of the pulse, or the latest bunch."""
    watch, now = m.watch, m.state.step
    start = watch.start
    if watch.period > 0.0 and now > start:
        start += floor((now - start) / watch.period) * watch.period
    since, until = float(m.cavities[watch.cavity].tick // 2), float(NEVER)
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
