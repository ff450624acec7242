"""From a file's own elements to a `Lattice`: each is translated once, and what is left out is written down."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.model import MAX_MAGNITUDE, Definition, Lattice, Settings, Visit
from sympim_mpi.formats.lattices.pieces import CannotFollow, Piece
from sympim_mpi.lattice.survey import returns_to_start


def in_range(value: float) -> float:
    """Products of a few such numbers stay finite."""
    if abs(value) > MAX_MAGNITUDE:
        raise CannotFollow(f"has the value {value:g}, which is beyond the limit of {MAX_MAGNITUDE:g}")
    return value if abs(value) * MAX_MAGNITUDE >= 1 else 0.0


@dataclass(slots=True)
class Element:
    """An element as its file defines it, with the file's own names for its type and parameters."""

    name: str
    type: str
    parameters: dict[str, Any]
    place: str
    folders: list[Path] = field(default_factory=list)  # where the files that it names are looked for


class Reading:
    """One element while it is translated. It keeps track of the parameters that were taken into account."""

    def __init__(self, element: Element, notes: dict[str, dict[str, None]], reflected: bool = False) -> None:
        self.element, self.reflected, self._notes = element, reflected, notes
        self.unread = dict(element.parameters)

    def __contains__(self, key: str) -> bool:
        return key in self.element.parameters

    def __call__(self, key: str, default: float = 0.0) -> float:
        """A parameter that is a number."""
        self.unread.pop(key, None)
        value = self.element.parameters.get(key, default)
        if isinstance(value, InputError):
            raise value
        if not isinstance(value, float | int):
            raise InputError(f"{self.element.place}: {key} of {self.element.name} must be a number. Mend it.")
        return in_range(value)

    def text(self, key: str, default: str = "") -> str:
        self.unread.pop(key, None)
        return str(self.element.parameters.get(key, default))

    def accept(self, keys: str) -> None:
        """Count these parameters as read: they have no effect, or have had it."""
        for key in keys.split():
            self.unread.pop(key, None)

    def refuse(self, keys: str, unless: float = 0.0) -> None:
        """Refuse any of these parameters, unless it has the value that does nothing."""
        for key in keys.split():
            if self.unread.pop(key, unless) not in (unless, ""):
                raise CannotFollow(f"sets {key}, which changes the optics or the timing and is not modelled")

    def note(self, what: str) -> None:
        """Add this element to the summary, under "heading: subject"."""
        self._notes.setdefault(what, {})[self.element.name] = None

    def as_drift(self, length: float) -> list[Piece]:
        self.note(f"taken as drifts: {self.element.type}")
        self.unread.clear()
        return pieces.drift(length)


class Assembly:
    """Collects the path. `replaced` names the elements that the deck defines anew, which are never refused."""

    def __init__(self, replaced: Collection[str], no_physics: re.Pattern[str] | None = None) -> None:
        self.replaced = {name.upper() for name in replaced}
        self.no_physics = no_physics  # parameters that only steer the other code's numerics or output
        self.definitions: list[Definition] = []
        self.path: list[Visit] = []
        self.notes: dict[str, dict[str, None]] = {}
        self._shared: dict[tuple[Hashable, int], int] = {}

    def define(
        self, element: Element, translate: Callable[[Reading], list[Piece]], reflected: bool = False
    ) -> list[tuple[int, Settings]]:
        """Translate an element, and return what `visit` needs."""
        replaced = element.name.upper() in self.replaced
        reading = Reading(element, {} if replaced else self.notes, reflected)
        try:
            found = translate(reading)
        except (CannotFollow, ArithmeticError) as error:
            if not replaced:
                fault = error if isinstance(error, CannotFollow) else "has parameters that give no finite map"
                raise InputError(
                    f"{element.place}: the {element.type} {element.name} {fault}. Change it there, or define a "
                    f'[[cavity]] or an [[element]] with name = "{element.name}" in the deck to take its place.'
                ) from None
            found = pieces.drift(element.parameters["L"] if isinstance(element.parameters.get("L"), float) else 0.0)
        if replaced and len(found) > 1:
            found = pieces.drift(sum(piece.table.get("length", 0.0) for piece in found))
        for key, value in reading.unread.items():
            if value and not (self.no_physics and self.no_physics.fullmatch(key)):
                reading.note(f"left out: {key} of {element.type}")
        first = len(self.definitions)
        self.definitions += [Definition({"name": element.name, **piece.table}, element.place) for piece in found]
        return [(first + number, piece.settings) for number, piece in enumerate(found)]

    def visit(self, defined: Iterable[tuple[int, Settings]], shared: Hashable = None) -> None:
        """Go through an element. Visits with the same `shared` go through the same hardware."""
        for number, (index, settings) in enumerate(defined):
            hardware = len(self.path)
            if shared is not None:
                hardware = self._shared.setdefault((shared, number), hardware)
            self.path.append(Visit(index, hardware, settings))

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
        return returns_to_start(steps[visit.definition] for visit in self.path)
