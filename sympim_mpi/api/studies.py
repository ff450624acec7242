"""The studies as Python functions. Under MPI all ranks make the same call, and all get the result.

`comm` is an mpi4py communicator, by default that of all ranks. The other arguments are the commands' flags.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sympim_mpi.base.display import as_html, as_image
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import interruptible
from sympim_mpi.builder.cost import describe
from sympim_mpi.deck import Deck
from sympim_mpi.studies import optics, threshold
from sympim_mpi.studies.compare import run_comparison
from sympim_mpi.studies.scan.cases import Cases, Varied
from sympim_mpi.studies.scan.job import run_scan
from sympim_mpi.studies.wake import run_wake

if TYPE_CHECKING:
    from sympim_mpi.api.results import Results

Folder = str | os.PathLike[str]


def find_threshold(
    deck: Deck, output: Folder | None = None, *, resume: bool = False, overwrite: bool = False, comm: Any = None
) -> dict[str, Any]:
    """Find the beam break-up threshold, and return what the command `threshold` writes to summary.json.

    With `output`, also write that folder as the command does.
    """
    ranks = _ranks_for("find_threshold", deck, comm)
    if output is None:
        return threshold.find_threshold(deck, ranks)
    with interruptible():
        return threshold.run_search(deck, _path(output), ranks, resume=resume, overwrite=overwrite)


def compare_models(
    deck: Deck, output: Folder, *, resume: bool = False, overwrite: bool = False, comm: Any = None
) -> dict[str, Any]:
    """Run a deck in all three models into a folder, and return what the command `compare` writes there."""
    ranks = _ranks_for("compare_models", deck, comm)
    with interruptible():
        return run_comparison(deck, _path(output), ranks, resume=resume, overwrite=overwrite)


def list_modes(deck: Deck, *, comm: Any = None) -> dict[str, Any]:
    """Check a deck without tracking, and return what the command `modes` prints.

    "modes" lists every mode of every cavity, "maps" the field maps, and "walls" the designer's figures of each
    cavity that is given by its wall.
    """
    return describe(deck, _ranks_for("list_modes", deck, comm))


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
) -> dict[str, Any]:
    """Sum one cavity's modes into its wake, and return what the command `wake` writes to summary.json.

    The columns of its three tables are under "tables". With `output`, also write the tables and the summary there.
    """
    ranks, folder = _ranks_for("compute_wake", deck, comm), None if output is None else _path(output)
    return run_wake(
        deck, folder, ranks, cavity=cavity, sigma_z=sigma_z, beta=beta, distance=distance, overwrite=overwrite
    )


def scan(
    deck: Deck,
    output: Folder,
    *,
    vary: Varied | None = None,
    together: bool = False,
    seeds: int | range | None = None,
    study: str = "run",
    ranks_per_case: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    comm: Any = None,
) -> "Results":
    """Run a deck, or find its threshold, for many values or seeds, and return the folder's results.

    `vary` maps each key to its values: {"beam.charge": ["1 nC", "2 nC"], "arc.0.time": "9 ns:11 ns:21"}.
    `progress` is called now and then, on the first rank, with the cases that have ended and the number of all.
    A case that fails has its reason in its row, and draws a ModelWarning.
    """
    from sympim_mpi.api.results import load_results

    ranks = _ranks_for("scan", deck, comm)
    if not hasattr(vary or {}, "items"):
        raise InputError('scan: vary takes a dictionary of keys and their values, like {"beam.charge": [1e-9, 2e-9]}.')
    cases = Cases.of(deck, vary or {}, together=together, seeds=seeds)
    with interruptible():
        summary = run_scan(
            cases, _path(output), ranks, study=study, ranks_per_case=ranks_per_case, resume=resume,
            overwrite=overwrite, progress=progress,
        )  # fmt: skip
    if failures := summary["failures"]:
        warn(
            f"{summary['cases']['failed']:,} of the cases failed, and their rows give the reasons. "
            f"That of case {failures[0]['case']} is: {failures[0]['reason']}"
        )
    return load_results(output)


def route_optics(deck: Deck, *, twiss: Mapping[str, float] | None = None, comm: Any = None) -> optics.RouteOptics:
    """What the command `route` shows: each passage's time, energy and phase, and the optics along the path.

    `twiss` sets the optics at the start, like {"beta_x": 5.0, "alpha_x": -1.0}. No beam is tracked.
    """
    return _ShownOptics(**vars(optics.find_optics(deck, _ranks_for("route_optics", deck, comm), twiss)))


class _ShownOptics(optics.RouteOptics):
    def _repr_html_(self) -> str:
        """For a notebook: the picture, the summary and the passages."""
        from sympim_mpi.plots.route import draw_route
        from sympim_mpi.plots.style import house_style

        with house_style():
            picture = draw_route(self.path, "")
            image = as_image(picture.png(), picture.caption)
        rows = zip(*(column.tolist() for column in self.passages.values()), strict=True)
        return image + as_html(
            self.summary | {"passages": [dict(zip(self.passages, row, strict=True)) for row in rows]}
        )


def _ranks_for(function: str, deck: Deck, comm: Any) -> Ranks:
    if not isinstance(deck, Deck):
        raise InputError(f"{function} takes a Deck. Build one, or read one from a file with load_deck.")
    return Ranks.of(comm)


def _path(folder: Folder) -> Path:
    return Path(folder).expanduser()
