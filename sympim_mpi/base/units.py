"""Units, as people write them after a number in a deck, and as files spell them in a header.

A general library would read "pc" as a parsec and take rad/s for Hz. Here an angle is a dimension, and only the units
of the field are known. Sizes are decimal numbers, so that "35 cm" gives the same float as 0.35.
"""

import re
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from sympim_mpi.base.errors import InputError

_BASE_UNITS = ("m", "s", "A", "V", "rad")
# The names of each unit, its size, and the powers of the base units that it stands for.
_DEFINITIONS: tuple[tuple[str, str, dict[str, int]], ...] = (
    ("m meter metre", "1", {"m": 1}),
    ("s second sec", "1", {"s": 1}),
    ("A ampere amp", "1", {"A": 1}),
    ("V volt", "1", {"V": 1}),
    ("rad radian", "1", {"rad": 1}),
    ("Hz hertz", "1", {"s": -1}),
    ("C coulomb", "1", {"A": 1, "s": 1}),
    ("W watt", "1", {"V": 1, "A": 1}),
    ("J joule", "1", {"V": 1, "A": 1, "s": 1}),
    ("Ohm ohm Ω", "1", {"V": 1, "A": -1}),
    ("S siemens", "1", {"A": 1, "V": -1}),
    ("T tesla", "1", {"V": 1, "s": 1, "m": -2}),
    ("eV electronvolt", "1.602176634e-19", {"V": 1, "A": 1, "s": 1}),
    ("G gauss Gauss", "1e-4", {"V": 1, "s": 1, "m": -2}),
    ("deg degree", "0.01745329251994329576923690768", {"rad": 1}),
    ("micron", "1e-6", {"m": 1}),
    ("in inch inches", "0.0254", {"m": 1}),
    ("min minute", "60", {"s": 1}),
    ("h hour hr", "3600", {"s": 1}),
    ("percent", "0.01", {}),
    ("ppm", "1e-6", {}),
)
_SHORT_PREFIXES = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9, "T": 12}
_LONG_PREFIXES = ("atto", "femto", "pico", "nano", "micro", "milli", "centi", "kilo", "mega", "giga", "tera")
_PREFIXES = {"": 0, **_SHORT_PREFIXES, **dict(zip(_LONG_PREFIXES, _SHORT_PREFIXES.values(), strict=True))}

_SYMBOLS = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u2126": "\u03a9", "%": "percent", "°": "deg"})
_FACTOR = re.compile(r"\s*([*·./-]?)\s*([A-Za-zΩ]+)(?:(?:\^|\*\*)(-?[1-3]))?")
_LONGEST_UNIT = 40
# Files may write these in any letter case.
_IN_ANY_CASE = "Hz kHz MHz GHz eV keV MeV GeV fC pC nC kOhm GOhm Ohms V m cm mm um s ns ps fs rad mrad urad deg ohm"
_PROPER_CASE = {name.lower(): name for name in _IN_ANY_CASE.split()}


class Unit(NamedTuple):
    size: Decimal  # in SI
    dimension: tuple[int, ...]  # the power of each base unit

    def times(self, other: "Unit", power: int) -> "Unit":
        """This unit, times the other to that power."""
        pairs = zip(self.dimension, other.dimension, strict=True)
        return Unit(self.size * other.size**power, tuple(mine + power * theirs for mine, theirs in pairs))


_UNITS = {
    name: Unit(Decimal(size), tuple(powers.get(base, 0) for base in _BASE_UNITS))
    for names, size, powers in _DEFINITIONS
    for name in names.split()
}


def _named(name: str) -> Unit:
    """One word: a unit with any prefix, which may be in the plural. "min" is a minute, and no milli-inch."""
    for plural in ("", "s"):
        for prefix, exponent in _PREFIXES.items():
            stem = name.removeprefix(prefix).removesuffix(plural)
            if prefix + stem + plural == name and stem in _UNITS and (len(stem) > 1 or not plural):
                return _UNITS[stem]._replace(size=_UNITS[stem].size.scaleb(exponent))
    known = (prefix + stem for prefix in ("", *_SHORT_PREFIXES) for stem in _UNITS)
    other_cases = " or ".join(sorted({f'"{word}"' for word in known if word.lower() == name.lower()}))
    hint = f" (units keep their case: did you mean {other_cases}?)" if other_cases else ""
    raise InputError(f'"{name}" is not a known unit{hint}')


@lru_cache(maxsize=256)
def _parse(text: str) -> Unit:
    """A product of named units, like "MV/m" or "V m^-1"."""
    rest = re.sub(r"^1\s*/", "/", text.translate(_SYMBOLS))
    product = Unit(Decimal(1), (0,) * len(_BASE_UNITS))
    while rest:
        match = _FACTOR.match(rest)
        if match is None or len(text) > _LONGEST_UNIT or text[0] in "*·.-":
            raise InputError("what follows the number is not a unit")
        operator, name, power = match.groups()
        product = product.times(_named(name), int(power or 1) * (-1 if operator == "/" else 1))
        rest = rest[match.end() :]
    return product


def convert(number: str, unit: str, accepted: Mapping[str, float]) -> float:
    """A number in a unit, as a multiple of the accepted unit of its dimension, over that one's divisor."""
    given = _parse(unit)
    for name, divisor in accepted.items():
        target = _parse(name)
        if given.dimension == target.dimension:
            return float(Decimal(number) * (given.size / target.size)) / divisor
    if "Hz" in accepted and given.dimension == _parse("rad/s").dimension:
        raise InputError("this is an angular frequency, which has to be divided by 2π")
    raise InputError(f'"{unit}" is the wrong kind of unit')


def unit_factor(unit: str, target: str) -> float | None:
    """What one `unit`, as a file spells it, is in `target`; None if it is no unit, or one of another kind."""
    if unit == target:
        return 1.0
    unit = _as_in_a_deck(unit)
    target = _as_in_a_deck(target)
    if target.endswith("eV/c"):  # momenta are as often given with c = 1
        unit = re.sub(r"\s*/\s*[cC]$", "", unit)
        target = target.removesuffix("/c")
    try:
        return convert("1", unit, {target: 1.0})
    except InputError:
        return None


def _as_in_a_deck(unit: str) -> str:
    """A unit as files spell it, like "V/(pC mm2)", as a deck would: "V/pC/mm/mm"."""
    unit = re.sub(r"^\((.*)\)$", r"\1", unit.replace("**", "^").replace("²", "^2"))
    unit = re.sub(r"/\s*\(([^()/]*)\)", lambda below: "/" + re.sub(r"[\s·*]+", "/", below[1]), unit)
    unit = re.sub(r"(/\s*[A-Za-z]+)\^?(\d\d?)\b", lambda power: power[1] * int(power[2]), unit)
    return re.sub("[A-Za-z]+", lambda word: _in_proper_case(word[0]), unit)


def _in_proper_case(word: str) -> str:
    if word == "MOHM":
        return "MOhm"
    # Milli and mega differ only by case, so these stay as written.
    return word if word in ("meV", "mHz") else _PROPER_CASE.get(word.lower(), word)
