"""One bunch is written in each format, as that format defines it, and must come back the same."""

import struct
import warnings
from pathlib import Path
from types import SimpleNamespace

import easygdf
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.constants import c, e

from sympim_mpi.beam.particles import ID, UX, UY, UZ, WEIGHT, Z
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.formats.bunches.loading import load_bunch
from sympim_mpi.parallel import Ranks
from sympim_mpi.storage.beam_file import write_beam

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.errors.ModelWarning", "error::RuntimeWarning")

MC2 = SPECIES["electron"].rest_energy
N, CHARGE = 7, 70e-12


def bunch(equal_weights=False):
    """A slow bunch, off the axis and with a wide spread of speeds, centred on z = 0 at t = 0."""
    rng = np.random.default_rng(5)
    table = np.vstack([1e-3 + 1e-3 * rng.normal(size=(3, N)), 0.01 * rng.normal(size=(3, N)), np.ones(N), range(N)])
    table[UZ] = rng.uniform(0.2, 0.9, N)
    table[WEIGHT] = 1 if equal_weights else rng.uniform(1, 3, N)
    table[WEIGHT] /= table[WEIGHT].sum()
    table[Z] -= table[WEIGHT] @ table[Z]
    return table


def velocity(table):
    return c * table[UX : UZ + 1] / np.sqrt(1 + (table[UX : UZ + 1] ** 2).sum(axis=0))


def at_plane(table):
    """x, y and the time at which each particle crosses z = 0."""
    time = -table[Z] / velocity(table)[2]
    return *(table[:2] + velocity(table)[:2] * time), time


def load(path, species="electron", page=None, columns=None):
    return load_bunch(path, SPECIES[species], Ranks.alone(), page, columns)


def check(found, table, charge=CHARGE):
    assert_allclose(found[0], table, rtol=1e-10, atol=1e-14)
    assert found[1] == (charge and pytest.approx(charge, rel=1e-12, abs=0))


def rows(*columns, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.array(columns).T.tolist())


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_openpmd(path, status=(1,) * N, weight=CHARGE):
    """Iteration 10 has the bunch at one z, long after t = 0, and iteration 9 has it at one time."""
    table = bunch()
    x, y, time = at_plane(table)
    momenta = table[UX : UZ + 1] * MC2 - [[0], [0], [2e5]]
    with h5py.File(path, "w") as file:
        file.attrs.update(basePath=np.bytes_("/data/%T/"), particlesPath="particles/")
        for name, (*position, t) in {"9": (*table[:3], 0.0), "10": (x, y, 0.0, time)}.items():
            group = file.create_group(f"data/{name}/particles")
            group.attrs["speciesType"] = np.bytes_("electron")
            records = {
                **{f"position/{axis}": (1e3 * values, 1e-3) for axis, values in zip("xyz", position, strict=True)},
                **{f"momentum/{axis}": (values, e / c) for axis, values in zip("xyz", momenta, strict=True)},
                "positionOffset/z": (4e3, 1),
                "momentumOffset/z": (0.2, 1e6 * e / c),
                "time": (t, 1),
                "timeOffset": (np.full(N, 100.0), 1),
                "weight": (weight * table[WEIGHT], 1),
                "particleStatus": (np.array(status), 1),
            }
            for record, (values, unit) in records.items():
                if np.ndim(values):
                    group[record] = values
                else:
                    group.create_group(record).attrs.update(value=[values], shape=[N])
                group[record].attrs["unitSI"] = [unit]
    return path


def astra_text(status=(5,) * N, cathode=False, index=1):
    table = bunch()
    x, y, z, clock = *table[:3], np.linspace(0, 1, N)
    if cathode:
        (x, y, time), z = at_plane(table), np.zeros(N)
        clock = 1e9 * time
    px, py, pz = table[UX : UZ + 1] * MC2
    z, pz, clock = (np.r_[row[0], row[1:] - row[0]] for row in (z + 2.5, pz, clock))
    return rows(x, y, z, px, py, pz, clock, -1e9 * CHARGE * table[WEIGHT], np.full(N, index), status)


def sdds_bytes(mode, charge=CHARGE, counted=True):
    """Page 2 has the bunch, and page 1 only three of its particles."""
    table = bunch(equal_weights=True)
    x, y, time = at_plane(table)
    p = np.linalg.norm(table[UX : UZ + 1], axis=0)
    values = np.array([1e3 * x, table[UX] / table[UZ], y, table[UY] / table[UZ], time + 1e-10, p, range(N)])
    units = {"x": "mm", "xp": "", "y": "m", "yp": "", "t": "s", "p": "m$be$nc", "other": ""}
    data = (
        f"SDDS1\n!# {'big' if mode == '>' else 'little'}-endian\n"
        "&parameter name=Label, type=string, &end\n"
        "&parameter name=Step, type=long, fixed_value=1, &end\n"
        "&parameter name=Charge, type=double, units=C, &end\n"
        + "".join(f'&column name={name}, units="{unit}", type=double, &end\n' for name, unit in units.items())
        + f"&data mode={'ascii' if mode == 'ascii' else 'binary'}, no_row_counts={int(not counted)}, &end\n"
    ).encode()
    for page in (values[:, :3], values):
        count = page.shape[1]
        if mode == "ascii":
            body = f"{count}\n{rows(*page)}" if counted else f"{rows(*page)}\n"
            data += f'! page\n"a b"\n{charge!r}\n{body}'.encode()
        else:
            data += struct.pack(f"{mode}ii3sd", count, 3, b"a b", charge) + page.T.astype(f"{mode}f8").tobytes()
    return data


def plain_text(uz=None):
    table = bunch()
    table[UZ] = table[UZ] if uz is None else uz
    return "x/m,y/m,z/m,ux,uy,uz,q/C\n" + rows(*table[:6], -CHARGE * table[WEIGHT], separator=",")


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


def test_a_file_written_by_this_program(tmp_path):
    table, proton = bunch(), SPECIES["proton"]
    values = [*table[:3], *(table[UX : UZ + 1] * proton.rest_energy), CHARGE * table[WEIGHT], table[ID]]
    columns = dict(zip(["x", "y", "z", "px", "py", "pz", "weight", "id"], values, strict=True))
    leaving = SimpleNamespace(species=proton, time_s=1e-3, count=N, column=columns.get)
    write_beam(tmp_path / "beam.h5", leaving, Ranks.alone())
    check(load(tmp_path / "beam.h5", "proton"), table)


def test_a_file_written_by_openpmd_beamphysics(tmp_path):
    from beamphysics import ParticleGroup

    table = bunch()
    values = [*table[:3], *(table[UX : UZ + 1] * MC2), np.zeros(N), CHARGE * table[WEIGHT], np.ones(N, int)]
    data = dict(zip(["x", "y", "z", "px", "py", "pz", "t", "weight", "status"], values, strict=True))
    ParticleGroup(data=data | {"species": "electron"}).write(str(tmp_path / "b.h5"))
    check(load(tmp_path / "b.h5"), table)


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


@pytest.mark.parametrize("mode", ["<", ">", "ascii"])
def test_elegant_pages(tmp_path, mode):
    path = save(tmp_path / "b", sdds_bytes(mode))
    check(load(path), bunch(equal_weights=True))
    assert load(path, page=1)[0].shape == (8, 3)
    assert load(save(path, sdds_bytes(mode, charge=0.0)))[1] is None


def test_elegant_text_as_an_editor_saves_it(tmp_path):
    text = sdds_bytes("ascii", counted=False).decode().replace("! page", "! µ").replace("\n", "\r\n")
    check(load(save(tmp_path / "b", text.encode("utf-16"))), bunch(equal_weights=True))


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
        (astra_text(index=3), {}, 'Set beam.species = "proton"'),
        (astra_text([5, 5, -1, 5, 5, 5, 5]), {}, "line 3: some particles are at the cathode"),
        (astra_text([-15] * N), {}, "lost or passive"),
        (astra_text()[:-30], {}, "line 7: .*cut short"),
        (sdds_bytes("<")[:-9], {}, "cut short"),
        (sdds_bytes("<"), {"page": 0}, "beam.file_page from 1 to 2"),
        (sdds_bytes("<"), {"columns": ("x m",)}, "Remove beam.file_columns"),
        (sdds_bytes("<").replace(b"name=p,", b"name=q,"), {}, "no column p"),
        (sdds_bytes("ascii").rsplit(b"\n", 2)[0], {}, "line 30: .*cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_line_or_the_key(tmp_path, content, keys, message):
    with pytest.raises(InputError, match="bunch.dat.*" + message):
        load(save(tmp_path / "bunch.dat", content), **keys)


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


def loads_or_is_refused(path):
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            table, _ = load(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(table).all() and (table[UZ] > 0).all()
        assert table[WEIGHT].sum() == pytest.approx(1)


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(
    st.sampled_from(
        ["/", ".", "position", "position/x", "position/z", "momentum/z", "time", "weight", "particleStatus"]
    ),
    st.sampled_from([None, None, "unitSI", "value", "shape", "speciesType", "basePath", "particlesPath"]),
    st.sampled_from([None, "text", 0, -1.0, np.nan, 1e300, 1j, [], [1, 2], [np.inf] * N, np.ones((N, 2)), [b"a"] * N]),
)
def test_a_malformed_openpmd_file_gives_a_bunch_or_a_message(tmp_path_factory, record, attribute, value):
    path = write_openpmd(tmp_path_factory.getbasetemp() / "malformed.h5")
    with h5py.File(path, "r+") as file:
        group = file["data/10/particles"]
        owner, name = (group[record].attrs, attribute) if attribute else (group, record.strip("./") or "extra")
        if name in owner:
            del owner[name]
        if value is not None:
            owner[name] = value
    loads_or_is_refused(path)


ON_RANKS = """
import sys
from pathlib import Path
import numpy as np
from sympim_mpi.formats.bunches.loading import load_bunch
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.errors import InputError
from sympim_mpi.parallel import Ranks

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


def test_a_count_above_the_table(tmp_path):
    table, columns = bunch(equal_weights=True), ("x m", "ux", "y m", "uy", "z m", "uz")
    text = rows(*table[[0, UX, 1, UY, Z, UZ]])
    for count in f"{N}", f"{N} 0 0", f"# particles\n {N}.0 ":
        check(load(save(tmp_path / "b", f"{count}\n{text}"), columns=columns), table, charge=None)
    with pytest.raises(InputError, match=r"line 1: .*announces 8 particles, but 7 follow.*cut short"):
        load(save(tmp_path / "b", f"8\n{text}"), columns=columns)
    with pytest.raises(InputError, match=r'OPAL write \["x m", "ux"'):
        load(save(tmp_path / "b", f"{N}\n{text}"))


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


def test_a_species_may_be_spelt_in_any_usual_way(tmp_path):
    path = write_openpmd(tmp_path / "b")
    with h5py.File(path, "r+") as file:
        file["data/10/particles"].attrs["speciesType"] = "h-"
    assert load(path, "H-")[0].shape[1] == N
    assert load(save(path, astra_text(index=7)), "deuteron")[0].shape[1] == N
    with pytest.raises(InputError, match="ASTRA index 7"):
        load(path)
