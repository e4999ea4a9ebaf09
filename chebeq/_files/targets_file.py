"""A calibration's targets as people type them, in a flag or a file."""

from __future__ import annotations

import re

from chebeq import _limits
from chebeq._errors import InputError, shortened
from chebeq._files.parameter_file import read_text
from chebeq._files.parameters import TYPOGRAPHY, number

Pairs = list[tuple[str, float]]


def named_numbers(text: str, where: str) -> Pairs:
    """`name=number`, with commas between several. A name may hold commas and equals signs in its brackets."""
    parts, depth = [""], 0
    for piece in text.split(","):
        if parts[-1] and not depth and ("=" in piece or "(" in piece):  # any other comma is in a number
            parts.append(piece)
        else:
            parts[-1] += f",{piece}" if parts[-1] else piece
        depth += piece.count("(") - piece.count(")")
    return [_named_number(part, where) for part in parts]


def _named_number(text: str, where: str) -> tuple[str, float]:
    name, _, value = text.translate(TYPOGRAPHY).rpartition("=")
    if not name.strip() or ")" in value:
        raise InputError(
            f"{where}: cannot read {shortened(text.strip())!r}. Write name = number, as in mean(r) = 0.01."
        )
    return name.strip().strip("\"'"), number(value, where)


def read_targets(path: str) -> tuple[Pairs, Pairs]:
    """The targets and the weights. With its names in quotes, the file is TOML."""
    text, guessed = read_text(path)
    found: dict[str, Pairs] = {"targets": [], "weights": []}
    pairs = found["targets"]
    for count, whole in enumerate(text.split("\n"), 1):
        line, where = whole.partition("#")[0].strip(), f"{path}, line {count}"
        if guessed and not line.isascii():
            raise InputError(
                f"{path} is not UTF-8, so the code page of its Greek letters is unknown. Save it as UTF-8."
            )
        if heading := re.fullmatch(r"\[([\w ]+)\]", line):
            if (name := heading[1].strip().lower()) not in found:
                raise InputError(f"{where}: the headings are [targets] and [weights], not {shortened(line)}.")
            pairs = found[name]
        elif line:
            pairs.append(_named_number(line, where))
            _limits.PARAMETER_KEYS.check(len(pairs), path)
    if not found["targets"]:
        raise InputError(f"{path} sets no targets. It should hold lines such as mean(r) = 0.01.")
    return found["targets"], found["weights"]
