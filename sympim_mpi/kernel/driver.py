"""The Python side of the compiled loop: how it is loaded and called, and the memory in which it keeps bunches."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import announce
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.layout import ARRAYS, BUNCH_COLUMNS, HISTORY_COLUMNS, Arrays
from sympim_mpi.kernel.records import aligned_zeros
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.kernel.thick.layout import SPAN_LISTS, WIDTH

TABLE_ROWS = 8  # six coordinates, the weight and the id
_BUFFERED_VALUES = 2**17  # of each history table, between two returns to Python


@cache
def _compiled_loop() -> Any:
    """The kernels' entry, loaded from the cache, or compiled if it is not there."""
    from sympim_mpi.kernel.loop import perform

    entry: Any = perform
    return entry.compile("int64(int64, int64, int64, int64)")


def load_loop(ranks: Ranks) -> None:
    """Collective. If any rank has to compile, they take turns, so that the others find its result."""
    from sympim_mpi.kernel.compiler.jit import kernel_folder

    folder = None if _compiled_loop.cache_info().currsize else kernel_folder()
    is_missing = not _compiled_loop.cache_info().currsize and (folder is None or not any(folder.rglob("*.nbc")))
    if ranks.sum(int(is_missing)):
        announce("Compiling the tracking loop for this processor. This takes about a minute, once.")
        ranks.in_turn(_compiled_loop)
    _compiled_loop()


def perform(m: Arrays, task: int, first: int = 0, second: int = 0) -> int:
    status: int = _compiled_loop()(m.addresses.ctypes.data, task, first, second)
    return status


def room_for(count: int) -> int:
    """The count, rounded up to whole groups."""
    return max(1, -(-count // WIDTH)) * WIDTH


def empty_table(room: int) -> NDArray[np.float64]:
    """A table of particles. Its rows start in different sets of the cache, since they are read together."""
    return aligned_zeros((TABLE_ROWS, room + (0 if room // WIDTH % 2 else WIDTH)))


def prepare(m: Arrays, ranks: Ranks, capacity: int, rows: int = _BUFFERED_VALUES) -> None:
    """Give assembled arrays their ranks and buffers, for bunches with that much room each; there is no bunch yet."""
    for name, value in ranks.native_handles().items():
        m.mpi[name] = value
    m.setup["capacity"], m.work["kept"], m.state["recorded"] = capacity, -1, -layout.NEVER
    for limit in ("every", "row_limit", "delay_every", "max_steps", "last_step"):
        m.setup[limit] = layout.NEVER
    probes, slices = int(m.setup["probes"]), layout.MOST_SLICES * bool(len(m.map_values))
    width, bunch_width = len(HISTORY_COLUMNS) + int(m.setup["modes"]), len(BUNCH_COLUMNS) + 2 * probes
    width += PORT_ROW * int(m.setup["ports"])
    m.history = np.zeros((max(2, rows // width), width))
    m.bunch_history = np.zeros((max(2, rows // bunch_width), bunch_width))
    m.setup["row_room"], m.setup["bunch_row_room"] = len(m.history), len(m.bunch_history)
    m.slice_kicks = np.zeros(slices * layout.SLICE_KICKS)
    _pair(m, "sums", "totals", max(layout.MOMENTS, layout.TRANSPORT_CURRENTS + 2 * probes))
    _pair(m, "slice_sums", "slice_totals", slices * layout.SLICE_MOMENTS)


def _pair(m: Arrays, sent: str, received: str, size: int) -> None:
    setattr(m, sent, aligned_zeros(size))
    setattr(m, received, getattr(m, sent) if m.mpi["size"] == 1 else aligned_zeros(size))


def make_room(m: Arrays, places: int, pool: NDArray[np.float64] | None = None) -> None:
    """Enlarge the pool to that many bunches. A single bunch can bring the table that it is in as the `pool`."""
    old, capacity, probes = len(m.bunches), int(m.setup["capacity"]), int(m.setup["probes"])
    if pool is None:
        pool = empty_table(places * capacity)
        if old:
            pool[:, : old * capacity] = m.pool[:, : old * capacity]
    m.pool, m.setup["stride"], m.setup["places"] = pool, pool.shape[1], places
    sizes = {"bunches": 1, "free": 1, "queue": 1, "active": 1, "currents": 2 * probes, "hints": SPAN_LISTS}
    for name, each in sizes.items():
        grown = np.zeros(places * each, ARRAYS[name])
        grown[: old * each] = getattr(m, name)[: old * each]
        setattr(m, name, grown)
    m.free[m.work["free"] : m.work["free"] + places - old] = np.arange(old, places)[::-1]
    m.work["free"] += places - old
    _pair(m, "message", "reply", int(m.setup["reports_at"]) + places * (layout.STEP_CURRENTS + 2 * probes))


def particles(m: Arrays, place: int) -> NDArray[np.float64]:
    """A view of this rank's part of a bunch, in the form in which the pool holds it."""
    first = place * int(m.setup["capacity"])
    table: NDArray[np.float64] = m.pool[:, first : first + m.bunches[place]["count"]]
    return table


def pad(m: Arrays, place: int) -> None:
    """Fill up the last group of a bunch that Python has written, as the kernels expect it."""
    first, count = place * int(m.setup["capacity"]), int(m.bunches[place]["count"])
    spare = m.pool[:, first + count : first + count + -count % WIDTH]
    spare[:6], spare[6:] = m.pool[:6, first + count - 1, None], 0.0


def list_bunches(m: Arrays, flying: int, has_kept: bool) -> None:
    """Sort the first places of the pool into the queue and the active ones. The place after them is the kept one."""
    bunches, places = m.bunches[:flying], np.arange(flying)
    active = places[bunches["inside"] == 1]
    m.active[: len(active)] = active[np.argsort(bunches["slot"][active])]
    queue = np.zeros(flying, layout.WAITING)
    queue["moment"] = bunches["due"] * layout.FRACTIONS + bunches["fraction"]
    queue["slot"], queue["place"] = bunches["slot"], places
    waiting = np.sort(queue[bunches["inside"] == 0], order=["moment", "slot"])  # a sorted list is a heap
    m.queue[: len(waiting)] = waiting
    free = np.arange(flying + has_kept, len(m.bunches))[::-1]
    m.free[: len(free)] = free
    m.work["active"], m.work["waiting"], m.work["free"] = len(active), len(waiting), len(free)
    m.work["kept"] = flying if has_kept else -1
