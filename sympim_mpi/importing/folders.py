"""A stand-in for the user's folder, in which a program finds the lattice's files and leaves its own.

The lattice has a fixed name there. So no path of the user's is ever written into a program's commands.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from sympim_mpi.formats.text import read_bytes

OURS = "sympim_"  # begins the name of each file that the import makes
LATTICE = f"{OURS}lattice"

_WORD = re.compile(rb'"([^"\n]{1,300})"|\'([^\'\n]{1,300})\'|=\s*([^\s,;"\']{1,300})')
_STOP = re.compile(rb"(?im)(^|;)([ \t]*)(?:stop|exit|quit)[ \t]*;")


def linked_folder(lattice: Path, scratch: Path) -> Path:
    """It has a link to each of the lattice's neighbours, and so have its parents, for paths that go through "..".

    That serves a program which only reads them.
    """
    folder = Path(os.path.abspath(lattice)).parent.resolve()
    level = scratch
    for original in [*reversed(folder.parents), folder]:
        level /= OURS
        level.mkdir()
        with suppress(OSError):  # a parent may not let itself be listed
            for name in os.listdir(original):
                if not name.startswith(OURS):
                    (level / name).symlink_to(original / name)
    (level / LATTICE).symlink_to(folder / lattice.name)
    return level


def copied_folder(script: Path, scratch: Path) -> tuple[Path, str]:
    """It has copies of the files that a MAD-X script names, since a script may write to any of them.

    In the copies, `stop` only returns to the caller. Also returns the text of the script and of all that it calls.
    """
    folder = Path(os.path.abspath(script)).parent.resolve()
    stand_in = scratch / "files" / folder.relative_to(folder.anchor)
    stand_in.mkdir(parents=True)
    texts = []
    copied = set()

    def copy(original: Path, target: Path, is_script: bool) -> None:
        copied.add(target)
        content = read_bytes(original)
        target.write_bytes(_STOP.sub(rb"\1\2return;", content) if is_script else content)
        if not is_script:
            return
        content = re.sub(rb"(?s)/\*.*?\*/|(?:!|//)[^\n]*", b"", content)
        texts.append(content.decode(errors="replace"))
        for word in _WORD.finditer(content):
            name = os.fsdecode(word[1] or word[2] or word[3])
            named = Path(os.path.normpath(stand_in / name))
            if named in copied or not named.is_relative_to(scratch / "files"):
                continue
            if os.path.isdir((folder / name).parent):
                named.parent.mkdir(parents=True, exist_ok=True)
            if os.path.isfile(folder / name):
                statement = content[content.rfind(b";", 0, word.start()) + 1 : word.start()]
                copy(folder / name, named, b"call" in statement.lower())

    copy(script, stand_in / LATTICE, True)
    return stand_in, "\n".join(texts)
