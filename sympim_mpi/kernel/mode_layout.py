"""The arrays that hold the modes of all cavities, and the constants of a run. This module needs NumPy alone.

Momenta u are in units of mc, kinetic energies in mc², and potentials are scaled to match: qA/mc and qφ/mc².
The clock counts steps of length h from the moment when the first slot's centre is at the start of the route, and a
tick is half a step.
"""

from sympim_mpi.kernel.records import INDEX, REAL, Structure, array, integer, real, record, single
from sympim_mpi.kernel.rf.layout import PortArrays

MODE_GROUP = 16  # each cavity's modes start at a multiple of this, on every processor

CONSTANTS = record(
    variational=integer("1 for the variational integrator"),
    probes=integer("how many there are"),
    step=real("s", "h"),
    light_step=real("m", "c h"),
    delay=real("s", "the time of the first slot"),
    rest_energy=real("eV", "mc²"),
    rest_voltage=real("V", "mc²/|q|"),
    solenoid=real("1/m", "qB/2mc of the uniform field"),
)
EPOCH = record(
    number=integer("counts evaluations of the thick fields, each at one tick"),
    tick=integer("that of the present epoch"),
)
COUNTS = record(
    cavities=integer("how many there are"),
    thick_cavities=integer("how many of them are thick; these come first"),
    modes=integer("how many there are, without the padding of their groups"),
    ports=integer("how many there are"),
)
CAVITY = record(
    first_mode=integer("its first mode"),
    last_mode=integer("one past its last mode"),
    first_port=integer("its first port"),
    last_port=integer("one past its last port"),
    thick=integer("1 if particles are stepped through it"),
    overdamped=integer("1 if it has a circuit with Q ≤ ½"),
    round=integer("1 if its wall is round"),
    x=real("m", "of its axis"),
    y=real("m", "of its axis"),
    half_width=real("m", "inside its wall, or the wall's radius"),
    half_height=real("m", "inside its wall"),
    series_radius=real("m", "out to which its fields hold; 0 if they do up to the wall"),
    beyond_series=real("1", "1 once a particle of this rank has been further out in it", saved=True),
    epoch=integer("for which `present_p` and the like were last made"),
    tick=integer("at which its amplitudes stand", saved=True),
    offset=real("s", "how long after that tick they stand", saved=True),
    load=real("J", "what its loads had taken when the latest period of a continuous beam began", saved=True),
    period_load=real("J", "what they took in the period before", saved=True),
    worst_offset=real("1", "the largest mean square offset that its map has met, over the range's", saved=True),
    worst_energy=real("1", "the same for the deviation in energy", saved=True),
    worst_slice=real("1", "the longest slice that its map has met, over what resolves its modes", saved=True),
)
# Each rank notes these for its own particles, and the largest counts.
NOTED_BY_EACH_RANK = ("beyond_series", "worst_offset", "worst_energy", "worst_slice")
# The arrays over the modes that belong to a run's state: their names in a checkpoint, and what they hold.
SAVED_OF_MODES = {
    "p": ("mode_p", real("√J", "P, at the cavity's time")),
    "x": ("mode_x", real("√J", "ωQ, at the cavity's time")),
    "dissipated": ("dissipated", real("J", "given to the load until then")),
    "supplied": ("supplied", real("J", "had from the generator until then")),
}


class ModeArrays(Structure):
    """One array for each figure of the modes, so that a group of modes is one vector.

    The amplitude is a = p + ix = P + iωQ, in √J.
    """

    constants = single(CONSTANTS)
    counts = single(COUNTS)
    epoch = single(EPOCH)
    rf = single(PortArrays)
    cavities = array(CAVITY)
    indices = array(INDEX)  # of the modes, in the order of the results
    port_of = array(INDEX)  # the port that a mode is behind, or −1
    # At the cavity's own time; see SAVED_OF_MODES.
    p = array(REAL)
    x = array(REAL)
    dissipated = array(REAL)
    supplied = array(REAL)
    # The same at the time that was last asked for.
    present_p = array(REAL)
    present_x = array(REAL)
    present_dissipated = array(REAL)
    present_supplied = array(REAL)
    strengths = array(REAL)  # √J/(T m): the factor on the mode's field in qA/mc or qφ/mc², at that time
    # What a mode is.
    omega = array(REAL)  # rad/s; 0 for a curl-free mode
    per_omega = array(REAL)  # s: 1/ω, or 0 for a curl-free mode
    damping = array(REAL)  # 1/s: 1/τ = ω/2Q
    ringing = array(REAL)  # Hz: the frequency of free motion, which in a circuit is f √(1 − 1/4Q²)
    turns = array(REAL)  # the phase per tick at that frequency
    turns_low = array(REAL)  # the rest of that, with which a phase keeps its accuracy over any number of ticks
    skew = array(REAL)  # 1/τω′ of a circuit that rings at ω′; otherwise 0
    stretch = array(REAL)  # ω/ω′ of such a circuit; otherwise 1
    strength_per_p = array(REAL)  # 1/(T m): q/mc² for a curl-free mode
    strength_per_x = array(REAL)  # s/(T m): q/mcω for a resonant mode
    resonant = array(REAL)  # 1; or 0 for a curl-free mode, which holds only the charge of the latest step
    loaded = array(REAL)  # 1; or 0 for a mode that is held at its voltage whatever the beam takes
    # One step's rotation, by the angle θ beyond whole half turns.
    step_tangent = array(REAL)  # tan θ/2
    step_sine = array(REAL)  # sin θ
    step_sign = array(REAL)  # −1 for an odd number of half turns, and otherwise 1
    step_decay = array(REAL)  # exp(−h/τ) − 1
