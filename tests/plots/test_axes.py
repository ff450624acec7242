"""Envelopes, units and text."""

import tracemalloc

import numpy as np
import pytest

from sympim_mpi.plots.envelope import BINS, Envelope
from sympim_mpi.plots.results import HistoryTable
from sympim_mpi.plots.style import house_style, label, panels, plain


def test_ten_million_rows_keep_their_spikes_in_little_memory():
    spikes = {1: -2.0, 3_141_592: 7.0, 9_999_999: -5.0}

    def read(names, start, stop):
        values = np.zeros(stop - start)
        for row in filter(range(start, stop).__contains__, spikes):
            values[row - start] = spikes[row]
        return {"y": values}

    table = HistoryTable(rows=10**7, shapes={"y": [], "others": [7]}, read=read)
    tracemalloc.start()
    envelope = Envelope(table.rows, 1)
    for rows, columns in table.blocks("y"):
        envelope.add(rows, rows * 1.0, columns["y"][:, None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    x, low, high = envelope.band(0)
    assert peak < 20e6 and len(x) == BINS
    y = low + high
    assert y[y != 0].tolist() == list(spikes.values())
    np.testing.assert_allclose(x[y != 0], list(spikes), atol=table.rows / BINS)


@pytest.mark.parametrize(("rows", "each"), [(7, 1), (3 * BINS - 2, 3)])
def test_a_band_does_not_depend_on_the_blocks(rows, each):
    envelope, values = Envelope(rows, 1), np.random.default_rng(1).normal(size=rows)
    for part in np.array_split(np.arange(rows), 7):
        envelope.add(part, part * 1.0, values[part, None])
    stretches = [np.array([0]), *np.arange(1, rows).reshape(-1, each)]
    expected = [(rows.mean(), values[rows].min(), values[rows].max()) for rows in stretches]
    np.testing.assert_array_equal(np.transpose(envelope.band(0)), expected)


def test_sparse_rows_of_a_steady_ripple_show_no_oscillation():
    # Rows meet two points of a sawtooth in turn, which move along it once in 60 rows. A column has 16.
    times = np.arange(4000.0)
    edges = {}
    for is_sparse in (False, True):
        envelope = Envelope(len(times), 2, (0, times[-1]), is_sparse)
        envelope.add(
            np.arange(len(times)), times, np.column_stack([times * (1 / 2 + 1 / 120) % 1, np.sin(times / 100)])
        )
        _, (axes,) = panels("", 1, 1, (4, 3))
        envelope.draw(axes, 0)
        envelope.draw(axes, 1)
        edges[is_sparse] = axes.lines[0].get_ydata()[1:]
        assert len(axes.lines[1].get_xdata()) > 240  # a smooth curve keeps its columns
    assert np.ptp(edges[False]) > 0.3 and np.ptp(edges[True]) < 0.02


@pytest.mark.parametrize("turns_apart", [37.94, 5.013, 160.51])
def test_rows_that_creep_through_a_turn_with_a_gap_show_the_drift_and_no_beat(turns_apart):
    times = turns_apart * np.arange(3000)
    times = times[times % 1 < 0.8]
    voltages = 1 + times / times[-1] + 10 * (times % 1)
    errors = {}
    for period in (None, 1.0):
        envelope = Envelope(len(times), 1, (0, times[-1]), period=period)
        envelope.add(np.arange(len(times)), times, voltages[:, None])
        _, (axes,) = panels("", 1, 1, (4, 3))
        envelope.draw(axes, 0, through_middle=True)
        x, y = axes.lines[0].get_data()
        errors[period] = np.abs(y - (5 + x / times[-1])).max()
    assert len(x) > 20 and errors[1.0] < 0.6 and errors[None] > 1.5


def test_no_line_crosses_a_delay():
    envelope, times = Envelope(10_000, 1), np.append(0.0, np.linspace(1, 2, 9999))
    envelope.add(np.arange(10_000), times, times[:, None])
    _, (axes,) = panels("", 1, 1, (4, 3))
    envelope.draw(axes, 0)
    np.testing.assert_allclose(axes.lines[0].get_ydata()[:3], [0, np.nan, 1], atol=1e-2)


def test_a_smooth_curve_has_no_band_where_its_rows_are_far_apart():
    times = np.append(np.linspace(0, 1, 100, endpoint=False), np.linspace(1, 2, 9900))
    envelope = Envelope(len(times), 1)
    for part in np.array_split(np.arange(len(times)), 7):
        envelope.add(part, times[part], times[part, None] ** 2)
    _, (axes,) = panels("", 1, 1, (4, 3))
    envelope.draw(axes, 0)
    x, y = np.vstack([axes.lines[0].get_xydata(), axes.patches[0].get_xy()]).T
    assert len(x) > 200
    np.testing.assert_allclose(y, x**2, rtol=1e-12)


@pytest.mark.parametrize(
    ("limits", "name", "value", "shown"),
    [
        ((0, 3e-7), "U (nJ)", 2e-7, "200"),
        ((-4e3, 1), "U (kJ)", -2e3, "−2"),
        ((0, 5e-24), "U (× 1e-24 J)", 2e-24, "2"),
        ((4.8 - 4e-6, 4.8 + 4e-6), "U\n− 4.8 J (µJ)", 4.800001, "1"),
        ((-4.8 - 4e-6, -4.8 + 4e-6), "U\n+ 4.8 J (µJ)", -4.800001, "−1"),
        ((50 - 2e-4, 50 - 1e-4), "U\n− 50 J (µJ)", 49.99985, "−150"),
        ((524.8, 525.0), "U (J)", 524.85, "524.85"),
        ((49.99999997, 49.99999999), "U\n− 50 J (µJ)", 50.00002, "20"),
    ],
)
def test_ticks_and_label_together_give_the_value(limits, name, value, shown):
    with house_style():
        _, (axes,) = panels("", 1, 1, (4, 3))
        axes.set_ylim(limits)
        label(axes, y=("U", "J"))
    assert (axes.get_ylabel(), axes.yaxis.get_major_formatter()(value, 0)) == (name, shown)


@pytest.mark.parametrize(("size", "prefix"), [(1e9, "m"), (1e12, ""), (1e15, "k")])
def test_a_wake_is_given_for_each_picocoulomb(size, prefix):
    _, (axes,) = panels("", 1, 1, (4, 3))
    axes.set_ylim(0, 40 * size)
    label(axes, y=("W", "V/C/m"))
    assert (axes.get_ylabel(), axes.yaxis.get_major_formatter()(20 * size, 0)) == (f"W ({prefix}V/pC/m)", "20")


def test_text_keeps_what_the_font_has_and_escapes_the_rest():
    assert plain("π-mode é $5\n空") == r"π-mode é $5\n\u7a7a"
    long = plain("start" + "x" * 100 + "end")
    assert len(long) == 32 and long.startswith("start") and long.endswith("end")
