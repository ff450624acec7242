"""Decks that are well formed but cannot be run, and those that deserve a warning."""

import numpy as np
import pytest

from sympim_mpi import (
    Arc,
    Beam,
    Cavity,
    Deck,
    InputError,
    Mode,
    ModelWarning,
    Probe,
    Run,
    RunError,
    Simulation,
    Train,
)

BEAM = {"charge": 1e-9, "gamma": 50, "points": [[0, 0, 0]]}
GAUSSIAN = {"points": None, "macroparticles": 1000, "sigma_x": 1e-3, "sigma_y": 1e-3, "sigma_z": 1e-3}
IDENTITY = np.eye(4).tolist()


def box(*modes, **keys):
    modes = [Mode(name=mode) if isinstance(mode, str) else mode for mode in modes or ["TM110"]]
    return Cavity(**{"shape": "box", "width": 0.5, "height": 0.4, "length": 0.1, "mode": modes} | keys)


def pillbox(*modes, **keys):
    return Cavity(shape="pillbox", radius=0.1, length=0.1, mode=modes, **keys)


def deck(*cavities, beam=None, **tables):
    return Deck(beam=Beam(**BEAM | (beam or {})), cavity=cavities or [box()], **tables)


TWICE = Mode(name="a", frequency=1e9, r_over_q=1)
REFUSED = {
    r"cavity.0.mode.0.name: a box has no mode TM010": lambda: deck(box("TM010")),
    r"cavity.0.mode.0.name: a box has no mode TE110": lambda: deck(box("TE110")),
    r"cavity.0.mode.0.name: a pillbox has no mode TM100": lambda: deck(pillbox(Mode(name="TM100"))),
    r"cavity.0.mode.2.name: TM110 is listed twice": lambda: deck(box("TM110", "TM210", "tm1_1_0")),
    r"listed twice.*90° apart": lambda: deck(pillbox(Mode(name="TM110"), Mode(name="TM110", polarization_deg=45))),
    r'cavity.0.mode.1: .*"a" is listed twice': lambda: deck(Cavity(shape="lumped", length=1, mode=[TWICE] * 2)),
    r"cavity.0.max_frequency: the box has no mode": lambda: deck(box(max_frequency="100 MHz")),
    r"cavity.0.max_index: .*at most 300": lambda: deck(pillbox(max_index=[0, 320, 0])),
    r"cavity.0.space_charge: .*p ≥ 1": lambda: deck(box(space_charge=[3, 3, 0])),
    r"cavity.0: .*the limit is 1,000,000": lambda: deck(box(max_frequency="10 THz")),
    r"voltage: the transit factor of TM110 vanishes": lambda: deck(box(Mode(name="TM110", voltage=1e6), length=1.25)),
    r"voltage: TM210 has no E_z on the axis": lambda: deck(box(Mode(name="TM210", voltage=1e6))),
    r"cavity.1.position: .*overlaps cavity.0": lambda: deck(box(copies=2), box(position=0.15)),
    r"beam.points: 1 of 2 .* outside the walls": lambda: deck(beam={"points": [[0, 0, 0], [0, 0.3, 0]]}),
    r"beam: 1000 of 1000 .* outside the walls": lambda: deck(box(offset_x=0.3), beam=GAUSSIAN),
    r"beam.energy_spread": lambda: deck(beam=GAUSSIAN | {"chirp": 900}),
    r"run.step: .*too long for TM990": lambda: deck(box("TM110", "TM990"), run=Run(step="2 cm")),
    r"beam.macroparticles: the run needs about": lambda: deck(beam=GAUSSIAN | {"macroparticles": 10**12}),
    r"beam.train: the run needs about": lambda: deck(
        beam=GAUSSIAN | {"macroparticles": 10**5, "train": Train(count=10**9, frequency=1e9)},
        arc=[Arc(time="5 ms", matrix=IDENTITY)],
    ),
    r"arc.0.time: .*shorter than the linac": lambda: deck(box(copies=3), arc=[Arc(time=0.9e-9, matrix=IDENTITY)]),
    r"arc.0.time: 1e-09 s is shorter": lambda: deck(beam={"gamma": 1.01}, arc=[Arc(time=1e-9, matrix=IDENTITY)]),
    r"beam.train.count: missing": lambda: deck(beam={"train": Train(frequency=1e9)}),
    r"beam.train.count: .*empty": lambda: deck(beam={"train": Train(count=2, frequency=1e9, pattern=[0, 0, 1])}),
    r"beam.train: .*too many steps": lambda: deck(beam={"train": Train(count=10**12, frequency=1e3)}),
    r"cavity.0.mode.0: .*3.34e\+04 wavelengths": lambda: deck(Cavity(shape="lumped", length=1e4, mode=[TWICE])),
    r"cavity.0: .*about 1e\+10 steps": lambda: deck(box(Mode(name="TM110", voltage=1e5)), box(length=1e-9)),
    r"cavity.0: .*the search for the crest": lambda: deck(
        box(Mode(name="TM110", voltage=1e5, phase_from="crest")), run=Run(step=1e-15)
    ),
    r"beam.particle_length: is 1e\+06 steps": lambda: deck(beam={"particle_length": "1 km"}, run=Run(step="1 mm")),
    r"beam: reaches 1e\+03 m": lambda: deck(Cavity(shape="lumped", length=1, mode=[TWICE]), beam={"offset_x": "1 km"}),
    r"probe.0.frequency: missing": lambda: deck(probe=[Probe(position=0.1)]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(message):
    with pytest.raises(InputError, match=message):
        Simulation(REFUSED[message]())


WARNED = {
    r"arc.0.matrix: is not symplectic": lambda: deck(arc=[Arc(time=1e-8, matrix=(1.1 * np.eye(4)).tolist())]),
    r"cavity.0.matrix: is not symplectic": lambda: deck(box(matrix=(0.9 * np.eye(4)).tolist())),
    r"with this step, the wake of a bunch": lambda: deck(box(length=1), run=Run(steps_per_period=5)),
    r"steps cover the shortest plasma or cyclotron": lambda: deck(run=Run(step=1e-11, solenoid_field=100)),
    r"will be lost": lambda: deck(beam=GAUSSIAN | {"sigma_x": "10 cm"}),
    r"the reference particle is lost": lambda: deck(
        box(Mode(name="TM110", peak_field=2e7, phase_deg=180), length=0.02), box(), beam={"gamma": 1.05}
    ),
}


@pytest.mark.parametrize("message", WARNED)
def test_warned_of(message):
    with pytest.warns(ModelWarning, match=message):
        Simulation(WARNED[message]())


@pytest.mark.filterwarnings("error")
def test_a_matrix_typed_to_four_digits_passes():
    turn = [[0.5403, 8.415, 0, 0], [-0.08415, 0.5403, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    assert Simulation(deck(arc=[Arc(time=1e-8, matrix=turn)])).run()["status"] == "finished"


@pytest.mark.parametrize("part", ["mode", "position", "momentum"])
def test_a_state_that_is_not_finite_stops_the_run(part):
    simulation = Simulation(deck())
    simulation.step(10)
    tracker = simulation._tracker
    {"mode": tracker.arrays.modes.p, "position": tracker.particles(0)[0], "momentum": tracker.particles(0)[5]}[part][
        0
    ] = np.nan
    with pytest.raises(RunError, match="no longer finite in step"):
        simulation.run()


def test_a_bunch_that_an_arc_stretches_beyond_its_length_stops_the_run():
    matrix = np.eye(6)
    matrix[4, 5] = 100.0
    stretched = deck(beam=GAUSSIAN | {"energy_spread": 0.01}, arc=[Arc(time=1e-9, matrix=matrix.tolist())])
    with pytest.raises(InputError, match="head was due back"):
        Simulation(stretched).run()
