"""The kinds of value that a key can hold. Each turns what a person typed into a plain Python value."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from sympim_mpi.base import units
from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import CONTROL, nearest, shown
from sympim_mpi.deck.limits import MAX_COUNT, MAX_MAGNITUDE, MIN_MAGNITUDE

_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.S)
DECIMAL_COMMA = "write numbers with a decimal point, and no comma in them"
BACKSLASH = "in double quotes a backslash starts an escape, so write paths with / or in 'single quotes'"


class KeyProblem(InputError):
    """What is wrong with a key, and the way to that key from the table that was being read."""

    def __init__(self, path: tuple[str | int, ...], text: str) -> None:
        super().__init__(path, text)
        self.path = path

    @property
    def text(self) -> str:
        return str(self.args[1])

    def __str__(self) -> str:
        key = ".".join(shown(part).strip('"') for part in self.path)
        return f"{key}: {self.text}" if key else self.text


def inside(path: tuple[str | int, ...], error: Exception) -> KeyProblem:
    """The same error, seen from further out."""
    if isinstance(error, KeyProblem):
        return KeyProblem(path + error.path, error.text)
    return KeyProblem(path, str(error))


class Checked(float):
    """A number in SI that the program wrote itself, so that no unit can have been forgotten."""


class Kind(Protocol):
    def read(self, value: Any) -> Any: ...


@dataclass(frozen=True)
class Quantity:
    """A number in `unit`, or a string with any unit of that dimension."""

    unit: str
    example: str
    above: float | None = None
    least: float | None = None
    below: float | None = None
    most: float | None = None
    usual: tuple[float, float] = (0, math.inf)  # outside it, a bare number has probably lost its unit
    also: Mapping[str, float] = field(default_factory=dict)  # other units, and how many make one `unit`

    def read(self, value: Any) -> float:
        number, bare = self._number(value)
        if not math.isfinite(number) or abs(number) > MAX_MAGNITUDE:
            raise InputError(f"must be a finite number within ±{MAX_MAGNITUDE:g}, not {shown(value)}")
        if self.above is not None and number <= self.above:
            raise InputError(f"must be greater than {self.above:g}, not {shown(value)}")
        if self.above == 0 and number < MIN_MAGNITUDE:
            raise InputError(f"must be at least {MIN_MAGNITUDE:g}, not {shown(value)}")
        if self.least is not None and number < self.least:
            raise InputError(f"must be {self.least:g} or more, not {shown(value)}")
        if self.below is not None and number >= self.below:
            raise InputError(f"must be less than {self.below:g}, not {shown(value)}; {self._advice}")
        if self.most is not None and number > self.most:
            raise InputError(f"must be at most {self.most:g}, not {shown(value)}")
        if bare and number and not self.usual[0] <= abs(number) < self.usual[1]:
            raise InputError(
                f"a bare {number:g} means {number:g} {self.unit}, so a unit is probably missing; "
                f'write "{number:g} {self.example.partition(" ")[2]}" or another unit, '
                f'or "{number:g} {self.unit}" if that is meant'
            )
        return number

    @property
    def _advice(self) -> str:
        if " " not in self.example:
            return f"write a plain number, like {self.example}"
        return f'write a number{self.unit and " in "}{self.unit}, or a string like "{self.example}"'

    def _number(self, value: Any) -> tuple[float, bool]:
        """The number in this quantity's unit, and whether it came with none."""
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            try:
                return float(value), not isinstance(value, Checked)
            except OverflowError:
                return math.inf, True
        match = _NUMBER.fullmatch(value.strip().replace("−", "-")) if isinstance(value, str) else None
        if match is None:
            raise InputError(f"{shown(value)} is not a finite number; {self._advice}")
        number, unit = match.groups()
        if not unit:
            return float(number), True
        if re.match(r",\d", unit):
            raise InputError(f"{shown(value)} has a decimal comma; {DECIMAL_COMMA}")
        try:
            return units.convert(number, unit, {self.unit: 1, **self.also}), False
        except InputError as error:
            raise InputError(f"in {shown(value)}, {error}; {self._advice}") from None


@dataclass(frozen=True)
class Count:
    """A whole number, which may be written as 1e5."""

    least: int
    most: int = MAX_COUNT

    def read(self, value: Any) -> int:
        number = value
        if isinstance(value, str):
            if re.search(r"\d,\d", value):
                raise InputError(f"{shown(value)} has a comma; write a whole number, like 100000 or 1e5")
            match = _NUMBER.fullmatch(value.strip())
            if match and not match[2]:
                number = int(match[1]) if match[1].isdigit() and len(match[1]) < 30 else float(match[1])
        if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
            raise InputError(f"must be a whole number, not {shown(value)}")
        whole: int = int(number)  # type: ignore[call-overload]
        if whole < self.least:
            raise InputError(f"must be {self.least} or more, not {shown(value)}")
        if whole > self.most:
            raise InputError(f"must be at most {self.most:,}, not {shown(value)}")
        return whole


class Choice:
    """One of a few words, in any letter case."""

    def __init__(self, *words: str) -> None:
        self.words = words

    def read(self, value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else ""
        if word in self.words:
            return word
        guess = nearest(word, self.words)
        listed = ", ".join(f'"{known}"' for known in self.words)
        hint = f'; did you mean "{guess}"?' if guess else ""
        raise InputError(f"must be one of {listed}, not {shown(value)}{hint}")


class NamedNumbers:
    """Numbers under names that the user chooses. A name may hold dots, and its letter case does not count."""

    item = Quantity("", "1.5")

    def read(self, value: Any) -> dict[str, float]:
        named = {}
        for name, number in self.flat(value).items():
            try:
                named[name] = float(number) if isinstance(number, bool) else self.item.read(number)
            except InputError as error:
                raise inside((name,), error) from None
        return named

    @classmethod
    def flat(cls, value: Any, prefix: str = "") -> dict[str, Any]:
        """TOML makes inner tables of a name with dots."""
        if not isinstance(value, Mapping):
            raise InputError(f"must be a table of names and numbers, like {{ kq = 1.5 }}, not {shown(value)}")
        entries: dict[str, Any] = {}
        for part, inner in value.items():
            name = cls.plain(prefix + str(part))
            entries |= cls.flat(inner, f"{name}.") if isinstance(inner, Mapping) else {name: inner}
        return entries

    @staticmethod
    def plain(name: str) -> str:
        """Q1[K1] is q1.k1."""
        return re.sub(r"\[(\w+)\]$", r".\1", name.strip().lower())


class Flag:
    """true or false."""

    def read(self, value: Any) -> bool:
        word = str(value).strip().lower()
        if word not in ("true", "false"):
            raise InputError(f"must be true or false, not {shown(value)}")
        return word == "true"


@dataclass(frozen=True)
class Text:
    """Free text on one line."""

    may_be_empty: bool = False

    def read(self, value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(f"must be text in quotes, not {shown(value)}")
        text = " ".join(value.split())
        if CONTROL.search(text):
            raise InputError(f"{shown(value)} holds a control character; remove it")
        if not text and not self.may_be_empty:
            raise InputError("must not be empty")
        return text


class File:
    """The path of a file, made absolute."""

    def read(self, value: Any) -> Path:
        if not isinstance(value, str | Path) or not str(value).strip():
            raise InputError(f"must be a file's path in quotes, not {shown(value)}")
        if control := CONTROL.search(str(value)):
            raise InputError(f"the path holds the control character {shown(control[0])}; {BACKSLASH}")
        return Path(os.path.expanduser(value)).absolute()


@dataclass(frozen=True)
class ListOf:
    """A list that is not empty, of values of one kind."""

    item: Kind
    example: str
    lengths: tuple[int, ...] = ()

    def read(self, value: Any) -> tuple[Any, ...]:
        items = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(items, list | tuple) or not items:
            raise InputError(f"must be a list like {self.example}, not {shown(items)}")
        if self.lengths and len(items) not in self.lengths:
            wanted = " or ".join(map(str, self.lengths))
            split = len(items) > min(self.lengths) and sum(isinstance(item, int) for item in items) > 1
            hint = f" ({DECIMAL_COMMA})" if split and isinstance(self.item, Quantity) else ""
            raise InputError(f"must be a list of {wanted}, like {self.example}, not of {len(items)}{hint}")
        result = []
        for index, item in enumerate(items):
            try:
                result.append(self.item.read(item))
            except InputError as error:
                raise inside((index,), error) from None
        return tuple(result)


class SquareMatrix:
    """A square matrix of plain numbers, as a list of rows."""

    def __init__(self, *sizes: int) -> None:
        row = ListOf(Quantity("", "0.5"), "[1, 0, 0, 0]", sizes)
        self._rows = ListOf(row, "[[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]", sizes)

    def read(self, value: Any) -> tuple[tuple[float, ...], ...]:
        rows = self._rows.read(value)
        for index, row in enumerate(rows):
            if len(row) != len(rows):
                raise KeyProblem((index,), f"has {len(row)} numbers, but a row of this matrix needs {len(rows)}")
        return rows


# Kinds that several tables share.
ANGLE = Quantity("deg", "-15 deg")
APERTURE = Quantity("m", "50 cm", above=0, usual=(0, 10))
OFFSET = Quantity("m", "1 mm", usual=(0, 1))
DISTANCE = Quantity("m", "10 cm", least=0)
FREQUENCY = Quantity("Hz", "1.3 GHz", above=0, usual=(1e5, math.inf))
QUALITY_FACTOR = Quantity("", "3e6", above=0)
BETA = Quantity("", "0.61", above=0, most=1)
SEED = Count(0, 2**63 - 1)
COLUMNS = ListOf(Text(), '["z mm", "skip"]')
