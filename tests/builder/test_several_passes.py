"""Lattice files that pass a cavity more than once, and the elements with which a threshold is raised."""

import math

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, find_threshold, load_deck, route_optics
from sympim_mpi.deck import deck_from_json, deck_to_json

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")

WAVELENGTH = 299792458 / 1.3e9
BEAM = {"kinetic_energy": 100e6, "charge": 1e-12, "points": [[0, 0, 0]], "train": {"frequency": 1.3e9}}
ELEMENTS = f"""C: RFCA, VOLT=40e6, PHASE={{phase}}, FREQ=1.3e9, CHANGE_P0=1
HOM: TRFMODE, RA=2e7, Q=1e4, FREQ=1.8866e9, PLANE="x"
D: DRIF, L={2.5 * WAVELENGTH!r}
BACK: DRIF, L={15.5 * WAVELENGTH!r}
TUNE: MARK
Q: QUAD, L=0.001, K1=100
LAST: RFCA, VOLT=1e3, PHASE=90, FREQ=1.3e9
LINAC: LINE=(C, HOM, D, C)
OUT: LINE=(LINAC, BACK, TUNE, D)
IN: LINE=(LINAC, LAST, Q)
ERL: LINE=(OUT, IN)
"""


@pytest.fixture
def deck_of(tmp_path):
    """The two cavities are 2.5 periods apart, and the way from one pass to the next takes 20.5."""
    for name, phase in (("up.lte", 90), ("down.lte", 270)):
        (tmp_path / name).write_text(ELEMENTS.format(phase=phase))

    def deck_of(file, elements=(), **route):
        files = [tmp_path / name for name in file] if isinstance(file, list) else tmp_path / file
        return Deck(beam=BEAM, route={"file": files, **route}, element=elements, threshold={"max_current": 1e4})

    return deck_of


def by_formula(m12_over_momentum):
    """Of one mode in two passes, with the momentum in eV/c."""
    omega = 2 * math.pi * 1.8866e9
    return_time = (20.5 + 2.5 * 0.5 * (0.511 / 140.5) ** 2 + 18 * 0.5 * (0.511 / 180.5) ** 2) / 1.3e9
    return -2 / (2e7 * m12_over_momentum * math.sin(omega * return_time))


PLAIN_M12 = WAVELENGTH * (2.5 / 140.51e6 + 18 / 180.51e6)
WAYS = {
    "a file for each pass": {"file": ["up.lte", "down.lte"], "line": ["out", "in"]},
    "two lines of one file": {"file": "up.lte", "line": ["out", "in"]},
    "multipass": {"file": "up.lte", "multipass": ["linac"]},
}


@pytest.mark.parametrize("way", WAYS)
def test_an_elegant_linac_recovers_its_energy_and_has_the_formulas_threshold(deck_of, way):
    deck = deck_from_json(deck_to_json(deck_of(**WAYS[way])))
    optics = route_optics(deck)
    assert optics.passages["cavity"].tolist() == [0, 1, 2, 0, 1, 2, 3]
    assert optics.path["kinetic_energy_eV"][-1] == pytest.approx(100e6, rel=1e-4)
    # This magnet is set for the momentum before the last cavity, which only the time of flight gives.
    assert optics.matrices[-1][1, 0] == pytest.approx(-0.1, rel=1e-3)
    assert find_threshold(deck)["threshold_A"] == pytest.approx(by_formula(PLAIN_M12), rel=3e-3)


def test_a_deck_names_its_files_from_its_own_folder(deck_of, tmp_path):
    text = 'route = { file = ["up.lte", "down.lte"] }\n[beam]\ncharge = 1e-12\ngamma = 100\npoints = [[0, 0, 0]]'
    (tmp_path / "deck.toml").write_text(text)
    route = load_deck(tmp_path / "deck.toml", ['route.line=["out", "in"]']).route
    assert route.files_and_lines == [(tmp_path / "up.lte", "out"), (tmp_path / "down.lte", "in")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("PHASE=270", "PHASE=260", "the file has pass 2 at a phase of 170"), ("RA=2e7", "RA=3e7", "other modes")],
)
def test_a_later_file_that_disagrees_is_told(deck_of, tmp_path, old, new, message):
    (tmp_path / "down.lte").write_text((tmp_path / "down.lte").read_text().replace(old, new))
    with pytest.warns(ModelWarning, match=message):
        route_optics(deck_of(**WAYS["a file for each pass"]))


def test_cavities_that_cannot_be_paired_are_refused(deck_of):
    with pytest.raises(InputError, match=r"has 4 of the cavity C, and .* has 2"):
        route_optics(deck_of("up.lte", line=["out", "erl"]))
    with pytest.raises(InputError, match="names 3 lines for 2 files"):
        deck_of(["up.lte", "down.lte"], line=["out", "in", "in"])


@pytest.mark.parametrize("advance", [-30, 20, 400])
def test_a_trombone_keeps_the_optics_and_changes_the_threshold_as_m12(deck_of, advance):
    way = WAYS["a file for each pass"]
    plain = route_optics(deck_of(**way)).path
    row = plain["name"].tolist().index("TUNE")
    trombone = {"name": "tune", "kind": "trombone", "advance_x_deg": advance, "advance_y_deg": 15}
    for plane in "xy":
        trombone |= {f"beta_{plane}": plain[f"beta_{plane}_m"][row], f"alpha_{plane}": plain[f"alpha_{plane}"][row]}
    deck = deck_of(elements=[trombone], **way)
    path = route_optics(deck).path
    for column in ("beta_x_m", "alpha_x", "beta_y_m", "alpha_y", "time_s"):
        np.testing.assert_allclose(path[column], plain[column], rtol=1e-6, atol=0)
    added = [360 * (path[column][-1] - plain[column][-1]) for column in ("phase_x_turns", "phase_y_turns")]
    assert added == pytest.approx([math.remainder(advance, 360), 15])
    first, second = np.flatnonzero(plain["name"] == "HOM")
    between = 2 * math.pi * (plain["phase_x_turns"][second] - plain["phase_x_turns"][first])
    m12 = PLAIN_M12 * math.sin(between + math.radians(advance)) / math.sin(between)
    if m12 > 0:
        assert find_threshold(deck)["threshold_A"] == pytest.approx(by_formula(m12), rel=3e-3)


def test_a_rotator_turns_x_towards_y_and_weakens_a_polarised_mode_by_the_cosine(deck_of):
    deck = deck_of(elements=[{"name": "tune", "kind": "rotator", "angle_deg": 60}], **WAYS["a file for each pass"])
    optics = route_optics(deck)
    turned = optics.matrices[optics.path["kind"].tolist().index("rotator")] @ [1, 2, 0, 0, 3, 4]
    assert turned == pytest.approx([0.5, 1, 0.75**0.5, 3**0.5, 3, 4])
    assert find_threshold(deck)["threshold_A"] == pytest.approx(2 * by_formula(PLAIN_M12), rel=3e-3)
