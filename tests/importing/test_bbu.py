"""Thresholds of imported lattices, against Bmad's tracking code bbu. docs/validation.md has the figures."""

import math
import re
import subprocess

import pytest

from sympim_mpi import Deck, find_threshold, import_lattice

pytestmark = pytest.mark.programs

MASS = 510998.95
MODE = "lr_wake = {mode = {1.8712e9, 6e4, 1.959516e6, 0, 1, 0}}"  # Q = 3000
CAVITY = "lcavity, rf_frequency = 1.3e9, cavity_type = traveling_wave"
# With an odd number of steps, the centre lies between two of Bmad's kicks and has half of the gain.
WHOLE = f"c: {CAVITY}, n_rf_steps = 11, l = 4 * wavelength, voltage = gain, {MODE}\nlinac: line[multipass] = (c)"
SPLIT = (
    f"half: {CAVITY}, l = 2 * wavelength, voltage = gain / 2\nc: {CAVITY}, l = 0, voltage = 0, {MODE}\n"
    "linac: line[multipass] = (half, c, half)"
)
ERL = """no_digested
parameter[particle] = electron
parameter[geometry] = open
parameter[e_tot] = {energy}
beginning[beta_a] = 5
beginning[beta_b] = 5
wavelength = c_light / 1.3e9
gain = {gain}
{linac}
back: taylor, l = {periods} * wavelength, tt12 = {m12}
erl: line = (linac, back, linac)
use, erl
"""
BBU = """&bbu_params
  bbu_param%lat_filename = 'erl.bmad'
  bbu_param%bunch_freq = 1.3e9
  bbu_param%current = {current}
  bbu_param%simulation_turns_max = {turns}
  bbu_param%limit_factor = 1e6
  bbu_param%hybridize = F
  bbu_param%ran_seed = 1
/
"""


def growth(folder, current):
    """ln of the mode's growth in the second half of bbu's run. The first half holds the start's transient."""
    gains = []
    for turns in (300, 600):
        (folder / "bbu.init").write_text(BBU.format(current=current, turns=turns))
        subprocess.run(["bbu"], cwd=folder, check=True, capture_output=True, timeout=120)
        gains.append(float(re.search(r"growth_rate = *(\S+)", (folder / "for_py.txt").read_text())[1]))
    return gains[1] - gains[0]


def momentum(energy):
    return math.sqrt(energy**2 - MASS**2)


@pytest.mark.filterwarnings("ignore:.*further kick")
@pytest.mark.parametrize(
    ("energy", "gain", "linac", "is_biased"),
    [(100e6, 1e3, WHOLE, False), (10e6, 20e6, SPLIT, False), (10e6, 20e6, WHOLE, True)],
    ids=["little gain", "split cavity", "whole cavity"],
)
def test_bbu_gives_the_same_threshold_but_for_the_momentum_by_which_it_divides(
    energy, gain, linac, is_biased, tmp_path
):
    (tmp_path / "erl.bmad").write_text(ERL.format(energy=energy, gain=gain, linac=linac, periods=16, m12=5))
    import_lattice(tmp_path / "erl.bmad", tmp_path / "erl.maps")
    beam = {"kinetic_energy": energy - MASS, "charge": 1e-12, "points": [[0, 0, 0]], "train": {"frequency": 1.3e9}}
    deck = Deck(beam=beam, route={"file": tmp_path / "erl.maps"}, threshold={"max_current": 1e3})
    ours = find_threshold(deck)["threshold_A"]
    bias = momentum(energy + gain) / momentum(energy + gain / 2) if is_biased else 1
    low, high = (growth(tmp_path, share * bias * ours) for share in (0.95, 1.05))
    assert low < 0 < high
    theirs = (0.95 + 0.1 * low / (low - high)) * bias * ours
    print(f"ours {ours:.5g} A, bbu {theirs:.5g} A, ratio {theirs / ours:.5f}, p_exit/p_centre {bias:.5f}")
    assert theirs == pytest.approx(bias * ours, rel=3e-3)
