"""What the program reports to its user in one message, without a traceback."""

import warnings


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
    warnings.warn(message, ModelWarning, stacklevel=2)
