"""TFS tables and tables of matrices. Their optics are compared with MAD-X's in tests/lattice/test_madx.py."""

import numpy as np
import pytest

from sympim_mpi.base.errors import InputError

TFS = """@ SEQUENCE %04s "CELL"
@ LENGTH %le 3.5
* NAME KEYWORD S L K1L VOLT LAG FREQ
$ %s %s %le %le %le %le %le %le
 "START" "MARKER" 0 0 0 0 0 0
 "QF" "QUADRUPOLE" 0.5 0.5 0.2 0 0 0
 "DRIFT_0" "DRIFT" 2.5 2 0 0 0 0
 "RF" "RFCAVITY" 3.5 1 0 2 0.5 500
"""
PLANES = "R11 R12 R21 R22 R33 R34 R43 R44"


@pytest.mark.parametrize(("encoding", "ending", "case"), [("utf-8", "\n", str), ("utf-16", "\r\n", str.lower)])
def test_a_tfs_table_gives_elements_and_says_what_it_lacks(read, tables, encoding, ending, case):
    lattice = read("twiss.out", case(TFS).replace("\n", ending), encoding=encoding)
    _, quadrupole, drift, cavity = tables(lattice)
    assert (quadrupole["k1"], drift["length"]) == (0.4, 2)
    assert [cavity["mode"][0][key] for key in ("voltage", "phase_deg", "frequency")] == [2e6, 90, 5e8]
    assert "missing columns K1SL, TILT" in lattice.summary()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TFS.replace(' "QF" "QUADRUPOLE" 0.5 0.5 0.2 0 0 0\n', ""), "line 6: .*rows before it are missing"),
        (TFS.replace("QUADRUPOLE", "CRABCAVITY"), "line 6: the CRABCAVITY QF"),
        (TFS[:-10], "line 8: has 5 values"),
        (TFS.partition(' "RF"')[0], "ends at S = 2.5 m, but its LENGTH is 3.5 m"),
        (TFS.replace("0.2", "nan"), "line 6: K1L is 'nan'"),
    ],
    ids=range(5),
)
def test_a_tfs_table_that_lacks_optics_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read("a.tfs", text)


@pytest.mark.parametrize(
    "text",
    [
        f"name length {PLANES}\narc 2 1 2 0 1 1 2 0 1\nlens 0 1 0 -0.5 1 1 0 0.5 1\n",
        f"Name;L [cm];{PLANES.replace(' ', ';')}\r\narc;200;1;2;0;1;1;2;0;1\r\nlens;0;1;0;-0,5;1;1;0;0,5;1\r\n",
        f"name s {PLANES.replace('R', 'RE')}\narc 2 1 2 0 1 1 2 0 1\nlens 2 1 2 -0.5 0 1 2 0.5 2\n",
    ],
    ids=["plain", "spreadsheet", "from the start"],
)
def test_a_table_of_matrices_gives_one_element_a_row(read, tables, text):
    arc, lens = tables(read("optics.csv", text))
    expected = np.eye(6)
    expected[1, 0], expected[3, 2] = -0.5, 0.5
    assert (arc["name"], arc["length"], lens["length"]) == ("arc", 2, 0)
    np.testing.assert_allclose(lens["matrix"], expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "Optics of the cell, second try\n" + TFS,
        TFS.replace(".", ","),
        TFS.replace(".", ",").replace(" ", ";"),
        TFS.replace(" ", ","),
    ],
    ids=["title", "decimal commas", "semicolons", "commas"],
)
def test_a_tfs_table_is_the_same_with_a_title_or_other_separators(read, tables, text):
    assert tables(read("other.tfs", text)) == tables(read("plain.tfs", TFS))


def test_a_length_with_a_decimal_comma_shows_that_a_table_is_cut_short(read):
    with pytest.raises(InputError, match=r"ends at S = 3.5 m, but its LENGTH is 3.9 m"):
        read("a.tfs", TFS.replace("le 3.5", "le 3.9").replace(".", ","))


def test_an_ambiguous_or_accelerating_matrix_is_refused(read):
    with pytest.raises(InputError, match="one element or of all"):
        read("a.txt", f"name s {PLANES}\narc 2 1 2 0 1 1 2 0 1\n")
    text = f"name length {PLANES}\nrf 2 1 2 0 0.5 1 2 0 0.5\n"
    with pytest.raises(InputError, match=r"line 2: the matrix rf .* accelerates"):
        read("a.txt", text)
    assert read("a.txt", text, replaced=["rf"]).length == 2
