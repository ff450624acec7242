"""What elegant's elements mean in our terms."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.constants import c, e, m_e

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces, wakes
from sympim_mpi.formats.lattices.arithmetic import number
from sympim_mpi.formats.lattices.assembly import APPROXIMATED, MOVES_ORBIT, Language, Reading, any_of
from sympim_mpi.formats.lattices.includes import find_file
from sympim_mpi.formats.lattices.model import Settings
from sympim_mpi.formats.lattices.pieces import CannotFollow, Edge, Matrix, Piece
from sympim_mpi.formats.modes import TableMode, read_mode_table
from sympim_mpi.formats.text import read_text


def _plain(name: str) -> str:
    """elegant ignores the underscores in a parameter's name."""
    return name.replace("_", "")


_HARMLESS = (
    # Labels, output, and the readings and use of monitors and correctors
    r"GROUP \w*RECORD OUTPUT_\w+ \w*_OUTPUT(_FILE)? \w*_INTERVAL PHOTON_\w+ VERBOS\w+ (CO_)?FITPOINT [HVXY]?STEERING "
    r"WEIGHT [HVXY]?CALIBRATION [XY]?SETPOINT [XY]?READOUT STORE_TURN_BY_TURN EXCLUDE_FLOOR "
    # How elegant integrates and bins
    r"(INTEGRATION_|EDGE_|SQRT_|EXPANSION_|MATRIX_)?ORDER N_(KICKS|SLICES|BINS) BINS?(_SIZE|LESS|_ONCE|_RANGE_FACTOR)? "
    r"NONLINEAR LINEARIZE PARAXIAL TRANSPORT METHOD SG\w+ SMOOTHING \w*INTERPOLATE \w*_CUTOFF[01] STEPS_PER_PERIOD "
    r"TRAPAZOID_INTEGRATION EXPAND_HAMILTONIAN TRACKING_MATRIX MATRIX_TRACKING REFERENCE_CORRECTION FIDUCIAL CHANGE_T "
    r"ALLOW_UNBINNED_PARTICLES BUNCHED_BEAM_MODE RESET_FOR_EACH_STEP CROSS_RESONANCE CHARGE "
    # What only qualifies another parameter, which is itself read, noted or refused
    r"\w*COLUMN CELL_LENGTH ZWAKE TRWAKE WAKES_AT_END LSC_\w+ ISR1PART USE_RAD_DIST ADD_OPENING_ANGLE BORE ETILT_SIGN "
    r"SR_IN_ORDINARY_MATRIX MALIGN_METHOD \w+_MULTIPOLE_FACTOR (MIN|MAX)_(NORMAL|SKEW)_ORDER FRINGE_TYPE LERAD "
    r"EDGE[12]_(EFFECTS|LINEAR|NONLINEAR_FACTOR|KICK_LIMIT) KICK_LIMIT_SCALING STEADY_STATE IGF BLOCK_CSR "
    r"DERBENEV_CRITERION_MODE CLIP_NEGATIVE_BINS WAKE_FILTER_FILE STANDING_WAVE INITIAL_(PHASE|T) TGU_COMP_FACTOR "
    r"FSE2 FORCE_MATCHED B[XY]_MAX USE_BN"
)
_LEFT_OUT = (
    r"[KBFG][2-8] H[12] T\d{3} \w+_MULTIPOLES SYNCH_RAD ISR CSR LSC LOCK_PHASE "
    # Of a one-turn map: the dependence on momentum and amplitude
    r"NU[XY]\d\w+ (BETA|ALPHA)[XY]1M ETAP?[XY]1 ALPHAC[23] DS\d\w+ "
    # Of a mode: how it is started and driven
    r"PRELOAD\w* (RIGID|DETUNED)_UNTIL_PASS RAMP_PASSES SINGLE_PASS LONG_RANGE_ONLY \w+_FILTER ADJUSTMENT_\w+ "
    r"READ_OFFSET MUTE_GENERATOR GENERATOR_FACTOR NOISE_\w+ PHASE_SETPOINT V_SETPOINT DRIVE_FREQUENCY"
)
_UNMODELLED = (
    r"DZ E?PITCH E?YAW ETILT RADIAL FFRINGE I[0-3][PM] LAMBDA2[PM] FRINGE[12]K\d XREFERENCE [FG]1 J1 BTIPL C6 DELTAP Q "
    r"FSE_CORRECTION TGU(_GRADIENT)? B[XY]_(CONSTANT|FILE|SPLIT_POLE) INITIAL_V (FREQ|Q)_WAVEFORM MATCH_PARTICLES"
)
LANGUAGE = Language(
    harmless=any_of(_plain(_HARMLESS)),
    left_out=any_of(_plain(_LEFT_OUT)),
    steering=any_of(r"D[XY] [HVXY]?KICK C[1-4]"),
    unmodelled=any_of(_plain(_UNMODELLED)),
    spelling=_plain,
)
BENDS = ("SBEN", "RBEN", "CSBEND", "CSRCSBEND", "KSBEND")
_ELECTRON_ENERGY = m_e * c**2 / e  # eV. elegant states momenta as βγ, of electrons unless its command file differs
_DEFAULT_FREQUENCY = 500e6  # Hz, of an RFCA or RFCW
_LARGEST_FIELD_ERROR = 0.03  # rad by which a bend's FSE may steer


def translate(element: Reading) -> list[Piece]:
    if element.element.type not in TYPES:
        raise CannotFollow("is of a type that is not modelled, and may change the optics or the timing")
    return TYPES[element.element.type](element)


@lru_cache(maxsize=1024)
def type_called(word: str) -> str:
    """elegant takes a type's name written out further, as in QUADRUPOLE, or cut short."""
    if longer := [name for name in TYPES if word.startswith(name)]:
        return max(longer, key=len)
    shorter = [name for name in TYPES if name.startswith(word)]
    return shorter[0] if len(shorter) == 1 and len(word) > 2 else word


def _drift(element: Reading) -> list[Piece]:
    """Also for monitors and output, whose parameters do not touch the beam."""
    length = element("L")
    element.unread.clear()
    return pieces.drift(length)


def _passive(element: Reading) -> list[Piece]:
    """Collective effects, scattering and apertures, which leave the linear optics about the axis alone."""
    return element.as_drift(element("L"))


def _corrector(element: Reading) -> list[Piece]:
    if any(element(key) for key in ("KICK", "HKICK", "VKICK", "ANGLE", "DX", "DY", "DXP", "DYP")):
        element.note(f"{MOVES_ORBIT}: {element.element.type}")
    return _drift(element)


def _collimator(element: Reading) -> list[Piece]:
    plain = not any(key in element for key in ("DX", "DY", "OPEN_SIDE", "INVERT", "EXPONENT", "YEXPONENT"))
    found = pieces.aperture(element("L"), element("X_MAX"), element("Y_MAX"), element.element.type == "ECOL")
    return found if found and plain else _passive(element)


def _quadrupole(element: Reading) -> list[Piece]:
    if element("LEFFECTIVE") > 0:
        element.refuse("LEFFECTIVE")
    scale = 1 + element("FSE") + element("FSE1")
    field, k1 = element("B"), element("K1")
    if element("K2"):
        element.refuse("DX DY")
        element.note(f"left out: K2 of {element.element.type}")
    if element("BORE"):
        # elegant's B is the field at the pole tip, with the sign of K1 for an electron.
        return pieces.quadrupole(element("L"), -scale * field / element("BORE"), element("TILT"), key="gradient")
    return pieces.quadrupole(element("L"), scale * k1, element("TILT"))


def _nonlinear(element: Reading) -> list[Piece]:
    """Sextupoles and octupoles, which focus only if they are off the axis, or have quadrupole windings."""
    if any([element(key) for key in ("K2", "K3", "B")]):
        element.refuse("DX DY")
        element.note(f"taken as drifts: {element.element.type}")
    element.accept("FFRINGE DZ")
    scale = 1 + element("FSE")
    return pieces.quadrupole(element("L"), scale * element("K1"), element("TILT"), -scale * element("J1"))


def _multipole(element: Reading) -> list[Piece]:
    order, length, tilt = element("ORDER", 1), element("L"), element("TILT")
    strength = element("KNL") * element("FACTOR", 1)
    if strength and order != 1:
        element.refuse("DX DY" if order else "")
        element.note("taken as drifts: MULT" if order else f"{MOVES_ORBIT}: MULT")
        return pieces.drift(length)
    return pieces.quadrupole(length, strength / length, tilt) if length else pieces.thin_quadrupole(0.0, strength, tilt)


def _bend(element: Reading) -> list[Piece]:
    length, angle = element("L"), element("ANGLE")
    turn = 0.0
    if element.element.type == "RBEN":
        length = pieces.arc_length(length, angle)
        turn = angle / 2
    curvature = angle / length if length else 0.0
    k1, b1 = element("K1"), element("B1")
    k1 = (b1 * curvature if element("USE_BN") else k1) * (1 + element("FSE") + element("FSE_QUADRUPOLE"))
    error = curvature * (element("FSE") + element("FSE_DIPOLE"))
    if abs(error * length) > _LARGEST_FIELD_ERROR:
        raise CannotFollow(f"steers the beam off the axis by {abs(error * length):.2g} rad with its FSE")
    if error:
        element.note(f"{MOVES_ORBIT}: the steering by FSE of {element.element.type}")
    edges = []
    for end in "21" if element.reflected else "12":
        integral, general = element(f"FINT{end}", -1), element("FINT", 0.5)
        edge = Edge(element(f"E{end}") + turn, element("HGAP"), integral if integral >= 0 else general)
        edges.append(edge if element(f"EDGE{end}_EFFECTS", 1) else Edge())
    return pieces.bend(length, angle, k1, edges[0], edges[1], element("TILT"), error)


def _solenoid(element: Reading) -> list[Piece]:
    field, ks = element("B"), element("KS")
    return pieces.solenoid(element("L"), ks) if ks else pieces.solenoid(element("L"), field, "field")


def _wiggler(element: Reading) -> list[Piece]:
    element.refuse("TILT RADIUS GAP")
    if not (element("FOCUSING", 1) and (element("K") or element("B"))):
        return _passive(element)
    length = element("L")
    period = 2 * length / element("POLES")
    stated = element("B")
    field = element("K") * pieces.wavenumber(c / period) * _ELECTRON_ENERGY / c or stated
    element.note("averaged over their periods: WIGGLER")
    return pieces.wiggler(length, period, field, 0.0)


def _canonical_wiggler(element: Reading) -> list[Piece]:
    element.refuse("TILT GAP")
    element.refuse("SINUSOIDAL POLE1_FACTOR POLE2_FACTOR POLE3_FACTOR", unless=1.0)
    length, periods, peak = element("L"), element("PERIODS"), element("B_MAX")
    helical, vertical = element("HELICAL"), element("VERTICAL")
    horizontal_field = (element("BX_MAX") or peak) if helical or vertical else 0.0
    vertical_field = (element("BY_MAX") or peak) if helical or not vertical else 0.0
    if helical and element("FORCE_MATCHED", 1):  # B_x is then one period shorter
        horizontal_field *= math.sqrt(max(0.0, 1 - 1 / periods))
    element.note("averaged over their periods: CWIGGLER")
    return pieces.wiggler(length, length / periods, vertical_field, horizontal_field)


def _explicit_matrix(element: Reading) -> list[Piece]:
    element.accept("ANGLE")  # it turns only the floor plan
    entries = np.array([[element(f"R{row}{column}") for column in range(1, 7)] for row in range(1, 7)])
    return _matrix(element, pieces.tilted(entries, element("TILT")), element("C5", element("L")))


def _matrix_file(element: Reading) -> list[Piece]:
    """Seven rows of a label, a colon and six numbers: the offsets C and the matrix. Older files have other labels."""
    path = find_file(element.text("FILENAME"), element.element.folders, element.element.place)
    labelled = (line.rpartition(":") for line in read_text(path).splitlines() if ":" in line)
    rows = [(label.strip().upper(), [number(cell) for cell in cells.split()]) for label, _, cells in labelled]
    whole = [len(cells) == 6 and None not in cells for _, cells in rows]
    labels = [label for label, _ in rows]
    first = labels.index("C") if "C" in labels else [*whole, True].index(True)
    if whole[first : first + 7] != [True] * 7 or labels[first] == "R1":
        raise InputError(f"{path}: needs the rows 'C:' and 'R1:' to 'R6:', each of six numbers. Mend it.")
    entries = np.array([cells for _, cells in rows[first : first + 7]], float)
    if labels[first] != "C":
        element.note("read as before elegant 2019, which now finds only zeros in it: a matrix file without the row C")
    part = element("FRACTION", 1)
    if entries[0, 5]:
        raise CannotFollow("changes the momentum by its C6")
    if entries[0, :4].any():
        element.note(f"{MOVES_ORBIT}: C1 to C4 of MATR")
    if element("ORDER", 1) > 1:
        element.note("left out: all but the first order of MATR")
    element.accept("L")  # elegant takes the length from C5
    return _matrix(element, part * entries[1:] + (1 - part) * np.eye(6), part * entries[0, 4])


def _matrix(element: Reading, entries: Matrix, length: float) -> list[Piece]:
    if abs(np.linalg.det(entries)) < 1e-9:
        raise CannotFollow("has a singular matrix. In elegant an entry that is not given is 0, on the diagonal too")
    return pieces.matrix(pieces.from_path_length(entries), length, "geometric")


def _one_turn(element: Reading) -> list[Piece]:
    """A ring, or a period of one, given by its tunes and its periodic optics."""
    length, entries = element("L"), np.eye(6)
    for plane, block in (("X", slice(0, 2)), ("Y", slice(2, 4))):
        twiss = element(f"BETA{plane}"), element(f"ALPHA{plane}")
        entries[block, block] = pieces.twiss_matrix(twiss, twiss, 2 * math.pi * element(f"NU{plane}"))
    dispersion = np.array([element(key) for key in ("ETAX", "ETAPX", "ETAY", "ETAPY")], float)
    entries = pieces.with_dispersion(entries, dispersion, dispersion)
    entries[4, 5] = -element("ALPHAC") * length - entries[4, :4] @ dispersion
    return pieces.matrix(pieces.tilted(entries, element("TILT")), length, "geometric")


def _rotation(element: Reading) -> list[Piece]:
    tilt = element("TILT") * (not element("EXCLUDE_OPTICS"))
    element.refuse("ON_PASS", unless=-1.0)
    return pieces.matrix(pieces.rotation(tilt), 0.0) if tilt else pieces.drift(0.0)


def _misalignment(element: Reading) -> list[Piece]:
    if element("ON_PASS", -1) < 0:  # on a single pass, it only displaces the injected beam
        element.refuse("DZ DT DP DE")
    return _corrector(element)


def _twiss(element: Reading) -> list[Piece]:
    if not element("DISABLE") and not element("FROM_BEAM") and not element("APPLY_ONCE", 1):
        raise CannotFollow("transforms the optics on every pass")
    return _passive(element)


def _energy(element: Reading) -> list[Piece]:
    kinetic = abs(element("CENTRAL_ENERGY"))  # in units of mc², as elegant's tracking takes it
    stated = abs(element("CENTRAL_MOMENTUM"))
    momentum = math.sqrt(kinetic * (kinetic + 2)) or stated
    if element("MATCH_BEAMLINE"):
        return pieces.cavity(0.0, [], Settings(reference_follows_beam=True))
    return pieces.cavity(0.0, [], Settings(reference_momentum=momentum * _ELECTRON_ENERGY or None))


def _deflector(element: Reading) -> list[Piece]:
    element.refuse("VOLTAGE")
    return _drift(element)


def _offsets(element: Reading) -> dict[str, float]:
    return {"offset_x": element("DX"), "offset_y": element("DY")}


def _cavity(element: Reading) -> list[Piece]:
    voltage, phase = element("VOLT"), element("PHASE") - 90  # elegant's crest is at 90°
    frequency = element("FREQ", _DEFAULT_FREQUENCY)
    if voltage:
        element.refuse("PHASE_REFERENCE")  # `elegant.read` has removed those that link nothing
        element.refuse("T_REFERENCE", unless=-1.0)
    element.accept("PHASE_REFERENCE T_REFERENCE")
    body = element.choice("BODY_FOCUS_MODEL", "none srs tw1") if element.text("BODY_FOCUS_MODEL") else "none"
    if body == "tw1":
        element.note(f"{APPROXIMATED}: BODY_FOCUS_MODEL=TW1, as a forward wave alone")
    ends = bool(element("END1_FOCUS")), bool(element("END2_FOCUS"))
    # elegant's optics take the gain as continuous, whatever N_KICKS says.
    focusing = pieces.focusing(*ends, standing=body == "srs") if voltage else None
    modes = [pieces.fundamental(frequency, voltage, phase)] if voltage else []
    settings = Settings(reference_follows_beam=bool(element("CHANGE_P0")))
    found = pieces.cavity(element("L"), modes, settings, focusing=focusing, **_offsets(element))
    return wakes.in_cavity(found, wakes.of_rfcw(element), **_offsets(element))


def _resonator(element: Reading, order: int) -> TableMode | None:
    """RS is the circuit's shunt impedance, in Ω/m for a dipole, and RA is twice that. Both go with the unloaded Q."""
    shunt = element("RA") or 2 * element("RS")
    quality, frequency, coupling = element("Q", 1), element("FREQ"), element("BETA")
    if element("RS") and element("RA"):
        raise CannotFollow("gives both RA and RS")
    if not shunt:
        return None
    if min(quality, frequency) <= 0:
        raise CannotFollow("needs a positive Q and FREQ")
    r_over_q = shunt / quality / pieces.wavenumber(frequency) ** order
    return TableMode("mode", frequency, r_over_q, quality / (1 + coupling), order, None)


def _monopole(element: Reading) -> list[Piece]:
    count, mode = element("N_CAVITIES", 1), _resonator(element, 0)
    if element("DRIVE_FREQUENCY") and element("V_SETPOINT"):
        element.note("held at their set point, without beam loading: RFMODE with a generator")
        voltage, phase = count * element("V_SETPOINT"), element("PHASE_SETPOINT") - 90
        return pieces.cavity(0.0, [pieces.fundamental(element("DRIVE_FREQUENCY"), voltage, phase)])
    return pieces.cavity(0.0, pieces.resonances([mode._replace(r_over_q=count * mode.r_over_q)] if mode else []))


def _dipole(element: Reading) -> list[Piece]:
    plane, mode = element.text("PLANE", "both").lower(), _resonator(element, 1)
    if plane not in ("x", "y") and not "both".startswith(plane):
        raise CannotFollow('has a PLANE that is not "x", "y" or "both"')
    angles = {"x": 0.0, "y": 90.0}
    planes = [plane] if plane in angles else list(angles)
    modes = [mode._replace(name=name, polarization_deg=angles[name]) for name in planes] if mode else []
    return _dipoles(element, modes)


def _dipoles(element: Reading, modes: list[TableMode]) -> list[Piece]:
    factors = [element(key, 1) * element("N_CAVITIES", 1) for key in ("XFACTOR", "YFACTOR")]
    scaled = [mode._replace(r_over_q=mode.r_over_q * factors[bool(mode.polarization_deg)]) for mode in modes]
    return pieces.cavity(0.0, pieces.resonances(scaled), Settings(), **_offsets(element))


def _mode_file(element: Reading, order: int) -> list[TableMode]:
    path = find_file(element.text("FILENAME"), element.element.folders, element.element.place)
    modes = read_mode_table(path, None, "elegant", order, symmetric=bool(element("USE_SYMM_DATA")))
    cutoff = element("CUTOFF") or math.inf
    return [mode for mode in modes if mode.frequency <= cutoff]


def _monopole_file(element: Reading) -> list[Piece]:
    factor = element("FACTOR", 1) * element("N_CAVITIES", 1)
    modes = [mode._replace(r_over_q=factor * mode.r_over_q) for mode in _mode_file(element, 0)]
    return pieces.cavity(0.0, pieces.resonances(modes))


def _dipole_file(element: Reading) -> list[Piece]:
    return _dipoles(element, _mode_file(element, 1))


_TRANSLATORS: dict[str, Callable[[Reading], list[Piece]]] = {
    "DRIF EDRIFT MARK RECIRC MONI HMON VMON WATCH HISTOGRAM MHISTOGRAM SLICE FLOOR CHARGE TRCOUNT TFBPICKUP": _drift,
    "HKICK VKICK KICKER EHKICK EVKICK EKICKER BUMPER": _corrector,
    "RCOL ECOL": _collimator,
    "QUAD KQUAD KQUSE": _quadrupole,
    "SEXT KSEXT OCTU KOCT": _nonlinear,
    "MULT": _multipole,
    " ".join(BENDS): _bend,
    "SOLE": _solenoid,
    "WIGGLER": _wiggler,
    "CWIGGLER": _canonical_wiggler,
    "EMATRIX": _explicit_matrix,
    "MATR": _matrix_file,
    "ILMATRIX": _one_turn,
    "ROTATE": _rotation,
    "MALIGN": _misalignment,
    "TWISS": _twiss,
    "ENERGY": _energy,
    "RFDF RFTM110": _deflector,
    "RFCA RFCW": _cavity,
    "WAKE": wakes.elegant_wake,
    "TRWAKE": wakes.elegant_transverse_wake,
    "RFMODE": _monopole,
    "TRFMODE": _dipole,
    "FRFMODE": _monopole_file,
    "FTRFMODE": _dipole_file,
    "CSRDRIFT LSCDRIFT MAXAMP SCRAPER APCONTOUR TAPERAPC TAPERAPE TAPERAPR SPEEDBUMP PFILTER CLEAN SAMPLE CENTER "
    "LRWAKE ZLONGIT ZTRANSVERSE SREFFECTS IBSCATTER SCATTER DSCATTER TSCATTER SCMULT IONEFFECTS "
    "TFBDRIVER": _passive,
}
TYPES = {name: translator for names, translator in _TRANSLATORS.items() for name in names.split()}
