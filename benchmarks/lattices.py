"""How long it takes to read and set up a lattice of 1e5 elements, each with its own definition, and how that grows.

python benchmarks/lattices.py
"""

import tempfile
import time
from pathlib import Path

import harness  # noqa: F401  (one thread, and no warnings)

from sympim_mpi import Deck, Simulation
from sympim_mpi.formats.lattices import read_lattice

SMALL, LARGE = 10_000, 100_000


def _lines(count: int, mark: str) -> str:
    rows = (", ".join(f"q{n}, d{n}" for n in range(first, first + 5)) for first in range(0, count // 2, 5))
    return "channel: line = (" + f",{mark}\n".join(rows) + ")\n"


def elegant(count: int) -> str:
    cells = (f'q{n}: KQUAD, L=0.1, K1="k {(-1) ** n} *"\nd{n}: DRIF, L=0.9\n' for n in range(count // 2))
    return "% 2 sto k\n" + "".join(cells) + _lines(count, "&")


def bmad(count: int) -> str:
    cells = (f"q{n}: quadrupole, l = 0.1, k1 = {(-1) ** n} * k\nd{n}: drift, l = 0.9\n" for n in range(count // 2))
    return "k = 2\n" + "".join(cells) + _lines(count, "") + "use, channel\n"


def tfs(count: int) -> str:
    rows = (
        f'"Q{n}" "QUADRUPOLE" {n}.1 0.1 {0.2 * (-1) ** n} 0 0\n"D{n}" "DRIFT" {n + 1} 0.9 0 0 0\n'
        for n in range(count // 2)
    )
    return "* NAME KEYWORD S L K1L K1SL TILT\n$ %s %s %le %le %le %le %le\n" + "".join(rows)


def matrices(count: int) -> str:
    rows = (f"q{n} 0 1 0 {-(k := 0.2 * (-1) ** n)} 1 1 0 {k} 1\nd{n} 1 1 1 0 1 1 1 0 1\n" for n in range(count // 2))
    return "name length R11 R12 R21 R22 R33 R34 R43 R44\n" + "".join(rows)


def reading_time(path: Path, text: str) -> float:
    path.write_text(text)
    started = time.process_time()
    read_lattice(path)
    return time.process_time() - started


def setting_up_time(path: Path, text: str) -> float:
    path.write_text(text)
    deck = Deck(beam={"charge": 1e-9, "gamma": 1000, "points": [[0, 0, 0]]}, route={"file": path})
    started = time.process_time()
    Simulation(deck)
    return time.process_time() - started


def main() -> None:
    print(f"CPU time to read {LARGE:,} elements (target: a few seconds), and over that for {SMALL:,} (target: 10)")
    with tempfile.TemporaryDirectory() as folder:
        for write, suffix in ((elegant, "lte"), (bmad, "bmad"), (tfs, "tfs"), (matrices, "txt")):
            path = Path(folder, f"channel.{suffix}")
            small, large = (reading_time(path, write(count)) for count in (SMALL, LARGE))
            print(f"  {write.__name__:10} {large:5.1f} s {large / small:6.1f}")
        print("The same for the whole set-up of a run, reading included")
        path = Path(folder, "channel.lte")
        _, small, large = (setting_up_time(path, elegant(count)) for count in (10, SMALL, LARGE))
        print(f"  {'elegant':10} {large:5.1f} s {large / small:6.1f}")


if __name__ == "__main__":
    main()
