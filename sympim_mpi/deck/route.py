"""The tables [route], [lines] and [[element]]."""

import re
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.signatures import ElementKeys, RouteKeys
from sympim_mpi.deck.values import (
    ANGLE,
    APERTURE,
    FREQUENCY,
    OFFSET,
    SEED,
    Choice,
    File,
    KeyProblem,
    ListOf,
    NamedNumbers,
    Quantity,
    SquareMatrix,
    Text,
    inside,
)
from sympim_mpi.deck.wake import check_wake_element, columns_key, factor_key, file_key, slices_key

_MENTION = re.compile(r"(?:([0-9]{1,30})\s*[*×]\s*)?([^*×]+)")
_EDGE = Quantity("deg", "15 deg", above=-90, below=90)
_TUNE, _BETA = Quantity("", "14.23", above=0, below=1e6), Quantity("m", "10 m", above=0)
_ALPHA = Quantity("", "-1.5")
_WHERE_BETA = "Twiss β in the middle of the straight, or at the trombone"
_OF_THE_FILE = "as in `[[cavity]]`, for the cavities of a lattice file that the deck does not replace"
_CHROMATICITY = Quantity("", "2", above=-1e4, below=1e4)
_WITH_A_LENGTH = "quadrupole solenoid bend"


class Mention(NamedTuple):
    """An entry of a path or a line. Names are compared without regard to letter case."""

    name: str
    times: int

    @classmethod
    def of(cls, text: str) -> "Mention":
        match = _MENTION.fullmatch(text)
        if match is None:
            raise InputError(f'{shown(text)} is no name; write one like "cell", or "4*cell" to repeat it')
        return cls(match[2].lower(), int(match[1] or 1))


class Name(Text):
    """The name of a cavity, an element or a line."""

    def read(self, value: Any) -> str:
        if (name := super().read(value)) != name.translate({ord("*"): None, ord("×"): None}):
            raise InputError(f"{shown(name)} holds the sign for repeating a name; remove it")
        return name


class _Mentioned(Text):
    def read(self, value: Any) -> str:
        Mention.of(text := super().read(value))
        return text


_MENTIONS = ListOf(_Mentioned(), '["C1", "gap", "4*cell"]')


class _Files(File):
    takes_several = True

    def read(self, value: Any) -> Any:
        return (
            ListOf(File(), '["a.lte", "b.lte"]').read(value) if isinstance(value, list | tuple) else super().read(value)
        )


class _LineNames(Text):
    takes_several = True

    def read(self, value: Any) -> Any:
        return ListOf(Text(), '["one", "two"]').read(value) if isinstance(value, list | tuple) else super().read(value)


class Lines:
    """Lists of names, each under a name of its own."""

    def read(self, value: Any) -> dict[str, tuple[str, ...]]:
        if not isinstance(value, Mapping):
            raise InputError(f"must be one table, not {shown(value)}; open it with [lines]")
        lines: dict[str, tuple[str, ...]] = {}
        for name, mentions in value.items():
            try:
                if (line := Name().read(name).lower()) in lines:
                    raise InputError("is defined twice, and letter case does not tell names apart; rename one")
                lines[line] = _MENTIONS.read(mentions)
            except InputError as error:
                raise inside((name,), error) from None
        return lines


class Route(RouteKeys):
    """The way that the beam takes."""

    path: tuple[str, ...] | None = key(
        _MENTIONS,
        'the names of cavities, elements and lines, in the order in which the beam meets them. `"4*name"` repeats one',
    )
    multipass: tuple[str, ...] | None = key(
        ListOf(Name(), '["linac"]'),
        "the lines, of the deck or of an elegant lattice, that are one piece of hardware however often they are taken. "
        "Any other mention of a cavity makes a new cavity",
    )
    file: Path | tuple[Path, ...] | None = key(
        _Files(),
        "instead of `path`: a lattice of elegant or Bmad, a file from `import`, a TFS table of MAD-X, or a table of "
        "matrices. A list of them is taken in turn, and their cavities of the same name are one piece of hardware",
    )
    line: str | tuple[str, ...] | None = key(
        _LineNames(),
        "the line of that file to use; if absent, the one that the file uses, or else its last. A list names one for "
        "each file, or several of one file",
    )
    set: dict[str, float] | None = key(
        NamedNumbers(),
        "[new values](lattices.md#changing-it) for variables of a Bmad or elegant file, and for its elements' "
        "parameters, like `{ kq = 1.5, q1.tilt = 0.1 }`",
    )
    q_factor: float = key(
        Quantity("", "0.5", above=0),
        "multiplies the loaded Q of all modes that start empty and are not driven, the deck's too",
        1.0,
    )
    frequency_spread: float | None = key(Quantity("Hz", "1 MHz", least=0), _OF_THE_FILE)
    q_spread: float | None = key(Quantity("", "30 %", least=0, below=5), _OF_THE_FILE)
    polarization_spread_deg: float | None = key(Quantity("deg", "10 deg", least=0), _OF_THE_FILE)
    seed: int | None = key(SEED, _OF_THE_FILE)

    _exclusive = (("path", "file"),)

    @property
    def scatter(self) -> dict[str, float]:
        """The keys that go to each of the file's own cavities."""
        names = ("frequency_spread", "q_spread", "polarization_spread_deg", "seed")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def files_and_lines(self) -> list[tuple[Path, str | None]]:
        """The lattices that the route takes in turn."""
        files = self.file if isinstance(self.file, tuple) else (self.file,) if self.file else ()
        lines = self.line if isinstance(self.line, tuple) else (self.line,)
        return list(zip(files, lines, strict=True) if len(files) == len(lines) else product(files, lines))

    def _check(self) -> None:
        if self.path is None and self.file is None:
            raise KeyProblem(("path",), "missing; list the cavities and elements in order, or name a lattice in file")
        if isinstance(self.file, tuple) and isinstance(self.line, tuple) and len(self.file) != len(self.line):
            raise KeyProblem(("line",), f"names {len(self.line)} lines for {len(self.file)} files; name one for each")
        if self.multipass and tuple in (type(self.file), type(self.line)):
            raise KeyProblem(("multipass",), "is for one line of one file. In a list, equal names are the same cavity")
        if self.file is None and (names := [*self.scatter, *["set"] * bool(self.set)]):
            raise KeyProblem((names[0],), "is for a lattice file; without one, state it in the deck's own tables")
        if self.line and self.file is None:
            raise KeyProblem(("line",), "picks a line of a lattice file; add file, or mention the line in path")


class Element(ElementKeys):
    """A drift, a magnet, a matrix or another part of the route that is no cavity."""

    name: str = key(Name(), "the name by which paths and lines mention it", REQUIRED)
    kind: str = key(
        Choice(
            "drift", "quadrupole", "solenoid", "bend", "matrix", "aperture", "marker", "monitor", "phasing", "arc",
            "trombone", "rotator", "wake",
        ),
        "what it is",
        REQUIRED,
    )  # fmt: skip
    length: float | None = key(
        Quantity("m", "20 cm"),
        "along the path; only a drift's may be negative",
        only=f"drift {_WITH_A_LENGTH} matrix aperture phasing wake",
        needed=f"drift {_WITH_A_LENGTH}",
    )
    time: float | None = key(
        Quantity("s", "20 ns", usual=(0, 1e-2)),
        "instead of `length`: the reference particle's flight time through this element alone",
        only="matrix phasing",
    )
    gradient: float | None = key(
        Quantity("T/m", "1.2 T/m"), "∂B_y/∂x. A positive one focuses a positive charge in x", only="quadrupole"
    )
    k1: float | None = key(
        Quantity("1/m^2", "0.5 1/m^2"),
        "the focusing strength; a positive one focuses in x. In a quadrupole it replaces `gradient`, and is meant"
        " for the reference particle's first passage",
        only="quadrupole bend",
    )
    tilt_deg: float = key(ANGLE, "rotation about the axis, from x towards y", 0.0, only="quadrupole bend")
    field: float | None = key(Quantity("T", "0.1 T"), "B_z", only="solenoid")
    ks: float | None = key(
        Quantity("1/m", "0.5 1/m"),
        "instead of `field`: qB_z/p on the reference particle's first passage",
        only="solenoid",
    )
    angle_deg: float | None = key(
        ANGLE,
        "a positive one bends towards −x, or rotates the beam from x towards y",
        only="bend rotator",
        needed="bend rotator",
    )
    entrance_edge_deg: float = key(
        _EDGE,
        "the angles of the pole faces: 0 for a sector magnet, and half of `angle_deg` for a rectangular one",
        0.0,
        only="bend",
    )
    exit_edge_deg: float = key(
        _EDGE,
        "the angles of the pole faces: 0 for a sector magnet, and half of `angle_deg` for a rectangular one",
        0.0,
        only="bend",
    )
    half_gap: float = key(
        Quantity("m", "2 cm", least=0, usual=(0, 1)), "half the distance between the poles", 0.0, only="bend"
    )
    fringe_integral: float = key(Quantity("", "0.5", least=0), "MAD's FINT; needs `half_gap`", 0.0, only="bend")
    matrix: tuple[tuple[float, ...], ...] | None = key(
        SquareMatrix(4, 6), "4 × 4 map of (x, x′, y, y′), or 6 × 6 with (z, δ)", only="matrix", needed="matrix"
    )
    radius: float | None = key(APERTURE, "of a round opening, or of a resistive pipe", only="aperture wake")
    half_width: float | None = key(
        APERTURE, "of a rectangular opening, in x and in y; if one is absent, that plane is open", only="aperture"
    )
    half_height: float | None = key(
        APERTURE, "of a rectangular opening, in x and in y; if one is absent, that plane is open", only="aperture"
    )
    offset_x: float = key(OFFSET, "shift of its axis", 0.0, only="aperture wake")
    offset_y: float = key(OFFSET, "shift of its axis", 0.0, only="aperture wake")
    file: Path | None = file_key(only="wake")
    columns: tuple[str, ...] | None = columns_key(only="wake")
    conductivity: float | None = key(
        Quantity("S/m", "58 MS/m", least=1, most=1e12, usual=(1e3, 1e12)),
        "of a pipe with a `radius` and a `length`",
        only="wake",
    )
    frequency: float | None = key(FREQUENCY, "of a resonator", only="wake")
    q_loaded: float | None = key(Quantity("", "1", least=0.5), "its Q", only="wake")
    shunt_impedance: float | None = key(
        Quantity("Ohm", "5 kOhm", above=0), "its peak impedance, which is half of a mode's (R/Q) Q", only="wake"
    )
    transverse_impedance: float | None = key(
        Quantity("Ohm/m", "1 MOhm/m", above=0), "its peak dipole impedance", only="wake"
    )
    factor: float = factor_key(only="wake")
    slices: int | None = slices_key(only="wake")
    phase_deg: float | None = key(
        ANGLE, "the phase at which the reference particle is to meet the next cavity", only="phasing", needed="phasing"
    )
    tune_x: float | None = key(_TUNE, "the betatron tunes of the whole ring", only="arc", needed="arc")
    tune_y: float | None = key(_TUNE, "the betatron tunes of the whole ring", only="arc", needed="arc")
    beta_x: float | None = key(_BETA, _WHERE_BETA, only="arc trombone", needed="arc trombone")
    beta_y: float | None = key(_BETA, _WHERE_BETA, only="arc trombone", needed="arc trombone")
    alpha_x: float = key(_ALPHA, "Twiss α at the trombone", 0.0, only="trombone")
    alpha_y: float = key(_ALPHA, "Twiss α at the trombone", 0.0, only="trombone")
    advance_x_deg: float = key(ANGLE, "the betatron phase that it adds", 0.0, only="trombone")
    advance_y_deg: float = key(ANGLE, "the betatron phase that it adds", 0.0, only="trombone")
    momentum_compaction: float | None = key(
        Quantity("", "1e-3", above=-1, below=1), "α_c of the whole ring", only="arc", needed="arc"
    )
    chromaticity_x: float = key(_CHROMATICITY, "dQ/dδ of the whole ring", 0.0, only="arc")
    chromaticity_y: float = key(_CHROMATICITY, "dQ/dδ of the whole ring", 0.0, only="arc")

    _exclusive = (
        ("length", "time"),
        ("gradient", "k1"),
        ("field", "ks"),
        ("radius", "half_width"),
        ("radius", "half_height"),
    )

    def _check(self) -> None:
        self._check_variant(self.kind, f'kind = "{self.kind}"')
        if self.kind == "wake":
            check_wake_element(self)
        either = {
            "quadrupole": ("gradient", "k1"),
            "solenoid": ("field", "ks"),
            "aperture": ("radius", "half_width", "half_height"),
        }
        if (names := either.get(self.kind)) and not any(map(self._given, names)):
            raise KeyProblem((names[0],), f"missing; give it, or give {' or '.join(names[1:])}")
        if (self.time or 0.0) < 0:
            raise KeyProblem(("time",), "a flight time cannot be negative; give the time through this element alone")
        if self.length is not None and self.kind != "drift" and self.length < 0:
            raise KeyProblem(("length",), "a flight time cannot be negative; only a drift may have a negative length")
        if self.length == 0 and self.kind in _WITH_A_LENGTH.split():
            raise KeyProblem(("length",), 'must be greater than 0; write a thin lens as kind = "matrix"')
        if self.fringe_integral and not self.half_gap:
            raise KeyProblem(("fringe_integral",), "has no effect without the magnet's gap; add half_gap")
