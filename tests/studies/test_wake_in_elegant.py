"""The manual's lines for elegant, run in elegant: a bunch loses and is kicked as the summary's factors say."""

import os
import re
import subprocess
from pathlib import Path

import pysdds
import pytest

from sympim_mpi import Deck, compute_wake
from sympim_mpi.importing.elegant import write_rpn_words

pytestmark = pytest.mark.programs

MANUAL = Path(__file__).parents[2] / "docs" / "wake.md"
CHARGE, SIGMA, MOMENTUM, OFFSETS = 1e-9, 0.03, 1e9, (1e-3, -2e-3)
COMMANDS = f"""&run_setup lattice=a.lte, p_central_mev={MOMENTUM / 1e6}, final=a.fin &end
&run_control n_steps=1 &end
&bunched_beam n_particles_per_bunch=40000, sigma_s={SIGMA}, distribution_cutoff[0]=5, 5, 5, halton_sequence[0]=1, 1, 1,
  centroid[0]={OFFSETS[0]}, 0, {OFFSETS[1]}, 0, 0, 0 &end
&track &end
"""
MODES = [
    {"name": "monopole", "frequency": 1.3e9, "r_over_q": 100, "q_loaded": 300},
    {"name": "x", "frequency": 1.8e9, "r_over_q": 40, "q_loaded": 200, "azimuthal": 1, "polarization_deg": 0},
    {"name": "y", "frequency": 1.7e9, "r_over_q": 70, "q_loaded": 200, "azimuthal": 1, "polarization_deg": 90},
]


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")  # the list of modes is short
@pytest.mark.parametrize("elements", ["WZ, WT", "ZZ, ZT"])
def test_elegant_gives_the_loss_and_the_kicks_of_the_summary(elements, tmp_path):
    beam = {"charge": CHARGE, "kinetic_energy": MOMENTUM, "points": [[0, 0, 0]]}
    deck = Deck(beam=beam, cavity=[{"shape": "lumped", "length": 0.08, "mode": MODES}])
    summary = compute_wake(deck, folder := tmp_path / "wake", sigma_z=SIGMA)
    lines = re.search(r"```lte\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)[1]
    (folder / "a.lte").write_text(f"{lines}Q: CHARGE, TOTAL={CHARGE}\nL: LINE=(Q, {elements})\n")
    (folder / "a.ele").write_text(COMMANDS)
    write_rpn_words(folder / "words.rpn")
    environment = os.environ | {"RPN_DEFNS": "words.rpn"}
    run = subprocess.run(["elegant", "a.ele"], cwd=folder, env=environment, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stdout[-1000:] + run.stderr
    final = {item.name: item.data[0] for item in pysdds.read(str(folder / "a.fin")).parameters}
    found = [-final["Cdelta"], final["Cxp"] / OFFSETS[0], final["Cyp"] / OFFSETS[1]]
    factors = [summary[name] for name in ("loss_factor_V_per_C", "kick_factor_x_V_per_C_m", "kick_factor_y_V_per_C_m")]
    assert [value * MOMENTUM / CHARGE for value in found] == pytest.approx(factors, rel=0.01)
