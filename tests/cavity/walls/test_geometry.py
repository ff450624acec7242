from cmath import phase
from itertools import pairwise

import numpy as np
import pytest

from sympim_mpi import InputError
from sympim_mpi.cavity.walls.elliptical import EllipticalCavity, HalfCell
from sympim_mpi.cavity.walls.geometry import Wall, polygon_wall
from tests.walls import NOSE_CONES, PILLBOX, PILLBOX_POINTS, RADIUS, SPHERE, TESLA_CELL, tesla_cells

REENTRANT = HalfCell(0.0577, 0.035, 0.0987, (0.0072, 0.0092), (0.0519, 0.0365))


@pytest.mark.parametrize(
    "points",
    [
        PILLBOX_POINTS[::-1],
        [*PILLBOX_POINTS, [0, 0]],
        [*PILLBOX_POINTS[2:], *PILLBOX_POINTS[:3]],
        [[0, 0], [0, 0.05], [0, 0.05], [0, 0.1], [0.05, 0.1], [0.13, 0.1], [0.13, 1e-18]],
        [[0.05, 0], *PILLBOX_POINTS, [0.05, 0]],
    ],
    ids=["backwards", "closed", "from a corner", "needless points", "from the middle of the axis"],
)
def test_every_way_to_draw_a_pillbox_gives_one_wall(points):
    assert polygon_wall(points) == PILLBOX


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0], [0, 1], [2, 1], [1, 2], [1, 0]], "near z = 1 m, r = 1 m.*point 2 to point 3.*point 4 to point 5"),
        ([[0, 0], [0, 2], [0, 1], [1, 1], [1, 0]], "touches itself.*point 1 to point 2.*point 2 to point 3"),
        ([[0, 0], [0, 2], [2, 2], [0, 1], [2, 0]], "touches itself near z = 0 m, r = 1 m"),
        ([[0, 0], [0, 1], [1, -0.5], [2, 0]], r"below the axis at point 3 \(z = 1 m, r = -0.5 m\)"),
        ([[0, 0], [0, 1], [1, 1]], "does not close: it stops at point 3.*z = 1 m, r = 0"),
        ([[0, 1], [1, 1], [1, 0]], "does not close: it stops at point 1"),
        ([[0, 0], [1, 1], [2, 0], [3, 1], [4, 0]], "touches the axis at point 3"),
        ([[0, 0], [-1, 1], [1, 1], [0, 0]], "no stretch of the axis"),
        ([[0, 0], [1, 0]], "encloses nothing"),
        ([[0, 0]], "encloses nothing"),
    ],
)
def test_a_bad_wall_is_refused_by_its_point(points, message):
    with pytest.raises(InputError, match=message):
        polygon_wall(points)


@pytest.mark.parametrize("half", [TESLA_CELL, REENTRANT])
def test_a_half_cell_lies_on_its_ellipses_and_has_no_kink(half):
    iris, line, equator = half.segments()
    centres = (
        1j * (half.iris_radius + half.iris_axes[1]),
        half.half_length + 1j * (half.equator_radius - half.equator_axes[1]),
    )
    for arc, centre, (a, b) in zip((iris, equator), centres, (half.iris_axes, half.equator_axes), strict=True):
        points = arc.at(np.linspace(0, 1, 7)) - centre
        assert np.hypot(points.real / a, points.imag / b) == pytest.approx(1, rel=1e-12)
    for one, other in pairwise((iris, line, equator)):
        assert phase(one.direction(1) / other.direction(0)) == pytest.approx(0, abs=1e-9)
    assert (line.direction(0).real < 0) == (half is REENTRANT)


def test_two_circles_that_just_touch_are_joined_there():
    half = HalfCell(0.05, 0.03, 0.08, (0.01, 0.01), (0.04, 0.04))
    wall = EllipticalCavity(1, 0.0, half, half, half).wall()
    assert [bool(segment.sweep) for segment in wall.segments] == [False, True, True, True, True, False]
    assert wall.area == pytest.approx(2 * (0.04 * 0.05 + np.pi / 4 * (0.04**2 - 0.01**2)), rel=1e-3)


def test_ellipses_that_overlap_have_no_tangent():
    with pytest.raises(InputError, match=r"no common tangent.*iris_axes"):
        TESLA_CELL._replace(iris_axes=(0.02, 0.019)).segments()


def test_cells_that_cut_into_each_other_are_named():
    bulging = HalfCell(0.04, 0.03, 0.16, (0.005, 0.005), (0.05, 0.03))
    with pytest.raises(InputError, match=r"crosses.*half cell 2.*half cell 3"):
        EllipticalCavity(2, 0.1, bulging, bulging, bulging).wall()


def test_a_walls_features_are_found():
    wall = tesla_cells(3).wall()
    assert wall.cell_edges == pytest.approx([0, 0.1954, 0.3108, 0.5062], abs=1e-12)
    assert (wall.bore, wall.pipe_radius, wall.sharp_corners) == (pytest.approx(0.035), 0.035, [])
    assert (NOSE_CONES.bore, len(NOSE_CONES.sharp_corners), len(NOSE_CONES.cell_edges)) == (0.005, 4, 2)
    assert (PILLBOX.bore, PILLBOX.pipe_radius) == (RADIUS, None)
    assert (SPHERE.bore, SPHERE.flat_ends) == (pytest.approx(RADIUS, rel=0.03), (0, 0))
    assert Wall.from_array(wall.to_array()) == wall
