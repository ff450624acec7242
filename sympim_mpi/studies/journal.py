"""A search's work, shared among the ranks and written down, so that a stopped search can be replayed."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck, as_begun, deck_from_json, deck_to_json, differences
from sympim_mpi.storage.checkpoint import DEFAULT_EVERY_S
from sympim_mpi.storage.files import create_hdf5, fixed_text, open_hdf5, replacing
from sympim_mpi.storage.resuming import Resumable

T = TypeVar("T")
# Called on every rank, with the tasks done and the tasks known so far.
Progress = Callable[[int, int], None]

JOURNAL = "search.h5"
_VERSION = 3  # results are known by their place, so a change in the order of the tasks needs a new one
SEARCH = Resumable("search", changeable=("title", "output", "checkpoint"))


class Stopped(Exception):
    """Raised on all ranks, between two tasks, once a stop has been asked for."""


class Journal:
    """The results of a search's tasks, in order. Which tasks follow depends on those results alone.

    Every method is collective. Without a path, nothing is written.
    """

    def __init__(
        self,
        deck: Deck,
        ranks: Ranks,
        path: Path | None = None,
        stop: StopRequest | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.deck = deck
        self.ranks = ranks
        self.path = path
        self._stop = stop or StopRequest()
        self._progress = progress
        self.results: list[Reals] = []
        self.is_outdated = False  # whether the search began in an earlier format, so that its results were not loaded
        self._asked = 0
        self._has_worked = False
        self._saved_at = time.monotonic()

    def share(self, work: Callable[[T], Reals], tasks: Sequence[T]) -> list[Reals]:
        """The flat result of each task. A rank does one at a time, unless the journal holds it."""
        first = self._asked
        self._asked += len(tasks)
        ranks = self.ranks
        while len(self.results) < self._asked:
            self.pause()
            now = tasks[len(self.results) - first :][: ranks.size]
            with ranks.together():
                found_here = np.ravel(work(now[ranks.rank])) if ranks.rank < len(now) else np.zeros(0)
            self.results += ranks.gather(found_here)[: len(now)]
            self._has_worked = True
            if self._progress:
                self._progress(len(self.results), self._asked)
        return self.results[first : self._asked]

    def together(self, work: Callable[[], Reals]) -> Reals:
        """The flat result of a task that all ranks do together. It may call `pause`, and a stop then undoes it."""
        self._asked += 1
        if len(self.results) < self._asked:
            self.pause()
            result = work()
            self.results.append(self.ranks.on_root(lambda: result))
            self._has_worked = True
            self.save()  # such a task is a long one
            if self._progress:
                self._progress(len(self.results), self._asked)
        return self.results[self._asked - 1]

    def confirm(self, figures: Reals) -> None:
        """Note figures that depend on the deck's files, or check them against those noted before."""
        (noted,) = self.share(np.array, [figures])
        self._has_worked = False
        if noted.shape != figures.shape or not np.allclose(noted, figures, rtol=1e-6, atol=1e-12):
            raise SEARCH.refusal(
                f"{self.path}: a file that the deck names has changed since this search began", "Put it back"
            )

    def pause(self) -> None:
        """Raises Stopped if a stop has been asked for."""
        # A job whose wall time ends during set-up must still get somewhere.
        stopping = self._stop.signalled or (self._stop.expired and self._has_worked)
        overdue = time.monotonic() - self._saved_at >= (self.deck.checkpoint.every or DEFAULT_EVERY_S)
        stopping, overdue = self.ranks.max([int(stopping), int(overdue)])
        if stopping:
            raise Stopped
        if overdue:
            self.save()

    def save(self) -> None:
        def write() -> None:
            if self.path:
                with replacing(self.path) as partial, create_hdf5(partial) as file:
                    file.attrs.update(format_version=_VERSION)
                    file["input"] = fixed_text(deck_to_json(self.deck))
                    for name, values in (
                        ("ends", np.cumsum([0, *map(len, self.results)])),
                        ("results", np.concatenate([*self.results, [0.0]])),  # HDF5 cannot check an empty one
                    ):
                        file.create_dataset(name, data=values, fletcher32=True)

        self.ranks.on_root(write)
        self._saved_at = time.monotonic()

    def load(self) -> None:
        def read() -> tuple[str, list[Reals], bool]:
            assert self.path
            try:
                with open_hdf5(self.path) as file:
                    if file.attrs["format_version"] > _VERSION:
                        raise SEARCH.refusal(f"{self.path}: a newer version wrote it", "Use that one")
                    if file.attrs["format_version"] < _VERSION:
                        return file["input"][()].decode(), [], True
                    results = np.split(file["results"][:], file["ends"][1:])[:-1]
                    return file["input"][()].decode(), results, False
            except (OSError, KeyError, RuntimeError, UnicodeError) as error:
                raise SEARCH.refusal(f"{self.path}: cannot be read ({error})", "Restore it") from None

        text, self.results, self.is_outdated = self.ranks.on_root(read)
        stored = deck_from_json(text)
        self.deck = as_begun(self.deck, stored)
        SEARCH.refuse_changes(differences(stored, self.deck))
