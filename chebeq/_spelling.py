"""Spelling Greek letters and signs for places that lack them: code pages, Matlab and LaTeX."""

from __future__ import annotations

import sys
import unicodedata
from itertools import pairwise

_LETTERS = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu", "xi",
    "omicron", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega",
)  # fmt: skip
_SMALL = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _LETTERS, strict=True))
_GREEK = _SMALL | {letter.upper(): name.title() for letter, name in _SMALL.items()} | {"ς": "varsigma"}
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_IN_ASCII = _GREEK | {"×": "x", "±": "+/-", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "·": "*", "∞": "inf"}
_IN_ASCII |= {accent: f"_{name}" for accent, name in _ACCENTS.items()}

_IN_MATH = {letter: f"\\{name}" for letter, name in _GREEK.items()}
_IN_MATH |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # TeX has no command for these
_IN_MATH |= {"ϵ": r"\epsilon", "ε": r"\varepsilon", "ϕ": r"\phi", "φ": r"\varphi", "ϑ": r"\vartheta", "ϱ": r"\varrho"}
_IN_MATH |= {"×": r"\times", "±": r"\pm", "−": "-", "≤": r"\le", "≥": r"\ge", "·": r"\cdot", "∞": r"\infty"}
_IN_MATH |= {sign: sign for sign in "<>|"}
_ESCAPED = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
_ESCAPED |= {sign: rf"\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[*"}


def in_ascii(text: str) -> str:
    """σ becomes sigma, and é becomes e. A character with no such spelling gets its code, so that names stay apart."""

    def spelt(character: str) -> str:
        if character.isascii() or character in _IN_ASCII:
            return _IN_ASCII.get(character, character)
        return "" if unicodedata.combining(character) else f"u{ord(character):04x}"

    return "".join(map(spelt, unicodedata.normalize("NFKD", text)))


def printable(text: str, stream: object = None) -> str:
    """The text, with what the stream's code page lacks spelt out. The default stream is standard output."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def fits(part: str) -> bool:
        try:
            part.encode(encoding)
        except UnicodeEncodeError:
            return False
        return True

    return text if text.isascii() or fits(text) else "".join(c if fits(c) else in_ascii(c) for c in text)


def in_latex(text: str) -> str:
    """Text that pdflatex sets as it reads."""
    parts: list[str] = []
    for previous, character in pairwise(" " + unicodedata.normalize("NFC", text)):
        plain, form = unicodedata.normalize("NFKC", character), unicodedata.decomposition(character)
        if (bare := unicodedata.normalize("NFD", plain)[0]) in _GREEK:  # without the accents of modern Greek
            plain = bare
        if character in _ACCENTS and previous.isalpha():
            parts[-1] = f"$\\{_ACCENTS[character]}{{{parts[-1].strip('$')}}}$"
        elif form.startswith(("<super>", "<sub>")):
            parts.append(f"${'^' if form.startswith('<super>') else '_'}{{{_IN_MATH.get(plain, plain)}}}$")
        elif symbol := _IN_MATH.get(character) or _IN_MATH.get(plain):
            parts.append(f"${symbol}$")
        else:
            parts.append("".join(_ESCAPED.get(letter, letter) for letter in plain))
    return "".join(parts)
