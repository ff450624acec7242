"""Files, syntax, settings, limits, and the JSON that checkpoints keep."""

import math
from pathlib import Path

import pytest

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import deck_from_json, deck_to_json, differences, load_deck, parse_deck


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_deck_may_be_saved_in_any_usual_way(tmp_path, box, box_text, encoding, ending):
    path = tmp_path / "mon répertoire" / "cavité 1.toml"
    path.parent.mkdir()
    path.write_bytes(box_text.replace("50 cm", "500000 µm").replace("\n", ending).encode(encoding))
    assert load_deck(path) == box()


@pytest.mark.parametrize("typed", ['"é maps/a.h5"', r"'é maps\a.h5'", r'"é maps\\a.h5"'])
def test_paths_start_from_the_deck(tmp_path, monkeypatch, box_text, typed):
    monkeypatch.chdir(tmp_path)
    Path("decks").mkdir()
    Path("decks/a.toml").write_text(f"[beam]\nfile = {typed}\n" + box_text[box_text.index("[[cavity]]") :], "utf-8")
    assert load_deck("decks/a.toml").beam.file == Path.cwd() / "decks" / "é maps" / "a.h5"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("width = 50 cm", "needs quotes"),
        ("width = 50cm", "needs quotes"),
        ("width = “50 cm”", "curly"),
        ("width = 0,5", "decimal comma"),
        ("width = .5", "a digit on each side"),
        ("width = 5.e-1", "a digit on each side"),
        ("width = −0.5", "minus sign"),
        ("width\u00a0= 0.5", "no-break space"),
        ("width = wide", "text needs quotes"),
        ("width: 0.5", "key = value"),
        ("! the width", "starts with #"),
        (r'width = "C:\Users\me"', "backslash"),
        ('shape = "box"', "given twice"),
        ('width = "50 cm', "not TOML"),
    ],
)
def test_broken_toml_is_refused_with_its_line_and_likely_cause(refusal, line, said):
    message = refusal(edit=('width = "50 cm"', line))
    assert message.startswith("my.toml: line 9: ") and said in message


def test_a_backslash_that_made_an_escape_is_noticed(refusal):
    assert "backslash" in refusal(edit=("points = [[0.0, 0.0, 0.0]]", r'file = "beams\tesla.h5"'))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("a = " + "[" * 100_000, "nested"),
        ("a = " + "{a = " * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("[" + '"a".' * 100_000 + "a]", "nested"),
        ("a = " + "1" * 100_000, "digits"),
        ("#" * 4_000_001, "at most 4 MB"),
    ],
    ids=range(6),
)
def test_a_deck_beyond_the_limits_is_not_parsed(refusal, line, said):
    assert said in refusal(edit=("[beam]", line + "\n[beam]"))


def test_brackets_and_dots_in_text_are_not_nesting(box):
    title = "[." * 50
    assert box(edit=("[beam]", f'title = "{title}"  # {title}\n[beam]')).title == title


def test_a_huge_file_is_not_read(tmp_path):
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(10**11)
    with pytest.raises(InputError, match=r"huge\.toml: a deck may have at most 4 MB"):
        load_deck(tmp_path / "huge.toml")


@pytest.mark.parametrize(
    ("settings", "edit"),
    [
        (["beam.charge=2 nC"], ('"192 nC"', "2e-9")),
        (['beam.charge = "2 nC"'], ('"192 nC"', "2e-9")),
        (["cavity.0.mode.1.q_loaded=1e5"], ('"TM210"', '"TM210"\nq_loaded = 100000')),
        (["cavity[0].mode[1].name=tm120"], ("TM210", "TM120")),
        (["cavity.0.mode.2.name=TM120"], ('"TM210"', '"TM210"\n[[cavity.mode]]\nname = "TM120"')),
        (["cavity.0.mode.1="], ('[[cavity.mode]]\nname = "TM210"', "")),
        (["cavity.0.mode.0.voltage="], ('voltage = "511 kV"', "")),
        (["beam.points.0.1=5 mm"], ("0.0, 0.0, 0.0", "0, 0.005, 0")),
        (["beam.kinetic_energy=5 MeV"], ("gamma = 50", "kinetic_energy = 5e6")),
        (["run.coupling=full"], ("[beam]", 'run.coupling = "full"\n[beam]')),
        (["title=2026"], ("[beam]", 'title = "2026"\n[beam]')),
        (["title=a=b"], ("[beam]", 'title = "a=b"\n[beam]')),
        (["beam.gamma=3", "beam.gamma=4"], ("gamma = 50", "gamma = 4")),
    ],
)
def test_a_setting_equals_an_edit_of_the_file(box, settings, edit):
    assert box(*settings) == box(edit=edit) != box()


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("beam.charge", "KEY=VALUE"),
        ("beam..charge=1", "KEY=VALUE"),
        ("beam.chrage=1", "did you mean charge?"),
        ("beam.chrage=", "did you mean charge?"),
        ("charge=1", "belongs under [beam]"),
        ("cavity.width=1", "like cavity.0"),
        ("cavity.-1.width=1", "like cavity.0"),
        ("cavity.0.mode.7.q_loaded=1", "cavity.0.mode has 2 entries"),
        ("beam.gamma.x=1", "as a whole"),
    ],
)
def test_a_bad_setting_is_quoted(refusal, setting, said):
    message = refusal(setting)
    assert f'--set "{setting}": ' in message and said in message


def test_json_keeps_every_bit_and_believes_what_was_stated(box):
    deck = box("cavity.0.width=50 m", f"beam.gamma={math.pi!r}", "run.step=0.7 mm", 'title=é "<b>"')
    assert deck_from_json(deck_to_json(deck)) == deck
    with pytest.raises(InputError, match="a bare 60"):
        deck_from_json(deck_to_json(deck), ["cavity.0.height=60"])
    with pytest.raises(InputError, match="damaged"):
        deck_from_json(deck_to_json(deck)[:-9])


def test_differences_name_the_keys(box):
    changed = ["cavity.0.mode.1.q_loaded=5", "run.max_steps=3", "beam.points.0.0=0.01", "probe.0.position=1"]
    assert differences(box(), box()) == []
    assert differences(box(), deck_from_json(deck_to_json(box()), changed)) == [
        "run.max_steps",
        "beam.points",
        "cavity.0.mode.1.q_loaded",
        "probe",
    ]


@pytest.mark.parametrize("name", examples.names())
def test_embedded_decks_load_and_describe_themselves(name):
    assert parse_deck(examples.read(name), name, Path()).cavity
    assert examples.description(name)
