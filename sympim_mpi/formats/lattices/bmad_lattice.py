"""From a Bmad line that is laid out, and the settings of the whole lattice, to a `Lattice`."""

import math
from collections.abc import Collection, Hashable
from functools import partial
from pathlib import Path
from typing import Any

from scipy.constants import c, e

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.species import find_species
from sympim_mpi.formats.lattices import bmad_elements
from sympim_mpi.formats.lattices.arithmetic import BadExpression, species_called
from sympim_mpi.formats.lattices.assembly import APPROXIMATED, MOVES_ORBIT, Assembly, FileElement, any_of
from sympim_mpi.formats.lattices.bmad_elements import CAVITIES, Context, needs_rigidity
from sympim_mpi.formats.lattices.bmad_layout import Layout
from sympim_mpi.formats.lattices.bmad_parameters import LANGUAGE, is_true
from sympim_mpi.formats.lattices.bmad_wakes import note_polarisations
from sympim_mpi.formats.lattices.model import Lattice, Settings

DEFAULT_PARTICLE = "positron"
_SMOOTH = 0.12  # gain in one of Bmad's steps over the energy, up to which its optics are a smooth field's to 1e-3
_COARSE_NOTE = (
    f"{APPROXIMATED}: a smooth field in LCAVITY, whose focusing differs from Bmad's, where n_rf_steps are too few"
)
_TWISS = {"BETA_A": "beta_x", "ALPHA_A": "alpha_x", "BETA_B": "beta_y", "ALPHA_B": "alpha_y"}
_TWISS |= {"ETA_X": "dispersion_x", "ETAP_X": "dispersion_slope_x"}
_TWISS |= {"ETA_Y": "dispersion_y", "ETAP_Y": "dispersion_slope_y"}
# The settings of parameter, beginning, beam, bmad_com and particle_start. Any other is refused.
NUMBERS = frozenset([*_TWISS, "E_TOT", "P0C"])
_IN_WORDS = (
    "GEOMETRY LATTICE_TYPE PARTICLE DEFAULT_TRACKING_SPECIES ABSOLUTE_TIME_TRACKING ABSOLUTE_TIME_REF_SHIFT "
    "RF_PHASE_BELOW_TRANSITION_REF LR_WAKES_ON SR_WAKES_ON"
)
IN_WORDS = frozenset(_IN_WORDS.split())
_ORBIT = any_of("P?[XYZ] T")
_LEFT_OUT = any_of(r"RADIATION_(DAMPING|FLUCTUATIONS)_ON CSR_AND_SPACE_CHARGE_ON HIGH_ENERGY_SPACE_CHARGE_ON")
_HARMLESS = any_of(
    # Labels, the floor plan, and the beam, which is the deck's
    r"LATTICE MACHINE CUSTOM_ATTRIBUTE\d+ LIVE_BRANCH NO_END_MARKER S REF_TIME \w+_POSITION N_PART NPART RAN_SEED "
    r"EMITTANCE_[ABZ] SIG_\w+ SPIN\w* ELECTRIC_DIPOLE_MOMENT PHOTON_TYPE INHERIT_FROM_FORK "
    # More of the optics at the start
    r"PHI_[AB] CMAT_\d\d MODE_FLIP ETA_Z ETAP?_[AB] D\w+_D(PZ_\w+|S) "
    # Numerics and bookkeeping, and switches for what is left out anyway
    r"TAYLOR_ORDER (PTC_)?EXACT_\w+ PTC_\w+ (ABS|REL)_TOL_\w+ DEFAULT_(DS_STEP|INTEG_ORDER) \w+_DS_ADAPTIVE_TRACKING "
    r"MAX_(APERTURE_LIMIT|NUM_RUNGE_KUTTA_STEP) SIGNIFICANT_LENGTH D_ORB.* AUTOSCALE_\w+ AUTO_\w+ SAD_\w+ "
    r"RUNGE_KUTTA_ORDER CONSERVE_TAYLOR_MAPS CONVERT_TO_KINETIC_MOMENTUM PARSER_MAKE_XFER_MATS DEBUG "
    r"APERTURE_LIMIT_ON RADIATION_ZERO_AVERAGE SYNCH_RAD_SCALE NORMALIZE_TWISS USE_HARD_EDGE_DRIFTS"
)


def is_known_setting(key: str) -> bool:
    return key in NUMBERS or key in IN_WORDS or any(known.fullmatch(key) for known in (_ORBIT, _LEFT_OUT, _HARMLESS))


def make_lattice(path: Path, line: str, layout: Layout, stated: dict[str, Any], replaced: Collection[str]) -> Lattice:
    assembly = Assembly(replaced, LANGUAGE)
    sequence, idle = layout.sequence(assembly.replaced)
    has_linac = any(placed.element.type == "LCAVITY" for placed in sequence)
    closes = stated.get("GEOMETRY", stated.get("LATTICE_TYPE", "open" if has_linac else "closed")).startswith("c")
    particle = stated.get("PARTICLE", DEFAULT_PARTICLE)
    tracked = _tracked_species(path, stated, particle)
    context = Context(
        charge_ratio=1 if tracked == particle else -1,
        absolute_time=is_true(stated.get("ABSOLUTE_TIME_TRACKING")),
        below_transition=closes and is_true(stated.get("RF_PHASE_BELOW_TRANSITION_REF")),
        wakes_on=is_true(stated.get("LR_WAKES_ON", "T")),
        short_range_on=is_true(stated.get("SR_WAKES_ON", "T")),
    )
    if context.absolute_time and not is_true(stated.get("ABSOLUTE_TIME_REF_SHIFT", "T")):
        raise InputError(f"{path}: absolute_time_ref_shift = F counts all phases from one time, which is not followed.")
    _note_settings(assembly, stated)
    for element in idle:  # they have no place in the path, but may hold what is to be noted or refused
        assembly.define(element, partial(bmad_elements.translate, context))

    defined: dict[Hashable, list[tuple[int, Settings]]] = {}
    first_rigidity: dict[Hashable, float | None] = {}  # one magnet has one field on all passes
    gain = 0.0  # eV, of the reference particle so far
    lag = 0.0
    for placed in sequence:
        element, here = placed.element, context
        if element.type in CAVITIES and lag:
            here = context._replace(lag=lag)
        elif needs_rigidity(element):
            has_energy = "P0C" in element.parameters or "E_TOT" in element.parameters
            rigidity = _rigidity(element.parameters, particle, 0) if has_energy else _rigidity(stated, particle, gain)
            here = context._replace(rigidity=first_rigidity.setdefault(placed.shared or placed, rigidity))
        if (key := (id(element), here)) not in defined:
            defined[key] = assembly.define(element, partial(bmad_elements.translate, here))
        assembly.visit(defined[key], placed.shared)
        if element.type == "LCAVITY":
            step = sum(settings.reference_gain for _, settings in defined[key])
            energy = _energy(stated, particle) + gain + min(step, 0.0)
            if abs(step) > _SMOOTH * energy * _rf_steps(element) and element.name.upper() not in assembly.replaced:
                assembly.notes.setdefault(_COARSE_NOTE, {})[element.name] = None
            gain += step
        elif element.type in ("PATCH", "MATCH"):
            lag += bmad_elements.lag_in(element)
    note_polarisations(assembly)
    in_tesla = first_rigidity or any("gradient" in table or "field" in table for table, _ in assembly.definitions)
    return assembly.finish(
        path,
        line,
        closes,
        energy=stated.get("E_TOT"),
        momentum=stated.get("P0C"),
        species=tracked if "PARTICLE" in stated or in_tesla or tracked != particle else None,
        fields_are_fixed=True,
        absolute_time=context.absolute_time,
        twiss={ours: stated[theirs] for theirs, ours in _TWISS.items() if theirs in stated},
    )


def _tracked_species(path: Path, stated: dict[str, Any], particle: str) -> str:
    tracked = stated.get("DEFAULT_TRACKING_SPECIES", "ref_particle")
    try:
        name = species_called(tracked, particle)
        if name == particle or name == species_called("antiparticle", particle):
            return name
    except BadExpression:
        pass
    raise InputError(f"{path}: default_tracking_species = {tracked} is neither {particle} nor its antiparticle.")


def _energy(stated: dict[str, Any], particle: str) -> float:
    """The reference particle's total energy in eV, or NaN if it is not known."""
    species = find_species(particle)
    value = stated.get("P0C", stated.get("E_TOT"))
    if species is None or not isinstance(value, float):
        return math.nan
    return math.hypot(value, species.rest_energy) if "P0C" in stated else value


def _rigidity(stated: dict[str, Any], particle: str, gain: float) -> float | None:
    """In T m, with the sign of the charge, after the reference particle has gained so many eV."""
    species = find_species(particle)
    energy = _energy(stated, particle) + gain
    if species is None or not energy > species.rest_energy:
        return None
    return math.sqrt(energy**2 - species.rest_energy**2) / (species.charge / e * c)


def _rf_steps(element: FileElement) -> float:
    steps = element.parameters.get("N_RF_STEPS", 10.0)
    return steps if isinstance(steps, float) and steps > 0 and element.parameters.get("L") else math.inf


def _note_settings(assembly: Assembly, stated: dict[str, Any]) -> None:
    for key, value in stated.items():
        if _ORBIT.fullmatch(key) and value:
            assembly.notes[f"{MOVES_ORBIT}: particle_start, in whose place the deck's beam starts"] = {}
        elif _LEFT_OUT.fullmatch(key) and is_true(value):
            assembly.notes[f"left out: {key.lower()}"] = {}
