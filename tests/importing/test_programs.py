"""How the import treats the program, the user's folder and the user's words."""

import os
import shutil
import time
from pathlib import Path

import pytest

from sympim_mpi import InputError, RunError, import_lattice
from sympim_mpi.importing import tao

LATTICES = Path(__file__).parent / "lattices"
ODD = 'it\'s a "$HOME" @, `x`; &end !é'


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_command_prints_what_a_deck_needs(cli, script, replaying):
    program = script("tao", replaying("erl.bmad"))
    for _ in range(2):  # its own file is replaced
        result = cli("import", LATTICES / "erl.bmad", "--output", "new/erl.maps", "--with", program)
        assert (result.returncode, result.stderr) == (0, "")
    assert "1 (2): CAV" in result.stdout
    assert "9.489001 MeV to" in result.stdout


def test_a_file_of_the_users_is_not_replaced(tmp_path):
    (tmp_path / "deck.toml").write_text("title = 'mine'")
    with pytest.raises(InputError, match="is no imported lattice"):
        import_lattice(LATTICES / "erl.bmad", tmp_path / "deck.toml")
    assert (tmp_path / "deck.toml").read_text() == "title = 'mine'"


@pytest.mark.parametrize(("name", "advice"), [("erl.bmad", 'conda-forge "bmad'), ("linac.lte", "conda-forge elegant")])
def test_a_missing_program_is_told_with_how_to_install_it(name, advice, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=advice):
        import_lattice(LATTICES / name, tmp_path / "maps", energy=1e7)


@pytest.mark.parametrize("name", ["erl.bmad", "linac.lte", "ring.madx"])
@pytest.mark.parametrize("status", [0, 3])
def test_a_failure_shows_the_programs_last_lines(name, status, script, tmp_path):
    program = script("broken", f"seq 100; echo 'no element Q7 in sympim_lattice' >&2; exit {status}")
    with pytest.raises(InputError, match=rf"(?s)last lines were:\n    90\n.*no element Q7 in {name}$"):
        import_lattice(LATTICES / name, tmp_path / "maps", program=program, energy=1e7)
    assert not (tmp_path / "maps").exists()


@pytest.mark.parametrize("name", ["erl.bmad", "linac.lte"])
def test_a_program_that_hangs_is_stopped_with_what_it_started(name, script, tmp_path):
    os.mkfifo(alive := tmp_path / "alive")
    reader = os.open(alive, os.O_RDONLY | os.O_NONBLOCK)
    program = script("slow", f"sleep 60 > '{alive}' &\necho thinking\nwait")
    with pytest.raises(RunError, match=r"(?s)not finished after 1 s.*thinking"):
        import_lattice(LATTICES / name, tmp_path / "maps", program=program, energy=1e7, timeout=1)
    started = time.monotonic()
    os.set_blocking(reader, True)
    assert os.read(reader, 1) == b""  # which waits until nobody holds the other end
    assert time.monotonic() - started < 30
    os.close(reader)


@pytest.mark.parametrize("line", ["a; system, 'ls'", 'a", output=x', "a b", "a\nquit", "-init", ""])
def test_a_line_that_is_no_plain_name_never_reaches_a_program(line, script, tmp_path):
    program = script("tao", f"touch '{tmp_path}/ran'")
    with pytest.raises(InputError, match="cannot be named"):
        import_lattice(LATTICES / "erl.bmad", tmp_path / "maps", program=program, line=line)
    assert not (tmp_path / "ran").exists()


def test_an_import_that_misses_the_programs_own_matrix_writes_nothing(script, replaying, tmp_path, monkeypatch):
    plain = tao.converted
    monkeypatch.setattr(tao, "converted", lambda *matrices: plain(*matrices) * 1.0002)
    with pytest.raises(RunError, match="fails its own check"):
        import_lattice(LATTICES / "erl.bmad", tmp_path / "maps", program=script("tao", replaying("erl.bmad")))
    assert not (tmp_path / "maps").exists()


@pytest.mark.parametrize(
    ("name", "calling", "options"),
    [
        pytest.param("erl.bmad", "call, file = ../common/erl.bmad\n", {"line": "erl"}, marks=pytest.mark.programs),
        pytest.param(
            "linac.lte",
            'D0: DRIF\n#include: "../common/linac.lte"\n',
            {"line": "both", "energy": 1e7},
            marks=pytest.mark.programs,
        ),
        ("ring.madx", 'call, file="../common/ring.madx";\nquit;\n', {"line": "ring"}),
    ],
)
def test_any_path_serves_and_the_users_folder_is_left_as_it_was(name, calling, options, tmp_path):
    home = tmp_path / ODD
    (home / "top").mkdir(parents=True)
    shutil.copytree(LATTICES, home / "common")
    (lattice := home / "top" / f"{ODD}{Path(name).suffix}").write_text(calling)
    (home / "top" / "optics.tfs").write_text("an earlier result, which ring.madx would replace")
    before = contents(home)
    found = import_lattice(lattice, tmp_path / "maps", **options)
    assert found["line"] == options["line"].upper()
    assert found["passages"] > 0
    assert contents(home) == before


@pytest.mark.parametrize(
    ("name", "text"),
    [
        pytest.param(
            "a.bmad", "parameter[geometry] = open\nd: drift, l=3\nl: line=(d)\nuse, l\n", marks=pytest.mark.programs
        ),
        pytest.param("a.lte", "D: DRIF, L=3\nL: LINE=(D)\n", marks=pytest.mark.programs),
        ("a.madx", "d: drift, l=3;\nl: line=(d);\n"),
    ],
)
def test_the_energy_is_asked_for_where_the_file_states_none(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="with --energy"):
        import_lattice(tmp_path / name, tmp_path / "maps")
    found = import_lattice(tmp_path / name, tmp_path / "maps", energy="510.99895 keV")
    assert found["flight_time_s"] == pytest.approx(3 / (0.75**0.5 * 299792458))


@pytest.mark.programs
def test_a_mode_with_a_phase_is_refused(tmp_path):
    (tmp_path / "a.bmad").write_text((LATTICES / "erl.bmad").read_text().replace("e6, 0, 1, 0}", "e6, 0.25, 1, 0}"))
    with pytest.raises(InputError, match="cavity CAV has a phi"):
        import_lattice(tmp_path / "a.bmad", tmp_path / "maps")


@pytest.mark.programs
def test_elegants_calculator_knows_its_usual_words_without_a_file_of_them(tmp_path, monkeypatch):
    monkeypatch.delenv("RPN_DEFNS", raising=False)
    ones = [
        "45 dtan",
        "3 4 hypot 5 /",
        "1 7 min2",
        "1 -7 max2",
        "-2 abs 2 rec mult",
        "10 log",
        "0 cosh",
        "0.6 p.beta 0.75 /",
    ]
    ones += ["0.75 beta.p 0.6 /", "1 datan 45 /", "c_mks 299792458 /", "7 3 mod", "1 tanh 1 sinh / 1 cosh *"]
    drifts = "".join(f'D{n}: DRIF, L="{words}"\n' for n, words in enumerate(ones))
    (tmp_path / "a.lte").write_text(drifts + f"L: LINE=({','.join(f'D{n}' for n in range(len(ones)))})\n")
    assert import_lattice(tmp_path / "a.lte", tmp_path / "maps", energy=1e7)["length_m"] == pytest.approx(len(ones))
