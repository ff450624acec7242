"""The deck's cavities as pieces of hardware, each with its own modes and its own scatter."""

from collections import OrderedDict
from dataclasses import replace
from math import ceil, inf, pi, radians
from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.progress import Counter
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.ports import chain_of, chain_port, coupled_modes, driven_groups, standing_ports
from sympim_mpi.builder.scatter import SPREADS_OF_MODES, check_spreads, draw_scatter
from sympim_mpi.builder.spectrum import choose_modes, expected_count, resonator_of
from sympim_mpi.builder.walls import WallCavity, wall_cavity
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.series import (
    SeriesMode,
    lumped_mode,
    map_voltage,
    mapped_lobe,
    mapped_mode,
    series_cavity,
    without_focusing,
)
from sympim_mpi.cavity.space_charge import with_space_charge_of, without_space_charge
from sympim_mpi.deck import MAX_MODES, Cavity, Deck, Mode
from sympim_mpi.lattice.elements import Element
from sympim_mpi.lattice.station import Model, Setting, StatedFocusing, Station

MOST_WAVELENGTHS = 10_000  # along a lumped mode, each of which is sampled and cut into cells
_OF_A_TUBE = ("shape", "radius", "width", "height")
# Keys on which the modes' fields do not depend.
_OF_THE_INSTALLATION = {"name", "model", "position", "q_loaded", "copies", "gap", *SPREADS_OF_MODES}
_OF_THE_INSTALLATION |= {"offset_spread", "seed", "offset_x", "offset_y", "matrix"}
_OF_THE_INSTALLATION |= {"band", "conductivity", "surface_resistance"}
_OF_THE_INSTALLATION |= {"generator_power", "phase_deg", "pulse"}
_OF_THE_SETTING = {*Setting._fields, "q_loaded", "detuning", "generator_frequency", "generator_power"}
_OF_THE_SETTING |= {"q0", "max_power", "feedback", "pulse", "feed_forward", "microphonics"}
_REMEMBERED = 32
# The latest cavities' modes, which equal tables and the cases of a scan share.
_eigenmodes_made: OrderedDict[tuple[Any, ...], Eigenmodes] = OrderedDict()


def design_beta(spec: Cavity, index: int) -> float:
    """That of the cavity's mode with this number."""
    return (spec.mode[index].design_beta if index < len(spec.mode) else None) or spec.design_beta or 1.0


class Cavities:
    """Installs the cavities of one machine, in the order of their first passages."""

    def __init__(self, deck: Deck, imported: Imported, *, expected: int = 0, as_maps: bool = False) -> None:
        """With `as_maps`, a thick cavity gets the linear model, and has no space charge."""
        self.as_maps = as_maps
        self.deck = deck
        self.imported = imported
        self.stations: list[Station] = []
        self.specs: dict[str, Cavity] = {}  # by the stations' keys
        self.walls: dict[str, WallCavity] = {}
        self._nominal: dict[str, Eigenmodes] = {}
        self._counter = Counter("Setting up cavity", expected)

    def install(
        self, key: str, spec: Cavity, *, is_point: bool = False, focusing: StatedFocusing | None = None
    ) -> Station:
        self._counter.count()
        if is_first := key not in self.specs:
            if solved := self.imported.walls.get(key):
                self.walls[key] = wall_cavity(key, spec, solved, self.imported.tables.get(key, ()))
                spec = self.walls[key].spec
            self.specs[key], self._nominal[key] = spec, self._shared_eigenmodes(key, spec, focuses=not focusing)
        spec = self.walls[key].spec if key in self.walls else spec
        nominal, number = self._nominal[key], len(self.stations)
        stated = [mode.q_loaded for mode in spec.mode] + [row.q_loaded for row in self.imported.rows_of(key)]
        q_loaded, design = np.full(len(nominal.modes), spec.q_loaded or inf), nominal.column("frequency")
        q_loaded[: len(stated)] = [q or spec.q_loaded or inf for q in stated]
        settings = tuple(
            Setting(index, f"{key}.mode.{index}", *(getattr(mode, name) for name in Setting._fields[2:]))
            for index, mode in enumerate(spec.mode)
            if mode.is_excited
        )

        q_loaded[[setting.mode for setting in settings if setting.held]] = inf

        # Modes that are set or driven are tuned, and scatter only by the error of their tuner.
        is_free = design > 0
        is_free[[setting.mode for setting in settings]] = False
        is_free[nominal.column("coupled")] = False
        in_ring = bool(self.deck.ring)
        scatter = draw_scatter(spec, number, is_free, driven_groups(spec, q_loaded, in_ring).values())
        if is_first:
            check_spreads(key, spec, scatter, q_loaded, nominal.column("azimuthal"))
        q_loaded *= scatter.q_factors
        frequencies = design + scatter.frequencies + scatter.detunings
        frequencies[: len(spec.mode)] += [mode.detuning for mode in spec.mode]
        if (frequencies <= 0)[design > 0].any():
            raise InputError(
                f"{key}: frequency_spread, detuning_spread or a detuning takes a mode below 0 Hz. Make it smaller."
            )
        drives = frequencies.copy()
        ports = standing_ports(key, spec, design, frequencies, q_loaded, in_ring)
        if spec.shape == "travelling":
            ports.append(chain_port(key, spec, len(design)))
            q_loaded[list(ports[-1].modes)] = inf  # their loads are the port's concern
        for port in (port for port in ports if port.is_driven):
            followers = [port.modes[own] for own in port.followers]
            drives[followers] = port.network.frequency
            settings += tuple(
                Setting(own, port.key) for own in followers if own not in [each.mode for each in settings]
            )

        model: Model = "thick" if spec.space_charge else spec.model or self.deck.run.model
        if self.as_maps and model == "thick":
            model = "linear"
        # A lumped mode is defined by its R/Q at its own frequency, so a thick one's field follows the scatter.
        follows = model == "thick" and scatter.frequencies[nominal.column("lumped")].any()
        shifts = scatter.frequencies if follows else np.zeros(0)
        is_reshaped = follows or scatter.turns[nominal.column("azimuthal") > 0].any()
        cavity = (
            _eigenmodes(key, self.deck, spec, self.imported, shifts, scatter.turns, not focusing)
            if is_reshaped
            else nominal
        )
        x, y = scatter.offset + np.array([spec.offset_x, spec.offset_y])
        station = Station(
            number,
            key,
            spec.name or "",
            model,
            cavity,
            frequencies,
            drives,
            q_loaded,
            settings,
            x,
            y,
            is_point,
            tuple(ports),
            focusing,
        )
        self.stations.append(station)
        return station

    def _shared_eigenmodes(self, key: str, spec: Cavity, *, focuses: bool) -> Eigenmodes:
        def without(table: Cavity | Mode, names: set[str]) -> tuple[Any, ...]:
            return tuple(getattr(table, name) for name in type(table).model_fields if name not in names)

        shape = (
            without(spec, _OF_THE_INSTALLATION | {"mode"}),
            tuple((*without(mode, _OF_THE_SETTING), mode.is_excited) for mode in spec.mode),
            tuple(self.imported.fields_of(key, spec)),
            tuple(self.imported.rows_of(key)),
            (self.deck.run.coupling, self.deck.beam.particle_radius, focuses),
        )
        cavity = _eigenmodes_made.pop(shape, None) or _eigenmodes(
            key, self.deck, spec, self.imported, np.zeros(0), np.zeros(0), focuses
        )
        _eigenmodes_made[shape] = cavity
        if len(_eigenmodes_made) > _REMEMBERED:
            _eigenmodes_made.popitem(last=False)
        return cavity

    def longitudinal_maps(self, key: str) -> list[str]:
        """The files of a cavity's field maps that give E_z alone."""
        maps = zip(self.specs[key].mode, self.imported.fields_of(key, self.specs[key]), strict=True)
        return [str(mode.file) for mode, field in maps if field and field.missing_transverse]

    def join_tubes(self, path: list[Element | Station]) -> list[Element | Station]:
        """Give the first tube the curl-free modes of one that reaches to the last one's exit, and the others none."""
        tubes = [station for station in self.stations if self.specs[station.key].space_charge]
        if len(tubes) < 2:
            raise InputError("run.space_charge_gaps: there are no two tubes with space_charge to join. Remove the key.")
        first, spec, within = tubes[0], self.specs[tubes[0].key], path[path.index(tubes[0]) : path.index(tubes[-1]) + 1]
        for item in within:
            if item in tubes and isinstance(item, Station):
                is_equal = all(getattr(self.specs[item.key], name) == getattr(spec, name) for name in _OF_A_TUBE)
                if not is_equal or (item.x, item.y) != (first.x, first.y):
                    raise InputError(
                        f'{item.key}: run.space_charge_gaps = "open" makes one tube of all that have space_charge, but '
                        f"this one's cross-section or offset is not that of {first.key}. Make them equal, or "
                        "remove the key."
                    )
            elif not isinstance(item, Station) and not item.is_empty:
                raise InputError(
                    f'{item.key}: run.space_charge_gaps = "open" makes one tube of all that have space_charge, and '
                    "only cavities and drifts can lie between them. Remove the one or the other."
                )
        # The long tube is resolved as finely as the finest of the short ones.
        length, indices = (
            sum(item.length for item in within),
            np.array([self.specs[tube.key].space_charge for tube in tubes]),
        )
        m, n, _ = indices.max(axis=0).tolist()
        p = ceil(length * max(indices[:, 2] / [tube.length for tube in tubes]) - 1e-9)
        whole = spec.model_copy(
            update={"length": length, "space_charge": (m, n, p), "mode": (), "max_index": None, "max_frequency": None}
        )
        if expected_count(whole, False) > MAX_MODES:
            raise InputError(
                f"run.space_charge_gaps: one tube of {length:.4g} m needs more than {MAX_MODES:,} modes. "
                "Lower space_charge, or remove the key."
            )
        static = resonator_of(whole).eigenmodes(
            choose_modes(first.key, whole, False), self.deck.beam.particle_radius, False
        )
        # A bunch is stepped all through the long tube, so the cavities within it are thick.
        for station in (item for item in within[1:] if isinstance(item, Station)):
            self.stations[station.number] = replace(station, model="thick", cavity=without_space_charge(station.cavity))
        resonant, added = first.frequencies > 0, len(static.modes)
        self.stations[first.number] = replace(
            first,
            cavity=with_space_charge_of(first.cavity, static),
            frequencies=np.append(first.frequencies[resonant], np.zeros(added)),
            drive_frequencies=np.append(first.drive_frequencies[resonant], np.zeros(added)),
            q_loaded=np.append(first.q_loaded[resonant], np.full(added, inf)),
        )
        return [self.stations[item.number] if isinstance(item, Station) else item for item in path]


def _eigenmodes(
    key: str, deck: Deck, spec: Cavity, imported: Imported, scatter: Reals, turns: Reals, focuses: bool
) -> Eigenmodes:
    """With the lumped modes' frequencies moved by `scatter` and all lobes by `turns`, unless those are empty.

    Unless it `focuses`, the design field of a lumped cavity is E_z alone.
    """
    if spec.shape in ("box", "pillbox"):
        chosen = choose_modes(key, spec, deck.run.adds_te_modes)
        cavity = resonator_of(spec).eigenmodes(chosen, deck.beam.particle_radius, deck.run.has_transverse_fields)
    else:
        cavity = _series_cavity(key, deck, spec, imported, scatter, turns, focuses)
    coupled = coupled_modes(spec, len(cavity.modes))
    modes = [
        mode._replace(design_beta=design_beta(spec, index), coupled=index in coupled)
        for index, mode in enumerate(cavity.modes)
    ]
    return replace(cavity, modes=modes)


def _series_cavity(
    key: str, deck: Deck, spec: Cavity, imported: Imported, scatter: Reals, turns: Reals, focuses: bool
) -> Eigenmodes:
    keys = [f"{key}.mode.{index}" for index in range(len(spec.mode))]
    fields = dict(zip(keys, imported.fields_of(key, spec), strict=True))
    maps, solved = [field for field in fields.values() if field], imported.walls.get(key)
    entrance = min((field.z_start for field in maps), default=0.0)
    chain = chain_of(spec) if spec.shape == "travelling" else None
    length = chain.length if chain else spec.length or max(field.z_end for field in maps) - entrance
    radius = solved.wall.bore if solved else min([spec.radius or inf, *(field.radius for field in maps)])
    listed: list[Any] = [*spec.mode, *imported.rows_of(key)]
    modes: list[SeriesMode] = []
    names: set[str] = set()
    for index, mode in enumerate(listed):
        own = keys[index] if index < len(keys) else f"{key}.mode_table"
        if mode.name in names:
            raise InputError(f'{own}: a mode named "{mode.name}" is listed twice. Remove or rename one.')
        names.add(mode.name)
        angle = None if mode.polarization_deg is None else radians(mode.polarization_deg)
        beta = design_beta(spec, index)
        turn = turns[index] if len(turns) else 0.0
        if field := fields.get(own):
            if deck.run.coupling == "full" and field.missing_transverse:
                raise InputError(
                    f"{own}.file: {mode.file} cannot serve full coupling: {field.missing_transverse}. "
                    'Export a fuller map, or remove run.coupling, or set it to "longitudinal".'
                )
            angle = (mapped_lobe(field) if angle is None else angle) + turn if turn else angle
            modes.append(mapped_mode(mode.name, field, map_energy(own, mode, field, beta), angle, entrance))
        else:
            frequency = mode.frequency + (scatter[index] if len(scatter) else 0.0)
            if length * frequency > MOST_WAVELENGTHS * beta * c:
                raise InputError(
                    f"{own}: at {frequency:.4g} Hz the cavity's {length:.4g} m are {length * frequency / beta / c:.3g} "
                    f"wavelengths, and the limit is {MOST_WAVELENGTHS:,}. Check the units of both."
                )
            figures = mode.name, frequency, mode.r_over_q, mode.azimuthal or 0, (angle or 0.0) + turn
            is_excited = index < len(spec.mode) and spec.mode[index].is_excited
            lumped = lumped_mode(*figures, length, beta, is_excited=is_excited)
            modes.append(without_focusing(lumped) if is_excited and not focuses else lumped)
    modes += chain.modes(spec.generator_frequency or chain.frequency) if chain else []
    cavity = series_cavity(length, radius, modes, deck.beam.particle_radius, deck.run.has_transverse_fields)
    if not solved:
        return cavity
    leaking = {name for name, mode, _ in solved.polarised if solved.is_above_cutoff(mode)}
    marked = [mode._replace(above_cutoff=mode.name in leaking) for mode in cavity.modes]
    return replace(cavity, modes=marked, series_radius=solved.series_radius)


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
