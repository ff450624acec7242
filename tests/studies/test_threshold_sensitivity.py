"""What a threshold hangs on, against the formula and against searches with the deck changed."""

from math import pi, tan

import pytest

from sympim_mpi import load_results
from tests.studies.test_threshold import MODE, NO_LIMIT, OMEGA, PILLBOX, QUARTER, SECOND_MODE, search, six_by_six

THIN = ("run.model=thin", "threshold.tolerance=1e-6", NO_LIMIT)


def test_one_mode_has_the_slopes_of_the_formula(one_mode):
    """I ∝ 1/(f Q sin ωt)"""
    time = 4.34e-9
    result = search(one_mode(*THIN, f"{MODE}.q_loaded=1e7", f"arc.0.time={time}"))
    current, cotangent = result["threshold_A"], 1 / tan(OMEGA * time)
    assert result["sensitivity"] == pytest.approx(
        {
            "per_ps_of_return_time_A": -1e-12 * OMEGA * cotangent * current,
            "per_MHz_of_frequency_A": -1e6 * (2 * pi * time * cotangent + 1 / 2.1e9) * current,
            "per_percent_of_q_A": -0.01 * current,
        },
        rel=1e-3,
    )
    assert result["partners"] == []
    assert result["mode"]["threshold_alone_A"] == pytest.approx(current, rel=2e-3)


CASES = {
    "two modes that share the beam": (SECOND_MODE, "cavity.0.mode.1.polarization_deg=20"),
    "three passes and a pattern": (
        f'arc.1={{time = "7.03 ns", matrix = {QUARTER}}}', "beam.train.pattern=[1, 1, 0.5, 0, 0]", SECOND_MODE,
        "run.model=linear",
    ),
    "a return far longer than the decay": ("arc.0.time=150.1 ns",),
    "monopole": (f"{MODE}.azimuthal=0", f"{MODE}.q_loaded=1000", six_by_six(-100)),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:cavity.0. at")
@pytest.mark.parametrize("case", CASES)
def test_the_slopes_are_those_between_two_searches(one_mode, case):
    deck = one_mode(*THIN, *CASES[case])
    result = search(deck)
    index, mode = next(pair for pair in enumerate(deck.cavity[0].mode) if pair[1].name == result["mode"]["name"])

    def slope(changes, step):
        lower, upper = (search(deck.replace(changes(size)))["threshold_A"] for size in (-step, step))
        return (upper - lower) / (2 * step)

    def later(ps):
        return {f"arc.{number}.time": arc.time + 1e-12 * ps for number, arc in enumerate(deck.arc)}

    key = f"cavity.0.mode.{index}"
    expected = {
        "per_ps_of_return_time_A": slope(later, 0.1),
        "per_MHz_of_frequency_A": slope(lambda size: {f"{key}.frequency": mode.frequency + 1e6 * size}, 0.01),
        "per_percent_of_q_A": slope(lambda size: {f"{key}.q_loaded": mode.q_loaded * (1 + size / 100)}, 0.5),
    }
    assert result["sensitivity"] == pytest.approx(expected, rel=5e-3)


def test_a_single_pass_has_no_return_time(one_mode):
    result = search(one_mode(NO_LIMIT, *PILLBOX))
    assert result["sensitivity"]["per_ps_of_return_time_A"] is None
    assert result["sensitivity"]["per_percent_of_q_A"] == pytest.approx(-0.01 * result["threshold_A"], rel=0.01)


def test_two_modes_of_one_frequency_share_the_drive_as_their_strengths(one_mode):
    twin = 'cavity.0.mode.1={name = "twin", azimuthal = 1, frequency = 2.1e9, r_over_q = 25, q_loaded = 1e6}'
    result = search(one_mode(*THIN, f"{MODE}.q_loaded=1e6", twin))
    assert result["mode"]["name"] == "dipole"
    assert result["mode"]["drive"] == pytest.approx(0.8, rel=1e-3)
    assert result["mode"]["share"] == pytest.approx(0.8, rel=1e-3)
    assert result["mode"]["threshold_alone_A"] == pytest.approx(1.25 * result["threshold_A"], rel=2e-3)
    assert [(mode["name"], mode["drive"]) for mode in result["partners"]] == [("twin", pytest.approx(0.2, rel=1e-3))]


def test_the_command_says_what_the_threshold_hangs_on_and_the_picture_shows_each_mode(one_mode_file, cli, tmp_path):
    twin = 'cavity.0.mode.1={name = "twin", azimuthal = 1, frequency = 2.1e9, r_over_q = 25, q_loaded = 1e6}'
    settings = [word for setting in (*THIN, f"{MODE}.q_loaded=1e6", twin) for word in ("--set", setting)]
    said = " ".join(cli("threshold", one_mode_file, *settings, "--output", "out").stdout.split())
    assert "With its Q 1 % higher -14.7 uA (-0.80%)" in said.replace("µ", "u")
    assert "By itself, dipole would break the beam up at 2.295 mA" in said
    assert "add 20% of the drive: twin of cavity 0 +20%." in said
    _, axes = load_results(tmp_path / "out").figures["threshold"].axes
    modes, at_fault, _ = axes.get_lines()
    assert modes.get_xydata().ravel() == pytest.approx([2.1e9, 2.295e-3, 2.1e9, 4 * 2.295e-3], rel=3e-3)
    assert at_fault.get_label() == "At fault: dipole of cavity 0"
