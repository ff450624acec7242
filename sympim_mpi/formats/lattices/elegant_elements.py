"""What elegant's elements mean in our terms."""

import math
import re
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.constants import c, e, m_e

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.arithmetic import number
from sympim_mpi.formats.lattices.assembly import Reading
from sympim_mpi.formats.lattices.includes import find_file
from sympim_mpi.formats.lattices.model import Settings
from sympim_mpi.formats.lattices.pieces import CannotFollow, Edge, Matrix, Piece
from sympim_mpi.formats.modes import TableMode, read_mode_table
from sympim_mpi.formats.text import read_text

NO_PHYSICS = re.compile(
    r"GROUP|(INTEGRATION_|EDGE_)?ORDER|N_(KICKS|SLICES|BINS)|BINS?(_SIZE|LESS)?|NONLINEAR|SG_\w+|SMOOTHING|"
    r"\w*INTERPOLATE|\w*_INTERVAL|OUTPUT_\w+|RECORD|\w*COLUMN|CELL_LENGTH|FIDUCIAL|CHANGE_T|FITPOINT|CO_FITPOINT|"
    r"END[12]_FOCUS|BODY_FOCUS_MODEL|STANDING_WAVE|\w*_CUTOFF[01]|LSC_\w+|STEPS_PER_PERIOD|\w*STEERING|WEIGHT|"
    r"\w*CALIBRATION|BUNCHED_BEAM_MODE|ALLOW_UNBINNED_PARTICLES|EXPAND_HAMILTONIAN|SQRT_ORDER|ISR1PART|CHARGE"
)
_ELECTRON_ENERGY = m_e * c**2 / e  # eV. elegant states momenta as βγ, of electrons unless its command file differs
_DEFAULT_FREQUENCY = 500e6  # Hz, of an RFCA or RFCW
_MISPLACED = "DZ PITCH YAW"
_MATRIX_ROW = re.compile(r"^\s*(C|R[1-6])\s*:(.*)", re.MULTILINE | re.IGNORECASE)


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
    return pieces.drift(element("L"))


def _passive(element: Reading) -> list[Piece]:
    """Collective effects, scattering, steering and output, which leave the linear optics about the axis alone."""
    return element.as_drift(element("L"))


def _collimator(element: Reading) -> list[Piece]:
    plain = not any(key in element for key in ("DX", "DY", "OPEN_SIDE", "INVERT", "EXPONENT", "YEXPONENT"))
    found = pieces.aperture(element("L"), element("X_MAX"), element("Y_MAX"), element.element.type == "ECOL")
    return found if found and plain else _passive(element)


def _quadrupole(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} RADIAL FFRINGE LEFFECTIVE I0P I1P I0M I1M")
    scale = 1 + element("FSE") + element("FSE1")
    if element("B") and element("BORE"):
        # elegant's B is the field at the pole tip, with the sign of K1 for an electron.
        return pieces.quadrupole(element("L"), -scale * element("B") / element("BORE"), element("TILT"), key="gradient")
    return pieces.quadrupole(element("L"), scale * element("K1"), element("TILT"))


def _nonlinear(element: Reading) -> list[Piece]:
    """Sextupoles and octupoles, which focus only if they are off the axis."""
    if any(element(key) for key in ("K2", "K3", "B")):
        element.refuse("DX DY")
    element.refuse("J1")
    return _quadrupole(element) if element("K1") else _passive(element)


def _multipole(element: Reading) -> list[Piece]:
    element.refuse("BTIPL")
    if element("ORDER", 1) != 1:
        if element("KNL") and element("ORDER") > 1:
            element.refuse("DX DY")
        return _passive(element)
    strength, length = element("KNL") * element("FACTOR", 1), element("L")
    if length:
        return pieces.quadrupole(length, strength / length, element("TILT"))
    return pieces.thin_quadrupole(0.0, strength, element("TILT"))


def _bend(element: Reading) -> list[Piece]:
    element.refuse("DZ FSE FSE_DIPOLE ETILT EPITCH EYAW XREFERENCE F1 G1")
    length, angle, turn = element("L"), element("ANGLE"), 0.0
    if element.element.type == "RBEN":
        length, turn = pieces.arc_length(length, angle), angle / 2
    k1 = element("B1") * angle / length if element("USE_BN") and length else element("K1")
    edges = []
    for end in "21" if element.reflected else "12":
        own = element(f"FINT{end}", -1)
        edge = Edge(element(f"E{end}") + turn, element("HGAP"), own if own >= 0 else element("FINT", 0.5))
        edges.append(edge if element(f"EDGE{end}_EFFECTS", 1) else Edge())
    return pieces.bend(length, angle, k1 * (1 + element("FSE_QUADRUPOLE")), edges[0], edges[1], element("TILT"))


def _solenoid(element: Reading) -> list[Piece]:
    element.refuse(_MISPLACED)
    field, ks = element("B"), element("KS")
    return pieces.solenoid(element("L"), ks) if ks else pieces.solenoid(element("L"), field, "field")


def _wiggler(element: Reading) -> list[Piece]:
    element.refuse("DZ TILT RADIUS GAP")
    if not element("FOCUSING", 1):
        return _passive(element)
    length = element("L")
    period = 2 * length / element("POLES")
    field = element("K") * pieces.wavenumber(c / period) * _ELECTRON_ENERGY / c or element("B")
    element.note("averaged over their periods: WIGGLER")
    return pieces.wiggler(length, period, field, 0.0)


def _canonical_wiggler(element: Reading) -> list[Piece]:
    element.refuse("DZ TILT BX_FILE BY_FILE BX_SPLIT_POLE BY_SPLIT_POLE TGU GAP")
    element.refuse("SINUSOIDAL", unless=1.0)
    length, periods, peak = element("L"), element("PERIODS"), element("B_MAX")
    helical, vertical = element("HELICAL"), element("VERTICAL")
    horizontal_field = (element("BX_MAX") or peak) if helical or vertical else 0.0
    vertical_field = (element("BY_MAX") or peak) if helical or not vertical else 0.0
    if helical and element("FORCE_MATCHED", 1):  # B_x is then one period shorter
        horizontal_field *= math.sqrt(max(0.0, 1 - 1 / periods))
    element.note("averaged over their periods: CWIGGLER")
    return pieces.wiggler(length, length / periods, vertical_field, horizontal_field)


def _explicit_matrix(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} C6 DELTAP")
    entries = np.array([[element(f"R{row}{column}") for column in range(1, 7)] for row in range(1, 7)])
    return _matrix(element, pieces.tilted(entries, element("TILT")), element("C5", element("L")))


def _matrix_file(element: Reading) -> list[Piece]:
    path = find_file(element.text("FILENAME"), element.element.folders, element.element.place)
    rows: dict[str, list[float | None]] = {}
    for label, cells in _MATRIX_ROW.findall(read_text(path)):
        rows.setdefault(label.upper(), [number(cell) for cell in cells.split()])
    labels = ["C", *(f"R{row}" for row in range(1, 7))]
    if damaged := [label for label in labels if len(rows.get(label, ())) != 6 or None in rows[label]]:
        raise InputError(f"{path}: needs a row '{damaged[0]}:' of six numbers, as elegant prints it. Mend it.")
    entries, part = np.array([rows[label] for label in labels], float), element("FRACTION", 1)
    if entries[0, 5]:
        raise CannotFollow("changes the momentum by its C6")
    if entries[0, :4].any() or element("ORDER", 1) > 1:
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
    tilt = element("TILT")
    return pieces.matrix(pieces.rotation(tilt), 0.0) if tilt and not element("EXCLUDE_OPTICS") else pieces.drift(0.0)


def _misalignment(element: Reading) -> list[Piece]:
    if element("ON_PASS", -1) < 0:  # on a single pass, it only displaces the injected beam
        element.refuse("DZ DT DP DE")
    return _passive(element)


def _twiss(element: Reading) -> list[Piece]:
    if not element("DISABLE") and not element("FROM_BEAM") and not element("APPLY_ONCE", 1):
        raise CannotFollow("transforms the optics on every pass")
    return _passive(element)


def _energy(element: Reading) -> list[Piece]:
    element.refuse("MATCH_PARTICLES")
    kinetic = abs(element("CENTRAL_ENERGY"))  # in units of mc², as elegant's tracking takes it
    momentum = math.sqrt(kinetic * (kinetic + 2)) or abs(element("CENTRAL_MOMENTUM"))
    if element("MATCH_BEAMLINE"):
        return pieces.cavity(0.0, [], Settings(reference_follows_beam=True))
    return pieces.cavity(0.0, [], Settings(reference_momentum=momentum * _ELECTRON_ENERGY or None))


def _deflector(element: Reading) -> list[Piece]:
    element.refuse("VOLTAGE")
    return _passive(element)


def _offsets(element: Reading) -> dict[str, float]:
    return {"offset_x": element("DX"), "offset_y": element("DY")}


def _cavity(element: Reading) -> list[Piece]:
    voltage, phase = element("VOLT"), element("PHASE") - 90  # elegant's crest is at 90°
    frequency = element("FREQ", _DEFAULT_FREQUENCY)
    if voltage:
        element.refuse("PHASE_REFERENCE")  # `elegant.read` has removed those that link nothing
        element.refuse("T_REFERENCE", unless=-1.0)
    modes = [pieces.fundamental(frequency, voltage, phase)] if voltage else []
    settings = Settings(reference_follows_beam=bool(element("CHANGE_P0")))
    return pieces.cavity(element("L"), modes, settings, **_offsets(element))


def _resonator(element: Reading, order: int) -> TableMode | None:
    """RS is the circuit's shunt impedance, in Ω/m for a dipole, and RA is twice that. Both go with the unloaded Q."""
    shunt, quality, frequency = element("RA") or 2 * element("RS"), element("Q"), element("FREQ")
    if element("RA") and element("RS"):
        raise CannotFollow("gives both RA and RS")
    if not shunt:
        return None
    if min(quality, frequency) <= 0:
        raise CannotFollow("needs a positive Q and FREQ")
    r_over_q = shunt / quality / pieces.wavenumber(frequency) ** order
    return TableMode("mode", frequency, r_over_q, quality / (1 + element("BETA")), order, None)


def _monopole(element: Reading) -> list[Piece]:
    element.refuse("INITIAL_V FREQ_WAVEFORM Q_WAVEFORM")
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
    factors = element("XFACTOR", 1), element("YFACTOR", 1)
    scaled = [mode._replace(r_over_q=mode.r_over_q * factors[bool(mode.polarization_deg)]) for mode in modes]
    return pieces.cavity(0.0, pieces.resonances(scaled), Settings(), **_offsets(element))


def _mode_file(element: Reading, order: int) -> list[TableMode]:
    path = find_file(element.text("FILENAME"), element.element.folders, element.element.place)
    modes = read_mode_table(path, None, "elegant", order, symmetric=bool(element("USE_SYMM_DATA")))
    cutoff = element("CUTOFF") or math.inf
    return [mode for mode in modes if mode.frequency <= cutoff]


def _monopole_file(element: Reading) -> list[Piece]:
    factor = element("FACTOR", 1)
    modes = [mode._replace(r_over_q=factor * mode.r_over_q) for mode in _mode_file(element, 0)]
    return pieces.cavity(0.0, pieces.resonances(modes))


def _dipole_file(element: Reading) -> list[Piece]:
    return _dipoles(element, _mode_file(element, 1))


_TRANSLATORS: dict[str, Callable[[Reading], list[Piece]]] = {
    "DRIF EDRIFT MARK RECIRC MONI HMON VMON": _drift,
    "RCOL ECOL": _collimator,
    "QUAD KQUAD KQUSE": _quadrupole,
    "SEXT KSEXT OCTU KOCT": _nonlinear,
    "MULT": _multipole,
    "SBEN RBEN CSBEND CSRCSBEND KSBEND": _bend,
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
    "RFMODE": _monopole,
    "TRFMODE": _dipole,
    "FRFMODE": _monopole_file,
    "FTRFMODE": _dipole_file,
    "CSRDRIFT LSCDRIFT HKICK VKICK KICKER EHKICK EVKICK EKICKER BUMPER WATCH HISTOGRAM MHISTOGRAM SLICE FLOOR "
    "MAXAMP SCRAPER APCONTOUR TAPERAPC TAPERAPE TAPERAPR SPEEDBUMP PFILTER CLEAN SAMPLE CHARGE CENTER TRCOUNT "
    "WAKE TRWAKE LRWAKE ZLONGIT ZTRANSVERSE SREFFECTS IBSCATTER SCATTER DSCATTER TSCATTER SCMULT IONEFFECTS "
    "TFBPICKUP TFBDRIVER": _passive,
}
TYPES = {name: translator for names, translator in _TRANSLATORS.items() for name in names.split()}
