"""The numbers of a solution that a user can name in text, such as "mean(r)", "q(eta=0.3)" or "chi_boundary"."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

from chebeq._errors import InputError, shortened, unknown_name
from chebeq._files.parameters import number
from chebeq._model.system import System
from chebeq._names import as_known
from chebeq._solve.output import checked_point, with_chains

BOUNDARY = "_boundary"
_MOMENTS = {"mean": 1, "std": 1, "corr": 2}  # and how many names each takes
_FORMS = 'Write "mean(x)", "std(x)", "corr(x, y)", "output(state=0.5)", a scalar\'s name or "name_boundary".'
Spelling = Callable[[str, Collection[str]], str]  # a name as the model spells it, or else as it was given


@dataclass(frozen=True)
class Moment:
    """Of the stationary law."""

    kind: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(self.names)})"


@dataclass(frozen=True)
class Value:
    """An output at a point. A scalar needs none."""

    name: str
    point: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        return self.name + _shown(self.point)


@dataclass(frozen=True)
class Place:
    """A free boundary. `index` picks one of several with the same name, and `point` a place on a curve."""

    name: str
    index: int | None = None
    point: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        return f"{self.name}{BOUNDARY}{'' if self.index is None else f'[{self.index}]'}{_shown(self.point)}"


Quantity = Moment | Value | Place


def _shown(point: tuple[tuple[str, float], ...]) -> str:
    return f"({', '.join(f'{name}={value!r}'.removesuffix('.0') for name, value in point)})" if point else ""


def _split(text: str) -> tuple[str, list[str]]:
    """What stands before any brackets, and between the commas inside them."""
    head, opened, rest = text.strip().partition("(")
    if not (opened and rest.endswith(")")):
        return text.strip(), []
    return head.strip(), [part.strip() for part in rest[:-1].split(",") if part.strip()]


def moment_named(text: str, system: System, spelt: Spelling = as_known) -> Moment | None:
    """None if the text is not in the form of a moment."""
    kind, parts = _split(text) if isinstance(text, str) else ("", [])
    if kind not in _MOMENTS or not parts or "=" in text:
        return None
    if len(parts) != _MOMENTS[kind]:
        raise InputError(f"{shortened(text)} has the wrong number of names. Write mean(x), std(x) or corr(x, y).")
    known = [*system.outputs, *system.space.formulas()]
    names = tuple(spelt(part, known) for part in parts)
    for name in set(names) - set(known):
        raise unknown_name("state or output", name, known)
    return Moment(kind, names)


def quantity_named(text: str, system: System, spelt: Spelling = as_known) -> Quantity:
    if not isinstance(text, str):
        raise InputError(f"A target is named in quotes, and not as {shortened(repr(text))}. {_FORMS}")
    if moment := moment_named(text, system, spelt):
        return moment
    head, parts = _split(text)
    point = _point(text, parts, system, spelt)
    if (name := spelt(head, system.outputs)) in system.outputs:
        return _value(name, point, system)
    stem, _, ending = head.rpartition("[")
    index = int(ending[:-1]) if stem.endswith(BOUNDARY) and ending[:-1].isdecimal() and ending[-1] == "]" else None
    boundaries = {name + BOUNDARY: name for name in _boundary_names(system)}
    if (name := spelt(head if index is None else stem, boundaries)) not in boundaries:
        raise InputError(f"{unknown_name('output or boundary', head, [*system.outputs, *boundaries])} {_FORMS}")
    if len(point) != len(system.states) - 1 or len(point) > 1 or point.keys() - system.states.keys():
        example = f"({list(system.states)[-1]}=0.5)" if len(system.states) == 2 else ""
        raise InputError(
            f"A free boundary is a number with one state, and a function of either state with two, as in "
            f'"{name}{example}". So {shortened(text)} cannot be a target.'
        )
    return Place(boundaries[name], index, tuple(point.items()))


def _boundary_names(system: System) -> list[str]:
    return [switch.name for switch in system.switches] + list(system.states) * bool(system.free_edges)


def _point(text: str, parts: list[str], system: System, spelt: Spelling) -> dict[str, float]:
    states, point = [*system.states, *system.chains], {}
    for given, equals, value in (part.partition("=") for part in parts):
        if not equals:
            raise InputError(f"The target {shortened(text)} cannot be read. {_FORMS}")
        if (name := spelt(given.strip(), states)) not in states:
            raise unknown_name("state", name, states)
        if name in point:
            raise InputError(f"The target {shortened(text)} gives {name} twice. Keep one.")
        point[name] = number(value, f"The target {shortened(text)}")
    return point


def _value(name: str, point: dict[str, float], system: System) -> Value:
    if name in system.scalars and system.outputs[name] is system.scalar(name):
        return Value(name)
    ranges = with_chains(system, {state: (own.lower, own.upper) for state, own in system.states.items()})
    if point.keys() != ranges.keys():
        example = ", ".join(f"{state}=..." for state in ranges)
        raise InputError(
            f'{name} is a function of the states. Target its mean, as "mean({name})", or its value at a point, as '
            f'"{name}({example})".'
        )
    return Value(name, tuple(checked_point(dict.fromkeys(ranges, (-float("inf"), float("inf"))), point).items()))
