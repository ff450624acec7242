"""Taking a run to its end in a folder: starting or continuing it, checkpoints, early stops, and results.

Every function is collective. Each returns what summary.json holds, whose "status" is "finished" or "stopped".
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.builder.cost import announce_cost
from sympim_mpi.deck import Deck, as_begun, deck_from_json, deck_to_json, differences
from sympim_mpi.run import OverdueError, Tracker
from sympim_mpi.run.last_bunch import LastBunch
from sympim_mpi.run.summary import summarise
from sympim_mpi.storage.beam_file import write_beam
from sympim_mpi.storage.checkpoint import DEFAULT_EVERY_S, SavedRun, read_newest_sound, write_checkpoint
from sympim_mpi.storage.folder import (
    BEAM,
    CHECKPOINTS,
    OutputFolder,
    Summary,
    list_checkpoints,
)
from sympim_mpi.storage.history import History, Rows, read_input
from sympim_mpi.storage.resuming import Resumable

# Called on every rank, with the steps taken and the steps expected.
Progress = Callable[[int, int], None]

# The keys, and whole tables, that can change without contradicting a checkpoint's state.
CHANGEABLE = (
    "title",
    "run.max_steps",
    "run.duration",
    "beam.train.count",
    "ring.turns",
    "ring.record_every",
    "output",
    "checkpoint",
    "threshold",
)
_RUN = Resumable("run", CHANGEABLE)

# Signals are seen only between calls of the compiled loop, so a call should take about this long.
_CHUNK_S = 0.1


def run(
    deck: Deck,
    folder: Path,
    ranks: Ranks,
    *,
    resume: bool = False,
    overwrite: bool = False,
    stop_after: int | None = None,
    walltime: float | None = None,
    progress: Progress | None = None,
    may_be_lengthened: bool = True,
) -> Summary:
    """Run a deck. `stop_after` (steps) and `walltime` (s) count from this call, also when it resumes.

    Unless it `may_be_lengthened`, it writes no checkpoints for that purpose: they can take longer than a small run.
    """
    with StopRequest(walltime) as stop, OutputFolder(folder, ranks) as output:

        def is_begun() -> bool:
            return bool(_checkpoints_of(output.path, ranks) or _finished_summary(output, deck))

        job: _Job | Summary
        if not _RUN.continues_in(output, is_begun, resume=resume, overwrite=overwrite):
            tracker = Tracker.start(deck, ranks)
            job = _begin(tracker, output, overwrite)
            announce_cost(tracker.machine, ranks.size)
        elif paths := _checkpoints_of(output.path, ranks):
            job = _continue(paths, output, lambda text: as_begun(deck, deck_from_json(text)), home=output.path)
        else:
            job = _finished_summary(output, deck)
        return job.complete(stop, stop_after, progress, may_be_lengthened) if isinstance(job, _Job) else job


def restart(
    source: Path,
    settings: Sequence[str],
    ranks: Ranks,
    *,
    output: Path | None = None,
    stop_after: int | None = None,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> tuple[Summary, Path]:
    """Continue from a run's folder or from one checkpoint, and return the summary and its folder.

    By default a run goes on in its own folder, and a checkpoint that has none in a new one beside it.
    """
    source = Path(source)
    home, is_file = ranks.on_root(lambda: _locate(source))
    destination = Path(output or home or source.with_name(f"{source.stem}-continued"))
    with StopRequest(walltime) as stop, OutputFolder(destination, ranks) as folder:
        if home and os.path.realpath(home) == os.path.realpath(destination):
            home = folder.path
        else:
            folder.refuse_results("Restart that folder itself, or choose another --output.")
        paths = _checkpoints_of(home, ranks) if home and not is_file else [source]
        job = _continue(paths, folder, lambda text: deck_from_json(text, settings), home or source.parent)
        return job.complete(stop, stop_after, progress) if isinstance(job, _Job) else job, destination


def run_tracker(
    tracker: Tracker,
    folder: Path,
    *,
    overwrite: bool = False,
    stop_after: int | None = None,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Take a tracker that is already built to its end. The history begins with the rows it still holds."""
    with StopRequest(walltime) as stop, OutputFolder(folder, tracker.ranks) as output:
        if not overwrite:
            output.refuse_results("Pass overwrite=True to replace them, or choose another folder.")
        return _begin(tracker, output, overwrite).complete(stop, stop_after, progress)


def _locate(source: Path) -> tuple[Path | None, bool]:
    """The run's folder to which a restart's source belongs, if any, and whether the source is one file."""
    if os.path.isfile(source):
        inside = source.parent if source.parent.name == CHECKPOINTS else source.resolve().parent
        return inside.parent if inside.name == CHECKPOINTS else None, True
    if not os.path.isdir(source):
        raise InputError(f"{source}: no such folder or file. Name a run's folder, or one of its checkpoints.")
    if list_checkpoints(source / CHECKPOINTS):
        return source, False
    if source.resolve().name == CHECKPOINTS and list_checkpoints(source):
        return source.resolve().parent, False
    raise InputError(
        f"{source}: there is no checkpoint in {source / CHECKPOINTS}. Name the checkpoint's file if it is "
        "elsewhere. If it never wrote one, or is a search or a comparison, give its command again with --resume."
    )


def _checkpoints_of(folder: Path, ranks: Ranks) -> list[Path]:
    return ranks.on_root(lambda: list(list_checkpoints(folder / CHECKPOINTS).values()))


def _finished_summary(output: OutputFolder, deck: Deck) -> Summary:
    """The folder's summary if it is that of this very deck, run to its end; otherwise empty."""
    summary = output.read_summary()
    stored = output.ranks.on_root(lambda: read_input(output.path))
    if summary.get("status") != "finished" or not stored:
        return {}
    begun = deck_from_json(stored)
    return summary if begun == as_begun(deck, begun) else {}


def _begin(tracker: Tracker, output: OutputFolder, overwrite: bool) -> "_Job":
    output.begin(overwrite=overwrite)
    return _Job(tracker, output, lambda history: history.begin(tracker.steps))


def _continue(paths: list[Path], output: OutputFolder, revise: Callable[[str], Deck], home: Path) -> "_Job | Summary":
    """The job that continues the run in `home`; or its summary, if nothing is left to do."""
    checkpoint = read_newest_sound(paths, output.ranks)
    deck = revise(checkpoint.input)
    changes = differences(deck_from_json(checkpoint.input), deck)
    _RUN.refuse_changes(changes)
    summary = _finished_summary(output, deck)
    if summary.get("steps") == checkpoint.steps:
        return summary

    try:
        tracker = Tracker.resume(deck, checkpoint.snapshot, output.ranks)
    except OverdueError:
        if len(paths) == 1:
            raise
        return _continue(paths[1:], output, revise, home)
    output.create()
    output.rewind(checkpoint.steps)
    job = _Job(tracker, output, lambda history: history.restore(checkpoint.history, home, checkpoint.steps))
    if changes or paths[0].parent != output.path / CHECKPOINTS:
        # So that after a kill, a plain restart of this folder finds the new input.
        job.save()
    return job


class _Job:
    """A tracker, and the locked folder that it writes to."""

    def __init__(self, tracker: Tracker, output: OutputFolder, prepare: Callable[[History], None]) -> None:
        self.tracker = tracker
        self.output = output
        self.ranks = tracker.ranks
        self.io_s = 0.0
        self.saved_step: int | None = None
        self.saved_at = time.monotonic()
        rows = tracker.take_rows()
        self.history = History(output.path, rows)  # only the first rank's is ever written
        self.ranks.on_root(lambda: prepare(self.history))
        self._record(rows)

    def complete(
        self, stop: StopRequest, stop_after: int | None, progress: Progress | None, may_be_lengthened: bool = True
    ) -> Summary:
        last_step = math.inf if stop_after is None else self.tracker.steps + stop_after
        self._advance(stop, last_step, progress, may_be_lengthened)
        if may_be_lengthened or not self.tracker.finished:
            self.save()
        else:
            self.ranks.on_root(self.history.commit)
        return self._write_results()

    def _advance(self, stop: StopRequest, last_step: float, progress: Progress | None, may_be_lengthened: bool) -> None:
        tracker = self.tracker
        schedule = tracker.deck.checkpoint
        every_steps = schedule.every_steps
        every_s = schedule.every or (math.inf if every_steps else DEFAULT_EVERY_S)
        chunk = 1
        # The wall time is not asked here: a job that it cuts off during set-up must still get somewhere.
        stopping = self.ranks.max([int(stop.signalled)])[0]
        while not (stopping or tracker.finished or tracker.steps >= last_step):
            before = tracker.steps
            started = time.monotonic()
            to_checkpoint = every_steps - before % every_steps if every_steps else math.inf
            tracker.advance(int(min(chunk, tracker.steps_per_call, to_checkpoint, last_step - before)))
            self._record(tracker.take_rows())
            now = time.monotonic()

            # The chunk grows slowly, because the cost of a step changes as particles come and go.
            fitting = int(min(2 * chunk, _CHUNK_S * (tracker.steps - before) / max(now - started, 1e-9)))
            overdue = now - self.saved_at >= every_s or self.history.failure is not None
            stopping, overdue, negative_fitting = self.ranks.max([stop.signalled or stop.expired, overdue, -fitting])
            chunk = max(1, -int(negative_fitting))  # the least that any rank found
            is_scheduled = every_steps and tracker.steps % every_steps == 0
            if overdue or is_scheduled or (may_be_lengthened and tracker.last_chance):
                self.save()
            if progress:
                progress(tracker.steps, tracker.expected_steps)

    def save(self) -> None:
        """Write a checkpoint of the present step, and only then remove older ones."""
        tracker = self.tracker
        if self.saved_step == tracker.steps:
            return
        with self._timed():
            record = self.ranks.on_root(self.history.commit)
            checkpoint = SavedRun(tracker.steps, deck_to_json(tracker.deck), record, tracker.snapshot())
            write_checkpoint(self.output.checkpoint_path(tracker.steps), checkpoint, self.ranks)
            self.output.prune_checkpoints(tracker.deck.checkpoint.keep)
        self.saved_step = tracker.steps
        self.saved_at = time.monotonic()

    def _record(self, rows: Rows) -> None:
        if self.ranks.rank == 0:
            with self._timed():
                self.history.append(rows)

    def _write_results(self) -> Summary:
        tracker = self.tracker
        summary = {"status": "finished" if tracker.finished else "stopped", **summarise(tracker)}
        closing = tracker.closing_row()
        with self._timed():
            self.ranks.on_root(lambda: self.history.publish(closing, deck_to_json(tracker.deck), summary["modes"]))
            if tracker.finished:
                write_beam(self.output.path / BEAM, LastBunch(tracker), self.ranks)
        summary["timing"]["io_s"] = self.ranks.gather(self.io_s)
        return self.output.write_summary(summary)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.io_s += time.perf_counter() - started
