"""The recipe of docs/architecture.md, followed for a sextupole, which nothing in the package knows."""

from dataclasses import dataclass, fields

import numpy as np
import pytest

import sympim_mpi
from sympim_mpi import Beam, Cavity, Deck, Mode, Ring, Route, Run, Simulation, Train
from sympim_mpi.base.errors import InputError
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.table import key_of
from sympim_mpi.deck.values import Choice, Quantity
from sympim_mpi.lattice.elements import KINDS, PathElement

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

REST = 510998.95069


@dataclass(frozen=True, eq=False, kw_only=True)
class Sextupole(PathElement):
    k2: float  # 1/m³

    normalised = ("k2",)
    slices = 4
    can_be_linearised = True

    def maps(self, physics, reference, first):
        return self.kicks_between_drifts([0, 0, self.k2 * first.momentum / 2])


@dataclass(frozen=True, eq=False, kw_only=True)
class Silent(PathElement):
    """The same magnet by an author who has stated none of its properties."""

    k2: float

    maps = Sextupole.maps


class Table(sympim_mpi.Element):
    """The deck's [[element]], as it would be after the recipe's second step."""

    kind: str = key(Choice("sextupole", "silent"), "", REQUIRED)
    length: float | None = key(Quantity("m", "20 cm"), "", only="sextupole silent", needed="sextupole silent")
    k2: float | None = key(Quantity("1/m^3", "5 1/m^3"), "", only="sextupole silent", needed="sextupole silent")


@pytest.fixture
def _listed(monkeypatch):
    for element in (Sextupole, Silent):
        monkeypatch.setitem(KINDS, element.kind, element)


listed = pytest.mark.usefixtures("_listed")
either_kind = pytest.mark.parametrize("kind", ["sextupole", "silent"])


def momentum(kinetic_energy):
    return np.sqrt(kinetic_energy * (kinetic_energy + 2 * REST))


def linac(kind, model="thin", **route):
    """The magnet at 1 GeV and at 2 GeV. All is so short that the particle stays at x = 2 mm and y = 1 mm."""
    main = Mode(name="main", frequency=1.3e9, r_over_q=100, voltage=1e9, held=True)
    dipole = Mode(name="dipole", frequency=1.9e9, r_over_q=50, azimuthal=1, q_loaded=1e4)
    return Deck(
        beam=Beam(charge=0, kinetic_energy=1e9, points=[[2e-3, 1e-3, 0]], train=Train(count=1, frequency=1.3e9)),
        cavity=[Cavity(name="C", shape="lumped", length=1e-3, mode=[main, dipole])],
        element=[Table(name="S", kind=kind, length=1e-3, k2=5e3)],
        route=Route(**{"path": ["S", "C", "S"]} | route),
        run=Run(model=model, coupling="longitudinal"),
    )


@listed
@either_kind
@pytest.mark.parametrize("model", ["thin", "thick"])
@pytest.mark.parametrize(
    ("multipass", "set_for"), [(None, [1e9, 2e9]), (["S"], [1e9, 1e9])], ids=["two magnets", "one magnet twice"]
)
def test_named_twice_in_a_linac_each_magnet_is_set_for_its_first_passage(kind, model, multipass, set_for):
    simulation = Simulation(linac(kind, model, multipass=multipass))
    simulation.run()
    # Δp_x − i Δp_y = −p k2 L (x + iy)²/2
    kick = -momentum(np.array(set_for)).sum() * 5e3 * 1e-3 * (2e-3 + 1e-3j) ** 2 / 2
    particle = simulation.particles()
    assert [particle["px"][0], particle["py"][0]] == pytest.approx([kick.real, -kick.imag], rel=2e-3)


@listed
@either_kind
@pytest.mark.parametrize("chromatic", [False, True])
def test_in_a_ring_it_gives_the_henon_map(kind, chromatic):
    turns, beta, tunes, strength = 40, 8.0, np.array([9.28, 4.19]), 30.0
    rf = Mode(name="rf", frequency=5e8, r_over_q=200, voltage=1e3, held=True)
    arc = sympim_mpi.Element(
        name="arc", kind="arc", tune_x=9.28, tune_y=4.19, beta_x=beta, beta_y=beta, momentum_compaction=3e-3
    )
    deck = Deck(
        beam=Beam(charge=0, kinetic_energy=1.5e9, points=[[1e-3, 5e-4, 0]]),
        ring=Ring(turns=turns, harmonic=200, chromatic=chromatic),
        cavity=[Cavity(name="C", shape="lumped", length=1e-6, mode=[rf])],
        element=[Table(name="S", kind=kind, length=1e-6, k2=strength / 1e-6), arc],
        route=Route(path=["S", "C", "arc"]),
        run=Run(model="thin", coupling="longitudinal"),
    )
    simulation = Simulation(deck)
    simulation.run()

    def after_all_turns(strength):
        place, slope = np.array([1e-3, 5e-4]), np.zeros(2)
        cosine, sine = np.cos(2 * np.pi * tunes), np.sin(2 * np.pi * tunes)
        for _ in range(turns):
            x, y = place
            slope = slope + strength * np.array([(y * y - x * x) / 2, x * y])
            place, slope = cosine * place + beta * sine * slope, cosine * slope - sine * place / beta
        return place

    history = simulation.history()
    found = [history["bunches/x_m"][-1], history["bunches/y_m"][-1]]
    assert found == pytest.approx(after_all_turns(strength), abs=1e-8)
    assert np.abs(found - after_all_turns(0.0)).max() > 5e-5


@listed
def test_the_optics_name_it_and_see_a_drift_on_the_axis():
    optics = sympim_mpi.route_optics(linac("sextupole"))
    assert list(optics.path["kind"]) == ["marker", "sextupole", "cavity", "sextupole"]
    np.testing.assert_allclose(optics.matrices[1, :4, :4], np.kron(np.eye(2), [[1, 1e-3], [0, 1]]), atol=1e-9)


@listed
@pytest.mark.parametrize("study", [sympim_mpi.route_optics, sympim_mpi.find_threshold])
def test_a_study_refuses_an_element_that_does_not_say_it_can_be_linearised(study):
    deck = linac("silent")
    deck = deck.model_copy(update={"beam": deck.beam.model_copy(update={"charge": 1e-12})})
    with pytest.raises(InputError, match=r'element\.0: the .* cannot linearise an element of kind "silent"'):
        study(deck)


def test_every_kind_of_the_deck_has_a_class_with_a_field_for_each_of_its_keys():
    assert set(key_of(sympim_mpi.Element, "kind").kind.words) == set(KINDS)
    for name in sympim_mpi.Element.model_fields:
        for kind in key_of(sympim_mpi.Element, name).only:
            if kind != "wake":  # its keys go into the curves of its short_range
                assert name.removesuffix("_deg") in {field.name for field in fields(KINDS[kind])}, (kind, name)
