"""A short, seeded run of the fuzzer, in a process of its own because it caps that process's memory."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sympim_mpi.base.errors import InputError
from tests.formats import fuzzer


@pytest.mark.parametrize("folder", sorted(path.name for path in fuzzer.SAMPLES.iterdir()))
def test_a_mutated_sample_gives_a_result_or_a_message(folder, tmp_path):
    command = [sys.executable, fuzzer.__file__, folder, "--rounds", "30", "--scratch", str(tmp_path)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r": [1-9]\d* read, [1-9]\d* refused, 0 failed", result.stdout)


def test_the_fuzzer_notices_a_traceback_a_hang_and_a_vague_message(monkeypatch, tmp_path):
    def hang(_):
        while True:
            pass

    def vague(_):
        raise InputError("something is wrong")

    monkeypatch.setattr(fuzzer, "SECONDS", 0.05)
    assert "ZeroDivisionError" in fuzzer.outcome(lambda _: 1 / 0, tmp_path / "a")
    assert "no answer" in fuzzer.outcome(hang, tmp_path / "a")
    assert "names no file" in fuzzer.outcome(vague, tmp_path / "a")
