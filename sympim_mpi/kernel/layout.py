"""The plain arrays on which the kernels work, in structures of one subject each. This module needs NumPy alone.

mode_layout.py has the units and the clock. Fields that are declared as `saved` are the run's state, and checkpoints are
written from them. The particles and the working arrays are each rank's own. Of the rest, every rank has a copy.
"""

import numpy as np

from sympim_mpi.kernel.mode_layout import CONSTANTS, ModeArrays
from sympim_mpi.kernel.records import (
    INDEX,
    LANES,
    REAL,
    WIDTH,
    Structure,
    array,
    integer,
    plain_record,
    real,
    record,
    single,
)
from sympim_mpi.kernel.thick.layout import FieldArrays

NEVER = 2**61  # a step that no run reaches
SUBSTEP_BITS = 10
SUBSTEPS = 2**SUBSTEP_BITS  # in one step; events are put in order by them
USUAL_SLICES, MOST_SLICES = 64, 4096  # of a bunch at a stop; the first are enough to follow its wake
NONE = -1  # for a place, a leg or a cavity
SPLIT = -1  # the owner of a bunch of which every rank has a part

# What the loop is asked to do.
ADVANCE, RECORD, COLUMN, SEND, RELIST = range(5)
# Why it returns. From NOT_FINITE on, the run cannot go on.
PAUSED, FINISHED, BUFFERS_FULL, SCHEDULE_EMPTY, POOL_FULL, MANY_LOST, TOO_FEW_SLICES = range(7)
NOT_FINITE, NOT_CONVERGED, OVERDUE, MPI_FAILED = range(7, 11)

# Where a leg of the route ends: in a section of thick cavities, at a passage map, at a monitor, or at other stops only.
SECTION, PASSAGE, MONITOR, OTHER = range(4)
# The kinds of element. UNCOUPLED is a FOCUSING about the axis, whose three planes do not mix.
DRIFT, QUADRUPOLE, SOLENOID, MATRIX, FOCUSING, DELAY, ROUND_APERTURE, RECTANGULAR_APERTURE, PROBE, RADIATION = range(10)
MULTIPOLE, UNCOUPLED, CHROMATIC, TIME_WINDOW = range(10, 14)
# The kinds of plane within a section.
GAP_PLANE, PROBE_PLANE = range(2)

# A history row holds these, then the energy of each mode, then the row of each port.
HISTORY_COLUMNS = (
    "time_s", "beam_energy_J", "injected_energy_J", "extracted_energy_J", "lost_energy_J",
    "dissipated_energy_J", "supplied_energy_J", "radiated_energy_J", "short_range_energy_J",
)  # fmt: skip
# A row for a bunch at a monitor holds these, then the real and imaginary RF current at each probe.
BUNCH_COLUMNS = (
    "slot", "pass", "charge_C", "x_m", "y_m", "px_eV", "py_eV", "time_s", "kinetic_energy_eV",
    "sigma_x_m", "sigma_y_m", "sigma_t_s", "energy_spread_eV", "emittance_x_m", "emittance_y_m",
)  # fmt: skip
HISTORY_ROW = plain_record(" ".join(HISTORY_COLUMNS))
BUNCH_ROW = plain_record(" ".join(BUNCH_COLUMNS).replace("pass", "passes"))


# The route

# A leg is a transport through some elements, and the stops at its end. New bunches stand at the end of one more leg.
LEG = record(
    end=integer("SECTION, PASSAGE, MONITOR or OTHER"),
    first_element=integer("its first element"),
    last_element=integer("one past its last element"),
    first_stop=integer("its first stop"),
    last_stop=integer("one past its last stop"),
    following=integer("the leg that a bunch takes next, or NONE"),
    steps_on=integer("by how many steps a bunch's origin moves on at its end, which is one revolution of a ring"),
    sibling=integer("the next leg that ends at a passage through the same cavity, or else this one"),
    least_substeps=integer("the fewest from the end of the leg before to its own"),
    substeps_to_end=integer("the sum of those from the start of the route"),
    next_passage=integer("the first leg after it that ends at a passage, or NONE"),
    substeps_to_passage=integer("the fewest from its end to that leg's"),
    asked_passes=integer("its stops were last asked about bunches that have passed this many monitors, less 1"),
    is_silent=integer("1 if they all ignore those"),
    longest_bunch=real("s", "for whose slices its stops have room"),
    straight=integer("1 if a bunch on its way has a place along z, which it has not in an arc"),
    position=real("m", "z of the plane at its end"),
    lag=real("s", "by how much the clock is ahead of the true time there"),
    section=integer("a section's lists of spans"),
    lead_in=real("m", "how far before that plane a macroparticle first touches a field"),
    entrance=real("m", "z before which a particle that moves backwards is lost"),
    exit=real("m", "z of the plane from which the next leg starts"),
    finish=real("m", "z beyond which a macroparticle has left the fields"),
    merge=real("m", "if its head is beyond this z when its tail leaves, the bunch is stepped on into the next leg"),
)
ELEMENT = record(
    kind=integer("DRIFT, QUADRUPOLE, …"),
    values=integer("where a matrix's entries start; or a probe's number"),
    length=real("m", "of the element; for a probe, how far ahead its plane lies"),
    time=real("s", "a fixed flight time; for a probe, what to add to the clock for the true time"),
    strength=real("1/m², 1/m or mc²", "a quadrupole's q ∂B_y/∂x / mc, a solenoid's qB/2mc, or the energy radiated"),
    cosine=real("1", "of a quadrupole's tilt"),
    sine=real("1", "of a quadrupole's tilt"),
    arrival=real("s", "when the reference particle reaches a matrix or a window, after its slot's time"),
    momentum=real("mc", "the reference particle's there"),
    speed=real("m/s", "the reference particle's there"),
    x=real("m", "an aperture's centre"),
    y=real("m", "an aperture's centre"),
    half_width=real("m or s", "of an aperture, or its radius; or of a window in time"),
    half_height=real("m", "of an aperture"),
)
PLANE = record(
    kind=integer("GAP_PLANE or PROBE_PLANE"),
    first=integer("its first element"),
    last=integer("one past its last element"),
    acts=integer("0 if a gap holds only drifts and probes"),
    start=real("m", "z where a gap begins"),
    end=real("m", "z where it ends"),
)
# A phase per tick is turns + turns_low, which keeps its accuracy over any number of ticks.
HARMONIC = record(
    frequency=real("Hz", "at which a probe measures"),
    turns=real("1", "its phase per tick"),
    turns_low=real("1", "the rest of that"),
)


class RouteArrays(Structure):
    """The legs, and the elements along them."""

    constants = single(CONSTANTS)
    legs = array(LEG)
    elements = array(ELEMENT)
    matrices = array(REAL)  # the entries of the elements that have any
    planes = array(PLANE)
    harmonics = array(HARMONIC)


# The beam

SCHEDULE = record(
    step=integer("at which a bunch is to be made"),
    slot=integer("its place in the train"),
    origin=integer("the step at which its slot is at the start of the route"),
    charge=real("C", "with its sign and its jitter"),
    x=real("m", "its jitter in x"),
    y=real("m", "its jitter in y"),
    delay=real("steps", "its jitter in time"),
    number=integer("how many bunches come before it"),
    owner=integer("the rank that gets all of it, or SPLIT"),
    first=integer("where this rank's part of it starts in the template"),
    count=integer("how many particles that part has"),
)
# A profile moves the particles of a new bunch in time, by straight lines between equally spaced times of the template.
# A point has the arrival of a particle with its time in the template, and how much later the next point's is.
PROFILE_POINT = plain_record("time rise unused_1 unused_2")
SOURCE = record(
    macroparticles=integer("in a new bunch, on all ranks"),
    stride=integer("the length of a row of the template"),
    kinetic=real("mc²", "the mean γ − 1 of a new bunch"),
    is_continuous=integer("1 if the bunches are the periods of a continuous beam"),
    scheduled=integer("how many bunches the schedule holds"),
    next_scheduled=integer("the next entry of the schedule"),
    leg=integer("the one at whose end new bunches stand"),
    profiles=integer("how many there are, which the bunches take in turn; or 0"),
    profile_points=integer("in each profile"),
    profile_start=real("s", "the time in the template of a profile's first point"),
    profile_rate=real("1/s", "one over the time between two points"),
)
BUNCH = record(
    place=integer("its own number among the bunches"),
    slot=integer("its place in the train", saved=True),
    origin=integer("the step from which its particles' times count", saved=True),
    leg=integer("the leg that it is on", saved=True),
    passes=integer("how many monitors it has passed", saved=True),
    due=integer("the step for which it waits, or at which it left", saved=True),
    fraction=integer("where in that step it arrives, in SUBSTEPS", saved=True),
    head=real("s", "its first particle's arrival at the stop, after its origin", saved=True),
    tail=real("s", "its last particle's", saved=True),
    charge=real("C", "when it was made, with its sign", saved=True),
    energy=real("J", "kinetic, while it waits", saved=True),
    owner=integer("the rank that holds all of it; −1 if every rank has a part", saved=True),
    first=integer("its first column in this rank's pool"),
    count=integer("its particles on this rank"),
    total=integer("its particles on all ranks"),
    inside=integer("1 while it is being stepped", saved=True),
    entered=real("m", "z of the cavity to which it was last sent; it has passed all gaps before that", saved=True),
    lost_kinetic=real("mc²", "Σ weight × (γ − 1) of its lost particles", saved=True),
    lost_ux=real("mc", "Σ weight × u_x of them", saved=True),
    lost_uy=real("mc", "Σ weight × u_y of them", saved=True),
    tallies=integer("turns of a ring on which it has been counted in the next two", saved=True),
    time_sum=real("s", "Σ of its centre's delay on those turns", saved=True),
    variance_sum=real("s²", "Σ of its squared rms duration", saved=True),
)
# What a transport has done to a bunch, summed over the ranks. The current at each probe follows it.
REPORT = record(
    head=real("s", "as for the bunch"),
    tail=real("s", "as for the bunch"),
    kinetic=real("mc²", "Σ weight × (γ − 1) at the end"),
    radiated=real("mc²", "Σ weight × what has been radiated"),
    to_wakes=real("mc²", "Σ weight × what short-range wakes have taken"),
    given=real("mc²", "Σ weight × what elements and stops have added"),
    lost=real("1", "how many particles were lost"),
    lost_kinetic=real("mc²", "Σ weight × (γ − 1) of them"),
    lost_ux=real("mc", "Σ weight × u_x of them"),
    lost_uy=real("mc", "Σ weight × u_y of them"),
)
# What goes with a parcel of particles, for each lane: which bunch it is of, and what will be in its report.
LABEL = record(
    slot=real("1", "as for the bunch"),
    passes=real("1", "the same"),
    charge=real("C", "the same"),
    due=real("steps", "the same"),
    origin=real("steps", "the same"),
    head=real("s", "as for the bunch, at the stop at which it stands"),
    tail=real("s", "the same"),
    moments=real("1", "where the bunch's moments start"),
    kicks=real("1", "where its kicks start"),
    first_arrival=real("s", "the earliest so far at the end of the leg"),
    last_arrival=real("s", "the latest"),
    **{name: real("", "as in the report") for name in (REPORT.names or ())[2:]},
)
POOL = record(
    stride=integer("the length of a row of the pool"),
    are_rigid=integer("1 if each bunch is one particle in one column, and vector lanes run across the bunches"),
    lanes_taken=integer("by different rigid bunches, in the present parcel"),
    places=integer("how many bunches there is room for"),
    places_taken=integer("the rest are listed in `free_places` from here on"),
    split_rooms=integer("for how many split bunches each rank has room"),
    whole_rooms=integer("and for how many whole ones"),
    kept=integer("the place of the last bunch that left, or NONE"),
    moment_room=integer("numbers for each place in `moments`"),
    kick_room=integer("numbers for a bunch in `kicks`"),
    report_size=integer("numbers for each place in `reports`"),
)
WEIGHT_ROW, ID_ROW, PARTICLE_ROWS = 6, 7, 8  # these follow the six coordinates
BINS = 3  # numbers that stand for one in a message, where a sum must not depend on its order
MPI = record(
    allreduce=integer("the address of MPI_Allreduce"),
    wtime=integer("the address of MPI_Wtime"),
    comm=integer("the communicator's handle"),
    double=integer("MPI_DOUBLE"),
    sum=integer("MPI_SUM"),
    max=integer("MPI_MAX"),
    in_place=integer("MPI_IN_PLACE"),
    size=integer("how many ranks share the work"),
    rank=integer("this one's number among them"),
    error=integer("the code with which a call has failed"),
    calls=integer("of MPI_Allreduce so far"),
    numbers=integer("in all their messages"),
    time=real("s", "spent in them"),
)


class BeamArrays(Structure):
    """The bunches. Each has a place, which is the same on every rank, and room on the ranks that hold it."""

    constants = single(CONSTANTS)
    mpi = single(MPI)
    source = single(SOURCE)
    pool = single(POOL)
    template = array(REAL)  # the particles of which each new bunch is a copy
    profiles = array(REAL)  # of PROFILE_POINT
    schedule = array(SCHEDULE)
    particles = array(REAL)  # this rank's, in PARTICLE_ROWS rows
    bunches = array(BUNCH)
    currents = array(REAL)  # Σ weight × exp(−iωt) of each bunch at each probe, since the latest monitor
    reports = array(REAL)  # of REPORT
    free_places = array(INDEX)
    free_rooms = array(INDEX)  # their first columns: those for split bunches, and then those for whole ones
    rooms_taken = array(INDEX)  # by split bunches, and then by the whole ones of each rank
    tray = array(LANES)  # one group of particles, in PARTICLE_ROWS rows
    label = array(LANES)  # one LABEL, and then the currents at the probes


# Who waits where

WAITING = record(
    substep=integer("due × SUBSTEPS + fraction"),
    slot=integer("which decides between equal substeps"),
    next=integer("the place of the bunch behind it, or NONE"),
    previous=integer("the place of the bunch before it, or NONE"),
)
LINE = record(
    front=integer("the place of the first bunch that waits at the end of this leg, or NONE"),
    back=integer("that of the last"),
    earliest_start=integer("no bunch that is yet to join it arrives before this substep plus `substeps_to_end`"),
    gathered=integer("how many rigid bunches wait to go on from here together"),
    group=integer("their places", dtype=(np.int64, WIDTH)),
)
# Follows the bunches of one line to one of the passages ahead of them.
FORECAST = record(
    substep=integer("before which the present bunch cannot reach the passage"),
    slot=integer("of that bunch"),
    place=integer("of that bunch; for one that is yet to be made, −2 less its entry in the schedule"),
    leg=integer("the passage's"),
    flight=integer("the fewest substeps from the line to the passage"),
    is_front=integer("1 for the first bunch of its line"),
)
TRAFFIC = record(
    next_due=integer("the step for which the first of all bunches waits, when the loop last looked"),
    lowest=integer("no bunch waits at a leg before this one"),
    highest=integer("nor at one after this"),
    turn_substeps=integer("the fewest that a ring's turn takes; 0 if the route does not close"),
    turn_passages=integer("of one bunch in a turn, or along a route that does not close"),
    horizon=integer("the substep up to which the convoy is to serve all stops"),
    horizon_slot=integer("and the last slot that it serves at that substep"),
    is_under_way=integer("1 until it has got there"),
    reached=integer("the latest substep that it has served"),
    next_leg=integer("to which the first bunch of the latest batch has gone"),
    batch_room=integer("the most bunches in a batch"),
    forecast_room=integer("how many `forecasts` there is room for, besides a spare one"),
    active=integer("how many bunches are being stepped"),
)


class QueueArrays(Structure):
    """A line of waiting bunches at the end of each leg, in order of arrival."""

    traffic = single(TRAFFIC)
    route = single(RouteArrays)
    beam = single(BeamArrays)
    waiting = array(WAITING)  # by place
    lines = array(LINE)  # by leg
    forecasts = array(FORECAST)
    batch = array(INDEX)  # the places of the bunches that are served together
    active = array(INDEX)  # those of the bunches that are being stepped, oldest first


# What is put on record

# A sum whose value does not depend on the order of its terms, because it keeps what rounding would lose.
ACCOUNT = record(total=real("J", "rounded"), rest=real("J", "what the rounding has left out"))
LEDGER = record(
    injected=real("J", "kinetic energy of all new bunches, and what elements have added", saved=True, dtype=ACCOUNT),
    extracted=real("J", "kinetic energy of the bunches that left before the latest step", saved=True, dtype=ACCOUNT),
    leaving=real("J", "kinetic energy of those that left in it", saved=True, dtype=ACCOUNT),
    lost_energy=real("J", "kinetic energy of the lost particles", saved=True, dtype=ACCOUNT),
    radiated=real("J", "as synchrotron radiation", saved=True, dtype=ACCOUNT),
    to_wakes=real("J", "taken by short-range wakes, beyond what the modes got", saved=True, dtype=ACCOUNT),
    waiting_energy=real("J", "kinetic energy of the bunches that wait", saved=True, dtype=ACCOUNT),
)
BUFFERS = record(
    rows=integer("in the history's buffer"),
    row_room=integer("how many it can hold"),
    bunch_rows=integer("in the monitors' buffer"),
    bunch_row_room=integer("how many it can hold"),
)
ROW_NOTE = record(
    substep=integer("at which the bunch was at the monitor, by which the rows are put in order"),
    is_sampled=integer("1 on the turns that a ring records by default"),
    tallies=integer("the bunch's, by then"),
    time_sum=real("s", "the same"),
    variance_sum=real("s²", "the same"),
)


class HistoryArrays(Structure):
    """The rows that Python has yet to fetch."""

    buffers = single(BUFFERS)
    rows = array(REAL)
    bunch_rows = array(REAL)
    notes = array(ROW_NOTE)  # on each of the bunches' rows


# The stops

# A bunch's moments at a stop are a frame, a summary, totals and slices, in that order. kernel/stops/ explains them.
STOP = record(
    kind=integer("the number of its file in kernel/stops/"),
    leg=integer("at whose end it stands"),
    variant=integer("for its kind to choose by"),
    values=integer("where its own figures start"),
    frame_size=integer("numbers in its frame"),
    summary_size=integer("numbers in its summary"),
    totals_size=integer("numbers in its totals"),
    shares_slices=integer("1 if every rank needs the slices of a bunch that another rank holds whole"),
    moments=integer("where its frame starts among a bunch's moments"),
    summary=integer("where its summary starts there"),
    totals=integer("where its totals start there"),
    slices=integer("where its slices start there"),
    slice_size=integer("numbers in the moments of one slice"),
    slice_room=integer("the most slices for which there is room"),
    shared=integer("how many of all these numbers every rank needs of a bunch that another rank holds whole"),
    kicks=integer("where its kicks start among a bunch's"),
    kick_size=integer("numbers in the kick of one slice"),
    is_idle=integer("1 if it ignores the bunches for which its leg was last asked"),
    slice_rate=real("1/s", "one over the longest slice that resolves it; 0 if a bunch is one slice"),
    usual_slices=real("1", "how many a bunch gets even if fewer would resolve it"),
)

# The parts of a short-range wake. "xy" deflects in x by the source's y, and "focus_xy" by the particle's own y.
WAKE_CHANNELS = ("z", "xx", "yy", "xy", "yx", "focus_xx", "focus_yy", "focus_xy")
OUTGROWN = record(
    ratio=real("1", "the most by which a bunch was longer than a short-range wake is known; or 0", saved=True),
    leg=integer("at whose end that was", saved=True),
)


class StopArrays(Structure):
    """All that a kind of stop may use."""

    constants = single(CONSTANTS)
    route = single(RouteArrays)
    beam = single(BeamArrays)
    modes = single(ModeArrays)
    history = single(HistoryArrays)
    outgrown = single(OUTGROWN)
    stops = array(STOP)
    values = array(REAL)
    moments = array(REAL)  # of each waiting bunch, by place
    kicks = array(REAL)  # of the bunches that are being served
    scratch = array(LANES)


# The run

STATE = record(
    clock=integer("the step at which the run stands in time", saved=True),
    steps=integer("steps of work done; a bunch's passage through a map counts as one, and a wait as none", saved=True),
    recorded=integer("the clock at the latest row of the history", saved=True),
    recorded_steps=integer("the steps taken by then", saved=True),
    next_slot=integer("the first slot whose bunch has not been made", saved=True),
    lost=integer("macroparticles lost so far", saved=True),
    many_lost=integer("how many lost macroparticles may have left the ranks with uneven shares", saved=True),
    initial_energy=real("J", "in the modes, when the run began", saved=True),
    status=integer("a reason to return that has come up within an event"),
    culprit=integer("the leg at which a bunch was overdue"),
)
LIMITS = record(
    every=integer("steps of work between rows of the history, at first"),
    row_limit=integer("the interval doubles whenever the run has lasted this many intervals"),
    delay_every=integer("steps of the clock between rows while the modes wait for a delayed train"),
    share_every=integer("steps of work between the times at which the particles may be shared out anew"),
    max_steps=integer("the run ends when it has taken this many"),
    last_step=integer("the run ends at this step of the clock"),
    reports_at=integer("where the reports on the bunches start in the step's message"),
)
# What a step has done to a bunch, summed over the ranks. The current at each probe follows it.
STEP_REPORT = record(
    still_inside=real("1", "above 0 if a particle has yet to leave the fields"),
    has_losses=real("1", "above 0 if a particle has been lost"),
    has_merged=real("1", "above 0 if a particle is at the cavities of the next leg"),
)


class RunArrays(Structure):
    """Everything. Only the kernels that direct the others take this."""

    constants = single(CONSTANTS)
    state = single(STATE)
    limits = single(LIMITS)
    ledger = single(LEDGER)
    mpi = single(MPI)
    route = single(RouteArrays)
    beam = single(BeamArrays)
    queue = single(QueueArrays)
    modes = single(ModeArrays)
    fields = single(FieldArrays)
    stops = single(StopArrays)
    history = single(HistoryArrays)
    message = array(REAL)  # of a batch
    step_message = array(REAL)  # what `fields` names first, and then the reports
    column = array(REAL)  # one coordinate of one bunch, for Python
