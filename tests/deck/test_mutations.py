"""Whatever is done to a deck, the outcome is a deck that survives a checkpoint, or one short message."""

import json
import re
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import deck_from_json, deck_to_json, load_deck, parse_deck
from sympim_mpi.deck.table import headers

DECK = """\
title = "Every table"
[run]
step = "1 mm"
[beam]
charge = "1 nC"
kinetic_energy = "5 MeV"
macroparticles = 1e3
sigma_x = 1e-3
beta_y = "10 m"
emittance_y = "1 mm mrad"
sigma_z = "50 µm"
[beam.train]
frequency = "650 MHz"
pattern = [1, 0.5, 0]
[[cavity]]
shape = "pillbox"
radius = "9 cm"
length = 0.1
max_index = [1, 2, 3]
[[cavity.mode]]
name = "TM110"
polarization_deg = 30
[[cavity]]
shape = "map"
mode = [{name = "pi", file = 'maps\\ez.dat', file_columns = ["z mm", "Ez"], peak_field = "20 MV/m"}]
mode_table = {file = "homs.csv", convention = "bmad"}
[[arc]]
time = "20 ns"
matrix = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
[[probe]]
position = 0.05
[checkpoint]
every = "30 min"
"""
TOKENS = re.findall(r"\w+|\W", DECK)
KEYS = sorted({name for table in headers() for name in table.model_fields})
PLACES = [
    "",
    "run.",
    "beam.",
    "beam.train.",
    "cavity.0.",
    "cavity.1.",
    "cavity.0.mode.0.",
    "cavity.1.mode.0.",
]
ODD = ["nan", "-inf", "true", "1e400", "-1", "0", "[]", "{}", "[[]]", "[{}]", "1979-05-27", '""', '"\\u0000"']

units = st.lists(st.sampled_from([*"msV%°hµkMe/*^-12 ", "Hz", "eV", "rad", "deg", "min", "**"]), max_size=4)
numbers = st.one_of(st.integers().map(str), st.floats().map(str), st.sampled_from(["1", "0.01", "3"]))
values = st.one_of(
    numbers,
    st.sampled_from(ODD),
    st.builds(lambda number, unit: f"{number} {''.join(unit)}", numbers, units),
    st.lists(st.integers(-1, 9), max_size=4).map(json.dumps),
    st.text(max_size=8),
)
paths = st.one_of(
    st.builds(str.__add__, st.sampled_from(PLACES), st.sampled_from(KEYS)),
    st.sampled_from(
        [place + name for place, table in zip(PLACES, [*headers()][:4], strict=False) for name in table.model_fields]
    ),
    st.sampled_from(["cavity.0.radius", "arc.0.matrix.1.2", "cavity.1.mode.0.file", "cavity.1.mode.0.name"]),
    st.lists(st.sampled_from(["cavity", "mode", "arc", "matrix", "beam", "0", "1", "2"]), max_size=5).map(".".join),
)
seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)


def check(read):
    try:
        deck = read()
    except InputError as error:
        message = str(error)
        assert "my.toml: " in message and "\n" not in message and len(message) < 700
    else:
        assert deck_from_json(deck_to_json(deck)) == deck


def test_the_unchanged_deck_is_sound():
    assert len(parse_deck(DECK, "my.toml", Path()).cavity) == 2


@seeded
@given(st.lists(st.tuples(st.integers(0, len(TOKENS) - 1), st.sampled_from(TOKENS + KEYS) | values), max_size=3))
def test_changed_text(changes):
    tokens = list(TOKENS)
    for index, token in changes:
        tokens[index] = token
    check(lambda: parse_deck("".join(tokens), "my.toml", Path()))


@seeded
@given(st.lists(st.builds("{}={}".format, paths, values), min_size=1, max_size=2))
def test_any_settings(changes):
    check(lambda: parse_deck(DECK, "my.toml", Path(), changes))


@settings(seeded, max_examples=150)
@given(
    st.sampled_from(["utf-8", "utf-16"]),
    st.integers(0, len(DECK)),
    st.integers(0, 2000),
    st.binary(max_size=3),
)
def test_damaged_bytes(tmp_path_factory, encoding, start, length, filling):
    path, data = tmp_path_factory.getbasetemp() / "my.toml", DECK.encode(encoding)
    path.write_bytes(data[:start] + filling + data[start + length :])
    check(lambda: load_deck(path))
