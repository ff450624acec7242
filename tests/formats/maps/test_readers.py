"""Each format, written from one analytic mode, must give that mode back in SI."""

import re
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.constants import mu_0

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.maps import load_field_map
from tests.sampled_modes import PillboxMode, cst_text, hfss_text, range_text, rows_text, t7_text, write_mesh

pytestmark = pytest.mark.filterwarnings("error")

MODE = PillboxMode("TM", 0, 1, 1)
F = MODE.frequency
MHZ = f"{F / 1e6:.12g}\n"
PLANE, BOX = MODE.on_cylinder(11, 1, 9), MODE.on_box(7, 9, reach=0.3)
Z = np.linspace(0, MODE.length, 41)
EZ = MODE.polar(0, 0, Z)[0][2]
TABLE = rows_text(np.c_[Z, EZ])
IN_MM = rows_text(np.c_[Z * 1e3, EZ / 1e6])
T7 = t7_text(PLANE, F)


def opal_zx():
    e_rho, _, e_z = PLANE.electric[:, :, 0] / 1e6
    columns = np.array([e_rho, e_z, np.hypot(e_rho, e_z), PLANE.magnetic[1, :, 0] / mu_0])
    return f"2DDynamic ZX\n{range_text(PLANE.u)}{MHZ}{range_text(PLANE.z)}" + rows_text(columns.T.reshape(-1, 4))


def opal_3d():
    ranges = "".join(map(range_text, (BOX.u, BOX.v, BOX.z)))
    values = np.vstack([BOX.electric / 1e6, BOX.magnetic / mu_0]).reshape(6, -1)
    return f"3DDynamic XYZ\n{MHZ}{ranges}" + rows_text(values.T)


def plane_columns():
    rho, z = np.meshgrid(PLANE.u * 100, PLANE.z * 100, indexing="ij")
    rows = np.reshape([z, rho, *PLANE.electric[[2, 0], :, 0]], (4, -1)).T
    return "z (cm),r (cm),Ez (V/m),Er (V/m)\n" + rows_text(rows, ",")


def lines_of(text):
    return text.splitlines(keepends=True)


# Files that state their frequency, and files that do not.
COUNTED = {
    "t7": T7,
    "t7 wrapped": re.sub(r"(e\S+ \S+ \S+) ", r"\1\n", T7),
    "t7 repeated row": T7 + lines_of(T7)[-1],
    "opal astra": f"AstraDynamic 40\n{MHZ}" + rows_text(np.c_[Z, EZ / 1e6]),
    "opal 1d": f"1DDynamic 40 FALSE\n{range_text(Z)}{MHZ}0 2 199\n" + rows_text(EZ[:, None] / 1e6),
    "opal 1d bare": f"# gun\n1DDynamic 40\n{range_text(Z)}{MHZ}0 2 199\n" + rows_text(EZ[:, None] / 1e6),
    "opal xz": "2DDynamic XZ\n" + T7,
    "opal zx": opal_zx(),
    "opal 3d": opal_3d(),
}
LISTED = {
    "astra": TABLE,
    "descending": "".join(lines_of(TABLE)[::-1]),
    "repeated row": TABLE + lines_of(TABLE)[-1],
    "uneven": rows_text(np.delete(np.c_[Z, EZ], [3, 10, 11, 30], axis=0)),
    "header": "Booster cavity\nz [mm]  Ez [MV/m]\n" + IN_MM,
    "remarks": "z [m],Ez,Remarks\n" + TABLE.replace(" ", ",").replace("\n", ",checked\n"),
    "capitals": "Z [MM]  EZ [MV/M]\n" + IN_MM,
    "swapped": "# Ez_V/m z_cm\n" + rows_text(np.c_[EZ, Z * 100]),
    "spreadsheet": "z (mm);Ez (MV/m)\r\n" + IN_MM.replace(" ", ";").replace(".", ",").replace("\n", "\r\n"),
    "cst curve": '#"Z / mm"\t"e1 (Z) [Real]"\n#-----\n' + rows_text(np.c_[Z * 1e3, EZ], "\t"),
    "complex": "z Re(Ez) Im(Ez)\n" + rows_text(np.c_[Z, 0.6 * EZ, -0.8 * EZ]),
    "plane": plane_columns(),
    "cst": cst_text(BOX),
    "hfss": hfss_text(BOX),
}


@pytest.fixture
def load(tmp_path):
    def load(text, **keys):
        path = tmp_path / "map.dat"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_field_map(path, **keys)

    return load


def assert_is_the_mode(field, mode=MODE):
    x, y, z = np.full(9, 0.006), np.full(9, -0.008), np.linspace(0, mode.length, 9)
    assert (field.frequency, field.z_start, field.z_end) == pytest.approx((mode.frequency, 0, mode.length))
    assert field.electric(x, y, z) == pytest.approx(mode.cartesian(x, y, z)[0], abs=1e-4 * mode.amplitude)


@pytest.mark.parametrize("name", COUNTED | LISTED)
def test_text_formats(load, name):
    field = load(COUNTED[name]) if name in COUNTED else load(LISTED[name], frequency=F)
    assert_is_the_mode(field)
    whole = name.startswith("t7") or name in ("opal xz", "opal zx")
    assert field.stored_energy == (pytest.approx(MODE.energy, rel=1e-3) if whole else None)


def test_columns_named_in_the_deck(load):
    text = rows_text(np.c_[np.arange(41), Z * 1e3, EZ / 1e3])
    assert_is_the_mode(load(text, frequency=F, columns=("skip", "z mm", "Ez kV/m")))


@pytest.mark.parametrize("write", [cst_text, hfss_text])
def test_the_magnetic_export_gives_the_energy(load, tmp_path, write):
    grid, companion = MODE.on_box(31, 5), tmp_path / "h.txt"
    companion.write_text(write(grid, "H"))
    field = load(write(grid), frequency=F, magnetic_file=companion, energy_is_stated=True)
    assert field.stored_energy == pytest.approx(MODE.energy, rel=1e-3)
    with pytest.raises(InputError, match=r"h\.txt: magnetic_file is not on the grid"):
        load(write(BOX), frequency=F, magnetic_file=companion)
    with pytest.raises(InputError, match="H export belongs in magnetic_file"):
        load(write(BOX, "H"), frequency=F)


def test_hfss_marks_metal_with_nan(load):
    text = re.sub(r"( -?0\.0+e\+00){6}\n", " Nan" * 6 + "\n", hfss_text(MODE.on_box(11, 9)))
    assert "Nan" in text
    assert_is_the_mode(load(text, frequency=F))


@pytest.mark.parametrize("fortran", [False, True])
def test_openpmd_meshes(tmp_path, fortran):
    dipole = PillboxMode("TM", 1, 1, 1, angle=0.3)
    for mode, grid in (MODE, PLANE), (MODE, BOX), (dipole, dipole.on_cylinder(11, 8, 9)):
        assert_is_the_mode(load_field_map(write_mesh(tmp_path / "m", grid, mode.frequency, fortran)), mode)


def test_openpmd_scales_harmonics_and_bounds(tmp_path):
    attributes = {
        "harmonic": [3],
        "fieldScale": [4.0],
        "gridLowerBound": [-3, -3, 0],
        "gridOriginOffset": [0, 0, 0],
    }
    path = write_mesh(tmp_path / "m", replace(BOX, electric=BOX.electric / 4e3), F / 3, **attributes)
    with h5py.File(path, "r+") as file:
        for component in file["ExternalFieldPath/1/electricField"].values():
            component.attrs["unitSI"] = 1e3
    assert_is_the_mode(load_field_map(path))


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"harmonic": 0}, "static"),
        ({"fundamentalFrequency": 0.0}, "static"),
        ({"gridSize": [7, 7, 8]}, "not gridSize"),
        ({"gridSpacing": [0.01, 0, 0.01]}, "gridSpacing must be positive"),
        ({"gridSpacing": "fine"}, "damaged"),
        ({"gridGeometry": "spherical"}, "gridGeometry"),
    ],
)
def test_openpmd_refusals(tmp_path, attributes, message):
    with pytest.raises(InputError, match=message):
        load_field_map(write_mesh(tmp_path / "m", BOX, F, **attributes))


def test_a_travelling_mesh_is_named(tmp_path):
    grid = Grid(True, PLANE.u, PLANE.v, PLANE.z, np.ones_like(PLANE.electric) * np.exp(40j * PLANE.z), PLANE.magnetic)
    with pytest.raises(InputError, match="travelling-wave"):
        load_field_map(write_mesh(tmp_path / "m", grid, F))


def without_last(text, count):
    return "".join(lines_of(text)[:-count])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (TABLE, {"frequency": None}, "states no frequency"),
        (TABLE, {"azimuthal": 1}, "azimuthal = 1"),
        (T7, {"azimuthal": 1}, "azimuthal"),
        (T7, {"frequency": 1.3e9}, "frequency is 1300 MHz, but the file is for 2197"),
        (T7, {"columns": ("z", "Ez")}, "Remove file_columns"),
        (T7, {"fit_radius": 0.2}, "fit_radius .* ends at 0.1 m"),
        (IN_MM, {}, "line 41: z has no unit.*file_columns"),
        (rows_text(np.c_[Z * 100, EZ]), {}, "line 41: z has no unit.*file_columns"),
        (rows_text(np.c_[Z, EZ, EZ]), {}, "line 1: there are 3 columns.*file_columns"),
        (rows_text(np.c_[EZ**2, Z]), {}, r"line \d+: the first column turns back.*file_columns"),
        ("z [kg] Ez\n" + TABLE, {}, "line 2: the unit of 'z .kg.'"),
        ("z Ez phase\n" + rows_text(np.c_[Z, abs(EZ), EZ < 0]), {}, "holds a phase"),
        (rows_text(EZ[:, None]), {}, "only one column"),
        ("z abs(Ez)\n" + TABLE, {}, "magnitude"),
        (TABLE + "8e-2 5\n", {}, "line 42: .* another field on line 41"),
        (TABLE + "0.082\n", {}, "line 42: .*cut short"),
        (TABLE + "0.082 1e308\n", {}, "line 42: .*too large"),
        (TABLE + "0.082 nan\n", {}, "line 42: column 2"),
        (without_last(TABLE, 38), {}, "3 values of z"),
        (without_last(T7, 2), {}, "line 100: .*97 points.*11 × 9.*cut short"),
        (without_last(T7, 100), {}, "line 2: .*cut short"),
        (without_last(LISTED["cst"], 5), {}, "line 438: .*cut short"),
        (without_last(LISTED["hfss"], 63), {}, "line 380: .*cut short"),
        ("0.02 0.06 1 3\n" + TABLE, {}, "line 1: .*travelling-wave"),
        ("z Bz\n" + TABLE, {}, "static"),
        ("AstraMagnetoStatic 40\n" + TABLE, {}, "line 1: .*static"),
        ("2DElectroStatic XZ\n0 1 1\n0 1 1\n" + "0 1\n" * 4, {}, "line 1: .*static"),
        ("0 1 1\n0 1 1\n" + "0 1\n" * 4, {}, "line 2: .*static"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), {}, "damaged"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_file_and_the_cause(load, text, keys, message):
    with pytest.raises(InputError, match=r"map\.dat.*" + message):
        load(text, **{"frequency": F} | keys)


def test_cautions(load):
    assert load(T7, frequency=F * 1.0001).frequency == F * 1.0001
    with pytest.warns(ModelWarning, match="but the file is for"):
        load(T7, frequency=F * 1.01)
    with pytest.warns(ModelWarning, match="ends at z = 0.06 m.*cut short"):
        load(without_last(TABLE, 10), frequency=F)
    with pytest.warns(ModelWarning, match="10% of the field is in quadrature"):
        load("z EzRe EzIm\n" + rows_text(np.c_[Z, EZ, np.full(41, 0.1 * EZ.std())]), frequency=F)
    with pytest.warns(ModelWarning, match="the fit misses the map.*frequency"):
        load(LISTED["plane"], frequency=F * 1.1)


def test_a_damaged_mesh_gives_a_field_or_a_message(load, tmp_path):
    whole = np.frombuffer(write_mesh(tmp_path / "m", PLANE, F).read_bytes(), np.uint8)
    for stop in np.random.default_rng(0).integers(8, len(whole), 10):
        assert_field_or_message(lambda stop=stop: load(whole[:stop].tobytes()))
    names = (
        "gridSize",
        "gridSpacing",
        "gridOriginOffset",
        "gridLowerBound",
        "harmonic",
        "fieldScale",
        "RFphase",
    )
    for name in (*names, "fundamentalFrequency", "gridGeometry", "axisLabels"):
        for value in (-1, np.nan, np.inf, "x", [], [1e300] * 3, [1e-300] * 3, [0, 0, 0]):
            path = write_mesh(tmp_path / "m", PLANE, F, **{name: value})
            assert_field_or_message(lambda path=path: load_field_map(path))


def assert_field_or_message(action):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            field = action()
        except InputError:
            return
    assert all(np.isfinite(array).all() for array in field.to_arrays().values())
    assert field.radius > 0 and field.frequency > 0 and field.terms
