"""Saved solutions: one .npz with a JSON header and arrays of coefficients. docs/files.md gives the format."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from chebeq import _limits
from chebeq._discrete.method import METHODS
from chebeq._errors import ConvergenceError, InputError, NoSolutionError, shortened
from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._files.container import Container
from chebeq._files.estimates import decode_estimate, encode_estimate, from_version_1
from chebeq._files.rules import Malformed, require
from chebeq._files.structure import FAILURES, check_header
from chebeq._measure.estimate import Estimate
from chebeq._model.encoding import decode_system, encode_system, pair, plain
from chebeq._model.program import Array
from chebeq._names import as_in_code
from chebeq._solve.result import Result
from chebeq._solve.task import Task

FORMAT, VERSION = "chebeq solution", 2
_FAILURES: dict[str, Any] = dict(zip(FAILURES, (NoSolutionError, ConvergenceError), strict=True))


def save(result: Result, path: AnyPath) -> None:
    checked_target(path)
    result.failures(result.outputs)  # prices the claims
    task, arrays = result.task, dict[str, Any]()

    def claim(found: Estimate | Exception) -> dict[str, Any]:
        if isinstance(found, Estimate):
            return {"estimate": encode_estimate(found, arrays)}
        return {
            "failure": next(key for key, kind in _FAILURES.items() if isinstance(found, kind)),
            "reason": str(found),
        }

    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": encode_system(task.system),
        "settings": {
            "method": task.method.name, "tol": task.tol, "grid": task.grid, "domain": task.domain,
            "region": task.region, "solver": task.solver, "time_step": task.time_step, "expansion": task.expansion,
        },
        "seconds": result.seconds,
        "warnings": result.notes,
        "estimate": encode_estimate(result.estimate, arrays),
        "claims": [{"names": names, **claim(found)} for names, found in result.priced.items()],
    }  # fmt: skip
    text, subject = json.dumps(plain(header)).encode(), f"Cannot save {path}: the solution"
    _limits.SAVED_HEADER_BYTES.check(len(text), subject)  # so that no file is written that `load` would refuse
    _limits.SAVED_ARRAYS.check(len(arrays) + 1, subject)
    with suppress(Malformed):  # the numbers are worth having even so
        check_header(json.loads(text), lambda name: arrays[name].shape, subject)
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.frombuffer(text, np.uint8), **arrays)


def read(path: AnyPath, publish: Callable[[Result], Any]) -> Result:
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    with file:
        try:
            container, header = _opened(file, str(path))
            names = check_header(header, lambda name: container.shape(name, np.float64), str(path))
            return _decode(header, {name: container.read(name) for name in names}, publish)
        except (_Unreadable, _limits.TooLargeError) as error:
            raise InputError(str(error)) from None
        except MemoryError:
            raise InputError(f"There is not enough memory to open {path}. Free some, and try again.") from None
        except Exception as error:  # zipfile, zlib, numpy and json each have their own ways to fail
            cause = error if isinstance(error, Malformed | InputError) else f"{type(error).__name__}: {error}"
            raise InputError(
                f"{path} is damaged or incomplete ({shortened(str(cause), 300)}). Copy it again, or solve again."
            ) from error


class _Unreadable(Exception):
    """A file that may be sound, but is not for this release to read."""


def _opened(file: BinaryIO, path: str) -> tuple[Container, dict[str, Any]]:
    """The file's arrays, still unread, and its header in the latest version."""
    foreign = _Unreadable(f"{path} is not a chebeq solution. load opens only the files that Solution.save writes.")
    if file.read(2) != b"PK" or "header" not in (container := Container(file, path)):
        raise foreign
    _limits.SAVED_HEADER_BYTES.check(math.prod(container.shape("header", np.uint8)), path)
    header = json.loads(container.read("header").tobytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    require(type(header.get("version")) is int and header["version"] > 0, "header.version", "is not a version")
    if header["version"] > VERSION:
        raise _Unreadable(
            f"{path} has format version {header['version']}, from a newer chebeq. This one reads up to "
            f"version {VERSION}. Upgrade chebeq to open it."
        )
    if header["version"] == 1:
        for holder in (header, *header["claims"]):
            if "estimate" in holder:
                holder["estimate"] = from_version_1(holder["estimate"])
        # It kept a state's name as it was typed, and derivatives now go by the name that Python reads.
        if renamed := {name: as_in_code(name) for name in header["model"]["states"] if as_in_code(name) != name}:
            header = _with_names(header, renamed)
    return container, header


def _with_names(data: Any, renamed: Mapping[str, str]) -> Any:
    if isinstance(data, dict):
        return {renamed.get(key, key): _with_names(item, renamed) for key, item in data.items()}
    if isinstance(data, list):
        return [_with_names(item, renamed) for item in data]
    return renamed.get(data, data)


def _decode(header: dict[str, Any], arrays: Mapping[str, Array], publish: Callable[[Result], Any]) -> Result:
    settings = header["settings"]
    estimate = partial(decode_estimate, arrays=arrays)
    task = Task(
        system=decode_system(header["model"]),
        method=METHODS[settings["method"]],
        region=tuple(map(pair, settings["region"])),
        tol=settings["tol"],
        grid=settings["grid"] and tuple(settings["grid"]),
        domain={name: pair(ends) for name, ends in settings["domain"].items()},
        solver=settings["solver"],
        time_step=settings["time_step"],
        expansion=settings["expansion"],
    )
    result = Result(task, estimate(header["estimate"]), header["seconds"], publish, tuple(header["warnings"]))
    if task.grid and task.memory(task.grid) > task.max_memory:  # a point beyond the domain solves again on this grid
        solved = (result.estimate.reference or result.estimate).best
        require(task.grid == solved.grid, "settings.grid", "is far larger than the solution's")
    for claim in header["claims"]:
        result.priced[tuple(claim["names"])] = (
            _FAILURES[claim["failure"]](claim["reason"]) if "failure" in claim else estimate(claim["estimate"])
        )
    return result
