"""Units, as people write them after a number."""

import re
from collections.abc import Mapping
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any

from sympim_mpi.base.errors import InputError

_PREFIXES = {
    "a": ("atto", -18),
    "f": ("femto", -15),
    "p": ("pico", -12),
    "n": ("nano", -9),
    "u": ("micro", -6),
    "m": ("milli", -3),
    "c": ("centi", -2),
    "k": ("kilo", 3),
    "M": ("mega", 6),
    "G": ("giga", 9),
    "T": ("tera", 12),
}
# Pint's full table takes half a second to load, reads "pc" as a parsec, and takes rad/s for Hz.
# Here an angle is a dimension.
_UNITS = """\
meter = [length] = m = metre
second = [time] = s = sec
ampere = [current] = A = amp
volt = [voltage] = V
radian = [angle] = rad
hertz = 1 / second = Hz
coulomb = ampere * second = C
watt = volt * ampere = W
joule = watt * second = J
ohm = volt / ampere = Ohm = Ω
siemens = ampere / volt = S
tesla = volt * second / meter ** 2 = T
electronvolt = 1.602176634e-19 * joule = eV
gauss = 1e-4 * tesla = G = Gauss
degree = 0.01745329251994329576923690768 * radian = deg
micron = 1e-6 * meter
inch = 0.0254 * meter = in = inches
minute = 60 * second = min
hour = 3600 * second = h = hr
percent = 0.01
ppm = 1e-6
""".splitlines()
_SPELLINGS = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u2126": "\u03a9", "%": "percent", "°": "deg"})
_FACTOR = re.compile(r"\s*([*·./-]?)\s*([A-Za-zΩ]+)(?:(?:\^|\*\*)(-?[1-3]))?")
_LONGEST_UNIT = 40


@cache
def _registry() -> Any:
    import pint

    prefixes = [f"{name}- = 1e{power} = {symbol}-" for symbol, (name, power) in _PREFIXES.items()]
    # Decimal factors make "35 cm" the same float as 0.35.
    return pint.UnitRegistry(prefixes + _UNITS, non_int_type=Decimal)


def _other_cases(name: str) -> list[str]:
    symbols = [word for line in _UNITS for word in line.split(" = ") if word.isalpha()]
    known = (prefix + symbol for prefix in ("", *_PREFIXES) for symbol in symbols)
    return sorted({unit for unit in known if unit.lower() == name.lower()})


def _parse(unit: str) -> Any:
    """One of a product of named units, as a Pint quantity. Pint sees only names, and evaluates nothing."""
    registry = _registry()
    rest = re.sub(r"^1\s*/", "/", unit.translate(_SPELLINGS))
    result = registry.Quantity(Decimal(1))
    while rest:
        match = _FACTOR.match(rest)
        if match is None or len(unit) > _LONGEST_UNIT or unit[0] in "*·.-":
            raise InputError("what follows the number is not a unit")
        operator, name, power = match.groups()
        if not registry.parse_unit_name(name):
            cases = " or ".join(f'"{case}"' for case in _other_cases(name))
            hint = f" (units keep their case: did you mean {cases}?)" if cases else ""
            raise InputError(f'"{name}" is not a known unit{hint}')
        exponent = int(power or 1) * (-1 if operator == "/" else 1)
        result *= registry.Quantity(Decimal(1), registry.UnitsContainer({registry.get_name(name): exponent}))
        rest = rest[match.end() :]
    return result


@lru_cache(maxsize=256)
def _factor(unit: str, target: str) -> Decimal | None:
    """How many of the target make one of the unit, if they have the same dimension."""
    ratio = (_parse(unit) / _parse(target)).to_root_units()
    return Decimal(ratio.magnitude) if ratio.dimensionless else None


def convert(number: str, unit: str, accepted: Mapping[str, float]) -> float:
    """A number in a unit, as a multiple of the accepted unit of its dimension, over that one's divisor."""
    for target, divisor in accepted.items():
        if factor := _factor(unit, target):
            return float(Decimal(number) * factor) / divisor
    if "Hz" in accepted and _factor(unit, "rad/s"):
        raise InputError("this is an angular frequency, which has to be divided by 2π")
    raise InputError(f'"{unit}" is the wrong kind of unit')
