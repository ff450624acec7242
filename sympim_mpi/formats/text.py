"""Users' text files, however they were saved. This is the one place that decodes text."""

import codecs
import re
from pathlib import Path

from sympim_mpi.base.errors import InputError

# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8, as Windows-1252 reads them.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_BINARY_SEARCH = 1 << 17  # characters that are searched for such a control character
# What a word processor or a web page puts in place of plain characters.
_LOOK_ALIKES = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x201C: '"', 0x201D: '"'}


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The file's first `count` bytes, or all."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}).") from None


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    start = start[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def is_binary(text: str) -> bool:
    return "\x00" in text or bool(_BINARY.search(text, 0, _BINARY_SEARCH))


def decode(data: bytes, errors: str = "strict") -> str:
    """The text of a file, or with errors="replace" of its start."""
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            return data.decode(encoding, errors)
        # Numbers and keys are ASCII in every legacy code page; µ and ° are where Windows has them.
        return data.decode(encoding, errors="surrogateescape").translate(_LEGACY)


def read_text(path: Path) -> str:
    """The file's text, with "\\n" for every kind of line ending."""
    data = read_bytes(path)
    try:
        text = decode(data)
    except UnicodeError:
        raise InputError(f"{path}: is damaged or cut short as {encoding_of(data)} text. Save it again.") from None
    del data
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if is_binary(text):
        raise InputError(f"{path}: this is not a text file. Export it as plain text.")
    return with_plain_line_ends(text)


def with_plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def without_look_alikes(text: str) -> str:
    """The text with plain minus signs, blanks and quotes."""
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


def shorten(text: str) -> str:
    """A piece of a user's file, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
