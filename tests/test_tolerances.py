"""A comparison of small quantities in a test can fail. The guards are in conftest.py."""

import shutil
from pathlib import Path

import pytest


def test_approx_has_no_absolute_tolerance_unless_one_is_stated():
    picocoulomb = 1e-12
    assert 1.5 * picocoulomb != pytest.approx(picocoulomb)
    assert 1.5 * picocoulomb != pytest.approx(picocoulomb, rel=0.1)
    assert [1, 0.5 * picocoulomb] != pytest.approx([1, 0])
    assert (1 + 1e-7) * picocoulomb == pytest.approx(picocoulomb)
    assert 1.5 * picocoulomb == pytest.approx(picocoulomb, abs=picocoulomb)


def test_a_file_that_relies_on_numpys_absolute_tolerance_is_refused(mpirun, tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    for name, call in (("hidden", "allclose(1e-9, 2e-9)"), ("stated", "allclose(1e-9, 1e-9, atol=0)")):
        (tmp_path / f"test_{name}.py").write_text(f"import numpy as np\ndef test():\n    assert np.{call}\n")
    result = mpirun.start("-m", "pytest", "-q", ranks=None).wait()
    assert "test_hidden.py:3: allclose has an absolute tolerance" in result.stdout
    assert "1 passed, 1 error" in result.stdout
