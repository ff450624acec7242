"""The studies as Python functions. Under MPI all ranks make the same call, and all get the result.

`comm` is an mpi4py communicator, by default that of all ranks. The other arguments are the commands' flags.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sympim_mpi.api.calling import ranks_for, scratch_folder, working
from sympim_mpi.api.tables import Frames, Outcome, summary_frames
from sympim_mpi.base.display import as_html, as_image
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import interruptible
from sympim_mpi.deck import Deck
from sympim_mpi.deck.settings import read_numbers
from sympim_mpi.studies import optics, threshold
from sympim_mpi.studies.compare import run_comparison
from sympim_mpi.studies.equilibrium import run_equilibrium
from sympim_mpi.studies.modes import describe_deck
from sympim_mpi.studies.scan.cases import Cases, Varied
from sympim_mpi.studies.scan.job import run_scan
from sympim_mpi.studies.wake import run_wake

if TYPE_CHECKING:
    from sympim_mpi.api.results import Results

Folder = str | os.PathLike[str]


def find_threshold(
    deck: Deck, output: Folder | None = None, *, resume: bool = False, overwrite: bool = False, comm: Any = None
) -> Outcome:
    """Find the threshold of break-up or of a ring, and return what the command `threshold` writes to summary.json.

    With `output`, also write that folder as the command does.
    """
    ranks = ranks_for("find_threshold", deck, comm)
    with working(ranks, "tasks") as report:
        if output is None:
            return Outcome(threshold.find_threshold(deck, ranks, report))
        with interruptible():
            folder = _path(output)
            return Outcome(
                threshold.run_search(deck, folder, ranks, resume=resume, overwrite=overwrite, progress=report)
            )


def find_equilibrium(deck: Deck, output: Folder | None = None, *, overwrite: bool = False, comm: Any = None) -> Outcome:
    """Find a ring's equilibrium without tracking, and return what the command `equilibrium` writes to summary.json.

    Its tables are "fill", "voltages" and "profiles". With `output`, also write that folder as the command does.
    """
    ranks = ranks_for("find_equilibrium", deck, comm)
    with working(ranks):
        return Outcome(run_equilibrium(deck, None if output is None else _path(output), ranks, overwrite=overwrite))


def compare_models(
    deck: Deck, output: Folder | None = None, *, resume: bool = False, overwrite: bool = False, comm: Any = None
) -> Outcome:
    """Run a deck in all three models, and return what the command `compare` writes to summary.json.

    With `output`, keep the three runs in that folder.
    """
    ranks = ranks_for("compare_models", deck, comm)
    with working(ranks, "steps") as report, _folder(output, ranks) as folder, interruptible():
        return Outcome(run_comparison(deck, folder, ranks, resume=resume, overwrite=overwrite, progress=report))


def list_modes(deck: Deck, *, comm: Any = None) -> Outcome:
    """Check a deck without tracking, and return what the command `modes` prints.

    "modes" lists every mode of every cavity, "maps" the field maps, and "walls" the designer's figures of each
    cavity that is given by its wall.
    """
    ranks = ranks_for("list_modes", deck, comm)
    with working(ranks):
        return Outcome(describe_deck(deck, ranks))


def compute_wake(
    deck: Deck,
    output: Folder | None = None,
    *,
    cavity: int | str = 0,
    sigma_z: float | str | None = None,
    beta: float | None = None,
    distance: float | str | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Outcome:
    """Sum one cavity's modes into its wake, and return what the command `wake` writes to summary.json.

    The columns of its three tables are under "tables". With `output`, also write the tables and the summary there.
    """
    ranks = ranks_for("compute_wake", deck, comm)
    folder = None if output is None else _path(output)
    with working(ranks):
        summary = run_wake(
            deck, folder, ranks, cavity=cavity, sigma_z=sigma_z, beta=beta, distance=distance, overwrite=overwrite
        )
    return Outcome(summary)


def scan(
    deck: Deck,
    output: Folder | None = None,
    *,
    vary: Varied | None = None,
    together: bool = False,
    seeds: int | range | None = None,
    study: str = "run",
    ranks_per_case: int = 1,
    keep_checkpoints: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    comm: Any = None,
) -> "Results":
    """Do a study, which is "run", "threshold", "modes" or "wake", for many values or seeds, and return the results.

    `vary` maps each key to its values: {"beam.charge": ["1 nC", "2 nC"], "arc.0.time": "9 ns:11 ns:21"}.
    Without `output`, only the tables are kept, and an interrupted scan cannot be resumed.
    `progress` replaces the bar. It is called now and then, on the first rank, with the cases that have ended and the
    number of all. A case that fails has its reason in its row, and draws a ModelWarning.
    """
    from sympim_mpi.api.results import Results

    ranks = ranks_for("scan", deck, comm)
    if vary is not None and not hasattr(vary, "items"):
        raise InputError('scan: vary takes a dictionary of keys and their values, like {"beam.charge": [1e-9, 2e-9]}.')
    with working(ranks, "cases") as report, _folder(output, ranks) as folder:
        cases = Cases.of(deck, {} if vary is None else dict(vary.items()), together=together, seeds=seeds)
        with interruptible():
            summary = run_scan(
                cases, folder, ranks, study=study, ranks_per_case=ranks_per_case, keep_checkpoints=keep_checkpoints,
                resume=resume, overwrite=overwrite, progress=progress or report,
            )  # fmt: skip
        results = Results(folder) if output is not None else Results(folder)._without_folder()
    if failures := summary["failures"]:
        warn(
            f"{summary['cases']['failed']:,} of the cases failed, and their rows give the reasons. "
            f"That of case {failures[0]['case']} is: {failures[0]['reason']}"
        )
    return results


class ShownOptics(optics.RouteOptics):
    @property
    def tables(self) -> Frames:
        """The frames that `load_results` gives for the folder of the command `route`."""
        return summary_frames({"tables": {"route": self.path, "passages": self.passages}})

    def _repr_html_(self) -> str:
        """For a notebook: the picture, the summary and the passages."""
        from sympim_mpi.plots.route import draw_route
        from sympim_mpi.plots.style import house_style

        with house_style():
            picture = draw_route(self.path, "")
            image = as_image(picture.png(), picture.caption)
        return image + as_html(self.summary | {"passages": self.tables["passages"].to_dict("records")})


def route_optics(deck: Deck, *, twiss: Mapping[str, float] | str | None = None, comm: Any = None) -> ShownOptics:
    """What the command `route` shows: each passage's time, energy and phase, and the optics along the path.

    `twiss` sets the optics at the start, like {"beta_x": 5.0, "alpha_x": -1.0} or "beta_x=5,alpha_x=-1".
    No beam is tracked.
    """
    ranks = ranks_for("route_optics", deck, comm)
    with working(ranks):
        start = read_numbers("twiss", {} if twiss is None else twiss, '{"beta_x": 5.0}')
        return ShownOptics(**vars(optics.find_optics(deck, ranks, start)))


def _path(folder: Folder) -> Path:
    return Path(folder).expanduser()


def _folder(output: Folder | None, ranks: Ranks) -> AbstractContextManager[Path]:
    return scratch_folder(ranks) if output is None else nullcontext(_path(output))
