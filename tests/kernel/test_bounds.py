"""With SYMPIM_MPI_CHECK_BOUNDS=1, compiled code cannot reach outside an array unnoticed."""

import os
import subprocess
import sys

PROGRAM = """
import numpy as np
from sympim_mpi import RunError
from sympim_mpi.kernel.compiler.jit import kernel_folder, entry, kernel
from sympim_mpi.kernel.compiler.lanes import total
from sympim_mpi.kernel.compiler.native import as_lanes, run_at
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.layout import RunArrays

@kernel
def touch(numbers, index, how):
    if how == 0:
        return numbers[index]
    if how == 1:
        numbers[index] = 1.0
        return 1.0
    return total(as_lanes(numbers + index)[0]) / WIDTH

@entry
def reach(address, index, how):
    return touch(run_at(address).fields.coefficients + 2, index - 2, how)

arrays = RunArrays()
arrays.fields.coefficients = np.ones(100)[30:70]
print(kernel_folder().name.endswith("checked"))
for index, how in [(0, 0), (39, 0), (39, 1), (40 - WIDTH, 2), (-1, 0), (40, 0), (40, 1), (41 - WIDTH, 2)]:
    try:
        print(reach(arrays.addresses.ctypes.data, index, how))
    except RunError as error:
        print(error)
"""


def test_the_last_element_may_be_reached_and_the_next_may_not(tmp_path):
    (tmp_path / "reach.py").write_text(PROGRAM)
    environment = os.environ | {"SYMPIM_MPI_CHECK_BOUNDS": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, tmp_path / "reach.py"], env=environment, text=True)
    own_folder, *lines = printed.splitlines()
    assert own_folder == "True"
    assert lines[:4] == ["1.0"] * 4
    assert ['outside its array "coefficients"' in line for line in lines[4:]] == [True] * 4
