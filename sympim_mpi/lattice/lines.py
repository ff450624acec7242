"""Expands lines, which hold elements and other lines, into a flat list. Decks and lattice files both come here."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest, shown


class Item(NamedTuple):
    what: "str | list[Item]"  # a name, or a group in brackets
    repeat: int
    reflected: bool = False


class Listing(NamedTuple):
    """What one line holds."""

    items: Sequence[Item]
    place: str  # names it in messages
    multipass: bool = False  # whether it is one piece of hardware, however often it is mentioned


class Entry(NamedTuple):
    """One element of an expanded line."""

    name: str
    reflected: bool = False
    shared: tuple[str, int] | None = None  # the innermost multipass line that holds it, and its index there


@dataclass
class Expansion:
    elements: Collection[str]
    lines: Collection[str]
    listing_of: Callable[[str], Listing]  # called once for each line that is used
    most_entries: int
    deepest: int  # lines and groups within one another
    how_to_define: str  # the advice for a name that is not defined
    _listings: dict[str, Listing] = field(default_factory=dict)
    _sizes: dict[str, int] = field(default_factory=dict)
    _expanded: dict[str, list[Entry]] = field(default_factory=dict)

    def entries(self, line: str) -> list[Entry]:
        """The line's elements in order. Its size is checked before anything is laid out."""
        self._measure_line(line, [])
        return self._expand_line(line)

    def _measure_line(self, name: str, within: list[str]) -> int:
        if name in within:
            loop = " → ".join([*dict.fromkeys(within[within.index(name) :]), name])
            place = self._listings[name].place
            raise InputError(f"{place}: the line {shown(name)} contains itself ({loop}). Break the loop.")
        if name not in self._sizes:
            self._listings[name] = self.listing_of(name)
            self._sizes[name] = self._measure(self._listings[name].items, [*within, name])
        return self._sizes[name]

    def _measure(self, items: Sequence[Item], within: list[str]) -> int:
        line = within[-1]
        place = self._listings[line].place
        if len(within) > self.deepest:
            raise InputError(f"{place}: lines are nested more than {self.deepest} deep. Join some of them.")
        size = 0
        for what, repeat, _ in items:
            if isinstance(what, list):
                size += repeat * self._measure(what, [*within, line])
            elif what in self.elements:
                size += repeat
            elif what in self.lines:
                size += repeat * self._measure_line(what, within)
            else:
                guess = nearest(what, [*self.elements, *self.lines])
                mend = f"Did you mean {shown(guess)}?" if guess else self.how_to_define
                raise InputError(f"{place}: the line holds {shown(what)}, which is not defined. {mend}")
            if max(size, repeat) > self.most_entries:
                raise InputError(
                    f"{place}: the line has more than {self.most_entries:,} elements, which is the limit. "
                    "Repeat less, or take a shorter line."
                )
        return size

    def _expand_line(self, name: str) -> list[Entry]:
        if name not in self._expanded:
            entries = self._expand(self._listings[name].items)
            if self._listings[name].multipass:
                entries = [
                    Entry(entry.name, entry.reflected, entry.shared or (name, index))
                    for index, entry in enumerate(entries)
                ]
            self._expanded[name] = entries
        return self._expanded[name]

    def _expand(self, items: Sequence[Item]) -> list[Entry]:
        entries: list[Entry] = []
        for what, repeat, reflected in items:
            if isinstance(what, list):
                part = self._expand(what)
            else:
                part = [Entry(what)] if what in self.elements else self._expand_line(what)
            if reflected:
                part = [Entry(entry.name, not entry.reflected, entry.shared) for entry in reversed(part)]
            entries += part * repeat
        return entries
