"""A model beyond its range says so, on the terminal and in the summary; within its range it is silent."""

import json

import pytest
from scipy.constants import c, pi

from sympim_mpi import Beam, Cavity, Deck, Mode, Run, Simulation, Train, examples
from sympim_mpi.deck import parse_deck

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")


def lumped(length, x=0.0, train=None, model="thick", **keys):
    mode = Mode(**{"name": "a", "frequency": "2 GHz", "r_over_q": 100} | keys)
    beam = Beam(charge="1 nC", kinetic_energy="1 GeV", points=[[x, 0, 0]], train=train)
    return Deck(run=Run(model=model), beam=beam, cavity=[Cavity(shape="lumped", length=length, mode=[mode])])


def told(deck):
    return " ".join(Simulation(deck).summary()["warnings"])


def test_a_mode_that_decays_during_the_passage_names_the_thin_model():
    thick, thin = (Simulation(lumped("1 m", q_loaded=10, model=model)).run() for model in ("thick", "thin"))
    stated = -1e-9 * 2 * pi * 2e9 * 100 / 4
    (warning,) = thick["warnings"]
    assert f"is {1 - thick['beam']['energy_gain_eV'] / stated:.0%} off" in warning
    assert '"thin"' in warning
    assert thin["beam"]["energy_gain_eV"] == pytest.approx(stated, rel=0.01, abs=0)
    assert thin["warnings"] == []


def test_a_point_charge_that_kicks_itself_names_the_thin_model():
    summary = Simulation(lumped("75 mm", x=1e-3, azimuthal=1)).run()
    peak_wake = 1e-9 * 1e-3 * (2 * pi * 2e9) ** 2 / c * 100 / 2
    (warning,) = summary["warnings"]
    assert f"kicks itself with {abs(summary['beam']['kick_x_eV']) / peak_wake:.0%} of its peak wake" in warning
    assert '"thin"' in warning


@pytest.mark.parametrize(
    "deck",
    [
        lumped("1 m", q_loaded=1e4),
        lumped("75 mm", azimuthal=1),
        lumped("80 cm", x=1e-3, azimuthal=1, q_loaded=1e4, train=Train(count=1000, frequency="1.3 GHz")),
    ],
    ids=["high Q", "on the axis", "a linac's train"],
)
def test_a_lumped_shape_that_does_no_harm_is_not_mentioned(deck):
    assert told(deck) == ""


@pytest.mark.parametrize(
    ("train", "slip"),
    [
        ({"count": 100, "frequency": "3 MHz"}, "120°"),
        ({"count": 1000, "frequency": "333.333 MHz"}, "0.00216°"),
        ({"count": 10, "frequency": "333.333 MHz"}, None),
        ({"count": 100, "frequency": "1 MHz"}, None),
        ({"count": 100, "frequency": "3 MHz", "pattern": [1, 0, 0]}, None),
        ({"count": 1, "frequency": "3 MHz"}, None),
    ],
)
def test_a_bunch_rate_that_is_no_subharmonic_is_named(train, slip):
    text = told(lumped("5 cm", train=Train(**train), q_loaded=1e6, generator_power="1 kW"))
    assert f"meets it {slip} from the one before" in text if slip else text == ""


def test_lost_charge_is_counted_by_weight(tmp_path):
    rows = "x[mm] y[mm] z[mm] px[MeV/c] py[MeV/c] pz[MeV/c] weight[pC]\n0 0 0 0 0 10 {}\n0 0 0 1 0 10 1\n"

    def warnings(kept):
        (tmp_path / "bunch.dat").write_text(rows.format(kept))
        cavity = Cavity(shape="pillbox", radius="2 cm", length="30 cm", mode=[Mode(name="TM010")])
        summary = Simulation(Deck(beam=Beam(file=tmp_path / "bunch.dat"), cavity=[cavity])).run()
        assert summary["beam"]["lost"] == 1
        return " ".join(summary["warnings"])

    assert "5% of the charge was lost" in warnings(19)
    assert "lost" not in warnings(9999)


def test_a_trains_losses_are_told():
    beam = Beam(
        charge="1 pC",
        gamma=20,
        points=[[0, 0, 0], [0.015, 0, 0]],
        slope_x=0.03,
        train=Train(count=3, frequency="1 MHz"),
    )
    cavity = Cavity(shape="pillbox", radius="2 cm", length="30 cm", mode=[Mode(name="TM010")])
    assert "50% of" in " ".join(Simulation(Deck(beam=beam, cavity=[cavity])).run()["warnings"])


def test_a_tubes_gain_is_called_unsettled_until_it_has_settled(tmp_path):
    settings = ["beam.macroparticles=16", "run.steps_per_period=20", "cavity.0.mode.0.generator_power=2 W"]
    simulation = Simulation(parse_deck(examples.read("klystron"), "klystron", tmp_path, settings))
    simulation.step(round(30e-9 / simulation.summary()["step_s"]))
    early, late = simulation.summary(), simulation.run()
    (warning,) = [text for text in early["warnings"] if "has not settled" in text]
    lacking = 1 - early["tube"]["output_power_W"] / late["tube"]["output_power_W"]
    assert float(warning.split("about ")[1].split("%")[0]) / 100 == pytest.approx(lacking, abs=0.1)
    assert not any("settled" in text for text in late["warnings"])


def test_the_balance_is_also_given_against_the_energy_exchanged():
    """The stored joules are a million times what the bunch takes."""
    beam = Beam(charge="1 pC", kinetic_energy="100 keV", points=[[0, 0, 0]])
    cavity = Cavity(shape="pillbox", radius="9 cm", length="4 cm", mode=[Mode(name="TM010", voltage="1 MV")])
    summary = Simulation(Deck(run=Run(steps_per_period=20), beam=beam, cavity=[cavity])).run()
    energy = summary["energy"]
    taken, given = 1e-12 * summary["beam"]["energy_gain_eV"], energy["initial_J"] - energy["stored_J"]
    assert energy["exchange_error"] == pytest.approx(abs(taken - given) / max(taken, given), rel=1e-4, abs=0)
    assert energy["exchange_error"] > 1e5 * energy["relative_error"]


def test_warnings_reach_the_terminal_and_outlast_a_restart(cli, tmp_path):
    settings = ["--set", "beam.train.count=3", "--set", "beam.train.frequency=3MHz", "--set", "beam.macroparticles=4"]
    result = cli("run", "driven_train", "--output", "out", "--stop-after", "5", *settings)
    assert "warning:" in result.stderr
    assert "subharmonic" in result.stderr
    assert cli("restart", "out").returncode == 0
    assert "subharmonic" in json.loads((tmp_path / "out/summary.json").read_text())["warnings"][0]


def test_particles_per_rank_are_those_that_the_ranks_hold(mpirun, tmp_path):
    """Both particles that hit the wall are the second rank's, and a restart on as many ranks deals nothing anew."""
    (tmp_path / "deck.toml").write_text("""
        [beam]
        charge = "1 pC"
        gamma = 20
        slope_x = 0.03
        points = [[0, 0, 0], [0.019, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0], [0.019, 0, 0]]

        [[cavity]]
        shape = "pillbox"
        radius = "2 cm"
        length = "30 cm"
        mode = [{ name = "TM010" }]
    """)
    assert (
        mpirun(
            "run", "deck.toml", "--output", "out", "--set", "run.steps_per_period=100", "--stop-after", "200"
        ).returncode
        == 75
    )
    assert json.loads((tmp_path / "out/summary.json").read_text())["particles_per_rank"] == [3, 3]
    assert mpirun("restart", "out").returncode == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["particles_per_rank"] == [3, 1]
