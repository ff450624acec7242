"""The deck's cavities, copy by copy, each in its place along z."""

from dataclasses import dataclass, replace
from math import ceil, inf, pi, radians
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.beam.random import normal
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.series import SeriesMode, lumped_mode, map_voltage, mapped_mode, series_cavity
from sympim_mpi.cavity.space_charge import with_space_charge_of, without_space_charge
from sympim_mpi.deck import MAX_MODES, Cavity, Deck, Mode
from sympim_mpi.errors import InputError
from sympim_mpi.linac.files import Imported
from sympim_mpi.linac.spectrum import choose_modes, expected_count, resonator_of

_FIRST_STREAM = 32  # after those of particles and trains, which may have the same seed
_OF_A_SECTION = ("shape", "radius", "width", "height", "offset_x", "offset_y")
MOST_WAVELENGTHS = 10_000  # along a lumped mode, each of which is sampled and cut into cells


@dataclass(frozen=True)
class Station:
    """One cavity of the line. The deck's [[cavity.mode]] tables describe its first modes."""

    key: str  # of its table in the deck
    spec: Cavity
    position: float
    cavity: Eigenmodes
    frequencies: Reals  # Hz, with detuning and spread
    q_loaded: Reals  # infinite if undamped
    longitudinal_maps: tuple[str, ...] = ()  # the files of those field maps that give E_z alone

    @property
    def end(self) -> float:
        return self.position + self.cavity.length

    @property
    def rates(self) -> Reals:
        """1/τ = ω/2Q, at which amplitudes decay."""
        return pi * self.frequencies / self.q_loaded

    @property
    def drive_frequencies(self) -> Reals:
        """The generator's, or else the mode's own."""
        frequencies = self.frequencies.copy()
        for index, mode in enumerate(self.spec.mode):
            if mode.generator_power:
                frequencies[index] = mode.generator_frequency or self.cavity.modes[index].frequency
        return frequencies

    @property
    def is_excited(self) -> bool:
        return any(is_excited(mode) for mode in self.spec.mode)


def is_excited(mode: Mode) -> bool:
    return any((mode.voltage, mode.deflecting_voltage, mode.peak_field, mode.stored_energy, mode.generator_power))


def design_beta(spec: Cavity, index: int) -> float:
    """That of the cavity's mode with this number."""
    return (spec.mode[index].design_beta if index < len(spec.mode) else None) or spec.design_beta or 1.0


def build_stations(deck: Deck, imported: Imported) -> list[Station]:
    stations: list[Station] = []
    for number, spec in enumerate(deck.cavity):
        key = f"cavity.{number}"
        free_from = stations[-1].end if stations else 0.0
        position = free_from if spec.position is None else spec.position
        if position < free_from * (1 - 1e-12):
            raise InputError(
                f"{key}.position: at {position:g} m it overlaps {stations[-1].key}, which ends at "
                f"{free_from:.9g} m. Move it there or beyond, or remove the key."
            )
        position = max(position, free_from)
        nominal = _eigenmodes(key, deck, spec, imported, None)
        stated = [mode.q_loaded for mode in (*spec.mode, *imported.tables.get(key, ()))]
        q_loaded = np.full(len(nominal.modes), spec.q_loaded or inf)
        q_loaded[: len(stated)] = [q or spec.q_loaded or inf for q in stated]
        maps = [(mode, imported.maps.get(f"{key}.mode.{index}")) for index, mode in enumerate(spec.mode)]
        partial = tuple(str(mode.file) for mode, field in maps if field and field.missing_transverse)
        for _ in range(spec.copies):
            scatter = _scatter(spec, nominal, len(stations))
            frequencies = nominal.column("frequency") + scatter
            frequencies[: len(spec.mode)] += [mode.detuning for mode in spec.mode]
            if (frequencies <= 0)[nominal.column("frequency") > 0].any():
                raise InputError(f"{key}: frequency_spread or a detuning takes a mode below 0 Hz. Make it smaller.")
            # A lumped mode is defined by its R/Q at its own frequency, so its field follows the scatter.
            reshaped = scatter.any() and bool(
                spec.mode_table or any(mode.r_over_q and not mode.file for mode in spec.mode)
            )
            cavity = _eigenmodes(key, deck, spec, imported, scatter) if reshaped else nominal
            stations.append(Station(key, spec, position, cavity, frequencies, q_loaded, partial))
            position = stations[-1].end + spec.gap
    if deck.run.space_charge_gaps == "open":
        _join_tubes(stations, deck.beam.particle_radius)
    return stations


def _join_tubes(stations: list[Station], particle_radius: float) -> None:
    """Give the first tube the curl-free modes of one that reaches to the last one's exit, and the others none."""
    numbers = [number for number, station in enumerate(stations) if station.spec.space_charge]
    if len(numbers) < 2:
        raise InputError("run.space_charge_gaps: there are no two tubes with space_charge to join. Remove the key.")
    first, tubes = stations[numbers[0]], [stations[number] for number in numbers]
    for tube in tubes:
        if any(getattr(tube.spec, name) != getattr(first.spec, name) for name in _OF_A_SECTION):
            raise InputError(
                f'{tube.key}: run.space_charge_gaps = "open" makes one tube of all that have space_charge, but this '
                f"one's cross-section or offset is not that of {first.key}. Make them equal, or remove the key."
            )
    # The long tube is resolved as finely as the finest of the short ones.
    length, indices = tubes[-1].end - first.position, np.array([tube.spec.space_charge for tube in tubes])
    m, n, _ = indices.max(axis=0).tolist()
    p = ceil(length * max(indices[:, 2] / [tube.cavity.length for tube in tubes]) - 1e-9)
    whole = first.spec.model_copy(
        update={"length": length, "space_charge": (m, n, p), "mode": (), "max_index": None, "max_frequency": None}
    )
    if expected_count(whole, False) > MAX_MODES:
        raise InputError(
            f"run.space_charge_gaps: one tube of {length:.4g} m needs more than {MAX_MODES:,} modes. "
            "Lower space_charge, or remove the key."
        )
    static = resonator_of(whole).eigenmodes(choose_modes(first.key, whole, False), particle_radius, False)
    for number in numbers[1:]:
        stations[number] = replace(stations[number], cavity=without_space_charge(stations[number].cavity))
    resonant, added = first.frequencies > 0, len(static.modes)
    stations[numbers[0]] = replace(
        first,
        cavity=with_space_charge_of(first.cavity, static),
        frequencies=np.append(first.frequencies[resonant], np.zeros(added)),
        q_loaded=np.append(first.q_loaded[resonant], np.full(added, inf)),
    )


def _scatter(spec: Cavity, cavity: Eigenmodes, station: int) -> Reals:
    """Modes that are set or driven are tuned, and stay where they are."""
    scatter = spec.frequency_spread * normal(spec.seed, _FIRST_STREAM + station, np.arange(len(cavity.modes)))
    scatter[: len(spec.mode)] *= [not is_excited(mode) for mode in spec.mode]
    return np.where(cavity.column("frequency") > 0, scatter, 0.0)


def _eigenmodes(key: str, deck: Deck, spec: Cavity, imported: Imported, scatter: NDArray[Any] | None) -> Eigenmodes:
    if spec.shape in ("box", "pillbox"):
        chosen = choose_modes(key, spec, deck.run.adds_te_modes)
        cavity = resonator_of(spec).eigenmodes(chosen, deck.beam.particle_radius, deck.run.has_transverse_fields)
    else:
        cavity = _series_cavity(key, deck, spec, imported, scatter)
    modes = [mode._replace(design_beta=design_beta(spec, index)) for index, mode in enumerate(cavity.modes)]
    return replace(cavity, modes=modes)


def _series_cavity(key: str, deck: Deck, spec: Cavity, imported: Imported, scatter: NDArray[Any] | None) -> Eigenmodes:
    keys = [f"{key}.mode.{index}" for index in range(len(spec.mode))]
    maps = [imported.maps[own] for own in keys if own in imported.maps]
    entrance = min((field.z_start for field in maps), default=0.0)
    length = spec.length or max(field.z_end for field in maps) - entrance
    radius = min([spec.radius or inf, *(field.radius for field in maps)])
    listed: list[Any] = [*spec.mode, *imported.tables.get(key, ())]
    modes: list[SeriesMode] = []
    names: set[str] = set()
    for index, mode in enumerate(listed):
        own = keys[index] if index < len(keys) else f"{key}.mode_table"
        if mode.name in names:
            raise InputError(f'{own}: a mode named "{mode.name}" is listed twice. Remove or rename one.')
        names.add(mode.name)
        angle = None if mode.polarization_deg is None else radians(mode.polarization_deg)
        beta = design_beta(spec, index)
        if field := imported.maps.get(own):
            if deck.run.coupling == "full" and field.missing_transverse:
                raise InputError(
                    f"{own}.file: {mode.file} cannot serve full coupling: {field.missing_transverse}. "
                    'Export a fuller map, or remove run.coupling, or set it to "longitudinal".'
                )
            modes.append(mapped_mode(mode.name, field, map_energy(own, mode, field, beta), angle, entrance))
        else:
            frequency = mode.frequency + (0.0 if scatter is None else scatter[index])
            if length * frequency > MOST_WAVELENGTHS * beta * c:
                raise InputError(
                    f"{own}: at {frequency:.4g} Hz the cavity's {length:.4g} m are {length * frequency / beta / c:.3g} "
                    f"wavelengths, and the limit is {MOST_WAVELENGTHS:,}. Check the units of both."
                )
            modes.append(
                lumped_mode(mode.name, frequency, mode.r_over_q, mode.azimuthal or 0, angle or 0.0, length, beta)
            )
    return series_cavity(length, radius, modes, deck.beam.particle_radius, deck.run.has_transverse_fields)


def map_energy(key: str, mode: Mode, field: MappedField, beta: float) -> float:
    """The energy that the mode stores at its map's own amplitude, in J."""
    if mode.r_over_q:
        voltage = map_voltage(field, beta)
        if not voltage:
            raise InputError(
                f"{key}.r_over_q: {mode.file} gives no voltage at β = {beta:g}. Set design_beta, or state map_energy."
            )
        return voltage**2 / (2 * pi * field.frequency * mode.r_over_q)
    energy = mode.map_energy or field.stored_energy
    if not energy:
        raise InputError(
            f"{key}: {mode.file} does not cover the whole cavity, so it does not give the stored energy. "
            "Add r_over_q (linac convention), or map_energy, the joules stored at the map's own amplitude."
        )
    return energy
