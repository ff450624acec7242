import json
import re
from math import sqrt

import pytest

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.cli import main
from sympim_mpi.deck import parse_deck
from sympim_mpi.studies.compare import run_comparison

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.base.errors.ModelWarning")

DECK = """
[beam]
charge = "1 nC"
kinetic_energy = "1 GeV"
macroparticles = 200
sigma_x = "2 mm"
sigma_y = "2 mm"
sigma_z = "5 mm"
emittance_x = "1 mm mrad"
emittance_y = "1 mm mrad"
offset_x = "5 mm"

[[cavity]]
shape = "pillbox"
radius = "9 cm"
length = "10 cm"
mode = [{ name = "TM010", voltage = "1 MV", phase_deg = 30 }, { name = "TM110" }, { name = "TM011" }]
"""


@pytest.fixture
def compare(tmp_path):
    def call(*settings, folder="out", **flags):
        return run_comparison(parse_deck(DECK, "deck", tmp_path, settings), tmp_path / folder, Ranks.alone(), **flags)

    return call


def test_the_models_agree_for_a_stiff_beam(compare):
    # With more charge the spreads part, since the models differ in the wake within a bunch.
    result = compare("beam.charge=10 pC", "beam.sigma_x=1 mm", "beam.sigma_y=1 mm", "run.steps_per_period=200")
    for name in ("energy_gain_eV", "energy_spread_eV"):
        assert abs(result["beam"][name]["linear_difference"]) < 2e-3, name
        assert abs(result["beam"][name]["relative_difference"]) < 2e-3, name
    assert [mode["name"] for mode in result["modes"]] == ["TM010", "TM110", "TM011"]
    assert all(abs(mode["energy_J"]["relative_difference"]) < 5e-3 for mode in result["modes"])


def test_the_models_agree_on_the_emittance_of_a_short_bunch(compare):
    result = compare("beam.charge=10 pC", "beam.sigma_x=0.5 mm", "beam.sigma_z=0.05 mm", "beam.offset_x=0")
    assert abs(result["beam"]["emittance_x_m"]["linear_difference"]) < 2e-3
    assert abs(result["beam"]["emittance_x_m"]["relative_difference"]) < 2e-3


def test_a_map_warns_of_the_emittance_that_it_leaves_out(compare):
    with pytest.warns(ModelWarning, match="its RF focusing changes along the bunch") as caught:
        settings = "beam.charge=0", "beam.offset_x=0", "beam.macroparticles=4000", "cavity.0.mode.0.phase_deg=0"
        result = compare(*settings)["beam"]["emittance_x_m"]
    said = next(found for each in caught if (found := re.search(r"adds up to (\S+) m", str(each.message))))
    assert sqrt(result["thick"] ** 2 - result["linear"] ** 2) == pytest.approx(float(said[1]), rel=0.15, abs=0)


def test_the_models_differ_for_a_slow_beam(compare):
    result = compare("beam.kinetic_energy=250 keV", "cavity.0.mode.0.voltage=300 kV", "beam.sigma_z=0.1 mm")
    gain = result["beam"]["energy_gain_eV"]
    # The thin lens gives V cos φ, but for the bunch's offset.
    assert gain["thin"] == pytest.approx(300e3 * sqrt(3) / 2, rel=0.03)
    assert gain["relative_difference"] == pytest.approx(gain["thin"] / gain["thick"] - 1)
    assert abs(gain["relative_difference"]) > 0.1


def test_a_stopped_comparison_resumes(compare):
    assert compare(stop_after=10)["status"] == "stopped"
    with pytest.raises(InputError, match="already holds results"):
        compare()
    assert compare(resume=True) == compare(folder="unbroken")


def test_a_run_that_ends_inside_the_cavity_has_no_figures_at_the_exit(compare):
    figures = compare("run.max_steps=5")["beam"]["emittance_x_m"]
    assert (figures["thick"], figures["linear_difference"], figures["relative_difference"]) == (None, None, None)


def test_a_thin_deck_is_refused(compare):
    with pytest.raises(InputError, match=r"run\.model"):
        compare("run.model=thin")


def test_the_command_prints_what_it_writes(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for variable in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.setenv(variable, "1")  # main() would set them for good
    (tmp_path / "deck.toml").write_text(DECK)
    for flags, status in ((["--stop-after", "9"], 75), (["--resume"], 0)):
        with pytest.raises(SystemExit) as end:
            main(["compare", "deck.toml", *flags])
        assert end.value.code == status
    gain = json.loads((tmp_path / "results/deck/summary.json").read_text())["beam"]["energy_gain_eV"]
    (row,) = (line for line in capfd.readouterr().out.splitlines() if line.startswith("Energy gain"))
    assert row.split()[2:8:2] == [f"{gain[model] / 1e3:.5g}" for model in ("thick", "linear", "thin")]
    for model in ("thick", "linear", "thin"):
        own = json.loads((tmp_path / f"results/deck/{model}/summary.json").read_text())
        assert own["beam"]["energy_gain_eV"] == gain[model]
