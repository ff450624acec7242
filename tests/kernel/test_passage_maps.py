"""The linear model against thick tracking, and the thin model against its circuit."""

import numpy as np
import pytest
from scipy.constants import c
from scipy.linalg import expm

from sympim_mpi import Beam, Cavity, Deck, Mode, ModelWarning, Run, Simulation, Train
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build
from sympim_mpi.lattice.tracing import Tracer, poisson_tensor

F, REST = 1.3e9, 510998.95069
OMEGA = 2 * np.pi * F
quiet = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")


def five_cells(*modes, voltage=5e6, phase=-15):
    main = Mode(name="main", frequency=F, r_over_q=570, voltage=voltage, phase_deg=phase)
    return Cavity(shape="lumped", length=2.5 * c / F, mode=[main, *modes])


def run(**tables):
    simulation = Simulation(Deck(**tables))
    return simulation.run(), simulation


def at_exit(simulation):
    rows = simulation.history()
    return np.array([rows[f"bunches/{name}"][-1] for name in ("x_m", "px_eV", "y_m", "py_eV")])


@quiet
@pytest.mark.parametrize("energy", ["10 MeV", "1 GeV"])
@pytest.mark.parametrize("shape", ["lumped", "pillbox"])
def test_the_linear_model_is_thick_tracking_to_first_order_in_the_offsets(energy, shape):
    """The cavity's own focusing, and what the particle leaves in each mode."""
    dipole = Mode(name="dipole", azimuthal=1, frequency=1.83e9, r_over_q=150, polarization_deg=25, q_loaded=1e6)
    cavity = five_cells(dipole)
    if shape == "pillbox":
        modes = [
            Mode(name="TM010", voltage=2e6, phase_deg=20),
            Mode(name="TM111", polarization_deg=25),
            Mode(name="TE111"),
        ]
        cavity = Cavity(shape="pillbox", radius=0.088263, length=0.1, mode=modes)

    def results(model):
        # The charge is small, since thick tracking also lets a particle feel a part of its own dipole wake.
        beam = Beam(charge=1e-15, kinetic_energy=energy, points=[[0, 0, 0]], offset_x=1e-4, slope_y=1e-4)
        summary, simulation = run(beam=beam, cavity=[cavity], run=Run(model=model, steps_per_period=1600))
        return at_exit(simulation), simulation.amplitudes()[1:], summary["beam"]["energy_gain_eV"]

    (thick, left, gain), (linear, mapped, linear_gain) = results("thick"), results("linear")
    assert linear_gain == pytest.approx(gain, rel=1e-5)
    assert linear == pytest.approx(thick, rel=2e-4)
    assert np.abs(mapped) == pytest.approx(np.abs(left), rel=2e-4)


@quiet
@pytest.mark.parametrize("energy", ["10 MeV", "1 GeV"])
@pytest.mark.parametrize("phase", [0, 90])
def test_a_ringing_dipole_moves_and_kicks_as_in_thick_tracking(energy, phase):
    """Its field is too weak to count as a design field would, but its map must still have the right kick."""

    def through(model):
        simulation = Simulation(
            Deck(
                beam=Beam(charge=0, kinetic_energy=energy, points=[[0, 0, 0]]),
                cavity=[five_cells(Mode(name="dipole", azimuthal=1, frequency=1.83e9, r_over_q=150))],
                run=Run(model=model, steps_per_period=200),
            )
        )
        modes, amplitude = simulation._tracker.arrays.modes, 1e-4 * np.exp(1j * np.radians(phase))
        modes.p[1], modes.x[1] = amplitude.real, amplitude.imag
        simulation.run()
        return at_exit(simulation)[:2]

    thick, linear = through("thick"), through("linear")
    momentum = 15e6 if energy == "10 MeV" else 1e9
    assert linear * [momentum, 1] == pytest.approx(
        thick * [momentum, 1], abs=2e-4 * np.abs(thick * [momentum, 1]).max()
    )


@quiet
@pytest.mark.parametrize("model", ["linear", "thin"])
@pytest.mark.parametrize(("energy", "within"), [("20 MeV", 1e-3), ("1 GeV", 1e-5)])
def test_the_map_of_a_particle_and_undamped_modes_is_symplectic(model, energy, within):
    """M J Mᵀ = J, where each block's defect is set against the products that cancel in it."""
    dipole = Mode(name="dipole", azimuthal=1, frequency=1.83e9, r_over_q=150, polarization_deg=25)
    beam = Beam(charge=1e-8, kinetic_energy=energy, points=[[0, 0, 0]])
    machine = build(Deck(beam=beam, cavity=[five_cells(dipole)], run=Run(model=model)), Ranks.alone()).machine
    tracer, start, station = (
        Tracer(machine.physics, machine.route),
        machine.route.visits[0].entry,
        machine.route.stations[0],
    )
    design, omega = machine.route.excitations[0].design, 2 * np.pi * station.frequencies

    def through(state):
        point, _ = tracer.trace(state[:6], state[6:8] + 1j * state[8:], charge=-1e-8)
        modes = tracer.arrays.modes
        time = modes.cavities["tick"][0] * machine.physics.clock.step / 2 + modes.cavities["offset"][0]
        left = (modes.p + 1j * modes.x)[:2] * np.exp(-1j * omega * time)
        return np.concatenate([point[:, 0], left.real, left.imag])

    state = np.concatenate([start, design.real, design.imag])
    nudges = np.array([1e-5, 1e-5, 1e-14, 1e-5, 1e-5, 1e-5 * start.kinetic, 1e-4, 1e-4, 1e-4, 1e-4])
    matrix = np.array([through(state + own) - through(state - own) for own in np.diag(nudges)]).T / (2 * nudges)
    # A macroparticle's momentum is N mc u, and a mode's coordinate is Q = x/ω.
    tensor = np.zeros((10, 10))
    tensor[:6, :6] = poisson_tensor(machine.physics) * c / (1e-8 * machine.physics.species.rest_voltage)
    tensor[[8, 9], [6, 7]], tensor[[6, 7], [8, 9]] = omega, -omega
    # In these units every entry of J is 0 or ±1, and sizes are those of a real bunch.
    units = np.array([1e-3, 1e-3, 1e-12, 0, 0, 0, *np.sqrt(omega), *np.sqrt(omega)])
    units[3:6] = np.abs(tensor[[0, 1, 2], [3, 4, 5]]) / units[:3]
    action = 1e-3 * 1e-3 * start.momentum / abs(tensor[0, 3])
    units[3:6], units[6:] = units[3:6] * action, units[6:] * np.sqrt(action)
    matrix, tensor = matrix * units / units[:, None], tensor * action / np.outer(units, units)
    sizes, defect = np.abs(matrix) @ np.abs(tensor) @ np.abs(matrix).T, np.abs(matrix @ tensor @ matrix.T - tensor)
    across, along, main, dipole = [0, 1, 3, 4], [2, 5], [6, 8], [7, 9]
    for block in [(own, own) for own in (across, along, main, dipole)] + [(across, dipole), (along, main)]:
        assert defect[np.ix_(*block)].max() < within * sizes[np.ix_(*block)].max(), block


@pytest.mark.parametrize("q_loaded", [0.2, 0.5, 1, 10, 1e4])
def test_the_thin_model_is_the_circuit_at_any_q(q_loaded):
    """A train of point charges, of which each meets the wake of those before it and half of its own."""
    modes = [Mode(name=f"m{m}", azimuthal=m, frequency=F, r_over_q=100, q_loaded=q_loaded) for m in (0, 1)]
    rate, charge, offset = 7.3e9, 1e-9, 1e-3
    beam = Beam(charge=charge, kinetic_energy="50 GeV", points=[[offset, 0, 0]], train=Train(count=6, frequency=rate))
    summary, simulation = run(beam=beam, cavity=[Cavity(shape="lumped", length=1, mode=modes)], run=Run(model="thin"))
    # The capacitor's voltage and the inductor's current, after a unit charge.
    flow = OMEGA * np.array([[-1 / q_loaded, -1], [1, 0]])
    voltage, current = np.array([expm(flow * n / rate)[:, 0] for n in range(6)]).T
    peak, k, rows = OMEGA * 100 / 2 * charge, OMEGA / c, simulation.history()
    expected = -peak * (1 + (k * offset) ** 2) * (voltage.cumsum() - 0.5)
    assert rows["bunches/kinetic_energy_eV"] - 50e9 == pytest.approx(expected, rel=1e-6)
    assert rows["bunches/px_eV"] == pytest.approx(peak * k * offset * current.cumsum(), rel=1e-6, abs=1e-12)
    assert summary["energy"]["exchange_error"] < 1e-6


@quiet
def test_the_thin_model_focuses_as_rosenzweig_and_serafini_say():
    def slope(coupling):
        beam = Beam(charge=0, kinetic_energy="30 MeV", points=[[1e-4, 0, 0]])
        _, simulation = run(beam=beam, cavity=[five_cells(phase=0)], run=Run(model="thin", coupling=coupling))
        return at_exit(simulation)[1] / (35e6 + REST) / 1e-4

    first, last = 30e6 + REST, 35e6 + REST
    angle = np.log(last / first) / np.sqrt(8)
    expected = -5e6 / (2.5 * c / F) / last * (1 / np.sqrt(2) + 1 / np.sqrt(8)) * np.sin(angle)
    assert slope("full") == pytest.approx(expected, rel=0.02)
    assert slope("longitudinal") == 0


@quiet
@pytest.mark.parametrize("model", ["linear", "thin"])
def test_a_long_bunch_has_the_form_factor_and_the_wake_of_its_particles(model):
    """The slices against the sum over all pairs of particles."""
    beam = Beam(charge=1e-8, kinetic_energy="50 GeV", macroparticles=3000, sigma_x=0, sigma_y=0, sigma_z=0.02)
    simulation = Simulation(Deck(beam=beam, cavity=[five_cells(voltage=2e4)], run=Run(model=model)))
    phases = -simulation.particles()["z"] * OMEGA / c + simulation.time * OMEGA
    summary = simulation.run()
    after = simulation.particles()
    gains = np.sqrt(after["pz"] ** 2 + REST**2) - REST - 50e9
    peak, apart = OMEGA * 570 / 2 * 1e-8, phases[:, None] - phases
    wake = peak * (np.cos(apart) * np.heaviside(apart, 0.5)).mean(axis=1)
    expected = 2e4 * np.cos(phases + np.radians(-15)) - wake
    assert np.abs(gains - expected).max() < 0.03 * peak  # within a slice, all get the same share of its wake
    assert gains.mean() == pytest.approx(expected.mean(), abs=2e-4 * peak)
    assert summary["energy"]["exchange_error"] < 1e-4


@quiet
def test_the_gain_is_exact_in_the_phase_however_far_a_bunch_slips():
    train = Train(count=40, frequency=F / 10.0503)
    beam = Beam(charge=0, kinetic_energy="1 GeV", points=[[0, 0, 0]], train=train)
    _, simulation = run(beam=beam, cavity=[five_cells()], run=Run(model="linear"))
    expected = 5e6 * np.cos(np.radians(-15) + 2 * np.pi * 10.0503 * np.arange(40))
    assert simulation.history()["bunches/kinetic_energy_eV"] - 1e9 == pytest.approx(expected, abs=500)


@quiet
@pytest.mark.parametrize("phase", [0, -30])
def test_the_modes_pay_for_the_gain_of_a_bunch_that_slips_in_the_design_field(phase):
    """From 10 to 18 MeV the bunch arrives 0.3° early, which the tracked couplings already hold."""
    beam = Beam(charge=1e-10, kinetic_energy="10 MeV", points=[[0, 0, 0]])
    cavity = five_cells(voltage=8e6, phase=phase)
    (_, thick), (summary, linear) = (
        run(beam=beam, cavity=[cavity], run=Run(model=model, steps_per_period=200)) for model in ("thick", "linear")
    )
    assert summary["energy"]["exchange_error"] < 1e-6
    thick_loss, linear_loss = (-np.diff(own.history()["mode_energy_J"][[0, -1], 0]) for own in (thick, linear))
    assert linear_loss == pytest.approx(thick_loss, rel=1e-6, abs=0)


@pytest.mark.parametrize("model", ["thick", "linear", "thin"])
def test_a_held_mode_keeps_its_voltage_and_pays_for_the_beam(model):
    held = Cavity(shape="lumped", length=0.1, mode=[Mode(name="a", frequency=F, r_over_q=500, voltage=1e6, held=True)])
    beam = Beam(charge=1e-7, kinetic_energy="1 GeV", points=[[0, 0, 0]], train=Train(count=10, frequency=F))
    summary, _ = run(beam=beam, cavity=[held], run=Run(model=model, steps_per_period=100))
    assert summary["beam"]["energy_gain_eV"] == pytest.approx(1e6, rel=1e-3)
    assert summary["energy"]["supplied_J"] == pytest.approx(1.0, rel=1e-3)


NEAR = {
    "charge": 0,
    "kinetic_energy": "20 MeV",
    "macroparticles": 100,
    "sigma_x": 1e-3,
    "sigma_y": 1e-3,
    "sigma_z": 1e-3,
}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sigma_x": 0.03}, "out of its range, since the beam's rms offset"),
        ({"energy_spread": 0.1}, "out of its range, since the beam's rms deviation from the reference particle's"),
        ({"kinetic_energy": "500 keV"}, "the beam is too slow for the linear model"),
    ],
)
def test_the_linear_model_says_when_it_is_out_of_its_range(keys, message):
    with pytest.warns(ModelWarning) as told:
        summary, _ = run(beam=Beam(**NEAR | keys), cavity=[five_cells()], run=Run(model="linear"))
    assert any(message in str(each.message) for each in told)
    assert any(message in text for text in summary["warnings"])


@pytest.mark.parametrize("model", ["linear", "thin"])
def test_a_large_gain_alone_is_within_range(model):
    assert run(beam=Beam(**NEAR), cavity=[five_cells(voltage=2e7)], run=Run(model=model))[0]["warnings"] == []


@quiet
def test_a_linac_whose_cavities_share_maps_follows_thick_tracking():
    dipole = Mode(name="dipole", azimuthal=1, frequency=1.83e9, r_over_q=150, q_loaded=1e5)
    linac = five_cells(dipole).model_copy(
        update={"copies": 40, "gap": 0.3, "frequency_spread": 2e6, "offset_spread": 2e-4}
    )
    beam = Beam(charge=1e-10, kinetic_energy="400 MeV", points=[[3e-4, 0, 0]], train=Train(count=20, frequency=F / 4))
    thick, linear = (run(beam=beam, cavity=[linac], run=Run(model=model))[0] for model in ("thick", "linear"))
    assert linear["beam"]["energy_gain_eV"] == pytest.approx(thick["beam"]["energy_gain_eV"], rel=2e-4)
    stored = [[mode["energy_J"] for mode in own["modes"][1::2]] for own in (thick, linear)]
    assert stored[1] == pytest.approx(stored[0], abs=0.01 * max(stored[0]))
