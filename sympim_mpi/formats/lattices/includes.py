"""The files that make up one lattice, with the limits on how they include each other."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.model import MAX_INCLUDE_DEPTH, MAX_INCLUDED_CHARACTERS, MAX_INCLUDES, MAX_WORD
from sympim_mpi.formats.text import read_text, shorten, without_look_alikes

_LONG_WORD = re.compile(rf"\b\w{{{MAX_WORD + 1}}}")


class Includes:
    def __init__(self) -> None:
        self._open: list[Path] = []
        self._characters = 0
        self._count = 0

    def find(self, name: str, place: str) -> Path:
        """The file that `name` means: beside the file that is being read, or beside one that includes it."""
        return find_file(name, [path.parent for path in reversed(self._open)], place)

    @contextmanager
    def reading(self, path: Path, place: str = "") -> Iterator[str]:
        """The text of a file, which counts as open until the block ends."""
        if any(path.samefile(other) for other in self._open):
            raise InputError(f"{place}: {path.name} includes itself, directly or through other files. Break the loop.")
        if len(self._open) >= MAX_INCLUDE_DEPTH:
            raise InputError(f"{place}: files are included more than {MAX_INCLUDE_DEPTH} deep. Join some of them.")
        text = read_text(path)
        self._characters += len(text)
        self._count += 1
        if self._characters > MAX_INCLUDED_CHARACTERS or self._count > MAX_INCLUDES:
            raise InputError(
                f"{place or path}: the lattice exceeds the limit of {MAX_INCLUDES:,} included files and "
                f"{MAX_INCLUDED_CHARACTERS:,} characters. Include each file once."
            )
        if word := _LONG_WORD.search(text):
            line = text.count("\n", 0, word.start()) + 1
            raise InputError(f"{path}, line {line}: a word has more than {MAX_WORD} characters. Shorten it.")
        self._open.append(path)
        try:
            yield without_look_alikes(text)
        finally:
            self._open.pop()


def find_file(name: str, folders: list[Path], place: str) -> Path:
    """A regular file of this name in one of the folders, in another letter case if need be."""
    name = name.strip().strip("\"'").replace("\\", "/")
    try:
        for folder in folders:
            if (folder / name).is_file():
                return folder / name
        for wanted in (folder / name for folder in folders):
            if wanted.parent.is_dir():
                for path in sorted(wanted.parent.iterdir()):
                    if path.name.lower() == wanted.name.lower() and path.is_file():
                        return path
    except (OSError, ValueError):
        pass
    raise InputError(f"{place}: there is no file {shorten(name)} in {folders[0]}. Copy it there, or mend the name.")
