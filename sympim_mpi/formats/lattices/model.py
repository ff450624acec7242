"""What every reader of a lattice returns, whatever the file's language."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

# All lie far above real use.
MAX_ELEMENTS = 2_000_000  # in the expanded line
MAX_NESTING = 100  # of lines in lines, and of brackets in an expression
MAX_INCLUDE_DEPTH = 20
MAX_INCLUDED_CHARACTERS = 200_000_000  # in all files together, each counted as often as it is included
MAX_INCLUDES = 20_000
MAX_WORD = 300  # characters of a name or a number
MAX_MAGNITUDE = 1e30  # of a parameter; one below its inverse counts as 0

_NAMES_SHOWN = 3


class Definition(NamedTuple):
    """An element or a cavity.

    `table` has the keys of a deck's [[element]], in SI units, or kind = "cavity" and those of a lumped [[cavity]].
    Until `reference.for_beam` has been applied, k1, ks and matrices refer to the file's own reference momentum.
    """

    table: dict[str, Any]
    place: str  # its file and line


class Settings(NamedTuple):
    """What the file says of one visit to an element, beyond the element's definition."""

    phase_deg: float | None = None  # at which a cavity is met on this pass, whatever the time of flight
    reference_gain: float = 0.0  # eV that the file's reference energy rises by here
    reference_follows_beam: bool = False  # from here on, the file's reference momentum is the beam's
    reference_momentum: float | None = None  # eV/c that it is set to here
    own_momentum: float | None = None  # eV/c that this element's strength refers to, if not the file's reference
    own_energy: float | None = None  # the same, as a total energy in eV


PLAIN = Settings()


class PathStep(NamedTuple):
    """One step of the path."""

    definition: int  # index into Lattice.definitions
    hardware: int  # visits with the same number go through one and the same piece of hardware
    settings: Settings = PLAIN


@dataclass
class Lattice:
    """One line of a lattice file, laid out flat."""

    file: str
    line: str
    definitions: list[Definition]
    path: list[PathStep]
    closes: bool = False
    energy: float | None = None  # eV, total, of the file's reference particle at the start
    momentum: float | None = None  # eV/c, if the file states that instead
    species: str | None = None
    fields_are_fixed: bool = False  # the magnets are set for the file's energy and species, whatever the beam's
    absolute_time: bool = False  # the file, too, leaves the phases of later passes to the time of flight
    twiss: dict[str, float] = field(default_factory=dict)  # at the start: beta_x, alpha_x, dispersion_x, ...
    simplified: dict[str, list[str]] = field(default_factory=dict)  # what was done, and to which elements
    # If it holds a program's maps instead of magnets: the rest energy in eV and the |q|/e of that program's particle.
    maps_for: list[float] | None = None
    radiation: dict[str, float] = field(default_factory=dict)  # of a ring, by the keys of a deck's [ring]
    radiation_momentum: float | None = None  # eV/c for which that holds, if it is to be scaled to the beam's
    chromaticity: list[float] = field(default_factory=lambda: [0.0, 0.0])  # dQ/dδ that its matrices stand for
    ring_notes: list[str] = field(default_factory=list)  # those of `simplified` that do not hold in a ring

    @property
    def length(self) -> float:
        lengths = [definition.table.get("length", 0.0) for definition in self.definitions]
        return sum(lengths[visit.definition] for visit in self.path)

    def summary(self) -> str | None:
        """One message that says all that the file holds and the model does not."""
        if not self.simplified:
            return None
        groups: dict[str, list[str]] = {}
        for what, names in self.simplified.items():
            heading, _, subject = what.partition(": ")
            more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
            listed = f" ({', '.join(names[:_NAMES_SHOWN])}{more})" if names else ""
            groups.setdefault(heading, []).append(subject + listed)
        parts = [
            f"{heading[0].upper() + heading[1:]}: {'; '.join(items)}." for heading, items in sorted(groups.items())
        ]
        return f"{self.file}: not all of this lattice is modelled. {' '.join(parts)}"

    def to_json(self) -> str:
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        numbers = {PLAIN: 0}
        content["path"] = [(*visit[:2], numbers.setdefault(visit.settings, len(numbers))) for visit in self.path]
        content["settings"] = [settings._asdict() for settings in numbers]
        return json.dumps(content)

    @classmethod
    def from_json(cls, text: str) -> "Lattice":
        content = json.loads(text)
        settings = [Settings(**entry) for entry in content.pop("settings")]
        content["definitions"] = [Definition(*entry) for entry in content["definitions"]]
        content["path"] = [PathStep(index, hardware, settings[number]) for index, hardware, number in content["path"]]
        return cls(**content)


def held_mode(table: Mapping[str, Any]) -> dict[str, Any] | None:
    """A cavity's fundamental, if it has one."""
    return next((mode for mode in table.get("mode", ()) if mode.get("held")), None)
