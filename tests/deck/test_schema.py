"""Which keys go together, and the tables as Python classes."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Beam, Cavity, Deck, Mode, Train, limits

GAUSSIAN = ("beam.points=", "beam.macroparticles=8", "beam.sigma_x=1mm", "beam.sigma_y=1mm", "beam.sigma_z=0")
CONTINUOUS = ("beam={current = 0.1, voltage = 1e4, radius = 0, macroparticles = 8}", "run.max_steps=9")
LUMPED = ("cavity.0={shape = 'lumped', length = 1, mode = [{name = 'a b', frequency = 1e9, r_over_q = 5}]}",)
MAP = ("cavity.0={shape = 'map', mode = [{name = 'pi', file = 'ez.dat'}]}",)
ARC = "arc.0={time = 1e-8, matrix = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]}"


def test_the_form_of_a_beam_follows_from_its_keys(box):
    forms = [box(*settings).beam.form for settings in ((), GAUSSIAN, ["beam={file = 'b.h5'}"], CONTINUOUS)]
    assert forms == ["points", "gaussian", "file", "continuous"]


def test_twiss_parameters_take_their_customary_units(box):
    beam = box(
        *GAUSSIAN,
        "beam.sigma_x=",
        "beam.beta_x=10 m",
        "beam.emittance_x=2 mm mrad",
        "beam.emittance_y=3 um",
        "beam.chirp=1 %/mm",
    ).beam
    assert (beam.sigma_x, beam.beta_x, beam.emittance_x, beam.emittance_y, beam.chirp) == (
        None,
        10,
        2e-6,
        3e-6,
        10,
    )


@pytest.mark.parametrize(
    ("settings", "key", "said"),
    [
        (["beam.charge="], "beam.charge", "missing"),
        (["beam.gamma="], "beam.kinetic_energy", "or give gamma"),
        (["beam.points="], "beam", "has no particles"),
        (["beam="], "beam", "add a [beam] table"),
        (["cavity.0="], "cavity", "add a [[cavity]] table"),
        (["cavity.0.shape="], "cavity.0.shape", "missing"),
        (["cavity.0.height="], "cavity.0.height", 'shape = "box" needs it'),
        (["cavity.0.mode="], "cavity.0.mode", "has no modes"),
        (["beam.sigma_x=1 mm"], "beam.sigma_x", "does not apply to a beam of points"),
        (["beam.points=", "beam.file=b.h5"], "beam.gamma", "does not apply to a beam from a file"),
        (["cavity.0.radius=5 cm"], "cavity.0.radius", 'does not apply to shape = "box"'),
        (["cavity.0.mode.1.frequency=1 GHz"], "cavity.0.mode.1.frequency", "only to lumped or map"),
        (["cavity.0.mode.1.polarization_deg=0"], "cavity.0.mode.1.polarization_deg", "does not apply"),
        (["cavity.0.mode.0.generator_power=1 kW"], "cavity.0.mode.0.generator_power", "add q_loaded"),
        (["cavity.0.mode.0.generator_frequency=1e9"], "cavity.0.mode.0.generator_frequency", "no generator"),
        (["cavity.0.position=1 cm"], "cavity.0.position", "z = 0"),
        (["run.step=1 ps", "run.steps_per_period=9"], "run.steps_per_period", "together with step"),
        (["beam.train={frequency = 1e9, pattern = [0, 0]}"], "beam.train.pattern", "fills no slot"),
        (["beam.train={frequency = 1e9, pattern = [1, -1]}"], "beam.train.pattern.1", "0 or more"),
        (["beam.train.count=3"], "beam.train.frequency", "missing"),
        ([*GAUSSIAN, "beam.sigma_y="], "beam.sigma_y", "or beta_y and emittance_y"),
        ([*GAUSSIAN, "beam.alpha_x=1"], "beam.alpha_x", "add emittance_x"),
        ([*GAUSSIAN, "beam.sigma_x=0", "beam.emittance_x=1 um"], "beam.sigma_x", "no emittance"),
        ([*GAUSSIAN, "beam.energy_spread=2"], "beam.energy_spread", '"0.1 %"'),
        ([*CONTINUOUS, "run.max_steps="], "run.duration", "continuous"),
        ([*CONTINUOUS, "beam.current="], "beam.current", "missing"),
        ([*CONTINUOUS, "beam.charge=1 nC"], "beam.charge", "does not apply to a continuous beam"),
        ([*CONTINUOUS, "beam.train.frequency=1e9"], "beam.train", "does not apply"),
        ([*CONTINUOUS, ARC], "arc", "one pass"),
        ([*LUMPED, "cavity.0.mode.0.r_over_q="], "cavity.0.mode.0.r_over_q", "missing"),
        (
            [*LUMPED, "cavity.0.mode.0.polarization_deg=9"],
            "cavity.0.mode.0.polarization_deg",
            "azimuthal = 1",
        ),
        ([*LUMPED, "cavity.0.mode_table.file=t.csv"], "cavity.0.mode_table.convention", "missing"),
        ([*MAP, "cavity.0.length=1"], "cavity.0.length", "does not apply"),
        ([*MAP, "cavity.0.mode.0.file="], "cavity.0.mode", "with a file"),
        ([*MAP, "cavity.0.mode.1={name = 'x', fit_radius = 0.01}"], "cavity.0.mode.1.fit_radius", "add file"),
        ([ARC, "arc.0.matrix.3="], "arc.0.matrix", "4 or 6"),
        ([ARC, "arc.0.matrix.3=[0, 0, 0, 1, 0, 0]"], "arc.0.matrix.3", "needs 4"),
        (["cavity.0.copies=1e9"], "cavity.0.copies", "at most 100,000"),
        (["cavity.0.max_index=[1000, 1000, 1]"], "cavity.0.max_index", "limit is 1,000,000"),
        (["cavity.0.space_charge=[200, 200, 200]"], "cavity.0.space_charge", "limit is 1,000,000"),
        (["cavity.0.max_index=[8, 8, 3]", "cavity.0.copies=4000"], "cavity.0.copies", "1,024,000 modes"),
    ],
)
def test_keys_that_are_missing_or_do_not_go_together_are_refused(refusal, settings, key, said):
    message = refusal(*settings)
    assert message.startswith(f"my.toml: {key}: ") and said in message


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (("voltage", "votlage"), "cavity.0.mode.0.votlage: unknown key here; did you mean voltage?"),
        (("voltage", "phase"), "did you mean phase_deg or phase_from?"),
        (("[beam]", "[baem]"), "did you mean beam?"),
        (
            ("gamma = 50", "gamma = 50\nmax_steps = 5"),
            "beam.max_steps: unknown key here; it belongs under [run]",
        ),
        (('name = "TM210"', 'name = "TM210"\nwidth = 1'), "it belongs under [[cavity]]"),
        (("[[cavity.mode]]", "[[mode]]"), "open that table with [[cavity.mode]]"),
        (("gamma = 50", "gamma = 50\nxyzzy = 1"), "the keys are species, charge, gamma"),
        (("gamma = 50", "gamma = 50\nGamma = 5"), "beam.Gamma: is given twice"),
        (("gamma = 50", "gamma = 50\nkinetic_energy = 5e6"), "together with gamma"),
        (("[[cavity]]", "[cavity]"), "cavity: must be a list of tables; open each with [[cavity]]"),
        (("[beam]", "[[beam]]"), "beam: must be one table"),
    ],
)
def test_a_misspelt_or_misplaced_key_gets_a_suggestion(refusal, edit, said):
    assert said in refusal(edit=edit)


def test_python_builds_the_same_deck(box):
    modes = [Mode(name="tm110", voltage="511 kV", q_loaded=None), Mode(name="TM210")]
    deck = Deck(
        beam=Beam(charge=192e-9, gamma=np.int64(50), points=np.zeros((1, 3))),
        cavity=[Cavity(shape="box", width="50 cm", height=0.4, length=0.1, mode=modes)],
    )
    assert deck == box() == pickle.loads(pickle.dumps(deck)) == eval(repr(deck))
    with pytest.raises(ValueError, match="frozen"):
        deck.beam.gamma = 2


def test_python_gets_an_input_error_that_can_travel_between_ranks():
    with pytest.raises(InputError, match=r"^count: must be 1 or more, not 0$") as caught:
        Train(frequency="1 GHz", count=0)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


REFERENCE = (Path(__file__).parents[2] / "docs" / "deck.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## ([^\n]*)\n(.*?)(?=^## |\Z)", REFERENCE, re.M | re.S))


def test_the_reference_gives_the_limits_in_force():
    rows = dict(re.findall(r"^\| (.*) \| (.*) \|$", SECTIONS["Limits"], re.M))
    assert rows["Size of a deck"] == f"{limits.MAX_DECK_BYTES / 1e6:g} MB"
    assert rows["Nesting of brackets, and parts of a dotted key"] == f"{limits.MAX_NESTING}"
    assert rows["Copies of a cavity"] == f"{limits.MAX_COPIES:,}"
    assert rows["Cavities and elements, as the beam meets them"] == f"{limits.MAX_PATH:,}"
    assert rows["Modes, in all cavities and copies"] == f"{limits.MAX_MODES:,}"
