"""From the table of a cavity that is given by its wall to its solved modes, each with its damping."""

from collections.abc import Sequence
from math import inf, radians
from typing import Any, NamedTuple

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.cavity.walls.elliptical import EllipticalCavity
from sympim_mpi.cavity.walls.geometry import METAL_ENDS, polygon_wall
from sympim_mpi.cavity.walls.matching import FURTHEST, Resonance, match_modes
from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.smoothing import smoothed
from sympim_mpi.cavity.walls.solved import MISFIT, Polarised, SolvedWall
from sympim_mpi.deck import Cavity, Mode
from sympim_mpi.deck.mode import has_port, owner_of_port
from sympim_mpi.deck.wall import FUNDAMENTAL
from sympim_mpi.formats.modes import TableMode

POOR_MESH = 1e-4  # a frequency's estimated relative error
_NAMED = 4  # modes that a message lists


def problem_of(spec: Cavity) -> Problem:
    """What the solver is asked for. This reads the wall's file, if it has one."""
    from sympim_mpi.formats.walls import read_wall

    assert spec.max_frequency
    settings = spec.max_frequency, spec.max_azimuthal, spec.tune_to
    ends = spec.ends or METAL_ENDS
    if spec.mid_cell and spec.cells:
        mid, first, last = ((half or spec.mid_cell).dimensions() for half in (None, spec.first_cell, spec.last_cell))
        return Problem(EllipticalCavity(spec.cells, spec.pipe_length or 0.0, mid, first, last, ends), *settings)
    if spec.file:
        return Problem(smoothed(read_wall(spec.file, spec.file_columns, spec.ends)), *settings)
    return Problem(smoothed(polygon_wall(spec.wall or ()).with_ends(ends)), *settings)


class WallCavity(NamedTuple):
    """A solved wall, with all that its table says about its modes."""

    solved: SolvedWall
    spec: Cavity  # the deck's, but its `mode` lists every mode: first those that the deck names
    matches: list[tuple[TableMode, str | None]]  # each row of the measured table, and the name of its mode
    leaking: list[str]  # modes above the pipe's cut-off, for which no Q of their own is stated


def wall_cavity(key: str, spec: Cavity, solved: SolvedWall, table: Sequence[TableMode]) -> WallCavity:
    """A mode's loaded Q is the first that is stated: by name, in the table, for a band, or for the cavity."""
    named = _named(key, spec, solved)
    matches = _matches(key, solved, table)
    rows = {name: row for row, name in matches if name}
    modes: dict[str, Mode] = {}
    leaking: list[str] = []
    too_high: list[str] = []
    for polarised in solved.polarised:
        name = polarised.name
        field = polarised.mode.field
        mode = named.get(name) or Mode(name=name)
        row = _row_of(name, rows)
        bands = [band for band in spec.band if band.holds(field.frequency, field.azimuthal)]
        particular_q = mode.q_loaded or (row and row.q_loaded) or (bands[-1].q_loaded if bands else None)
        # The cavity's q_loaded is that of a coupler, which says nothing of a mode that leaves by the pipes.
        if not particular_q and solved.is_above_cutoff(polarised.mode):
            leaking.append(name)
        stated_q = particular_q or spec.q_loaded
        q0 = polarised.mode.q0(spec.conductivity, spec.surface_resistance)
        if stated_q and stated_q >= q0:
            if mode.q_loaded or has_port(mode):
                raise InputError(
                    f"{key}.mode.{list(named).index(name)}.q_loaded: {stated_q:.4g} is more than the wall alone "
                    f"allows {name}, Q₀ = {q0:.4g}. Lower it, or check the wall's losses."
                )
            too_high.append(name)
        q_loaded = min(stated_q or inf, q0)
        changes: dict[str, Any] = {"q_loaded": q_loaded if q_loaded < inf else None}
        is_shared = any(other.shares_port == name for other in named.values())
        if (has_port(mode) or is_shared) and not mode.q0 and q0 < inf:
            changes["q0"] = q0
        if row and not mode.is_excited:
            changes["detuning"] = mode.detuning + row.frequency - field.frequency
        if field.azimuthal:
            changes["polarization_deg"] = _direction(polarised, named, rows)
        modes[name] = mode.model_copy(update=changes)
    if too_high:
        warn(f"{key}: the loaded Q of {_some(too_high)} is above the wall's Q₀, which is used instead. Lower it.")
    _check_bands(key, spec, solved)
    _check_accuracy(key, solved)
    ordered = tuple(modes[name] for name in named | modes)
    return WallCavity(solved, spec.model_copy(update={"mode": ordered}), matches, leaking)


def _row_of(name: str, rows: dict[str, TableMode]) -> TableMode | None:
    """A row stands for both polarisations, unless the other has a row of its own."""
    first = name.removesuffix("s")
    return rows.get(name) or rows.get(first) or rows.get(first + "s")


def _check_bands(key: str, spec: Cavity, solved: SolvedWall) -> None:
    for number, band in enumerate(spec.band):
        if not any(band.holds(mode.field.frequency, mode.field.azimuthal) for mode in solved.modes):
            warn(f"{key}.band.{number}: holds no mode. Check its frequencies, or remove it.")


def _named(key: str, spec: Cavity, solved: SolvedWall) -> dict[str, Mode]:
    """The deck's modes, in its order, by their proper names."""
    names = [polarised.name for polarised in solved.polarised]
    proper = {name: name for name in names}
    if solved.fundamental is not None:
        proper[FUNDAMENTAL] = names[solved.fundamental]
    named: dict[str, Mode] = {}
    for index, mode in enumerate(spec.mode):
        if mode.name not in proper:
            last = {name.partition("_")[0]: name for name in names if name[-1] != "s"}
            raise InputError(
                f"{key}.mode.{index}.name: {mode.name} is not among the solved modes, which end at "
                f"{' and '.join(last.values())}. Raise max_frequency or max_azimuthal."
            )
        if (name := proper[mode.name]) in named:
            raise InputError(f"{key}.mode.{index}.name: {name} is listed twice. Remove one.")
        owner = owner_of_port(spec.mode, mode) if mode.shares_port else None
        port = None if owner is None else proper.get(spec.mode[owner].name)
        named[name] = mode.model_copy(update={"name": name, "shares_port": port})
    return named


def _direction(polarised: Polarised, named: dict[str, Mode], rows: dict[str, TableMode]) -> float:
    """Of a mode's lobe, in degrees. The two polarisations of a mode stay orthogonal."""
    first = polarised.name.removesuffix("s")
    apart = 90 / polarised.mode.field.azimuthal
    stated = [(named.get(first), 0.0), (rows.get(first), 0.0), (rows.get(first + "s"), apart)]
    angles = (by.polarization_deg - less for by, less in stated if by and by.polarization_deg is not None)
    return next(angles, 0.0) + apart * polarised.second


def _matches(key: str, solved: SolvedWall, table: Sequence[TableMode]) -> list[tuple[TableMode, str | None]]:
    if not table:
        return []
    candidates = [
        Resonance(mode.field.frequency, m, mode.r_over_q(), radians(90 / m) if second else 0.0)
        for _, mode, second in solved.polarised
        for m in [mode.field.azimuthal]
    ]
    measured = [
        Resonance(row.frequency, row.azimuthal, row.r_over_q, row.polarization_deg and radians(row.polarization_deg))
        for row in table
    ]
    found = match_modes(measured, candidates)
    matches = [(row, None if at is None else solved.polarised[at].name) for row, at in zip(table, found, strict=True)]
    if left := [f"{row.frequency / 1e6:.6g} MHz" for row, name in matches if name is None]:
        warn(
            f"{key}.mode_table: no free solved mode lies within {FURTHEST:.0%} of {_some(left)}, so that much of the "
            "table is left out. Raise max_frequency or max_azimuthal, or check the table's orders and units."
        )
    return matches


def _check_accuracy(key: str, solved: SolvedWall) -> None:
    firsts = [polarised for polarised in solved.polarised if not polarised.second]
    if poor := [name for name, mode, _ in firsts if mode.field.residual > MISFIT]:
        warn(
            f"{key}: near the axis, the series of {_some(poor)} is more than {MISFIT:.0%} off the solved field. "
            "Close the cavity with flat ends, such as short pipes, and round off any point on the axis."
        )
    if poor := [name for name, mode, _ in firsts if mode.frequency_error > POOR_MESH * mode.field.frequency]:
        warn(
            f"{key}: the mesh may put the frequency of {_some(poor)} more than {POOR_MESH:g} of itself off. Raise "
            "max_frequency, which refines the mesh, or round off the wall's sharpest features."
        )


def check_leaks(key: str, cavity: WallCavity) -> None:
    """For a beam of several bunches, whose fate depends on how long each mode rings."""
    if cavity.leaking:
        damping = "the cavity's q_loaded" if cavity.spec.q_loaded else "the Q of the wall alone"
        warn(
            f"{key}: {_some(cavity.leaking)} would leak away through the beam pipe, but ring on between the closed "
            f"ends of the model, with {damping}. State their loaded Q in a [[cavity.band]], or lower max_frequency."
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
