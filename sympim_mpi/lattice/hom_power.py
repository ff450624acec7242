"""The power that the beam leaves in its free modes, once an endless train has settled.

A mode is free if it is neither driven nor held. A passage p with the transit integral T_p leaves a wake, in which a
unit charge on a passage r loses Re(T_r T_p* A e^{st}) a time t later. The pole s and the factor A are those of the
mode's parallel circuit. The power is that loss, summed over all pairs of charges and taken per unit time. The pairs
whose slots are d apart have the weight C_d = ⟨q_n q_{n+d}⟩, so the sum over all earlier bunches is geometric.

Bunches are rigid: they keep their shape, and follow the reference particle.
"""

from collections import defaultdict
from math import pi
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.base.errors import warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.progress import Counter
from sympim_mpi.beam.profile import Separations
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.passage_map import thin_transits
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station

_RESONANT = 2.0  # a train that leaves this many times what its bunches would leave one by one has built the mode up
_SHORTFALL = 0.02  # of the steady power, by which a run's mean may miss it without a word
_SLIGHT_POWER = 0.1  # W
_CRITICAL = 1e-5  # of ω; at critical damping the two poles are kept this far apart


class Powers(NamedTuple):
    """In W, for each mode. They are NaN for one that is not free, or is undamped and so never settles."""

    steady: Reals
    one_by_one: Reals  # if each bunch found the mode empty

    @property
    def total(self) -> float | None:
        return None if np.isnan(self.steady).all() else float(np.nansum(self.steady))

    @property
    def incoherent(self) -> float | None:
        """The usual estimate k q I, over the same modes."""
        return None if self.total is None else float(np.nansum(self.one_by_one))

    def add_to(self, modes: list[dict[str, Any]]) -> None:
        """To the summary's list of the same modes."""
        for mode, power in zip(modes, self.steady.tolist(), strict=True):
            mode["steady_power_W"] = None if np.isnan(power) else power


class _Poles(NamedTuple):
    """The wake from the passage p to the passage r is the sum of Re(pickups[r] deposits[p] e^{st}) over these."""

    modes: np.ndarray  # to which each pole's power is counted
    exponents: Amplitudes  # s, in 1/s
    pickups: Amplitudes  # [passage, pole]
    deposits: Amplitudes


def hom_powers(machine: Machine, separations: Separations | None = None) -> Powers:
    """Of the modes that the results list. `separations` replaces the shape with which the bunches start."""
    separations = separations or machine.slots.separations
    passages: dict[Station, list[Visit]] = defaultdict(list)
    for visit in machine.route.visits:
        if isinstance(visit.item, Station):
            passages[visit.item].append(visit)
    train = _Train(machine, separations) if separations else None
    powers = [np.zeros((2, 0))]
    counter = Counter("Summing the HOM power of cavity", len(passages))
    for station in machine.route.stations:
        counter.count()
        is_counted = _free(station) & (station.rates > 0)
        of_station = np.full((2, len(is_counted)), np.nan)
        if train and is_counted.any():
            times, transits = _couplings(station, passages[station])
            poles = _poles(station, np.flatnonzero(is_counted), transits)
            summed = [np.bincount(poles.modes, power, len(is_counted)) for power in train.powers(poles, times)]
            of_station[:, is_counted] = np.maximum(summed, 0.0)[:, is_counted]  # round-off may be negative
        powers.append(of_station)
    return Powers(*np.concatenate(powers, axis=1)[:, machine.is_resonant])


def fastest_motion(machine: Machine) -> float:
    """In 1/s, the largest |s| of any mode's pole, which a bunch's shape must resolve."""
    rates = np.maximum(2 * pi * machine.of_all_modes("frequencies"), 2 * machine.of_all_modes("rates"))
    return float(rates.max(initial=0.0))


def check_settled(machine: Machine, powers: Powers, modes: list[dict[str, Any]]) -> None:
    """At the end of a run whose summary lists those modes: a mean power must not be mistaken for the steady one."""
    is_built_up = (powers.steady > _RESONANT * powers.one_by_one) & (powers.steady > _SLIGHT_POWER)
    if machine.ring or not is_built_up.any():  # a ring's modes start settled
        return
    clock = machine.physics.clock
    duration = min((machine.slots.count or np.inf) / clock.slot_frequency, machine.last_step * clock.step)
    # On resonance, the mean over a train that lasts a time t falls short by 3τ/2t.
    is_filling = machine.of_all_modes("rates")[machine.is_resonant] * duration < 1.5 / _SHORTFALL
    means = np.array([mode["dissipated_power_W"] for mode in modes])
    shortfalls = np.where(is_built_up & is_filling, powers.steady - means, 0.0)
    worst = modes[shortfalls.argmax()]
    if shortfalls.max() > _SHORTFALL * np.nansum(powers.steady):
        warn(
            f"The train is too short for {worst['name']} of cavity {worst['cavity']} to settle. Its "
            f"dissipated_power_W is {with_unit(worst['dissipated_power_W'], 'W', 3)}, but its steady power is "
            f"{with_unit(worst['steady_power_W'], 'W', 3)}. For a continuous train, read steady_power_W."
        )


def _free(station: Station) -> np.ndarray:
    is_free = ~station.held & (station.frequencies > 0)
    for port in station.ports:
        if port.is_driven or port.is_chain:
            is_free[[port.modes[place] for place in port.followers]] = False
    return is_free


def _couplings(station: Station, visits: list[Visit]) -> tuple[Reals, Amplitudes]:
    """When the reference particle is at the cavity's centre, and its transit integrals, as [passage, mode]."""
    cavity = station.cavity
    times = []
    transits = []
    first_speed = visits[0].entry.full_speed
    for visit in visits:
        entry, leaving = visit.entry, visit.exit
        is_thin = station.model == "thin"
        times.append(visit.centre_time if is_thin else (entry.time + leaving.time) / 2)
        speed = entry.full_speed if is_thin else (entry.full_speed + leaving.full_speed) / 2
        x = entry.x + entry.ux / entry.uz * station.length / 2 - station.x
        y = entry.y + entry.uy / entry.uz * station.length / 2 - station.y
        transits.append(thin_transits(cavity, station.frequencies, speed, first_speed, x, y)[1])
    # A lumped mode is defined by its R/Q at its own frequency, so its coupling follows the scatter.
    is_lumped = cavity.column("lumped")
    shift = np.divide(station.frequencies, cavity.column("frequency"), out=np.ones(len(is_lumped)), where=is_lumped)
    return np.array(times), np.array(transits) * shift ** (cavity.column("azimuthal") + 0.5)


def _poles(station: Station, modes: np.ndarray, transits: Amplitudes) -> _Poles:
    parts = []
    for port in station.ports:
        if len(port.modes) > 1 and not (port.is_driven or port.is_chain):
            # Modes behind one coupler ring in mixtures. As in a run, the first carries the power of all.
            network = port.network
            members = list(port.modes)
            motion = 1j * np.diag(2 * pi * network.frequency + network.detunings) - network.damping
            exponents, mixtures = np.linalg.eig(motion)
            pickups = transits[:, members] @ mixtures
            deposits = np.linalg.solve(mixtures, transits[:, members].conj().T).T.astype(complex)
            parts.append(_Poles(np.full(len(members), members[0]), exponents, pickups, deposits))
            modes = np.setdiff1d(modes, members)
    omega = 2 * pi * station.frequencies[modes]
    rates = station.rates[modes]
    split = np.sqrt(rates**2 - omega**2 + 0j)
    split[np.abs(split) < _CRITICAL * omega] = 1j * _CRITICAL * omega[np.abs(split) < _CRITICAL * omega]
    # A circuit that rings has two poles that mirror each other, so one stands for both. One with Q < ½ has two.
    is_overdamped = split.real > 0
    for sign, taken in ((1, np.ones(len(modes), bool)), (-1, is_overdamped)):
        exponents = sign * split - rates
        factors = exponents / (sign * split) / (1 + is_overdamped)
        coupled = transits[:, modes[taken]]
        parts.append(_Poles(modes[taken], exponents[taken], coupled * factors[taken], coupled.conj()))
    return _Poles(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class _Train:
    """The machine's fill, repeated without end."""

    def __init__(self, machine: Machine, separations: Separations) -> None:
        slots = machine.slots
        self.separations = separations
        self.slot_time = 1 / machine.physics.clock.slot_frequency
        charges = np.array(slots.pattern)
        # A ring's jitter only disturbs the injection.
        self.charge_jitter = 0.0 if machine.ring else slots.charge_jitter
        self.time_jitter = 0.0 if machine.ring else slots.time_jitter * machine.physics.clock.step
        if machine.ring:
            injected = slots.count or machine.ring.slots
            charges = np.pad(np.resize(charges, injected), (0, machine.ring.slots - injected))
        charges = slots.charge * (charges if np.ptp(charges) else charges[:1])
        self.correlation = np.fft.irfft(np.abs(np.fft.rfft(charges)) ** 2, len(charges)) / len(charges)  # C_d

    def powers(self, poles: _Poles, times: Reals) -> Powers:
        """Of each pole, for passages at those times."""
        coherent = np.zeros(len(poles.exponents))
        one_by_one = np.zeros(len(poles.exponents))
        for witness, source in np.ndindex(len(times), len(times)):
            delays = times[witness] - times[source] + self.separations.delays
            # Each pair of charges is met twice, once in each order, and takes half of its loss each time.
            forward = poles.pickups[witness] * poles.deposits[source] / 2
            backward = poles.pickups[source] * poles.deposits[witness] / 2
            behind, ahead = self._summed_wakes(poles.exponents, delays)
            coherent += self.separations.weights @ (forward * behind + backward * ahead).real
            alone = np.where(delays[:, None] >= 0, forward, backward) * np.exp(np.outer(abs(delays), poles.exponents))
            one_by_one += self.correlation[0] * (self.separations.weights @ alone.real)
        # What differs at random from bunch to bunch adds up as power, and not as field.
        in_step = np.exp(-((poles.exponents.imag * self.time_jitter) ** 2))
        steady = in_step * coherent + (1 + self.charge_jitter**2 - in_step) * one_by_one
        return Powers(steady / self.slot_time, one_by_one / self.slot_time)

    def _summed_wakes(self, exponents: Amplitudes, delays: Reals) -> tuple[Amplitudes, Amplitudes]:
        """Σ C_d e^{s|t|} with t = delay + d × slot_time, over all t ≥ 0 and over all t < 0, as [delay, pole]."""
        whole_slots, rest = np.divmod(delays, self.slot_time)
        distinct, places = np.unique(whole_slots.astype(int), return_inverse=True)
        period = len(self.correlation)
        steps = np.arange(period)
        series = np.exp(np.outer(steps * self.slot_time, exponents)) / -np.expm1(exponents * period * self.slot_time)
        behind = self.correlation[(steps - distinct[:, None]) % period] @ series
        ahead = self.correlation[(steps + distinct[:, None] + 1) % period] @ series
        return (
            behind[places] * np.exp(np.outer(rest, exponents)),
            ahead[places] * np.exp(np.outer(self.slot_time - rest, exponents)),
        )
