"""What a scan can do with each case. studies/figures.py says which figures of the result go into the case's row."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import check
from sympim_mpi.deck import Deck
from sympim_mpi.run import runner
from sympim_mpi.storage.folder import CHECKPOINTS, Summary, list_checkpoints
from sympim_mpi.studies.compare import last_bunch
from sympim_mpi.studies.equilibrium import run_equilibrium
from sympim_mpi.studies.figures import DECLARED, Cell, row_of
from sympim_mpi.studies.modes import survey_modes
from sympim_mpi.studies.threshold import run_search, search_for
from sympim_mpi.studies.wake import run_wake

_MODES_WITH_A_COLUMN = 12


class Study(NamedTuple):
    name: str
    run: Callable[..., Summary]  # begins or continues a case, as `_run` does
    # Refuses a bad deck, and tracks nothing. A study that never tracks has none, since it would be all of the work.
    check: Callable[[Deck, Ranks], object] | None = None

    @property
    def tracks(self) -> bool:
        return self.check is not None

    def figures(self, summary: Summary, folder: Path) -> dict[str, Cell]:
        """The row of a case that has finished in that folder."""
        declared = DECLARED[self.name].figures
        if self.name != "run":
            return row_of(declared, summary)
        row = row_of(declared, summary | {"last_bunch": last_bunch(folder)})
        if len(summary["modes"]) <= _MODES_WITH_A_COLUMN:
            row |= {f"cavity_{mode['cavity']}_{mode['name']}_energy_J": mode["energy_J"] for mode in summary["modes"]}
        return row

    def modes(self, summary: Summary) -> list[dict[str, Cell]]:
        """The case's rows in the long table."""
        listed = summary.get(DECLARED[self.name].modes_at, [])
        return [{name: cell for name, cell in mode.items() if not isinstance(cell, list | dict)} for mode in listed]


def _run(deck: Deck, folder: Path, ranks: Ranks, *, keep_checkpoints: bool, **options: Any) -> Summary:
    # A case that was killed while it wrote its results may have no checkpoint, and then begins again.
    resume = ranks.on_root(lambda: bool(list_checkpoints(folder / CHECKPOINTS)))
    return runner.run(
        deck, folder, ranks, resume=resume, overwrite=not resume, may_be_lengthened=keep_checkpoints, **options
    )


def _search(deck: Deck, folder: Path, ranks: Ranks, *, keep_checkpoints: bool, **options: Any) -> Summary:
    return run_search(deck, folder, ranks, resume=True, **options)


def _modes(deck: Deck, _folder: Path, ranks: Ranks, **_: Any) -> Summary:
    return {"status": "finished", **survey_modes(deck, ranks)}


def _wake(deck: Deck, _folder: Path, ranks: Ranks, **_: Any) -> Summary:
    return run_wake(deck, None, ranks)


def _equilibrium(deck: Deck, _folder: Path, ranks: Ranks, **_: Any) -> Summary:
    return run_equilibrium(deck, None, ranks)


STUDIES = {
    study.name: study
    for study in (
        Study("run", _run, check),
        Study("threshold", _search, partial(search_for, untracked=True)),
        Study("equilibrium", _equilibrium),
        Study("modes", _modes),
        Study("wake", _wake),
    )
}
