"""From a file's own elements to a `Lattice`: each is translated once, and what is left out is written down."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.model import MAX_MAGNITUDE, Definition, Lattice, PathStep, Settings, held_mode
from sympim_mpi.formats.lattices.pieces import CannotFollow, Piece
from sympim_mpi.formats.text import shorten
from sympim_mpi.lattice.survey import returns_to_start

# Headings of the summary for what can make the optics differ from those of the file's own program.
MOVES_ORBIT = "left out, though they move the orbit and so the optics, which `sympim-mpi import` would follow"
APPROXIMATED = "approximated, where `sympim-mpi import` would give the program's own optics"
_NOTHING = re.compile("(?!)")


def any_of(patterns: str) -> re.Pattern[str]:
    """Regular expressions with spaces between them, as one."""
    return re.compile("|".join(patterns.split()))


def in_range(value: float) -> float:
    """Products of a few such numbers stay finite."""
    if abs(value) > MAX_MAGNITUDE:
        raise CannotFollow(f"has the value {value:g}, which is beyond the limit of {MAX_MAGNITUDE:g}")
    return value if abs(value) * MAX_MAGNITUDE >= 1 else 0.0


@dataclass(slots=True)
class FileElement:
    """An element as its file defines it, with the file's own names for its type and parameters."""

    name: str
    type: str
    parameters: dict[str, Any]
    place: str
    folders: list[Path] = field(default_factory=list)  # where the files that it names are looked for


class Language(NamedTuple):
    """What is known of the parameters that a translator does not read. Any other parameter is refused."""

    harmless: re.Pattern[str] = _NOTHING  # labels, output, and the other code's numerics
    left_out: re.Pattern[str] = _NOTHING  # physics that leaves the linear optics about the axis alone
    steering: re.Pattern[str] = _NOTHING  # moves the orbit off the axis
    unmodelled: re.Pattern[str] = _NOTHING  # changes the optics or the timing, unless it is 0
    spelling: Callable[[str], str] = str  # from a parameter's name to the key under which an element holds it


class Reading:
    """One element while it is translated. It keeps track of the parameters that were taken into account."""

    def __init__(
        self,
        element: FileElement,
        notes: dict[str, dict[str, None]],
        reflected: bool = False,
        spelling: Callable[[str], str] = str,
    ) -> None:
        self.element = element
        self.reflected = reflected
        self.unread = dict(element.parameters)
        self._notes = notes
        self._spelling = spelling

    def __contains__(self, key: str) -> bool:
        return self._spelling(key) in self.element.parameters

    def __call__(self, key: str, default: float = 0.0) -> float:
        """A parameter that is a number."""
        value = self._read(key, default)
        if isinstance(value, InputError):
            raise value
        if not isinstance(value, float | int):
            raise InputError(f"{self.element.place}: {key} of {self.element.name} must be a number. Mend it.")
        return in_range(value)

    def _read(self, key: str, default: Any) -> Any:
        key = self._spelling(key)
        self.unread.pop(key, None)
        return self.element.parameters.get(key, default)

    def text(self, key: str, default: str = "") -> str:
        return str(self._read(key, default))

    def choice(self, key: str, words: str) -> str:
        """Which of these words the parameter begins to spell. The first is its default."""
        if key not in self:
            return words.partition(" ")[0]
        known = words.split()
        given = self.text(key).lower()
        fitting = [word for word in known if word.startswith(given)]
        if given not in known and len(fitting) != 1:
            raise CannotFollow(f"has {key} = {shorten(given)}, which is not modelled")
        return given if given in known else fitting[0]

    def accept(self, keys: str) -> None:
        """Count these parameters as read: they have no effect, or have had it."""
        for key in keys.split():
            self._read(key, None)

    def refuse(self, keys: str, unless: float = 0.0) -> None:
        """Refuse any of these parameters, unless it has the value that does nothing."""
        for key in keys.split():
            if self._read(key, unless) not in (unless, ""):
                raise CannotFollow(f"sets {key}, which changes the optics or the timing and is not modelled")

    def note(self, what: str) -> None:
        """Add this element to the summary, under "heading: subject"."""
        self._notes.setdefault(what, {})[self.element.name] = None

    def as_drift(self, length: float) -> list[Piece]:
        """For a type that is known to leave the linear optics about the axis alone, whatever its parameters."""
        self.note(f"taken as drifts: {self.element.type}")
        self.unread.clear()
        return pieces.drift(length)

    def account_for_rest(self, language: Language) -> None:
        """Pass over, note or refuse each parameter that has not been read."""
        for key, value in list(self.unread.items()):
            subject = f"{key} of {self.element.type}"
            if language.harmless.fullmatch(key):
                continue
            if language.left_out.fullmatch(key):
                heading = "left out"
            elif language.steering.fullmatch(key):
                heading = MOVES_ORBIT
            elif language.unmodelled.fullmatch(key):
                self.refuse(key)
                continue
            elif value:
                raise CannotFollow(f"sets {key}, which is not known for this type, and may change the optics")
            else:  # 0 need not be its default
                self.note(f"left out, with an effect that is not known: {key} = 0 of {self.element.type}")
                continue
            if value and str(value).lower() not in ("f", "off"):
                self.note(f"{heading}: {subject}")


class Assembly:
    """Collects the path. `replaced` names the elements that the deck defines anew, which are never refused."""

    def __init__(self, replaced: Collection[str], language: Language | None = None) -> None:
        self.replaced = {name.upper() for name in replaced}
        self.language = language or Language()
        self.definitions: list[Definition] = []
        self.path: list[PathStep] = []
        self.notes: dict[str, dict[str, None]] = {}
        self._shared: dict[tuple[Hashable, int], int] = {}

    def define(
        self, element: FileElement, translate: Callable[[Reading], list[Piece]], reflected: bool = False
    ) -> list[tuple[int, Settings]]:
        """Translate an element, and return what `visit` needs."""
        replaced = element.name.upper() in self.replaced
        reading = Reading(element, {} if replaced else self.notes, reflected, self.language.spelling)
        try:
            found = translate(reading)
            if not replaced:
                reading.account_for_rest(self.language)
        except (CannotFollow, ArithmeticError) as error:
            if not replaced:
                fault = error if isinstance(error, CannotFollow) else "has parameters that give no finite map"
                raise InputError(
                    f"{element.place}: the {element.type} {element.name} {fault}. Change it there, or define a "
                    f'[[cavity]] or an [[element]] with name = "{element.name}" in the deck to take its place.'
                ) from None
            found = pieces.drift(element.parameters["L"] if isinstance(element.parameters.get("L"), float) else 0.0)
        if replaced and len(found) > 1:
            length = sum(piece.table.get("length", 0.0) for piece in found)
            cavities = [piece for piece in found if held_mode(piece.table)]  # whose voltage and phase it may take over
            found = [Piece(table | {"length": length}, settings) for table, settings in cavities] or pieces.drift(
                length
            )
        first = len(self.definitions)
        self.definitions += [Definition({"name": element.name, **piece.table}, element.place) for piece in found]
        return [(first + number, piece.settings) for number, piece in enumerate(found)]

    def visit(self, defined: Iterable[tuple[int, Settings]], shared: Hashable = None) -> None:
        """Go through an element. Visits with the same `shared` go through the same hardware."""
        for number, (index, settings) in enumerate(defined):
            hardware = len(self.path)
            if shared is not None:
                hardware = self._shared.setdefault((shared, number), hardware)
            self.path.append(PathStep(index, hardware, settings))

    def finish(self, file: Path, line: str, closes: bool | None = None, **stated: Any) -> Lattice:
        """Unless the file says whether it is a ring, its bends decide."""
        simplified = {what: list(names) for what, names in self.notes.items()}
        closes = self._returns_to_start() if closes is None else closes
        return Lattice(str(file), line, self.definitions, self.path, closes, simplified=simplified, **stated)

    def _returns_to_start(self) -> bool:
        steps = [
            (
                table.get("length", 0.0),
                math.radians(table.get("angle_deg", 0.0)),
                math.radians(table.get("tilt_deg", 0.0)),
            )
            for table, _ in self.definitions
        ]
        return bool(returns_to_start(steps[visit.definition] for visit in self.path))
