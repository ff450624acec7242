"""Bunches as plain columns."""

import numpy as np
import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, Z
from tests.formats.bunches.writers import MC2, N, at_plane, bunch, check, load, plain_text, rows, save

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("energy", ["p [keV/c]", "pz [mc]", "gamma", "kinetic_energy [keV]", "Etot [MeV]"])
def test_plain_columns_with_slopes(tmp_path, energy):
    table = bunch()
    x, y, time = at_plane(table)
    p = np.linalg.norm(table[UX : UZ + 1], axis=0)
    gamma = np.sqrt(1 + p**2)
    figure = {
        "p ": p * MC2 / 1e3,
        "pz": table[UZ],
        "ga": gamma,
        "ki": (gamma - 1) * MC2 / 1e3,
        "Et": gamma * MC2 / 1e6,
    }
    names = ("y [mm]", "y' [mrad]", "x [m]", "x'", "t [ps]", energy, "weight")
    slope_x, slope_y = table[UX : UY + 1] / table[UZ]
    text = rows(1e3 * y, 1e3 * slope_y, x, slope_x, 1e12 * time, figure[energy[:2]], 5 * table[WEIGHT])
    check(load(save(tmp_path / "b", "# " + " ".join(names) + "\n" + text)), table, None)
    check(load(save(tmp_path / "b", text), columns=names), table, None)


def test_a_count_above_the_table(tmp_path):
    table, columns = bunch(equal_weights=True), ("x m", "ux", "y m", "uy", "z m", "uz")
    text = rows(*table[[0, UX, 1, UY, Z, UZ]])
    for count in f"{N}", f"{N} 0 0", f"# particles\n {N}.0 ":
        check(load(save(tmp_path / "b", f"{count}\n{text}"), columns=columns), table, charge=None)
    with pytest.raises(InputError, match=r"line 1: .*announces 8 particles, but 7 follow.*cut short"):
        load(save(tmp_path / "b", f"8\n{text}"), columns=columns)
    with pytest.raises(InputError, match=r'OPAL write \["x m", "ux"'):
        load(save(tmp_path / "b", f"{N}\n{text}"))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1 2 3 4 5 6\n", {}, "line 1: no header.*beam.file_columns"),
        ("x y z px py pz\n1 2 3 4 5 6\n", {}, "'x' has no unit.*beam.file_columns"),
        ("x/mm y/mm z/mm xp yp gamma\n1 2 3 4 5 6\n", {}, "'xp' has no unit"),
        ("x/m y/m z/m xp yp E/MeV\n1 2 3 4 5 6\n", {}, "kinetic_energy or total_energy"),
        ("x/m y/m z/m xp yp gamma\n1 2 3 4 5 0.5\n", {}, "line 2: gamma is below"),
        ("x/m y/m ux uy uz\n1 2 3 4 5\n", {}, "no column holds z or t"),
        (plain_text(uz=-1), {}, "line 2: pz ≤ 0 for 7 of the particles, with 100 %"),
        (plain_text() + "0,0,0,0,0,1,1e-12\n", {}, "both signs"),
        (plain_text() + "0,0,0,nan,0,1,0\n", {}, "line 9: column 4 is 'nan'"),
        (plain_text(), {"page": 1}, "Remove beam.file_page"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_line_or_the_key(tmp_path, content, keys, message):
    with pytest.raises(InputError, match="bunch.dat.*" + message):
        load(save(tmp_path / "bunch.dat", content), **keys)
