"""Version 1 of the file that `import` writes. The fixtures are never made again."""

from pathlib import Path

import pytest

from sympim_mpi import Deck, InputError, find_threshold, route_optics
from sympim_mpi.formats.lattices import read_lattice
from sympim_mpi.formats.lattices.maps_file import as_text, parse_maps, read_maps

STORED = Path(__file__).parent / "maps_1"


def deck_of(name, energy, **route):
    beam = {"kinetic_energy": energy, "charge": 1e-12, "points": [[0, 0, 0]], "train": {"frequency": 1.3e9}}
    return Deck(beam=beam, route={"file": STORED / name, **route}, threshold={"max_current": 1e3})


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_the_stored_files_give_what_they_gave():
    assert find_threshold(deck_of("erl_bmad.maps", 9489001.05))["threshold_A"] == pytest.approx(15.8873, rel=1e-4)
    assert route_optics(deck_of("ring_lte.maps", 999.489001e6)).summary["tune_x"] == pytest.approx(2.6551748)
    assert read_lattice(STORED / "ring_lte.maps").radiation["damping_time_z"] == pytest.approx(3.187975e-3)
    passages = route_optics(deck_of("linac_lte.maps", 1e7, multipass=["LINAC"])).passages
    assert passages["pass"][passages["name"] == "HOM"].tolist() == [1, 2]


def test_any_name_comes_back_as_it_was_written():
    maps = read_maps(STORED / "linac_lte.maps")
    maps.source = maps.cavity[0].name = 'a "b" \\ \n\x7f é 𝛽 = [[step]]'
    maps.step[0].lines = {"a.b c": 1}
    assert parse_maps(as_text(maps), STORED) == maps


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_may_be_saved_again_on_windows(encoding, tmp_path):
    (tmp_path / "a.txt").write_text((STORED / "erl_bmad.maps").read_text(), encoding=encoding, newline="\r\n")
    assert read_lattice(tmp_path / "a.txt").path == read_lattice(STORED / "erl_bmad.maps").path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "reads up to 1. Upgrade"),
        ("cavity = 1", "cavity = 7", "step 2: there is no cavity with number = 7"),
        ("\ntime = ", "\ntmie = ", "step 1 map time: Field required"),
        ("[1, 1.5, 0,", "[1, nan, 0,", "step 1 map matrix 1 2"),
        ("[1, 1.5, 0,", "[1, 1.5,", "at least 6 items"),
        ("rest_energy = ", "rest_energy = -", "rest_energy"),
    ],
)
def test_damage_is_named(old, new, message, tmp_path):
    (tmp_path / "a").write_text((STORED / "erl_bmad.maps").read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        read_lattice(tmp_path / "a")


def test_no_file_that_is_cut_short_is_read(tmp_path):
    lines = (STORED / "erl_bmad.maps").read_text().splitlines(keepends=True)
    for count in range(3, len(lines)):
        (tmp_path / "a").write_text("".join(lines[:count]))
        with pytest.raises(InputError):
            read_lattice(tmp_path / "a")
