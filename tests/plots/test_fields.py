"""The evaluator against textbook fields, and `modes --plot`."""

import numpy as np
import pytest
from scipy.constants import c, epsilon_0, pi
from scipy.special import j0, j1, jn_zeros, jv

from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.path import install
from sympim_mpi.cavity.box import Box
from sympim_mpi.cavity.eigenmodes import Indices
from sympim_mpi.cavity.evaluate import evaluate
from sympim_mpi.cavity.pillbox import Pillbox
from sympim_mpi.deck import parse_deck
from sympim_mpi.kernel.thick.layout import AX, AY, AZ
from sympim_mpi.plots import fields
from sympim_mpi.plots.style import house_style

BEAM = 'beam = { charge = "1 nC", gamma = 50, points = [[0, 0, 0]], train = { frequency = "1 GHz" } }\n'
X, Y, Z = np.random.default_rng(1).uniform((-0.07, -0.07, 0), (0.07, 0.07, 0.12), (50, 3)).T


def field(cavity, axis, mode):
    return evaluate(cavity.components[axis], axis, mode, X, Y, Z)


def test_pillbox_modes_are_bessel_functions():
    chosen = {
        "TM010": Indices("TM", 0, 1, 0),
        "TM231": Indices("TM", 2, 3, 1, 0.4),
        "TE011": Indices("TE", 0, 1, 1),
    }
    cavity = Pillbox(0.1, 0.12).eigenmodes(chosen, 0.0, True)
    rho, theta, zero = np.hypot(X, Y) / 0.1, np.arctan2(Y, X), jn_zeros(0, 1)[0]
    peak = 1 / np.sqrt(epsilon_0 * pi * 0.1**2 * 0.12 * j1(zero) ** 2)
    np.testing.assert_allclose(field(cavity, AZ, 0), peak * j0(zero * rho), rtol=1e-11)
    for axis, mode, pattern in (
        (AZ, 1, jv(2, jn_zeros(2, 3)[2] * rho) * np.cos(2 * (theta - 0.4)) * np.cos(pi * Z / 0.12)),
        (AY, 2, j1(jn_zeros(1, 1)[0] * rho) * np.cos(theta) * np.sin(pi * Z / 0.12)),
    ):
        ratio = field(cavity, axis, mode) / pattern
        np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)
        assert abs(ratio[0]) > peak / 10


def test_a_box_mode_is_normalised_and_has_no_divergence():
    cavity = Box(0.3, 0.2, 0.12).eigenmodes({"TM211": Indices("TM", 2, 1, 1)}, 0.0, True)
    middles = (np.arange(16) + 0.5) / 16
    grid = np.ix_(0.3 * (middles - 0.5), 0.2 * (middles - 0.5), 0.12 * middles)
    square = sum(evaluate(cavity.components[axis], axis, 0, *grid) ** 2 for axis in (AX, AY, AZ))
    assert epsilon_0 * square.mean() * 0.3 * 0.2 * 0.12 == pytest.approx(1)
    slopes = [
        np.subtract(
            *(
                evaluate(cavity.components[axis], axis, 0, *([X, Y, Z] + s * np.eye(3)[axis, :, None]))
                for s in (1e-6, -1e-6)
            )
        )
        for axis in (AX, AY, AZ)
    ]
    assert np.abs(sum(slopes)).max() < 1e-7 * np.abs(slopes).max()


def test_a_drawn_map_has_the_shape_of_its_file_and_the_voltage_of_one_joule(cli, tmp_path):
    z = np.linspace(0, 0.3, 151)
    np.savetxt(tmp_path / "map.txt", np.column_stack([z, np.exp(-(((z - 0.15) / 0.03) ** 2))]), header="z(m) Ez(V/m)")
    text = (
        BEAM
        + """
        [[cavity]]
        shape = "map"
        mode = [
          { name = "lumped", frequency = "2 GHz", r_over_q = 10 },
          { name = "mapped", file = "map.txt", frequency = "1 GHz", r_over_q = 100 },
        ]"""
    )
    deck = parse_deck(text, "deck", tmp_path)
    with house_style():
        figure = fields.draw_cavity(install(deck, Imported.read(deck)).stations[0], [1], "")
    z, ez = figure.axes[0].lines[0].get_data()
    omega = 2 * pi * 1e9
    np.testing.assert_allclose(ez / ez.max(), np.exp(-(((z - 0.15) / 0.03) ** 2)), atol=1e-3)
    assert abs(np.trapezoid(ez * np.exp(1j * omega * z / c), z)) == pytest.approx(np.sqrt(100 * omega), rel=1e-4)

    (tmp_path / "deck.toml").write_text(text)
    result = cli("modes", "deck.toml")
    assert result.returncode == 0 and "no end" in result.stdout and not (tmp_path / "results").exists()
    (row,) = (line.split() for line in result.stdout.splitlines() if line.startswith("cavity.0.mode.1"))
    gaussian_transit = 30 * np.sqrt(pi) * np.exp(-((omega / c * 0.03) ** 2) / 4)  # mm
    assert row[1:6] == ["mapped", "1", "GHz", "300", "mm"] and float(row[6]) == pytest.approx(gaussian_transit, 1e-3)


def test_modes_draws_each_cavity_and_says_what_it_leaves_out(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "MOST_MODES", 1)
    (tmp_path / "deck.toml").write_text(
        BEAM
        + r"""
        run = { coupling = "full" }
        [[cavity]]
        shape = "pillbox"
        radius = 0.1
        length = 0.1
        max_index = [0, 1, 1]
        mode = [{ name = "TE111" }]
        [[cavity]]
        shape = "lumped"
        length = 0.1
        copies = 2
        mode = [{ name = '$\x$', frequency = 1e9, r_over_q = 9 }]
        """
    )
    result = cli("modes", "deck.toml", "--plot")
    assert result.returncode == 0 and "cavity.0: 1 of 4 modes are drawn" in result.stdout, result.stderr
    written = sorted(path.name for path in (tmp_path / "results" / "deck").iterdir())
    assert written == ["fields-cavity-0.png", "fields-cavity-1.png"]
    assert cli("modes", "deck.toml", "--output", "x").returncode == 2
