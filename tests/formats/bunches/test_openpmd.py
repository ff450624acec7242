"""Bunches in openPMD files."""

import warnings
from itertools import product
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import ID, UX, UZ, WEIGHT
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.storage.beam_file import write_beam
from tests.formats.bunches.writers import CHARGE, MC2, N, bunch, check, load, save, write_openpmd

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("iteration", [None, 9, 10])
def test_openpmd_with_offsets_constants_and_units(tmp_path, iteration):
    check(load(write_openpmd(tmp_path / "b"), page=iteration), bunch())


def test_openpmd_takes_the_highest_iteration_and_drops_the_dead(tmp_path):
    path = write_openpmd(tmp_path / "b", status=[2, 1, 1, 0, 1, 3, 1])
    with h5py.File(path, "r+") as file:
        del file["data/9/particles/position"]
        file["data/10/particles/time"][0] = np.nan
    table, charge = load(path)
    alive = bunch()[:, [1, 2, 4, 6]]
    assert_allclose(table[UZ], alive[UZ], rtol=1e-13)
    assert_allclose(charge * table[WEIGHT], CHARGE * alive[WEIGHT], rtol=1e-13)
    assert table[ID].tolist() == [0, 1, 2, 3]


def test_openpmd_before_emission_and_without_charge(tmp_path):
    check(load(write_openpmd(tmp_path / "b", status=[0] * N)), bunch())
    table, charge = load(write_openpmd(tmp_path / "b", weight=0))
    assert charge is None and (table[WEIGHT] == 1 / N).all()


def test_a_file_written_by_openpmd_beamphysics(tmp_path):
    from beamphysics import ParticleGroup

    table = bunch()
    values = [*table[:3], *(table[UX : UZ + 1] * MC2), np.zeros(N), CHARGE * table[WEIGHT], np.ones(N, int)]
    data = dict(zip(["x", "y", "z", "px", "py", "pz", "t", "weight", "status"], values, strict=True))
    ParticleGroup(data=data | {"species": "electron"}).write(str(tmp_path / "b.h5"))
    check(load(tmp_path / "b.h5"), table)


def test_openpmd_refusals(tmp_path):
    path = write_openpmd(tmp_path / "b")
    with pytest.raises(InputError, match="species is 'electron', but the deck's is 'proton'"):
        load(path, "proton")
    with pytest.raises(InputError, match=r"beam\.file_page to one of '9, 10'"):
        load(path, page=3)
    with pytest.raises(InputError, match="cut short"):
        load(save(path, path.read_bytes()[:5000]))
    with pytest.raises(InputError, match="no live particle"):
        load(write_openpmd(path, status=[2] * N))


def test_a_file_written_by_this_program(tmp_path):
    table, proton = bunch(), SPECIES["proton"]
    values = [*table[:3], *(table[UX : UZ + 1] * proton.rest_energy), CHARGE * table[WEIGHT], table[ID]]
    columns = dict(zip(["x", "y", "z", "px", "py", "pz", "weight", "id"], values, strict=True))
    leaving = SimpleNamespace(species=proton, time_s=1e-3, count=N, column=columns.get)
    write_beam(tmp_path / "beam.h5", leaving, Ranks.alone())
    check(load(tmp_path / "beam.h5", "proton"), table)


def test_a_species_may_be_spelt_in_any_usual_way(tmp_path):
    path = write_openpmd(tmp_path / "b")
    with h5py.File(path, "r+") as file:
        file["data/10/particles"].attrs["speciesType"] = "h-"
    assert load(path, "H-")[0].shape[1] == N


def loads_or_is_refused(path):
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            table, _ = load(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(table).all() and (table[UZ] > 0).all()
        assert table[WEIGHT].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "value", [None, "text", 0, -1.0, np.nan, 1e300, 1j, [], [1, 2], [np.inf] * N, np.ones((N, 2)), [b"a"] * N]
)
def test_a_malformed_openpmd_file_gives_a_bunch_or_a_message(tmp_path, value):
    records = ["/", ".", "position", "position/x", "position/z", "momentum/z", "time", "weight", "particleStatus"]
    attributes = [None, "unitSI", "value", "shape", "speciesType", "basePath", "particlesPath"]
    for record, attribute in product(records, attributes):
        loads_or_is_refused(malformed(tmp_path / "malformed.h5", record, attribute, value))


def malformed(path, record, attribute, value):
    write_openpmd(path)
    with h5py.File(path, "r+") as file:
        group = file["data/10/particles"]
        owner, name = (group[record].attrs, attribute) if attribute else (group, record.strip("./") or "extra")
        if name in owner:
            del owner[name]
        if value is not None:
            owner[name] = value
    return path
