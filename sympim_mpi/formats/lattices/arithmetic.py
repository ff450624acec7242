"""The arithmetic of lattice files: elegant's reverse Polish notation, and Bmad's ordinary expressions.

Both are worked out here, word by word, from fixed tables. Nothing is handed to an interpreter.
"""

import math
import operator
import re
from collections.abc import Callable, Mapping

from scipy import constants

from sympim_mpi.beam.species import find_species
from sympim_mpi.formats.lattices.model import MAX_NESTING
from sympim_mpi.formats.text import shorten

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}", re.ASCII)
_TOKEN = re.compile(rf"{_UNSIGNED}|[A-Z_][\w.\\#]*(?:\s*\[[^\]]*\])?|\S", re.ASCII)


class BadExpression(ValueError):
    """Why an expression has no value. The reader adds its place."""


def number(text: str) -> float | None:
    """The value of a plain number, which may have Fortran's exponent."""
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace("d", "e").replace("D", "e"))
    return value if math.isfinite(value) else None


def _rest_energy(particle: str) -> float:
    return constants.value(f"{particle} mass energy equivalent in MeV") * 1e6


def _apply(function: Callable[..., float], word: str, *arguments: float) -> float:
    try:
        value = float(function(*arguments))
    except (ArithmeticError, ValueError, TypeError):
        value = math.nan
    if not math.isfinite(value):
        raise BadExpression(f"{word} has no finite value for {', '.join(f'{value:g}' for value in arguments)}")
    return value


_OPERATORS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_FROM_MATH = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sqrt exp"
_COMMON: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in _FROM_MATH.split()}
_COMMON |= {"abs": abs, "int": math.trunc, "floor": math.floor, "sign": lambda x: (x > 0) - (x < 0)}

_ELECTRON_MEV = _rest_energy("electron") / 1e6
RPN_CONSTANTS = {
    "pi": math.pi,
    "c_mks": constants.c,
    "c_cgs": constants.c * 100,
    "e_mks": constants.e,
    "me_mks": constants.m_e,
    "mp_mks": constants.m_p,
    "re_mks": constants.value("classical electron radius"),
    "kb_mks": constants.k,
    "hbar_mks": constants.hbar,
    "mu_o": constants.mu_0,
    "eps_o": constants.epsilon_0,
    "mev": _ELECTRON_MEV,
}
_RPN_UNARY: dict[str, Callable[..., float]] = _COMMON | {
    "ln": math.log,
    "log": math.log10,
    "sqr": lambda x: x * x,
    "chs": operator.neg,
    "rec": lambda x: 1 / x,
    "ceil": math.ceil,
    "dtor": math.radians,
    "rtod": math.degrees,
    "dsin": lambda x: math.sin(math.radians(x)),
    "dcos": lambda x: math.cos(math.radians(x)),
    "dtan": lambda x: math.tan(math.radians(x)),
    "dasin": lambda x: math.degrees(math.asin(x)),
    "dacos": lambda x: math.degrees(math.acos(x)),
    "datan": lambda x: math.degrees(math.atan(x)),
    "beta.p": lambda p: p / math.hypot(1, p),
    "gamma.p": lambda p: math.hypot(1, p),
    "gamma.beta": lambda beta: 1 / math.sqrt(1 - beta**2),
    "p.beta": lambda beta: beta / math.sqrt(1 - beta**2),
    "p.gamma": lambda gamma: math.sqrt(gamma**2 - 1),
}
_RPN_BINARY: dict[str, Callable[..., float]] = _OPERATORS | {
    "mult": operator.mul,
    "pow": math.pow,
    "mod": math.fmod,
    "hypot": math.hypot,
    "max2": max,
    "min2": min,
}


class Rpn:
    """elegant's calculator, whose variables and stack last from one expression to the next."""

    def __init__(self, fixed: Mapping[str, float]) -> None:
        """`fixed` has variables, by their names in small letters, that keep their values whatever the file stores."""
        self.variables = dict(RPN_CONSTANTS)
        self.mentioned: set[str] = set()  # the variables that the file stores or uses, in small letters
        self._fixed = fixed
        self._any_case: dict[str, float] = {}
        self._stack: list[float] = []

    def run(self, text: str) -> None:
        """Work through a line that begins with %."""
        self._work(text, self._stack)

    def value(self, text: str) -> float:
        stack: list[float] = []
        self._work(text, stack)
        if len(stack) != 1:
            raise BadExpression(f'it leaves {len(stack)} numbers, not one. elegant\'s order is like "2 length *"')
        return stack[0]

    def _work(self, text: str, stack: list[float]) -> None:
        words = iter(text.split())
        for word in words:
            lower = word.lower()
            try:
                if lower in self._fixed:
                    self.mentioned.add(lower)
                    stack.append(self._fixed[lower])
                elif (value := self.variables.get(word, number(word))) is not None:
                    stack.append(value)
                elif lower in _RPN_BINARY:
                    last = stack.pop()
                    stack.append(_apply(_RPN_BINARY[lower], word, stack.pop(), last))
                elif lower in _RPN_UNARY:
                    stack.append(_apply(_RPN_UNARY[lower], word, stack.pop()))
                elif lower == "sto":
                    name = next(words)
                    self.mentioned.add(name.lower())
                    stack[-1] = self._fixed.get(name.lower(), stack[-1])
                    self.variables[name] = self._any_case[name.lower()] = stack[-1]
                elif lower == "swap":
                    stack[-1], stack[-2] = stack[-2], stack[-1]
                elif lower == "=":
                    stack.append(stack[-1])
                elif lower == "pop":
                    stack.pop()
                elif lower == "cle":
                    stack.clear()
                elif (value := self._any_case.get(lower, RPN_CONSTANTS.get(lower))) is not None:
                    stack.append(value)
                else:
                    raise BadExpression(
                        f"{shorten(word)} is neither a stored variable nor plain arithmetic. If elegant's command "
                        f'file sets it, add a line like "% 1.5 sto {word[:40]}" above'
                    )
            except (IndexError, StopIteration):
                raise BadExpression(f"{shorten(word)} lacks something to work on") from None


BMAD_CONSTANTS = {
    "PI": math.pi,
    "TWOPI": 2 * math.pi,
    "FOURPI": 4 * math.pi,
    "E_LOG": math.e,
    "SQRT_2": math.sqrt(2),
    "DEGRAD": 180 / math.pi,
    "DEGREES": math.pi / 180,
    "RADDEG": math.pi / 180,
    "C_LIGHT": constants.c,
    "CLIGHT": constants.c,
    "E_CHARGE": constants.e,
    "H_PLANCK": constants.h / constants.e,
    "H_BAR_PLANCK": constants.hbar / constants.e,
    "R_E": constants.value("classical electron radius"),
    "R_P": constants.value("classical electron radius") * constants.m_e / constants.m_p,
    "FINE_STRUCT_CONST": constants.alpha,
    "E": math.e,
    "EMASS": _rest_energy("electron") / 1e9,
    "PMASS": _rest_energy("proton") / 1e9,
} | {f"M_{name.upper()}": _rest_energy(name) for name in ("electron", "proton", "muon", "neutron", "deuteron")}
# (g − 2)/2, where g refers to the particle's own charge and mass.
_ANOMALIES = {
    "electron": constants.value("electron mag. mom. anomaly"),
    "muon": constants.value("muon mag. mom. anomaly"),
    "proton": constants.value("proton g factor") / 2 - 1,
    "deuteron": constants.value("deuteron g factor") * constants.value("deuteron-proton mass ratio") / 2 - 1,
}
BMAD_CONSTANTS |= {
    f"ANOM_{word}_{name.upper()}": anomaly for name, anomaly in _ANOMALIES.items() for word in ("MOMENT", "MAG")
}
_ANTIPARTICLES = {"electron": "positron", "proton": "antiproton", "muon": "antimuon"}
_ANTIPARTICLES |= {anti: name for name, anti in _ANTIPARTICLES.items()}
_BMAD_FUNCTIONS: dict[str, Callable[..., float]] = _COMMON | {
    "log": math.log,
    "atan2": math.atan2,
    "cot": lambda x: 1 / math.tan(x),
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
    "ceiling": math.ceil,
    "nint": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "modulo": operator.mod,
    "min": min,
    "max": max,
}
_OF_A_SPECIES = re.compile(
    r"\b(MASS_OF|CHARGE_OF|ANOMALOUS_MOMENT_OF)\s*\(([^()]*+(?:\([^()]*+(?:\([^()]*+\))?\))?)\s*\)"
)
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def species_called(text: str, particle: str) -> str:
    """The name that a text like antiparticle(parameter[particle]) stands for, in a lattice for this `particle`."""
    *functions, name = (word.strip("\"' )") for word in text.lower().split("("))
    if name in ("parameter[particle]", "beam[particle]", "ref_particle", "anti_ref_particle", "antiparticle"):
        functions += ["antiparticle"] * name.startswith("anti")
        name = particle
    name = known.name if (known := find_species(name)) else name
    for function in functions:
        if function == "antiparticle" and name in _ANTIPARTICLES:
            name = _ANTIPARTICLES[name]
        elif function != "species":
            raise BadExpression(f"{shorten(function)} of {shorten(name)} is not known")
    return name


def _figure_of(function: str, name: str) -> float:
    """Its rest energy in eV, its charge in units of e, or its magnetic anomaly."""
    species = find_species(name)
    anomaly = _ANOMALIES.get(name, _ANOMALIES.get(_ANTIPARTICLES.get(name, "")))
    if species and function == "MASS_OF":
        return species.rest_energy
    if species and function == "CHARGE_OF":
        return species.charge / constants.e
    if function == "ANOMALOUS_MOMENT_OF" and anomaly:
        return float(anomaly)
    raise BadExpression(f"{function.lower()} is not known for {shorten(name)}; write its value")


def evaluate(text: str, look_up: Callable[[str], float], particle: str = "positron") -> float:
    """The value of an expression like 2*sin(q[tilt])^2. `look_up` gives that of a name, in capitals."""
    if (value := number(text.strip())) is not None:
        return value
    text = _OF_A_SPECIES.sub(
        lambda match: f"({_figure_of(match[1], species_called(match[2], particle))!r})", text.upper()
    )
    tokens = ["", *reversed(_TOKEN.findall(text))]

    def expect(token: str) -> None:
        if tokens[-1] != token:
            raise BadExpression(f"{shorten(tokens[-1])} is out of place" if tokens[-1] else "a bracket is not closed")
        tokens.pop()

    def operand(depth: int) -> float:
        token = tokens.pop()
        if token in ("+", "-"):
            # Bmad takes a sign as part of a plain number, so -2^2 is 4. Before anything else, it is applied after
            # all products and powers, so -x^2 is -(x^2) and 8/-x/2 is 8/(-(x/2)).
            is_plain = number(tokens[-1]) is not None
            return (-1 if token == "-" else 1) * (operand(depth) if is_plain else expression(_BINDING["+"], depth))
        if token == "(":
            value = expression(0, depth)
            expect(")")
            return value
        if (plain := number(token)) is not None:
            return plain
        if not token[:1].isalpha():
            raise BadExpression(f"{shorten(token)} is out of place" if token else "it ends too early")
        if tokens[-1] != "(":
            return look_up(token)
        if token.lower() not in _BMAD_FUNCTIONS:
            raise BadExpression(f"the function {shorten(token.lower())} is not read; write its value")
        arguments: list[float] = []
        while tokens[-1] == ("," if arguments else "("):
            tokens.pop()
            arguments.append(expression(0, depth))
        expect(")")
        return _apply(_BMAD_FUNCTIONS[token.lower()], token.lower(), *arguments)

    def expression(binding: int, depth: int) -> float:
        if depth > MAX_NESTING:
            raise BadExpression(f"it is nested more than {MAX_NESTING} deep")
        value = operand(depth + 1)
        while _BINDING.get(tokens[-1], 0) > binding:
            sign = tokens.pop()
            value = _apply(_OPERATORS[sign], sign, value, expression(_BINDING[sign], depth + 1))
        return value

    value = expression(0, 0)
    expect("")
    return value
