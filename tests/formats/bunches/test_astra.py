"""ASTRA's particle files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.beam.particles import UZ, WEIGHT, Z
from tests.formats.bunches.writers import CHARGE, N, astra_text, at_plane, bunch, check, load, save

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


@pytest.mark.parametrize(("status", "cathode"), [([5, 3, 3, 4, 5, 5, 8], False), ([-1, -3, -3, -1, -1, -1, -1], True)])
def test_astra_is_relative_to_its_first_row_and_keeps_probes(tmp_path, status, cathode):
    check(load(save(tmp_path / "b", astra_text(status, cathode))), bunch())


def test_astra_drops_lost_and_passive_particles_but_uses_a_lost_reference(tmp_path):
    table, charge = load(save(tmp_path / "b", astra_text([-99, 5, -15, 1, 5, 0, 3])))
    alive = bunch()[:, [1, 4, 6]]
    assert_allclose(table[UZ], alive[UZ], rtol=1e-13)
    assert_allclose(np.diff(table[Z]), np.diff(alive[Z]), rtol=1e-10)
    assert_allclose(charge * table[WEIGHT], CHARGE * alive[WEIGHT], rtol=1e-13)


def test_a_cathode_keeps_emission_times_even_of_particles_at_rest(tmp_path):
    text = """x y z px py pz clock charge index status
        0    0 0   0 0  1000  0.5    0    1 -1
        1e-3 0 0 500 0 -1000 -0.01  -0.01 1 -1
        2e-3 0 0 -90 0  -990  0.002 -0.02 1 -1
        3e-3 0 0 700 0   400  0.02  -0.01 1 -1
    """
    with pytest.warns(ModelWarning, match="1 of the particles are emitted with pz = 0"):
        table, charge = load(save(tmp_path / "b", text))
    x, _, time = at_plane(table)
    assert_allclose(x, [1e-3, 2e-3, 3e-3], rtol=1e-13)
    assert_allclose(np.diff(time), [12e-12, 18e-12], rtol=1e-13)
    assert abs(table[WEIGHT] @ table[Z]) < 1e-14 * np.ptp(table[Z])
    assert_allclose(charge, 40e-12, rtol=1e-14)


def test_an_index_above_four_is_any_other_ion(tmp_path):
    path = tmp_path / "b"
    assert load(save(path, astra_text(index=7)), "deuteron")[0].shape[1] == N
    with pytest.raises(InputError, match="ASTRA index 7"):
        load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (astra_text(index=3), 'Set beam.species = "proton"'),
        (astra_text([5, 5, -1, 5, 5, 5, 5]), "line 3: some particles are at the cathode"),
        (astra_text([-15] * N), "lost or passive"),
        (astra_text()[:-30], "line 7: .*cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_line_or_the_key(tmp_path, content, message):
    with pytest.raises(InputError, match="bunch.dat.*" + message):
        load(save(tmp_path / "bunch.dat", content))
