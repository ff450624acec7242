"""What a deck's [route.set] changes in its lattice files: variables, and elements' parameters."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest, shown


class Change(NamedTuple):
    name: str  # as the deck has it
    elements: str  # a name or a pattern, in capitals
    parameter: str
    value: float


class Changes:
    """A change must have an effect in at least one of a route's files. Readers report those that have none."""

    def __init__(self, values: Mapping[str, float] | None = None) -> None:
        # By names in small letters. A name may hold dots, so only a file can tell q1.k1 from a variable.
        self.values = {name.lower(): value for name, value in (values or {}).items()}
        self._files = 0
        self._misses: dict[str, list[str]] = {name: [] for name in self.values}

    def of_elements(self, variables: Collection[str], elements: Collection[str], file: Path) -> Iterator[Change]:
        """Those that are not of the file's variables. Both collections have names in capitals."""
        self._files += 1
        for name, value in self.values.items():
            if name.upper() in variables:
                continue
            target, _, parameter = name.upper().rpartition(".")
            if target in elements or re.search(r"[*%\\]|##", target):
                yield Change(name, target, parameter, value)
            elif name.upper() in elements:
                self.miss(name, f"is an element of {file}. Add its parameter, like {name}.l.")
            else:
                guess = nearest(name.upper(), variables) or nearest(target or parameter, elements)
                mend = f"Did you mean {shown(guess.lower())}?" if guess else "Name one, like kq or q1.k1."
                self.miss(name, f"is no variable of {file}, and no parameter of one of its elements. {mend}")

    def miss(self, name: str, why: str) -> None:
        self._misses[name].append(why)

    def check(self) -> None:
        """After all files have been read."""
        for name, reasons in self._misses.items():
            if len(reasons) >= self._files:
                reasons.append("only Bmad's and elegant's own files can be changed. Change the file itself.")
                raise InputError(f"route.set.{name}: {reasons[0]}")
