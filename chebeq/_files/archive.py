"""Saved solutions: one .npz with a JSON header and arrays of coefficients. docs/files.md gives the format."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant, Piece
from chebeq._discrete.axis import Axis
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.method import METHODS
from chebeq._discrete.spline import Spline
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._model.encoding import decode_state, decode_system, encode_state, encode_system, pair, plain
from chebeq._model.program import Array
from chebeq._solve.estimate import Estimate
from chebeq._solve.result import Result
from chebeq._solve.task import Task

FORMAT, VERSION = "chebeq solution", 1
_FAILURES: dict[str, Any] = {"no solution": NoSolutionError, "no convergence": ConvergenceError}


def save(result: Result, path: AnyPath) -> None:
    checked_target(path)
    result.failures(result.outputs)  # prices the claims
    task, arrays = result.task, dict[str, Any]()

    def claim(found: Estimate | Exception) -> dict[str, Any]:
        if isinstance(found, Estimate):
            return {"estimate": _encode_estimate(found, arrays)}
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
        "estimate": _encode_estimate(result.estimate, arrays),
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
    estimate = _decode_estimate(header["estimate"], arrays)
    result = Result(task, estimate, header["seconds"], publish, tuple(header["warnings"]))
    for claim in header["claims"]:
        result.priced[tuple(claim["names"])] = (
            _FAILURES[claim["failure"]](claim["reason"])
            if "failure" in claim
            else _decode_estimate(claim["estimate"], arrays)
        )
    return result


def _encode_estimate(estimate: Estimate, arrays: dict[str, Array]) -> dict[str, Any]:
    def store(series: Array) -> str:
        arrays[key := f"series_{len(arrays)}"] = series
        return key

    def piece(p: Piece) -> dict[str, Any]:
        return {
            "axes": [
                {"name": a.name, "state": encode_state(a.declared), "bounds": a.bounds, "ends": a.ends,
                 "cluster": a.cluster, "margin": a.margin}
                for a in p.axes
            ],
            "spline": [p.basis.degree, p.basis.grading] if isinstance(p.basis, Spline) else None,
            "series": {name: store(series) for name, series in p.coefficients.items()},
            "binding": None if p.regime is None else sorted(p.regime),
        }  # fmt: skip

    def solved(a: Approximant | None) -> dict[str, Any] | None:
        return {"pieces": list(map(piece, a.pieces)), "boundaries": a.boundaries} if a else None

    return {
        "best": solved(estimate.best),
        "coarser": list(map(solved, estimate.coarser)),
        "inner": solved(estimate.inner),
        "finer": solved(estimate.finer),
        "perturbed": solved(estimate.perturbed),
        "reference": estimate.reference and _encode_estimate(estimate.reference, arrays),
        "region": estimate.region,
        "safety": estimate.safety,
        "carry": estimate.carry,
    }


def _decode_estimate(data: dict[str, Any], arrays: Mapping[str, Array]) -> Estimate:
    def axis(a: dict[str, Any]) -> Axis:
        lower, upper = a["ends"]
        return Axis(
            a["name"], decode_state(a["state"]), pair(a["bounds"]), (lower, upper), pair(a["cluster"]), a["margin"]
        )

    def piece(p: dict[str, Any]) -> Piece:
        series = {name: arrays[key] for name, key in p["series"].items()}
        if not all(c.ndim == len(p["axes"]) and np.isfinite(c).all() for c in series.values()):
            raise ValueError("a series has the wrong shape or is not finite")
        basis = Spline(*p["spline"]) if p["spline"] else Chebyshev()
        return Piece(
            tuple(map(axis, p["axes"])), basis, series, None if p["binding"] is None else frozenset(p["binding"])
        )

    def solved(a: dict[str, Any]) -> Approximant:
        return Approximant(tuple(map(piece, a["pieces"])), {name: tuple(s) for name, s in a["boundaries"].items()})

    return Estimate(
        best=solved(data["best"]),
        coarser=tuple(map(solved, data["coarser"])),
        region=tuple(map(pair, data["region"])),
        safety=data["safety"],
        carry=data["carry"],
        inner=data["inner"] and solved(data["inner"]),
        finer=data["finer"] and solved(data["finer"]),
        perturbed=data["perturbed"] and solved(data["perturbed"]),
        reference=data["reference"] and _decode_estimate(data["reference"], arrays),
    )
