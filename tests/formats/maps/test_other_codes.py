"""The maps of elegant, GPT, IMPACT-T, Superfish and TraceWin, and curves that only look like E_z."""

import easygdf
import numpy as np
import pytest
from scipy.constants import c, epsilon_0, mu_0
from scipy.special import iv, j0

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.cavity.gradients.fit import fit_field, r_over_q_uncertainty
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.maps import load_field_map
from tests.sampled_modes import PillboxMode, rows_text, t7_text

pytestmark = pytest.mark.filterwarnings("error")

F, START, LENGTH = 1.3e9, 0.1, 0.3
Z = np.linspace(START, START + LENGTH, 61)


def e_z(z):
    """In MV/m. It has two lobes of unequal size, and dies away at both ends."""
    angle = 2 * np.pi * ((z - START) / LENGTH - 0.5)
    return 0.2 * (1 + np.cos(angle)) + np.sin(angle) + 0.5 * np.sin(2 * angle)


EZ = e_z(Z)
TABLE = rows_text(np.c_[Z, EZ])
FOURIER = "5.0 /coefficients\n0.1 / from\n0.4/to\n0.3\n4e5 /a0, a1, b1 ...\n2e5\n1e6\n0\n0.5D6\n1\n0\n0\n0\n0\n"
SFO = "Program SFO\nthe problem geometry as a single full cell:\n\n Z(cm)  Ez(V/m)\n{}\nFrequency = 1300.0 MHz\n"
SDDS = "SDDS1\n&column name=z, units=mm, type=double &end\n&column name=Ez, units=MV/m, type=double &end\n"
ON_AXIS = {
    "sdds": f"{SDDS}&data mode=ascii, no_row_counts=1 &end\n" + rows_text(np.c_[Z * 1e3, EZ]),
    "fourier": FOURIER,
    "derivatives": "61 0.1 0.4 0.3\n" + rows_text(np.c_[EZ * 1e6, np.ones((61, 3))]) + "1 0 0 0\n0 0 0 0\n",
    "sfo": SFO.format(rows_text(np.c_[Z * 100, EZ * 1e6])),
    "tbl": "Titles\nZ\nEndTitles\nData\n; Z R Ez Er |E| H\n; (cm) (cm) (MV/m) (MV/m) (MV/m) (A/m)\n"
    + rows_text(np.c_[Z * 100, 0 * Z, EZ, 0 * Z, abs(EZ), 0 * Z])
    + "EndData\n",
    "beside its magnitude": "z |Ez| Ez[MV/m]\n" + rows_text(np.c_[Z, abs(EZ), EZ]),
    "cavity B": '"Z / m"\t"Ez of cavity B [MV/m]"\n' + TABLE,
}


@pytest.fixture
def load(tmp_path):
    def load(data, name="map", frequency=F, **keys):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return load_field_map(tmp_path / name, frequency=frequency, **keys)

    return load


def assert_is_the_curve(field, start=START):
    assert (field.z_start, field.z_end) == pytest.approx((start, start + LENGTH), abs=1e-12)
    z = np.linspace(0, LENGTH, 17)
    assert field.electric(0, 0, z + start)[2] == pytest.approx(1e6 * e_z(z + START), abs=300)


@pytest.mark.parametrize("name", ON_AXIS)
def test_a_curve_comes_back_however_it_was_saved(load, name):
    assert_is_the_curve(load(ON_AXIS[name]))
    assert_is_the_curve(load(ON_AXIS[name].replace("\n", "\r\n").upper().encode("utf-16")))


def test_tracewin(load):
    text = "60 0.3\n2.5\n" + rows_text(2.5 * EZ[:, None])
    assert_is_the_curve(load(text, "cavity.edz"), start=0)
    for name, message in ("a.bsz", "static"), ("a.bdz", "magnetic"), ("a.EDX", "transverse"):
        with pytest.raises(InputError, match=message):
            load(text, name)
    with pytest.raises(InputError, match=r"after 60 values, but it announces 61.*cut short"):
        load(text.rsplit("\n", 2)[0] + "\n")


MODE = PillboxMode("TM", 0, 1, 1)
PLANE = MODE.on_cylinder(11, 1, 13)
RHO, ALONG = (axis.ravel() for axis in np.meshgrid(PLANE.u, PLANE.z, indexing="ij"))
E_RHO, _, E_Z = PLANE.electric.reshape(3, -1)
B = PLANE.magnetic[1].ravel()
SF7 = (
    "Program SF7\n(Zmin,Rmin) = (0,0.0)\nZ and R increments:  12  10\n\n"
    " Z R Ez Er |E| H\n (cm) (cm) (MV/m) (MV/m) (MV/m) (A/m)\n"
    + rows_text(
        np.c_[np.round(ALONG * 100, 5), RHO * 100, E_Z / 1e6, E_RHO / 1e6, np.hypot(E_Z, E_RHO) / 1e6, B / mu_0]
    )
    + "\nIntegrals:\n M Re(eps)\n 1 1.0\n"
)


def test_maps_in_r_and_z(load, tmp_path):
    arrays = {"R": RHO, "Z": ALONG, "Er": E_RHO, "Ez": E_Z, "Bphi": B}
    easygdf.save(str(tmp_path / "gpt"), [{"name": name, "value": values} for name, values in arrays.items()])
    first, second, third, *rest = t7_text(PLANE, MODE.frequency).splitlines()
    t7 = "\n".join([f"{first} /Zmin(cm), Zmax(cm), # of intervals", f"{second} MHz", f"{third} ! r", *rest, ""])
    for data in SF7, t7, (tmp_path / "gpt").read_bytes():
        field = load(data, frequency=MODE.frequency)
        z = np.linspace(0, MODE.length, 9)
        assert field.electric(0.01, 0, z) == pytest.approx(MODE.cartesian(0.01, 0, z)[0], abs=1e-4 * MODE.amplitude)
        assert field.stored_energy == pytest.approx(MODE.energy, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('#"Z / mm"\t"|Ez| [V/m]"\n' + TABLE, r"'\|Ez\| \[V/m\]', so this is a magnitude"),
        ("x y z |Ez|\n" + rows_text(np.c_[0 * Z, 0 * Z, Z, abs(EZ)]), "a magnitude"),
        ('"Distance [m]","ComplexMag_E []"\n' + TABLE, "ComplexMag_E.*a magnitude"),
        ('#"Z / m"\t"e1 (Z) [Magnitude]"\n' + TABLE, "a magnitude"),
        ("# |Ez| along the axis\n" + rows_text(np.c_[Z, abs(EZ)]), "a magnitude"),
        ('#"Z / m"\t"h1 (Z) [Real]"\n' + TABLE, "'h1 .Z. .Real.', so this is a magnetic field"),
        ("z[m] field[A/m]\n" + TABLE, "a magnetic field"),
        ("# H-field on the axis\n" + TABLE, "a magnetic field"),
        ('#"Z / m"\t"e1_X (Z) [Real]"\n' + TABLE, "a transverse field"),
        ('#"Z / m"\t"e1 (Z) [Phase]"\n' + TABLE, "a phase"),
        (FOURIER.replace("5.0", "15"), "cut short"),
        ("1\n0\n0\n0\n0\n3\n0\n1\n1\n2\n1\n0\n", "static.*solenoid"),
        (SF7.replace(" Z R Ez Er", " R Z Br Bz"), "static"),
        ("".join(SF7.splitlines(keepends=True)[:-17]), "130 of 143 points"),
        ("Program SFO\nFrequency = 1300 MHz\n", "no table of Z and Ez"),
    ],
    ids=lambda value: "" if "\n" in value else value[:20],
)
def test_what_is_no_e_z_is_named(load, data, message):
    with pytest.raises(InputError, match=message):
        load(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (rows_text(np.c_[Z, abs(EZ)]), r"bounces off zero at z = 0.24.*\|Ez\|"),
        (SFO.format(rows_text(np.c_[Z * 100, np.exp(-(((Z - START) / 0.1) ** 2))])), "half a cavity"),
        (ON_AXIS["sfo"].replace("single full", "half"), "half a cavity"),
        (ON_AXIS["sfo"] + " Z(cm) Ez(V/m)\n0 1\n1 2\n", "2 tables"),
        (FOURIER.replace("\n1\n0\n0\n0\n0\n", "\n1\n0\n1\n1\n2\n"), "solenoid"),
        (FOURIER.replace("0.4/to", "0.7"), "repeats 2 times"),
        ("3\n-0.1\n0.1\n0.2\n1\n0.5\n0\n", "mirrored about z = 0"),
    ],
    ids=lambda value: "" if "\n" in value else value[:20],
)
def test_cautions(load, data, message):
    with pytest.warns(ModelWarning, match=message):
        load(data)


def test_lobes_of_one_sign_are_no_magnitude(load):
    assert load(rows_text(np.c_[Z, EZ**2])).residual < 1e-3


def test_a_coarse_grid_keeps_the_harmonics_of_its_cells():
    """Nine cells of a π mode, with a third harmonic that lies close to the shortest wave of the grid."""
    k0, rho, z = 2 * np.pi * F / c, np.linspace(0, 0.02, 3), np.linspace(0, 4.5 * c / F, 37)

    def on_lines(rho, z):
        return np.cos(k0 * z) - 0.15 * iv(0, np.sqrt(8) * k0 * rho) * np.cos(3 * k0 * z)

    electric = np.zeros((3, 3, 1, 37))
    electric[2, :, 0] = on_lines(rho[:, None], z)
    field = fit_field(Grid(True, rho, np.zeros(1), z, electric, has_transverse=False), F, None, None)
    between = np.linspace(0, z[-1], 301)
    assert field.electric(0, 0, between)[2] == pytest.approx(on_lines(0, between), abs=1e-4)


@pytest.mark.parametrize("rings", [9, 12, 17, 201])
def test_the_uncertainty_of_the_stored_energy_is_of_the_size_of_its_error(load, rings):
    """The pillbox's wall lies between two rings, where its magnetic field is largest."""
    mode = PillboxMode("TM", 0, 1, 0)
    grid = mode.on_cylinder(rings, 1, 11, reach=1.07)
    field = fit_field(grid, mode.frequency, None, None)
    energy = epsilon_0 * np.pi * mode.length * mode.amplitude**2
    rho = np.linspace(0, mode.radius, 9001)
    energy *= np.trapezoid(rho * j0(mode.root * rho / mode.radius) ** 2, rho)
    if field.stored_energy is None:
        assert rings < 201
        return
    uncertainty = r_over_q_uncertainty(grid, field)
    assert abs(field.stored_energy / energy - 1) < uncertainty < 0.01 + 1 / rings
    if rings == 201:
        load(t7_text(grid, mode.frequency), frequency=None)
    else:
        with pytest.warns(ModelWarning, match="coarse, so the stored energy .* R/Q .* uncertain by about"):
            load(t7_text(grid, mode.frequency), frequency=None)
