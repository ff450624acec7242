"""The Python interface to a run."""

import math
import os
import signal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.deck import Deck
from sympim_mpi.run import Tracker
from sympim_mpi.run.rows import name_rows
from sympim_mpi.run.summary import summarise


class Simulation:
    """The simulation that a deck describes, to be run whole or step by step.

    Under MPI all ranks must make the same calls. `comm` is an mpi4py communicator, by default that of all ranks.
    """

    def __init__(self, deck: Deck, *, comm: Any = None) -> None:
        if not isinstance(deck, Deck):
            raise InputError("Simulation takes a Deck. Build one, or read one from a file with load_deck.")
        self._tracker = Tracker.start(deck, Ranks.of(comm))

    @property
    def steps(self) -> int:
        """How many have been taken."""
        return self._tracker.steps

    @property
    def time(self) -> float:
        """In seconds."""
        return self._tracker.time

    @property
    def finished(self) -> bool:
        return self._tracker.finished

    def step(self, count: int = 1) -> None:
        """Take that many steps, or fewer if the run ends."""
        if count < 0 or count != int(count):
            raise InputError(f"step: cannot take {count} steps. Give a whole number, 0 or more.")
        self._advance_to(self.steps + int(count))

    def _advance_to(self, goal: float) -> None:
        """Ctrl-C waits until all ranks stand between the same two steps, so that the run can go on afterwards."""
        tracker = self._tracker
        with StopRequest(signals=(signal.SIGINT,)) as stop:
            while not tracker.finished and tracker.steps < goal:
                tracker.advance(int(min(goal - tracker.steps, tracker.steps_per_call)))
                if tracker.ranks.max([int(stop.interrupted)])[0]:
                    raise KeyboardInterrupt
        if stop.interrupted:  # it came after the last look
            raise KeyboardInterrupt

    def run(self, output: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> dict[str, Any]:
        """Go on to the end, and return the summary. With `output`, write that folder as the command does."""
        if output is not None:
            from sympim_mpi.run.runner import run_tracker

            return run_tracker(self._tracker, Path(output).expanduser(), overwrite=overwrite)
        self._advance_to(math.inf)
        return self.summary()

    def summary(self) -> dict[str, Any]:
        """The fields of summary.json, for the present moment."""
        return {"status": "finished" if self.finished else "stopped", **summarise(self._tracker)}

    def amplitudes(self) -> NDArray[np.complex128]:
        """a = P + iωQ in √J for each of the summary's modes. The mode's energy is |a|²/2."""
        return self._tracker.observe()[1][self._tracker.machine.is_resonant]

    def particles(self) -> dict[str, NDArray[Any]]:
        """Copies of this rank's particles in the line; if there are none on any rank, of the last bunch to leave.

        The keys are x, y, z (m), px, py, pz (mechanical, eV/c), weight (C), id, and the bunch's slot.
        """
        tracker = self._tracker
        places = tracker.places_in_line()
        arrays: dict[str, NDArray[Any]] = {
            name: np.concatenate([np.zeros(0), *(tracker.column(place, name) for place in places)])
            for name in ("x", "y", "z", "px", "py", "pz", "weight", "id")
        }
        arrays["id"] = arrays["id"].astype(np.int64)
        arrays["slot"] = tracker.m.bunches["slot"][places].repeat(tracker.m.bunches["count"][places])
        order = np.lexsort((arrays["id"], arrays["slot"]))
        return {name: values[order] for name, values in arrays.items()}

    def history(self) -> dict[str, NDArray[np.float64]]:
        """The datasets of history.h5 so far. Rows that `run` has written to a folder are no longer here."""
        closing, rows = self._tracker.closing_row(), name_rows(self._tracker.machine, *self._tracker.rows())
        return {name: np.concatenate([values, closing[name]]) for name, values in rows.items()}
