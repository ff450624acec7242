"""Numbers, units and words, as people type them."""

import math

import numpy as np
import pytest
from scipy.constants import c, e

from sympim_mpi.deck import Train, parse_mode_name


@pytest.mark.parametrize(
    ("typed", "metres"),
    [
        ('"35 cm"', 0.35),
        ('"35cm"', 0.35),
        ('" +3.5E1  cm "', 0.35),
        ('"35\u00a0cm"', 0.35),
        ('".35 m"', 0.35),
        ('"0.35"', 0.35),
        ("0.35", 0.35),
        ("2", 2.0),
        ('"50 \u00b5m"', 5e-5),
        ('"50 \u03bcm"', 5e-5),
        ('"50 um"', 5e-5),
        ('"50 microns"', 5e-5),
        ('"35 centimeters"', 0.35),
        ('"2 in"', 0.0508),
        ('"50 m"', 50.0),
    ],
)
def test_a_length_is_the_float_that_its_si_spelling_gives(box, typed, metres):
    width = box(edit=('"50 cm"', typed)).cavity[0].width
    assert width == metres and type(width) is float


@pytest.mark.parametrize(
    ("key", "typed", "expected"),
    [
        ("cavity.0.mode.0.voltage", "2 mV", 2e-3),
        ("cavity.0.mode.0.voltage", "2 MV", 2e6),
        ("cavity.0.mode.0.peak_field", "20 MV/m", 2e7),
        ("cavity.0.mode.0.peak_field", "1 kV / cm", 1e5),
        ("cavity.0.mode.0.peak_field", "3 V m^-1", 3),
        ("cavity.0.mode.0.phase_deg", "−15°", -15),
        ("cavity.0.mode.0.phase_deg", "0.5 rad", math.degrees(0.5)),
        ("cavity.0.mode.0.detuning", "-0.2 kHz", -200),
        ("beam.kinetic_energy", "5MeV", 5e6),
        ("beam.kinetic_energy", "1 pJ", 1e-12 / e),
        ("beam.charge", "250 pC", 2.5e-10),
        ("beam.charge", "0", 0),
        ("beam.slope_x", "2 mrad", 2e-3),
        ("run.step", "3 mm", 3e-3 / c),
        ("run.step", "3 ps", 3e-12),
        ("run.step", "3e-12", 3e-12),
        ("run.duration", "2 ms", 2e-3),
        ("run.solenoid_field", "-500 G", -0.05),
        ("checkpoint.every", "30 min", 1800),
        ("checkpoint.every", "1.5 h", 5400),
        ("threshold.tolerance", "0.1 %", 1e-3),
        ("cavity.0.length", "1800", 1800),
    ],
)
def test_units_convert(box, key, typed, expected):
    value = box(f"{key}={typed}")
    for part in key.split("."):
        value = value[int(part)] if part.isdigit() else getattr(value, part)
    assert value == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize("typed", ["1e5", '"1e5"', "100_000", '"100000"', "100000.0"])
def test_a_count_may_be_written_as_a_float(box, typed):
    steps = box(f"run.max_steps={typed}").run.max_steps
    assert steps == 100_000 and type(steps) is int


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("cavity.0.width=50 kV", "wrong kind of unit"),
        ("cavity.0.width=50 furlongs", '"furlongs" is not a known unit'),
        ("cavity.0.width=50 CM", 'did you mean "cm"'),
        ("cavity.0.max_frequency=1.3 ghz", 'did you mean "GHz"'),
        ("cavity.0.max_frequency=650 mhz", '"MHz" or "mHz"'),
        ("beam.charge=10 pc", 'did you mean "pC"'),
        ("beam.charge=10 PC", 'did you mean "pC"'),
        ("cavity.0.max_frequency=8e9 rad/s", "angular frequency"),
        ("cavity.0.width=0,5 m", "decimal comma"),
        ("cavity.0.width=50", "a bare 50 means 50 m"),
        ('cavity.0.width="50"', "a bare 50 means 50 m"),
        ("cavity.0.max_frequency=1.3", 'write "1.3 GHz"'),
        ("beam.charge=2", 'write "2 nC"'),
        ("beam.kinetic_energy=60", 'write "60 MeV"'),
        ("run.step=0.001", "a unit is probably missing"),
        ("cavity.0.width=nan", "finite"),
        ("cavity.0.width=-inf", "finite"),
        ("cavity.0.width=nan cm", "finite"),
        ("cavity.0.width=1e9999 cm", "finite"),
        ("cavity.0.length=" + "9" * 400, "finite"),
        ("cavity.0.width=1e-200", "at least 1e-30"),
        ("cavity.0.width=-5 cm", "greater than 0"),
        ("cavity.0.width=0", "greater than 0"),
        ("cavity.0.width=true", "true is not a finite number"),
        ("cavity.0.width=[1]", "a list of 1 is not"),
        ("cavity.0.width=2026-01-01", "not a finite number"),
        ("cavity.0.width=9**9**9**9 m", "not a unit"),
        ("cavity.0.width=1 m**9**9**9", "not a unit"),
        ("cavity.0.width=1 " + "m/m*" * 20 + "m", "not a unit"),
        ("cavity.0.width=5 -µm", "not a unit"),
        ("cavity.0.width=1 000 mm", "not a unit"),
        ("beam.gamma=1", "greater than 1"),
        ("beam.gamma=50 MeV", "plain number"),
        ("beam.charge=-1 nC", "0 or more"),
        ("run.max_steps=2.5", "whole number"),
        ("run.max_steps=true", "whole number"),
        ("run.max_steps=inf", "whole number"),
        ("run.max_steps=100,000", "comma"),
        ("run.max_steps=1e30", "at most"),
        ("output.every_steps=0", "1 or more"),
        ("beam.species=electrons", 'did you mean "electron"'),
        ("beam.points=[0, 0, 0]", "must be a list like"),
        ("beam.points=[]", "must be a list like"),
        ("beam.points=[[0,01, 0, 0]]", "must be a list like"),
        ("beam.points=[[0,5, 0, 0]]", "decimal point"),
        ("cavity.0.mode.1.name=TM1120", '"TM1_12_0"'),
    ],
)
def test_a_bad_value_is_refused_by_its_key(refusal, setting, said):
    message = refusal(setting)
    assert message.startswith(f"my.toml: {setting.partition('=')[0]}") and said in message


def test_words_and_keys_may_be_in_any_case(box):
    assert box(edit=('species = "electron"', 'Species = " Electron"')) == box()
    assert box(edit=("[beam]", "[BEAM]")) == box()
    assert box(edit=('shape = "box"', 'shape = "Box"\nQ_loaded = 5')) == box("cavity.0.q_loaded=5")


@pytest.mark.parametrize(
    ("typed", "spelt", "parts"),
    [
        ("tm110", "TM110", ("TM", 1, 1, 0)),
        ("TM1_1_0", "TM110", ("TM", 1, 1, 0)),
        ("te 011", "TE011", ("TE", 0, 1, 1)),
        ("tm1_12_0", "TM1_12_0", ("TM", 1, 12, 0)),
    ],
)
def test_mode_names_have_one_spelling(box, typed, spelt, parts):
    assert box(edit=("TM210", typed)).cavity[0].mode[1].name == spelt
    assert parse_mode_name(typed) == parts


@pytest.mark.parametrize("kind", [np.int64, np.int32, np.uint8, np.float32, np.float64])
def test_numpys_numbers_are_counts(kind):
    count = Train(frequency=1e9, count=kind(5)).count
    assert count == 5 and type(count) is int
