import math
import warnings

import pytest

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.formats.modes import read_mode_table

C = 299792458.0
SHEET = """\
name,frequency [MHz],Q,R/Q [Ohm],m,angle [deg]
TE111 a&amp;b,1704.5,21500,11.25,1,30
TM011,2454.25,,77.5,0,
,2298.5,1e5,0.125,2,unpolarized
"""


@pytest.fixture
def read(tmp_path):
    def run(text, columns=None, convention="linac_r_over_q", azimuthal=None):
        (tmp_path / "modes.txt").write_text(text, encoding="utf-8")
        return read_mode_table(tmp_path / "modes.txt", columns, convention, azimuthal)

    return run


# One mode, by its fields: it holds U joules when it gives V volts at the radius ρ.
OMEGA, Q, U, V, RHO = 2 * math.pi * 1.7e9, 2e4, 0.3, 2e5, 0.02
LINAC = V**2 / (OMEGA * U)
LOSS_FACTOR = V**2 / (4 * U)
# By the Panofsky-Wenzel theorem, a dipole's transverse wake is 2K sin ωt.
KICK_FACTOR = LOSS_FACTOR * C / (OMEGA * RHO**2)


@pytest.mark.parametrize(
    ("convention", "order", "column", "figure"),
    [
        ("linac_r_over_q", 0, "strength", LINAC),
        ("linac_r_over_q", 1, "r_over_q Ohm/cm^2", LINAC / 2**2),
        ("linac_r_over_q", 1, "r_over_q Ohm/m", LINAC * C / (OMEGA * RHO**2)),
        ("linac_r_over_q", 2, "strength Ohm/cm^4", LINAC / 2**4),
        ("circuit_r_over_q", 0, "strength", LINAC / 2),
        ("circuit_r_over_q", 3, "strength", LINAC / 2 / (OMEGA * RHO / C) ** 6),
        ("linac_shunt", 0, "strength MOhm", V**2 / (OMEGA * U / Q) / 1e6),
        ("circuit_shunt", 0, "strength", V**2 / (2 * OMEGA * U / Q)),
        # Bmad's longitudinal wake, twice the loss factor, is ω (R/Q) ρ^2m.
        *(("bmad", m, "strength", 2 * LOSS_FACTOR / (OMEGA * RHO ** (2 * m))) for m in range(4)),
        # A resonator's wake has the amplitude ω Rs/Q.
        ("elegant", 0, "strength", 2 * LOSS_FACTOR / OMEGA),
        ("elegant", 1, "strength", 2 * KICK_FACTOR / OMEGA),
        ("elegant", 1, "RS", 2 * KICK_FACTOR * Q / OMEGA),
        ("kick_factor", 1, "strength", KICK_FACTOR),
        ("kick_factor", 1, "kick V/pC/mm^2", KICK_FACTOR * 1e-18),
    ],
)
def test_every_convention_gives_the_same_mode(read, convention, order, column, figure):
    (mode,) = read(f"1.7 {Q} {figure!r} 9\n", ("frequency GHz", "q_loaded", column, "skip"), convention, order)
    assert mode.r_over_q == pytest.approx(LINAC / (OMEGA * RHO / C) ** (2 * order), rel=1e-13)
    assert (mode.frequency, mode.q_loaded, mode.azimuthal) == (1.7e9, Q, order)


def test_a_shunt_impedance_goes_with_the_unloaded_q(read):
    (mode,) = read("f/GHz Q0 QL Rsh/MOhm\n1.3 1e4 2e3 2\n", convention="linac_shunt", azimuthal=0)
    assert (mode.r_over_q, mode.q_loaded) == (200, 2e3)


@pytest.mark.parametrize("separator", [",", "\t"])
def test_optional_columns_and_empty_cells(read, separator):
    assert read(SHEET.replace(",", separator)) == [
        ("TE111 a&amp;b", 1704.5e6, 11.25, 21500, 1, 30),
        ("TM011", 2454.25e6, 77.5, None, 0, None),
        ("mode3a", 2298.5e6, 0.125, 1e5, 2, 0),
        ("mode3b", 2298.5e6, 0.125, 1e5, 2, 45),
    ]


def test_a_splitting_gives_two_polarisations(read):
    assert read("# Freq (GHz), R/Q, Degeneracy Splitting (MHz)\n2 50 1\n", azimuthal=1) == [
        ("mode1a", 1.9995e9, 50, None, 1, 0),
        ("mode1b", 2.0005e9, 50, None, 1, 90),
    ]


def test_a_long_list_is_whole(read):
    modes = read("f/MHz R/Q\n" + "".join(f"{1000 + n} 1\n" for n in range(3000)), azimuthal=0)
    assert [mode.frequency for mode in modes] == [1e6 * (1000 + n) for n in range(3000)]


def test_what_is_left_out_is_reported(read):
    with pytest.warns(ModelWarning, match="line 3: repeats line 2"):
        assert len(read("f/GHz R/Q\n2 50\n2 50\n", azimuthal=0)) == 1
    with pytest.warns(ModelWarning, match="left out: 'Epeak'"):
        read("f/GHz R/Q Epeak\n2 50 1e4\n", azimuthal=0)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("2 50\n", {"azimuthal": 0}, "mode_table.columns"),
        ("f R/Q\n2 50\n", {"azimuthal": 0}, "'f' has no unit.*mode_table.columns"),
        ("f/GHz R/Q\n2 50\n", {}, "Set mode_table.azimuthal"),
        ("f/GHz kick\n2 50\n", {"azimuthal": 1}, "mode_table.convention"),
        ("f/GHz kick\n2 50\n", {"azimuthal": 2, "convention": "kick_factor"}, "only for order 1"),
        ("f/GHz R/Q\n2 50\n", {"azimuthal": 2, "convention": "elegant"}, "only for order 0 and 1"),
        ("f/GHz R/Q[Ohm]\n2 50\n", {"azimuthal": 1, "convention": "bmad"}, r"not a unit like ohm/m\^2"),
        ("f/GHz Rsh\n2 50\n", {"azimuthal": 0, "convention": "linac_shunt"}, "line 2: .* needs its Q"),
        ("f/GHz R/Q\n2 -50\n", {"azimuthal": 0}, "line 2: .*not negative"),
        ("f/GHz R/Q split/MHz\n2 50 1\n", {"azimuthal": 0}, "line 2: a monopole"),
        (SHEET, {"azimuthal": 1}, "line 3: the order is 0"),
        (SHEET.replace("1704.5", "17o4.5"), {}, "line 2: column 2 is '17o4.5'"),
        (SHEET + "TM012,3100", {}, "line 5: .*not a whole row"),
        (SHEET + "TM012,3100,1e4,5", {}, "line 5: .*cut short"),
        (SHEET + "TM011,3100,1e4,5,0,", {}, "line 5: the name 'TM011' is taken"),
        (SHEET + "Total,6457,1e5,88,3,30", {}, "line 5: 'Total' is not a mode"),
    ],
)
def test_refusals_name_the_line_or_the_key(read, text, keys, message):
    with pytest.raises(InputError, match="modes.txt.*" + message):
        read(text, **keys)


def named_modes(tmp_path, text):
    (tmp_path / "named.csv").write_text(text)
    return read_mode_table(tmp_path / "named.csv", None, "linac_r_over_q", 1)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("column", [0, 2, 4])
@pytest.mark.parametrize("marked", [{0}, {1}, {2}, {0, 1, 2}])
def test_a_hash_within_a_name_begins_no_remark(tmp_path, separator, quote, column, marked):
    names = [f"HOM #{row}" if row in marked else f"mode {row}" for row in range(3)]
    rows = [["frequency [GHz]", "R/Q [Ohm]", "QL", "m"], *([f"2.{row}", "10", "3e4", "1"] for row in range(3))]
    for row, name in zip(rows, ["name", *names], strict=True):
        row.insert(column, quote + name + quote)
    text = "\n".join(separator.join(row) for row in rows) + " # measured 2, 3 times\n"
    modes = named_modes(tmp_path, text)
    assert [(mode.name, mode.frequency) for mode in modes] == list(zip(names, [2e9, 2.1e9, 2.2e9], strict=True))


@pytest.mark.parametrize("name", ["TM110!", "pi // x", "10 % off", "cell # 3", "3 #2", '"a ""b"" #c"', '"two\nlines"'])
def test_a_first_row_is_kept_whatever_its_name(tmp_path, name):
    text = f'name,frequency [GHz],"R/Q\n[Ohm]",QL\n{name},2.1,100,3e4\nweak,2.4,10,3e4\n'
    expected = name.strip('"').replace('""', '"').replace("\n", " ")
    assert [mode.name for mode in named_modes(tmp_path, text)] == [expected, "weak"]


def test_lines_keep_their_numbers_after_a_name_of_two_lines(tmp_path):
    with pytest.raises(InputError, match="line 4: the frequency"):
        named_modes(tmp_path, 'name,frequency [GHz],R/Q [Ohm],QL\n"two\nlines",2.1,100,3e4\nweak,-2.4,10,3e4\n')


def test_a_row_that_may_be_a_comment_is_never_dropped_in_silence(tmp_path):
    table = "name,frequency[GHz],R/Q[Ohm],QL\n{},2.1,100,3e4\nweak,2.4,10,3e4\nweaker,2.5,1,3e4\n"
    for name in ("#1", '"#first"'):
        with pytest.warns(ModelWarning, match="line 2: begins with #"):
            named_modes(tmp_path, table.format(name))
    with warnings.catch_warnings(action="error"):
        assert len(named_modes(tmp_path, table.format("#strong"))) == 2
    with pytest.raises(InputError, match="line 2: this row has 5 values"):
        named_modes(tmp_path, table.format("HOM #1").replace(",", " "))
