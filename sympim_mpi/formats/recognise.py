"""Tell a file's format from its content, whatever it holds. Its name only settles what the content leaves open."""

import re
import zipfile
from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.hdf5 import open_hdf5
from sympim_mpi.formats.known import Format
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import decode, is_binary, read_bytes, read_text, with_plain_line_ends, without_look_alikes
from sympim_mpi.formats.text_table import parse_table, without_remarks

__all__ = ["OPAL_KEYWORD", "Format", "expect", "recognise"]

_HEAD = 1 << 17  # bytes that are looked at
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC = {
    (94325877).to_bytes(4, "little"): Format.GDF,
    b"\xd0\xcf\x11\xe0": Format.OTHER_SPREADSHEET,
    b"\x93NUMPY": Format.NUMPY,
    b"MATLAB 5.0 MAT": Format.MATLAB,
    b"MATLAB 7.3 MAT": Format.MATLAB,
    b"root\x00": Format.ROOT,
    b"PAR1\x15": Format.PARQUET,
    b"%PDF-": Format.PDF,
    b"\x1f\x8b": Format.COMPRESSED,
    b"BZh91AY": Format.COMPRESSED,
    b"\xfd7zXZ": Format.COMPRESSED,
    b"\x28\xb5\x2f\xfd": Format.COMPRESSED,
    b"7z\xbc\xaf": Format.COMPRESSED,
    b"# vtk DataFile": Format.VTK,
}


def _line(pattern: str) -> re.Pattern[str]:
    """A pattern for the start of any line, in either letter case."""
    return re.compile(rf'^[ \t"]*+(?:{pattern})', re.IGNORECASE | re.MULTILINE)


OPAL_KEYWORD = _line(r'((?:Astra|[123]D)(?:Dynamic|(?:Electro|Magneto)Static\w*|Profile\d))\b[ \t,;"]*(\w*)')
_KEYWORDS = {
    Format.IMPORTED_LATTICE: _line(r"format[ \t]*=[ \t]*.sympim-mpi lattice"),
    Format.LFS_POINTER: _line(r"version https://git-lfs"),
    Format.WEB_PAGE: _line(r"<!doctype html|<html\b"),
    Format.VTK: _line(r"<VTKFile"),
    Format.HFSS_PROJECT: _line(r"\$begin 'Ansoft"),
    Format.OPAL_FIELD: OPAL_KEYWORD,
    # A listing may quote its input, so it comes first.
    Format.SUPERFISH_LISTING: _line(r"Program (?:SF7|SFO)\b|Los Alamos National Laboratory Poisson|EndTitles\b"),
    Format.SUPERFISH_INPUT: _line(r"[&$] ?(?:reg|po)\b[^=\n]{0,40}\n?[ \t\w]{0,40}="),
    Format.BMAD_MODES: _line(r"[&$]long_range_modes\b"),
    Format.BMAD_SHORT_RANGE: _line(r"[&$]short_range_modes\b"),
    Format.BMAD_BUNCH: _line(r"BEGIN_BUNCH\b"),
    Format.ELEGANT_COMMANDS: _line(r"&run_setup\b"),
    Format.ASTRA_INPUT: _line(r"&newrun\b"),
    Format.TFS: _line(r"@[ \t,;]+[^\s,;]+[ \t,;]+%\d*(?:s|l?[ed]|hd)\b|\$[ \t,;]+%\d*(?:s|l?[ed]|hd)\b"),
}

_NAME = r'[\w.$#:\\-]{1,80}"?[ \t]*'
_DEFINITION = _line(
    rf"{_NAME}:[ \t]*(?:line[ \t]*(?:\[\w+\][ \t]*)?=[ \t&\n]*\(|[a-z]\w*[ \t]*,[ \t&\n]*\w+[ \t]*:?=|sequence[ \t]*,)"
)
_INCLUDE = _line(r"#include\b|call[ \t]*,[ \t]*file|(?:parameter|beginning)\[\w+\][ \t]*=")
_ELEGANT_WORDS = re.compile(
    r"^[ \t]*+(?:#include\b|%.*\bsto\b)|:[ \t]*+(?:e?drif|k(?:quad|sext)|cs(?:r|rc)?s?bend?|csrdrift?"
    r"|rfc[aw]|f?t?rfmode|watch|charge|ematrix|malign|maxamp|[hv]mon|moni|mark|sole)\b",
    re.IGNORECASE | re.MULTILINE,
)
_BMAD_WORDS = re.compile(
    r"^[ \t]*+(?:[\w.\\*]++\[\w+\][ \t]*=|expand_lattice\b|call[ \t]*,)|\[multipass\]|\b(?:lr_wake|superimpose)"
    r"|:[ \t]*+(?:lcavity|taylor|overlay|patch|pipe)\b",
    re.IGNORECASE | re.MULTILINE,
)
_LATTICE_SUFFIXES = {
    ".lte": Format.ELEGANT_LATTICE,
    ".bmad": Format.BMAD_LATTICE,
    ".lat": Format.BMAD_LATTICE,
    ".madx": Format.MADX_INPUT,
    ".seq": Format.MADX_INPUT,
}


def expect(path: Path, wanted: str, *formats: Format) -> Format:
    """The file's format, if it is one of these. Any other is refused by name, as not `wanted`, like "a bunch"."""
    found = recognise(path)
    if found not in formats:
        raise InputError(f"{path}: this is {found.description}, so it cannot be read as {wanted}. {found.advice}")
    return found


def recognise(path: Path) -> Format:
    """The format that the start of the file shows. The file may still be damaged further on."""
    start = read_bytes(path, _HEAD)
    for magic, found in _MAGIC.items():
        if start.startswith(magic):
            return found
    # An HDF5 file may begin with a user block, whose length is a power of two.
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return _hdf5_format(path)
    if start.startswith(b"PK\x03\x04"):
        return _zip_format(path)
    text = with_plain_line_ends(decode(start, "replace"))
    if re.match(r"\s*SDDS\d", text, re.IGNORECASE):
        return Format.SDDS
    if is_binary(text.rstrip("\x00\x1a")):
        if start.startswith(b"}d") or path.suffix.lower() == ".dst":
            return Format.TRACEWIN_BUNCH
        return Format.TRACEWIN_GRID if re.fullmatch(r"\.[eb][sd][xyzrq]", path.suffix.lower()) else Format.BINARY
    text = without_look_alikes(text)
    for found, keyword in _KEYWORDS.items():
        if keyword.search(text):
            return found
    return _lattice_format(path, text) or _numeric_format(path, text)


def _hdf5_format(path: Path) -> Format:
    try:
        with open_hdf5(path) as file:
            if "externalFieldPath" in file.attrs and "particlesPath" not in file.attrs:
                return Format.OPENPMD_FIELD
            if any(str(name).startswith("Step#") for name in file):
                return Format.H5PART
            if "E-Field" in file or "H-Field" in file:
                return Format.CST_HDF5
    except (OSError, KeyError, ValueError, RuntimeError):
        pass  # The reader will say what is damaged.
    return Format.HDF5


def _zip_format(path: Path) -> Format:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise InputError(f"{path}: this workbook or zip archive is damaged or cut short. Copy it again.") from None
    if "xl/workbook.xml" in names:
        return Format.WORKBOOK
    if "mimetype" in names or "[Content_Types].xml" in names:
        return Format.OTHER_SPREADSHEET
    return Format.NUMPY if all(name.endswith(".npy") for name in names) else Format.COMPRESSED


def _lattice_format(path: Path, text: str) -> Format | None:
    """The languages of elegant, Bmad and MAD-X share their simplest statements."""
    text = re.sub("!.*", "", text)
    by_name = _LATTICE_SUFFIXES.get(path.suffix.lower())
    if not (_DEFINITION.search(text) or _INCLUDE.search(text) or (by_name and "=" in text)):
        return Format.BMAD_GRID if re.search(r"\bpt ?\(\d+, ?\d+[^=\n]{0,20}=", text, re.IGNORECASE) else None
    statements = [line.rstrip() for line in text.split("\n") if "=" in line]
    ended = sum(line.endswith(";") for line in statements)
    if _ELEGANT_WORDS.search(text) and by_name is not Format.BMAD_LATTICE and ":=" not in text:
        return Format.ELEGANT_LATTICE
    if by_name in (None, Format.MADX_INPUT) and 2 * ended > len(statements):
        return Format.MADX_INPUT
    if _BMAD_WORDS.search(text):
        return Format.BMAD_LATTICE
    return by_name or (Format.BMAD_LATTICE if _line(r"use[ \t]*,").search(text) else Format.ELEGANT_LATTICE)


def _numeric_format(path: Path, text: str) -> Format:
    """Formats without a keyword show in how many numbers their first lines hold."""
    try:
        head = parse_table(path, without_remarks("\n".join(text.split("\n")[:200]) + "\n"), words=True, partial=True)
    except InputError:
        return Format.TEXT
    widths = head.widths[:5].tolist()
    if len(widths) < 2 or not np.isfinite(head.values[: sum(widths[:2])]).all():
        return Format.TEXT
    first = head.row(0)
    counted = first[0] >= 1 and first[0] == round(first[0])
    if widths[:3] == [4, 2, 2]:
        return Format.ASTRA_TRAVELLING
    if widths[:2] == [3, 1]:
        return Format.T7
    if head.is_range(0) and head.is_range(1) and widths[2:3] == [2]:
        return Format.POISSON_T7
    if all(map(head.is_range, range(3))) and re.match(r"(?:[^(\n]*+\n){3}[ \t]*+\(", text):
        return Format.IMPACT_3D
    if counted and widths[:4] == [2, 1, 1, 1]:
        return Format.TRACEWIN_1D
    if counted and (widths == [2, 2, 1, 1, 1] or widths == [2, 3, 3, 1, 1]):
        return Format.TRACEWIN_GRID
    if counted and widths == [1] * 5 and _is_impact_header(head.values[:4]):
        return Format.IMPACT_FOURIER
    if counted and widths[:2] == [4, 4] and _is_impact_header(first) and _ends_like_rfdata(head):
        return Format.IMPACT_DERIVATIVES
    if len(widths) > 3 and all(widths[row] == head.row(row)[0] + 1 > 2 for row in range(3)) and len(set(widths)) > 1:
        return Format.ASTRA_3D
    return Format.TEXT


def _is_impact_header(numbers: np.ndarray) -> bool:
    """A count, where the field starts and ends, and its period. All three lengths are 0 if there is no field."""
    _, start, end, period = numbers.tolist()
    return bool(0 < period <= 1.5 * (end - start) or start == end == period == 0)


def _ends_like_rfdata(head: NumberTable) -> bool:
    """Whether four columns are E_z with its derivatives, which a second header follows, and not some other table."""
    try:
        table = parse_table(head.path, without_remarks(read_text(head.path)))
    except InputError:
        return False
    second = int(head.values[0]) + 1
    return second < len(table) and table.row(second)[0] == len(table) - second - 1
