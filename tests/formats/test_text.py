import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.text import read_text
from sympim_mpi.formats.text_table import read_table

VALUES = [[0.0, -1.5e-3, 2.0], [0.25, 1250.0, -3.5], [0.5, 7.0, 4.25]]
CLEAN = "0 -1.5e-3 2\n0.25 1250 -3.5\n0.5 7 4.25\n"
COMMAS = CLEAN.replace(".", ",")
QUOTED = re.sub(r"(\S+)", r'"\1"', CLEAN)


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_is_the_same_in_every_encoding(save, encoding, ending):
    text = "# 5 µm at 30°\n" + CLEAN
    assert read_text(save(text.replace("\n", ending).encode(encoding))) == text


def test_what_is_not_a_text_file_is_refused(save, tmp_path):
    for path, cause in [
        (tmp_path / "none", "no such file"),
        (tmp_path, "folder"),
        (save(bytes(range(99))), "not a text"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(path)


@pytest.mark.parametrize("words", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.rstrip(),
        *(CLEAN.replace(" ", mark) for mark in ("\t", "\t\t", ",", ", ", ",\t", ";", " ; ", "\u00a0")),
        *(COMMAS.replace(" ", mark) for mark in (" ", "\t", ";")),
        QUOTED,
        QUOTED.replace(" ", ","),
        QUOTED.replace(".", ",").replace(" ", ","),
        CLEAN.replace("e-3", "D-03"),
        CLEAN.replace("1.5e-3", "1.5-003"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", " # 1,5 or 2\n! remark\n"),
        "9 cell cavity, run 3 of 12\n2024-05-01 12:00\nz a b\n" + CLEAN + "END\n",
        "Title;;;;\n;;;;\n;" + COMMAS.replace(" ", ";").replace("\n", ";\n;"),
    ],
)
def test_a_table_is_the_same_however_it_is_written(save, text, words):
    assert read_table(save(text), words).block().tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "0.75 8", "line 4: this row has 2 values.*cut short"),
        ("0 1\n" + CLEAN, "line 1: this row has 2 values"),
        (CLEAN.replace("1250", "NaN"), "line 2: column 2 is 'NaN'"),
        (CLEAN.replace("1250", "1e999"), "line 2: column 2 is '1e999'"),
        (CLEAN.replace("-1.5e-3", "*****"), r"line 1: column 2 is '\*"),
        ("#DIV/0!" + CLEAN[1:], "line 1: column 1 is '#DIV/0!'"),
        ("1,2,3\n4,,6\n", "line 2: column 2 is empty"),
        ("1.234,5;2\n3,5;4\n", "line 1: '1.234,5' is ambiguous"),
        ("1,234.5\t2\n3.5\t4\n", "line 1: '1,234.5' is ambiguous"),
        (CLEAN + "second scan\n" + CLEAN, "line 4: 'second scan' interrupts"),
        (CLEAN + "Total 12\n", "line 4: 'Total 12' is not a whole row"),
        ("1.0E+00 2.5E-05\n" * 6 + "1.0E+00 2.5E-0", "line 7: the file ends inside the number"),
        ("z Ez\n", "no rows of numbers"),
    ],
)
def test_damage_is_named_by_its_line(save, text, message):
    with pytest.raises(InputError, match="table.txt.*" + message):
        read_table(save(text)).block()


def test_leading_rows_may_be_ragged(save):
    table = read_table(save("title\n0 26.5 265\n1300,5\n\n# z Ez\n".replace(".", ",") + "1 2\n3 4\n"))
    assert [table.row(0).tolist(), table.row(1).tolist()] == [[0, 26.5, 265], [1300.5]]
    assert table.block(2).tolist() == [[1, 2], [3, 4]]
    assert table.lines.tolist() == [2, 3, 6, 7]
    assert table.header(2) == [(1, "title", False), (5, "z Ez", True)]


@pytest.mark.parametrize("decimal", ".,")
def test_a_long_table_keeps_every_bit_and_line_number(save, decimal):
    values = np.random.default_rng(1).normal(size=(9000, 3))
    lines = ["x;y;z", *(";".join(map(repr, row)).replace(".", decimal) for row in values.tolist())]
    table = read_table(save("\n".join(lines)))
    assert np.array_equal(table.block(), values)
    assert np.array_equal(table.lines, 2 + np.arange(9000))
    lines[5000] = "1;inf;2"
    with pytest.raises(InputError, match="line 5001: column 2"):
        read_table(save("\n".join(lines)))


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.text('019.,;-eD"#! \t\n\rx\x0cµ', max_size=60), st.booleans())
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, text, words):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(text.encode())
    try:
        values = read_table(path, words).block()
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert words or np.isfinite(values).all()
