"""The plain arrays on which the kernels work. This module needs NumPy alone.

Momenta u are in units of mc, kinetic energies in mc², and potentials are scaled to match: qA/mc and qφ/mc².
The clock counts steps of length h from the moment when the first slot's centre is at the start of the route, and a
tick is half a step. Fields that are declared as `saved` are the run's state, and checkpoints are written from them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.kernel.records import INDEX, REAL, real, record, whole
from sympim_mpi.kernel.rf.layout import PORT_ARRAYS
from sympim_mpi.kernel.thick.layout import FIELD_ARRAYS, LANES, SPAN

NEVER = 2**61  # a step that no run reaches
FRACTIONS = 1024  # the queue tells this many moments apart within one step
MODE_GROUP = 16  # each cavity's modes start at a multiple of this, on every processor
USUAL_SLICES, MOST_SLICES = 64, 4096  # of a bunch in a passage map; the first are enough to follow its wake
SAMPLES_PER_OCTAVE = 16  # pairs of turns that a ring records while the number of turns doubles

# What the loop is asked to do.
ADVANCE, RECORD, COLUMN, SEND = range(4)
# Why it returns. From NOT_FINITE on, the run cannot go on.
PAUSED, FINISHED, BUFFERS_FULL, SCHEDULE_EMPTY, POOL_FULL, UNBALANCED = range(6)
NOT_FINITE, NOT_CONVERGED, OVERDUE, MPI_FAILED = range(6, 10)

# Where a leg of the route ends: in a section of thick cavities, at a passage map, or at a monitor.
SECTION, PASSAGE, MONITOR = range(3)
# The kinds of element.
DRIFT, QUADRUPOLE, SOLENOID, MATRIX, FOCUSING, DELAY, ROUND_APERTURE, RECTANGULAR_APERTURE, PROBE, RADIATION = range(10)
MULTIPOLE = 10
# The kinds of plane within a section.
GAP_PLANE, PROBE_PLANE = range(2)

# A step's message holds a flag for the integrator, a flag for each thick cavity, the kicks to their modes, and a
# report on each bunch that is being stepped. The real and imaginary current at each probe end such a report.
DIVERGENCE_FLAG, MESSAGE_HEAD = range(2)
STILL_INSIDE, HAS_LOSSES, STEP_CURRENTS = range(3)
# The report on a transport: particles held and lost, and then sums of weight × (γ − 1) or weight × u.
HELD, LOST, LOST_KINETIC, LOST_UX, LOST_UY, KINETIC, GIVEN, RADIATED, TRANSPORT_CURRENTS = range(9)

# A history row holds these, then the energy of each mode, then the row of each port.
HISTORY_COLUMNS = (
    "time_s", "beam_energy_J", "injected_energy_J", "extracted_energy_J", "lost_energy_J",
    "dissipated_energy_J", "supplied_energy_J", "radiated_energy_J",
)  # fmt: skip
# A row for a bunch at a monitor holds these, then the real and imaginary RF current at each probe.
BUNCH_COLUMNS = (
    "slot", "pass", "charge_C", "x_m", "y_m", "px_eV", "py_eV", "time_s", "kinetic_energy_eV",
    "sigma_x_m", "sigma_y_m", "sigma_t_s", "energy_spread_eV", "emittance_x_m", "emittance_y_m",
)  # fmt: skip
MOMENTS = 12  # the most sums that the ranks join at once for such a row
SLICE_MOMENTS, SLICE_KICKS = 10, 20  # values for each slice of a bunch; kernel/passage.py names them

SETUP = record(
    variational=whole("1 for the variational integrator"),
    continuous=whole("1 if the bunches are the periods of a continuous beam"),
    cavities=whole("how many there are"),
    thick_cavities=whole("how many of them are thick; these come first"),
    modes=whole("how many there are, without the padding of their groups"),
    probes=whole("how many there are"),
    ports=whole("how many there are"),
    kicks_at=whole("where the kicks to the modes start in a step's message"),
    reports_at=whole("where the reports on the bunches start in it"),
    every=whole("steps between rows of the history, at first"),
    row_limit=whole("the interval doubles whenever the run has lasted this many intervals"),
    delay_every=whole("steps of the clock between rows while the modes wait for a delayed train"),
    max_steps=whole("the run ends when it has taken this many"),
    last_step=whole("the run ends at this step of the clock"),
    macroparticles=whole("in a new bunch, on all ranks"),
    template_count=whole("in a new bunch, on this rank"),
    template_stride=whole("the length of a row of the template"),
    capacity=whole("one bunch's room in the pool"),
    stride=whole("the length of a row of the pool"),
    places=whole("for how many bunches the pool has room"),
    scheduled=whole("how many bunches the schedule holds"),
    row_room=whole("rows that the history's buffer can hold"),
    bunch_row_room=whole("rows that the monitors' buffer can hold"),
    step=real("s", "h"),
    light_step=real("m", "c h"),
    delay=real("s", "the time of the first slot"),
    charge_over_mc=real("1/(T m)", "q/mc"),
    rest_energy=real("eV", "mc²"),
    rest_voltage=real("V", "mc²/|q|"),
    solenoid=real("1/m", "qB/2mc of the uniform field"),
    template_energy=real("mc²", "the mean kinetic energy of a new bunch"),
)
RING = record(
    steps=whole("in one revolution; 0 if the route does not close"),
    monitors=whole("in one turn"),
    every=whole("turns between further rows of the monitors, or 0"),
    damps=whole("1 if radiation damps or excites, by the matrices in `radiation`"),
    key=whole("from which its random numbers follow", dtype=np.uint64),
    turn_time=real("s", "the design particle's time at the last monitor"),
    kinetic=real("mc²", "the design particle's γ − 1"),
)
# All that changes and is the same on every rank.
STATE = record(
    step=whole("the clock", saved=True),
    steps=whole("steps taken; a bunch's passage through a map counts as one", saved=True),
    recorded=whole("the clock at the latest row of the history", saved=True),
    recorded_steps=whole("the steps taken by then", saved=True),
    next_slot=whole("the first slot whose bunch has not been made", saved=True),
    lost=whole("macroparticles lost so far", saved=True),
    initial_energy=real("J", "in the modes, when the run began", saved=True),
    injected=real("J", "kinetic energy of all new bunches, and what elements have added", saved=True),
    extracted=real("J", "kinetic energy of the bunches that left before the latest step", saved=True),
    leaving=real("J", "kinetic energy of those that left in it", saved=True),
    lost_energy=real("J", "kinetic energy of the lost particles", saved=True),
    radiated=real("J", "as synchrotron radiation", saved=True),
    waiting_energy=real("J", "kinetic energy of the bunches in the queue", saved=True),
)
# Derived or local to a rank.
WORK = record(
    status=whole("a reason to return that has come up within an event"),
    culprit=whole("the leg at which a bunch was overdue, or the code with which MPI failed"),
    epoch=whole("counts evaluations of the thick fields, each at one tick"),
    tick=whole("that of the present epoch"),
    opened=whole("cells whose coefficients have been made in this epoch"),
    active=whole("bunches that are being stepped"),
    waiting=whole("bunches in the queue"),
    free=whole("places in the pool that hold no bunch"),
    kept=whole("the place of the last bunch that left, or −1"),
    next_scheduled=whole("the next entry of the schedule"),
    rows=whole("in the history's buffer"),
    bunch_rows=whole("in the monitors' buffer"),
    allreduce_time=real("s", "spent in MPI"),
)
MPI = record(
    allreduce=whole("the address of MPI_Allreduce"),
    wtime=whole("the address of MPI_Wtime"),
    comm=whole("the communicator's handle"),
    double=whole("MPI_DOUBLE"),
    sum=whole("MPI_SUM"),
    max=whole("MPI_MAX"),
    size=whole("how many ranks there are"),
)

# A leg is a transport through some elements, and the stop at its end.
LEG = record(
    stop=whole("SECTION, PASSAGE or MONITOR"),
    first=whole("its first element"),
    last=whole("one past its last element"),
    straight=whole("1 if a bunch on its way has a place along z, which it has not in an arc"),
    position=real("m", "z of the stop's plane"),
    section=whole("a section's lists of spans"),
    lead_in=real("m", "how far before that plane a macroparticle first touches a field"),
    entrance=real("m", "z before which a particle that moves backwards is lost"),
    exit=real("m", "z of the plane from which the next leg starts"),
    finish=real("m", "z beyond which a macroparticle has left the fields"),
    merge=real("m", "if its head is beyond this z when its tail leaves, the bunch is stepped on into the next leg"),
    cavity=whole("a passage's cavity"),
    values=whole("where the coefficients of its map start"),
    reference=real("m, m, 1, 1, mc²", "x, y, u_x, u_y and γ − 1 about which they hold", dtype=(np.float64, 5)),
    slice_time=real("s", "the longest slice that resolves the cavity's modes"),
    offset_range=real("1/m²", "one over the square of the offset up to which the map holds"),
    energy_range=real("1/(mc²)²", "the same for the deviation from the reference's energy"),
    final=whole("1 for the monitor at the end of the route"),
    lag=real("s", "by how much the clock is ahead of the true time at a monitor"),
)
ELEMENT = record(
    kind=whole("DRIFT, QUADRUPOLE, …"),
    values=whole("where a matrix's entries start; or a probe's number"),
    length=real("m", "of the element; for a probe, how far ahead its plane lies"),
    time=real("s", "a fixed flight time; for a probe, what to add to the clock for the true time"),
    strength=real("1/m², 1/m or mc²", "a quadrupole's q ∂B_y/∂x / mc, a solenoid's qB/2mc, or the energy radiated"),
    cosine=real("1", "of a quadrupole's tilt"),
    sine=real("1", "of a quadrupole's tilt"),
    arrival=real("s", "when the reference particle reaches a matrix, after its slot's time"),
    momentum=real("mc", "the reference particle's there"),
    speed=real("m/s", "the reference particle's there"),
    x=real("m", "an aperture's centre"),
    y=real("m", "an aperture's centre"),
    half_width=real("m", "of an aperture, or its radius"),
    half_height=real("m", "of an aperture"),
)
PLANE = record(
    kind=whole("GAP_PLANE or PROBE_PLANE"),
    first=whole("its first element"),
    last=whole("one past its last element"),
    acts=whole("0 if a gap holds only drifts and probes"),
    start=real("m", "z where a gap begins"),
    end=real("m", "z where it ends"),
)
# A phase per tick is turns + turns_low, which keeps its accuracy over any number of ticks.
HARMONIC = record(
    frequency=real("Hz", "at which a probe measures"),
    turns=real("1", "its phase per tick"),
    turns_low=real("1", "the rest of that"),
)
CAVITY = record(
    first_mode=whole("its first mode"),
    last_mode=whole("one past its last mode"),
    first_port=whole("its first port"),
    last_port=whole("one past its last port"),
    thick=whole("1 if particles are stepped through it"),
    overdamped=whole("1 if it has a circuit with Q ≤ ½"),
    fastest_decay=real("1/s", "the largest 1/τ among its modes"),
    round=whole("1 if its wall is round"),
    x=real("m", "of its axis"),
    y=real("m", "of its axis"),
    half_width=real("m", "inside its wall, or the wall's radius"),
    half_height=real("m", "inside its wall"),
    series_radius=real("m", "out to which its fields hold; 0 if they do up to the wall"),
    beyond_series=real("1", "1 once a particle of this rank has been further out in it", saved=True),
    epoch=whole("for which `present_p` and the like were last made"),
    tick=whole("at which its amplitudes stand", saved=True),
    offset=real("s", "how long after that tick they stand", saved=True),
    load=real("J", "what its loads had taken when the latest period of a continuous beam began", saved=True),
    period_load=real("J", "what they took in the period before", saved=True),
    worst_offset=real("1", "the largest mean square offset that its map has met, over the range's", saved=True),
    worst_energy=real("1", "the same for the deviation in energy", saved=True),
    worst_slice=real("1", "the longest slice that its map has met, over what resolves its modes", saved=True),
)
# One array for each of these, so that a group of modes is one vector. The amplitude is a = p + ix = P + iωQ.
MODE_VALUES = {
    "mode_p": real("√J", "P, at the cavity's time", saved=True),
    "mode_x": real("√J", "ωQ, at the cavity's time", saved=True),
    "dissipated": real("J", "given to the load until then", saved=True),
    "supplied": real("J", "had from the generator until then", saved=True),
    "present_p": real("√J", "P, at the time that was last asked for"),
    "present_x": real("√J", "ωQ, at that time"),
    "present_dissipated": real("J", "given to the load until that time"),
    "present_supplied": real("J", "had from the generator until that time"),
    "strengths": real("√J/(T m)", "the factor on the mode's field in qA/mc or qφ/mc², at that time"),
    "omega": real("rad/s", "2πf; 0 for a curl-free mode"),
    "per_omega": real("s", "1/ω, or 0 for a curl-free mode"),
    "damping": real("1/s", "1/τ = ω/2Q"),
    "ringing": real("Hz", "the frequency of free motion, which in a circuit is f √(1 − 1/4Q²)"),
    "turns": real("1", "the phase per tick at that frequency"),
    "turns_low": real("1", "the rest of that, as for a probe"),
    "skew": real("1", "1/τω′ of a circuit that rings at ω′; otherwise 0"),
    "stretch": real("1", "ω/ω′ of such a circuit; otherwise 1"),
    "strength_per_p": real("1/(T m)", "q/mc² for a curl-free mode"),
    "strength_per_x": real("s/(T m)", "q/mcω for a resonant mode"),
    "resonant": real("1", "1; or 0 for a curl-free mode, which holds only the charge of the latest step"),
    "loaded": real("1", "1; or 0 for a mode that is held at its voltage whatever the beam takes"),
    "step_tangent": real("1", "tan θ/2, for the angle θ of one step's rotation beyond whole half turns"),
    "step_sine": real("1", "sin θ"),
    "step_sign": real("1", "−1 for an odd number of half turns, and otherwise 1"),
    "step_decay": real("1", "exp(−h/τ) − 1"),
}

SCHEDULE = record(
    step=whole("at which a bunch is to be made"),
    slot=whole("its place in the train"),
    origin=whole("the step at which its slot is at the start of the route"),
    charge=real("C", "with its sign and its jitter"),
    x=real("m", "its jitter in x"),
    y=real("m", "its jitter in y"),
    delay=real("steps", "its jitter in time"),
)
BUNCH = record(
    slot=whole("its place in the train", saved=True),
    origin=whole("the step from which its particles' times count", saved=True),
    leg=whole("the leg that it is on", saved=True),
    passes=whole("how many monitors it has passed", saved=True),
    inside=whole("1 while it is being stepped", saved=True),
    entered=real("m", "z of the cavity to which it was last sent; it has passed all gaps before that", saved=True),
    due=whole("the step for which it waits, or at which it left", saved=True),
    fraction=whole("where in that step it arrives, in FRACTIONS", saved=True),
    head=real("s", "its first particle's arrival at the stop, after its origin", saved=True),
    tail=real("s", "its last particle's", saved=True),
    charge=real("C", "when it was made, with its sign", saved=True),
    energy=real("J", "kinetic, while it waits", saved=True),
    lost_kinetic=real("mc²", "Σ weight × (γ − 1) of its lost particles", saved=True),
    lost_ux=real("mc", "Σ weight × u_x of them", saved=True),
    lost_uy=real("mc", "Σ weight × u_y of them", saved=True),
    count=whole("its particles on this rank"),
    uneven=whole("1 if losses have left the ranks with uneven shares of it"),
)
WAITING = record(
    moment=whole("due × FRACTIONS + fraction"),
    slot=whole("which decides between equal moments"),
    place=whole("of the bunch in the pool"),
)

ARRAYS: dict[str, np.dtype[Any]] = {
    "setup": SETUP, "state": STATE, "work": WORK, "mpi": MPI,
    # The route. `span_ranges` has the begin and the end of each list of each section.
    "legs": LEG, "elements": ELEMENT, "matrices": REAL, "harmonics": HARMONIC, "map_values": LANES,
    "spans": SPAN, "span_ranges": INDEX, "planes": PLANE, "near": INDEX, "hints": INDEX, **FIELD_ARRAYS,
    "ring": RING, "radiation": REAL,
    # The modes. `mode_places` lists them in the order of the results.
    "cavities": CAVITY, "mode_places": INDEX, **dict.fromkeys(MODE_VALUES, REAL), **PORT_ARRAYS,
    # The beam. Each place in the pool is free, kept, in the queue, or among the active ones.
    "template": REAL, "pool": REAL, "bunches": BUNCH, "currents": REAL, "schedule": SCHEDULE,
    "free": INDEX, "queue": WAITING, "active": INDEX,
    # What the ranks send, each with the buffer in which they receive its sum.
    "message": REAL, "reply": REAL, "sums": REAL, "totals": REAL, "slice_sums": REAL, "slice_totals": REAL,
    "slice_kicks": REAL, "history": REAL, "bunch_history": REAL, "column": REAL,
}  # fmt: skip
SINGLE_RECORDS = ("ring", "setup", "state", "work", "mpi", "watch")
_NUMBERS = {name: number for number, name in enumerate(ARRAYS)}


class Arrays:
    """The arrays in ARRAYS as attributes, with the table of their addresses that kernels take."""

    def __init__(self) -> None:
        self.__dict__["addresses"] = np.zeros((2, len(ARRAYS)), np.int64)  # where each begins and ends
        for name, dtype in ARRAYS.items():
            setattr(self, name, np.zeros(() if name in SINGLE_RECORDS else 0, dtype))

    def __setattr__(self, name: str, array: NDArray[Any]) -> None:
        if array.dtype != ARRAYS[name] or not array.flags.c_contiguous:
            raise TypeError(f"{name} must be a contiguous array of {ARRAYS[name]}")
        self.__dict__[name] = array
        address = array.ctypes.data
        self.addresses[:, _NUMBERS[name]] = address, address + array.nbytes

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)  # only tells type checkers that attributes are made at run time
