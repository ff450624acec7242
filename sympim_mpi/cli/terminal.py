"""Messages, tables and numbers for a terminal or a log. No text is ever read as markup."""

import io
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class _Nowhere(io.StringIO):
    def write(self, text: str) -> int:
        return len(text)


def launched_as_follower() -> bool:
    """Whether a launcher started this process after a first one. MPI may be missing, or may not know."""
    for size, rank in (
        ("PMI_SIZE", "PMI_RANK"),
        ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
        ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ):
        if size in os.environ:
            return os.environ.get(rank, "0") != "0"
    return False


@contextmanager
def muted(mute: bool) -> Iterator[None]:
    """Drop all that the block prints, if asked to."""
    with ExitStack() as stack:
        if mute:
            stack.enter_context(redirect_stdout(_Nowhere()))
            stack.enter_context(redirect_stderr(_Nowhere()))
        yield


def _plain(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(_plain(text), flush=True)


def tell(kind: str, message: str) -> None:
    """An error or a warning. It is not wrapped, so that a log can be searched for it."""
    print(f"{kind}: {_plain(message)}", file=sys.stderr, flush=True)


def mode_label(mode: Mapping[str, Any]) -> str:
    """A mode's name, with the mark that `explain_marks` explains."""
    return str(mode["name"]) + "*" * bool(mode.get("above_cutoff"))


def explain_marks(modes: Iterable[Mapping[str, Any]]) -> None:
    """The note under any table of modes."""
    if any(mode.get("above_cutoff") for mode in modes):
        say("* Above the beam pipe's cut-off. The real mode leaks away, so the closed ends cannot give its Q.")


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), numbers_from: int | None = None) -> None:
    """Print aligned columns. Those from `numbers_from` on are set flush right."""
    rows = list(rows)
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for index in range(len(header or rows[0])):
        right = numbers_from is not None and index >= numbers_from
        table.add_column(Text(header[index] if header else ""), justify="right" if right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_plain(cell)) for cell in row))
    # A log has no width, and a path should stay on one line.
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()), flush=True)
