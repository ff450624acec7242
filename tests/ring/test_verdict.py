"""The verdict on made-up histories of eight bunches."""

from dataclasses import replace

import numpy as np
import pytest

from sympim_mpi.ring.growth import Motion
from sympim_mpi.ring.model import Fill
from sympim_mpi.ring.verdict import Losses, judge

TURNS = np.unique(np.geomspace(1, 10_000, 150).round())
NONE_LOST = Losses(0.0, go_on=False)
DECAY = np.exp(-2e-4 * TURNS)


def motion(envelope=0.0, *, name="z", noise=0.0, others=0.0, tune=0.01, decrement=1e-3, is_driven=True):
    """Mode 3 has that envelope, and all others the one of `others`."""
    random, places = np.random.default_rng(1), np.arange(8)
    modes = np.outer(others * np.ones(len(TURNS)), np.exp(1j * places**2))
    modes[:, 3] = envelope
    modes = modes * np.exp(2j * np.pi * tune * TURNS)[:, None] + noise * random.normal(size=(*modes.shape, 2)) @ [1, 1j]
    amplitudes = 8 * np.fft.ifft(modes) * np.exp(2j * np.pi * tune * places / 8)
    floors, always = np.full(modes.shape, 1e-9 + 7 * noise), np.ones(len(TURNS), bool)
    fill = Fill(1e-6, 8, places, np.ones(8))
    return Motion(
        name, fill, TURNS, amplitudes, tune, floors, floors, 0 * TURNS, always, always, decrement, is_driven, noise > 0
    )


@pytest.mark.parametrize(
    ("history", "state", "words"),
    [
        (motion(DECAY, others=DECAY), "stable", "Every mode"),
        (motion(noise=1.0), "stable", "within the noise"),
        (motion(is_driven=False), "stable", "No cavity mode"),
        (motion(noise=1.0, decrement=1e-4), "undecided", "Take 30,000 turns"),
        (motion(DECAY), "undecided", "7 of the 8 modes in z in motion. Add beam.train.time_jitter"),
        (motion(name="y"), "undecided", "offset_jitter"),
        (motion(1.0, others=1.0, decrement=0.0), "undecided", "neither grow nor decay"),
        (motion(30.0, noise=1.0), "undecided", "1 of the 8 modes in z stay above the noise"),
        (motion(1 + (abs(TURNS - 6000) < 1000), others=DECAY), "undecided", "has grown 2 times"),
        (
            replace(motion(9.0 * (TURNS > 8000), noise=0.2), quiet=np.full((len(TURNS), 8), 7.0)),
            "undecided",
            "just risen out of the noise",
        ),
        (motion(np.exp(1e-6 * TURNS), others=DECAY), "unstable", "Mode 3 in z grows"),
        (motion(np.exp(5e-4 * TURNS), noise=0.1, name="length"), "unstable", "Mode 3 of the bunch length grows"),
        (motion(1 + 9 * (abs(TURNS - 6000) < 1000), others=DECAY, is_driven=False), "unstable", "has grown 10 times"),
    ],
)
def test_each_kind_of_history_gets_its_verdict(history, state, words):
    verdict = judge([history], NONE_LOST)
    assert (verdict.state, words in verdict.reason) == (state, True), verdict.reason


def test_growth_that_saturates_at_once_is_unstable_with_the_rate_of_its_rise():
    bursts = 1000 * (1.5 + np.sin(TURNS**2))
    verdict = judge([motion(np.minimum(np.exp(np.minimum(0.01 * TURNS, 20)), bursts), noise=0.2)], NONE_LOST)
    assert (verdict.state, verdict.mode, verdict.rate) == ("unstable", 3, pytest.approx(0.01, rel=0.1, abs=0))


def test_the_centres_are_blamed_before_the_lengths_and_growth_before_losses():
    growth = np.exp(3e-4 * TURNS)
    verdict = judge([motion(growth**2, name="length"), motion(growth)], Losses(0.5, go_on=True))
    assert (verdict.motion, verdict.rate) == ("z", pytest.approx(3e-4, rel=1e-6, abs=0))


@pytest.mark.parametrize(
    ("losses", "state"), [((0.02, True), "unstable"), ((0.02, False), "undecided"), ((0.002, True), "stable")]
)
def test_a_beam_that_is_being_lost_is_not_stable(losses, state):
    assert judge([motion(noise=1.0)], Losses(*losses)).state == state
