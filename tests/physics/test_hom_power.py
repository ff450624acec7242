"""The steady power in free modes, against the beam's spectrum in the circuit's impedance, and against tracking."""

import warnings

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, ModelWarning, Run, Simulation, Train, list_modes, load_deck

CHARGE = 1e-9
RATE = 100e6
UNIT = np.eye(4).tolist()


def deck(modes, *, shape=None, train=None, model="thin", cavity=None, **tables):
    beam = Beam(
        charge=CHARGE,
        kinetic_energy="1 TeV",
        train=Train(**{"frequency": RATE, "count": 1} | (train or {})),
        **(shape or {"points": [[0, 0, 0]]}),
    )
    cavity = Cavity(mode=modes, **(cavity or {"shape": "lumped", "length": 0.05}))
    return Deck(run=Run(model=model), beam=beam, cavity=[cavity], **tables)


def hom(frequency, q_loaded, **keys):
    return {"name": "hom", "frequency": frequency, "r_over_q": 50, "q_loaded": q_loaded} | keys


def gaussian(sigma_z):
    return {"macroparticles": 8, "sigma_x": 0, "sigma_y": 0, "sigma_z": sigma_z}


def steady(deck):
    with warnings.catch_warnings(action="ignore"):
        return list_modes(deck)["hom_power_W"]


def tracked(deck):
    with warnings.catch_warnings(action="ignore"):
        return Simulation(deck).run()


def by_harmonics(frequency, q_loaded, sigma_z, pattern=(1,), delays=(0,), rate=RATE):
    """Σ 2 |I_n|² Re Z over the lines of the beam's current."""
    harmonics = np.arange(1, int(8 * c / sigma_z / (2 * np.pi * rate) * len(pattern)))
    lines = harmonics * rate / len(pattern)
    currents = CHARGE * rate * np.fft.fft(pattern)[harmonics % len(pattern)] / len(pattern)
    currents *= np.exp(-((2 * np.pi * lines * sigma_z / c) ** 2) / 2)
    currents *= np.exp(-2j * np.pi * np.outer(lines, delays)).sum(axis=1)
    resistance = 50 / 2 * q_loaded / (1 + (q_loaded * (lines / frequency - frequency / lines)) ** 2)
    return 2 * np.abs(currents) ** 2 @ resistance


@pytest.mark.parametrize("q_loaded", [0.2, 0.5, 1, 30, 1e4, 1e8])
@pytest.mark.parametrize("frequency", [1.3e9, 1.3001e9, 0.437e9])
@pytest.mark.parametrize("pattern", [(1,), (1, 0.5, 0, 0, 2, 1, 0)])
def test_any_damping_and_fill_agree_with_the_sum_over_harmonics(q_loaded, frequency, pattern):
    found = steady(deck([hom(frequency, q_loaded)], shape=gaussian(0.02), train={"pattern": pattern}))
    assert found == pytest.approx(by_harmonics(frequency, q_loaded, 0.02, pattern), rel=2e-3)


@pytest.mark.parametrize("times", [[30e-9], [30.01e-9], [25e-9, 41.3e-9]])
def test_passes_add_with_their_phases_even_where_their_bunches_overlap(times):
    pattern = (1, 1, 0, 0.3)
    arcs = [{"time": time, "matrix": UNIT} for time in times]
    found = steady(deck([hom(1.31e9, 80)], shape=gaussian(0.01), train={"pattern": pattern}, arc=arcs))
    assert found == pytest.approx(by_harmonics(1.31e9, 80, 0.01, pattern, np.cumsum([0, *times])), rel=1e-4)


@pytest.mark.parametrize("count", [2, 300])
def test_points_give_their_own_form_factor(count):
    z = np.random.default_rng(1).exponential(0.03, count)
    found = steady(deck([hom(1.3e9, 1e6)], shape={"points": np.outer(z, [0, 0, 1])}))
    form = abs(np.exp(2j * np.pi * 1.3e9 * z / c).mean())
    assert found == pytest.approx((CHARGE * RATE * form) ** 2 * 50 * 1e6, rel=1e-3)


def test_a_ring_with_a_gap_repeats_its_whole_turn():
    changes = {"beam.train.count": 13, "beam.charge": CHARGE, "cavity.0.mode.1": hom(817.52e6, 300)}
    shape = {f"beam.{name}": value for name, value in gaussian(0.01).items()}
    ring = load_deck("storage_ring").replace(changes | {"beam.points": None} | shape)
    assert steady(ring) == pytest.approx(by_harmonics(817.52e6, 300, 0.01, [1] * 13 + [0] * 7, rate=50e6), rel=1e-4)


def test_only_free_and_damped_modes_count():
    modes = [
        hom(1.3e9, 1e3),
        hom(2.6e9, 1e3, name="second"),
        hom(1.3e9, None, name="held", voltage=1e6, held=True),
        hom(1.3e9, 1e6, name="driven", generator_power=1e3),
        hom(1.3e9, None, name="undamped"),
    ]
    summary = tracked(deck(modes))
    powers = [mode["steady_power_W"] for mode in summary["modes"]]
    assert powers[2:] == [None] * 3
    assert summary["hom_power_W"] == pytest.approx(2 * (CHARGE * RATE) ** 2 * 50 * 1e3, rel=3e-3) == sum(powers[:2])
    assert tracked(deck(modes).replace({"beam.train": None}))["hom_power_W"] is None


@pytest.mark.parametrize(
    "case",
    [
        deck([hom(1.303e9, 200, azimuthal=1)], shape={"points": [[2e-3, 0, 0]]}),
        deck(
            [hom(1.303e9, 200, azimuthal=1)],
            shape={"points": [[2e-3, 0, 0]]},
            arc=[{"time": 20.2e-9, "matrix": (-0.5 * np.diag([1, 4, 1, 4])).tolist()}],
        ),
        deck([hom(1.303e9, 200)], cavity={"shape": "lumped", "length": 0.05, "frequency_spread": 2e7}),
        deck([], model="thick", cavity={"shape": "pillbox", "radius": 0.088, "length": 0.1, "q_loaded": 200,
                                        "max_index": [0, 2, 1]}),
        deck([hom(1.303e9, 200), hom(1.298e9, 300, name="other", shares_port="hom", port_sign=-1)]),
    ],
    ids=["dipole", "dipole in two passes", "scattered", "thick pillbox", "shared port"],
)  # fmt: skip
def test_a_settled_train_loses_that_much(case):
    summary = tracked(case.replace({"beam.train.count": 120, "beam.charge": "1 pC"}))
    shorter = tracked(case.replace({"beam.train.count": 100, "beam.charge": "1 pC"}))
    lost = [run["energy"]["dissipated_J"] + run["energy"]["stored_J"] for run in (summary, shorter)]
    assert summary["hom_power_W"] == pytest.approx((lost[0] - lost[1]) * RATE / 20, rel=2e-3)


@pytest.mark.parametrize("jitter", [{"charge_jitter": 0.2}, {"time_jitter": "30 ps"}])
def test_jitter_drives_a_mode_that_the_even_train_misses(jitter):
    summary = tracked(deck([hom(1.35e9, 3000)], train={"count": 40_000, **jitter}))
    assert summary["hom_power_W"] > 5 * steady(deck([hom(1.35e9, 3000)]))
    assert summary["hom_power_W"] == pytest.approx(summary["modes"][0]["dissipated_power_W"], rel=0.1)


def test_a_train_that_is_too_short_to_settle_says_so():
    with pytest.warns(ModelWarning, match="too short for hom .* its steady power is 500 kW"):
        summary = Simulation(deck([hom(1.3e9, 1e6)], train={"count": 200})).run()
    assert summary["modes"][0]["dissipated_power_W"] < 100
    for q_loaded, frequency in ((300, 1.3e9), (1e6, 1.33e9)):  # it has settled, or it is not resonant
        assert Simulation(deck([hom(frequency, q_loaded)], train={"count": 2000})).run()["warnings"] == []


def test_modes_gives_k_q_i_beside_a_steady_power_that_misses_the_harmonics():
    between = deck([hom(20.5 * RATE, 1e5)])
    loss_factor = 2 * np.pi * 20.5 * RATE * 50 / 4
    found = list_modes(between)
    assert found["incoherent_hom_power_W"] == pytest.approx(loss_factor * CHARGE**2 * RATE, rel=1e-6)
    assert found["hom_power_W"] < 1e-3 * found["incoherent_hom_power_W"]
