# Written by docs/generate.py. Change the tables' keys, and not this file.
# ruff: noqa
# fmt: off
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, SupportsFloat

from sympim_mpi.deck.beam import Beam
from sympim_mpi.deck.beam import Train
from sympim_mpi.deck.cavity import Cavity
from sympim_mpi.deck.mode import Mode
from sympim_mpi.deck.mode import ModeTable
from sympim_mpi.deck.rf import FeedForward
from sympim_mpi.deck.rf import Feedback
from sympim_mpi.deck.rf import Microphonics
from sympim_mpi.deck.rf import Pulse
from sympim_mpi.deck.ring import Ring
from sympim_mpi.deck.route import Element
from sympim_mpi.deck.route import Route
from sympim_mpi.deck.schema import Arc
from sympim_mpi.deck.schema import Checkpoint
from sympim_mpi.deck.schema import Output
from sympim_mpi.deck.schema import Probe
from sympim_mpi.deck.schema import Run
from sympim_mpi.deck.schema import Threshold
from sympim_mpi.deck.table import Table
from sympim_mpi.deck.wake import ShortRange
from sympim_mpi.deck.wall import Band
from sympim_mpi.deck.wall import HalfCell

class DeckKeys(Table):
    def __init__(
        self,
        *,
        title: str | None = ...,
        run: Run | dict[str, Any] | None = ...,
        beam: Beam | dict[str, Any],
        cavity: Sequence[Cavity | dict[str, Any]] | None = ...,
        element: Sequence[Element | dict[str, Any]] | None = ...,
        lines: Any | None = ...,
        route: Route | dict[str, Any] | None = ...,
        ring: Ring | dict[str, Any] | None = ...,
        arc: Sequence[Arc | dict[str, Any]] | None = ...,
        probe: Sequence[Probe | dict[str, Any]] | None = ...,
        output: Output | dict[str, Any] | None = ...,
        checkpoint: Checkpoint | dict[str, Any] | None = ...,
        threshold: Threshold | dict[str, Any] | None = ...,
    ) -> None:
        r"""All the input of a run. A quantity is given in SI or as a string with a unit, and is held in SI.

        Parameters
        ----------
        title
            shown with the results
        run : Run
            model, step and end
        beam : Beam, required
            the particles
        cavity : list of Cavity
            the cavities; without a route, in order of z
        element : list of Element
            the other parts of a route
        lines
            lists of names that a route can mention by one name
        route : Route
            the way that the beam takes; if absent, through the cavities in a row
        ring : Ring
            closes the route, so that the beam goes round it
        arc : list of Arc
            one for each further pass
        probe : list of Probe
            planes where the current is measured
        output : Output
            the history
        checkpoint : Checkpoint
            the checkpoints
        threshold : Threshold
            the threshold search
        """

class RunKeys(Table):
    def __init__(
        self,
        *,
        coupling: Literal["longitudinal", "full"] | str | None = ...,
        integrator: Literal["explicit", "variational"] | str | None = ...,
        model: Literal["thick", "linear", "thin"] | str | None = ...,
        accuracy: SupportsFloat | str | None = ...,
        step: SupportsFloat | str | None = ...,
        steps_per_period: SupportsFloat | str | None = ...,
        max_steps: SupportsFloat | str | None = ...,
        duration: SupportsFloat | str | None = ...,
        solenoid_field: SupportsFloat | str | None = ...,
        space_charge_gaps: Literal["screened", "open"] | str | None = ...,
    ) -> None:
        r"""The model, the integrator and its step, and when to end.

        Parameters
        ----------
        coupling
            if absent, particles feel all fields of the modes, RF focusing included. `"full"` also adds TE modes
            to `max_index` and `max_frequency`. `"longitudinal"` is A_z alone: faster, but its focusing is wrong
        integrator : default "explicit"
            the map that makes one step: `"explicit"` or `"variational"`
        model : default "thick"
            how a bunch passes a cavity. `"thick"` steps each particle through the fields. `"linear"` applies a
            map that is found once, by tracking. `"thin"` gives one kick at the centre, from the modes'
            equivalent circuits
        accuracy
            the relative error allowed in a cavity's energy gain, which sets the step; 1e-4 if absent
        step : s
            the step h, or a length c·h like `"1 mm"`; if absent, it is chosen
        steps_per_period
            instead of `step`: steps in the shortest period of a mode
        max_steps
            the run ends, as finished, after this many steps
        duration : s
            the run ends, as finished, at this time
        solenoid_field : T, default 0
            a uniform field along z, of either sign
        space_charge_gaps : default "screened"
            `"screened"`: each tube's space charge ends at its own walls. `"open"`: all tubes are one
        """

class BeamKeys(Table):
    def __init__(
        self,
        *,
        species: Any | None = ...,
        charge: SupportsFloat | str | None = ...,
        gamma: SupportsFloat | str | None = ...,
        kinetic_energy: SupportsFloat | str | None = ...,
        slope_x: SupportsFloat | str | None = ...,
        slope_y: SupportsFloat | str | None = ...,
        offset_x: SupportsFloat | str | None = ...,
        offset_y: SupportsFloat | str | None = ...,
        particle_length: SupportsFloat | str | None = ...,
        particle_radius: SupportsFloat | str | None = ...,
        points: Iterable[Any] | None = ...,
        macroparticles: SupportsFloat | str | None = ...,
        seed: SupportsFloat | str | None = ...,
        sigma_x: SupportsFloat | str | None = ...,
        sigma_y: SupportsFloat | str | None = ...,
        sigma_z: SupportsFloat | str | None = ...,
        emittance_x: SupportsFloat | str | None = ...,
        emittance_y: SupportsFloat | str | None = ...,
        beta_x: SupportsFloat | str | None = ...,
        beta_y: SupportsFloat | str | None = ...,
        alpha_x: SupportsFloat | str | None = ...,
        alpha_y: SupportsFloat | str | None = ...,
        energy_spread: SupportsFloat | str | None = ...,
        chirp: SupportsFloat | str | None = ...,
        file: str | Path | None = ...,
        file_page: SupportsFloat | str | None = ...,
        file_columns: Iterable[Any] | None = ...,
        current: SupportsFloat | str | None = ...,
        voltage: SupportsFloat | str | None = ...,
        radius: SupportsFloat | str | None = ...,
        frequency: SupportsFloat | str | None = ...,
        train: Train | dict[str, Any] | None = ...,
    ) -> None:
        r"""The particles: given points, a Gaussian bunch, a bunch from a file, or a continuous beam.

        Parameters
        ----------
        species : default "electron"
            the kind of particle: a name, or a mass and a charge
        charge : C, only for points or gaussian or file
            magnitude of one bunch's charge; it rescales a bunch from a file
        gamma : only for points or gaussian
            Lorentz factor
        kinetic_energy : eV, only for points or gaussian
            of one particle; instead of `gamma`
        slope_x, slope_y : default 0
            dx/dz and dy/dz of the whole beam, at the stated energy; `"1 mrad"` works
        offset_x, offset_y : m, default 0
            shift of the whole beam
        particle_length : m
            length of a macroparticle; if absent, one step's travel
        particle_radius : m, default 0
            radius of a macroparticle
        points : m, only for points
            [x, y, z] of macroparticles of equal charge at t = 0; +z is ahead
        macroparticles : only for gaussian or continuous
            how many make a bunch, or one period of a continuous beam
        seed : default 0, only for gaussian or continuous
            the same seed gives the same particles on any number of ranks
        sigma_x, sigma_y : m, only for gaussian
            rms size
        sigma_z : m, only for gaussian
            rms length; may be 0. In a ring, a beam with no sizes at all starts in its equilibrium
        emittance_x, emittance_y : m, default 0, only for gaussian
            normalised rms emittance; `"1 mm mrad"` is `"1 um"`
        beta_x, beta_y : m, only for gaussian
            Twiss β, instead of the rms size; needs the emittance
        alpha_x, alpha_y : default 0, only for gaussian
            Twiss α; needs the emittance
        energy_spread : default 0, only for gaussian
            rms, relative to the kinetic energy
        chirp : 1/m, default 0, only for gaussian
            relative change of kinetic energy along z; positive if the head has more
        file : only for file
            a bunch that another code wrote. Its centre of charge is moved to t = 0, z = 0
        file_page : only for file
            its page or iteration; if absent, the last
        file_columns : only for file
            the columns of a table with no header, each like `"x mm"`
        current : A, only for continuous
            magnitude of the current
        voltage : V, only for continuous
            the voltage that has accelerated the beam
        radius : m, only for continuous
            of the uniform disc; may be 0
        frequency : Hz, only for continuous
            the beam is cut into periods of this
        train : Train, only for points or gaussian or file
            the bunch's repetition
        """

class TrainKeys(Table):
    def __init__(
        self,
        *,
        count: SupportsFloat | str | None = ...,
        frequency: SupportsFloat | str,
        pattern: Iterable[Any] | None = ...,
        delay: SupportsFloat | str | None = ...,
        charge_jitter: SupportsFloat | str | None = ...,
        offset_jitter: SupportsFloat | str | None = ...,
        time_jitter: SupportsFloat | str | None = ...,
        seed: SupportsFloat | str | None = ...,
    ) -> None:
        r"""The bunch, repeated in evenly spaced slots.

        Parameters
        ----------
        count
            number of slots, filled or not. Only `threshold`, or a run with a `duration`, can do without it
        frequency : Hz, required
            rate of the slots
        pattern : default [1]
            relative charge of each slot, repeated
        delay : s, default 0
            time of the first slot
        charge_jitter : default 0
            relative rms scatter of the bunches' charge
        offset_jitter : m, default 0
            rms scatter of the bunches' transverse position
        time_jitter : s, default 0
            rms scatter of the bunches' arrival
        seed : default 0
            seed of the jitter
        """

class CavityKeys(Table):
    def __init__(
        self,
        *,
        shape: Literal["box", "pillbox", "lumped", "map", "travelling", "elliptical", "contour"] | str,
        name: str | None = ...,
        model: Literal["thick", "linear", "thin"] | str | None = ...,
        width: SupportsFloat | str | None = ...,
        height: SupportsFloat | str | None = ...,
        radius: SupportsFloat | str | None = ...,
        length: SupportsFloat | str | None = ...,
        position: SupportsFloat | str | None = ...,
        max_index: Iterable[Any] | None = ...,
        max_frequency: SupportsFloat | str | None = ...,
        q_loaded: SupportsFloat | str | None = ...,
        design_beta: SupportsFloat | str | None = ...,
        space_charge: Iterable[Any] | None = ...,
        copies: SupportsFloat | str | None = ...,
        gap: SupportsFloat | str | None = ...,
        frequency_spread: SupportsFloat | str | None = ...,
        q_spread: SupportsFloat | str | None = ...,
        polarization_spread_deg: SupportsFloat | str | None = ...,
        detuning_spread: SupportsFloat | str | None = ...,
        offset_spread: SupportsFloat | str | None = ...,
        seed: SupportsFloat | str | None = ...,
        offset_x: SupportsFloat | str | None = ...,
        offset_y: SupportsFloat | str | None = ...,
        matrix: Iterable[Any] | None = ...,
        cells: SupportsFloat | str | None = ...,
        mid_cell: HalfCell | dict[str, Any] | None = ...,
        first_cell: HalfCell | dict[str, Any] | None = ...,
        last_cell: HalfCell | dict[str, Any] | None = ...,
        pipe_length: SupportsFloat | str | None = ...,
        wall: Iterable[Any] | None = ...,
        file: str | Path | None = ...,
        file_columns: Iterable[Any] | None = ...,
        ends: Iterable[Any] | None = ...,
        max_azimuthal: SupportsFloat | str | None = ...,
        tune_to: SupportsFloat | str | None = ...,
        conductivity: SupportsFloat | str | None = ...,
        surface_resistance: SupportsFloat | str | None = ...,
        band: Sequence[Band | dict[str, Any]] | None = ...,
        frequency: SupportsFloat | str | None = ...,
        phase_advance_deg: SupportsFloat | str | None = ...,
        group_velocity: Any | None = ...,
        r_over_q_per_length: Any | None = ...,
        q0: Any | None = ...,
        generator_power: SupportsFloat | str | None = ...,
        generator_frequency: SupportsFloat | str | None = ...,
        phase_deg: SupportsFloat | str | None = ...,
        mode: Sequence[Mode | dict[str, Any]] | None = ...,
        mode_table: ModeTable | dict[str, Any] | None = ...,
        short_range: ShortRange | dict[str, Any] | None = ...,
        pulse: Pulse | dict[str, Any] | None = ...,
    ) -> None:
        r"""A cavity, or a row of equal ones: a box, a pillbox, or modes given by figures or by field maps.

        Parameters
        ----------
        shape : required
            the kind of cavity. `"box"` and `"pillbox"` have analytic modes. A `"lumped"` cavity has modes given
            by their figures. A `"map"` has at least one mode from a file, and spans the files' range in z. An
            `"elliptical"` cavity and a `"contour"` have the modes that are solved from their wall. A
            `"travelling"` one is a chain of cells
        name
            the name by which a route mentions it. A deck with a route needs it
        model
            `"thick"`, `"linear"` or `"thin"` for this cavity; if absent, that of `[run]`. A cavity with
            `space_charge` is always thick
        width : m, only for box
            full size in x
        height : m, only for box
            full size in y
        radius : m, only for pillbox or lumped or map or travelling
            of a pillbox; otherwise the aperture
        length : m, only for box or pillbox or lumped
            size in z
        position : m
            z of the entrance; if absent, the previous cavity's exit. The first cavity's is 0. With a route, use
            a drift instead
        max_index : only for box or pillbox
            adds every TM mode up to [m, n, p], and with `coupling = "full"` every TE mode
        max_frequency : Hz, only for box or pillbox or elliptical or contour
            instead of `max_index`: adds those modes up to here. A wall needs it
        q_loaded
            for modes that state none; if absent, they are undamped
        design_beta
            for modes that state none, such as those of a mode table; if absent, 1
        space_charge : only for box or pillbox
            adds the curl-free modes up to [m, n, p]
        copies : default 1
            number of such cavities in a row
        gap : m, default 0
            drift between copies
        frequency_spread : Hz, default 0
            rms scatter of the modes that start empty and are not driven
        q_spread : default 0
            rms scatter of ln Q of the same modes, like `"30 %"`
        polarization_spread_deg : deg, default 0, only for lumped or map
            rms scatter of their polarisations
        detuning_spread : Hz, default 0
            rms scatter of the detuning of the standing modes that a generator drives, which keeps its frequency
        offset_spread : m, default 0
            rms scatter of the cavity's axis, in x and in y
        seed : default 0
            seed of these scatters, which differ from cavity to cavity
        offset_x, offset_y : m, default 0
            shift of the cavity's axis
        matrix
            thin 4 × 4 map of (x, x′, y, y′) at the exit of each copy
        cells : only for elliptical or travelling
            number of cells; a structure has 2 to 500
        mid_cell : HalfCell, only for elliptical
            the half cell that is repeated
        first_cell : HalfCell, only for elliptical
            the half cell at the entrance, if it differs
        last_cell : HalfCell, only for elliptical
            the half cell at the exit, if it differs
        pipe_length : m, only for elliptical
            of the beam pipe at each end; may be 0
        wall : m, only for contour
            points `[[z, r], …]`, from the axis to the axis
        file : only for contour
            instead of `wall`: a Superfish input, or a table of z and r
        file_columns : only for contour
            the columns of that table, like `["z mm", "r mm"]`
        ends : only for elliptical or contour
            what closes the entrance and the exit: `"metal"`, `"magnetic"` or `"mirror"`; if absent, metal, or
            what a Superfish input says
        max_azimuthal : default 1, only for elliptical or contour
            the highest order m that is solved for
        tune_to : Hz, only for elliptical or contour
            the wall's radius is changed until the fundamental is here
        conductivity : S/m, only for elliptical or contour
            of the wall, which gives each mode's Q₀
        surface_resistance : Ohm, only for elliptical or contour
            instead of `conductivity`; the same at all frequencies
        band : list of Band, only for elliptical or contour
            loaded Q by range of frequencies
        frequency : Hz, only for travelling
            at which the wave has its phase advance
        phase_advance_deg : deg, only for travelling
            of the wave, per cell; between 0 and 180. Its phase velocity is `design_beta` × c
        group_velocity : only for travelling
            over c. This and the next two are each one number, a pair for the first and the last cell, or a list
            for all cells
        r_over_q_per_length : Ohm/m, only for travelling
            in the linac convention
        q0 : only for travelling
            quality factor of the cells' walls; if absent, they have no loss
        generator_power : W, only for travelling
            forward power. A `pulse` may go with it, as for a mode
        generator_frequency : Hz, only for travelling
            if absent, the structure's frequency
        phase_deg : deg, default 0, only for travelling
            0 is the crest of the filled structure without beam
        mode : list of Mode
            modes, one by one
        mode_table : ModeTable, only for lumped or map or travelling or elliptical or contour
            modes from a table
        short_range : ShortRange
            its whole wake within a bunch
        pulse : Pulse, only for travelling
            when the generator is on
        """

class HalfCellKeys(Table):
    def __init__(
        self,
        *,
        half_length: SupportsFloat | str,
        iris_radius: SupportsFloat | str,
        equator_radius: SupportsFloat | str,
        iris_axes: Iterable[Any],
        equator_axes: Iterable[Any],
    ) -> None:
        r"""The wall from an iris to an equator: two ellipses, joined by their common tangent.

        Parameters
        ----------
        half_length : m, required
            distance in z from the iris to the equator
        iris_radius : m, required
            radius of the opening
        equator_radius : m, required
            the cell's largest radius
        iris_axes : m, required
            half axes `[z, r]` of the ellipse at the iris
        equator_axes : m, required
            half axes `[z, r]` of the ellipse at the equator. A common tangent joins the two
        """

class BandKeys(Table):
    def __init__(
        self,
        *,
        q_loaded: SupportsFloat | str,
        min_frequency: SupportsFloat | str | None = ...,
        max_frequency: SupportsFloat | str | None = ...,
        azimuthal: SupportsFloat | str | None = ...,
    ) -> None:
        r"""The loaded Q of the solved modes in a range of frequencies.

        Parameters
        ----------
        q_loaded : required
            of the modes in this band
        min_frequency : Hz
            where the band begins; if absent, at the lowest mode
        max_frequency : Hz
            where it ends; if absent, at the highest
        azimuthal
            m of its modes; if absent, any
        """

class ModeKeys(Table):
    def __init__(
        self,
        *,
        name: str,
        voltage: SupportsFloat | str | None = ...,
        deflecting_voltage: SupportsFloat | str | None = ...,
        peak_field: SupportsFloat | str | None = ...,
        stored_energy: SupportsFloat | str | None = ...,
        phase_deg: SupportsFloat | str | None = ...,
        phase_from: Literal["rigid", "crest"] | str | None = ...,
        polarization_deg: SupportsFloat | str | None = ...,
        q_loaded: SupportsFloat | str | None = ...,
        detuning: SupportsFloat | str | None = ...,
        generator_power: SupportsFloat | str | None = ...,
        generator_frequency: SupportsFloat | str | None = ...,
        held: bool | None = ...,
        max_power: SupportsFloat | str | None = ...,
        q0: SupportsFloat | str | None = ...,
        shares_port: str | None = ...,
        port_sign: SupportsFloat | str | None = ...,
        feedback: Feedback | dict[str, Any] | None = ...,
        pulse: Pulse | dict[str, Any] | None = ...,
        feed_forward: FeedForward | dict[str, Any] | None = ...,
        microphonics: Microphonics | dict[str, Any] | None = ...,
        design_beta: SupportsFloat | str | None = ...,
        frequency: SupportsFloat | str | None = ...,
        r_over_q: SupportsFloat | str | None = ...,
        azimuthal: SupportsFloat | str | None = ...,
        file: str | Path | None = ...,
        magnetic_file: str | Path | None = ...,
        map_energy: SupportsFloat | str | None = ...,
        file_columns: Iterable[Any] | None = ...,
        fit_radius: SupportsFloat | str | None = ...,
    ) -> None:
        r"""One mode of a cavity. With no voltage, field or stored energy it starts empty.

        Parameters
        ----------
        name : required
            like `"TM110"` or `"TM1_12_0"` in a box or pillbox; `"fundamental"` or like `"m1_7"` in a wall; free
            text otherwise
        voltage : V
            at t = 0, the largest gain per unit charge of a rigid particle on the axis, at the reference
            particle's speed of entry
        deflecting_voltage : V
            instead of `voltage`, for a dipole: the largest Δp·c per unit charge of that particle. At `phase_deg
            = 90` it gets all of it, against the direction of the lobe
        peak_field : V/m
            instead of `voltage`: largest E_z on the axis
        stored_energy : J
            instead of `voltage`: the mode's energy
        phase_deg : deg, default 0
            that rigid particle, entering with the reference particle, gains V cos φ, whatever its sign; φ > 0
            is after the crest. A generator on resonance fills the mode at this phase
        phase_from : default "rigid"
            φ = 0 is the crest of the `"rigid"` particle, or the `"crest"` found by tracking
        polarization_deg : deg, only for pillbox or lumped or map or travelling or elliptical or contour
            direction of the lobe of a mode with m ≥ 1, from x towards y
        q_loaded
            loaded quality factor; if absent, the cavity's
        detuning : Hz, default 0
            added to the mode's frequency, not the generator's
        generator_power : W
            forward power; needs a `q_loaded`
        generator_frequency : Hz
            if absent, the mode's frequency before detuning
        held : default False
            if `true`, the field stays as it is set, whatever the beam takes or leaves. Such a mode has no
            generator and no `q_loaded`
        max_power : W
            the most forward power that the amplifier gives
        q0
            quality factor of the walls alone; if absent, the coupler is the only load
        shares_port
            the name of another mode, whose coupler this one is behind too
        port_sign : default 1
            the sign, 1 or -1, with which it couples to that shared port
        feedback : Feedback
            a loop that holds the voltage
        pulse : Pulse
            when the generator is on
        feed_forward : FeedForward
            drive that is added for an expected beam
        microphonics : Microphonics
            detuning that changes with time
        design_beta
            v/c at which R/Q is stated and reported, and with which a lumped mode's field is synchronous; if
            absent, the cavity's
        frequency : Hz, only for lumped or map or travelling
            resonant frequency; a field map may hold it
        r_over_q : Ohm, only for lumped or map or travelling
            R/Q = V²/(ωU) at `design_beta`, the linac convention. For m ≥ 1, V(ρ)²/(ωU (kρ)^2m)
        azimuthal : only for lumped or map or travelling
            m, the periods around the axis; if absent, 0, or the strongest in a map
        file : only for map
            the field map
        magnetic_file : only for map
            the magnetic field, if it was exported apart
        map_energy : J, only for map
            instead of `r_over_q`: the energy stored at the field map's own amplitude
        file_columns : only for map
            the columns of a table with no header, like `["z mm", "Ez"]`
        fit_radius : m, only for map
            radius within which the field map is fitted
        """

class FeedbackKeys(Table):
    def __init__(
        self,
        *,
        gain: SupportsFloat | str,
        integral_time: SupportsFloat | str | None = ...,
        delay: SupportsFloat | str | None = ...,
    ) -> None:
        r"""A loop that holds the mode's voltage at its phase.

        Parameters
        ----------
        gain : required
            proportional gain, in volts on resonance per volt of error
        integral_time : s
            time in which the integrator matches the proportional part; if absent, there is none
        delay : s, default 0
            from the probe to the coupler
        """

class PulseKeys(Table):
    def __init__(
        self,
        *,
        start: SupportsFloat | str | None = ...,
        stop: SupportsFloat | str | None = ...,
        times: Iterable[Any] | None = ...,
        amplitude: Iterable[Any] | None = ...,
        phase_deg: Iterable[Any] | None = ...,
        interpolation: Literal["linear", "step"] | str | None = ...,
        period: SupportsFloat | str | None = ...,
    ) -> None:
        r"""When the generator is on: from a start to a stop, or as a table says.

        Parameters
        ----------
        start : s
            when it is switched on; if absent, at t = 0
        stop : s
            when it is switched off; if absent, never
        times : s
            instead of those two: the rising times of a table. It is off before the first and after the last
        amplitude
            at those times, the factor on the wave's amplitude, or with feedback on the voltage; if absent, 1
        phase_deg : deg
            at those times, the phase that is added
        interpolation : default "linear"
            `"linear"` between the rows, or `"step"`, which holds each row until the next
        period : s
            after which the pulse repeats; if absent, it comes once
        """

class FeedForwardKeys(Table):
    def __init__(
        self,
        *,
        current: SupportsFloat | str | None = ...,
        start: SupportsFloat | str | None = ...,
        stop: SupportsFloat | str | None = ...,
    ) -> None:
        r"""The generator adds what an expected beam will take. With no keys, that is the deck's own beam.

        Parameters
        ----------
        current : A
            the mean current of one pass; if absent, the beam's
        start : s
            when it begins, at this cavity; if absent, half a slot before the first bunch
        stop : s
            when it ends; if absent, half a slot after the last
        """

class MicrophonicsKeys(Table):
    def __init__(
        self,
        *,
        amplitude: SupportsFloat | str | None = ...,
        frequency: SupportsFloat | str | None = ...,
        phase_deg: SupportsFloat | str | None = ...,
        times: Iterable[Any] | None = ...,
        detuning: Iterable[Any] | None = ...,
        period: SupportsFloat | str | None = ...,
    ) -> None:
        r"""A detuning that changes with time, as a sine or as a table says. It adds to the mode's `detuning`.

        Parameters
        ----------
        amplitude : Hz
            the sine's largest detuning
        frequency : Hz
            the sine's own frequency
        phase_deg : deg, default 0
            the sine's phase at t = 0
        times : s
            instead of a sine: the rising times of a table, with straight lines between them
        detuning : Hz
            at those times; the first holds before the table, and the last after it
        period : s
            after which the table repeats; if absent, it comes once
        """

class ModeTableKeys(Table):
    def __init__(
        self,
        *,
        file: str | Path,
        columns: Iterable[Any] | None = ...,
        convention: Literal["linac_r_over_q", "circuit_r_over_q", "linac_shunt", "circuit_shunt", "bmad", "elegant", "kick_factor"] | str | None = ...,
        azimuthal: SupportsFloat | str | None = ...,
    ) -> None:
        r"""A file that lists modes by their figures.

        Parameters
        ----------
        file : required
            the table of modes
        columns
            what its columns hold, like `["frequency GHz", "q_loaded", "strength", "skip"]`
        convention
            how the table states a mode's strength: `"linac_r_over_q"`, `"circuit_r_over_q"`, `"linac_shunt"`,
            `"circuit_shunt"`, `"bmad"`, `"elegant"` or `"kick_factor"`
        azimuthal
            m of its modes, if the table does not say
        """

class ShortRangeKeys(Table):
    def __init__(
        self,
        *,
        file: str | Path | None = ...,
        columns: Iterable[Any] | None = ...,
        iris_radius: SupportsFloat | str | None = ...,
        gap: SupportsFloat | str | None = ...,
        period: SupportsFloat | str | None = ...,
        factor: SupportsFloat | str | None = ...,
        slices: SupportsFloat | str | None = ...,
        distributed: bool | None = ...,
    ) -> None:
        r"""The whole wake of a cavity within a bunch, from a table or from the size of its cells.

        Parameters
        ----------
        file
            a table of a point charge's wake
        columns
            what its columns hold, like `["s mm", "Wz V/pC", "skip"]`
        iris_radius : m
            instead of `file`: of a chain of cells, for Bane's formulas
        gap : m
            between two irises
        period : m
            the length of a cell
        factor : default 1
            multiplies the wake
        slices
            of a bunch; if absent, 64 to 256, by the number of macroparticles
        distributed : default False
            whether it deflects all along the cavity, and not only at its centre
        """

class ElementKeys(Table):
    def __init__(
        self,
        *,
        name: str,
        kind: Literal["drift", "quadrupole", "solenoid", "bend", "matrix", "aperture", "marker", "monitor", "phasing", "arc", "trombone", "rotator", "wake"] | str,
        length: SupportsFloat | str | None = ...,
        time: SupportsFloat | str | None = ...,
        gradient: SupportsFloat | str | None = ...,
        k1: SupportsFloat | str | None = ...,
        tilt_deg: SupportsFloat | str | None = ...,
        field: SupportsFloat | str | None = ...,
        ks: SupportsFloat | str | None = ...,
        angle_deg: SupportsFloat | str | None = ...,
        entrance_edge_deg: SupportsFloat | str | None = ...,
        exit_edge_deg: SupportsFloat | str | None = ...,
        half_gap: SupportsFloat | str | None = ...,
        fringe_integral: SupportsFloat | str | None = ...,
        matrix: Iterable[Any] | None = ...,
        radius: SupportsFloat | str | None = ...,
        half_width: SupportsFloat | str | None = ...,
        half_height: SupportsFloat | str | None = ...,
        offset_x: SupportsFloat | str | None = ...,
        offset_y: SupportsFloat | str | None = ...,
        file: str | Path | None = ...,
        columns: Iterable[Any] | None = ...,
        conductivity: SupportsFloat | str | None = ...,
        frequency: SupportsFloat | str | None = ...,
        q_loaded: SupportsFloat | str | None = ...,
        shunt_impedance: SupportsFloat | str | None = ...,
        transverse_impedance: SupportsFloat | str | None = ...,
        factor: SupportsFloat | str | None = ...,
        slices: SupportsFloat | str | None = ...,
        phase_deg: SupportsFloat | str | None = ...,
        tune_x: SupportsFloat | str | None = ...,
        tune_y: SupportsFloat | str | None = ...,
        beta_x: SupportsFloat | str | None = ...,
        beta_y: SupportsFloat | str | None = ...,
        alpha_x: SupportsFloat | str | None = ...,
        alpha_y: SupportsFloat | str | None = ...,
        advance_x_deg: SupportsFloat | str | None = ...,
        advance_y_deg: SupportsFloat | str | None = ...,
        momentum_compaction: SupportsFloat | str | None = ...,
        chromaticity_x: SupportsFloat | str | None = ...,
        chromaticity_y: SupportsFloat | str | None = ...,
    ) -> None:
        r"""A drift, a magnet, a matrix or another part of the route that is no cavity.

        Parameters
        ----------
        name : required
            the name by which paths and lines mention it
        kind : required
            what it is: `"drift"`, `"quadrupole"`, `"solenoid"`, `"bend"`, `"matrix"`, `"aperture"`, `"marker"`,
            `"monitor"`, `"phasing"`, `"arc"`, `"trombone"`, `"rotator"` or `"wake"`
        length : m, only for drift or quadrupole or solenoid or bend or matrix or aperture or phasing or wake
            along the path; only a drift's may be negative
        time : s, only for matrix or phasing
            instead of `length`: the reference particle's flight time through this element alone
        gradient : T/m, only for quadrupole
            ∂B_y/∂x. A positive one focuses a positive charge in x
        k1 : 1/m^2, only for quadrupole or bend
            the focusing strength; a positive one focuses in x. In a quadrupole it replaces `gradient`, and is
            meant for the reference particle's first passage
        tilt_deg : deg, default 0, only for quadrupole or bend
            rotation about the axis, from x towards y
        field : T, only for solenoid
            B_z
        ks : 1/m, only for solenoid
            instead of `field`: qB_z/p on the reference particle's first passage
        angle_deg : deg, only for bend or rotator
            a positive one bends towards −x, or rotates the beam from x towards y
        entrance_edge_deg, exit_edge_deg : deg, default 0, only for bend
            the angles of the pole faces: 0 for a sector magnet, and half of `angle_deg` for a rectangular one
        half_gap : m, default 0, only for bend
            half the distance between the poles
        fringe_integral : default 0, only for bend
            MAD's FINT; needs `half_gap`
        matrix : only for matrix
            4 × 4 map of (x, x′, y, y′), or 6 × 6 with (z, δ)
        radius : m, only for aperture or wake
            of a round opening, or of a resistive pipe
        half_width, half_height : m, only for aperture
            of a rectangular opening, in x and in y; if one is absent, that plane is open
        offset_x, offset_y : m, default 0, only for aperture or wake
            shift of its axis
        file : only for wake
            a table of a point charge's wake
        columns : only for wake
            what its columns hold, like `["s mm", "Wz V/pC", "skip"]`
        conductivity : S/m, only for wake
            of a pipe with a `radius` and a `length`
        frequency : Hz, only for wake
            of a resonator
        q_loaded : only for wake
            its Q
        shunt_impedance : Ohm, only for wake
            its peak impedance, which is half of a mode's (R/Q) Q
        transverse_impedance : Ohm/m, only for wake
            its peak dipole impedance
        factor : default 1, only for wake
            multiplies the wake
        slices : only for wake
            of a bunch; if absent, 64 to 256, by the number of macroparticles
        phase_deg : deg, only for phasing
            the phase at which the reference particle is to meet the next cavity
        tune_x, tune_y : only for arc
            the betatron tunes of the whole ring
        beta_x, beta_y : m, only for arc or trombone
            Twiss β in the middle of the straight, or at the trombone
        alpha_x, alpha_y : default 0, only for trombone
            Twiss α at the trombone
        advance_x_deg, advance_y_deg : deg, default 0, only for trombone
            the betatron phase that it adds
        momentum_compaction : only for arc
            α_c of the whole ring
        chromaticity_x, chromaticity_y : default 0, only for arc
            dQ/dδ of the whole ring
        """

class RouteKeys(Table):
    def __init__(
        self,
        *,
        path: Iterable[Any] | None = ...,
        multipass: Iterable[Any] | None = ...,
        file: str | Path | Sequence[str | Path] | None = ...,
        line: str | Sequence[str] | None = ...,
        set: Any | None = ...,
        q_factor: SupportsFloat | str | None = ...,
        frequency_spread: SupportsFloat | str | None = ...,
        q_spread: SupportsFloat | str | None = ...,
        polarization_spread_deg: SupportsFloat | str | None = ...,
        seed: SupportsFloat | str | None = ...,
    ) -> None:
        r"""The way that the beam takes.

        Parameters
        ----------
        path
            the names of cavities, elements and lines, in the order in which the beam meets them. `"4*name"`
            repeats one
        multipass
            the lines, of the deck or of an elegant lattice, that are one piece of hardware however often they
            are taken. Any other mention of a cavity makes a new cavity
        file
            instead of `path`: a lattice of elegant or Bmad, a file from `import`, a TFS table of MAD-X, or a
            table of matrices. A list of them is taken in turn, and their cavities of the same name are one
            piece of hardware
        line
            the line of that file to use; if absent, the one that the file uses, or else its last. A list names
            one for each file, or several of one file
        set
            new values for variables of a Bmad or elegant file, and for its elements' parameters, like `{ kq =
            1.5, q1.tilt = 0.1 }`
        q_factor : default 1
            multiplies the loaded Q of all modes that start empty and are not driven, the deck's too
        frequency_spread : Hz
            as in `[[cavity]]`, for the cavities of a lattice file that the deck does not replace
        q_spread
            as in `[[cavity]]`, for the cavities of a lattice file that the deck does not replace
        polarization_spread_deg : deg
            as in `[[cavity]]`, for the cavities of a lattice file that the deck does not replace
        seed
            as in `[[cavity]]`, for the cavities of a lattice file that the deck does not replace
        """

class RingKeys(Table):
    def __init__(
        self,
        *,
        turns: SupportsFloat | str,
        harmonic: SupportsFloat | str | None = ...,
        revolution_time: SupportsFloat | str | None = ...,
        kinetic_energy: SupportsFloat | str | None = ...,
        chromatic: bool | None = ...,
        energy_loss: SupportsFloat | str | None = ...,
        damping_time_x: SupportsFloat | str | None = ...,
        damping_time_y: SupportsFloat | str | None = ...,
        damping_time_z: SupportsFloat | str | None = ...,
        feedback_time_x: SupportsFloat | str | None = ...,
        feedback_time_y: SupportsFloat | str | None = ...,
        feedback_time_z: SupportsFloat | str | None = ...,
        geometric_emittance_x: SupportsFloat | str | None = ...,
        geometric_emittance_y: SupportsFloat | str | None = ...,
        energy_spread: SupportsFloat | str | None = ...,
        start: Literal["settled", "empty"] | str | None = ...,
        seed: SupportsFloat | str | None = ...,
        record_every: SupportsFloat | str | None = ...,
    ) -> None:
        r"""Closes the route, so that the beam goes round it.

        Parameters
        ----------
        turns : required
            how many each bunch makes
        harmonic
            periods of the lowest RF frequency in one turn; if absent, the nearest to the route's flight time
        revolution_time : s
            instead of `harmonic`: the time of one turn
        kinetic_energy : eV
            of the design particle; if absent, the beam's
        chromatic : default False
            if `true`, each magnet acts at each particle's own energy; otherwise the optics are linear
        energy_loss : eV, default 0
            what a particle radiates in one turn
        damping_time_x, damping_time_y, damping_time_z : s
            of the betatron and synchrotron amplitudes; if absent, that plane is undamped
        feedback_time_x, feedback_time_y, feedback_time_z : s
            the damping time of a bunch-by-bunch feedback, which acts on each bunch's centre alone
        geometric_emittance_x, geometric_emittance_y : m, default 0
            rms, to which radiation leads. Unlike the beam's, they are not normalised
        energy_spread : default 0
            rms of δ, to which radiation leads
        start : default "settled"
            `"settled"` begins at the equilibrium; `"empty"` with modes that no beam has filled
        seed : default 0
            seed of the quantum excitation
        record_every
            adds the bunches' rows of every such turn to the history, which by default thins them out
        """

class ArcKeys(Table):
    def __init__(
        self,
        *,
        time: SupportsFloat | str,
        matrix: Iterable[Any],
    ) -> None:
        r"""The way back from the last cavity's exit to the first one's entrance, for one further pass.

        Parameters
        ----------
        time : s, required
            the reference particle's, from crossing z = 0 to crossing it again
        matrix : required
            4 × 4 map of (x, x′, y, y′), or 6 × 6 with (z, δ)
        """

class ProbeKeys(Table):
    def __init__(
        self,
        *,
        position: SupportsFloat | str,
        frequency: SupportsFloat | str | None = ...,
    ) -> None:
        r"""A plane at which a harmonic of the beam's current is measured.

        Parameters
        ----------
        position : m, required
            z of the plane, along the path
        frequency : Hz
            of the harmonic; if absent, the beam's
        """

class OutputKeys(Table):
    def __init__(
        self,
        *,
        every_steps: SupportsFloat | str | None = ...,
    ) -> None:
        r"""What goes into the history.

        Parameters
        ----------
        every_steps
            steps between rows of the history; if absent, it is chosen
        """

class CheckpointKeys(Table):
    def __init__(
        self,
        *,
        every_steps: SupportsFloat | str | None = ...,
        every: SupportsFloat | str | None = ...,
        keep: SupportsFloat | str | None = ...,
    ) -> None:
        r"""When checkpoints are written, and how many stay.

        Parameters
        ----------
        every_steps
            steps between checkpoints
        every : s
            wall time between checkpoints; 30 min if neither key is given
        keep : default 2
            how many of the newest stay
        """

class ThresholdKeys(Table):
    def __init__(
        self,
        *,
        max_current: SupportsFloat | str | None = ...,
        tolerance: SupportsFloat | str | None = ...,
        method: Literal["auto", "linear", "tracking"] | str | None = ...,
    ) -> None:
        r"""The search for the threshold of beam break-up, or of a ring.

        Parameters
        ----------
        max_current : A, default 10
            the search gives up above this current
        tolerance : default 0.001
            relative, of the threshold
        method : default "auto"
            for a ring: `"linear"`, `"tracking"`, or `"auto"` for the first where it holds
        """
