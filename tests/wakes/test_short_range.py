"""The wake within a bunch, against sums over pairs of particles, formulas, and the same wake as a mode."""

import warnings
from math import gamma, pi, sqrt

import numpy as np
import pytest
from scipy.constants import c, mu_0

from sympim_mpi import Deck, ModelWarning, Simulation, compute_wake, find_equilibrium, load_deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.linear_studies import build_for_search

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")

FUNDAMENTAL = {"name": "fundamental", "frequency": 1.3e9, "r_over_q": 1036}
MORE_MODES = [
    {"name": "monopole", "frequency": 2.45e9, "r_over_q": 150, "q_loaded": 1e5},
    {"name": "dipole", "frequency": 1.87e9, "r_over_q": 300, "q_loaded": 3e4, "azimuthal": 1, "polarization_deg": 30},
]
CELLS = {"iris_radius": 0.0116, "gap": 0.0292, "period": 0.035}


def nine_cells(modes, **short_range):
    return {"shape": "lumped", "length": 1.038, "mode": modes, "short_range": short_range}


@pytest.mark.parametrize("species", ["electron", "proton"])
def test_each_particle_feels_the_sum_over_those_ahead(wakes, species):
    beam = wakes.beam(macroparticles=600, sigma_x=1e-3, species=species, kinetic_energy=2e9)
    element = {"name": "w", "kind": "wake", "file": wakes.table(), "factor": 3, "offset_x": 4e-4, "slices": 2048}
    drift = {"name": "d", "kind": "drift", "length": 0.1}
    deck = Deck(beam=beam, route={"path": ["d", "w"]}, element=[drift, element])
    simulation = Simulation(deck)
    before = simulation.particles()
    summary = simulation.run()
    after = simulation.particles()
    rest_energy = deck.beam.particle.rest_energy

    def energy(bunch):
        return np.sqrt(bunch["px"] ** 2 + bunch["py"] ** 2 + bunch["pz"] ** 2 + rest_energy**2)

    behind = (before["z"] - before["z"][:, None]) * (energy(before) / before["pz"])  # c times the delay
    charges = 3 * before["weight"] * np.heaviside(behind, 0.5)
    loss = (charges * wakes.along(np.abs(behind))).sum(axis=1)
    kick = charges * wakes.across(np.abs(behind)) @ (before["x"] - 4e-4)
    np.testing.assert_allclose(energy(before) - energy(after), loss, atol=4e-3 * loss.max())
    np.testing.assert_allclose(after["px"] - before["px"], kick, atol=1e-3 * np.abs(kick).max())
    assert summary["energy"]["short_range_J"] == pytest.approx(before["weight"] @ loss, rel=1e-3)
    assert summary["energy"]["exchange_error"] < 1e-8
    assert summary["beam"]["energy_spread_eV"] == pytest.approx(energy(after).std(), rel=1e-6)
    emittance = sqrt(np.linalg.det(np.cov(after["x"], after["px"], bias=True))) / rest_energy
    assert summary["beam"]["emittance_growth_x_m"] == pytest.approx(emittance, rel=1e-6)


@pytest.mark.parametrize("model", ["thin", "linear", "thick"])
@pytest.mark.parametrize("sigma_z", [3e-4, 2e-3])
def test_the_total_is_the_tables_whatever_the_modes_and_the_slices(wakes, model, sigma_z):
    beam, table = wakes.beam(sigma_z=sigma_z), wakes.table()
    expected = wakes.figures(wakes.through_element(beam, file=table))
    for modes, keys in (([FUNDAMENTAL], {}), ([FUNDAMENTAL, *MORE_MODES], {}), ([FUNDAMENTAL], {"slices": 128})):
        summary = wakes.run(run={"model": model}, beam=beam, cavity=[nine_cells(modes, file=table, **keys)])
        assert wakes.figures(summary) == pytest.approx(expected, rel=5e-3)
        assert summary["energy"]["exchange_error"] < 1e-3


@pytest.mark.parametrize(("model", "offset"), [("linear", 1e-3), ("linear", 5e-3), ("thin", 5e-3), ("thick", 3e-4)])
def test_a_pillbox_has_the_tables_wake_too(wakes, model, offset):
    """Thick tracking keeps the modes' terms of third order in the offset, which are 1 % of this weak wake at 1 mm."""
    beam = wakes.beam(offset_x=offset, offset_y=-offset / 2)
    cavity = {"shape": "pillbox", "radius": 0.09, "length": 0.1, "short_range": {"file": wakes.table(), "factor": 0.2}}
    expected = wakes.figures(wakes.through_element(beam, file=wakes.table(), factor=0.2))
    for highest in (2.2e9, 4e9):
        summary = wakes.run(run={"model": model}, beam=beam, cavity=[cavity | {"max_frequency": highest}])
        assert wakes.figures(summary) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("model", ["thin", "thick"])
def test_a_plane_without_a_table_keeps_the_causal_wake_of_the_modes(wakes, model):
    beam, modes = wakes.beam(sigma_z=2e-3), [FUNDAMENTAL, *MORE_MODES]
    of_modes = wakes.run(run={"model": "thin"}, beam=beam, cavity=[{"shape": "lumped", "length": 1.038, "mode": modes}])
    for plane, kept in (("z", slice(2, 4)), ("x", slice(0, 2))):
        summary = wakes.run(run={"model": model}, beam=beam, cavity=[nine_cells(modes, file=wakes.table(plane))])
        assert wakes.figures(summary)[kept] == pytest.approx(wakes.figures(of_modes)[kept], rel=0.01)


@pytest.mark.parametrize("model", ["thin", "thick"])
@pytest.mark.parametrize("macroparticles", [1, 200])
def test_later_bunches_feel_the_modes_as_they_do_without_a_table(wakes, model, macroparticles):
    train = {"count": 11, "frequency": 1.3e9}
    beam = wakes.beam(macroparticles=macroparticles, train=train, offset_x=0, offset_y=0)
    cavity = nine_cells([FUNDAMENTAL], file=wakes.table()) | {"copies": 2}
    last = wakes.run(run={"model": model}, beam=beam, cavity=[cavity])
    first = wakes.run(run={"model": model}, beam=beam | {"train": train | {"count": 1}}, cavity=[cavity])
    bare = {key: value for key, value in cavity.items() if key != "short_range"}
    with warnings.catch_warnings(action="ignore"):  # that the thick wake is not causal
        without = wakes.run(run={"model": model}, beam=beam, cavity=[bare])
    own_in_modes = 2 * 1e-9 * pi * 1.3e9 * 1036 / 2
    from_earlier = last["beam"]["energy_gain_eV"] - first["beam"]["energy_gain_eV"]
    assert from_earlier == pytest.approx(without["beam"]["energy_gain_eV"] + own_in_modes, rel=1e-4)
    assert last["energy"]["short_range_J"] == pytest.approx(11 * first["energy"]["short_range_J"], rel=1e-3)
    assert last["energy"]["exchange_error"] < 1e-3
    if macroparticles == 1:
        assert first["beam"]["energy_gain_eV"] == pytest.approx(-2 * 1e-9 * wakes.along(0) / 2, rel=1e-3)


def gaussian(wakes, sigma_z):
    """Free of a sample's noise."""
    from scipy.special import ndtri

    z = sigma_z * ndtri((np.arange(4000) + 0.5) / 4000)
    return {"charge": 1e-9, "kinetic_energy": 1e9, "points": [[1e-3, 0, place] for place in z]}


def test_a_resistive_pipe_has_the_loss_and_the_kick_of_a_long_bunch(wakes):
    radius, conductivity, length, sigma = 0.01, 3.5e7, 7.0, 3e-3
    keys = {"radius": radius, "conductivity": conductivity, "length": length, "slices": 256}
    gain, _, kick, _ = wakes.figures(wakes.through_element(gaussian(wakes, sigma), **keys))
    surface = sqrt(mu_0 * c / (2 * conductivity))
    loss_factor = length * c * gamma(0.75) * surface / (4 * pi**2 * radius * sigma**1.5)
    kick_factor = length * c * gamma(0.25) * surface / (2 * pi**2 * radius**3 * sqrt(sigma))
    assert [-gain, kick] == pytest.approx([1e-9 * loss_factor, 1e-12 * kick_factor], rel=0.015)


def test_a_resonator_is_the_mode_with_the_same_circuit(wakes):
    frequency, quality, shunt, transverse = 8e9, 1.5, 4e3, 2e6
    beam = wakes.beam(sigma_z=4e-3)
    keys = {"frequency": frequency, "q_loaded": quality}
    element = wakes.through_element(beam, shunt_impedance=shunt, transverse_impedance=transverse, **keys)
    dipole = keys | {"r_over_q": 2 * transverse / quality * c / (2 * pi * frequency), "azimuthal": 1}
    modes = [keys | {"name": "z", "r_over_q": 2 * shunt / quality}]
    modes += [dipole | {"name": name, "polarization_deg": angle} for name, angle in (("x", 0), ("y", 90))]
    small = beam | {"offset_x": 1e-4, "offset_y": -5e-5}  # or the dipoles would take energy too
    cavity = wakes.run(run={"model": "thin"}, beam=small, cavity=[{"shape": "lumped", "length": 0.01, "mode": modes}])
    assert wakes.figures(element) == pytest.approx(np.multiply(wakes.figures(cavity), [1, 1, 10, 10]), rel=0.01)


def test_two_particles_grow_as_their_model_says_and_a_chirp_stops_that(wakes):
    cells, spacing, wavenumber, energy, apart, charge = 200, 0.5, 0.25, 1e9, 1e-3, 3e-9
    # Smooth focusing in x, whose wavenumber follows each particle's energy.
    lens = {"name": "q", "kind": "quadrupole", "length": spacing / 2, "gradient": -(wavenumber**2) * energy / c}
    wake = {"name": "w", "kind": "wake", "file": wakes.table("x"), "factor": 40, "slices": 1024}
    force = 40 * charge / 2 * wakes.across(apart) / (spacing * energy)  # x″ of the tail for the head's x

    def tail_amplitude(chirp):
        rows = [[1e-5, 0, 0, 0, 0, energy], [1e-5, 0, -apart, 0, 0, energy * (1 - chirp)]]
        np.savetxt(path := wakes.folder / "two.txt", rows, header="x[m] y[m] z[m] px[eV/c] py[eV/c] pz[eV/c]")
        beam = {"file": path, "charge": charge}
        lines = {"cell": ["q", "w", "q"]}
        simulation = Simulation(Deck(beam=beam, route={"path": [f"{cells}*cell"]}, lines=lines, element=[lens, wake]))
        simulation.run()
        end = simulation.particles()
        slopes = end["px"] / end["pz"]
        at_exit = end["x"] - slopes * (end["z"] - cells * spacing)
        return np.hypot(at_exit, slopes / wavenumber)[end["z"].argmin()] / 1e-5

    # x″ + k²x = F cos ks gives x = cos ks + (Fs/2k) sin ks.
    phase, growth = wavenumber * cells * spacing, force * cells * spacing / (2 * wavenumber)
    x, slope = np.cos(phase) + growth * np.sin(phase), growth * (np.cos(phase) + np.sin(phase) / phase) - np.sin(phase)
    assert growth > 0.5
    assert tail_amplitude(0) == pytest.approx(np.hypot(x, slope), rel=2e-3)
    assert tail_amplitude(force / wavenumber**2) == pytest.approx(1, rel=2e-3)


def test_a_distributed_wake_is_that_of_many_short_elements(wakes):
    np.savetxt(
        path := wakes.folder / "two.txt",
        [[0, 0, 0, 1e6, 0, 1e9], [0, 0, -1e-3, 0, 0, 1e9]],
        header="x[m] y[m] z[m] px[eV/c] py[eV/c] pz[eV/c]",
    )
    beam, table = {"file": path, "charge": 1e-9}, wakes.table("x")
    cavity = nine_cells([FUNDAMENTAL], file=table, distributed=True)
    piece = {"name": "w", "kind": "wake", "file": table, "length": 1.038 / 40, "factor": 1 / 40}

    def tail_at_exit(**tables):
        simulation = Simulation(Deck(beam=beam, **tables))
        simulation.run()
        end = {name: values[simulation.particles()["z"].argmin()] for name, values in simulation.particles().items()}
        return end["x"] - end["px"] / end["pz"] * (end["z"] - 1.038), end["px"]

    # One kick at the centre would move the tail 1.5 times as far.
    expected = tail_at_exit(route={"path": ["40*w"]}, element=[piece])
    assert tail_at_exit(run={"model": "thin"}, cavity=[cavity]) == pytest.approx(expected, rel=0.005)


def test_a_chirp_damps_the_examples_break_up():
    deck = load_deck("bns_damping").replace({"beam.macroparticles": 3000})
    free, damped = (
        Simulation(deck.replace({"cavity.0.mode.0.phase_deg": phase})).run()["beam"]["emittance_growth_x_m"]
        for phase in (-15, 20)
    )
    assert free > 4e-6
    assert damped < free / 4


def test_a_ring_lengthens_equally_with_a_mode_and_with_a_table(wakes):
    frequency, shunt = 6e9, 4e3
    t = np.linspace(0, 1.2e-9, 3000)
    rate, omega = pi * frequency, pi * frequency * sqrt(3)
    wake = 2 * rate * shunt * np.exp(-rate * t) * (np.cos(omega * t) - rate / omega * np.sin(omega * t))
    np.savetxt(table := wakes.folder / "broadband.txt", np.c_[t, wake], header="t[s] Wz[V/C]")
    ring = {"turns": 1200, "harmonic": 200, "energy_loss": 3e5, "energy_spread": 8e-4}
    ring |= {f"damping_time_{plane}": 1.2e-4 for plane in "xyz"}
    ring |= {"geometric_emittance_x": 1e-9, "geometric_emittance_y": 1e-10}
    arc = {"name": "arc", "kind": "arc", "tune_x": 9.28, "tune_y": 4.19, "beta_x": 8, "beta_y": 5}
    arc["momentum_compaction"] = 5e-3
    main = {"name": "main", "frequency": 5e8, "r_over_q": 200, "voltage": 1.5e6, "held": True}
    broadband = {"name": "broadband", "frequency": frequency, "r_over_q": 2 * shunt, "q_loaded": 1}

    def lengths(modes, elements=(), **keys):
        deck = Deck(
            run={"model": "thin"},
            ring=ring,
            beam={"charge": 3e-9, "kinetic_energy": 1.5e9, "macroparticles": 8000},
            route={"path": ["rf", *(element["name"] for element in elements), "arc"]},
            cavity=[{"name": "rf", "shape": "lumped", "length": 0.3, "mode": modes, **keys}],
            element=[arc, *elements],
        )
        return find_equilibrium(deck)["sigma_t_s"], Simulation(deck).run()["ring"]["sigma_t_s"]

    natural, _ = lengths([main])
    settled, tracked = lengths([main, broadband])
    assert settled > 1.08 * natural
    for found in (
        lengths([main], [{"name": "w", "kind": "wake", "file": table}]),
        lengths([main, broadband | {"frequency": 3e9}], short_range={"file": table}),
    ):
        assert found[0] == pytest.approx(settled, rel=1e-3)
        assert found[1] == pytest.approx(tracked, rel=0.01)


def test_a_short_run_cannot_call_a_ring_stable_whose_only_impedance_is_a_transverse_wake():
    held = {"name": "main", "frequency": 5e8, "r_over_q": 200, "voltage": 1.5e6, "held": True}
    arc = {"name": "arc", "kind": "arc", "tune_x": 9.28, "tune_y": 4.19, "beta_x": 8, "beta_y": 5}
    wake = {"name": "w", "kind": "wake", "frequency": 6e9, "q_loaded": 1, "transverse_impedance": 1e5}
    ring = {"turns": 400, "harmonic": 200, "energy_loss": 3e5, "energy_spread": 8e-4}
    ring |= {f"damping_time_{plane}": 5e-3 for plane in "xyz"} | {f"geometric_emittance_{u}": 1e-9 for u in "xy"}
    deck = Deck(
        run={"model": "thin"},
        ring=ring,
        beam={"charge": 3e-9, "kinetic_energy": 1.5e9, "macroparticles": 200},
        route={"path": ["rf", "w", "arc"]},
        cavity=[{"name": "rf", "shape": "lumped", "length": 0.3, "mode": [held]}],
        element=[arc | {"momentum_compaction": 5e-3}, wake],
    )
    verdict = Simulation(deck).run()["ring"]["verdict"]
    assert verdict["state"] == "undecided" and "in x" in verdict["reason"]


def test_wake_shows_the_total_and_its_table_reads_back(wakes):
    beam = gaussian(wakes, 1e-3)
    cavity = nine_cells([FUNDAMENTAL, *MORE_MODES], **CELLS)
    gain, _, kick, _ = wakes.figures(tracked := wakes.run(run={"model": "thin"}, beam=beam, cavity=[cavity]))
    found = compute_wake(Deck(beam=beam, cavity=[cavity]), wakes.folder / "out", sigma_z=1e-3, distance=0.02)
    assert 1e-9 * found["loss_factor_V_per_C"] == pytest.approx(-gain, rel=3e-3)
    assert 1e-12 * found["kick_factor_x_V_per_C_m"] == pytest.approx(kick, rel=5e-3)
    again = wakes.through_element(beam, file=wakes.folder / "out" / "wake.sdds")
    assert wakes.figures(again)[:3] == pytest.approx(wakes.figures(tracked)[:3], rel=0.01)
    with pytest.raises(ValueError, match="potential"):
        wakes.through_element(beam, file=wakes.folder / "out" / "wake-potential.sdds")


def test_thick_tracking_without_a_table_tells_of_what_is_not_causal(wakes):
    tables = {"beam": wakes.beam(offset_y=0), "cavity": [{"shape": "pillbox", "radius": 0.09, "length": 0.1}]}
    tables["cavity"][0]["max_frequency"] = 3e9
    with pytest.warns(ModelWarning, match=r"not causal.* 5\.\d eV/c of kick.*short_range"):
        thick = wakes.run(**tables)
    causal = wakes.run(run={"model": "linear"}, **tables)
    assert causal["beam"]["kick_x_eV"] - thick["beam"]["kick_x_eV"] == pytest.approx(5.7, rel=0.03)
    assert "short_range_J" not in thick["energy"]
    warm = tables["beam"] | {"offset_x": 0, "energy_spread": 1e-4, "emittance_x": 1e-6, "emittance_y": 1e-6}
    assert wakes.run(**tables | {"beam": warm})["warnings"] == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"radius": 0.01, "conductivity": 1e3, "length": 1}, "relaxation time"),
        ({"frequency": 5e9, "q_loaded": 100, "shunt_impedance": 10}, "still rings"),
    ],
)
def test_a_formula_beyond_its_range_says_so(wakes, keys, words):
    with pytest.warns(ModelWarning, match=words):
        wakes.through_element(wakes.beam(macroparticles=50, train={"count": 2, "frequency": 1e9}), **keys)


def test_a_table_that_is_shorter_than_the_bunch_says_so(wakes):
    with pytest.warns(ModelWarning, match="element.0: its short-range wake reaches 0.001 m"):
        wakes.through_element(file=wakes.table(length=1e-3))


def test_the_threshold_search_says_that_it_leaves_the_wake_out():
    deck = load_deck("breakup_above").replace({"cavity.0.short_range": CELLS})
    with pytest.warns(ModelWarning, match="threshold search leaves its short-range wake out"):
        assert not build_for_search(deck, Ranks.alone()).machine.route.has_short_range_wakes


def test_a_table_leaves_space_charge_as_it_is(wakes):
    """The modes' part that a table replaces is that of the resonant ones."""
    beam = wakes.beam(kinetic_energy=2e6, charge=2e-10, sigma_x=4e-3, sigma_y=4e-3, offset_x=0.0, offset_y=0.0)
    beam |= {"sigma_z": 3e-3, "macroparticles": 500}
    cavity = {"shape": "box", "width": 0.06, "height": 0.05, "length": 0.08, "mode": [{"name": "TM110"}]}
    weak = {"short_range": {"file": wakes.table(length=0.1), "factor": 1e-6}}
    static = {"space_charge": [5, 5, 24]}

    def chirp(keys):
        simulation = Simulation(Deck(beam=beam, cavity=[cavity | keys]))
        with warnings.catch_warnings(action="ignore"):  # without a table, that the wake is not causal
            simulation.run()
        bunch = simulation.particles()
        return np.polyfit(bunch["z"], bunch["pz"], 1)[0]

    of_space_charge = chirp(static) - chirp({})
    assert of_space_charge > 0  # the head is pushed ahead
    assert chirp(static | weak) - chirp(weak) == pytest.approx(of_space_charge, rel=0.02)
