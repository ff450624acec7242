"""What is done to a bunch of any format: it is brought to one time, rid of strays, and shared among ranks."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.beam.particles import WEIGHT
from tests.formats.bunches.writers import (
    CHARGE,
    N,
    astra_text,
    bunch,
    check,
    load,
    plain_text,
    rows,
    save,
    sdds_bytes,
    velocity,
    write_openpmd,
)

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


def test_a_bunch_at_neither_one_z_nor_one_time(tmp_path):
    table = bunch()
    time = np.linspace(-2e-11, 2e-11, N)
    time -= np.average(time, weights=table[WEIGHT] * velocity(table)[2])
    position = table[:3] + velocity(table) * time + [[0], [0], [0.3]]
    text = "x/m y/m z/m t/s ux uy uz charge/C\n" + rows(*position, time + 1e-10, *table[3:6], CHARGE * table[WEIGHT])
    with pytest.warns(ModelWarning, match="differ both in z .* and in time"):
        check(load(save(tmp_path / "b", text)), table)


def test_a_stray_particle_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(ModelWarning, match="line 9: pz ≤ 0 for 1 of"):
        check(load(save(tmp_path / "b", plain_text() + "0,0,5,0,0,-1,-1e-13\n")), bunch())


ON_RANKS = """
import sys
from pathlib import Path
import numpy as np
from sympim_mpi.formats.bunches.loading import load_bunch
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks

ranks = Ranks.world()
for name in sys.argv[1:]:
    try:
        table, charge = load_bunch(Path(name), SPECIES["electron"], ranks)
        np.savez(f"{name}.{ranks.rank}.npz", table=table, charge=charge)
    except InputError as error:
        Path(f"{name}.{ranks.rank}.txt").write_text(str(error), encoding="utf-8")
"""


def test_two_ranks_read_the_same_bunch_and_fail_together(tmp_path, mpirun):
    broken = write_openpmd(tmp_path / "broken")
    with h5py.File(broken, "r+") as file:
        file["data/10/particles/momentum/x"][5] = np.nan
    shares = {
        write_openpmd(tmp_path / "whole"): [3, 4],
        write_openpmd(tmp_path / "late", status=[2, 2, 2, 1, 2, 1, 1]): [0, 3],
        save(tmp_path / "elegant", sdds_bytes(">")): [N, 0],
        save(tmp_path / "astra", astra_text()): [N, 0],
    }
    mpirun.script(ON_RANKS, broken, *shares, ranks=2)
    for rank in range(2):
        assert "index 5" in Path(f"{broken}.{rank}.txt").read_text(encoding="utf-8")
    for path, counts in shares.items():
        tables = []
        for rank in range(2):
            with np.load(f"{path}.{rank}.npz") as part:
                tables.append(part["table"])
                assert part["charge"] == pytest.approx(load(path)[1], rel=1e-14, abs=0)
        assert [table.shape[1] for table in tables] == counts
        assert_allclose(np.hstack(tables), load(path)[0], rtol=1e-13, atol=1e-18)
