"""A well-formed deck runs or is refused, however small or large its physical values are."""

import faulthandler
import json
import sys
import warnings
from contextlib import suppress
from random import Random

import pytest

from sympim_mpi import Deck, InputError, ModelWarning, RunError, Simulation
from sympim_mpi.builder import eigenmodes, memory
from sympim_mpi.lattice import thick

STEPS = 300
HANG = 300  # s; far beyond any case, even one that compiles the kernel
QUARTER_TURN = [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]]


def sound_beam(choose):
    form = choose("points", "gaussian", "continuous")
    if form == "continuous":
        return {"current": 1.0, "voltage": 1e5, "radius": 2e-3, "macroparticles": 4, "frequency": 1.3e9}
    beam = {"charge": 1e-9, "kinetic_energy": 5e6, "offset_x": 1e-3, "slope_y": 1e-3}
    beam |= choose({}, {"particle_length": 2e-3, "particle_radius": 1e-3})
    if form == "points":
        beam["points"] = [[1e-3, 2e-3, 0.0], [0.0, -1e-3, -3e-3]]
    else:
        beam |= {"macroparticles": 6, "sigma_x": 1e-3, "sigma_y": 1e-3, "sigma_z": 2e-3}
        beam |= {"emittance_x": 1e-6, "energy_spread": 1e-3, "chirp": 0.1}
    if choose(False, True):
        beam["train"] = {"count": 3, "frequency": 1.3e9, "pattern": [1.0, 0.0, 0.5], "delay": 1e-9}
        beam["train"] |= choose({}, {"charge_jitter": 0.01, "offset_jitter": 1e-5, "time_jitter": 1e-12})
    return beam


def sound_cavity(choose):
    cavity = {"shape": choose("box", "pillbox", "lumped"), "length": 0.1, "q_loaded": 1e4}
    cavity |= choose({}, {"copies": 2, "gap": 0.01, "frequency_spread": 1e6, "offset_y": 1e-4})
    main = choose({}, {"voltage": 1e5}, {"peak_field": 1e6}, {"stored_energy": 1e-3}, {"generator_power": 1e3})
    main |= {"phase_deg": -10.0, "detuning": 1e3, "phase_from": choose(*["rigid"] * 11, "crest")}
    if cavity["shape"] == "lumped":
        main |= {"name": "main", "frequency": 1.3e9, "r_over_q": 100.0}
        return cavity | {"mode": [main, {"name": "dipole", "azimuthal": 1, "frequency": 1.9e9, "r_over_q": 50.0}]}
    cavity |= choose({}, {"space_charge": [1, 2, 2]})
    if cavity["shape"] == "box":
        return cavity | {"width": 0.2, "height": 0.15, "mode": [main | {"name": "TM110"}, {"name": "TM211"}]}
    return cavity | {"radius": 0.09, "mode": [main | {"name": "TM010"}, {"name": "TM111"}]}


def sound_deck(choose):
    run = {"coupling": choose("longitudinal", "full"), "integrator": choose("explicit", "variational")}
    run |= {"model": choose("thick", "thick", "thin"), "max_steps": STEPS}
    run |= choose({}, {"step": 1e-11}, {"solenoid_field": 0.01}, {"duration": 3e-9})
    deck = {"run": run, "beam": sound_beam(choose), "cavity": [sound_cavity(choose) for _ in range(choose(1, 2))]}
    if "current" not in deck["beam"] and choose(False, True):
        deck["arc"] = [{"time": 5e-9, "matrix": QUARTER_TURN}]
    return deck | choose({}, {"probe": [{"position": 0.05, "frequency": 1.3e9}]})


def quantities(node):
    """The table or list, and the key or index, of every float."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from quantities(value)
        elif isinstance(value, float) and value:
            yield node, key


# With its unit stated, a value passes the check for numbers that have lost theirs.
UNITS = {"charge": "C", "kinetic_energy": "eV", "frequency": "Hz"}
UNITS |= dict.fromkeys(["step", "time", "time_jitter"], "s")
UNITS |= dict.fromkeys(["width", "height", "radius", "particle_length", "particle_radius", "emittance_x"], "m")
UNITS |= dict.fromkeys(["sigma_x", "sigma_y", "sigma_z", "offset_x", "offset_y", "offset_jitter"], "m")


def mutated_deck(random):
    deck = sound_deck(lambda *options: random.choice(options))
    for node, key in random.sample(list(quantities(deck)), random.randint(1, 4)):
        decades = random.choice([3, 9, 25])
        value = node[key] * 10.0 ** random.randint(-decades, decades)
        node[key] = f"{value!r} {UNITS[key]}" if key in UNITS else value
    return deck


def run(deck):
    """Any warning but the program's own, such as NumPy's of an overflow, is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", ModelWarning)
        summary = Simulation(Deck(**deck)).run()
    assert summary["status"] == "finished"
    assert summary["steps"] <= STEPS
    return summary


@pytest.fixture(autouse=True)
def end_a_hang():
    """No signal handler runs inside compiled code, so a hang ends the process, with a traceback."""
    faulthandler.dump_traceback_later(HANG, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    """Just inside the real limits, a case takes many seconds."""
    monkeypatch.setattr(thick, "MOST_CROSSING_STEPS", 5e4)
    monkeypatch.setattr(thick, "LONGEST_PARTICLE", 100)
    monkeypatch.setattr(eigenmodes, "MOST_WAVELENGTHS", 100)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e9)


@pytest.mark.parametrize("seed", range(20))
def test_the_decks_run_before_they_are_mutated(seed):
    random = Random(seed)
    json.dumps(run(sound_deck(lambda *options: random.choice(options))), allow_nan=False)


@pytest.mark.parametrize("seed", range(300))
def test_a_mutated_deck_runs_or_is_refused(seed):
    with suppress(InputError, RunError):
        json.dumps(run(mutated_deck(Random(seed))), allow_nan=False)


def test_a_runaway_is_reported():
    beam = {"charge": "1e6 C", "kinetic_energy": 5e6, "offset_x": 1e-3, "slope_y": 1e-3}
    beam |= {"points": [[1e-3, 2e-3, 0], [0, -1e-3, -3e-3]]}
    beam |= {"train": {"count": 3, "frequency": 1.3e9, "pattern": [1, 0, 0.5], "delay": 1e-9}}
    main = {"name": "main", "frequency": 1.3e9, "r_over_q": 100, "voltage": 1e5, "phase_deg": -10}
    dipole = {"name": "dipole", "azimuthal": 1, "frequency": 1.9e9, "r_over_q": 50}
    deck = {"run": {"coupling": "full", "step": 1e-11, "max_steps": STEPS}, "beam": beam}
    deck |= {"cavity": [{"shape": "lumped", "length": 0.1, "q_loaded": 1e4, "mode": [main, dipole]}]}
    # Each bunch is thrown back at once by its own wake, so the state stays finite, and the ledger must tell.
    with pytest.warns(ModelWarning) as told:
        Simulation(Deck(**deck, arc=[{"time": 5e-9, "matrix": QUARTER_TURN}])).run()
    assert any("the energy does not balance" in str(each.message) for each in told)
