"""Arguments and options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

from sympim_mpi.base.errors import InputError

RESULTS = Path("results")

DeckArgument = Annotated[
    str,
    typer.Argument(metavar="DECK", help="A TOML file, or the name of an embedded deck.", show_default=False),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help='Change a key of the deck, like beam.charge="2 nC", or remove it with KEY=. May be repeated.',
    ),
]
OutputFolder = Annotated[
    Path | None,
    typer.Option("--output", metavar="DIR", help="Where the results go; by default results/ and the deck's name."),
]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume",
        help="Continue the work in DIR, or start it if there is none, so that a batch script can be submitted again.",
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results in DIR. Otherwise a folder that holds any is refused.")
]
StopAfter = Annotated[
    str | None,
    typer.Option("--stop-after", metavar="STEPS", help="Write a checkpoint and stop after this many further steps."),
]
Walltime = Annotated[
    str | None,
    typer.Option(
        "--walltime",
        metavar="TIME",
        help='Write a checkpoint and stop after 3:50:00, 1-12:00:00, "90 min" or a number of seconds. Allow further '
        "time for writing the files.",
    ),
]

_CLOCK = re.compile(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:\.\d+)?)")


def output_folder(output: Path | None, deck: str) -> Path:
    return RESULTS / Path(deck).stem if output is None else output.expanduser()


def read_steps(text: str | None) -> int | None:
    """The value of --stop-after."""
    from sympim_mpi.deck.values import Count

    try:
        return None if text is None else Count(0).read(text)
    except InputError as error:
        raise InputError(f"--stop-after: {error}") from None


def read_walltime(text: str | None) -> float | None:
    """The value of --walltime, in seconds."""
    from sympim_mpi.deck.values import Quantity, shown

    if text is None:
        return None
    value: str | float = text
    if clock := _CLOCK.fullmatch(text.strip()):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        value = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    elif ":" in text:
        # Schedulers disagree on whether 3:50 is hours and minutes, or minutes and seconds.
        raise InputError(f"--walltime: write hours:minutes:seconds, like 3:50:00, not {shown(text)}")
    try:
        return Quantity("s", "90 min", above=0).read(value)
    except InputError as error:
        raise InputError(f"--walltime: {error}") from None
