"""The motion of modes that share a port, under a constant incident wave s:

    db/dt = i(ω − ω_g) b − Γ b − ½ κ (κ·b) − ½ κ′ (κ′·b) + κ s

Long times are made of tabulated matrix exponentials, whose intervals are powers of two. What is left, and so every
step of thick tracking, is summed as a series. A vector holds its real parts, and then its imaginary parts.
"""

from math import ceil, cos, floor, ldexp, sin
from typing import Any, TypeAlias

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import spread, total
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.rf.layout import (
    DETUNINGS,
    INLET,
    LEVEL_MATRICES,
    MOST_TERMS,
    OUTLET,
    SHORTEST_LEVEL,
    WALL_RATES,
    PortArrays,
)

# Over an interval: the energies ∫|κ·b|²/2, ∫|κ′·b|²/2 and ∫b†Γb, and the integrals of κ·b and of what is probed.
Integrals: TypeAlias = tuple[float, float, float, complex, complex]

LAST_TERM = 1e-11  # of the series, over its first
# In a time shorter than this many radians of the fastest motion, Γ's part between modes counts to first order only.
SHORT = 0.02
WIDEST_TURN = 0.02  # radians by which microphonics may turn the modes in one piece of a split motion


@inline
def vector(rf: PortArrays, port: Any, which: int) -> Any:
    return rf.tables + (port.vectors + which * port.size)


@inline
def _sum(first: Integrals, second: Integrals, times: float) -> Integrals:
    return (
        first[0] + times * second[0],
        first[1] + times * second[1],
        first[2] + times * second[2],
        first[3] + times * second[3],
        first[4] + times * second[4],
    )


@kernel
def _dot(first: Any, second: Any, length: int) -> float:
    sums = spread(0.0)
    for start in range(0, length, WIDTH):
        sums += as_lanes(first + start)[0] * as_lanes(second + start)[0]
    result: float = total(sums)
    return result


@kernel
def _multiply(matrix: Any, columns: int, size: int, field: Any, result: Any) -> None:
    """A real matrix times a complex vector. The matrix is stored in bands of as many rows as there are lanes."""
    for start in range(0, size, WIDTH):
        real = imaginary = spread(0.0)
        for column in range(columns):
            entries = as_lanes(matrix + (start * columns + column * WIDTH))[0]
            real += entries * field[column]
            imaginary += entries * field[size + column]
        as_lanes(result + start)[0], as_lanes(result + (size + start))[0] = real, imaginary


@kernel
def _multiply_complex(matrix: Any, columns: int, size: int, field: Any, result: Any) -> None:
    """The same for a real part that is followed by an imaginary one. The result needs twice its room."""
    other = result + 2 * size
    _multiply(matrix, columns, size, field, result)
    _multiply(matrix + size * columns, columns, size, field, other)
    for start in range(0, size, WIDTH):
        as_lanes(result + start)[0] -= as_lanes(other + (size + start))[0]
        as_lanes(result + (size + start))[0] += as_lanes(other + start)[0]


@kernel
def _tabulated(rf: PortArrays, port: Any, field: Any, wave: complex, level: int) -> Integrals:
    """The tables act on b with s after it. The propagator's two spare rows give the two linear integrals."""
    size, count, result = port.size, port.count, rf.scratch
    pair = 2 * size * (count + 1)
    table = rf.tables + (port.first_level + level * (LEVEL_MATRICES // 2) * pair)
    field[count], field[size + count] = wave.real, wave.imag
    energies = result + 4 * size
    for form in range(3):
        _multiply_complex(table + (form + 1) * pair, count + 1, size, field, result)
        energies[form] = _dot(field, result, 2 * size)
    _multiply_complex(table, count + 1, size, field, result)
    for index in range(count):
        field[index], field[size + index] = result[index], result[size + index]
    field[count] = field[size + count] = 0.0
    emitted, probed = complex(result[count], result[size + count]), complex(result[count + 1], result[size + count + 1])
    return energies[0], energies[1], energies[2], emitted, probed


@kernel
def losses(rf: PortArrays, port: Any, field: Any, walls: Any, mixed: bool) -> tuple[complex, complex]:
    """Set `walls` to Γb, without the part between modes unless `mixed`. Returns κ·b and κ′·b."""
    size, mixed = port.size, mixed and port.mixing >= 0
    if mixed:
        _multiply(rf.tables + port.mixing, port.count, size, field, walls)
    in_real = in_imaginary = out_real = out_imaginary = spread(0.0)
    for start in range(0, size, WIDTH):
        real, imaginary = as_lanes(field + start)[0], as_lanes(field + (size + start))[0]
        rates = as_lanes(vector(rf, port, WALL_RATES) + start)[0]
        inlet, outlet = as_lanes(vector(rf, port, INLET) + start)[0], as_lanes(vector(rf, port, OUTLET) + start)[0]
        lost_real, lost_imaginary = rates * real, rates * imaginary
        if mixed:
            lost_real += as_lanes(walls + start)[0]
            lost_imaginary += as_lanes(walls + (size + start))[0]
        as_lanes(walls + start)[0], as_lanes(walls + (size + start))[0] = lost_real, lost_imaginary
        in_real += inlet * real
        in_imaginary += inlet * imaginary
        out_real += outlet * real
        out_imaginary += outlet * imaginary
    return complex(total(in_real), total(in_imaginary)), complex(total(out_real), total(out_imaginary))


@inline
def _next_term(rf: PortArrays, port: Any, term: Any, at_inlet: complex, at_outlet: complex, factor: float) -> None:
    """A term is followed by its wall losses, and then by the next term."""
    size = port.size
    for start in range(0, size, WIDTH):
        here, detunings = term + start, as_lanes(vector(rf, port, DETUNINGS) + start)[0]
        inlet, outlet = as_lanes(vector(rf, port, INLET) + start)[0], as_lanes(vector(rf, port, OUTLET) + start)[0]
        real = inlet * at_inlet.real + outlet * at_outlet.real - detunings * as_lanes(here + size)[0]
        imaginary = inlet * at_inlet.imag + outlet * at_outlet.imag + detunings * as_lanes(here)[0]
        as_lanes(here + 4 * size)[0] = factor * (real - as_lanes(here + 2 * size)[0])
        as_lanes(here + 5 * size)[0] = factor * (imaginary - as_lanes(here + 3 * size)[0])


@kernel
def _series(rf: PortArrays, port: Any, field: Any, wave: complex, span: float) -> Integrals:
    """b = Σ b_n (t/span)ⁿ, so that the integrals are those of polynomials. The span may be negative."""
    size, terms, reach = port.size, rf.scratch, abs(span) * port.fastest
    waves = terms + (MOST_TERMS + 1) * 4 * size
    order, bound = 1, 0.5 * reach
    while bound > LAST_TERM and order < MOST_TERMS:
        order += 1
        bound *= reach / (order + 1)
    for start in range(0, 2 * size, WIDTH):
        as_lanes(terms + start)[0] = as_lanes(field + start)[0]
    emitted, output, walls, emitted_sum, probed = 0.0, 0.0, 0.0, 0j, 0j
    for n in range(order):
        term = terms + 4 * size * n
        at_inlet, at_outlet = losses(rf, port, term, term + 2 * size, n == 0 or reach > SHORT)
        _next_term(rf, port, term, (wave if n == 0 else 0j) - 0.5 * at_inlet, -0.5 * at_outlet, span / (n + 1))
        latest = waves + 4 * n
        latest[0], latest[1], latest[2], latest[3] = at_inlet.real, at_inlet.imag, at_outlet.real, at_outlet.imag
        emitted_sum += at_inlet * (span / (n + 1))
        probed += (at_outlet if port.has_outlet else complex(term[0], term[size])) * (span / (n + 1))
        for k in range(min(n + 1, order - n)):
            weight, other = (span if k == n else 2.0 * span) / (n + k + 1), waves + 4 * k
            emitted += 0.5 * weight * (latest[0] * other[0] + latest[1] * other[1])
            output += 0.5 * weight * (latest[2] * other[2] + latest[3] * other[3])
            walls += weight * _dot(term, terms + (4 * k + 2) * size, 2 * size)
    for start in range(0, 2 * size, WIDTH):
        sums = spread(0.0)
        for n in range(order, -1, -1):
            sums += as_lanes(terms + (4 * size * n + start))[0]
        as_lanes(field + start)[0] = sums
    return emitted, output, walls, emitted_sum, probed


@kernel
def _tuned_motion(rf: PortArrays, port: Any, field: Any, wave: complex, span: float) -> Integrals:
    shortest, result = SHORTEST_LEVEL / port.fastest, (0.0, 0.0, 0.0, 0j, 0j)
    if span >= shortest:
        top = port.levels - 1
        longest = ldexp(shortest, top)
        repeats = float(floor(span / longest))
        # Every transient dies within the longest interval, so all after the first are alike.
        for repeat in range(int(min(repeats, 2.0))):
            result = _sum(result, _tabulated(rf, port, field, wave, top), repeats - 1.0 if repeat else 1.0)
        span -= repeats * longest
        for level in range(top - 1, -1, -1):
            longest *= 0.5
            if span >= longest:
                result = _sum(result, _tabulated(rf, port, field, wave, level), 1.0)
                span -= longest
    pieces = max(1, ceil(-span / shortest))  # more than one only to go back to a bunch that overlaps the one before
    for _ in range(pieces):
        result = _sum(result, _series(rf, port, field, wave, span / pieces), 1.0)
    return result


@kernel
def _turn(port: Any, field: Any, angle: float) -> None:
    factor = complex(cos(angle), sin(angle))
    for index in range(port.count):
        turned = factor * complex(field[index], field[port.size + index])
        field[index], field[port.size + index] = turned.real, turned.imag


@kernel
def coupled_motion(rf: PortArrays, port: Any, field: Any, wave: complex, detuning: float, span: float) -> Integrals:
    """Advance the field. A detuning of all modes is not in the tables, so it is split off, to second order."""
    pieces, result = max(1, ceil(abs(detuning * span) / WIDEST_TURN)), (0.0, 0.0, 0.0, 0j, 0j)
    for _ in range(pieces):
        if detuning != 0.0:
            _turn(port, field, 0.5 * detuning * span / pieces)
        result = _sum(result, _tuned_motion(rf, port, field, wave, span / pieces), 1.0)
        if detuning != 0.0:
            _turn(port, field, 0.5 * detuning * span / pieces)
    return result
