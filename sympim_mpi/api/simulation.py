"""The Python interface to a run."""

import math
import os
import signal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.api.calling import in_python, ranks_for, working
from sympim_mpi.api.tables import Frames, Outcome, history_frames
from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.deck import Deck
from sympim_mpi.run import Tracker
from sympim_mpi.run.rows import name_rows
from sympim_mpi.run.summary import summarise
from sympim_mpi.storage.folder import finite_only


class Simulation:
    """The simulation that a deck describes, to be run whole or step by step.

    Under MPI all ranks must make the same calls. `comm` is an mpi4py communicator, by default that of all ranks.
    """

    def __init__(self, deck: Deck, *, comm: Any = None) -> None:
        ranks = ranks_for("Simulation", deck, comm)
        with working(ranks):
            self._tracker = Tracker.start(deck, ranks)

    def __repr__(self) -> str:
        machine = self._tracker.machine
        title = f" {machine.title!r}" if machine.title else ""
        counts = (
            ("cavity", "cavities", len(machine.route.stations)),
            ("mode", "modes", int(machine.is_resonant.sum())),
            ("macroparticle", "macroparticles", machine.macroparticles),
            ("rank", "ranks", self._tracker.ranks.size),
        )
        sizes = ", ".join(f"{count:,} {one if count == 1 else many}" for one, many, count in counts)
        state = "finished" if self.finished else f"of about {max(self.steps, self._tracker.expected_steps):,}"
        return f"<Simulation{title}: step {self.steps:,} {state}, t = {with_unit(self.time, 's')}; {sizes}>"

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
        with StopRequest(signals=(signal.SIGINT,)) as stop, working(tracker.ranks, "steps") as report:
            while not tracker.finished and tracker.steps < goal:
                tracker.advance(int(min(goal - tracker.steps, tracker.steps_per_call)))
                if tracker.ranks.max([int(stop.interrupted)])[0]:
                    raise KeyboardInterrupt
                report(tracker.steps, int(min(goal, tracker.expected_steps)))
        if stop.interrupted:  # it came after the last look
            raise KeyboardInterrupt

    def run(self, output: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Outcome:
        """Go on to the end, and return the summary. With `output`, write that folder as the command does."""
        if output is not None:
            from sympim_mpi.run.runner import run_tracker

            with working(self._tracker.ranks, "steps") as report:
                folder = Path(output).expanduser()
                return Outcome(run_tracker(self._tracker, folder, overwrite=overwrite, progress=report))
        self._advance_to(math.inf)
        return self.summary()

    def summary(self) -> Outcome:
        """The fields of summary.json, for the present moment."""
        with in_python():
            summary = finite_only(summarise(self._tracker))
            return Outcome(status="finished" if self.finished else "stopped", **summary)

    @property
    def tables(self) -> Frames:
        """The summary's lists and the history so far, as the pandas frames that `load_results` would give."""
        summary = self.summary()
        modes = [(mode["cavity"], mode["name"]) for mode in summary["modes"]]
        return summary.tables | history_frames(self.history(), modes)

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
        counts = np.array([tracker.particles(place).shape[1] for place in places], int)
        arrays["id"] = arrays["id"].astype(np.int64)
        arrays["slot"] = tracker.arrays.beam.bunches["slot"][places].repeat(counts)
        order = np.lexsort((arrays["id"], arrays["slot"]))
        return {name: values[order] for name, values in arrays.items()}

    def history(self) -> dict[str, NDArray[np.float64]]:
        """The datasets of history.h5 so far. Rows that `run` has written to a folder are no longer here."""
        closing = self._tracker.closing_row()
        rows = name_rows(self._tracker.machine, *self._tracker.pending.peek())
        return {name: np.concatenate([values, closing[name]]) for name, values in rows.items()}
