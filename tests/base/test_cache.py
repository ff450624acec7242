import numba
import pytest

from sympim_mpi.base import cache
from sympim_mpi.kernel.compiler import jit


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path / "scratch"))


def test_each_processor_has_its_own_folder_outside_the_install(tmp_path, monkeypatch):
    here = jit.kernel_folder()
    monkeypatch.setattr(numba.config, "CPU_NAME", "haswell")
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "+avx2,+fma")
    assert jit.kernel_folder() != here
    assert jit.kernel_folder().parent == here.parent == tmp_path / "cache" / "sympim-mpi"


def test_a_change_in_any_kernel_file_changes_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    (tmp_path / "kernel").mkdir()
    (tmp_path / "kernel/maps.py").write_text("one")
    before = jit.kernel_folder()
    (tmp_path / "kernel/maps.py").write_text("two")
    assert jit.kernel_folder() != before


def test_without_a_home_it_uses_scratch_space_and_then_no_cache(tmp_path):
    (tmp_path / "cache").write_text("not a folder")
    folder = jit.kernel_folder()
    assert folder.is_relative_to(tmp_path / "scratch")
    folder.rmdir()
    folder.write_text("not a folder")
    assert jit.kernel_folder() is None
