"""The pictures of a scan, drawn from tables whose content is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sympim_mpi.plots.scan import draw_scan


def draw(thresholds, modes="a", together=False, **keys):
    thresholds = np.array(thresholds, float)
    table = pd.DataFrame({**keys, "threshold_A": np.where(np.isinf(thresholds), np.nan, thresholds)})
    table = table.assign(stable_up_to_A=np.where(np.isinf(thresholds), 500, np.nan), mode_name=modes, mode_cavity=0)
    table["status"] = np.where(np.isnan(thresholds), "failed", "finished")
    varied = [{"key": key, "column": key, "unit": "s"} for key in keys]
    pictures = list(
        draw_scan(table, {"title": "", "case_study": "threshold", "varied": varied, "together": together, "seeds": 0})
    )
    assert all(picture.png() for picture in pictures)
    return pictures


def test_quantiles_count_stable_cases_as_high_and_leave_out_failed_ones():
    (axes,) = draw([*range(91), *[np.inf] * 10, np.nan])[0].figure.axes
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([5, 25, 50, 75], rel=1e-12, abs=0)
    assert sum(bar.get_height() for bar in axes.patches) == 91
    assert axes.get_title() == "101 cases, of which 10 are stable"


def test_one_key_gives_a_curve_of_medians_on_a_scale_that_suits_it():
    (axes,) = draw([1, 2, 9, 4, 5, 6, np.inf, np.inf, 1], time=np.repeat([1, 10, 100], 3))[0].figure.axes
    stable, median = (line.get_xydata() for line in axes.lines)
    assert (median[:2].tolist(), stable.tolist()) == ([[1, 2], [10, 5]], [[100, 500]])
    assert axes.get_xscale() == "log"


def test_two_keys_give_a_map_unless_they_move_together():
    keys = {"time": [1, 1, 2, 2, 3, 3], "model": ["thick", "thin"] * 3}
    axes = draw([1, 2, 3, 4, 5, np.inf], **keys)[0].figure.axes[0]
    assert axes.collections[0].get_array().tolist() == [[1, 3, 5], [2, 4, None]]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["thick", "thin"]
    assert len(draw(range(1, 7), together=True, **keys)[0].figure.axes[0].lines) == 1
    assert len(draw(range(1, 7), third=[0, 0, 0, 1, 1, 1], **keys)[0].figure.axes) == 3


def test_plot_says_which_mode_is_most_often_at_fault(cli):
    assert (
        draw([1, 1, 1], modes=["a", "$b$", "$b$"])[1].caption == "$b$ sets the threshold most often, in 2 of 3 cases."
    )
    flags = ("--study", "threshold", "--vary", "arc.0.time=10.55ns:10.6ns:3", "--walltime", "1 ns", "--output", "out")
    cli("scan", "breakup_above", *flags)
    cli("restart", "out")
    assert "dipole sets the threshold most often, in 3 of 3" in cli("plot", "out").stdout
    assert Path("out/scan.png").exists()


@pytest.mark.parametrize(
    ("powers", "drawn"), [([1, 9], ["Frequency", "Steady HOM power"]), ([1, 1], ["Frequency", "R/Q"])]
)
def test_a_figure_that_hardly_changes_gives_way_to_one_that_does(powers, drawn):
    slightly = np.array([1, 1.0002])
    table = pd.DataFrame({"frequency_Hz": 1.3e9 * slightly, "r_over_q_Ohm": 100 * slightly, "hom_power_W": powers})
    summary = {"title": "", "case_study": "modes", "varied": [], "together": False, "seeds": 2}
    (picture,) = draw_scan(table.assign(status="finished"), summary)
    assert [axes.get_xlabel().split(" (")[0].split(" −")[0] for axes in picture.figure.axes] == drawn
