"""Bmad's overlays and groups, which set other elements' parameters from variables of their own."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.arithmetic import BadExpression, evaluate
from sympim_mpi.formats.lattices.assembly import FileElement, Reading
from sympim_mpi.formats.lattices.bmad_layout import Layout
from sympim_mpi.formats.lattices.bmad_parameters import parameter_called, set_later, stated_value, switch
from sympim_mpi.formats.text import shorten

_CONTROL = re.compile(r"((?:\w+::)?[^\s\[:/]+)\s*(?:\[\s*(\w+)\s*\])?\s*(?:[:/](.+))?")
_MOVES_NEIGHBOURS = ("START_EDGE", "END_EDGE", "ACCORDION_EDGE", "S_POSITION")


@dataclass
class Controller:
    element: FileElement
    controls: list[str]  # each like "Q1[K1]: 2 * A"
    variables: list[str]
    applied: dict[str, float] = field(default_factory=dict)  # a group's variables, when it last acted


class Controls:
    """An overlay sets a parameter to the sum of what all overlays ask for. A group adds to it as its variables move."""

    def __init__(self, layout: Layout, look_up: Callable[[str], float]) -> None:
        self.controllers: dict[str, Controller] = {}
        self.overlay_of: dict[tuple[int, str], str] = {}  # by the id of an element and a parameter's name
        self._layout = layout
        self._look_up = look_up

    def apply(self) -> None:
        controls = {name: self._controls(controller) for name, controller in self.controllers.items()}
        order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(controls, ()))
        for name, listed in controls.items():
            for target, _, _ in listed:
                # A single pass or occurrence gets its own copy here, before anything is added up for it.
                for element in self._layout.pick(target, self.controllers[name].element.place):
                    if element.name.upper() in controls:
                        order.add(element.name.upper(), name)
        try:
            names = list(order.static_order())
        except CycleError as error:
            first = self.controllers[error.args[1][0]].element
            kind = first.type.lower()
            raise InputError(f"{first.place}: the {kind} {first.name} controls itself. Break the loop.") from None
        sums: dict[tuple[int, str], float] = {}
        for name in names:
            self._apply(self.controllers[name], controls[name], sums)

    def _controls(self, controller: Controller) -> list[tuple[str, str, str]]:
        """Each target, the name of its parameter, and the formula."""
        element = controller.element
        if not controller.variables:
            raise InputError(f"{element.place}: {element.name} has no variable. Add one, like var = {{a}}.")
        matches = [_CONTROL.fullmatch(text.upper()) for text in controller.controls]
        if None in matches:
            raise _not_read(element, controller.controls[matches.index(None)])
        default = controller.variables[0]
        return [(match[1], parameter_called(match[2] or default), match[3] or "1") for match in matches if match]

    def _apply(
        self, controller: Controller, controls: list[tuple[str, str, str]], sums: dict[tuple[int, str], float]
    ) -> None:
        lord = controller.element
        read = Reading(lord, {})
        values = {variable: read(parameter_called(variable)) for variable in controller.variables}
        before = controller.applied or dict.fromkeys(values, 0.0)
        is_group = lord.type == "GROUP"
        if not switch(read, "IS_ON"):
            return
        for key, value in read.unread.items():  # like old_a, or a group's older `command`
            if isinstance(value, float) and value and is_group:
                raise _not_read(lord, key)
        if is_group and values == before:
            return
        picked = [self._layout.pick(target, lord.place) for target, _, _ in controls]
        if not any(picked):  # it is for another lattice
            return
        for (target, key, formula), elements in zip(controls, picked, strict=True):
            if not elements or key in _MOVES_NEIGHBOURS:
                raise _not_read(lord, f"{target}[{key}]")
            value = self._value(lord, formula, values)
            for element in elements:
                if is_group:
                    present = stated_value(element, key, is_settled=True)
                    if not isinstance(present, float):
                        raise _not_read(lord, f"{target}[{key}]")
                    set_later(element, key, present + value - self._value(lord, formula, before))
                else:
                    sums[id(element), key] = sums.get((id(element), key), 0.0) + value
                    self.overlay_of[id(element), key] = lord.name
                    set_later(element, key, sums[id(element), key])
        controller.applied = values

    def _value(self, lord: FileElement, formula: str, values: dict[str, float]) -> float:
        """A formula without any of the controller's variables is a factor on the first."""
        if "{" in formula:  # a curve through knots
            raise _not_read(lord, formula)
        factor = next(iter(values.values()))

        def variables_first(name: str) -> float:
            nonlocal factor
            if name not in values:
                return self._look_up(name)
            factor = 1.0
            return values[name]

        try:
            return evaluate(formula, variables_first) * factor
        except BadExpression as error:
            raise InputError(f"{lord.place}: {shorten(formula)} cannot be worked out: {error}.") from None


def _not_read(lord: FileElement, text: str) -> InputError:
    return InputError(
        f"{lord.place}: {shorten(text)} in the {lord.type.lower()} {lord.name} is not read. "
        "Name a parameter of a defined element and a formula, like q1[k1]: 2*a, or give it its value directly."
    )
