"""A bar that shows how far long work has come, in a terminal or in a notebook."""

from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol

from sympim_mpi.base.messages import duration

if TYPE_CHECKING:
    from rich.console import Console

REDRAW = 0.1  # s


class Bar(Protocol):
    def __call__(self, done: int, expected: int, note: str = "") -> None:
        """Call it now and then with the work done and the work expected. With nothing expected, the note is all."""


@contextmanager
def terminal_bar(console: "Console", counted: str) -> Iterator[Bar]:
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False), TimeRemainingColumn())
    # No thread redraws it: a rank has one core, and all others would wait for it.
    # The speed is that of the last thousand reports, however long ago: one case of a scan may take hours.
    with Progress(*columns, console=console, auto_refresh=False, transient=True, speed_estimate_period=inf) as bar:
        task = bar.add_task("", total=None)
        drawn = -inf

        def report(done: int, expected: int, note: str = "") -> None:
            nonlocal drawn
            if note or monotonic() - drawn >= REDRAW:
                text = note or f"{done:,} {counted}"
                bar.update(task, completed=done, total=max(done, expected) or None, description=text, refresh=True)
                drawn = monotonic()

        yield report


@contextmanager
def notebook_bar(counted: str) -> Iterator[Bar]:
    """Rich's own bar would need widgets, which a plain Jupyter lacks."""
    from IPython.display import HTML, display

    handle: Any = display(HTML(""), display_id=True)
    drawn = -inf
    first: tuple[float, int] | None = None  # the time and the work done at the first report

    def report(done: int, expected: int, note: str = "") -> None:
        nonlocal drawn, first
        now = monotonic()
        if not note and now - drawn < REDRAW:
            return
        text = note or f"{done:,} {counted}"
        if expected:
            first = first or (now, done)
            if first[1] < done < expected:
                text += f", {duration((expected - done) * (now - first[0]) / (done - first[1]))} to go"
        filled = f' value="{done}" max="{max(done, expected)}"' if expected else ""
        handle.update(HTML(f"<progress{filled}></progress> {escape(text)}"))
        drawn = now

    try:
        yield report
    finally:
        handle.update(HTML(""))
