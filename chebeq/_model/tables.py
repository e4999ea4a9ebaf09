"""Tabulated functions, as formulas. Every knot is a switch, so the solver puts a break there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from chebeq._errors import InputError


def interpolated(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """`np.interp`, whose values may be formulas too."""
    try:
        knots, values = np.asarray(xp, dtype=float), list(fp)
    except (TypeError, ValueError, InputError):
        raise InputError("np.interp needs a list of plain numbers as its points, and a list of values.") from None
    if knots.ndim != 1 or not 0 < len(knots) == len(values) or not np.isfinite(knots).all() or period is not None:
        raise InputError("np.interp needs as many values as points, which must be finite, and takes no period here.")
    if not (np.diff(knots) > 0).all():
        raise InputError("The points of np.interp must increase. Sort them, and write a step with np.where.")
    slopes = [(b - a) / gap for a, b, gap in zip(values, values[1:], np.diff(knots), strict=False)]
    lines = [value + slope * (x - knot) for value, slope, knot in zip(values, slopes, knots, strict=False)]
    inside = _pieces(x, knots[1:-1], lines) if lines else values[0]
    below, above = values[0] if left is None else left, values[-1] if right is None else right
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, inside))


def tabulated(spline: Any, x: Any) -> Any:
    """A scipy spline at a formula: `chebeq.tabulated(CubicSpline(ages, incomes), s.age)`.

    It takes any `PPoly`, such as a `CubicSpline` or a `PchipInterpolator`, a `BSpline` or a `UnivariateSpline`.
    Beyond the knots, it does what the spline itself does.
    """
    polynomials, beyond = _as_polynomials(spline)
    breaks, coefficients = polynomials.x, polynomials.c
    if breaks[0] > breaks[-1]:
        raise InputError("The knots of a tabulated spline must increase.")
    kept, pieces = np.flatnonzero(np.diff(breaks) > 0), []
    for k in kept:
        value = 0 * x
        for coefficient in coefficients[:, k]:
            value = value * (x - breaks[k]) + coefficient
        pieces.append(value)
    inside = _pieces(x, breaks[kept[1:]], pieces)
    return inside if beyond is None else np.where(x < breaks[0], beyond[0], np.where(x > breaks[-1], beyond[1], inside))


def _as_polynomials(spline: Any) -> tuple[Any, Sequence[float] | None]:
    """A `PPoly`, and the values below and above its knots, unless its last pieces go on."""
    kinds, beyond = scipy.interpolate, None
    if isinstance(spline, kinds.UnivariateSpline):
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        beyond = {0: None, 1: (0.0, 0.0), 3: spline(knots[[0, -1]])}.get(spline.ext, (np.nan, np.nan))
        spline = kinds.BSpline(*spline._eval_args[:1], coefficients, spline._eval_args[2])
    if not isinstance(spline, kinds.BSpline | kinds.PPoly):
        raise InputError(
            f"tabulated needs a scipy PPoly, BSpline or UnivariateSpline first, not {type(spline).__name__}."
        )
    if spline.c.ndim != (2 if isinstance(spline, kinds.PPoly) else 1) or spline.extrapolate == "periodic":
        raise InputError("A tabulated spline must have one value at each point, and may not extrapolate periodically.")
    if not spline.extrapolate:
        beyond = np.nan, np.nan
    if isinstance(spline, kinds.BSpline):  # only the knots of its base interval count
        whole, degree = kinds.PPoly.from_spline(spline), spline.k
        count = len(whole.x) - degree
        spline = kinds.PPoly(whole.c[:, degree : count - 1], whole.x[degree:count])
    return spline, beyond


def _pieces(x: Any, knots: Any, pieces: Sequence[Any]) -> Any:
    """By bisection, so that few switches matter at any one point."""
    if not len(knots):
        return pieces[0]
    k = len(knots) // 2
    below, above = _pieces(x, knots[:k], pieces[: k + 1]), _pieces(x, knots[k + 1 :], pieces[k + 1 :])
    return np.where(x < knots[k], below, above)
