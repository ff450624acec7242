"""Stands in for tao or elegant: python replay.py RECORD ARGUMENT... gives the replies that record.py has kept."""

import json
import sys
import zipfile
from pathlib import Path

with zipfile.ZipFile(sys.argv[1]) as record:
    if "tao.json" in record.namelist():
        replies = json.loads(record.read("tao.json"))
        print("Tao> ", end="", flush=True)
        for line in sys.stdin:
            print(line + "\n".join(replies[line.strip()].pop(0)), end="\n\nTao> ", flush=True)
    else:
        commands = Path(sys.argv[2]).read_text()
        run = "ring" if "matched=1" in commands else "line"
        print("This is elegant", record.read("version").decode())
        for name in record.namelist():
            if name.startswith(f"{run}/"):
                Path(Path(name).name).write_bytes(record.read(name))
