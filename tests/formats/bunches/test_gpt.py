"""GPT's bunches, in GDF and in text."""

import easygdf
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import c, e

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import UX, UZ, WEIGHT
from sympim_mpi.beam.species import SPECIES
from tests.formats.bunches.writers import CHARGE, N, at_plane, bunch, check, load, rows, save, velocity

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


def gdf_blocks(**arrays):
    return [{"name": name, "value": np.broadcast_to(values, N).astype(float)} for name, values in arrays.items()]


def test_gpt(tmp_path):
    table, path = bunch(), tmp_path / "b"
    x, y, z, ux, uy, uz, weight, _ = table
    particle = {"q": -e, "m": SPECIES["electron"].mass, "nmacro": weight * CHARGE / e}
    start = gdf_blocks(x=x, y=y, z=z, GBx=ux, GBy=uy, GBz=uz, **particle)
    easygdf.save(str(path), start)
    check(load(path), table)
    with pytest.raises(InputError, match=r"charge -1 e and the mass 0.51.*'proton'"):
        load(path, "proton")
    with pytest.raises(InputError, match="cut short"):
        load(save(path, path.read_bytes()[:-8]))
    text = " ".join(block["name"] for block in start) + "\n" + rows(*(block["value"] for block in start))
    check(load(save(path, text)), table)

    beta = dict(zip(("Bx", "By", "Bz"), velocity(table) / c, strict=True))
    at_screen = dict(zip("xyt", at_plane(table), strict=True))
    collisions = {"name": "scat_x", "value": np.zeros(2)}
    run = [
        {"name": "time", "value": 0.0, "children": [*gdf_blocks(x=x, y=y, z=z, **beta, **particle), collisions]},
        {
            "name": "position",
            "value": 2.0,
            "children": gdf_blocks(z=2, **at_screen, **beta, G=c * uz / velocity(table)[2]),
        },
        {"name": "time", "value": 1.0, "children": [{"name": "x", "value": np.zeros(0)}]},
    ]
    easygdf.save(str(path), run)
    check(load(path, page=1), table)
    found, charge = load(path)
    assert charge is None and found[WEIGHT] == pytest.approx(np.full(N, 1 / N), rel=1e-12, abs=0)
    assert_allclose(found[UX : UZ + 1], table[UX : UZ + 1], rtol=1e-12)
    assert_allclose(np.diff(at_plane(found)[2]), np.diff(at_screen["t"]), rtol=1e-9)
    with pytest.raises(InputError, match="file_page from 1 to 2"):
        load(path, page=3)
