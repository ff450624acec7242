"""The arrays of the RF system. This module needs NumPy alone.

A port works in its generator's frame: on b = a e^{−iω_g t}/orientation, in which a voltage's angle is the deck's
phase. A wave s carries the power |s|²/2. Times are seconds on the deck's clock, which starts before a train's delay.
"""

import numpy as np

from sympim_mpi.kernel.records import INDEX, REAL, Field, Structure, array, integer, real, record, single

# The accounts of a port. The last is the work Re(s* κ·b) of the equivalent current source, for the run's ledger.
FLOWS = ("forward", "reflected", "output", "dissipated", "beam")
FORWARD, REFLECTED, OUTPUT, WALLS, BEAM, SOURCE = range(6)
ACCOUNTS = 6
# What a port follows in time.
PULSE, FEED_FORWARD, MICROPHONICS = range(3)
SCHEDULES = 3
# The vectors over the modes of a port: ω − ω_g, the walls' damping rate, κ of the two ports, and volts per amplitude.
DETUNINGS, WALL_RATES, INLET, OUTLET, VOLTS_REAL, VOLTS_IMAGINARY = range(6)
# A port's part of a history row holds these, then the power of each of the FLOWS, then the energy of each.
PORT_COLUMNS = ("real_voltage", "imaginary_voltage", "detuning", "stored", "initial", "saturated_time", "peak_power")
PORT_ROW = len(PORT_COLUMNS) + 2 * len(FLOWS)

SHORTEST_LEVEL = 0.25  # radians of the fastest motion in the shortest tabulated interval; a series does the rest
MOST_TERMS = 12  # of that series
LEVEL_MATRICES = 8  # real and imaginary parts of the propagator, and of the three quadratic forms of energy


def _complex(unit: str, meaning: str, *, saved: bool = False) -> Field:
    return real(unit, meaning, saved=saved, dtype=np.complex128)


def _accounts(unit: str, meaning: str, *, saved: bool = False) -> Field:
    return real(unit, meaning, saved=saved, dtype=(np.float64, ACCOUNTS))


PORT = record(
    count=integer("number of its modes; the first is the one that the feedback measures"),
    size=integer("length of a vector over them: 1 for one mode, else whole groups of lanes with two to spare"),
    has_outlet=integer("1 if there is a second port; its wave is then what is probed, and otherwise the first mode"),
    members=integer("where its modes' numbers start in `modes`"),
    vectors=integer("where its vectors start in `tables`"),
    mixing=integer("where the walls' damping between modes starts there, or −1"),
    levels=integer("number of tabulated intervals, each twice the one before"),
    first_level=integer("where their matrices start there"),
    field=integer("where its amplitudes start in `fields`: real and imaginary parts, now and at the latest event"),
    fastest=real("1/s", "a bound on the rate at which b changes"),
    drive=real("1", "the generator's phase per tick, in turns"),
    drive_low=real("1", "the remainder of that, in turns"),
    omega=real("1/s", "the generator's angular frequency"),
    orientation=_complex("1", "the direction of a that is on crest, at tick 0"),
    clock_start=real("s", "the deck's time at tick 0 of its cavity's clock"),
    longest_back=real("s", "the furthest that its modes are run backwards, in which a decay becomes a growth"),
    first_piece=integer("where each schedule starts in `pieces`", dtype=(np.int64, SCHEDULES)),
    pieces=integer("number of each schedule's pieces", dtype=(np.int64, SCHEDULES)),
    period=real("s", "after which each schedule repeats, or 0", dtype=(np.float64, SCHEDULES)),
    gain=real("√W/V", "the wave that the feedback adds for an error of the voltage; 0 without feedback"),
    integral_rate=real("1/s", "one over the integral time"),
    sample_time=real("s", "the interval over which the error is averaged, and the correction then held"),
    line=integer("where its delay line starts in `delay_lines`"),
    line_length=integer("the whole samples in the delay, and one more"),
    older_share=real("1", "the fraction of a sample in the delay"),
    largest_wave=real("√W", "the amplifier's limit"),
    design_voltage=_complex("V", "what errors refer to where there is no set point"),
    slot_time=real("s", "from one slot of the train to the next; infinite for a single bunch"),
    cycle=integer("slots after which the train's pattern, or a ring's fill, repeats"),
    train_time=real("s", "from the first slot to the end of the last"),
    filling_time=real("s", "powers are shown as means between bunches only if those are closer than this"),
)

# A schedule is a list of these. Nothing but the set point changes within one, so the motion there is exact.
PIECE = record(
    end=real("s", "when it ends"),
    on=integer("whether the generator is on"),
    value=_complex("√W or 1/s", "the wave without feedback, or the detuning"),
    set_point=_complex("V", "the voltage to hold, at the piece's end"),
    slope=_complex("V/s", "the set point's rate of change"),
)

# An event is the end of a piece, or a sample of the feedback.
CONTROL = record(
    next_event=real("s", "the time of the next event", saved=True),
    piece=integer("the present piece of each schedule", saved=True, dtype=(np.int64, SCHEDULES)),
    cycle=integer("how often each schedule has been completed", saved=True, dtype=(np.int64, SCHEDULES)),
    wave=_complex("√W", "the incident wave", saved=True),
    detuning=real("1/s", "what microphonics add to each mode's ω", saved=True),
    closed=integer("whether the feedback is at work", saved=True),
    closed_at=real("s", "when it began", saved=True),
    samples=integer("samples taken since then", saved=True),
    error=_complex("V s", "the integral of the error since the latest sample", saved=True),
    integral=_complex("V s", "the integrator", saved=True),
    correction=_complex("√W", "the feedback's share of the wave", saved=True),
    saturated=integer("whether the amplifier is at its limit", saved=True),
    saturated_time=real("s", "how long it has been there in all", saved=True),
    peak_power=real("W", "the highest forward power so far", saved=True),
    energies=_accounts("J", "what has flowed since the start", saved=True),
    probed=_complex("√W s", "the integral of what is probed since the latest reading", saved=True),
)
DELAYED = record(error=_complex("V", "a sample on its way to the amplifier", saved=True))

# A reading is taken when the first bunch of a slot comes, so that two readings span whole periods of a train.
METER = record(
    readings=integer("number of readings so far", saved=True),
    waited=integer("1 once the port has been moved on from the start", saved=True),
    initial=real("J", "the energy in the port's modes at the start", saved=True),
    stored=real("J", "their energy before the latest kick", saved=True),
    origin=real("s", "the start of the first slot's window of time", saved=True),
    next_window=real("s", "the start of the next one", saved=True),
    time=real("s", "when the latest reading was taken", saved=True),
    interval=real("s", "the time since the one before", saved=True),
    energies=_accounts("J", "the accounts at that reading", saved=True),
    powers=_accounts("W", "the mean powers over that interval", saved=True),
    mean_probed=_complex("√W", "the mean of what is probed over it", saved=True),
    voltage=_complex("V", "the voltage at the latest reading within the train", saved=True),
    next_cycle=integer("the slot with which the next cycle of the train begins", saved=True),
    cycle_time=real("s", "the time of the first reading in the present cycle", saved=True),
    cycle_energies=_accounts("J", "the accounts then", saved=True),
    train_powers=_accounts("W", "the mean powers over the cycle before it", saved=True),
    errors=integer("number of readings at which there was a voltage to compare with", saved=True),
    amplitude_squares=real("1", "the sum of the squares of the voltage's relative error", saved=True),
    amplitude_peak=real("1", "the largest such error, with its sign", saved=True),
    phase_squares=real("rad²", "the sum of the squares of the phase's error", saved=True),
    phase_peak=real("rad", "the largest such error, with its sign", saved=True),
)

# What the latest motion left. It is derived from the state, so no checkpoint holds it.
MOTION = record(
    ahead=integer("whether `controls_ahead` follows from the present state"),
    ahead_time=real("s", "the time of the event at which it stands"),
    wave=_complex("√W", "the incident wave at its end, in the frame of a"),
    tick=integer("the tick of the latest time for which the frame was worked out"),
    offset=real("s", "how long after that tick it lies"),
    frame=_complex("1", "a/b at that time; 0 until it has been worked out"),
    past_event=integer("whether the motion went past an event"),
    kicked=real("J", "the energy in the modes when it began"),
    energies=_accounts("J", "what flowed after the latest event or the start"),
    error=_complex("V s", "the integral of the error over the same time"),
    probed=_complex("√W s", "the integral of what is probed over it"),
    saturated_time=real("s", "the part of that time at the amplifier's limit"),
    detuning=real("1/s", "that for which one mode's next two figures were last worked out"),
    inverse=_complex("s", "1/λ, where λ = i(ω − ω_g) − 1/τ"),
    energy_time=real("s", "τ/2; 0 until it has been worked out"),
)

# What is done while no bunch comes: one port's transients get rows of the history, and all ports keep up.
WATCH = record(
    cavity=integer("its cavity"),
    spacing=real("steps", "between those rows at first; 0 for no such rows"),
    start=real("steps", "when its pulse begins, or the run"),
    length=real("steps", "of its pulse"),
    period=real("steps", "of its pulse, or 0"),
    most_rows=integer("how many such rows a run gets"),
    rows=integer("how many it has had", saved=True),
    is_due=integer("1 if the clock stands at one that has not been recorded", saved=True),
    idle_tick=integer("to which the cavities were last taken without a bunch", saved=True),
    latest_kick=integer("the step at which a bunch had last been in its cavity then", saved=True),
    longest_idle=integer("steps without a bunch after which the cavities are taken on; 0 if they need never be"),
)


class PortArrays(Structure):
    """The ports of all cavities, with their generators and meters.

    `controls` and `delay_lines` stand at the time of their cavity. Their twins stand at the last event before the time
    that was last looked at, so that looking never changes a run, and looking twice does not cost twice.
    """

    ports = array(PORT)
    modes = array(INDEX)
    tables = array(REAL)
    pieces = array(PIECE)
    controls = array(CONTROL)
    delay_lines = array(DELAYED)
    meters = array(METER)
    controls_ahead = array(CONTROL)
    delay_lines_ahead = array(DELAYED)
    motions = array(MOTION)
    fields = array(REAL)
    scratch = array(REAL)
    watch = single(WATCH)


def scratch_needed(size: int) -> int:
    """Room for the terms of the series, with their wall losses and their two emitted waves, and for a product."""
    return (MOST_TERMS + 1) * (4 * size + 4) + 8 * size
