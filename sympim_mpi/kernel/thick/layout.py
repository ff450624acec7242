"""The arrays that hold the fields of thick cavities. Every field is a sum of c_pab Z_p(z) U_a(x, y) V_b(x, y)."""

from sympim_mpi.kernel.mode_layout import CONSTANTS, ModeArrays
from sympim_mpi.kernel.records import (
    HALF_LANES,
    INDEX,
    LANES,
    REAL,
    WIDTH,
    Structure,
    array,
    integer,
    real,
    record,
    single,
)

POWERS = WIDTH  # coefficients of a polynomial along z, which so make one entry
GROUPS = 8  # the most in a block

# The rows of a group in a block. Each of U, MECHANICAL and START is the first of several.
X, Y, Z = range(3)  # m
U = 3  # canonical momenta along x, y and z, in mc
MECHANICAL = 6  # the same without the potential, while they are needed
CHARGE = 9  # C, of each macroparticle
PATH = 10  # c h/γ, m
MOVE = 11  # the length of the move along x or y that is being made, m
SQUARE = 12  # the mean of the mechanical u² over the stages so far
START = 13  # the six coordinates before the step
BLOCK_ROWS = 19

# The stages across can raise u_z above the frozen γ, so a move along z may be a little longer than light's.
LONGEST_MOVE = 1.25
# A particle is found lost only after its step, so the bases must stay finite a little beyond the side walls.
OVERSHOOT = 1.1

# A section has these lists of spans in z. The first four are the components A_x, A_y, A_z and the static φ.
AX, AY, AZ, STATIC, APERTURES, PLANES = range(6)
SPAN_LISTS = 6

# The component AZ holds Φ = ∫ A_z dz, and Ψ = Φ − G. If no mode of the cavity has a B_z, its transverse field is
# A⊥ = ∇⊥G, and it has no components AX and AY. Otherwise G = 0.

SPAN = record(
    start=real("m", "z where it begins"),
    end=real("m", "z where it ends"),
    reach=real("m", "the furthest end of this span and all before it, which makes a list searchable"),
    item=integer("the component of a field, the cavity of an aperture, or the element of a plane"),
)
# One component of the field of one cavity in a section. Its functions Z are standing waves between flat walls,
# which hold in one cell. Or else it has cells along z, with a polynomial for each term U V.
COMPONENT = record(
    cavity=integer("whose modes make the field"),
    axis=integer("AX, AY, AZ or STATIC"),
    standing=integer("1 for standing waves, 0 for polynomials"),
    round=integer("1 for harmonics times radial polynomials in a disc, 0 for sines in a box"),
    u_count=integer("how many functions U there are"),
    v_count=integer("how many functions V there are"),
    count=integer("how many waves there are, or terms with a polynomial"),
    second=integer("the wave or term at which the coefficients of Ψ start; 0 if Ψ is Φ"),
    recurrence=integer("where the rules for a disc's V start"),
    rows=integer("where its terms start among the rows; for waves, where its bands start"),
    bands=integer("how many pairs of waves there are, in Φ and Ψ together"),
    size=integer("how many coefficients a cell has: a multiple of WIDTH"),
    entries=integer("where its entries start"),
    entry_count=integer("how many entries a cell has"),
    values=integer("where the values of its first cell's entries start"),
    cells=integer("where its cells start; for waves, where their factors at the walls start"),
    cell_count=integer("how many cells it has"),
    bins=integer("where the list starts that gives the first cell in each of some equal stretches of z"),
    states=integer("where the states of its cells start"),
    tables=integer("where its tables start, for the first group of a block"),
    table_size=integer("how far apart those of two groups are"),
    on_line=integer("1 if it is ready for the present line along z"),
    latest_cell=integer("the cell that was last looked for"),
    x=real("m", "of the cavity's axis"),
    y=real("m", "of the cavity's axis"),
    z=real("m", "of the cavity's middle, from which its cells are measured"),
    scale_x=real("1/m", "π over a box's width, or 1 over a disc's radius"),
    scale_y=real("1/m", "π over a box's height"),
    scale_z=real("1/m", "π over the distance between the walls, or the number of bins in a metre"),
    start=real("m", "where the first cell begins; for waves, the first wall"),
    end=real("m", "where the last cell ends; for waves, the second wall"),
    entrance_half=real("m", "half the length of a macroparticle at the first wall"),
    exit_half=real("m", "and at the second"),
)
# V_b = (slope s + offset) V_{b−1} − previous V_{b−2} in s = (ρ/R)²; a slope of 0 starts again at V = 1.
RECURRENCE = record(
    slope=real("1", "of the factor on V_{b−1}"),
    offset=real("1", "of the factor on V_{b−1}"),
    previous=real("1", "the factor on V_{b−2}"),
)
CELL = record(
    end=real("m", "where the next cell begins; infinite for the last"),
    centre=real("m", "its polynomials are in t = scale × (z − centre), which runs from −1 to 1"),
    scale=real("1/m", "2 over its length"),
)
# A row of waves has the coefficients of U_u V_v, …, U_u V_{v+count−1}, for Z_2n and Z_2n+1 in turn.
ROW = record(u=integer("its U"), v=integer("its first V"), count=integer("how many V follow one another"))
# By an entry, a mode adds its strength times WIDTH values to as many coefficients.
ENTRY = record(mode=integer("counted within its cavity"), coefficient=integer("the first of them"))
CELL_STATE = record(
    epoch=integer("for which the cell's coefficients were last made"),
    start=integer("where they and its deposits then stood"),
)
# The cells that have been opened in this epoch. Each takes the next free room, which so stays in the cache.
OPENED = record(component=integer("whose cell it is"), cell=integer("among those"), end=integer("where its room ends"))
SCHEME = record(
    focusing=integer("1 if any mode has transverse fields, which changes the order of the step's stages"),
    opened=integer("cells whose coefficients have been made in this epoch"),
)


class FieldArrays(Structure):
    """The fields of thick cavities, and what this rank's particles lay down in them."""

    constants = single(CONSTANTS)
    modes = single(ModeArrays)
    scheme = array(SCHEME)
    spans = array(SPAN)
    span_ranges = array(INDEX)  # the begin and the end of each list of each section
    components = array(COMPONENT)
    recurrences = array(RECURRENCE)
    bands = array(INDEX)
    rows = array(ROW)
    cells = array(CELL)
    bins = array(INDEX)
    wall_factors = array(REAL)
    entries = array(ENTRY)
    entry_values = array(LANES)
    # What changes while the kernel works.
    near = array(INDEX)  # the begin and the end of the spans that the present particles can reach, in each list
    hints = array(INDEX)  # where the latest search of each bunch ended, in each list
    cell_states = array(CELL_STATE)
    opened = array(OPENED)
    coefficients = array(REAL)
    deposits = array(HALF_LANES)
    deposited = array(REAL)
    block = array(LANES)  # with room for one group more, which is used alone
    tables = array(LANES)
    waves = array(LANES)
    # The first parts of the step's message.
    diverged = array(REAL)  # above 0 if the variational integrator has not converged
    is_met = array(REAL)  # for each thick cavity: above 0 if a particle is in it
    delta_p = array(REAL)  # ΔP of each of their modes, in √J
