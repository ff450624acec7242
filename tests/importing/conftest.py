import shlex
import sys
from pathlib import Path

import pytest

from sympim_mpi import import_lattice

HERE = Path(__file__).parent
ENERGIES = {"linac.lte": "10 MeV", "ring.lte": "999.489001 MeV"}


def _script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def script(tmp_path):
    """script("tao", "exit 1") is a program of that name."""
    (tmp_path / "bin").mkdir()
    return lambda name, body: _script(tmp_path / "bin" / name, body)


@pytest.fixture(scope="session")
def replaying():
    """The body of a script that replies as the real program did for that lattice."""

    def replaying(name):
        words = [sys.executable, "-S", HERE / "replay.py", HERE / "recorded" / f"{name}.zip"]
        return f'exec {shlex.join(map(str, words))} "$@"'

    return replaying


@pytest.fixture(scope="session", params=["recorded", pytest.param("real", marks=pytest.mark.programs)])
def imported(request, tmp_path_factory, replaying):
    """imported("erl.bmad") is the path of that lattice's maps, from recorded replies or from the real program."""
    folder = tmp_path_factory.mktemp(request.param)

    def imported(name):
        if not (output := folder / f"{name}.maps").exists():
            is_replayed = request.param == "recorded" and not name.endswith(".madx")  # MAD-X comes with the tests
            program = _script(folder / "program", replaying(name)) if is_replayed else None
            import_lattice(HERE / "lattices" / name, output, program=program, energy=ENERGIES.get(name))
        return output

    return imported
