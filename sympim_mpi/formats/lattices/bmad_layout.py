"""A Bmad line once it is laid out: which elements a name picks, and where superimposed elements come to lie."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import accumulate
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.assembly import FileElement, Reading
from sympim_mpi.formats.lattices.bmad_elements import is_space, type_called
from sympim_mpi.formats.lattices.bmad_parameters import BENDS, is_true, settle
from sympim_mpi.formats.lattices.lines import Entry
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS
from sympim_mpi.formats.text import shorten

_SELECTOR = re.compile(r"(?:0>>)?(?:(\w+)::)?([A-Z*%][\w.*%]*?(?:#[\w.*%]+?)*?)(?:\\(\d{1,9})|##(\d{1,9}))?")
_TOUCHING = 1e-9  # m; places that are closer are one
_ORIGINS = {"beginning": 0.0, "center": 0.5, "end": 1.0}  # as fractions of an element's length
_ORIGIN_KEYS = ("REF_ORIGIN", "ELE_ORIGIN")


@dataclass(slots=True, eq=False)
class PlacedElement:
    """An element at one place of the line."""

    element: FileElement
    shared: Hashable = None  # equal for the passes through one piece of hardware, if it is in a multipass line
    reflected: bool = False
    index: int = 0  # in the line; of a superimposed element, that of the one in which it begins
    offset: float = 0.0  # m from that one's beginning
    number: int = 1  # of the pass


def _length(element: FileElement) -> float:
    return Reading(element, {})("L")


class Layout:
    """Until `lay_out` is called, it has only the definitions."""

    def __init__(self) -> None:
        self.defined: dict[str, FileElement] = {}
        self.line: list[PlacedElement] = []
        self._superimposed: list[PlacedElement] = []
        self._places: dict[str, list[PlacedElement]] = {}  # by name
        self._copies: dict[str, list[FileElement]] = {}  # for passes and occurrences that have settings of their own
        self._rectangular: set[str] = set()
        self._lengths: list[float] = []  # of the line's elements, when something was first superimposed
        self._starts: list[float] = []
        self._reach: list[float] = []  # the furthest end so far, since a drift may be negative
        self._superimposed_lengths: dict[str, float] = {}
        self._first: PlacedElement | None = None  # where start_branch_at has the line begin
        self._tried = 0

    def lay_out(self, entries: Iterable[Entry]) -> None:
        self._rectangular = {name for name, element in self.defined.items() if element.type == "RBEND"}
        for element in self.defined.values():
            settle(element)
        passes: Counter[Hashable] = Counter()
        for index, entry in enumerate(entries):
            placed = PlacedElement(self.defined[entry.name], entry.shared, entry.reflected, index)
            if entry.shared:
                passes[entry.shared] += 1
                placed.number = passes[entry.shared]
            self.line.append(placed)
            self._places.setdefault(entry.name, []).append(placed)

    def elements_in_line(self) -> list[FileElement]:
        return [placed.element for placed in (*self.line, *self._superimposed)]

    def pick(self, selector: str, place: str) -> list[FileElement]:
        """The elements that a setting for `selector` changes, like q1, q*, quad::q%, c\\2 or q##3."""
        names, is_narrowed = self._names(selector, place)
        if not is_narrowed:
            return [element for name in names for element in (self.defined[name], *self._copies.get(name, ()))]
        chosen = self._find(selector, place)
        copies: dict[int, FileElement] = {}
        for placed in chosen:
            element = placed.element
            if id(element) not in copies:
                name = element.name.upper()
                users = sum(other.element is element for other in self._places[name])
                if element is self.defined[name] or users > sum(other.element is element for other in chosen):
                    self._copies.setdefault(name, []).append(replace(element, parameters=dict(element.parameters)))
                    copies[id(element)] = self._copies[name][-1]
                else:
                    copies[id(element)] = element
            placed.element = copies[id(element)]
        return list(copies.values())

    def _names(self, selector: str, place: str) -> tuple[list[str], bool]:
        """The names that fit, and whether only one pass or occurrence of them is meant."""
        if selector not in self.defined and type_called(selector, exactly=True):
            selector += "::*"
        match = _SELECTOR.fullmatch(selector)
        if not match or match[1] in ("TYPE", "ALIAS", "DESCRIP"):
            raise InputError(f"{place}: {shorten(selector)} picks elements in a way that is not read. Name them.")
        kind, pattern, one_pass, occurrence = match.groups()
        names = [pattern] if pattern in self.defined else []
        if "*" in pattern or "%" in pattern:
            names = [name for name in self.defined if fnmatchcase(name, pattern.replace("%", "?"))]
            self._count(len(self.defined), place)
        if kind and (kind := type_called(kind)) == "RBEND" and self.line:
            names = [name for name in names if name in self._rectangular]
        elif kind:
            kinds = BENDS if kind == "SBEND" and self.line else (kind,)
            names = [name for name in names if self.defined[name].type in kinds]
        self._count(sum(len(self._copies.get(name, ())) for name in names), place)
        return names, bool(one_pass or occurrence)

    def _find(self, selector: str, place: str) -> list[PlacedElement]:
        found: list[PlacedElement] = []
        _, mark, number = selector.rpartition("##" if "##" in selector else "\\")
        for name in self._names(selector, place)[0]:
            places = self._places.get(name, [])
            self._count(len(places), place)
            if mark == "\\":
                places = [placed for placed in places if placed.shared and placed.number == int(number)]
            elif mark:
                self._refuse_after_turning(place)
                chosen = [placed for placed in places if placed.number == 1][int(number) - 1 : int(number)]
                shared = chosen[0].shared if chosen else None
                places = [placed for placed in places if placed.shared == shared] if shared else chosen
            found += places
        return found

    def start_at(self, selector: str, place: str) -> None:
        self._refuse_after_turning(place)
        found = self._find(selector, place)
        if len(found) != 1:
            raise InputError(f"{place}: the line has {len(found)} elements {shorten(selector)}. Name one to start at.")
        self._first = found[0]

    def _refuse_after_turning(self, place: str) -> None:
        if self._first:
            raise InputError(f"{place}: this depends on an earlier start_branch_at, which is not followed. Swap them.")

    def _count(self, tried: int, place: str) -> None:
        self._tried += tried
        if self._tried > 10 * MAX_ELEMENTS:
            raise InputError(f"{place}: the settings have picked from {10 * MAX_ELEMENTS:,} elements, the limit.")

    def superimpose(self, element: FileElement, where: dict[str, Any], place: str) -> None:
        """Place an element at each occurrence of where["REF"]. Like Bmad, do nothing if the line has none."""
        self._refuse_after_turning(place)
        if not self._lengths:
            self._lengths = [_length(placed.element) for placed in self.line]
            self._starts = [0.0, *accumulate(self._lengths)]
            self._reach = list(accumulate(self._starts[1:], max))
        read = Reading(FileElement(element.name, element.type, where, place), {})
        try:
            origin, own_origin = (_ORIGINS[read.choice(key, "center beginning end")] for key in _ORIGIN_KEYS)
        except InputError as error:
            raise InputError(f"{place}: {element.name} {error}.") from None
        name = element.name.upper()
        length = self._superimposed_lengths[name] = _length(element)
        references = self._references(read.text("REF", "BEGINNING").upper(), place)
        added: list[PlacedElement] = []
        for reference, beginning, span in references:
            start = origin * span + read("OFFSET") - own_origin * length
            start = beginning + (span - start - length if reference.reflected else start)
            # Where elements of no length touch the reference, the new one stands next to the reference.
            is_upstream = (origin == 0 or (not span and own_origin == 1)) != reference.reflected
            if abs(start - beginning) < _TOUCHING and (span or is_upstream):
                index, offset = reference.index, reference.offset
            elif (
                abs(start - beginning - span) < _TOUCHING
                and reference in self.line[reference.index : reference.index + 1]
            ):
                index, offset = reference.index + 1, 0.0
            else:
                index, offset = self._at(start, element, where, place)
            host = self.line[min(index, len(self.line) - 1)]
            if reference.shared or not host.shared or (not length and offset < _TOUCHING):
                shared = (name, place, reference.shared) if reference.shared else None
                added.append(PlacedElement(element, shared, False, index, offset, reference.number))
            else:  # it lies in a multipass line, and so on every pass
                hosts = [other for other in self._places[host.element.name.upper()] if other.shared == host.shared]
                shared = (name, place, host.shared)
                added += [PlacedElement(element, shared, False, other.index, offset, other.number) for other in hosts]
        self._count(10 * len(added), place)
        self._superimposed += added
        self._places[name] = sorted([*self._places.get(name, ()), *added], key=lambda each: (each.index, each.offset))

    def _references(self, selector: str, place: str) -> list[tuple[PlacedElement, float, float]]:
        """Each with its beginning and its length."""
        if selector in ("BEGINNING", "END"):
            index = len(self.line) if selector == "END" else 0
            marker = PlacedElement(FileElement(selector, "MARKER", {}, place), index=index)
            return [(marker, self._starts[index], 0.0)]
        if selector in self.defined and self.defined[selector].type in ("OVERLAY", "GROUP", "GIRDER"):
            raise InputError(f"{place}: the reference {selector} is no element of the line. Name one that is.")
        found = self._find(selector, place)
        return [(placed, self._starts[placed.index] + placed.offset, _length(placed.element)) for placed in found]

    def _at(self, position: float, element: FileElement, where: dict[str, Any], place: str) -> tuple[int, float]:
        """The index of the element that lies at a position, and the distance from its beginning."""
        total = self._starts[-1]
        if not -_TOUCHING < position < total + _TOUCHING:
            if not (total > 0 and is_true(where.get("WRAP_SUPERIMPOSE", "T"))):
                raise InputError(f"{place}: {element.name} is superimposed beyond the end of the line. Add a drift.")
            position %= total
        index = bisect_right(self._reach, position + _TOUCHING)
        return index, max(0.0, position - self._starts[index])

    def sequence(self, replaced: Collection[str]) -> tuple[list[PlacedElement], list[FileElement]]:
        """The line with the superimposed elements cut into it, and those of them that would change nothing there."""
        guests: dict[int, list[PlacedElement]] = {}
        idle: dict[int, FileElement] = {}
        for placed in self._superimposed:
            if _is_room(placed, replaced) and placed is not self._first:
                idle[id(placed.element)] = placed.element
            else:
                for guest in self._within_ends(placed):
                    guests.setdefault(guest.index, []).append(guest)
        sequence = self._with_guests(guests, replaced) if guests else self.line
        if self._first:
            if self._first not in sequence:
                start = self._first.element
                raise InputError(f"{start.place}: the line starts at {start.name}, which is cut. Start at a marker.")
            first = sequence.index(self._first)
            sequence = sequence[first:] + sequence[:first]
        return sequence, list(idle.values())

    def _within_ends(self, guest: PlacedElement) -> list[PlacedElement]:
        """A magnet that lies across the end of the line goes on at its beginning."""
        element = guest.element
        length = _length(element)
        if length != self._superimposed_lengths[element.name.upper()]:
            raise _resized(guest)
        beyond = self._starts[guest.index] + guest.offset + length - self._starts[-1]
        if beyond < _TOUCHING:
            return [guest]
        is_uniform = element.type in ("QUADRUPOLE", "SOLENOID", "SBEND") and "ANGLE" not in element.parameters
        if not (is_uniform and is_true(element.parameters.get("WRAP_SUPERIMPOSE", "T"))):
            raise InputError(f"{element.place}: {element.name} is superimposed across the end of the line. Move it.")
        head = replace(guest, element=_part(guest, 1, length - beyond).element)
        tail = replace(guest, element=_part(guest, 2, beyond).element, index=0, offset=0.0)
        if element.type == "SBEND":  # it has no faces where it is cut
            exit_fringe = element.parameters.get("FINTX", element.parameters.get("FINT", 0.0))
            head.element.parameters |= {"E2": 0.0, "FINTX": 0.0}
            tail.element.parameters |= {"E1": 0.0, "FINT": 0.0, "FINTX": exit_fringe}
        return [head, tail] if length - beyond > _TOUCHING else [tail]

    def _with_guests(self, guests: dict[int, list[PlacedElement]], replaced: Collection[str]) -> list[PlacedElement]:
        """`guests` has the superimposed elements, by the index of the host in which each begins."""
        sequence: list[PlacedElement] = []
        latest = self.line[0]  # the latest guest
        covered = 0.0  # m from the host's beginning, up to which it has been laid down or given way
        for index, host in enumerate(self.line):
            if index not in guests and covered < _TOUCHING:
                sequence.append(host)
                continue
            length = self._lengths[index]
            is_cut = gives_way = covered > _TOUCHING
            parts = 0
            for guest in sorted(guests.get(index, ()), key=lambda guest: (guest.offset, _length(guest.element))):
                if guest.offset < covered - _TOUCHING:
                    raise _overlap(guest, latest)
                if guest.offset > covered + _TOUCHING:
                    parts += 1
                    sequence.append(_part(host, parts, guest.offset - covered))
                sequence.append(guest)
                latest = guest
                covered = guest.offset + _length(guest.element)
                gives_way |= bool(_length(guest.element))
                is_cut |= covered > _TOUCHING
            # Only empty space can give way, but a uniform magnet can be cut in two.
            is_uniform = host.element.type in ("QUADRUPOLE", "SOLENOID") and host.element.name.upper() not in replaced
            if is_cut and (length < 0 or not (_is_room(host, replaced) or (is_uniform and not gives_way))):
                raise _overlap(latest, host)
            if is_cut and _length(host.element) != length:
                raise _resized(host)
            sequence.append(_part(host, parts + 1, max(0.0, length - covered)) if is_cut else host)
            covered = max(0.0, covered - length) if is_cut else 0.0
        return [*sequence, *guests.get(len(self.line), ())]


def _is_room(placed: PlacedElement, replaced: Collection[str]) -> bool:
    return is_space(placed.element) and placed.element.name.upper() not in replaced


def _part(whole: PlacedElement, number: int, length: float) -> PlacedElement:
    element = whole.element
    part = replace(element, name=f"{element.name}#{number}", parameters=element.parameters | {"L": length})
    return PlacedElement(part, (whole.shared, number) if whole.shared else None)


def _overlap(guest: PlacedElement, other: PlacedElement) -> InputError:
    return InputError(
        f"{guest.element.place}: {guest.element.name} is superimposed on the {other.element.type} "
        f"{other.element.name}, and fields that overlap are not modelled. Put it on a drift or a pipe."
    )


def _resized(placed: PlacedElement) -> InputError:
    return InputError(
        f"{placed.element.place}: the length of {placed.element.name} changes after a superposition that it is part "
        "of, which is not followed. Give it that length in its definition."
    )
