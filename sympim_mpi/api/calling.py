"""What every function that a Python user calls needs: ranks, messages in Python's words, and a bar for long work."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp
from time import monotonic
from typing import Any

from sympim_mpi.base.errors import InputError, worded
from sympim_mpi.base.messages import with_arguments
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import announcing_to
from sympim_mpi.base.progress_bar import Bar, notebook_bar, terminal_bar
from sympim_mpi.deck import Deck
from sympim_mpi.deck.table import with_classes
from sympim_mpi.storage.files import writing

PATIENCE = 1.0  # s; quicker work shows no bar


def ranks_for(function: str, deck: Deck, comm: Any) -> Ranks:
    if not isinstance(deck, Deck):
        raise InputError(f"{function} takes a Deck. Build one, or read one with load_deck.")
    return Ranks.of(comm)


def in_python() -> AbstractContextManager[None]:
    """The block's errors and warnings name arguments and classes, and not flags and TOML's tables."""
    return worded(lambda message: with_arguments(with_classes(message)))


@contextmanager
def working(ranks: Ranks, counted: str = "") -> Iterator[Bar]:
    """For work that may be long. It yields the function to which the work reports how many of `counted` it has done."""
    started = monotonic()
    with ExitStack() as stack:
        opener = _bar_for(counted) if ranks.rank == 0 else None
        bar: Bar | None = None

        def report(done: int, expected: int, note: str = "") -> None:
            nonlocal bar
            if opener and monotonic() - started >= PATIENCE:
                bar = bar or stack.enter_context(opener)
                bar(done, expected, note)

        with in_python(), announcing_to(lambda note: report(0, 0, note)):
            yield report


def _bar_for(counted: str) -> AbstractContextManager[Bar] | None:
    """None for a script whose output goes to a file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return notebook_bar(counted)
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    from rich.console import Console

    return terminal_bar(Console(stderr=True), counted)


@contextmanager
def scratch_folder(ranks: Ranks) -> Iterator[Path]:
    """Collective. For a study that needs a folder, when the user wants none."""

    def make() -> Path:
        # Nodes share the working folder, but each may have its own for temporary files.
        parent = Path.cwd() if ranks.size > 1 else None
        with writing(parent or Path("a temporary folder")):
            return Path(mkdtemp(prefix=".sympim-mpi-", dir=parent))

    folder = ranks.on_root(make)
    try:
        yield folder
        ranks.gather(None)  # all have read it
    finally:
        if ranks.rank == 0:
            rmtree(folder, ignore_errors=True)
