import sys
from importlib import metadata

import pytest

from sympim_mpi import InputError
from sympim_mpi.cavity.walls import cache, solver
from sympim_mpi.cavity.walls.problem import Problem
from tests.walls import PILLBOX

PROBLEM = Problem(PILLBOX, 1.6e9, 1)


@pytest.fixture
def solves(tmp_path, monkeypatch):
    """The problems that reach the solver, with the cache in the test's folder."""
    asked, solve = [], solver.solve
    (tmp_path / "walls").mkdir()
    monkeypatch.setattr("sympim_mpi.base.cache.cache_folder", lambda name: tmp_path / name)
    monkeypatch.setattr(solver, "solve", lambda problem: asked.append(problem) or solve(problem))
    return asked


def as_bytes(solved):
    return {name: values.tobytes() for name, values in solved.to_arrays().items()}


def test_a_wall_is_solved_once_for_each_setting(solves):
    first, second = cache.solved_wall(PROBLEM), cache.solved_wall(PROBLEM)
    assert as_bytes(first) == as_bytes(second)
    assert len(cache.cross_section(PROBLEM).electric) == len(first.modes) == 2
    others = [PROBLEM._replace(max_azimuthal=0), PROBLEM._replace(shape=PILLBOX.widened(1 + 1e-12))]
    for other in others:
        cache.solved_wall(other)
    assert solves == [PROBLEM, *others]


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:300] + bytes(9) + data[309:]]
)
def test_a_damaged_file_is_solved_again(solves, tmp_path, damage):
    first = cache.solved_wall(PROBLEM)
    (path,) = (tmp_path / "walls").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert as_bytes(cache.solved_wall(PROBLEM)) == as_bytes(first)
    assert len(solves) == 2


def test_a_cache_that_cannot_be_written_costs_only_time(solves, tmp_path):
    (tmp_path / "walls").rmdir()
    (tmp_path / "walls").write_text("a file in the folder's place")
    assert len(cache.solved_wall(PROBLEM).modes) == 2


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_FILES"])
def test_a_full_cache_drops_the_oldest(solves, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(f"sympim_mpi.base.cache.{limit}", 1)
    newest = PROBLEM._replace(max_azimuthal=0)
    for problem in (PROBLEM, newest, newest):
        cache.solved_wall(problem)
    assert (len(solves), len(list((tmp_path / "walls").iterdir()))) == (2, 1)


def test_too_many_modes_are_refused_before_meshing(solves):
    with pytest.raises(InputError, match=r"about [\d,]+ modes under max_frequency = 2e\+12 Hz.*node that has 64 GB"):
        cache.solved_wall(PROBLEM._replace(max_frequency=2e12), 64e9)
    assert solves == []


def test_without_the_solver_the_message_gives_the_command(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", missing)
    with pytest.raises(InputError) as error:
        cache.solved_wall(PROBLEM)
    assert f"{sys.executable} -m pip install ngsolve" in str(error.value).replace("'", "")
