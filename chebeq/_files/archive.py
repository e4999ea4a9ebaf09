"""Saved solutions: one .npz with a JSON header and arrays of coefficients. docs/files.md gives the format."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chebeq._discrete.method import METHODS
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._files.estimates import decode_estimate, encode_estimate, from_version_1
from chebeq._measure.estimate import Estimate
from chebeq._model.encoding import decode_system, encode_system, pair, plain
from chebeq._model.program import Array
from chebeq._solve.result import Result
from chebeq._solve.task import Task

FORMAT, VERSION = "chebeq solution", 2
_FAILURES: dict[str, Any] = {"no solution": NoSolutionError, "no convergence": ConvergenceError}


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
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.frombuffer(json.dumps(plain(header)).encode(), np.uint8), **arrays)


def read(path: AnyPath, publish: Callable[[Result], Any]) -> Result:
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    foreign = InputError(f"{path} is not a chebeq solution. load opens only the files that Solution.save writes.")
    with file:
        if file.read(2) != b"PK":
            raise foreign
        file.seek(0)
        try:
            arrays = np.load(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
            if header.get("format") != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, from a newer chebeq. This one reads up to "
                    f"version {VERSION}. Upgrade chebeq to open it."
                )
            return _decode(header, arrays, publish)
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, numpy and json each have their own ways to fail
            raise InputError(
                f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy it again, or solve again."
            ) from error


def _decode(header: dict[str, Any], arrays: Mapping[str, Array], publish: Callable[[Result], Any]) -> Result:
    settings = header["settings"]

    def estimate(data: dict[str, Any]) -> Estimate:
        return decode_estimate(from_version_1(data) if header["version"] == 1 else data, arrays)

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
    for claim in header["claims"]:
        result.priced[tuple(claim["names"])] = (
            _FAILURES[claim["failure"]](claim["reason"]) if "failure" in claim else estimate(claim["estimate"])
        )
    return result
