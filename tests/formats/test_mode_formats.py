"""Quality factors, redundant columns, and the mode files of elegant, Bmad and Excel."""

import math
import struct

import openpyxl
import pytest

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.formats.modes import read_mode_table

pytestmark = pytest.mark.filterwarnings("error")
K = 2 * math.pi * 1e9 / 299792458.0  # of a mode at 1 GHz


@pytest.fixture
def read(tmp_path):
    def run(data, convention="linac_r_over_q", azimuthal=0, **keys):
        (tmp_path / "modes").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_mode_table(tmp_path / "modes", None, convention, azimuthal, **keys)

    return run


@pytest.mark.parametrize(
    ("header", "row", "convention", "loaded"),
    [
        ("R/Q Q0 Qext", "100 3e4 6e4", "linac_r_over_q", 2e4),
        ("R/Q Q0 coupling", "100 3e4 0.5", "linac_r_over_q", 2e4),
        ("R/Q Qext coupling", "100 6e4 0.5", "linac_r_over_q", 2e4),
        ("R/Q Q0 Qext QL beta", "100 3e4 6e4 2e4 0.5", "linac_r_over_q", 2e4),
        ("R/Q Q0 Qext QL", "100 4e4 2e4 1.3e4", "linac_r_over_q", 1.3e4),
        ("R/Q Q0", "100 3e4", "linac_r_over_q", 3e4),
        ("R/Q Rsh", "100 3e6", "linac_r_over_q", 3e4),
        ("R/Q Rsh[MOhm] Q", "100 2.01 2e4", "linac_r_over_q", 2e4),
        ("R/Q loss_factor[V/pC] Q", "100 0.157 2e4", "linac_r_over_q", 2e4),
        ("Rsh Q0 Qext", "3e6 3e4 6e4", "linac_shunt", 2e4),
        ("Rs Ra R/Q Q", "1e6 2e6 50 2e4", "circuit_shunt", 2e4),
        ("RA Q BETA", "3e6 3e4 0.5", "elegant", 2e4),
        ("RS RA Q BETA", "1.5e6 3e6 3e4 0.5", "elegant", 2e4),
        ("Index RS Q DeQFactor NumberOfCavities", "7 3e6 6e4 3 1", "elegant", 2e4),
    ],
)
def test_columns_that_go_together(read, header, row, convention, loaded):
    (mode,) = read(f"f/GHz {header}\n1 {row}\n", convention)
    assert (mode.r_over_q, mode.q_loaded) == pytest.approx((100, loaded), rel=1e-12, abs=0)


def test_q0_alone_yields_to_the_cavitys_lower_loaded_q(read):
    text = "f/GHz R/Q Q0\n1 100 3e4\n2 100 5e3\n"
    assert [mode.q_loaded for mode in read(text, cavity_q=1e4)] == [None, 5e3]


def test_a_dipoles_kick_factor_beside_its_r_over_q(read):
    kick = 100 * 299792458.0 * K**2 / 4
    assert read(f"f/GHz R/Q kick\n1 100 {kick:.3g}\n", azimuthal=1)[0].r_over_q == 100
    with pytest.raises(InputError, match="'R/Q' and 'kick' disagree"):
        read(f"f/GHz R/Q kick\n1 100 {2 * kick:.3g}\n", azimuthal=1)


@pytest.mark.parametrize(
    ("header", "row", "convention", "message"),
    [
        ("R/Q Q0 Qext QL", "100 3e4 6e4 2.5e4", "linac_r_over_q", "line 2: its quality factors disagree"),
        ("R/Q Q0 QL", "100 3e4 6e4", "linac_r_over_q", "at most 30000"),
        ("R/Q Rsh Q", "100 1e6 2e4", "linac_r_over_q", "line 2: the columns 'R/Q' and 'Rsh' disagree"),
        ("RS RA Q", "1e6 1e6 2e4", "elegant", "disagree"),
        ("Ra Q", "1e6 2e4", "circuit_shunt", "mode_table.convention"),
        ("R/Q Q Qext", "100 3e4 6e4", "linac_r_over_q", "loaded or unloaded"),
        ("R/Q Q0 beta", "100 3e4 0.6", "linac_r_over_q", "or a speed"),
        ("R/Q damping", "100 3e4", "linac_r_over_q", "'damping' could change the modes"),
        ("R/Q NumberOfCavities", "100 16", "linac_r_over_q", "could change the modes"),
        ("R/Q Q", "100 0", "linac_r_over_q", "line 2: q_loaded is 0"),
        ("R/Q Q", "0 0", "linac_r_over_q", "every row"),
    ],
)
def test_columns_that_do_not(read, header, row, convention, message):
    with pytest.raises(InputError, match=message):
        read(f"f/GHz {header}\n1 {row}\n", convention)


def test_rows_of_zeros_are_no_modes(read):
    modes = read("f/GHz R/Q Q\n0 0 0\n1 0 0\n0 0 0\n2 50 1e3\n")
    assert modes == [("mode4", 2e9, 50, 1e3, 0, None)]


def test_a_measured_table_needs_no_strength(read):
    (mode,) = read("f/GHz Q0 Qext\n1 3e4 6e4\n", None)
    assert math.isnan(mode.r_over_q) and mode.q_loaded == pytest.approx(2e4, rel=1e-12, abs=0)


def sdds(columns, data="mode=ascii"):
    lines = (f'&column name={name}, units="{unit}", type={kind}, &end\n' for name, unit, kind in columns)
    return f"SDDS1\n!# little-endian\n{''.join(lines)}&data {data}, &end\n"


DIPOLE = [("Frequency", "Hz", "double"), ("Q", "", "double"), ("ShuntImpedance", "$gW$r/m", "double")]
PLANES = [*DIPOLE, ("beta", "", "double"), ("xMode", "", "long"), ("yMode", "", "long"), ("Type", "", "string")]
ROWS = [(1e9, 4e4, 2e7, 1, 1, 1), (1e9, 4e4, 2e7, 3, 0, 1), (1e9, 4e4, 2e7, 0, 0, 0)]


@pytest.mark.parametrize(
    "data",
    [
        sdds(PLANES) + "3\n" + "".join(" ".join(map(str, row)) + ' "TM 1!" ! remark\n' for row in ROWS),
        sdds(PLANES, "mode=ascii, noRowCounts=1") + "".join(" ".join(map(str, row)) + " 1-EE-1\n" for row in ROWS),
        sdds(PLANES, "mode=ascii, lines_per_row=2")
        + "3\n"
        + "".join(" ".join(map(str, row)) + "\na\n" for row in ROWS),
        sdds(PLANES, "mode=binary").encode()
        + struct.pack("<i", 3)
        + b"".join(struct.pack("<4d3i2s", *row, 2, b"TM") for row in ROWS),
    ],
    ids=["text", "uncounted", "wrapped", "binary"],
)
def test_elegants_dipoles(read, data):
    modes = read(data, "elegant", None)
    found = [(mode.name, mode.q_loaded, mode.azimuthal, mode.polarization_deg) for mode in modes]
    assert found == [("mode1a", 2e4, 1, 0), ("mode1b", 2e4, 1, 90), ("mode2", 1e4, 1, 90)]
    # The wake's amplitude ω Rs/Q0 is, in the linac definition, ω k (R/Q) / 2.
    assert [mode.r_over_q for mode in modes] == pytest.approx([2 * 500 / K] * 3, rel=1e-12, abs=0)


def test_elegants_defaults_pages_and_symmetric_data(read):
    text = sdds([*DIPOLE, ("ShuntImpedanceSymm", "Ohms/m", "double")]) + "2\n" + "1e9 4e4 2e7 4e7\n" * 2
    modes = read(text, "elegant", 1)
    assert [mode.polarization_deg for mode in modes] == [0, 90, 0, 90]
    assert read(text.upper().replace("$GW$R", "Ohm").replace("OHMS", "Ohm"), "elegant", 1) == modes
    assert read(text, "elegant", 1, symmetric=True)[0].r_over_q == 2 * modes[0].r_over_q
    with pytest.warns(ModelWarning, match="2 pages"):
        assert read(text + "1\n2e9 1 1 1\n", "elegant", 1) == modes
    with pytest.raises(InputError, match="not a unit like ohm"):
        read(text, "elegant", 0)
    with pytest.raises(InputError, match="cut short"):
        read(text.rsplit("1e9", 1)[0], "elegant", 1)


NAMELIST = """\
Freq R/Q Q m angle
&long_range_modes  ! by hand
  lr(3) = 1d9, 5e4, 2e4, 1,
          0.125, 5*0
! lr(2) = 2e9 1 1 1 0
  lr(1) = 1e9 5e4 2e4 1 'unpol'
  lr(4)%freq = 1e9  lr(4)%r_over_q = 40, lr(4)%q = 9e3, lr(4)%m = 0
  lr(5) = 0 0 0 0 0 /
1 2 3
"""


def test_bmads_namelist(read):
    for data in NAMELIST, NAMELIST.upper().replace("/\n", "&END\n").replace("\n", "\r\n").encode("utf-16"):
        modes = read(data, "bmad", None)
        found = [(mode.name, mode.q_loaded, mode.polarization_deg) for mode in modes]
        assert found == [("mode1a", 2e4, 0), ("mode1b", 2e4, 90), ("mode3", 2e4, 45), ("mode4", 9e3, None)]
        assert [mode.r_over_q for mode in modes] == pytest.approx([1e5 / K**2] * 3 + [80], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" /\n1 2 3", "", "does not end with a /"),
        ("5*0", "1e3", "line 3: .*starting amplitude"),
        ("5*0", "6*0", "line 4: .*belongs to no mode"),
        ("1d9", "-1", "line 3: .*cavity's own"),
        ("2e4 1 'unpol'", "2e4", "line 6: the mode's m is missing"),
        ("'unpol'", "", "line 6: the mode's angle"),
        ("%q", "%damp", "line 7: a mode has no 'damp'"),
    ],
)
def test_a_faulty_namelist(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(NAMELIST.replace(old, new), "bmad", None)


def test_a_namelist_has_one_convention(read):
    with pytest.raises(InputError, match='convention = "bmad"'):
        read(NAMELIST, "elegant", None)


def test_a_workbook(read, tmp_path):
    def saved(last_q):
        book = openpyxl.Workbook()
        book.active.append(["Only words"])
        sheet = book.create_sheet("modes")
        for row in [], [None, "HOMs"], [None, "mode", "f (MHz)", "Q", "R/Q"], [None, "TM011, upper", 2450.5, None, 77]:
            sheet.append(row)
        sheet.append([None, "TM020", 2700, last_q, 0.5])
        book.save(tmp_path / "book.xlsx")
        return (tmp_path / "book.xlsx").read_bytes()

    assert read(saved(1e4)) == [("TM011, upper", 2450.5e6, 77, None, 0, None), ("TM020", 2.7e9, 0.5, 1e4, 0, None)]
    with pytest.raises(InputError, match="row 5: column 3 is '#N/A'"):
        read(saved("=2*5000"))
    with pytest.raises(InputError, match="damaged or cut short"):
        read(saved(1e4)[:-99])


def test_quoted_commas_lose_no_row_and_no_factor_of_a_thousand(read):
    text = 'name,F [MHZ],R/Q [KOHM],Q\na,630,"0,5",1400\nb,760,2,900\n'
    assert [mode[1:4] for mode in read(text)] == [(630e6, 500, 1400), (760e6, 2000, 900)]
    with pytest.raises(InputError, match="line 2: '1,400' is ambiguous"):
        read(text.replace('"0,5",1400', '1,"1,400"'))
