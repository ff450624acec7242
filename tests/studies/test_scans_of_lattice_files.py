"""--set, --vary and --seeds reach into a lattice file."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from sympim_mpi import InputError, ModelWarning, load_deck, route_optics, scan
from sympim_mpi.deck import deck_from_json, deck_to_json

ERL = """parameter[particle] = electron
parameter[absolute_time_tracking] = T
beginning[e_tot] = 80e6
kq = 1.5
c: lcavity, l = 0.1, lr_wake = {mode = {1.8712e9, 6e4, 5.9e5, 0, 1, 0}}
linac: line[multipass] = (c)
d: drift, l = 2.8
back: drift, l = 0.64
q.f: quadrupole, l = 0.2, k1 = kq
qd: quadrupole, l = 0.2, k1 = -kq
trim: quadrupole
spare: drift, l = 1
knob: overlay = {trim[k1]: v}, var = {v}
erl: line = (linac, d, q.f, d, qd, d, q.f, trim, back, linac)
use, erl
"""
LINE = '% 1.5 sto k\nQ1: QUAD, L=0.2, K1="k 2 *"\nQ2: QUAD, L=0.2, K1=1\nIDLE: DRIF\nL: LINE=(Q1, Q2)\n'
DECK = """run.model = "thin"
threshold.max_current = 1000
beam = { charge = "1 pC", kinetic_energy = 79489001.05, points = [[0, 0, 0]], train = { frequency = "1.3 GHz" } }
"""


@pytest.fixture
def deck_of(tmp_path):
    def deck_of(*settings, text=ERL, name="erl.bmad", route=""):
        (tmp_path / name).write_text(text)
        (tmp_path / "erl.toml").write_text(f'{DECK}[route]\nfile = "{name}"\n{route}')
        return load_deck(tmp_path / "erl.toml", settings)

    return deck_of


def thresholds(deck, **keys):
    return scan(deck, study="threshold", **keys).tables["scan"]["threshold_A"].to_numpy()


def r12(kq):
    """From the cavity's middle to its middle."""
    way = [(2.85, 0), (0.2, kq), (2.8, 0), (0.2, -kq), (2.8, 0), (0.2, kq), (0.69, 0)]
    return np.linalg.multi_dot([expm(length * np.array([[0, 1], [-k, 0]])) for length, k in way[::-1]])[0, 1]


def test_the_threshold_against_a_variable_of_the_file_goes_as_one_over_r12(deck_of):
    products = thresholds(deck_of(), vary={"route.set.kq": "0.5:1.5:3"}) * [r12(kq) for kq in (0.5, 1, 1.5)]
    assert r12(0.5) / r12(1.5) > 1.2
    np.testing.assert_allclose(products, products[0], rtol=1e-3, atol=0)


def test_the_threshold_against_a_factor_on_all_q_goes_as_its_inverse(deck_of):
    factors = [1, 4, 16]
    products = thresholds(deck_of(), vary={"route.q_factor": factors}) * factors
    np.testing.assert_allclose(products, products[0], rtol=2e-2, atol=0)  # 1/Q holds while ω T/2Q, here 0.02, is small


@pytest.mark.parametrize(
    ("text", "settings"),
    [(ERL.replace("l = 0.1,", "l = 0.1, lr_freq_spread = 1e-3,"), []), (ERL, ["route.q_spread=30 %"])],
    ids=["the file's scatter", "the deck's"],
)
def test_seeds_scatter_the_files_modes(deck_of, text, settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = thresholds(deck_of(*settings, text=text), seeds=3)
        again = thresholds(deck_of(*settings, "route.seed=2", text=text), vary={"route.q_factor": [1]})
    assert len(set(found)) == 3
    assert again[0] == found[2]
    assert not [each for each in caught if "seeds:" in str(each.message)]


def test_seeds_of_a_file_without_scatter_draw_a_warning(deck_of):
    with pytest.warns(ModelWarning, match="seeds: no cavity states a scatter"):
        thresholds(deck_of(), seeds=2)


@pytest.mark.parametrize(
    ("settings", "route", "text", "edited"),
    [
        (["route.set.KQ=1"], "", ERL, ERL.replace("kq = 1.5", "kq = 1")),
        (["route.set.q.f.k1=1"], "set.Q.F.k1 = 9", ERL, ERL + "q.f[k1] = 1"),
        ([], 'set = { "q*[tilt]" = 0.1, qd.is_on = false }', ERL, ERL + "q*[tilt] = 0.1\nqd[is_on] = F"),
        (["route.set.q.f##2.k1=1"], "", ERL, ERL + "expand_lattice\nq.f##2[k1] = 1"),
        (["route.set.trim.l=0.1", "route.set.knob.v=2"], "", ERL, ERL + "trim[l] = 0.1\nknob[v] = 2"),
        (["route.set.kq=", "route.set.d.l=3"], "set.kq = 9", ERL, ERL + "d[l] = 3"),
        (
            ["route.set.k=-1", "route.set.q2.tilt=0.2"],
            "",
            LINE,
            LINE.replace("1.5", "-1").replace("K1=1", "K1=1, TILT=.2"),
        ),
        (["route.set.k=2"], "", LINE.partition("\n")[2], LINE.replace("1.5", "2")),
    ],
    ids=["variable", "dotted name", "pattern", "occurrence", "overlay", "removed", "elegant", "of a command file"],
)
def test_a_setting_does_what_editing_the_file_does(deck_of, settings, route, text, edited):
    name = "erl.bmad" if text is ERL else "line.lte"
    expected = route_optics(deck_of(text=edited, name=name)).matrices
    deck = deck_of(*settings, text=text, name=name, route=route)
    np.testing.assert_array_equal(route_optics(deck_from_json(deck_to_json(deck))).matrices, expected)


@pytest.mark.parametrize(
    ("setting", "text", "message"),
    [
        ("route.set.kqq=1", ERL, 'route.set.kqq: is no variable .* Did you mean "kq"'),
        ("route.set.pi=3", ERL, "route.set.pi: is no variable"),
        ("route.set.qd=1", ERL, "is an element .* like qd.l"),
        ("route.set.qd.kk1=1", ERL, "sets KK1, which is not known"),
        ("route.set.trim.k1=1", ERL, "is set by the overlay knob"),
        ("route.set.knob.w=1", ERL, "the variables of knob are v"),
        ("route.set.spare.l=2", ERL, "would change nothing"),
        ("route.set.kq=much", ERL, "route.set.kq"),
        ("route.q_factor=1e-9", ERL, "to 0.5 or less"),
        ("route.set.idle.l=2", LINE, "would change nothing"),
        (
            "route.set.k=1",
            "name length R11 R12 R21 R22 R33 R34 R43 R44\narc 2 1 2 0 1 1 2 0 1\n",
            "only Bmad's and elegant's",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_setting_that_can_have_no_effect_is_refused(deck_of, setting, text, message):
    with pytest.raises(InputError, match=message):
        route_optics(deck_of(setting, text=text, name="erl.bmad" if text is ERL else "line.txt"))


def test_of_several_files_one_must_have_the_variable(deck_of, tmp_path):
    (tmp_path / "more.lte").write_text("D: DRIF, L=1\nL: LINE=(D)")
    deck = deck_of("route.set.k=0", 'route.file=["more.lte", "line.lte"]', text=LINE, name="line.lte")
    assert route_optics(deck).matrices[2, 1, 0] == pytest.approx(0, abs=1e-9)
