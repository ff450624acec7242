"""What is refused, and that the message names the key."""

import pytest

from sympim_mpi import InputError, Simulation

LOOP = "{gain = 50}"
OTHER = "cavity.0.mode.1={name = 'next', frequency = 1299e6, r_over_q = 1, q_loaded = 1e6}"


@pytest.mark.parametrize(
    ("keys", "key", "said"),
    [
        ({"voltage": 1e7, "feedback": "{gain = 50, delay = -1e-6}"}, "feedback.delay", "0 or more"),
        ({"voltage": 1e7, "feedback": "{gain = 50, delay = 3}"}, "feedback.delay", "a unit is probably missing"),
        ({"voltage": 1e7, "feedback": "{delay = 1e-6}"}, "feedback.gain", "missing"),
        ({"feedback": LOOP}, "feedback", "no voltage to hold"),
        ({"voltage": 0, "feedback": LOOP}, "feedback", "no voltage to hold"),
        ({"voltage": 1e7, "feedback": LOOP, "q_loaded": ""}, "feedback", "add q_loaded"),
        ({"voltage": 1e7, "feedback": LOOP, "generator_power": 1e5}, "generator_power", "max_power"),
        ({"voltage": 1e7, "feedback": "{gain = 1e12}"}, "feedback", "samples"),
        ({"pulse": "{stop = 1e-3}"}, "pulse", "no generator"),
        ({"max_power": 1e5}, "max_power", "no generator"),
        ({"generator_power": 1, "q0": 2e6}, "q0", "above q_loaded"),
        ({"generator_power": 1, "pulse": "{times = [0, 2e-3, 2e-3]}"}, "pulse.times.2", "must rise"),
        ({"generator_power": 1, "pulse": "{times = [0, 1], amplitude = [1]}"}, "pulse.amplitude", "for 2 times"),
        ({"generator_power": 1, "pulse": "{amplitude = [1, 1]}"}, "pulse.times", "missing"),
        ({"generator_power": 1, "pulse": "{start = 2e-3, stop = 1e-3}"}, "pulse.stop", "not after the start"),
        ({"generator_power": 1, "pulse": "{stop = 2e-3, period = 1e-3}"}, "pulse.period", "shorter"),
        ({"generator_power": 1, "pulse": "{stop = 1e-20, period = 1e-19}"}, "pulse", "changes"),
        ({"generator_power": 1, "pulse": "{times = [0, 1], stop = 1}"}, "pulse.stop", "together with times"),
        ({"generator_power": 1, "microphonics": "{amplitude = 20}"}, "microphonics.frequency", "a sine needs it"),
        ({"generator_power": 1, "microphonics": "{times = [1, 0], detuning = [0, 1]}"}, "microphonics.times.1", "rise"),
        ({"port_sign": -1}, "port_sign", "add shares_port"),
        ({"shares_port": "other"}, "shares_port", "no other mode"),
    ],
)
def test_a_generator_that_makes_no_sense(cavity, keys, key, said):
    with pytest.raises(InputError) as caught:
        Simulation(cavity(**keys))
    assert f"cavity.0.mode.0.{key}: " in str(caught.value) and said in str(caught.value)


def test_a_shared_port_has_one_generator(cavity):
    with pytest.raises(InputError, match=r"cavity\.0\.mode\.1\.generator_power: .*shares"):
        cavity(OTHER, "cavity.0.mode.1.shares_port=fundamental", "cavity.0.mode.1.generator_power=1")


@pytest.mark.parametrize(
    ("keys", "key", "said"),
    [
        ({"phase_advance_deg": 0}, "phase_advance_deg", "between 0 and 180"),
        ({"phase_advance_deg": 180}, "phase_advance_deg", "between 0 and 180"),
        ({"group_velocity": 0}, "group_velocity", "greater than 0"),
        ({"group_velocity": [0.02, -0.01]}, "group_velocity.1", "greater than 0"),
        ({"group_velocity": 1.2}, "group_velocity", "less than 1"),
        ({"group_velocity": 0.1, "phase_advance_deg": 178}, "group_velocity", "no chain"),
        ({"phase_advance_deg": 0.01}, "group_velocity", "no chain"),
        ({"group_velocity": 0.3, "design_beta": 0.2}, "group_velocity", "no chain"),
        ({"q0": [1e4, 1e4, 1e4]}, "q0", "30 cells"),
        ({"r_over_q_per_length": ""}, "r_over_q_per_length", "missing"),
        ({"cells": 1}, "cells", "2 or more"),
        ({"cells": 5000}, "cells", "at most"),
        ({"length": 3}, "length", "does not apply"),
        ({"generator_power": "", "pulse": "{stop = 1e-6}"}, "pulse", "no generator"),
    ],
)
def test_a_structure_that_cannot_be(structure, keys, key, said):
    with pytest.raises(InputError) as caught:
        structure(**keys)
    assert f"cavity.0.{key}: " in str(caught.value) and said in str(caught.value)
