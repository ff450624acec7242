"""A whole deck, and its smaller tables."""

from collections.abc import Mapping
from typing import Any, Literal

from sympim_mpi.base.errors import InputError, worded
from sympim_mpi.deck.beam import Beam
from sympim_mpi.deck.cavity import MODEL, Cavity
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.limits import MAX_MODES
from sympim_mpi.deck.ring import Ring
from sympim_mpi.deck.route import Element, Lines, Route
from sympim_mpi.deck.settings import apply_changes
from sympim_mpi.deck.signatures import ArcKeys, CheckpointKeys, DeckKeys, OutputKeys, ProbeKeys, RunKeys, ThresholdKeys
from sympim_mpi.deck.table import as_typed, missing_key, note_headers, with_classes
from sympim_mpi.deck.values import FREQUENCY, Choice, Count, KeyProblem, Quantity, SquareMatrix, Text

_LIGHT_SPEED = 299_792_458.0  # m/s, exact; SciPy is too slow to import for it


class Run(RunKeys):
    """The model, the integrator and its step, and when to end."""

    coupling: Literal["longitudinal", "full"] | None = key(
        Choice("longitudinal", "full"),
        'if absent, particles feel all fields of the modes, RF focusing included. `"full"` also adds TE modes to '
        '`max_index` and `max_frequency`. `"longitudinal"` is A_z alone: faster, but its focusing is wrong',
    )
    integrator: Literal["explicit", "variational"] = key(
        Choice("explicit", "variational"), "the map that makes one step", "explicit"
    )
    model: Literal["thick", "linear", "thin"] = key(
        MODEL,
        '[how a bunch passes a cavity](models.md). `"thick"` steps each particle through the fields. `"linear"` '
        'applies a map that is found once, by tracking. `"thin"` gives one kick at the centre, from the modes\' '
        "equivalent circuits",
        "thick",
    )
    accuracy: float | None = key(
        Quantity("", "1e-4", least=1e-9, most=0.1),
        "the relative error allowed in a cavity's energy gain, which [sets the step](accuracy.md); 1e-4 if absent",
    )
    step: float | None = key(
        Quantity("s", "1 ps", above=0, usual=(0, 1e-6), also={"m": _LIGHT_SPEED}),
        'the step h, or a length c·h like `"1 mm"`; if absent, it is chosen',
    )
    steps_per_period: float | None = key(
        Quantity("", "40", above=0), "instead of `step`: steps in the shortest period of a mode"
    )
    max_steps: int | None = key(Count(0), "the run ends, as finished, after this many steps")
    duration: float | None = key(Quantity("s", "100 ns", above=0), "the run ends, as finished, at this time")
    solenoid_field: float = key(Quantity("T", "0.1 T"), "a uniform field along z, of either sign", 0.0)
    space_charge_gaps: Literal["screened", "open"] = key(
        Choice("screened", "open"),
        '`"screened"`: each tube\'s space charge ends at its own walls. `"open"`: all tubes are '
        "[one](klystrons.md#through-the-gaps)",
        "screened",
    )

    _exclusive = (("step", "steps_per_period"),)

    @property
    def has_transverse_fields(self) -> bool:
        """Whether particles feel the modes' A_x and A_y."""
        return self.coupling != "longitudinal"

    @property
    def adds_te_modes(self) -> bool:
        """Whether max_index and max_frequency add the TE modes too."""
        return self.coupling == "full"


class Arc(ArcKeys):
    """The way back from the last cavity's exit to the first one's entrance, for one further pass."""

    time: float = key(
        Quantity("s", "20 ns", above=0, usual=(0, 1e-2)),
        "the reference particle's, from crossing z = 0 to crossing it again",
        REQUIRED,
    )
    matrix: tuple[tuple[float, ...], ...] = key(
        SquareMatrix(4, 6), "4 × 4 map of (x, x′, y, y′), or 6 × 6 with (z, δ)", REQUIRED
    )


class Probe(ProbeKeys):
    """A plane at which a harmonic of the beam's current is measured."""

    position: float = key(Quantity("m", "10 cm"), "z of the plane, along the path", REQUIRED)
    frequency: float | None = key(FREQUENCY, "of the harmonic; if absent, the beam's")


class Output(OutputKeys):
    """What goes into the history."""

    every_steps: int | None = key(Count(1), "steps between rows of the history; if absent, it is chosen")


class Checkpoint(CheckpointKeys):
    """When checkpoints are written, and how many stay."""

    every_steps: int | None = key(Count(1), "steps between checkpoints")
    every: float | None = key(
        Quantity("s", "30 min", above=0), "wall time between checkpoints; 30 min if neither key is given"
    )
    keep: int = key(Count(1), "how many of the newest stay", 2)


class Threshold(ThresholdKeys):
    """The search for the threshold of beam break-up, or of a ring."""

    max_current: float = key(Quantity("A", "500 mA", above=0), "the search gives up above this current", 10.0)
    tolerance: float = key(Quantity("", "0.1 %", above=0, below=1), "relative, of the threshold", 1e-3)
    method: str = key(
        Choice("auto", "linear", "tracking"),
        'for a [ring](rings.md#the-threshold): `"linear"`, `"tracking"`, or `"auto"` for the first where it holds',
        "auto",
    )


class Deck(DeckKeys):
    """All the input of a run. A quantity is given in SI or as a string with a unit, and is held in SI."""

    title: str = key(Text(may_be_empty=True), "shown with the results", "")
    run: Run = key(None, "model, step and end", Run())
    beam: Beam = key(None, "the particles", REQUIRED)
    cavity: tuple[Cavity, ...] = key(None, "the cavities; without a route, in order of z", (), many=True)
    element: tuple[Element, ...] = key(None, "the other parts of a route", (), many=True)
    lines: dict[str, tuple[str, ...]] | None = key(Lines(), "lists of names that a route can mention by one name")
    route: Route | None = key(None, "the way that the beam takes; if absent, through the cavities in a row")
    ring: Ring | None = key(None, "closes the route, so that the beam goes round it")
    arc: tuple[Arc, ...] = key(None, "one for each further pass", (), many=True)
    probe: tuple[Probe, ...] = key(None, "planes where the current is measured", (), many=True)
    output: Output = key(None, "the history", Output())
    checkpoint: Checkpoint = key(None, "the checkpoints", Checkpoint())
    threshold: Threshold = key(None, "the threshold search", Threshold())

    def replace(self, changes: Mapping[str, Any]) -> "Deck":
        """A checked copy with some keys changed, like deck.replace({"beam.charge": "3 nC", "cavity.0.seed": 7}).

        The keys are named as for the flag --set. None removes a key, and a key displaces any that it excludes.
        """
        if not isinstance(changes, Mapping):
            raise InputError('replace takes a dictionary of keys and their values, like {"beam.charge": "3 nC"}.')
        tables = as_typed(self)
        with worded(with_classes):
            apply_changes(Deck, tables, changes)
            return Deck(**tables)

    def _check(self) -> None:
        if self.route:
            self._check_beside_a_route()
        elif self.ring:
            raise KeyProblem(("route",), "missing, and a ring is a route that closes; add a [route] with one turn")
        elif self.element or self.lines:
            raise KeyProblem(("route",), "missing, so no element or line is used; add a [route] table with a path")
        elif not self.cavity:
            raise missing_key(Deck, "cavity")
        elif self.cavity[0].position:
            raise KeyProblem(("cavity", 0, "position"), "the first cavity's entrance is z = 0; remove it")
        if not self.beam.has_sizes:
            if not self.ring:
                raise KeyProblem(("beam", "sigma_z"), "missing; a Gaussian beam needs sigma_x, sigma_y and sigma_z")
            if not (self.ring.energy_spread or (self.route and self.route.file)):  # a file may bring it
                raise KeyProblem(
                    ("ring", "energy_spread"),
                    "missing; a beam without sizes starts in the ring's equilibrium, which needs it. Add it, "
                    "or give the beam sigma_x, sigma_y and sigma_z",
                )
        count = sum(cavity._fewest_modes()["copies"] for cavity in self.cavity)
        if count > MAX_MODES:
            raise KeyProblem(
                ("cavity",),
                f"they have {count:,} modes or more, and the limit is {MAX_MODES:,}; ask for fewer",
            )
        if self.beam.form == "continuous":
            if self.ring:
                raise KeyProblem(("ring",), "holds bunches, not a continuous beam; give the beam a charge")
            if self.run.duration is None and self.run.max_steps is None:
                raise KeyProblem(("run", "duration"), "missing; a continuous beam needs it, or run.max_steps")
            if self.arc:
                raise KeyProblem(("arc",), "a continuous beam makes one pass only; remove the [[arc]] tables")

    def _check_beside_a_route(self) -> None:
        if self.lines and self.route and self.route.file:
            raise KeyProblem(("lines",), "route.file has its own lines; remove these, and choose one with route.line")
        if self.arc:
            raise KeyProblem(
                ("arc",), 'a route has its arcs in its path; write each as an [[element]] of kind "matrix"'
            )
        for number, cavity in enumerate(self.cavity):
            if cavity.name is None:
                raise KeyProblem(("cavity", number, "name"), "missing; the route needs it to mention the cavity")
            if cavity.position is not None:
                raise KeyProblem(("cavity", number, "position"), "the route places the cavity; put a drift before it")
        if self.ring and self.run.solenoid_field:
            raise KeyProblem(("run", "solenoid_field"), 'cannot fill a ring; use elements of kind "solenoid"')
        for number, element in enumerate(self.element):
            if element.kind == "arc" and not self.ring:
                raise KeyProblem(("element", number), 'an arc is a part of a ring; add [ring], or use kind = "matrix"')


note_headers(Deck)
