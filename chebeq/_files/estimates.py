"""A solution and its comparisons as JSON-ready data, with the coefficients set aside as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant, MeshPiece, Piece
from chebeq._discrete.axis import HARD, SOFT, Axis
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.curves import Curves
from chebeq._discrete.fan import Fan
from chebeq._discrete.layout import End
from chebeq._discrete.mesh import Mesh
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.spline import Spline
from chebeq._measure.blur import Blur
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._model.encoding import decode_state, encode_state, pair
from chebeq._model.program import Array

Data = dict[str, Any]


def encode_estimate(estimate: Estimate, arrays: dict[str, Array]) -> Data:
    def store(series: Array) -> str:
        arrays[key := f"series_{len(arrays)}"] = series
        return key

    def piece(p: Piece) -> Data:
        data: Data = {
            "axes": [
                {"name": a.name, "state": encode_state(a.declared), "bounds": a.bounds, "ends": a.ends,
                 "cluster": a.cluster, "margin": a.margin, "focus": a.focus, "bare": a.bare,
                 "trusted": a.trusted, "breaks": a.breaks}
                for a in p.axes
            ],
            "spline": [p.basis.degree, p.basis.grading] if isinstance(p.basis, Spline) else None,
            "series": {name: store(series) for name, series in p.coefficients.items()},
            "binding": None if p.regime is None else sorted(p.regime),
        }  # fmt: skip
        if isinstance(p, MeshPiece):
            data["mesh"] = {"breaks": p.mesh.breaks, "powers": p.mesh.powers, "anchors": p.mesh.anchors}
            data["by_slope"] = sorted(p.by_slope)
        if isinstance(p, PatchedPiece) and p.curves and p.places is not None:
            regimes = list(map(sorted, p.curves.regimes))
            data["curves"] = {"across": p.curves.across, "breaks": p.curves.breaks, "regimes": regimes}
            data["curves"] |= {"followed": p.curves.followed, "places": store(p.places)}
            data["curves"] |= {"fan": p.curves.fan and astuple(p.curves.fan)}
        return data

    def solved(a: Approximant) -> Data:
        ends = [vars(end) | {"powers": dict(end.powers), "held": sorted(end.held)} for end in a.ends]
        return {"pieces": list(map(piece, a.pieces)), "boundaries": a.boundaries, "ends": ends}

    def blur(b: Blur) -> Data:
        return {"curve": b.curve, "table": store(np.array([b.y, b.widths, *b.normals])), "side": b.side}

    others = estimate.comparisons
    return {
        "best": solved(estimate.best),
        "coarser": list(map(solved, others.coarser)),
        "finer": others.finer and solved(others.finer),
        "truncated": list(map(solved, others.truncated)),
        "perturbed": list(map(solved, others.perturbed)),
        "blurs": list(map(blur, others.blurs)),
        "reference": estimate.reference and encode_estimate(estimate.reference, arrays),
        "domain": others.domain,
        "region": estimate.region,
        "safety": estimate.safety,
        "carry": others.carry,
        "local": estimate.is_local,
        "missed": estimate.missed,
    }


def decode_estimate(data: Data, arrays: Mapping[str, Array]) -> Estimate:
    def axis(a: Data) -> Axis:
        (lower, upper), focus = a["ends"], pair(a["focus"]) if a.get("focus") else None
        switches: dict[str, Any] = {key: tuple(a[key]) for key in ("bare", "trusted", "breaks") if key in a}
        maps = pair(a["cluster"]), a["margin"], focus
        return Axis(a["name"], decode_state(a["state"]), pair(a["bounds"]), (lower, upper), *maps, **switches)

    def piece(p: Data) -> Piece:
        series, axes = {name: arrays[key] for name, key in p["series"].items()}, tuple(map(axis, p["axes"]))
        if not all(c.ndim == len(axes) + ("mesh" in p) and np.isfinite(c).all() for c in series.values()):
            raise ValueError("a series has the wrong shape or is not finite")
        basis = Spline(*p["spline"]) if p["spline"] else Chebyshev()
        regime = None if p["binding"] is None else frozenset(p["binding"])
        if c := p.get("curves"):
            regimes, followed = tuple(map(frozenset, c["regimes"])), tuple(map(pair, c["followed"]))
            if not np.isfinite(places := arrays[c["places"]]).all():
                raise ValueError("a curve is not finite")
            curves = Curves(c["across"], tuple(c["breaks"]), regimes, followed, fan=c["fan"] and Fan(*c["fan"]))
            return PatchedPiece(axes, basis, series, curves=curves, places=places)
        if any(axis.breaks for axis in axes):
            return PatchedPiece(axes, basis, series)
        if "mesh" not in p:
            return Piece(axes, basis, series, regime)
        mesh = Mesh(*(np.array(p["mesh"][key], dtype=float) for key in ("breaks", "powers", "anchors")))
        if {len(mesh.breaks) - 1, len(mesh.anchors), *map(len, series.values())} != {len(mesh)}:
            raise ValueError("a mesh and its series differ in length")
        return MeshPiece(axes, basis, series, regime, mesh=mesh, by_slope=frozenset(p["by_slope"]))

    def solved(a: Data) -> Approximant:
        ends = tuple(End(**end | {"held": frozenset(end["held"])}) for end in a.get("ends", ()))
        boundaries = {name: tuple(s) for name, s in a["boundaries"].items()}
        return Approximant(tuple(map(piece, a["pieces"])), boundaries, ends)

    def blur(b: Data) -> Blur:
        table = arrays[b["table"]]
        return Blur(b["curve"], table[0], table[1], table[2:], b["side"])

    comparisons = Comparisons(
        coarser=tuple(map(solved, data["coarser"])),
        carry=data["carry"],
        finer=data["finer"] and solved(data["finer"]),
        truncated=tuple(map(solved, data["truncated"])),
        perturbed=tuple(map(solved, data["perturbed"])),
        domain=tuple(map(pair, data["domain"])),
        blurs=tuple(map(blur, data.get("blurs", ()))),
    )
    return Estimate(
        best=solved(data["best"]),
        region=tuple(map(pair, data["region"])),
        safety=data["safety"],
        comparisons=comparisons,
        reference=data["reference"] and decode_estimate(data["reference"], arrays),
        is_local=data["local"],
        missed=data["missed"],
    )


def from_version_1(data: Data) -> Data:
    """It had at most one comparison of each kind, and its domain ended at the closer walls."""
    inner, domain = data["inner"], []
    for k in range(len(data["best"]["pieces"][0]["axes"])):
        own, closer = (
            [a["pieces"][-side]["axes"][k] for side in (0, 1)] for a in (data["best"], inner or data["best"])
        )
        domain.append(
            [(closer if own[side]["ends"][side] in (SOFT, HARD) else own)[side]["bounds"][side] for side in (0, 1)]
        )
    return data | {
        "truncated": [inner] if inner else [],
        "perturbed": [data["perturbed"]] if data["perturbed"] else [],
        "reference": data["reference"] and from_version_1(data["reference"]),
        "domain": domain,
        "local": False,
        "missed": "",
    }
