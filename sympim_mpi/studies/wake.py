"""The wake of one of a deck's cavities: potentials, impedances, and the loss and kick factors."""

import io
from math import ceil, log, pi, sqrt
from pathlib import Path

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.alone import CavityAlone, cavity_alone
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.short_range import Curve, ShortRangeWake
from sympim_mpi.cavity.wake import Coupled, Resonances
from sympim_mpi.deck import Deck
from sympim_mpi.deck.values import Quantity
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.lattice.station import Station
from sympim_mpi.storage.files import replacing
from sympim_mpi.storage.folder import OutputFolder, Summary
from sympim_mpi.studies.folder import optional_folder

# A Gaussian bunch drives a mode as exp(−ω²σ²), so beyond this ωσ the missing modes get under 1 % of their due.
SHORTEST_BUNCH = sqrt(log(100))
MOST_ROWS = 200_000
IMPEDANCE_ROWS = 2**15 + 1  # elegant needs one more than a power of two
_ROWS_IN_SIGMA = 8
_ROWS_IN_PERIOD = 24
_MOST_SIGMAS = 2000  # rms lengths that the tables reach by default, with a short-range wake
_HEAD = 5  # rms lengths of the bunch that the potential's table has before its centre

_LENGTH = Quantity("m", "3 mm", above=0)
_BETA = Quantity("", "0.61", above=0, most=1)
_FACTORS = "loss_factor_V_per_C", "kick_factor_x_V_per_C_m", "kick_factor_y_V_per_C_m"
_PEAKS = "peak_impedance_Ohm", "peak_impedance_x_Ohm_per_m", "peak_impedance_y_Ohm_per_m"
_UNITS = {"t": "s", "s": "m", "f": "Hz", "density": "1/m", "Wz": "V/C", "Wx": "V/C/m", "Wy": "V/C/m"}
_UNITS |= {"Zz": "Ohms", "Zx": "Ohms/m", "Zy": "Ohms/m"}
TABLES = {"point_wake": "wake.sdds", "potential": "wake-potential.sdds", "impedance": "impedance.sdds"}


def run_wake(
    deck: Deck,
    folder: Path | None,
    ranks: Ranks,
    *,
    cavity: int | str = 0,
    sigma_z: float | str | None = None,
    beta: float | str | None = None,
    distance: float | str | None = None,
    overwrite: bool = False,
) -> Summary:
    """Collective. Returns what summary.json holds, and under "tables" the columns of each table."""
    sigma = _read("sigma_z", _LENGTH, sigma_z)
    reach = _read("distance", _LENGTH, distance)
    speed = _read("beta", _BETA, beta)
    with optional_folder(folder, ranks, overwrite=overwrite) as output:
        noted: list[str] = []
        with noting_warnings(noted):
            alone = cavity_alone(deck, cavity, ranks)
            summary, tables = _sum_up(alone, c * speed if speed else alone.speed, sigma, reach)
        summary = {"status": "finished", "study": "wake", "title": deck.title, **summary, "warnings": noted}
        return (_write(output, summary, tables) if output else summary) | {"tables": tables}


def _read(name: str, kind: Quantity, value: float | str | None) -> float | None:
    try:
        return None if value is None else kind.read(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _resonances(station: Station, speed: float) -> Resonances:
    coupled = []
    for port in station.ports:
        network = port.network
        if len(network.detunings) > 1:
            motion = 1j * np.diag(network.detunings) - network.damping
            coupled.append(Coupled(list(port.modes), 2 * pi * network.frequency, motion))
    # A wave moves on while the bunch crosses, which raises the loss factor by 1/(1 − v_g/v).
    return Resonances(station.cavity, station.free_frequencies, station.rates, speed, tuple(coupled))


def _sum_up(
    alone: CavityAlone, speed: float, sigma_z: float | None, distance: float | None
) -> tuple[Summary, dict[str, dict[str, Reals]]]:
    key = alone.station.key
    cavity = alone.station.cavity
    modes = _resonances(alone.station, speed)
    if not modes.frequencies.any() or not modes.strengths.any():
        raise InputError(
            f"{key}: no mode acts on a particle near the axis at β = {speed / c:.4g}, so there is no wake. Add "
            "monopoles or dipoles, or state another beta."
        )
    resonant = np.flatnonzero(modes.frequencies)
    highest, lowest = float(modes.frequencies.max()), float(modes.frequencies[resonant].min())
    complete_to = alone.complete_to or highest
    shortest = SHORTEST_BUNCH * speed / (2 * pi * complete_to)
    sigma_z = sigma_z or speed * alone.sigma_t or shortest
    short_range = alone.station.short_range
    if sigma_z < shortest and not short_range:
        warn(
            f"{key}: a bunch of {sigma_z:.3g} m rms drives modes up to {complete_to * shortest / sigma_z:.3g} Hz, but "
            f"the list has all only up to {complete_to:.3g} Hz. The wake near the bunch and the summed factors are "
            f"too small. Add higher modes or a short_range wake, or take a bunch of {shortest:.3g} m or longer."
        )
    sigma_t = sigma_z / speed
    if leaking := [mode.frequency for mode in cavity.modes if mode.above_cutoff]:
        warn(
            f"{key}: {len(leaking):,} of the modes, from {min(leaking):.4g} Hz on, would leak away through the beam "
            "pipe. They give the wake only until its first echo from the closed ends, and their peaks of impedance "
            "are not real. Lengthen the pipes to put the echo off."
        )
    usual = max(2 * _HEAD * sigma_z, 2 * cavity.length, 5 * speed / lowest)
    distance = distance or (min(usual, _MOST_SIGMAS * sigma_z) if short_range else usual)
    tables, width = _tables(modes, sigma_t, distance / speed)
    factors = modes.factors(sigma_t)
    beyond_modes = _add_short_range(tables, modes, short_range, sigma_t) if short_range else np.zeros(3)
    peaks = modes.strengths / (2 * np.where(modes.rates, modes.rates, np.nan))
    listed = [
        {"name": cavity.modes[index].name, "frequency_Hz": float(modes.frequencies[index])}
        | {"above_cutoff": cavity.modes[index].above_cutoff}
        | _figures(_FACTORS, factors[:, index])
        | _figures(_PEAKS, peaks[:, index])
        for index in resonant
    ]
    summary = {
        "cavity": alone.number,
        "beta": speed / c,
        "sigma_z_m": sigma_z,
        **_figures(_FACTORS, factors.sum(axis=1) + beyond_modes),
        "short_range": _figures(_FACTORS, beyond_modes) if short_range else None,
    }
    summary |= {"shortest_sigma_z_m": shortest, "complete_to_Hz": alone.complete_to, "highest_frequency_Hz": highest}
    return summary | {"least_line_width_Hz": width, "modes": listed}, tables


def _tables(modes: Resonances, sigma_t: float, reach: float) -> tuple[dict[str, dict[str, Reals]], float]:
    """The tables out to a delay of `reach`, and the width in Hz to which narrower lines are widened."""
    highest = float(modes.frequencies.max())
    step = min(sigma_t / _ROWS_IN_SIGMA, 1 / (_ROWS_IN_PERIOD * highest))
    if (rows := (reach + _HEAD * sigma_t) / step) > MOST_ROWS:
        raise InputError(
            f"distance: {reach * modes.speed:.4g} m, in steps that resolve the bunch and the modes, are {rows:.3g} "
            f"rows, and the limit is {MOST_ROWS:,}. Shorten the distance, or lengthen the bunch."
        )
    head = ceil(_HEAD * sigma_t / step)
    delays = np.asarray(step * np.arange(-head, ceil(reach / step) + 1), float)
    point = modes.wake(delays[head:])
    bunch = modes.wake(delays, sigma_t)
    thick = np.add(bunch, modes.thick_excess(delays, sigma_t))
    density = np.exp(-0.5 * (delays / sigma_t) ** 2) / (sqrt(2 * pi) * sigma_t * modes.speed)
    # The highest frequency sets the width of elegant's bins, which should resolve the bunch.
    frequencies = np.linspace(0, min(max(2 * highest, 2 / sigma_t), 16 * highest), IMPEDANCE_ROWS)
    # A line that fell between two rows would be missed, and one that fell on a row would count too much.
    width = 2 * float(frequencies[1])
    impedance = modes.impedance(frequencies, pi * width)
    parts = (("Real", impedance.real), ("Imag", impedance.imag))
    tables: dict[str, dict[str, Reals]] = {
        "point_wake": {"t": delays[head:], **_planes("W{}", point)},
        "potential": {"t": delays, "s": delays * modes.speed, "density": density}
        | _planes("W{}", bunch)
        | _planes("W{}Thick", thick),
        "impedance": {"f": frequencies}
        | {name: column for part, values in parts for name, column in _planes("Z{}" + part, values).items()},
    }
    return tables, width


def _add_short_range(
    tables: dict[str, dict[str, Reals]], modes: Resonances, wake: ShortRangeWake, sigma_t: float
) -> Reals:
    """Put it in the modes' place over the bunch's length, as tracking does. Returns what that adds to the factors."""
    point, potential = tables["point_wake"], tables["potential"]
    reach, added = 2 * _HEAD * sigma_t, np.zeros(3)
    is_near = potential["t"] < reach + (_HEAD + 1) * sigma_t
    for row, (plane, channel) in enumerate(zip("zxy", ("z", "xx", "yy"), strict=True)):
        if end := min(reach, wake.end_of(channel)):
            terms = [term for term in wake.terms if term.channel == channel]
            delays = np.concatenate([np.linspace(0, end, 1025), *(term.curve.delays for term in terms)])
            delays = np.unique(delays[delays <= end])
            of_modes = modes.wake(delays)[row] / np.heaviside(delays, 0.5)
            excess = Curve(delays, sum(term.factor * term.curve(delays) for term in terms) - of_modes)
            point[f"W{plane}"] += excess(point["t"]) * np.heaviside(point["t"], 0.5)
            potential[f"W{plane}"][is_near] += excess.mean_over_gaussian(potential["t"][is_near], sigma_t)
            added[row] = excess.mean_over_gaussian(np.zeros(1), sqrt(2) * sigma_t)[0]
        is_within = potential["t"] <= _HEAD * sigma_t
        potential[f"W{plane}Thick"][is_within] = potential[f"W{plane}"][is_within]
    return added


def _planes(name: str, values: Reals) -> dict[str, Reals]:
    return {name.format(plane): row for plane, row in zip("zxy", values, strict=True)}


def _figures(names: tuple[str, ...], values: Reals) -> dict[str, float | None]:
    return {name: None if np.isnan(value) else value for name, value in zip(names, values.tolist(), strict=True)}


def _sdds(columns: dict[str, Reals]) -> bytes:
    lines = ["SDDS1"]
    for name in columns:
        lines.append(f'&column name={name}, units="{_UNITS.get(name) or _UNITS[name[:2]]}", type=double &end')
    lines += ["&data mode=ascii &end", str(len(next(iter(columns.values()))))]
    text = io.BytesIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.12g", header="\n".join(lines), comments="")
    return text.getvalue()


def _write(output: OutputFolder, summary: Summary, tables: dict[str, dict[str, Reals]]) -> Summary:
    def write_tables() -> None:
        for name, columns in tables.items():
            with replacing(output.path / TABLES[name]) as partial:
                partial.write_bytes(_sdds(columns))

    output.begin(overwrite=True)
    output.ranks.on_root(write_tables)
    return output.write_summary(summary)


def read_tables(folder: Path) -> dict[str, dict[str, Reals]]:
    """The tables that `run_wake` wrote there."""
    from sympim_mpi.formats.sdds import read_page

    tables = {name: read_page(folder / file, 1).table for name, file in TABLES.items()}
    return {
        name: dict(zip((label.name for label in table.labels), table.block().T, strict=True))
        for name, table in tables.items()
    }
