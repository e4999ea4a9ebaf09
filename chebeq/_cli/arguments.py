"""The command line's grammar."""

from __future__ import annotations

import argparse
import math
import re
from importlib.metadata import version
from typing import Any

import numpy as np

from chebeq import _limits
from chebeq._api import METHOD_NAMES
from chebeq._errors import InputError
from chebeq._files.parameters import number


def assignments(text: str, flag: str) -> list[tuple[str, str]]:
    """`a=1,b=2` as pairs. A comma that no name follows stays in its value."""
    pairs = [part.partition("=") for part in re.split(r",(?=\s*[^\W\d]\w*\s*=)", text)]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"{flag} takes name=value, with commas between several, not {text!r}.")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _by_name(texts: list[str], flag: str) -> dict[str, str]:
    pairs = [pair for text in texts for pair in assignments(text, flag)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{flag} gives the same name twice in {','.join(texts)}. Keep one.")
    return dict(pairs)


def point(text: str | None, flag: str) -> dict[str, float] | None:
    return {name: number(value, f"{flag} {name}") for name, value in _by_name([text], flag).items()} if text else None


def ranges(texts: list[str], flag: str) -> dict[str, list[float]] | None:
    found = _by_name(texts, flag)
    for name, value in found.items():
        if value.count(":") != 1:
            raise InputError(f"{flag} takes {name}=LOWER:UPPER, not {name}={value}.")
    return {name: [number(end, f"{flag} {name}") for end in value.split(":")] for name, value in found.items()} or None


def grid(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    _limits.NUMBER_LENGTH.check(len(text), "The grid")
    if not re.fullmatch(r"\d+([x×,]\d+)*", text):
        raise InputError(f"A grid is a number of nodes such as 40, or one for each state such as 40x60, not {text!r}.")
    counts = [int(count) for count in re.findall(r"\d+", text)]
    return counts if len(counts) > 1 else counts[0]


def names(text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def swept(texts: list[str]) -> dict[str, list[Any]]:
    """Each parameter's values, from `a,b,c` or `first:last:count`."""
    given = _by_name(texts, "--vary")
    spans = {name: _span(name, text) for name, text in given.items() if ":" in text}
    counts = (spans[name][2] if name in spans else text.count(",") + 1 for name, text in given.items())
    _limits.SWEEP_POINTS.check(math.prod(counts), "The product of the --vary counts")
    return {
        name: [float(f"{v:.15g}") for v in np.linspace(*spans[name])] if name in spans else text.split(",")
        for name, text in given.items()
    }


def free(texts: list[str]) -> list[tuple[str, list[float | None] | None]]:
    """Each parameter, with its range if it has one, from `a,b=lower:upper`. Either end may be left out."""
    found: list[tuple[str, list[float | None] | None]] = []
    for name, equals, ends in (part.partition("=") for text in texts for part in text.split(",")):
        if not name.strip() or (equals and ends.count(":") != 1):
            raise InputError(
                f"--free takes NAME or NAME=LOWER:UPPER, with commas between several, not {','.join(texts)}. "
                "Give a starting value with --set."
            )
        limits = [number(end, f"--free {name}") if end.strip() else None for end in ends.split(":")]
        found.append((name, limits if equals else None))
    return found


def _span(name: str, text: str) -> tuple[float, float, int]:
    parts = [number(part, f"--vary {name}") for part in text.split(":")]
    if len(parts) != 3 or not parts[2].is_integer() or parts[2] < 1 or not math.isfinite(parts[1] - parts[0]):
        raise InputError(f"--vary takes {name}=FIRST:LAST:COUNT or {name}=A,B,C, not {name}={text}.")
    return parts[0], parts[1], int(parts[2])


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="chebeq",
        description="Solve continuous-time macro-finance models, with error bars that hold.",
        epilog="Exit status: 0 done, 1 no solution, no convergence or no agreement, 2 bad input, 130 interrupted.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"chebeq {version('chebeq')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    model_help = "a name from `chebeq models`, or your own FILE.py or FILE.py:CLASS"

    def command(name: str, purpose: str, exported: str, solves_once: bool = True, has_outputs: bool = True) -> Any:
        add = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False).add_argument
        add("model", metavar="MODEL", help=model_help)
        add("--calibration", metavar="NAME", help="a named set of parameters")
        add("--params", metavar="FILE", help="parameters in TOML or JSON, which override the calibration")
        add("--set", action="append", default=[], metavar="NAME=VALUE", help="parameters, which override both")
        add("--domain", action="append", default=[], metavar="STATE=LOWER:UPPER", help="a box with reflecting walls")
        add("--region", action="append", default=[], metavar="STATE=LOWER:UPPER", help="where the tolerance is met")
        if has_outputs:
            add("--outputs", metavar="A,B", help="the outputs to report")
        add("--json", action="store_true", help="print JSON in place of tables")
        add("--csv", action="store_true", help="print the main table as CSV")
        add("--export", metavar="FILE", help=exported)
        add("--plot", metavar="FILE", help="draw the figure into a .png, .pdf or .svg file")
        if solves_once:
            tol = "1e-6" if name == "calibrate" else "1e-8"
            add("--tol", help=f"the bound on every output's error in the region (default {tol})")
            add("--grid", metavar="NxM", help="nodes along each state, in place of those that --tol picks")
            add("--max-memory", metavar="GB", help="the memory that a grid may need (default 4)")
            add("--max-work", metavar="W", help="how long to keep trying, as a multiple of the default limit")
        return add

    tables = "write the tables to a .json file, or the main one to .csv or .tex"
    around = {"metavar": "STATE=VALUE,...", "help": "the log-linear expansion point (default: the steady state)"}
    method = {"default": "chebyshev", "help": ", ".join(METHOD_NAMES)}
    add = command("solve", "solve a model", "write values and errors on a grid to a .csv or .mat file")
    add("--at", action="append", default=[], metavar="STATE=VALUE,...", help="a point to report; may be repeated")
    add("--method", **method)
    add("--solver", default="auto", help="auto, newton, continuation, pseudo-time, lines, explicit, or scipy's")
    add("--around", **around)
    add("--start", metavar="FILE", help="a saved solution to start from")
    add("--save", metavar="FILE", help="save the solution as .npz")
    add("--verbose", action="store_true", help="show each box and grid as it is tried")
    add("--contour", action="store_true", help="with --plot, draw maps over two states")
    add = command("converge", "measure the error against the grid and the time", tables, solves_once=False)
    add("--methods", metavar="A,B", help="default: all that suit the model")
    add("--grids", metavar="N,NxM,...", help="the grids to try (default: a series for each method)")
    add = command("crosscheck", "solve by several methods, and exit 1 if they disagree", tables, solves_once=False)
    add(
        "--methods",
        metavar="A,B",
        help="default: chebyshev,spline,fd; each may take a grid, as in chebyshev,fd:200x100",
    )
    add = command("loglinear", "compare the log-linear solution with the global one", tables)
    add("--around", **around)
    add = command("sweep", "solve over a grid of parameters", "a .csv, .tex or .json file, which grows by each point")
    add(
        "--vary", action="append", required=True, metavar="NAME=FIRST:LAST:COUNT", help="or NAME=A,B,C; may be repeated"
    )
    add("--at", metavar="STATE=VALUE,...", help="the point to report")
    add("--method", **method)
    add("--workers", type=int, default=1, metavar="N", help="local processes to use")
    add("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    add("--resume", action="store_true", help="keep the points that the --export file shows as solved")
    add = command("calibrate", "choose parameters that hit targets", tables, has_outputs=False)
    add("--free", action="append", required=True, metavar="A,B=LOWER:UPPER", help="the parameters, with any ranges")
    add(
        "--target",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help='such as "mean(r)=0.01", "std(r)=0.02", "corr(r,q)=0.3", "q(eta=0.5)=1.2" or chi_boundary=0.4',
    )
    add("--weight", action="append", default=[], metavar="NAME=WEIGHT", help="a target's weight (default 1)")
    add("--targets", metavar="FILE", help="a file with a target on each line, and any weights under [weights]")
    add("--method", **method)
    add("--around", **around)
    add("--save-params", metavar="FILE", help="write the fitted model's parameters to a .json file for --params")
    listing = commands.add_parser(
        "models", help="list the models, with their parameters and meanings", allow_abbrev=False
    )
    listing.add_argument("model", nargs="?", metavar="MODEL", help=model_help)
    listing.add_argument("--json", action="store_true", help="print JSON in place of tables")
    return top
