"""Rules for the fields of JSON data, written to look like the data.

A dict is an object with at least those keys, a list of one rule is a list of any length, and a tuple is a list with one
item for each of its rules. `str` and `bool` stand for themselves, and the classes here for the rest.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from chebeq._errors import shortened


class Malformed(Exception):
    """Data that breaks a rule. The message names the field."""


@dataclass(frozen=True)
class Value:
    expected: str
    holds: Callable[[Any], bool]


@dataclass(frozen=True)
class Named:
    """An object with any keys, whose values all follow one rule."""

    rule: Any


@dataclass(frozen=True)
class OrNull:
    rule: Any


@dataclass(frozen=True)
class IfPresent:
    """A key that older files lack."""

    rule: Any


def number(least: float = -sys.float_info.max, most: float = sys.float_info.max) -> Value:
    bounds = [
        f"{word} {end:g}" for word, end in (("at least", least), ("at most", most)) if abs(end) < sys.float_info.max
    ]
    expected = ", ".join(["a finite number", *bounds])
    return Value(expected, lambda value: type(value) in (int, float) and least <= value <= most)


def whole(least: int, most: int) -> Value:
    return Value(f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most)


def one_of(choices: Collection[Any]) -> Value:
    known = set(choices)
    expected = f"one of {shortened(', '.join(map(str, choices)))}"
    return Value(expected, lambda value: not isinstance(value, list | dict) and value in known)


def require(holds: object, where: str, fault: str) -> None:
    if not holds:
        raise Malformed(f"{where} {fault}")


def check(data: Any, rule: Any, where: str) -> None:
    if isinstance(rule, Value):
        _expect(rule.holds(data), data, rule.expected, where)
    elif rule is str or rule is bool:
        _expect(isinstance(data, rule), data, "text" if rule is str else "true or false", where)
    elif isinstance(rule, OrNull | IfPresent):
        if data is not None or isinstance(rule, IfPresent):
            check(data, rule.rule, where)
    elif isinstance(rule, dict | Named):
        _expect(isinstance(data, dict), data, "an object", where)
        for key, own in (rule if isinstance(rule, dict) else dict.fromkeys(data, rule.rule)).items():
            if key in data:
                check(data[key], own, f"{where}.{shortened(key)}")
            else:
                require(isinstance(own, IfPresent), f"{where}.{key}", "is missing")
    else:
        _expect(isinstance(data, list), data, "a list", where)
        rules = rule * len(data) if isinstance(rule, list) else rule
        _expect(len(data) == len(rules), data, f"a list of {len(rules)}", where)
        for index, (item, own) in enumerate(zip(data, rules, strict=True)):
            check(item, own, f"{where}[{index}]")


def _expect(holds: bool, data: Any, expected: str, where: str) -> None:
    if not holds:
        raise Malformed(f"{where} should be {expected}, not {shortened(repr(data), 40)}")
