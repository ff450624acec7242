from pathlib import Path

import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.units import unit_factor
from sympim_mpi.formats.columns import header_columns, table_columns
from sympim_mpi.formats.text_table import parse_table

KNOWN = {"x", "xp", "pz"}


def table(header):
    return parse_table(Path("table"), header + "\n1 2 3\n")


@pytest.mark.parametrize(
    "header",
    [
        "x [mm] x' [mrad] pz [MeV/c]",
        "# x (mm), xp (mrad), p_z (MeV/c)",
        "x/mm xp/mrad pz/(MeV/c)",
        "x / mm\txp / mrad\tpz / MeV/c",
        "x_mm;xp_mrad;pz_MeV_c",
        '"X mm","XP mrad","Pz MeV/c"',
        "x in mm   xp in mrad   pz in MeV/c",
        "A title line\nx xp pz\n[mm] [mrad] [MeV/c]\n-----",
    ],
)
def test_names_and_units_come_from_any_usual_header(header):
    found = [(column.name, column.unit) for column in header_columns(table(header), 3, KNOWN)]
    assert found == [("x", "mm"), ("xp", "mrad"), ("pz", "MeV/c")]


def test_a_title_is_not_a_header():
    assert header_columns(table("my best bunch"), 3, KNOWN) is None


def test_the_deck_overrules_the_header_but_must_fit():
    rows = table("x xp pz")
    found = table_columns(rows, 3, KNOWN, ["pz keV/c", "skip", "x um"], "the_key")
    assert [column[:2] for column in found] == [("pz", "keV/c"), ("skip", None), ("x", "um")]
    with pytest.raises(InputError, match="3 columns, but the_key names 2"):
        table_columns(rows, 3, KNOWN, ["x m", "skip"], "the_key")
    with pytest.raises(InputError, match="'w m' in the_key"):
        table_columns(rows, 3, KNOWN, ["x m", "skip", "w m"], "the_key")


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("µm", "m", 1e-6),
        ("MM", "m", 1e-3),
        ("MHZ", "Hz", 1e6),
        ("meV", "eV", 1e-3),
        ("MeV", "eV/c", 1e6),
        ("V/(pC mm2)", "V/C/m^2", 1e18),
        ("Ohm/cm**4", "ohm/m^4", 1e8),
        ("s", "m", None),
        ("9**9**9", "m", None),
    ],
)
def test_unit_factors(unit, target, factor):
    assert unit_factor(unit, target) == (factor and pytest.approx(factor, rel=1e-14, abs=0))
