"""What to say when there is no stationary law or moment, or when it cannot be told whether there is one."""

from __future__ import annotations

from chebeq._errors import ChebeqError, ConvergenceError, InputError, NoSolutionError
from chebeq._study.ruler import Span

PILE = 0.5  # with a density above this share of its peak at a wall that it drifts into, a law belongs to the box


def _improper(model: str, reason: str) -> NoSolutionError:
    return NoSolutionError(f"{model} has no proper stationary distribution: {reason}")


def _shown(span: Span, place: float) -> str:
    """A place to three digits, with what is zero but for the nodes' spacing shown as zero."""
    is_zero = span.typical[0] <= 0 <= span.typical[1] and abs(place) < 1e-4 * (span.typical[1] - span.typical[0])
    return "0" if is_zero else f"{place:.3g}"


def undecided(model: str, reason: str) -> ConvergenceError:
    return ConvergenceError(f"It could not be told whether {model} has a stationary distribution: {reason}")


def never_moves(model: str, span: Span) -> ChebeqError:
    return _improper(model, f"{span.name} never moves, so it stays wherever it starts.")


def escapes(model: str, span: Span, side: int, is_evident: bool) -> ChebeqError:
    if is_evident:
        drifts = f"{span.name} drifts toward {span.extent[side]:g}"
        return _improper(model, f"{drifts}, and in the long run its mass collapses there.")
    return undecided(
        model,
        f"much of the mass may lie beyond {span.name} = {span.limit(side):.4g}, as far as it could be followed. "
        "If the solution ends there, solve with a region that goes farther.",
    )


def piles_up(model: str, span: Span, side: int) -> ChebeqError:
    return _improper(
        model,
        f"{span.name} drifts into the wall at {span.extent[side]:g}, and its mass piles up there. That shape belongs "
        "to the box and not to the model. Use expectation or simulate for finite horizons.",
    )


def collapses(model: str, span: Span, place: float) -> ChebeqError:
    return _improper(model, f"in the long run all of {span.name}'s mass collapses onto {_shown(span, place)}.")


def splits(model: str, span: Span, place: float) -> ChebeqError:
    return _improper(
        model,
        f"no shock carries {span.name} back past {_shown(span, place)}, so where it ends up depends on where it "
        "starts. Use expectation or simulate, or solve on a domain to one side of that point.",
    )


def unresolved(model: str, span: Span, place: float) -> ChebeqError:
    return undecided(
        model,
        f"the density could not be resolved near {span.name} = {_shown(span, place)}. If the motion stops there, "
        "solve on a domain to one side of that point.",
    )


def infinite_moment(what: str, span: Span, side: int, is_evident: bool) -> ChebeqError:
    tail = f"the tail toward {span.name} = {span.extent[side]:g}"
    if is_evident:
        return NoSolutionError(f"The {what} is not finite: {tail} is too heavy. Use quantiles instead.")
    return ConvergenceError(
        f"The {what} may be infinite: {tail} adds more and more to it, as far as it could be followed. Use quantiles "
        "instead."
    )


def infinite_density(span: Span, side: int) -> ChebeqError:
    return InputError(
        f"The density grows without bound toward {span.name} = {span.extent[side]:g}. Ask for it farther inside."
    )
