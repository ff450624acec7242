"""The short-range wakes of lattice files. An element's table lists their parts under the key "short_range".

Each part has a channel and a factor, and says where its curve comes from. It is plain data, as all of a `Lattice` is.
"""

import json
from math import tau
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.short_range import Curve, ringing_delays
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import FileElement, Reading, in_range
from sympim_mpi.formats.lattices.bmad_parameters import switch
from sympim_mpi.formats.lattices.includes import find_file
from sympim_mpi.formats.lattices.pieces import CannotFollow, Piece
from sympim_mpi.formats.wakes import read_columns

Part = dict[str, Any]
_DIPOLE, _QUADRUPOLE = {"X": "xx", "Y": "yy"}, {"X": "focus_xx", "Y": "focus_yy"}


class BmadShortRange(NamedTuple):
    """An sr_wake. Each mode has its amplitude, damping, wavenumber and phase, and then its words."""

    longitudinal: list[tuple[list[float], list[str]]]
    transverse: list[tuple[list[float], list[str]]]
    table: list[float]  # of its z_long: a place and the wake there, in turn
    options: dict[str, Any]


def source_of(part: Part) -> str:
    """The same for all parts that share a curve."""
    return json.dumps(part["source"])


def curve_of(part: Part) -> Curve:
    source = part["source"]
    if "file" in source:
        return read_columns(
            Path(source["file"]), source["time"], source["wake"], is_longitudinal=part["channel"] == "z"
        )
    if "delays" in source:
        return Curve(np.array(source["delays"]), np.array(source["values"]))
    # Bmad's modes are A e^{dz} sin(kz + 2πφ), where z is negative behind the charge.
    grids = [ringing_delays(c * k, c * damping, source["reach"] / c) for _, damping, k, _ in source["modes"]]
    delays = np.unique(np.concatenate(grids))
    z = -c * delays
    values = sum(
        size * np.exp(damping * z) * np.sin(k * z + tau * phase) for size, damping, k, phase in source["modes"]
    )
    return Curve(delays, np.asarray(values))


def alone(length: float, parts: list[Part], **keys: float) -> list[Piece]:
    """An element that is nothing but its wake."""
    if not parts:
        return pieces.drift(length)
    return [Piece({"kind": "wake", "length": length, "short_range": parts, **keys})]


def in_cavity(found: list[Piece], parts: list[Part], **keys: float) -> list[Piece]:
    """The pieces of a cavity, with its wake. One without any mode has become a drift."""
    if not parts:
        return found
    places = [place for place, piece in enumerate(found) if piece.table["kind"] == "cavity"]
    if not places:
        middle = sum(piece.table.get("length", 0.0) for piece in found) / 2
        return [*found, *pieces.shifted(alone(0.0, parts, **keys), -middle)]
    table, settings = found[places[0]]
    return [*found[: places[0]], Piece(table | {"short_range": parts}, settings), *found[places[0] + 1 :]]


def _of_columns(element: Reading, file: str, columns: dict[str, tuple[str, float]]) -> list[Part]:
    """`columns` has the name and the factor of each channel."""
    columns = {channel: (name, factor) for channel, (name, factor) in columns.items() if name and factor}
    if not (file and columns):
        return []
    try:
        path = find_file(file, element.element.folders, element.element.place)
    except InputError:
        element.note(f"left out, since their files are missing: the wakes of {element.element.type}")
        return []
    where = {"file": str(path), "time": element.text("TCOLUMN")}
    return [
        {"channel": channel, "factor": factor, "source": where | {"wake": name}}
        for channel, (name, factor) in columns.items()
    ]


def of_rfcw(element: Reading) -> list[Part]:
    """The files hold the wakes of one cell."""
    both, along, across = (element.text(f"{plane}WAKEFILE") for plane in ("", "Z", "TR"))
    cells = element("L") / element("CELL_LENGTH") if element("CELL_LENGTH") > 0 else 0.0
    if (both or along or across) and element("CELL_LENGTH") <= 0:
        element.note("left out, for want of a CELL_LENGTH: the wakes of RFCW")
    longitudinal = {"z": (element.text("WZCOLUMN"), cells * bool(element("ZWAKE", 1)))}
    transverse = {
        channel: (element.text(f"W{plane}COLUMN"), cells * bool(element("TRWAKE", 1)))
        for plane, channel in _DIPOLE.items()
    }
    parts = _of_columns(element, along or both, longitudinal) + _of_columns(element, across or both, transverse)
    return [part | {"is_distributed": element("N_KICKS") > 1} for part in parts]


def elegant_wake(element: Reading) -> list[Piece]:
    for key in ("CHANGE_P0", "ACAUSAL_ALLOWED"):
        if element(key):
            element.note(f"left out: {key} of WAKE")
    columns = {"z": (element.text("WCOLUMN"), element("FACTOR", 1))}
    return _as_elegant_has(element, _of_columns(element, element.text("INPUTFILE"), columns))


def elegant_transverse_wake(element: Reading) -> list[Piece]:
    columns = {}
    for plane in "XY":
        powers = element(f"{plane}_DRIVE_EXPONENT", 1), element(f"{plane}_PROBE_EXPONENT")
        channels = {(1.0, 0.0): _DIPOLE, (0.0, 1.0): _QUADRUPOLE}.get(powers)
        name = element.text(f"W{plane}COLUMN")
        if channels and not element("TILT"):
            columns[channels[plane]] = name, element("FACTOR", 1) * element(f"{plane}FACTOR", 1)
        elif name:
            element.note("left out: TRWAKE with a TILT, or with exponents of neither a dipole nor a quadrupole")
    parts = _of_columns(element, element.text("INPUTFILE"), columns)
    return _as_elegant_has(element, parts, offset_x=element("DX"), offset_y=element("DY"))


def _as_elegant_has(element: Reading, parts: list[Part], **keys: float) -> list[Piece]:
    """Any other parameter of these types says how elegant bins the bunch."""
    if element("RAMP_PASSES"):
        element.note(f"left out: RAMP_PASSES of {element.element.type}")
    element.unread.clear()
    return alone(0.0, parts, **keys)


def _bmad_channels(words: list[str], *, is_transverse: bool) -> list[str]:
    """Empty for a mode that is not modelled."""
    if not is_transverse:
        return ["z"] if words in ([], ["NONE"]) else []
    polarisation, dependence = [*words, "", ""][:2]
    channels = {"LEADING": _DIPOLE, "TRAILING": _QUADRUPOLE}.get(dependence, {})
    return [channel for plane, channel in channels.items() if polarisation in ("NONE", f"{plane}_AXIS")]


def of_bmad(element: Reading) -> list[Part]:
    wake = element.element.parameters.get("SR_WAKE")
    if not isinstance(wake, BmadShortRange):
        return []
    element.accept("SR_WAKE")
    options = Reading(FileElement(element.element.name, "SR_WAKE", wake.options, element.element.place), {})
    factor = options("AMP_SCALE", 1) * (element("L") if switch(options, "SCALE_WITH_LENGTH") else 1.0)
    stretch = options("Z_SCALE", 1)
    reach = options("Z_MAX") if options("Z_MAX") > 0 else 100.0  # m
    tabulated = _bmad_table(element, options, wake.table, stretch) if wake.table else None
    for key in (key for key, value in options.unread.items() if value):
        element.note(f"left out: {key} of an sr_wake")
    by_channel: dict[str, list[list[float]]] = {}
    for listed, sign in ((wake.longitudinal, 1), (wake.transverse, -1)):
        for figures, words in listed:
            size, damping, wavenumber, phase = map(in_range, figures)
            if stretch * damping * reach < -100:
                raise CannotFollow("has an sr_wake that grows without bound before its z_max")
            if not (channels := _bmad_channels(words, is_transverse=sign < 0)):
                element.note("left out: modes of an sr_wake that are no monopole, dipole or quadrupole")
            for channel in channels:
                by_channel.setdefault(channel, []).append([sign * size, stretch * damping, stretch * wavenumber, phase])
    sources = [(channel, {"modes": modes, "reach": reach}) for channel, modes in by_channel.items()]
    sources += [("z", tabulated)] if tabulated else []
    return [{"channel": channel, "factor": factor, "source": source} for channel, source in sources if factor]


def _bmad_table(element: Reading, options: Reading, cells: list[float], stretch: float) -> dict[str, Any] | None:
    """A z_long, against the z that is negative behind the charge, or against the delay."""
    is_time = switch(options, "TIME_BASED", default=False)
    if options.text("POSITION_DEPENDENCE", "NONE") != "NONE":
        element.note("left out: a z_long that depends on the offset")
        return None
    if len(cells) % 2 or len(set(cells[::2])) < max(2, len(cells) // 2) or stretch <= 0:
        raise CannotFollow("has a z_long whose w is not a list of different places, each with its wake")
    per_place = (1.0 if is_time else -1 / c) / stretch
    rows = sorted(
        (per_place * in_range(place), in_range(value)) for place, value in zip(cells[::2], cells[1::2], strict=True)
    )
    if not any(value for delay, value in rows if delay < 0):  # its jump is at 0, and not a row before that
        rows = [row for row in rows if row[0] >= 0]
    return {"delays": [row[0] for row in rows], "values": [row[1] for row in rows]} if len(rows) > 1 else None
