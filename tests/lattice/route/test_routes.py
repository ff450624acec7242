"""Routes: what a path means, and how bunches get along it."""

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Arc, Beam, Cavity, Deck, Element, Mode, Probe, Route, Run, Simulation, Train, examples
from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import runner

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

F, REST = 1.3e9, 510998.95069
MODELS = ("thick", "linear", "thin")
MIXED = [(), ("run.model=linear",), ("run.model=thin",), ("cavity.0.model=thin",), ("cavity.1.model=linear",)]


def cavity(name="C", length=0.1, **mode):
    keys = {"name": "main", "frequency": F, "r_over_q": 100} | mode
    return Cavity(name=name, shape="lumped", length=length, mode=[Mode(**keys)])


def drift(name, length):
    return Element(name=name, kind="drift", length=length)


def run(deck):
    simulation = Simulation(deck)
    return simulation.run(), simulation.history()


def point(**keys):
    return Beam(**{"charge": 0, "kinetic_energy": "1 GeV", "points": [[0, 0, 0]]} | keys)


def test_each_mention_is_a_cavity_of_its_own_but_a_multipass_line_is_one():
    def cavities(**route):
        lines = {"pair": ["2*c"], "Linac": ["pair", "d", "pair"]}
        deck = Deck(beam=point(), cavity=[cavity()], element=[drift("D", 1)], lines=lines, route=Route(**route))
        return len(Simulation(deck).summary()["modes"])

    assert cavities(path=["3*linac", "C"]) == 13
    assert cavities(path=["3*linac", "C"], multipass=["LINAC"]) == 5
    assert cavities(path=["3*linac", "C"], multipass=["pair"]) == 3


@pytest.mark.parametrize("model", MODELS)
def test_a_deck_with_arcs_is_the_same_as_its_route(model):
    matrix = [[0, 3, 0, 0], [-1 / 3, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    dipole = cavity(azimuthal=1, frequency=1.9e9, q_loaded=1e4)
    common = {"beam": point(charge=1e-8, offset_x=1e-3, train=Train(count=30, frequency=F)), "run": Run(model=model)}
    with_arcs = Deck(**common, cavity=[dipole], arc=[Arc(time=1e-8, matrix=matrix)])
    arc = Element(name="arc", kind="matrix", time=1e-8 - 0.1 / (c * np.sqrt(1 - (1 + 1e9 / REST) ** -2)), matrix=matrix)
    routed = Deck(**common, cavity=[dipole], element=[arc], route=Route(path=["C", "arc", "C"], multipass=["C"]))
    one, other = (run(deck)[0] for deck in (with_arcs, routed))
    assert other["beam"]["kick_x_eV"] == pytest.approx(one["beam"]["kick_x_eV"], rel=1e-9)
    assert other["modes"][0]["energy_J"] == pytest.approx(one["modes"][0]["energy_J"], rel=1e-9)


def test_a_kilometre_of_drift_takes_no_more_steps_than_a_metre():
    def through(length):
        elements, route = [drift("d", length)], Route(path=["C", "d", "C"])
        return run(Deck(beam=point(), cavity=[cavity(voltage=1e6)], element=elements, route=route))

    (short, early), (long, late) = through(1.0), through(1001.0)
    assert abs(long["steps"] - short["steps"]) <= 2
    assert long["beam"]["energy_gain_eV"] == pytest.approx(2e6, rel=1e-3)
    speed = c * np.sqrt(1 - (1 + 1.001e9 / REST) ** -2)
    assert late["bunches/time_s"] - early["bunches/time_s"] == pytest.approx(1000 / speed, rel=1e-9)


def test_a_gap_does_the_same_whether_a_bunch_waits_or_is_stepped_across_it():
    """A second particle far behind keeps the bunch in both cavities at once."""

    def head(points):
        elements = [drift("d", 0.3), Element(name="q", kind="quadrupole", length=0.1, gradient=2.0)]
        beam, route = point(kinetic_energy="50 MeV", points=points), Route(path=["C", "d", "q", "d", "C"])
        deck = Deck(beam=beam, cavity=[cavity(voltage=1e6)], element=elements, route=route, run=Run(step=5e-12))
        simulation = Simulation(deck)
        steps, particles = simulation.run()["steps"], simulation.particles()
        return steps, particles["px"][0], particles["py"][0], particles["pz"][0]

    # Points behind one another by whole wavelengths have the same centre and meet the same fields.
    waiting, stepped = head([[1e-3, 2e-3, 0]]), head([[1e-3, 2e-3, 0], [1e-3, 2e-3, -4 * c / F]])
    assert stepped[0] > 5 * waiting[0]
    assert stepped[1:] == pytest.approx(waiting[1:], rel=1e-5)


def test_each_pass_sees_a_quadrupole_at_its_own_energy():
    """k1 is for the first passage, so at twice the momentum the kick in p is the same and that in x′ is half."""
    elements = [
        Element(name="q", kind="quadrupole", length=1e-3, k1=10.0),
        Element(name="look", kind="monitor"),
        Element(name="back", kind="phasing", phase_deg=0),
    ]
    route = Route(path=["linac", "back", "linac"], multipass=["linac"])
    deck = Deck(
        beam=point(offset_x=1e-3), cavity=[cavity(length=1e-3, voltage=1e9)], element=elements, route=route,
        lines={"linac": ["C", "q", "look"]}, run=Run(model="thin", coupling="longitudinal"),
    )  # fmt: skip
    _, history = run(deck)
    assert history["bunches/kinetic_energy_eV"][:2] == pytest.approx([2e9, 3e9], rel=1e-9)
    momentum = np.sqrt(2e9 * (2e9 + 2 * REST))
    assert history["bunches/px_eV"][:2] == pytest.approx(-1e-5 * momentum * np.array([1, 2]), rel=1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("phase", [180, -60])
def test_a_phasing_element_brings_a_slow_beam_back_at_its_phase(model, phase):
    elements = [drift("d", 1.234), Element(name="back", kind="phasing", phase_deg=phase, time="20 ns")]
    beam, route = (
        point(species="proton", kinetic_energy="100 MeV"),
        Route(path=["C", "back", "d", "C"], multipass=["C"]),
    )
    gap = cavity(length=0.02, voltage=1e4, phase_deg=20, design_beta=0.43)
    summary, history = run(Deck(beam=beam, cavity=[gap], element=elements, route=route, run=Run(model=model)))
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(1e4 * np.cos(np.radians([20, phase])).sum(), abs=10)
    extra = history["bunches/time_s"][0] - 2e-8 - 1.274 / (0.42820 * c)
    assert -1e-12 < extra < 1 / F


@pytest.mark.parametrize("model", ["thick", "thin"])
@pytest.mark.parametrize("behind", [0.001, 0.8], ids=["waiting", "stepped across"])
def test_an_aperture_takes_what_is_outside_it_into_the_ledger(model, behind):
    slit = Element(name="slit", kind="aperture", half_width=2e-3)
    beam = point(charge=4e-9, points=[[0, 0, 0], [3e-3, 0, 0], [0, 3e-3, 0], [-3e-3, 0, -behind]])
    route, elements = Route(path=["C", "d", "slit", "d", "C"]), [drift("d", 0.2), slit]
    summary, history = run(Deck(beam=beam, cavity=[cavity()], element=elements, route=route, run=Run(model=model)))
    assert summary["beam"]["lost"] == 2
    assert history["bunches/charge_C"] == pytest.approx([2e-9])
    assert summary["energy"]["lost_J"] == pytest.approx(2.0, rel=1e-5)
    assert summary["energy"]["relative_error"] < 1e-8


def test_a_matrix_where_two_cavities_touch_leaves_the_axis_alone():
    def kick(**keys):
        first = cavity().model_copy(update=keys)
        second = cavity(length=0.07, azimuthal=1, frequency=2.1e9, stored_energy=1e-3, phase_deg=45)
        summary, history = run(Deck(beam=point(kinetic_energy="50 MeV"), cavity=[first, second]))
        return summary["beam"]["kick_x_eV"], history["bunches/time_s"][0]

    squeeze = ((0.05, 0, 0, 0), (0, 20, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1))
    assert kick(matrix=squeeze)[0] == pytest.approx(kick()[0], rel=1e-4)
    assert kick(matrix=squeeze)[0] == pytest.approx(-25685.3, rel=3e-3)
    assert kick(matrix=squeeze)[1] == pytest.approx(kick()[1], rel=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_a_cavity_is_phased_for_the_beam_that_a_filled_one_delivers(model):
    figures = {"length": 0.02, "frequency": 162.5e6, "design_beta": 0.066}
    first = cavity(**figures, q_loaded=1000, generator_power="100 kW")
    second = cavity(**figures, voltage="100 kV").model_copy(update={"position": 1.0})
    beam = point(species="proton", kinetic_energy="2 MeV", train=Train(count=30, frequency="812.5 kHz"))
    summary, _ = run(Deck(beam=beam, cavity=[first, second], run=Run(model=model)))
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(np.sqrt(4 * 100 * 1000 * 1e5) + 1e5, rel=0.01)


@pytest.mark.parametrize("position", [0.03, 3.0])
def test_a_probe_changes_nothing_and_measures_the_current(position, tmp_path):
    def breakup(*settings):
        return run(parse_deck(examples.read("breakup_above"), "", tmp_path, ["beam.train.count=50", *settings]))

    (plain, _), (probed, history) = breakup(), breakup(f"probe=[{{position = {position}, frequency = 13e9}}]")
    assert (probed["beam"], probed["modes"], probed["steps"]) == (plain["beam"], plain["modes"], plain["steps"])
    assert history["bunches/rf_current_A"] == pytest.approx(2 * 700e-12 * F, rel=1e-9)
    arrival = position / (c * np.sqrt(1 - (1 + 50e6 / REST) ** -2))
    assert (history["bunches/rf_phase_deg"][0, 0] + 360 * 13e9 * arrival + 180) % 360 == pytest.approx(180, abs=1e-4)


def test_a_probe_that_the_beam_never_reaches_is_refused_by_its_own_name(tmp_path):
    with pytest.raises(InputError, match=r"probe\.0\.position: .* never gets there"):
        Simulation(parse_deck(examples.read("breakup_above"), "", tmp_path, ["probe=[{position = 3.3}]"]))
    arc = Element(name="arc", kind="matrix", time=1e-8, matrix=np.eye(4).tolist())
    route, probe = Route(path=["C", "arc", "C"]), Probe(position=1.0, frequency=F)
    with pytest.raises(InputError, match=r"probe\.0\.position: lies within element\.0"):
        Simulation(Deck(beam=point(), cavity=[cavity()], element=[arc], route=route, probe=[probe]))


def test_a_klystron_with_thin_gaps_between_its_tubes_has_the_gain_of_a_thick_one(tmp_path):
    """Each tube is then a section of its own, which a period of the beam is longer than the way between."""
    text = examples.read("klystron")
    thick, thin = (run(parse_deck(text, "", tmp_path, [f"run.model={model}"]))[0] for model in ("thick", "linear"))
    assert thin["tube"]["gain_dB"] == pytest.approx(thick["tube"]["gain_dB"], abs=1.0)


@pytest.mark.parametrize("settings", MIXED, ids=str)
def test_a_run_that_is_stopped_often_ends_bit_for_bit(recirculator, settings, tmp_path, assert_same_results):
    deck, ranks = recirculator(*settings), Ranks.alone()
    summary = runner.run(deck, tmp_path / "whole", ranks)
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(0, abs=3e3)  # of 3 MeV each way
    assert summary["energy"]["relative_error"] < 1e-6
    runner.run(deck, tmp_path / "broken", ranks, stop_after=1)
    while runner.restart(tmp_path / "broken", [], ranks, stop_after=summary["steps"] // 7)[0]["status"] == "stopped":
        pass
    assert_same_results(tmp_path / "broken", tmp_path / "whole")


@pytest.mark.parametrize("setting", ["run.model=linear", "cavity.0.model=thin"])
def test_ranks_agree_across_a_restart(recirculator, recirculator_file, setting, mpirun, tmp_path, assert_same_results):
    steps = runner.run(recirculator(setting), tmp_path / "alone", Ranks.alone())["steps"]
    stopped = mpirun(
        "run", recirculator_file, "--set", setting, "--output", "shared", "--stop-after", steps // 2, ranks=3
    )
    assert stopped.returncode == 75, stopped.stderr
    assert mpirun("restart", "shared", ranks=2).returncode == 0
    assert_same_results(tmp_path / "shared", tmp_path / "alone", within=1e-7)


def test_the_default_history_of_many_modes_stays_small():
    modes = [Mode(name=f"m{n}", azimuthal=1, frequency=1.7e9 + n * 1e7, r_over_q=1, q_loaded=1e4) for n in range(29)]
    linac = Cavity(shape="lumped", length=1.0, mode=modes, copies=400, model="thin")
    summary, history = run(Deck(beam=point(charge=1e-9, train=Train(count=500, frequency=1e7)), cavity=[linac]))
    assert summary["steps"] == 200_000
    assert 100 < len(history["time_s"]) < 1000
    assert sum(values.nbytes for values in history.values()) < 100e6
