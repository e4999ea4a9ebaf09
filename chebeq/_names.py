"""Matching the names that users give.

Python reads the letters ϕ, ϵ and µ in code as φ, ε and μ, but not in quotes. Both spellings are one name here.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from chebeq._errors import InputError, unknown_name

T = TypeVar("T")


def as_in_code(name: Any) -> Any:
    """The name as Python reads it in `s.name` or `name=value`."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) and not name.isascii() else name


def as_known(name: Any, known: Collection[str]) -> Any:
    """The name as `known` spells it, or else as it was given."""
    if not isinstance(name, str) or name in tuple(known):  # a `ByName` would say yes to either spelling
        return name
    return next((option for option in known if as_in_code(option) == as_in_code(name)), name)


def known_name(kind: str, name: Any, known: Collection[str]) -> str:
    """The name as `known` spells it. It must be there."""
    found = as_known(name, known)
    if not isinstance(found, str) or found not in known:
        raise unknown_name(kind, name, known)
    return found


def by_known_name(kind: str, given: Mapping[str, T], known: Collection[str]) -> dict[str, T]:
    found = {known_name(kind, name, known): value for name, value in given.items()}
    if len(found) < len(given):
        raise InputError(f"Two of {', '.join(given)} are the same {kind}, since Python reads them alike. Keep one.")
    return found


class ByName(dict[str, T]):
    """A dict that answers to either spelling of a name."""

    def __missing__(self, name: str) -> T:
        if name not in self:
            raise KeyError(name)
        return self[as_known(name, self)]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(as_known(name, self))

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(as_known(name, self), default)


def distinct(wanted: Iterable[str], longest: int | None = None) -> list[str]:
    """These names with no repeats. The first to ask for a name gets it, and later ones get _2, _3 and so on."""
    names = [name[:longest] for name in wanted]
    taken, seen = set(names), set()
    for index, name in enumerate(names):
        count = 1
        while name in seen and names[index] in taken:
            count += 1
            ending = f"_{count}"
            names[index] = name[: longest and longest - len(ending)] + ending
        seen.add(name)
        taken.add(names[index])
    return names


def family_of(label: str) -> str:
    """The name without the index in brackets that picks one of its members."""
    return label.partition("[")[0]
