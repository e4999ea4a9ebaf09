"""The errors and warnings that the library raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class ChebeqError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(ChebeqError, ValueError):
    """A model, parameter, argument or file is not valid."""


class NoSolutionError(ChebeqError):
    """The model has no finite solution at these parameters."""


class ConvergenceError(ChebeqError):
    """The solver failed or missed `tol`. `solution` is the best one found, with its real error, or None."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ChebeqWarning(UserWarning):
    """The equations are solved, but the solution breaks an assumption of the model."""


def shortened(text: str, most: int = 80) -> str:
    """Enough of a user's text to recognize it in a message."""
    return text if len(text) <= most else f"{text[: most - 3]}..."


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match."""
    known = list(known)
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(shortened(str(name)).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(
        f"There is no {kind} {shortened(repr(name))}.{hint} The choices are: {', '.join(known) or 'none'}."
    )
