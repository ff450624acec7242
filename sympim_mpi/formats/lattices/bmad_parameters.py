"""The parameters of Bmad's elements: their names, what is known of each, and how they depend on each other."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import FileElement, Language, Reading, any_of
from sympim_mpi.formats.lattices.pieces import CannotFollow

_HIGHER = r"([2-9]|\d\d)"
NONLINEAR = any_of(rf"K[23] B[23]_GRADIENT [AB]{_HIGHER}(_ELEC)? K{_HIGHER}S?L")
LANGUAGE = Language(
    harmless=any_of(
        # Labels, and the readings of instruments
        r"TYPE ALIAS DESCRIP CUSTOM_ATTRIBUTE\d+ \w+_CALIB [XY]_(GAIN|DISPERSION)_ERR CRUNCH NOISE N_SAMPLE "
        r"DE_ETA_MEAS OSC_AMPLITUDE "
        # How Bmad integrates, and spin
        r"NUM_STEPS (CSR_)?DS_STEP INTEGRATOR_ORDER N_RF_STEPS PTC_\w+ SYMPLECTIFY TAYLOR_MAP_\w+ EXACT_MULTIPOLES "
        r"STATIC_LINEAR_MAP SPIN_\w+ TTS.* AUTOSCALE_(PHASE|AMPLITUDE) PHI0_AUTOSCALE "
        # What only qualifies another parameter, which is itself read, noted or refused
        r"APERTURE_(AT|TYPE) OFFSET_MOVES_APERTURE SCALE_MULTIPOLES MULTIPOLES_ON R0_(MAG|ELEC) FIELD_MASTER "
        rf"T0 T{_HIGHER} K0L_STATUS COUPLER_(AT|ANGLE|PHASE) HARMON_MASTER LONGITUDINAL_MODE L_SOFT_EDGE R_SOLENOID "
        r"FRINGE_(AT|TYPE) N_REF_PASS MULTIPASS_REF_ENERGY "
        # Where the element is superimposed
        r"SUPERIMPOSE REF OFFSET (REF|ELE)_ORIGIN WRAP_SUPERIMPOSE CREATE_JUMBO_SLAVE"
    ),
    left_out=any_of(
        rf"{NONLINEAR.pattern} H[12] APERTURE [XY][12]?_LIMIT P?[XYZ]_APERTURE_\w+ WALL(%.*)? SR_WAKE.* E_LOSS "
        r"(CSR|SPACE_CHARGE)_METHOD"
    ),
    steering=any_of(
        r"(BL_)?[HV]?KICK [XY]_(OFFSET|PITCH) [AB]0(_ELEC)? P?[XY][01] P?[XY]_KICK [HV]_DISPLACE TT[1-4] E_FIELD"
    ),
    unmodelled=any_of(
        r"[AB]1(_ELEC)? K0S?L Z_OFFSET ROLL FQ[12] FB[12] KX KS BS_FIELD COUPLER_STRENGTH L_(RECTANGLE|SAGITTA) "
        r"LORD_PAD[12] TT[56] DELTA_E_REF P?Z[01] P?Z_KICK C\d\d_MAT[01] (E_TOT|P0C)_(SET|OFFSET) FIELD_OVERLAPS"
    ),
)
IN_WORDS = any_of(r"TYPE ALIAS DESCRIP \w*_(METHOD|TYPE|AT|ON|FILE|MASTER|CALC|ORIGIN|PT) SUPERIMPOSE REF MATRIX")
_NUMBERS = (
    "L L_ARC L_CHORD K1 K2 K3 KS B1_GRADIENT BS_FIELD B_FIELD ANGLE G RHO DG E1 E2 FINT FINTX HGAP HGAPX TILT REF_TILT "
    "ROLL VOLTAGE GRADIENT RF_FREQUENCY HARMON PHI0 PHI0_MULTIPASS PHI0_ERR VOLTAGE_ERR GRADIENT_ERR X_OFFSET Y_OFFSET "
    "Z_OFFSET X_PITCH Y_PITCH DELTA_REF_TIME E_TOT P0C E_LOSS KICK HKICK VKICK X_LIMIT Y_LIMIT APERTURE OFFSET T_OFFSET"
)
NUMBERS = frozenset(_NUMBERS.split())
_OFTEN_CUT_SHORT = (
    "SUPERIMPOSE TRACKING_METHOD MAT6_CALC_METHOD DESCRIP NUM_STEPS INTEGRATOR_ORDER CAVITY_TYPE GRID_FIELD"
)
BARE_VALUES = {"TILT": math.pi / 4, "FINT": 0.5, "FINTX": 0.5}  # of a name without a value
BARE_VALUES |= {f"T{order}": math.pi / (2 * order + 2) for order in range(22)}
_FORMER_NAMES = {"DPHI0": "PHI0_MULTIPASS", "G_ERR": "DG", "B_FIELD_ERR": "DB_FIELD", "LAG": "PHI0", "REFERENCE": "REF"}
IS_FIELD = re.compile(r"B[123]_GRADIENT|(B|DB|BS)_FIELD|BL_\w+")  # setting one sets field_master
BENDS = ("SBEND", "RBEND")

_FIELD_OF = {"K1": "B1_GRADIENT", "KS": "BS_FIELD", "G": "B_FIELD", "DG": "DB_FIELD"}
_RIVALS = _FIELD_OF | {"RF_FREQUENCY": "HARMON", "P0C": "E_TOT"}
_RIVALS |= {second: first for first, second in _RIVALS.items()}
_GRADIENT_OF = {"VOLTAGE": "GRADIENT", "VOLTAGE_ERR": "GRADIENT_ERR"}
_CAVITY_KEYS = "VOLTAGE GRADIENT RF_FREQUENCY PHI0 PHI0_MULTIPASS PHI0_ERR N_CELL CAVITY_TYPE"
_ONLY_IN = {
    **dict.fromkeys(("K1", "B1_GRADIENT"), ("QUADRUPOLE", "SOL_QUAD", *BENDS)),
    **dict.fromkeys(("KS", "BS_FIELD"), ("SOLENOID", "SOL_QUAD", "LCAVITY")),
    **dict.fromkeys(("ANGLE", "G", "DG", "RHO", "B_FIELD", "E1", "E2", "FINT", "FINTX", "HGAP", "HGAPX"), BENDS),
    **dict.fromkeys(_CAVITY_KEYS.split(), ("LCAVITY", "RFCAVITY")),
    "K2": ("SEXTUPOLE", *BENDS),
}


@lru_cache(maxsize=1024)
def parameter_called(word: str) -> str:
    if word in _FORMER_NAMES or IN_WORDS.fullmatch(word):
        return _FORMER_NAMES.get(word, word)
    return completed(word, [*NUMBERS, *_OFTEN_CUT_SHORT.split()])


def completed(word: str, known: Iterable[str]) -> str:
    """Bmad lets a name be cut short, down to three letters."""
    longer = sorted((name for name in known if name.startswith(word)), key=len)
    return longer[0] if len(word) > 2 and longer and all(name.startswith(longer[0]) for name in longer) else word


def is_true(value: object) -> bool:
    return bool(value) if isinstance(value, float) else str(value).upper().strip(".").startswith("T")


def switch(element: Reading, key: str, default: bool = True) -> bool:
    element.accept(key)
    return is_true(element.element.parameters.get(key, float(default)))


def has_parameter(element: FileElement, key: str) -> bool:
    """Whether a setting for all elements whose names fit a pattern applies to this one."""
    if key == "L":
        return element.type != "MARKER"
    return element.type in _ONLY_IN.get(key, (element.type,))


def may_differ_between_passes(key: str) -> bool:
    return key == "PHI0_MULTIPASS" or key.endswith("_METHOD") or bool(LANGUAGE.harmless.fullmatch(key))


def stated_value(element: FileElement, key: str, is_settled: bool) -> Any:
    """A parameter for use in an expression. One that Bmad derives from others has a value only once it is settled."""
    given = element.parameters
    if is_settled and key not in given:
        length, curvature = given.get("L"), given.get("G")
        if isinstance(length, float) and isinstance(curvature, float) and key in ("ANGLE", "RHO"):
            return length * curvature if key == "ANGLE" else 1 / (curvature or math.inf)
        if isinstance(length, float) and isinstance(gradient := given.get(_GRADIENT_OF.get(key, "")), float):
            return gradient * length
    if key in given:
        return given[key]
    rivals = {"ANGLE": "G RHO B_FIELD", "G": "ANGLE RHO B_FIELD", "RHO": "ANGLE G B_FIELD", "B_FIELD": "ANGLE G RHO"}
    rivals |= {"VOLTAGE": "GRADIENT", "GRADIENT": "VOLTAGE", "L": "ANGLE L_ARC L_CHORD"}
    is_derived = key in ("E_TOT", "P0C", "L_ARC", "L_CHORD")
    is_derived |= any(given.get(other) for other in rivals.get(key, _RIVALS.get(key, "")).split())
    return 0.0 if key in NUMBERS and not is_derived else None


def bend_geometry(element: Reading, curvature: float = 0.0) -> dict[str, float]:
    """A bend as a sector magnet: its arc L, its curvature G, and its faces. `curvature` is what its field gives."""
    element.choice("FIDUCIAL_PT", "none center")
    is_rectangular = element.element.type == "RBEND"
    arc = element("L_ARC") or (0.0 if is_rectangular else element("L"))
    chord = element("L_CHORD") or (element("L") if is_rectangular else 0.0)
    angle, radius = element("ANGLE"), element("RHO")
    curvatures = [value for value in (element("G"), 1 / radius if radius else 0.0, curvature) if value]
    if len(curvatures) > 1 or (curvatures and angle and arc):
        raise CannotFollow("states its curvature in more than one way")
    curvature = sum(curvatures, 0.0)
    if curvature and angle:
        arc = angle / curvature
    elif curvature and not arc:
        if abs(chord * curvature) > 2:
            raise CannotFollow("has a chord that is longer than its diameter")
        arc = 2 * math.asin(chord * curvature / 2) / curvature
    elif not arc:
        arc = pieces.arc_length(chord, angle)
    if angle and not arc:
        raise CannotFollow("is a bend without a length")
    curvature = curvature or (angle / arc if angle else 0.0)
    turn = is_rectangular * curvature * arc / 2
    return {"L": arc, "G": curvature, "E1": element("E1") + turn, "E2": element("E2") + turn}


def settle(element: FileElement) -> None:
    """Reduce the parameters to those that Bmad keeps from here on, as it does when it lays out the line.

    What overlays and later settings do depends on it: an rbend has become an sbend, whose faces no longer turn with
    its angle, and an lcavity keeps its gradient if its length changes.
    """
    given = element.parameters
    with suppress(InputError, ArithmeticError):  # a fault is reported if the element is translated
        read = Reading(element, {})
        if element.type in BENDS and not read("B_FIELD"):
            given |= bend_geometry(read)
            given |= {"FINTX": read("FINTX", read("FINT")), "HGAPX": read("HGAPX", read("HGAP"))}
            element.type = "SBEND"
            for key in ("L_ARC", "L_CHORD", "ANGLE", "RHO"):
                given.pop(key, None)
        elif element.type == "LCAVITY":
            for key in _GRADIENT_OF:
                if read(key):
                    set_later(element, key, read(key))


def set_early(element: FileElement, key: str, value: Any) -> None:
    """Set a parameter of an element's definition."""
    if key in ("RF_FREQUENCY", "HARMON", "P0C", "E_TOT"):
        element.parameters.pop(_RIVALS[key], None)
    element.parameters[key] = value
    if IS_FIELD.fullmatch(key):
        element.parameters["FIELD_MASTER"] = "T"


def set_later(element: FileElement, key: str, value: Any) -> None:
    """Set a parameter of a settled element."""
    given = element.parameters
    length = given.get("L")
    if key == "FIELD_MASTER" and "MULTIPOLE" not in element.type:
        return  # by now the field and the normalised strength agree
    if element.type in BENDS and key in ("L", "ANGLE", "RHO", "G", "B_FIELD", "E1", "E2", "L_CHORD", "L_ARC"):
        is_open = element.type == "RBEND" or "ANGLE" in given  # its geometry still waits for the reference momentum
        if is_open or key in ("L_CHORD", "L_ARC") or (key == "ANGLE" and value and not length):
            given["L"] = InputError(f"{element.place}: a later change of {key} of {element.name} is not followed.")
            return
        if isinstance(value, float) and isinstance(length, float) and key in ("ANGLE", "RHO"):
            value = value and (value / length if key == "ANGLE" else 1 / value)
            key = "G"
    elif element.type == "LCAVITY" and key in _GRADIENT_OF and isinstance(length, float) and length:
        given.pop(key, None)
        key = _GRADIENT_OF[key]
        value /= length
    given.pop(_RIVALS.get(key, ""), None)
    set_early(element, key, value)
