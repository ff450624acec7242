from math import pi

import numpy as np
import pytest

from sympim_mpi import InputError
from sympim_mpi.formats.walls import read_wall
from tests.walls import PILLBOX, tesla_cells

HEAD = "A cavity & its title\n&reg kprob=1, dx=0.2, freq=1300. ; a comment with &po x=1 &\n xreg=1,2,3 &\n"


def read(tmp_path, text, columns=None, encoding="utf-8"):
    path = tmp_path / "wall.txt"
    path.write_bytes(text.encode(encoding))
    return read_wall(path, columns)


@pytest.mark.parametrize(
    ("text", "columns", "encoding"),
    [
        ("0 0\n0 0.1\n0.13 0.1\n0.13 0\n", None, "ascii"),
        ("z,r\n0,0\n0,0.1\n0.13,0.1\n0.13,0\n", None, "utf-8-sig"),
        ("My cavity\r\nR [mm];Z [cm]\r\n0;0\r\n100;0\r\n100;13,0\r\n0;13,0\r\n", None, "utf-16"),
        ("1 0 0\n2 0 100\n3 130 100\n4 130 0\n", ("skip", "z mm", "r mm"), "ascii"),
        (HEAD + "&po x=0,y=0 &\n&po x=0,y=10 &\n&po x=13.,y=1.D1 &\n&po x=13,y=0 &\n&po x=0,y=0 &\n", None, "ascii"),
        (
            " $REG CONV=0.1$\n $PO X=0 Y=0$ $PO R=100, THETA=90$\n $PO X0=130,X=0,Y=100$END\n $PO X=130,Y=0$",
            None,
            "utf-16",
        ),
    ],
)
def test_a_pillbox_is_read_however_it_is_written(tmp_path, text, columns, encoding):
    assert read(tmp_path, text, columns, encoding).to_array() == pytest.approx(PILLBOX.to_array(), abs=1e-15)


def test_ellipses_with_rounded_figures_give_the_elliptical_cell(tmp_path):
    wall = tesla_cells(1).wall()
    lines = ["&po x=0, y=0 &"]
    for segment in wall.segments:
        centre, keys = 0j, ""
        if segment.sweep:
            centre, arm = segment.circle()
            centre, a = complex(centre.real, centre.imag * segment.aspect), 100 * abs(arm)
            keys = (
                f"nt=2, x0={100 * centre.real:.4f}, y0={100 * centre.imag:.4f}, a={a:.4f}, b={a * segment.aspect:.4f},"
            )
        end = 100 * (segment.end - centre)
        lines.append(f"&po {keys} x={end.real:.4f}, y={end.imag:.4f} &")
    found = read(tmp_path, HEAD + "\n".join(lines))
    for one, other in zip(found.segments, wall.segments, strict=True):
        assert one.at([0, 0.5, 1]) == pytest.approx(other.at([0, 0.5, 1]), abs=2e-6)


@pytest.mark.parametrize(
    "arcs",
    [
        "&po x=-10,y=0 &\n&po nt=2, x0=0, y0=0, r=10, theta=0 &",
        "&po x=10,y=0 &\n&po nt=2, theta=90 &\n&po nt=2, x=-10, y=0 &",
        "&po x=-10,y=0 &\n&po nt=5, radius=10, x=0, y=10 &\n&po nt=5, radius=10, x=10, y=0 &",
        "&po x=-10,y=0 &\n&po x=10,y=0 &\n&po nt=4, radius=10, x=-10, y=0 &",
        "&po x=-10,y=0 &\n&po x=10,y=0 &\n&po nt=2, aovrb=1, b=10, x=-10, y=0 &",
    ],
)
def test_every_kind_of_arc_draws_a_sphere(tmp_path, arcs):
    wall = read(tmp_path, HEAD + arcs)
    assert np.abs(wall.outline) == pytest.approx(0.1, rel=1e-12)
    assert wall.area == pytest.approx(pi * 0.1**2 / 2, rel=1e-3)


BOX = "&po x=0,y=0 &\n&po x=0,y=10 &\n&po x=13,y=10 &\n&po x=13,y=0 &\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0\n0 100\n130 100\n130 0\n", "no unit, so it is probably not in metres"),
        ("0 0 1\n0 0.1 1\n0.13 0 1\n", "line 1: a wall needs a column of z and one of r"),
        ("z r\n0 0\n0 0.1\n0.13 -0.1\n0.13 0\n", "below the axis at line 4"),
        (HEAD + BOX.removesuffix("&po x=13,y=0 &\n"), "does not close: it stops at line 6"),
        (HEAD + BOX.replace("x=13,y=10", "x=13,y=1o"), "line 6: Y is '1o', not a number"),
        (HEAD + BOX.replace("x=13,y=10", "x=13,y=10,5"), "line 6: Y is '10,5', not a number"),
        (HEAD + BOX.replace("x=13,y=10", "x=13,yy=10"), "line 6: 'YY' is not known"),
        (HEAD + BOX.replace("x=13,y=10", "x=13"), "line 6: Y is missing"),
        (HEAD + BOX.replace("x=13,y=10", "nt=3,r=1,x=13,y=10"), "line 6: NT = 3 cannot be read"),
        (HEAD + BOX.replace("x=13,y=10", "nt=5,radius=2,x=13,y=10"), "line 6: an arc of RADIUS = 2 cannot join"),
        (HEAD + BOX.replace("x=13,y=10", "nt=2,x0=6.5,y0=9,x=13,y=10"), "line 6: .* do not lie on one arc"),
        (HEAD + BOX + "&reg mat=2 &\n" + BOX, "line 8: this region is not vacuum"),
        (HEAD.replace("dx=0.2", "nbsrt=0") + BOX.replace("x=13,y=0", "x=15,y=0"), "NBSRT = 0 .* flat disc"),
        (HEAD.replace("dx=0.2", "nbsup=0") + BOX, "NBSUP = 0 makes the outer wall magnetic"),
        (HEAD.replace("dx=0.2", "icylin=0") + BOX, "ICYLIN is not 1"),
        (HEAD.replace("kprob=1", "kprob=0") + BOX, "static problem"),
        (BOX, "line 1: this &PO comes before any &REG"),
    ],
)
def test_a_bad_file_is_refused_by_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("keys", "ends", "magnetic", "length"),
    [
        ("nbslf=1, nbsrt=0", None, (False, True), 0.05),  # as a gun is drawn, from its cathode
        ("nbslf=0, nbsrt=0, sccav=1", None, (True, True), 0.05),
        ("nbslf=1, nbsrt=0, sccav=1", None, (True, True), 0.1),
        ("nbslf=1, nbsrt=0, sccav=1", ("metal", "metal"), (False, False), 0.05),
    ],
)
def test_superfishs_planes_of_symmetry_become_the_ends(tmp_path, keys, ends, magnetic, length):
    half_cell = [(0, 0), (0, 10), (4, 10), (4, 3), (5, 3), (5, 0)]
    path = tmp_path / "half.am"
    path.write_text(HEAD.replace("dx=0.2", keys) + "".join(f"&po x={z},y={r} &\n" for z, r in half_cell))
    wall = read_wall(path, None, ends)
    assert (wall.magnetic, wall.z_end - wall.z_start) == (magnetic, pytest.approx(length))
