"""Warnings for a model that is used beyond its range. Each check takes plain figures, and the key to name."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import gcd, inf, log, pi

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, epsilon_0

from sympim_mpi.base.errors import ModelWarning, warn
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station

SHAPE_ERROR = 0.01  # of the wake that a cavity's lumped modes of one order build up
SLOW = 0.95  # β, below which R/Q at v = c is in doubt
# The R/Q that the beam meets, over that at the design speed: for a map, a lumped mode, and any mode at all.
MAP_EXCESS = 1.2
LUMPED_SHORTFALL = 0.5
NO_VOLTAGE = 10.0
DEPRESSION = 0.03  # of the beam's voltage
GAMMA_CHANGE = 0.25  # relative, of γ² within a tube
PHASE_SLIP = 1.0  # degrees over a whole train
LOST_SHARE = 1e-3
UNSETTLED = 0.02  # of a tube's output power
POOR_BALANCE = 0.01  # of all the energy that came in
POOR_EXCHANGE = 0.05  # of the energy exchanged, if the error is also more than
SLIGHT_ERROR = 1e-4  # of all the energy that came in
MAP_SLIP = 0.3  # rad, by which a cavity's change of the beam's speed moves the beam against its field
RF_EMITTANCE = 0.2  # of the beam's emittance
SLIGHT_EMITTANCE = 1e-8  # m
MAP_DECAY = 0.05  # e-folds during a passage, of which the linear model knows nothing

_USE_THIN = 'Set model = "thin" under [run], which follows the circuit exactly, or give the real field as a map.'


@contextmanager
def noting_warnings(noted: list[str]) -> Iterator[None]:
    """Add each new ModelWarning of the block to the list, whatever the user's filters. They are shown afterwards."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            yield
    finally:
        for each in caught:
            if issubclass(each.category, ModelWarning) and str(each.message) not in noted:
                noted.append(str(each.message))
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def check_lumped_shapes(
    key: str,
    cavity: Eigenmodes,
    rates: Reals,
    speed: float,
    *,
    bunch_rate: float,
    bunches: float,
    off_axis: bool,
    excited: NDArray[np.bool_],
    has_short_range: bool = False,
) -> None:
    """For a charged beam that is tracked through the cavity. `rates` are 1/τ, and `bunches` may be infinite.

    Each mode's error is set against the wake that all modes of its order can build up along the train.
    """
    for order in sorted({mode.azimuthal for mode in cavity.modes if mode.lumped}):
        # Beside a dipole field that the deck sets, such as a crab cavity's, the wake is a detail.
        is_judged = cavity.column("lumped") & (cavity.column("azimuthal") == order) & ~(excited & (order > 0))
        modes = np.flatnonzero(is_judged)
        if not len(modes) or (order and not off_axis):
            continue
        omega = 2 * pi * cavity.column("frequency")[modes]
        along = omega / (c * cavity.column("design_beta")[modes])
        strength = cavity.column("amplitude")[modes] ** 2 * (omega / omega.max()) ** max(2 * order - 1, 0)
        circuit = strength * _self_wake(cavity.length, along, 1j * omega / speed).real
        tracked = strength * _self_wake(cavity.length, along, (1j * omega - rates[modes]) / speed)
        remembered = np.divide(bunch_rate, rates[modes], out=np.full(len(modes), inf), where=rates[modes] > 0)
        built_up = circuit @ np.minimum(min(bunches, 1e18), 1 + remembered)
        # A bunch meets half of its own wake, so the wake's peak is twice the circuit's W.
        decay = np.abs(tracked.real - circuit)
        kick = np.abs(tracked.imag) / 2 * (order > 0)
        if decay.sum() > SHAPE_ERROR * built_up:
            worst = decay.argmax()
            warn(
                f"{key}: the lumped mode {cavity.modes[modes[worst]].name} decays while a particle crosses the "
                f"cavity, so its wake is {decay[worst] / circuit[worst]:.0%} off that of the stated R/Q and Q. "
                + _USE_THIN
            )
        elif kick.sum() > SHAPE_ERROR * built_up and not has_short_range:  # which replaces a bunch's own kick
            worst = kick.argmax()
            warn(
                f"{key}: in the field shape assumed for the lumped mode {cavity.modes[modes[worst]].name}, a point "
                f"charge kicks itself with {kick[worst] / circuit[worst]:.0%} of its peak wake, and in the stated "
                f"circuit it does not. {_USE_THIN}"
            )


def _self_wake(length: float, wavenumbers: Reals, exponents: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """W = ∫∫ f(z) f(z′) e^{s(z − z′)} over z′ < z, for a lumped mode's f = cos k_z(z − L/2), and s = (iω − 1/τ)/v.

    A point charge loses q² Re W, and for m ≥ 1 it kicks itself in proportion to Im W. The circuit has
    W = |T|²/2, which is the real part without damping.
    """
    turn = 1j * wavenumbers * length
    (first_up, second_up), (first_down, second_down) = (_ramps(exponents * length + side * turn) for side in (1, -1))
    # The autocorrelation of f is ½(L − u) cos k_z u + sin k_z(L − u) / 2k_z.
    edges = (np.exp(turn) * first_down - np.exp(-turn) * first_up) / turn
    wake: NDArray[np.complex128] = length**2 / 4 * (second_up + second_down + edges)
    return wake


def _ramps(x: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """∫ e^{xu} du and ∫ (1 − u) e^{xu} du, from 0 to 1."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1.0, x)
    second = np.where(small, 1 / 2 + x / 6 + x**2 / 24 + x**3 / 120, (np.expm1(safe) - safe) / safe**2)
    return 1 + x * second, second


def check_design_speed(
    key: str, cavity: Eigenmodes, speeds: Sequence[float], *, scaled: NDArray[np.bool_], stated: NDArray[np.bool_]
) -> None:
    """`speeds` are the beam's in the cavity. Modes may be `scaled` to an R/Q, and have a `stated` design_beta."""
    betas = cavity.column("design_beta")
    beta = max(speeds) / c
    design = np.abs(cavity.transit(c * betas)) ** 2
    met = np.max([np.abs(cavity.transit(speed)) ** 2 for speed in (max(speeds), float(np.mean(speeds)))], axis=0)
    lumped = cavity.column("lumped")
    in_doubt = ~stated & (beta < SLOW)
    strongest = np.arange(len(met)) == (met * (cavity.column("azimuthal") == 0)).argmax()
    # An R/Q that the program only reports spoils no other result, and a weak mode's is rightly small.
    too_strong = (met > NO_VOLTAGE * design) & (scaled | (in_doubt & strongest))
    too_strong |= (met > MAP_EXCESS * design) & in_doubt & scaled & ~lumped
    too_weak = (met < LUMPED_SHORTFALL * design) & in_doubt & lumped
    if len(found := np.flatnonzero(too_strong | too_weak)):
        index = found[0]
        ratio = f"{met[index] / design[index]:.3g} times" if design[index] else "far above"
        warn(
            f"{key}: the R/Q of {cavity.modes[index].name} is taken at β = {betas[index]:.4g}, but the beam has "
            f"β = {beta:.4g} and meets {ratio} that R/Q. Set design_beta to the speed for which R/Q is meant."
        )


def check_passage_map(visit: Visit) -> None:
    """For the reference particle's passage through a cavity of any model."""
    station = visit.item
    if not isinstance(station, Station) or station.model == "thick":
        return
    entry, leaving = visit.entry.speed, visit.exit.speed
    highest = station.drive_frequencies[list(station.excited)].max(initial=0.0)
    slip = pi * highest * station.length * abs(1 / entry - 1 / leaving)
    if slip > MAP_SLIP or abs(log(leaving / entry)) > 0.1:
        warn(
            f"{station.key}: the beam is too slow for the {station.model} model. This cavity changes its speed so much "
            'that the gain is no longer in proportion to the field. Set the cavity\'s model to "thick".'
        )
    if station.model == "linear" and station.rates.max() * station.length / entry > MAP_DECAY:
        warn(
            f"{station.key}: {station.cavity.modes[station.rates.argmax()].name} decays while a particle crosses the "
            'cavity, which the linear model leaves out. Set the cavity\'s model to "thin" for a circuit, or to "thick".'
        )


def check_rf_emittance(station: Station, added: float, emittance: float) -> None:
    """A map focuses a bunch's head and tail alike. The real field adds that normalised emittance, in quadrature."""
    if added > max(RF_EMITTANCE * emittance, SLIGHT_EMITTANCE):
        warn(
            f"{station.key}: its RF focusing changes along the bunch, which the {station.model} model leaves out. At "
            f"the beam's first size, that adds up to {added:.2g} m in quadrature to a normalised emittance of "
            f'{emittance:.2g} m. If the emittance matters, set the cavity\'s model to "thick".'
        )


def check_map_range(stations: Sequence[Station], offsets: Reals, energies: Reals, slices: Reals) -> None:
    """After a run. For each cavity, the worst that its map has met, over the range in which that holds."""
    mend = 'Set the cavity\'s model to "thick", or see with `compare` what it changes.'
    for worst, what in (
        (offsets, "the beam's rms offset from the orbit of the map"),
        (energies, "the beam's rms deviation from the reference particle's energy"),
    ):
        if len(stations) and worst.max() > 1:
            station = stations[int(worst.argmax())]
            count = np.count_nonzero(worst > 1)
            others = f" So is that of {count - 1:,} more." if count > 1 else ""
            warn(
                f"{station.key}: the {station.model} model of cavity {station.number} is out of its range, since "
                f"{what} was {worst.max():.3g} times the largest at which it holds.{others} {mend}"
            )
    if len(stations) and slices.max() > 3:
        warn(
            f"{stations[int(slices.argmax())].key}: a bunch was too long for its slices to resolve this cavity's "
            f"highest mode. {mend}"
        )


def warn_beyond_series(station: Station) -> None:
    warn(
        f"{station.key}: the beam goes further than {station.cavity.series_radius:.3g} m from the axis, beyond which "
        "the series of the solved fields do not hold to 1 %. Check the beam's size and offset, and distrust the kicks "
        "of its outer particles."
    )


def check_tube_gamma(key: str, gamma: float, met: Sequence[float]) -> None:
    """Space charge is weighted for one γ, and the reference particle has those others in the tube."""
    farthest = max(met, key=lambda other: abs(log(other / gamma)))
    if max(farthest / gamma, gamma / farthest) ** 2 > 1 + GAMMA_CHANGE:
        warn(
            f"{key}.space_charge: is that of a beam at γ = {gamma:.3g}, but the beam also has γ = {farthest:.3g} "
            f"there, where the transverse force is then {(farthest / gamma) ** 2:.3g} times the true one. "
            "Use space charge only where the energy changes little."
        )


def check_depression(key: str, current: float, voltage: float, gamma: float, filling: float) -> None:
    """For a steady round beam, whose radius is that share of its tube's."""
    if gamma**2 <= 1.01:
        return
    speed = c * (1 - gamma**-2) ** 0.5
    share = current * (1 - 2 * log(min(filling, 1.0))) / (4 * pi * epsilon_0 * speed * voltage)
    if share > DEPRESSION:
        warn(
            f"{key}.space_charge: the beam's own potential is {share:.1%} of its voltage on the axis. The model is "
            f"made for bunching that moves with the beam, and gives only 1/γ² = {gamma**-2:.2f} of that steady "
            f"depression. The beam in the tube is therefore too fast, by up to {share * (1 - gamma**-2):.1%} of "
            "its energy. Lower beam.voltage by about that much to see what it changes."
        )


def check_bunch_rate(key: str, frequency: float, slot_rate: float, pattern: Sequence[float], slots: float) -> None:
    """For a mode that is set or driven at that frequency, and a train of so many slots, which may be infinite."""
    filled = np.flatnonzero(pattern)
    spacing = gcd(len(pattern), *np.diff(filled).tolist())
    harmonic = frequency * spacing / slot_rate
    slip = 360 * abs(harmonic - round(harmonic))
    if slip * min((slots - 1 - filled[0]) // spacing if slots < inf else inf, 1e9) > PHASE_SLIP:
        warn(
            f"{key}: its {frequency:.10g} Hz are {harmonic:.10g} times the bunch rate, so each bunch meets it "
            f"{slip:.3g}° from the one before. Unless that is meant, make beam.train.frequency a subharmonic of it."
        )


def check_losses(share: float, of_what: str) -> None:
    if share > LOST_SHARE:
        warn(
            f"beam: {100 * share:.3g}% of {of_what} was lost: on a wall, backwards, or from a ring's bucket. The gain "
            "and the kicks count it with what it had then. Check the apertures, the focusing and the phases."
        )


def check_settled(time: float, rates: Sequence[float]) -> None:
    """For a tube whose cavities, with those 1/τ, have filled one another for that long."""
    from scipy.linalg import expm

    # What each amplitude lacks of its steady value decays, and is fed by what the one before it lacks.
    flow = np.diag(rates[1:], -1) - np.diag(rates)

    def shortfall(after: float) -> float:
        return float(1 - (1 - expm(flow * after)[-1].sum()) ** 2)

    if (lacking := shortfall(max(time, 0.0))) > UNSETTLED:
        enough = sum(1 / rate for rate in rates)
        while shortfall(enough) > UNSETTLED / 2:
            enough *= 1.1
        warn(
            f"run.duration: the tube's gain has not settled. By its cavities' filling times, the output power is "
            f"still about {lacking:.0%} from its steady value. Run {enough - time:.2g} s longer."
        )


def check_filled(time: float, filling_time: float) -> None:
    """For a tube with travelling waves, which the beam has loaded for that long."""
    if time < 1.5 * filling_time:
        warn(
            f"run.duration: the tube's gain has not settled, since its wave takes {filling_time:.3g} s to pass the "
            f"structure. Run {2 * filling_time - time:.2g} s longer."
        )


def check_balance(relative_error: float, exchange_error: float) -> None:
    """The unexplained energy over all that came in, and over what beam and fields exchanged."""
    if relative_error > POOR_BALANCE:
        warn(
            "the energy does not balance, so these results cannot be trusted. Check the charge and the fields, "
            "or take a shorter step."
        )
    elif exchange_error > POOR_EXCHANGE and relative_error > SLIGHT_ERROR:
        warn(
            f"the energy does not balance: {exchange_error:.0%} of what the beam and the fields exchanged is "
            "unexplained. Take a shorter step."
        )
