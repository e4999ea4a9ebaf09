"""Parameters as people type them: numbers, names and types."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import Field
from typing import Any

from chebeq import _limits
from chebeq._errors import InputError, shortened, unknown_name
from chebeq._model.model import Model, parameter_fields
from chebeq._names import as_in_code
from chebeq._spelling import in_ascii

Pairs = list[tuple[str, Any]]
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "‘": "'", "’": "'", "\u200b": "", "\ufeff": "", "\x1a": ""}
)
_COMMA_NUMBER = re.compile(r"[-+]?[\d.]*\d,\d[\d,.]*(e[-+]?\d+)?", re.IGNORECASE)


def number(text: str, where: str) -> float:
    text = text.translate(TYPOGRAPHY).strip()
    _limits.NUMBER_LENGTH.check(len(text), f"{where}: {shortened(text, 20)}")
    if not any(sign.isdigit() and not sign.isdecimal() for sign in text):  # 10² must not become 102
        text = unicodedata.normalize("NFKC", text)
    refuse_comma(text, where)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{where}: {text!r} is not a number. Write it like 0.025 or 2.5e-2.") from None


def refuse_comma(text: str, where: str) -> None:
    if len(text) <= _limits.NUMBER_LENGTH.most and _COMMA_NUMBER.fullmatch(text):
        raise InputError(
            f"{where}: {text} has a comma, which could be a decimal comma or separate thousands. "
            "Write the number with a decimal point and no separators."
        )


def matching(kind: str, name: str, known: Iterable[str]) -> str:
    """The known name that is meant, whatever its letter case. A Greek letter may be spelt out, on either side."""
    known, name = list(known), name.strip()
    for form in (str, as_in_code, _folded, in_ascii, lambda text: in_ascii(text).casefold()):
        wanted = form(name)
        found = [option for option in known if form(str(option)) == wanted]
        if len(found) > 1:
            raise InputError(f"The {kind} {name!r} could mean {' or '.join(found)}. Match its letter case exactly.")
        if found:
            return found[0]
    raise unknown_name(kind, name, known)


def _folded(name: str) -> str:
    return as_in_code(name).casefold()


def typed(model: type[Model], pairs: Pairs, source: str) -> dict[str, Any]:
    """Names matched to the model's parameters, and text converted to each one's type."""
    fields, values = parameter_fields(model), dict[str, Any]()
    for given, value in pairs:
        name = matching(f"{model.__name__} parameter", given, fields)
        if name in values:
            raise InputError(f"{source} sets {name} twice. Keep one of them.")
        values[name] = converted(fields[name], value, source)
    return values


def converted(field: Field[Any], value: Any, source: str) -> Any:
    name, default = field.name, field.default
    if isinstance(value, list | dict) and type(default) in (int, float):
        raise InputError(f"{source}, {name}: {shortened(str(value))} is not a number. Give one, such as {default}.")
    if isinstance(value, str) and "choices" in field.metadata:
        value = matching(name, value, field.metadata["choices"])
    elif isinstance(value, str) and isinstance(default, bool):
        value = matching(f"value of {name}", value, ("true", "false")) == "true"
    elif isinstance(value, str) and not isinstance(default, str):
        value = number(value, f"{source}, {name}")
    if type(default) is float and type(value) is int:
        return float(value)
    return int(value) if type(default) is int and isinstance(value, float) and value.is_integer() else value
