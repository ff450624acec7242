"""How a message quotes what a user wrote, and guesses what was meant."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping

_PREFIXES = dict(zip(range(-18, 13, 3), [*"afpnum", "", *"kMGT"], strict=True))
_FLAG = re.compile(
    r"(?<!\S)--(?P<flag>overwrite|resume|together|output|set|vary|seeds|study|ranks-per-case|column|twiss)(?![\w/-])"
)
_ARGUMENTS = {name: f"{name}=True" for name in ("overwrite", "resume", "together")} | {"set": "setting"}
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def shown(value: object) -> str:
    """A value for a message: short, on one line, and spelt as in a deck."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 128:
        return "so long a number"
    text = str(value)
    text = CONTROL.sub(lambda match: repr(match[0])[1:-1], text if len(text) <= 60 else text[:57] + "...")
    return f'"{text}"' if isinstance(value, str) else text


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was probably meant, whatever the letter case of either."""
    spellings = {spelling.lower(): spelling for spelling in known}
    close = difflib.get_close_matches(word[:60].lower(), spellings, n=1, cutoff=0.7)
    return spellings[close[0]] if close else None


def with_arguments(message: str) -> str:
    """A message for a Python user, who gives arguments where a command has flags."""

    def in_python(match: re.Match[str]) -> str:
        name = match["flag"].replace("-", "_")
        return _ARGUMENTS.get(name, name)

    message = re.sub(r"(?<=like )--vary (\S+?)=(\S+?)(?=[,.]?(?: |$))", r'vary={"\1": "\2"}', message)
    return _FLAG.sub(in_python, message)


def with_unit(value: float | None, unit: str, digits: int = 5) -> str:
    """A number with an SI prefix, in a form that a deck accepts: "511 keV"."""
    if value is None:
        return "-"
    rounded = float(f"{value:.{digits}g}")
    power = 3 * math.floor(math.log10(abs(rounded)) / 3) if rounded and math.isfinite(rounded) else 0
    if power not in _PREFIXES:
        power = 0
    return f"{rounded / 10.0**power + 0:.{max(digits, 3)}g} {_PREFIXES[power]}{unit}"


def duration(seconds: float) -> str:
    """A wall time, roughly."""
    for length, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under 1 s"
