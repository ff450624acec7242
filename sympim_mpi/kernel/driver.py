"""The Python side of the compiled loop: how it is loaded and called, and the memory in which it keeps bunches."""

from functools import cache
from math import ceil, inf
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import announce
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.layout import BINS, BUNCH_COLUMNS, HISTORY_COLUMNS, NONE, PARTICLE_ROWS, SPLIT, RunArrays
from sympim_mpi.kernel.records import LANES, WIDTH, aligned_zeros, numbers_in, records
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.kernel.thick.layout import SPAN_LISTS

_BUFFERED_VALUES = 2**17  # of each history table, between two returns to Python
_BATCH, _BATCH_PER_RANK = 1024, 16  # bunches, the most that are served together
_LONGEST_RECORD = 3 * WIDTH  # numbers; a stop that uses only the start of a record still takes a view of all of it
_LONGEST_MESSAGE = 2**22  # numbers
# A rank's part of a batch stays in its cache from one stop to the next, unless a group of bunches is far too large.
_CACHED_BYTES, _MOST_CACHED_BYTES = 2**19, 2**21

Places = NDArray[np.int64]


@cache
def _compiled_loop() -> Any:
    """The kernels' entry, loaded from the cache, or compiled if it is not there."""
    from sympim_mpi.kernel.loop import perform

    entry: Any = perform
    return entry.compile("int64(int64, int64, int64, int64)")


def _is_in_cache() -> bool:
    """Numba keeps a folder for each installation, and trusts its code only while the source's date stays the same."""
    from sympim_mpi.kernel import loop

    entry: Any = loop.perform
    folder, written = entry.stats.cache_path, Path(loop.__file__).stat().st_mtime
    return bool(folder) and any(code.stat().st_mtime >= written for code in Path(folder).glob("*.nbc"))


def load_loop(ranks: Ranks) -> None:
    """Collective. If any rank has to compile, they take turns, so that the others find its result."""
    is_missing = not _compiled_loop.cache_info().currsize and not _is_in_cache()
    if ranks.sum(int(is_missing)):
        announce("Compiling the tracking loop for this processor. This takes about a minute, once.")
        ranks.in_turn(_compiled_loop)
    _compiled_loop()


def perform(arrays: RunArrays, task: int, first: int = 0, second: int = 0) -> int:
    status: int = _compiled_loop()(arrays.addresses.ctypes.data, task, first, second)
    return status


def room_for(count: int) -> int:
    """The count, rounded up to whole groups."""
    return max(1, -(-count // WIDTH)) * WIDTH


def empty_table(room: int) -> NDArray[np.float64]:
    """A table of particles. Its rows start in different sets of the cache, since they are read together."""
    return aligned_zeros((PARTICLE_ROWS, room + (0 if room // WIDTH % 2 else WIDTH)))


def prepare(arrays: RunArrays, ranks: Ranks, macroparticles: int, buffered: int = _BUFFERED_VALUES) -> None:
    """Give assembled arrays the ranks that share the work, and their buffers. There is no room for a bunch yet."""
    for name, value in ranks.native_handles().items():
        arrays.mpi[name] = value
    for limit in ("every", "row_limit", "delay_every", "share_every", "max_steps", "last_step"):
        arrays.limits[limit] = layout.NEVER
    arrays.state["recorded"] = -layout.NEVER
    arrays.state["many_lost"] = layout.NEVER

    beam, probe_numbers = arrays.beam, 2 * int(arrays.constants["probes"])
    beam.source["macroparticles"] = macroparticles
    beam.pool["kept"] = NONE
    beam.pool["report_size"] = numbers_in(layout.REPORT) + probe_numbers
    beam.tray = aligned_zeros(PARTICLE_ROWS, LANES)
    beam.label = aligned_zeros(numbers_in(layout.LABEL) + probe_numbers, LANES)

    queue, legs = arrays.queue, len(arrays.route.legs)
    queue.lines = np.zeros(legs + 1, layout.LINE)
    queue.traffic["forecast_room"] = 2 * legs + (_BATCH if buffered else 0)
    queue.forecasts = np.zeros(queue.traffic["forecast_room"] + 1, layout.FORECAST)
    clear_lines(arrays)

    history, counts = arrays.history, arrays.modes.counts
    width = len(HISTORY_COLUMNS) + int(counts["modes"]) + PORT_ROW * int(counts["ports"])
    bunch_width = len(BUNCH_COLUMNS) + probe_numbers
    history.rows = np.zeros((max(2, buffered // width), width))
    history.bunch_rows = np.zeros((max(2, buffered // bunch_width, 4 * ranks.size * _BATCH_PER_RANK), bunch_width))
    history.notes = np.zeros(len(history.bunch_rows), layout.ROW_NOTE)
    history.buffers["row_room"] = len(history.rows)
    history.buffers["bunch_row_room"] = len(history.bunch_rows)


def arrange_pool(
    arrays: RunArrays,
    places: int,
    rooms: tuple[int, int],
    taken: Places,
    *,
    memory: NDArray[np.float64] | None = None,
    keeps_particles: bool = True,
) -> None:
    """Make room for that many bunches, of which each rank can hold so many split ones and so many whole ones.

    The bunches in the `taken` places get their rooms by their owners. A single bunch can bring its table as `memory`.
    """
    beam, pool = arrays.beam, arrays.beam.pool
    _make_places(arrays, places)
    beam.free_places = np.concatenate([taken, np.setdiff1d(np.arange(places), taken)])
    pool["places_taken"] = len(taken)
    pool["split_rooms"], pool["whole_rooms"] = rooms

    total, size, rank = int(beam.source["macroparticles"]), int(arrays.mpi["size"]), int(arrays.mpi["rank"])
    widths = (1, 1) if pool["are_rigid"] else (room_for(ceil(total / size)), room_for(total))
    ends = np.cumsum(np.repeat([0, *widths], [1, *rooms]))
    beam.free_rooms = ends[:-1].copy()
    # A kernel may read a whole group from the column of the last rigid bunch.
    table = empty_table(room_for(int(ends[-1]) + WIDTH * int(pool["are_rigid"]))) if memory is None else memory
    owners = beam.bunches["owner"][taken]
    beam.rooms_taken = np.bincount(1 + owners, minlength=1 + size)
    firsts = np.zeros(places, np.int64)
    for owner, first_room, width in ((SPLIT, 0, widths[0]), (rank, rooms[0], widths[1])):
        held = taken[owners == owner]
        firsts[held] = beam.free_rooms[first_room : first_room + len(held)]
        if keeps_particles and len(held):
            columns = (beam.bunches["first"][held, None] + np.arange(width)).ravel()
            for new, old in zip(table, beam.particles, strict=True):
                new[ends[first_room] : ends[first_room + len(held)]] = old[columns]
    beam.bunches["first"] = firsts
    beam.particles = table
    pool["stride"] = table.shape[1]


def _enlarged(values: NDArray[Any], size: int) -> NDArray[Any]:
    result = aligned_zeros(size, values.dtype)
    result[: len(values)] = values[:size]
    return result


def _make_places(arrays: RunArrays, places: int) -> None:
    """Enlarge all that has an entry for each place."""
    beam, queue, fields, probe_numbers = arrays.beam, arrays.queue, arrays.fields, 2 * int(arrays.constants["probes"])
    beam.pool["places"] = places
    beam.bunches = _enlarged(beam.bunches, places)
    beam.bunches["place"] = np.arange(places)
    beam.currents = _enlarged(beam.currents, places * probe_numbers)
    beam.reports = _enlarged(beam.reports, places * int(beam.pool["report_size"]))
    queue.waiting = _enlarged(queue.waiting, places)
    queue.active = _enlarged(queue.active, places)
    _make_room_at_stops(arrays)

    thick = arrays.modes.cavities[: arrays.modes.counts["thick_cavities"]]
    stepped = places if len(thick) else 0
    fields.hints = _enlarged(fields.hints, stepped * SPAN_LISTS)
    ends = np.cumsum([1, len(thick), room_for(int(thick["last_mode"].max(initial=0)))])
    arrays.limits["reports_at"] = ends[-1]
    arrays.step_message = aligned_zeros(ends[-1] + stepped * (numbers_in(layout.STEP_REPORT) + probe_numbers))
    fields.diverged, fields.is_met, fields.delta_p, _ = np.split(arrays.step_message, ends)


def most_in_batch(macroparticles: int, ranks: int) -> int:
    """For bunches of that size."""
    bunch_bytes = 8 * (PARTICLE_ROWS * macroparticles + 4 * min(macroparticles, layout.USUAL_SLICES))
    most = max(_BATCH, _BATCH_PER_RANK * ranks)
    if WIDTH * bunch_bytes > _MOST_CACHED_BYTES:
        return most
    # Ranks wait for the slowest after each batch, which costs them more than a slower cache does.
    cached_bytes = _CACHED_BYTES if ranks == 1 else _MOST_CACHED_BYTES
    return min(most, ranks * room_for(cached_bytes // bunch_bytes))


def _make_room_at_stops(arrays: RunArrays) -> None:
    stops, pool, size = arrays.stops, arrays.beam.pool, int(arrays.mpi["size"])
    places, moment_room = int(pool["places"]), int(pool["moment_room"])
    stops.moments = _enlarged(stops.moments, (places + 1) * moment_room + WIDTH)  # the last is for idle lanes
    stops.kicks = aligned_zeros(int(pool["kick_room"]) * (places if pool["are_rigid"] else 1) + _LONGEST_RECORD)
    each = (int(pool["report_size"]) + moment_room) * (BINS if size > 2 else 1) if size > 1 else 0
    macroparticles = int(arrays.beam.source["macroparticles"])
    batch = min(places, most_in_batch(macroparticles, size), len(arrays.history.notes) // 2)
    batch = max(1, min(batch, _LONGEST_MESSAGE // max(each, 1)))
    arrays.queue.traffic["batch_room"] = batch
    arrays.queue.batch = np.zeros(batch, np.int64)
    arrays.message = aligned_zeros(batch * each + WIDTH)


def fit_slices(arrays: RunArrays, duration: float) -> None:
    """Lay out the stops' moments and kicks for bunches that take up to that many seconds to arrive. Those that wait
    must be listed again afterwards.
    """
    stops, legs, pool = arrays.stops.stops, arrays.route.legs, arrays.beam.pool
    is_sliced = (stops["slice_rate"] > 0) & (arrays.beam.source["macroparticles"] > 1)
    rates = np.where(is_sliced, stops["slice_rate"], 1.0)
    wanted = np.clip(np.minimum(duration, 1.0) * rates * 1.001, stops["usual_slices"].clip(WIDTH), layout.MOST_SLICES)
    stops["slice_room"] = np.where(is_sliced, 2 ** np.ceil(np.log2(wanted)), 1)
    longest = np.where(
        is_sliced & (stops["slice_room"] < layout.MOST_SLICES), stops["slice_room"] / rates / 1.0005, inf
    )
    legs["longest_bunch"] = inf
    np.minimum.at(legs["longest_bunch"], stops["leg"], longest)

    def starts(sizes: Places) -> Places:
        """Of each stop's part, where those of one leg follow each other."""
        before = sizes.cumsum() - sizes
        return np.asarray(before - before[legs["first_stop"][stops["leg"]]])

    heads = stops["frame_size"] + stops["summary_size"]
    slices = stops["totals_size"] + stops["slice_room"] * stops["slice_size"]
    padded_heads = heads + -heads % 4
    sizes = padded_heads + slices + -slices % (4 if pool["are_rigid"] else WIDTH)
    stops["moments"] = starts(sizes)
    stops["summary"] = stops["moments"] + stops["frame_size"]
    stops["totals"] = stops["moments"] + padded_heads
    stops["slices"] = stops["totals"] + stops["totals_size"]
    stops["shared"] = np.where(stops["shares_slices"], padded_heads + slices, heads)
    kicks = stops["slice_room"] * stops["kick_size"]
    stops["kicks"] = starts(kicks)
    pool["moment_room"] = (stops["moments"] + sizes).max(initial=0)
    pool["kick_room"] = (stops["kicks"] + kicks).max(initial=0)
    if pool["places"]:
        _make_room_at_stops(arrays)


def particles(arrays: RunArrays, place: int) -> NDArray[np.float64]:
    """A view of this rank's part of a bunch, in the form in which the pool holds it."""
    bunch = arrays.beam.bunches[place]
    table: NDArray[np.float64] = arrays.beam.particles[:, bunch["first"] : bunch["first"] + bunch["count"]]
    return table


def pad(arrays: RunArrays, place: int) -> None:
    """Fill up the last group of a bunch that Python has written, as the kernels expect it."""
    beam = arrays.beam
    count = int(beam.bunches["count"][place])
    if count % WIDTH and not beam.pool["are_rigid"]:
        end = int(beam.bunches["first"][place]) + count
        spare = beam.particles[:, end : end + -count % WIDTH]
        spare[:] = beam.particles[:, end - 1, None]
        spare[layout.WEIGHT_ROW] = 0.0


def places_in_flight(arrays: RunArrays) -> Places:
    """Oldest first."""
    beam = arrays.beam
    is_flying = np.ones(len(beam.bunches), bool)
    is_flying[beam.free_places[beam.pool["places_taken"] :]] = False
    is_flying[beam.bunches["place"] == beam.pool["kept"]] = False
    places = np.flatnonzero(is_flying)
    return places[np.argsort(beam.bunches["slot"][places])]


def clear_lines(arrays: RunArrays) -> None:
    queue = arrays.queue
    queue.lines[:] = records(layout.LINE, front=NONE, back=NONE)
    queue.traffic["lowest"], queue.traffic["highest"] = layout.NEVER, NONE


def list_bunches(arrays: RunArrays) -> int:
    """Collective. Put the bunches in flight in their lines or among the active ones, and sum their moments anew."""
    queue, places = arrays.queue, places_in_flight(arrays)
    bunches = arrays.beam.bunches[places]
    active = places[bunches["inside"] == 1]
    queue.active[: len(active)] = active
    queue.traffic["active"] = len(active)
    clear_lines(arrays)
    waiting = np.sort(bunches[bunches["inside"] == 0][["due", "fraction", "slot", "place"]])["place"]
    status = layout.PAUSED
    for first in range(0, len(waiting), len(queue.batch)):
        batch = waiting[first : first + len(queue.batch)]
        queue.batch[: len(batch)] = batch
        status = max(status, perform(arrays, layout.RELIST, len(batch)))
    return status
