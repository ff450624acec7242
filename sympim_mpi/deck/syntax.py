"""TOML, with the likely cause named when it does not parse."""

import re
import tomllib
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.limits import MAX_DECK_BYTES, MAX_NESTING
from sympim_mpi.deck.values import BACKSLASH, DECIMAL_COMMA, KeyProblem

# A string that is never closed runs to the end, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.S,
)
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_NESTING}}}")
_CAUSES = (
    (r"[“”„‘’«»″]", 'the quotes are curly; use straight ones, like "this"'),
    (r'"[^"]*\\', BACKSLASH),
    (r"=\s*[+-]?\d+,\d", f"this looks like a decimal comma; {DECIMAL_COMMA}"),
    (
        r"=\s*[+-]?[\d.]+(?:[eE][+-]?\d+)?+\s*(?:[^\W\d_]|[%°])",
        'a number with a unit needs quotes, like "50 cm"',
    ),
    (r"[=,\[]\s*[+-]?\.\d|\d\.(?!\d)", "a decimal point needs a digit on each side, like 0.5 or 5.0"),
    (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "it holds an invisible or no-break space; type the line again"),
    (r"[−–—]", "write a minus sign as a plain hyphen"),
    (r"^\s*(?:[;!%]|//)", "a comment starts with #"),
    (r"=\s*[^\W\d]", 'text needs quotes, like "electron"'),
    (r"^\s*[\w.]+\s*(?::|\s[^\s=])", "write key = value"),
)


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a deck, with their keys in lower case."""
    _check_size(text)
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        return dict(_lower_keys(tomllib.loads(text), ()))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except InputError:
        raise
    except ValueError:  # Python reads no integer of over 4300 digits
        raise InputError("a number has thousands of digits; shorten it") from None


def _check_size(text: str) -> None:
    """Refuse what would take the parser long, or too deep."""
    if len(text) > MAX_DECK_BYTES:
        raise InputError(too_large())
    bare = _STRING_OR_COMMENT.sub("", text)
    depth = 0
    for bracket in re.findall(r"[\[\]{}]", bare):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > MAX_NESTING:
            break
    if depth > MAX_NESTING or _DEEP_KEY.search(bare):
        raise InputError(f"brackets or dotted keys are nested over {MAX_NESTING} deep; is one left open?")


def too_large() -> str:
    return f"a deck may have at most {MAX_DECK_BYTES / 1e6:g} MB; put a large bunch or table in its own file"


def _lower_keys(value: Any, path: tuple[str | int, ...]) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, (*path, index)) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    table = {}
    for name, item in value.items():
        if name.lower() in table:
            raise KeyProblem((*path, name), "is given twice, in different letter cases; keep one")
        table[name.lower()] = _lower_keys(item, (*path, name.lower()))
    return table


def _explain(complaint: str, text: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", complaint)
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1].strip(" \t")
    complaint = complaint[: place.start() if place else None][:120]
    if complaint.startswith("Cannot"):
        cause = "this is given twice; keep one, or use double brackets, like [[cavity]], for each of several"
    else:
        code = re.sub(r"\s#.*", "", line[:200])
        known = (cause for pattern, cause in _CAUSES if re.search(pattern, code))
        cause = next(known, f"this is not TOML ({complaint}); check its quotes, brackets and commas")
    return f"line {number}: {shown(line)[1:-1]}: {cause}"
