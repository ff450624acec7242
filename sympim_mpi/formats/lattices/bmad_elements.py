"""What Bmad's elements mean in our terms."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import Assembly, Element, Reading, in_range
from sympim_mpi.formats.lattices.includes import find_file
from sympim_mpi.formats.lattices.model import Settings
from sympim_mpi.formats.lattices.pieces import CannotFollow, Edge, Piece
from sympim_mpi.formats.modes import TableMode, read_mode_table

NO_PHYSICS = re.compile(
    r"TYPE|ALIAS|DESCRIP|\w*_METHOD|NUM_STEPS|\w*DS_STEP|INTEGRATOR_ORDER|PTC_\w+|FIELD_CALC|FIELD_MASTER|N_CELL|"
    r"CAVITY_TYPE|FRINGE_(AT|TYPE)|AUTOSCALE_\w+|\w+_AUTOSCALE|LONGITUDINAL_MODE|SYMPLECTIFY|SPIN_\w+|N_RF_STEPS|"
    r"APERTURE_(AT|TYPE)|OFFSET_MOVES_APERTURE|N_REF_PASS|MULTIPASS_REF_ENERGY|TAYLOR_MAP_\w+|SCALE_MULTIPOLES|TTS.*"
)
IN_WORDS = re.compile(r"TYPE|ALIAS|DESCRIP|\w*_(METHOD|TYPE|AT|ON|FILE|MASTER|CALC)|SUPERIMPOSE|REF|MATRIX")
_NUMBERS = (
    "L L_ARC L_CHORD K1 K2 K3 KS B1_GRADIENT BS_FIELD B_FIELD ANGLE G RHO DG E1 E2 FINT FINTX HGAP HGAPX TILT REF_TILT "
    "ROLL VOLTAGE GRADIENT RF_FREQUENCY HARMON PHI0 PHI0_MULTIPASS PHI0_ERR VOLTAGE_ERR GRADIENT_ERR X_OFFSET Y_OFFSET "
    "Z_OFFSET X_PITCH Y_PITCH DELTA_REF_TIME E_TOT P0C E_LOSS KICK HKICK VKICK X_LIMIT Y_LIMIT APERTURE"
)
NUMBERS = frozenset(_NUMBERS.split())
BARE_VALUES = {"TILT": math.pi / 4, "FINT": 0.5, "FINTX": 0.5, "T1": math.pi / 4}  # of a name without a value
_FORMER_NAMES = {"DPHI0": "PHI0_MULTIPASS", "G_ERR": "DG", "B_FIELD_ERR": "DB_FIELD", "LAG": "PHI0"}
_MISPLACED = "Z_OFFSET X_PITCH Y_PITCH"
_LINEAR_MULTIPOLES = "A1 B1 A1_ELEC B1_ELEC"
_NONLINEAR = re.compile(r"K[23]|B[23]_GRADIENT|[AB]([2-9]|\d\d)|K([2-9]|\d\d)S?L")


class Wake(NamedTuple):
    modes: list[tuple[list[float], float | None]]  # f, R/Q, damping, phase, m and any start values; then the angle
    options: dict[str, Any]


@lru_cache(maxsize=1024)
def type_called(word: str) -> str:
    return _completed(word, [*_TYPES, "OVERLAY", "GROUP", "GIRDER", "RAMPER"])


@lru_cache(maxsize=1024)
def parameter_called(word: str) -> str:
    return _FORMER_NAMES.get(word) or (word if IN_WORDS.fullmatch(word) else _completed(word, sorted(NUMBERS)))


def _completed(word: str, known: list[str]) -> str:
    """Bmad lets a name be cut short, down to three letters."""
    longer = sorted((name for name in known if name.startswith(word)), key=len)
    return longer[0] if len(word) > 2 and longer and all(name.startswith(longer[0]) for name in longer) else word


def may_differ_between_passes(key: str) -> bool:
    return key == "PHI0_MULTIPASS" or bool(NO_PHYSICS.fullmatch(key))


def stated_value(element: Element, key: str) -> Any:
    """A parameter for use in an expression. Those that Bmad derives from others have no value here."""
    derived = "ANGLE G RHO B_FIELD VOLTAGE GRADIENT K1 B1_GRADIENT KS BS_FIELD E_TOT P0C L_ARC L_CHORD RF_FREQUENCY"
    plain = key in NUMBERS and key not in derived.split() and not (key == "L" and "BEND" in element.type)
    return element.parameters.get(key, 0.0 if plain else None)


def _switch(element: Reading, key: str, default: str = "T") -> bool:
    return element.text(key, default).upper().strip(".").startswith("T")


def check_outside_lines(element: Reading) -> None:
    """Refuse what acts on the lattice without standing in a line."""
    name, kind, place = element.element.name, element.element.type, element.element.place
    if kind in ("GROUP", "GIRDER") and any(isinstance(value, float) and value for value in element.unread.values()):
        raise InputError(
            f"{place}: the {kind.lower()} {name} changes other elements, which is not followed. "
            "Give those elements their values directly."
        )
    if "SUPERIMPOSE" in element and _switch(element, "SUPERIMPOSE"):
        if _TYPES.get(kind) is not _drift or "LR_WAKE" in element:
            raise InputError(
                f"{place}: {name} is superimposed on other elements, which is not followed. Put it into the line."
            )
        element.note("left out: superimposed markers and monitors")


def translate(element: Reading) -> list[Piece]:
    kind = element.element.type
    if kind not in _TYPES:
        raise CannotFollow("is of a type that is not modelled, and may change the optics or the timing")
    element.refuse(_LINEAR_MULTIPOLES if kind != "AB_MULTIPOLE" else "")
    if any(_NONLINEAR.fullmatch(key) and value for key, value in element.unread.items()):
        element.refuse("X_OFFSET Y_OFFSET")
    modes = _wake_modes(element)
    if kind in ("LCAVITY", "RFCAVITY"):
        return _cavity(element, modes)
    if "CARTESIAN_MAP" in element or "GRID_FIELD" in element or "CYLINDRICAL_MAP" in element:
        raise CannotFollow("has a field map")
    if not _switch(element, "IS_ON") and "BEND" in kind:
        raise CannotFollow("is a bend that is switched off")
    own = Settings(own_momentum=element("P0C") or None, own_energy=element("E_TOT") or None)
    found = _TYPES[kind](element) if _switch(element, "IS_ON") else element.as_drift(element("L"))
    found = [piece._replace(settings=own) for piece in found] if any(own) else found
    if not modes:
        return found
    half = pieces.drift(-element("L") / 2), pieces.drift(element("L") / 2)
    return [*found, *half[0], *pieces.cavity(0.0, modes, Settings(), **_spread(element, modes)), *half[1]]


def _drift(element: Reading) -> list[Piece]:
    return pieces.drift(element("L"))


def _passive(element: Reading) -> list[Piece]:
    return element.as_drift(element("L"))


def _collimator(element: Reading) -> list[Piece]:
    both = element("APERTURE")
    sizes = element("X_LIMIT", both), element("Y_LIMIT", both)
    return pieces.aperture(element("L"), *sizes, element.element.type == "ECOLLIMATOR") or _passive(element)


def _strength(element: Reading, normalised: str, field: str) -> tuple[float, bool]:
    """A magnet's strength, and whether it is given as a field."""
    if element(normalised) and element(field):
        raise CannotFollow(f"gives both {normalised.lower()} and {field.lower()}")
    return element(normalised) or element(field), bool(element(field))


def _quadrupole(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} FQ1 FQ2")
    strength, is_field = _strength(element, "K1", "B1_GRADIENT")
    return pieces.quadrupole(element("L"), strength, element("TILT"), key="gradient" if is_field else "k1")


def _solenoid(element: Reading) -> list[Piece]:
    element.refuse(_MISPLACED)
    strength, is_field = _strength(element, "KS", "BS_FIELD")
    if strength and not (element("L") and all(_fringes(element))):
        raise CannotFollow("is a solenoid without a length, or without its end fields")
    return pieces.solenoid(element("L"), strength, "field" if is_field else "ks")


def _solenoid_or_quadrupole(element: Reading) -> list[Piece]:
    if not (element("KS") or element("BS_FIELD")):
        return _quadrupole(element)
    element.refuse("K1 B1_GRADIENT")
    return _solenoid(element)


def _multipole(element: Reading) -> list[Piece]:
    element.refuse("K0L K1SL")
    strength, tilt = element("K1L") + element("B1"), element("TILT") + element("T1")
    if not (strength or element("A1")):
        return _passive(element)
    return pieces.thin_quadrupole(element("L"), strength, tilt, element("A1"))


def _fringes(element: Reading) -> tuple[bool, bool]:
    where = element.text("FRINGE_AT", "both").lower()
    return where.startswith(("b", "en")), where.startswith(("b", "ex"))


def _bend(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} DG DB_FIELD ROLL L_RECTANGLE L_SAGITTA")
    rectangular = element.element.type == "RBEND"
    arc = element("L_ARC") or (0.0 if rectangular else element("L"))
    chord = element("L_CHORD") or (element("L") if rectangular else 0.0)
    angle, curvature = element("ANGLE"), element("G") or (1 / element("RHO") if element("RHO") else 0.0)
    if not (angle or curvature):
        element.refuse("B_FIELD")
    if not angle:
        if abs(chord * curvature) > 2:
            raise CannotFollow("has a chord that is longer than its diameter")
        angle = arc * curvature or 2 * math.asin(chord * curvature / 2)
    length = arc or pieces.arc_length(chord, angle) or (angle / curvature if curvature else 0.0)
    style = element.text("FRINGE_TYPE", "basic_bend").lower()
    gap, integral = element("HGAP"), element("FINT")
    faces = [(element("E1"), gap, integral), (element("E2"), element("HGAPX", gap), element("FINTX", integral))]
    if style.startswith(("soft", "sad")):
        raise CannotFollow(f"has fringe_type = {style}")
    edges = [
        Edge(face + rectangular * angle / 2, gap, 0.0 if style.startswith("hard") else integral)
        if present and style != "none"
        else Edge()
        for (face, gap, integral), present in zip(faces, _fringes(element), strict=True)
    ]
    strength, is_field = _strength(element, "K1", "B1_GRADIENT")
    tilt = element("REF_TILT") + element("TILT")
    found = pieces.bend(length, angle, strength, edges[0], edges[1], tilt)
    for table, _ in found:
        if is_field and "k1" in table:
            table["gradient"] = table.pop("k1")
    return found


def _wiggler(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} TILT KX")
    length, field = element("L"), element("B_MAX") * element("POLARITY", 1)
    if not field:
        return _passive(element)
    period = element("L_PERIOD") or length / (element("N_PERIOD") or element("N_POLE") / 2)
    element.note(f"averaged over their periods: {element.element.type}")
    return pieces.wiggler(length, period, field, field if element.text("FIELD_CALC").lower().startswith("h") else 0.0)


def _taylor(element: Reading) -> list[Piece]:
    element.refuse(f"{_MISPLACED} TT5 TT6 DELTA_E_REF REF_ORBIT")
    entries = np.array([[element(f"TT{i}{j}", float(i == j)) for j in range(1, 7)] for i in range(1, 7)], float)
    if any([element(key) for key in list(element.unread) if re.fullmatch(r"TT\d+", key)]):
        element.note("left out: all but the first order of TAYLOR")
    entries = pieces.tilted(entries, element("TILT"))
    return pieces.matrix(entries, element("L"), "canonical", element("DELTA_REF_TIME"))


def _match(element: Reading) -> list[Piece]:
    """A map from one set of Twiss parameters to another."""
    style = element.text("MATRIX", "standard").lower()
    if style.startswith("id"):
        return pieces.matrix(np.eye(6), element("L"), "canonical")
    if not style.startswith("st") or any(_switch(element, key, "F") for key in ("MATCH_END", "PHASE_TROMBONE")):
        raise CannotFollow("takes its Twiss parameters from the lattice")
    unmodelled = [key for key in element.unread if re.fullmatch(r"ETAP?_[XY][01]|C\d\d_MAT[01]|P?Z[01]", key)]
    element.refuse(" ".join([*unmodelled, "DELTA_TIME"]))
    entries = np.eye(6)
    for plane, block in (("A", slice(0, 2)), ("B", slice(2, 4))):
        start, end = ((element(f"BETA_{plane}{side}"), element(f"ALPHA_{plane}{side}")) for side in "01")
        entries[block, block] = pieces.twiss_matrix(start, end, element(f"DPHI_{plane}"))
    return pieces.matrix(entries, element("L"), "canonical")


def _patch(element: Reading) -> list[Piece]:
    element.refuse("X_OFFSET Y_OFFSET X_PITCH Y_PITCH T_OFFSET E_TOT_OFFSET E_TOT_SET P0C_SET")
    if _switch(element, "FLEXIBLE", "F"):
        raise CannotFollow("is flexible, so its length follows from the floor plan")
    turn = pieces.matrix(pieces.rotation(element("TILT")), 0.0) if element("TILT") else []
    return [*pieces.drift(element("Z_OFFSET")), *turn]


def _cavity(element: Reading, modes: list[dict[str, Any]]) -> list[Piece]:
    element.refuse(f"{_MISPLACED} COUPLER_STRENGTH")
    length, linac = element("L"), element.element.type == "LCAVITY"
    design = element("VOLTAGE") or element("GRADIENT") * length
    turns = element("PHI0") + element("PHI0_MULTIPASS")
    # An lcavity gives V cos 2π(φ + f t) and an rfcavity V sin 2π(φ - f t), for a particle that is t late.
    phase = 360 * (turns + element("PHI0_ERR")) if linac else 90 - 360 * turns
    voltage = design + (element("VOLTAGE_ERR") or element("GRADIENT_ERR") * length)
    settings = Settings(reference_gain=design * math.cos(2 * math.pi * turns) if linac else 0.0)
    if voltage and _switch(element, "IS_ON"):
        modes = [pieces.fundamental(element("RF_FREQUENCY"), voltage, phase, element("HARMON")), *modes]
        settings = settings._replace(phase_deg=modes[0]["phase_deg"])
    element.accept("IS_ON RF_FREQUENCY HARMON")
    if any(mode.get("azimuthal") for mode in modes):
        element.refuse("TILT")
    offsets = {"offset_x": element("X_OFFSET"), "offset_y": element("Y_OFFSET")}
    return pieces.cavity(length, modes, settings, **offsets, **_spread(element, modes))


def _spread(element: Reading, modes: list[dict[str, Any]]) -> dict[str, float]:
    """Bmad's scatter is a fraction of each frequency. Ours is one figure in Hz, which suits the strongest mode."""
    wake = element.element.parameters.get("LR_WAKE")
    fraction = element("LR_FREQ_SPREAD") or (wake.options.get("FREQ_SPREAD", 0.0) if isinstance(wake, Wake) else 0.0)
    free = [mode for mode in modes if not mode.get("held")]
    if not (fraction and free):
        return {}
    element.note("scattered with our own random numbers, all by as many Hz as the strongest: modes with a freq_spread")
    strongest = max(free, key=lambda mode: mode["r_over_q"] * mode.get("q_loaded", 1e30))
    return {"frequency_spread": abs(float(fraction)) * strongest["frequency"]}


def _wake_modes(element: Reading) -> list[dict[str, Any]]:
    wake = element.unread.pop("LR_WAKE", None)
    if not _switch(element, "LR_SELF_WAKE_ON"):
        element.note("left out: self_wake_on = F")
    if name := element.text("LR_WAKE_FILE"):
        path = find_file(name, element.element.folders, element.element.place)
        return pieces.resonances(read_mode_table(path, None, "bmad", None))
    if not isinstance(wake, Wake):
        return []
    options = Reading(Element(element.element.name, "LR_WAKE", wake.options, element.element.place), {})
    if not _switch(options, "SELF_WAKE_ON"):
        element.note("left out: self_wake_on = F")
    options.refuse("TIME_SCALE", unless=1.0)
    scale, modes = options("AMP_SCALE", 1), []
    options.accept("FREQ_SPREAD T_REF")
    options.refuse(" ".join(options.unread))
    for index, (figures, angle) in enumerate(wake.modes, 1):
        frequency, strength, damping, phase, order, *start = map(in_range, figures)
        frequency = element("RF_FREQUENCY") if frequency < 0 else frequency
        if strength and (phase or any(start) or not frequency or order not in range(21) or damping < 0):
            raise CannotFollow(f"has an lr_wake whose mode {index} is not a plain resonance that starts empty")
        if not strength:
            continue
        r_over_q = 2 * scale * strength / pieces.wavenumber(frequency) ** (2 * order)
        quality = math.pi * frequency / damping if damping else None
        mode = TableMode(f"mode{index}", frequency, r_over_q, quality, int(order), None)
        if order and angle is None:
            turned = mode._replace(name=f"mode{index}b", polarization_deg=90 / order)
            modes += [mode._replace(name=f"mode{index}a", polarization_deg=0.0), turned]
        else:
            modes.append(mode._replace(polarization_deg=360 * in_range(angle)) if order and angle is not None else mode)
    return pieces.resonances(modes)


def note_polarisations(assembly: Assembly) -> None:
    """Bmad's tracking mirrors a mode's angle, against its manual. That shows only where x and y are coupled."""

    def couples(table: dict[str, Any]) -> bool:
        if table["kind"] == "matrix":
            entries = np.array(table["matrix"])
            return bool(entries[:2, 2:4].any() or entries[2:4, :2].any())
        return table["kind"] == "solenoid" or abs(math.remainder(table.get("tilt_deg", 0.0), 90)) > 1e-3

    tables = [definition.table for definition in assembly.definitions]
    oblique = [
        table["name"]
        for table in tables
        if any(abs(math.remainder(mode.get("polarization_deg", 0.0), 90)) > 1e-3 for mode in table.get("mode", ()))
    ]
    if oblique and any(map(couples, tables)):
        heading = "read as in Bmad's manual, whose tracking mirrors them, which matters in this coupled lattice"
        assembly.notes[f"{heading}: polarisation angles"] = dict.fromkeys(oblique)


_TRANSLATORS: dict[str, Callable[[Reading], list[Piece]]] = {
    "DRIFT PIPE MARKER NULL_ELE MONITOR INSTRUMENT DETECTOR": _drift,
    "LCAVITY RFCAVITY": _passive,  # `translate` takes these itself
    "RCOLLIMATOR ECOLLIMATOR": _collimator,
    "QUADRUPOLE": _quadrupole,
    "SOLENOID": _solenoid,
    "SOL_QUAD": _solenoid_or_quadrupole,
    "MULTIPOLE AB_MULTIPOLE": _multipole,
    "SBEND RBEND": _bend,
    "WIGGLER UNDULATOR": _wiggler,
    "TAYLOR": _taylor,
    "MATCH": _match,
    "PATCH": _patch,
    "SEXTUPOLE OCTUPOLE KICKER HKICKER VKICKER AC_KICKER FORK PHOTON_FORK FLOOR_SHIFT FIDUCIAL": _passive,
}
_TYPES = {name: translator for names, translator in _TRANSLATORS.items() for name in names.split()}
