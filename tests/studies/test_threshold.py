"""The threshold against the one-mode formula, and against plain tracking."""

from math import pi, sin, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, physical_constants

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.studies.threshold import find_threshold
from tests.sampled_modes import PillboxMode, write_mesh

REST_ENERGY = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6
OMEGA = 2 * pi * 2.1e9
MODE = "cavity.0.mode.0"
QUARTER = "[[0, -10, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, -10], [0, 0, 0.1, 0]]"
GAUSSIAN = ("beam.points=", "beam.sigma_x=0", "beam.sigma_y=0")
NO_LIMIT = "threshold.max_current=1e4"


def search(deck):
    return find_threshold(deck, Ranks.alone())


def formula(q_loaded, time, m12=-10, energy=50e6):
    momentum = sqrt(energy * (energy + 2 * REST_ENERGY))
    return -2 * momentum / (OMEGA / c * 100 * q_loaded * m12 * sin(OMEGA * time))


def rate_at(result, factor):
    rates = {round(trial["current_A"] / result["threshold_A"], 6): trial for trial in result["trials"]}
    return rates[factor]["growth_rate_per_s"]


def six_by_six(r56):
    matrix = np.eye(6)
    matrix[:4, :4] = np.kron(np.eye(2), [[0, -10], [0.1, 0]])
    matrix[4, 5] = r56
    return f"arc.0.matrix={matrix.tolist()}"


@pytest.mark.parametrize(
    ("q_loaded", "time", "settings"),
    [
        (1e6, 4.405e-9, ()),
        (1e10, 4.32e-9, ()),
        (1e7, 4.48e-9, ("run.model=thin",)),
        (1e7, 4.405e-9, ("beam.train.pattern=[0, 2, 1, 0, 0]",)),
        (1e7, 4.405e-9, ("beam.train.frequency=13 MHz", "beam.train.delay=10 s")),
        (1e7, 4.405e-9, ("cavity.0.mode.0.polarization_deg=35", "run.coupling=full")),
    ],
)
def test_one_mode_follows_the_formula(one_mode, q_loaded, time, settings):
    deck = one_mode(f"{MODE}.q_loaded={q_loaded}", f"arc.0.time={time}", *settings)
    result = search(deck)
    assert result["threshold_A"] == pytest.approx(formula(q_loaded, time), rel=1e-3)
    assert result["uncertainty_A"] < 1e-3 * result["threshold_A"]
    train = deck.beam.train
    assert result["threshold_charge_C"] * train.frequency * np.mean(train.pattern) == pytest.approx(
        result["threshold_A"]
    )
    for factor in (0.2, 0.999, 1.001, 1.5):
        assert rate_at(result, factor) == pytest.approx((factor - 1) * OMEGA / (2 * q_loaded), rel=2e-3)


def test_a_return_far_longer_than_the_decay_is_always_at_its_worst_phase(one_mode):
    # τ = 4.5 µs. Some frequency within the resonance always has sin ωt = ±1.
    for time in (2e-3, 2.00000013e-3):
        result = search(one_mode(f"{MODE}.q_loaded=3e4", f"arc.0.time={time}"))
        assert result["threshold_A"] == pytest.approx(formula(3e4, 0.25 / 2.1e9), rel=2e-3)
        assert rate_at(result, 1.5) == pytest.approx(np.log(1.5) / time, rel=1e-2)


def test_the_stable_phase_is_stable_up_to_the_limit(one_mode):
    result = search(one_mode(f"{MODE}.q_loaded=1e6", "arc.0.time=4.643 ns", "threshold.max_current=0.1"))
    assert (result["threshold_A"], result["stable_up_to_A"]) == (None, 0.1)
    damping = (0.1 / formula(1e6, 4.643e-9) - 1) * OMEGA / 2e6
    assert result["trials"][-1] == {"current_A": 0.1, "growth_rate_per_s": pytest.approx(damping, rel=1e-2)}


def test_the_mode_at_fault_is_named(one_mode):
    # The slowest mode is damped by the beam, and the third cavity's is the stronger of the other two.
    def cavity(number, frequency, q_loaded):
        mode = f'name = "{"abc"[number]}", azimuthal = 1, frequency = {frequency}, r_over_q = 100'
        return f'{{shape = "lumped", length = 0.005, mode = [{{{mode}, q_loaded = {q_loaded}}}]}}'

    cavities = cavity(0, 1.986e9, 1e7), cavity(1, 2.327e9, 5e5), cavity(2, 2.1e9, 1e6)
    result = search(one_mode(f"cavity=[{', '.join(cavities)}]"))
    assert result["threshold_A"] == pytest.approx(formula(1e6, 4.405e-9), rel=1e-3)
    assert (result["mode"]["cavity"], result["mode"]["name"]) == (2, "c")
    assert result["mode"]["share"] > 0.99


def test_a_long_bunch_has_no_form_factor_in_an_isochronous_arc(one_mode):
    # exp(−ω²σ²) would be 0.46, but each particle's lead cancels between its kick and its wake.
    result = search(one_mode(f"{MODE}.q_loaded=1e6", *GAUSSIAN, "beam.sigma_z=2 cm", "beam.macroparticles=999"))
    assert result["threshold_A"] == pytest.approx(formula(1e6, 4.405e-9), rel=1e-3)


def test_an_arc_that_stretches_a_chirped_bunch_raises_the_threshold(one_mode):
    deck = one_mode(
        f"{MODE}.q_loaded=1e6", *GAUSSIAN, "beam.sigma_z=1 cm", "beam.macroparticles=100000",
        "beam.chirp=0.1", six_by_six(20),
    )  # fmt: skip
    # Return times spread by R56 σ_δ / c, where δ is the momentum's.
    spread = 20 * 0.1 * 0.01 / (1 + REST_ENERGY / (50e6 + REST_ENERGY)) / c
    expected = formula(1e6, 4.405e-9) * np.exp((OMEGA * spread) ** 2 / 2)
    assert search(deck)["threshold_A"] == pytest.approx(expected, rel=5e-3)


THICK = ("cavity.0.length=50 cm", "beam.kinetic_energy=5 MeV", "run.steps_per_period=20")
SECOND_MODE = (
    'cavity.0.mode.1={name = "b", azimuthal = 1, frequency = 2.105e9, r_over_q = 80, q_loaded = 400, '
    "polarization_deg = 70}"
)
PILLBOX = (
    "arc=[]", "beam.kinetic_energy=5 MeV", "run.steps_per_period=20",
    'cavity=[{shape = "pillbox", radius = 0.09, length = 0.33, q_loaded = 2e4, mode = [{name = "TM110"}]}]',
)  # fmt: skip
# The settings, the slots to track, and the column in which to look.
TRACKED = {
    "long return": (("arc.0.time=150.1 ns",), 8000, "x_m"),
    "two arcs": ((f'arc.1={{time = "7.03 ns", matrix = {QUARTER}}}',), 1500, "x_m"),
    "gap longer than the decay": (
        (f"beam.train.pattern={[1] * 6 + [0.5] * 3 + [0] * 11}", "beam.train.frequency=130 MHz"), 401, "x_m",
    ),
    "mode on a harmonic of the bunches": (("beam.train.frequency=700 MHz", "arc.0.time=4.38 ns"), 800, "x_m"),
    "coupled planes in a solenoid": (
        (
            SECOND_MODE, "cavity.0.copies=2", "cavity.0.gap=30 cm", "run.solenoid_field=0.2",
            "cavity.0.matrix=[[1, 0, 0, 0], [-0.5, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0.3, 1]]",
            "arc.0.matrix=[[0, 0, 0, 8], [0, 0, -0.125, 0], [0, 5, 0, 0], [-0.2, 0, 0, 0]]",
            "run.steps_per_period=30",
        ),
        1200, "x_m",
    ),
    "thick cavity that accelerates": (
        (
            *THICK, "run.coupling=full",
            'cavity.0.mode.1={name = "main", frequency = 1.3e9, r_over_q = 1, voltage = 3e6, q_loaded = 1e3, '
            "generator_power = 2.25e9}",
            "arc.0.time=4.2308 ns", f"{MODE}.frequency=2.2 GHz", f"{MODE}.q_loaded=1000",
        ),
        2000, "x_m",
    ),
    "one pass through a pillbox": (PILLBOX, 30000, "px_eV"),
    "bunches further apart than the decay": (("beam.train.frequency=10 MHz",), 40, "x_m"),
    "long pattern": ((f"beam.train.pattern={[1] * 210 + [0] * 90}", "beam.offset_x=1e-9"), 3600, "x_m"),
    "box": (
        (
            'cavity=[{shape = "box", width = 0.16, height = 0.15, length = 0.04, q_loaded = 300, '
            'mode = [{name = "TM210"}]}]', "run.step=5 ps",
        ),
        1500, "x_m",
    ),
    "monopole and R56": (
        (f"{MODE}.azimuthal=0", f"{MODE}.q_loaded=1000", six_by_six(-100)), 4000, "kinetic_energy_eV",
    ),
    "whole bunch": (
        (
            *GAUSSIAN[:1], "beam.macroparticles=48", "beam.sigma_x=0.1 um", "beam.sigma_y=0.1 um",
            "beam.sigma_z=5 mm", "beam.energy_spread=0.1 %", six_by_six(10), f"{MODE}.q_loaded=1000",
        ),
        3000, "x_m",
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:run.step.*transit:sympim_mpi.base.errors.ModelWarning")
@pytest.mark.parametrize("case", TRACKED)
def test_tracking_decays_below_and_grows_above(one_mode, tracked_growth, case):
    settings, slots, signal = TRACKED[case]
    deck = one_mode(NO_LIMIT, *settings)
    result = search(deck)
    below, above = (tracked_growth(deck, factor * result["threshold_A"], slots, signal) for factor in (0.9, 1.1))
    assert below < 0 < above
    # A tenth of these rates is one per cent of the current.
    assert (below, above) == pytest.approx((rate_at(result, 0.9), rate_at(result, 1.1)), rel=0.1)


def test_the_uncertainty_covers_a_coarse_step(one_mode):
    coarse, fine = (search(one_mode(NO_LIMIT, *PILLBOX, f"run.steps_per_period={n}")) for n in (20, 400))
    error = abs(coarse["threshold_A"] / fine["threshold_A"] - 1)
    assert error < coarse["relative_errors"]["discretisation"] < 2 * error


def test_the_uncertainty_covers_a_bunch_that_feels_its_own_wake(one_mode, tracked_growth):
    # 700 nC at 2 MeV.
    deck = one_mode(
        NO_LIMIT, *PILLBOX, "cavity.0.length=0.2", "cavity.0.q_loaded=600", "beam.kinetic_energy=2 MeV",
        "run.coupling=full",
    )  # fmt: skip
    with pytest.warns(ModelWarning, match="The threshold is uncertain by"):
        result = search(deck)
    near, beyond = (result["threshold_A"] + share * result["uncertainty_A"] for share in (0.3, 1))
    assert tracked_growth(deck, near, 3000, "px_eV") < 0 < tracked_growth(deck, beyond, 3000, "px_eV")


def test_a_mapped_mode_has_the_threshold_of_the_mode_it_was_sampled_from(one_mode, tmp_path):
    mode = PillboxMode("TM", 1, 1, 0)
    path = write_mesh(tmp_path / "mode.h5", mode.on_cylinder(31, 8, 61), mode.frequency)
    analytic, mapped = (
        search(one_mode("run.step=5 ps", "arc.0.time=4.5 ns", f"cavity=[{{q_loaded = 1e5, {keys}}}]"))
        for keys in (
            f'shape = "pillbox", radius = {mode.radius}, length = {mode.length}, mode = [{{name = "TM110"}}]',
            f"shape = 'map', mode = [{{name = 'TM110', file = '{path}'}}]",
        )
    )
    assert mapped["threshold_A"] == pytest.approx(analytic["threshold_A"], rel=2e-3)


@pytest.mark.parametrize(("name", "factor"), [("breakup_below", 0.8), ("breakup_above", 1.2)])
def test_the_embedded_decks_are_where_they_say(name, factor):
    deck = parse_deck(examples.read(name), name, Path())
    assert deck.beam.charge == pytest.approx(factor * search(deck)["threshold_charge_C"], rel=0.02)


def test_thin_and_thick_agree_for_a_stiff_beam_and_differ_for_a_slow_one(one_mode):
    def ratio(*settings):
        thin, thick = (
            search(one_mode(f"{MODE}.q_loaded=1e5", NO_LIMIT, *settings, f"run.model={model}"))["threshold_A"]
            for model in ("thin", "thick")
        )
        return thin / thick

    assert ratio("cavity.0.length=7 cm", "run.step=5 ps") == pytest.approx(1, abs=5e-3)
    weak_arc = "arc.0.matrix=[[0, -0.2, 0, 0], [5, 0, 0, 0], [0, 0, 0, -0.2], [0, 0, 5, 0]]"
    assert abs(ratio("cavity.0.length=7 cm", "beam.kinetic_energy=0.3 MeV", "run.step=5 ps", weak_arc) - 1) > 0.1


def test_loading_that_moves_the_orbit_is_warned_of(one_mode):
    main = 'cavity.0.mode.1={name = "main", frequency = 1.3e9, r_over_q = 100, q_loaded = 1e6}'
    deck = one_mode(f"{MODE}.q_loaded=1e4", main, f"arc.0.time={7 / 1.3e9}")
    with pytest.warns(ModelWarning, match="main does not keep the field"):
        result = search(deck)
    # Both passes take V = I (R/Q) Q from it.
    assert result["field_shift"] == pytest.approx(2 * result["threshold_A"] * 1e8 / 50.508e6, rel=1e-3)


def test_gaps_far_longer_than_the_decay_are_warned_of(one_mode):
    deck = one_mode(f"beam.train.pattern={[1] * 20 + [0] * 10}", "beam.train.frequency=26 MHz", NO_LIMIT)
    with pytest.warns(ModelWarning, match="beam.train.pattern: dipole dies away in the gaps"):
        result = search(deck)
    assert result["uncertainty_A"] >= result["threshold_A"]


def test_a_set_mode_without_damping_is_held(one_mode):
    main = 'cavity.0.mode.1={name = "main", frequency = 1.3e9, r_over_q = 100, voltage = 1e3}'
    with pytest.warns(ModelWarning, match=r"mode\.1\.q_loaded: missing, so the search holds main"):
        result = search(one_mode(f"{MODE}.q_loaded=1e6", main))
    assert result["threshold_A"] == pytest.approx(formula(1e6, 4.405e-9), rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["beam.train="], "beam.train: missing"),
        ([f"{MODE}.q_loaded="], "cavity.0.mode.0.q_loaded: missing, so dipole is undamped"),
        (
            ['cavity=[{shape = "pillbox", radius = 0.1, length = 0.1, max_index = [1, 1, 0]}]'],
            "cavity.0.q_loaded: missing, so TM010 is undamped",
        ),
        (["cavity.0.radius=5 mm", "beam.slope_x=1e-3"], "cavity.0: the reference particle is lost"),
    ],
)
def test_what_has_no_threshold_is_refused(one_mode, settings, message):
    with pytest.raises(InputError, match=message):
        search(one_mode(*settings))


SECOND_LINAC = (
    "arc=[]", "cavity.0.name=A", f"{MODE}.q_loaded=1000", "run.step=", "cavity.0.length=20 cm", SECOND_MODE,
    'cavity.1={name = "B", shape = "lumped", length = 0.2, mode = [{name = "c", azimuthal = 1, frequency = 2.101e9, '
    "r_over_q = 90, q_loaded = 800}]}",
    f'element=[{{name = "arc", kind = "matrix", time = "3.738 ns", matrix = {QUARTER}}}]',
    'route={path = ["A", "arc", "B", "arc", "A", "arc", "B", "arc", "A"], multipass = ["A", "B"]}',
)  # fmt: skip


@pytest.mark.parametrize("model", ["linear", "thin"])
def test_tracking_through_maps_turns_within_three_per_cent_of_the_threshold(one_mode, tracked_growth, model):
    """In two linacs, of which one is passed three times and the other twice."""
    deck = one_mode(*SECOND_LINAC, f"run.model={model}")
    result = search(deck)
    below, above = (tracked_growth(deck, factor * result["threshold_A"], 20_000) for factor in (0.97, 1.03))
    assert below < 0 < above
    assert -below == pytest.approx(above, rel=0.2)
    assert result["uncertainty_A"] < 0.03 * result["threshold_A"]


def test_each_dangerous_mode_has_the_threshold_of_the_formula(one_mode):
    modes = [(2.1e9, 1e6), (2.327e9, 4e5), (1.986e9, 1e7)]  # the beam damps the last one
    tables = ", ".join(
        f'{{name = "c{n}", shape = "lumped", length = 0.005, mode = [{{name = "m", azimuthal = 1, frequency = {f}, '
        f"r_over_q = 100, q_loaded = {q}}}]}}"
        for n, (f, q) in enumerate(modes)
    )
    listed = search(one_mode(f"cavity=[{tables}]", "run.model=thin"))["dangerous_modes"]
    assert [(mode["cavity"], mode["cavity_name"]) for mode in listed] == [(0, "c0"), (1, "c1")]
    for mode, (frequency, q_loaded) in zip(listed, modes, strict=False):
        other = OMEGA * sin(OMEGA * 4.405e-9) / (2 * pi * frequency * sin(2 * pi * frequency * 4.405e-9))
        assert mode["threshold_A"] == pytest.approx(formula(q_loaded, 4.405e-9) * other, rel=3e-3)


def test_a_cavity_of_no_length_has_the_threshold_of_the_formula(tmp_path):
    (tmp_path / "loop.bmad").write_text(
        "parameter[particle] = electron\nbeginning[e_tot] = 5e9\n"
        "c: lcavity, l = 0, rf_frequency = 1.3e9, lr_wake = {mode = {2.1e9, 4e4, 1e4, 0, 1, 0}}\n"
        "linac: line[multipass] = (c)\nback: drift, l = 1.392\nloop: line = (linac, back, linac)\nuse, loop\n"
    )
    beam = "beam = {charge = 1e-12, kinetic_energy = 4999489001, points = [[0, 0, 0]], train = {frequency = 1.3e9}}"
    result = search(parse_deck(f'{beam}\nroute = {{file = "loop.bmad"}}', "loop", tmp_path, [NO_LIMIT]))
    r_over_q = 2 * 4e4 / (OMEGA / c) ** 2  # Bmad states (R/Q) k²/2
    expected = formula(result["mode"]["q_loaded"], 1.392 / c, 1.392, 5e9 - REST_ENERGY) * 100 / r_over_q
    assert result["threshold_A"] == pytest.approx(expected, rel=2e-3)
    assert result["uncertainty_A"] < 1e-3 * expected


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ("[[0, -10, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]", "arc.0: its matrix has the determinant 0"),
        ("[[0, -10, 0, 0], [0.1, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1.00000000000001]]", "singular"),
    ],
)
@pytest.mark.filterwarnings("ignore:arc.0.matrix")
def test_a_singular_matrix_is_refused(one_mode, matrix, message):
    with pytest.raises(InputError, match=message):
        search(one_mode("run.model=thin", f"arc.0.matrix={matrix}"))


@pytest.mark.filterwarnings("ignore:cavity.0. at")
def test_rf_between_two_arcs_changes_their_r56(one_mode):
    """For a monopole, I ∝ 1/R₅₆, and R₅₆ = r + r + r R₆₅ r."""
    arc = six_by_six(-50).partition("=")[2]

    def threshold(voltage):
        rf = f'{{name = "rf", frequency = 1.3e9, r_over_q = 1, voltage = {voltage}, phase_deg = 90, held = true}}'
        deck = one_mode(
            NO_LIMIT, "run.model=thin", "arc=[]", "cavity.0.name=A", f"{MODE}.azimuthal=0", f"{MODE}.q_loaded=1e6",
            f'cavity.1={{name = "B", shape = "lumped", length = 0.005, mode = [{rf}]}}',
            f'element=[{{name = "arc", kind = "matrix", time = "2.186 ns", matrix = {arc}}}]',
            'route={path = ["A", "arc", "B", "arc", "A"], multipass = ["A"]}',
        )  # fmt: skip
        return search(deck)["threshold_A"]

    r65 = 3e4 * 2 * pi * 1.3e9 / c / 50.508e6
    assert threshold(1e-3) / threshold(3e4) == pytest.approx(1 - 25 * r65, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The threshold is uncertain")
def test_a_thin_monopole_of_very_low_q_has_the_threshold_of_its_circuit(one_mode):
    """A bunch that returns late by τ changes the energy of later ones by q W′ τ, which R₅₆ turns into their delay."""
    deck = one_mode(NO_LIMIT, "run.model=thin", f"{MODE}.azimuthal=0", f"{MODE}.q_loaded=3", six_by_six(-100))
    pole = OMEGA * (1j * sqrt(1 - 1 / 36) - 1 / 6)
    slots = np.arange(6, 40)
    slopes = (50 * OMEGA * pole * pole / (1j * pole.imag) * np.exp(pole * (slots / 1.3e9 - 4.405e-9))).real
    turns = np.exp(-1j * np.outer(np.linspace(-0.01, pi + 0.01, 20001), slots))
    gains = turns @ slopes * 100 / (c * 50.508e6 * 1.3e9)
    expected = 1 / gains[:-1][np.diff(np.sign(gains.imag)) != 0].real.max()
    assert search(deck)["threshold_A"] == pytest.approx(expected, rel=2e-3)


def test_what_an_aperture_takes_of_the_bunch_drives_nothing(one_mode):
    points = "beam.points=[[0.02, 0, 0], [-0.02, 0, 0], [0, 0, 0]]"
    deck = one_mode(
        "run.model=thin", f"{MODE}.q_loaded=1e6", points, "arc=[]", "cavity.0.name=A",
        f'element=[{{name = "arc", kind = "matrix", time = "4.3883 ns", matrix = {QUARTER}}}, '
        '{name = "iris", kind = "aperture", radius = 0.01}]',
        'route={path = ["iris", "A", "arc", "A"], multipass = ["A"]}',
    )  # fmt: skip
    with pytest.warns(ModelWarning) as caught:
        result = search(deck)
    assert any("pass 1 loses a part of the bunch" in str(warning.message) for warning in caught)
    assert result["threshold_A"] == pytest.approx(3 * formula(1e6, 4.405e-9), rel=1e-3)


@pytest.mark.parametrize(("frequency", "shift"), [(1.3e9, 0), (1.31e9, 1e5 / 50.5e6)])
def test_a_held_field_shifts_only_if_it_is_out_of_step_with_the_bunches(one_mode, frequency, shift):
    main = f'cavity.0.mode.1={{name = "main", frequency = {frequency}, r_over_q = 100, voltage = 1e5, held = true}}'
    assert search(one_mode("run.model=thin", main))["field_shift"] == pytest.approx(shift, abs=2e-5)


def test_the_error_from_bunches_that_share_a_cavity_is_the_wake_that_they_miss(one_mode):
    result = search(one_mode("run.model=thin", f"{MODE}.q_loaded=1e4", "cavity.0.length=10 cm"))
    # The two passes are this far apart, and the mode adds up the wakes, sin ωt, to so many.
    apart, remembered = 6 / 1.3e9 - 4.405e-9, 1e4 / OMEGA * 1.3e9
    missed = (1 - apart / (0.1 / c)) ** 2 / 2 * sin(OMEGA * apart)
    assert result["relative_errors"]["overlap"] == pytest.approx(1.5 * missed / remembered, rel=0.02)


def test_a_lone_mode_has_the_same_threshold_by_itself_in_a_fill_with_gaps(one_mode):
    result = search(
        one_mode(NO_LIMIT, "run.model=thin", "beam.train.pattern=[1, 1, 0, 0]", "beam.train.frequency=26 MHz")
    )
    assert result["dangerous_modes"][0]["threshold_A"] == pytest.approx(result["threshold_A"], rel=3e-3)
