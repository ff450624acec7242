"""E_z on the axis without a column of z: IMPACT-T's rfdata files and TraceWin's one-dimensional maps."""

import re

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.maps.source import static_map
from sympim_mpi.formats.table import NumberTable

_MOST_WAVES = 2000  # of a Fourier series' highest harmonic along the field
_SAMPLES_PER_WAVE = 8


def read_tracewin(table: NumberTable) -> Grid:
    """The number of intervals and the length in m, a norm, then the field in MV/m times that norm."""
    # Only the name tells what the field is: e or b, then s (static) or d (dynamic), then the component.
    suffix = table.path.suffix.lower()
    if re.fullmatch(r"\.[eb]s[xyzrq]", suffix):
        raise static_map(table.path, f"TraceWin's {suffix}")
    if re.fullmatch(r"\.[eb]d[xyzrq]", suffix) and suffix != ".edz":
        kind = "a magnetic" if suffix[1] == "b" else "a transverse"
        raise InputError(f"{table.path}: TraceWin's {suffix} holds {kind} field, not E_z. Give the .edz file.")
    (intervals, length) = table.row(0)
    norm = table.row(1)[0]
    values = table.flat(2)
    if not (length > 0 and abs(norm) > 1e-100):
        raise table.error(0, "TraceWin needs a positive length here, and below it a norm other than 0. Mend them.")
    _check_count(table, len(values), intervals + 1)
    return Grid.on_axis(np.linspace(0, length, len(values)), values * (1e6 / norm))


def _check_count(table: NumberTable, found: int, announced: float) -> None:
    if found != announced:
        mend = "It is cut short: export it again." if found < announced else "Mend the count."
        raise table.error(-1, f"the file ends here after {found} values, but it announces {announced:.15g}. {mend}")


def read_rfdata(table: NumberTable, fourier: bool) -> Grid:
    """A count, the field's start, end and period in m, and so many values of E_z; then the same for a solenoid.

    The values are a₀, a₁, b₁, ... of a₀/2 + Σ aₙ cos nθ + bₙ sin nθ, with θ = 0 in the middle of the first period.
    In the newer form each is a row of E_z and three of its derivatives, at even steps over one period.
    """
    numbers = table.flat()
    width = 1 if fourier else 4
    count, start, end, period = numbers[:4].tolist()
    values, solenoid = np.split(numbers[4:], [min(int(count) * width, len(numbers))])
    _check_count(table, len(values), count * width)
    if len(solenoid):
        _check_count(table, max(len(solenoid) - 4, 0), max(solenoid[0], 1) * width)
    if not (period and values.any()):
        raise static_map(table.path, "an rfdata file with only a solenoid's field")
    periods = (end - start) / period
    waves = periods * count / (2 if fourier else _SAMPLES_PER_WAVE)
    if waves > _MOST_WAVES:
        raise table.error(0, f"the field has {waves:.3g} waves, and the limit is {_MOST_WAVES}. Check its period.")
    if fourier:
        if count % 2 == 0:
            raise table.error(0, "the number of Fourier coefficients must be odd. Mend it.")
        z = np.linspace(start, end, max(401, int(_SAMPLES_PER_WAVE * waves) | 1))
        turn = np.exp(2j * np.pi * ((z - start) / period - 0.5))
        e_z = np.polynomial.polynomial.polyval(turn, np.append(values[0] / 2, values[1::2] - 1j * values[2::2])).real
    else:
        steps = np.arange(round(periods * (count - 1)) + 1)
        z = start + steps * period / max(count - 1, 1)
        e_z = values[::4][np.where(steps < count, steps, steps % max(int(count) - 1, 1))]
    _rfdata_cautions(table, z, e_z, periods, bool(solenoid[4:].any()))
    return Grid.on_axis(z, e_z)


def _rfdata_cautions(table: NumberTable, z: np.ndarray, e_z: np.ndarray, periods: float, has_solenoid: bool) -> None:
    cautions = []
    if has_solenoid:
        cautions.append("the file also holds a solenoid's field, which is left out.")
    if periods > 1.5:
        cautions.append(
            f"the field repeats {periods:.3g} times. It is taken as a standing wave; if it is one of the two "
            "that make a travelling wave in IMPACT-T, it does not describe that structure."
        )
    peak = np.abs(e_z).max()
    centred = abs(z[0] + z[-1]) < 1e-3 * np.ptp(z) and np.abs(e_z - e_z[::-1]).max() < 1e-2 * peak
    if centred and abs(e_z[len(z) // 2]) > 0.3 * peak:
        cautions.append(
            "the field is mirrored about z = 0, and both halves are kept. If this is a gun with its cathode at "
            "z = 0, give a table of E_z for z ≥ 0 instead."
        )
    for caution in cautions:
        warn(f"{table.path}: {caution}")
