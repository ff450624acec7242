import json
from pathlib import Path

import pytest

from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.run import runner

FIXTURE = Path(__file__).with_name("format_1")
# A tenth of the step's error, (ωh)²/6 of the highest mode. Transverse fields take the stages in another order now.
STEP_ERROR = 4e-4


def test_a_checkpoint_of_format_1_continues_to_the_result_of_its_day(tmp_path):
    with pytest.warns(ModelWarning, match="history up to step 290 is absent"):
        summary, _ = runner.restart(FIXTURE / "checkpoint.h5", [], Ranks.alone(), output=tmp_path)
    expected = json.loads((FIXTURE / "summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("finished", expected["steps"])
    for field in ("energy_gain_eV", "kick_x_eV"):
        assert summary["beam"][field] == pytest.approx(expected["beam"][field], rel=STEP_ERROR, abs=0)
    for mode, expected_mode in zip(summary["modes"], expected["modes"], strict=True):
        assert mode["energy_J"] == pytest.approx(expected_mode["energy_J"], rel=STEP_ERROR, abs=0)
