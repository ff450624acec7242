"""The deck's cavities as pieces of hardware, each with its own modes and its own scatter."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.progress import Counter
from sympim_mpi.builder.eigenmodes import ModeMaker
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.ports import chain_port, driven_groups, standing_ports
from sympim_mpi.builder.scatter import Scatter, check_spreads, draw_scatter
from sympim_mpi.builder.spectrum import choose_modes, expected_count, resonator_of
from sympim_mpi.builder.walls import WallCavity, wall_cavity
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.short_range import ShortRangeWake
from sympim_mpi.cavity.space_charge import with_space_charge_of, without_space_charge
from sympim_mpi.deck import MAX_MODES, Cavity, Deck
from sympim_mpi.lattice.elements import PathElement
from sympim_mpi.lattice.station import Model, Setting, StatedFocusing, Station
from sympim_mpi.rf.port import Port

_OF_A_TUBE = ("shape", "radius", "width", "height")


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
        self,
        key: str,
        spec: Cavity,
        *,
        is_point: bool = False,
        focusing: StatedFocusing | None = None,
        wake_of_file: ShortRangeWake | None = None,
    ) -> Station:
        """A new piece of hardware from that table."""
        self._counter.count()
        is_first = key not in self.specs
        if is_first and (solved := self.imported.walls.get(key)):
            self.walls[key] = wall_cavity(key, spec, solved, self.imported.tables.get(key, ()))
        if key in self.walls:
            spec = self.walls[key].spec
        maker = ModeMaker(key, spec, self.deck, self.imported, focuses=not focusing)
        if is_first:
            self.specs[key] = spec
            self._nominal[key] = maker.nominal()
        nominal = self._nominal[key]
        design = nominal.column("frequency")
        number = len(self.stations)
        in_ring = bool(self.deck.ring)

        settings = [
            Setting(index, f"{key}.mode.{index}", *(getattr(mode, name) for name in Setting._fields[2:]))
            for index, mode in enumerate(spec.mode)
            if mode.is_excited
        ]
        q_loaded = self._stated_q(key, spec, len(design))
        q_loaded[[setting.mode for setting in settings if setting.held]] = inf

        # Modes that are set or driven are tuned, and scatter only by the error of their tuner.
        is_free = design > 0
        is_free[[setting.mode for setting in settings]] = False
        is_free[nominal.column("coupled")] = False
        scatter = draw_scatter(spec, number, is_free, driven_groups(spec, q_loaded, in_ring).values())
        if is_first:
            check_spreads(key, spec, scatter, q_loaded, nominal.column("azimuthal"))
        q_loaded *= scatter.q_factors
        if self.deck.route and (factor := self.deck.route.q_factor) != 1:
            q_loaded[is_free] *= factor
            if (q_loaded[is_free] <= 0.5).any():
                raise InputError(f"route.q_factor: takes a loaded Q of {key} to 0.5 or less. Make it larger.")
        frequencies = _frequencies(key, spec, design, scatter)
        x, y = scatter.offset + np.array([spec.offset_x, spec.offset_y])

        ports = standing_ports(key, spec, design, frequencies, q_loaded, in_ring)
        if spec.shape == "travelling":
            ports.append(chain_port(key, spec, len(design)))
            q_loaded[list(ports[-1].modes)] = inf  # their loads are the port's concern
        drive_frequencies = frequencies.copy()
        for port in ports:
            drive_frequencies[_driven_modes(port)] = port.network.frequency

        model = self._model(spec)
        wake = self.imported.wakes.of_deck.get(key, wake_of_file)
        station = Station(
            number=number,
            key=key,
            name=spec.name or "",
            model=model,
            cavity=_with_scatter(nominal, maker, scatter, model),
            frequencies=frequencies,
            drive_frequencies=drive_frequencies,
            q_loaded=q_loaded,
            settings=(*settings, *_settings_of_ports(ports, settings)),
            x=x,
            y=y,
            is_point=is_point,
            ports=tuple(ports),
            focusing=focusing,
            short_range=wake and wake.over(nominal.length),
        )
        self.stations.append(station)
        return station

    def _stated_q(self, key: str, spec: Cavity, mode_count: int) -> Reals:
        """Each mode's loaded Q, or else the cavity's."""
        stated = [mode.q_loaded for mode in spec.mode] + [row.q_loaded for row in self.imported.rows_of(key)]
        q_loaded = np.full(mode_count, spec.q_loaded or inf)
        q_loaded[: len(stated)] = [q or spec.q_loaded or inf for q in stated]
        return q_loaded

    def _model(self, spec: Cavity) -> Model:
        model: Model = "thick" if spec.space_charge else spec.model or self.deck.run.model
        return "linear" if self.as_maps and model == "thick" else model

    def longitudinal_maps(self, key: str) -> list[str]:
        """The files of a cavity's field maps that give E_z alone."""
        maps = zip(self.specs[key].mode, self.imported.fields_of(key, self.specs[key]), strict=True)
        return [str(mode.file) for mode, field in maps if field and field.missing_transverse]

    def join_tubes(self, path: list[PathElement | Station]) -> list[PathElement | Station]:
        """Give the first tube the curl-free modes of one that reaches to the last one's exit, and the others none."""
        tubes = [station for station in self.stations if self.specs[station.key].space_charge]
        if len(tubes) < 2:
            raise InputError("run.space_charge_gaps: there are no two tubes with space_charge to join. Remove the key.")
        first = tubes[0]
        within = path[path.index(first) : path.index(tubes[-1]) + 1]
        self._check_joinable(tubes, within)
        static = self._modes_of_long_tube(tubes, sum(item.length for item in within))
        # A bunch is stepped all through the long tube, so the cavities within it are thick.
        for station in (item for item in within[1:] if isinstance(item, Station)):
            self.stations[station.number] = replace(station, model="thick", cavity=without_space_charge(station.cavity))
        resonant = first.frequencies > 0
        added = len(static.modes)
        self.stations[first.number] = replace(
            first,
            cavity=with_space_charge_of(first.cavity, static),
            frequencies=np.append(first.frequencies[resonant], np.zeros(added)),
            drive_frequencies=np.append(first.drive_frequencies[resonant], np.zeros(added)),
            q_loaded=np.append(first.q_loaded[resonant], np.full(added, inf)),
        )
        return [self.stations[item.number] if isinstance(item, Station) else item for item in path]

    def _check_joinable(self, tubes: list[Station], within: list[PathElement | Station]) -> None:
        first = tubes[0]
        spec = self.specs[first.key]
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

    def _modes_of_long_tube(self, tubes: list[Station], length: float) -> Eigenmodes:
        """It is resolved as finely as the finest of the short ones."""
        indices = np.array([self.specs[tube.key].space_charge for tube in tubes])
        m, n, _ = indices.max(axis=0).tolist()
        p = ceil(length * max(indices[:, 2] / [tube.length for tube in tubes]) - 1e-9)
        whole = self.specs[tubes[0].key].model_copy(
            update={"length": length, "space_charge": (m, n, p), "mode": (), "max_index": None, "max_frequency": None}
        )
        if expected_count(whole, with_te=False) > MAX_MODES:
            raise InputError(
                f"run.space_charge_gaps: one tube of {length:.4g} m needs more than {MAX_MODES:,} modes. "
                "Lower space_charge, or remove the key."
            )
        chosen = choose_modes(tubes[0].key, whole, with_te=False)
        return resonator_of(whole).eigenmodes(chosen, self.deck.beam.particle_radius, False)


def _settings_of_ports(ports: list[Port], stated: list[Setting]) -> list[Setting]:
    """Modes that only follow a generator have a design field too."""
    stated_modes = {setting.mode for setting in stated}
    return [Setting(mode, port.key) for port in ports for mode in _driven_modes(port) if mode not in stated_modes]


def _driven_modes(port: Port) -> list[int]:
    return [port.modes[place] for place in port.followers] if port.is_driven else []


def _frequencies(key: str, spec: Cavity, design: Reals, scatter: Scatter) -> Reals:
    frequencies: Reals = design + scatter.frequencies + scatter.detunings
    frequencies[: len(spec.mode)] += [mode.detuning for mode in spec.mode]
    if (frequencies <= 0)[design > 0].any():
        raise InputError(
            f"{key}: frequency_spread, detuning_spread or a detuning takes a mode below 0 Hz. Make it smaller."
        )
    return frequencies


def _with_scatter(nominal: Eigenmodes, maker: ModeMaker, scatter: Scatter, model: Model) -> Eigenmodes:
    # A lumped mode is defined by its R/Q at its own frequency, so a thick one's field follows the scatter.
    follows = model == "thick" and scatter.frequencies[nominal.column("lumped")].any()
    if follows or scatter.turns[nominal.column("azimuthal") > 0].any():
        return maker.scattered(scatter.frequencies if follows else np.zeros(0), scatter.turns)
    return nominal
