"""Records what tao and elegant, which must be on the PATH, reply about the tests' lattices.

Run it again when the import asks other questions: python tests/importing/record.py
"""

import json
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

from sympim_mpi import import_lattice
from sympim_mpi.importing import elegant, tao

HERE = Path(__file__).parent
ENERGIES = {"erl.bmad": None, "ring.bmad": None, "linac.lte": "10 MeV", "ring.lte": "999.489001 MeV"}


def record(name):
    replies = {}
    files = {}
    ask_all, run = tao._Tao.ask_all, elegant._run

    def asking(self, commands):
        found = ask_all(self, commands)
        for command, reply in zip(commands, found, strict=True):
            replies.setdefault(command, []).append(reply)
        files["tao.json"] = json.dumps(replies, indent=0)
        return found

    def running(program, folder, *arguments, **options):
        reply = run(program, folder, *arguments, **options)
        files["version"] = reply.version
        for path in [*folder.glob("sympim_*.sdds"), folder / "sympim_saved.lte"]:
            files[f"{'ring' if 'ring_of' in options else 'line'}/{path.name}"] = path.read_bytes()
        return reply

    with (
        patch.object(tao._Tao, "ask_all", asking),
        patch.object(elegant, "_run", running),
        tempfile.TemporaryDirectory() as folder,
    ):
        import_lattice(HERE / "lattices" / name, Path(folder, "maps"), energy=ENERGIES[name])
    with zipfile.ZipFile(HERE / "recorded" / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in sorted(files.items()):
            archive.writestr(member, content)


if __name__ == "__main__":
    for name in ENERGIES:
        record(name)
