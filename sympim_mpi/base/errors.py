"""What the program reports to its user in one message, without a traceback."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Wording = Callable[[str], str]
_wording: ContextVar[Wording | None] = ContextVar("wording", default=None)


class InputError(ValueError):
    """The deck, a file that it names, or a flag is wrong. The message names the cause and the mend."""


class RunError(RuntimeError):
    """A run with sound input cannot go on: a full disk, say, or a state that is no longer finite."""


class ModelWarning(UserWarning):
    """The run goes on, but its model or its input may not be what the user needs."""


class RankError(RunError):
    """A failure of which only the rank that met it knows, so that rank has to end the others."""


class BoundsError(RankError):
    """Compiled code that checks its indices reached outside an array."""


def warn(message: str) -> None:
    """Issue a ModelWarning."""
    warnings.warn((_wording.get() or str)(message), ModelWarning, stacklevel=2)


@contextmanager
def worded(wording: Wording = str) -> Iterator[None]:
    """Reword the errors and warnings of a block for whoever called it; by default, keep them as they are.

    Messages are written for one who types a deck and a command. The outermost block decides, since it faces the user.
    """
    if _wording.get():
        yield
        return
    token = _wording.set(wording)
    try:
        yield
    except (InputError, RunError) as error:
        error.args = tuple(wording(part) if isinstance(part, str) else part for part in error.args)
        raise
    finally:
        _wording.reset(token)
