"""What every command that runs on ranks needs: one voice, a shared deck, and a common end."""

import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, ModelWarning, RankError, RunError, worded
from sympim_mpi.base.progress import announcing_to
from sympim_mpi.base.stopping import Terminated
from sympim_mpi.cli.terminal import muted, say, tell

if TYPE_CHECKING:
    from sympim_mpi.base.parallel import Ranks
    from sympim_mpi.deck import Deck

FAILED = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL: try again later


def exit_status(error: InputError | RunError) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


class Job:
    """One command on all ranks."""

    def __init__(self, ranks: "Ranks") -> None:
        self.ranks = ranks
        self.origin = ""  # where the deck came from
        self._told: set[str] = set()

    def read_deck(self, source: str, settings: list[str] | None) -> "Deck":
        """The deck in a file, or else the embedded one of that name. Only the first rank reads it."""
        from sympim_mpi.deck import load_deck

        self.origin = source
        return self.ranks.on_root(lambda: load_deck(source, settings or ()))

    def read_example(self, name: str, settings: list[str] | None) -> "Deck":
        from sympim_mpi.deck import parse_deck

        self.origin = name
        return self.ranks.on_root(lambda: parse_deck(examples.read(name), name, Path.cwd(), settings or ()))

    def placed(self, message: str) -> str:
        """The message, with the deck's path in front if it starts with one of the deck's keys."""
        if not self.origin or message.startswith(f"{self.origin}:"):
            return message
        from sympim_mpi.deck import Deck

        key = re.match(r"(\w+)(?:\.\w+)*[:,]", message)
        return f"{self.origin}: {message}" if key and key[1] in Deck.model_fields else message

    def _warn(self, message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in self._told:
            self._told.add(str(message))
            tell("warning", self.placed(str(message)))


@contextmanager
def on_all_ranks() -> Iterator[Job]:
    """Start MPI. Inside the block only the first rank is heard, and a failure on any rank ends them all."""
    from sympim_mpi.base.parallel import Ranks

    ranks = Ranks.of(None)
    job = Job(ranks)
    stderr = sys.__stderr__  # which is not muted
    with muted(ranks.rank > 0), warnings.catch_warnings(), announcing_to(say), worded():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = job._warn
        try:
            yield job
        except typer.Exit:
            raise
        except RankError as error:
            print(f"error: rank {ranks.rank}: {error}", file=stderr)
            ranks.abort(FAILED)
        except (InputError, RunError) as error:  # raised on all ranks together
            tell("error", job.placed(str(error)))
            raise typer.Exit(exit_status(error)) from None
        except Terminated:
            tell("error", "Stopped during set-up, with nothing new to save. Give the same command again.")
            ranks.abort(STOPPED)
        except KeyboardInterrupt:
            tell("error", "Interrupted.")
            ranks.abort(FAILED)
        except BrokenPipeError:  # whoever read the output has seen enough
            if ranks.size == 1:
                raise
            ranks.abort(FAILED)
        except MemoryError:
            print(f"error: rank {ranks.rank} ran out of memory. Use more nodes, or a smaller run.", file=stderr)
            ranks.abort(FAILED)
        except Exception:
            print(f"Rank {ranks.rank} failed:\n{traceback.format_exc()}", end="", file=stderr, flush=True)
            ranks.abort(FAILED)
