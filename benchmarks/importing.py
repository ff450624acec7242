"""How long `import` takes for 2,000 elements with 100 passages, beyond the program's own loading of the lattice.

python benchmarks/importing.py        needs tao and elegant on the PATH, and MAD-X or cpymad
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import harness  # noqa: F401  (one thread, and no warnings)

from sympim_mpi import import_lattice
from sympim_mpi.importing.elegant import write_rpn_words

CELL = "c, " + ", ".join(["d, qf, d, qd"] * 4) + ", d, m, d"  # 20 elements
BMAD = f"""no_digested
parameter[particle] = electron
parameter[e_tot] = 100e6
beginning[beta_a] = 5
beginning[beta_b] = 5
c: lcavity, l = 1, voltage = 5e6, rf_frequency = 1.3e9, lr_wake = {{mode = {{1.87e9, 6e4, 6e5, 0, 1, unpolarized}}}}
d: drift, l = 1
qf: quadrupole, l = 0.2, k1 = 2
qd: quadrupole, l = 0.2, k1 = -2
m: marker
cell: line = ({CELL})
linac: line[multipass] = (50 * cell)
both: line = (2 * linac)
use, both
"""
ELEGANT = f"""C: RFCA, L=1, VOLT=5e6, PHASE=90, FREQ=1.3e9, CHANGE_P0=1
D: DRIF, L=1
QF: QUAD, L=0.2, K1=2
QD: QUAD, L=0.2, K1=-2
M: MARK
CELL: LINE=({CELL})
LINAC: LINE=(100*CELL)
"""
MADX = f"""beam, particle=electron, energy=0.1;
c: rfcavity, l=1, volt=0.01, lag=0.25, freq=1300;
d: drift, l=1;
qf: quadrupole, l=0.2, k1=2;
qd: quadrupole, l=0.2, k1=-2;
m: marker;
cell: line=({CELL});
linac: line=(100*cell);
use, sequence=linac;
"""
LOAD_MADX = "from cpymad import libmadx; libmadx.start(); libmadx.input('call, file=a.madx;')"
CASES = {
    "a.bmad": (BMAD, ["tao", "-noinit", "-noplot", "-no_rad_int", "-lat", "a.bmad", "-command", "quit"], None),
    "a.lte": (ELEGANT, ["elegant", "a.ele", "-rpnDefns=words.rpn"], 1e8),
    "a.madx": (MADX, [sys.executable, "-c", LOAD_MADX], None),
}


def cpu_time() -> float:
    """Of this process and of the programs that it has run."""
    return sum(os.times()[:4])


def main() -> None:
    print("CPU seconds to load, and beyond that to import (target: under 10); and how often the program starts")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "a.ele").write_text("&run_setup lattice=a.lte, p_central_mev=100 &end\n")
        write_rpn_words(folder / "words.rpn")
        for file, (text, load, energy) in CASES.items():
            (folder / file).write_text(text)
            started = cpu_time()
            subprocess.run(load, cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL)
            loading = cpu_time() - started
            with patch.object(subprocess, "Popen", wraps=subprocess.Popen) as starts:
                started = cpu_time()
                found = import_lattice(folder / file, folder / "maps", energy=energy)
            assert found["passages"] == 100
            print(f"  {found['program']:26} {loading:5.1f} {cpu_time() - started - loading:5.1f} {starts.call_count:3}")


if __name__ == "__main__":
    main()
