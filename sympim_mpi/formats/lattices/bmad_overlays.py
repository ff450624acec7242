"""Bmad's overlays, which set other elements' parameters from variables of their own."""

import re
from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.arithmetic import BadExpression, evaluate
from sympim_mpi.formats.lattices.assembly import Element, Reading
from sympim_mpi.formats.lattices.bmad_elements import parameter_called
from sympim_mpi.formats.text import shorten

_CONTROL = re.compile(r"([A-Z][\w.#]*)\s*(?:\[\s*(\w+)\s*\])?\s*(?:[:/]([^{]+))?")


class Overlay(NamedTuple):
    controls: list[str]  # each like "Q1[K1]: 2 * A"
    variables: list[str]


def apply_overlays(overlays: dict[str, Overlay], elements: dict[str, Element], look_up: Callable[[str], float]) -> None:
    """Set each controlled parameter to the sum of what its overlays ask for."""
    parsed = {name: [_parse(elements[name], text, elements) for text in overlays[name].controls] for name in overlays}
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(overlays, ()))
    for name, controls in parsed.items():
        for target, _, _ in controls:
            if target in overlays:
                order.add(target, name)
    try:
        names = list(order.static_order())
    except CycleError as error:
        first = elements[error.args[1][0]]
        raise InputError(f"{first.place}: the overlay {first.name} controls itself. Break the loop.") from None
    sums: dict[tuple[str, str], float] = {}
    for name in names:
        overlay = elements[name]
        variables = overlays[name].variables or list(overlay.parameters)[:1]  # the older form has no list of them
        if not variables:
            raise InputError(f"{overlay.place}: the overlay {overlay.name} has no variable. Add one, like var = {{a}}.")
        values = {variable: Reading(overlay, {})(parameter_called(variable)) for variable in variables}
        for target, key, formula in parsed[name]:
            key = parameter_called(key or variables[0])
            sums[target, key] = sums.get((target, key), 0.0) + _value(overlay, formula or "1", values, look_up)
            elements[target].parameters[key] = sums[target, key]


def _parse(overlay: Element, text: str, elements: dict[str, Element]) -> tuple[str, str | None, str | None]:
    match = _CONTROL.fullmatch(text.upper())
    if not match or match[1] not in elements:
        raise InputError(
            f"{overlay.place}: {shorten(text)} in the overlay {overlay.name} is not read. "
            "Name one defined element, like q1[k1]: 2*a, or give that element its value directly."
        )
    return match[1], match[2], match[3]


def _value(overlay: Element, formula: str, values: dict[str, float], look_up: Callable[[str], float]) -> float:
    """A formula without any of the overlay's variables is a factor on the first."""
    factor = next(iter(values.values()))

    def own_first(name: str) -> float:
        nonlocal factor
        if name not in values:
            return look_up(name)
        factor = 1.0
        return values[name]

    try:
        return evaluate(formula, own_first) * factor
    except BadExpression as error:
        raise InputError(f"{overlay.place}: {shorten(formula)} cannot be worked out: {error}.") from None
