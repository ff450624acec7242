"""Mutate small samples at random, and see that each reader ends in a result or in an InputError that names the file.

A sample joins by being put in a folder of samples/, and a new reader by a line in READERS. The other files of the
folder stay beside the mutated one, so a sample may include them. For a longer run:

    python tests/formats/fuzzer.py --rounds 2000 --seed 7 [FOLDER ...]

Each input that fails is kept. After a crash, the input that caused it is still in the folder that is printed first.
"""

import argparse
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError, ModelWarning

SAMPLES = Path(__file__).with_name("samples")
SECONDS = 10  # of processor time, for one input
MEMORY = 2 << 30  # bytes, beyond what the process holds when it starts
LARGEST = 200_000  # bytes of a mutated input


def read_bunch(path):
    from sympim_mpi.base.parallel import Ranks
    from sympim_mpi.beam.particles import UZ, WEIGHT
    from sympim_mpi.beam.species import SPECIES
    from sympim_mpi.formats.bunches.loading import load_bunch

    columns = ("x m", "ux", "y m", "uy", "z m", "uz") if path.stem == "counted" else None
    table, charge = load_bunch(path, SPECIES["electron"], Ranks.alone(), None, columns)
    assert np.isfinite(table).all() and (table[UZ] > 0).all() and abs(table[WEIGHT].sum() - 1) < 1e-9
    assert charge is None or 0 < charge < np.inf


def read_field(path):
    from sympim_mpi.formats.maps import load_field_map

    field = load_field_map(path, frequency=1.3e9)
    assert all(np.isfinite(array).all() for array in field.to_arrays().values()) and field.radius > 0 and field.terms


def read_modes(path):
    from sympim_mpi.formats.modes import read_mode_table

    # A sample's name is its convention.
    modes = read_mode_table(path, None, path.stem, None)
    assert modes
    for mode in modes:
        assert 0 < mode.frequency < np.inf and 0 <= mode.r_over_q < np.inf
        assert (mode.q_loaded is None or 0 < mode.q_loaded < np.inf) and np.isfinite(mode.polarization_deg or 0)


def read_lattices(path):
    import json

    from sympim_mpi.formats.lattices import read_lattice
    from sympim_mpi.formats.lattices.reference import Particle, for_beam

    lattice = for_beam(read_lattice(path), Particle(511e3, -1), 1e8, {})
    assert lattice.path and json.dumps(lattice.definitions, allow_nan=False)


def read_a_wall(path):
    from sympim_mpi.cavity.walls.problem import Problem
    from sympim_mpi.formats.walls import read_wall

    wall = read_wall(path)
    assert np.isfinite(wall.to_array()).all() and wall.area > 0 and wall.bore > 0 and wall.z_end > wall.z_start
    assert len(wall.cell_edges) > 1 and Problem(wall, 1e9, 1).expected_size()[1] > 0


def read_a_wake(path):
    from sympim_mpi.formats.wakes import read_wake

    for term in read_wake(path).terms:
        assert np.isfinite(term.curve.knots).all() and (np.diff(term.curve.delays) > 0).all()


READERS = {
    "wakes": read_a_wake,
    "walls": read_a_wall,
    "lattices": read_lattices,
    "bunches": read_bunch,
    "fields": read_field,
    "modes": read_modes,
}

NUMBER = re.compile(rb"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")
WORD = re.compile(rb"[A-Za-z_]\w*|[^\w\s]")
NUMBERS = b"0 -0 1 -1 2 0.5 3.5 1e-9 1e9 1e-30 1e29 1e99 1e-99 1e308 -1e308 1e-320 1e999 nan inf 2147483648".split()
MARKS = [*(bytes([mark]) for mark in b"\n\r\t\0 ,;:=!#%&$@*/\\\"'()[]{}|^+-.e"), "µ²٣".encode(), b"\xff", b"9" * 400]


def mutate(data, others, rng):
    """The data with one change, of a kind that people, programs or failing disks make."""
    # Half of the changes fall near the start, where the headers are.
    at = rng.randrange(min(len(data), rng.choice([300, LARGEST])) + 1)
    end = at + rng.choice([1, 1, 2, 4, 8, 30])
    lines = data.splitlines(keepends=True) or [b""]
    line, other = rng.randrange(len(lines)), rng.randrange(len(lines))
    match rng.randrange(14):
        case 0 | 1 | 2 if found := NUMBER.search(data, at):
            return data[: found.start()] + rng.choice(NUMBERS) + data[found.end() :]
        case 3 | 4 if found := WORD.search(data, at):
            words = WORD.findall(rng.choice([data, rng.choice(others)]))
            return data[: found.start()] + rng.choice(words) + data[found.end() :]
        case 5:
            return data[:at] + data[end:]
        case 6:
            return data[:at]
        case 7:
            del lines[line : line + rng.choice([1, 1, 5, 50])]
        case 8:
            lines.insert(other, rng.choice([lines[line], rng.choice(rng.choice(others).splitlines(keepends=True))]))
        case 9:
            # Long runs find reading that grows faster than the file, and nesting without a limit.
            piece = rng.choice([data[at:end], rng.choice(MARKS), lines[line]]) or b" "
            return data[:at] + piece * (rng.choice([100, 3000, 60_000]) // len(piece) + 1) + data[at:]
        case 10:
            word = rng.choice([0, 1, -1, -24, 2**31 - 1, rng.getrandbits(31)]).to_bytes(4, "little", signed=True)
            return data[:at] + word + data[at + 4 :]
        case 11:
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        case _:
            return data[:at] + rng.choice(MARKS) + data[rng.choice([at, end]) :]
    return b"".join(lines)


class TooSlow(BaseException):
    """Not an Exception, so that no reader can take it for damage."""


def _too_slow(*_):
    raise TooSlow(f"no answer in {SECONDS} s")


def outcome(reader, path):
    """Whether the input is "read" or "refused"; for anything else, the traceback."""
    signal.signal(signal.SIGPROF, _too_slow)
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", ModelWarning)
            reader(path)
        return "read"
    except InputError as error:
        clear = str(path.parent) in str(error) and len(str(error)) < 2000
        return "refused" if clear else f"This message names no file, or is too long: {str(error)[:300]}"
    except (Exception, TooSlow):
        return traceback.format_exc(limit=-4)[-2000:]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def fuzz(folder, rounds, seed, scratch):
    """How the inputs ended. An input that fails is printed, and kept in `scratch`."""
    work = shutil.copytree(SAMPLES / folder, scratch / folder)
    samples = {path: path.read_bytes() for path in sorted(work.iterdir()) if path.is_file()}
    counts = Counter()
    for path, whole in samples.items():
        rng = random.Random(f"{seed} {folder} {path.name}")
        for number in range(rounds + 1):
            data = whole
            for _ in range(rng.choice([1, 1, 2, 3]) if number else 0):
                data = mutate(data, list(samples.values()), rng)[:LARGEST]
            path.write_bytes(data)
            result = outcome(READERS[folder], path)
            if result != "read" and (result != "refused" or not number):
                kept = scratch / f"{folder}-{number}-{path.name}"
                kept.write_bytes(data)
                print(f"FAILED {kept}\n{result}", flush=True)
                result = "failed"
            counts[result] += 1
        path.write_bytes(whole)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="*", default=sorted(path.name for path in SAMPLES.iterdir()))
    parser.add_argument("--rounds", type=int, default=200, help="mutated inputs for each sample")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scratch", type=Path, help="an empty folder for the inputs")
    arguments = parser.parse_args()
    scratch = arguments.scratch or Path(tempfile.mkdtemp(prefix="fuzz-"))
    print(f"The inputs are in {scratch}", flush=True)
    limit = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    failed = 0
    for folder in arguments.folders:
        counts = fuzz(folder, arguments.rounds, arguments.seed, scratch)
        print(f"{folder}: {counts['read']} read, {counts['refused']} refused, {counts['failed']} failed", flush=True)
        failed += counts["failed"]
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
