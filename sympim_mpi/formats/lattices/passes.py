"""Several passes through one cavity: in files that follow each other, and at the phases that the flight time gives."""

import cmath
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.lattices.model import Definition, Lattice, PathStep, held_mode


@dataclass
class Flight:
    """The design particle's progress through a route's files, estimated before any element is made."""

    energy: float  # eV, total
    phasings: Mapping[str, float] = field(default_factory=dict)  # by name in capitals, the deck's phases in degrees
    time: float = 0.0  # s
    _next_phase: float | None = None
    _first_passes: dict[int, tuple[float, dict[str, Any] | None]] = field(default_factory=dict)

    def fly(self, table: Mapping[str, Any], speed: float, share: float = 1.0) -> None:
        """Through an element, or through that share of it."""
        self.time += share * table.get("time", table.get("length", 0.0) / speed)
        self._next_phase = self.phasings.get(table["name"].upper(), self._next_phase)

    def has_met(self, hardware: int) -> bool:
        return hardware in self._first_passes

    def meet(self, hardware: int, table: Mapping[str, Any]) -> complex:
        """V e^{iφ} at a cavity's centre. Its first pass sets the field, which then goes on turning."""
        first_time, mode = self._first_passes.setdefault(hardware, (self.time, held_mode(table)))
        if mode is None:
            return 0j
        phase = mode["phase_deg"] + 360 * mode["frequency"] * (self.time - first_time)
        if self._next_phase is not None and self.time > first_time:
            self.time += (self._next_phase - phase) % 360 / (360 * mode["frequency"])
            phase = self._next_phase
        self._next_phase = None
        return cmath.rect(mode["voltage"], math.radians(phase))


def with_common_hardware(lattices: list[Lattice], cavity_names: Collection[str]) -> list[Lattice]:
    """Hardware is numbered across the files. The nth cavity of a name is the same one in each file that has the name.

    `cavity_names` are those, in capitals, of which the deck makes cavities.
    """
    # A file that is taken twice cannot state the phases of both passes.
    states_phases = len({lattice.file for lattice in lattices}) == len(lattices)
    known: dict[tuple[str, int], tuple[int, Mapping[str, Any]]] = {}
    first_counts: dict[str, tuple[int, str]] = {}
    result = []
    offset = 0
    for lattice in lattices:
        counts: Counter[str] = Counter()
        numbers: dict[int, int] = {}
        path = []
        for index, hardware, settings in lattice.path:
            table = lattice.definitions[index].table
            name = table["name"].upper()
            if hardware not in numbers:
                numbers[hardware] = offset + hardware
                if table["kind"] == "cavity" or name in cavity_names:
                    counts[name] += 1
                    numbers[hardware], first = known.setdefault((name, counts[name]), (offset + hardware, table))
                    _compare(first, table, lattice)
            if states_phases and settings.phase_deg is None and (mode := held_mode(table)):
                settings = settings._replace(phase_deg=mode["phase_deg"])
            path.append(PathStep(index, numbers[hardware], settings))
        for name, count in counts.items():
            first_count, first_file = first_counts.setdefault(name, (count, lattice.file))
            if count != first_count:
                raise InputError(
                    f"{lattice.file} has {count} of the cavity {name}, and {first_file} has {first_count}, so it is "
                    "not clear which are the same hardware. Give each cavity a name of its own."
                )
        result.append(replace(lattice, path=path))
        offset += len(path)
    return result


def _compare(first: Mapping[str, Any], later: Mapping[str, Any], lattice: Lattice) -> None:
    def figures(table: Mapping[str, Any]) -> list[float]:
        # An imported file has the voltage that each pass meets, which the builder makes up.
        keys = ("frequency", "r_over_q", "q_loaded", "polarization_deg", *([] if lattice.maps_for else ["voltage"]))
        return [mode.get(key) or 0.0 for mode in table.get("mode", ()) for key in keys]

    ours, theirs = figures(first), figures(later)
    if len(ours) != len(theirs) or not all(
        math.isclose(*pair, rel_tol=1e-6) for pair in zip(ours, theirs, strict=True)
    ):
        warn(
            f"route.file: {lattice.file} gives a cavity other modes or another voltage than an earlier file gives "
            "the one of the same name. They are one piece of hardware, so the earlier file's are used."
        )


def joined(lattices: list[Lattice]) -> Lattice:
    """One after the other. Each has been converted for the beam, and their hardware is common."""
    definitions: list[Definition] = []
    path: list[PathStep] = []
    simplified: dict[str, list[str]] = {}
    for lattice in lattices:
        path += [visit._replace(definition=visit.definition + len(definitions)) for visit in lattice.path]
        definitions += lattice.definitions
        for what, names in lattice.simplified.items():
            simplified[what] = list(dict.fromkeys([*simplified.get(what, ()), *names]))
    return replace(
        lattices[0],
        file=", ".join(dict.fromkeys(lattice.file for lattice in lattices)),
        line=" + ".join(lattice.line for lattice in lattices),
        definitions=definitions,
        path=path,
        simplified=simplified,
        closes=False,
        absolute_time=False,
        maps_for=lattices[0].maps_for if all(lattice.maps_for for lattice in lattices) else None,
        radiation={},
        radiation_momentum=None,
        chromaticity=[0.0, 0.0],
        ring_notes=[],
    )
