"""The modes that a deck asks of a box or a pillbox."""

from itertools import islice
from math import cos, hypot, pi, radians

from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.box import Box
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Indices
from sympim_mpi.cavity.pillbox import HIGHEST_INDEX, Pillbox
from sympim_mpi.cavity.spectrum import Resonator, count_below, up_to_frequency, up_to_index
from sympim_mpi.deck import MAX_MODES, WALL_SHAPES, Cavity, mode_name, parse_mode_name


def resonator_of(spec: Cavity) -> Resonator:
    assert spec.length is not None
    if spec.radius is not None:
        return Pillbox(spec.radius, spec.length)
    assert spec.width is not None and spec.height is not None
    return Box(spec.width, spec.height, spec.length)


def expected_count(spec: Cavity, with_te: bool) -> float:
    """About how many modes the keys max_index, max_frequency and space_charge add, without listing them."""
    count = 0.0
    for highest, families in ((spec.max_index, 1 + with_te), (spec.space_charge, 1)):
        if highest:
            m, n, p = highest
            count += families * (2 * m + 1 if spec.shape == "pillbox" else m) * n * (p + 1)
    if spec.max_frequency and spec.shape not in WALL_SHAPES:
        count += (1 + with_te) * count_below(resonator_of(spec), spec.max_frequency)
    return count


def complete_to(spec: Cavity, cavity: Eigenmodes) -> float | None:
    """The frequency below which the cavity has all its modes with E_z; None if its shape does not tell."""
    if spec.max_frequency or spec.shape not in ("box", "pillbox"):
        return spec.max_frequency
    resonator = resonator_of(spec)
    names = {mode.name for mode in cavity.modes}
    top = c / (4 * resonator.area**0.5)  # Hz, raised until a mode below it is missing
    missing: list[Indices] = []
    while not missing:
        top *= 1.3
        modes = up_to_frequency(resonator, "TM", top)
        missing = [mode for mode in modes if mode_name(*mode[:4]) + "s" * bool(mode.angle) not in names]
    return min(hypot(resonator.cutoff(mode), pi * mode.p / resonator.length) for mode in missing) * c / (2 * pi)


def choose_modes(key: str, spec: Cavity, with_te: bool) -> dict[str, Indices]:
    """By name: the listed modes in their order, those that a limit adds, and the curl-free ones."""
    resonator = resonator_of(spec)
    chosen = _listed_modes(key, spec, resonator)
    for indices in _modes_up_to_limits(key, spec, resonator, with_te):
        name = mode_name(*indices[:4])
        if indices.angle:
            # The second polarisation is at right angles to the first, which the deck may have turned.
            indices = indices._replace(angle=indices.angle + chosen[name].angle)
            name += "s"
        chosen.setdefault(name, indices)
    return chosen


def _listed_modes(key: str, spec: Cavity, resonator: Resonator) -> dict[str, Indices]:
    chosen: dict[str, Indices] = {}
    for number, mode in enumerate(spec.mode):
        indices = Indices(*parse_mode_name(mode.name), radians(mode.polarization_deg or 0.0))
        if not resonator.exists(indices):
            raise InputError(
                f"{key}.mode.{number}.name: a {spec.shape} has no mode {mode.name}: {resonator.rule}. "
                "Change the indices."
            )
        name = mode.name
        if (earlier := chosen.get(name)) is not None:
            name += "s"  # the second polarisation
            two_ways = len(resonator.angles(indices.m)) == 2
            if name in chosen or abs(cos(indices.m * (indices.angle - earlier.angle))) > 1e-3:
                other = f", or set their polarization_deg {90 / indices.m:g}° apart" if two_ways else ""
                raise InputError(f"{key}.mode.{number}.name: {mode.name} is listed twice. Remove one{other}.")
        chosen[name] = indices
    return chosen


def _modes_up_to_limits(key: str, spec: Cavity, resonator: Resonator, with_te: bool) -> list[Indices]:
    for limit in ("max_index", "space_charge"):
        if spec.shape == "pillbox" and max((getattr(spec, limit) or (0,))[:2]) > HIGHEST_INDEX:
            raise InputError(f"{key}.{limit}: a pillbox's m and n are at most {HIGHEST_INDEX}. Lower them.")
    added: list[Indices] = []
    for family in ("TM", "TE") if with_te else ("TM",):
        if spec.max_index:
            added += islice(up_to_index(resonator, family, spec.max_index), MAX_MODES)
        if spec.max_frequency:
            added += islice(up_to_frequency(resonator, family, spec.max_frequency), MAX_MODES)
    static = list(up_to_index(resonator, "static", spec.space_charge or (0, 0, 0)))
    for limit, found in (("max_index", added), ("max_frequency", added), ("space_charge", static)):
        if getattr(spec, limit) and not found:
            needs = "space charge needs p ≥ 1 too" if found is static else resonator.rule
            raise InputError(f"{key}.{limit}: the {spec.shape} has no mode up to there ({needs}). Raise it.")
    return added + static
