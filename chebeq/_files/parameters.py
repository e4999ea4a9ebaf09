"""Parameters as people type and save them."""

from __future__ import annotations

import codecs
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from chebeq._errors import InputError, unknown_name
from chebeq._model.model import Model, parameter_fields

Pairs = list[tuple[str, Any]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "‘": "'", "’": "'", "\u200b": "", "\ufeff": "", "\x1a": ""}
)
_ASSIGNMENT = re.compile(r"""["']?([\w-]+)["']?\s*=\s*("[^"]*"|'[^']*'|[^#]*?)\s*;?\s*(#.*)?""")
_COMMA_NUMBER = re.compile(r"[-+]?[\d.]*\d,\d[\d,.]*(e[-+]?\d+)?", re.IGNORECASE)


def number(text: str, where: str) -> float:
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip()
    if _COMMA_NUMBER.fullmatch(text):
        raise InputError(
            f"{where}: {text} has a comma, which could be a decimal comma or separate thousands. "
            "Write the number with a decimal point and no separators."
        )
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{where}: {text!r} is not a number. Write it like 0.025 or 2.5e-2.") from None


def matching(kind: str, name: str, known: Iterable[str]) -> str:
    """The known name that is meant, whatever its letter case."""
    known, name = list(known), name.strip()
    found = [name] if name in known else [option for option in known if option.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"The {kind} {name!r} could mean {' or '.join(found)}. Match its letter case exactly.")
    if not found:
        raise unknown_name(kind, name, known)
    return found[0]


def typed(model: type[Model], pairs: Pairs, source: str) -> dict[str, Any]:
    """Names matched to the model's parameters, and text converted to each one's type."""
    fields, values = parameter_fields(model), dict[str, Any]()
    for given, value in pairs:
        name = matching(f"{model.__name__} parameter", given, fields)
        default, where = fields[name].default, f"{source}, {name}"
        if name in values:
            raise InputError(f"{source} sets {name} twice. Keep one of them.")
        if isinstance(value, str) and "choices" in fields[name].metadata:
            value = matching(name, value, fields[name].metadata["choices"])
        elif isinstance(value, str) and isinstance(default, bool):
            value = matching(f"value of {name}", value, ("true", "false")) == "true"
        elif isinstance(value, str) and not isinstance(default, str):
            value = number(value, where)
        if type(default) is float and type(value) is int:
            value = float(value)
        elif type(default) is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        values[name] = value
    return values


def read_parameters(model: type[Model], path: str) -> dict[str, Any]:
    """A TOML or JSON file's parameters. They may sit at the top, or all under one heading."""
    try:
        text, guessed = _decoded(Path(path).expanduser().read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    text = re.sub(r"\r+\n?", "\n", text).strip("\ufeff\x1a")
    pairs = _json(text, path) if text.lstrip().startswith("{") else _toml(text, path)
    if len(pairs) == 1 and isinstance(pairs[0][1], dict):
        pairs = list(pairs[0][1].items())
    if not pairs:
        raise InputError(f"{path} sets no parameters. It should hold lines such as gamma = 10.")
    if guessed and not str(pairs).isascii():
        raise InputError(f"{path} is not UTF-8, so the code page of its non-ASCII text is unknown. Save it as UTF-8.")
    return typed(model, pairs, path)


def _decoded(raw: bytes, path: str) -> tuple[str, bool]:
    """The text, and whether its code page was a guess. A guess is harmless in comments."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{path} starts as {encoding} but is damaged or not text. Save it again as UTF-8."
            ) from None
        return raw.decode("cp1252", errors="replace"), True


def _json(text: str, path: str) -> Pairs:
    def unique(pairs: Pairs) -> dict[str, Any]:
        names = [name for name, _ in pairs]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{path} sets {repeated[0]} twice. Keep one of them.")
        return dict(pairs)

    try:
        return list(json.loads(text, object_pairs_hook=unique).items())
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}"
        for comma in _COMMA_NUMBER.finditer(text):
            number(comma[0], f"{path}, line {text.count(chr(10), 0, comma.start()) + 1}")
        raise InputError(
            f'{where}: this is not valid JSON ({error.msg}). It should look like {{"gamma": 10}}.'
        ) from None


def _toml(text: str, path: str) -> Pairs:
    try:
        return list(tomllib.loads(text).items())
    except tomllib.TOMLDecodeError:
        pass
    # Not strict TOML, but lines such as `variance = sqrt` or `rho = .02` leave no doubt.
    pairs: Pairs = []
    headings = 0
    for count, raw in enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1):
        line, where = raw.strip(), f"{path}, line {count}"
        if not line or line.startswith("#"):
            continue
        if re.fullmatch(r"\[[\w ]+\]\s*(#.*)?", line) and not pairs and not headings:
            headings += 1
        elif match := _ASSIGNMENT.fullmatch(line):
            if _COMMA_NUMBER.fullmatch(match[2]):
                number(match[2], where)
            pairs.append((match[1], match[2].strip("\"'")))
        else:
            raise InputError(f"{where}: cannot read {line[:60]!r}. Each line should be name = value, or a # comment.")
    return pairs
