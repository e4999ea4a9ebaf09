"""Parameter files as people save them, in TOML or JSON. All the work here is linear in a file's length."""

from __future__ import annotations

import codecs
import json
import re
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from chebeq import _limits
from chebeq._errors import InputError, shortened
from chebeq._files.parameters import TYPOGRAPHY, Pairs, refuse_comma, typed
from chebeq._model.model import Model

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
# A string or a comment. Its end is optional, so that no match fails and starts over.
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*"{0,5}|"(?:[^"\\\n]|\\.)*"?|' + r"\'{3}(?:[^']|'(?!''))*'{0,5}|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
_SIGN_OR_WORDS = re.compile(r"[][{}=:\n]|[^][{}=:,\n]+")
_NUMBER = re.compile(r"(?<![\w.])[\d.][\w.]*")
_BARE_KEY = re.compile(r"^[ \t]*(\w+)(?=[ \t]*=)", re.MULTILINE)


def read_parameters(model: type[Model], path: str) -> dict[str, Any]:
    """A TOML or JSON file's parameters. They may sit at the top, or all under one heading."""
    text, guessed = read_text(path)
    _check_size(text, path)
    pairs = _json(text, path) if text.lstrip().startswith("{") else _toml(text, path)
    if len(pairs) == 1 and isinstance(pairs[0][1], dict):
        pairs = list(pairs[0][1].items())
    if not pairs:
        raise InputError(f"{path} sets no parameters. It should hold lines such as gamma = 10.")
    if guessed and not str(pairs).isascii():
        raise InputError(f"{path} is not UTF-8, so the code page of its non-ASCII text is unknown. Save it as UTF-8.")
    return typed(model, pairs, path)


def read_text(path: str) -> tuple[str, bool]:
    """A small file that a person wrote, and whether its code page was a guess."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(_limits.PARAMETER_BYTES.most + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    _limits.PARAMETER_BYTES.check(len(raw), path)
    text, guessed = _decoded(raw, path)
    return re.sub(r"\r+\n?", "\n", text).strip("\ufeff\x1a"), guessed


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


def _check_size(text: str, path: str) -> None:
    """Before parsing, since the parsers overflow the stack or take quadratic time on some of these."""
    depth, keys, line, last = 0, 0, 1, "\n"
    for part in _SIGN_OR_WORDS.findall(_TEXT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)):
        line += part == "\n"
        keys += part in "=:" or (part == "[" and not depth and last == "\n")  # a heading is a key too
        depth = max(0, depth + (part in "[{") - (part in "]}"))
        last = part if part == "\n" or not part.isspace() else last
        _limits.PARAMETER_KEYS.check(keys, path)
        if not part.isspace():
            where = f"{path}, line {line}"
            _limits.PARAMETER_NESTING.check(depth + part.count("."), where)  # a.b.c nests too
            _limits.NUMBER_LENGTH.check(max(map(len, _NUMBER.findall(part)), default=0), where)


def _json(text: str, path: str) -> Pairs:
    def unique(pairs: Pairs) -> dict[str, Any]:
        if repeated := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
            raise InputError(f"{path} sets {shortened(repeated[0])} twice. Keep one of them.")
        return dict(pairs)

    try:
        return list(json.loads(text, object_pairs_hook=unique).items())
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}"
        for word in re.findall(r"[-+\w.,]+", text.split("\n")[error.lineno - 1]):
            refuse_comma(word.strip(","), where)
        raise InputError(
            f'{where}: this is not valid JSON ({error.msg}). It should look like {{"gamma": 10}}.'
        ) from None


def _toml(text: str, path: str) -> Pairs:
    with suppress(tomllib.TOMLDecodeError):
        return list(tomllib.loads(text).items())
    if not text.isascii():
        with suppress(tomllib.TOMLDecodeError):  # TOML wants a Greek name in quotes
            return list(tomllib.loads(_BARE_KEY.sub(r'"\1"', text)).items())
    return _plain_lines(text.translate(TYPOGRAPHY), path)


def _plain_lines(text: str, path: str) -> Pairs:
    """Not strict TOML, but lines such as `variance = sqrt` or `rho = .02` leave no doubt. One heading may lead."""
    lines = [(count, line.strip()) for count, line in enumerate(text.split("\n"), 1)]
    lines = [(count, line) for count, line in lines if line and not line.startswith("#")]
    if lines and re.fullmatch(r"\[[\w ]+\]", lines[0][1].partition("#")[0].rstrip()):
        del lines[0]
    pairs: Pairs = []
    for count, line in lines:
        name, _, rest = (part.strip() for part in line.partition("="))
        where, value = f"{path}, line {count}", _plain_value(rest)
        if value is None or not re.fullmatch(r"[\w-]+", name.strip("\"'")):
            raise InputError(f"{where}: cannot read {line[:60]!r}. Each line should be name = value, or a # comment.")
        refuse_comma(value, where)
        pairs.append((name.strip("\"'"), value))
    return pairs


def _plain_value(text: str) -> str | None:
    """What stands in quotes, or else before any comment and semicolon. None if there is nothing, or more."""
    if text[:1] in ('"', "'"):
        value, closed, after = text[1:].partition(text[0])
        return value if closed and after.partition("#")[0].strip() in ("", ";") else None
    return text.partition("#")[0].strip().removesuffix(";").strip() or None
