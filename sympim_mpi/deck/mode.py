"""The tables [[cavity.mode]] and [cavity.mode_table], and the names of modes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.rf import Feedback, FeedForward, Microphonics, Pulse
from sympim_mpi.deck.signatures import ModeKeys, ModeTableKeys
from sympim_mpi.deck.table import missing_key
from sympim_mpi.deck.values import (
    ANGLE,
    BETA,
    COLUMNS,
    FREQUENCY,
    QUALITY_FACTOR,
    Choice,
    Count,
    File,
    Flag,
    KeyProblem,
    Quantity,
    Text,
)
from sympim_mpi.deck.wall import WALL_SHAPES, WALLS

_AZIMUTHAL = Count(0, 100)
_OF_A_GENERATOR = ("generator_frequency", "max_power", "pulse", "feed_forward")
_OF_A_PORT = ("feedback", "generator_power", "microphonics", "shares_port", "q0")
_MODE_NAME = re.compile(r"(T[ME])[ _]?(?:(\d)(\d)(\d)|(\d{1,6})[_, ](\d{1,6})[_, ](\d{1,6}))", re.ASCII)


def parse_mode_name(name: str) -> tuple[str, int, int, int]:
    """The family, "TM" or "TE", and the indices m, n, p of a mode of a box or pillbox."""
    match = _MODE_NAME.fullmatch(name.strip().upper())
    if match is None:
        raise InputError(
            f'{shown(name)} is not the name of a mode; write it like "TM110" or "TE011", '
            'or like "TM1_12_0" if an index has several digits'
        )
    m, n, p = (int(index) for index in match.groups()[1:] if index is not None)
    return match[1], m, n, p


def mode_name(family: str, m: int, n: int, p: int) -> str:
    """The one spelling of that mode's name that results use."""
    return family + ("" if max(m, n, p) < 10 else "_").join(map(str, (m, n, p)))


class Mode(ModeKeys):
    """One mode of a cavity. With no voltage, field or stored energy it starts empty."""

    name: str = key(
        Text(),
        'like `"TM110"` or `"TM1_12_0"` in a box or pillbox; `"fundamental"` or like `"m1_7"` in a wall; free '
        "text otherwise",
        REQUIRED,
    )
    voltage: float | None = key(
        Quantity("V", "511 kV", least=0),
        "at t = 0, the largest gain per unit charge of a rigid particle on the axis, at the reference particle's "
        "speed of entry",
    )
    deflecting_voltage: float | None = key(
        Quantity("V", "3.4 MV", least=0),
        "instead of `voltage`, for a dipole: the largest Δp·c per unit charge of that particle. At `phase_deg = "
        "90` it gets all of it, against the direction of the lobe",
    )
    peak_field: float | None = key(Quantity("V/m", "20 MV/m", least=0), "instead of `voltage`: largest E_z on the axis")
    stored_energy: float | None = key(Quantity("J", "10 mJ", least=0), "instead of `voltage`: the mode's energy")
    phase_deg: float = key(
        ANGLE,
        "that rigid particle, entering with the reference particle, gains V cos φ, whatever its sign; φ > 0 is "
        "after the crest. A generator on resonance fills the mode at this phase",
        0.0,
    )
    phase_from: Literal["rigid", "crest"] = key(
        Choice("rigid", "crest"),
        'φ = 0 is the crest of the `"rigid"` particle, or the `"crest"` found by tracking',
        "rigid",
    )
    polarization_deg: float | None = key(
        ANGLE,
        "direction of the lobe of a mode with m ≥ 1, from x towards y",
        only=f"pillbox lumped map travelling {WALLS}",
    )
    q_loaded: float | None = key(QUALITY_FACTOR, "loaded quality factor; if absent, the cavity's")
    detuning: float = key(Quantity("Hz", "200 Hz"), "added to the mode's frequency, not the generator's", 0.0)
    generator_power: float | None = key(Quantity("W", "200 kW", least=0), "forward power; needs a `q_loaded`")
    generator_frequency: float | None = key(FREQUENCY, "if absent, the mode's frequency before detuning")
    held: bool = key(
        Flag(),
        "if `true`, the field stays as it is set, whatever the beam takes or leaves. Such a mode has no generator"
        " and no `q_loaded`",
        False,
    )
    max_power: float | None = key(Quantity("W", "300 kW", above=0), "the most forward power that the amplifier gives")
    q0: float | None = key(QUALITY_FACTOR, "quality factor of the walls alone; if absent, the coupler is the only load")
    shares_port: str | None = key(Text(), "the name of another mode, whose coupler this one is behind too")
    port_sign: int = key(Count(-1, 1), "the sign, 1 or -1, with which it couples to that shared port", 1)
    feedback: Feedback | None = key(None, "a loop that holds the voltage")
    pulse: Pulse | None = key(None, "when the generator is on")
    feed_forward: FeedForward | None = key(None, "drive that is added for an expected beam")
    microphonics: Microphonics | None = key(None, "detuning that changes with time")
    design_beta: float | None = key(
        BETA,
        "v/c at which R/Q is stated and reported, and with which a lumped mode's field is synchronous; if absent,"
        " the cavity's",
    )

    frequency: float | None = key(
        FREQUENCY, "resonant frequency; a field map may hold it", only="lumped map travelling"
    )
    r_over_q: float | None = key(
        Quantity("Ohm", "1036 Ohm", above=0),
        "R/Q = V²/(ωU) at `design_beta`, the linac convention. For m ≥ 1, V(ρ)²/(ωU (kρ)^2m)",
        only="lumped map travelling",
    )
    azimuthal: int | None = key(
        _AZIMUTHAL,
        "m, the periods around the axis; if absent, 0, or the strongest in a map",
        only="lumped map travelling",
    )

    file: Path | None = key(File(), "the field map", only="map")
    magnetic_file: Path | None = key(File(), "the magnetic field, if it was exported apart", only="map")
    map_energy: float | None = key(
        Quantity("J", "1 J", above=0),
        "instead of `r_over_q`: the energy stored at the field map's own amplitude",
        only="map",
    )
    file_columns: tuple[str, ...] | None = key(
        COLUMNS, 'the columns of a table with no header, like `["z mm", "Ez"]`', only="map"
    )
    fit_radius: float | None = key(
        Quantity("m", "10 mm", above=0, usual=(0, 1)),
        "radius within which the field map is fitted",
        only="map",
    )

    _exclusive = (("voltage", "deflecting_voltage", "peak_field", "stored_energy"), ("r_over_q", "map_energy"))

    @property
    def is_excited(self) -> bool:
        """Whether it is given a field or a generator, and does not just start empty."""
        return any((self.voltage, self.deflecting_voltage, self.peak_field, self.stored_energy, self.generator_power))

    def _check(self) -> None:
        if self.held and not any(map(self._given, self._exclusive[0])):
            raise KeyProblem(("held",), "there is no field to hold; add voltage")
        if self.held and (has_port(self) or self.q_loaded is not None):
            raise KeyProblem(("held",), "a held mode has no generator and no load; remove their keys, or held")

    def _check_in(self, shape: str, cavity_q_loaded: float | None) -> None:
        """Refuse what does not suit the cavity that the mode belongs to."""
        self._check_variant(shape, f'a mode of shape = "{shape}"')
        self._check_port(self.q_loaded or cavity_q_loaded)
        if self.file is not None:
            return
        for name in ("magnetic_file", "map_energy", "file_columns", "fit_radius"):
            if self._given(name):
                raise KeyProblem((name,), "describes a field map, but this mode has none; add file")
        if shape in ("lumped", "map", "travelling"):
            for name in ("frequency", "r_over_q"):
                if not self._given(name):
                    raise missing_key(Mode, name, "a mode without a field map needs it")
        m = parse_mode_name(self.name)[1] if shape == "pillbox" else self.azimuthal
        if self.polarization_deg and not m and shape not in WALL_SHAPES:
            mend = "remove it" if shape == "pillbox" else "remove it, or add azimuthal = 1 for a dipole"
            raise KeyProblem(("polarization_deg",), f"a mode with m = 0 has no direction; {mend}")

    def _check_port(self, q_loaded: float | None) -> None:
        """Refuse those of a mode's keys for its coupler and its generator that do not go together."""
        for name in _OF_A_PORT:
            if self._given(name) and q_loaded is None:
                raise KeyProblem((name,), "needs the coupler's strength; add q_loaded")
        for name in ("feedback", "generator_power", "microphonics", *_OF_A_GENERATOR) if self.shares_port else ():
            if self._given(name):
                raise KeyProblem((name,), f"this mode shares the port of {shown(self.shares_port)}; move the key there")
        for name in _OF_A_GENERATOR:
            if self._given(name) and self.generator_power is None and self.feedback is None:
                raise KeyProblem((name,), "there is no generator; add generator_power, or a voltage with feedback")
        if self.feedback and not (self.voltage or self.deflecting_voltage):
            raise KeyProblem(("feedback",), "has no voltage to hold; add voltage, or deflecting_voltage for a dipole")
        if self.feedback and self.generator_power is not None:
            raise KeyProblem(
                ("generator_power",),
                "with feedback the loop sets the power; remove it, or limit the loop with max_power",
            )
        if self.q0 is not None and q_loaded is not None and self.q0 <= q_loaded:
            raise KeyProblem(("q0",), f"must be above q_loaded, {q_loaded:g}, which counts the walls and the coupler")
        if self.port_sign == 0:
            raise KeyProblem(("port_sign",), "must be 1 or -1, not 0")
        if self.port_sign != 1 and not self.shares_port:
            raise KeyProblem(("port_sign",), "means nothing for a mode with a port of its own; add shares_port")


class ModeTable(ModeTableKeys):
    """A file that lists modes by their figures."""

    file: Path = key(File(), "the table of modes", REQUIRED)
    columns: tuple[str, ...] | None = key(
        COLUMNS, 'what its columns hold, like `["frequency GHz", "q_loaded", "strength", "skip"]`'
    )
    convention: str | None = key(
        Choice(
            "linac_r_over_q",
            "circuit_r_over_q",
            "linac_shunt",
            "circuit_shunt",
            "bmad",
            "elegant",
            "kick_factor",
        ),
        "how the table states a mode's strength",
    )
    azimuthal: int | None = key(_AZIMUTHAL, "m of its modes, if the table does not say")


def has_port(mode: Mode) -> bool:
    """Whether the mode's own keys ask for a coupler. Another mode may also ask to share one with it."""
    return any(map(mode._given, _OF_A_PORT))


def owner_of_port(modes: Sequence[Mode], mode: Mode) -> int | None:
    """The number of the mode that this one's `shares_port` names. Letter case counts only if it has to."""
    wanted = mode.shares_port or ""
    others = [(index, other.name) for index, other in enumerate(modes) if other is not mode]
    found = [index for index, name in others if name == wanted]
    return next(iter(found or [index for index, name in others if name.casefold() == wanted.casefold()]), None)


def check_shared_ports(modes: Sequence[Mode], q_loaded: float | None) -> None:
    for index, mode in enumerate(modes):
        if mode.shares_port is None:
            continue
        path = ("mode", index, "shares_port")
        owner = owner_of_port(modes, mode)
        if owner is None:
            raise KeyProblem(path, f"no other mode of this cavity is named {shown(mode.shares_port)}; check the name")
        if modes[owner].shares_port:
            raise KeyProblem(path, f"that mode itself shares the port of {shown(modes[owner].shares_port)}; name that")
        if not (modes[owner].q_loaded or q_loaded):
            raise KeyProblem(("mode", owner, "q_loaded"), "missing; a mode whose port is shared needs it")
