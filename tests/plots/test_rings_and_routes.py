"""What the pictures of a ring's bunches and of a route's optics claim."""

import numpy as np
import pytest

from sympim_mpi import examples
from sympim_mpi.plots.phase_space import draw_phase_space
from sympim_mpi.plots.route import draw_route
from sympim_mpi.plots.stored_beam import draw_sizes


def test_a_settled_ring_shows_its_bunches_at_the_equilibrium_and_no_bunch_that_it_never_had(opened, run):
    results = opened(run(examples.read("light_source"), "ring.turns=200"))
    duration, *_ = draw_sizes(results).figure.axes
    lines = {line.get_label(): np.array(line.get_ydata()) for line in duration.lines}
    assert lines["Equilibrium"] == pytest.approx(100e-12, rel=0.01)
    assert lines["Mean of the bunches"] == pytest.approx(100e-12, rel=0.03)
    picture = draw_phase_space(results)
    assert "first bunch" in picture.caption and "Before" not in picture.caption


def test_beta_is_drawn_within_a_drift_and_only_at_the_ends_of_a_matrix():
    position = np.array([0.0, 2, 10])
    path = {"kind": np.array(["start", "drift", "matrix"]), "position_m": position, "kinetic_energy_eV": np.ones(3)}
    for plane in "xy":
        path |= {f"beta_{plane}_m": np.array([1.0, 5, 3]), f"alpha_{plane}": np.array([0.0, -2, 1])}
        path[f"dispersion_{plane}_m"] = np.zeros(3)
    curve, dots, *_ = (line.get_xydata() for line in draw_route(path, "").figure.axes[2].lines)
    s, beta = curve[np.isfinite(curve[:, 1])].T
    assert s.max() == 2 and len(s) > 5 and beta == pytest.approx(1 + s**2)
    assert dots[:2].tolist() == [[2, 5], [10, 3]]
