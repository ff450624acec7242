"""What Bmad's elements mean in our terms."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.formats.lattices import pieces, wakes
from sympim_mpi.formats.lattices.assembly import APPROXIMATED, MOVES_ORBIT, FileElement, Reading
from sympim_mpi.formats.lattices.bmad_parameters import BENDS, NONLINEAR, bend_geometry, completed, is_true, switch
from sympim_mpi.formats.lattices.bmad_wakes import scatter, wake_modes
from sympim_mpi.formats.lattices.model import Settings
from sympim_mpi.formats.lattices.pieces import CannotFollow, Edge, Piece

CAVITIES = ("LCAVITY", "RFCAVITY")
CONTROLLERS = ("OVERLAY", "GROUP", "GIRDER", "RAMPER")
_MISALIGNMENT = "X_OFFSET Y_OFFSET Z_OFFSET X_PITCH Y_PITCH TILT"
_FIELD_MAPS = ("CARTESIAN_MAP", "CYLINDRICAL_MAP", "GRID_FIELD", "GEN_GRAD_MAP", "GEN_GRADIENTS", "TAYLOR_FIELD")
_METHODS = frozenset(["TRACKING_METHOD", "MAT6_CALC_METHOD", "FIELD_CALC", *_FIELD_MAPS])
_TRACKING = (
    "bmad_standard runge_kutta time_runge_kutta fixed_step_runge_kutta fixed_step_time_runge_kutta symp_lie_ptc "
    "symp_lie_bmad symp_map taylor linear mad"
)
_LARGEST_FIELD_ERROR = 0.03  # rad by which a bend's dg may steer


class Context(NamedTuple):
    """What an element's meaning depends on, beyond its own parameters."""

    charge_ratio: int = 1  # of the tracked particle to the reference particle, for which the strengths are stated
    absolute_time: bool = False
    below_transition: bool = False  # phi0 of an rfcavity counts from the other zero crossing
    wakes_on: bool = True
    short_range_on: bool = True
    rigidity: float | None = None  # T m, of the reference particle, with the sign of its charge
    lag: float = 0.0  # s by which the beam is behind Bmad's reference time


@lru_cache(maxsize=1024)
def type_called(word: str, exactly: bool = False) -> str:
    """With `exactly`, the type if the word is its whole name, and otherwise nothing."""
    known = [*_TYPES, *CONTROLLERS]
    if exactly:
        return word if word in known else ""
    return "RFCAVITY" if word == "RF" else completed(word, known)


def is_space(element: FileElement) -> bool:
    """Whether it is a drift as far as the linear optics go, so that another element can take its place."""
    has_wake = any(key in element.parameters for key in ("LR_WAKE", "LR_WAKE_FILE", "SR_WAKE"))
    translator = _TYPES.get(element.type)
    is_point = translator is _floor and not element.parameters.get("L")
    has_gradient = element.parameters.get("A1") or element.parameters.get("B1")
    return (is_point or translator in (_drift, _wound, _kicker, _collimator)) and not (has_wake or has_gradient)


def needs_rigidity(element: FileElement) -> bool:
    given = element.parameters
    if element.type in BENDS:
        return bool(given.get("B_FIELD") or given.get("DB_FIELD"))
    return element.type in ("MULTIPOLE", "AB_MULTIPOLE", "SOL_QUAD") and is_true(given.get("FIELD_MASTER"))


def lag_in(element: FileElement) -> float:
    """By how many seconds the beam falls behind the reference time. A patch moves that clock, and not the beam."""
    key, sign = {"PATCH": ("T_OFFSET", -1), "MATCH": ("DELTA_TIME", 1)}.get(element.type, ("", 0))
    return sign * time if isinstance(time := element.parameters.get(key), float) else 0.0


def translate(context: Context, element: Reading) -> list[Piece]:
    kind = element.element.type
    if kind not in _TYPES:
        raise CannotFollow("is of a type that is not modelled, and may change the optics or the timing")
    if any(NONLINEAR.fullmatch(key) and value for key, value in element.unread.items()):
        element.refuse("X_OFFSET Y_OFFSET")
    _check_method(element)
    modes = wake_modes(element)
    if not context.wakes_on and modes:
        element.note("left out, as bmad_com[lr_wakes_on] = F asks: long-range wakes")
        modes = []
    short_range = wakes.of_bmad(element)
    if short_range and not context.short_range_on:
        element.note("left out, as bmad_com[sr_wakes_on] = F asks: short-range wakes")
        short_range = []
    stated = Settings(own_momentum=element("P0C") or None, own_energy=element("E_TOT") or None)
    is_straight = kind in (*CAVITIES, "QUADRUPOLE", "SOLENOID", "SOL_QUAD", "MULTIPOLE", "AB_MULTIPOLE")
    shift = element("Z_OFFSET") if is_straight else 0.0
    if kind in CAVITIES:
        return pieces.shifted(wakes.in_cavity(_cavity(element, context, modes), short_range), shift)
    found = _TYPES[kind](element, context) if switch(element, "IS_ON") else _switched_off(element, context)
    if context.absolute_time and element("L") and _TYPES[kind] in (_multipole, _match, _floor):
        element.note(f"{APPROXIMATED}: the time through {kind}, which Bmad gives its reference and not its particles")
    if any(stated):
        found = [piece._replace(settings=stated) for piece in found]
    if short_range:
        found += pieces.shifted(wakes.alone(0.0, short_range), -element("L") / 2)
    if modes:  # they act in its middle
        point = pieces.cavity(0.0, modes, Settings(), **scatter(element, modes))
        found += pieces.shifted(point, -element("L") / 2)
    return pieces.shifted(found, shift)


def _check_method(element: Reading) -> None:
    """For a magnet's own field, all of Bmad's ways of tracking agree to first order. Its standard one ignores maps."""
    if _METHODS.isdisjoint(element.unread):
        return
    kind = element.element.type
    method = element.choice("TRACKING_METHOD", _TRACKING)
    matrix_method = element.choice(
        "MAT6_CALC_METHOD", "auto bmad_standard tracking taylor symp_lie_ptc symp_lie_bmad mad"
    )
    field = element.choice("FIELD_CALC", "bmad_standard fieldmap planar_model helical_model soft_edge no_field")
    element.accept(" ".join(_FIELD_MAPS))
    is_standard = method in ("bmad_standard", "linear") and matrix_method in ("auto", "bmad_standard", "tracking")
    if kind in CAVITIES:
        if not is_standard and kind == "LCAVITY":
            element.note(f"{APPROXIMATED}: the fields of {kind}s that are not tracked by bmad_standard")
    elif field in ("fieldmap", "soft_edge", "no_field") and (not is_standard or _TYPES[kind] is _wiggler):
        raise CannotFollow("has a field map" if field == "fieldmap" else f"has field_calc = {field}")


def _switched_off(element: Reading, context: Context) -> list[Piece]:
    translator = _TYPES[element.element.type]
    if translator is _bend:
        raise CannotFollow("is a bend that is switched off")
    if translator is _patch:
        return _patch(element, context)
    length = element("L")
    element.unread.clear()
    return _thin(length) if translator in (_multipole, _taylor, _match, _floor) else pieces.drift(length)


def _thin(length: float) -> list[Piece]:
    """An element that Bmad does not track through. Its length counts only for the position and the time."""
    return pieces.matrix(np.eye(6), length, "canonical") if length else pieces.drift(0.0)


def _drift(element: Reading, _: Context) -> list[Piece]:
    element.accept(_MISALIGNMENT)
    return pieces.drift(element("L"))


def _floor(element: Reading, _: Context) -> list[Piece]:
    """Forks and shifts of the floor plan, whose parameters do not concern the beam in this line."""
    length = element("L")
    element.unread.clear()
    return _thin(length)


def _kicker(element: Reading, context: Context) -> list[Piece]:
    if element("VOLTAGE") or element.text("AMP_VS_TIME") or element.text("FREQUENCIES"):
        element.note(f"{MOVES_ORBIT}: {element.element.type}")
    element.accept("GAP T_OFFSET INTERPOLATION")
    return _wound(element, context)


def _wound(element: Reading, context: Context) -> list[Piece]:
    """A sextupole or a corrector, which is a drift unless it has the windings of a quadrupole too."""
    normal, skew = _windings(element, context, None, 0)
    if not (normal or skew):
        return _drift(element, context)
    return _with_gradients(element, normal, skew)


def _windings(element: Reading, context: Context, main: float | None, order: int) -> tuple[float, float]:
    """The integrated gradients in 1/m that b1 and a1 add. They may count in units of the `main` field of that order."""
    normal, skew = element("B1"), element("A1")
    if not ((normal or skew) and switch(element, "MULTIPOLES_ON")):
        return 0.0, 0.0
    is_relative = switch(element, "SCALE_MULTIPOLES", element.element.type != "THICK_MULTIPOLE")
    if switch(element, "FIELD_MASTER", False) or (is_relative and main is None):
        raise CannotFollow("has a1 or b1 as a field, or relative to a strength that is not modelled")
    scale = main * (element("R0_MAG") or 1.0) ** (order - 1) if is_relative and main is not None else 1.0
    return context.charge_ratio * scale * normal, context.charge_ratio * scale * skew


def _with_gradients(element: Reading, normal: float, skew: float) -> list[Piece]:
    """A quadrupole with these integrated gradients."""
    length, tilt = element("L"), element("TILT")
    if length:
        return pieces.quadrupole(length, normal / length, tilt, skew / length)
    return pieces.thin_quadrupole(0.0, normal, tilt, skew)


def _idle(element: Reading, _: Context) -> list[Piece]:
    """A deflecting cavity that has no voltage."""
    element.refuse("VOLTAGE GRADIENT")
    length = element("L")
    element.unread.clear()
    return pieces.drift(length)


def _collimator(element: Reading, context: Context) -> list[Piece]:
    both = element("APERTURE")
    sizes = element("X_LIMIT", both), element("Y_LIMIT", both)
    is_centred = not (element("X_OFFSET") or element("Y_OFFSET") or element("TILT"))
    found = pieces.aperture(element("L"), *sizes, element.element.type == "ECOLLIMATOR") if is_centred else None
    if any(sizes) and not found:
        element.note(f"left out: the opening of {element.element.type}")
    return found or _drift(element, context)


def _strength(element: Reading, context: Context, normalised: str, field: str) -> tuple[float, bool]:
    """A magnet's strength for the tracked particle, and whether it is given as a field."""
    if element(normalised) and element(field):
        raise CannotFollow(f"gives both {normalised.lower()} and {field.lower()}")
    if element(field) and switch(element, "FIELD_MASTER"):
        return element(field), True
    return context.charge_ratio * element(normalised), False


def _per_tesla(context: Context) -> float:
    """What turns a field into a normalised strength for the reference particle."""
    if not context.rigidity:
        raise CannotFollow("is given by its field, which needs a known parameter[particle] and parameter[e_tot]")
    return 1 / context.rigidity


def _normalised(element: Reading, context: Context, normalised: str, field: str) -> float:
    strength, is_field = _strength(element, context, normalised, field)
    return strength * context.charge_ratio * _per_tesla(context) if is_field else strength


def _quadrupole(element: Reading, context: Context) -> list[Piece]:
    strength, is_field = _strength(element, context, "K1", "B1_GRADIENT")
    normal, skew = _windings(element, context, element("K1") * element("L"), 1)
    if normal or skew:
        return _with_gradients(element, normal + strength * element("L"), skew)
    return pieces.quadrupole(element("L"), strength, element("TILT"), key="gradient" if is_field else "k1")


def _solenoid(element: Reading, context: Context) -> list[Piece]:
    if context.charge_ratio < 0:
        raise CannotFollow("is a solenoid, whose sign for default_tracking_species is not that of its field in Bmad")
    element.accept("TILT")
    strength, is_field = _strength(element, context, "KS", "BS_FIELD")
    if strength and not (element("L") and all(_fringes(element))):
        raise CannotFollow("is a solenoid without a length, or without its end fields")
    return pieces.solenoid(element("L"), strength, "field" if is_field else "ks")


def _solenoid_and_quadrupole(element: Reading, context: Context) -> list[Piece]:
    if not (element("KS") or element("BS_FIELD")):
        return _quadrupole(element, context)
    found = _solenoid(element, context)
    if not (k1 := _normalised(element, context, "K1", "B1_GRADIENT")):
        return found
    entries = pieces.body_matrix(element("L"), k1=k1, ks=_normalised(element, context, "KS", "BS_FIELD"))
    return pieces.matrix(pieces.tilted(entries, element("TILT")), element("L"), "magnet")


def _multipole(element: Reading, context: Context) -> list[Piece]:
    if element.element.type == "MULTIPOLE":
        normal, skew = element("K1L"), element("K1SL")
    else:
        normal, skew = (element(key) * switch(element, "MULTIPOLES_ON") for key in ("B1", "A1"))
    tilt = element("TILT") + element("T1")
    if not (normal or skew):
        return _thin(element("L"))
    scale = context.charge_ratio * (_per_tesla(context) if switch(element, "FIELD_MASTER", False) else 1)
    return pieces.matrix(pieces.lens(scale * normal, tilt, scale * skew), element("L"), "lens")


def _fringes(element: Reading) -> tuple[bool, bool]:
    where = element.choice("FRINGE_AT", "both_ends entrance_end exit_end no_end")
    return where in ("both_ends", "entrance_end"), where in ("both_ends", "exit_end")


def _bend(element: Reading, context: Context) -> list[Piece]:
    of_field = element("B_FIELD") * _per_tesla(context) if element("B_FIELD") else 0.0
    length, curvature, *angles = bend_geometry(element, of_field).values()
    error = _normalised(element, context, "DG", "DB_FIELD")
    if context.charge_ratio < 0 and (curvature or error):
        raise CannotFollow("bends the particle of default_tracking_species the other way")
    if abs(error * length) > _LARGEST_FIELD_ERROR:
        raise CannotFollow(f"steers the beam off the axis by {abs(error * length):.2g} rad with its dg")
    if error:
        element.note(f"{MOVES_ORBIT}: the steering by DG of {element.element.type}")
    style = element.choice("FRINGE_TYPE", "basic_bend full linear_edge hard_edge_only sad_full soft_edge_only none")
    if style in ("sad_full", "soft_edge_only") and (element("HGAP") or element("HGAPX")):
        raise CannotFollow(f"has fringe_type = {style}")
    gaps = element("HGAP"), element("HGAPX", element("HGAP"))
    integrals = element("FINT"), element("FINTX", element("FINT"))
    edges = []
    for angle, gap, integral, is_present in zip(angles, gaps, integrals, _fringes(element), strict=True):
        edge = Edge(angle, gap, 0.0 if style == "hard_edge_only" else integral)
        if not is_present or style in ("none", "soft_edge_only"):
            edge = Edge()
        edges.append(edge.to_first_order(curvature + error) if style == "basic_bend" else edge)
    tilt = element("REF_TILT") + element("TILT")
    strength, is_field = _strength(element, context, "K1", "B1_GRADIENT")
    normal, skew = _windings(element, context, (curvature + error) * length, 0)
    if skew or (normal and not length):
        raise CannotFollow("is a bend with a skew gradient, or with a gradient and no length")
    if not length:  # only its faces are left
        return [face for edge in edges for face in pieces.pole_face(curvature + error, edge, tilt)] or _thin(0.0)
    if is_field and error:
        strength, is_field = _normalised(element, context, "K1", "B1_GRADIENT"), False
    found = pieces.bend(length, curvature * length, strength + normal / length, edges[0], edges[1], tilt, error)
    for table, _ in found:
        if is_field and "k1" in table:
            table["gradient"] = table.pop("k1")
    return found


def _wiggler(element: Reading, _: Context) -> list[Piece]:
    element.refuse("TILT")
    length, field = element("L"), element("B_MAX") * element("POLARITY", 1)
    periods = element("N_PERIOD") or element("N_POLE") / 2
    period = element("L_PERIOD") or (length / periods if periods else 0.0)
    if not (field and period):
        return pieces.drift(length)
    element.note(f"averaged over their periods: {element.element.type}")
    return pieces.wiggler(length, period, field, field if element.text("FIELD_CALC").lower().startswith("h") else 0.0)


def _taylor(element: Reading, _: Context) -> list[Piece]:
    element.refuse("REF_ORBIT")
    entries = np.array([[element(f"TT{i}{j}", float(i == j)) for j in range(1, 7)] for i in range(1, 7)], float)
    if any([element(key) for key in list(element.unread) if re.fullmatch(r"TT\d{3,}", key)]):
        element.note("left out: all but the first order of TAYLOR")
    time = element("DELTA_REF_TIME")  # which Bmad heeds only if there is no length
    length = element("L")
    tilt = element("TILT")
    if tilt and switch(element, "TAYLOR_MAP_INCLUDES_OFFSETS"):
        element.note("left out, as Bmad does unless taylor_map_includes_offsets = F: TILT of TAYLOR")
        tilt = 0.0
    return pieces.matrix(pieces.tilted(entries, tilt), length, "canonical", None if length else time)


def _match(element: Reading, _: Context) -> list[Piece]:
    """A map from one set of Twiss parameters to another."""
    style = element.choice("MATRIX", "standard identity phase_trombone")
    if any(switch(element, key, False) for key in ("MATCH_END", "MATCH_END_ORBIT", "PHASE_TROMBONE")):
        raise CannotFollow("takes its Twiss parameters or its orbit from the lattice")
    element.choice("KICK0", "standard zero")
    element.accept("RECALC")
    ends = [[(element(f"BETA_{plane}{end}"), element(f"ALPHA_{plane}{end}")) for end in "01"] for plane in "AB"]
    advances = element("DPHI_A"), element("DPHI_B")
    if style == "phase_trombone" and any(advances):
        raise CannotFollow("takes its Twiss parameters from the lattice")
    keys = ("ETA_X", "ETAP_X", "ETA_Y", "ETAP_Y")
    before, after = (np.array([element(key + end) for key in keys], float) for end in "01")
    entries = np.eye(6)
    if style == "standard" and any(beta for plane in ends for beta, _ in plane):
        for first, (start, end), advance in zip((0, 2), ends, advances, strict=True):
            entries[first : first + 2, first : first + 2] = pieces.twiss_matrix(start, end, advance)
        entries = pieces.with_dispersion(entries, before, after)
    return [*pieces.delay(element("DELTA_TIME")), *pieces.matrix(entries, element("L"), "canonical")]


def _patch(element: Reading, _: Context) -> list[Piece]:
    element.refuse("X_OFFSET Y_OFFSET X_PITCH Y_PITCH")
    element.accept("T_OFFSET REF_COORDS L")  # `lag_in` has taken the first
    if any(switch(element, key, False) for key in ("FLEXIBLE", "USER_SETS_LENGTH")):
        raise CannotFollow("has a length that does not follow from its offsets")
    turn = pieces.matrix(pieces.rotation(element("TILT")), 0.0) if element("TILT") else []
    return [*pieces.drift(element("Z_OFFSET")), *turn]


def _cavity(element: Reading, context: Context, modes: list[dict[str, Any]]) -> list[Piece]:
    length = element("L")
    is_linac = element.element.type == "LCAVITY"
    design = element("VOLTAGE") or element("GRADIENT") * length
    voltage = design + (element("VOLTAGE_ERR") or element("GRADIENT_ERR") * length)
    if not switch(element, "AUTOSCALE_AMPLITUDE"):
        element.refuse("FIELD_AUTOSCALE", unless=1.0)
    frequency, harmonic = element("RF_FREQUENCY"), element("HARMON")
    design_turns = element("PHI0") + element("PHI0_MULTIPASS")
    settings = Settings(reference_gain=design * math.cos(2 * math.pi * design_turns) if is_linac else 0.0)
    keys: dict[str, Any] = {"offset_x": element("X_OFFSET"), "offset_y": element("Y_OFFSET"), **scatter(element, modes)}
    if any(mode.get("azimuthal") for mode in modes):
        element.refuse("TILT")
    element.accept("TILT CAVITY_TYPE N_CELL PHI0_ERR FIELD_AUTOSCALE")
    if is_linac and voltage and not switch(element, "IS_ON"):
        element.note(
            f"{APPROXIMATED}: LCAVITY with is_on = F, as a drift, though Bmad's standard tracking leaves it on"
        )
    if not (switch(element, "IS_ON") and voltage):
        return pieces.cavity(length, modes, settings, **keys)
    if is_linac and context.charge_ratio < 0:
        raise CannotFollow("is set for another particle than that of default_tracking_species")
    if context.lag and not frequency:
        raise CannotFollow("is given by its harmonic, and follows a shift in time")
    # With absolute time, phi0_multipass only tells Bmad's reference energy what the time of flight will do.
    turns = element("PHI0") if context.absolute_time else design_turns
    # An lcavity gives V cos 2π(φ + f t) and an rfcavity V sin 2π(φ − f t), for a particle that is t late.
    if is_linac:
        phase = 360 * (turns + element("PHI0_ERR"))
        keys["focusing"] = _focusing(element, length, frequency)
    else:
        phase = 90 - 360 * turns + 180 * context.below_transition
        voltage *= context.charge_ratio
    fundamental = pieces.fundamental(frequency, voltage, phase + 360 * frequency * context.lag, harmonic)
    settings = settings._replace(phase_deg=fundamental["phase_deg"])
    return pieces.cavity(length, [fundamental, *modes], settings, **keys)


def _focusing(element: Reading, length: float, frequency: float) -> dict[str, Any]:
    """An lcavity's field fills a whole number of half wavelengths in its middle: n_cell, or as many as fit."""
    half_wavelength = c / (2 * frequency) if frequency else math.inf
    cells = math.floor(length / half_wavelength)
    if (stated := round(element("N_CELL", -1))) >= 0:
        cells = min(cells, stated)
    if cells < 1:
        return pieces.focusing(kicks=1)
    entrance, exit = _fringes(element)
    has_ends = element.choice("FRINGE_TYPE", "full hard_edge_only soft_edge_only none") != "none"
    is_standing = element.choice("CAVITY_TYPE", "standing_wave traveling_wave ptc_standard") != "traveling_wave"
    active_length = min(length, cells * half_wavelength)
    return pieces.focusing(entrance and has_ends, exit and has_ends, is_standing, active_length=active_length)


_TRANSLATORS: dict[str, Callable[[Reading, Context], list[Piece]]] = {
    "DRIFT PIPE MARKER NULL_ELE MONITOR INSTRUMENT DETECTOR": _drift,
    "KICKER HKICKER VKICKER AC_KICKER ELSEPARATOR": _kicker,
    "SEXTUPOLE OCTUPOLE THICK_MULTIPOLE": _wound,
    "FORK PHOTON_FORK FLOOR_SHIFT FIDUCIAL FIXER": _floor,
    "CRAB_CAVITY LCAVITY RFCAVITY": _idle,  # `translate` takes the last two itself
    "RCOLLIMATOR ECOLLIMATOR": _collimator,
    "QUADRUPOLE": _quadrupole,
    "SOLENOID": _solenoid,
    "SOL_QUAD": _solenoid_and_quadrupole,
    "MULTIPOLE AB_MULTIPOLE": _multipole,
    "SBEND RBEND": _bend,
    "WIGGLER UNDULATOR": _wiggler,
    "TAYLOR": _taylor,
    "MATCH": _match,
    "PATCH": _patch,
}
_TYPES = {name: translator for names, translator in _TRANSLATORS.items() for name in names.split()}
